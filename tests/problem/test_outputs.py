"""Goals on named outputs, through whole campaigns on linear models, against CVXPY."""

import json

import numpy as np
import pytest
from gusty import MEMBERS, NOMINAL, RATE_SLOPES, RATES, SLOPES, STEP, STEPS
from netCDF4 import Dataset

from hpc_wxctl import open_jacobian, open_results
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.outcome.effects import log_lines
from hpc_wxctl.report import write_report
from hpc_wxctl.store.results import read_outcome

NAMED = [{"name": "gust", "variable": "wind"}, {"name": "low", "variable": "pressure"}]
LIMITS = [{"output": "gust", "at_most": 20.2}, {"output": "low", "at_least": 99520}]
BURST = {"name": "burst", "variable": "rain", "wettest": 60}


@pytest.fixture
def cp():
    return pytest.importorskip("cvxpy")


def least(cp, norm, constraints):
    """The smallest norm of a change x that meets constraints(x)."""
    x = cp.Variable(24)
    problem = cp.Problem(cp.Minimize(cp.norm(x, int(norm[1]))), constraints(x))
    return problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def gusty_limits(x, state=MEMBERS[0] * 0):
    rain, wind, pressure = (NOMINAL[name] + (state + x) @ SLOPES[name] for name in NOMINAL)
    peak = (NOMINAL["rain"] + state @ SLOPES["rain"]).max()
    return [rain <= 0.9 * peak, wind <= 20.2, pressure >= 99520]


def windows(change, length=6):
    """The rain in every stretch of so many steps, added up one step at a time."""
    rates = [RATES[step] + RATE_SLOPES[step] @ change for step in range(STEPS)]
    return [sum(rates[first : first + length]) for first in range(STEPS - length + 1)]


def summary(study):
    return json.loads((study.out / "summary.json").read_text())["problems"]["cap"]


@pytest.mark.parametrize("norm", ["l1", "l2"])
@pytest.mark.parametrize("planned", [False, True])
def test_limits_on_three_outputs_give_cvxpys_optimum(study, cp, norm, planned):
    members = {"members": {"hold_out": 0}} if planned else {}
    study.run("gusty:Gusty", {"norm": norm, "constraints": LIMITS}, outputs=NAMED, **members)
    states = MEMBERS if planned else [np.zeros(24)]
    best = least(cp, norm, lambda x: [c for each in states for c in gusty_limits(x, each)])
    assert study.answer.norm == pytest.approx(best, rel=1e-6)
    assert study.answer.verified_miss < 1e-6
    for left_out in (1, 2):  # so each limit binds
        kept = [n for n in range(3) if n != left_out]
        looser = least(
            cp, norm, lambda x, kept=kept: [gusty_limits(x, s)[n] for s in states for n in kept]
        )
        assert looser < 0.999 * best


@pytest.mark.parametrize("method", ["adjoint", "guided", "boxes"])
def test_every_search_meets_them_all(study, cp, method):
    tables = {"search": {"method": method, "max_runs": 60}, "outputs": NAMED}
    if method == "guided":
        tables["guide"] = {"kind": "python", "object": "gusty:Gusty"}
    study.run("gusty:Gusty", {"constraints": LIMITS, "tolerance": 1e-3}, **tables)
    assert study.answer.verified_miss <= 1e-3
    assert study.answer.norm == pytest.approx(least(cp, "l2", gusty_limits), rel=0.02)


def test_a_guide_that_overdoes_one_output_is_still_believed_for_the_others(study, cp):
    tables = {"search": {"method": "guided", "max_runs": 8}, "outputs": NAMED}
    tables["guide"] = {"kind": "python", "object": "gusty:Jumpy"}
    study.run("gusty:Gusty", {"constraints": LIMITS, "tolerance": 1e-3}, **tables)
    again = open_jacobian(study.out).solve(cap=0.9, constraints=LIMITS)
    assert again.norm == pytest.approx(least(cp, "l2", gusty_limits), rel=1e-3)


def test_a_guides_answer_is_refined_though_small_steps_say_that_nothing_helps(study):
    tables = {"search": {"method": "guided", "max_runs": 20}}
    tables["guide"] = {"kind": "python", "object": "gusty:Gusty"}
    controls = [{"variable": "THETA", "step": 0.05, "lower": -0.2, "upper": 0.2}]
    study.run("gusty:Sluggish", {"tolerance": 0.02}, controls=controls, **tables)
    assert study.answer.verified_miss <= 0.02


