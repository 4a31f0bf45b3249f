import shutil
import subprocess

import f90nml
import numpy as np
import pytest
from netCDF4 import Dataset
from running import outputs_of, results_of

from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.scale.config import Counts
from hpc_wxctl.models.scale.tiles import TileSet


def namelist_of(case, **keys):
    """The namelist that the executable is started with, as f90nml reads it."""
    case.script("cat $1; exit 1")
    with pytest.raises(RunFailed) as failure:
        outputs_of(case.model(**keys), [NOMINAL], case.scratch)
    return f90nml.reads(failure.value.log)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("across", "up", "halo"), [(1, 1, 0), (3, 2, 2)])
def test_an_increment_reaches_every_cell_and_is_gone_by_the_next_run(synthetic, across, up, halo):
    case = synthetic(across, up, halo)
    change = np.random.default_rng(2).normal(size=(3, 8, 6))
    changed, nominal = outputs_of(
        case.model(), [Increment.of({"RHOT": change}), NOMINAL], case.scratch
    )
    np.testing.assert_allclose(nominal, case.rainfall().ravel())
    np.testing.assert_allclose(changed - nominal, change.sum(axis=0).ravel() * 600**2 / 2)
    assert [path.name for path in case.scratch.iterdir()] == ["shared"]
    assert (
        "cell_volume"
        not in TileSet(case.scratch / "shared/inputs/0-state", Counts(1, 1)).variables()
    )


def test_a_change_reaches_the_tiles_that_it_straddles_and_is_taken_back_exactly(synthetic):
    case = synthetic(1, 1)
    change = np.zeros((3, 8, 6))
    change[1, 3, 2], change[2, 4, 2], change[2, 7, 5] = 0.1, 0.2, 0.3
    increments = [NOMINAL, Increment.of({"RHOT": change}), NOMINAL]
    before, changed, after = outputs_of(
        case.model(ranks=4, launcher=["env"]), increments, case.scratch
    )
    np.testing.assert_allclose(changed - before, change.sum(axis=0).ravel() * 600**2 / 2)
    np.testing.assert_array_equal(after, before)


def test_an_aggregated_file_is_changed_in_its_periodic_halos_too(synthetic, tmp_path):
    case = synthetic(1, 1)
    path = case.config.parent / "../init/state.nc"
    path.with_name("state.pe000000.nc").rename(path)
    with Dataset(path, "r+") as whole:
        whole["y"].periodic = "true"
    case.prepend("&PARAM_FILE FILE_AGGREGATE = T /")
    change = np.zeros((3, 8, 6))
    change[0, 0, 0] = 0.5
    model, increment = case.model(), Increment.of({"RHOT": change})
    (rainfall,) = outputs_of(model, [increment], case.scratch)
    np.testing.assert_allclose(rainfall, (case.rainfall() + change[0] * 600**2 / 2).ravel())
    model.write_restart(Run.of(increment), tmp_path / "hand")
    with Dataset(path) as old, Dataset(tmp_path / "hand/state.nc") as new:
        assert np.argwhere(new["RHOT"][:] != old["RHOT"][:]).tolist() == [[2, 2, 0], [10, 2, 0]]


def test_paths_of_any_spelling_stay_out_of_the_namelist(synthetic):
    case = synthetic(folder="a 'b' \"c\" $HOME `d`;\n&e 雨")
    odd = case.config.parents[1] / "it's $here, &END "
    (case.config.parents[1] / "init").rename(odd)
    case.edit("../init/state", f"../{odd.name}/state")
    model = case.model()
    np.testing.assert_allclose(
        outputs_of(model, [NOMINAL], case.scratch)[0], case.rainfall().ravel()
    )
    assert namelist_of(case)["param_restart"]["restart_in_basename"] == "inputs/0-state"


