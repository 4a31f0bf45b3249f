"""Gathering what the stages have stored into an `Outcome`, and writing it for the user."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from hpc_wxctl.assess.check import evidence, uncontrolled_runs
from hpc_wxctl.assess.variants import survivals
from hpc_wxctl.core.amounts import TOTALS, over_periods
from hpc_wxctl.core.grid import RAIN, Array, Surface
from hpc_wxctl.core.runs import EARLIER, LONGER, STORM, Result, Run
from hpc_wxctl.history.runner import NOMINAL_KEY
from hpc_wxctl.models.physical import expected_amounts
from hpc_wxctl.optimise.answers import failed_members, stored_best
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.sensitivity import LinearAnswer
from hpc_wxctl.outcome import Answer, Outcome, Probe, TradeOff, Trial
from hpc_wxctl.outcome.effects import log_lines
from hpc_wxctl.problem.question import Question
from hpc_wxctl.solve.petsc import petsc_available
from hpc_wxctl.store.changes import values_of
from hpc_wxctl.store.hdf5 import why_one_writer
from hpc_wxctl.store.jacobian import census
from hpc_wxctl.store.results import write_outcome
from hpc_wxctl.store.version import digest
from hpc_wxctl.study.campaign import Campaign
from hpc_wxctl.study.pauses import unbroken_runs
from hpc_wxctl.study.standalone import block_grids, unverified_answer
from hpc_wxctl.study.storm import evolution

log = logging.getLogger(__name__)

IDLE = (
    "No change of {} altered the rain at all. The model may not read that variable from its state, "
    "which `wxctl check` tests."
)


def gather(
    campaign: Campaign, linearisation: Linearisation, linear: Sequence[LinearAnswer]
) -> Outcome:
    """All that the stages have stored. Each problem's restart files are written on the way."""
    pairs = zip(campaign.questions, linear, strict=True)
    found = (_answer(campaign, linearisation, *pair) for pair in pairs)
    answers = tuple(_with_restart(campaign, _with_effort(campaign, each)) for each in found)
    return _outcome(campaign, linearisation, answers)


def conclude(campaign: Campaign, outcome: Outcome) -> None:
    """Write the summary and each problem's fields, and log a line for each."""
    write_outcome(outcome, campaign.folder.path)
    made = sum(entry.done for entry in campaign.runner.history.values())
    campaign.folder.solves.put("summary", runs=made)
    for line in log_lines(outcome):
        log.info("%s", line)


def curve_key(question: Question, linearisation: Linearisation) -> str:
    return f"curve-{digest(question.key, linearisation.key)}"


def longer(campaign: Campaign, run: Run) -> Run:
    """The same run, to the end of the case's longer verification if it has one."""
    return replace(run, until=campaign.case.until)


def _answer(
    campaign: Campaign, linearisation: Linearisation, question: Question, linear: LinearAnswer
) -> Answer:
    """The best verified answer if there is one. Its residual and gap are the linear answer's."""
    history, records = campaign.runner.history, campaign.folder.solves
    best, problem = stored_best(question, history, records), question.joint
    if best and (run := history[best.run].run):
        change = values_of(run, linearisation.controls, linearisation.matrix.owners)
        found = replace(linear.solution, norm=best.norm, outputs=best.predicted, conflict="")
        linear = LinearAnswer(change, found)
    answer = _predicted(question, linear, linearisation, campaign.surface)
    if curve := records.get(curve_key(question, linearisation)):
        answer = replace(answer, trade_off=tuple(TradeOff(*p) for p in curve["points"].tolist()))
    if not best:
        tried = history.used_for("trial", problem=question.key, linearisation=linearisation.key)
        members = failed_members(history, question, linearisation.key)
        if members or (tried and history[tried[0][0]].failed):
            where = f", in {', '.join(members)}" if members else ""
            note = f"The model kept failing from this answer{where}."
            return replace(answer, status="failed", notes=(note,))
        return answer
    entry = history[best.run]
    run, result = entry.run, entry.result
    assert run and result
    planned, held_out = evidence(campaign.assessment, question)
    outputs = result.outputs if best.outputs is None else best.outputs
    verified = campaign.surface.split(result.outputs)
    return replace(
        answer,
        status="verified",
        changes=campaign.controls.changes_in(run),
        verified=verified.pop(RAIN),
        named_verified=verified,
        verified_miss=problem.miss(outputs),
        verified_violation=problem.goal.violation(outputs),
        diagnostics=_diagnostics(campaign, run, result),
        trials=tuple(Trial(int(runs), *rest) for runs, *rest in best.trials.tolist()),
        notes=tuple(best.notes or ()),
        planned=planned,
        held_out=held_out,
        variants=tuple(survivals(campaign.assessment, question, best.run)),
        margin=best.margin,
        evolution=evolution(campaign, run),
    )


