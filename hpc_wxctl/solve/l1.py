"""ℓ1, by column generation: HiGHS solves an LP of a few columns, whose multipliers pick more.

The LP's variables are moves from the origin, the point of each control's range nearest to zero.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import highspy
import numpy as np

from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.solve.l2 import line_search, newton_point
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.norms import total
from hpc_wxctl.solve.problem import excess
from hpc_wxctl.solve.program import Candidate, Program, certify

ROUNDS = 150
FEWEST_ENTERING = 24
MOST_AT_BOUNDS = 1500  # an answer with more controls at their bounds is left to the general method
TOLERANCE = 1e-9
PENALTY = 1e5  # the cost of breaking a row, which lets the first, too narrow LPs have an answer
OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,  # it comes scaled
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
}
DUAL, PRIMAL = 1, 4  # HiGHS's simplex strategies

SCREENED_ROWS = 40  # with fewer broken rows than this, the LPs are too small to need screening
SCREENING_STEPS = 24
SAMPLE = 15  # columns for each row, in the first Gram matrix and then in use
GROWTH = 3.0
NEAR = 0.7  # a column whose |Aᵀy| is less than this share of its cost is screened out
RIDGE = 1e-9


class Columns(NamedTuple):
    """Of the LP. Each moves one control one way, by at most its `room`."""

    rank: Indices
    control: Indices  # within that rank's share
    sign: Array
    cost: Array
    room: Array
    values: Array  # (columns, rows), with the sign applied

    @classmethod
    def joined(cls, parts: list[Columns]) -> Columns:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, chosen: Any) -> Columns:
        return Columns(*(field[chosen] for field in self))


class ColumnGeneration:
    """Solves programs on one matrix, each from the columns and simplex basis of the last."""

    _master: Master | None = None

    def __call__(self, program: Program) -> Candidate | None:
        origin = np.clip(0, program.least, program.most)
        start = program.matrix.times(origin)
        moves = replace(
            program, lower=program.lower - start, upper=program.upper - start,
            least=program.least - origin, most=program.most - origin,
        )  # fmt: skip
        master, self._master = self._master, None
        master = master.bounded(moves) if master else _first_master(moves)
        for _ in range(ROUNDS):
            if not master or not (found := master.solve()):
                break
            y, amounts = found
            if np.count_nonzero(amounts) > len(y) + MOST_AT_BOUNDS:
                break
            gradient = program.matrix.transposed_times(y)
            wanted = max(FEWEST_ENTERING, len(y[y != 0]), len(amounts[amounts != 0]) // 2)
            entering = _entering(moves, gradient, master.columns, wanted)
            if not len(entering.cost):
                self._master, columns = master, master.columns
                mine, x = columns.rank == program.ranks.rank, origin.copy()
                np.add.at(x, columns.control[mine], (columns.sign * amounts)[mine])
                z = _bound_multipliers(program, x, gradient)
                return certify(program, x, y, z, gradient=gradient)
            master.exchange(y, entering, wanted)
        return None


def _entering(program: Program, gradient: Array, held: Columns, wanted: int) -> Columns:
    """The best of each stretch of columns with a negative reduced cost: neighbours are alike."""
    saving = np.abs(gradient) - program.objective.slope
    mine = held.rank == program.ranks.rank
    controls, signs = held.control[mine], held.sign[mine]
    saving[controls[signs * gradient[controls] > 0]] = 0
    better = np.flatnonzero(saving > TOLERANCE)
    better = better[_rooms(program, better, gradient[better]) > 0]
    ranks = program.ranks
    counts = ranks.gather(len(better))
    if sum(counts) > wanted:
        edges = np.arange(wanted + 1) * sum(counts) // wanted - sum(counts[: ranks.rank])
        best, savings = np.zeros((3, wanted)), saving[better]  # its saving, rank and control
        for stretch, (a, b) in enumerate(pairwise(np.clip(edges, 0, len(better)))):
            if a < b:
                at = a + savings[a:b].argmax()
                best[:, stretch] = savings[at], ranks.rank, better[at]
        _, owners, winners = ranks.reduce(best, lambda a, b: np.where(b[0] > a[0], b, a))
        better = winners[owners == ranks.rank].astype(np.int64)
    return _columns(program, better, np.sign(gradient[better]))


def _bound_multipliers(program: Program, x: Array, gradient: Array) -> Array:
    cost: Any = program.objective.slope
    z = gradient - np.where(x, np.sign(x) * cost, np.clip(gradient, -cost, cost))
    room = np.where(z > 0, program.most - x, x - program.least)
    return z * (room <= TOLERANCE * (1 + np.abs(x)))


def _rooms(program: Program, controls: Indices, signs: Array) -> Array:
    return np.where(signs > 0, program.most[controls], -program.least[controls])


def _columns(program: Program, controls: Indices, signs: Array) -> Columns:
    """Every rank's, on every rank."""
    assert program.objective.slope is not None
    owner, cost = np.full(len(controls), program.ranks.rank), program.objective.slope[controls]
    values = program.matrix.columns(controls) * signs[:, None]
    mine = Columns(owner, controls, signs, cost, _rooms(program, controls, signs), values)
    return Columns.joined(program.ranks.gather(mine))


