"""Problems for test_petsc.py. As a script, it saves the answers to the named ones in a folder."""

import logging
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage, sparse

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.parallel.launch import join_world
from hpc_wxctl.solve import matrix, preconditioner, scaled
from hpc_wxctl.solve.problem import Norm, Problem, Rows, Space
from hpc_wxctl.solve.solver import solve

SIZES = [
    (limits, "BINDING_ROWS", 10),
    (scaled, "DIRECT_ROWS", 10),
    (scaled, "FEW_ROWS", 8),
    (scaled, "TELLING_ROWS", 2),
    (preconditioner, "LANDMARKS", 4),
    (preconditioner, "CHUNK_COLUMNS", 32),
    (matrix, "CACHED_VALUES", 4000),
]
CONTROLS, OUTPUTS = 170, 64
NOISE = np.random.default_rng(0).standard_normal((CONTROLS, OUTPUTS))
JACOBIAN = ndimage.gaussian_filter1d(NOISE, 2, axis=1) + 0.03 * NOISE
RAIN = 1 + 7 * np.sin(np.linspace(0, 5, OUTPUTS)) ** 2
EVEN = np.arange(OUTPUTS) % 2 == 0
GOALS = {
    "reference": (0.9 * RAIN, 0.9 * RAIN, Space()),
    "bounded": (0.9 * RAIN, 0.9 * RAIN, Space(-0.04, 0.04)),
    "band": (0.9 * RAIN - 0.005, 0.9 * RAIN + 0.005, Space(-0.04, 0.04)),
    "cap": (np.full(OUTPUTS, -np.inf), np.full(OUTPUTS, 0.9), Space(upper=0.2)),
    "mixed": (np.where(EVEN, 0.9 * RAIN, -np.inf), 0.9 * RAIN, Space(lower=0.0)),
}


def posed(goal):
    lower, upper, space = GOALS[goal]
    names = [f"output {output}" for output in range(OUTPUTS)]
    rows = Rows(sparse.identity(OUTPUTS, format="csr"), lower, upper, names)
    return Problem(RAIN, rows, Norm(2.0), space)


def main(folder, *goals):
    logging.basicConfig(level=logging.INFO)
    for size in SIZES:
        setattr(*size)
    ranks = join_world()
    jacobian = matrix.Matrix.of(JACOBIAN[ranks.share(CONTROLS)], ranks)
    try:
        for goal in goals:
            shares = ranks.gather(solve(jacobian, posed(goal)).perturbation)
            if ranks.rank == ranks.size - 1:
                np.save(Path(folder, goal), np.concatenate(shares))
    except WxctlError as error:
        if set(ranks.gather(type(error))) == {type(error)} and ranks.rank == 0:
            print(error)


if __name__ == "__main__":
    main(*sys.argv[1:])