def test_a_model_that_writes_to_every_path_it_is_given_leaves_the_users_files(synthetic):
    case = synthetic()
    folder = case.config.parent
    (folder / "forcing.txt").write_text("mine")
    (folder / "micpara.dat").write_text("mine")
    case.edit("RESTART_IN", f'RESTART_OUTPUT = T, RESTART_OUT_BASENAME = "{folder}/r", RESTART_IN')
    case.prepend(
        f'&PARAM_IO IO_LOG_BASENAME = "{folder}/LOG" /\n'
        f'&PARAM_USER a = "{folder}/new", b = "forcing.txt", c = "../up", out_file = "../x" /'
    )
    case.script("for f in $(grep -o '\".*\"' $1 | tr -d '\"') micpara.dat; do echo no > $f; done")
    before = snapshot(folder.parent)
    with pytest.raises(RunFailed, match="no usable history"):
        outputs_of(case.model(), [NOMINAL], case.scratch)
    shutil.rmtree(case.scratch / "shared")
    assert not list(case.scratch.iterdir())
    assert snapshot(folder.parent) == before


def test_tiles_that_a_user_module_names_are_copied_and_not_linked(synthetic):
    case = synthetic(1, 1)
    tile = case.config.with_name("dump.pe000000.nc")
    shutil.copy(case.config.parent / "../init/state.pe000000.nc", tile)
    case.prepend('&PARAM_USER basename = "dump" /')
    case.script("echo no > $(grep dump $1 | cut -d'\"' -f2).pe000000.nc")
    before = tile.read_bytes()
    with pytest.raises(RunFailed, match="no usable history"):
        outputs_of(case.model(), [NOMINAL], case.scratch)
    assert tile.read_bytes() == before


def test_each_path_in_an_array_keeps_its_place(synthetic):
    case = synthetic(1, 1)
    for name in "ab":
        case.config.with_name(name).write_text(name)
    case.prepend('&PARAM_USER table(2) = "b", table(1) = "a" /')
    assert dict(namelist_of(case)["param_user"])["table"] == ["inputs/1-a", "inputs/0-b"]


def test_a_members_paths_lead_from_the_folder_above_it(synthetic):
    case = synthetic(1, 1)
    (case.config.parent / "../init").rename(case.config.with_name("init"))
    case.edit("../init/", "run/init/")
    (rainfall,) = outputs_of(case.model(), [NOMINAL], case.scratch)
    np.testing.assert_allclose(rainfall, case.rainfall().ravel())


def test_files_that_may_be_another_cases_are_pointed_out_and_not_taken(synthetic):
    case = synthetic(1, 1)
    case.edit("../init/", "init/")
    with pytest.raises(InputError, match=r"lies under .*case; paths are taken from run.conf's own"):
        case.model()


def test_cache_blocks_are_made_to_divide_the_new_tiles(synthetic):
    case = synthetic(1, 1)
    case.edit("KMAX", "IBLOCK = 6, JBLOCK = 8, KMAX")
    index = namelist_of(case, ranks=4, launcher=["env"])["param_atmos_grid_cartesc_index"]
    assert (index["iblock"], index["jblock"]) == (3, 4)


def add_forcing(case, group):
    """Tiles like the restart files, with two time axes that end 900 s into 2021."""
    for source in case.config.parent.glob("../init/state.*"):
        path = shutil.copy(source, case.config.with_name(source.name.replace("state", "forcing")))
        with Dataset(path, "r+") as tile:
            for axis, times in (("time", [0, 600, 1200]), ("time1", [0])):
                tile.createDimension(axis)
                tile.createVariable(axis, "f8", (axis,))[:] = times
                tile[axis].units = "seconds since 2020-12-31 23:55:00"
                values = np.multiply.outer(times, tile["LAND_SFC_TEMP"][:])
                tile.createVariable(f"SST_{axis}", "f8", (axis, "y", "x"))[:] = values
    case.prepend(group)


def test_forcing_with_two_time_axes_is_cut_anew(synthetic):
    case = synthetic()
    add_forcing(case, '&EXTERNAL_ITEM basename = "forcing" /')
    outputs_of(case.model(), [NOMINAL], case.scratch)
    (values,) = TileSet(case.scratch / "shared/inputs/0-forcing", Counts(1, 1)).read("SST_time")
    np.testing.assert_array_equal(values[2], 1200 * case.interior["LAND_SFC_TEMP"])


