import numpy as np
import pytest

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import build
from hpc_wxctl.goals import pose
from hpc_wxctl.grid import NOMINAL, Field, Surface


class Toy:
    """A function of the change to the state, as both a model and its runner."""

    def __init__(self, function, shape, tables=({},), humidity=0.01):
        self.function, self.shape = function, shape
        self.state = {"RHOT": np.full(shape, 300.0), "QV": np.broadcast_to(humidity, shape)}
        self.variables = tuple(self.state)
        self.changes = {}  # of every run, by key
        self.batches = []
        self.controls = build([ControlSettings(**{"variable": "RHOT"} | t) for t in tables], self)
        [self.nominal] = self.run([NOMINAL], "")

    def field(self, name):
        return Field(name, self.state[name], *map(np.arange, self.shape), non_negative=name == "QV")

    @property
    def spent(self):
        return len(self.changes)

    def run(self, increments, purpose):
        self.batches.append(len(increments))
        for increment in increments:
            changes = [increment.added_to(name, np.zeros(self.shape)) for name in self.state]
            self.changes[increment.key] = np.reshape(changes, (2, -1))
        return [self.function(*self.changes[increment.key]) for increment in increments]

    def pose(self, **keys):
        surface, space = Surface.of_length(self.nominal.size), self.controls.space()
        settings = ProblemSettings(name="toy", **keys)
        return pose(settings, self.nominal, surface, space, len(self.controls))


@pytest.fixture(scope="session")
def toy():
    return Toy
