"""What a case will cost, from its size and one timed run."""

from __future__ import annotations

import logging
import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from hpc_wxctl.assess.check import require_room, require_runs
from hpc_wxctl.case.case import Case
from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.runs import Run
from hpc_wxctl.core.wording import counted
from hpc_wxctl.farm.farm import described
from hpc_wxctl.optimise.adjoint import NEARLY
from hpc_wxctl.optimise.boxes import PARTS
from hpc_wxctl.optimise.ensemble import BOXES_PER_MEMBER
from hpc_wxctl.optimise.guide import Guide
from hpc_wxctl.optimise.guided import GUIDE_ROWS, GUIDE_RUNS
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.problem.members import Members
from hpc_wxctl.solve.problem import Problem, excess
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.columns import HEADROOM
from hpc_wxctl.study.campaign import PLANNING_SHARE, examine, guide_of, most_trials, open_campaign
from hpc_wxctl.study.pauses import compare_pauses
from hpc_wxctl.study.upgrade import upgrade

log = logging.getLogger(__name__)

RECORD_BYTES = 8192  # a kept run takes about two disk blocks
CELL_BYTES = 200  # for each controlled cell, in a search's filters and solves
OUTPUT_BYTES = 1500  # for each output, in refinement's random draws
USUAL_TRIALS = 50  # that a search keeps for one problem
TRIALS_SHARE = {"boxes": 0.6, "ensemble": 0.25, "adjoint": 0.67, "guided": 0.3}  # of max_runs


class GuideCost(NamedTuple):
    """A guide with the times of its runs, which are 0 if it was not run."""

    guide: Guide
    run_seconds: float = 0.0
    gradient_seconds: float = 0.0


def estimate(case: Case, out: Path | None, leader: Leader, run_seconds: float | None) -> str:
    """Check the case and say what it costs. Without `run_seconds`, this makes the nominal run."""
    if run_seconds is not None:
        with described(case.model, case.farm) as model:
            controls, surface = examine(case, model), model.surface()
            members = Members(case.members, model, controls)
            guide = guide_of(case, model, controls, members)
        require_room(case, len(members.planned), len(members.held_out))
        outputs = surface.y.size * surface.x.size if surface else None
        return _cost(
            case, controls, members, outputs, run_seconds, None, GuideCost(guide) if guide else None
        )
    with _spare_folder() as spare, open_campaign(case, out or spare, leader) as campaign:
        upgrade(campaign)
        require_runs(campaign)
        if guide := campaign.guide:
            guide.require_fit(campaign.runner)
        nominal = campaign.runner.nominal()
        rows = sum(_near_rows(each.problem) for each in campaign.questions)  # posing checks them
        for note in compare_pauses(campaign, may_run=True):
            log.warning("%s", note)
        cheap = _timed(guide, campaign.controls) if guide else None
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    peak_bytes = peak if sys.platform == "darwin" else 1024 * peak
    controls, members, outputs = campaign.controls, campaign.members, nominal.outputs.size
    return _cost(case, controls, members, outputs, nominal.seconds, peak_bytes or None, cheap, rows)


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
    return int(np.count_nonzero(over > -NEARLY * goal.violation(nominal)))


def _timed(guide: Guide, controls: Controls) -> GuideCost:
    """The guide's nominal run, and one gradient, which is not kept."""
    runner, nominal = guide.runner, guide.runner.nominal()
    if not guide.model.has_adjoint:
        return GuideCost(guide, nominal.seconds, nominal.seconds)
    run = Run(weights=np.ones(nominal.outputs.size), variables=tuple(controls.fields))
    [result] = replace(runner, history={}).run([run], "check", "gradient")
    if not result:
        raise WxctlError(f"the guide's adjoint failed: {runner.last_failure}")
    return GuideCost(guide, nominal.seconds, result.seconds)


def _runs(case: Case, controls: Controls, members: Members) -> tuple[int, int]:
    """The most runs that measure the Jacobian, and the most others, if it makes all it may."""
    planned = len(members.planned)
    trials = sum(
        1 + planned * most_trials(each) if planned and each.tables else most_trials(each)
        for each in case.problems
    )
    fixed = 1 + planned + case.final_runs(len(members.held_out))
    if not case.search:
        return (0 if case.jacobian else controls.runs), fixed + trials
    left = max(case.search.max_runs - fixed, 1)
    share = PLANNING_SHARE if planned else TRIALS_SHARE[case.search.method]
    usual = trials if planned else min(trials, USUAL_TRIALS * len(case.problems))
    measuring = left - min(usual, int(share * left))
    if case.search.method in ("boxes", "guided"):
        measuring = min(measuring, controls.runs)
    return measuring, min(case.search.max_runs - measuring, fixed + trials)


