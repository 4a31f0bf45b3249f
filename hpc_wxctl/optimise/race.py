"""Refinement on members: which perturbation to try next, and on which of them.

Perturbations race one another. The leader is the one of best merit, going by the members that have
run it and by the surrogate for the rest. It is run first on those most likely to break the goal,
so a poor one is dropped after a few runs, and only a likely answer is run on all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.core.runs import Run
from hpc_wxctl.optimise.matrix import Linearisation, Sensitivity
from hpc_wxctl.optimise.refinement import DRAWS, STRICT
from hpc_wxctl.optimise.steps import at_sites, correction, few_enough
from hpc_wxctl.optimise.surrogate import Point, Surrogate
from hpc_wxctl.problem.goals import widened, with_margin
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import Problem, Rows

# Merit is the logarithm of the norm, plus a price for the miss. A chosen margin is only rough,
# so what is short of it is priced by its square: a little costs next to nothing.
MARGIN_PRICE = 6.0
FINE = 1.0  # for any miss beyond the tolerance, once a plan has come to rest just outside it
MOST_MARGIN = 0.25
COVERED = 0.95  # the chance that the margin brings a new member, or their mean, within the goal
FOLDS = 4
NEAR = 0.3  # the miss below which the margin is worth estimating
LEAST_GAIN = 0.01  # in merit, that pays for another trial
DOUBT = 1.5  # standard deviations within which a member may bind
# A step gives back a share of the leader, and then adds at most so many times the leader's norm.
STEPS = ((0.0, 0.1), (0.0, 0.3), (0.0, 0.8), (0.06, 0.15), (0.15, 0.4), (0.4, 1.0), (1.0, 2.5))
# The worst of many uncertain members looks worse than it is, and a step that fails still teaches.
# So if no step promises enough, the surrogate's doubts are scaled down.
CAUTIONS = (1.0, 0.5, 0.2)
INSIDE = 0.25  # a step aims this share of the leader's miss inside the goal


@dataclass(eq=False)
class Trial:
    """A perturbation, and what it did to the members that have run it."""

    run: Run  # on the unperturbed state
    perturbation: Array  # on the linearisation's controls
    norm: float
    outputs: Array  # (members, outputs), NaN for the others
    failed: bool = False  # on a member, so it can never be an answer
    allowed: bool = True  # by this problem; another's may only be learnt from

    @property
    def missing(self) -> Mask:
        return np.isnan(self.outputs[:, 0])


class Race:
    """Tell it of trials with `learn`, and ask it for the `leader`, a `step`, and who is `due`."""

    def __init__(
        self, problem: Problem, tolerance: float, linearisation: Linearisation, fixed: bool
    ) -> None:
        """With `fixed`, the problem has the user's margin in it, and gets no other."""
        self._problem, self._tolerance, self._fixed = _in_misses(problem), tolerance, fixed
        self._members = len(problem.goal.excesses(problem.nominal))
        quantiles = np.tile(ndtri((np.arange(DRAWS) + 0.5) / DRAWS), (len(problem.nominal), 1))
        self._draws = np.random.default_rng(0).permuted(quantiles, axis=1)
        self.margin = self._fine = 0.0
        self._points: dict[Trial, Point] = {}
        self.rebase(linearisation)

    @property
    def aim(self) -> Rows:
        """The goal with the margin, in units of a miss."""
        return with_margin(self._problem, self.margin).goal

    def rebase(self, linearisation: Linearisation) -> None:
        """Go on from another Jacobian, with all that has been learnt."""
        self._linearisation, matrix = linearisation, linearisation.matrix
        nominal, trials = self._problem.nominal, list(self._points)
        if not linearisation.has_adjoint and (whole := [t for t in trials if not t.missing.any()]):
            matrix = matrix.scaled(self._responsiveness(whole[0], matrix))
        self._space = linearisation.restrict(self._problem).space
        self._surrogate = Surrogate(matrix, nominal, matrix.column_norms(), self._members)
        self._points = {}
        self._learn(trials)

    def learn(self, trials: Sequence[Trial]) -> None:
        first = not self._points
        self._learn(trials)
        if first and trials:
            self.rebase(self._linearisation)

    def _learn(self, trials: Sequence[Trial]) -> None:
        for trial in trials:
            if trial not in self._points:
                self._points[trial] = self._surrogate.point(trial.perturbation)
        if known := [each for each in trials if each.norm and not each.missing.all()]:
            self._surrogate.learn([(self._points[each], each.outputs.ravel()) for each in known])

    def _responsiveness(self, trial: Trial, matrix: Sensitivity) -> Array:
        """By output, how strongly its member responded, beside the Jacobian that all share."""
        found = trial.outputs - self._problem.nominal.reshape(trial.outputs.shape)
        foreseen = np.linalg.norm(matrix.times(trial.perturbation)) / math.sqrt(self._members)
        ratios = np.linalg.norm(found, axis=1) / foreseen if foreseen else np.ones(self._members)
        return np.repeat(np.minimum(ratios, 1), found.shape[1])

    def miss(self, trial: Trial) -> float:
        return self._problem.goal.violation(self.expected(trial))

    def meets(self, trial: Trial) -> bool:
        return self.miss(trial) <= self._tolerance

    def insist(self) -> bool:
        """Make meeting the goal worth more than the last of the miss. Says whether that is new."""
        new, self._fine = not self._fine, FINE
        return new

    def rank(self, trial: Trial) -> tuple[float, float]:
        """The best answer has the best merit within the tolerance, or else the least miss."""
        return max(self.miss(trial), self._tolerance), self.merit(trial)

    def margin_of(self, trial: Trial) -> float:
        """The margin aimed at, or as much of it as this trial keeps."""
        kept = -self._problem.goal.risk(self._problem.goal.excesses(trial.outputs.ravel()))
        return float(np.clip(kept + self._tolerance, 0, self.margin))

    def expected(self, trial: Trial) -> Array:
        """All members' outputs, as they were run or as they are foreseen."""
        known = trial.outputs.ravel()
        if not trial.missing.any():
            return known
        return np.where(np.isnan(known), self._surrogate.expect(self._points[trial])[0], known)

    def leader(self, runs: int) -> Trial | None:
        """The best of those that have begun, and that so many more runs would complete."""
        alive = (t for t in self._points if t.allowed and not t.failed and not t.missing.all())
        near = (trial for trial in alive if trial.missing.sum() <= max(runs, 0))
        return min(near, key=self.merit, default=None)

    def merit(self, trial: Trial) -> float:
        return float(self._merit(trial.norm, self.expected(trial)))

    def clear_gain(self, trial: Trial) -> float:
        """The fall from its merit that is worth a trial. The last of a miss is worth little."""
        beyond = self.miss(trial) - self._tolerance
        return min(LEAST_GAIN, STRICT * beyond / 20) if beyond > 0 else LEAST_GAIN

    def due(self, trial: Trial) -> tuple[Indices, int]:
        """The members yet to run it, likeliest to bind first, and how many of them may bind."""
        if not trial.missing.any():
            return np.flatnonzero(trial.missing), 0
        aim, (mean, spread) = self.aim, self._surrogate.expect(self._points[trial])
        feared = _shifted(aim, DOUBT * abs(aim.matrix) @ spread).excesses(mean)
        level = np.sort(aim.excesses(self.expected(trial)))[-math.ceil(aim.tail)]
        order = np.argsort(-feared.astype(np.float32), kind="stable")
        order = order[trial.missing[order]]
        return order, int(np.count_nonzero(feared[order] >= min(level, 0)))

    def step(self, leader: Trial) -> Array | None:
        """The perturbation that promises most, if it promises enough."""
        centre, miss = self._points[leader], self.miss(leader)
        tangent = _Tangent(self._problem, self._linearisation, self._surrogate, centre)
        if not self._fixed and self._members > 1 and miss <= NEAR:
            margin = tangent.margin(leader.norm)
            self.margin = (self.margin + margin) / 2 if self.margin else margin
        goal = widened(self.aim, -INSIDE * min(miss, 4 * self._tolerance + 0.1))
        points = [
            self._surrogate.point(tangent.step(goal, back, length * leader.norm))
            for back, length in STEPS
        ]
        points += [centre.towards(point, 0.5) for point in points[-2:]]
        fresh = [
            point
            for point in points
            if few_enough(self._problem, point.perturbation) and self._is_new(point, centre)
        ]
        merit, least = self.merit(leader), self.clear_gain(leader)
        for caution in CAUTIONS:
            gains = [self._gain(point, merit, caution) for point in fresh]
            if max(gains, default=0) > least:
                return fresh[np.argmax(gains)].perturbation
        return None

    def as_foreseen(self) -> bool:
        """Whether every run did what the Jacobian said, within the tolerance."""
        goal, nominal = self._problem.goal, self._problem.nominal
        times = self._linearisation.matrix.times
        errors = (t.outputs.ravel() - nominal - times(t.perturbation) for t in self._points)
        return all(np.abs(goal.matrix @ np.nan_to_num(e)).max() <= self._tolerance for e in errors)

    def _merit(self, norm: float, outputs: Array) -> Array:
        """Of one set of outputs, or of several side by side."""
        miss, short = (
            np.maximum(goal.risk(goal.excesses(outputs)) - self._tolerance, 0)
            for goal in (self._problem.goal, self.aim)
        )
        price = STRICT * miss + MARGIN_PRICE * short**2
        if self._problem.budget is not None:
            return price + 1e-3 * norm / (self._problem.budget or 1.0)
        return price + self._fine * (miss > 0) + math.log(norm or 1e-300)

    def _gain(self, point: Point, merit: float, caution: float) -> float:
        """The expected improvement."""
        mean, spread = self._surrogate.expect(point)
        norm = size(self._problem.norm, self._space, point.perturbation)
        merits = self._merit(norm, mean[:, None] + caution * spread[:, None] * self._draws)
        return float(np.maximum(merit - merits, 0).mean())

    def _is_new(self, point: Point, centre: Point) -> bool:
        """Whether it goes somewhere else than a trial has, and keeps clear of one that failed."""
        length = self._surrogate.distance(point, centre)
        return bool(point.perturbation.any()) and all(
            self._surrogate.distance(point, other) > length / (2 if trial.failed else 10)
            for trial, other in self._points.items()
        )


