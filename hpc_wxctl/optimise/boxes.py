"""The search by boxes: solve on coarse ones, halve those that matter, and solve again.

All that it knows is in the history. Each of its runs says which boxes it changed, and by how much.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hpc_wxctl.controls import Controls, Difference
from hpc_wxctl.controls.group import Group
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise.kriging import Correlation
from hpc_wxctl.optimise.lattice import Coarsening, along, even_boxes, lattice_of, shares, sizes
from hpc_wxctl.optimise.matrix import Linearisation, Sensitivity
from hpc_wxctl.optimise.priority import Interest, Plan, dual_exponent, signals
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.study.campaign import Budget, Question

COARSE = 24  # even boxes to begin with
BATCH = 8  # halvings between solves, unless more are needed to keep the ranks busy
PARTS = 8  # into which a box is cut, on average, to carry the kriged estimate


def search(
    eligible: Controls, questions: Sequence[Question], runner: Runner, budget: Budget
) -> Linearisation:
    """Spend the budget's runs for columns on the boxes that lower the problems' norms most."""
    width, problems = runner.width, [question.problem for question in questions]
    if not runner.used_for("boxes"):
        count = min(width * math.ceil(COARSE / width), budget.columns() // 2)
        for table, box in coarse_boxes(eligible, count):
            ask(runner, eligible, table, box)
    runner.resume("boxes", budget.runs(), "coarse boxes")
    correlations = [Correlation(lattice_of(group).counts) for group in eligible.groups]
    while True:
        survey = Survey(eligible, runner, problems, correlations)
        correlations = survey.correlations
        count = min(width * math.ceil(BATCH / width), budget.columns(survey.solutions))
        splits = survey.plan().halve(count, BATCH)
        if not splits:
            break
        keys = [key for table, halves in splits for key in ask(runner, eligible, table, halves)]
        runner.finish(keys, "halving boxes")

    lost = f"The runs of {survey.lost} coarse boxes kept failing; they are left alone."
    # Kriged columns are estimates, so they serve only where refinement will correct the answer.
    coarsening, matrix = (
        survey.kriged() if budget.refines_all else (survey.coarsening, survey.matrix)
    )
    method = f"a search that measured {survey.coarsening.controls.describe()}"
    return coarsening.linearisation(matrix, method, [lost] if survey.lost else [])


def coarse_boxes(eligible: Controls, count: int) -> list[tuple[int, Indices]]:
    """At most `count` even boxes, each alone in its array and with its table's number."""
    return [
        (table, box[None])
        for table, share in enumerate(shares(eligible.groups, count))
        for box in even_boxes(lattice_of(eligible.groups[table]).counts, share)
    ]


def difference(group: Group, boxes: Indices) -> tuple[list[float], Difference]:
    """The runs that measure one box, or tell its two halves apart, and their height in each.

    One half is raised and the other lowered, which is orthogonal to every earlier run, so noise
    does not grow as boxes get small. Where a bound forbids that, one half changes alone.
    """
    if len(boxes) == 2:
        low, high = sizes(boxes).tolist()
        opposed = along(group, boxes, (high, -low))
        room = np.abs(opposed.room(opposed.basis.vector(0))).max() * max(low, high)
        if room > abs(opposed.step) / 2:
            return [high, -low], opposed.column(0)
    return [1.0, 0.0][: len(boxes)], along(group, boxes[:1]).column(0)


def ask(runner: Runner, eligible: Controls, table: int, boxes: Indices) -> list[str]:
    """Enter a difference's runs in the history, with all that it takes to read them again."""
    heights, runs = difference(eligible.groups[table], boxes)
    where = {"table": table, "boxes": boxes.tolist(), "heights": heights}
    return [
        runner.ask(run, "boxes", **where, step=step)
        for run, step in zip(runs.runs, runs.steps, strict=True)
    ]


class Survey:
    """The disjoint boxes that the history has measured, and what they say about their insides."""

    def __init__(
        self,
        eligible: Controls,
        runner: Runner,
        problems: Sequence[Problem],
        correlations: Sequence[Correlation],
    ) -> None:
        self._read(eligible, runner, problems[0].nominal)
        self.coarsening = Coarsening(eligible, self.boxes)
        self._sizes = sizes(np.concatenate(self.boxes))
        posed = [self.coarsening.restrict(problem) for problem in problems]
        self.solutions = list(map(Sensitivity.of(self.matrix).solve, posed))
        each = [
            signals(problem, self.matrix, solution.multipliers)
            for problem, solution in zip(posed, self.solutions, strict=True)
        ]
        by_group = zip(correlations, self.boxes, self._split(np.hstack(each)), strict=True)
        self.correlations = [old.improved(boxes, means) for old, boxes, means in by_group]
        self._interests = [self._interest(*pair) for pair in zip(problems, each, strict=True)]

    def _read(self, eligible: Controls, runner: Runner, nominal: Array) -> None:
        """A box's column and one more difference give the columns of both its halves."""
        differences: dict[tuple, list[tuple[str, float]]] = defaultdict(list)
        for key, about in runner.used_for("boxes"):
            corners = np.array(about["boxes"], dtype=np.int64).tobytes()
            differences[(about["table"], corners, *about["heights"])].append((key, about["step"]))
        columns: list[dict[bytes, Array]] = [{} for _ in eligible.groups]
        closed, self.lost = set(), 0
        for (table, corners, *heights), runs in differences.items():
            boxes = np.frombuffer(corners, np.int64).reshape(-1, 2, 3)
            kept, whole = columns[table], np.array([boxes[0, 0], boxes[-1, 1]]).tobytes()
            keys, steps = zip(*runs, strict=True)
            results = [runner.history[key].result for key in keys]
            column = Difference((), steps).quotient(results, nominal)
            if column is None:
                closed.add((table, whole))
                self.lost += len(boxes) == 1
            elif len(boxes) == 1:
                kept[whole] = column
            elif whole in kept:
                both = kept.pop(whole)
                low = (column - heights[1] * both) / (heights[0] - heights[1])
                kept[boxes[0].tobytes()], kept[boxes[1].tobytes()] = low, both - low
        for group, kept in zip(eligible.groups, columns, strict=True):
            if not kept:
                raise WxctlError(f"every run that changed {group.variable} failed")
        self.boxes = [np.frombuffer(b"".join(kept), np.int64).reshape(-1, 2, 3) for kept in columns]
        self.matrix = np.array([column for kept in columns for column in kept.values()])
        self._closed = np.array(
            [(n, box) in closed for n, kept in enumerate(columns) for box in kept]
        )

    def _split(self, values: Array) -> list[Array]:
        return [part for _, part in self.coarsening.controls.split(values)]

    def _interest(self, problem: Problem, means: Array) -> Interest:
        by_group = zip(self.correlations, self.boxes, self._split(means), strict=True)
        steps, space = self.coarsening.controls.steps, problem.space
        return Interest(
            gradient=np.sqrt(2) * means[:, 0],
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
