"""Seeded random problems of every kind, stated once as settings and once more in CVXPY."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.solve.problem import Rows, Space

NORMS = ["l1", "l2", "linf", 1.5, 3, "mix"]
GOALS = ["reference", "field", "band", "cap", "millimetres", "total", "regions", "own rows"]
SPACES = ["free", "weighted", "box", "one sign", "off zero", "basis"]
MATRICES = ["plain", "deficient", "narrow", "ill-conditioned"]
SURFACE = Surface(y=np.arange(4.0), x=np.arange(3.0))
OUTPUTS = 12
SHARE = 0.3


@dataclass
class Drawn:
    jacobian: np.ndarray
    nominal: np.ndarray
    keys: dict
    space: Space
    norm: object
    broken_by: object  # CVXPY outputs -> expressions that the goal keeps at or below zero

    def problem(self, **more):
        share = {"l2_share": SHARE} if self.norm == "mix" else {}
        settings = ProblemSettings(name="p", norm=self.norm, **share, **self.keys, **more)
        return pose(settings, self.nominal, SURFACE, self.space, len(self.jacobian))

    def least_norm(self, slack=0.0):
        size, violations, constraints = self.stated()
        return optimum(size, constraints + [each <= slack for each in violations])

    def least_violation(self, budget=None):
        size, violations, constraints = self.stated()
        slack = cp.Variable(nonneg=True)
        constraints += [] if budget is None else [size <= budget]
        return optimum(slack, constraints + [each <= slack for each in violations])

    def assert_attains(self, solution, violation):
        """The perturbation itself, judged by CVXPY's statement of the problem."""
        size, violations, constraints = self.stated()
        [x] = size.variables()
        x.value = solution.perturbation
        assert size.value == pytest.approx(solution.norm, rel=1e-6, abs=1e-9)
        assert max(np.max(each.value) for each in violations) <= violation + 1e-7
        assert all(np.max(each.violation()) < 1e-7 for each in constraints)
        assert solution.residual < 1e-7
        assert solution.gap < 1e-6

    def stated(self):
        x, space, keys = cp.Variable(len(self.jacobian)), self.space, self.keys
        field = x if space.basis is None else space.basis @ x
        constraints = [field >= space.lower] if np.isfinite(space.lower).all() else []
        constraints += [field <= space.upper] if np.isfinite(space.upper).all() else []
        if "A" in keys:
            constraints += [keys["A"] @ x <= keys["b"], keys["A_eq"] @ x == keys["b_eq"]]

        def lp(p):
            return cp.norm(cp.multiply(space.scale * space.measure ** (1 / p), field), p)

        named = {"l1": 1, "l2": 2, "linf": np.inf}.get(self.norm, self.norm)
        size = (1 - SHARE) * lp(1) + SHARE * lp(2) if self.norm == "mix" else lp(named)
        return size, self.broken_by(self.nominal + self.jacobian.T @ x), constraints


