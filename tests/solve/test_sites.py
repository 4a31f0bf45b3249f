"""At most N sites, against CVXPY on every choice of them."""

from dataclasses import replace
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from solve.ensembles import draw_ensemble
from solve.test_against_cvxpy import GOALS, MATRICES, draw

from hpc_wxctl.measure.matrix import Sensitivity
from hpc_wxctl.solve.problem import Sites


def exhaustive(drawn, sites, budget=None):
    """The least violation of any choice of sites, and the least norm of those that have none."""
    size, violations, constraints = drawn.stated()
    [x], slack = size.variables(), cp.Variable(nonneg=True)
    closed = cp.Parameter(len(sites.places))
    constraints += [cp.multiply(closed, x) == 0, *(each <= slack for each in violations)]
    constraints += [] if budget is None else [size <= budget]
    nearest = cp.Problem(cp.Minimize(slack), constraints)
    smallest = cp.Problem(cp.Minimize(size), [*constraints, slack == 0])
    accuracy, scores = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}, []
    for chosen in combinations(np.unique(sites.places), sites.most):
        closed.value = 1.0 * ~np.isin(sites.places, chosen)
        least = nearest.solve(cp.CLARABEL, **accuracy)
        scores.append((least, 0) if least > 1e-7 else (0, smallest.solve(cp.CLARABEL, **accuracy)))
    return min(scores)


def drawn_case(seed):
    """Of 6 places. A third have members, and a third a budget."""
    random = np.random.default_rng(seed)
    space = random.choice(["free", "weighted", "box", "one sign", "off zero"])
    case = seed, ["l1", "l2"][seed % 2], GOALS[seed // 2 % 8], space, random.choice(MATRICES)
    drawn = draw(*case) if seed % 3 else draw_ensemble(*case, random.choice([0, 0.5, 1]), count=3)
    places = random.permutation(len(drawn.jacobian)) % 6
    places[np.clip(0 * places, drawn.space.lower, drawn.space.upper) != 0] = 0
    budget = random.uniform(0.5, 5) if random.random() < 1 / 3 else None
    return drawn, Sites(int(random.integers(1, 4)), places), budget


@pytest.mark.parametrize("seed", range(16))
def test_the_sites_are_those_of_an_exhaustive_search(seed):
    drawn, sites, budget = drawn_case(seed)
    problem = replace(drawn.problem(budget=budget), sites=sites)
    solution = Sensitivity.of(drawn.jacobian).solve(problem)
    violation, norm = exhaustive(drawn, sites, budget)
    assert len(np.unique(sites.places[solution.perturbation != 0])) <= sites.most
    possible = violation < np.inf and (budget or not violation)
    assert solution.status == ("optimal" if possible else "infeasible")
    if violation < np.inf:
        drawn.assert_attains(solution, violation * (1 + 1e-6) + 1e-6 * bool(violation))
    if not violation:
        assert solution.norm == pytest.approx(norm, rel=1e-6, abs=1e-9)
