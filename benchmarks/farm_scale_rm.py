"""Columns per hour on two cores, against shell loops that do nothing but start SCALE-RM.

    python benchmarks/farm_scale_rm.py path/to/scale-rm path/to/run.conf [--rounds 3]

The `run.conf` must have two tiles, with its inputs beside it. Three ways take turns: wxctl on
two ranks, timed without its start-up and nominal run; two shell loops with wxctl's namelist and
environment, which change no input and read no output; and one loop of the `run.conf` as it stands.
"""

import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from hpc_wxctl.case.load import load_case
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.models import open_model

CASE = """
model = {{ kind = "scale-rm", executable = {executable}, config = {config} }}
controls = [{{ variable = "RHOT", step = 0.1, region = {{ y = [5000, 15000], z = [0, {top}] }} }}]
"""


def loop(command: list[str], runs: int, folder: Path, environment: dict) -> subprocess.Popen:
    script = f"ulimit -s hard; for _ in $(seq {runs}); do {shlex.join(command)} >log 2>&1; done"
    return subprocess.Popen(["bash", "-ec", script], cwd=folder, env=environment)


def per_hour(loops: list[subprocess.Popen], runs: int, start: float) -> float:
    if any([each.wait() for each in loops]):  # noqa: C419, as every loop is waited for
        sys.exit("SCALE-RM failed")
    return 3600 * runs * len(loops) / (time.perf_counter() - start)


def farm(case: Path, work: Path) -> tuple[float, float, int]:
    """Columns per hour, the seconds that the command spent on all else, and the columns."""
    wxctl = [sys.executable, "-m", "hpc_wxctl", "jacobian", case, "--out", work / "out"]
    start = time.perf_counter()
    subprocess.run(["mpiexec", "-n", "2", *wxctl], check=True, stderr=subprocess.DEVNULL)
    seconds = time.perf_counter() - start
    progress = json.loads((work / "out" / "progress.json").read_text())["progress"]
    return (
        progress["per_hour"],
        seconds - 3600 * progress["done"] / progress["per_hour"],
        progress["done"],
    )


class Copier(Launcher):
    """Keeps two copies of the folder of the one run that it launches, and its environment."""

    def launch(self, command, folder, log, defaults, members=1) -> None:
        self.copies = [shutil.copytree(folder, self.scratch / name) for name in "ab"]
        self.words, self.variables = list(command), self.environment({**defaults, **os.environ}, ())
        super().launch(command, folder, log, defaults)


def tuned_loops(settings: ScaleSettings, runs: int, work: Path) -> float:
    host = Copier(settings, work)
    open_model(settings).run([Run()], host)
    start = time.perf_counter()
    return per_hour([loop(host.words, runs, at, host.variables) for at in host.copies], runs, start)


def loop_as_it_stands(executable: Path, config: Path, runs: int, work: Path) -> float:
    folder = shutil.copytree(config.parent, work / "own", copy_function=shutil.copyfile)
    command, start = ["mpiexec", "-n", "2", str(executable), config.name], time.perf_counter()
    return per_hour([loop(command, runs, folder, dict(os.environ))], runs, start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("executable", type=Path)
    parser.add_argument("config", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--top", type=float, default=100, help="of the controls, in metres")
    args = parser.parse_args()
    executable, config = args.executable.absolute(), args.config.absolute()
    paths = {"executable": json.dumps(str(executable)), "config": json.dumps(str(config))}
    print(
        "| wxctl | Tuned loops | Ratio | As it stands | Ratio | Start-up, s |\n" + "|---" * 6 + "|"
    )
    for _ in range(args.rounds):
        with tempfile.TemporaryDirectory() as name:
            work = Path(name)
            case = work / "case.toml"
            case.write_text(CASE.format(top=args.top, **paths))
            ours, start_up, columns = farm(case, work)
            tuned = tuned_loops(load_case(case).model, columns // 2, work)
            plain = loop_as_it_stands(executable, config, 4, work)
        cells = (
            f"{ours:,.0f} | {tuned:,.0f} | {ours / tuned:.3f} | {plain:,.0f} | {ours / plain:.2f}"
        )
        print(f"| {cells} | {start_up:.1f} |", flush=True)


if __name__ == "__main__":
    main()
