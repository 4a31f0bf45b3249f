"""Smooth fields over the controls, as sums of Gaussian bumps on a coarser lattice of knots.

With the bumps as the columns of B, the product B·Bᵀ is a Gaussian correlation. The knots are as far
apart as the bumps are wide, so each cell lies under the same few bumps on a grid of any size, and
only values at the knots pass between the ranks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Shape
from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.lattice import lattice_of
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.parallel.spread import Spread, on_shares, slabs

MOST_KNOTS = 2**16  # in a group; a few hundred runs cannot tell more patterns apart
SPACING = 1.5  # of the knots, in widths of a bump: nearer ones would add no independent pattern


@dataclass(frozen=True, eq=False)
class Bumps:
    """For each group of controls, a (cells, knots) matrix along each of z, y and x."""

    groups: Sequence[Sequence[sparse.csr_matrix]]

    @classmethod
    def as_smooth_as(cls, vectors: Spread, controls: Controls, share: float) -> Bumps:
        """With this share of the vectors' own length scales, or wider if knots would be many."""
        groups, first = [], 0
        for group in controls.groups:
            shape = lattice_of(group).counts
            widths = share * _length_scales(vectors, first, shape)
            while _too_many(knots := np.ceil(shape / np.maximum(SPACING * widths, 1))):
                widths = 1.1 * np.maximum(widths, 1 / SPACING)
            groups.append(list(map(_gaussians, shape, knots.astype(int), widths)))
            first += len(group)
        return cls(groups)

    @property
    def shapes(self) -> list[Shape]:
        """Of each group's knots."""
        return [tuple(axis.shape[1] for axis in axes) for axes in self.groups]

    def to_knots(self, vectors: Spread) -> Array:
        """Bᵀ·vectors, as (knots, vectors)."""
        return on_shares(vectors.owners, _to_knots, self.groups, vectors)

    def add_to(self, vectors: Spread, heights: Array) -> None:
        """Add B·heights to the vectors in place, for (knots, vectors) heights."""
        on_shares(vectors.owners, _add_to, self.groups, vectors, heights)

    def overlaps(self, heights: Array) -> Array:
        """BᵀB·heights."""
        return self.along_axes(self._overlaps, heights)

    def blurs(self, knots: float = 0.0, share: float = 0.0) -> list[list[Array]]:
        """Gaussian weights between knots, as wide as so many knots plus a share of the axis."""
        return [
            [
                np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / (knots + share * n)) ** 2)
                for n in shape
            ]
            for shape in self.shapes
        ]

    def along_axes(self, matrices: Sequence[Sequence[Array]], heights: Array) -> Array:
        """Each group's heights times a square matrix along each of its axes."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        parts = []
        for axes, part in zip(matrices, np.split(heights, ends), strict=True):
            before = 1
            for matrix in axes:
                part, before = matrix @ part.reshape(before, len(matrix), -1), before * len(matrix)
            parts.append(part.reshape(before, -1))
        return np.vstack(parts)

    @cached_property
    def _overlaps(self) -> list[list[Array]]:
        return [[(axis.T @ axis).toarray() for axis in axes] for axes in self.groups]


def _too_many(knots: Array) -> bool:
    """The leader multiplies by a full matrix along each axis, which must stay small too."""
    return bool(knots.prod() > MOST_KNOTS or knots.max() ** 2 > 16 * MOST_KNOTS)


def _gaussians(cells: int, knots: int, width: float) -> sparse.csr_matrix:
    """Scaled so that bumps of random height give each cell a variance of 1."""
    centres = (np.arange(knots) + 0.5) * cells / knots - 0.5
    distances = (np.arange(cells)[:, None] - centres) / max(width, 0.1)
    bumps = np.exp(-0.5 * distances**2) * (np.abs(distances) < 3.5)
    return sparse.csr_matrix(bumps / np.linalg.norm(bumps, axis=1, keepdims=True))


def _length_scales(vectors: Spread, first: int, shape: Shape) -> Array:
    """For each axis, the width of the filter that makes white noise as smooth as the vectors.

    Each vector is read along the three lines through its peak within this group.
    """
    peaks = vectors.peaks(first, first + math.prod(shape)) - first
    widths = []
    for axis, length in enumerate(shape):
        cells = np.array(np.unravel_index(peaks, shape))[:, :, None].repeat(length, axis=2)
        cells[axis] = np.arange(length)
        values = vectors.take(first + np.ravel_multi_index(tuple(cells), shape).ravel())
        lines = np.einsum("vcv->vc", values.reshape(len(peaks), length, -1))
        roughness = max(2 * np.sum(np.diff(lines) ** 2), 1e-300)
        widths.append(min(math.sqrt(np.sum(lines**2) / roughness), length - 1))
    return np.array(widths, dtype=np.float32).astype(float)  # the same on any processor


def _stretches(
    ranks: Ranks, groups: Sequence[Sequence[sparse.csr_matrix]]
) -> Iterator[tuple[slice, slice, slice, sparse.csr_matrix, sparse.csr_matrix]]:
    """This rank's share, a few whole lines along x at a time.

    Each has its place in the share and in those lines, its knots, and the bumps across and along
    the lines.
    """
    sizes = np.array([np.prod([axis.shape for axis in axes], axis=0) for axes in groups])
    share = ranks.share(int(sizes[:, 0].sum()))
    firsts = np.cumsum(sizes, axis=0) - sizes
    for (z, y, x), (cells, knots), (first, first_knot) in zip(groups, sizes, firsts, strict=True):
        start, stop, nx = max(share.start - first, 0), min(share.stop - first, cells), x.shape[0]
        if start >= stop:
            continue
        across = sparse.kron(z, y, format="csr")
        for slab in slabs(stop - start, 1):
            low, high = start + slab.start, start + slab.stop
            lines = slice(low // nx, -(-high // nx))
            yield (
                slice(first + low - share.start, first + high - share.start),
                slice(low - lines.start * nx, high - lines.start * nx),
                slice(first_knot, first_knot + knots),
                across[lines],
                x,
            )


def _to_knots(ranks: Ranks, groups: Sequence, vectors: Array) -> Array:
    knots = sum(math.prod(axis.shape[1] for axis in axes) for axes in groups)
    heights = np.zeros((vectors.shape[1], knots))
    for own, within, their_knots, across, along in _stretches(ranks, groups):
        lines = np.zeros((across.shape[0], along.shape[0]))
        for vector, total in zip(vectors[own].T, heights, strict=True):
            lines.reshape(-1)[within] = vector
            total[their_knots] += (across.T @ (lines @ along)).ravel()
    return ranks.sum(heights).T


def _add_to(ranks: Ranks, groups: Sequence, vectors: Array, heights: Array) -> None:
    for own, within, their_knots, across, along in _stretches(ranks, groups):
        for vector, each in zip(vectors[own].T, heights[their_knots].T, strict=True):
            vector += (across @ each.reshape(across.shape[1], -1) @ along.T).ravel()[within]