def _predicted(
    question: Question, linear: LinearAnswer, linearisation: Linearisation, surface: Surface
) -> Answer:
    """With members, the misses are theirs and the outputs are the unperturbed state's."""
    settings, problem, joint = question.settings, question.problem, question.joint
    solution = linear.whole()
    if not question.members:
        return unverified_answer(settings, problem, solution, linearisation.controls, surface)
    outputs = problem.nominal + linearisation.matrix.times(linear.change)
    alone = replace(solution, outputs=outputs)
    return replace(
        unverified_answer(settings, problem, alone, linearisation.controls, surface),
        violation=joint.goal.violation(joint.nominal),
        predicted_miss=joint.miss(solution.outputs),
        predicted_violation=joint.goal.violation(solution.outputs),
        margin=settings.margin,
    )


def _with_effort(campaign: Campaign, answer: Answer) -> Answer:
    """A run accounts for its changes, unless it was not made or an earlier release made it."""
    controls, found = campaign.controls, dict(answer.diagnostics)
    if TOTALS not in found:
        found |= expected_amounts(campaign.model, controls.paused(controls.run_of(answer.changes)))
    periods = (period for own in controls.periods.values() for period in own)
    return replace(answer, diagnostics=found | over_periods(found, periods))


def _with_restart(campaign: Campaign, answer: Answer) -> Answer:
    """Write the model's own files for the controlled run, if it has any, and point to them."""
    controls, out = campaign.controls, campaign.folder.path
    folder = out / answer.name / "restart"
    if answer.status == "infeasible":
        shutil.rmtree(folder, ignore_errors=True)  # an earlier goal's would mislead
        return answer
    campaign.model.write_restart(controls.paused(controls.run_of(answer.changes)), folder)
    written = (str(path.relative_to(out)) for path in (folder / "run.sh", folder) if path.exists())
    return replace(answer, restart=next(written, ""))


def _diagnostics(campaign: Campaign, run: Run, result: Result) -> Mapping[str, Array]:
    entry = campaign.case.until and campaign.runner.history.get(longer(campaign, run).key)
    if not (entry and entry.result):
        return result.diagnostics
    its = entry.result.diagnostics
    others = {name: its[name] for name in its if name == EARLIER or name.startswith(LONGER)}
    return {**others, **result.diagnostics, LONGER: entry.result.outputs[: campaign.surface.size]}


def _outcome(
    campaign: Campaign, linearisation: Linearisation, answers: tuple[Answer, ...]
) -> Outcome:
    case, controls, guide = campaign.case, linearisation.controls, campaign.guide_runner
    nominal = campaign.runner.history[NOMINAL_KEY].result
    assert nominal
    surface, matrix = campaign.surface, linearisation.matrix
    if surface.others:  # whose units would not add up
        matrix = matrix.rows(sparse.eye(surface.size, surface.length))
    column_norms, named = matrix.column_norms().whole(), surface.split(campaign.nominal)
    column_norms[list(linearisation.matrix.without)] = np.nan
    sensitivity = controls.sensitivity_map(column_norms)
    idle = [
        IDLE.format(name)
        for name, each in sensitivity.items()
        if (each == 0).any() and not (each > 0).any()
    ]
    made = [*campaign.budget.counted.values(), *uncontrolled_runs(campaign.assessment)]
    seconds = sum(entry.seconds for entry in made)
    columns = 0 if case.search or case.jacobian else controls.runs
    return Outcome(
        model=campaign.model.label,
        method=linearisation.method,
        fields=controls.fields,
        surface=surface,
        nominal=named.pop(RAIN),
        named=named,
        sensitivity=sensitivity,
        answers=answers,
        runs=len(made) + columns + unbroken_runs(campaign),
        guide_runs=sum(each.has_ended for each in guide.history.values()) if guide else 0,
        guide_seconds=sum(each.seconds for each in guide.history.values()) if guide else None,
        guide_correlation=linearisation.correlation,
        model_seconds=seconds + census(campaign.folder.jacobian).seconds,
        ranks=campaign.leader.size,
        parallel_hdf5=not campaign.leader.call(why_one_writer, campaign.folder.path),
        petsc=petsc_available(),
        inputs=campaign.inputs,
        diagnostics=_diagnostics(campaign, Run(), nominal),
        until=longer(campaign, Run()).until,
        storm=campaign.model.storm(),
        evolution=evolution(campaign, Run()),
        storm_runs=sum(use.purpose == STORM for entry in made for use in entry.uses[:1]),
        probes=_probes(campaign),
        notes=(*linearisation.notes, *(campaign.guide.notes if campaign.guide else ()), *idle),
        times=controls.named_times,
        periods=controls.periods,
        blocks=block_grids(campaign.controls),
    )


def _probes(campaign: Campaign) -> tuple[Probe, ...]:
    found = []
    for table in range(len(campaign.controls.groups)):  # one for each table and time
        if record := campaign.folder.solves.get(f"probe-{table}"):
            steps, noise, bend = (
                tuple(record[k].tolist()) for k in ("steps", "noise", "curvature")
            )
            found.append(Probe(record["variable"], steps, noise, bend, record["suggested_step"]))
    return tuple(found)
