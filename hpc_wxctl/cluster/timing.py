"""Strong and weak scaling: measured on the ranks at hand, and projected beyond them.

The farm runs real columns of a case through the real store. The solvers get a made-up Jacobian that
is the same however it is shared out. The search is a real guided one, on a nearly free model.
"""

from __future__ import annotations

import heapq
import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import h5py
import numpy as np

from hpc_wxctl.case.case import Case
from hpc_wxctl.case.load import load_case
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.cluster.scaling import STUDIES, Plan, Point, Sleeper
from hpc_wxctl.cluster.scaling.shower import Shower
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.optimise.columns import Columns
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.solve.solver import solve
from hpc_wxctl.study.campaign import begin
from hpc_wxctl.study.linearise import create_jacobian, linearise, loop_of
from hpc_wxctl.study.opening import open_campaign

SLEEPING_CASE = {
    "model": {"kind": "python", "object": f"{Sleeper.__module__}:Sleeper"},
    "controls": [{"variable": "X", "step": 1.0}],
}
SEARCHED_CASE = {
    "controls": [{"variable": "X", "step": 0.1}],
    "problems": [{"name": "scaling", "cap": 0.9, "tolerance": 0.02}],
    "search": {"method": "guided", "max_runs": 20},
}
SEARCHED_MODELS = f"""
from {Shower.__module__} import Shower

class Model(Shower):
    cells = {{cells}}

class Guide(Model):
    reach = 1.2 * Model.reach
"""
SIMULATED_ROUNDS = 32  # before these, the ranks are all busy, and only the mean time matters
OUTPUTS = 100
SLAB = 1000  # controls that share a seed
REPEATS = 2  # the faster counts, since the first solve also loads libraries
LARGE_DOMAIN = 10_000_000  # controls, in a projected strong study, and at most in a search
SMALL_SHARE = 0.1  # of the usual one, in the solve that tells fixed costs from those by control


def latency(ranks: Ranks) -> float:
    """The seconds that a short collective call takes."""
    times = []
    for _ in range(50):
        start = time.perf_counter()
        ranks.sum(np.zeros(OUTPUTS))
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def farm_points(leader: Leader, plan: Plan, latency: float) -> Iterator[Point]:
    """Efficiency is the time that the columns took in the model on the fewest ranks, over the
    rank time spent. It falls with the farm's own overhead, an uneven end, and a crowded node.
    """
    case = load_case(plan.case) if plan.case else Case.model_validate(SLEEPING_CASE)
    sizes = {
        (study, ranks): plan.runs_per_rank * plan.shares(study, ranks)
        for study in STUDIES
        for ranks in plan.counts
    }
    with tempfile.TemporaryDirectory(prefix=".work-", dir=plan.out) as work:
        timings = {
            (ranks, size): leader.among(ranks, _time_columns, case, Path(work), size)
            for ranks, size in sorted({(ranks, size) for (_, ranks), size in sizes.items()})
        }
    largest = max(sizes.values())
    _, ideal, controls = timings[plan.counts[0], largest]
    for (study, ranks), size in sizes.items():
        seconds, _, _ = timings[ranks, size]
        efficiency = float(ideal[:size].sum()) / (ranks * seconds)
        yield Point("farm", study, "measured", ranks, size, seconds, efficiency)

    seconds, in_model, _ = timings[plan.counts[-1], largest]
    unexplained = seconds - makespan(in_model, plan.counts[-1])
    costs = in_model + max(unexplained, 0.0) / plan.runs_per_rank
    for study in STUDIES:
        for ranks in plan.beyond:
            size = controls if study == "strong" else plan.runs_per_rank * ranks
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


def _time_columns(leader: Leader, case: Case, work: Path, columns: int) -> tuple[float, Array, int]:
    """The seconds for them all, those of each in the model, and how many the whole case has."""
    with open_campaign(case, work, leader) as opened:
        campaign = begin(opened)
        controls, folder = campaign.controls, campaign.folder
        nominal = campaign.nominal
        create_jacobian(campaign, controls)
        todo = np.resize(np.random.default_rng(0).permutation(len(controls)), columns)
        campaign.runner.farm.warm_up()
        job = _TimedColumns(controls, nominal, folder)
        failures = campaign.runner.farm.run(job, todo.tolist(), "columns")
    for line in failures.values():
        raise WxctlError(f"cannot time the farm: {line.rpartition(' (log: ')[0]}")
    with h5py.File(folder.jacobian) as file:
        return job.seconds, file["seconds"][:][todo], len(controls)


