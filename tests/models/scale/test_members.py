"""The user's own ensemble: a folder for each member, with its own `run.conf`."""

import json
import shutil

import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.case.members import MemberSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.problem.members import Members

PER_UNIT = 3 * 600**2 / 2  # the stand-in's rainfall for one unit of RHOT in every cell
MAP = '&PARAM_MAPPROJECTION MAPPROJECTION_type = "LC"'


@pytest.fixture
def case(synthetic):
    case = synthetic(1, 1)
    with Dataset(case.config.parent / "../init/state.pe000000.nc", "r+") as tile:
        for name, degrees in (("lon", 135.0), ("lat", 35.0)):
            tile.createVariable(name, "f8", ("y", "x"))[:] = degrees
    return case


@pytest.fixture
def member(case):
    """member(name, warmer, start, edits) writes `ens/NAME/run.conf` and `anal/init` beside it."""

    def make(name, warmer=0.0, start="ens/{}/anal/init", edits=()):
        folder = case.config.parent / "ens" / name
        (folder / "anal").mkdir(parents=True)
        tile = folder / "anal/init.pe000000.nc"
        shutil.copy(case.config.parent / "../init/state.pe000000.nc", tile)
        with Dataset(tile, "r+") as state:
            state["RHOT"][:] += warmer
        text = case.config.read_text().replace("../init/state", start.format(name))
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        (folder / "run.conf").write_text(text)
        return folder / "run.conf"

    return make


def test_members_take_turns_in_one_scratch_wherever_their_paths_begin(case, member, host):
    starts = {1: "ens/{}/anal/init", 2: "{}/anal/init", 3: "anal/init"}
    paths = {n: str(member(f"000{n}", n, start)) for n, start in starts.items()}
    model = case.model()
    for n in (0, 1, 2, 3, 0, 1):
        (result,) = (model.member(paths[n]) if n else model).run([Run({120: NOMINAL})], host)
        np.testing.assert_allclose(result.outputs, case.rainfall().ravel() + n * PER_UNIT)
    assert len(host.jobs) == 4 * 2 + 2  # the last two go on from their own stored states


@pytest.mark.parametrize("launched_from", ["the case's folder", "ens"])
def test_members_of_other_physics_may_share_the_initial_state(case, member, host, launched_from):
    edits = [("KESSLER", "SN14")]
    if launched_from == "ens":  # which only the path of its history shows
        path = member("0001", start="mean/anal/init", edits=[*edits, ('"out"', '"0001/out"')])
        member("mean")
    else:
        path = member("0001", start="state", edits=edits)
        shutil.copy(case.config.parent / "../init/state.pe000000.nc", case.config.parent)
    (result,) = case.model().member(str(path)).run([Run()], host)
    np.testing.assert_allclose(result.outputs, case.rainfall().ravel())
    assert host.jobs[0][0]["param_atmos"]["atmos_phy_mp_type"] == "SN14"


def test_a_member_may_have_other_tiles_and_lack_a_tracer(case, synthetic):
    other = synthetic(2, 2, folder="other")
    for path in other.config.parent.glob("../init/*"):
        with Dataset(path, "r+") as tile:
            tile.renameVariable("QV", "QR")
    model = case.model().member(str(other.config))
    np.testing.assert_array_equal(model.field("THETA").values, case.model().field("THETA").values)
    with pytest.raises(InputError, match=r"other/run/run.conf have no variable 'QV'"):
        model.check(Run.of(Increment.of({"QV": np.ones((3, 8, 6))})))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("DURATION = 10.D0", "DURATION = 20.D0", " has the period 0 to 1200 s, but .* 0 to 600 s"),
        ("1, 1, 0, 0, 0", "1, 1, 6, 0, 0", " has the start date 0000-01-01 06:00:00, but"),
        ("# A case", f"{MAP} /\n#", " has the map projection LC at 135.2210°E, 34.6530°N, but"),
        ("KMAX = 3", "KMAX = 4", ": .* 6 × 8 × 4 cells"),
        ("anal/init", "gues/init", ": .*gues/init.pe000000.nc, which does not exist"),
    ],
)
def test_a_member_that_does_not_fit_is_named(case, member, old, new, cause):
    with pytest.raises(InputError, match=rf"^member .*ens/0007/run.conf{cause}"):
        case.model().member(str(member("0007", edits=[(old, new)])))


