"""Columns per hour on two cores, from bulk jobs of two members and from two ranks of the farm.

    python benchmarks/scale_bulk.py path/to/scale-rm path/to/run.conf [--rounds 2]

The `run.conf` is the paper's. The two ways take turns, and measure the same eight columns.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from hpc_wxctl.core.grid import Array

CASE = """
model = {{ kind = "scale-rm", executable = {executable}, config = {config}, bulk = {bulk} }}
controls = [{{ variable = "RHOT", step = 0.1, region = {{ y = [8000, 12000], z = [900, 1000] }} }}]
"""


def measure(paths: dict[str, str], bulk: int) -> tuple[float, Array]:
    """Columns per hour, and the columns."""
    command = [sys.executable, "-m", "hpc_wxctl", "jacobian", "case.toml", "--out", "out"]
    launcher = ["env", "WXCTL_NO_MPI=1"] if bulk > 1 else ["mpiexec", "-n", "2"]
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        (work / "case.toml").write_text(CASE.format(bulk=bulk, **paths))
        subprocess.run([*launcher, *command], cwd=work, check=True)
        progress = json.loads((work / "out" / "progress.json").read_text())["progress"]
        with h5py.File(work / "out" / "jacobian.h5") as file:
            return progress["per_hour"], file["jacobian"][:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("executable", type=Path)
    parser.add_argument("config", type=Path)
    parser.add_argument("--rounds", type=int, default=2)
    args = parser.parse_args()
    paths = {key: json.dumps(str(vars(args)[key].absolute())) for key in ("executable", "config")}
    print("| Farm | Bulk | Ratio | Largest difference |\n" + "|---" * 4 + "|")
    for turn in range(args.rounds):
        measured = {bulk: measure(paths, bulk) for bulk in ((2, 1) if turn % 2 else (1, 2))}
        (farm, expected), (bulk, columns) = measured[1], measured[2]
        difference = np.abs(columns - expected).max()
        print(f"| {farm:,.0f} | {bulk:,.0f} | {bulk / farm:.2f} | {difference:g} |", flush=True)


if __name__ == "__main__":
    main()
