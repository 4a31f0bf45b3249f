"""A goal across members, as ordinary rows and one free variable of no cost for each member.

A member's level t is at least each of its excesses. The mean of the worst k of M excesses is at
most 0 exactly if there are such levels with Σt ≤ (M − k)·t for every member. This is Rockafellar
and Uryasev's form of the conditional value at risk, with its threshold Σt / (M − k) eliminated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.solve.problem import Rows


def upper_sides(rows: Rows) -> Rows:
    """The same constraints, with each finite side as the upper side of a row of its own."""
    sides = np.column_stack([rows.upper, -rows.lower])
    row, side = np.nonzero(np.isfinite(sides))
    signs = sparse.csr_matrix(
        (1.0 - 2 * side, row, np.arange(len(row) + 1)), (len(row), len(sides))
    )
    matrix = signs @ rows.matrix
    members = None if rows.members is None else np.unique(rows.members[row], return_inverse=True)[1]
    share = 1 - rows.tail / (members.max(initial=0) + 1) if members is not None else 1.0
    names = [rows.names[each] for each in row.tolist()]
    return Rows(matrix, np.full(len(row), -np.inf), sides[row, side], names, members, share)


@dataclass(frozen=True, eq=False)
class Levels:
    """Of rows that have only an upper side, and one unit. Every member has at least one."""

    members: Indices  # of each row, ascending, or −1 for a row that must hold as it stands
    tail: float  # k

    def chosen(self, rows: Indices) -> Levels:
        return Levels(self.members[rows], self.tail)

    @cached_property
    def columns(self) -> Array:
        """As (members, rows). The rows Σt − (M − k)·t ≤ 0 follow those of `members`."""
        each = np.eye(count := len(self._starts))
        ties = (1 - (count - self.tail) * each) / count
        own = np.where(self.members < 0, 0, -each[:, self.members])
        return np.hstack([own, ties if self.tail < count else ties[:, :1]])

    def at(self, excesses: Array) -> Array:
        """The levels that leave no row a larger excess than the conditional value at risk."""
        largest = np.maximum.reduceat(excesses[self._rows], self._starts)
        above = np.maximum(largest - np.sort(largest)[-math.ceil(self.tail)], 0)
        return above - above.sum() / self.tail

    def leaders(self, excesses: Array) -> Indices:
        """Each member's row of largest excess."""
        rows = self._rows
        return rows[np.lexsort((-excesses[rows], self.members[rows]))[self._starts]]

    def projected(self, y: Array) -> Array:
        """The multipliers, cut until no member has over 1/k of their sum, as a proof needs."""
        rows, y = self._rows, y.copy()
        sums = np.add.reduceat(-y[rows], self._starts)
        rest = np.cumsum(np.sort(sums))[::-1][: math.ceil(self.tail)]
        most = np.min(rest / (self.tail - np.arange(len(rest))))
        y[rows] *= np.divide(most, sums, out=np.ones(len(sums)), where=sums > most)[
            self.members[rows]
        ]
        return y

    @cached_property
    def _rows(self) -> Indices:
        return np.flatnonzero(self.members >= 0)

    @cached_property
    def _starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.members[self._rows], prepend=-1))
