"""Gathering what the stages found into an `Outcome`, and storing it."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hpc_wxctl.effects import log_lines
from hpc_wxctl.grid import Array, Increment
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.solve.petsc import petsc_available
from hpc_wxctl.solve.problem import Solution
from hpc_wxctl.store.jacobian import census, parallel_hdf5
from hpc_wxctl.store.results import write_outcome
from hpc_wxctl.study.answer import unverified_answer
from hpc_wxctl.study.asides import kept_probes, kept_trade_off
from hpc_wxctl.study.campaign import Campaign
from hpc_wxctl.study.linearise import Linearisation
from hpc_wxctl.study.posing import surface_of
from hpc_wxctl.study.refine import Verified

log = logging.getLogger(__name__)


def conclude(
    campaign: Campaign,
    nominal: Array,
    linearisation: Linearisation,
    solutions: Sequence[Solution],
    verified: Mapping[int, Verified],
) -> tuple[Answer, ...]:
    """Write the summary, each problem's fields and its restart files, and log a line for each."""
    answers = tuple(
        _answer(campaign, linearisation, number, solution, verified.get(number))
        for number, solution in enumerate(solutions)
    )
    outcome = _outcome(campaign, nominal, linearisation, answers)
    for answer in answers:
        restart = campaign.folder.path / answer.name / "restart"
        if answer.status == "infeasible":
            shutil.rmtree(restart, ignore_errors=True)  # an earlier goal's would mislead
        else:
            campaign.model.write_restart(Increment.of(answer.changes), restart)
    write_outcome(outcome, campaign.folder.path)
    for line in log_lines(outcome):
        log.info("%s", line)
    return answers


def _outcome(
    campaign: Campaign, nominal: Array, linearisation: Linearisation, answers: tuple[Answer, ...]
) -> Outcome:
    case, controls, runner = campaign.case, linearisation.controls, campaign.runner
    column_norms = linearisation.linear.column_norms().copy()
    column_norms[list(linearisation.without)] = np.nan
    column_runs = 0 if case.search or case.jacobian else controls.runs
    return Outcome(
        model=campaign.model.label,
        method=linearisation.method,
        fields=controls.fields,
        surface=surface_of(campaign, nominal),
        nominal=nominal,
        sensitivity=controls.sensitivity_map(column_norms),
        answers=answers,
        runs=runner.spent + column_runs,
        model_seconds=runner.model_seconds + census(campaign.folder.jacobian).seconds,
        ranks=campaign.leader.size,
        parallel_hdf5=parallel_hdf5(),
        petsc=petsc_available(),
        inputs=campaign.inputs,
        probes=kept_probes(campaign),
        notes=linearisation.notes,
    )


def _answer(
    campaign: Campaign,
    linearisation: Linearisation,
    number: int,
    linear_answer: Solution,
    verified: Verified | None,
) -> Answer:
    settings, problem = campaign.case.problems[number], linearisation.problems[number]
    solution = verified.solution if verified else linear_answer
    answer = replace(
        unverified_answer(settings, problem, solution, linearisation.controls),
        trade_off=kept_trade_off(campaign, linearisation, problem),
    )
    if verified is None:
        return answer
    if verified.outputs is None:
        return replace(answer, status="failed", notes=verified.notes)
    return replace(
        answer,
        status="verified",
        verified=verified.outputs,
        verified_miss=problem.miss(verified.outputs),
        trials=verified.trials,
        notes=verified.notes,
    )