def solver_points(leader: Leader, plan: Plan, norm: str, latency: float) -> Iterator[Point]:
    """Efficiency is the controls solved in a second of rank time, over that on the fewest ranks."""

    @cache
    def timed(ranks: int, controls: int) -> tuple[float, int]:
        return leader.among(ranks, Leader.call, _time_solve, controls, norm)

    fewest, most, share = plan.counts[0], plan.counts[-1], plan.controls_per_rank
    full, collectives = timed(most, most * share)
    small, _ = timed(most, max(OUTPUTS, int(most * share * SMALL_SHARE)))
    # Amdahl's law: a part that the ranks share out, and one that each of them pays in full.
    shared = float(np.clip((full - small) / (1 - SMALL_SHARE), 0, full))

    def amdahl(ranks: int, controls: int) -> float:
        growth = controls / (most * share)
        deeper = math.log2(ranks) / math.log2(max(most, 2)) - (most > 1)  # collectives are trees
        messages = collectives * latency * deeper
        return full - shared + shared * growth * most / ranks + messages

    for study in STUDIES:
        base = share * plan.shares(study, fewest)
        ideal = fewest * timed(fewest, base)[0] / base
        for ranks in (*plan.counts, *plan.beyond):
            if ranks <= most:
                size = share * plan.shares(study, ranks)
                kind, seconds = "measured", timed(ranks, size)[0]
            else:
                size = LARGE_DOMAIN if study == "strong" else share * ranks
                kind, seconds = "projection", amdahl(ranks, size)
            efficiency = ideal * size / (ranks * seconds)
            yield Point(f"{norm} solver", study, kind, ranks, size, seconds, efficiency)


def search_points(leader: Leader, plan: Plan) -> Iterator[Point]:
    """Efficiency is as for a solver.

    There is no projection. One rank handles the whole state for each run, and a few counts of
    ranks cannot tell that part from the one that they share out.
    """
    share = min(plan.controls_per_rank, LARGE_DOMAIN // plan.counts[-1])

    @cache
    def timed(ranks: int, shares: int) -> tuple[int, float]:
        with tempfile.TemporaryDirectory(prefix=".work-", dir=plan.out) as work:
            return shares * share, leader.among(ranks, _time_search, shares * share, Path(work))

    for study in STUDIES:
        timings = {ranks: timed(ranks, plan.shares(study, ranks)) for ranks in plan.counts}
        rates = {ranks: size / (ranks * seconds) for ranks, (size, seconds) in timings.items()}
        for ranks, timing in timings.items():
            efficiency = rates[ranks] / rates[plan.counts[0]]
            yield Point("search", study, "measured", ranks, *timing, efficiency)


def _time_search(leader: Leader, cells: int, work: Path) -> float:
    """The seconds from the guide's first run to the refined answer, on so many controls."""
    source = work / "shower.py"
    source.write_text(SEARCHED_MODELS.format(cells=cells), encoding="utf-8")
    models = {
        table: {"kind": "python", "object": f"{source.name}:{table.title()}"}
        for table in ("model", "guide")
    }
    case = Case.model_validate(SEARCHED_CASE | models, context={"folder": work})
    with open_campaign(case, work / "out", leader) as opened:
        campaign = begin(opened)
        for runner in filter(None, (campaign.runner, campaign.guide_runner)):
            runner.farm.warm_up()
        start = time.perf_counter()
        found = linearise(campaign)
        loop_of(campaign).refine(found, [found.answer(campaign.questions[0].posed)])
        return time.perf_counter() - start


def made_up_share(controls: int, share: slice) -> Array:
    """Controls and outputs lie along a line, and a control's effect fades over a tenth of it."""
    block = np.empty((share.stop - share.start, OUTPUTS))
    for first in range(share.start // SLAB * SLAB, share.stop, SLAB):
        rows = np.arange(max(first, share.start), min(first + SLAB, share.stop))
        effect = np.random.default_rng(first).standard_normal((SLAB, OUTPUTS))[rows - first]
        distance = rows[:, None] / controls - np.linspace(0, 1, OUTPUTS)
        block[rows - share.start] = effect / (1 + (distance / 0.1) ** 2)
    return block


def _time_solve(ranks: Ranks, controls: int, norm: str) -> tuple[float, int]:
    """A solve's seconds and collective calls."""
    block = made_up_share(controls, ranks.share(controls))
    settings = ProblemSettings.model_validate({"name": "scaling", "reference": 0.9, "norm": norm})
    nominal = 1 + 7 * np.hanning(OUTPUTS)
    problem = pose(settings, nominal, Surface.of_length(OUTPUTS), Space(), controls)
    timings = []
    for _ in range(REPEATS):
        matrix = Matrix.of(block, ranks)
        start, meetings = time.perf_counter(), ranks.meetings
        solve(matrix, problem)
        timings.append((time.perf_counter() - start, ranks.meetings - meetings))
    return min(timings)
