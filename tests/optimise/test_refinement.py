import numpy as np
import pytest
from scipy.optimize import minimize
from toy import Toy

from hpc_wxctl.core.runs import Run
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.optimise.surrogate import Surrogate
from hpc_wxctl.optimise.trials import Trial
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import Spread

SHAPE = (5, 6, 1)
RANDOM = np.random.default_rng(2)
MATRIX, BENDS = RANDOM.normal(size=(2, 30, 6))
NOMINAL = np.array([3.0, 7.5, 8.0, 7.0, 2.0, 4.0])


def curved(heat, _=None):
    return NOMINAL + np.tanh(heat @ MATRIX / 2) * 2 + 0.5 * (heat @ BENDS) ** 2


def rough(heat, _=None):
    return curved(heat) + 0.002 * np.sin(900 * heat @ BENDS)


def run(model, *goals, matrix=MATRIX, **limit):
    found = model.given(matrix)
    return model.verify([model.ask(**goal) for goal in goals], found, **limit)


def largest(model):
    return max(np.linalg.norm(heat) for heat, _ in model.changes)


def test_without_a_tolerance_an_answer_is_run_once():
    model = Toy(curved, SHAPE)
    [result] = run(model, {"cap": 0.8})
    np.testing.assert_allclose(result.outputs, curved(result.heat))
    assert model.spent == 2
    assert result.misses == pytest.approx([(curved(result.heat).max() - 6.4) / 1.6])
    assert result.miss > 0.1


def test_a_goal_that_is_met_already_takes_no_run():
    model = Toy(curved, SHAPE)
    [result] = run(model, {"cap": 1.1, "tolerance": 0.01})
    assert (result.miss, result.norm, model.spent) == (0, 0, 1)


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_a_linear_model_is_not_refined(norm):
    model = Toy(lambda heat, _: NOMINAL + heat @ MATRIX, SHAPE)
    run(model, {"cap": 0.8, "norm": norm, "tolerance": 1e-4})
    assert model.spent == 2


@pytest.mark.parametrize(
    ("goal", "norm"),
    [({"cap": 0.85}, norm) for norm in ("l1", "l2", "linf")]
    + [({"reference": 0.9}, norm) for norm in ("l1", "l2", 1.5)],
)
def test_refinement_meets_the_tolerance_on_a_rough_model(goal, norm):
    [result] = run(Toy(rough, SHAPE), goal | {"norm": norm, "tolerance": 0.01})
    assert result.misses[0] > 0.03
    assert result.miss == pytest.approx(0, abs=0.01)
    np.testing.assert_allclose(result.outputs, rough(result.heat))
    assert result.norm == result.norms[result.misses <= 0.01].min()
    assert not result.notes


def test_the_refined_norm_is_near_the_nonlinear_optimum():
    [result] = run(Toy(curved, SHAPE), {"cap": 0.85, "tolerance": 0.005})
    cap = {"type": "ineq", "fun": lambda heat: 0.85 * 8 - curved(heat)}
    optimum = minimize(lambda heat: heat @ heat, result.heat, constraints=cap)
    assert optimum.success
    assert curved(result.heat).max() <= 6.8 + 0.005 * 1.2
    assert np.linalg.norm(result.heat) == pytest.approx(np.sqrt(optimum.fun), rel=0.1)


def test_an_overshoot_is_taken_back():
    model = Toy(lambda heat, _: NOMINAL + 2 * heat @ MATRIX, SHAPE)
    [result] = run(model, {"cap": 0.85, "tolerance": 0.01})
    assert result.miss <= 0.01
    assert result.norm == pytest.approx(result.norms[0] / 2, rel=0.03)


def test_l1_leaves_a_cell_whose_column_was_too_good():
    noisy = MATRIX.copy()
    noisy[0, 1:4] = -9
    model = Toy(lambda heat, _: NOMINAL + heat @ MATRIX, SHAPE)
    [result] = run(model, {"cap": 0.9, "norm": "l1", "tolerance": 0.01}, matrix=noisy)
    assert result.misses[0] > 0.5
    assert result.miss <= 0.01
    optimum = Sensitivity.of(MATRIX).solve(model.ask(cap=0.9, norm="l1").problem).norm
    assert result.norm < 1.25 * optimum


@pytest.mark.parametrize("table", [{}, {"basis": "bumps", "size": {"y": 2}}])
def test_every_trial_keeps_the_bounds_and_the_users_rows(table):
    model = Toy(curved, SHAPE, [table | {"lower": -0.08, "upper": 0.15}])
    basis = [model.controls.changes(0.01 * e)["RHOT"].ravel() for e in np.eye(len(model.controls))]
    basis = 100 * np.array(basis)
    goal = {"cap": 0.9, "tolerance": 0.005, "A_eq": basis.sum(axis=1)[None], "b_eq": [0.1]}
    [result] = run(model, goal, matrix=basis @ MATRIX)
    assert result.miss <= 0.005 < result.misses[0]
    for heat, _ in model.changes[1:]:
        assert -0.08 <= heat.min() <= heat.max() <= 0.15
        assert heat.sum() == pytest.approx(0.1, abs=1e-6)