class _Tangent:
    """Solves on the surrogate's tangent at one trial."""

    def __init__(
        self, problem: Problem, linearisation: Linearisation, surrogate: Surrogate, centre: Point
    ) -> None:
        self._matrix, nominal = surrogate.tangent(centre)
        self._whole, self._centre = problem, centre.perturbation
        self._posed: Callable[[Rows], Problem] = lambda goal: linearisation.restrict(
            replace(problem, nominal=nominal, goal=goal)
        )

    def step(self, goal: Rows, back: float, length: float) -> Array:
        """Giving back a share first sheds what earlier steps added in vain."""
        problem = self._posed(goal)
        if problem.budget is not None:
            kept = at_sites(problem, self._centre) if back < 1 else problem
            share = back or length / size(problem.norm, problem.space, self._centre) / 2
            return self._centre + share * (self._solved(kept) - self._centre)
        if back == 1:
            return self._solved(replace(problem, budget=length))
        start = self._centre + back * (self._least - self._centre)
        outputs = problem.nominal + self._matrix.times(start)
        limited = replace(problem, budget=length)
        return start + correction(self._matrix, limited, start, problem.goal, outputs)

    def margin(self, norm: float) -> float:
        """By cross-validation: how far short members fall of a plan that was made without them."""
        whole, problem = self._whole, at_sites(self._posed(self._whole.goal), self._centre)
        goal, violations = problem.goal, whole.goal.excesses(whole.nominal)
        folds, short = np.arange(len(violations)) % FOLDS, np.zeros(len(violations))
        for fold in np.unique(folds):
            others = _shifted(goal, np.where(folds[goal.members] == fold, -np.inf, 0))
            plan = self._solved(replace(problem, goal=others, budget=problem.budget or 2 * norm))
            outputs = problem.nominal + self._matrix.times(plan)
            excesses = whole.goal.excesses(outputs) - others.violation(outputs)
            short[folds == fold] = excesses[folds == fold]
        share = _at_most(whole.goal, short)
        return float(np.clip(share / max(1 - share, 1e-9), 0, MOST_MARGIN))

    @cached_property
    def _least(self) -> Array:
        """What the bounds and the user's rows demand, whatever the goal."""
        problem = at_sites(self._posed(self._whole.goal), self._centre)
        return self._solved(replace(problem, goal=Rows.none(len(problem.nominal))))

    def _solved(self, problem: Problem) -> Array:
        return self._matrix.solve(problem).perturbation


