"""Advection, numerical diffusion and turbulence of single waves, against closed forms."""

import numpy as np
import pytest

from hpc_wxctl.core.grid import Increment
from hpc_wxctl.models.builtin.air import DryForm

CELLS, SPACING, STEP, STEPS, WIND = 32, 500.0, 5.0, 40, 10.0
# The weights of the cells around a face in a positive wind, from the third behind it.
FACE_VALUES = {
    "upwind3": np.array([0, -1, 5, 2, 0, 0]) / 6,
    "centred4": np.array([0, -1, 7, 7, -1, 0]) / 12,
    "upwind5": np.array([2, -13, 47, 27, -3, 0]) / 60,
}


@pytest.fixture
def channel(builtin):
    """Dry air on cubic cells, by default neutral and at rest."""

    def make(wind=0, stability=0, steps=STEPS, **keys):
        profile = {"surface_humidity": 0, "wind": wind, "shear_depth": 1, "stability": stability}
        grid = {"nx": 4, "ny": CELLS, "dy": SPACING, "nz": 12, "top": 12 * SPACING}
        run = {"time_step": STEP, "duration": steps * STEP, "diffusivity": 0, "sponge": 0}
        return builtin(**grid | run | keys, profile=profile, bubbles=())

    return make


def along_y(model, values):
    return np.broadcast_to(values[:, None], model.mesh.shape)


def carried(model, vapour, unit):
    return (
        model.forecast(Increment.of({"QV": along_y(model, unit * vapour)})).air.vapour[5, :, 0]
        / unit
    )


def sheared(model, waves, amplitude):
    """What is left of the amplitude of a wind along x that varies along y, on each level."""
    wind = np.sin(2 * np.pi * waves * (np.arange(CELLS) + 0.5) / CELLS)
    air = model.forecast(Increment.of({"U": along_y(model, amplitude * wind)})).air
    return (air.momentum_x / air.density)[..., 0] @ wind / (wind @ wind) / amplitude


@pytest.mark.parametrize("advection", FACE_VALUES)
def test_a_wave_of_four_cells_moves_and_decays_as_its_stencil_says(channel, advection):
    angle = np.pi / 2
    face = FACE_VALUES[advection] @ np.exp(1j * angle * np.arange(-2, 4))
    z = -WIND * STEP / SPACING * face * (1 - np.exp(-1j * angle))
    wave = np.exp(1j * angle * np.arange(CELLS))
    expected = 2 + (wave * (1 + z + z**2 / 2 + z**3 / 6) ** STEPS).real
    found = carried(channel(WIND, advection=advection), 2 + wave.real, 1e-8)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_limiter_moves_a_step_without_overshooting(channel):
    block = 1 + 1.0 * (abs(np.arange(CELLS) - 11.5) < 6)
    limited, free = (
        carried(channel(WIND, advection="upwind3", limiter=on), block, 5e-5) for on in (True, None)
    )
    assert np.ptp(free) > 1.08 and np.ptp(limited) < 1.01
    assert np.average(np.arange(CELLS), weights=limited - 1) == pytest.approx(15.5, abs=0.05)


@pytest.mark.parametrize("advection", FACE_VALUES)
@pytest.mark.parametrize("cells", [2, 4, 8])
def test_numerical_diffusion_damps_as_the_fourth_power(channel, advection, cells):
    model, rate = channel(advection=advection, numerical_diffusion=5e-3), 5e-3
    left = np.exp(-rate * np.sin(np.pi / cells) ** 4 * STEP * STEPS)
    np.testing.assert_allclose(sheared(model, CELLS // cells, 1), left, rtol=1e-4)


@pytest.mark.parametrize("turbulence", ["horizontal", "smagorinsky"])
def test_a_shear_loses_energy_at_smagorinskys_rate(channel, turbulence):
    """That is λ² times the mean of |S|³, which for a sine is 4 / 3π of its peak's cube."""
    model, amplitude = channel(steps=1, turbulence=turbulence, smagorinsky_constant=0.2), 20
    length = np.full(12, 0.2 * SPACING)
    if turbulence == "smagorinsky":  # with a filter of two cells, and less near the ground
        length = ((2 * length) ** -2 + (0.4 * model.mesh.z) ** -2) ** -0.5
    loss = length**2 * 4 / (3 * np.pi) * (2 * np.pi * amplitude / (CELLS * SPACING)) ** 3
    found = amplitude**2 / 2 * (1 - sheared(model, 1, amplitude)) / STEP
    np.testing.assert_allclose(found, loss, rtol=0.03)


def test_stable_air_has_no_turbulence(channel):
    """The Richardson number is at least 2."""
    model = channel(stability=4, turbulence="smagorinsky")
    np.testing.assert_allclose(sheared(model, 1, 20), 1, atol=1e-12)


def test_with_its_microphysics_the_core_carries_scale_rms_potential_temperature(shower):
    model = shower(microphysics="tomita")
    state = {**model.state, "QC": model.state["QC"] + 3e-3}
    layout, air = model.integrator.layout, DryForm.of(state)
    extra = layout.state(air)[1, 0] + (model.integrator.resting.density * layout.theta)[:, None]
    theta = (state["RHOT"] / state["DENS"])[..., 0]
    assert np.abs(air.rho_theta / air.density - theta[..., None]).max() > 5
    np.testing.assert_allclose(extra / air.density[..., 0], theta, atol=0.05)


@pytest.mark.parametrize("name", ["upwind3", "kessler"])
def test_a_member_of_another_scheme_is_the_model_with_those_keys(shower, mirrored, name):
    keys = {"advection": "upwind3"}
    if name == "kessler":
        keys = {"ice": None, "microphysics": "kessler", "autoconversion": "kessler"}
    model = shower(**mirrored, microphysics="tomita")
    assert name in model.schemes
    expected = shower(**{"microphysics": "tomita"} | mirrored | keys).forecast().rainfall
    np.testing.assert_array_equal(model.member(name).forecast().rainfall, expected)