def test_the_summary_gives_each_goal_in_its_own_units(study):
    study.run("gusty:Gusty", {"constraints": LIMITS}, outputs=NAMED)
    keys = "output", "quantity", "units", "uncontrolled", "controlled"
    assert [[goal[key] for key in keys] for goal in summary(study)["goals"]] == [
        ["rain", "peak", "1", 8, pytest.approx(7.2)],
        ["gust", "peak", "m/s", 20, pytest.approx(20.2)],
        ["low", "minimum", "Pa", 99500, pytest.approx(99520)],
    ]


def test_a_change_of_pressure_is_told_in_pascals(study):
    study.run("gusty:Gusty", {"constraints": LIMITS}, outputs=NAMED)
    assert "minimum 99,500 to 99,520 Pa (up by 20.0 Pa)" in "".join(
        log_lines(read_outcome(study.out))
    )


def test_the_miss_does_not_depend_on_an_outputs_units_or_zero(study):
    found = []
    for model, limit in (("Gusty", 15), ("InKnots", 65000)):
        study.out = study.out.with_name(model)
        limits = [{"output": "gust", "at_most": limit}]
        study.run(f"gusty:{model}", {"constraints": limits, "budget": 0.2}, outputs=NAMED)
        found.append((study.answer.verified_miss, study.answer.changes["THETA"]))
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-6)
    np.testing.assert_allclose(found[0][1], found[1][1], atol=1e-6)
    rain, wind = (NOMINAL[name] + found[0][1].ravel() @ SLOPES[name] for name in ("rain", "wind"))
    shares = (rain.max() - 7.2) / 7, (wind.max() - 15) / 8  # of their ranges
    assert found[0][0] == pytest.approx(max(shares) / (5 / 8))


@pytest.mark.parametrize(("key", "norm"), [("cap", "l1"), ("total_cap", "l2")])
def test_a_sliding_window_gives_cvxpys_optimum_over_every_step(study, cp, key, norm):
    problem = {"output": "burst", "cap": None, key: 0.8, "norm": norm, "region": {"y": [400, 1600]}}
    study.run("gusty:Passing", problem, outputs=[BURST])
    size = (
        (lambda rain: rain[1:4])
        if key == "cap"
        else (lambda rain: sum(rain[n] for n in (1, 2, 3)) / 3)
    )
    wettest = np.max([size(rain) for rain in windows(np.zeros(24))])
    best = least(cp, norm, lambda x: [size(rain) <= 0.8 * wettest for rain in windows(x)])
    assert study.answer.norm == pytest.approx(best, rel=1e-6)
    [goal] = summary(study)["goals"]
    assert (goal["uncontrolled"], goal["controlled"]) == pytest.approx((wettest, 0.8 * wettest))
    assert summary(study)["warnings"] == []


@pytest.mark.parametrize(
    ("when", "steps"),
    [({"times": [120]}, [12]), ({"during": [80, 160], "pulses": 2}, [10, 14])],
)
def test_a_later_change_to_a_burst_gives_cvxpys_optimum(study, cp, when, steps):
    controls = [{"variable": "THETA", **when}]
    study.run("gusty:Passing", {"output": "burst"}, outputs=[BURST], controls=controls)
    made = np.mean([np.arange(STEPS) >= step for step in steps], axis=0)  # of the change so far

    def limits(x):
        rates = [RATES[step] + made[step] * RATE_SLOPES[step] @ x for step in range(STEPS)]
        cap = 0.9 * np.max(windows(np.zeros(24)))
        return [sum(rates[first : first + 6]) <= cap for first in range(STEPS - 5)]

    assert study.answer.norm == pytest.approx(least(cp, "l2", limits), rel=1e-6)


def test_rain_that_hides_between_coarse_windows_is_found_by_the_finer_check(study):
    problem = {"output": "burst", "cap": 0.8, "tolerance": 0.01}
    study.run("gusty:Passing", problem, outputs=[BURST | {"every": 60}])
    before, after = (
        np.max(windows(x)) for x in (np.zeros(24), study.answer.changes["THETA"].ravel())
    )
    entry = summary(study)
    [finer] = entry["variants"]
    assert (finer["uncontrolled"], finer["controlled"]) == pytest.approx((before, after))
    assert after > 0.81 * before
    assert entry["verified_miss"] <= 0.01
    assert entry["tolerance_reached"] is False
    assert "not met between the samples" in entry["warnings"][0]


def test_a_burst_at_the_end_of_its_window_is_warned_of(study):
    study.run("gusty:Passing", {"output": "burst"}, outputs=[BURST | {"window": [0, 120]}])
    assert "wettest at the very end of its window" in summary(study)["warnings"][0]


