"""One problem's refinement: which perturbations to run next, from those that were run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.matrix import Sensitivity
from hpc_wxctl.optimise.steps import Steps, enough, sites
from hpc_wxctl.optimise.surrogate import Point, Surrogate
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import Problem, Solution

# A run's merit is its norm, over the linear answer's, plus a penalty times its miss beyond the
# tolerance. The strict penalty seeks the goal. The lenient one is about what a miss costs to mend,
# so it finds cheaper answers that the strict one then takes to the goal.
STRICT = 20.0
LENIENT = 1.5
LEAST_GAIN = 0.005  # the expected fall in merit that pays for a run, once the tolerance is met
DRAWS = 64
SITES = 10
RETREATS = 3


@dataclass(frozen=True, eq=False)
class Sample:
    """A perturbation that the model has run, as one problem sees it."""

    key: str  # in the history
    point: Point
    predicted: Array
    outputs: Array
    norm: float
    miss: float


class Refinement:
    """Ask it for perturbations with `propose`, and tell it of the runs with `record`."""

    reserve = 0  # with no more runs left than this, it is the budget that stops it

    def __init__(
        self, problem: Problem, solution: Solution, tolerance: float, matrix: Sensitivity
    ) -> None:
        self._problem, self._solution, self._tolerance = problem, solution, tolerance
        self._matrix = matrix
        self._surrogate = Surrogate(matrix, problem.nominal, matrix.column_norms())
        self._violation = problem.goal.violation(problem.nominal)
        self._random = np.random.default_rng(0)
        quantiles = np.tile(ndtri((np.arange(DRAWS) + 0.5) / DRAWS), (len(problem.nominal), 1))
        self._draws = self._random.permuted(quantiles, axis=1)
        self._newton: Sample | None = None  # where the last Newton step began
        self._steps: dict[Sample, Steps] = {}  # from some runs, on the surrogate as it is now
        self._starts: list[Sample] = []  # its own runs, and others' that it may go on from
        self.samples: list[Sample] = []
        self.failed: list[Point] = []

    def rank(self, sample: Sample) -> tuple[float, float]:
        """The best run has the least norm within the tolerance, or else the least miss."""
        return max(sample.miss, self._tolerance), sample.norm

    def gains(self, sample: Sample, earlier: Sample | None) -> bool:
        """Whether a run is clearly better than an earlier best."""
        if earlier is None or earlier.miss <= self._tolerance:
            return not earlier or (
                sample.miss <= self._tolerance and sample.norm < 0.99 * earlier.norm
            )
        return sample.miss <= self._tolerance or sample.miss < 0.95 * earlier.miss

    def expect(self, perturbation: Array) -> tuple[Point, Array]:
        """A perturbation's place, and the outputs that the runs so far lead one to expect."""
        point = self._surrogate.point(perturbation)
        linear = self._problem.nominal + point.response
        return point, self._surrogate.expect(point)[0] if self.samples else linear

    def record(self, own: list[Sample], earlier: Sequence[Sample] = ()) -> None:
        """Take in new runs. The first of all must be its own, since it sets the scale."""
        self.samples += own
        self._starts += [*own, *earlier]
        if self._solution.norm and (new := [*own, *earlier]):
            self._surrogate.learn([(sample.point, sample.outputs) for sample in new])

    def propose(self, count: int, left: int) -> list[Array]:
        """About `count` perturbations, of `left` that may still be run; none if it is done."""
        if not self.samples:
            return self._retreat()
        met = min(sample.miss for sample in self._starts) <= self._tolerance
        if len(self.samples) == 1 and not self.failed:
            if met and self._as_predicted():
                return []
            tried = sites(self._problem, self._solution, self._matrix, min(SITES, left // 3))
            if tried:
                return tried
        self._steps = {}
        points = self._to_lower_norm() if met else self._to_goal(min(count, left))
        return [point.perturbation for point in points[:left]]

    def _to_goal(self, count: int) -> list[Point]:
        """The most promising step, a Newton step, and others for idle ranks."""
        best = self._centre(STRICT)
        newton, centres = [], [best]
        if self._problem.budget is None:
            # Newton's method may miss more on its way, so its progress is measured by how small
            # a correction is still needed (Deuflhard's natural monotonicity).
            starts = dict.fromkeys([best, self._newton or best, *self.samples[-2:]])
            self._newton = min(starts, key=lambda run: self._from(run).remaining)
            centres.append(self._newton)
            step = self._from(self._newton).newton(self._newton.norm)
            newton = [step] if self._is_new(step, self._newton, []) else []
        chosen = self._most_promising(centres, STRICT, newton, 0.0) + newton
        return chosen + [
            self._from(best).scattered(self._random) for _ in range(count - len(chosen))
        ]

    def _to_lower_norm(self) -> list[Point]:
        """Steps for as long as they promise enough."""
        centres = [self._centre(STRICT), self._centre(LENIENT)]
        overshot = min(self._starts, key=self._shortened_merit)
        chosen = self._most_promising([*centres, overshot], STRICT, [], LEAST_GAIN)
        return chosen + self._most_promising(centres[1:], LENIENT, chosen, 2 * LEAST_GAIN)

    def _most_promising(
        self, centres: list[Sample], penalty: float, chosen: list[Point], least: float
    ) -> list[Point]:
        """The step from these centres with the greatest expected gain, if that is enough."""
        best = self._centre(penalty)
        gains = [
            (self._gain(point, best, penalty), point)
            for centre in dict.fromkeys(centres)
            for point in self._from(centre).candidates
            if self._is_new(point, centre, chosen)
        ]
        gain, point = max(gains, key=lambda pair: pair[0], default=(0.0, best.point))
        return [point] if gain > least else []

    def _centre(self, penalty: float) -> Sample:
        return min(self._starts, key=lambda run: self._merit(run.norm, run.miss, penalty))

    def _from(self, run: Sample) -> Steps:
        if run not in self._steps:
            slack = self._tolerance * self._violation
            self._steps[run] = Steps(self._problem, self._surrogate, run.point, run.outputs, slack)
        return self._steps[run]

    def _retreat(self) -> list[Array]:
        """Half the last perturbation, while the model has failed from every one."""
        if self._problem.limits is not None or len(self.failed) > RETREATS:
            return []
        return [self.failed[-1].perturbation / 2]

    def _as_predicted(self) -> bool:
        """Whether the linear answer did what the Jacobian said, within the tolerance."""
        first = self.samples[0]
        error = np.abs(self._problem.goal.matrix @ (first.outputs - first.predicted)).max()
        return not self._violation or error <= self._tolerance * self._violation

    def _merit(self, norm: float, miss: Array | float, penalty: float) -> Array:
        return norm / self._solution.norm + penalty * np.maximum(miss - self._tolerance, 0)

    def _shortened_merit(self, run: Sample) -> float:
        return float(self._merit(run.norm * enough(self._problem, run.outputs), run.miss, STRICT))

    def _gain(self, point: Point, centre: Sample, penalty: float) -> float:
        """The expected improvement in merit from running a point."""
        goal = self._problem.goal
        mean, spread = self._surrogate.expect(point)
        values = goal.matrix @ (mean[:, None] + spread[:, None] * self._draws)
        beyond = np.maximum(goal.lower[:, None] - values, values - goal.upper[:, None])
        misses = beyond.max(axis=0) / (self._violation or 1.0)  # a goal may be met uncontrolled
        merits = self._merit(
            size(self._problem.norm, self._problem.space, point.perturbation), misses, penalty
        )
        return float(np.maximum(self._merit(centre.norm, centre.miss, penalty) - merits, 0).mean())

    def _is_new(self, point: Point, centre: Sample, chosen: list[Point]) -> bool:
        """Whether a step goes somewhere else than one already chosen, or one that failed."""
        length = self._surrogate.distance(point, centre.point)
        return length > 0 and all(
            self._surrogate.distance(point, other) > length / 2 for other in chosen + self.failed
        )