def test_forcing_that_does_not_give_its_place_needs_the_users_tiling(synthetic):
    case = synthetic()
    add_forcing(case, '&EXTERNAL_ITEM basename = "forcing" /')
    for path in case.config.parent.glob("forcing.*"):
        with Dataset(path, "r+") as tile:
            del tile["x"].start_global
    with pytest.raises(InputError, match=r"forcing.pe000000.nc, .*start_global.*set ranks = 4"):
        case.model()
    (rainfall,) = outputs_of(case.model(ranks=4, launcher=["env"]), [NOMINAL], case.scratch)
    np.testing.assert_allclose(rainfall, case.rainfall().ravel())


@pytest.mark.parametrize("dated_by", ["namelist", "restart"])
def test_a_run_cannot_outlast_its_boundary_data(synthetic, dated_by):
    case = synthetic(1, 1)
    if dated_by == "restart":
        case.edit("TIME_STARTDATE = 0000, 1, 1, 0, 0, 0,", "")
        with Dataset(case.config.parent / "../init/state.pe000000.nc", "r+") as tile:
            tile.time_units, tile.time_start = "seconds since 2020-12-31 23:00:00", 3600.0
    else:
        case.edit("0000, 1, 1", "2021, 1, 1")
    keys = 'ATMOS_BOUNDARY_TYPE = "REAL", ATMOS_BOUNDARY_IN_BASENAME = "forcing"'
    add_forcing(case, f"&PARAM_ATMOS_BOUNDARY {keys} /")
    case.model().check(Run(until=900))
    with pytest.raises(InputError, match=r"go on to 910 s: the boundary data .* end at 900 s"):
        results_of(case.model(), [Run(until=910)], case.scratch)


def test_the_written_folder_runs_by_hand_from_the_controlled_state(synthetic, tmp_path):
    case = synthetic()
    case.config.with_name("table").write_text("mine")
    case.edit('"out"', f'"{case.config.parent}/out", FILE_HISTORY_DEFAULT_TAVERAGE = F')
    case.edit("../init/state", "../init/other")
    case.prepend('&PARAM_ATMOS_VARS ATMOS_RESTART_IN_BASENAME = "../init/state" /')
    case.prepend('&PARAM_LAND_PROPERTY LAND_PROPERTY_IN_FILENAME = "table" /')
    before, folder = snapshot(case.config.parents[1]), tmp_path / "controlled"
    for _ in range(2):
        case.model().write_restart(Run.of(Increment.of({"RHOT": np.ones((3, 8, 6))})), folder)
    subprocess.run([case.executable, "run.conf"], cwd=folder, check=True)

    (means,) = TileSet(folder / "out", Counts(2, 2)).read("PREC")
    np.testing.assert_allclose(means.sum(axis=0) * 120, case.rainfall() + 3 * 600**2 / 2)
    table = Namelist.read(folder / "run.conf")["PARAM_LAND_PROPERTY"].assignments[0].value(str)
    assert (folder / table).read_text() == "mine"
    assert snapshot(case.config.parents[1]) == before


def test_input_files_are_found_where_the_model_looks(synthetic):
    case = synthetic(1, 1)
    folder = case.config.parent
    for name in ("cira.nc", "../table", "../own.txt"):
        (folder / name).write_text(f"{name} ")
    case.prepend('&PARAM_LAND_PROPERTY LAND_PROPERTY_IN_FILENAME = "../table" /')
    case.script("cat cira.nc own.txt $(grep PROPERTY_IN $1 | cut -d'\"' -f2); exit 1")
    with pytest.raises(RunFailed) as failure:
        outputs_of(case.model(extra_inputs=[folder.parent / "own.txt"]), [NOMINAL], case.scratch)
    assert failure.value.log == "cira.nc ../own.txt ../table "


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("short", "cut short: 0 of 1"), ("nan", "not finite"), ("torn", "no usable history")],
)
def test_bad_history_fails_the_run(synthetic, monkeypatch, fault, cause):
    case = synthetic(1, 1)
    monkeypatch.setenv("STAND_IN_FAULT", fault)
    with pytest.raises(RunFailed, match=cause):
        outputs_of(case.model(), [NOMINAL], case.scratch)


