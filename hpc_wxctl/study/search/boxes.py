"""The search by boxes: solve on coarse ones, halve those that matter, and solve again."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpc_wxctl.controls import Controls
from hpc_wxctl.grid import Array
from hpc_wxctl.measure.sensitivity import Sensitivity
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.study.protocols import Runner
from hpc_wxctl.study.search.budget import Budget
from hpc_wxctl.study.search.kriging import Correlation
from hpc_wxctl.study.search.lattice import Coarsening, Estimate, lattice_of, sizes
from hpc_wxctl.study.search.priority import Interest, Plan, dual_exponent, signals
from hpc_wxctl.study.search.survey import Survey

COARSE = 24  # even boxes to begin with; fixed, so that a higher max_runs reuses every column
BATCH = 8  # halvings between solves, unless more are needed to keep the ranks busy
PARTS = 8  # into which a box is cut, on average, to carry the kriged estimate


def search_boxes(
    eligible: Controls, problems: Sequence[Problem], runner: Runner, budget: Budget, width: int
) -> Estimate:
    """Spend the budget's runs for columns on the boxes that lower the problems' norms most."""
    correlations = [Correlation(lattice_of(group).counts) for group in eligible.groups]
    coarse = min(width * math.ceil(COARSE / width), budget.columns() // 2)
    survey = Survey(eligible, runner, problems[0].nominal, coarse)
    while True:
        state = _Round(eligible, survey, problems, correlations)
        correlations = state.correlations
        count = min(width * math.ceil(BATCH / width), budget.columns(state.solutions))
        splits = state.plan().halve(count, BATCH)
        if not splits:
            break
        survey.halve(splits)

    notes = []
    if survey.lost:
        notes.append(f"The runs of {survey.lost} coarse boxes kept failing; they are left alone.")
    # Kriged columns are estimates, so they serve only where refinement will correct the answer.
    coarsening, matrix = state.kriged() if budget.refines_all else (state.coarsening, state.matrix)
    method = f"a search that measured {state.coarsening.controls.describe()}"
    return Estimate(coarsening, matrix, method, tuple(notes))


class _Round:
    """The problems solved on the boxes as they stand, and what that says about their insides."""

    def __init__(
        self,
        eligible: Controls,
        survey: Survey,
        problems: Sequence[Problem],
        correlations: Sequence[Correlation],
    ) -> None:
        self.boxes, self.matrix, self._closed = survey.boxes, survey.matrix, survey.closed
        self.coarsening = Coarsening(eligible, self.boxes)
        self._sizes = sizes(np.concatenate(self.boxes))
        posed = [self.coarsening.restrict(problem) for problem in problems]
        linear = Sensitivity.of(self.matrix)
        self.solutions = [linear.solve(problem) for problem in posed]
        each = [
            signals(problem, self.matrix, solution.multipliers)
            for problem, solution in zip(posed, self.solutions, strict=True)
        ]
        by_group = zip(correlations, self.boxes, self._split(np.hstack(each)), strict=True)
        self.correlations = [old.improved(boxes, means) for old, boxes, means in by_group]
        self._interests = [self._interest(*pair) for pair in zip(problems, each, strict=True)]

    def _split(self, values: Array) -> list[Array]:
        return [part for _, part in self.coarsening.controls.split(values)]

    def _interest(self, problem: Problem, means: Array) -> Interest:
        by_group = zip(self.correlations, self.boxes, self._split(means), strict=True)
        groups, space = self.coarsening.controls.groups, problem.space
        steps = np.concatenate([np.full(len(group), abs(group.step)) for group in groups])
        return Interest(
            priced=np.sqrt(2) * means[:, 0],
            variance=np.concatenate([each.variances(at, of) for each, at, of in by_group]),
            weight=self.coarsening.reduce(np.add, space.measure) / self._sizes,
            can_rise=np.minimum(self.coarsening.reduce(np.maximum, space.upper) / steps, 1),
            can_fall=np.minimum(-self.coarsening.reduce(np.minimum, space.lower) / steps, 1),
            exponent=dual_exponent(problem.norm),
        )

    def plan(self) -> Plan:
        return Plan(self.boxes, self.correlations, self._interests, self._closed)

    def kriged(self) -> tuple[Coarsening, Array]:
        """Finer boxes than were measured, with the columns expected of them."""
        plan, count = self.plan(), len(self.matrix)
        plan.halve((PARTS - 1) * count, at_once=math.ceil(count / 2))
        means = self._split(self.matrix / self._sizes[:, None])
        parts, columns, first = [], [], 0
        for number, (correlation, boxes) in enumerate(
            zip(self.correlations, self.boxes, strict=True)
        ):
            own = plan.groups == number
            parts.append(plan.boxes[own])
            expected = correlation.inside(
                boxes, means[number], parts[-1], plan.parents[own] - first
            )
            columns.append(expected * sizes(parts[-1])[:, None])
            first += len(boxes)
        return Coarsening(self.coarsening.eligible, parts), np.concatenate(columns)
