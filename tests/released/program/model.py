"""Three columns of air. Each one's rain grows by 1, 2 and 2 mm for a unit of RHOT at its levels."""

import os
from pathlib import Path

import numpy as np

SHAPE = (3, 3, 1)


class Columns:
    def __init__(self):
        self.coordinates = {"z": [100, 300, 500], "y": [0, 1000, 2000], "x": [0]}
        self.output_coordinates = {"y": [0, 1000, 2000], "x": [0]}
        self.output_units = "mm"
        self.units = {"RHOT": "kg/m3*K", "salt": "kg/kg"}
        self.non_negative = ("salt",)

    def initial_state(self):
        return {"RHOT": np.full(SHAPE, 300), "salt": np.full(SHAPE, 0.05), "ice": np.zeros(SHAPE)}

    def run(self, state):
        with Path(os.environ["LEDGER"]).open("a") as ledger:
            print("ice" if state["ice"].any() else "run", file=ledger)
        if state["ice"].any():
            raise ValueError("this model has no ice")
        push = state["RHOT"] - 300 + 10 * (state["salt"] - 0.05)
        return np.array([[10.0], [6.0], [2.0]]) + push[0] + 2 * push[1] + 2 * push[2]