def test_a_member_whose_map_lies_elsewhere_is_named(case, member):
    case.prepend(f"{MAP} /")
    same, moved = (
        member(str(lon), edits=[(MAP, f"{MAP}, MAPPROJECTION_basepoint_lon = {lon}")])
        for lon in (135.221, 137.221)
    )
    case.model().member(str(same))
    with pytest.raises(InputError, match=r"projection LC at 137.2210°E.* has LC at 135.2210°E"):
        case.model().member(str(moved))


@pytest.mark.parametrize("left", ["a broken link", "its folder", "another member"])
def test_a_lost_restart_is_not_replaced_by_the_unperturbed_one(case, member, left):
    path = member("0002", start="anal/init")
    (path.parent / "anal").rename(case.config.parent / "anal")
    if left == "another member":
        member("0001", start="anal/init")
    elif left == "its folder":
        (path.parent / "anal").mkdir()
    else:
        (path.parent / "anal").symlink_to("purged")
    with pytest.raises(InputError, match=r"0002/anal/init.pe000000.nc, which does not exist"):
        case.model().member(str(path))


def test_a_members_file_may_be_a_copy_of_the_bulk_jobs_own(case, member, host):
    launcher = "&PARAM_LAUNCHER NUM_BULKJOB = 2, ADD_BULKJOB_PATH = T /\n#"
    path = member("0001", 2.0, start="anal/init", edits=[("# A case", launcher)])
    (result,) = case.model().member(str(path)).run([Run()], host)
    np.testing.assert_allclose(result.outputs, case.rainfall().ravel() + 2 * PER_UNIT)


def test_a_members_folder_may_be_a_link(case, member, tmp_path):
    path = member("0001", 2.0)
    path.parent.symlink_to(path.parent.rename(tmp_path / "elsewhere"))
    model = case.model()
    warmer = model.member(str(path)).field("RHOT").values - model.field("RHOT").values
    np.testing.assert_allclose(warmer, 2.0)


def held_out(case, count):
    settings = MemberSettings(configs=case.config.parent / "ens/*/run.conf", hold_out=count)
    return Members(settings, case.model()).held_out


def test_members_are_twins_if_only_the_names_of_their_files_differ(case, member):
    member("0001", 1.0, edits=[('"out"', '"ens/0001/out"')])
    member("0002", start="ens/0001/anal/init", edits=[('"out"', '"ens/0002/out"')])
    member("0003", 1.0, edits=[("# A case", "# A copy")])
    member("0004", 1.0, edits=[("KESSLER", "SN14")])
    member("0005", 2.0)
    first = "ens/0001/run.conf"
    assert [each.twin for each in held_out(case, 5)] == ["", first, first, "", ""]


@pytest.mark.parallel
def test_a_campaign_on_two_ranks_checks_its_answer_on_the_users_members(case, member, wxctl):
    for name, warmer in ("0001", 1.0), ("0002", 2.0), ("0003", 1.0):
        member(name, warmer)
    path, out = case.config.with_name("case.toml"), case.config.with_name("results")
    path.write_text(
        f'[model]\nkind = "scale-rm"\nexecutable = "{case.executable}"\nconfig = "run.conf"\n'
        '[[controls]]\nvariable = "RHOT"\nstep = 0.1\nbasis = "blocks"\n'
        "size = { x = 6, y = 8, z = 3 }\n"
        '[[problems]]\nname = "less"\ntotal_cap = 0.9\n'
        '[members]\nconfigs = "ens/*/run.conf"\ncount = 0\nhold_out = 3\n'
    )
    ended = wxctl("run", path, "--out", out, ranks=2)
    assert "ens/0003/run.conf has the same inputs as ens/0001" in ended.stdout + ended.stderr
    check = json.loads((out / "summary.json").read_text())["problems"]["less"]["held_out"]
    first, second, third = check["uncontrolled"]
    assert first == third < second


def test_a_member_whose_files_lie_elsewhere_on_the_globe_is_named(case, member):
    case.prepend(f"{MAP} /")
    with Dataset(member("0001").parent / "anal/init.pe000000.nc", "r+") as tile:
        tile["lon"][:] += 2 - 360
    with pytest.raises(InputError, match=r"0001/run.conf has its outputs up to 2° from"):
        held_out(case, 1)


def test_a_member_on_other_levels_is_named(case, member):
    path = member("0002")
    with Dataset(path.parent / "anal/init.pe000000.nc", "r+") as tile:
        tile["z"][2] += 10
    with pytest.raises(InputError, match=r"0002/run.conf has its cells at other z than"):
        case.model().member(str(path))
