"""A nearly free model of any size, so that a search on it times the search alone."""

import math

import numpy as np

from hpc_wxctl.core.grid import Array

OUTPUTS = 10  # along each side


class Shower:
    """A round shower, whose rain grows with the warmth of the cells around it."""

    cells = 10_000
    reach = 0.05  # of a cell's effect, as a share of the domain

    def __init__(self) -> None:
        rows = max(n for n in range(1, math.isqrt(self.cells) + 1) if self.cells % n == 0)
        self._shape, outputs = (1, rows, self.cells // rows), np.linspace(0, 1, OUTPUTS)
        apart = (outputs[:, None] - np.linspace(0, 1, count) for count in self._shape[1:])
        effects = (np.exp(-((each / self.reach) ** 2) / 2) for each in apart)
        self._along_y, self._along_x = (each / each.sum(axis=1)[:, None] for each in effects)
        profile = np.exp(-(((outputs - 0.48) / 0.2) ** 2) / 2)
        self._rain = 10 * np.outer(profile, profile)

    def initial_state(self) -> dict[str, Array]:
        return {"X": np.zeros(self._shape)}

    def run(self, state: dict[str, Array]) -> Array:
        return self._rain * np.exp(self._along_y @ state["X"][0] @ self._along_x.T)

    def adjoint(self, state: dict[str, Array], weights: Array) -> dict[str, Array]:
        weighted = weights.reshape(OUTPUTS, OUTPUTS) * self.run(state)
        return {"X": (self._along_y.T @ weighted @ self._along_x)[None]}
