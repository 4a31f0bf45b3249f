"""Kill campaigns with SIGKILL in every stage, and resume each time on another number of ranks.

    python benchmarks/kill_resume.py [--campaigns 2] [--seed 0] [--methods columns boxes]

The model keeps its own ledger of the runs that it starts. This exits 1 if a kill costs more runs
than it had ranks, a stored run is lost or made again, a run goes uncounted, or a goal is missed.
Columns must equal the unbroken campaign's bit for bit; a resumed search may choose other runs.
The seed fixes the moments drawn, not the machine's timing.
"""

import argparse
import hashlib
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import psutil

from hpc_wxctl.case.load import load_case
from hpc_wxctl.core.runs import Run
from hpc_wxctl.history.index import History
from hpc_wxctl.models import open_model
from hpc_wxctl.parallel.launch import outside_job
from hpc_wxctl.parallel.ranks import ALONE
from hpc_wxctl.problem.members import Members
from hpc_wxctl.store.jacobian import State, survey

MODEL = """
import hashlib, os, time
import numpy as np

SLOPES = np.random.default_rng(1).normal(size=(48, 6))

class Model:
    def initial_state(self):
        return {"X": np.zeros((4, 4, 3))}

    def members(self):
        return [{"X": each} for each in np.random.default_rng(2).normal(0, 0.02, (9, 4, 4, 3))]

    def run(self, state):
        change = state["X"].ravel()
        with open(os.environ["LEDGER"], "a") as ledger:
            ledger.write(hashlib.sha256(change).hexdigest() + "\\n")
        time.sleep(0.03)
        return np.array([1, 4, 8, 3, 2, 5]) * np.exp(0.2 * change @ SLOPES)
"""
CASE = """
model = { kind = "python", object = "model.py:Model" }
controls = [{ variable = "X", step = 0.01 }]
farm = { scratch = "scratch" }
problems = [
    { name = "plain", cap = 0.9, norm = "l1" },
    { name = "refined", reference = 0.7, norm = "l2", tolerance = 0.001 },
]
"""
MEMBERS = """
model = { kind = "python", object = "model.py:Model" }
controls = [{ variable = "X", step = 0.01 }]
farm = { scratch = "scratch" }
problems = [{ name = "refined", cap = 0.9, tolerance = 0.001 }]
search = { max_runs = 90 }
members = { hold_out = 6 }
"""
SHAPE, STEP, MAX_RUNS = (4, 4, 3), 0.01, 90
# Where a kill is aimed: what it waits for, given a random number, and how long it may then wait.
STAGES = {
    "start-up": (lambda job, luck: job.age > luck * job.start_up or job.runs(-1), 0.0),
    "nominal run": (lambda job, luck: job.runs(-1), 0.03),
    "laying out the store": (lambda job, luck: any(job.out.glob("*jacobian.h5")), 0.02),
    "columns": (lambda job, luck: len(job.runs(-1)) > 10 * luck, 0.03),
    "first runs of a search": (lambda job, luck: len(job.runs(-1)) > 1 + 8 * luck, 0.03),
    "later runs of a search": (lambda job, luck: len(job.made) > 26 and job.runs(-1), 0.1),
    "solve": (lambda job, luck: re.search("columns: 48 |verifi", job.log), 0.1),
    "refinement": (lambda job, luck: any(job.out.glob("solves/answer-*")) and job.runs(-1), 0.1),
    "uncontrolled members": (lambda job, luck: len(job.made) > 1, 0.05),
    "planning on members": (lambda job, luck: job.asked("planning") and job.runs(-1), 0.1),
    "check on held-out members": (lambda job, luck: job.asked("held-out") and job.runs(-1), 0.15),
    "results and report": (lambda job, luck: "verified," in job.log, 1.0),
}
SEARCH = ["first runs of a search", *2 * ["later runs of a search"], *2 * ["refinement"]]
PLANS = {
    "columns": [*list(STAGES)[:4], "columns", "solve", "refinement", "results and report"],
    "boxes": SEARCH,
    "ensemble": SEARCH,
    "members": [
        "uncontrolled members",
        *2 * ["planning on members"],
        *3 * ["check on held-out members"],
    ],
}


