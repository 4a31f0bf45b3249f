"""How near a search comes to the optimum, with SCALE-RM's Jacobian as a linear model.

The sensitive region is moved to random places on the paper's grid, so that the boxes fall on it
differently each time.
"""

import argparse
import runpy
from pathlib import Path

import h5py
import numpy as np
from measuring import row, table

from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.sensitivity import Sensitivity

Toy = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "toy.py"))["Toy"]

LEVELS, CELLS = 97, 40
CAPS = (0.8, 0.85, 0.9)


def excess(matrix: Array, nominal: Array, cap: float, norm: str, runs: int) -> float:
    """By what share the search's norm exceeds the optimum over all cells."""
    model = Toy(lambda heat, _: nominal + heat @ matrix, (LEVELS, CELLS, 1))
    questions = [model.ask(cap=cap, norm=norm)]
    [best] = model.verify(questions, model.search(questions, runs), runs)
    assert model.spent <= runs
    assert best.miss < 1e-5
    return best.norm / Sensitivity.of(matrix).solve(questions[0].problem).norm - 1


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
            moved = (np.roll(padded, shift, (0, 1)).reshape(-1, len(nominal)) for shift in shifts)
            over = [excess(matrix, nominal, cap, norm, args.runs) for matrix in moved]
            row(norm, cap, *(f"{abs(each):.1%}" for each in (over[0], np.median(over), max(over))))


if __name__ == "__main__":
    main()
