import numpy as np
import pytest
from scipy.optimize import minimize

from hpc_wxctl.measure.sensitivity import Sensitivity
from hpc_wxctl.study.refine import Claim, Effort, verify
from hpc_wxctl.study.refine.surrogate import Surrogate

SHAPE = (5, 6, 1)
RANDOM = np.random.default_rng(2)
MATRIX, BENDS = RANDOM.normal(size=(2, 30, 6))
NOMINAL = np.array([3.0, 7.5, 8.0, 7.0, 2.0, 4.0])


def curved(heat, _=None):
    return NOMINAL + np.tanh(heat @ MATRIX / 2) * 2 + 0.5 * (heat @ BENDS) ** 2


def rough(heat, _=None):
    return curved(heat) + 0.002 * np.sin(900 * heat @ BENDS)


def run(model, *goals, matrix=MATRIX, width=1, max_runs=None):
    linear, claims = Sensitivity.of(matrix), []
    for goal in goals:
        problem = model.pose(**goal)
        effort = Effort(goal.get("tolerance"), goal.get("max_trials"))
        claims.append(Claim(problem, linear.solve(problem), effort))
    results = verify(claims, linear, model.controls, model, width, max_runs)
    return [(c.problem.miss(r.outputs), r) for c, r in zip(claims, results, strict=True)]


def test_without_a_tolerance_an_answer_is_run_once(toy):
    model = toy(curved, SHAPE)
    [(miss, result)] = run(model, {"cap": 0.8})
    np.testing.assert_allclose(result.outputs, curved(result.solution.perturbation))
    assert model.spent == 2
    assert [trial.miss for trial in result.trials] == [miss]
    assert miss > 0.1


def test_a_goal_that_is_met_already_takes_no_run(toy):
    model = toy(curved, SHAPE)
    [(miss, result)] = run(model, {"cap": 1.1, "tolerance": 0.01})
    assert (miss, result.solution.norm, model.spent) == (0, 0, 1)


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_a_linear_model_is_not_refined(toy, norm):
    model = toy(lambda heat, _: NOMINAL + heat @ MATRIX, SHAPE)
    run(model, {"cap": 0.8, "norm": norm, "tolerance": 1e-4})
    assert model.spent == 2


@pytest.mark.parametrize(
    ("goal", "norm"),
    [({"cap": 0.85}, norm) for norm in ("l1", "l2", "linf")]
    + [({"reference": 0.9}, norm) for norm in ("l1", "l2", 1.5)],
)
def test_refinement_meets_the_tolerance_on_a_rough_model(toy, goal, norm):
    [(miss, result)] = run(toy(rough, SHAPE), goal | {"norm": norm, "tolerance": 0.01})
    assert result.trials[0].miss > 0.03
    assert miss == pytest.approx(0, abs=0.01)
    np.testing.assert_allclose(result.outputs, rough(result.solution.perturbation))
    assert result.solution.norm == min(t.norm for t in result.trials if t.miss <= 0.01)
    assert not result.notes


def test_the_refined_norm_is_near_the_nonlinear_optimum(toy):
    [(_, result)] = run(toy(curved, SHAPE), {"cap": 0.85, "tolerance": 0.005})
    cap = {"type": "ineq", "fun": lambda heat: 0.85 * 8 - curved(heat)}
    optimum = minimize(lambda heat: heat @ heat, result.solution.perturbation, constraints=cap)
    assert result.solution.norm < 1.1 * np.sqrt(optimum.fun)


def test_an_overshoot_is_taken_back(toy):
    model = toy(lambda heat, _: NOMINAL + 2 * heat @ MATRIX, SHAPE)
    [(miss, result)] = run(model, {"cap": 0.85, "tolerance": 0.01})
    assert miss <= 0.01
    assert result.solution.norm == pytest.approx(result.trials[0].norm / 2, rel=0.03)


def test_l1_leaves_a_cell_whose_column_was_too_good(toy):
    noisy = MATRIX.copy()
    noisy[0, 1:4] = -9
    model = toy(lambda heat, _: NOMINAL + heat @ MATRIX, SHAPE)
    [(miss, result)] = run(model, {"cap": 0.9, "norm": "l1", "tolerance": 0.01}, matrix=noisy)
    assert result.trials[0].miss > 0.5
    assert miss <= 0.01
    optimum = Sensitivity.of(MATRIX).solve(model.pose(cap=0.9, norm="l1")).norm
    assert result.solution.norm < 1.25 * optimum


