"""Which change to try next, from the best trial so far. All keep the problem's limits.

Two kinds of problem are solved on the surrogate's tangent at that trial. A *correction* is the
least addition to the trial that meets the goal; it is no longer than the trial itself, and so stays
near what is known. The *fresh answer* is the least change of all that meets it; it has the lower
norm, but may land far from any trial.
Of the changes between the two, the one is run whose merit is expected to improve most on the best
trial's, given how unsure the surrogate is there.

Where many outputs bind, the last part of an exact fit costs most and is least sure. So a second
correction goes only halfway, and the fresh answer may miss by as much as the trial does, up to half
the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.optimise.feasible import FeasibleSet
from hpc_wxctl.optimise.linearisation import with_rows
from hpc_wxctl.optimise.search import ROUND
from hpc_wxctl.optimise.sensitivity import LinearAnswer, Sensitivity
from hpc_wxctl.optimise.surrogate import Surrogate
from hpc_wxctl.optimise.trials import Trial
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.problem.goals import widened, with_margin
from hpc_wxctl.solve.problem import Problem, Rows

MISS_PRICE = 20.0  # so high that meeting the goal comes first, and the norm second
MISS_PENALTY = 0.05  # for any miss at all, or trials would come to rest just outside the tolerance
MARGIN_PRICE = 3.0  # of the square of what a margin lacks; it is given up where it is dear
INSIDE = 0.25  # of the miss: corrections aim this far inside the goal, as they tend to fall short
CONFIDENCE = 0.95  # with which a member that was not run is to be within the goal
ONWARD = (0.0, 0.1, 0.25, 0.5)  # shares of the way from a corrected trial to the fresh answer


@dataclass(frozen=True, eq=False)
class Merit:
    """What a trial is judged by; less is better. It is log(norm), plus a price for the miss.

    A problem's `budget` bounds its norm, and has nothing to do with the `Budget` of runs.
    """

    problem: Problem  # in units in which an excess is a miss
    tolerance: float
    margin: float = 0.0  # by which each member should pass the goal, beyond any that it has
    floor: float = 0.0  # the norm that many members needed, below which a few prove nothing

    @property
    def aim(self) -> Rows:
        return with_margin(self.problem, self.margin).goal if self.margin else self.problem.goal

    def miss(self, values: Array) -> float:
        return self.problem.goal.violation(values)

    def __call__(self, norm: float, values: Array) -> Array:
        """Of one set of the rows' values, or of several side by side."""
        beyond = np.maximum(_excess(self.problem.goal, values) - self.tolerance, 0)
        cost = MISS_PRICE * beyond + MISS_PENALTY * (beyond > 0)
        if self.margin:
            # The first term is the norm that a margin costs in a linear model, which so keeps it.
            lack = np.maximum(_excess(self.aim, values), 0)
            cost += lack + MARGIN_PRICE * lack**2
        if (budget := self.problem.budget) is not None:  # then the norm only breaks ties
            return cost + 1e-3 * norm / (budget or 1.0)
        return cost + math.log(max(norm, self.floor) or 1e-300)

    def enough(self, values: Array) -> float:
        """The factor on a trial's change that would just meet the goal, were the model linear."""
        before, after = _excess(self.aim, self.problem.nominal), _excess(self.aim, values)
        return float(np.clip(before / (before - after), 0, 2)) if before > after else 0.5


def _excess(goal: Rows, values: Array) -> Array:
    """How far the states together are outside the goal; negative if they are inside it."""
    return goal.risk(goal.excesses(values))


@dataclass(frozen=True, eq=False)
class Tangent:
    """The linear model that touches the surrogate at a trial."""

    trial: Trial
    change: Spread
    values: Array  # of the rows there, as they were run or are foreseen
    matrix: Sensitivity
    known: Mask  # the rows that the matrix holds

    @property
    def nominal(self) -> Array:
        return self.values - self.matrix.times(self.change)

    def solve(self, problem: Problem, feasible: FeasibleSet) -> tuple[Spread, Array]:
        """The answer and its multipliers."""
        problem = replace(problem, goal=with_rows(problem.goal, self.known))
        change, solution = self.matrix.answer(problem, feasible)
        return change, solution.multipliers


