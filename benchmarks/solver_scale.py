"""The solvers on stored matrices, in passes and in shares of the matrix, on one rank and on two.

`long` is 100 × 10⁵ and 100 × 10⁶ (0.9 GB of scratch), `wide` is 10⁴ × 10⁵ (8 GB), `members`
is 50 × 100 × 10⁵ (4 GB), `rough` is PETSc on 15,000 × 40,000 (4.8 GB), `methods` is PETSc against
the direct method, and `general` is the problems with no method of their own.

A pass is one product of the whole matrix with a vector, and a share is the part that one rank
holds. In `rough`, the outputs are a 120 × 125 surface on which a control's effect is smooth over
only a cell or two. In `members`, the storms are displaced by up to five outputs. In `general`,
bounds that bind are 1.5 times the least ℓ∞ norm, and impossible ones half of it.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from hpc_wxctl.parallel.launch import join_world, outside_job
from hpc_wxctl.parallel.leader import Leader, follow
from hpc_wxctl.parallel.ranks import Ranks

ENVIRONMENT = outside_job(os.environ) | {"OMP_NUM_THREADS": "1"}
WORLD = join_world()  # before h5py

import h5py  # noqa: E402
import matrices  # noqa: E402
import numpy as np  # noqa: E402
from measuring import GOALS, problem_for, row, stack, table, timed  # noqa: E402
from scipy.sparse.linalg import LinearOperator, lsqr  # noqa: E402
from threadpoolctl import threadpool_limits  # noqa: E402

from hpc_wxctl import limits  # noqa: E402
from hpc_wxctl.optimise.sensitivity import Sensitivity  # noqa: E402
from hpc_wxctl.problem.goals import across  # noqa: E402
from hpc_wxctl.solve import scaled  # noqa: E402
from hpc_wxctl.solve.petsc import petsc_available  # noqa: E402
from hpc_wxctl.solve.problem import Space  # noqa: E402
from hpc_wxctl.store.columns import read_nominal, read_share  # noqa: E402

NORMS = ("l1", "l2")
PASS_VALUES = 10**8
MEMBERS, ACROSS = 50, {"all": 1.0, "0.9": 0.9, "mean": 0.0}
SURFACE, SURFACE_CONTROLS, BAND, BOUND = (120, 125), 40_000, 0.02, 0.002


def long(folder: Path) -> None:
    small, large = (written(folder, controls, 100) for controls in (10**5, 10**6))
    one_pass = pass_seconds(large)
    print(f"one pass over 100 × 10⁶: {1e3 * one_pass:.1f} ms")
    table(
        "Norm", "Goal", "Solve, passes", "Command, passes", "Memory / share", "Solve on one rank",
        "Speed-up", "Time 10⁶ / 10⁵", "Gap",
    )  # fmt: skip
    for norm, goal in product(NORMS, GOALS):
        two, one = (on_ranks(ranks, large, goal, norm, 3) for ranks in (2, 1))
        tenth = on_ranks(2, small, goal, norm, 3)
        flags = [f"--{goal}", GOALS[goal], "--norm", norm, "--out", folder / "solution.h5"]
        command, _ = timed(mpiexec, 2, "-m", "hpc_wxctl", "solve", large, *flags, repeats=3)
        row(
            norm, goal, f"{two['seconds'] / one_pass:.0f}", f"{command / one_pass:.0f}",
            f"{two['memory']:.2f}", f"{one['seconds'] / one_pass:.0f}",
            f"{one['seconds'] / two['seconds']:.2f}", f"{two['seconds'] / tenth['seconds']:.1f}",
            f"{two['gap']:.0e}",
        )  # fmt: skip


def wide(folder: Path) -> None:
    path = written(folder, 10**5, 10**4)
    one_pass = pass_seconds(path)
    print(f"one pass over 10⁴ × 10⁵: {one_pass:.2f} s")
    table("Norm", "Goal", "Solve", "Passes", "Memory / share", "Rows that bind", "Residual", "Gap")
    for norm in NORMS:
        two = on_ranks(2, path, "cap", norm, 1)
        row(
            norm, "cap", f"{two['seconds']:.1f} s", f"{two['seconds'] / one_pass:.0f}",
            f"{two['memory']:.2f}", two["binding"], f"{two['residual']:.0e}", f"{two['gap']:.0e}",
        )  # fmt: skip


def members(folder: Path) -> None:
    path = folder / "members.h5"
    if not path.exists():
        rain = np.concatenate([each for _, each in matrices.members(MEMBERS, 100)])
        matrices.write(path, 10**5, rain, matrices.member_slabs(10**5, 100, MEMBERS))
    one_pass = pass_seconds(path)
    print(f"one pass over 5,000 × 10⁵: {one_pass:.2f} s")
    table("Norm", "Across", "CPU", "Passes", "Memory / matrix", "Rows that bind", "Norm", "Gap")
    for norm, kind in product(NORMS, ACROSS):
        one = on_ranks(1, path, kind, norm, 1)
        row(
            norm, kind, f"{one['cpu']:.1f} s", f"{one['cpu'] / one_pass:.0f}",
            f"{one['memory']:.2f}", one["binding"], f"{one['norm']:.4g}",
            f"{max(one['gap'], one['residual']):.0e}",
        )  # fmt: skip


def rough(folder: Path) -> None:
    path, outputs = folder / "surface.h5", SURFACE[0] * SURFACE[1]
    if not path.exists():
        slabs = matrices.surface_slabs(SURFACE_CONTROLS, SURFACE)
        matrices.write(path, SURFACE_CONTROLS, matrices.nominal(outputs), slabs)
    table(
        "Goal", "Ranks", "Solve", "Rank 0's CPU", "Memory / share", "Residual", "Gap", "Norm",
        "Rows that bind", "Controls at a bound",
    )  # fmt: skip
    for goal, ranks in product(("reference", "band"), (1, 2, 3)):
        found = on_ranks(ranks, path, goal, "l2", 1)
        row(
            goal, ranks, f"{found['seconds']:.0f} s", f"{found['cpu']:.0f} s",
            f"{found['memory']:.2f}", f"{found['residual']:.0e}", f"{found['gap']:.0e}",
            f"{found['norm']:.9f}", found["binding"], found["bounded"],
        )  # fmt: skip
    by_lsqr(path)
    tenth = np.vstack(list(matrices.surface_slabs(SURFACE_CONTROLS // 10, (30, 50))))
    print(f"condition number at a tenth of the size each way: {matrices.condition(tenth):.1f}")


def by_lsqr(path: Path) -> None:
    """The exact reference, to a residual of about 1e-6."""
    matrix, _ = read_share(Ranks(), path)
    wanted = (GOALS["reference"] - 1) * read_nominal(path)[0]
    operator = LinearOperator(matrix.T.shape, matrix.T.dot, matrix.dot, dtype=float)
    tolerance = 1e-6 / 4 * np.sqrt(len(wanted)) / np.linalg.norm(wanted)  # the worst is 4 × rms
    start = time.process_time()
    x, _, steps, *_ = lsqr(operator, wanted, atol=0, btol=tolerance)
    seconds = time.process_time() - start
    residual, norm = np.abs(x @ matrix - wanted).max(), np.linalg.norm(x)
    print(f"LSQR: {seconds:.0f} CPU s, {steps} steps, residual {residual:.0e}, norm {norm:.9f}")


def methods(_folder: Path) -> None:
    """The CPU time of each ℓ2 method on smaller surfaces, and with the outputs shuffled."""
    table("Outputs", "Order", "Direct", "PETSc", "Optima differ by")
    for side, order in ((32, "spatial"), (45, "spatial"), (64, "spatial"), (64, "shuffled")):
        outputs, controls = side**2, 8 * side**2 // 3
        matrix = np.vstack(list(matrices.surface_slabs(controls, (side, side))))
        if order == "shuffled":
            matrix = matrix.take(np.random.default_rng(0).permutation(outputs), axis=1)
        problem = problem_for("reference", "l2", matrices.nominal(outputs), controls)
        times, norms = [], []
        for direct_rows in (outputs, 0):
            scaled.DIRECT_ROWS = limits.BINDING_ROWS = direct_rows
            start = time.process_time()
            norms.append(Sensitivity.of(matrix).solve(problem).norm)
            times.append(f"{time.process_time() - start:.1f} s")
        row(outputs, order, *times, f"{abs(norms[1] / norms[0] - 1):.0e}")


def general(folder: Path) -> None:
    path = written(folder, 20_000, 100)
    linear, (nominal, controls) = Sensitivity.stored(Leader(), path), read_nominal(path)
    posed = {
        norm: problem_for("cap", norm, nominal, controls) for norm in (*NORMS, "linf", "1.5", "mix")
    }
    least = linear.solve(posed["linf"]).norm  # the tightest bound that can be met
    for norm in NORMS:
        posed[f"{norm}, bounds bind"] = replace(posed[norm], space=Space(-1.5 * least, 1.5 * least))
        posed[f"{norm}, budget"] = replace(posed[norm], budget=linear.solve(posed[norm]).norm / 2)
        posed[f"{norm}, impossible"] = replace(posed[norm], space=Space(-least / 2, least / 2))
    table("Cap problem", "Solve on one rank", "Residual", "Gap")
    for label, problem in posed.items():
        seconds, solution = timed(linear.solve, problem, clock=time.process_time)
        row(label, f"{seconds:.2f} s", f"{solution.residual:.0e}", f"{solution.gap:.0e}")
    for norm in NORMS:
        seconds, _ = timed(linear.trade_off, posed[norm], 21, clock=time.process_time)
        row(f"{norm}, trade-off of 21 points", f"{seconds:.2f} s", "", "")


def written(folder: Path, controls: int, outputs: int) -> Path:
    path = folder / f"{outputs}x{controls}.h5"
    if not path.exists():
        slabs = matrices.slabs(controls, outputs, matrices.own_share())
        matrices.write(path, controls, matrices.nominal(outputs), slabs)
    return path


def pass_seconds(path: Path) -> float:
    """The fastest of NumPy's products in memory; beyond `PASS_VALUES`, scaled up from a part."""
    with h5py.File(path) as file:
        controls, outputs = file["jacobian"].shape
        matrix = file["jacobian"][: PASS_VALUES // outputs]
    if matrix.shape[1] <= 100:
        print(f"condition number {matrices.condition(matrix):.0f}")
    left, right = (np.ones(length) for length in matrix.shape)
    products = [
        (np.dot, left, matrix),
        (np.dot, matrix, right),
        (np.einsum, "c,co->o", left, matrix),
        (np.einsum, "co,o->c", matrix, right),
    ]
    return (
        min(timed(*each, repeats=5, clock=time.process_time)[0] for each in products)
        * controls
        / len(matrix)
    )


def mpiexec(ranks: int, *words: object) -> str:
    command = ["mpiexec", "-n", str(ranks), sys.executable, *map(str, words)]
    return subprocess.check_output(command, env=ENVIRONMENT, text=True)


def on_ranks(ranks: int, *case: object) -> dict[str, Any]:
    return json.loads(mpiexec(ranks, __file__, "--measure", *case))


def peak_bytes(ranks: Ranks) -> list[int]:
    """Resident, so the mapped file counts. PETSc is loaded as part of the interpreter's own."""
    petsc_available()
    status = Path("/proc/self/status").read_text()
    return ranks.gather(1024 * int(status.split("VmHWM:")[1].split()[0]))


def measure(leader: Leader, file: str, goal: str, norm: str, repeats: str) -> None:
    own = leader.call(peak_bytes)
    nominal, controls = read_nominal(Path(file))
    linear = Sensitivity.stored(leader, Path(file))
    if goal == "band":
        problem = problem_for("reference", norm, nominal, controls, band=BAND)
        problem = replace(problem, space=Space(-BOUND, BOUND))
    elif goal in ACROSS:
        each = (problem_for("cap", norm, rain, controls) for rain in np.split(nominal, MEMBERS))
        problem = across({str(member): own for member, own in enumerate(each)}, ACROSS[goal])
    else:
        problem = problem_for(goal, norm, nominal, controls)
    start = time.process_time()
    seconds, solution = timed(linear.solve, problem, repeats=int(repeats))
    cpu_seconds = time.process_time() - start
    grown = np.max(np.subtract(leader.call(peak_bytes), own))
    multipliers = np.abs(solution.multipliers)
    figures = {
        "seconds": seconds,
        "cpu": cpu_seconds,
        "memory": grown / (8 * controls * len(nominal) / leader.size),
        "binding": int(np.sum(multipliers > 1e-6 * multipliers.max())),
        "bounded": int(np.sum(np.abs(solution.perturbation) >= problem.space.upper * (1 - 1e-9))),
        "norm": solution.norm,
        "residual": solution.residual,
        "gap": solution.gap,
    }
    print(json.dumps(figures))


def main() -> None:
    parts = {part.__name__: part for part in (long, wide, members, rough, methods, general)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="long")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the matrices between runs")
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if WORLD.rank:
        follow(WORLD)
    elif args.measure:
        leader = Leader(WORLD)
        measure(leader, *args.measure)
        leader.dismiss()
    else:
        print(stack())
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            parts[args.part](args.keep or Path(scratch))


if __name__ == "__main__":
    main()
