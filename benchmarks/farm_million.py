"""What a million columns cost the store at start-up, and what 10,000 ranks cost the manager.

    python benchmarks/farm_million.py [--columns 1000000] [--outputs 100]

The store is real. The 10,000 ranks are simulated: the real manager answers made-up reports.
"""

import argparse
import heapq
import pickle
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import Mock

import numpy as np

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core.grid import Field
from hpc_wxctl.farm.manager import Manager, Order, Report
from hpc_wxctl.farm.progress import Progress
from hpc_wxctl.parallel.ranks import ALONE
from hpc_wxctl.store import jacobian

RANKS = 10_000


def timed(label: str, step: Callable[..., Any], *args: Any) -> Any:
    start = time.perf_counter()
    result = step(*args)
    print(f"| {label} | {time.perf_counter() - start:.2f} |", flush=True)
    return result


def store(path: Path, columns: int, outputs: int) -> None:
    shape = (1, 1, columns)
    field = Field("X", np.zeros(shape), *map(np.arange, shape))
    model = Mock(variables=("X",), field=lambda name: field)
    controls, nominal = build([ControlSettings(variable="X", step=1.0)], model), np.ones(outputs)
    print("| Step, on one rank | Seconds |\n|---|---|")
    timed("lay out the file", jacobian.create, path, controls, nominal)
    timed("find what is missing, in a new file", jacobian.survey, ALONE, path)
    timed("shuffle the list", lambda: np.random.default_rng(0).permutation(columns).tolist())
    with jacobian.writer(path, ALONE) as writer:
        some = range(0, columns, columns // 1000)
        timed("write 1,000 columns", lambda: [writer.write(j, nominal, 1.0) for j in some])
    jacobian.create(path, controls, nominal, np.broadcast_to(nominal, (columns, outputs)))
    timed("check every column of a full file, on a resume", jacobian.survey, ALONE, path)
    timed("count the columns, for `status`", jacobian.census, path)
    timed("for comparison, read the file", lambda: np.fromfile(path, np.uint8))


def deal(columns: int, run_seconds: float) -> str:
    """Each report waits for the one before it, which takes the manager's real CPU time."""
    progress = Progress("columns", columns, 0, lambda tally: None)
    manager = Manager(Mock(), list(range(columns)), range(RANKS), 1, 0, progress)
    draw = random.Random(0)
    arrivals = [(0.0, rank, pickle.dumps(Report(idle=True))) for rank in range(RANKS)]
    clock = busy = in_model = 0.0
    orders: list[bytes] = []
    while arrivals:
        arrival, rank, message = heapq.heappop(arrivals)
        start = time.thread_time()
        manager.hear(rank, pickle.loads(message), lambda _, sent: orders.append(pickle.dumps(sent)))
        spent = time.thread_time() - start
        clock, busy = max(clock, arrival) + spent, busy + spent
        order: Order = pickle.loads(orders[-1])
        if order:
            seconds = sum(run_seconds * draw.uniform(0.5, 1.5) for _ in order)
            report = Report([(place, None) for place, _ in order], seconds, idle=True)
            heapq.heappush(arrivals, (clock + seconds, rank, pickle.dumps(report)))
            in_model += seconds
    return (
        f"| {run_seconds:g} | {len(orders) / clock:,.0f} | {busy / clock:.1%} | "
        f"{in_model / (RANKS * clock):.1%} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=1_000_000)
    parser.add_argument("--outputs", type=int, default=100)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store(Path(folder, "jacobian.h5"), args.columns, args.outputs)
    print("\n| Seconds a run | Orders a second | Manager busy | In the model |\n|---|---|---|---|")
    for run_seconds in (0.3, 3.0, 30.0):
        print(deal(args.columns, run_seconds), flush=True)


if __name__ == "__main__":
    main()
