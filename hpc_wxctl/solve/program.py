"""What every algorithm is given and returns, and the one check of their answers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hpc_wxctl.core.grid import Array
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.solve.levels import Levels
from hpc_wxctl.solve.matrix import Matrix, Widened
from hpc_wxctl.solve.norms import Basis, Objective, total
from hpc_wxctl.solve.problem import excess

# A program is scaled so that its rows, its worst violation and its least possible norm are near 1.
AIM = 1e-10  # algorithms try for this residual and gap,
ACCEPTED = 1e-8  # and an answer that is no worse than this needs no second opinion
FEASIBLE = 1e-7  # the residual up to which the rows count as met
IMPOSSIBLE = 1e11  # a norm above this would fit nothing but rounding errors
NEGLIGIBLE = 1e-4  # a gap is taken relative to a norm of at least this


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise objective(e) such that lower ≤ matrix·x ≤ upper and least ≤ e ≤ most.

    The entries e are basis·x, or x itself. Each rank holds its share of them.
    With `levels` t, which every rank holds whole, the rows are matrix·x + t·`free`.
    """

    matrix: Matrix | Widened
    lower: Array
    upper: Array
    least: Array
    most: Array
    objective: Objective
    basis: Basis | None = None
    levels: Levels | None = None

    @property
    def ranks(self) -> Ranks:
        return self.matrix.ranks

    @property
    def free(self) -> Array:
        return self.levels.columns if self.levels else np.zeros((0, len(self.lower)))

    def across(self, levels: Levels | None) -> Program:
        """With those levels, and the rows that tie them together."""
        if not levels:
            return self
        own, rows = len(self.lower), levels.columns.shape[1]
        return replace(
            self,
            matrix=self.matrix.mixed(sparse.eye(rows, own, format="csr")),
            lower=np.pad(self.lower, (0, rows - own), constant_values=-np.inf),
            upper=np.pad(self.upper, (0, rows - own)),
            levels=levels,
        )

    def levelled(self, values: Array) -> Array:
        """The rows, from matrix·x and the levels that suit it best."""
        return values + self.levels.at(values - self.upper) @ self.free if self.levels else values

    def entries(self, x: Array) -> Array:
        return self.basis.vectors @ x if self.basis else x

    def by_control(self, by_entry: Array) -> Array:
        """The transpose of `entries`."""
        return by_entry @ self.basis.vectors if self.basis else by_entry

    def row_term(self, y: Array) -> float:
        """The rows' term in the dual function: the least y·A·x can be while they are met."""
        return -_support(-y, self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Candidate:
    """An answer, with a proven lower bound on the norm of every answer."""

    x: Array
    y: Array  # the rows' multipliers, positive at a lower side, scaled to prove `bound`
    z: Array  # the entries' multipliers, positive at an upper bound, likewise
    norm: float
    bound: float
    residual: float
    slack: float = 0.0  # by which the goal was loosened; `bound` falls by Σ|y| for each unit more

    @property
    def error(self) -> float:
        gap = abs(self.norm - self.bound) / max(self.norm, NEGLIGIBLE)
        return float(np.nan_to_num(np.maximum(self.residual, gap), nan=np.inf))

    @property
    def feasible(self) -> bool:
        return self.residual <= FEASIBLE

    @property
    def optimal(self) -> bool:
        return self.error <= ACCEPTED

    @property
    def impossible(self) -> bool:
        """Whether it proves that there is no answer, by more than rounding in the rows' sides."""
        return self.bound > IMPOSSIBLE + ACCEPTED * float(np.abs(self.y).sum())

    @property
    def conclusive(self) -> bool:
        return self.optimal or self.impossible


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda each: (not each.conclusive, not each.feasible, each.error))


def certify(
    program: Program,
    x: Array,
    y: Array,
    z: Array | None,
    guess: Any = None,
    gradient: Array | None = None,
) -> Candidate:
    """Measure x, and bound the optimum by weak duality, trusting nothing from the algorithm.

    For any y and z, and g = Aᵀy − z, every feasible x has
    ‖x‖·‖g‖* ≥ g·x ≥ min(y·[lower, upper]) − max(z·[least, most]).
    With a basis B, g + z must solve Bᵀ(g + z) = Aᵀy, and `guess` is nearly such a solution.
    `gradient` is Aᵀy, if that very product has just been made.
    With no z the bounds take all of Aᵀy that they can, as suits a proof that no x is feasible.
    """
    matrix, objective, given = program.matrix, program.objective, y
    y = _allowed(y, program.upper, program.lower)
    y = program.levels.projected(y) if program.levels else y
    if gradient is None or not np.array_equal(y, given):
        gradient = matrix.transposed_times(y)
    z = _allowed(gradient if z is None else z, program.least, program.most)
    if program.basis:
        gradient = program.basis.lifted(gradient, guess)
    else:
        x = np.clip(x, program.least, program.most)
    entries = program.entries(x)
    dual = program.row_term(y) - total(program.ranks, _support(z, program.least, program.most))
    size = max(objective.dual(gradient - z), abs(dual) / IMPOSSIBLE**2, 1e-300)
    del gradient
    residual = max(
        excess(program.levelled(matrix.times(x)), program.lower, program.upper).max(initial=0.0),
        excess(entries, program.least, program.most).max(initial=0.0) if program.basis else 0.0,
    )
    return Candidate(
        x, y / size, np.divide(z, size, out=z), objective.value(entries), dual / size, residual
    )


def _support(weights: Array, lower: Array, upper: Array) -> float:
    """The most that weights·v can be for lower ≤ v ≤ upper."""
    up, down = weights > 0, weights < 0
    return float(weights[up] @ upper[up] + weights[down] @ lower[down])


def _allowed(multipliers: Array, if_negative: Array, if_positive: Array) -> Array:
    """A side that is infinite has no multiplier."""
    finite = np.where(multipliers > 0, np.isfinite(if_positive), np.isfinite(if_negative))
    return np.where(finite, multipliers, 0.0)
