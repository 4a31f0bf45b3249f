"""CM1's adapter, and through it the core for such models, on a stand-in with closed-form rain."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from netCDF4 import Dataset
from running import results_of

from hpc_wxctl.case.load import load_case
from hpc_wxctl.case.outputs import OutputSettings
from hpc_wxctl.cli import main
from hpc_wxctl.core.amounts import totals
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import EARLIER, LATE, Run
from hpc_wxctl.models.cm1.model import Cm1Model
from hpc_wxctl.models.cm1.settings import Cm1Settings

NAMELIST = """\
&param0 nx = 8, ny = 3, nz = 5, nodex = 4 /
&param1 dtl = 10.0, timax = 200.0, run_time = -999.9 /
&param2 irst = 0, imove = {imove}, wbc = 1, sbc = 2, {more} /
&param3 umove = 10.0, vmove = 0.0 /
&param9 output_th = 1 /
"""
X = 500.0 + 1000 * np.arange(8)


@pytest.fixture
def cm1(tmp_path):
    (folder := tmp_path / "it's a $case").mkdir()
    words = [sys.executable, str(Path(__file__).with_name("cm1_stand_in.py"))]
    (executable := folder / "cm1.exe").write_text(f"#!/bin/sh\nexec {shlex.join(words)}\n")
    executable.chmod(0o755)

    def make(imove=0, more="", outputs=(), **keys):
        (config := folder / "namelist.input").write_text(NAMELIST.format(imove=imove, more=more))
        settings = Cm1Settings(kind="cm1", executable=executable, config=config, **keys)
        return Cm1Model(settings.giving([OutputSettings(**each) for each in outputs]))

    return make


def uniform(model, **sizes):
    return Increment.of({n: np.full(model.field(n).values.shape, v) for n, v in sizes.items()})


def on_rows(values):
    return np.tile(values, 3)


def test_rain_is_in_millimetres_and_each_run_has_only_its_own_change(cm1, tmp_path):
    model = cm1(window=(100, 200))
    runs = [Run.of(uniform(model, THETA=0.5, QV=1e-3)), Run.of(uniform(model, U=1.0)), Run()]
    warm, windy, plain = results_of(model, runs, tmp_path)
    expected = on_rows(100 * (1 + X / 10_000))
    for result, factor in ((warm, 1.5), (windy, 1), (plain, 1)):
        np.testing.assert_allclose(result.outputs, factor * expected, rtol=1e-5)
    np.testing.assert_allclose(plain.diagnostics[EARLIER], expected, rtol=1e-5)
    np.testing.assert_allclose(plain.diagnostics[LATE], expected / 10, rtol=1e-4)


def test_a_moving_domain_gives_the_rain_and_wind_on_the_ground(cm1, tmp_path):
    outputs = [
        {"name": "early", "variable": "rain", "window": (0, 150)},
        {"name": "wind", "variable": "WIND", "every": 50},
    ]
    model = cm1(imove=1, outputs=outputs, more="wbc = 2")
    [result] = results_of(model, [Run()], tmp_path)
    ground = X + 10 * 200
    np.testing.assert_allclose(model.surface().x, ground)
    rain, early, wind = result.outputs.reshape(3, 3, 8)[:, 0]
    np.testing.assert_allclose(rain, 200 * (1 + ground / 10_000), rtol=1e-5)
    np.testing.assert_allclose(early[:-1], 0.75 * rain[:-1], rtol=1e-5)  # the last is on the edge
    np.testing.assert_allclose(wind, 13)


def test_a_later_change_acts_from_its_time_and_by_hand_too(cm1, tmp_path):
    model = cm1()
    run = Run({0.0: uniform(model, THETA=1.0), 150.0: uniform(model, THETA=-1.5)})
    [result] = results_of(model, [run], tmp_path)
    expected = (150 * 2 + 50 * 0.5) * (1 + X / 10_000)
    np.testing.assert_allclose(result.outputs, on_rows(expected), rtol=1e-5)
    model.write_restart(run, folder := tmp_path / 'by "hand" $0')
    for _ in range(2):
        subprocess.run(["sh", folder / "run.sh"], check=True)
    model.write_restart(run, folder)  # as a resumed campaign does, which must keep that history
    with Dataset(max(folder.glob("from-150s/cm1out_*"))) as last:
        np.testing.assert_allclose(10 * last["rain2"][0, 0], expected, rtol=1e-5)


def test_changes_keep_the_gas_law_and_take_their_heat_and_water(cm1, tmp_path):
    model = cm1()
    run = Run.of(uniform(model, THETA=0.5, QV=-0.02, U=1.0, W=1.0))
    model.write_restart(run, tmp_path / "hand")
    temperature = 9e4 / (1.05 * (287.04 + 0.01 * 461.5))
    warmed = temperature + 0.5 * 0.9 ** (287.04 / 1005.7)
    with Dataset(tmp_path / "hand/from-0s/cm1rst_000000.nc") as state:
        assert not state["qv"][:].any()
        np.testing.assert_allclose(state["rho"][:], 9e4 / (287.04 * warmed), rtol=1e-6)
        np.testing.assert_allclose(state["ua"][:], 4)  # both ends of a periodic axis
        np.testing.assert_allclose(state["wa"][0, :, 0, 0], [0, 1, 1, 1, 1, 0])
    [[taken]] = (totals(each.diagnostics) for each in results_of(model, [run], tmp_path))
    dry = 1.05 * 8000 * 3000 * 2500
    assert taken.water_removed == pytest.approx(0.01 * dry, rel=1e-6)
    heat = dry * (1005.7 + 0.01 * 1870) * (warmed - temperature)
    assert taken.heat_added == pytest.approx(heat, rel=3e-3)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("unstable", "CM1 stopped without printing .* It said: Courant number has exceeded 1.5"),
        ("short", "CM1 ended early: it wrote 9 of 10 records"),
        ("nan", "CM1 blew up: its fields are not finite at 20 s"),
    ],
)
def test_a_run_that_exits_well_may_still_have_failed(cm1, tmp_path, monkeypatch, fault, cause):
    model = cm1()
    monkeypatch.setenv("STAND_IN_FAULT", fault)
    with pytest.raises(RunFailed, match=cause):
        results_of(model, [Run()], tmp_path)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("adapt_dt = 1", "adaptive time step"),
        ("axisymm = 1", "axisymmetric"),
        ("ptype = 0", "no microphysics"),
        ("psolver = 4", "psolver = 4"),
        ("/ &param15 do_adapt_move = .true.", "follows its storm"),
        ("irst = 1, rstnum = 3", "cm1rst_000003.nc, which is not beside it.*restart_format = 2"),
    ],
)
def test_what_cannot_be_run_is_refused_by_name(cm1, more, cause):
    with pytest.raises(InputError, match=cause):
        cm1(more=more)


def test_a_change_between_two_steps_is_refused(cm1):
    with pytest.raises(InputError, match="15 s is not a multiple of the 10 s"):
        cm1().check(Run({15.0: Increment({})}))


def test_init_knows_the_namelist_and_finds_the_program_beside_it(cm1, tmp_path, monkeypatch):
    monkeypatch.delenv("CM1", raising=False)
    settings = cm1().settings
    assert main(["init", str(settings.config), "--out", str(tmp_path / "case.toml")]) == 0
    written = load_case(tmp_path / "case.toml").model
    assert (written.kind, written.executable) == ("cm1", settings.executable)


def test_rain_that_peaks_at_an_open_edge_is_warned_of(cm1, tmp_path, wxctl):
    config = cm1(imove=1, more="wbc = 2").settings.config
    (case := config.with_name("case.toml")).write_text(
        '[model]\nkind = "cm1"\nexecutable = "cm1.exe"\nconfig = "namelist.input"\n'
        '[[controls]]\nvariable = "THETA"\n'
    )
    assert "peaks at the edge of the map" in wxctl("check", case).stderr