def test_a_budget_is_kept_while_the_miss_falls():
    goal = {"cap": 0.7, "budget": 0.4, "tolerance": 0.01}
    [result] = run(model := Toy(curved, SHAPE), goal)
    assert largest(model) == pytest.approx(0.4, abs=1e-6)
    assert result.miss < result.misses[0]


def test_an_unreachable_tolerance_keeps_the_best_run_and_says_so():
    model = Toy(lambda heat, _: NOMINAL + 0.5 * np.sin(2 * heat @ MATRIX), SHAPE)
    [result] = run(model, {"cap": 0.85, "tolerance": 0.01})
    assert result.miss == result.misses.min() < result.misses[0]
    assert "not expected to improve" in result.notes[0]
    assert model.spent < 70


@pytest.mark.parametrize(("max_runs", "max_trials", "spent"), [(9, None, 9), (999, 3, 7)])
def test_limits_on_the_runs_are_never_passed(max_runs, max_trials, spent):
    model = Toy(rough, SHAPE, width=16)
    goals = [{"reference": each, "tolerance": 0.0, "max_trials": max_trials} for each in (0.8, 0.9)]
    run(model, *goals, max_runs=max_runs)
    assert model.spent == spent
    assert model.batches[1] == 2


def test_an_answer_that_crashes_the_model_is_shortened():
    def fragile(heat, _):
        return None if np.linalg.norm(heat) > 0.25 else NOMINAL + 3 * heat @ MATRIX

    [result] = run(model := Toy(fragile, SHAPE), {"cap": 0.8, "tolerance": 0.01})
    assert largest(model) > 0.25
    assert result.miss <= 0.01


def test_a_changed_problem_starts_from_the_earlier_trials_and_is_never_worse():
    model, alone = Toy(rough, SHAPE), Toy(rough, SHAPE)
    [first] = run(model, {"cap": 0.8, "tolerance": 0.01})
    before = model.spent
    [looser] = run(model, {"cap": 0.8, "tolerance": 0.02})
    run(alone, {"cap": 0.8, "tolerance": 0.02})
    assert looser.norm <= first.norm
    assert rough(looser.heat).max() <= 6.4 + 0.02 * 1.6
    assert model.spent - before < (alone.spent - 1) / 2


def test_an_earlier_trial_that_breaks_the_new_rows_is_no_answer():
    model = Toy(curved, SHAPE)
    [free] = run(model, {"cap": 0.85, "tolerance": 0.01})
    rows = {"A_eq": np.sign(free.heat)[None], "b_eq": [0.7 * np.abs(free.heat).sum()]}
    [held] = run(model, {"cap": 0.85, "tolerance": 0.01} | rows)
    assert rows["A_eq"] @ held.heat == pytest.approx(rows["b_eq"])


def test_raising_max_trials_goes_on_and_nothing_else_does():
    model, goal = Toy(rough, SHAPE), {"reference": 0.9, "tolerance": 0.0}
    for max_trials, spent in (3, 4), (3, 4), (2, 4), (5, 6):
        [result] = run(model, goal | {"max_trials": max_trials})
        assert model.spent == spent
        assert "max_trials allows no more" in result.notes[0]


def test_an_exact_fit_to_noise_gets_a_warning_and_a_band():
    alike = MATRIX[:, :1] + 0.02 * BENDS  # the outputs differ by what is only noise
    model = Toy(lambda heat, _: 5 + 0.05 * NOMINAL + heat @ MATRIX[:, :1], SHAPE)
    [result] = run(model, {"reference": 0.98}, matrix=alike)
    assert "amplifies noise" in result.notes[0]
    assert "band = " in result.notes[0]
    [sound] = run(Toy(curved, SHAPE), {"reference": 0.9})
    assert not sound.notes


def test_the_surrogate_learns_the_jacobian_at_the_answer():
    centre = 0.05 * RANDOM.normal(size=30)
    around = centre + 1e-3 * np.vstack([np.zeros(30), np.eye(30), -np.eye(30)])
    trials = [
        Trial(Run(), Spread.of(Leader(), heat), 1.0, True, curved(heat)[None], {0: "run"})
        for heat in around
    ]
    surrogate = Surrogate(Sensitivity.of(MATRIX), NOMINAL, trials)
    tangent = surrogate.tangent(trials[0]).times(Spread.of(Leader(), np.eye(30))).T
    true = np.array([(curved(centre + 1e-7 * e) - curved(centre)) / 1e-7 for e in np.eye(30)])
    assert np.linalg.norm(tangent - true) < 0.1 * np.linalg.norm(MATRIX - true)
    np.testing.assert_allclose(surrogate.of(trials[0]).values[0], curved(centre), atol=1e-4)
