"""The controls of one `[[controls]]` table at one time: a variable, a region and a basis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hpc_wxctl.controls.bases import Blocks, Boxes, Patterns, Shape, Window, window_of
from hpc_wxctl.core.grid import Array, Increment, Indices, Patch
from hpc_wxctl.core.runs import Period, Result, Run
from hpc_wxctl.solve.problem import Space

Basis = Blocks | Boxes | Patterns


@dataclass(frozen=True, eq=False)
class Difference:
    """The runs that give one column: one, or two for a central difference."""

    runs: tuple[Run, ...]
    steps: tuple[float, ...]  # each one's increment as a multiple of the vector, after rounding

    def quotient(self, results: Sequence[Result | None], nominal: Array) -> Array | None:
        """The column, from the results of `runs`; None if one of them has no result."""
        outputs = [result.outputs for result in results if result]
        if len(outputs) < len(self.steps):
            return None
        if len(self.steps) == 1:
            return (outputs[0] - nominal) / self.steps[0]
        return (outputs[0] - outputs[1]) / (self.steps[0] - self.steps[1])


@dataclass(frozen=True, eq=False)
class Group:
    """A basis laid on a region of one variable. Arrays here cover the region, not the grid."""

    variable: str
    grid: Shape
    corners: Indices  # of the region: its first cell, and the one past its last
    initial: Array
    basis: Basis
    step: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    non_negative: bool = False
    scale: float = 1.0
    central: bool = False
    time: float | None = None  # None if its table names no times, which stands for 0
    period: Period | None = None  # if it acts at a steady rate from that time on

    def __len__(self) -> int:
        return len(self.basis)

    @property
    def when(self) -> float:
        """In seconds of model time."""
        return self.time or 0.0

    @property
    def label(self) -> str:
        if self.period:
            return f"{self.variable} from {self.period.start:g} to {self.period.end:g} s"
        return self.variable if self.time is None else f"{self.variable} at {self.time:g} s"

    @property
    def shares(self) -> dict[float, float]:
        """How much of its change a model takes at each time."""
        return self.period.shares if self.period else {self.when: 1.0}

    @property
    def peaks(self) -> Array:
        """The largest change to a cell that a unit of each control makes."""
        if isinstance(self.basis, Patterns):
            return self.basis.peaks
        return np.broadcast_to(1.0, len(self))

    @property
    def window(self) -> Window:
        return window_of(self.corners)

    def lowest(self, initial: Array) -> Array | float:
        """The most negative change allowed to cells with these initial values."""
        if not self.non_negative:
            return self.bounds[0]
        return np.maximum(self.bounds[0], -np.maximum(initial, 0))

    def room(self, vector: Patch) -> tuple[float, float]:
        """The least and the greatest multiple of a vector that keeps within the bounds."""
        lowest = self.lowest(self.initial.ravel()[vector.cells])
        ends = np.array([lowest / vector.amounts, self.bounds[1] / vector.amounts])
        return ends.min(axis=0).max(), ends.max(axis=0).min()

    def column(self, j: int, step: float | None = None) -> Difference:
        """The difference along vector j that changes no cell by more than the step."""
        cells, amounts = vector = self.basis.vector(j)
        initial = self.initial.ravel()[cells]
        wanted = (step or self.step) / np.abs(amounts).max()
        steps = _steps_within(wanted, *self.room(vector), self.central)

        within = np.unravel_index(cells, self.initial.shape)
        on_grid = np.ravel_multi_index(tuple(self.corners[0][:, None] + within), self.grid)
        # A control whose bounds leave it less room than rounding takes the plain step instead.
        stored = [change for size in steps if (change := _stored(initial, size * amounts)).any()]
        plain = np.maximum(abs(wanted) * amounts, -initial if self.non_negative else -np.inf)
        stored = stored or [_stored(initial, plain)]
        increments = (Increment({self.variable: Patch(on_grid, change)}) for change in stored)
        return Difference(
            tuple(Run({self.when: increment}) for increment in increments),
            tuple(float(change @ amounts / (amounts @ amounts)) for change in stored),
        )

    def change(self, values: Array) -> Array:
        """The region's change for these values of the controls, inside its bounds exactly."""
        return np.clip(self.basis.spread(values), self.lowest(self.initial), self.bounds[1])

    def parted(self, increment: Increment) -> tuple[Patch, Increment]:
        """What lies in this group's variable and region, and the rest."""
        others = dict(increment.patches)
        cells, amounts = others.pop(self.variable, (np.zeros(0, np.int64), np.zeros(0)))
        places = np.transpose(np.unravel_index(cells, self.grid))
        own = ((self.corners[0] <= places) & (places < self.corners[1])).all(axis=1)
        if not own.all():
            others[self.variable] = Patch(cells[~own], amounts[~own])
        return Patch(cells[own], amounts[own]), Increment(others)

    def gradient(self, by_cell: Array) -> Array:
        """Each vector's product with a field on the region."""
        if isinstance(self.basis, Patterns):
            return self.basis.matrix.T @ by_cell.ravel()
        return self.basis.reduce(np.add, by_cell)

    def nearest(self, change: Array) -> Array:
        """The values of the controls that come nearest to a change of the region."""
        if not isinstance(self.basis, Patterns):
            return self.gradient(change) / self.gradient(np.ones_like(change))
        vectors = self.basis.matrix
        gram = vectors.T @ vectors
        gram += sparse.diags(1e-13 * gram.diagonal())  # a user's patterns may be dependent
        return np.atleast_1d(spsolve(gram.tocsc(), self.gradient(change)))

    def space(self, measure: Array | None, scale: Array | None, p: float) -> Space:
        """The bounds and the ℓp norm of the region's field, given each cell's weight and scale."""
        lower, upper = self.lowest(self.initial), self.bounds[1]
        if isinstance(self.basis, Patterns):
            matrix = self.basis.matrix.tocsr()
            reached = np.flatnonzero(np.diff(matrix.indptr))
            return Space(
                lower if isinstance(lower, float) else lower.ravel()[reached],
                upper,
                1.0 if measure is None else measure.ravel()[reached],
                self.scale if scale is None else self.scale * scale.ravel()[reached],
                matrix[reached],
            )
        if measure is None and self.basis.noun != "cell":
            measure = np.ones(self.initial.shape)
        return Space(
            lower if isinstance(lower, float) else self.basis.reduce(np.maximum, lower),
            upper,
            1.0 if measure is None else self.basis.reduce(np.add, measure),
            self.scale
            * (1.0 if scale is None else joint_scale(self.basis.reduce, measure, scale, p)),
        )

    def places(self) -> Indices:
        """The first cell of each block, as (blocks, 3) on the whole grid."""
        assert isinstance(self.basis, Blocks)
        return self.corners[0] + np.indices(self.basis.counts).reshape(3, -1).T * self.basis.size

    def sensitivity(self, column_norms: Array) -> Array:
        """Each cell's share of the columns that reach it; NaN where none does."""
        if not isinstance(self.basis, Patterns):
            cells = self.basis.reduce(np.add, np.ones(self.initial.shape))
            covered = self.basis.spread(np.ones(len(self))) > 0
            return np.where(covered, self.basis.spread(column_norms / cells), np.nan)
        reach = abs(self.basis.matrix)
        per_cell = column_norms / np.asarray(reach.sum(axis=0)).ravel()
        with np.errstate(invalid="ignore"):
            return ((reach @ per_cell) / (reach @ np.ones(len(self)))).reshape(self.initial.shape)

    def name(self, j: int) -> str:
        """Control j as a message names it, with cells counted from 0 on the whole grid."""
        if isinstance(self.basis, Patterns):
            return f"{self.label} {self.basis.noun} {j}"
        spans = (
            f"{start}" if stop == start + 1 else f"{start}:{stop}"
            for start, stop in (self.corners[0] + self.basis.corners(j)).T
        )
        return "{}[z={}, y={}, x={}]".format(self.label, *spans)

    def record(self) -> dict[str, np.ndarray]:
        """The region and the basis as plain arrays."""
        time = {} if self.time is None else {"time": np.array(self.time)}
        return {"grid": np.array(self.grid), "region": self.corners, **time, **self.basis.record()}


def joint_scale(reduce: Callable[[Any, Any], Array], measure: Any, scale: Any, p: float) -> Array:
    """The scale that gives cells which change together the ℓp norm that they have apart."""
    if p == np.inf:
        return reduce(np.maximum, scale)
    return (reduce(np.add, measure * scale**p) / reduce(np.add, measure)) ** (1 / p)


def _steps_within(step: float, lower: float, upper: float, central: bool) -> tuple[float, ...]:
    """The steps to take between two bounds: flipped at a bound, and shortened if both are near."""
    ahead, behind = (min(max(wanted, lower), upper) for wanted in (step, -step))
    if central and ahead and behind:
        return ahead, behind
    # A control with no room at all stays at 0 in every answer, so any step serves.
    return (max(ahead, behind, key=abs) or abs(step),)


def _stored(initial: Array, change: Array) -> Array:
    """What is left of a change once the new values are rounded to the field's own precision."""
    return (initial + change).astype(initial.dtype).astype(np.float64) - initial
