"""The check: each held-out member run uncontrolled, controlled and with a placebo.

It comes after every choice, and no other stage reads its runs.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpc_wxctl.assess.placebo import placebo
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.core.grid import RAIN, Array, Surface
from hpc_wxctl.core.runs import VARIANT, Run
from hpc_wxctl.farm.manager import HOPELESS_STREAK
from hpc_wxctl.history.index import Entry
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise.answers import stored_best
from hpc_wxctl.outcome import MEAN, PEAK
from hpc_wxctl.outcome.evidence import Evidence
from hpc_wxctl.problem.goals import across
from hpc_wxctl.problem.members import HELD_OUT, Member, Members
from hpc_wxctl.problem.outputs import lead
from hpc_wxctl.problem.question import Question
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.store.campaign import Records
from hpc_wxctl.store.version import digest

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Assessment:
    """What it takes to judge the stored answers on members and variants."""

    runner: Runner
    records: Records
    controls: Controls
    members: Members
    questions: Sequence[Question]
    pose: Callable[[ProblemSettings, Array], Problem]  # for a state with these uncontrolled outputs
    variants: Mapping[Member, Runner]
    surface: Surface

    def answers(self) -> list[tuple[Question, str]]:
        """Each problem that has a verified answer, with the key of that run."""
        found = (stored_best(each, self.runner.history, self.records) for each in self.questions)
        return [(each, best.run) for each, best in zip(self.questions, found, strict=True) if best]


def check(assessment: Assessment) -> None:
    """Run every verified answer, and a placebo of it, on the held-out members."""
    runner, answers = assessment.runner, assessment.answers()
    if not answers or not assessment.members.held_out:
        return
    keys = {
        m: runner.ask(Run(member=m.key), HELD_OUT, **({"draws": list(m.draws)} if m.draws else {}))
        for m in assessment.members.held_out
    }
    _finish(runner, list(keys.values()), "held-out members, uncontrolled")
    sound = [member for member, key in keys.items() if runner.history[key].done]
    asked = [key for each in answers for member in sound for key in _ask(assessment, *each, member)]
    _finish(runner, asked, "held-out members, controlled and with placebos")
    for line in filter(None, map(runner.failures.get, [*keys.values(), *asked])):
        log.warning("a run of the check kept failing: %s", line)


def _ask(assessment: Assessment, question: Question, answer: str, member: Member) -> list[str]:
    """A placebo is drawn once, so that a resume finds it whatever the machine's round-off."""
    runner, run = assessment.runner, assessment.runner.history[answer].run
    assert run
    about = {"problem": question.key, "answer": answer, "member": member.key}
    keys = [runner.ask(replace(run, member=member.key), HELD_OUT, **about, placebo=False)]
    if known := runner.history.used_for(HELD_OUT, **about, placebo=True):
        return [*keys, known[0][0]]
    other = placebo(
        run, assessment.controls, question.problem, int(digest("placebo", member.key), 16)
    )
    return [*keys, runner.ask(replace(other, member=member.key), HELD_OUT, **about, placebo=True)]


def _finish(runner: Runner, keys: Sequence[str], label: str) -> None:
    """An earlier job's failures are retried few at a time, or the farm would give up on them."""
    again = [key for key in keys if runner.history[key].failed]
    runner.finish([key for key in keys if not runner.history[key].failed], label)
    for first in range(0, len(again), HOPELESS_STREAK):
        runner.finish(again[first : first + HOPELESS_STREAK], label)


def uncontrolled_runs(assessment: Assessment) -> list[Entry]:
    """The held-out members'. They serve any answer, so the budget leaves them out."""
    entries = (
        assessment.runner.history.get(Run(member=m.key).key) for m in assessment.members.held_out
    )
    return [entry for entry in entries if entry and entry.has_ended]


def evidence(assessment: Assessment, question: Question) -> tuple[Evidence | None, Evidence | None]:
    """What the stored answer did on the planned members, and on the held-out ones."""
    best = stored_best(question, assessment.runner.history, assessment.records)
    if not best:
        return None, None
    members, planned = assessment.members.planned, None
    if members and best.outputs is not None:
        planned = _weighed(assessment, question, members, best.outputs.reshape(len(members), -1))
    return planned, _held_out(assessment, question, best.run)