def optimum(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def draw(seed, norm, goal, space, matrix):
    random = np.random.default_rng(seed)
    jacobian = draw_matrix(random, matrix)
    nominal = random.uniform(1, 5, OUTPUTS) * jacobian.any(axis=0)
    space = draw_space(random, space, len(jacobian))
    keys, broken_by = draw_goal(random, goal, jacobian, nominal, space)
    return Drawn(jacobian, nominal, keys, space, norm, broken_by)


def draw_matrix(random, kind):
    jacobian = random.standard_normal((7 if kind == "narrow" else 40, OUTPUTS))
    if kind == "deficient":
        jacobian[:, 2], jacobian[5] = 0, 0
        jacobian[:, 7] = jacobian[:, 0] - 2 * jacobian[:, 1]
        jacobian[:, 9], jacobian[3] = jacobian[:, 8], jacobian[4]
    if kind == "ill-conditioned":
        left, values, right = np.linalg.svd(jacobian, full_matrices=False)
        jacobian = left * np.geomspace(values[0], values[0] / 1e3, OUTPUTS) @ right
    return jacobian


def draw_space(random, kind, controls):
    if kind == "free":
        return Space()
    entries = 3 * controls if kind == "basis" else controls
    space = Space(measure=random.uniform(1, 9, entries), scale=10 ** random.uniform(-1, 1, entries))
    room = random.uniform(0.02, 0.3, (2, entries))
    if kind == "one sign":
        return replace(space, upper=0.0)
    if kind == "off zero":
        lower = np.where(np.arange(entries) % 5, -room[0], room[0] / 5)
        return replace(space, lower=lower, upper=lower + 2 * room[1] * (np.arange(entries) % 7 > 0))
    if kind == "basis":
        bumps = np.maximum(
            0, 1 - np.abs(np.arange(entries)[:, None] / 3 - np.arange(controls)) / 1.7
        )
        space = replace(space, basis=sparse.csr_matrix(bumps))
    return space if kind == "weighted" else replace(space, lower=-room[0], upper=room[1])


def draw_goal(random, kind, jacobian, rain, space):
    allowed = random.uniform(-0.02, 0.02, len(jacobian))
    if space.basis is None:
        allowed = np.clip(5 * allowed, space.lower, space.upper)
    field, peak = rain + allowed @ jacobian, rain.max()
    north, mask = np.arange(OUTPUTS) >= 6, np.arange(OUTPUTS) % 2 == 1
    own, equal = random.standard_normal((2, 2, len(jacobian)))
    return {
        "reference": ({"reference": 0.9}, lambda y: [cp.abs(y - 0.9 * rain)]),
        "field": ({"reference": field.reshape(4, 3)}, lambda y: [cp.abs(y - field)]),
        "band": ({"reference": 0.8, "band": 0.3}, lambda y: [cp.abs(y - 0.8 * rain) - 0.3]),
        "cap": (
            {"cap": 0.8, "floor": 0.7, "wetter_mm": 0.1},
            lambda y: [y - 0.8 * peak, 0.7 * rain - y, y - rain - 0.1],
        ),
        "millimetres": (
            {"cap_mm": 3.8, "floor_mm": 2.0, "mean_cap_mm": 3, "mean_floor_mm": 2.8, "mask": mask},
            lambda y: [y[mask] - 3.8, 2 - y[mask], cp.abs(cp.sum(y[mask]) / 6 - 2.9) - 0.1],
        ),
        "total": (
            {"total_cap": 0.9, "region": {"y": [2, 3]}},
            lambda y: [cp.sum(y[north] - 0.9 * rain[north]) / 6],
        ),
        "regions": (
            {
                "constraints": [
                    {"cap": 0.85, "region": {"y": [2, 3]}},
                    {"total_floor": 1.05, "region": {"y": [0, 1]}},
                    {"reference": 1.0, "band": 0.6, "mask": mask},
                ]
            },
            lambda y: [
                y[north] - 0.85 * rain[north].max(),
                cp.sum(1.05 * rain[~north] - y[~north]) / 6,
                cp.abs(y - rain)[mask] - 0.6,
            ],
        ),
        "own rows": (
            {"cap": 0.9, "A": own, "b": own @ allowed, "A_eq": equal, "b_eq": equal @ allowed},
            lambda y: [y - 0.9 * peak],
        ),
    }[kind]


def cases(count):
    """Each norm meets each goal in turn, with a random space and matrix."""
    random = np.random.default_rng(count)
    drawn = [(SPACES[random.integers(6)], MATRICES[random.integers(4)]) for _ in range(count)]
    return [(seed, NORMS[seed % 6], GOALS[seed // 6 % 8], *drawn[seed]) for seed in range(count)]


@pytest.mark.parametrize("case", cases(192), ids=str)
def test_the_optimum_or_the_nearest_goal_is_cvxpys(case):
    drawn = draw(*case)
    problem = drawn.problem()
    solution = Sensitivity.of(drawn.jacobian).solve(problem)
    least = drawn.least_violation()
    drawn.assert_attains(solution, problem.goal.violation(solution.outputs))
    beyond = 1e-6 if solution.conflict else 1e-7  # the nearest goal lies just inside the possible
    assert problem.goal.violation(solution.outputs) == pytest.approx(least, rel=1e-6, abs=beyond)
    assert solution.status == ("infeasible" if least > 1e-7 else "optimal")
    if solution.status == "optimal":
        assert solution.norm == pytest.approx(drawn.least_norm(), rel=1e-6, abs=1e-9)


@pytest.mark.both_installs
@pytest.mark.parametrize("case", cases(48), ids=str)
def test_a_budget_buys_as_much_as_cvxpy_finds(case):
    drawn = draw(*case)
    linear = Sensitivity.of(drawn.jacobian)
    budget = 0.7 * linear.solve(drawn.problem()).norm
    problem = drawn.problem(budget=budget)
    solution, least = linear.solve(problem), drawn.least_violation(budget)
    if least == np.inf:
        assert "budget" in solution.conflict
    else:
        drawn.assert_attains(solution, problem.goal.violation(solution.outputs))
        assert solution.status == "optimal"
        assert solution.norm <= budget * (1 + 1e-9)
        assert problem.goal.violation(solution.outputs) == pytest.approx(least, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("case", cases(96), ids=str)
def test_rows_scaled_from_1e_minus_9_to_1e3_give_the_same_verdict_and_norm(case):
    drawn = draw(*case)
    problem, expected = drawn.problem(), drawn.least_norm()
    goal, rows = problem.goal, len(problem.goal.names)
    factors = np.random.default_rng(case[0]).permutation(np.geomspace(1e-9, 1e3, rows))
    each = sparse.identity(rows, format="csr")
    scaled = replace(
        problem,
        nominal=factors * (goal.matrix @ drawn.nominal),
        goal=Rows(each, factors * goal.lower, factors * goal.upper, goal.names),
    )
    solution = Sensitivity.of(drawn.jacobian @ goal.matrix.T * factors).solve(scaled)
    assert solution.status == ("infeasible" if expected == np.inf else "optimal")
    if solution.status == "optimal":
        assert solution.norm == pytest.approx(expected, rel=1e-6, abs=1e-9)
        assert goal.violation(drawn.nominal + solution.perturbation @ drawn.jacobian) < 1e-7


@pytest.mark.parametrize("norm", NORMS)
def test_every_point_of_a_trade_off_is_an_optimum(norm):
    drawn = draw(1, norm, "band", "box", "plain")
    problem = drawn.problem()
    curve = Sensitivity.of(drawn.jacobian).trade_off(problem, 5)
    uncontrolled = problem.goal.violation(drawn.nominal)
    assert [point.miss for point in curve] == pytest.approx([1, 0.75, 0.5, 0.25, 0])
    expected = [drawn.least_norm(point.miss * uncontrolled) for point in curve]
    assert [point.norm for point in curve] == pytest.approx(expected, rel=1e-6, abs=1e-8)
