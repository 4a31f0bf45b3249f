"""Physical units, against sums made from the restart files before and after a change."""

import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core import amounts
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.scale import ScaleModel


def state_in(path, halo):
    """A lone tile's variables as (y, x, z), without the halos."""
    inside = slice(halo, -halo or None)
    with Dataset(path) as tile:
        return {n: np.array(v[inside, inside]) for n, v in tile.variables.items() if v.ndim == 3}


def internal_energy(state):
    """ρ·cv·T·V in each cell, by the equation of state."""
    vapour = state["QV"]
    gas = 287.04 * (1 - vapour) + 461.5 * vapour
    cv = 1004.64 * (1 - vapour) + 1846 * vapour - gas
    pressure = 1e5 * (state["RHOT"] * gas / 1e5) ** (1 + gas / cv)
    return pressure / gas * cv * state["cell_volume"]


@pytest.fixture(params=["synthetic", "real files"])
def case(request, synthetic, host):
    """A model of one tile with open sides, and the account that it gives of an increment."""
    made = synthetic(1, 1)
    if request.param == "real files":
        config = request.getfixturevalue("shared_data") / "bubble-3d-1x1/run/run.conf"
        model = ScaleModel(ScaleSettings(executable=made.executable, config=config))
        return model, lambda increment: model.restart.air().account(0, increment)
    made.edit("PRC_NUM_X", "PRC_PERIODIC_X = F, PRC_NUM_X")
    with Dataset(made.config.parent / "../init/state.pe000000.nc", "r+") as tile:
        tile["QV"][:] /= 100
        tile["RHOT"][:] *= 40
    model = made.model()
    return model, lambda increment: model.run([Run.of(increment)], host)[0].diagnostics


def test_energies_and_masses_are_those_of_the_written_files(case, tmp_path):
    model, account = case
    random, shape = np.random.default_rng(5), model.field("THETA").values.shape
    sizes = {"THETA": 0.5, "U": 2.0, "QV": 0.01}
    change = {name: size * random.normal(size=shape) for name, size in sizes.items()}
    model.write_restart(Run.of(Increment.of(change)), tmp_path / "hand")
    (original,) = model.restart.tiles.paths
    old, new = state_in(original, halo=2), state_in(tmp_path / "hand" / original.name, halo=2)

    density = old["DENS"]
    on_faces = (density + np.concatenate([density[:, 1:], density[:, -1:]], axis=1)) / 2
    wind = (new["MOMX"] - old["MOMX"]) / on_faces
    np.testing.assert_allclose(wind, np.moveaxis(change["U"], 0, 2), atol=1e-12)
    warming = (new["RHOT"] - old["RHOT"]) / density
    np.testing.assert_allclose(warming, np.moveaxis(change["THETA"], 0, 2), atol=1e-12)
    assert new["QV"].min() == 0

    heat = internal_energy(old | {"RHOT": new["RHOT"]}) - internal_energy(old)
    kinetic = on_faces * wind**2 / 2 * old.get("cell_volume_zuy", old["cell_volume"])
    water = (new["QV"] - old["QV"]) * density * old["cell_volume"]
    sums = heat.clip(0), -heat.clip(max=0), kinetic, water.clip(0), -water.clip(max=0)
    (totals,) = amounts.totals(account(Increment.of(change)))
    np.testing.assert_allclose(totals[1:], list(map(np.sum, sums)), rtol=1e-9)


def test_a_slice_is_as_thick_as_its_one_cell(synthetic, shared_data):
    box, config = synthetic(1, 1), shared_data / "warm-bubble-2d/run.conf"
    assert (box.model(config=config).surface().thickness, box.model().surface().thickness) == (
        500,
        0,
    )


def test_over_terrain_levels_are_squeezed_under_the_top(synthetic):
    case = synthetic(1, 1, halo=0)
    assert case.model().field("THETA").height is None
    with Dataset(case.config.parent / "../init/state.pe000000.nc", "r+") as tile:
        tile.createVariable("topo", "f8", ("y", "x"))[:] = np.tile([150.0, 0, 0, 0, 0, 0], (8, 1))
    model = case.model()
    assert model.field("THETA").height[:, 0, :2].tolist() == [[25, 50], [75, 150], [125, 250]]
    assert model.field("U").height[0, 0].tolist() == [37.5, 50, 50, 50, 50, 37.5]
    assert model.field("W").height[:, 0, 0].tolist() == [50, 100, 150]