def new_highs() -> Any:
    highs = highspy.Highs()
    for option, value in OPTIONS.items():
        highs.setOptionValue(option, value)
    return highs


class Master:
    """The restricted LP. Rank 0 alone solves it, so that all ranks go on from one answer."""

    def __init__(self, program: Program, columns: Columns) -> None:
        self._ranks, self.columns = program.ranks, columns
        self._levels, rows = program.free.shape
        # Ours come after a column that breaks each side of each row, and the levels.
        self._first = 2 * rows + self._levels
        self._highs = new_highs()
        zeros, each = np.zeros(rows), np.arange(2 * rows, dtype=np.int32)
        self._highs.addRows(rows, zeros, zeros, 0, np.zeros(rows, np.int32), [], [])
        self._add(np.full(len(each), PENALTY), np.inf, each, each // 2, np.tile([1.0, -1.0], rows))
        for level in program.free:
            at = np.flatnonzero(level).astype(np.int32)
            self._highs.addCol(0.0, -np.inf, np.inf, len(at), at, level[at])
        self._add_columns(columns)

    def bounded(self, program: Program) -> Master:
        """Itself, with the program's sides and bounds."""
        for row, sides in enumerate(
            zip(program.lower.tolist(), program.upper.tolist(), strict=True)
        ):
            self._highs.changeRowBounds(row, *sides)
        mine = self.columns.rank == self._ranks.rank
        rooms, places = np.zeros(len(mine)), self._places(np.arange(len(mine)))
        rooms[mine] = _rooms(program, self.columns.control[mine], self.columns.sign[mine])
        self._highs.changeColsBounds(len(mine), places, np.zeros(len(mine)), self._ranks.sum(rooms))
        self._highs.setOptionValue("simplex_strategy", DUAL)
        return self

    def start_from(self, y: Array, at_bounds: int) -> None:
        """Guess that the first columns are at their bounds, and that the next are basic."""
        status, basis = highspy.HighsBasisStatus, highspy.HighsBasis()
        basic = np.count_nonzero(y) - self._levels
        unused = len(self.columns.cost) - at_bounds - basic
        if min(basic, unused) >= 0:
            ours = [status.kUpper] * at_bounds + [status.kBasic] * basic + [status.kLower] * unused
            basis.col_status = [status.kLower] * 2 * len(y) + [status.kBasic] * self._levels + ours
            by_sign = status.kBasic, status.kLower, status.kUpper
            basis.row_status = [by_sign[int(sign)] for sign in np.sign(y)]
            self._highs.setBasis(basis)

    def solve(self) -> tuple[Array, Array] | None:
        """The rows' multipliers and the columns' amounts, unless HiGHS fails."""
        found = None
        if self._ranks.rank == 0:
            self._highs.run()
            if self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = self._highs.getSolution()
                found = np.array(solution.row_dual), np.array(solution.col_value[self._first :])
        return self._ranks.broadcast(found)

    def exchange(self, y: Array, entering: Columns, spares: int) -> None:
        """Add columns, and drop all but the most promising of those that are not in use."""
        reduced = self.columns.cost - self.columns.values @ y
        unused = np.flatnonzero(reduced > 10 * TOLERANCE)
        dropped = self._ranks.broadcast(np.sort(unused[np.argsort(reduced[unused])[spares:]]))
        self._highs.deleteCols(len(dropped), self._places(dropped))
        kept = self.columns.only(np.delete(np.arange(len(reduced)), dropped))
        self.columns = Columns.joined([kept, entering])
        self._add_columns(entering)
        # New columns leave the answer feasible; the dual method is faster if they can be flipped.
        bounded = np.isfinite(entering.room).all()
        self._highs.setOptionValue("simplex_strategy", DUAL if bounded else PRIMAL)

    def _add_columns(self, columns: Columns) -> None:
        count, rows = columns.values.shape
        starts = np.arange(count, dtype=np.int32) * rows
        each_row = np.tile(np.arange(rows, dtype=np.int32), count)
        self._add(columns.cost, columns.room, starts, each_row, columns.values.ravel())

    def _add(self, cost: Array, room: Any, starts: Any, rows: Any, values: Array) -> None:
        sides = np.zeros(len(cost)), np.full(len(cost), room)
        self._highs.addCols(len(cost), cost, *sides, len(values), starts, rows, values)

    def _places(self, columns: Indices) -> Any:
        return (columns + self._first).astype(np.int32)


def _first_master(program: Program) -> Master | None:
    """With the columns that screening finds, if it is worth doing, and otherwise with none."""
    ranks, matrix, rows = program.ranks, program.matrix, len(program.lower)
    broken = np.count_nonzero(
        excess(program.levelled(np.zeros(rows)), program.lower, program.upper) > 0
    )
    wide = isinstance(matrix, Matrix) and matrix.controls > 4 * rows
    if not wide or broken < SCREENED_ROWS or not (screened := screen(program)):
        none = _columns(program, np.zeros(0, dtype=np.int64), np.zeros(0))
        return Master(program, none).bounded(program)
    y, controls, gradient, x = screened
    rooms = _rooms(program, controls, gradient)
    full = (rooms > 0) & (np.abs(x) >= rooms)
    at_bounds = sum(ranks.gather(int(full.sum())))
    if at_bounds > MOST_AT_BOUNDS:
        return None
    merit = np.where(full, np.inf, np.abs(gradient))
    wanted = at_bounds + 3 * np.count_nonzero(y) // 2
    best = np.flatnonzero((rooms > 0) & (gradient != 0))
    best = best[np.argsort(-merit[best])[:wanted]]

    def leading(*lists: Array) -> Array:
        both = np.hstack(lists)
        return both[:, np.argsort(-both[0], kind="stable")[:wanted]]

    _, owners = ranks.reduce(np.array([merit[best], np.full(len(best), ranks.rank)]), leading)
    best = best[: np.count_nonzero(owners == ranks.rank)]
    order = np.argsort(np.argsort(owners, kind="stable"))  # from by rank to by merit
    columns = _columns(program, controls[best], np.sign(gradient[best])).only(order)
    master = Master(program, columns).bounded(program)
    master.start_from(y, at_bounds)
    return master


def screen(program: Program) -> tuple[Array, Indices, Array, Array] | None:
    """A nearly optimal y, and this rank's controls that may be used, with their Aᵀy and x.

    With ‖x‖²/(2·gain) added to the norm, x = gain·shrink(Aᵀy) and the dual is smooth enough for
    Newton's method. As the gain grows, the columns in use narrow down to those of the ℓ1 optimum,
    which spares the simplex method most of its pivots. Every column must cost 1.
    """
    ranks, matrix, rows = program.ranks, program.matrix, len(program.lower)
    low, high, controls = program.least, program.most, np.arange(len(program.least))
    ridge = RIDGE * rows * np.eye(rows)

    # Start from the ℓ2 multipliers of a sample of the columns, scaled so that as many are in use.
    stride = max(2, sum(ranks.gather(len(controls))) // (SAMPLE * rows))
    sample = np.zeros(len(controls))
    sample[::stride] = 1
    y = newton_point(program, matrix.gram(sample) + ridge, np.zeros(rows), np.zeros(rows))
    gradient = matrix.transposed_times(y)
    seen = np.sort(np.abs(np.concatenate(ranks.gather(gradient[::stride]))))
    level = seen[-1 - len(seen) // max(stride, 10)]
    if not level > 0:
        return None
    y, gradient = y / level, gradient / level
    supplied = total(ranks, gradient @ _shrunk(1.0, -np.inf, np.inf, gradient))
    if not min(program.row_term(y), supplied) > 0:
        return None
    gain = program.row_term(y) / supplied

    for _ in range(SCREENING_STEPS):
        x = _shrunk(gain, low, high, gradient)
        free = (low < x) & (x < high) & (x != 0)
        gram = gain * (matrix.gram(free.astype(float)) + ridge)
        step = newton_point(program, gram, y, matrix.times(x)) - y
        change = matrix.transposed_times(step)
        near = np.flatnonzero(np.maximum(np.abs(gradient), np.abs(gradient + change)) > 1)
        primal = partial(_shrunk, gain, low[near], high[near])
        length = line_search(program, y, step, primal, gradient[near], change[near])
        y, gradient = y + length * step, gradient + length * change
        sizes = np.abs(gradient)
        kept = sizes > NEAR
        counts = np.count_nonzero(sizes > 1), np.count_nonzero(kept), len(kept)
        used, candidates, held = ranks.sum(np.array(counts, dtype=float))
        if length == 1 and used <= 1.03 * np.count_nonzero(y):
            break
        gain *= GROWTH if length > 0.5 else 1
        if used < SAMPLE * rows / 3 and 0 < candidates < held / 5:
            controls, gradient, low, high = controls[kept], gradient[kept], low[kept], high[kept]
            matrix = Matrix.of(np.ascontiguousarray(program.matrix.columns(controls)), ranks)
    return y, controls, gradient, _shrunk(gain, low, high, gradient)


def _shrunk(gain: float, low: Array | float, high: Array | float, gradient: Array) -> Array:
    beyond = gradient - np.minimum(np.maximum(gradient, -1), 1)
    return np.minimum(np.maximum(gain * beyond, low), high)
