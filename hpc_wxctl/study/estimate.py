"""What a case will cost, from its size and one timed run."""

from __future__ import annotations

import logging
import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from hpc_wxctl.case.case import Case
from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.outputs import laid_out
from hpc_wxctl.core.runs import Run
from hpc_wxctl.core.wording import counted, number
from hpc_wxctl.farm.farm import described
from hpc_wxctl.history.budget import (
    kept_for_storm,
    kept_for_trials,
    require_room,
    search_limit,
    widest_round,
)
from hpc_wxctl.history.index import KEPT_BYTES
from hpc_wxctl.history.runner import NOMINAL_KEY, runs_apart
from hpc_wxctl.optimise import rehearsal
from hpc_wxctl.optimise.adjoint import SLACK
from hpc_wxctl.optimise.boxes import PARTS
from hpc_wxctl.optimise.ensemble import BOXES_PER_FIELD
from hpc_wxctl.optimise.guide import GUIDE, Guide
from hpc_wxctl.optimise.guided import GUIDE_ROWS, rows_of_interest
from hpc_wxctl.optimise.loop import GUIDE_RUNS
from hpc_wxctl.optimise.search import ROUND
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import SPREAD_FROM
from hpc_wxctl.problem.members import Members
from hpc_wxctl.problem.question import most_trials
from hpc_wxctl.solve.problem import Problem, excess
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.columns import HEADROOM
from hpc_wxctl.study.campaign import Campaign, begin, require_runs
from hpc_wxctl.study.linearise import PLAIN_VALUES, guided_loop, guides_nominal
from hpc_wxctl.study.opening import examine, guide_of, open_campaign, variants_of
from hpc_wxctl.study.pauses import compare_pauses
from hpc_wxctl.study.upgrade import upgrade
from hpc_wxctl.study.wiring import prove_wiring

log = logging.getLogger(__name__)

RECORD_BYTES = 8192  # a kept run takes about two disk blocks
PYTHON_BYTES = 140e6  # of a rank that has loaded its libraries
FIGURE_BYTES = 180e6  # more on rank 0, while it draws the report
SMALL_BYTES = 1e6  # of the small arrays and records that any search holds
WORK_VECTORS = 12  # over the controls, in a search's solves and steps
FIELD_COPIES = 8  # of the controlled fields, on the rank that writes the results
MANY_RANKS = 256  # the largest job whose memory is shown
PLAIN_BYTES = 32  # for each value of a small search's directions, which are kept thrice


class Sizes(NamedTuple):
    """All that the cost depends on. Without a run, some of it is not known, and is 0."""

    case: Case
    controls: Controls
    members: Members
    guide: Guide | None
    outputs: int
    rows: int  # of the goals, for which an adjoint search would want a gradient
    run_seconds: float
    model_bytes: int = 0  # of the largest of its processes
    guide_bytes: int = 0  # likewise, or the model's if that is more
    guide_seconds: tuple[float, float] = (0.0, 0.0)  # of a run and of a gradient
    wiring: str = ""  # what its test found


class Memory(NamedTuple):
    """In bytes, at the peak."""

    shared: float  # which the ranks divide among them
    leader: float  # which rank 0 holds alone


def estimate(case: Case, out: Path | None, leader: Leader, run_seconds: float | None) -> str:
    """Check the case and say what it costs. Without `run_seconds`, this runs the model."""
    sizes = _measured(case, out, leader) if run_seconds is None else _assumed(case, run_seconds)
    return "\n".join(f"{name:12}{text}" for name, text in _lines(sizes))


def _assumed(case: Case, run_seconds: float) -> Sizes:
    with described(case.model, case.farm) as model:
        controls, surface = examine(case, model), model.surface()
        members = Members(case.members, model, controls)
        guide = guide_of(case, model, controls, members)
        list(variants_of(case, model, controls))
        case = case if model.has_storm else case.without_storm()
    require_room(case, len(members.planned), len(members.held_out))
    outputs = laid_out(surface, model.named).length if surface else 0
    return Sizes(case, controls, members, guide, outputs, outputs, run_seconds)


def _measured(case: Case, out: Path | None, leader: Leader) -> Sizes:
    with _spare_folder() as spare, open_campaign(case, out or spare, leader) as opened:
        upgrade(opened)
        if opened.guide:
            guides_nominal(opened)
        stored = (entry := opened.runner.history.get(NOMINAL_KEY)) and entry.done
        campaign = begin(opened)
        require_runs(campaign, to_plan=True)
        for note in compare_pauses(campaign, may_run=True, counted=False):
            log.warning("%s", note)
        wiring = "" if case.jacobian else prove_wiring(campaign)
        seconds = opened.runner.nominal().seconds
        opened.runner.farm.close()
        model_bytes, guide_seconds = 0 if stored else _peak_bytes(), _time_guide(campaign)
    rows = sum(_near_rows(each.problem) for each in campaign.questions)
    parts = opened.case, opened.controls, opened.members, opened.guide, campaign.nominal.size
    return Sizes(*parts, rows, seconds, model_bytes, _peak_bytes(), guide_seconds, wiring)


