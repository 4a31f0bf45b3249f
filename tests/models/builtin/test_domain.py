"""Coarser grids, open sides, terrain, windows and areas: what a guide of real cases needs."""

import numpy as np
import pytest
from running import results_of

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import OUTSIDE, Run
from hpc_wxctl.models.builtin import BuiltinModel, guide_for
from hpc_wxctl.models.builtin.air import CP_DRY, GRAVITY, UNITS, DryForm

TEMPERATURE = 280.0  # of the air over a hill


@pytest.mark.parametrize("keys", [{}, {"max_cells": 1500}, {"rigid": True}])
def test_air_at_rest_over_a_steep_hill_stays_so(over_a_hill, keys):
    grid = {"nx": 8, "ny": 12, "dy": 1000, "nz": 30, "top": 12000}
    air = over_a_hill(2000, 1500, grid, **keys).forecast().air
    assert np.abs(air[2:5] / air.density).max() < 0.01


@pytest.mark.parametrize("rigid", [None, True])
def test_a_ridge_makes_the_mountain_wave_of_linear_theory(over_a_hill, rigid):
    """Its flux of momentum is −(π/4) ρ N U h² (Queney 1948; Durran and Klemp 1983)."""
    height, wind = 250, 20
    faces = np.cumsum([*[25] * 12, *(25 * 1.2 ** np.arange(1, 15)), *[350] * 50])
    grid = {"ny": 96, "dy": 2000, "faces": faces.tolist()}
    keys = {"duration": 3000, "sponge": 0.5, "diffusivity": 0, "rigid": rigid}
    model = over_a_hill(height, 10_000, grid, wind, **keys)
    air = model.forecast().air
    buoyancy = GRAVITY / np.sqrt(CP_DRY * TEMPERATURE)
    drag = np.pi / 4 * air.density[0].mean() * buoyancy * wind * height**2
    v = air.momentum_y / air.density
    v = (v + np.roll(v, 1, 1)) / 2 - v.mean(axis=1, keepdims=True)
    flux = (v * air.momentum_z).sum(axis=(1, 2)) * model.mesh.dy
    assert -flux[12:26] == pytest.approx(drag, rel=0.25)  # from the summit up to 2 km


def test_a_change_over_a_hill_lands_at_its_height_and_keeps_its_amount(over_a_hill):
    model = over_a_hill(1500, 3000, {"ny": 15, "dy": 1000, "nz": 40, "top": 12000})
    change, core = np.zeros(model.mesh.shape), model.domain.mesh
    change[4, 7] = 1e-3  # on the summit, at 1800 m, where the levels are 255 m thick
    landed = model.domain.embedded(model.state | {"QR": change})["QR"] * core.volume
    assert landed.sum() == landed[:, 7].sum() == pytest.approx(1e-3 * 255 * 1000**2)
    height = model.mesh.ground.min() + np.average(core.z, weights=landed[:, 7, 0])
    assert height == pytest.approx(1800 + 4.5 * 255, abs=20)
    assert model.field("QR").volume[4, 7, 0] == pytest.approx(255 * 1000**2)
    assert model.field("QR").z[4] == 4.5 * 300


@pytest.mark.parametrize("nx", [1, 5])
def test_gradients_hold_over_terrain_with_open_sides_a_window_and_an_area(
    over_a_hill, tmp_path, nx
):
    grid = {"nx": nx, "ny": 9, "dy": 1000, "nz": 12, "top": 6000}
    keys = {"open_sides": True, "window": (95, 400), "area": {"y": (2000, 7000)}}
    model, random = over_a_hill(1200, 2000, grid, wind=6, **keys), np.random.default_rng(0)
    sizes = dict.fromkeys(UNITS, 1e-3) | dict.fromkeys(("RHOT", "MOMX", "MOMY", "MOMZ"), 0.3)
    base = {name: size * random.uniform(0.5, 1, model.mesh.shape) for name, size in sizes.items()}
    weights = random.normal(size=5 * nx)
    run = Run({0.0: Increment.of(base)}, weights=weights, variables=tuple(UNITS))
    gradient = results_of(model, [run], tmp_path)[0].gradient[0.0]
    for name in UNITS.keys() - ({"MOMX"} if nx == 1 else set()):
        step = 1e-5 * np.copysign(base[name], gradient[name])
        ends = [Run.of(Increment.of(base | {name: base[name] + h})) for h in (step, -step)]
        high, low = (weights @ each.outputs for each in results_of(model, ends, tmp_path))
        assert 0 < np.vdot(gradient[name], step) == pytest.approx((high - low) / 2, 1e-4, 0), name


