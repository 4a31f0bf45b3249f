"""The miss, and what is refused before a run is spent."""

import numpy as np
import pytest
from scipy import sparse

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import Infeasible, InputError
from hpc_wxctl.solve.checks import check
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import Norm, Problem, Rows, Space
from hpc_wxctl.solve.solver import solve, trade_off


def problem_with(nominal, lower=-np.inf, upper=np.inf, norm=1.0, **keys):
    count = len(nominal)
    sides = (np.broadcast_to(side, count).astype(float) for side in (lower, upper))
    goal = Rows(sparse.identity(count, format="csr"), *sides, [f"row {i}" for i in range(count)])
    return Problem(np.array(nominal, dtype=float), goal, Norm(norm), **keys)


@pytest.mark.parametrize(
    ("nominal", "outputs", "miss"),
    [(10, 8.5, 0.25), (10, 7, 0), (6, 7, 0), (6, 8 + 1e-12, 0), (6, 8.001, np.inf)],
)
def test_a_goal_that_the_control_breaks_never_has_a_miss_of_zero(nominal, outputs, miss):
    assert problem_with([nominal], upper=8).miss(np.array([outputs])) == miss


def test_a_trade_off_shows_a_goal_that_the_bounds_break():
    """The first control must add 4 to an output of 6, and the second can take 2 off again."""
    problem = problem_with([6], upper=8, space=Space(lower=np.array([4, -np.inf])))
    curve = trade_off(Matrix.of(np.ones((2, 1))), problem, 3)
    assert [point.norm for point in curve] == pytest.approx([4, 5, 6])
    assert [point.miss for point in curve] == [np.inf, np.inf, 0]
    assert [point.violation for point in curve] == pytest.approx([2, 1, 0])


def test_a_trade_off_is_refused_if_the_bounds_alone_exceed_the_budget():
    problem = problem_with([6], upper=8, space=Space(lower=np.array([4, -np.inf])), budget=1.0)
    with pytest.raises(Infeasible, match="They need 4"):
        trade_off(Matrix.of(np.ones((2, 1))), problem, 3)


@pytest.mark.parametrize(
    ("sides", "controls", "nominal_known", "refused"),
    [
        ((1, 1), 20_000, False, True),
        ((1, 1), 5, False, False),
        ((0, 1), 20_000, False, True),
        ((-np.inf, 1), 20_000, False, False),
        ((-np.inf, 1), 20_000, True, True),
        ((-np.inf, 1), 500, True, False),
        ((0, 3), 20_000, True, False),
    ],
)
def test_too_many_binding_rows_are_refused_without_a_jacobian(
    sides, controls, nominal_known, refused
):
    problem = problem_with(np.full(12_001, 2), *sides)
    if refused:
        with pytest.raises(InputError, match="12,001 constraints may bind"):
            check(problem, controls, 12_001, nominal_known=nominal_known)
    else:
        check(problem, controls, 12_001, nominal_known=nominal_known)


@pytest.mark.parametrize("norm", [1.0, 2.0])
def test_rows_that_only_might_bind_are_never_refused(monkeypatch, norm):
    """Cutting the first output raises some of 600 others, which the nominal leaves well alone."""
    random = np.random.default_rng(0)
    jacobian = Matrix.of(np.c_[np.ones(60), random.standard_normal((60, 600))])
    problem = problem_with(np.r_[2, np.full(600, 0.7)], upper=1, norm=norm)
    expected = solve(jacobian, problem)
    monkeypatch.setattr(limits, "BINDING_ROWS", 10)
    check(problem, 60, 601)
    solution = solve(jacobian, problem)
    assert solution.status == "optimal"
    assert solution.norm == pytest.approx(expected.norm, rel=1e-5)
    assert solution.gap < 1e-6
