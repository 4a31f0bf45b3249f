"""What a guide's rows lead one to expect of the model's, and which directions would tell most.

Each row of S is taken for a Gaussian field of mean zero. Its covariance has three parts: the
guide's own rows; any pattern with their length scales in the places where they are large; and a
broad field everywhere, for what the guide can't see. Measured rows join the guide's in saying
where those places are. The covariance is only ever applied, so its cost is that of a few filters.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.ndimage import gaussian_filter

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.lattice import lattice_of

OWN, NEARBY, BROAD = 0.75, 0.23, 0.02  # the three parts' shares of the variance
FLATTEN = 0.5  # the power of the guide's singular values in its part, since it errs in their order
EQUAL_SAY = 12  # the runs at which the measured rows weigh as the guide's in saying where to look
AROUND = 2.0  # length scales, over which a measured sensitivity makes its surroundings suspect
FINER = 0.7  # a model has finer detail than its guide: this share of its length scales
BREADTH = 1 / 12  # of the domain: the broad field's smoothing
NOISE = 1e-5  # the share of the variance that a run's roughness adds
SWEEPS, SPARE = 6, 8  # of the subspace iteration, and its extra vectors


class Prior:
    """Vectors here are rows of (·, controls) arrays, in units whose ℓ2 norm is the problem's."""

    def __init__(
        self, eligible: Controls, guide: Array, measured: Array | None = None, runs: int = 0
    ) -> None:
        self._eligible = eligible
        _, values, vectors = linalg.svd(guide, full_matrices=False)
        self._own = _unit(vectors * values[:, None] ** (FLATTEN / 2))
        self._widths = [FINER * _widths(rows) for rows in self._fields(guide)]
        self._breadths = [BREADTH * np.array(rows.shape[1:]) for rows in self._fields(guide)]
        widths = [np.maximum(each, 0.7) for each in self._widths]
        places = self._smooth((self._own**2).sum(axis=0, keepdims=True), widths)
        if measured is not None:
            squares = (_unit(measured) ** 2).sum(axis=0, keepdims=True)
            places += runs / EQUAL_SAY * self._smooth(squares, [AROUND * each for each in widths])
        self._envelope = _unit(np.sqrt(places))

    def times(self, vectors: Array) -> Array:
        """The covariance, whose trace is about 1, times each vector."""
        nearby = self._envelope * self._correlated(self._envelope * vectors, self._widths)
        broad = self._correlated(vectors, self._breadths) / vectors.shape[1]
        return OWN * (vectors @ self._own.T) @ self._own + NEARBY * nearby + BROAD * broad

    def regression(self, directions: Array) -> Array:
        """The D for which responsesᵀ·D is the S expected of the responses to unit directions."""
        spread = self.times(directions)
        covariance = spread @ directions.T + NOISE * np.eye(len(directions))
        return linalg.solve(covariance, spread, assume_a="sym")

    def most_telling(self, directions: Array, count: int) -> Array:
        """The leading eigenvectors of the covariance that is left once these have been run."""
        spread = self.times(directions)
        explained = self.regression(directions) if len(directions) else directions

        def left(vectors: Array) -> Array:
            return self.times(vectors) - (vectors @ spread.T) @ explained

        vectors = np.random.default_rng(0).standard_normal((count + SPARE, directions.shape[1]))
        for _ in range(SWEEPS):
            vectors = np.linalg.qr(left(vectors).T)[0].T
        return linalg.eigh(left(vectors) @ vectors.T)[1].T[::-1][:count] @ vectors

    def _fields(self, vectors: Array) -> list[Array]:
        """Each table's part, as (vectors, z, y, x)."""
        return [
            part.T.reshape(len(vectors), *lattice_of(group).counts)
            for group, part in self._eligible.split(vectors.T)
        ]

    def _smooth(self, vectors: Array, widths: list[Array]) -> Array:
        parts = [
            gaussian_filter(fields, (0, *width)).reshape(len(fields), np.prod(fields.shape[1:]))
            for fields, width in zip(self._fields(vectors), widths, strict=True)
        ]
        return np.hstack(parts)

    def _correlated(self, vectors: Array, widths: list[Array]) -> Array:
        """Times a Gaussian correlation: smoothed twice, and scaled to keep a point's own value."""
        scales = [
            np.full(
                len(group),
                np.prod(np.clip(2 * np.sqrt(np.pi) * width, 1, lattice_of(group).counts)),
            )
            for group, width in zip(self._eligible.groups, widths, strict=True)
        ]
        return self._smooth(self._smooth(vectors, widths), widths) * np.concatenate(scales)


def _unit(values: Array) -> Array:
    return values / (np.linalg.norm(values) or 1.0)


def _widths(rows: Array) -> Array:
    """For each axis, the width of the filter that makes white noise as smooth as these rows."""
    roughness = [np.sum(np.diff(rows, axis=axis) ** 2) for axis in (1, 2, 3)]
    widths = np.sqrt(np.sum(rows**2) / np.maximum(2 * np.array(roughness), 1e-300))
    return np.minimum(widths, np.array(rows.shape[1:]) - 1)
