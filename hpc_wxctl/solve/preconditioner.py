"""An approximate inverse of A·diag(free)·Aᵀ + diag(d), in memory that grows only with the rows.

A few landmark rows account for what distant outputs share, as a low-rank term F·Fᵀ (Nyström's
approximation). In what remains, each block of neighbouring rows is taken to depend only on the
block before it (Vecchia's), which makes the inverse a sum U·Uᵀ over those pairs of blocks.
Woodbury's identity joins the two. Each rank factorises its own share of the blocks.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.norms import total
from hpc_wxctl.solve.petsc import Operator

LANDMARKS = 192
BLOCK_LINES = 2  # of a square grid of outputs, in a block
CHUNK_COLUMNS = 2048
STALE = 0.05  # the share of the free columns that may change before the products are updated
RIDGE = 1e-8  # on a diagonal of about 1


class Preconditioner:
    """Keeps each block's products with the landmarks, with the block before, and with itself."""

    def __init__(self, matrix: Matrix) -> None:
        rows, self._ranks = np.arange(matrix.rows), matrix.ranks
        self._chunks = -(-matrix.controls // (self._ranks.size * CHUNK_COLUMNS))
        self._landmarks = matrix.chosen(rows[:: -(-len(rows) // LANDMARKS)])
        self._rows = np.array_split(rows, math.ceil(math.sqrt(len(rows)) / BLOCK_LINES))
        self._blocks = [matrix.chosen(block) for block in self._rows]
        self._mine = range(len(self._rows))[self._ranks.share(len(self._rows))]
        self._free = np.zeros(len(matrix.scale), dtype=bool)
        self._gram = np.zeros((self._landmarks.rows,) * 2)
        self._products: dict[int, Array] = {}

    def inverse(self, free: Mask, diagonal: Array) -> Operator:
        ranks, count = self._ranks, len(self._gram)
        changed = np.flatnonzero(free != self._free)
        if not self._gram.any() or total(ranks, len(changed) - STALE * free.sum()) > 0:
            for chunk in np.array_split(changed, self._chunks):
                self._add(chunk, np.where(free[chunk], 1.0, -1.0))
            self._free = free
        root = linalg.cholesky(self._gram + RIDGE * np.eye(count), lower=True)
        low_rank = {
            block: linalg.solve_triangular(root, products[:, :count].T, lower=True).T
            for block, products in self._products.items()
        }
        pairs = [self._pair(block, low_rank, diagonal) for block in self._mine]
        capacitance = ranks.sum(sum((w.T @ w for *_, w in pairs), np.zeros((count, count))))
        factor = linalg.cho_factor(capacitance + np.eye(count))

        def apply(right: Array) -> Array:
            parts = [(rows, u, w, right[rows] @ u) for rows, u, w in pairs]
            shared = ranks.sum(sum((part @ w for *_, w, part in parts), np.zeros(count)))
            shared, result = linalg.cho_solve(factor, shared, check_finite=False), 0 * right
            for rows, u, w, part in parts:
                result[rows] += u @ (part - w @ shared)
            return ranks.sum(result)

        return apply

    def _add(self, columns: Indices, signs: Array) -> None:
        landmarks = self._landmarks.columns(columns)
        self._gram += self._ranks.sum(landmarks.T * signs @ landmarks)
        before = landmarks[:, :0]
        for block, matrix in enumerate(self._blocks):
            own = matrix.columns(columns)
            signed = own.T if (signs > 0).all() else own.T * signs
            products = self._ranks.sum(np.hstack([signed @ to for to in (landmarks, before, own)]))
            if block in self._mine or block + 1 in self._mine:
                self._products[block] = self._products.get(block, 0) + products
            before = own

    def _pair(
        self, block: int, low_rank: dict[int, Array], diagonal: Array
    ) -> tuple[Indices, Array, Array]:
        """The rows of this block and the one before, their U, and Uᵀ·F."""
        both = range(max(block - 1, 0), block + 1)
        rows = np.concatenate([self._rows[each] for each in both])
        shared, own = np.vstack([low_rank[each] for each in both]), len(self._rows[block])
        gram, before = np.diag(diagonal[rows] + RIDGE) - shared @ shared.T, len(rows) - own
        gram[before:] += self._products[block][:, -len(rows) :]  # only the lower half is read
        if before:
            gram[:before, :before] += self._products[block - 1][:, -before:]
        root = linalg.cholesky(gram, lower=True, check_finite=False)
        u = linalg.solve_triangular(root, np.eye(len(rows), own, -before), lower=True, trans="T")
        return rows, u, u.T @ shared