def _at_most(goal: Rows, excesses: Array) -> float:
    """What new members' excess is likely to stay below, going by this sample of them.

    A mean, or that of the worst share, gets its standard error from its terms past the quantile.
    """
    if goal.tail == 1:
        return float(np.quantile(excesses, COVERED))
    terms = np.maximum(excesses - np.sort(excesses)[-math.ceil(goal.tail)], 0)
    error = math.sqrt(len(terms)) * terms.std(ddof=1) / goal.tail
    return float(goal.risk(excesses) + ndtri(COVERED) * error)


def _in_misses(problem: Problem) -> Problem:
    """With rows whose excess is a miss. If all members must meet it, that is each one's own."""
    goal = problem.goal
    whole = goal.violation(problem.nominal) or np.abs(problem.nominal).max() or 1.0
    own = goal.excesses(problem.nominal)[goal.members]
    units = np.where((own > 0) & (goal.share == 1), own, whole)
    matrix = sparse.csr_matrix(sparse.diags(1 / units) @ goal.matrix)
    goal = replace(goal, matrix=matrix, lower=goal.lower / units, upper=goal.upper / units)
    return replace(problem, goal=goal)


def _shifted(goal: Rows, amounts: Array) -> Rows:
    """The goal with so much added to each row's excess."""
    return replace(goal, lower=goal.lower + amounts, upper=goal.upper - amounts)
