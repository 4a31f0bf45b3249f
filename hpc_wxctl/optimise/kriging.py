"""What the measured boxes say about the sensitivity inside them.

The sensitivity is taken for a Gaussian field whose variance changes from place to place and whose
correlation decays exponentially along each axis. Both are learnt from the boxes. All the sums over
cells have closed forms, so no cost here depends on the grid.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hpc_wxctl.controls.bases import Shape
from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.optimise.lattice import extents, sizes
from hpc_wxctl.optimise.search import ROUGHNESS


@dataclass(frozen=True)
class Correlation:
    """A field of unit variance on a lattice of `shape`."""

    shape: Shape
    lengths: tuple[float, ...] = (2.0, 2.0, 2.0)

    @cached_property
    def _half_variances(self) -> list[Array]:
        """For each axis and each k, half the variance of the sum of k cells in a row."""
        return [
            np.append(0, np.cumsum(np.cumsum(np.exp(-np.arange(cells) / length)) - 0.5))
            for cells, length in zip(self.shape, self.lengths, strict=True)
        ]

    def between(self, these: Indices, those: Indices) -> Array:
        """The covariance of the field's means over two lists of boxes."""
        covariance = 1 / np.outer(sizes(these), sizes(those))
        for axis, half in enumerate(self._half_variances):
            (a, b), (c, d) = these[:, :, axis].T[:, :, None], those[:, :, axis].T
            covariance *= half[abs(b - c)] + half[abs(a - d)] - half[abs(a - c)] - half[abs(b - d)]
        return covariance

    def of_means(self, boxes: Indices) -> Array:
        """The variance of the field's mean over each box."""
        along = zip(self._half_variances, extents(boxes).T, strict=True)
        return np.prod([2 * half[n] / n**2 for half, n in along], axis=0)

    def revealed(self, boxes: Indices) -> Array:
        """The sum of squares that halving each box along each axis is expected to bring out."""
        gains = []
        for half, n in zip(self._half_variances, extents(boxes).T, strict=True):
            low, high = np.maximum(n // 2, 1), n - n // 2
            gain = (half[low] / low + half[high] / high) / (half[n] / n) - 1
            gains.append(np.where(n > 1, gain, 0))
        return np.transpose(gains) * (self.of_means(boxes) * sizes(boxes))[:, None]

    def variances(self, boxes: Indices, means: Array) -> Array:
        """The variance of one cell of each box, from the (boxes, signals) means around it."""
        centres, lengths = boxes.mean(axis=1), extents(boxes)
        apart = (centres[:, None] - centres) / ((lengths[:, None] + lengths) / 2)
        nearness = np.exp(-(apart**2).sum(axis=2))
        own = (means**2).sum(axis=1) / self.of_means(boxes)
        variances = nearness @ own / nearness.sum(axis=1)
        return variances + (ROUGHNESS * variances.mean() or 1.0)  # no box is written off for good

    def improved(self, boxes: Indices, means: Array) -> Correlation:
        """One step along each axis towards the lengths that make the means most likely."""
        signals = means / np.sqrt(self.variances(boxes, means))[:, None]
        scatter = signals @ signals.T
        if not scatter.any():
            return self
        best, lowest = self, self._misfit(boxes, scatter)
        for axis in np.flatnonzero(np.array(self.shape) > 1):
            for factor in (2**0.5, 2**-0.5):
                lengths = list(best.lengths)
                lengths[axis] = np.clip(lengths[axis] * factor, 0.5, self.shape[axis])
                other = replace(self, lengths=tuple(lengths))
                if (misfit := other._misfit(boxes, scatter)) < lowest:
                    best, lowest = other, misfit
                    break
        return best

    def _misfit(self, boxes: Indices, scatter: Array) -> float:
        """−2 log likelihood, up to a constant, at the best overall variance."""
        factor = self._factor(boxes)
        spread = np.trace(cho_solve(factor, scatter))
        return len(boxes) * np.log(spread) + 2 * np.log(np.diag(factor[0])).sum()

    def _factor(self, boxes: Indices) -> tuple[Array, bool]:
        return cho_factor(self.between(boxes, boxes) + np.diag(ROUGHNESS * self.of_means(boxes)))

    def inside(self, boxes: Indices, means: Array, parts: Indices, parents: Indices) -> Array:
        """The weights, as (parts, boxes), that give the mean expected over each part of a box.

        The parts of a box average to its own mean exactly.
        """
        spread, own = np.sqrt(self.variances(boxes, means))[:, None], np.eye(len(boxes))
        weights = cho_solve(self._factor(boxes), own / spread)
        expected = spread[parents] * (self.between(parts, boxes) @ weights)
        average = np.zeros_like(own)
        np.add.at(average, parents, expected * (sizes(parts) / sizes(boxes)[parents])[:, None])
        return expected + (own - average)[parents]
