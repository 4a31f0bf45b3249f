"""Refinement for a model with an adjoint: linearise again at each run, and solve again.

This is sequential convex programming. Where it comes to rest, the answer is optimal on the
Jacobian at the answer itself, which makes it a local optimum of the nonlinear model.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.adjoint import Gradients, spread
from hpc_wxctl.optimise.matrix import Sensitivity
from hpc_wxctl.optimise.refinement import Refinement, Sample
from hpc_wxctl.optimise.steps import LONGEST, at_sites, correction, few_enough
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import Problem, Rows, Solution, excess

LEAST_GAIN = 1e-3  # of the norm, that pays for linearising again
MOVE_GAIN = 0.02  # likewise, for starting again at other sites
NEARLY = 0.1  # of the uncontrolled violation: the slack of a row that may bind at the next run
GRADIENT_SHARE = 0.2  # of the runs left, for the gradients at one point


class Descent(Refinement):
    """Each step corrects the last run, and goes a share of the way on to the answer afresh."""

    reserve = 4  # the last runs only correct

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        tolerance: float,
        matrix: Sensitivity,
        gradients: Gradients,
        key: str,
    ) -> None:
        super().__init__(problem, solution, tolerance, matrix)
        self._gradients, self._key = gradients, key
        self._multipliers = solution.multipliers
        self._share, self._reach, self._onward = 1.0, LONGEST, np.zeros(len(solution.perturbation))
        self._failures = 0

    def propose(self, count: int, left: int) -> list[Array]:
        """The next perturbation, after as many of the runs left as pay for gradients."""
        if not self.samples:
            return self._retreat()
        # The linear answer comes first, but another's trial may be a better start.
        last = self.samples[-1] if self.samples[1:] else min(self._starts, key=self.rank)
        problem = self._problem
        centre, met = last.point.perturbation, last.miss <= self._tolerance
        self._heed(last)
        if left > self.reserve or not self._covers(last):
            self._linearise(last, min(max(int(GRADIENT_SHARE * left), 1), left - 1))
        matrix, goal = self._gradients.at(centre), self._gradients.measured(problem.goal)
        tangent = replace(problem, nominal=last.outputs - matrix.times(centre), goal=goal, terms=())
        afresh = matrix.solve(tangent)
        if not few_enough(problem, np.abs(centre) + np.abs(afresh.perturbation)):
            elsewhere, afresh = afresh, matrix.solve(at_sites(tangent, centre))
            if self._pays_to_move(elsewhere, afresh) and left > 2 * self.reserve:
                return [elsewhere.perturbation]
        self._multipliers = afresh.multipliers if afresh.multipliers.any() else self._multipliers
        corrected = centre
        if problem.budget is None:
            pinned = _pinned(goal, afresh.outputs, 1e-6 * self._violation)
            corrected = centre + correction(matrix, tangent, centre, pinned, last.outputs)

        onward = afresh.perturbation - corrected
        self._share = self._share / 2 if onward @ self._onward < 0 else min(1.5 * self._share, 1)
        self._onward = onward
        gain = self._share * (
            1 - afresh.norm / (self._size(corrected) or 1.0)
            if problem.budget is None
            else last.miss - problem.miss(afresh.outputs)
        )
        settled = gain < LEAST_GAIN or (left <= self.reserve and problem.budget is None)
        step = corrected - centre + (0 if settled else self._share) * onward
        saving = 1 - self._size(centre + step) / (last.norm or 1.0)
        if not step.any() or (settled and met and saving < LEAST_GAIN):
            return []
        return [centre + min(self._reach * last.norm / self._size(step), 1) * step]

    def _pays_to_move(self, elsewhere: Solution, here: Solution) -> bool:
        """Whether other sites promise clearly more, and have not been tried."""
        sites, miss = self._problem.sites, self._problem.miss
        assert sites
        chosen = sites.used(elsewhere.perturbation)
        tried = (*(sample.point for sample in self.samples), *self.failed)
        if any(np.array_equal(chosen, sites.used(point.perturbation)) for point in tried):
            return False
        nearer = miss(elsewhere.outputs) < miss(here.outputs) - self._tolerance
        return nearer or elsewhere.norm < (1 - MOVE_GAIN) * here.norm

    def _heed(self, last: Sample) -> None:
        """Take shorter steps after one that failed, or left the goal much further off."""
        before = self.samples[-2:][0].miss
        if len(self.failed) > self._failures or last.miss > max(before, 0.25):
            self._reach, self._share = self._reach / 2, self._share / 2
        else:
            self._reach = min(1.5 * self._reach, LONGEST)
        self._failures = len(self.failed)

    def _covers(self, last: Sample) -> bool:
        """Whether every row that the run breaks beyond the tolerance has a gradient."""
        slack = -self._tolerance * self._violation
        return not len(self._gradients.wanted(self._problem.goal, last.outputs, slack, 1))

    def _linearise(self, last: Sample, count: int) -> None:
        """New rows that bind come first. One gradient, of the Lagrangian, stands for the rest."""
        goal, gradients = self._problem.goal, self._gradients
        new = gradients.wanted(goal, last.outputs, NEARLY * self._violation, count)
        broken = excess(goal.matrix @ last.outputs, goal.lower, goal.upper)[new] > 0
        if len(new) == count > 1 or not broken.any():
            new = gradients.wanted(goal, last.outputs, NEARLY * self._violation, max(count - 1, 0))
        weights = goal.matrix[new].toarray()
        binding = np.abs(goal.matrix @ self._multipliers) * gradients.known(goal)
        binding[binding < 1e-6 * binding.max()] = 0
        if np.count_nonzero(binding) > (spare := count - len(new)) > 0:
            lagrangian = self._multipliers / np.linalg.norm(self._multipliers)
            weights, spare = np.vstack([weights, lagrangian]), spare - 1
        weights = np.vstack([weights, goal.matrix[spread(binding, spare)].toarray()])
        gradients.measure(last.point.perturbation, weights, "gradients", problem=self._key)

    def _size(self, perturbation: Array) -> float:
        return size(self._problem.norm, self._problem.space, perturbation)


def _pinned(goal: Rows, outputs: Array, within: float) -> Rows:
    """The goal with the rows that bind at these outputs held there, so that overshoot is undone."""
    values = goal.matrix @ outputs
    binds = excess(values, goal.lower, goal.upper) > -within
    return replace(
        goal, lower=np.where(binds, values, goal.lower), upper=np.where(binds, values, goal.upper)
    )
