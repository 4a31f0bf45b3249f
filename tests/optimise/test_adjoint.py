"""`method = "adjoint"`, on a curved model whose optimum SciPy's SLSQP finds independently."""

import numpy as np
import pytest
from scipy.optimize import minimize
from toy import Toy, columns

from hpc_wxctl.core.errors import InputError

SHAPE = (4, 10, 1)
PLACES = np.arange(30)
NOMINAL = 8 * np.exp(-((PLACES - 14.3) ** 2) / 30)
RANDOM = np.random.default_rng(3)
SLOPES = RANDOM.normal(size=(40, 6)) @ np.cos(np.outer(np.arange(6), PLACES) / 9) / 6
BENDS = RANDOM.normal(size=(40, 3)) / 6


def rain(heat, _=None):
    return NOMINAL * np.exp(
        0.3 * heat @ SLOPES + 0.1 * np.sin(heat @ BENDS + 1).sum() - 0.3 * np.sin(1)
    )


def slopes(heat, _=None):
    return rain(heat) * (0.3 * SLOPES + 0.1 * (BENDS @ np.cos(heat @ BENDS + 1))[:, None])


def optimum(goal, lower=None):
    rows = {"type": "ineq", "fun": goal}
    bounds = [(lower, None)] * 40
    found = minimize(lambda x: x @ x, np.zeros(40), constraints=rows, bounds=bounds, tol=1e-12)
    assert found.success
    return np.sqrt(found.fun)


def controlled(max_runs, tables=({},), **goal):
    model = Toy(rain, SHAPE, tables, jacobian=slopes)
    questions = [model.ask(**goal)]
    [best] = model.verify(questions, model.search(questions, max_runs, "adjoint"), max_runs)
    assert model.spent <= max_runs
    return model, best


@pytest.mark.parametrize("lower", [None, -0.1])
@pytest.mark.parametrize("cap", [0.9, 0.5])
def test_a_cap_converges_to_the_nonlinear_optimum(cap, lower):
    tables = [{"lower": lower} if lower else {}]
    _, best = controlled(120, tables, cap=cap, tolerance=1e-4)
    assert best.miss <= 1e-4
    assert best.heat.min() >= (lower or -np.inf)
    assert best.norm == pytest.approx(optimum(lambda x: cap * NOMINAL.max() - rain(x), lower), 2e-3)


def test_a_strong_cap_is_met_near_the_optimum_in_fewer_runs_than_it_has_rows():
    _, best = controlled(24, cap=0.6, tolerance=0.02)
    assert best.miss <= 0.02
    assert best.norm < 1.05 * optimum(lambda x: 0.6 * NOMINAL.max() - rain(x))


def test_a_total_takes_one_row():
    model, best = controlled(40, total_cap=0.7, tolerance=1e-4)
    assert best.norm == pytest.approx(optimum(lambda x: 0.7 * NOMINAL.sum() - rain(x).sum()), 2e-3)
    assert (
        len(model.history.used_for("adjoint", goal=model.ask(total_cap=0.7, tolerance=1e-4).key))
        == 1
    )


def test_only_rows_that_nearly_bind_are_measured_and_they_are_the_jacobians():
    model = Toy(rain, SHAPE, jacobian=slopes)
    found = model.search([model.ask(cap=0.9)], 100, "adjoint")
    near = 0.85 * NOMINAL.max() < NOMINAL
    assert model.spent == 1 + near.sum() + 1
    matrix = columns(found)
    assert matrix == pytest.approx(slopes(np.zeros(40)) * near, abs=1e-12)


def test_an_l1_answer_meets_its_goal_with_few_cells():
    _, best = controlled(80, cap=0.8, norm="l1", tolerance=0.01)
    assert best.miss <= 0.01
    assert np.count_nonzero(np.abs(best.heat) > 0.01 * best.norm) <= 8


def test_a_budget_buys_the_cap_whose_optimum_it_is():
    budget = optimum(lambda x: 0.7 * NOMINAL.max() - rain(x))
    _, best = controlled(120, cap=0.5, budget=budget, tolerance=0.01)
    assert best.norm <= budget * (1 + 1e-9)
    assert best.outputs.max() == pytest.approx(0.7 * NOMINAL.max(), rel=5e-3)


@pytest.mark.parametrize("spoil", [np.negative, np.flipud, np.zeros_like, lambda rows: 2 * rows])
def test_a_wrong_adjoint_is_refused(spoil):
    model = Toy(rain, SHAPE, jacobian=lambda heat, _: spoil(slopes(heat)))
    with pytest.raises(InputError, match="adjoint disagrees with a finite difference"):
        model.search([model.ask(cap=0.9)], 30, "adjoint")


def test_a_model_in_single_precision_passes_the_check():
    def rounded(heat, _):
        return rain((300 + heat).astype("f4") - 300.0).astype("f2").astype(float)

    model = Toy(rounded, SHAPE, jacobian=slopes)
    assert model.search([model.ask(cap=0.9)], 30, "adjoint").remeasure


def test_a_goal_left_without_rows_says_so_and_is_met_once_runs_allow():
    model = Toy(rain, SHAPE, jacobian=slopes)
    questions = [model.ask(cap=0.6, tolerance=0.01)]
    model.verify(questions, model.search(questions, 10, "adjoint"), 10)
    flank = {"region": {"y": [3, 6]}, "total_cap": 0.8, "tolerance": 0.01}
    questions.append(model.ask(**flank))
    starved = model.search(questions, 10, "adjoint")
    assert "leaves out 1 broken rows" in starved.notes[-1]
    model.verify(questions, starved, 10)
    _, best = model.verify(questions, model.search(questions, 90, "adjoint"), 90)
    assert best.miss <= 0.01
    least = optimum(lambda x: 0.8 * NOMINAL[3:7].sum() - rain(x)[3:7].sum())
    assert best.norm == pytest.approx(least, rel=0.015)
