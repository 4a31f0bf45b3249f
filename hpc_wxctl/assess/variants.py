"""`[verify] variants`: the unperturbed state under other settings, with each answer and without.

Like the check on members, it comes after every choice, and no other stage reads its runs.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpc_wxctl.assess.check import Assessment, outputs_of
from hpc_wxctl.case.outputs import FINER
from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.core.outputs import laid_out
from hpc_wxctl.core.runs import VARIANT, Run
from hpc_wxctl.outcome import Goal
from hpc_wxctl.outcome.variants import Survival
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.problem.members import Member
from hpc_wxctl.problem.outputs import lead
from hpc_wxctl.problem.question import Question

log = logging.getLogger(__name__)


def run_variants(assessment: Assessment) -> None:
    """Make each variant's runs. One that fails is reported, and stops nothing."""
    history, answers = assessment.runner.history, assessment.answers()
    nominal = history[Run().key]
    for variant, runner in assessment.variants.items() if answers else ():
        keys = [runner.ask(Run(member=variant.key), VARIANT, variant=variant.key)]
        for question, answer in answers:
            about = {"variant": variant.key, "problem": question.key, "answer": answer}
            keys.append(runner.ask(_under(variant.key, history[answer].run), VARIANT, **about))
        runner.farm.expect(_surface(assessment, variant).length, nominal.seconds)
        runner.attempt(keys, f"{variant.name}: runs")
        runner.farm.close()
        if runner.failures:
            log.warning("a variant's run kept failing: %s", runner.last_failure)


def survivals(assessment: Assessment, question: Question, answer: str) -> Iterator[Survival]:
    """What the answer with this run's key does in each variant whose two runs have ended."""
    history, problem = assessment.runner.history, question.problem
    if not (goals := problem.stated):
        return
    number, [verified] = lead(problem), outputs_of(assessment, [answer])
    goal = goals[number]
    for variant in assessment.variants:
        keys = [_under(variant.key, run).key for run in (Run(), history[answer].run)]
        if not all(key in history and history[key].has_ended for key in keys):
            continue
        surface = _surface(assessment, variant)
        outputs = outputs_of(assessment, keys, surface.length)
        found, miss = (np.nan, np.nan), np.nan
        if np.isfinite(outputs).all():
            anew = pose(
                question.settings, outputs[0], surface, problem.space, len(assessment.controls)
            )
            found, miss = _amounts(anew.stated[number], surface, outputs), anew.miss(outputs[1])
        own = _amounts(goal, assessment.surface, np.array([problem.nominal, verified]))
        yield Survival(
            *(variant.name, goal.quantity, goal.region, goal.rising, own, found, miss),
            outputs=outputs[:, : surface.size],
            output=goal.output,
            finer=variant.name == FINER,
        )


def _under(variant: str, run: Run | None) -> Run:
    assert run
    return replace(run, model=VARIANT, member=variant)


def _surface(assessment: Assessment, variant: Member) -> Surface:
    """Where its outputs lie. With another step, a sliding window has other places."""
    cells = [block.size / block.maps for block in assessment.surface.others]
    return laid_out(assessment.surface, variant.named, np.array(cells))


def _amounts(goal: Goal, surface: Surface, runs: Array) -> tuple[float, float]:
    uncontrolled, controlled = surface.split(runs)[goal.output]
    return float(goal.of(uncontrolled, uncontrolled)), float(goal.of(controlled, uncontrolled))
