"""One short step in uniform air, against the published formulae."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad

from hpc_wxctl.models.builtin.air import CP_DRY, DRY_AIR, R_DRY, R_VAPOUR, DryForm

STEP = 0.01  # s
LEVEL = 4
LATENT_HEAT = 2.501e6
FUSION_HEAT = 3.34e5
# Tomita's (2008) intercept in 1/m⁴ and density in kg/m³, and c and d of the fall speed c D^d.
PARTICLES = {"rain": (8e6, 1000, 130, 0.5), "graupel": (4e6, 400, 82.5, 0.5)}
PARTICLES["snow"] = (3e6, 100, 4.84, 0.25)
SURFACE_THETA = {"rain": 300, "graupel": 260}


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
    """step(humidity, cloud, rain, **keys) gives one level before and after, and the rainfall."""

    def take(humidity, cloud=0.0, rain=0.0, **keys):
        model = builtin(ny=4, nz=10, top=200, bubbles=(), diffusivity=0, duration=STEP, **keys)
        air, ones = DryForm.of(model.state), np.ones(model.mesh.shape)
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


@pytest.mark.parametrize("droplets", [50, 2000])
@pytest.mark.parametrize("cloud", [6e-4, 2e-3])
@pytest.mark.parametrize("microphysics", [None, "tomita"])
def test_berrys_cloud_turns_to_rain_at_his_rate(step, microphysics, cloud, droplets):
    keys = {"autoconversion": "berry", "droplets": droplets, "microphysics": microphysics}
    before, after, _ = step(1, cloud, **keys)
    grams = 1000 * before.density * (cloud if microphysics else after.cloud)
    dispersion = {50: 0.366, 2000: 0.146}[droplets]  # Berry's, over the sea and over land
    rate = grams**2 / (60 * (5 + 0.0366 * droplets / (grams * dispersion)))
    assert 1000 * before.density * after.rain / STEP == pytest.approx(rate, rel=0.01)


def summed(kind, air, of_one):
    """Over the Marshall–Palmer sizes in a cubic metre, of of_one(diameter, mass, speed)."""
    intercept, density, speed, power = PARTICLES[kind]
    slope = (np.pi * density * intercept / (air.density * air.rain)) ** 0.25

    def each(size):
        falling = speed * size**power * np.sqrt(1.28 / air.density)
        own = of_one(size, np.pi / 6 * density * size**3, falling)
        return intercept * np.exp(-slope * size) * own

    return quad(each, 0, 40 / slope)[0]


def icy(kind):
    return {"ice": True, "profile": {"surface_theta": SURFACE_THETA[kind], "tropopause": 300}}


@pytest.mark.parametrize("amount", [3e-4, 3e-3])
@pytest.mark.parametrize("kind", SURFACE_THETA)
def test_rain_and_graupel_fall_as_the_sum_of_their_particles_does(step, kind, amount):
    before, _, rainfall = step(0.9, rain=amount, **icy(kind))
    flux = summed(kind, before, lambda _, mass, speed: mass * speed)
    assert rainfall / STEP == pytest.approx(flux, rel=0.01)


def test_the_coldest_ice_falls_as_snow(builtin):
    """What leaves a layer near 200 K arrives on the level below."""
    keys = {"ny": 4, "nz": 20, "top": 4000, "bubbles": (), "duration": STEP, "ice": True}
    profile = {"surface_theta": 230, "stability": 0, "surface_humidity": 0}
    model = builtin(**keys, profile=profile, diffusivity=0)
    core, air = model.integrator, DryForm.of(model.state)
    air.rain[-1] = 1e-3
    after = core.forecast(core.advance(core.beginning(air), None, None)).air
    top = DryForm(*(field[-1, 0, 0] for field in air))
    flux = summed("snow", top, lambda _, mass, speed: mass * speed)
    assert 200 * (after.density * after.rain)[-2, 0, 0] / STEP == pytest.approx(flux, rel=0.01)


def test_rain_collects_the_cloud_that_its_drops_sweep(step):
    before, after, _ = step(1, cloud=2e-3, rain=2e-3, **icy("rain"), phase_lag=1e9)
    without = step(1, cloud=2e-3, **icy("rain"), phase_lag=1e9)[1]
    swept = summed("rain", before, lambda size, _, speed: np.pi / 4 * size**2 * speed)
    assert (without.cloud - after.cloud) / STEP == pytest.approx(2e-3 * swept, rel=0.01)


def test_drops_evaporate_as_ventilated_spheres(step):
    """Rogers and Yau's (1989) law, with their constants for 25 °C."""
    before, after, _ = step(0.5, rain=1e-3, **icy("rain"))
    heat = LATENT_HEAT / before.temperature
    resistance = heat / 0.026 * (heat / R_VAPOUR - 1)
    resistance += 1 / (2.6e-5 * before.density * before.saturated)

    def surface(size, _, speed):
        return 2 * np.pi * size * (0.78 + 0.27 * np.sqrt(speed * size / 1.6e-5))

    rate = 0.5 * summed("rain", before, surface) / resistance / before.density
    assert (after.vapour - before.vapour) / STEP == pytest.approx(rate, rel=0.04)


def test_below_minus_forty_cloud_is_saturated_over_ice(step):
    """The vapour pressure is Murphy and Koop's (2005)."""
    before, after, _ = step(0.9, ice=True, profile={"surface_theta": 230, "tropopause": 300})
    kelvins = after.temperature * (before.pressure / after.pressure) ** (R_DRY / CP_DRY)
    pascals = np.exp(
        9.550426 - 5723.265 / kelvins + 3.53068 * np.log(kelvins) - 7.28332e-3 * kelvins
    )
    assert after.cloud > 0
    assert after.vapour == pytest.approx(R_DRY / R_VAPOUR * pascals / before.pressure, rel=0.02)


def test_ice_melts_in_warm_air_and_takes_its_heat_of_fusion(builtin):
    model = builtin(ny=4, nz=10, top=200, bubbles=(), duration=1, ice=True, phase_lag=1e9)
    core, air = model.integrator, DryForm.of(model.state)
    for _ in range(8):
        air.vapour[...] = described(air).saturated
    frozen = core.beginning(air)
    frozen.departures[-1] = 1e-3
    before = described(core.layout.air(frozen.departures))
    moment = core.advance(frozen, None, None)
    after, melted = described(core.forecast(moment).air), moment.departures[-2, 0, LEVEL, 0]
    cooling = before.temperature - after.temperature * (before.pressure / after.pressure) ** 0.286
    assert 2e-5 < melted < 5e-4
    assert cooling == pytest.approx(FUSION_HEAT / CP_DRY * melted, rel=0.2)
