"""A linear model with a clock: warmth fades at its level's own rate, and shifts the rain rate."""

from typing import ClassVar

import numpy as np

SHAPE = (3, 4, 1)
DENSITY = np.array([1.15, 1.1, 1.0])[:, None, None] * np.ones(SHAPE)
LIFETIMES = np.array([200.0, 500, 3000])[:, None, None] * np.ones(SHAPE)
SLOPES = np.random.default_rng(3).normal(size=(3, 12)) / 300  # mm/s for each K
RATES = np.array([2.0, 8, 4]) / 900


class Fading:
    duration = 900
    coordinates: ClassVar = {"z": [200, 600, 1000], "y": 500.0 * np.arange(4), "x": [0]}
    output_coordinates: ClassVar = {"y": [0, 500, 1000]}
    units: ClassVar = {"THETA": "K"}

    def initial_state(self):
        return {"THETA": np.full(SHAPE, 300.0), "DENS": DENSITY}

    def advance(self, state, start, end):
        before = state["THETA"] - 300
        after = before * np.exp((start - end) / LIFETIMES)
        rain = RATES * (end - start) + SLOPES @ ((before - after) * LIFETIMES).ravel()
        return state | {"THETA": 300 + after}, rain
