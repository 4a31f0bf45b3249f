import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from hpc_wxctl.core.grid import Increment
from hpc_wxctl.models.builtin.air import DryForm

UNIFORM = 1e30  # a bubble's radius
dry = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/dry_cases.py")))


@pytest.mark.parametrize("wind", [0, 5, 30])
def test_an_atmosphere_with_no_bubble_stays_as_it_is(builtin, wind):
    model = builtin(bubbles=(), profile={"wind": wind}, ny=8)
    air, rainfall, _ = model.forecast()
    assert not rainfall.any()
    for name, values in air.as_state().items():
        np.testing.assert_allclose(values, model.state[name], rtol=1e-10, atol=1e-9, err_msg=name)


def conserving(shower, **keys):
    """Checks the masses of dry air and water, and returns the air at the end."""
    model = shower(**keys, nz=None, top=None, faces=np.cumsum(np.linspace(300, 700, 24)).tolist())
    before, (after, rainfall, _) = DryForm.of(model.state), model.forecast()

    def mass(air, ratio=1):
        return np.sum(air.density * model.mesh.thickness[:, None, None] * ratio)

    assert rainfall.max() > 1
    assert mass(after) == pytest.approx(mass(before), rel=1e-14)
    water = mass(after, after.vapour + after.cloud + after.rain) + rainfall.sum()
    assert water == pytest.approx(mass(before, before.vapour), rel=1e-13)
    return after


@pytest.mark.parametrize("grid", [{}, {"nx": 11, "ny": 13}], ids=["slice", "box"])
def test_dry_air_and_water_are_conserved(shower, grid):
    after = conserving(shower, **grid)
    assert min(after.vapour.min(), after.cloud.min(), after.rain.min()) > -1e-18


@pytest.mark.parametrize("grid", [{}, {"nx": 11, "ny": 13}], ids=["slice", "box"])
def test_every_scheme_conserves_dry_air_and_water(shower, scheme, grid):
    conserving(shower, **grid | scheme)


@pytest.mark.parametrize("nx", [2, 9])
def test_a_box_uniform_in_x_equals_the_slice(shower, nx):
    in_slice = shower().forecast().rainfall
    in_box = shower(nx=nx, bubbles=[{"radius_x": UNIFORM}]).forecast().rainfall
    assert in_slice.max() > 1
    np.testing.assert_allclose(in_box, np.tile(in_slice, nx), atol=1e-10)


@pytest.mark.parametrize(("narrow", "guide"), [(1, False), (6, False), (12, False), (12, True)])
def test_x_and_y_are_treated_alike(shower, mirrored, narrow, guide):
    keys = {"profile": {"surface_humidity": 0.95, "wind": 0}} | (mirrored if guide else {})
    one = shower(nx=narrow, ny=16, dx=1200, dy=1000, bubbles=[{"y": 5200}], **keys)
    other = shower(nx=16, ny=narrow, dx=1000, dy=1200, bubbles=[{"x": 5200}], **keys)
    rainfall = one.forecast().rainfall
    assert rainfall.max() > 1
    np.testing.assert_allclose(other.forecast().rainfall.T, rainfall, atol=1e-8)


def test_moving_the_bubble_across_the_boundary_moves_the_rain(shower):
    centred = shower(nx=10, bubbles=[{"x": 5000, "y": 8000}]).forecast().rainfall
    moved = shower(nx=10, bubbles=[{"x": 9000, "y": 1000}]).forecast().rainfall
    assert centred.max() > 1
    np.testing.assert_allclose(moved, np.roll(centred, (-7, 4), (0, 1)), atol=1e-9)


def test_the_density_current_converges_on_the_published_solution():
    coarse, middle, fine = map(dry.density_current, (400, 200, 100))
    for name, published in dry.STRAKA.items():
        assert fine.figures[name] == pytest.approx(published, rel=0.02), name
    assert dry.difference(middle.theta, fine.theta) < dry.difference(coarse.theta, fine.theta)


def test_the_dry_thermal_matches_the_published_solution():
    figures = dry.thermal(100).figures
    for name, published in dry.BRYAN_FRITSCH.items():
        assert figures[name] == pytest.approx(published, rel=0.02), name


def test_the_diffused_thermal_converges_at_second_order():
    coarse, middle, fine = (dry.thermal(spacing, 40).theta for spacing in (400, 200, 100))
    assert dry.difference(coarse, fine) > 3.5 * dry.difference(middle, fine)


def test_columns_in_the_bubble_hardly_depend_on_the_step(builtin):
    model = builtin()
    nominal = model.forecast().rainfall

    def column(cell, step):
        change = np.zeros(model.mesh.shape)
        change[cell] = step
        return (model.forecast(Increment.of({"RHOT": change})).rainfall - nominal) / step

    for cell in ((1, 16), (4, 20), (12, 22)):
        coarse, fine = column(cell, 0.1), column(cell, 0.01)
        assert np.linalg.norm(coarse - fine) < 0.05 * np.linalg.norm(fine)
