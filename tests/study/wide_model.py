"""A smooth, slightly nonlinear model on a grid that is too large for a run in each cell."""

import numpy as np


class Wide:
    shape, outputs = (2, 12, 10), 6

    def __init__(self):
        z, y, x = np.indices(self.shape).reshape(3, -1) / np.array(self.shape)[:, None]
        self.modes = np.array(
            [
                np.exp(-9 * (y - at) ** 2 - 7 * (x - 0.43) ** 2) * np.cos(9 * y + 2 * z + x)
                for at in (0.3, 0.5, 0.7)
            ]
        )
        places = np.linspace(0, 1, self.outputs)
        self.rain = 8 * np.exp(-6 * (places - 0.42) ** 2)
        self.mixing = self.rain * np.array([1 + 0 * places, places, places**2]) / 8
        self.output_coordinates = {"y": 1000.0 * np.arange(self.outputs), "x": [0.0]}

    def initial_state(self):
        humidity = np.linspace(0.02, 0.3, self.modes.shape[1]).reshape(self.shape)
        return {"T": np.zeros(self.shape), "QV": humidity}

    def _lift(self, state):
        return self.modes @ (state["T"] + state["QV"] - self.initial_state()["QV"]).ravel()

    def run(self, state):
        lift = self._lift(state)
        return self.rain + (lift + 0.05 * lift**2) @ self.mixing

    def adjoint(self, state, weights):
        gradient = (self.mixing @ weights.ravel() * (1 + 0.1 * self._lift(state))) @ self.modes
        return dict.fromkeys(state, gradient.reshape(self.shape))


class ManyCells(Wide):
    """Its Jacobian has full rank, as a storm's has."""

    shape, outputs = (5, 24, 24), 40

    def run(self, state):
        return super().run(state) + state["T"].ravel()[: self.outputs] / 10

    def adjoint(self, state, weights):
        gradient = super().adjoint(state, weights)["T"]
        gradient.ravel()[: self.outputs] += weights.ravel() / 10
        return {"T": gradient}


class Misfit(Wide):
    """Its outputs have no coordinates, and are fewer."""

    outputs = 5

    def __init__(self):
        super().__init__()
        del self.output_coordinates


class OverSea(Wide):
    """Its sea has one level, so the coordinates do not describe it."""

    def __init__(self):
        super().__init__()
        self.coordinates = dict(zip("zyx", (100.0 * np.arange(n) for n in self.shape), strict=True))

    def initial_state(self):
        return {"SST": np.full((1, *self.shape[1:]), 300.0)} | super().initial_state()

    def members(self):
        state = self.initial_state()
        return [state | {"T": state["T"] + n / 1000, "SST": state["SST"] + n} for n in (1, 2, 3)]


class BlownUp(Wide):
    def adjoint(self, state, weights):
        return {name: 1e200 * each for name, each in super().adjoint(state, weights).items()}


class Hungry(Wide):
    """Its adjoint needs 400 MB."""

    def adjoint(self, state, weights):
        return super().adjoint(state, weights * np.ones(50_000_000)[-1])
