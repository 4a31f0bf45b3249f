"""One change for many members. The optima are SciPy's, on the models' own formulas."""

from collections import Counter

import numpy as np
import pytest
from ensembles import NOMINAL, SHAPE, SLOPES, Shower
from scipy.optimize import minimize

from hpc_wxctl.core.errors import Infeasible, InputError, WxctlError

STATES = 300 + 0.15 * np.random.default_rng(3).standard_normal((6, *SHAPE))
LIFTS = (STATES - 300).reshape(len(STATES), -1) @ SLOPES
OWN = {"count": len(STATES), "hold_out": 0}


class Curved(Shower):
    bend = 0.05

    def members(self):
        return [self.initial_state() | {"THETA": state} for state in STATES]

    @classmethod
    def rain(cls, lift):
        return NOMINAL + lift + cls.bend * lift**2

    def run(self, state):
        return self.rain((state["THETA"] - 300).ravel() @ SLOPES)


class Bent(Curved):
    bend = 0.15


class Straight(Curved):
    bend = 0.0


class Dry(Curved):
    """It rains only on the members."""

    def run(self, state):
        return super().run(state) * state["QV"].all()

    def adjoint(self, state, weights):
        return super().adjoint(state, weights * state["QV"].all())

    def initial_state(self):
        return super().initial_state() | {"QV": np.zeros(SHAPE)}

    def members(self):
        return [each | {"QV": np.ones(SHAPE)} for each in super().members()[:2]]


class Uneven(Shower):
    """Its members have the same rain, and answer a change more or less strongly."""

    gains = np.array([0.8, 1.2, 1.1, 0.9, 1.2, 0.8, 0.9, 1.1])

    def members(self):
        return [self.initial_state() | {"QV": np.full(SHAPE, gain / 100)} for gain in self.gains]

    def run(self, state):
        return NOMINAL + 100 * state["QV"].mean() * ((state["THETA"] - 300).ravel() @ SLOPES)


def plan(study, model=Curved, members=OWN, problem=None, stage="run", **tables):
    study.run(f"{__file__}:{model.__name__}", problem or {}, members=members, stage=stage, **tables)
    return study.answer


def cuts(model, change):
    return 1 - model.rain(LIFTS + change.ravel() @ SLOPES).max(1) / model.rain(LIFTS).max(1)


