"""Changes at several times. The stand-in's flux grows with the clock, so dates must be right."""

from contextlib import nullcontext

import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.core import amounts
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import FALLEN, LATE, OUTSIDE, Run
from hpc_wxctl.models.program import stored
from hpc_wxctl.models.scale.tiles import TileSet

SHAPE = 3, 8, 6
PAUSES = {120: NOMINAL, 360: NOMINAL}


def everywhere(**sizes):
    return Increment.of({name: np.full(SHAPE, size) for name, size in sizes.items()})


def starts(host):
    """The minute at which each job's members began."""
    return [[conf["param_time"]["time_startdate"][4] for conf in job] for job in host.jobs]


def test_each_change_meets_the_state_of_its_own_time(synthetic, host):
    case = synthetic()
    run = Run({0: everywhere(THETA=0.1), 120: everywhere(THETA=0.2), 360: everywhere(THETA=-0.3)})
    (result,) = case.model().run([run], host)
    density = case.interior["DENS"].sum(axis=2)  # which doubles at each pause
    gain = (0.1 * 600**2 + 0.2 * 2 * (600**2 - 120**2) - 0.3 * 4 * (600**2 - 360**2)) / 2
    np.testing.assert_allclose(result.outputs, (case.rainfall() + density * gain).ravel())
    assert [each.time for each in amounts.totals(result.diagnostics)] == [0, 120, 360]


@pytest.mark.parametrize(
    ("keys", "until"),
    [
        ({"window": (130, 380), "area": {"x": (0, 3000)}}, None),
        ({"window": (120, 480), "rainfall": "history"}, None),
        ({"window": (360, 480)}, 900),
    ],
)
def test_pauses_change_neither_the_outputs_nor_the_diagnostics(
    synthetic, host, monkeypatch, keys, until
):
    monkeypatch.setenv("STAND_IN_POWER", "2")
    model = synthetic(1, 1).model(**keys)
    unbroken, paused = model.run([Run(until=until), Run(PAUSES, until=until)], host)
    np.testing.assert_allclose(paused.outputs, unbroken.outputs)
    assert LATE in paused.diagnostics.keys() == unbroken.diagnostics.keys()
    for name in {LATE, FALLEN, OUTSIDE} & paused.diagnostics.keys():
        np.testing.assert_allclose(paused.diagnostics[name], unbroken.diagnostics[name])


def test_a_run_skips_the_legs_that_it_shares_with_an_earlier_one(synthetic, host):
    case = synthetic(1, 1)
    model, early = case.model(), {120: everywhere(THETA=0.2)}
    last = Run(early | {360: everywhere(THETA=0.1, QV=-0.1)})
    *_, resumed = model.run([Run(PAUSES), Run(PAUSES | early), last], host)
    assert starts(host) == [[0], [2], [6], [2], [6], [6]]
    (from_zero,) = case.model().run([last], host)
    assert starts(host)[6:] == [[0], [2], [6]]
    np.testing.assert_array_equal(resumed.outputs, from_zero.outputs)
    np.testing.assert_equal(dict(resumed.diagnostics), dict(from_zero.diagnostics))


def test_few_states_are_kept_and_the_uncontrolled_ones_longest(synthetic, host, monkeypatch):
    monkeypatch.setattr(stored, "_ROOM", 0)
    model = synthetic(1, 1).model()
    model.run([Run({0: everywhere(THETA=size), 120: NOMINAL}) for size in (0, 1, 2, 3)], host)
    assert len(list((host.scratch / "states").iterdir())) == 2
    host.jobs.clear()
    model.run([Run({0: everywhere(THETA=size), 120: everywhere(U=1)}) for size in (0, 3)], host)
    assert starts(host) == [[2], [2]]


def test_a_bulk_job_holds_the_legs_that_start_together_once_each(synthetic, host):
    case = synthetic(1, 1)
    runs = [Run(PAUSES | {time: everywhere(THETA=0.1)}) for time in (360, 0, 120)]
    together = case.model(bulk=3).run(runs, host)
    assert starts(host) == [[0, 0], [2, 2, 2], [6, 6, 6]]
    for result, alone in zip(together, case.model().run(runs, host), strict=True):
        np.testing.assert_array_equal(result.outputs, alone.outputs)


def test_a_failure_in_a_later_leg_is_laid_to_its_own_run(synthetic, host):
    runs = [Run({120: NOMINAL}), Run({120: NOMINAL}), Run({120: everywhere(RHOT=1e3)})]
    with pytest.raises(RunFailed, match="too hot") as failure:
        synthetic(1, 1).model(bulk=3).run(runs, host)
    assert failure.value.member == 2


