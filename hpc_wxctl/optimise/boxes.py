"""The box search: solve on coarse boxes, halve those that matter, and solve again.

Each run raises one box, or one half of a box against the other, and so gives one more column.
`priority.py` says which boxes to halve, and `kriging.py` what to expect inside them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, sparse

from hpc_wxctl.controls import Controls, Difference
from hpc_wxctl.controls.group import Group
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.core.runs import Result
from hpc_wxctl.optimise.kriging import Correlation
from hpc_wxctl.optimise.lattice import Coarsening, along, even_boxes, lattice_of, shares, sizes
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.priority import Interest, Plan, dual_exponent, signals
from hpc_wxctl.optimise.rows import may_bind, on_rows
from hpc_wxctl.optimise.search import ROUND, Batch, Proposals, Request, Search
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.problem.question import most_trials
from hpc_wxctl.solve.problem import Problem

FIRST_BOXES = 24  # even ones: enough that a storm seldom cancels out within a single box
PARTS = 8  # into which kriging cuts a box on average: one halving along each axis


def search(search: Search) -> Proposals[Linearisation]:
    """Spend the runs for measuring on the boxes that lower the problems' norms most."""
    controls, model = search.controls, search.model
    if not search.history.used_for("boxes"):
        half = min(search.differences, search.budget.left // search.cost // 2)
        first = coarse_boxes(controls, min(search.round(FIRST_BOXES), half))
        yield Batch("coarse boxes", requests(controls, first), model)
    survey = Survey(search)
    while halves := survey.plan().halve(min(search.round(), search.differences), ROUND):
        yield Batch("halving boxes", requests(controls, halves), model)
        survey.update()

    measured = survey.coarsening
    # Kriged columns are estimates, so they serve only where refinement will correct the answer.
    refined = all(most_trials(each.settings) > 1 for each in search.questions)
    coarsening, weights = survey.kriged() if refined else (measured, np.eye(len(measured.controls)))
    columns = Columns(search, lambda outputs: outputs)
    method = f"a search that measured {measured.controls.describe()}"
    lost = f"The runs of {columns.lost} coarse boxes kept failing; they are left alone."
    return coarsening.linearisation(weights, columns.matrix, method, [lost] if columns.lost else [])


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
        room = np.abs(opposed.room(opposed.basis.vector(0))).max() * opposed.peaks[0]
        if room > abs(opposed.step) / 2:
            return [high, -low], opposed.column(0)
    return [1.0, 0.0][: len(boxes)], along(group, boxes[:1]).column(0)


def requests(controls: Controls, wanted: Sequence[tuple[int, Indices]]) -> list[Request]:
    """The runs for these boxes or pairs of halves, with all that it takes to read them again."""
    asked = []
    for table, boxes in wanted:
        heights, runs = difference(controls.groups[table], boxes)
        where = {"table": table, "boxes": boxes.tolist(), "heights": heights}
        pairs = zip(runs.runs, runs.steps, strict=True)
        asked += [Request(run, "boxes", where | {"step": step}) for run, step in pairs]
    return asked


class Columns:
    """The disjoint boxes that the history has measured, each with its column."""

    def __init__(self, search: Search, of: Callable[[Array], Array]) -> None:
        """The columns are those of this linear function of the outputs."""
        self._search, self._of, self._read, self.lost = search, of, 0, 0
        self._columns: list[dict[bytes, Array]] = [{} for _ in search.controls.groups]
        self._closed: set[tuple[int, bytes]] = set()  # whose runs kept failing
        self.update()

    def update(self) -> None:
        """A box's column and one more difference give the columns of both its halves."""
        history, uses = self._search.history, self._search.history.used_for("boxes")
        differences: dict[tuple, list[tuple[str, float]]] = defaultdict(list)
        for key, about in uses[self._read :]:
            corners = np.array(about["boxes"], dtype=np.int64).tobytes()
            differences[(about["table"], corners, *about["heights"])].append((key, about["step"]))
        self._read = len(uses)
        for (table, corners, *heights), runs in differences.items():
            boxes = np.frombuffer(corners, np.int64).reshape(-1, 2, 3)
            kept, whole = self._columns[table], np.array([boxes[0, 0], boxes[-1, 1]]).tobytes()
            keys, steps = zip(*runs, strict=True)
            results: list[Result | None] = [history[key].result for key in keys]
            column = Difference((), steps).quotient(results, self._search.nominal)
            if column is None:
                self._closed.add((table, whole))
                self.lost += len(boxes) == 1
            elif len(boxes) == 1:
                kept[whole] = self._of(column)
            elif whole in kept:
                both = kept.pop(whole)
                low = (self._of(column) - heights[1] * both) / (heights[0] - heights[1])
                kept[boxes[0].tobytes()], kept[boxes[1].tobytes()] = low, both - low
        for group, kept in zip(self._search.controls.groups, self._columns, strict=True):
            if not kept:
                raise WxctlError(f"every run that changed {group.variable} failed")

    @property
    def boxes(self) -> list[Indices]:
        """For each group of controls."""
        return [np.frombuffer(b"".join(kept), np.int64).reshape(-1, 2, 3) for kept in self._columns]

    @property
    def matrix(self) -> Array:
        return np.array([column for kept in self._columns for column in kept.values()])

    @property
    def closed(self) -> Mask:
        """Which boxes cannot be halved, because that run kept failing."""
        boxes = ((table, box) for table, kept in enumerate(self._columns) for box in kept)
        return np.array([each in self._closed for each in boxes])


class Survey:
    """What the measured boxes do for each problem, and what they say about their insides."""

    def __init__(self, search: Search) -> None:
        problems = [question.problem for question in search.questions]
        rows = [may_bind(each.goal, each.nominal) for each in problems]
        weights = [each.goal.matrix[own] for each, own in zip(problems, rows, strict=True)]
        self._units = np.repeat(list(map(search.unit, problems)), list(map(len, rows)))
        self._problems = list(map(on_rows, problems, rows))
        self._columns = Columns(search, sparse.vstack(weights, format="csr").dot)
        self._controls, self._ends = search.controls, np.cumsum(list(map(len, rows)))[:-1]
        self.correlations = [Correlation(lattice_of(g).counts) for g in search.controls.groups]
        self.update()

    def update(self) -> None:
        self._columns.update()
        self.boxes, self._matrix = self._columns.boxes, self._columns.matrix
        self.coarsening = Coarsening(self._controls, self.boxes)
        self._sizes, self._closed = sizes(np.concatenate(self.boxes)), self._columns.closed
        each = list(map(self._signals, self._problems, np.hsplit(self._matrix, self._ends)))
        by_group = zip(self.correlations, self.boxes, self._split(np.hstack(each)), strict=True)
        self.correlations = [old.improved(boxes, means) for old, boxes, means in by_group]
        pairs = zip(self._problems, each, strict=True)
        self._interests = [self._interest(*pair) for pair in pairs]

    def _signals(self, problem: Problem, matrix: Array) -> Array:
        if not matrix.size:  # it has no goal on the outputs
            return np.zeros((len(matrix), 1))
        problem = self.coarsening.restrict(problem)
        return signals(problem, matrix, Sensitivity.of(matrix).solve(problem).multipliers)

    def _split(self, values: Array) -> list[Array]:
        return [part for _, part in self.coarsening.controls.split(values)]

    def _interest(self, problem: Problem, means: Array) -> Interest:
        by_group = zip(self.correlations, self.boxes, self._split(means), strict=True)
        steps, space = self.coarsening.controls.steps, problem.space.separable()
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
        """Finer boxes than were measured, and their columns as weights on the measured ones'."""
        plan, count = self.plan(), len(self._matrix)
        plan.halve((PARTS - 1) * count, at_once=math.ceil(count / 2))
        means = self._split(self._matrix * self._units / self._sizes[:, None])
        parts, weights, first = [], [], 0
        for number, boxes in enumerate(self.boxes):
            own = plan.groups == number
            parts.append(plan.boxes[own])
            parents = plan.parents[own] - first
            inside = self.correlations[number].inside(boxes, means[number], parts[-1], parents)
            weights.append(inside * sizes(parts[-1])[:, None] / sizes(boxes))
            first += len(boxes)
        return Coarsening(self._controls, parts), linalg.block_diag(*weights)
