"""What the benchmarks share: a timer, a table, and the solvers' problems."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.solve.petsc import petsc_available
from hpc_wxctl.solve.problem import Problem, Space

GOALS = {"reference": 0.9, "cap": 0.8}


def problem_for(goal: str, norm: str, nominal: Array, controls: int, **keys: Any) -> Problem:
    settings = ProblemSettings(name=goal, norm=norm, **{goal: GOALS[goal]}, **keys)
    return pose(settings, nominal, Surface.of_length(len(nominal)), Space(), controls)


def timed(
    task: Callable[..., Any],
    *args: Any,
    repeats: int = 1,
    clock: Callable[[], float] = time.perf_counter,
    **keys: Any,
) -> tuple[float, Any]:
    """The median time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = task(*args, **keys)
        times.append(clock() - start)
    return float(np.median(times)), result


def stack() -> str:
    blas = next(each for each in threadpool_info() if each["user_api"] == "blas")
    kernels = f"{blas['internal_api']} {blas['version']}, {blas.get('architecture')} kernels"
    return f"NumPy {np.__version__} on {kernels}; PETSc {'used' if petsc_available() else 'absent'}"


def table(*headings: str) -> None:
    print()
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
