"""Whole campaigns with changes at several times, against the closed forms of a linear model."""

import csv
import math

import numpy as np
import pytest
import xarray as xr
from fading_model import DENSITY, LIFETIMES, RATES, SLOPES

import hpc_wxctl as wx
from hpc_wxctl.core.errors import Infeasible, InputError
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study.leadtime import trace_lead_times
from hpc_wxctl.study.stages import carry_out

TIMES = (0, 300, 600)
RAIN = 900 * RATES
# A kelvin at time t has become exp(−(s − t)/τ) at time s, which is integrated to the end.
S = np.hstack([SLOPES * (LIFETIMES * -np.expm1((t - 900) / LIFETIMES)).ravel() for t in TIMES])
WHEN, LEVEL, _ = np.indices((3, 3, 4)).reshape(3, -1)
MASS = np.tile(DENSITY.ravel(), 3) * 400 * 500  # in a slab 1 m thick
R, CP = 287.04, 1004.64
EXNER = (np.tile(DENSITY.ravel(), 3) * 300 * R / 1e5) ** (R / (CP - R))
MATCH = {"reference": 0.9, "cap": None}


def tables(**controls):
    return {
        "model": "fading_model:Fading",
        "controls": [{"variable": "THETA", "times": TIMES, **controls}],
    }


def least_squares(free=True, weights=1.0):
    """The x of least Σ weights·x² that takes a tenth off every output, and moves only if free."""
    root = free / np.sqrt(weights)
    return root * (np.linalg.pinv(S * root) @ (-0.1 * RAIN))


def assert_is(study, expected, norm):
    answer = wx.open_results(study.out)["cap"]
    stored = xr.load_dataset(study.out / "cap/perturbation.nc").THETA
    assert (stored.dims, stored.time.values.tolist()) == (("time", "z", "y", "x"), list(TIMES))
    assert stored.values.ravel() == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
    assert answer.norm == pytest.approx(norm, rel=1e-6)
    assert answer.verified_miss <= 1e-6
    return answer


@pytest.mark.parametrize(
    ("controls", "problem", "free"),
    [
        ({}, {}, True),
        ({}, {"times": [0, 600]}, WHEN != 1),
        ({"region": {"height": [0, 700]}}, {}, LEVEL < 2),
    ],
    ids=["three times", "two of them", "near the ground"],
)
def test_the_l2_answer_is_the_pseudoinverses(study, controls, problem, free):
    study.run(problem=MATCH | problem, **tables(**controls))
    expected = least_squares(free)
    assert_is(study, expected, np.linalg.norm(expected))


def test_the_l1_answer_fills_the_strongest_cells_and_times_first(study):
    gains, expected, left = S.sum(axis=0), np.zeros(36), 0.1 * RAIN.sum()
    for j in np.argsort(-np.abs(gains)):
        expected[j] = -np.sign(gains[j]) * min(0.04, left / abs(gains[j]))
        left = max(left + gains[j] * expected[j], 0)
    assert set(WHEN[expected != 0]) == {0, 1, 2}
    total = {"total_cap": 0.9, "cap": None, "norm": "l1"}
    study.run(problem=total, **tables(lower=-0.04, upper=0.04))
    sites = assert_is(study, expected, np.abs(expected).sum()).sites
    assert len(sites.action) == np.count_nonzero(np.abs(expected) > 1e-9)


def test_energy_weights_give_the_least_perturbation_energy_and_effort_is_its_heat(study):
    energy = MASS * CP * EXNER**2 / (2 * 280)
    expected = least_squares(weights=energy)
    study.run(problem=MATCH | {"weights": "energy"}, **tables())
    effort = assert_is(study, expected, math.sqrt(energy @ expected**2)).summary["effort"]
    heat = (MASS * CP * EXNER * expected).reshape(3, -1)  # to first order
    by_time = [(each["heat_added_J"], each["heat_removed_J"]) for each in effort["by_time"]]
    sums = np.column_stack([heat.clip(min=0).sum(axis=1), -heat.clip(max=0).sum(axis=1)])
    assert np.array(by_time) == pytest.approx(sums, rel=1e-3)