def test_a_leg_that_leaves_no_state_fails_the_run(synthetic, host, monkeypatch):
    monkeypatch.setenv("STAND_IN_FAULT", "stateless")
    with pytest.raises(RunFailed, match="left no state at its pause"):
        synthetic(1, 1).model().run([Run(PAUSES)], host)


@pytest.mark.parametrize(
    ("calendar", "year", "date"),
    [
        ("", 2021, [2021, 3, 1]),
        ("", 0, [0, 2, 29]),
        ("CALENDAR_365DAYS = T", 2020, [2020, 3, 1]),
        ("CALENDAR_360DAYS = T", 2021, [2021, 2, 29]),
    ],
)
def test_a_later_leg_has_its_date_and_the_boundarys_first(synthetic, host, calendar, year, date):
    case = synthetic(1, 1)
    case.edit("0000, 1, 1, 0, 0, 0", f"{year}, 2, 28, 23, 59, 0")
    case.prepend(f"&PARAM_CALENDAR {calendar} /")
    case.prepend("&PARAM_ATMOS_BOUNDARY ATMOS_BOUNDARY_UPDATE_DT = 300.D0 /")
    case.model().run([Run({130: NOMINAL})], host)
    (later,) = host.jobs[1]
    assert later["param_time"]["time_startdate"] == [*date, 0, 1, 10]
    assert later["param_atmos_boundary"]["atmos_boundary_start_date"] == [year, 2, 28, 23, 59, 0]


def test_a_later_leg_reads_the_land_and_the_first_boundary_from_the_pause(synthetic, host):
    case = synthetic(1, 1)
    case.prepend('&PARAM_LAND_VARS LAND_RESTART_IN_BASENAME = "spun-up" /')
    case.prepend('&PARAM_ATMOS_BOUNDARY ATMOS_BOUNDARY_TYPE = "INIT" /')
    case.model().run([Run(PAUSES)], host)
    first, second, third = (job[0]["param_atmos_boundary"] for job in host.jobs)
    assert [each["atmos_boundary_type"] for each in (first, third)] == ["INIT", "OFFLINE"]
    assert second["atmos_boundary_out_basename"] == "paused/boundary"
    assert third["atmos_boundary_in_basename"] == "resumed/boundary"
    assert not host.jobs[1][0]["param_land_vars"]


@pytest.mark.parametrize(
    ("time", "keys", "cause"),
    [
        (125, {}, r"at 125 s: .*takes steps of 10 s. Take a multiple of 60 s, such as 120 or 180"),
        (130, {}, r"shift the 30 s of TIME_DT_ATMOS_PHY_MP in .*run.conf"),
        (570, {}, r"shift the 20 s of TIME_DT_LAND .* such as 540$"),
        (60, {"rainfall": "history"}, r"snapshots, taken every 120 s.* such as 0 or 120"),
        (300, {"window": (0, 300)}, "it lasts from 0 to 300 s"),
    ],
)
def test_a_pause_that_would_shift_a_schedule_is_refused(synthetic, time, keys, cause):
    case = synthetic(1, 1)
    schedules = 'TIME_DT_ATMOS_PHY_MP = 0.5, TIME_DT_ATMOS_PHY_MP_UNIT = "MIN", TIME_DT_LAND = 20'
    case.edit("TIME_DT =", f"{schedules}, TIME_DT_ATMOS_PHY_RD = 70, TIME_DT =")
    case.prepend('&PARAM_LAND LAND_DYN_TYPE = "BUCKET" /')
    model = case.model(**keys)
    model.check(Run({240: NOMINAL}))  # radiation is off
    with pytest.raises(InputError, match=cause):
        model.check(Run({time: NOMINAL}))


def test_forcing_that_would_start_over_at_a_pause_is_refused(synthetic):
    case = synthetic(1, 1)
    case.forcing("forcing", [0, 600], "seconds")
    case.prepend('&EXTERNAL_ITEM basename = "forcing" /')
    with pytest.raises(InputError, match=r"forcing.pe000000.nc would start over"):
        case.model().check(Run(PAUSES))


