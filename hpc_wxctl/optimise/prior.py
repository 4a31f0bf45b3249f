"""What a guide's rows lead one to expect of the model's, and which directions would tell most.

The guide's error in each row of S is taken for a Gaussian field. Its covariance P has three parts:
the guide's own rows G; any pattern of their length scales, in the places where they or the measured
rows are large; and a broad field everywhere, for what the guide can't see. With the bumps B of
`smoothing.py`,

    P = U·M·Uᵀ,  where U = [G B].

Runs along unit directions D that find errors R then give Rᵀ·(DᵀPD + noise)⁻¹·DᵀP, and the next
directions are the leading eigenvectors of the covariance that is left. All of that is worked out on
coefficients of U, whose number does not grow with the grid.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.search import ROUND
from hpc_wxctl.optimise.smoothing import Bumps
from hpc_wxctl.parallel.spread import Spread

# The three parts' shares of the variance. A guide knows where better than what, so the second is
# large, and the third only has to let the search leave the guide's places in the end.
SHARES = (0.75, 0.23, 0.02)
FINER = 0.7  # a model has finer detail than its guide, by about this factor in length
BREADTH = 1 / 8  # of the domain, the broad field's correlation length: a storm's size or so
NOISE = 1e-5  # of the variance, for a model's roughness; it also keeps like directions apart
SWEEPS = 6  # of the subspace iteration; the directions need only be roughly the best


class Prior:
    """Vectors over the controls are in units whose ℓ2 norm is the problem's."""

    def __init__(self, rows: Spread, controls: Controls) -> None:
        """`rows` are the guide's, side by side. They are overwritten."""
        self._bumps = Bumps.as_smooth_as(rows, controls, FINER)
        # A guide errs in the order of its singular vectors, so their sizes are evened out.
        squares, axes = linalg.eigh(rows.inner(rows))
        kept = squares > 1e-14 * squares.max()
        sizes = np.where(kept, squares, 1) ** (1 / 8) * kept
        sizes /= np.linalg.norm(sizes) or 1.0
        rows.transform(axes * sizes / np.sqrt(np.where(kept, squares, 1)))
        self.own, self.sizes = rows, sizes  # orthogonal vectors that span the guide's rows
        self._squares, self._crossed = sizes**2, self._bumps.to_knots(rows)
        self._guides_places = self._bumps.to_knots(rows.map(_summed_squares))[:, 0]
        self._broad = self._bumps.blurs(knots=1, share=BREADTH)
        self._broad_trace = self._bumps.overlaps(np.ones((len(self._crossed), 1))).sum()
        self._controls = len(controls)
        self._directions = np.zeros((len(sizes) + len(self._crossed), 0))
        self._look_at(self._guides_places)

    def add(self, direction: Spread) -> Array:
        """Take in a unit direction that has been run. Returns its overlaps with `own`."""
        own, bumps = self.own.inner(direction), self._bumps.to_knots(Spread.stack([direction]))
        self._directions = np.column_stack([self._directions, np.append(own, bumps)])
        return own

    def heed(self, responses: Array) -> None:
        """Look also around the places where the rows with these (runs, rows) responses are large.

        Those are found under the guide's prior alone, so that the order of the runs is no matter.
        Each round of runs has as much say as the guide.
        """
        self._look_at(self._guides_places)
        rows = self._overlaps(self._regression() @ responses)[len(self._squares) :]
        squares = _summed_squares(rows)
        around = self._bumps.along_axes(self._bumps.blurs(knots=1.5), squares)[:, 0]
        say = len(responses) / ROUND * self._guides_places.sum() / (around.sum() or 1.0)
        self._look_at(self._guides_places + say * around)

    def most_telling(self, count: int) -> Spread:
        """The directions along which most variance is left, side by side."""
        spread, regression = self._covariance(self._directions), self._regression()

        def left(overlaps: Array) -> Array:
            return self._covariance(overlaps) - regression @ (spread.T @ overlaps)

        overlaps = np.random.default_rng(0).standard_normal((len(spread), count + 8))
        for _ in range(SWEEPS):
            vectors = left(overlaps)
            overlaps = self._overlaps(vectors)
            squares, axes = linalg.eigh(vectors.T @ overlaps)
            kept = squares > 1e-14 * squares.max()
            unit = axes[:, kept] / np.sqrt(squares[kept])
            vectors, overlaps = vectors @ unit, overlaps @ unit
        best = vectors @ linalg.eigh(overlaps.T @ left(overlaps))[1][:, ::-1][:, :count]
        largest = np.abs(best).astype(np.float32).argmax(axis=0)
        return self._on_controls(best * np.sign(best[largest, np.arange(best.shape[1])]))

    def own_and_regression(self) -> Spread:
        """Those of `own` that have a size, and the V for which an error of Rᵀ·Vᵀ is expected."""
        own = np.eye(len(self._directions), len(self.sizes))[:, self.sizes > 0]
        return self._on_controls(np.hstack([own, self._regression()]))

    def _regression(self) -> Array:
        spread = self._covariance(self._directions)
        gram = self._directions.T @ spread + NOISE * np.eye(spread.shape[1])
        return linalg.solve(gram, spread.T).T

    def _look_at(self, places: Array) -> None:
        cells_each = self._controls / len(places)
        self._variances = (places / (places.sum() or 1.0) / cells_each)[:, None]

    def _covariance(self, overlaps: Array) -> Array:
        """M·overlaps. Each part of P has a trace of about 1."""
        own, bumps = np.split(overlaps, [len(self._squares)])
        broad = self._bumps.along_axes(self._broad, bumps) / self._broad_trace
        return np.vstack([SHARES[0] * own, SHARES[1] * self._variances * bumps + SHARES[2] * broad])

    def _overlaps(self, coefficients: Array) -> Array:
        """UᵀU·coefficients."""
        own, bumps = np.split(coefficients, [len(self._squares)])
        with_own = self._squares[:, None] * own + self._crossed.T @ bumps
        return np.vstack([with_own, self._crossed @ own + self._bumps.overlaps(bumps)])

    def _on_controls(self, coefficients: Array) -> Spread:
        """U·coefficients."""
        own, bumps = np.split(coefficients, [len(self._squares)])
        vectors = self.own @ own
        self._bumps.add_to(vectors, bumps)
        return vectors


def _summed_squares(vectors: Array) -> Array:
    return np.einsum("cv,cv->c", vectors, vectors)[:, None]
