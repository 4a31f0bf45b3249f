"""The built-in model's adjoint: its accuracy, its cost in forward runs, and its memory.

    python benchmarks/cloud_adjoint.py [accuracy] [schemes] [cost] [jacobian] [million]

Times are CPU seconds on one core.
"""

import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from adjoint_checks import SCHEMES, SIZES, built, difference_errors, dot_product_errors
from cloud_speed import model_with, race
from measuring import row, table

from hpc_wxctl.core.grid import Increment
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.library import fastest_kernel, kernels

BOX = {"dy": 1000, "nz": 40, "top": 20_000, "time_step": 15}
CASES = {"slice": {}, "box": {"nx": 12, "ny": 16, "duration": 1800, **BOX}}
LARGER_BOX = {"nx": 48, "ny": 48, "duration": 900, **BOX}
SHARES = (1e-6, 1e-8)  # the longer step may cross a kink, and the shorter has more round-off
SAMPLED_COLUMNS = 40
STEP = 1e-4  # of RHOT; it has no bearing on a column's time


def seconds(task: Callable[[], object]) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def gradient_of(model: BuiltinModel) -> Callable[[], object]:
    return partial(model.gradients, np.ones((1, model.area.size)))


def accuracy() -> None:
    with tempfile.TemporaryDirectory() as folder:
        complex_core = built(Path(folder), "-DCLOUD_COMPLEX=ON")
    table("Check", "Grid", "Instruction set", *SIZES)
    checks = {"dot product": partial(dot_product_errors, complex_core=complex_core)}
    checks |= {f"differences, {h:.0e}": partial(difference_errors, share=h) for h in SHARES}
    for check, errors_of in checks.items():
        for case, keys in CASES.items():
            errors = errors_of(model_with(fastest_kernel(), **keys))
            for kernel in kernels():
                cells = (f"{errors[kernel, n]:.0e}" if (kernel, n) in errors else "" for n in SIZES)
                row(check, case, kernel, *cells)


def schemes() -> None:
    with tempfile.TemporaryDirectory() as folder:
        complex_core = built(Path(folder), "-DCLOUD_COMPLEX=ON")
    table("Scheme", "The dot-product test's largest error")
    for name, keys in SCHEMES.items():
        model = model_with(fastest_kernel(), nx=7, ny=9, duration=600, **BOX | keys)
        row(name, f"{max(dot_product_errors(model, complex_core).values()):.0e}")


def cost() -> None:
    table("Grid", "Instruction set", "Forward (s)", "With its gradient")
    fastest = dict([next(iter(kernels().items()))])
    for keys, builds in (*((keys, kernels()) for keys in CASES.values()), (LARGER_BOX, fastest)):
        for name, kernel in builds.items():
            model = model_with(kernel, **keys)
            forward, both = race(
                {"forward": model.forecast, "both": gradient_of(model)}, 3
            ).values()
            grid = " × ".join(map(str, model.mesh.shape[::-1]))
            row(grid, name, f"{forward:.3f}", f"{both / forward:.1f}×")


def jacobian() -> None:
    """Every row on the paper's grid, against a sample of the columns for RHOT."""
    model = model_with(fastest_kernel())
    cells, nominal = model.state["RHOT"].size, model.forecast().rainfall.ravel()
    sample = np.linspace(0, cells - 1, SAMPLED_COLUMNS).astype(int)
    rows, columns = [], []

    def by_rows() -> None:
        rows.extend(each["RHOT"].ravel() for each in model.gradients(np.eye(len(nominal)))[1])

    def by_columns() -> None:
        for cell in sample:
            change = Increment.of({"RHOT": STEP * (np.arange(cells) == cell)})
            columns.append((model.forecast(change).rainfall.ravel() - nominal) / STEP)

    adjoint, differences = seconds(by_rows), seconds(by_columns) * cells / len(sample)
    gap = np.linalg.norm(np.transpose(rows)[sample] - columns) / np.linalg.norm(columns)
    table("The whole Jacobian", "Seconds", "Against the adjoint")
    row(f"{len(nominal)} rows, by the adjoint", f"{adjoint:.1f}", "")
    row(
        f"{cells:,} columns, from {len(sample)}",
        f"{differences:.0f}",
        f"{differences / adjoint:.0f}×",
    )
    print(f"\nThose columns differ from the adjoint's by {gap:.0e} of their norm")


def million() -> None:
    """A short run's peak memory. A longer one adds only tape, which has a limit."""
    model = model_with(fastest_kernel(), nx=160, ny=160, duration=60, **BOX)
    gradient_of(model)()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    tape, cells = model.integrator.tape_bytes / 1e9, model.state["RHOT"].size
    table("Cells", "Steps", "Peak memory (GB)", "The longest tape (GB)", "Together (GB)")
    row(
        f"{cells:,}",
        model.integrator.stepping.steps,
        *(f"{gb:.2f}" for gb in (peak, tape, peak + tape)),
    )


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    parts = {part.__name__: part for part in (accuracy, schemes, cost, jacobian, million)}
    for name in sys.argv[1:] or parts:
        parts[name]()
