"""A wide matrix whose columns are spread over the ranks, and is never copied whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, repeat
from typing import Any

import numpy as np
from scipy import linalg, sparse

from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.parallel.ranks import ALONE, Ranks

SLAB_VALUES = 2**17  # 1 MB, which stays in a core's own cache
SLAB_COLUMNS = 512  # fewer would starve a matrix product
CACHED_VALUES = 2**19  # 4 MB, which a second product finds in the shared cache
SMALL_VALUES = 2**20  # a share this small is always worth copying
SPARSE = 0.02  # a product with a vector that is no fuller reads only the columns it needs
NARROW = 256  # on rows this short, einsum's products were measured twice as fast as OpenBLAS's
COPIED_FRACTION = 0.3  # of a large share, at most
DENSE_MIXING = 0.2  # a mixing this full is multiplied faster as an array
LOW_RANK = 128  # at most so many columns in all blocks, whose Gram matrix then costs a few passes
GRAM_NOISE = 1e-13  # of the largest eigenvalue of that Gram matrix: a smaller one is rounding


@dataclass(frozen=True, eq=False)
class Matrix:
    """The matrix mixing · [blocks]ᵀ · diag(scale), where a block is (this rank's controls, k).

    Choosing, scaling and adding rows changes only the small sparse `mixing`. Vectors over the
    columns hold this rank's share, and vectors over the rows are whole on every rank.
    """

    blocks: tuple[Any, ...]  # dense or sparse
    mixing: sparse.csr_matrix
    scale: Array
    ranks: Ranks
    controls: int  # on all ranks
    spare_bytes: float = np.inf  # that each rank may spend on a copy of some rows
    span: Span | None = None  # if it is large and of low rank; see `scaled`

    @classmethod
    def of(cls, share: Array, ranks: Ranks = ALONE, spare_bytes: float = np.inf) -> Matrix:
        """S, from this rank's share of a (controls, outputs) array, dense or sparse."""
        return cls.of_blocks([share], sparse.identity(share.shape[1]), ranks, spare_bytes)

    @classmethod
    def of_blocks(
        cls, blocks: Sequence[Any], mixing: Any, ranks: Ranks = ALONE, spare_bytes: float = np.inf
    ) -> Matrix:
        """mixing·[blocks]ᵀ, from this rank's shares of (controls, k) arrays, which are not copied.

        The mixing, dense or sparse, has a column for each column of the blocks side by side.
        """
        own = blocks[0].shape[0]
        mixing, controls = sparse.csr_matrix(mixing), sum(ranks.gather(own))
        return cls(tuple(blocks), mixing, np.broadcast_to(1.0, own), ranks, controls, spare_bytes)

    @property
    def rows(self) -> int:
        return int(self.mixing.shape[0])

    @property
    def share(self) -> slice:
        return self.ranks.share(self.controls)

    @property
    def stored(self) -> int:
        """The number of values that a product reads on this rank."""
        return sum(block.size for block in self.blocks)

    def mixed(self, combinations: sparse.spmatrix | Array) -> Matrix:
        """The matrix whose rows are those combinations of this one's."""
        return replace(self, mixing=sparse.csr_matrix(combinations @ self.mixing))

    def chosen(self, rows: Indices, factors: Array | float = 1.0) -> Matrix:
        """Those rows, each multiplied by its factor."""
        entries = np.full(len(rows), factors), rows, np.arange(len(rows) + 1)
        return self.mixed(sparse.csr_matrix(entries, (len(rows), self.rows)))

    def scaled(self, scale: Array) -> Matrix:
        """This matrix with that scale. If it is of low rank, it and its mixtures share a `span`."""
        matrix, width = replace(self, scale=scale, span=None), self.mixing.shape[1]
        if width > LOW_RANK or self.controls * width <= SMALL_VALUES or not self._is_factored:
            return matrix
        return replace(matrix, span=Span(replace(matrix, mixing=sparse.identity(width).tocsr())))

    def condensed(self, free: Mask) -> Matrix:
        """A matrix with the Gram matrix of the free columns, and few columns if it has a span.

        Without a span it is this matrix, with the other columns zero.
        """
        if not self.span:
            return replace(self, scale=self.scale * free)
        root, _ = self.span.factors(free)
        return Matrix.of_blocks([root[self.ranks.share(len(root))]], self.mixing, self.ranks)

    def above(self, rows: sparse.csr_matrix) -> Matrix:
        """This matrix with more rows, of which each rank gives its share of the columns."""
        mixing = sparse.block_diag([self.mixing, sparse.identity(rows.shape[0])], format="csr")
        return replace(self, blocks=(*self.blocks, rows.T.tocsr()), mixing=mixing)

    def plus(self, directions: Array, responses: Array) -> Matrix:
        """This matrix + responsesᵀ·directions, for (k, all controls) and (k, rows) arrays."""
        block = np.ascontiguousarray(directions[:, self.share].T)
        mixing = sparse.hstack([self.mixing, sparse.csr_matrix(responses.T)], format="csr")
        return replace(self, blocks=(*self.blocks, block), mixing=mixing)

    def compact(self) -> Matrix:
        """The same matrix in one block of its own, if that is no wider and takes little memory."""
        if self.span or (self.rows > self.mixing.shape[1] and self._is_factored):
            return self
        longest = -(-self.controls // self.ranks.size)
        allowed = COPIED_FRACTION * longest * self.blocks[0].shape[1]
        if self.rows * longest > max(SMALL_VALUES, min(allowed, self.spare_bytes / 8)):
            return self
        block = np.empty((len(self.scale), self.rows))
        mixing = self._used_mixing
        for where, slab in self._slabs():
            block[where] = (mixing @ slab.T).T
        return replace(self, blocks=(block,), mixing=sparse.identity(self.rows, format="csr"))

    def times(self, x: Array) -> Array:
        """A·x."""
        used: Any = np.flatnonzero(x) if np.count_nonzero(x) < SPARSE * len(x) else slice(None)
        x = x[used] * self.scale[used]
        blocks = self.blocks if len(x) == len(self.scale) else [b[used] for b in self.blocks]
        return self.mixing @ self.ranks.sum(np.concatenate([_left(x, block) for block in blocks]))

    def transposed_times(self, y: Array) -> Array:
        """This rank's share of Aᵀ·y."""
        if not y.any():
            return np.zeros(len(self.scale))
        parts = np.split(self._unmixing @ y, self._edges[1:-1])
        total = _right(self.blocks[0], parts[0])
        for block, part in zip(self.blocks[1:], parts[1:], strict=True):
            total += _right(block, part)
        total *= self.scale
        return total

    def there_and_back(
        self, y: Array, respond: Callable[[slice, Array], Array]
    ) -> tuple[Array, Array]:
        """g = Aᵀ·y and A·respond(g), in one pass. `respond` gets a slice and that part of g."""
        parts = np.split(self._unmixing @ y, self._edges[1:-1])
        gradient, sums = np.empty(len(self.scale)), [np.zeros(len(part)) for part in parts]
        length = max(1, CACHED_VALUES // self.blocks[0].shape[1])
        for start in range(0, len(gradient), length):
            where = slice(start, start + length)
            slabs, scale = [block[where] for block in self.blocks], self.scale[where]
            gradient[where] = scale * sum(map(_right, slabs, parts))
            x = scale * respond(where, gradient[where])
            for total, slab in zip(sums, slabs, strict=True):
                total += _left(x, slab)
        return gradient, self.mixing @ self.ranks.sum(np.concatenate(sums))

    def columns(self, chosen: Indices) -> Array:
        """Some of this rank's columns, as (columns, rows)."""
        columns = np.empty((self.rows, len(chosen)))
        for start in range(0, len(chosen), SLAB_COLUMNS):
            some = chosen[where := slice(start, start + SLAB_COLUMNS)]
            np.multiply(self._used_mixing @ self._raw(some).T, self.scale[some], columns[:, where])
        return columns.T

    def column_norms(self) -> Array:
        """The ℓ2 norm of each of this rank's columns."""
        norms, mixing = np.zeros(len(self.scale)), self._used_mixing
        for where, slab in self._slabs():
            norms[where] = np.linalg.norm(mixing @ slab.T, axis=0)
        return norms * self.scale

    def row_sizes(self) -> Array:
        """Each row's ℓ2 norm, as if the rows that it mixes were orthogonal."""
        if self.span:
            return np.sqrt(self.mixing.power(2) @ self.span.gram(self.scale != 0).diagonal())
        squares = np.zeros(len(self._used))
        for _, slab in self._slabs(np.ones(len(self.scale))):
            squares += np.einsum("cr,cr->r", slab, slab)
        mixing = self._used_mixing
        mixing = mixing**2 if self._is_factored else mixing.power(2)
        return np.sqrt(mixing @ self.ranks.sum(squares))

    def gram(self, weights: Array) -> Array:
        """A·diag(weights)·Aᵀ."""
        mixing = self._used_mixing
        raw = np.zeros((mixing.shape[1],) * 2)
        for _, slab in self._slabs(weights):
            raw += slab.T @ slab
        return mixing @ (mixing @ self.ranks.sum(raw)).T

    def root(self, weights: Array) -> Array:
        """An R with RᵀR = `gram(weights)`, by a QR that does not square the condition number."""
        mixing = self._used_mixing
        raw = np.zeros((0, mixing.shape[1]))
        for _, slab in self._slabs(weights):
            raw = _triangle([raw, slab])
        return (mixing @ self.ranks.reduce(raw, lambda *both: _triangle(both)).T).T

    @cached_property
    def _unmixing(self) -> sparse.csc_matrix:
        return self.mixing.T

    @cached_property
    def _edges(self) -> Indices:
        return np.cumsum([0, *(block.shape[1] for block in self.blocks)])

    @cached_property
    def _used(self) -> Indices:
        return np.flatnonzero(np.bincount(self.mixing.indices))

    @property
    def _is_factored(self) -> bool:
        return self.mixing.nnz > DENSE_MIXING * self.rows * len(self._used)

    @cached_property
    def _used_mixing(self) -> Any:
        used = self._used
        mixing = self.mixing if len(used) == self.mixing.shape[1] else self.mixing[:, used]
        return mixing.toarray() if self._is_factored else mixing

    @cached_property
    def _used_by_block(self) -> list[Indices]:
        edges, used = self._edges, self._used
        parts = np.split(used, np.searchsorted(used, edges[1:-1]))
        return [part - edge for part, edge in zip(parts, edges, strict=False)]

    def _raw(self, where: Any) -> Array:
        """The used part of the blocks side by side, for those controls."""
        parts = list(map(_part, self.blocks, repeat(where), self._used_by_block))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _slabs(self, weights: Array | None = None) -> Iterator[tuple[Any, Array]]:
        """`_raw`, a few controls at a time.

        With weights, each control is multiplied by scale·√weight, or left out if its weight is 0.
        """
        length = max(SLAB_COLUMNS, SLAB_VALUES // max(len(self._used), 1))
        some = None if weights is None or weights.all() else np.flatnonzero(weights > 0)
        for start in range(0, len(self.scale if some is None else some), length):
            where: Any = slice(start, start + length)
            where = where if some is None else some[where]
            slab = self._raw(where)
            if weights is not None:
                factors = self.scale[where] * np.sqrt(weights[where])
                slab = slab if (factors == 1).all() else slab * factors[:, None]
            yield where, slab


class Span:
    """The k rows B that all rows of a low-rank matrix are mixed from, and their Gram matrix.

    That is kept for the columns that were last free, and updated by those that change.
    """

    def __init__(self, rows: Matrix) -> None:
        self.rows = rows
        self._free, self._gram = np.zeros(len(rows.scale), dtype=bool), np.zeros((rows.rows,) * 2)

    def gram(self, free: Mask) -> Array:
        """B·diag(free)·Bᵀ."""
        counts = np.count_nonzero(free != self._free), np.count_nonzero(free)
        changed, kept = self.rows.ranks.sum(np.array(counts, dtype=float))
        if changed >= kept:
            self._gram = self._summed(free)
        elif changed:
            self._gram = self._gram + self._summed(free > self._free)
            self._gram -= self._summed(free < self._free)
        self._free = free
        return self._gram

    def factors(self, free: Mask) -> tuple[Array, Array]:
        """R and T, such that on the free columns B = Rᵀ·Q, and Q = T·B has orthonormal rows."""
        gram = self.gram(free)
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        values, vectors = self.rows.ranks.broadcast(linalg.eigh(gram / lengths / lengths[:, None]))
        kept = values > GRAM_NOISE * values[-1]
        roots, vectors = np.sqrt(values[kept, None]), vectors.T[kept]
        return roots * vectors * np.nan_to_num(lengths, posinf=0.0), vectors / roots / lengths

    def _summed(self, chosen: Mask) -> Array:
        """Over the chosen columns, and block by block, which spares copying them side by side."""
        rows, gram = self.rows, np.zeros(self._gram.shape)
        parts = [slice(*ends) for ends in pairwise(rows._edges)]
        length = SLAB_VALUES // rows.rows + 1
        for start in range(0, len(chosen), length):
            where: Any = slice(start, start + length)
            if not chosen[where].all():
                where = start + np.flatnonzero(chosen[where])
            slabs, squares = [_dense(b[where]) for b in rows.blocks], rows.scale[where, None] ** 2
            for i, slab in enumerate(slabs):
                weighted = slab if (squares == 1).all() else slab * squares
                for j in range(i, len(slabs)):
                    gram[parts[i], parts[j]] += weighted.T @ slabs[j]
        return rows.ranks.sum(np.triu(gram) + np.triu(gram, 1).T)


def _left(x: Array, block: Any) -> Array:
    return np.einsum("c,cr->r", x, block) if _narrow(block) else x @ block


def _right(block: Any, y: Array) -> Array:
    return np.einsum("cr,r->c", block, y) if _narrow(block) else block @ y


def _narrow(block: Any) -> bool:
    return isinstance(block, np.ndarray) and block.shape[1] <= NARROW


def _part(block: Any, where: Any, kept: Indices) -> Array:
    first, last = (kept[0], kept[-1] + 1) if len(kept) else (0, 0)
    if last - first == len(kept):
        return _dense(block[where, first:last])
    return _dense(block[where if isinstance(where, slice) else where[:, None], kept])


def _dense(block: Any) -> Array:
    return block.toarray() if sparse.issparse(block) else block


def _triangle(parts: Sequence[Array]) -> Array:
    tall = np.vstack(parts)
    return linalg.qr(tall, mode="raw", check_finite=False)[1] if tall.size else tall


@dataclass(frozen=True, eq=False)
class Widened:
    """A matrix with a few more columns, which come last in the share of the rank that has them."""

    matrix: Matrix
    extra: Array  # (columns, rows)

    @property
    def ranks(self) -> Ranks:
        return self.matrix.ranks

    @property
    def _split(self) -> int:
        return len(self.matrix.scale)

    def mixed(self, combinations: sparse.spmatrix) -> Widened:
        return Widened(self.matrix.mixed(combinations), self.extra @ combinations.T)

    def times(self, x: Array) -> Array:
        return self.matrix.times(x[: self._split]) + self.ranks.sum(x[self._split :] @ self.extra)

    def transposed_times(self, y: Array) -> Array:
        return np.concatenate([self.matrix.transposed_times(y), self.extra @ y])

    def columns(self, chosen: Indices) -> Array:
        inner = chosen < self._split
        columns = np.empty((len(chosen), self.matrix.rows))
        columns[inner] = self.matrix.columns(chosen[inner])
        columns[~inner] = self.extra[chosen[~inner] - self._split]
        return columns

    def gram(self, weights: Array) -> Array:
        extra = self._extra_root(weights)
        return self.matrix.gram(weights[: self._split]) + extra.T @ extra

    def root(self, weights: Array) -> Array:
        return np.vstack([self.matrix.root(weights[: self._split]), self._extra_root(weights)])

    def _extra_root(self, weights: Array) -> Array:
        return np.vstack(self.ranks.gather(self.extra * np.sqrt(weights[self._split :, None])))
