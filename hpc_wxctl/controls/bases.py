"""What one control is: a cell, a block or a box, or else a bump or pattern, which may overlap.

Norms and bounds on the grid reduce to ones for each control where the vectors are disjoint.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from hpc_wxctl.core.grid import Array, Indices, Patch

Shape = tuple[int, ...]
Window = tuple[slice, ...]


def window_of(corners: Indices) -> Window:
    """The slices of a box given as (2, 3): its first cell, and the one past its last."""
    return tuple(slice(int(start), int(stop)) for start, stop in corners.T)


def _filled(corners: Indices, shape: Shape) -> Patch:
    ranges = np.ix_(*(np.arange(start, stop) for start, stop in corners.T))
    cells = np.ravel_multi_index(ranges, shape).ravel()
    return Patch(cells, np.ones(len(cells)))


@dataclass(frozen=True, eq=False)
class Blocks:
    """A region of `shape` cut into blocks of `size` cells, numbered in (z, y, x) order."""

    shape: Shape
    size: Shape = (1, 1, 1)

    @property
    def counts(self) -> Shape:
        """How many blocks there are along each axis; the last may be short."""
        return tuple(-(-cells // size) for cells, size in zip(self.shape, self.size, strict=True))

    @property
    def noun(self) -> str:
        return "cell" if math.prod(self.size) == 1 else "block"

    def __len__(self) -> int:
        return math.prod(self.counts)

    def corners(self, j: int) -> Indices:
        """Block j's first cell, and the one past its last."""
        start = np.multiply(np.unravel_index(j, self.counts), self.size)
        return np.array([start, np.minimum(start + self.size, self.shape)])

    def vector(self, j: int) -> Patch:
        """Basis vector j, on the region's cells."""
        return _filled(self.corners(j), self.shape)

    def spread(self, values: Array) -> Array:
        """The field on the region that has each block's value in its cells."""
        blocks = (np.arange(n) // size for n, size in zip(self.shape, self.size, strict=True))
        return values.reshape(self.counts)[np.ix_(*blocks)]

    def reduce(self, operation: Any, cells: Array) -> Array:
        """The sum, maximum or minimum of a field over each block."""
        for axis, size in enumerate(self.size):
            if size > 1:
                cells = operation.reduceat(cells, np.arange(0, self.shape[axis], size), axis)
        return cells.ravel()

    def record(self) -> dict[str, np.ndarray]:
        return {"block_size": np.array(self.size)}


@dataclass(frozen=True, eq=False)
class Boxes:
    """Disjoint boxes of any sizes in a region of `shape`, as a search leaves them."""

    shape: Shape
    boxes: Indices  # (boxes, 2, 3): the first cell of each, and the one past its last
    noun = "box"

    def __len__(self) -> int:
        return len(self.boxes)

    @cached_property
    def owners(self) -> Indices:
        """The box that each cell of the region lies in, or −1."""
        owners = np.full(self.shape, -1)
        for j, corners in enumerate(self.boxes):
            owners[window_of(corners)] = j
        return owners

    @property
    def membership(self) -> sparse.csr_matrix:
        """1 where a cell lies in a box, as (cells, boxes)."""
        box = self.owners.ravel()
        inside = np.flatnonzero(box >= 0)
        entries = (np.ones(len(inside)), (inside, box[inside]))
        return sparse.csr_matrix(entries, shape=(len(box), len(self)))

    def corners(self, j: int) -> Indices:
        """Box j's first cell, and the one past its last."""
        return self.boxes[j]

    def vector(self, j: int) -> Patch:
        """Basis vector j, on the region's cells."""
        return _filled(self.boxes[j], self.shape)

    def spread(self, values: Array) -> Array:
        """The field on the region that has each box's value in its cells."""
        return np.append(values, 0.0)[self.owners]

    def reduce(self, operation: Any, cells: Array) -> Array:
        """The sum, maximum or minimum of a field over each box."""
        return np.array([operation.reduce(cells[window_of(box)], axis=None) for box in self.boxes])

    def record(self) -> dict[str, np.ndarray]:
        return {"boxes": self.boxes}


@dataclass(frozen=True, eq=False)
class Patterns:
    """Any vectors on a region of `shape`."""

    shape: Shape
    matrix: sparse.csc_matrix  # (the region's cells, patterns), with sorted indices
    noun: str = "pattern"
    lattice: Shape = ()  # how many lie along z, y and x, if they have places
    boxes: Indices | None = None  # of another basis's lattice, if each is a sum over one of those

    def __len__(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def peaks(self) -> Array:
        """Each vector's largest size in any cell."""
        return abs(self.matrix).max(axis=0).toarray().ravel()

    def summed(self, boxes: Boxes) -> Patterns:
        """For each box of the lattice, the sum of its vectors, each scaled to a peak of 1."""
        matrix = sparse.csc_matrix(self.matrix @ sparse.diags(1 / self.peaks) @ boxes.membership)
        matrix.sort_indices()
        return Patterns(self.shape, matrix, f"{self.noun} box", boxes=boxes.boxes)

    def vector(self, j: int) -> Patch:
        """Basis vector j, on the region's cells."""
        entries = slice(self.matrix.indptr[j], self.matrix.indptr[j + 1])
        return Patch(self.matrix.indices[entries].astype(np.int64), self.matrix.data[entries])

    def spread(self, values: Array) -> Array:
        """The field on the region that the vectors add up to, each times its value."""
        return (self.matrix @ values).reshape(self.shape)

    def record(self) -> dict[str, np.ndarray]:
        matrix, boxes = self.matrix, {} if self.boxes is None else {"boxes": self.boxes}
        return {"starts": matrix.indptr, "cells": matrix.indices, "amounts": matrix.data, **boxes}


def bumps(shape: Shape, spacing: Shape) -> Patterns:
    """Cosine-squared bumps at most `spacing` cells apart, which add up to 1 everywhere."""
    axes = [_bumps_along(cells, apart) for cells, apart in zip(shape, spacing, strict=True)]
    matrix = reduce(lambda slow, fast: sparse.kron(slow, fast, format="csc"), axes)
    matrix.sort_indices()
    return Patterns(shape, matrix, "bump", tuple(axis.shape[1] for axis in axes))


def _bumps_along(cells: int, spacing: int) -> sparse.csc_matrix:
    count = math.ceil((cells - 1) / spacing) + 1
    distance = np.abs(np.linspace(0, count - 1, cells)[:, None] - np.arange(count))
    return sparse.csc_matrix(np.where(distance < 1 - 1e-9, np.cos(np.pi / 2 * distance) ** 2, 0))
