"""Whole searches on a large domain, with a model and a guide that cost almost nothing.

    python benchmarks/search_scale.py guided adjoint --controls 1e7 --outputs 250000 --ranks 4

Each row is one `wxctl run`, report included. Memory is each rank's own peak, without the model's
process; `wxctl check` is asked for its forecast first.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LEVELS = 10
MODEL = """
import numpy as np

def centres(count):
    return (np.arange(count) + 0.5) * 1e5 / count

class Storm:
    '''Rain grows with the low-level heat a little upwind of it, in a domain of 100 km.'''

    reach, upwind = 3000.0, 2000.0

    def __init__(self):
        cells, ground, z = centres({side}), centres({ground}), centres({levels}) / 20
        self.coordinates = dict(z=z, y=cells, x=cells)
        self.output_coordinates = dict(y=ground, x=ground)
        self.by_level = 0.3 * np.exp(-z / 1500) / np.exp(-z / 1500).sum()
        distances = (ground[:, None] - self.upwind - cells) / self.reach
        blur = np.exp(-0.5 * distances**2) * (np.abs(distances) < 7)
        self.blur = blur / blur.sum(axis=1, keepdims=True)
        ridge = np.exp(-0.5 * ((ground - 52e3) / 12e3) ** 2)
        self.rain = 10 * ridge[:, None] * ridge

    def initial_state(self):
        return dict(THETA=np.full(({levels}, {side}, {side}), 300.0))

    def run(self, state):
        heat = np.tensordot(self.by_level, state["THETA"], 1) - 300 * self.by_level.sum()
        return self.rain * np.exp(self.blur @ heat @ self.blur.T)

    def adjoint(self, state, weights):
        by_column = self.blur.T @ (weights * self.run(state)) @ self.blur
        return dict(THETA=np.multiply.outer(self.by_level, by_column))

class Guide(Storm):
    reach, upwind = 3600.0, 2700.0
"""
CASE = """
[model]
kind = "python"
object = "model.py:Storm"
[[controls]]
variable = "THETA"
[[problems]]
name = "cap"
cap = 0.9
tolerance = 0.02
[search]
method = "{method}"
max_runs = {runs}
"""
GUIDE = '[guide]\nkind = "python"\nobject = "model.py:Guide"\n'
MEASURED = """
import json, resource, sys
from mpi4py import MPI
from hpc_wxctl.cli import main

rank = MPI.COMM_WORLD.rank
try:
    sys.exit(main())
finally:
    own = resource.getrusage(resource.RUSAGE_SELF)
    json.dump([own.ru_utime + own.ru_stime, own.ru_maxrss * 1024], open(f"rank-{rank}.json", "w"))
"""


def measure(folder: Path, method: str, args: argparse.Namespace, ranks: int) -> None:
    side, ground = round(math.sqrt(args.controls / LEVELS)), round(math.sqrt(args.outputs))
    (folder / "model.py").write_text(MODEL.format(side=side, ground=ground, levels=LEVELS))
    case = CASE.format(method=method, runs=args.runs) + GUIDE * (method == "guided")
    (folder / "case.toml").write_text(case)
    if args.check:
        command = [sys.executable, "-m", "hpc_wxctl", "check", "case.toml"]
        subprocess.run(command, cwd=folder, check=True, stderr=subprocess.DEVNULL)
    start = time.monotonic()
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-c", MEASURED]
    done = subprocess.run(
        [*command, "run", "case.toml", "--out", "out"], cwd=folder, capture_output=True, text=True
    )
    seconds = time.monotonic() - start
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    summary = json.loads((folder / "out" / "summary.json").read_text())
    answer = summary["problems"]["cap"]
    usage = [json.loads((folder / f"rank-{rank}.json").read_text()) for rank in range(ranks)]
    disk = sum(path.stat().st_size for path in (folder / "out").rglob("*"))
    cells = (
        method,
        f"{LEVELS * side**2:,}",
        ranks,
        summary["runs"],
        f"{answer['norm']:.8g}",
        f"{answer['verified_miss']:.3f}",
        f"{seconds:.0f}",
        ", ".join(f"{cpu:.0f}" for cpu, _ in usage),
        ", ".join(f"{peak / 1e9:.2f}" for _, peak in usage),
        f"{disk / 1e9:.2f}",
    )
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="+", choices=["guided", "adjoint", "boxes", "ensemble"])
    parser.add_argument("--controls", type=float, default=1e6)
    parser.add_argument("--outputs", type=float, default=250_000)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2])
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--check", action="store_true", help="print `wxctl check` first")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a folder for the campaigns")
    args = parser.parse_args()
    print("| Method | Controls | Ranks | Runs | ℓ2 | Miss | Wall s | CPU s | Peak GB | Disk GB |")
    for method in args.methods:
        for ranks in args.ranks:
            with tempfile.TemporaryDirectory() as scratch:
                folder = (args.keep or Path(scratch)) / f"{method}-{ranks}"
                folder.mkdir(parents=True)
                measure(folder, method, args, ranks)


if __name__ == "__main__":
    main()