@pytest.mark.parametrize(("unit", "seconds"), [("seconds", 1), ("MIN", 60)])
def test_a_pause_must_lie_within_the_first_of_numbered_forcing_files(synthetic, unit, seconds):
    case = synthetic(1, 1)
    for number, times in enumerate(np.array([[0, 240], [480, 720]]) / seconds):
        case.forcing(f"sst_{number:05}", times, f"{unit} since 0000-01-01 00:00:00")
    case.prepend('&EXTERNAL_ITEM basename = "sst", number_of_files = 2, step_fixed = 0 /')
    case.model().check(Run({230: NOMINAL}))
    with pytest.raises(InputError, match=r"at 240 s: .*sst_00000.pe000000.nc ends at 240 s"):
        case.model().check(Run({240: NOMINAL}))
    case.edit("step_fixed = 0", "step_fixed = 1")
    case.model().check(Run({240: NOMINAL}))


@pytest.mark.parametrize(
    ("program", "files", "refused"),
    [("5.4.5", "5.5.5", True), ("5.5.5", "5.4.5", False), ("", "5.4.5", True), ("", "", False)],
)
def test_only_version_5_4_cannot_pause_with_kain_fritsch(synthetic, program, files, refused):
    case = synthetic(1, 1)
    case.script(f"# SCALE-RM ver. {program}")
    with Dataset(case.config.parent / "../init/state.pe000000.nc", "r+") as tile:
        tile.source = f"SCALE-RM ver. {files}"
    case.model().check(Run(PAUSES))
    case.edit("ATMOS_PHY_MP_TYPE", 'ATMOS_PHY_CP_TYPE = "KF", ATMOS_PHY_MP_TYPE')
    model = case.model()
    model.check(Run.of(everywhere(THETA=0.1)))
    with (
        pytest.raises(InputError, match=r"Fritsch.*Use SCALE-RM 5.5") if refused else nullcontext()
    ):
        model.check(Run(PAUSES))


@pytest.mark.parametrize(
    ("group", "cause"),
    [
        ("&PARAM_CALENDAR CALENDAR_HOUR = 25.D0 /", "a calendar of its own"),
        (
            '&PARAM_ATMOS_BOUNDARY ATMOS_BOUNDARY_TYPE = "INIT", ATMOS_GRID_NUDGING_pt = T /',
            "only with ATMOS_BOUNDARY_USE_PT",
        ),
    ],
)
def test_what_a_restart_would_lose_is_refused(synthetic, group, cause):
    case = synthetic(1, 1)
    case.prepend(group)
    with pytest.raises(InputError, match=cause):
        case.model().check(Run(PAUSES))


@pytest.mark.parametrize(("periodic", "halo", "ranks"), [("T", 0, 4), ("F", 2, 3)])
def test_the_script_makes_the_same_states_and_rain(
    synthetic, host, run_script, tmp_path, periodic, halo, ranks
):
    case = synthetic(halo=halo, folder="a 'b' $c")
    case.edit("PRC_NUM_X", f"PRC_PERIODIC_X = {periodic}, PRC_NUM_X")
    random = np.random.default_rng(4)
    change = {name: random.normal(size=SHAPE) for name in ("THETA", "U", "W", "QV")}
    change["LAND_SFC_TEMP"] = random.normal(size=(1, 8, 6))
    model, folder = case.model(ranks=ranks), tmp_path / "by 'hand' $x"
    run = Run({0: everywhere(THETA=0.1), 130: Increment.of(change)})
    case.model(ranks=4).write_restart(Run(PAUSES), tmp_path / "first")  # an earlier answer's
    model.write_restart(run, tmp_path / "first")
    (tmp_path / "first").rename(folder)
    kept = {path.name for path in folder.iterdir() if not path.name.startswith("state.pe")}
    assert kept == {"run.sh", "add_change.py", "from-0s", "from-130s"}
    launcher = tmp_path / "mpiexec"
    launcher.write_text(f'[ "$2" = {ranks} ] && shift 2 && exec "$@"\n')
    run_script(folder, f"sh {launcher}")

    (verified,) = model.run([Run({**run.increments, 360: NOMINAL})], host)
    (tiling,), legs = model.tilings, ("from-0s", "from-130s")
    means = [TileSet(folder / leg / "out", tiling).read("PREC")[0] for leg in legs]
    np.testing.assert_allclose(10 * sum(map(sum, means)).ravel(), verified.outputs)
    latest = max((host.scratch / "states").iterdir(), key=lambda state: state.stat().st_mtime_ns)
    names = "RHOT", "MOMX", "MOMZ", "LAND_SFC_TEMP", "QV"
    *ours, vapour = TileSet(latest / "restart", tiling).read(*names)
    theirs = TileSet(folder / "from-130s/state/restart", tiling).read(*names)
    np.testing.assert_equal(theirs, [*ours, 2 * vapour])
    assert vapour.min() == 0
