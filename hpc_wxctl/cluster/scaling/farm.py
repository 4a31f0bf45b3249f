"""How the farm scales: real columns of a case, through the real store."""

from __future__ import annotations

import heapq
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from hpc_wxctl.case.case import Case
from hpc_wxctl.cluster.scaling.points import STUDIES, Plan, Point
from hpc_wxctl.errors import WxctlError
from hpc_wxctl.grid import Array
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.store import jacobian
from hpc_wxctl.study.campaign import open_campaign
from hpc_wxctl.study.sensitivity import Columns

SIMULATED_ROUNDS = 32  # before these, the ranks are all busy, and only the mean time matters


class Timing(NamedTuple):
    seconds: float  # from the first order to the last column
    in_model: Array  # of each column, in the order dealt
    controls: int  # of the whole case


def points(leader: Leader, plan: Plan, case: Case, latency: float) -> Iterator[Point]:
    """Efficiency is the time that the columns took in the model on the fewest ranks, over the
    rank time spent. It falls with the farm's own overhead, an uneven end, and a crowded node.
    """
    sizes = {
        (study, ranks): plan.runs_per_rank * plan.shares(study, ranks)
        for study in STUDIES
        for ranks in plan.counts
    }
    with tempfile.TemporaryDirectory(prefix=".work-", dir=plan.out) as work:
        timings = {
            (ranks, size): leader.among(ranks, _timed, case, Path(work), size)
            for ranks, size in sorted({(ranks, size) for (_, ranks), size in sizes.items()})
        }
    largest = max(sizes.values())
    ideal = timings[plan.counts[0], largest].in_model
    for (study, ranks), size in sizes.items():
        seconds = timings[ranks, size].seconds
        efficiency = float(ideal[:size].sum()) / (ranks * seconds)
        yield Point("farm", study, "measured", ranks, size, seconds, efficiency)

    widest = timings[plan.counts[-1], largest]
    unexplained = widest.seconds - makespan(widest.in_model, plan.counts[-1])
    costs = widest.in_model + max(unexplained, 0.0) / plan.runs_per_rank
    for study in STUDIES:
        for ranks in plan.beyond:
            size = widest.controls if study == "strong" else plan.runs_per_rank * ranks
            seconds = projected(costs, size, ranks, latency)
            efficiency = size * float(ideal.mean()) / (ranks * seconds)
            yield Point("farm", study, "projection", ranks, size, seconds, efficiency)


def makespan(costs: Array, ranks: int, latency: float = 0.0) -> float:
    """When the last column ends, if each goes to the first free rank and they start one by one."""
    free = [rank * latency for rank in range(min(ranks, len(costs)))]
    for cost in costs.tolist():
        heapq.heapreplace(free, free[0] + cost)
    return max(free)


def projected(costs: Array, columns: int, ranks: int, latency: float) -> float:
    """The seconds for that many columns, with costs drawn from those measured."""
    simulated = min(columns, SIMULATED_ROUNDS * ranks)
    drawn = np.random.default_rng(0).choice(costs, simulated)
    return (columns - simulated) * float(costs.mean()) / ranks + makespan(drawn, ranks, latency)


class _TimedColumns(Columns):
    """Opening the file is start-up, which a projection must not charge to every column."""

    @contextmanager
    def attend(self, ranks: Ranks) -> Iterator[None]:
        with super().attend(ranks):
            start = time.perf_counter()
            yield
            self.seconds = time.perf_counter() - start


def _timed(leader: Leader, case: Case, work: Path, columns: int) -> Timing:
    with open_campaign(case, work, leader) as campaign:
        controls, folder = campaign.controls, campaign.folder
        nominal = campaign.runner.nominal()
        jacobian.create(folder.jacobian, controls, nominal)
        todo = np.resize(np.random.default_rng(0).permutation(len(controls)), columns)
        campaign.farm.warm_up()
        job = _TimedColumns(controls, nominal, folder)
        failures = campaign.farm.run(job, todo.tolist(), "columns")
    for line in failures.values():
        raise WxctlError(f"cannot time the farm: {line.rpartition(' (log: ')[0]}")
    with h5py.File(folder.jacobian) as file:
        return Timing(job.seconds, file["seconds"][:][todo], len(controls))
