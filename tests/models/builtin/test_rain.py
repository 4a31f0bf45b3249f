"""One short step in uniform air, against the formulae of Klemp and Wilhelmson (1978)."""

from types import SimpleNamespace

import numpy as np
import pytest

from hpc_wxctl.models.builtin.air import CP_DRY, DRY_AIR, R_DRY, R_VAPOUR, DryForm

STEP = 0.01  # s
LEVEL = 4
LATENT_HEAT = 2.501e6


def saturation(temperature, pressure):
    tetens = 610.78 * np.exp(17.27 * (temperature - 273.15) / (temperature - 35.85))
    return R_DRY / R_VAPOUR * tetens / (pressure - tetens)


def described(air):
    air = DryForm(*(field[LEVEL, 0, 0] for field in air))
    pressure = DRY_AIR.pressure(air.rho_theta)
    temperature = pressure / (air.density * (R_DRY + R_VAPOUR * air.vapour))
    saturated = saturation(temperature, pressure)
    return SimpleNamespace(
        **air._asdict(), pressure=pressure, temperature=temperature, saturated=saturated
    )


@pytest.fixture
def step(builtin):
    """step(humidity, cloud, rain) gives one level before and after, and the rainfall."""
    model = builtin(ny=4, nz=10, top=200, bubbles=(), diffusivity=0, duration=STEP)
    resting = DryForm.of(model.state)

    def take(humidity, cloud=0.0, rain=0.0):
        air, ones = resting, np.ones(model.mesh.shape)
        for _ in range(8):  # vapour displaces dry air, which changes the temperature
            air = air._replace(vapour=humidity * described(air).saturated * ones)
        air = air._replace(cloud=cloud * ones, rain=rain * ones)
        core = model.integrator
        after, rainfall, _ = core.forecast(core.advance(core.beginning(air), None, None))
        return described(air), described(after), rainfall[0, 0]

    return take


def test_excess_vapour_condenses_and_gives_up_its_latent_heat(step):
    before, after, _ = step(1.05)
    assert after.cloud > 2e-4
    expanded = after.temperature * (before.pressure / after.pressure) ** (R_DRY / CP_DRY)
    assert after.vapour == pytest.approx(saturation(expanded, before.pressure), rel=0.005)
    warming = expanded - before.temperature
    assert warming == pytest.approx(LATENT_HEAT / CP_DRY * after.cloud, rel=0.01)


def test_cloud_evaporates_in_dry_air(step):
    before, after, _ = step(0.7, cloud=2e-4)
    assert after.cloud == 0
    assert after.temperature < before.temperature - 0.4


@pytest.mark.parametrize(("cloud", "rate"), [(4e-4, 0), (3e-3, 1e-3 * (3e-3 - 1e-3))])
def test_only_thick_cloud_turns_to_rain(step, cloud, rate):
    assert step(1, cloud)[1].rain / STEP == pytest.approx(rate, rel=0.02, abs=1e-15)


def test_rain_collects_cloud(step):
    before, after, _ = step(1, cloud=4e-4, rain=2e-3)
    without = step(1, rain=2e-3)[1]
    rate = 2.2 * (after.cloud - without.cloud) * before.rain**0.875
    assert (after.rain - without.rain) / STEP == pytest.approx(rate, rel=0.02)


@pytest.mark.parametrize("rain", [3e-4, 1e-3, 3e-3])
def test_rain_evaporates_in_dry_air(step, rain):
    before, after, _ = step(0.5, rain=rain)
    density = before.density / 1000  # g/cm³
    ventilation = 1.6 + 124.9 * (density * rain) ** 0.2046
    resistance = 5.4e5 + 2.55e6 / (before.pressure / 100 * before.saturated)
    rate = 0.5 * ventilation * (density * rain) ** 0.525 / (density * resistance)
    assert (after.vapour - before.vapour) / STEP == pytest.approx(rate, rel=0.03)


@pytest.mark.parametrize("rain", [3e-4, 1e-3, 3e-3])
def test_rain_reaches_the_ground_at_its_terminal_speed(step, rain):
    before, _, rainfall = step(0.9, rain=rain)
    speed = 36.34 * (before.density / 1000 * rain) ** 0.1364
    assert rainfall / STEP == pytest.approx(before.density * rain * speed, rel=0.03)