@pytest.mark.parametrize(("open_sides", "left"), [(False, 1), (True, 0)])
def test_vapour_blows_out_of_an_open_side_and_does_not_return(builtin, open_sides, left):
    profile = {"wind": 20, "shear_depth": 1, "surface_humidity": 0}
    grid = {"ny": 24, "dy": 1000, "nz": 8, "top": 8000, "bubbles": ()}
    model = builtin(**grid, profile=profile, duration=1200, open_sides=open_sides)
    puff = 1e-6 * np.exp(-(((model.mesh.y[:, None] - 12_000) / 3000) ** 2)) * np.ones((8, 1, 1))
    after = model.forecast(Increment.of({"QV": puff})).air.vapour[:, :24]
    assert after.sum() / puff.sum() == pytest.approx(left, abs=0.02)
    assert model.surface().periodic == ("" if open_sides else "y")


def test_no_air_leaves_through_a_rigid_side(builtin):
    grid = {"nx": 6, "ny": 8, "dy": 1000, "nz": 8, "top": 8000, "duration": 300}
    keys = {"profile": {"wind": 0}, "bubbles": (), "open_sides": True}
    warming = Increment.of({"THETA": np.ones((8, 8, 6))})

    def lost(rigid):
        model = builtin(**grid | keys, rigid=rigid)
        after = model.domain.inside(model.forecast(warming).air.density)
        return 1 - after.sum() / DryForm.of(model.state).density.sum()

    assert lost(None) > 1e-3 and abs(lost(True)) < 1e-13


@pytest.mark.parametrize(("dry_inflow", "left"), [(None, 1), (True, 0)])
def test_the_air_that_blows_in_is_dry_if_asked(builtin, dry_inflow, left):
    grid = {"ny": 12, "dy": 1000, "nz": 8, "top": 4000, "bubbles": (), "duration": 1500}
    profile = {"wind": 20, "shear_depth": 1, "surface_humidity": 0.3}
    model = builtin(**grid, profile=profile, open_sides=True, rigid=True, dry_inflow=dry_inflow)
    air = DryForm(*map(model.domain.inside, model.forecast().air))
    assert air.vapour.sum() / DryForm.of(model.state).vapour.sum() == pytest.approx(left, abs=0.02)
    assert np.abs(air.momentum_z).max() < 0.3


def test_a_change_decays_in_the_buffer_at_its_rate(builtin):
    grid = {"ny": 12, "dy": 1000, "nz": 8, "top": 8000, "bubbles": (), "duration": 200}
    buffer = {"y": 3000, "z": 2000, "time": 100, "lid_time": 400, "variables": ["QV"]}
    model = builtin(
        **grid, profile={"wind": 0, "surface_humidity": 0}, diffusivity=0, buffer=buffer
    )
    left = model.forecast(Increment.of({"QV": np.full((8, 12, 1), 1e-9)})).air.vapour[..., 0] / 1e-9
    sides = np.array([5, 3, 1, 0, 0, 0, 0, 0, 0, 1, 3, 5]) / 6 / 100
    lid = np.sin(np.pi / 2 * np.array([0, 0, 0, 0, 0, 0, 0.25, 0.75])) ** 2 / 400
    np.testing.assert_allclose(left, np.exp(-200 * np.maximum.outer(lid, sides)), rtol=1e-4)