ABORT = """\
ERROR  [check] universal=000000, local=000000, jobID=000000, domain=000001
on rank 000000:  Courant number = 1.1  exceeded the soft limit = 1.0
 WARN something else
ERROR  [setup] universal=000001, local=000001, jobID=000000, domain=000001
on rank 000001:  too few levels:      3
on rank 000001: ERROR  [setup] universal=000000, local=000000, jobID=000000, domain=000001
 use four
on rank 000000:  too few levels:      3
 +++++ BULK   ID       :            0
MPI_ABORT was invoked
"""


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (f"echo '{ABORT}'; exit 255", "SCALE-RM: ERROR [setup] too few levels: 3 use four"),
        ("echo 'ERROR [IO_setup] no such name'", "SCALE-RM: ERROR [IO_setup] no such name"),
        ("kill -KILL $$", "SCALE-RM was ended by signal 9"),
        ("echo 'cannot open libmpi.so'; exit 127", "status 127: cannot open libmpi.so"),
    ],
    ids=["abort", "stop", "signal", "library"],
)
def test_a_crash_names_its_cause_and_leaves_no_run_folder(synthetic, body, cause):
    case = synthetic(1, 1)
    case.script(body)
    with pytest.raises(RunFailed) as failure:
        outputs_of(case.model(), [NOMINAL], case.scratch)
    assert cause in str(failure.value)
    assert not list(case.scratch.glob("run-*"))


def test_a_crash_mentions_input_files_that_are_missing(synthetic):
    case = synthetic(1, 1)
    case.prepend('&PARAM_TOPOGRAPHY TOPOGRAPHY_IN_BASENAME = "../pp/topo" /')
    case.script("exit 1")
    with pytest.raises(RunFailed, match=r"do not exist: \.\./pp/topo"):
        outputs_of(case.model(), [NOMINAL], case.scratch)


def test_the_fingerprint_follows_results_and_not_the_way_runs_are_started(synthetic):
    case = synthetic()
    first = case.model().fingerprint()

    def differences(**keys):
        return {
            name for name, value in case.model(**keys).fingerprint().items() if first[name] != value
        }

    assert synthetic(folder="elsewhere").model().fingerprint() == first
    assert differences(ranks=2, launcher=["env"]) == set()
    assert differences(window=(0, 120), area={"x": (0, 900)}, coarsen=2) == {
        "window",
        "area",
        "coarsen",
    }
    case.script("true")
    case.edit("KESSLER", "SN14")
    with (case.config.parent / "../init/state.pe000003.nc").open("ab") as tile:
        tile.write(b"\0")
    assert differences() == {"executable", "run.conf", "../init/state.pe000003.nc"}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"executable": "no/scale-rm"}, "executable .*no/scale-rm does not exist"),
        ({"executable": "scale-rm-absent"}, "scale-rm-absent is not on PATH"),
        ({"executable": __file__}, "not a program that you may run"),
        ({"config": "absent.conf"}, "absent.conf does not exist"),
        ({"extra_inputs": ["absent.txt"]}, "absent.txt does not exist"),
        ({"ranks": 5, "launcher": ["env"]}, "ranks = 5 cannot share .* try 3, 4, 6"),
        ({"window": (0, 100), "rainfall": "history"}, "100 s is not a multiple of the 120 s"),
        ({"window": (0, 720)}, "not a stretch of the 600 s"),
        ({"area": {"y": (9e3, 1e4)}}, "holds no cell: their centres lie at y 500 to 7500"),
    ],
)
def test_bad_settings_are_refused_before_any_run(synthetic, keys, cause):
    with pytest.raises(InputError, match=cause):
        synthetic(1, 1).model(**keys)
