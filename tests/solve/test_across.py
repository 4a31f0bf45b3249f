"""One change for several linear members: for all, for their mean, or for a share of them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from solve.ensembles import draw_ensemble

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.solve import scaled
from hpc_wxctl.solve.problem import Norm, Problem, Rows, Space

ACROSS = {"all": 1.0, "mean": 0.0, "share": 0.6}


def assert_is_cvxpys(drawn, linear=None):
    problem = drawn.problem()
    solution = (linear or Sensitivity.of(drawn.jacobian)).solve(problem)
    drawn.assert_attains(solution, 0.0)
    assert solution.status == "optimal"
    assert solution.norm == pytest.approx(drawn.least_norm(), rel=1e-6)
    return solution


@pytest.mark.parametrize("across", ACROSS)
@pytest.mark.parametrize("norm", ["l1", "l2"])
@pytest.mark.parametrize(
    ("goal", "space"), [("band", "free"), ("cap", "weighted"), ("own rows", "box")]
)
def test_each_kind_of_across_is_cvxpys_optimum(across, norm, goal, space):
    assert_is_cvxpys(draw_ensemble(1, norm, goal, space, "plain", ACROSS[across], count=4))


@pytest.mark.parametrize(
    ("norm", "space", "share"),
    [("linf", "free", 0.0), (1.5, "box", 0.6), ("mix", "off zero", 0.3), ("l1", "basis", 0.6)],
)
def test_so_are_the_other_norms_and_a_basis(norm, space, share):
    assert_is_cvxpys(draw_ensemble(1, norm, "own rows", space, "plain", share, count=3))


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_rows_taken_in_as_they_bind_on_a_factored_matrix_give_the_same(monkeypatch, norm):
    monkeypatch.setattr(scaled, "FEW_ROWS", 8)
    drawn = draw_ensemble(2, norm, "cap", "free", "plain", 0.5)
    directions, responses = np.eye(len(drawn.jacobian)), drawn.jacobian
    mean, correction = (
        Sensitivity.factored(Spread.of(Leader(), directions[part].T.copy()), responses[part])
        for part in (slice(2, None), slice(2))
    )
    assert_is_cvxpys(drawn, mean + correction)


@pytest.mark.parametrize(("norm", "share"), [("l1", 0.0), ("l2", 0.6)])
def test_a_budget_a_trade_off_and_the_nearest_goal_are_cvxpys(norm, share):
    drawn = draw_ensemble(3, norm, "reference", "box", "narrow", share, count=3)
    linear, problem = Sensitivity.of(drawn.jacobian), drawn.problem()
    nearest = linear.solve(problem)
    assert nearest.status == "infeasible"
    assert "in member" in nearest.conflict
    least = drawn.least_violation()
    assert problem.goal.violation(nearest.outputs) == pytest.approx(least, rel=1e-6)
    middle = linear.trade_off(problem, 3)[1]
    assert middle.violation == pytest.approx(drawn.least_violation(middle.norm), rel=1e-6)
    bought = linear.solve(replace(problem, budget=middle.norm))
    drawn.assert_attains(bought, middle.violation)


def three_members(upper, share):
    """One control lowers their single outputs of 5, 3 and 1 at rates of 1, 2 and 3."""
    rows = sparse.identity(3, format="csr"), np.full(3, -np.inf), np.array(upper), "abc"
    problem = Problem(np.array([5.0, 3, 1]), Rows(*rows, np.arange(3), share), Norm(2.0))
    return Sensitivity.of(np.array([[-1.0, -2, -3]])), problem


@pytest.mark.parametrize(
    ("upper", "share", "weights"),
    [
        ([0, 0, 0], 1.0, [1, 0, 0]),
        ([0, 0, 0], 0.5, [2, 1, 0]),
        ([0, 0, 0], 0.0, [1, 1, 1]),
        ([np.inf, 0, 0], 0.0, [0, 1, 1]),
    ],
)
def test_the_worst_members_meet_the_goal_on_average_and_bear_the_multipliers(upper, share, weights):
    linear, problem = three_members(upper, share)
    solution, rate = linear.solve(problem), np.dot(weights, [1, 2, 3])
    assert solution.perturbation == pytest.approx([weights @ problem.nominal / rate])
    assert solution.multipliers == pytest.approx(-np.array(weights) / rate, abs=1e-8)


def test_a_mean_that_is_met_already_needs_no_change_though_a_member_breaks_the_goal():
    linear, problem = three_members([3.0, 3, 3], 0.0)
    assert linear.solve(problem).norm == 0
    assert linear.solve(replace(problem, space=Space(upper=0.0))).status == "optimal"


def test_a_share_outside_0_to_1_is_refused():
    linear, problem = three_members([0.0, 0, 0], 1.5)
    with pytest.raises(InputError, match=r"share of 1\.5"):
        linear.solve(problem)
