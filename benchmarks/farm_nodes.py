"""Four-rank SCALE-RM runs on four Slurm nodes of two CPUs, and nodes that die under them.

    python benchmarks/farm_nodes.py scale-rm run.conf FOLDER [--launcher srun] [--kills NODE...]

Run it on the login host of a cluster that you may break, where `kill-node NAME` and
`start-node NAME` do as they say. A script around SCALE-RM keeps a ledger of every process. This
exits 1 if runs share a node, a finished run is lost, a job hangs, or a column differs from that of
one rank.

From a kill until the job has ended, that script holds new runs back, so that no job ends by running
out of work. Slurm takes about 30 s to notice a dead node with `SlurmdTimeout=20`; its default is
300. The manual's case is ten minutes of a warm bubble on 12 × 16 × 30 cells.
"""

import argparse
import json
import shlex
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from hpc_wxctl.history.index import History
from hpc_wxctl.store.jacobian import census

RANKS, PATIENCE_SECONDS, MOST_JOBS = 4, 600, 6
CASE = """
controls = [{{ variable = "RHOT", step = 0.1, region = {{ {region} }} }}]
[model]
kind = "scale-rm"
config = {config}
"""
# Runs wait while there is a file `hold`, so that a job cannot end by running out of work.
WITH_LEDGER = """#!/bin/sh
while [ -e {folder}/hold ]; do sleep 1; done
note() {{ echo "$1 ${{PWD##*/}} $(hostname) $(date +%s.%N)" >>{folder}/ledger; }}
note start && {executable} "$@" && note end
"""


class Seen(NamedTuple):
    nodes: frozenset[str]
    starts: list[float]
    ends: list[float]


def ledger(folder: Path) -> list[Seen]:
    notes = defaultdict(list)
    for event, run, node, moment in map(str.split, (folder / "ledger").read_text().splitlines()):
        notes[run].append((event, node, float(moment)))
    return [
        Seen(
            frozenset(node for _, node, _ in lines),
            *([moment for event, _, moment in lines if event == kind] for kind in ("start", "end")),
        )
        for lines in notes.values()
    ]


def finished(folder: Path) -> list[Seen]:
    return [run for run in ledger(folder) if len(run.ends) == RANKS]


def stored(folder: Path) -> int:
    path, others = folder / "out/jacobian.h5", History(folder / "out/runs", read_only=True)
    return sum(bool(each.result) for each in others.values()) + (
        path.exists() and census(path).done
    )


def printed(folder: Path, *command: object) -> str:
    return subprocess.check_output(list(map(str, command)), cwd=folder, text=True).strip()


def wait_for(condition: Callable[[], object], complaint: str) -> float:
    start = time.monotonic()
    while not condition():
        require(time.monotonic() - start < PATIENCE_SECONDS, complaint)
        time.sleep(1)
    return time.monotonic() - start


def require(condition: object, complaint: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {complaint}")


def queue(folder: Path) -> dict[str, str]:
    return dict(map(str.split, printed(folder, "squeue", "-h", "-o", "%T %i").splitlines()))


def at_work(folder: Path, submit: list[str]) -> bool:
    """False once the campaign is done. If its job has failed, this says so and submits another."""
    if queue(folder):
        return True
    if (folder / "out/summary.json").exists():
        return False
    job = int(printed(folder, *submit))
    print(f"| (submitted as job {job}) | | | |", flush=True)
    require(job < MOST_JOBS, "the jobs keep failing")
    return True


def kill(folder: Path, node: str, submit: list[str]) -> None:
    """Let the job finish one run, kill the node in the next, and print what came of it."""

    def in_mid_run() -> bool:
        require(at_work(folder, submit), "the campaign is done; widen --region")
        going = (run for run in ledger(folder) if len(run.starts) == RANKS and not run.ends)
        here = any(node in run.nodes and began < max(run.starts) < time.time() - 1 for run in going)
        return here and stored(folder) > before

    before, began = stored(folder), time.time()
    wait_for(in_mid_run, f"no run came to {node}")
    printed(folder, "kill-node", node)
    (folder / "hold").touch()
    seconds = wait_for(lambda: "RUNNING" not in queue(folder), "the job hangs")
    printed(folder, "start-node", node)
    wait_for(lambda: "COMPLETING" not in queue(folder), "the job does not go")
    (folder / "hold").unlink()
    done, kept = len(finished(folder)), stored(folder)
    print(f"| {node} | {seconds:.0f} | {done} | {kept} |", flush=True)
    require(kept == done, "a finished run is lost")
    require(job := queue(folder).get("PENDING"), "the job is not requeued")
    printed(folder, "scontrol", "update", f"JobId={job}", "StartTime=now+10")  # not in two minutes


def compare(folder: Path) -> None:
    runs = finished(folder)
    pairs = [
        (one.nodes, other.nodes)
        for one, other in combinations(runs, 2)
        if min(one.starts) < max(other.ends) and min(other.starts) < max(one.ends)
    ]
    require(pairs and not any(one & other for one, other in pairs), "runs were not side by side")
    require(len(runs) == stored(folder), "a finished run was made again")
    with (
        h5py.File(folder / "out/jacobian.h5") as ours,
        h5py.File(folder / "one/jacobian.h5") as one,
    ):
        columns, expected = ours["jacobian"][:], one["jacobian"][:]
    error = np.abs(columns - expected).max()
    print(
        f"{len(runs)} runs, on {' or '.join(sorted({'+'.join(sorted(r.nodes)) for r in runs}))}; "
        f"{len(pairs)} pairs overlapped in time, and none shared a node. The columns reach "
        f"{np.abs(expected).max():.2g}, and differ from those of one rank by {error:.2g}."
    )
    require(error <= 1e-6, "the columns differ")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("executable", "config", "folder"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--launcher", default="mpiexec", help="of the job's ranks, and of runs")
    parser.add_argument("--region", default="x = [5000, 7000], y = [7000, 9000], z = [500, 1500]")
    parser.add_argument("--kills", nargs="*", default=[], metavar="NODE", help="in this order")
    parser.add_argument("--no-kill", action="store_true", help="give sbatch this flag")
    args = parser.parse_args()
    folder, wxctl = args.folder, (sys.executable, "-m", "hpc_wxctl")
    folder.mkdir()
    paths = {name: shlex.quote(str(getattr(args, name))) for name in ("folder", "executable")}
    (folder / "model").write_text(WITH_LEDGER.format(**paths))
    (folder / "model").chmod(0o755)
    (folder / "ledger").touch()
    case = CASE.format(region=args.region, config=json.dumps(str(args.config)))
    (folder / "one.toml").write_text(f"{case}executable = {json.dumps(str(args.executable))}")
    (folder / "case.toml").write_text(
        f'{case}executable = "./model"\nranks = {RANKS}\nlauncher = "{args.launcher}"'
    )
    flags = f"--out out --scheduler slurm --ranks 2 --time 01:00:00 --launcher {args.launcher}"
    (folder / "job.sh").write_text(
        printed(folder, *wxctl, "jobscript", "case.toml", *flags.split())
    )
    submit = ["sbatch", "--parsable", *["--no-kill"] * args.no_kill, "job.sh"]
    print("| Killed | Seconds until the job ended | Runs finished | Stored |\n|---|---|---|---|")
    for node in args.kills:
        kill(folder, node, submit)
    wait_for(lambda: not at_work(folder, submit), "the last job hangs")
    printed(folder, *wxctl, "jacobian", "one.toml", "--out", "one")
    compare(folder)


if __name__ == "__main__":
    main()
