"""The share of rank time inside a model that sleeps for uneven times, by the model's own clock.

python benchmarks/farm_sleep.py [--ranks 2 8 32] [--runs 60] [--seconds 2]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

MODEL = """
import time
from hpc_wxctl.cluster.scaling import Sleeper

class Model(Sleeper):
    seconds, cells = {seconds}, {cells}

    def run(self, state):
        start = time.time()
        outputs = super().run(state)
        end = time.time()
        with open("ledger", "a") as ledger:
            ledger.write(f"{{start}} {{end}}\\n")
        return outputs
"""
CASE = """
model = { kind = "python", object = "model.py:Model" }
controls = [{ variable = "X", step = 1.0 }]
"""


def measure(folder: Path, ranks: int, runs: int, seconds: float) -> str:
    (folder / "model.py").write_text(MODEL.format(seconds=seconds, cells=ranks * runs))
    (folder / "case.toml").write_text(CASE)
    ledger = folder / "ledger"
    ledger.touch()
    wxctl = [sys.executable, "-m", "hpc_wxctl", "jacobian", "case.toml", "--out", "out"]
    start = time.time()
    job = subprocess.Popen(["mpiexec", "-n", str(ranks), *wxctl], cwd=folder)
    while ledger.read_text().count("\n") < 2 * ranks:
        if job.poll():
            sys.exit("the campaign failed")
        time.sleep(1)
    family = psutil.Process(job.pid).children(recursive=True)
    members = [process for process in family if process.cmdline()[1:3] == wxctl[1:3]]
    for member in members:
        member.cpu_percent()
    time.sleep(runs * seconds / 2)
    busy = sorted(member.cpu_percent() for member in members)
    if job.wait():
        sys.exit("the campaign failed")
    whole = time.time() - start

    times = np.loadtxt(ledger)
    columns = times[1:]
    span = columns.max() - columns.min()
    steady = np.diff(columns).sum() / (ranks * span)
    overall = np.diff(times).sum() / (ranks * whole)
    return (
        f"| {ranks} | {len(columns):,} | {steady:.1%} | {overall:.1%} | {whole:.0f} | "
        f"{whole - span:.1f} | {busy[-1]:.1f}% | {np.mean(busy[:-1]):.1f}% |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 8, 32])
    parser.add_argument("--runs", type=int, default=60, help="for each rank")
    parser.add_argument("--seconds", type=float, default=2.0, help="of a run, on average")
    args = parser.parse_args()
    print(
        "| Ranks | Columns | In the model, columns | In the model, whole command | Seconds | "
        "Of which start-up and end | CPU of rank 0 | CPU of another |\n" + "|---" * 8 + "|"
    )
    for ranks in args.ranks:
        with tempfile.TemporaryDirectory() as folder:
            print(measure(Path(folder), ranks, args.runs, args.seconds), flush=True)


if __name__ == "__main__":
    main()
