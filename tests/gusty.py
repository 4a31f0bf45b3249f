"""Linear models with several outputs, whose Jacobians the tests know."""

from typing import ClassVar

import numpy as np

SHAPE, CELLS = (2, 6, 2), 5
RANDOM = np.random.default_rng(3)
SLOPES = {name: RANDOM.normal(size=(24, CELLS)) for name in ("rain", "wind", "pressure")}
SLOPES["wind"] = 3 * SLOPES["wind"] - 4 * SLOPES["rain"]  # so less rain brings more wind
SLOPES["pressure"] = 40 * SLOPES["pressure"][:, :3]  # at three stations
NOMINAL = {
    "rain": np.array([1.0, 6, 8, 7, 2]),
    "wind": np.array([18.0, 19, 20, 19.5, 12]),
    "pressure": np.array([99800.0, 99500, 99900]),
}
MEMBERS = RANDOM.normal(0, 0.03, (3, 24))


class Gusty:
    units: ClassVar = {"wind": "m/s", "pressure": "Pa"}

    def initial_state(self):
        return {"THETA": np.zeros(SHAPE)}

    def members(self):
        return [{"THETA": each.reshape(SHAPE)} for each in MEMBERS]

    def run(self, state):
        return {name: NOMINAL[name] + state["THETA"].ravel() @ SLOPES[name] for name in NOMINAL}

    def adjoint(self, state, weights):
        return {"THETA": sum(SLOPES[name] @ weights[name] for name in NOMINAL).reshape(SHAPE)}


class InKnots(Gusty):
    """Its wind has other units, and another zero."""

    def run(self, state):
        outputs = super().run(state)
        return outputs | {"wind": 1000 * outputs["wind"] + 5e4}


class Jumpy(Gusty):
    """Its wind responds ten times as much."""

    def run(self, state):
        return super().run(state) | {"wind": super().run({"THETA": 10 * state["THETA"]})["wind"]}

    def adjoint(self, state, weights):
        return super().adjoint(state, weights | {"wind": 10 * weights["wind"]})


class Sluggish(Gusty):
    """It ignores a change as small as a step, and makes four fifths of a larger one."""

    def run(self, state):
        return super().run({"THETA": 0.8 * state["THETA"] * (np.linalg.norm(state["THETA"]) > 0.1)})


class Rescaled(Gusty):
    """Its outputs are as unlike in size as cloud water and pressure. Powers of 2 round alike."""

    factors: ClassVar = {"rain": 1, "wind": 2.0**-17, "pressure": 2.0**7}

    def run(self, state):
        return {name: self.factors[name] * each for name, each in super().run(state).items()}

    def adjoint(self, state, weights):
        return super().adjoint(state, {n: self.factors[n] * each for n, each in weights.items()})


STEP, STEPS = 10, 30
RATES = 0.1 + np.exp(-(((np.arange(STEPS)[:, None] - [11, 13, 14.5, 16, 18]) / 3) ** 2))
RATE_SLOPES = 0.05 * RANDOM.normal(size=(STEPS, CELLS, 24)).cumsum(axis=0)
PROFILE = np.array([1.0, 3.0])[:, None, None]


class Passing:
    """A shower that passes along a line, in steps. Its updraft is its rain rate, by level."""

    duration, time_step = STEP * STEPS, STEP
    coordinates: ClassVar = {"z": [100, 500], "y": 500.0 * np.arange(6), "x": [0, 500]}
    output_coordinates: ClassVar = {"y": 500.0 * np.arange(CELLS)}

    def initial_state(self):
        return {"THETA": np.zeros(SHAPE)}

    def advance(self, state, start, end):
        steps = np.arange(round(start / STEP), round(end / STEP)).clip(max=STEPS - 1)
        rates = (RATES + RATE_SLOPES @ state["THETA"].ravel())[steps]
        return state, {"rain": rates.sum(axis=0), "W": PROFILE * rates[-1][:, None]}


class Cut(Passing):
    """Its period ends before the shower does."""

    duration = 130