class Steps:
    """The changes to consider from one trial. Each is a sum of a few `corners`."""

    def __init__(
        self, tangent: Tangent, surrogate: Surrogate, feasible: FeasibleSet, merit: Merit
    ) -> None:
        self._feasible, self._merit = feasible, merit
        centre, norm, problem = tangent.change, tangent.trial.norm, merit.problem
        miss, short = merit.miss(tangent.values), merit.aim.violation(tangent.values)
        lenient = widened(merit.aim, min(miss, merit.tolerance / 2))
        afresh = replace(problem, nominal=tangent.nominal, goal=lenient)
        afresh = replace(afresh, budget=3 * norm) if problem.budget is None else afresh
        fresh, self.multipliers = tangent.solve(afresh, feasible)
        elsewhere = []
        if not feasible.few_enough_sites(abs(centre) + abs(fresh)):
            elsewhere, fresh = [fresh], tangent.solve(afresh, feasible.at_sites(centre))[0]

        corrections = []
        if problem.budget is None and short:
            near = replace(problem, nominal=tangent.values, budget=norm)
            for goal in widened(merit.aim, short / 2), widened(merit.aim, -INSIDE * miss):
                change, _ = tangent.solve(replace(near, goal=goal), feasible.around(centre))
                corrections.append(change)

        self._corners = [centre, fresh, *elsewhere, *corrections]
        at_centre, at_fresh, *others = np.eye(len(self._corners))
        corrected = []
        if corrections:
            halfway, inside = others[-2:]
            just_enough = inside * short / (short + INSIDE * miss)
            corrected = [at_centre + each for each in (halfway, just_enough, inside)]
        mixes = [
            each + share * (at_fresh - each)
            for each in corrected or [at_centre]
            for share in ONWARD
        ]
        mixes += [at_fresh, *others[: len(elsewhere)], merit.enough(tangent.values) * at_centre]
        self._mixes = np.array(mixes)
        self._norms = [feasible.norm(self._change(n)) for n in range(len(mixes))]
        self._forecast = forecast = surrogate.foresee(self._corners, self._mixes)
        self._lengths = forecast.to_trials[:, surrogate.trials.index(tangent.trial)]
        # A step must go somewhere else than a trial has, and keep well clear of one that failed.
        clearances = np.array([0.5 if trial.failed else 0.1 for trial in surrogate.trials])
        self._open = (forecast.to_trials > self._lengths[:, None] * clearances).all(axis=1)
        self._open &= (self._lengths > 1e-6 * forecast.reaches) & (np.array(self._norms) > 0)

    def by_promise(self, to_beat: float, least_gain: float) -> Iterator[tuple[float, Spread]]:
        """The steps whose expected gain in merit is enough, the best first and no two alike."""
        gains = np.array([self._gain(n, to_beat) for n in range(len(self._mixes))])
        for n in np.argsort(-gains.astype(np.float32), kind="stable"):
            promising = self._open[n] and gains[n] > least_gain
            if promising and self._feasible.allows(change := self._change(n)):
                self._open &= self._forecast.to_others[n] > self._lengths / 2
                yield gains[n], change

    def _change(self, number: int) -> Spread:
        return Spread.sum(self._corners, self._mixes[number])

    def _gain(self, number: int, to_beat: float) -> float:
        if not self._open[number]:
            return -np.inf
        values = self._forecast.draws(number)
        return float(np.maximum(to_beat - self._merit(self._norms[number], values), 0).mean())


def single_sites(
    matrix: Sensitivity, feasible: FeasibleSet, linear: LinearAnswer, most: int
) -> list[Spread]:
    """For an ℓ1 answer of a few controls, the most effective controls alone, each at its norm.

    ℓ1 puts into one cell many times the step that its column was measured with. At that size
    another cell is often the better one, and only a run can tell.
    """
    problem, most = feasible.held.own, min(most, ROUND)
    if problem.norm.p != 1 or problem.space.basis is not None or problem.limits is not None:
        return []
    if (used := np.sign(linear.change)).inner(used) > most / 2:
        return []
    gradient = matrix.transposed_times(linear.solution.multipliers)
    cost = feasible.by_control("measure") * feasible.by_control("scale")
    amounts = feasible.clipped(np.sign(gradient) * linear.solution.norm / cost)
    gains, changes = gradient * amounts, list[Spread]()
    while len(changes) < most and gains.largest():
        [site] = Spread.stack([gains]).peaks(0, feasible.controls)
        alone = Spread.unit(gains.owners, feasible.controls, site)
        changes.append(amounts * alone)
        gains = gains * (1 - alone)
    return changes