def optimum(model, across, margin=0.0):
    """Rockafellar and Uryasev's form: the change, each member's excess over t, and t."""
    size, count = len(SLOPES), len(STATES)
    ceilings = (0.9 - 0.1 * margin) * model.rain(LIFTS).max(1, keepdims=True)
    tail = {"all": 1, "mean": count}.get(across) or (1 - across) * count

    def slack(v):
        excesses = model.rain(LIFTS + v[:size] @ SLOPES) - ceilings
        over, t = v[size:-1], v[-1]
        return np.concatenate(
            [(over[:, None] + t - excesses).ravel(), over, [-t - over.sum() / tail]]
        )

    found = minimize(
        lambda v: v[:size] @ v[:size],
        np.zeros(size + count + 1),
        jac=lambda v: np.append(2 * v[:size], np.zeros(count + 1)),
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert slack(found.x).min() > -1e-8
    return np.sqrt(found.fun)


@pytest.mark.parametrize(("across", "margin"), [("all", None), ("mean", None), (0.5, 0.2)])
def test_linear_members_share_the_columns_and_get_the_optimum(study, across, margin):
    answer = plan(study, Straight, problem={"across": across, "margin": margin})
    assert answer.norm == pytest.approx(optimum(Straight, across, margin or 0), rel=1e-6)
    assert answer.verified_miss < 1e-6
    assert len(study.made) == 1 + len(SLOPES) + 2 * len(STATES) + 1


@pytest.mark.parametrize("across", ["all", "mean", 0.5])
def test_refinement_on_curved_members_comes_near_their_optimum(study, across):
    answer = plan(study, problem={"across": across, "tolerance": 0.01, "margin": 0})
    assert answer.verified_miss <= 0.01
    assert answer.norm == pytest.approx(optimum(Curved, across), rel=0.04)


@pytest.mark.parametrize("method", ["boxes", "ensemble", "adjoint", "guided"])
def test_every_search_plans_for_all_members_within_its_runs(study, method):
    guide = (
        {"guide": {"kind": "python", "object": "ensembles:Shower"}} if method == "guided" else {}
    )
    search = {"method": method, "max_runs": 110}
    answer = plan(study, problem={"tolerance": 0.02, "margin": 0}, search=search, **guide)
    assert cuts(Curved, answer.changes["THETA"][0]).min() >= 0.098
    assert answer.norm < 1.3 * optimum(Curved, "all")
    assert answer.trials[-1].runs <= 110


def test_the_adjoint_gives_each_member_its_own_rows(study):
    plan(study, search={"method": "adjoint", "max_runs": 60})
    members = {run.member for run in study.made if run.weights is not None}
    assert members == {None, *(f"member {n + 1}" for n in range(len(STATES)))}


def test_members_that_do_not_bind_are_spared_most_trials(study):
    answer = plan(study, Bent, problem={"cap": 0.85, "tolerance": 0.002, "margin": 0})
    history = study.history.values()
    runs = Counter(entry.run.member for entry in history if entry.run.member)
    assert answer.verified_miss <= 0.002
    assert min(runs.values()) < max(runs.values())


def test_the_chosen_margin_brings_unseen_members_nearer_to_the_goal(study, tmp_path):
    members, misses = {"count": 4, "hold_out": 12, "spread": {"THETA": 0.2}, "seed": 2}, {}
    for margin in (0, None):
        study.out = tmp_path / str(margin)
        answer = plan(study, Shower, members, {"tolerance": 0.01, "margin": margin})
        misses[margin] = answer.held_out.misses.sum()
    assert answer.margin > 0
    assert misses[None] < 0.8 * misses[0]


def test_a_budget_buys_a_margin_for_the_standard_error_of_the_mean(study):
    problem = {"across": "mean", "tolerance": 0.001, "budget": 5}
    answer = plan(study, Uneven, {"hold_out": 0}, problem)
    doubt = 1.645 * Uneven.gains.std(ddof=1) / np.sqrt(8)
    assert answer.margin == pytest.approx(doubt / (1 - doubt), rel=0.05)


def test_a_budget_is_kept_and_spent_on_the_worst_member(study):
    budget = 0.6 * optimum(Curved, "all")
    answer = plan(study, problem={"budget": budget, "tolerance": 0})
    assert answer.norm <= budget * (1 + 1e-9)
    assert cuts(Curved, answer.changes["THETA"][0]).min() > 0.055


def test_sites_and_bounds_hold_through_planning(study):
    controls = [{"variable": "THETA", "step": 0.05, "upper": 0.6, "lower": -0.6}]
    answer = plan(study, problem={"sites": 4, "tolerance": 0.01}, controls=controls)
    change = answer.changes["THETA"][0]
    assert np.count_nonzero(change) <= 4
    assert np.abs(change).max() <= 0.6 + 1e-9
    assert cuts(Curved, change).min() >= 0.099


def test_a_goal_that_only_the_unperturbed_state_can_meet_is_impossible(study):
    free = plan(study, Straight, {"count": 0, "hold_out": 1}, {"norm": "linf"}).norm
    study.out = study.out.with_name("bounded")
    controls = [{"variable": "THETA", "step": 0.01, "lower": -1.01 * free, "upper": 1.01 * free}]
    with pytest.raises(Infeasible, match="member"):
        plan(study, Straight, problem={"tolerance": 0.01}, controls=controls)


def test_a_member_that_fails_under_every_change_is_named(study):
    study.fails = lambda run: run.member == "member 2" and bool(run.initial.patches)
    with pytest.raises(WxctlError, match="member 2"):
        plan(study, problem={"tolerance": 0.01})
    assert study.answer.status == "failed"


def test_a_member_that_fails_uncontrolled_stops_the_case_before_any_column(study):
    study.fails = lambda run: run.member == "member 5"
    with pytest.raises(WxctlError, match="uncontrolled run of member 5"):
        plan(study)
    assert len(study.made) == 1 + len(STATES)


def test_a_finished_plan_makes_no_run_again_and_the_stages_agree(study):
    problem = {"tolerance": 0.01}
    plan(study)
    assert plan(study, problem=problem, stage="tradeoff").trade_off[-1].miss < 1e-6
    answer, made = plan(study, problem=problem, stage="verify"), len(study.made)
    assert plan(study, problem=problem).norm == answer.norm
    assert len(study.made) == made


def test_another_fraction_is_another_problem_though_the_unperturbed_state_is_dry(study, caplog):
    search = {"method": "adjoint", "max_runs": 40}
    for cap in (0.9, 0.8):
        answer = plan(study, Dry, {"hold_out": 0}, {"cap": cap, "tolerance": 0.05}, search=search)
        assert answer.verified_miss <= 0.05
    assert "the plan is for members that don't" in caplog.text


def test_a_plan_that_comes_to_rest_just_outside_the_tolerance_goes_on(study):
    assert plan(study, problem={"across": "mean", "tolerance": 0.02}).verified_miss <= 0.02


def test_a_plan_starts_though_no_row_of_a_member_that_breaks_the_goal_is_measured(study):
    problem = {"cap": None, "cap_mm": 7.75, "across": "mean", "tolerance": 0.01}
    answer = plan(study, problem=problem, search={"method": "adjoint", "max_runs": 24})
    assert answer.verified_miss <= 0.01


def test_a_problem_that_needs_no_change_does_not_keep_another_from_its_plan(study):
    plan(study, problem={"cap": 1.0, "tolerance": 0.05})
    assert plan(study, problem={"tolerance": 0.05}).verified_miss <= 0.05


def test_the_fewest_runs_that_are_asked_for_measure_every_time_and_try_every_problem(study):
    tables = {
        "controls": [{"variable": "THETA", "step": 0.05, "central": True, "times": [0, 300, 600]}],
        "problems": [{"name": f"to {cap}", "cap": cap, "tolerance": 0.01} for cap in (0.9, 0.8)],
        "members": {"count": 2, "hold_out": 0, "spread": {"THETA": 0.05}},
    }
    with pytest.raises(InputError, match="Raise it to 25 "):
        study.run("fading_model:Fading", search={"max_runs": 24}, **tables)
    study.run("fading_model:Fading", search={"max_runs": 25}, **tables)
    assert study.answer.status == "verified"
    assert len(study.made) <= 25


def test_members_added_to_a_spent_campaign_are_refused_with_the_runs_that_they_need(study):
    study.run(f"{__file__}:Curved", search={"method": "ensemble", "max_runs": 22})
    with pytest.raises(InputError, match="Raise it to 34,"):
        plan(study, search={"method": "ensemble", "max_runs": 22})
    assert len(study.made) == 22
    assert plan(study, search={"method": "ensemble", "max_runs": 34}).trials[-1].runs <= 34


def test_a_retreat_from_a_failing_member_keeps_to_max_runs(study):
    study.fails = lambda run: run.member == "member 2" and bool(run.initial.patches)
    with pytest.raises(WxctlError, match="member 2"):
        plan(study, problem={"tolerance": 0.01}, search={"method": "ensemble", "max_runs": 24})
    assert len(study.made) <= 24
