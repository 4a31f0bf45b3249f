"""Bringing a folder of format version 1 into the history. Nothing of it is deleted.

Version 1 kept each run's outputs under a digest of its increment, and not the increment. So the
increments that it may have run are made again, and those whose digests are there are recovered.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.core.runs import Result
from hpc_wxctl.history.index import Use
from hpc_wxctl.history.runner import NOMINAL_KEY
from hpc_wxctl.optimise import boxes, ensemble
from hpc_wxctl.optimise.lattice import Coarsening, extents, halves
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.trials import SAME
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.problem.goals import envelope
from hpc_wxctl.problem.question import Question, most_trials
from hpc_wxctl.store import jacobian
from hpc_wxctl.store.campaign import VERSION, Records
from hpc_wxctl.store.columns import opened
from hpc_wxctl.store.results import read_outcome
from hpc_wxctl.study.campaign import Campaign, begin, with_members
from hpc_wxctl.study.linearise import linearise, search_record
from hpc_wxctl.study.opening import Opened
from hpc_wxctl.study.results import curve_key

log = logging.getLogger(__name__)


def upgrade(opened: Opened) -> None:
    """This makes no run. If it is stopped, the next command does it again."""
    folder, history = opened.folder, opened.runner.history
    if folder.manifest.get("format_version", VERSION) == VERSION:
        return
    log.info("bringing %s up to format version %d", folder.path, VERSION)
    old, outcome = Records(folder.runs), None
    for key in old.matching():
        if not (key in history and history[key].done) and (run := old.get(key)):
            history.record(key, Result(run["outputs"], seconds=run["seconds"]))
    with suppress(InputError):
        outcome = read_outcome(folder.path)
    if NOMINAL_KEY in history:
        campaign = begin(opened)
        if campaign.case.search:
            _recover_search(campaign, campaign.case.search, outcome)
        if linearisation := _finished(campaign):
            for question in campaign.questions:
                _recover_answer(campaign, linearisation, question, outcome)
    if folder.solves.get("probe-0"):  # max_runs never counted a probe's runs
        for key in [key for key, entry in history.items() if not entry.uses]:
            history.note(key, {"uses": [Use(0, "probe", {})._asdict()]})
    folder.mark_upgraded()


def _finished(campaign: Campaign) -> Linearisation | None:
    campaign.runner.refusal = unfinished = InputError()
    try:
        return linearise(with_members(campaign)) if campaign.folder.jacobian.exists() else None
    except InputError as error:
        if error is not unfinished:
            raise
        return None
    finally:
        campaign.runner.refusal = None


def _recover_search(campaign: Campaign, settings: SearchSettings, outcome: Outcome | None) -> None:
    """The shares of `max_runs` here are those that version 1 left for refinement."""
    folder, runner, controls = campaign.folder, campaign.runner, campaign.controls
    cost, problems = 1 + any(group.central for group in controls.groups), campaign.case.problems
    share = 0.25 if settings.method == "ensemble" else 0.6
    wanted = min(sum(map(most_trials, problems)), int(share * settings.max_runs))
    columns = (settings.max_runs - max(wanted, len(problems)) - 1) // cost
    if settings.method == "boxes":
        _recover_boxes(campaign)
    else:
        drawn = ensemble.draw(controls, max(columns, 1))
        if any(run.key in runner.history for run in drawn):
            for run in drawn:
                runner.ask(run, "ensemble")
    if not jacobian.is_whole(folder.jacobian):
        return
    with opened(folder.jacobian) as file:
        cells = [file[f"basis/{table}/boxes"][:] for table in range(len(controls.groups))]
        coarsening, matrix = Coarsening.of_cells(controls, cells), file["jacobian"][:]
    words = outcome.method if outcome else f"a search on {coarsening.controls.describe()}"
    notes = [note for note in outcome.notes if "failing" in note] if outcome else []
    found = coarsening.linearisation(np.eye(len(matrix)), matrix, words, notes)
    record = search_record(campaign, found)
    raised = record["runs"] < columns * cost  # so the case has changed since
    folder.solves.put("search", **record, max_runs=0 if raised else settings.max_runs)


def _recover_boxes(campaign: Campaign) -> None:
    """Find the coarse boxes that were run, and then each box's halves, as far down as they go."""
    runner, controls = campaign.runner, campaign.controls

    def was_run(table: int, corners: Indices) -> bool:
        runs = boxes.difference(controls.groups[table], corners)[1].runs
        return any(run.key in runner.history for run in runs)

    width = (campaign.folder.solves.get("width") or {"ranks": 1})["ranks"]
    counts = range(1, width * math.ceil(24 / width) + 1)
    partitions = {len(p): p for p in (boxes.coarse_boxes(controls, count) for count in counts)}
    found = max(partitions.values(), key=lambda each: sum(was_run(*box) for box in each))
    if not any(was_run(*box) for box in found):
        return
    for table, corners in found:  # which grows
        for request in boxes.requests(controls, [(table, corners)]):
            runner.ask(request.run, request.purpose, **request.details)
        for box in corners[:, None]:
            axes = np.flatnonzero(extents(box)[0] > 1)
            splits = (np.concatenate(halves(box, np.array([axis]))) for axis in axes)
            found += [(table, split) for split in splits if was_run(table, split)][:1]


def _recover_answer(
    campaign: Campaign, linearisation: Linearisation, question: Question, outcome: Outcome | None
) -> None:
    """A problem's trials and its answer are those that began with its linear answer."""
    runner, records = campaign.runner, campaign.folder.solves
    solution = linearisation.solve(question.problem)
    label = {"problem": question.key, "linearisation": linearisation.key}
    answer = _same_problem(outcome.answers if outcome else (), question, solution.norm)
    for first in records.matching("trial-*-1"):
        numbers = range(1, len(records.matching(first[:-1] + "*")) + 1)
        trials = [
            each["perturbation"] for n in numbers if (each := records.get(f"{first[:-1]}{n}"))
        ]
        ours = trials and _same(trials[0], solution.perturbation)
        for perturbation in trials[: most_trials(question.settings)] if ours else ():
            runner.ask(linearisation.controls.run(perturbation), "trial", **label)
    if answer and answer.trade_off:
        points = [(p.norm, p.miss, p.miss * answer.violation) for p in answer.trade_off]
        records.put(curve_key(question, linearisation), points=points)
    if answer and answer.status == "verified":
        run = campaign.controls.run_of(answer.changes)
        limits = most_trials(question.settings), campaign.budget.limit
        records.put(
            f"answer-{question.key}",
            run=runner.ask(run, "trial", **label),
            norm=answer.norm,
            predicted=answer.predicted,
            trials=[(trial.runs, trial.norm, trial.miss) for trial in answer.trials],
            notes=np.array([n for n in answer.notes if "not reached" not in n], dtype=str),
            linearisation=linearisation.key,
            limits=np.array(limits, dtype=float),
        )


def _same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.abs(one - other).max() <= SAME * np.abs(one).max()


def _same_problem(answers: Sequence[Answer], question: Question, norm: float) -> Answer | None:
    """The stored answer that has this goal, norm and tolerance, and began at this linear norm."""
    settings, goal = question.settings, envelope(question.problem.goal)
    for answer in sorted(answers, key=lambda answer: answer.name != settings.name):
        began = answer.trials[0].norm if answer.trials else answer.norm
        if (
            (answer.norm_name, answer.tolerance) == (settings.norm_name, settings.tolerance)
            and np.allclose((answer.lower, answer.upper), goal, rtol=1e-9, atol=0)
            and math.isclose(began, norm, rel_tol=1e-4)
        ):
            return answer
    return None
