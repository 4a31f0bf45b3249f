"""The perturbations to consider after a run. All keep the bounds, limits, budget and sites."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.matrix import Sensitivity
from hpc_wxctl.optimise.surrogate import Point, Surrogate
from hpc_wxctl.problem.goals import widened
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import Problem, Rows, Solution, excess

LEFT = (0.4, 0.7)  # shares of the violation that a partial correction leaves
INSIDE = 0.25  # how far inside the goal a correction may aim, likewise
SHARES = (0.1, 0.25, 0.5, 1.0)  # of the way from a correction to the answer solved afresh
LONGEST = 0.5  # a Newton step, over the norm of the run that it starts from


class Steps:
    """Solves on the surrogate's tangent at one run.

    Solving afresh gives the least norm, but may land far from what has been run. A correction, the
    least change to the run that meets the goal, is surer. Points between the two meet it as well.
    """

    def __init__(
        self, problem: Problem, surrogate: Surrogate, centre: Point, outputs: Array, slack: float
    ) -> None:
        """`slack` is the violation that is tolerated."""
        self._surrogate, self._centre, self._outputs = surrogate, centre, outputs
        self._matrix, nominal = surrogate.tangent(centre)
        self._problem = replace(problem, nominal=nominal, terms=())
        self._violation, self._enough = problem.goal.violation(outputs), enough(problem, outputs)
        self._slack = slack

    @cached_property
    def _correction(self) -> Point:
        return self._corrected(self._problem.goal, self._outputs)

    @cached_property
    def _afresh(self) -> Point:
        return self._solved(self._problem)

    def _onward(self, problem: Problem, afresh: Point) -> Point:
        """That answer, or the best at the centre's sites if the way to it would pass too many."""
        centre = self._centre.perturbation
        if few_enough(problem, np.abs(centre) + np.abs(afresh.perturbation)):
            return afresh
        return self._solved(at_sites(problem, centre))

    @property
    def remaining(self) -> float:
        """How far the goal still is."""
        return self._surrogate.distance(self._centre, self._correction)

    def newton(self, norm: float) -> Point:
        """The whole correction, unless it is long beside the centre's `norm`."""
        point = self._correction.towards(self._onward(self._problem, self._afresh), SHARES[0])
        change = point.perturbation - self._centre.perturbation
        length = size(self._problem.norm, self._problem.space, change)
        return self._centre.towards(point, min(LONGEST * norm / (length or 1.0), 1.0))

    @cached_property
    def candidates(self) -> list[Point]:
        """Corrections that go part of the way or beyond it, and points on to a fresh answer."""
        problem, onward = self._problem, self._onward(self._problem, self._afresh)
        elsewhere = [] if onward is self._afresh else [self._afresh]
        if problem.budget is not None:
            return [self._centre.towards(onward, share) for share in SHARES] + elsewhere
        lines = [(self._correction, onward)]
        partial = [self._surrogate.point(self._enough * self._centre.perturbation)]
        if self._violation:
            inside = widened(problem.goal, -INSIDE * max(self._violation, self._slack))
            deeper = replace(problem, goal=inside)
            far = self._onward(deeper, self._solved(deeper))
            lines.append((self._corrected(inside, self._outputs), far))
            goals = (widened(problem.goal, left * self._violation) for left in LEFT)
            partial = [self._corrected(goal, self._outputs) for goal in goals]
        along = [near.towards(far, share) for near, far in lines for share in (0, *SHARES)]
        return partial + along + elsewhere

    def scattered(self, random: np.random.Generator) -> Point:
        """A step for outputs that are somewhat off, to learn the response in a new direction."""
        problem = self._problem
        error = random.normal(0, self._violation / 2, len(self._outputs))
        error *= self._surrogate.erring
        if problem.budget is None:
            half = widened(problem.goal, problem.goal.violation(self._outputs + error) / 2)
            return self._corrected(half, self._outputs + error)
        erring = replace(problem, nominal=problem.nominal + error)
        return self._centre.towards(self._onward(erring, self._solved(erring)), 0.5)

    def _solved(self, problem: Problem) -> Point:
        return self._surrogate.point(self._matrix.solve(problem).perturbation)

    def _corrected(self, goal: Rows, outputs: Array) -> Point:
        """The centre plus the smallest change that takes these outputs to the goal."""
        if not goal.violation(outputs):
            return self._centre
        centre = self._centre.perturbation
        change = correction(self._matrix, self._problem, centre, goal, outputs)
        return self._surrogate.point(centre + change)


def enough(problem: Problem, outputs: Array) -> float:
    """The share of a run's perturbation that would just meet the goal, were the model linear."""
    goal, space = problem.goal, problem.space
    before, after = (
        excess(goal.matrix @ each, goal.lower, goal.upper) for each in (problem.nominal, outputs)
    )
    hemmed_in = problem.limits or np.any(excess(np.zeros(1), space.lower, space.upper) > 0)
    if hemmed_in or (after > 0).any() or not (broken := before > 0).any():
        return 1.0
    return float(np.max(before[broken] / (before[broken] - after[broken])))


def correction(
    matrix: Sensitivity, problem: Problem, centre: Array, goal: Rows, outputs: Array
) -> Array:
    """The least change to a run that takes its outputs to the goal, within the problem's bounds."""
    problem = at_sites(problem, centre)
    space, limits = problem.space, problem.limits
    entries = space.entries(centre)
    space = replace(
        space,
        lower=np.minimum(space.lower - entries, 0),
        upper=np.maximum(space.upper - entries, 0),
    )
    if limits is not None:
        used = limits.matrix @ centre
        limits = replace(limits, lower=limits.lower - used, upper=limits.upper - used)
    change = replace(problem, nominal=outputs, goal=goal, space=space, limits=limits)
    return matrix.solve(change).perturbation


def few_enough(problem: Problem, perturbation: Array) -> bool:
    """Whether it changes no more sites than the problem allows."""
    return not problem.sites or len(problem.sites.used(perturbation)) <= problem.sites.most


def at_sites(problem: Problem, perturbation: Array) -> Problem:
    """If sites are counted, the convex problem on those that this perturbation uses."""
    if not problem.sites or not perturbation.any():
        return problem
    used, space = np.isin(problem.sites.places, problem.sites.used(perturbation)), problem.space
    lower, upper = (np.where(used, bound, 0.0) for bound in (space.lower, space.upper))
    return replace(problem, space=replace(space, lower=lower, upper=upper), sites=None)


def sites(problem: Problem, solution: Solution, matrix: Sensitivity, most: int) -> list[Array]:
    """For an answer of a few sites, the most effective sites one by one, each at the answer's norm.

    ℓ1 puts into one cell many times the step that its column was measured with. At that size
    another cell is often the better one, and only a run can tell.
    """
    space = problem.space
    sparse = problem.norm.p == 1 and np.count_nonzero(solution.perturbation) <= most / 2
    if not sparse or space.basis is not None or problem.limits is not None:
        return []
    cost = np.broadcast_to(space.measure * space.scale, solution.perturbation.shape)
    gradient = matrix.transposed_times(solution.multipliers)
    amounts = np.clip(np.sign(gradient) * solution.norm / cost, space.lower, space.upper)
    best = np.argsort(-(gradient * amounts).astype(np.float32), kind="stable")[:most]
    return [np.where(np.arange(len(amounts)) == site, amounts, 0) for site in best if amounts[site]]