class Campaign:
    def __init__(self, folder: Path, method: str, start_up: float = 0.0) -> None:
        folder.mkdir()
        (folder / "model.py").write_text(MODEL)
        search = f'search = {{ method = "{method}", max_runs = {MAX_RUNS} }}'
        text = MEMBERS if method == "members" else CASE + search * (method != "columns")
        (folder / "case.toml").write_text(text)
        case = load_case(folder / "case.toml")
        self.model = open_model(case.model)
        self.members = Members(case.members, self.model)
        self.method, self.kept = method, {}
        self.folder, self.out = folder, folder / "out"
        self.ledgers: list[Path] = []
        self.start_up = start_up

    def start(self, ranks: int) -> subprocess.Popen:
        self.ledgers.append(self.folder / f"ledger-{len(self.ledgers)}")
        self.ledgers[-1].touch()
        litter = {
            "TMPDIR": str(self.folder),
            "OMPI_MCA_btl_vader_backing_directory": str(self.folder),
        }
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        with (self.folder / "log").open("w") as log:
            return subprocess.Popen(
                [*launcher, sys.executable, "-m", "hpc_wxctl", "run", "case.toml", "--out=out"],
                cwd=self.folder,
                env=outside_job(os.environ) | litter | {"LEDGER": str(self.ledgers[-1])},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def age(self) -> float:
        """Of the latest launch, until its first run."""
        return time.time() - self.ledgers[-1].stat().st_mtime

    @property
    def log(self) -> str:
        return (self.folder / "log").read_text()

    def runs(self, launch: int) -> list[str]:
        return self.ledgers[launch].read_text().split()

    @property
    def made(self) -> set[str]:
        return {run for ledger in self.ledgers for run in ledger.read_text().split()}

    def asked(self, purpose: str) -> bool:
        return any(
            f'"{purpose}"'.encode() in run.read_bytes() for run in self.out.glob("runs/[!.]*.h5")
        )

    def state(self, run: Run) -> np.ndarray:
        run = self.members.request(run)
        model = self.model.member(run.member) if run.member else self.model
        return run.added_to("X", model.field("X").values)

    def stored(self) -> dict[str, bytes]:
        """The results in the folder, under the ledger's names for their runs."""
        found = {
            name(self.state(entry.run)): entry.result.outputs.tobytes()
            for entry in History(self.out / "runs", read_only=True).values()
            if entry.result
        }
        if self.method == "columns" and (path := self.out / "jacobian.h5").exists():
            done = np.flatnonzero(survey(ALONE, path) == State.DONE)
            with h5py.File(path) as file:
                changes, columns = STEP * np.eye(np.prod(SHAPE)), file["jacobian"][:]
            found |= {name(changes[control]): columns[control].tobytes() for control in done}
        return found

    def audit(self) -> int:
        """Check the latest launch against the ledger, and count the runs that it did not store."""
        before, started, self.kept = self.kept, self.runs(-1), self.stored()
        require(before.items() <= self.kept.items(), "a stored run was lost or changed")
        require(len(set(started) - set(before)) == len(started), "a finished run was made again")
        return len(set(started) - set(self.kept))

    def finish(self, ranks: int) -> tuple[np.ndarray, dict]:
        require(self.start(ranks).wait() == 0, self.log)
        require(self.audit() == 0, "a run was made and not stored")
        require(not list((self.folder / "scratch").iterdir()), "a scratch folder is left")
        with h5py.File(self.out / "jacobian.h5") as file:
            return file["jacobian"][:], json.loads((self.out / "summary.json").read_text())

    def kill_in(self, stage: str, ranks: int, draw: random.Random) -> bool:
        """False if the job had ended by the moment drawn."""
        reached, seconds = STAGES[stage]
        luck, delay, models_too = draw.random(), draw.uniform(0, seconds), draw.random() < 0.5
        job = self.start(ranks)
        while job.poll() is None and not reached(self, luck):
            time.sleep(0.003)
        time.sleep(delay)
        if job.poll() is not None:
            require(job.returncode == 0, self.log)
            return False
        victims = list(frozen(psutil.Process(job.pid), models_too))
        for process in victims:
            with suppress(psutil.Error):
                process.kill()
        job.wait()
        return True


def name(change: np.ndarray) -> str:
    return hashlib.sha256(change.ravel()).hexdigest()


def frozen(process: psutil.Process, models_too: bool) -> Iterator[psutil.Process]:
    """Our job's processes, each stopped first so that it cannot start another unseen."""
    with suppress(psutil.Error):
        if models_too or "farm.keeper" not in " ".join(process.cmdline()):
            process.suspend()
            yield process
            for child in process.children():
                yield from frozen(child, models_too)


def require(condition: object, complaint: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {complaint}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=2, help="of each method")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", choices=PLANS, default=list(PLANS))
    parser.add_argument("--stages", nargs="+", choices=STAGES, help="by default, all of a method's")
    parser.add_argument("--most-ranks", type=int, default=4)
    args = parser.parse_args()
    draw = random.Random(args.seed)
    costs: dict[str, list[tuple[int, int]]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as work:
        for method in args.methods:
            whole, start = Campaign(Path(work, method), method), time.time()
            expected, summary = whole.finish(1)
            start_up = (whole.out / "campaign.json").stat().st_mtime - start
            print(f"{method}, unbroken: {outcome(summary)}", flush=True)
            for number in range(args.campaigns):
                campaign = Campaign(Path(work, f"{method}-{number}"), method, 1.5 * start_up)
                ranks = 0
                for stage in args.stages or PLANS[method]:
                    ranks = draw.choice([n for n in range(1, args.most_ranks + 1) if n != ranks])
                    killed, lost = campaign.kill_in(stage, ranks, draw), campaign.audit()
                    require(lost <= ranks * killed, f"{ranks} ranks in {stage} lost {lost} runs")
                    if killed:
                        costs[stage].append((lost, ranks))
                jacobian, found = campaign.finish(ranks % args.most_ranks + 1)
                print(f"{method}, killed: {outcome(found)}", flush=True)
                require(len(campaign.made) == found["runs"], "a run was made and never counted")
                require(found["problems"]["refined"]["verified_miss"] <= 0.001, "a goal is missed")
                if method == "members":
                    check = found["problems"]["refined"]["held_out"]
                    require(check["unseen"] and not check["failed"], "the check is spoilt")
                if method == "columns":
                    require(np.array_equal(jacobian, expected), "the Jacobian differs")
                    plain = (each["problems"]["plain"]["l1"] for each in (found, summary))
                    require(np.isclose(*plain, rtol=1e-9), "the answer differs")
                else:
                    require(found["runs"] <= MAX_RUNS, "the search spent more than max_runs")
    print("\n| Aimed at | Kills | Ranks killed | Runs cut short |\n|---|---|---|---|")
    for stage, kills in [*costs.items(), ("all", [k for each in costs.values() for k in each])]:
        lost, ranks = map(sum, zip(*kills, strict=True))
        print(f"| {stage} | {len(kills)} | {ranks} | {lost} |")


def outcome(summary: dict) -> str:
    refined = summary["problems"]["refined"]
    return f"{summary['runs']} runs, ℓ2 {refined['l2']:.4f}, miss {refined['verified_miss']:.1g}"


if __name__ == "__main__":
    main()
