"""A nearly free model of any size, so that a search on it times the search alone."""

import numpy as np

from hpc_wxctl.core.grid import Array

OUTPUTS = 10  # along each side


class Shower:
    """A round shower, whose rain grows with the warmth of the cells around it."""

    side = 100  # cells along y and x
    reach = 0.05  # of a cell's effect, as a share of the domain

    def __init__(self) -> None:
        cells, outputs = np.linspace(0, 1, self.side), np.linspace(0, 1, OUTPUTS)
        effects = np.exp(-(((outputs[:, None] - cells) / self.reach) ** 2) / 2)
        self._means = effects / effects.sum(axis=1, keepdims=True)
        profile = np.exp(-(((outputs - 0.48) / 0.2) ** 2) / 2)
        self._rain = 10 * np.outer(profile, profile)

    def initial_state(self) -> dict[str, Array]:
        return {"X": np.zeros((1, self.side, self.side))}

    def run(self, state: dict[str, Array]) -> Array:
        return self._rain * np.exp(self._means @ state["X"][0] @ self._means.T)

    def adjoint(self, state: dict[str, Array], weights: Array) -> dict[str, Array]:
        weighted = weights.reshape(OUTPUTS, OUTPUTS) * self.run(state)
        return {"X": (self._means.T @ weighted @ self._means)[None]}
