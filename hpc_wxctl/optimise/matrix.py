"""A linearisation, which every way of measuring yields, and its matrix S."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from operator import methodcaller
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import linalg, sparse

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import Infeasible, InputError
from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.outcome import TradeOff
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.problem.goals import widened
from hpc_wxctl.solve import solver
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import Problem, Rows, Solution
from hpc_wxctl.store.version import digest

T = TypeVar("T")

ESTIMATE = (
    "{}. The Jacobian is only an estimate from a search, so this may not hold for the model "
    "itself: more runs (a higher max_runs) may help"
)
LEFT_OUT = (
    "{}: the linear answer leaves out {:,} broken rows of the goal, which have no gradient yet. "
    "A higher max_runs measures more."
)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Y + S·ΔX, on the case's controls or on fewer. Solving and verifying see only this."""

    controls: Controls
    matrix: Sensitivity
    key: str  # differs between any two of one campaign
    method: str  # in words
    notes: tuple[str, ...] = ()
    restrict: Callable[[Problem], Problem] = lambda problem: problem  # to these controls
    has_adjoint: bool = False  # so that it can be made again at an answer
    by_member: Linearisation | None = None  # if the members have rows of their own

    @classmethod
    def factored(
        cls, controls: Controls, matrix: Sensitivity, method: str, notes: Sequence[str]
    ) -> Linearisation:
        """On all of the case's controls, with a matrix of low rank."""
        assert matrix.factors
        return cls(controls, matrix, digest(matrix.factors[1]), method, tuple(notes))

    def as_estimate(self) -> Linearisation:
        """The same, with a warning on whatever is proved of it."""
        return replace(self, matrix=replace(self.matrix, estimated=True))

    def of(self, problem: Problem) -> Linearisation:
        """With a row for each of that problem's outputs, which may be those of several members."""
        if (members := problem.goal.members) is None:
            return self
        return self.by_member or replace(self, matrix=self.matrix.shared(members[-1] + 1))

    def solve(self, problem: Problem) -> Solution:
        """The optimum among these controls, of a problem posed on the case's."""
        rows = self.of(problem)
        return rows.matrix.solve(rows.restrict(problem))


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """S, in this process or spread over the ranks. Controls in `without` are held at zero."""

    _apply: Callable[..., Any]  # calls a function on every rank's share
    without: tuple[int, ...] = ()
    array: Array | None = None  # as (controls, outputs), if this process holds it all
    factors: tuple[Array, Array] | None = None  # or as the directions and responses of `factored`
    _changes: tuple[Callable[[Matrix], Matrix], ...] = ()  # made anew to the share at each call
    estimated: bool = False  # inferred from fewer runs than controls, so its proofs are in doubt

    @classmethod
    def of(cls, matrix: Array, without: Sequence[int] = ()) -> Sensitivity:
        """A (controls, outputs) array, solved by this process alone."""
        array = np.ascontiguousarray(matrix, dtype=np.float64)
        if array.ndim != 2 or not array.size:
            raise InputError(f"the Jacobian has shape {np.shape(matrix)}, not (controls, outputs)")
        if len(without):
            array = array.copy()
            array[list(without)] = 0
        for control in np.flatnonzero(~np.isfinite(array.sum(axis=1))):
            raise InputError(f"the column of control {control} is NaN or infinite")
        return cls(partial(_on_matrix, Matrix.of(array)), tuple(map(int, without)), array)

    @classmethod
    def factored(cls, directions: Array, responses: Array) -> Sensitivity:
        """S = responsesᵀ·directions, for (k, controls) and (k, outputs), never multiplied out."""
        orthonormal, triangle = np.linalg.qr(directions.T)
        mixing = sparse.csr_matrix(responses.T @ triangle.T)
        matrix = Matrix.of(np.ascontiguousarray(orthonormal)).mixed(mixing)
        return cls(partial(_on_matrix, matrix), factors=(directions, responses))

    @classmethod
    def dealt(cls, shares: sparse.csr_matrix, columns: Array) -> Sensitivity:
        """Each control gets its share of some (k, outputs) columns. `shares` is (k, controls)."""
        matrix = Matrix.of(shares.T.tocsr()).mixed(sparse.csr_matrix(columns.T))
        return cls(partial(_on_matrix, matrix))

    @classmethod
    def stored(cls, leader: Leader, path: Path, without: Sequence[int] = ()) -> Sensitivity:
        """A Jacobian file, of which each rank keeps its share between calls."""
        held = tuple(map(int, without))
        source = Path(path), held, uuid.uuid4()  # a file may be written anew
        sensitivity = cls(lambda *request: leader.call(_on_share, source, *request), held)
        sensitivity._call(_rows)  # refuses missing and NaN columns
        return sensitivity

    def solve(self, problem: Problem) -> Solution:
        """The optimum of the problem on this matrix."""
        solution = self._call(_solve, problem, self.without)
        conflict, note = map(self._qualified, (solution.conflict, solution.note))
        return replace(solution, conflict=conflict, note=note)

    def trade_off(self, problem: Problem, points: int) -> list[TradeOff]:
        """The least norm at evenly spaced misses, from doing nothing to the best allowed."""
        try:
            return self._call(solver.trade_off, problem, points, self.without)
        except Infeasible as conflict:
            raise Infeasible(self._qualified(str(conflict))) from None

    def _qualified(self, claim: str) -> str:
        return ESTIMATE.format(claim) if claim and self.estimated else claim

    def column_norms(self) -> Array:
        if not self.factors:
            return self._call(_column_norms)
        directions, responses = self.factors
        return np.linalg.norm(np.linalg.qr(responses.T, mode="r") @ directions, axis=0)

    def times(self, perturbation: Array) -> Array:
        """S·ΔX."""
        return self._call(_times, perturbation)

    def transposed_times(self, multipliers: Array) -> Array:
        """Sᵀ·multipliers."""
        return self._call(_transposed_times, multipliers)

    def corrected(self, directions: Array, responses: Array) -> Sensitivity:
        """S + responsesᵀ·directions, for (k, controls) and (k, outputs). No file is changed."""
        return self._changed(methodcaller("plus", directions, responses))

    def shared(self, members: int) -> Sensitivity:
        """The same rows once for each member. None is copied."""
        return self._changed(partial(_repeated, members))

    def scaled(self, factors: Array) -> Sensitivity:
        """Each row times its factor."""
        return self._changed(methodcaller("chosen", np.arange(len(factors)), factors))

    def _changed(self, change: Callable[[Matrix], Matrix]) -> Sensitivity:
        return replace(self, array=None, factors=None, _changes=(*self._changes, change))

    def _call(self, task: Callable[..., T], *args: Any) -> T:
        return self._apply(self._changes, task, *args)


