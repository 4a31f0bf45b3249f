"""A problem scaled for the solvers, which see only those of its rows that may bind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpc_wxctl import limits
from hpc_wxctl.grid import Array, Indices, Mask
from hpc_wxctl.solve.basis import Basis
from hpc_wxctl.solve.interior import solve_interior
from hpc_wxctl.solve.l1 import ColumnGeneration
from hpc_wxctl.solve.l2 import DualNewton
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.norms import Objective
from hpc_wxctl.solve.program import AIM, MET, Candidate, Program, excess

FEW_ROWS = 256  # so few are all taken from the start
DEAD = 1e-15  # a row this much smaller than the largest is zero
DUST = 1e-9  # and may be broken by this share of the largest violation

Shortcut = Callable[[Program], Candidate | None]


@dataclass(frozen=True, eq=False)
class Attempt:
    """The least norm with the goal's rows loosened by `slack`, in the problem's own units."""

    slack: float
    met: bool
    x: Array  # this rank's share, weighted
    norm: float
    bound: float  # no answer has a smaller norm
    y: Array  # proves the bound, which falls by Σ|y| over the goal's rows for each unit of slack


def optimum(program: Program, shortcut: Shortcut | None) -> Candidate:
    """Try the norm's own fast method, and the general one if that proves nothing."""
    quick = shortcut(program) if shortcut else None
    if quick and quick.settled:
        return quick
    found = solve_interior(program)
    return quick if quick and quick.standing < found.standing else found


class Scaled:
    """One problem in weighted variables, to be solved for any loosening of its goal."""

    def __init__(
        self,
        matrix: Matrix,
        sides: tuple[Array, Array],
        is_goal: Mask,
        box: tuple[Array, Array],
        objective: Objective,
        basis: Basis | None,
    ) -> None:
        self.matrix, self.is_goal, self.objective, self.basis = matrix, is_goal, objective, basis
        (self.lower, self.upper), (self.least, self.most) = sides, box
        self.origin = np.zeros(matrix.controls) if basis else np.clip(0, *box)
        self.origin_norm = objective.value(np.clip(0, *box))
        self.start = matrix.times(self.origin) if self.origin_norm else np.zeros(matrix.rows)
        sizes = matrix.row_sizes()
        self.live = sizes > DEAD * sizes[is_goal].max(initial=0.0) * is_goal
        self.live &= np.isfinite(self.lower) | np.isfinite(self.upper)
        self.entries = sum(matrix.ranks.gather(len(self.least)))
        self.sizes = np.where(self.live, sizes, np.inf)
        # About how far a perturbation of norm 1 can move each row.
        even = objective.value(np.ones(len(self.least))) / np.sqrt(self.entries)
        self.reach = self.sizes / even
        self.dust = DUST * excess(self.start, *sides).max(initial=0.0)
        self.working = np.zeros(0, dtype=np.int64)
        self.dropped = np.zeros(matrix.rows, dtype=bool)
        if self.live.sum() <= FEW_ROWS:
            self._work_on(np.flatnonzero(self.live))

    def sides(self, slack: float) -> tuple[Array, Array]:
        loosening = np.where(self.is_goal, slack, 0)
        return self.lower - loosening, self.upper + loosening

    def unit(self, slack: float) -> float:
        """Roughly the least that the norm can be."""
        needed = excess(self.start, *self.sides(slack))[self.live] / self.reach[self.live]
        return float(needed.max(initial=0.0))

    def attempt(self, slack: float) -> Attempt:
        lower, upper = self.sides(slack)
        y, values = np.zeros(self.matrix.rows), self.start
        stuck = (excess(values, lower, upper)[~self.live] > self.dust).any()
        if stuck or not self.unit(slack):
            return Attempt(slack, not stuck, self.origin, self.origin_norm, self.origin_norm, y)
        unit = max(self.unit(slack), self.origin_norm)
        self.take_in(values, lower, upper, 0.0)
        while True:
            rows = self.working
            scale = unit * self.reach[rows]
            program = Program(
                self.working_matrix, lower[rows] / scale, upper[rows] / scale,
                self.least / unit, self.most / unit, self.objective, self.basis,
            )  # fmt: skip
            found = optimum(program, self._shortcut)
            met = found.residual <= MET
            if not met or not self.grew_for(unit * found.x, lower, upper, unit):
                break
        y[rows] = found.y / self.reach[rows]
        return Attempt(slack, met, unit * found.x, unit * found.norm, unit * found.bound, y)

    def grew_for(self, x: Array, lower: Array, upper: Array, unit: float) -> bool:
        """Whether x breaks rows outside the working set, some of which then join it."""
        if len(self.working) == self.live.sum():
            return False
        return self.take_in(self.matrix.times(x), lower, upper, AIM * unit)

    def take_in(self, values: Array, lower: Array, upper: Array, tolerance: float) -> bool:
        """Take the worst rows, and as many from all over, since neighbours are nearly the same."""
        need = np.where(self.live, excess(values, lower, upper), 0) / self.reach
        if not tolerance and need[self.working].max(initial=0.0) >= need.max():
            return False
        kept = self.working
        broken = np.setdiff1d(np.flatnonzero(need > tolerance), kept)
        if len(broken) and 2 * len(kept) > limits.BINDING_ROWS:  # only once each, so that this ends
            slack = (need[kept] < -1000 * tolerance) & ~self.dropped[kept]
            self.dropped[kept[slack]], kept = True, kept[~slack]
        count = max(FEW_ROWS, min(len(kept), limits.BINDING_ROWS - len(kept))) // 2
        worst = broken[np.argsort(-need[broken], kind="stable")[:count]]
        spread = broken[:: len(broken) // count + 1]
        if len(broken):
            equal = np.flatnonzero(self.live & (lower == upper))
            self._work_on(np.unique(np.concatenate([kept, worst, spread, equal])))
        return len(broken) > 0

    def _work_on(self, rows: Indices) -> None:
        chosen = sparse.diags(1 / self.reach, format="csr", shape=(len(self.reach),) * 2)[rows]
        self._shortcut: Shortcut | None = None
        self.working, self.working_matrix = rows, self.matrix.mixed(chosen)  # frees the last copy
        self.working_matrix = self.working_matrix.compact()
        if not self.basis and not self.objective.height:
            self._shortcut = ColumnGeneration()
        elif not self.basis and self.objective.p == 2 and self.objective.slope is None:
            self._shortcut = DualNewton(self.working_matrix)