def _bytes(
    case: Case, controls: Controls, members: Members, outputs: int, rows: int, guide: Guide | None
) -> tuple[float, float]:
    """The folder's size, and the memory that the search or the solver needs at its peak.

    `rows` is how many of the goals' rows an adjoint search would measure.
    """
    measuring, others = _runs(case, controls, members)
    if case.search and case.search.method == "adjoint":
        measuring = min(measuring, rows * (1 + len(members.planned)))
    cells, count = sum(group.initial.size for group in controls.groups), len(controls)
    fields = sum(field.values.nbytes for field in controls.fields.values())
    fields *= len(controls.times) or 1
    record = 8 * outputs + RECORD_BYTES
    # A change to every cell packs to about 7 bytes each, and one to a few sites to nothing.
    dense = np.mean([not each.sites and each.norm != "l1" for each in case.problems] or [False])
    disk = others * record + max(others - 1, 0) * dense * 7 * count
    disk += 2 * (1 + len(case.problems) * (1 + len(members.held_out))) * fields  # the results
    if not case.search:
        return disk + count * (8 * outputs + 32), HEADROOM * 8 * count * outputs
    disk += measuring * record
    refined = all(each.tolerance is not None for each in case.problems)
    memory = 8.0 * outputs * (measuring + others) + CELL_BYTES * cells + OUTPUT_BYTES * outputs
    if case.search.method in ("boxes", "ensemble"):
        parts = BOXES_PER_MEMBER if case.search.method == "ensemble" else PARTS if refined else 1
        matrix = 8 * outputs * min(parts * measuring, count)
        return disk + 2 * matrix, memory + 3 * matrix
    # Each direction is stored as a run, in the search's result and twice in jacobian.h5.
    if case.search.method == "adjoint":
        gradients = measuring + (others // 2 if refined else 0)
        disk += gradients * (fields + 8 * outputs)
        memory += gradients * (fields + 48 * count)
    disk += measuring * (8 * count + 24 * cells + 16 * outputs) + 32 * cells
    memory += measuring * (80 * cells + 32 * outputs)
    if guide:
        runs, gradients = _guide_runs(case, members, guide, outputs)
        gradient = sum(guide.model.field(name).values.nbytes for name in controls.fields)
        gradient *= len(controls.times) or 1
        disk += measuring * 4 * count + runs * record + gradients * (gradient + 2 * record)
        memory += gradients * (gradient + 48 * count)
    return disk, memory


def _guide_runs(case: Case, members: Members, guide: Guide, outputs: int | None) -> tuple[int, int]:
    """Its most runs, and its most gradients."""
    if not guide.model.has_adjoint:
        return GUIDE_RUNS, 0
    goals, planned = sum(bool(each.tables) for each in case.problems), len(members.planned)
    return 1 + planned, goals * (min(GUIDE_ROWS, outputs or GUIDE_ROWS) + planned)


def _cost(
    case: Case,
    controls: Controls,
    members: Members,
    outputs: int | None,
    seconds: float,
    model_bytes: int | None,
    cheap: GuideCost | None,
    rows: int | None = None,
) -> str:
    planned, held_out = len(members.planned), len(members.held_out)
    runs = case.search.max_runs if case.search else sum(_runs(case, controls, members))
    guide = cheap.guide if cheap else None
    disk_bytes, own_bytes = (
        _bytes(case, controls, members, outputs, rows or outputs, guide) if outputs else (0, 0)
    )
    words = controls.describe() + (f", on {outputs:,} outputs" if outputs else "")
    core_seconds, guided = case.cores_per_run * seconds, ""
    total = runs * core_seconds
    if cheap:
        plain, gradients = _guide_runs(case, members, cheap.guide, outputs)
        cores = case.model_copy(update={"model": cheap.guide.settings}).cores_per_run
        extra = cores * (plain * cheap.run_seconds + gradients * cheap.gradient_seconds)
        time = f"{extra:,.3g} core-seconds in all" if cheap.run_seconds else "not in core-hours"
        guided = (
            f"guide       {cheap.guide.model.label}: at most {counted(plain, 'run')} and "
            f"{counted(gradients, 'gradient')}; {time}\n"
        )
        total += extra
    holder = "the search and the solver, on rank 0" if case.search else "the solver, over all ranks"
    checks = counted(case.final_runs(held_out) - case.final_runs(0), "run")
    ensemble = f"members     {planned:,} to plan with; {held_out:,} held out, which take {checks}\n"
    return (
        f"controls    {words}\n{ensemble if planned or held_out else ''}"
        f"runs        at most {runs:,}, of {core_seconds:.3g} core-seconds each\n"
        f"{guided}core-hours  {total / 3600:,.3g}\n"
        f"disk        {_size(disk_bytes)}, besides figures and restart files\n"
        f"memory      {_size(model_bytes)} for each model process; "
        f"{_size(own_bytes)} for {holder}"
    )


def _size(count: float | None) -> str:
    return tqdm.format_sizeof(count, "B") if count else "unknown (needs a run)"
