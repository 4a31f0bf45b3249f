"""The storm's record on the built-in model, against runs that end at each of its times."""

import html
import json
import re

import numpy as np
import pytest
import xarray as xr

import hpc_wxctl as wx
from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.case.load import case_of
from hpc_wxctl.core.evolution import Evolution
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import STORM, Run
from hpc_wxctl.history.budget import search_limit
from hpc_wxctl.history.index import History
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.report import write_report
from hpc_wxctl.study.estimate import estimate
from hpc_wxctl.study.stages import carry_out

GRID = {"kind": "builtin", "ny": 20, "dy": 1000, "nz": 24, "top": 16000, "time_step": 5}
TOWN = {"y": [12000, 18000]}


def case(max_runs=None, **verify):
    search = {"search": {"method": "adjoint", "max_runs": max_runs}} if max_runs else {}
    return case_of(
        {
            "model": GRID | {"duration": 2400},
            "controls": [{"variable": "THETA", "region": {"y": [8000, 11000], "z": [0, 1100]}}],
            "problems": [{"name": "<a>", "cap": 0.9, "region": TOWN, "tolerance": 0}],
            "verify": verify,
            **search,
        }
    )


def finished(settings, out):
    """The results, and how many runs the folder holds."""
    carry_out("run", settings, out, Leader(), np.inf)
    return wx.open_results(out), len(list((out / "runs").glob("*.h5")))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("hpc_wxctl.report.write_figures", lambda outcome, folder: {})


def theta_of(forecast):
    state = forecast.air.as_state()
    return state["RHOT"] / state["DENS"]


def test_the_file_the_page_and_the_count_of_runs_tell_of_both_storms(tmp_path):
    results, made = finished(case(20), tmp_path)
    assert made == results.summary["runs"] <= 20 and results.summary["storm_runs"] == 2
    answer, model = results["<a>"], BuiltinModel(BuiltinSettings(**GRID, duration=2400))
    storm = xr.load_dataset(tmp_path / "<a>" / "storm.nc")
    xr.testing.assert_equal(storm, answer.storm)
    assert storm.time.values.tolist() == list(range(200, 2401, 200))
    assert (storm.source, storm.verified_updraft.units) == ("built-in cloud model", "m s-1")

    changed = Increment.of({"THETA": answer.perturbation.THETA.values})
    rates = []
    for run, change in (("nominal", NOMINAL), ("verified", changed)):
        then = model.forecast(change, 1200)
        state, frame = then.air.as_state(), storm.sel(time=1200, rain_time=1200)
        assert frame[f"{run}_rain"].values == pytest.approx(then.rainfall, abs=1e-9)
        assert frame[f"{run}_theta"].values == pytest.approx(theta_of(then), abs=1e-4)
        water = state["QC"] + state["QR"]
        assert frame[f"{run}_condensate"].values == pytest.approx(water, abs=1e-9)
        assert storm[f"{run}_rain"][-1].values == pytest.approx(answer.rainfall[run].values)
        town = storm[f"{run}_rain"].sel(y=slice(*TOWN["y"])).mean(["y", "x"])
        rates.append(f"{town.diff('rain_time').max() * 3600 / 40:#.3g} mm h⁻¹")

    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<a>/" not in page and (tmp_path / "figures" / "storm-1.png").is_file()
    words = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
    assert f"Heaviest rain, as a mean over the goal's region {' '.join(rates)}" in words
    assert "Of those, to record the storm 2" in words

    assert finished(case(20), tmp_path)[1] == made
    assert finished(case(20, storm=False), tmp_path)[0]["<a>"].storm is None
    assert not list(tmp_path.glob("*/storm*"))


def test_a_small_search_keeps_all_its_runs_until_the_storm_is_asked_for(tmp_path, no_figures):
    before, made = finished(case(8), tmp_path)
    assert (made, before.summary["storm_runs"], before["<a>"].storm) == (8, 0, None)
    assert "The storm itself was not recorded" in write_report(tmp_path).read_text("utf-8")
    after, made = finished(case(8, storm=True), tmp_path)
    assert made == after.summary["runs"] == 10
    assert after["<a>"].norm == before["<a>"].norm and after["<a>"].storm


@pytest.mark.parametrize(
    ("settings", "limit", "most"),
    [
        (case(19), 19, 19),
        (case(20), 18, 20),
        (case(20, storm=False), 20, 20),
        (case(20, storm=True), 20, 22),
    ],
)
def test_a_search_gives_up_a_tenth_at_most_and_the_estimate_counts_the_rest(settings, limit, most):
    assert search_limit(settings, 0) == limit
    assert f"at most {most}, of" in estimate(settings, None, Leader(), 1.0)


def test_an_earlier_releases_campaign_makes_no_run_for_it_unasked(tmp_path, no_figures):
    finished(case(20, storm=False), tmp_path)
    manifest = json.loads((tmp_path / "campaign.json").read_text())
    del manifest["storm"]
    (tmp_path / "campaign.json").write_text(json.dumps(manifest))
    assert finished(case(40), tmp_path)[0]["<a>"].storm is None
    assert finished(case(40, storm=True), tmp_path)[0]["<a>"].storm
    assert len(History(tmp_path / "runs").used_for(STORM)) == 2


def test_a_box_is_seen_from_above_through_a_pause_and_before_its_window():
    keys = GRID | {"nx": 6, "ny": 10, "dy": 2000, "nz": 16}
    model = BuiltinModel(BuiltinSettings(**keys, window=(1200, 1800), area={"y": (4000, 16000)}))
    whole = BuiltinModel(BuiltinSettings(**keys, duration=1800))
    changes = {
        0.0: NOMINAL,
        315.0: Increment.of({"THETA": 0.5 * (np.arange(16) < 2)[:, None, None] * np.ones((10, 6))}),
    }
    storm = Evolution.of(model.run([Run(changes, STORM)], None)[0])
    early, late = (whole._inside(whole._forward(Run(changes, until=t))[0]) for t in (1140, 1800))
    assert early.rainfall.max() > 0.01
    assert storm.rain[[38, 60]] == pytest.approx(
        np.array([early.rainfall[2:8].ravel(), late.rainfall[2:8].ravel()])
    )
    assert storm.theta[-1] == pytest.approx(theta_of(late)[:1], abs=1e-4)
    faces = late.air.momentum_z[:-1] / ((late.air.density[1:] + late.air.density[:-1]) / 2)
    faces = np.pad(faces, [(1, 1), (0, 0), (0, 0)])
    assert storm.updraft[-1, 0] == pytest.approx((faces[1:] + faces[:-1]).max(axis=0) / 2, abs=1e-5)


def test_a_python_model_has_no_storm_to_ask_for(linear_case):
    linear_case.write(problems=f"{linear_case.PROBLEMS}[verify]\nstorm = true\n")
    assert "[verify] storm needs clouds and wind" in linear_case.run(status=2).stderr
