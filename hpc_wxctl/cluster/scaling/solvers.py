"""How the solvers scale, on a made-up Jacobian that is the same however it is shared out."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.cluster.scaling.points import STUDIES, Plan, Point
from hpc_wxctl.goals import pose
from hpc_wxctl.grid import Array, Surface
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.solve.solver import solve

OUTPUTS = 100
SLAB = 1000  # controls that share a seed
REPEATS = 2  # the faster counts, since the first solve also loads libraries
LARGE_DOMAIN = 10_000_000  # controls, in a projected strong study
SMALL_SHARE = 0.1  # of the usual one, in the solve that tells fixed costs from those by control


class Timing(NamedTuple):
    seconds: float
    meetings: int  # collective calls
    gather_seconds: float  # to put the whole answer on every rank


def points(leader: Leader, plan: Plan, norm: str, latency: float) -> Iterator[Point]:
    """Efficiency is the controls solved in a second of rank time, over that on the fewest ranks."""

    @cache
    def timed(ranks: int, controls: int) -> Timing:
        return leader.among(ranks, Leader.call, _timed, controls, norm)

    fewest, most, share = plan.counts[0], plan.counts[-1], plan.controls_per_rank
    full = timed(most, most * share)
    small = timed(most, max(OUTPUTS, int(most * share * SMALL_SHARE)))
    # Amdahl's law: a part that the ranks share out, and one that each of them pays in full.
    shared = float(np.clip((full.seconds - small.seconds) / (1 - SMALL_SHARE), 0, full.seconds))

    def projected(ranks: int, controls: int) -> float:
        growth = controls / (most * share)
        deeper = math.log2(ranks) / math.log2(max(most, 2)) - (most > 1)  # collectives are trees
        meeting = full.meetings * latency * deeper
        gathering = full.gather_seconds * max(growth - 1, 0)
        return full.seconds - shared + shared * growth * most / ranks + meeting + gathering

    for study in STUDIES:
        base = share * plan.shares(study, fewest)
        ideal = fewest * timed(fewest, base).seconds / base
        for ranks in plan.counts:
            size = share * plan.shares(study, ranks)
            seconds = timed(ranks, size).seconds
            efficiency = ideal * size / (ranks * seconds)
            yield Point(f"{norm} solver", study, "measured", ranks, size, seconds, efficiency)
        for ranks in plan.beyond:
            size = LARGE_DOMAIN if study == "strong" else share * ranks
            seconds = projected(ranks, size)
            efficiency = ideal * size / (ranks * seconds)
            yield Point(f"{norm} solver", study, "projection", ranks, size, seconds, efficiency)


def made_up_share(controls: int, share: slice) -> Array:
    """Controls and outputs lie along a line, and a control's effect fades over a tenth of it."""
    block = np.empty((share.stop - share.start, OUTPUTS))
    for first in range(share.start // SLAB * SLAB, share.stop, SLAB):
        rows = np.arange(max(first, share.start), min(first + SLAB, share.stop))
        effect = np.random.default_rng(first).standard_normal((SLAB, OUTPUTS))[rows - first]
        distance = rows[:, None] / controls - np.linspace(0, 1, OUTPUTS)
        block[rows - share.start] = effect / (1 + (distance / 0.1) ** 2)
    return block


def _timed(ranks: Ranks, controls: int, norm: str) -> Timing:
    block = made_up_share(controls, ranks.share(controls))
    settings = ProblemSettings.model_validate({"name": "scaling", "reference": 0.9, "norm": norm})
    nominal = 1 + 7 * np.hanning(OUTPUTS)
    problem = pose(settings, nominal, Surface.of_length(OUTPUTS), Space(), controls)
    timings = []
    for _ in range(REPEATS):
        matrix = Matrix.of(block, ranks)
        start, meetings = time.perf_counter(), ranks.meetings
        answer = solve(matrix, problem).perturbation
        end, meetings = time.perf_counter(), ranks.meetings - meetings
        np.concatenate(ranks.gather(answer[matrix.share]))
        timings.append(Timing(end - start, meetings, time.perf_counter() - end))
    return min(timings)._replace(gather_seconds=min(each.gather_seconds for each in timings))