def spanned(goal: Rows, weights: Array) -> Mask:
    """Which of a goal's rows are combinations of these (k, outputs) weights."""
    if not len(weights):
        return np.zeros(len(goal.lower), dtype=bool)
    whole = np.asarray(goal.matrix.power(2).sum(axis=1)).ravel()
    return ((goal.matrix @ linalg.orth(weights.T, 1e-9)) ** 2).sum(axis=1) > (1 - 1e-9) * whole


def with_rows_left_out(curve: list[TradeOff], whole: Problem, solved: Problem) -> list[TradeOff]:
    """The curve for a whole goal. Rows that `solved` leaves out stay as they are at any norm."""
    left_out = np.isinf(solved.goal.lower) & np.isinf(solved.goal.upper)
    least = widened(whole.goal, np.where(left_out, 0, np.inf)).violation(whole.nominal)
    return [
        p if p.violation >= least else TradeOff(p.norm, whole.relative(least), least) for p in curve
    ]


def _on_matrix(matrix: Matrix, changes: Sequence, task: Callable[..., T], *args: Any) -> T:
    for change in changes:
        matrix = change(matrix)
    return task(matrix, *args)


def _repeated(times: int, matrix: Matrix) -> Matrix:
    return matrix.chosen(np.tile(np.arange(matrix.rows), times))


def _on_share(ranks: Ranks, source: tuple, *request: Any) -> Any:
    return _on_matrix(_share(ranks, *source), *request)


@lru_cache(maxsize=1)
def _share(ranks: Ranks, path: Path, without: tuple[int, ...], _reading: uuid.UUID) -> Matrix:
    from hpc_wxctl.store.columns import read_share  # h5py starts MPI, which an array can spare

    block, spare_bytes = read_share(ranks, path, without)
    return Matrix.of(block, ranks, spare_bytes)


def _rows(matrix: Matrix) -> int:
    return matrix.rows


def _solve(matrix: Matrix, problem: Problem, without: Sequence[int]) -> Solution:
    solution = solver.solve(matrix, problem, without)
    whole = np.concatenate(matrix.ranks.gather(solution.perturbation))
    return replace(solution, perturbation=whole)


def _column_norms(matrix: Matrix) -> Array:
    return np.concatenate(matrix.ranks.gather(matrix.column_norms()))


def _times(matrix: Matrix, perturbation: Array) -> Array:
    return matrix.times(perturbation[matrix.share])


def _transposed_times(matrix: Matrix, multipliers: Array) -> Array:
    return np.concatenate(matrix.ranks.gather(matrix.transposed_times(multipliers)))
