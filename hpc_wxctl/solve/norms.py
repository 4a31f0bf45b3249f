"""How a perturbation is measured: norms and their duals, on the cells that a basis adds up to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.parallel.ranks import ALONE, Ranks
from hpc_wxctl.solve.problem import Norm, Space

DEPENDENT = 1e-12  # the squared sine of the angle between a vector and the span of the others
DENSE_FILL = 0.05
DENSE_VALUES = 2**20
SLAB_ENTRIES = 4096


@dataclass(frozen=True, eq=False)
class Objective:
    """The norm slope·|e| + height·‖e‖ₚ. Only ℓ2 is mixed with a slope, and ℓ1 is a slope alone."""

    ranks: Ranks
    p: float
    height: float = 1.0
    slope: Array | None = None

    def value(self, entries: Array) -> float:
        if self.slope is None:
            return self.height * p_norm(entries, self.p, self.ranks)
        sizes = np.abs(entries)
        linear = total(self.ranks, self.slope @ sizes)
        return linear + (self.height * p_norm(sizes, self.p, self.ranks) if self.height else 0.0)

    def dual(self, g: Array) -> float:
        """The most that g·e can be for an e of norm 1."""
        if self.slope is None:
            return p_norm(g, 1 + 1 / (self.p - 1), self.ranks) / self.height
        sizes = np.abs(g)
        if not self.height:
            return p_norm(sizes / self.slope, np.inf, self.ranks)
        # The least t with ‖(|g| − t·slope)₊‖₂ ≤ t·height. Newton's steps rise to it from 0.
        t = 0.0
        while True:
            over = np.maximum(sizes - t * self.slope, 0)
            square, cross = self.ranks.sum(np.array([over @ over, over @ self.slope]))
            length = np.sqrt(square)
            step = (length - t * self.height) / (cross / length + self.height) if length else 0.0
            t += step
            if not step > 1e-15 * t:
                return float(t)


def total(ranks: Ranks, part: Any) -> float:
    """The sum of every rank's number."""
    return sum(ranks.gather(float(part)))


def p_norm(values: Array, p: float, ranks: Ranks = ALONE) -> float:
    """The ℓp norm, without overflow."""
    if p == 2 and 1e-200 < (square := total(ranks, np.einsum("c,c", values, values))) < np.inf:
        return float(np.sqrt(square))
    sizes = np.abs(values)
    largest = float(np.max(ranks.gather(sizes.max(initial=0.0))))
    if p == np.inf or not largest:
        return largest
    return largest * total(ranks, np.sum((sizes / largest) ** p)) ** (1 / p)


def weighted(norm: Norm, space: Space, count: int, ranks: Ranks) -> tuple[Any, Objective]:
    """Weights w and an objective f such that f(w·e) is the norm of `count` entries e.

    If the space has one measure and one scale for all entries, w is one number.
    """
    measure, scale = (np.asarray(each, dtype=np.float64) for each in (space.measure, space.scale))
    if norm.l2_share:
        slope = np.full(count, (1 - norm.l2_share) * np.sqrt(measure))
        return scale * np.sqrt(measure), Objective(ranks, 2.0, norm.l2_share, slope)
    if norm.p == 1:
        return scale * measure, Objective(ranks, 1.0, 0.0, np.ones(count))
    return scale * measure ** (1 / norm.p), Objective(ranks, norm.p)


def size(norm: Norm, space: Space, perturbation: Array, ranks: Ranks = ALONE) -> float:
    """The norm of a perturbation, as it is minimised. Each rank has a share of it and the space."""
    entries = space.entries(perturbation)
    weights, objective = weighted(norm, space, len(entries), ranks)
    return objective.value(weights * entries)


@dataclass(frozen=True, eq=False)
class Basis:
    """Independent vectors of length 1, as (entries, vectors), dense or sparse."""

    vectors: Any
    cholesky: Array  # the upper factor of their Gram matrix

    def gram(self, weights: Array) -> Array:
        return _gram(self.vectors, weights)

    def lifted(self, gradient: Array, guess: Array) -> Array:
        """The g nearest to `guess` with Bᵀg = gradient."""
        factor, missing = (self.cholesky, False), gradient - guess @ self.vectors
        return guess + self.vectors @ linalg.cho_solve(factor, missing, check_finite=False)

    def widened(self) -> Basis:
        """With one more vector, which is one more entry."""
        cholesky = linalg.block_diag(self.cholesky, 1.0)
        if sparse.issparse(self.vectors):
            return Basis(sparse.block_diag([self.vectors, [[1.0]]], format="csr"), cholesky)
        return Basis(linalg.block_diag(self.vectors, 1.0), cholesky)


def independent(vectors: sparse.csr_matrix, usable: Mask) -> tuple[Basis, Any]:
    """A well-conditioned basis with the span of the usable vectors, and T with ΔX = T·x.

    A vector that the others add up to is held at zero: otherwise a combination that changes
    nothing on the grid, and so costs nothing, could exploit the noise in the columns.
    """
    entries, count = vectors.shape
    dense = vectors.nnz > DENSE_FILL * entries * count or entries * count < DENSE_VALUES
    held = vectors.toarray() if dense else vectors
    gram = _gram(held, np.ones(entries))
    lengths = np.sqrt(gram.diagonal())
    shrink = np.divide(1, lengths, out=np.zeros(count), where=usable & (lengths > 0))
    factor, order, rank, _ = linalg.lapack.dpstrf(gram * np.outer(shrink, shrink), tol=DEPENDENT)
    factor, kept = np.triu(factor[:rank, :rank]), order[:rank] - 1
    transform = sparse.diags(shrink, format="csr")[:, kept]
    if not dense or not rank:
        return Basis(sparse.csr_matrix(vectors @ transform), factor), transform
    transform = transform @ linalg.solve_triangular(factor, np.eye(rank))
    held = held @ transform
    return Basis(held, linalg.cholesky(held.T @ held)), transform


def _gram(vectors: Any, weights: Array) -> Array:
    if sparse.issparse(vectors):
        return (vectors.T @ (sparse.diags(weights) @ vectors)).toarray()
    gram, roots = np.zeros((vectors.shape[1],) * 2), np.sqrt(weights)
    for start in range(0, len(vectors), SLAB_ENTRIES):
        where = slice(start, start + SLAB_ENTRIES)
        slab = vectors[where] * roots[where, None]
        gram += slab.T @ slab
    return gram
