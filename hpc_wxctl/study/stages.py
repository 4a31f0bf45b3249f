"""The paper's three steps in order, and the results that they leave.

A command for a later stage passes through the earlier ones, finding their results stored.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from hpc_wxctl.assess.check import check, require_runs, uncontrolled_runs
from hpc_wxctl.assess.probe import probe
from hpc_wxctl.case.case import Case
from hpc_wxctl.core.errors import Infeasible, InputError, WxctlError
from hpc_wxctl.core.runs import Run
from hpc_wxctl.optimise.linearise import linearise
from hpc_wxctl.optimise.matrix import Linearisation, with_rows_left_out
from hpc_wxctl.optimise.planning import Planning, may_prove_possible, require_first_trials
from hpc_wxctl.optimise.trials import Trials, stored_best, verify
from hpc_wxctl.outcome import Answer
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.solve.problem import Solution
from hpc_wxctl.study.campaign import Campaign, open_campaign
from hpc_wxctl.study.pauses import compare_pauses
from hpc_wxctl.study.results import conclude, curve_key, longer
from hpc_wxctl.study.upgrade import upgrade

log = logging.getLogger(__name__)

Stage = Literal["run", "probe", "jacobian", "solve", "tradeoff", "verify"]
CURVE_POINTS = 11


def carry_out(
    stage: Stage,
    case: Case,
    out: Path,
    leader: Leader,
    deadline: float,
    excused: Collection[str] = (),
) -> None:
    """Do one stage of a case, or all of them. An `excused` problem may be out of reach."""
    with open_campaign(case, out, leader, deadline) as campaign:
        upgrade(campaign)
        require_runs(campaign)
        runner = campaign.runner
        if stage in ("solve", "tradeoff", "verify"):
            members = ", with its members' uncontrolled runs," if campaign.members.planned else ""
            runner.refusal = InputError(
                f"the Jacobian in {out}{members} is not complete; `wxctl jacobian` or `wxctl run` "
                "makes it"
            )
            if campaign.guide:
                campaign.guide.runner.refusal = runner.refusal
        elif campaign.guide and stage != "probe" and not campaign.folder.solves.get("search"):
            campaign.guide.require_fit(runner)
        questions = campaign.questions
        if stage == "probe":
            return _probe(campaign)
        if stage not in ("solve", "tradeoff"):
            require_first_trials(campaign)
        if stage in ("run", "jacobian") and not case.search:
            for note in compare_pauses(campaign, may_run=True):
                log.warning("%s", note)

        linearisation = linearise(campaign)
        if stage == "jacobian":
            return log.info("wrote %s", campaign.folder.jacobian)

        solutions = [linearisation.solve(question.posed) for question in questions]
        if stage == "tradeoff":
            _trace_trade_offs(campaign, linearisation)

        if stage in ("run", "verify"):
            runner.refusal = None
            _verify(campaign, linearisation, solutions)
            while stage == "run" and (better := _next_round(campaign, linearisation)):
                linearisation = better
                solutions = [better.solve(question.posed) for question in questions]
                _verify(campaign, linearisation, solutions)
            _run_on(campaign)
            if stage == "run" or not (campaign.folder.solves.get("search") or {}).get("more"):
                check(campaign)
        notes = compare_pauses(campaign, may_run=_has_spare_run(campaign))
        linearisation = replace(linearisation, notes=linearisation.notes + notes)

        campaign.farm.close()  # the results need the memory that the models hold
        if drawn := stage in ("run", "tradeoff"):
            campaign.folder.expect_report()
        answers = conclude(campaign, linearisation, solutions)
        if drawn:
            from hpc_wxctl.report import write_report  # only rank 0 needs matplotlib

            log.info("wrote %s", write_report(out))
        return _raise_shortfalls(campaign, [a for a in answers if a.name not in excused])


def _verify(campaign: Campaign, linearisation: Linearisation, solutions: list[Solution]) -> None:
    shared = linearisation, campaign.controls, campaign.runner, campaign.folder.solves
    trials = [
        (Planning if question.members else Trials)(question, solution, *shared)
        for question, solution in zip(campaign.questions, solutions, strict=True)
        if solution.status == "optimal" or may_prove_possible(question, linearisation)
    ]
    verify(trials, campaign.runner, campaign.max_runs)


def _next_round(campaign: Campaign, verified: Linearisation) -> Linearisation | None:
    """A guided search measures more once its answers have been verified."""
    found = linearise(campaign, again=True) if campaign.guide else verified
    return None if found.key == verified.key else found


def _has_spare_run(campaign: Campaign) -> bool:
    """Whether `max_runs` leaves a run that the search no longer wants."""
    if not (search := campaign.case.search):
        return True
    spent = campaign.runner.spent + len(uncontrolled_runs(campaign))
    return spent < search.max_runs and not (campaign.folder.solves.get("search") or {}).get("more")


def _probe(campaign: Campaign) -> None:
    for table, found in enumerate(probe(campaign.controls, campaign.runner, campaign.nominal)):
        campaign.folder.solves.put(
            f"probe-{table}",
            variable=found.variable,
            steps=found.steps,
            noise=found.noise,
            curvature=found.curvature,
            suggested_step=found.suggested_step,
        )
        log.info("%10s %10s %10s   of %s", "step", "noise", "curvature", found.variable)
        for step, noise, curvature in zip(found.steps, found.noise, found.curvature, strict=True):
            log.info("%10g %9.1f%% %9.1f%%", step, 100 * noise, 100 * curvature)
        log.info("suggested step for %s: %g", found.variable, found.suggested_step)


def _trace_trade_offs(campaign: Campaign, linearisation: Linearisation) -> None:
    for question in campaign.questions:
        whole = question.joint or question.problem
        rows = linearisation.of(whole)
        problem = rows.restrict(whole)
        try:
            curve = rows.matrix.trade_off(problem, CURVE_POINTS)
        except Infeasible:
            continue  # its answer names the conflict, once the other problems are done
        curve = with_rows_left_out(curve, whole, problem)
        points = [(p.norm, whole.relative(p.violation), p.violation) for p in curve]
        campaign.folder.solves.put(curve_key(question, linearisation), points=points)
        log.info("%12s %8s   of %s", "norm", "miss", question.settings.name)
        for norm, miss, _ in points:
            log.info("%12.6g %8.3f", norm, miss)


def _run_on(campaign: Campaign) -> None:
    """Run the nominal state and each answer to `[verify] until`."""
    if not campaign.case.verify:
        return
    runner, keys = campaign.runner, []
    for question in campaign.questions:
        record = stored_best(question, runner, campaign.folder.solves)
        if record and (run := runner.history[record["run"]].run):
            keys.append(runner.ask(longer(campaign, run), "longer", problem=question.key))
    keys.append(runner.ask(longer(campaign, Run()), "longer"))
    if None in runner.finish(keys, "longer runs"):
        log.warning("a longer run kept failing: %s", runner.last_failure)


def _raise_shortfalls(campaign: Campaign, answers: Sequence[Answer]) -> None:
    """Only now, so that one problem's trouble does not cost the others their results."""
    if failed := [repr(answer.name) for answer in answers if answer.status == "failed"]:
        causes = list(campaign.runner.failures.values()) or [f"see {campaign.folder.failures}"]
        raise WxctlError(f"could not verify {', '.join(failed)}: {causes[-1]}")
    if impossible := [answer for answer in answers if answer.status == "infeasible"]:
        raise Infeasible("\n".join(f"problem {a.name!r}: {a.notes[0]}" for a in impossible))
