"""Plans on a guide's members. For a linear model and Gaussian members they have a closed form."""

import numpy as np
import pytest
from ensembles import SHAPE, SLOPES, Shower
from scipy.stats import norm

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.core.errors import Infeasible
from hpc_wxctl.history.index import History
from hpc_wxctl.optimise import rehearsal
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study.stages import carry_out

SLOPE, SPREAD = SLOPES[:, 0], 0.1
MEMBERS = {
    "count": 2,
    "hold_out": 0,
    "spread": {"THETA": SPREAD},
    "length": dict.fromkeys("zyx", 0),
}


class Gauge(Shower):
    """Ten millimetres at one gauge."""

    gain = 1.0

    def run(self, state):
        return np.array([10 + self.gain * (state["THETA"] - 300).ravel() @ SLOPE])

    def adjoint(self, state, weights):
        return {"THETA": self.gain * weights[0] * SLOPE.reshape(SHAPE)}


class Barometer(Gauge):
    """Its pressure falls by 1 Pa for each millimetre less at the gauge."""

    usual = 99500

    def run(self, state):
        rain = super().run(state)
        return {"rain": rain, "pressure": self.usual + rain - 10}

    def adjoint(self, state, weights):
        return super().adjoint(state, weights["rain"] + weights["pressure"])


class Anomaly(Barometer):
    usual = -500


class Sluggish(Gauge):
    gain = 0.5


class Contrary(Gauge):
    gain = -1.0


@pytest.fixture(autouse=True)
def half_the_rounds(monkeypatch):
    monkeypatch.setattr(rehearsal, "ROUNDS", 8)


def plan(study, model="Gauge", members=MEMBERS, **problem):
    guide = {"kind": "python", "object": f"{__file__}:Gauge"}
    problem = {"cap": None, "cap_mm": 9, "tolerance": 0.01} | problem
    search = {"method": "guided", "max_runs": 30}
    study.run(f"{__file__}:{model}", problem, members=members, guide=guide, search=search)
    return study.answer


def guides_members(study):
    history = History(next((study.out / "runs").glob("guide-*")), read_only=True)
    return {entry.member for entry in history.values()} - {None}


@pytest.mark.parametrize(("across", "tail"), [("all", 1 / 6), (0.5, 0.5)])
def test_the_plan_is_for_the_whole_distribution_and_not_for_the_models_two_members(
    study, across, tail
):
    worst = norm.pdf(norm.ppf(tail)) / tail  # the mean of that tail, in standard deviations
    answer = plan(study, across=across)
    planned = answer.trials[0].norm
    assert planned == pytest.approx(1 / np.linalg.norm(SLOPE) + worst * SPREAD, rel=0.04)
    assert answer.norm >= planned
    assert len(guides_members(study)) >= 8 * rehearsal.MEMBERS


def test_a_plan_for_a_field_does_not_depend_on_where_the_guide_has_its_zero(study):
    study.run(
        f"{__file__}:Barometer",
        {"cap": None, "output": "low", "at_most": 99499, "across": 0.5, "tolerance": 0.01},
        outputs=[{"name": "low", "variable": "pressure"}],
        members=MEMBERS,
        guide={"kind": "python", "object": f"{__file__}:Anomaly"},
        search={"method": "guided", "max_runs": 30},
    )
    assert study.history.used_for("trial", guide="plan")
    expected = 1 / np.linalg.norm(SLOPE) + 2 * norm.pdf(0) * SPREAD
    assert study.answer.trials[0].norm == pytest.approx(expected, rel=0.04)


def test_the_models_members_correct_a_plan_that_falls_short(study):
    answer = plan(study, "Sluggish")
    assert answer.trials[0].miss > 0.2
    assert answer.verified_miss <= 0.01


def test_a_guide_that_the_model_contradicts_makes_no_plan(study):
    assert plan(study, "Contrary").verified_miss <= 0.01
    assert not guides_members(study)


def test_a_plan_keeps_its_sites_and_budget(study):
    answer = plan(study, sites=2, budget=0.3)
    assert np.count_nonzero(answer.changes["THETA"]) == 2
    assert answer.norm == pytest.approx(0.3)
    assert guides_members(study)


def test_a_goal_that_no_plan_can_meet_is_left_to_the_models_own_members(study):
    """No one change brings members that differ to the same rain."""
    with pytest.raises(Infeasible):
        plan(study, members=MEMBERS | {"spread": {"THETA": 1.0}}, cap_mm=9.1, floor_mm=8.9)
    assert guides_members(study)
    assert not study.history.used_for("trial", guide="plan")


def test_the_built_in_guide_plans_on_other_schemes_too(study, monkeypatch):
    monkeypatch.setattr(rehearsal, "ROUNDS", 1)
    monkeypatch.setattr(rehearsal, "MEMBERS", 4)
    model = {"kind": "builtin", "ny": 16, "dy": 1250, "nz": 24, "top": 16000, "duration": 2400}
    tables = {
        "members": {"count": 1, "hold_out": 0},
        "search": {"method": "guided", "max_runs": 12},
    }
    case = study.case(problem={"tolerance": 0.5}, **tables)
    case = case.model_copy(update={"model": BuiltinSettings(**model)})
    carry_out("jacobian", case, study.out, Leader(), np.inf)
    assert {run.member for run in study.made if run.model == "guide"} == {None, "upwind3", "berry"}