@pytest.mark.parametrize("table", [{}, {"basis": "bumps", "size": {"y": 2}}])
def test_every_trial_keeps_the_bounds_and_the_users_rows(toy, table):
    model = toy(curved, SHAPE, [table | {"lower": -0.08, "upper": 0.15}])
    basis = [model.controls.changes(0.01 * e)["RHOT"].ravel() for e in np.eye(len(model.controls))]
    basis = 100 * np.array(basis)
    goal = {"cap": 0.9, "tolerance": 0.005, "A_eq": basis.sum(axis=1)[None], "b_eq": [0.1]}
    [(miss, result)] = run(model, goal, matrix=basis @ MATRIX)
    assert miss <= 0.005 < result.trials[0].miss
    for heat, _ in list(model.changes.values())[1:]:
        assert -0.08 <= heat.min() <= heat.max() <= 0.15
        assert heat.sum() == pytest.approx(0.1, abs=1e-6)


def test_a_budget_is_kept_while_the_miss_falls(toy):
    goal = {"cap": 0.7, "budget": 0.4, "tolerance": 0.01}
    [(miss, result)] = run(toy(curved, SHAPE), goal)
    assert max(trial.norm for trial in result.trials) <= 0.4 + 1e-6
    assert miss < result.trials[0].miss


def test_an_unreachable_tolerance_keeps_the_best_run_and_says_so(toy):
    model = toy(lambda heat, _: NOMINAL + 0.5 * np.sin(2 * heat @ MATRIX), SHAPE)
    [(miss, result)] = run(model, {"cap": 0.85, "tolerance": 0.01})
    assert miss == min(trial.miss for trial in result.trials) < result.trials[0].miss
    assert "tolerance of 0.01 was not reached" in result.notes[0]
    assert model.spent < 70


@pytest.mark.parametrize(("max_runs", "max_trials", "spent"), [(9, None, 9), (None, 3, 7)])
def test_limits_on_the_runs_are_never_passed(toy, max_runs, max_trials, spent):
    model = toy(rough, SHAPE)
    goals = [{"reference": each, "tolerance": 0.0, "max_trials": max_trials} for each in (0.8, 0.9)]
    run(model, *goals, width=16, max_runs=max_runs)
    assert model.spent == spent
    assert model.batches[1] == 2


def test_an_answer_that_crashes_the_model_is_shortened(toy):
    def fragile(heat, _):
        return None if np.linalg.norm(heat) > 0.25 else NOMINAL + 3 * heat @ MATRIX

    [(miss, _)] = run(toy(fragile, SHAPE), {"cap": 0.8, "tolerance": 0.01})
    assert miss <= 0.01


def test_an_exact_fit_to_noise_gets_a_warning_and_a_band(toy):
    alike = MATRIX[:, :1] + 0.02 * BENDS  # the outputs differ by what is only noise
    model = toy(lambda heat, _: 5 + 0.05 * NOMINAL + heat @ MATRIX[:, :1], SHAPE)
    [(_, result)] = run(model, {"reference": 0.98}, matrix=alike)
    assert "amplifies noise" in result.notes[0]
    assert "band = " in result.notes[0]
    [(_, sound)] = run(toy(curved, SHAPE), {"reference": 0.9})
    assert not sound.notes


def test_the_surrogate_learns_the_jacobian_at_the_answer():
    linear = Sensitivity.of(MATRIX)
    surrogate = Surrogate(linear, NOMINAL, linear.column_norms())
    centre = 0.05 * RANDOM.normal(size=30)
    around = centre + 1e-3 * np.vstack([np.zeros(30), np.eye(30), -np.eye(30)])
    surrogate.learn([(surrogate.point(heat), curved(heat)) for heat in around])
    tangent, nominal = surrogate.tangent(surrogate.point(centre))
    true = np.array([(curved(centre + 1e-7 * e) - curved(centre)) / 1e-7 for e in np.eye(30)])
    error = np.linalg.norm([tangent.times(e) for e in np.eye(30)] - true)
    assert error < 0.1 * np.linalg.norm(MATRIX - true)
    np.testing.assert_allclose(nominal + tangent.times(centre), curved(centre), atol=1e-4)