def _peak_bytes() -> int:
    """The memory of the largest process that this one has started, and that has ended."""
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


@contextmanager
def _spare_folder() -> Iterator[Path]:
    """A temporary folder that stays if it holds a failed run's log, which the error names."""
    folder = Folder(Path(tempfile.mkdtemp(prefix="wxctl-check-")))
    try:
        yield folder.path
    finally:
        if not folder.failures.exists():
            shutil.rmtree(folder.path)


def _near_rows(problem: Problem) -> int:
    """The rows of its goal that the uncontrolled run breaks, or nearly."""
    goal, nominal = problem.goal, problem.nominal
    over = excess(goal.matrix @ nominal, goal.lower, goal.upper)
    return int(np.count_nonzero(over > -SLACK * goal.violation(nominal)))


def _time_guide(campaign: Campaign) -> tuple[float, float]:
    """The seconds of the guide's nominal run, and of each gradient in the search's first batch.

    Gradients that are found together share their forward runs, but take more memory. They are not
    kept, since the controls may yet change.
    """
    if not (guide := campaign.guide) or not (runner := campaign.guide_runner):
        return 0.0, 0.0
    seconds, variables = runner.nominal().seconds, tuple(campaign.controls.fields)
    rows = rows_of_interest(guided_loop(campaign).search)[: guide.model.gradient_batch]
    if not (guide.model.has_adjoint and rows.shape[0]):
        return seconds, 0.0
    asked = (Run(model=GUIDE, weights=row, variables=variables) for row in rows.toarray())
    runs = [*map(guide.translation.request, asked)]
    result, *_ = runs_apart(runner.farm, campaign.folder, runs, "guide's gradients")
    if isinstance(result, str):
        raise WxctlError(f"the guide's adjoint failed: {result}")
    return seconds, result.seconds


def _runs(sizes: Sizes) -> tuple[int, int, int]:
    """The most runs that measure the Jacobian, that try answers, and that do neither."""
    case, planned, held_out = sizes.case, len(sizes.members.planned), len(sizes.members.held_out)
    others = 1 + planned + case.final_runs(held_out) + _storm_runs(sizes)
    if not case.search:
        trials = sum(
            1 + planned * most_trials(each) if planned and each.tables else most_trials(each)
            for each in case.problems
        )
        return (0 if case.jacobian else sizes.controls.runs), trials, others
    limit = search_limit(case, held_out)
    trials = kept_for_trials(case.problems, planned, limit)
    most = sizes.rows * (1 + planned) if case.search.method == "adjoint" else sizes.controls.runs
    return max(min(limit - 1 - planned - trials, most or limit), 1), trials, others


def _storm_runs(sizes: Sizes) -> int:
    """Those that are sure to be made."""
    case = sizes.case
    if case.search and not case.storm:
        return kept_for_storm(case, len(sizes.members.held_out))
    return 1 + len(case.problems) if case.problems and case.storm is not False else 0


def _guide_runs(sizes: Sizes) -> tuple[int, int]:
    """The guide's most runs, and its most gradients."""
    if not sizes.guide:
        return 0, 0
    goals = [each for each in sizes.case.problems if each.tables]
    rows = len(goals) * min(GUIDE_ROWS, sizes.outputs or GUIDE_ROWS)
    if not sizes.guide.model.has_adjoint:
        return GUIDE_RUNS + rows, 0
    rounds = rehearsal.ROUNDS * sum(most_trials(each) > 1 for each in goals)
    members = min(rehearsal.MEMBERS, len(sizes.guide.members))
    return 1 + rows + rounds * 2 * members, rows + rounds * min(rehearsal.GRADIENTS, members)


def _side_by_side(sizes: Sizes) -> int:
    """How many runs a round has at most, which is also how many are worth making at once."""
    case, (measuring, *_) = sizes.case, _runs(sizes)
    if case.search and case.search.method not in ("adjoint", "ensemble"):  # these have one round
        widest = max(ROUND, widest_round(search_limit(case, len(sizes.members.held_out))))
        central = any(group.central for group in sizes.controls.groups)
        measuring = min(measuring, widest * (1 + central))
    return max(measuring, len(case.problems) * max(len(sizes.members.planned), 1))


