"""One problem's refinement: which perturbations to run next, and which run is the best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hpc_wxctl.grid import Array
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import Problem, Solution
from hpc_wxctl.study.protocols import Linear
from hpc_wxctl.study.refine.steps import Steps, sites
from hpc_wxctl.study.refine.surrogate import Point, Surrogate

# A run's merit is its norm, over the linear answer's, plus a penalty times its miss beyond the
# tolerance. The strict penalty seeks the goal. The lenient one is about what a miss costs to mend,
# so it finds cheaper answers that the strict one then takes to the goal.
STRICT = 20.0
LENIENT = 1.5
WORTH_A_RUN = 0.005  # the least expected fall in merit, once the tolerance is met
DRAWS = 64
SITES = 10
RETREATS = 3


@dataclass(frozen=True, eq=False)
class Run:
    """A perturbation that the model has run."""

    point: Point
    predicted: Array
    outputs: Array
    norm: float
    miss: float


class Refinement:
    """Ask it for perturbations with `propose`, and tell it their outputs with `record`."""

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        tolerance: float,
        linear: Linear,
        column_norms: Array,
    ) -> None:
        self._problem, self._solution, self._tolerance = problem, solution, tolerance
        self._linear = linear
        self._surrogate = Surrogate(linear, problem.nominal, column_norms)
        self._violation = problem.goal.violation(problem.nominal)
        self._random = np.random.default_rng(0)
        quantiles = np.tile(ndtri((np.arange(DRAWS) + 0.5) / DRAWS), (len(problem.nominal), 1))
        self._draws = self._random.permuted(quantiles, axis=1)
        self._failed: list[Point] = []
        self._newton: Run | None = None  # where the last bold step began
        self._steps: dict[Run, Steps] = {}  # from some runs, on the surrogate as it is now
        self.runs: list[Run] = []

    @property
    def best(self) -> Run:
        """The least norm within the tolerance, or else the least miss."""
        return min(self.runs, key=lambda run: (max(run.miss, self._tolerance), run.norm))

    @property
    def met(self) -> bool:
        return self.best.miss <= self._tolerance

    def gained_on(self, earlier: Run) -> bool:
        """Whether the best run is clearly better than an earlier best."""
        if earlier.miss > self._tolerance:
            return self.met or self.best.miss < 0.95 * earlier.miss
        return self.best.norm < 0.99 * earlier.norm

    def record(self, results: list[tuple[Array, Array | None]]) -> None:
        """Take in perturbations with their outputs, or with None if the run kept failing."""
        new = []
        for perturbation, outputs in results:
            point = self._surrogate.point(perturbation)
            if outputs is None:
                self._failed.append(point)
                continue
            linear = self._problem.nominal + point.response
            predicted = self._surrogate.expect(point)[0] if self.runs else linear
            miss = self._problem.miss(outputs)
            new.append(
                Run(
                    point,
                    predicted,
                    outputs,
                    size(self._problem.norm, self._problem.space, perturbation),
                    miss,
                )
            )
        if new:
            self._surrogate.learn([(run.point, run.outputs) for run in new])
            self.runs += new

    def propose(self, count: int, left: int) -> list[Array]:
        """About `count` perturbations, of `left` that may still be run; none if it is done."""
        if not self.runs:
            return self._retreat()
        if len(self.runs) == 1 and not self._failed:
            if self.met and self._as_predicted():
                return []
            tried = sites(self._problem, self._solution, self._linear, min(SITES, left // 3))
            if tried:
                return tried
        self._steps = {}
        points = self._economies() if self.met else self._advances(min(count, left))
        return [point.perturbation for point in points[:left]]

    def _advances(self, count: int) -> list[Point]:
        """Steps towards the goal: the most promising, a bold one, and others for idle ranks."""
        best = self._centre(STRICT)
        bold, centres = [], [best]
        if self._problem.budget is None:
            # Newton's method may miss more on its way, so its progress is measured by how small
            # a correction is still needed (Deuflhard's natural monotonicity).
            starts = dict.fromkeys([best, self._newton or best, *self.runs[-2:]])
            self._newton = min(starts, key=lambda run: self._from(run).remaining)
            centres.append(self._newton)
            step = self._from(self._newton).bold(self._newton.norm)
            bold = [step] if self._is_new(step, self._newton, []) else []
        chosen = self._most_promising(centres, STRICT, bold, 0.0) + bold
        return chosen + [
            self._from(best).scattered(self._random) for _ in range(count - len(chosen))
        ]

    def _economies(self) -> list[Point]:
        """Steps towards a lower norm, for as long as they promise enough."""
        centres = [self._centre(STRICT), self._centre(LENIENT)]
        chosen = self._most_promising(centres, STRICT, [], WORTH_A_RUN)
        return chosen + self._most_promising(centres[1:], LENIENT, chosen, 2 * WORTH_A_RUN)

    def _most_promising(
        self, centres: list[Run], penalty: float, chosen: list[Point], least: float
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

    def _centre(self, penalty: float) -> Run:
        return min(self.runs, key=lambda run: self._merit(run.norm, run.miss, penalty))

    def _from(self, run: Run) -> Steps:
        if run not in self._steps:
            slack = self._tolerance * self._violation
            self._steps[run] = Steps(self._problem, self._surrogate, run.point, run.outputs, slack)
        return self._steps[run]

    def _retreat(self) -> list[Array]:
        """Half the last perturbation, while the model has failed from every one."""
        if self._problem.limits is not None or len(self._failed) > RETREATS:
            return []
        return [self._failed[-1].perturbation / 2]

    def _as_predicted(self) -> bool:
        """Whether the linear answer did what the Jacobian said, within the tolerance."""
        first = self.runs[0]
        error = np.abs(self._problem.goal.matrix @ (first.outputs - first.predicted)).max()
        return not self._violation or error <= self._tolerance * self._violation

    def _merit(self, norm: float, miss: Array | float, penalty: float) -> Array:
        return norm / self._solution.norm + penalty * np.maximum(miss - self._tolerance, 0)

    def _gain(self, point: Point, centre: Run, penalty: float) -> float:
        """The expected improvement in merit from running a point."""
        goal = self._problem.goal
        mean, spread = self._surrogate.expect(point)
        values = goal.matrix @ (mean[:, None] + spread[:, None] * self._draws)
        beyond = np.maximum(goal.lower[:, None] - values, values - goal.upper[:, None])
        misses = beyond.max(axis=0) / self._violation
        merits = self._merit(
            size(self._problem.norm, self._problem.space, point.perturbation), misses, penalty
        )
        return float(np.maximum(self._merit(centre.norm, centre.miss, penalty) - merits, 0).mean())

    def _is_new(self, point: Point, centre: Run, chosen: list[Point]) -> bool:
        """Whether a step goes somewhere else than one already chosen, or one that failed."""
        length = self._surrogate.distance(point, centre.point)
        return length > 0 and all(
            self._surrogate.distance(point, other) > length / 2 for other in chosen + self._failed
        )