def test_rain_lands_on_a_rigid_summit_without_falling_through_it(over_a_hill):
    grid, rain = {"ny": 15, "dy": 1000, "nz": 20, "top": 6000}, np.zeros((20, 15, 1))
    rain[:2, 7] = 2e-3

    def landed(rigid):
        model = over_a_hill(1500, 3000, grid, duration=60, rigid=rigid, microphysics="tomita")
        return model.forecast(Increment.of({"QR": rain})).rainfall.sum()

    assert landed(None) < 0.01 and landed(True) > 0.2


@pytest.mark.parametrize(
    ("grid", "max_cells", "shape"),
    [
        ({}, 1000, (49, 20, 1)),
        ({"nx": 30, "ny": 60, "nz": 40, "top": 16000}, 8000, (40, 20, 10)),
        ({"nx": 64, "ny": 2, "nz": 20, "top": 16000}, 600, (20, 2, 15)),
    ],
)
def test_a_coarser_grid_covers_the_same_domain_and_holds_the_same_air(
    builtin, grid, max_cells, shape
):
    fine, coarse = builtin(**grid), builtin(**grid, max_cells=max_cells)
    assert coarse.mesh.shape == shape

    def moments(model):
        """The domain's volume, its air and water, and where the bubble's warmth is centred."""
        rhot, density, vapour = map(model.field, ("RHOT", "DENS", "QV"))
        theta = rhot.values / density.values
        warmth = (theta - theta.min(axis=(1, 2), keepdims=True)) * rhot.volume
        points = np.meshgrid(rhot.z, rhot.y, rhot.x, indexing="ij")
        amounts = rhot.volume.sum(), rhot.mass.sum(), (vapour.mass * vapour.values).sum()
        return [*amounts, warmth.sum(), *(np.average(each, weights=warmth) for each in points)]

    np.testing.assert_allclose(moments(coarse), moments(fine), rtol=0.01)
    np.testing.assert_allclose(coarse.storm()["V"].values[-1], 5, rtol=0.01)


def test_a_coarser_grid_rains_where_the_fine_one_does(builtin):
    fine, coarse = builtin(), builtin(max_cells=1000)
    ours, theirs = (model.forecast().rainfall.ravel() for model in (coarse, fine))
    assert 0.5 < ours.mean() / theirs.mean() < 2
    assert np.corrcoef(np.repeat(ours, 2), theirs)[0, 1] > 0.9


def test_a_window_and_an_area_give_their_part_of_the_rain(shower, tmp_path):
    early, whole = (shower(duration=end).forecast().rainfall.ravel() for end in (1500, 1800))
    model = shower(duration=None, window=(1500, 1800), area={"y": (11500, 14000)})
    (result,) = results_of(model, [Run()], tmp_path)
    assert early.max() > 0.1 and result.outputs.max() > 0.1
    np.testing.assert_allclose(result.outputs, (whole - early)[11:14], atol=1e-12)
    outside = np.delete(whole - early, [11, 12, 13])
    np.testing.assert_allclose(result.diagnostics[OUTSIDE], outside, atol=1e-12)
    assert list(model.surface().y) == [11500, 12500, 13500]
    assert model.surface().period == (1500, 1800)
    with pytest.raises(RunFailed, match="cannot end at 900 s: rain counts from 1500 s"):
        model.forecast(seconds=900)


def test_an_area_smaller_than_a_coarse_cell_keeps_the_cells_that_cover_it(builtin):
    assert list(builtin(max_cells=1000, area={"y": (9700, 10300)}).surface().y) == [9500, 10500]
    with pytest.raises(InputError, match="area holds no cell: their centres lie at y 250 to 19750"):
        builtin(area={"y": (3, 9)})


def test_the_guide_of_a_built_in_case_is_coarser_only_if_that_is_large():
    small, large = (BuiltinSettings(kind="builtin", nx=n, ny=n, duration=60) for n in (8, 64))
    assert BuiltinModel(guide_for(small)).mesh.shape == (97, 8, 8)
    assert 150_000 < np.prod(BuiltinModel(guide_for(large)).mesh.shape) <= 200_000
    with pytest.raises(InputError, match=r"no default guide; give one as \[guide\]"):
        guide_for(PythonSettings.model_construct(kind="python"))
