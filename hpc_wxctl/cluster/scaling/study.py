"""All the studies of a plan, on one leader."""

from __future__ import annotations

import time

import numpy as np

from hpc_wxctl.case.case import Case
from hpc_wxctl.case.load import load_case
from hpc_wxctl.cluster.scaling import farm, sleeper, solvers
from hpc_wxctl.cluster.scaling.points import Plan, Point
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks

SLEEPING_CASE = {
    "model": {"kind": "python", "object": f"{sleeper.__name__}:Sleeper"},
    "controls": [{"variable": "X", "step": 1.0}],
}


def measure(leader: Leader, plan: Plan) -> list[Point]:
    """The farm's points, then each solver's."""
    case = load_case(plan.case) if plan.case else Case.model_validate(SLEEPING_CASE)
    latency = leader.among(plan.counts[-1], Leader.call, _latency)
    return [
        *farm.points(leader, plan, case, latency),
        *solvers.points(leader, plan, "l2", latency),
        *solvers.points(leader, plan, "l1", latency),
    ]


def _latency(ranks: Ranks) -> float:
    """The seconds that a short collective call takes."""
    times = []
    for _ in range(50):
        start = time.perf_counter()
        ranks.sum(np.zeros(solvers.OUTPUTS))
        times.append(time.perf_counter() - start)
    return float(np.median(times))