def _bytes(sizes: Sizes) -> tuple[float, Memory]:
    """The folder's size, and the memory of the search or the solver."""
    case, controls, members = sizes.case, sizes.controls, sizes.members
    (measuring, trials, others), (guide_runs, gradients) = _runs(sizes), _guide_runs(sizes)
    vector, outputs = 8 * len(controls), 8 * sizes.outputs
    fields = sum(each.values.nbytes for each in controls.fields.values())
    fields *= len(controls.times)
    changes = trials / max(len(members.planned), 1)  # members share each
    records = trials + others + guide_runs + 2 * gradients + measuring * bool(case.search)
    disk: float = (
        records * (outputs + RECORD_BYTES) + len(members.held_out) * len(case.problems) * fields
    )
    disk += 2 * (1 + len(case.problems)) * fields  # the results
    leader: float = FIELD_COPIES * fields
    if not case.search:
        matrix = len(controls) * outputs
        return disk + matrix + (4 + changes) * vector, Memory(
            HEADROOM * matrix + changes * vector, leader
        )

    responses = measuring * outputs
    leader += SMALL_BYTES + 4 * responses + min(records * outputs, KEPT_BYTES)
    if case.search.method in ("boxes", "ensemble"):  # whose changes pack to little
        boxes = measuring * (PARTS if case.search.method == "boxes" else BOXES_PER_FIELD)
        matrix = min(boxes, len(controls)) * outputs
        disk += 2 * matrix if matrix <= 8 * PLAIN_VALUES else responses
        return disk, Memory(0, leader + WORK_VECTORS * vector)

    # Each direction is kept as a run's change or gradient, and once more in jacobian.h5.
    # An adjoint search that refines takes half of its gradients later, and keeps those only once.
    later = case.search.method == "adjoint" and trials > len(case.problems) and not members.planned
    # Each of a guide's rows is kept as a gradient, a run's change, a direction and a response.
    rows = min(gradients, GUIDE_ROWS * len(case.problems))
    directions = (rows + measuring) * len(controls) / (1 + later)
    disk += (gradients + rows + measuring + changes) * vector + responses + rows * outputs
    disk += directions * (PLAIN_BYTES if directions <= PLAIN_VALUES else 8)
    leader += directions * PLAIN_BYTES * (directions <= PLAIN_VALUES)
    shared = (2 * rows + measuring + changes + WORK_VECTORS) * vector
    return disk, Memory(shared, leader) if len(controls) >= SPREAD_FROM else Memory(
        0, shared + leader
    )


def _lines(sizes: Sizes) -> Iterator[tuple[str, str]]:
    case, planned, held_out = sizes.case, len(sizes.members.planned), len(sizes.members.held_out)
    on_outputs = f", on {sizes.outputs:,} outputs" if sizes.outputs else ""
    yield "controls", sizes.controls.describe() + on_outputs
    if sizes.wiring:
        yield "wiring", sizes.wiring
    if planned or held_out:
        checks = counted(case.final_runs(held_out) - case.final_runs(0), "run")
        yield "members", f"{planned:,} to plan with; {held_out:,} held out, which take {checks}"
    if variants := case.variants:
        yield "variants", f"{'; '.join(variants)}: {counted(1 + len(case.problems), 'run')} each"

    if storms := _storm_runs(sizes):
        yield "storm", f"{counted(storms, 'run')} record it for the report ([verify] storm)"

    runs = case.search.max_runs + storms * bool(case.storm) if case.search else sum(_runs(sizes))
    core_seconds, for_guide = case.cores_per_run * sizes.run_seconds, 0.0
    yield "runs", f"at most {runs:,}, of {number(core_seconds)} core-seconds each"
    if guide := sizes.guide:
        plain, gradients = counts = _guide_runs(sizes)
        cores = case.model_copy(update={"model": guide.settings}).cores_per_run
        cores = max(cores, case.cores_per_run)  # a rank's other cores wait meanwhile
        for_guide = cores * float(np.dot(counts, sizes.guide_seconds))
        most = f"at most {counted(plain, 'run')} and {counted(gradients, 'gradient')}"
        time = f"{number(for_guide)} core-seconds in all" if for_guide else "not in core-hours"
        yield "guide", f"{guide.model.label}: {most}; {time}"
    yield "core-hours", f"{(runs * core_seconds + for_guide) / 3600:,.3g}"

    disk, (shared, leader) = _bytes(sizes) if sizes.outputs else (0, Memory(0, 0))
    own = f"{_size(shared + leader)} for the {'search' if case.search else 'solver'}"
    yield "disk", f"{_size(disk)}, besides figures and restart files"
    processes = f"{_size(sizes.model_bytes)} for each model process"
    if guide and sizes.guide_bytes:
        processes += f", and up to {_size(sizes.guide_bytes)} for each rank's guide"
    yield "memory", f"{processes}; {own}, over all ranks"
    width = _side_by_side(sizes)
    paying = width * case.cores_per_run
    yield (
        "ranks",
        f"up to {paying:,} are useful, for {counted(width, 'run')} at a time",
    )
    for ranks in sorted({1, 4, min(paying, MANY_RANKS)}) if sizes.outputs else ():
        each, more = PYTHON_BYTES + shared / ranks, leader + FIGURE_BYTES
        text = f"on {ranks:,}, rank 0 needs {_size(each + more)} besides its model"
        rest = f"; each other {_size(each)}, and all {_size(ranks * each + more)}"
        yield "", text + rest * (ranks > 1)


def _size(count: float | None) -> str:
    return tqdm.format_sizeof(count, "B") if count else "unknown (needs a run)"