def test_a_burst_that_comes_after_the_period_is_measured_in_the_longer_run(study):
    study.run("gusty:Cut", {"output": "burst"}, outputs=[BURST], verify={"until": 300})
    before, after = (
        np.max(windows(x)) for x in (np.zeros(24), study.answer.changes["THETA"].ravel())
    )
    [goal], [warning] = summary(study)["goals"], summary(study)["warnings"]
    assert goal["longer"] == {
        "quantity": "peak",
        "uncontrolled": pytest.approx(before),
        "controlled": pytest.approx(after),
    }
    assert goal["uncontrolled"] == pytest.approx(np.max(windows(np.zeros(24))[:8]))
    assert warning.startswith("In the run up to 5 min") and "change in burst is lost" in warning


def test_fields_are_taken_over_their_heights_and_times_also_across_a_pause(study):
    takes = [
        {"name": take, "variable": "W", "take": take} for take in ("max", "min", "mean", "last")
    ]
    outputs = [each | {"window": [50, 200]} for each in takes]
    outputs += [{"name": "low", "variable": "W", "height": [0, 10]}]
    outputs += [{"name": "early", "variable": "rain", "window": [30, 140]}]
    controls = [{"variable": "THETA", "times": [120], "region": {"z": [0, 100], "x": [0, 0]}}]
    study.run("gusty:Passing", outputs=outputs, controls=controls)
    found = open_results(study.out)["cap"].outputs
    within = RATES[4:20]  # at the ends of steps, from 50 s to 200 s
    expected = {
        "max": 3 * within.max(axis=0),
        "min": within.min(axis=0),
        "mean": 2 * within[1:].mean(axis=0),
        "last": 2 * within[-1],
        "low": RATES.max(axis=0),
        "early": RATES[3:14].sum(axis=0),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[f"{name}_nominal"][:, 0], values, err_msg=name)


def test_the_files_the_page_and_the_jacobian_hold_the_named_outputs(study):
    outputs = [BURST, {"name": "updraft", "variable": "W"}]
    problem = {"output": "burst", "constraints": [{"output": "updraft", "at_most": 9}]}
    members = {"count": 0, "hold_out": 2, "spread": {"THETA": 0.01}}
    check = study.run(
        "gusty:Passing", problem, outputs=outputs, members=members, verify={"until": 400}
    )
    assert (check.output, check.quantity) == ("burst", "peak")
    with Dataset(study.out / "cap" / "outputs.nc") as file:
        np.testing.assert_allclose(file["burst_nominal"][..., 0], windows(np.zeros(24)))
        assert file["burst_start"][:].tolist() == list(range(0, 241, STEP))
    page = write_report(study.out).read_text()
    assert "<h1>Wettest 1 min in the first 5 min:" in page
    assert f"{3 * RATES.max():.2f} m s⁻¹" in page
    assert (study.out / "figures" / "goal-1-output-2.png").exists()
    for source in (study.out, study.out / "jacobian.h5"):
        again = open_jacobian(source).solve(cap=0.9, **problem)
        assert again.norm == pytest.approx(study.answer.norm)
        assert again.summary["goals"][1]["uncontrolled"] == pytest.approx(3 * RATES.max())


def test_a_folder_is_not_resumed_with_other_outputs(study):
    study.run("gusty:Gusty", outputs=NAMED)
    with pytest.raises(InputError, match=r"outputs\[1\]"):
        study.run("gusty:Gusty", outputs=NAMED[::-1])


@pytest.mark.parametrize(
    ("model", "output", "problem", "cause"),
    [
        ("Passing", BURST, {"output": "brust"}, "did you mean 'burst'"),
        ("Passing", BURST, {"output": "burst", "at_least": 1}, "not a convex goal"),
        ("Passing", BURST | {"wettest": 400}, {}, "longer than its window, 0 to 300 s"),
        ("Passing", BURST | {"window": [0, 400]}, {}, "beyond the model's 0 to 300 s"),
        ("Passing", BURST | {"variable": "W"}, {}, 'wettest needs variable = "rain"'),
        ("Passing", BURST | {"take": "min"}, {}, "take is for a field"),
        ("Passing", BURST | {"name": "Rain"}, {}, "already"),
        ("Passing", {"name": "a", "variable": "U"}, {}, "needs 'U' .* only rain, W"),
        ("Passing", {"name": "a", "variable": "W", "height": [600, 700]}, {}, "highest level"),
        ("Gusty", BURST, {}, "need a model with a duration"),
        ("Gusty", NAMED[0] | {"height": [0, 1]}, {}, r"needs 'wind' as \(z, y, x\)"),
    ],
)
def test_a_bad_output_is_refused_with_its_cause(study, model, output, problem, cause):
    with pytest.raises((ValueError, WxctlError), match=cause):
        study.run(f"gusty:{model}", problem, outputs=[output])
    assert len(study.made) <= 1
