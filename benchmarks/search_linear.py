"""How near a search comes to the optimum, with SCALE-RM's Jacobian as a linear model.

The sensitive region is moved to random places on the paper's grid, so that the boxes fall on it
differently each time.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
from measuring import row, table

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.controls import build
from hpc_wxctl.goals import pose
from hpc_wxctl.grid import NOMINAL, Array, Field, Increment, Surface
from hpc_wxctl.measure.sensitivity import Sensitivity
from hpc_wxctl.study.refine import Effort
from hpc_wxctl.study.search import search

LEVELS, CELLS = 97, 40
CAPS = (0.8, 0.85, 0.9)


class LinearModel:
    """A model, and its runner, whose Jacobian is given as (z, y, outputs)."""

    variables = ("RHOT",)

    def __init__(self, jacobian: Array, nominal: Array) -> None:
        self.matrix, self.nominal = jacobian.reshape(-1, len(nominal)), nominal
        self._shape = (*jacobian.shape[:2], 1)
        self._asked = {NOMINAL.key}

    def field(self, name: str) -> Field:
        return Field(name, np.full(self._shape, 300.0), *map(np.arange, self._shape))

    @property
    def spent(self) -> int:
        return len(self._asked)

    def run(self, increments: Sequence[Increment], purpose: str) -> list[Array]:
        self._asked |= {increment.key for increment in increments}
        patches = (increment.patches["RHOT"] for increment in increments)
        return [self.nominal + amounts @ self.matrix[cells] for cells, amounts in patches]


def excess(model: LinearModel, cap: float, norm: str, runs: int) -> float:
    """By what share the search's norm exceeds the optimum over all cells."""
    controls = build([ControlSettings(variable="RHOT")], model)
    settings = ProblemSettings(name="cap", cap=cap, norm=norm)
    surface = Surface.of_length(len(model.nominal))
    problem = pose(settings, model.nominal, surface, controls.space(), len(controls))
    found = search(SearchSettings(max_runs=runs), controls, [problem], [Effort()], model, 1)
    answer = Sensitivity.of(found.matrix).solve(found.coarsening.restrict(problem))
    [outputs] = model.run([found.controls.increment(answer.perturbation)], "verification")
    assert model.spent <= runs
    assert problem.miss(outputs) < 1e-5
    return answer.norm / Sensitivity.of(model.matrix).solve(problem).norm - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jacobian", type=Path, help="of RHOT on the lowest levels of that grid")
    parser.add_argument("--places", type=int, default=20)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with h5py.File(args.jacobian) as file:
        nominal = file["nominal"][:]
        measured = file["jacobian"][:].reshape(-1, CELLS, len(nominal))
    spare = LEVELS - len(measured)
    padded = np.pad(measured, ((0, spare), (0, 0), (0, 0)))
    shifts = np.random.default_rng(args.seed).integers((spare + 1, CELLS), size=(args.places, 2))
    shifts[0] = 0

    table("Norm", "Cap", "Where it really lies", "Median", "Worst")
    for norm in ("l1", "l2"):
        for cap in CAPS:
            models = (LinearModel(np.roll(padded, shift, (0, 1)), nominal) for shift in shifts)
            over = [excess(model, cap, norm, args.runs) for model in models]
            row(norm, cap, *(f"{abs(each):.1%}" for each in (over[0], np.median(over), max(over))))


if __name__ == "__main__":
    main()
