"""The Jacobian S, however it was measured, and the convex problems on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpc_wxctl.core.errors import Infeasible, InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.feasible import FeasibleSet
from hpc_wxctl.optimise.rows import may_bind, on_rows
from hpc_wxctl.outcome import TradeOff
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.parallel.spread import Held, Spread, on_shares, slabs
from hpc_wxctl.solve import solver
from hpc_wxctl.solve.checks import check_solvable
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import ROUND_OFF, Problem, Solution

ESTIMATE = (
    "{}. The Jacobian is only an estimate from a search, so this may not hold for the model "
    "itself: more runs (a higher max_runs) may help"
)


class LinearAnswer(NamedTuple):
    """A solution whose change is still spread over the ranks."""

    change: Spread
    solution: Solution  # with the leader's share alone as its perturbation

    def whole(self) -> Solution:
        return replace(self.solution, perturbation=self.change.whole())


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """S = selection · responses · directionsᵀ, which is never multiplied out.

    The directions, as (controls, k) in one block or several, are spread over the ranks. The
    responses, as (outputs, k), stay with the leader. For columns that were all measured, the
    directions are S itself and the responses are the identity. Matrices add, so an estimate may be
    a prior mean plus what the runs have shown of its error.
    """

    directions: tuple[Spread, ...]
    responses: Any  # dense or sparse
    controls: int
    selection: sparse.csr_matrix | None = None
    without: tuple[int, ...] = ()  # controls that are held at zero
    spare_bytes: float = np.inf  # that a rank may spend on a copy of some rows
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
        identity, held = sparse.identity(array.shape[1], format="csr"), tuple(map(int, without))
        return cls((Spread.of(Leader(), array),), identity, len(array), without=held)

    @classmethod
    def factored(cls, directions: Spread, responses: Array) -> Sensitivity:
        """From (controls, k) and (k, outputs). The directions are made orthonormal in place."""
        mixing = directions.orthonormalise()
        return cls((directions,), (mixing @ responses).T, directions.size())

    @classmethod
    def stored(cls, leader: Leader, path: Path, without: Sequence[int] = ()) -> Sensitivity:
        """A Jacobian file, of which each rank keeps its share. Missing columns are refused."""
        from hpc_wxctl.store import columns  # h5py starts MPI, which an array can spare

        held = tuple(map(int, without))
        shares = Held(leader, columns.read_share, Path(path), held)
        block = Spread(leader, _first, shares)
        with columns.opened(path) as file:
            factored = columns.is_factored(file)
            responses = file["jacobian"][:].T if factored else sparse.eye(block.width, format="csr")
        return cls((block,), responses, block.size(), without=held, spare_bytes=shares.own[1])

    @property
    def owners(self) -> Leader:
        return self.directions[0].owners

    @property
    def mixing(self) -> Any:
        """Each row of S as a combination of the directions."""
        return self.responses if self.selection is None else self.selection @ self.responses

    def __add__(self, other: Sensitivity) -> Sensitivity:
        parts = self.mixing, other.mixing
        some_sparse = any(map(sparse.issparse, parts))
        responses = sparse.hstack(parts, format="csr") if some_sparse else np.hstack(parts)
        directions = (*self.directions, *other.directions)
        return replace(self, directions=directions, responses=responses, selection=None)

    def rows(self, combinations: sparse.spmatrix) -> Sensitivity:
        """The matrix whose rows are those combinations of this one's."""
        selection = combinations if self.selection is None else combinations @ self.selection
        return replace(self, selection=sparse.csr_matrix(selection))

    def times(self, changes: Spread) -> Array:
        """S·ΔX, for one change or for several side by side."""
        along = np.concatenate([block.inner(changes) for block in self.directions])
        outputs = self.responses @ along
        return outputs if self.selection is None else self.selection @ outputs

    def transposed_times(self, weights: Array) -> Spread:
        """Sᵀ·weights, likewise."""
        weights = weights if self.selection is None else self.selection.T @ weights
        along = self.responses.T @ weights
        return Spread(self.owners, _combined, list(self.directions), along)

    def column_norms(self) -> Spread:
        """The ℓ2 norm of each column."""
        mixing = self.mixing
        if not sparse.issparse(mixing) and len(mixing) > mixing.shape[1]:
            values, axes = np.linalg.eigh(mixing.T @ mixing)  # as few rows as give the same norms
            mixing = (axes * np.sqrt(np.maximum(values, 0))).T
        return Spread(self.owners, _column_norms, list(self.directions), mixing)

    def solve(self, problem: Problem) -> Solution:
        """The optimum of the problem on this matrix, with the whole change."""
        return self.answer(problem).whole()

    def answer(self, problem: Problem, feasible: FeasibleSet | None = None) -> LinearAnswer:
        """The optimum for the problem's goal and budget, within its own feasible set or this one.

        A matrix of low rank may have very many rows. It is solved on those that may bind, and
        again with more if the answer breaks others.
        """
        if not feasible:
            outputs = (self.responses if self.selection is None else self.selection).shape[0]
            check_solvable(problem, self.controls, outputs)
            feasible = FeasibleSet.of(problem, self.controls, self.owners)
        goal, nominal = problem.goal, problem.nominal
        if sparse.issparse(self.responses):
            return self._solved(problem, feasible)
        rows = may_bind(goal, nominal)
        while True:
            part = on_rows(problem, rows)
            change, found = self.rows(goal.matrix[rows])._solved(part, feasible)
            outputs = nominal + self.times(change)
            missed = goal.violation(outputs) - part.goal.violation(found.outputs)
            more = np.union1d(rows, may_bind(goal, outputs))
            if missed <= ROUND_OFF * goal.violation(nominal) or len(more) == len(rows):
                multipliers = found.multipliers @ goal.matrix[rows]
                return LinearAnswer(
                    change, replace(found, outputs=outputs, multipliers=multipliers)
                )
            rows = more

    def trade_off(self, problem: Problem, points: int) -> list[TradeOff]:
        """The least norm at evenly spaced misses, from doing nothing to the best allowed."""
        try:
            return on_shares(self.owners, *self._task(solver.trade_off), problem, points)
        except Infeasible as conflict:
            raise Infeasible(self._qualified(str(conflict))) from None

    def _solved(self, problem: Problem, feasible: FeasibleSet) -> LinearAnswer:
        asked = {key: getattr(problem, key) for key in ("nominal", "goal", "terms", "budget")}
        found = Held(self.owners, *self._task(_solve), feasible.held, asked)
        conflict, note = map(self._qualified, (found.own.conflict, found.own.note))
        solution = replace(found.own, conflict=conflict, note=note)
        return LinearAnswer(Spread(self.owners, _perturbation, found), solution)

    def _task(self, task: Callable[..., Any]) -> tuple:
        return _on_matrix, list(self.directions), self.mixing, self.spare_bytes, self.without, task

    def _qualified(self, claim: str) -> str:
        return ESTIMATE.format(claim) if claim and self.estimated else claim


def _on_matrix(
    ranks: Ranks,
    blocks: list,
    mixing: Any,
    spare: float,
    without: tuple,
    task: Callable,
    *args: Any,
) -> Any:
    return task(Matrix.of_blocks(blocks, mixing, ranks, spare), *args, without=without)


def _solve(matrix: Matrix, problem: Problem, asked: dict, without: tuple) -> Solution:
    return solver.solve(matrix, replace(problem, **asked), without)


def _perturbation(ranks: Ranks, solution: Solution) -> Array:
    return solution.perturbation


def _first(ranks: Ranks, pair: tuple) -> Array:
    return pair[0]


def _combined(ranks: Ranks, blocks: list, along: Array) -> Array:
    first, *others = np.split(along, np.cumsum([block.shape[1] for block in blocks])[:-1])
    total = blocks[0] @ first
    for block, part in zip(blocks[1:], others, strict=True):
        for slab in slabs(len(total), part.size):
            total[slab] += block[slab] @ part
    return total


def _column_norms(ranks: Ranks, blocks: list, mixing: Any) -> Array:
    return Matrix.of_blocks(blocks, mixing, ranks).column_norms()
