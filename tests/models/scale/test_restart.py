import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.models.scale import Restart
from hpc_wxctl.models.scale.config import Counts
from hpc_wxctl.models.scale.tiles import TileSet, retile


@pytest.mark.parametrize(("across", "up", "halo"), [(1, 1, 2), (1, 4, 0), (3, 2, 2)])
def test_any_tiling_gives_the_same_field_without_halos(synthetic, across, up, halo):
    case = synthetic(across, up, halo)
    field = Restart.named_by(case.config).field("RHOT")
    stored = {name: np.moveaxis(values, -1, 0) for name, values in case.interior.items()}
    np.testing.assert_array_equal(field.values, stored["RHOT"])
    np.testing.assert_array_equal(field.mass, stored["DENS"] * stored["cell_volume"])
    np.testing.assert_array_equal(field.x, np.arange(500, 6000, 1000))


def test_staggered_and_surface_variables_lie_on_their_own_points(synthetic):
    case = synthetic()
    restart = Restart.named_by(case.config)
    assert restart.variables == ("DENS", "RHOT", "QV", "MOMX", "MOMZ", "LAND_SFC_TEMP")
    assert list(restart.field("MOMX").x) == list(range(1000, 7000, 1000))
    assert list(restart.field("MOMZ").z) == [100, 200, 300]
    np.testing.assert_array_equal(restart.field("MOMZ").values[0], case.interior["MOMZ"][..., 1])
    assert restart.field("LAND_SFC_TEMP").values.shape == (1, 8, 6)
    assert restart.field("QV").non_negative and not restart.field("MOMX").non_negative


def test_the_storm_is_given_at_cell_centres(synthetic):
    case = synthetic()
    storm, state = Restart.named_by(case.config).storm(), case.interior
    density, east, up = state["DENS"][3, 0, 1], state["MOMX"][3, :, 1], state["MOMZ"][3, 0]
    assert storm["THETA"].values[1, 3, 0] == pytest.approx(state["RHOT"][3, 0, 1] / density)
    assert storm["U"].values[1, 3, 0] == pytest.approx((east[-1] + east[0]) / 2 / density)
    assert storm["W"].values[1, 3, 0] == pytest.approx((up[1] + up[2]) / 2 / density)


def test_scales_fill_value_is_never_a_control(synthetic):
    case = synthetic(1, 1)
    with Dataset(case.config.parent / "../init/state.pe000000.nc", "r+") as tile:
        tile["LAND_SFC_TEMP"][3, 4] = -9.9999e30
    field = Restart.named_by(case.config).field("LAND_SFC_TEMP")
    assert np.argwhere(np.isnan(field.values)).tolist() == [[0, 1, 2]]


def test_land_variables_are_not_offered_when_the_land_starts_from_other_files(synthetic):
    case = synthetic(1, 1)
    case.prepend('&PARAM_LAND_VARS LAND_RESTART_IN_BASENAME = "spun-up" /')
    with pytest.raises(InputError, match="no variable 'LAND_SFC_TEMP', only DENS, RHOT"):
        Restart.named_by(case.config).field("LAND_SFC_TEMP")


@pytest.mark.parametrize("kind", ["f8", "f4"])
def test_written_tiles_hold_the_exact_increment_and_the_old_halos(synthetic, kind):
    case = synthetic(kind=kind)
    before = Restart.named_by(case.config)
    random = np.random.default_rng(3)
    changes = {
        name: 1e-9 * random.random(before.field(name).values.shape)
        for name in ("RHOT", "MOMX", "MOMZ", "LAND_SFC_TEMP")
    }
    folder = case.config.parents[1] / "controlled"
    before.write(Increment.of(changes), folder)

    assert sorted(p.name for p in folder.iterdir()) == [p.name for p in before.tiles.paths]
    case.edit("../init/", "../controlled/")
    after = Restart.named_by(case.config)
    for name in before.variables:
        expected = before.field(name).values + changes.get(name, 0)
        np.testing.assert_array_equal(after.field(name).values, expected)
    with Dataset(after.tiles.paths[0]) as tile:
        assert (tile["RHOT"][:2] == 7).all() and (tile["RHOT"][:, :2] == 7).all()


def test_the_users_own_tiles_are_never_replaced(synthetic):
    case = synthetic(1, 1)
    link = case.config.parent / "link"
    link.symlink_to("../init")
    with pytest.raises(InputError, match="would replace the restart files"):
        Restart.named_by(case.config).write(NOMINAL, link)


@pytest.mark.parametrize("halo", [0, 2])
@pytest.mark.parametrize(("across", "up"), [(1, 1), (3, 1), (2, 4)])
def test_tiles_cut_anew_equal_those_made_in_that_tiling(synthetic, tmp_path, across, up, halo):
    source = Restart.named_by(synthetic(2, 2, halo).config).tiles
    native = Restart.named_by(synthetic(across, up, halo, folder="native").config).tiles
    target = TileSet(tmp_path / "cut", Counts(up, across))
    retile(source, target)
    for made, expected in zip(target.paths, native.paths, strict=True):
        with Dataset(made) as one, Dataset(expected) as other:
            assert one["xh"].start_global == other["xh"].start_global
            for name in other.variables:
                np.testing.assert_array_equal(one[name][:], other[name][:])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("KMAX = 3", "KMAX = 4", "has 6 × 8 × 4 cells in 2 × 2 tiles, but .* 6 × 8 × 3 cells"),
        ("PRC_NUM_Y = 2", "PRC_NUM_Y = 1", "in 2 × 1 tiles, but .* in 2 × 2 tiles"),
        ("PRC_NUM_Y = 2", "PRC_NUM_Y = 4", r"pe000004\.nc, which does not exist"),
        ("KMAX = 3", "KMAX = 30000000", "limit of 250,000,000 cells"),
    ],
)
def test_tiles_that_do_not_match_the_namelist_are_refused(synthetic, old, new, cause):
    case = synthetic()
    case.edit(old, new)
    with pytest.raises(InputError, match=cause):
        Restart.named_by(case.config)


def test_a_backslash_in_a_tiles_path_is_refused(synthetic, tmp_path):
    synthetic(1, 1).config.parents[1].rename(tmp_path / "a\\b")
    with pytest.raises(InputError, match="has a backslash"):
        Restart.named_by(tmp_path / "a\\b/run/run.conf")


def test_a_damaged_tile_is_named(synthetic):
    case = synthetic()
    (case.config.parent / "../init/state.pe000002.nc").write_text("half a download")
    with pytest.raises(InputError, match=r"state\.pe000002\.nc"):
        case.model()