def test_the_jacobian_holds_every_time_even_by_way_of_matlab(study):
    study.run(**tables())
    jacobian = wx.open_jacobian(study.out)
    assert jacobian.matrix == pytest.approx(S, abs=1e-9)
    jacobian.save(study.out / "copy.mat")
    for each in (jacobian, wx.open_jacobian(study.out / "copy.mat")):
        late = each.solve(reference=0.9, times=[300, 600])
        assert late.controls == pytest.approx(least_squares(WHEN > 0), abs=1e-7)


def test_a_problem_cannot_act_when_no_control_does(study):
    with pytest.raises(InputError, match="table has 450 among its times"):
        study.run(problem={"times": [450]}, **tables())
    assert study.made == []


def test_leadtime_gives_each_starts_optimum_from_one_set_of_columns(wxctl, tmp_path, request):
    (tmp_path / "case.toml").write_text(
        f'[model]\nkind = "python"\nobject = "{request.path.parents[1]}/fading_model.py:Fading"\n'
        '[[controls]]\nvariable = "THETA"\ntimes = [0, 300, 600]\n'
        '[[problems]]\nname = "dry"\nreference = 0.9\ntimes = [300, 600]\n'
    )
    log = wxctl("leadtime", tmp_path / "case.toml", "--out", tmp_path / "out").stderr
    rows = list(csv.DictReader((tmp_path / "out/figures/leadtime.csv").read_text().splitlines()))
    norms = [np.linalg.norm(least_squares(start <= WHEN)) for start in (1, 2)]
    assert [row["problem"] for row in rows] == ["dry-from-300s", "dry-from-600s"]
    assert [float(row["least_norm"]) for row in rows] == pytest.approx(norms, rel=1e-6)
    assert wx.open_results(tmp_path / "out").summary["runs"] == 2 + 36 + 2  # one is unbroken
    for text in (log, (tmp_path / "out/report.html").read_text("utf-8")):
        assert f"is at 10 min, with {norms[1] / norms[0]:.2f} times the norm" in text


def test_leadtime_plans_each_start_for_the_wettest_member(study):
    members = {"count": 3, "hold_out": 0, "spread": {"THETA": 0.1}}
    case = study.case(problem={"total_cap": 0.9, "cap": None}, members=members, **tables())
    trace_lead_times(case, study.out, Leader(), math.inf)
    wettest = study.answer.planned.uncontrolled.sum(axis=1).max()
    norms = [0.1 * wettest / np.linalg.norm(S.sum(axis=0)[start <= WHEN]) for start in range(3)]
    assert [each.norm for each in wx.open_results(study.out).values()] == pytest.approx(norms)


def lead_times(study, **controls):
    case = study.case(problem={"total_cap": 0.9, "cap": None}, **tables(**controls))
    trace_lead_times(case, study.out, Leader(), math.inf)
    return [answer.status for answer in wx.open_results(study.out).values()]


def test_only_a_goal_that_is_impossible_from_the_first_is_an_error(study):
    enough = 0.1 * RAIN.sum() / np.abs(S.sum(axis=0)).sum()  # in every cell, at every time
    small = {"step": enough / 2}
    assert lead_times(study, lower=-1.01 * enough, upper=1.01 * enough, **small) == [
        "verified",
        "infeasible",
        "infeasible",
    ]
    with pytest.raises(Infeasible, match="cap-from-0s"):
        lead_times(study, lower=-0.99 * enough, upper=0.99 * enough, **small)


def test_a_late_answer_that_the_model_cannot_run_is_too_late_and_no_error(study, caplog):
    def only_late(run):
        changed = [np.count_nonzero(run.added_to("THETA", 0 * DENSITY, time)) for time in TIMES]
        return sum(changed) == changed[-1] > 1

    study.fails = only_late
    with caplog.at_level("INFO", "hpc_wxctl"):
        assert lead_times(study) == ["verified", "verified", "failed"]
    assert "The model could not run the answer from 10 min" in caplog.text


@pytest.mark.parametrize("times", [None, [300]])
def test_leadtime_needs_times_to_compare(study, times):
    with pytest.raises(InputError, match="may act at only one"):
        lead_times(study, times=times)


def test_the_probe_of_each_time_reaches_the_summary(study):
    carry_out("probe", study.case(**tables()), study.out, Leader(), math.inf)
    study.run(**tables())
    assert len(wx.open_results(study.out).summary["probes"]) == len(TIMES)
