"""A small nonlinear model in 3D, which keeps a ledger of its runs and can stop its campaign."""

import hashlib
import os
from pathlib import Path

import numpy as np
import psutil

SHAPE = (6, 12, 10)
Z, Y, X = np.indices(SHAPE).reshape(3, -1, 1)
PHASES = np.arange(8)
SLOPES = np.exp(-((Z - 2) ** 2 + (Y - 7) ** 2 + (X - 3) ** 2) / 12) * np.cos(0.7 * Y + PHASES / 2)
NOMINAL = 8 * np.exp(-((PHASES - 3.4) ** 2) / 10)


def rainfall(heat, vapour):
    lift = (heat + 500 * vapour).ravel() @ SLOPES
    return NOMINAL + 2 * np.tanh(lift / 2) + 0.1 * np.roll(lift, 3) ** 2


class Shower:
    def initial_state(self):
        return {"RHOT": np.full(SHAPE, 300.0), "QV": np.full(SHAPE, 0.01)}

    def run(self, state):
        ledger = Path(os.environ["LEDGER"])
        if str(len(ledger.read_text().split())) == os.environ.get("KILL_AFTER"):
            psutil.Process().parent().parent().kill()  # the rank, beyond its keeper
            os._exit(1)
        with ledger.open("a") as file:
            print(hashlib.sha1(state["RHOT"] + 500 * state["QV"]).hexdigest(), file=file)
        return rainfall(state["RHOT"] - 300, state["QV"] - 0.01)


class WithAdjoint(Shower):
    def adjoint(self, state, weights):
        lift = (state["RHOT"] - 300 + 500 * (state["QV"] - 0.01)).ravel() @ SLOPES
        by_lift = weights.ravel() / np.cosh(lift / 2) ** 2 + 0.2 * lift * np.roll(weights, -3)
        heat = (SLOPES @ by_lift).reshape(SHAPE)
        return {"RHOT": heat, "QV": 500 * heat}


class Coarse:
    """A linear guide with half the cells along each axis, no adjoint and no ledger."""

    def initial_state(self):
        return {"RHOT": np.full((3, 6, 5), 300.0), "QV": np.full((3, 6, 5), 0.01)}

    def run(self, state):
        lift = state["RHOT"] - 300 + 500 * (state["QV"] - 0.01)
        return NOMINAL + np.kron(lift, np.ones((2, 2, 2))).ravel() @ SLOPES
