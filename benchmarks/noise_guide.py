"""A guide on the paper's grid that knows nothing: its Jacobian is white noise."""

import numpy as np

from hpc_wxctl.core.grid import Array

SHAPE, OUTPUTS = (97, 40, 1), 40


class Noise:
    def __init__(self) -> None:
        random = np.random.default_rng(0)
        self._nominal = random.uniform(0, 6, OUTPUTS)
        self._jacobian = random.normal(size=(*SHAPE, OUTPUTS))

    def initial_state(self) -> dict[str, Array]:
        return {"RHOT": np.full(SHAPE, 300.0)}

    def run(self, state: dict[str, Array]) -> Array:
        return self._nominal + np.tensordot(state["RHOT"] - 300, self._jacobian, 3)

    def adjoint(self, state: dict[str, Array], weights: Array) -> dict[str, Array]:
        return {"RHOT": self._jacobian @ weights}