def _held_out(assessment: Assessment, question: Question, answer: str) -> Evidence | None:
    """None unless the check is finished, since a part of it may mislead."""
    runner, members = assessment.runner, assessment.members.held_out
    uses = runner.history.used_for(HELD_OUT, problem=question.key, answer=answer)
    keys = {(about["member"], about["placebo"]): key for key, about in uses}
    rows = [
        (Run(member=m.key).key, keys.get((m.key, False)), keys.get((m.key, True))) for m in members
    ]
    never = Entry(runner.history, "")
    entries = [[runner.history.get(key or "", never) for key in row] for row in rows]
    if not members or not all(row[0].failed or all(e.has_ended for e in row) for row in entries):
        return None
    controlled, placebos = (outputs_of(assessment, [row[n] for row in rows]) for n in (1, 2))
    found = _weighed(assessment, question, members, controlled, placebos)
    notes = [
        f"{member.name} has the same inputs as {member.twin}, so it is no evidence of its own."
        for member in members
        if member.twin
    ]
    return replace(found, seen=_seen(runner, members, answer, question.key), notes=tuple(notes))


def _seen(runner: Runner, members: Sequence[Member], answer: str, problem: str) -> tuple[str, ...]:
    """The members that had been run, for whatever purpose, before this answer was settled.

    A drawn one counts as run if its random numbers were, with any spread or smoothness.
    """
    uses = [use for entry in runner.history.values() for use in entry.uses]
    own = {"problem": problem, "answer": answer}.items()
    checks = [use.order for use in uses if use.purpose == HELD_OUT and own <= use.details.items()]
    begun = min(checks, default=np.inf)
    settled = max(
        u.order for u in uses if u.purpose not in (HELD_OUT, "longer", VARIANT) and u.order < begun
    )
    earlier = {
        key: entry.uses
        for key, entry in runner.history.items()
        if entry.done and entry.uses and entry.uses[0].order < settled
    }
    draws = {d for each in earlier.values() for use in each for d in use.details.get("draws", ())}
    return tuple(m.name for m in members if Run(member=m.key).key in earlier or draws & {*m.draws})


def outputs_of(assessment: Assessment, keys: Sequence[str | None], length: int = 0) -> Array:
    """A row for each run, which is NaN if it has no result."""
    outputs = np.full((len(keys), length or assessment.surface.length), np.nan)
    for row, key in zip(outputs, keys, strict=True):
        if (entry := assessment.runner.history.get(key or "")) and (result := entry.result):
            row[:] = result.outputs
    return outputs


def _weighed(
    assessment: Assessment,
    question: Question,
    members: Sequence[Member],
    controlled: Array,
    placebos: Array | None = None,
) -> Evidence:
    """Each member's runs against the goal that its own uncontrolled run gives."""
    settings, quantity = question.settings, _quantity(question.problem, assessment.surface)
    uncontrolled = outputs_of(assessment, [Run(member=member.key).key for member in members])
    runs = np.array([uncontrolled, controlled, *([] if placebos is None else [placebos])])
    ran, problems = np.isfinite(runs[..., 0]), {}
    violations, misses, amounts = np.full((3, *ran.shape), np.nan)
    for n in np.flatnonzero(ran[0]).tolist():
        problem = assessment.pose(settings, uncontrolled[n])
        for run in np.flatnonzero(ran[:, n]):
            violations[run, n] = problem.goal.violation(runs[run, n])
            misses[run, n] = problem.relative(violations[run, n])
            amounts[run, n] = quantity.of(runs[run, n]) if quantity.of else violations[run, n]
        if ran[:, n].all():
            problems[members[n].name] = replace(problem, space=question.problem.space)
    stacked, rain = controlled[ran.all(axis=0)].ravel(), runs[..., : assessment.surface.size]
    return Evidence(
        names=tuple(member.name for member in members),
        uncontrolled=rain[0],
        controlled=rain[1],
        violations=violations[0],
        misses=misses[1],
        quantity=quantity.name,
        output=quantity.output,
        amounts=amounts,
        rising=quantity.rising,
        tolerance=settings.tolerance or 0.0,
        across=settings.across,
        miss=across(problems, settings.share).miss(stacked) if problems else np.nan,
        placebo=None if placebos is None else rain[2],
        placebo_misses=None if placebos is None else misses[2],
    )


class Quantity(NamedTuple):
    """What a goal is to change."""

    name: str
    output: str
    of: Callable[[Array], float] | None = None  # None for the goal's own violation
    rising: bool = False


def _quantity(problem: Problem, surface: Surface) -> Quantity:
    """That of the goal which the uncontrolled run misses most."""
    if not problem.stated:
        return Quantity("violation", RAIN)
    goal = problem.stated[lead(problem)]
    if goal.quantity not in (PEAK, MEAN):
        return Quantity("violation", problem.stated[0].output)
    total = goal.quantity == MEAN and goal.output == RAIN

    def of(outputs: Array) -> float:
        own = surface.split(outputs)[goal.output]
        return goal.of(own, own) * (int(goal.inside.sum()) if total else 1)

    return Quantity("total" if total else goal.quantity, goal.output, of, goal.rising)
