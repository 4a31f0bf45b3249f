"""A domain that moves over the ground at a steady speed, and maps of the ground beneath it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_wxctl.core.grid import Array, Indices, Mask, cell_edges


class _Stencil(NamedTuple):
    """Linear interpolation along one axis."""

    cells: Indices  # as (2, point)
    weights: Array
    inside: Mask


@dataclass(frozen=True, eq=False)
class Drift:
    """Maps are of the ground that lies under the domain's cells at the time `end`."""

    velocity: tuple[float, float]  # m/s along y and x
    end: float  # s
    y: Array  # the cells' centres, which are also where they lie on the ground at time 0
    x: Array
    periodic: str

    @property
    def ground(self) -> tuple[Array, Array]:
        """The y and x of such a map."""
        return self.y + self.velocity[0] * self.end, self.x + self.velocity[1] * self.end

    def on_ground(self, values: Array, time: float, beyond: Array | float | None = None) -> Array:
        """The domain's (…, y, x) values at a time, where that map's points then lie in it.

        Points outside the domain take `beyond`, or else the value of the nearest cell.
        """
        if not any(self.velocity):
            return values
        y, x = self._stencils(time)
        values = np.sum(values[..., y.cells, :] * y.weights[..., None], axis=-3)
        values = np.sum(values[..., x.cells] * x.weights, axis=-2)
        return values if beyond is None else np.where(np.outer(y.inside, x.inside), values, beyond)

    def adjoint(self, weights: Array, time: float, nearest: bool) -> Array:
        """The transpose of `on_ground`, with 0 beyond the domain unless it takes the `nearest`."""
        y, x = self._stencils(time)
        weights = weights if nearest else weights * np.outer(y.inside, x.inside)
        for stencil in (x, y):
            spread = np.zeros_like(weights)
            for cells, shares in zip(stencil.cells, stencil.weights, strict=True):
                np.add.at(spread.T, cells, (weights * shares).T)
            weights = spread.swapaxes(-1, -2)
        return weights

    def _stencils(self, time: float) -> list[_Stencil]:
        stencils = []
        for axis, centres, speed in zip("yx", (self.y, self.x), self.velocity, strict=True):
            (first, last), count = cell_edges(centres)[[0, -1]], len(centres)
            points = centres + speed * (self.end - time) * (count > 1)
            if axis in self.periodic:
                points = centres[0] + (points - centres[0]) % (last - first)
                centres = np.r_[centres, centres[0] + last - first]
            places = np.interp(points, centres, np.arange(len(centres)))
            below, share = np.divmod(places, 1)
            inside = (first <= points) & (points <= last) | (axis in self.periodic)
            cells = np.array([below, below + 1], np.int64) % count
            stencils.append(_Stencil(cells, np.array([1 - share, share]), inside))
        return stencils
