"""A case's way from opening its folder to drawing its report.

A command for a later stage passes through the earlier ones, finding their results stored. A search
makes further passes only if `wxctl run` began it, and the check on members waits for their end.
"""

from __future__ import annotations

import logging
import math
import socket
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from hpc_wxctl.assess.check import check, uncontrolled_runs
from hpc_wxctl.assess.probe import probe
from hpc_wxctl.assess.variants import run_variants
from hpc_wxctl.case.case import Case
from hpc_wxctl.core.errors import Infeasible, InputError, WxctlError
from hpc_wxctl.core.runs import Run
from hpc_wxctl.history.budget import kept_for_storm
from hpc_wxctl.optimise.answers import stored_best
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.outcome import Answer
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.problem.outputs import common_scale
from hpc_wxctl.study.campaign import Campaign, begin, require_runs, with_members
from hpc_wxctl.study.linearise import (
    end_search,
    goes_on,
    guided_loop,
    guides_nominal,
    linearise,
    loop_of,
)
from hpc_wxctl.study.opening import Opened, open_campaign
from hpc_wxctl.study.pauses import compare_pauses, unbroken_runs
from hpc_wxctl.study.results import conclude, curve_key, gather, longer
from hpc_wxctl.study.storm import record_storms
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
    with open_campaign(case, out, leader, deadline) as opened:
        upgrade(opened)
        if stage in ("solve", "tradeoff", "verify"):
            _forbid_runs(opened)
        elif opened.guide and stage != "probe" and not opened.folder.solves.get("search"):
            guides_nominal(opened)
        campaign = begin(opened)
        require_runs(campaign, to_plan=stage in ("run", "jacobian", "verify"))
        if stage == "probe":
            return _probe(campaign)
        if stage in ("run", "jacobian") and not case.search:
            for note in compare_pauses(campaign, may_run=True):
                log.warning("%s", note)

        campaign = with_members(campaign)  # a member that fails should do so before the cost
        linearisation = linearise(campaign, more=stage == "run")
        if stage == "jacobian":
            return log.info("wrote %s", campaign.folder.jacobian)

        answers = [linearisation.answer(question.posed) for question in campaign.questions]
        if stage == "tradeoff":
            _trace_trade_offs(campaign, linearisation)

        if stage in ("run", "verify"):
            for runner in filter(None, (campaign.runner, campaign.guide_runner)):
                runner.refusal = None
            rehearsed = campaign.runner.history.used_for("trial", guide="plan")
            loop = guided_loop(campaign) if rehearsed else loop_of(campaign)
            loop.refine(linearisation, answers)
            while stage == "run" and goes_on(campaign):
                earlier, kept = linearisation.key, loop.kept_for_next_pass(linearisation)
                if kept is not None:
                    log.info("%d runs are left, so the search goes on", campaign.budget.left)
                    del linearisation, answers  # to make room for the next
                    linearisation = linearise(campaign, more=True, kept=kept)
                    answers = [linearisation.answer(each.posed) for each in campaign.questions]
                    loop.refine(linearisation, answers)
                if linearisation.key == earlier:
                    end_search(campaign)
            _make_longer_runs(campaign)
            if not goes_on(campaign):
                check(campaign.assessment)
            elif campaign.members.held_out:
                log.info("the check on members waits until `wxctl run` has ended the search")
            run_variants(campaign.assessment)
        reserved = kept_for_storm(campaign.case, len(campaign.members.held_out))
        notes = compare_pauses(campaign, may_run=_spare_runs(campaign) > reserved)
        if stage in ("run", "verify") and not goes_on(campaign):
            record_storms(campaign, _spare_runs(campaign) - unbroken_runs(campaign))
        linearisation = replace(linearisation, notes=linearisation.notes + notes)

        for runner in filter(None, (campaign.runner, campaign.guide_runner)):
            runner.farm.close()  # the results need the memory that the models hold
        if drawn := stage in ("run", "tradeoff"):
            campaign.folder.expect_report()
        outcome = gather(campaign, linearisation, answers)
        del linearisation, answers  # as they need that of the Jacobian
        conclude(campaign, outcome)
        found = [each for each in outcome.answers if each.name not in excused]
        del outcome
        if drawn:
            leader.call(_draw_report, out)
            log.info("wrote %s", out / "report.html")
        return _raise_shortfalls(campaign, found)


def _draw_report(ranks: Ranks, out: Path) -> None:
    """It reads all results back, so it is left to a rank that does not hold the model's state.

    One on rank 0's node is sure to see the files that have just been written.
    """
    hosts = ranks.gather(socket.gethostname())
    with ranks.together():
        if ranks.rank != max(rank for rank, host in enumerate(hosts) if host == hosts[0]):
            return
        try:
            from hpc_wxctl.report import write_report  # no other rank needs matplotlib

            write_report(out)
        except WxctlError:
            raise
        except Exception as error:  # which would otherwise abort the job without a word of this
            raise WxctlError(
                f"the results are stored, but drawing the report ended with "
                f"{type(error).__name__}: {error}. `wxctl report` draws it again"
            ) from error


def _forbid_runs(opened: Opened) -> None:
    """A later stage does not begin the work of an earlier one."""
    members = ", with its members' uncontrolled runs," if opened.members.planned else ""
    for runner in filter(None, (opened.runner, opened.guide_runner)):
        runner.refusal = InputError(
            f"the Jacobian in {opened.folder.path}{members} is not complete; `wxctl jacobian` or "
            "`wxctl run` makes it"
        )


def _spare_runs(campaign: Campaign) -> float:
    """How many runs `max_runs` leaves that the search no longer wants."""
    if not (search := campaign.case.search):
        return math.inf
    spent = campaign.budget.spent + len(uncontrolled_runs(campaign.assessment))
    return 0 if goes_on(campaign) else search.max_runs - spent


def _probe(campaign: Campaign) -> None:
    problems = (each.problem for each in campaign.questions)
    scale = common_scale(problems, campaign.nominal, campaign.surface)
    probes = probe(campaign.controls, campaign.runner, campaign.nominal, scale)
    for table, found in enumerate(probes):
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
        try:
            curve = linearisation.trade_off(question.joint, CURVE_POINTS)
        except Infeasible:
            continue  # its answer names the conflict, once the other problems are done
        points = [(point.norm, point.miss, point.violation) for point in curve]
        campaign.folder.solves.put(curve_key(question, linearisation), points=points)
        log.info("%12s %8s   of %s", "norm", "miss", question.settings.name)
        for norm, miss, _ in points:
            log.info("%12.6g %8.3f", norm, miss)


def _make_longer_runs(campaign: Campaign) -> None:
    """Run the nominal state and each answer to `[verify] until`."""
    if not campaign.case.until:
        return
    runner, keys = campaign.runner, []
    for question in campaign.questions:
        best = stored_best(question, runner.history, campaign.folder.solves)
        if best and (run := runner.history[best.run].run):
            keys.append(runner.ask(longer(campaign, run), "longer", problem=question.key))
    keys.append(runner.ask(longer(campaign, Run()), "longer"))
    runner.finish(keys, "longer runs")
    if any(runner.history[key].failed for key in keys):
        log.warning("a longer run kept failing: %s", runner.last_failure)


def _raise_shortfalls(campaign: Campaign, answers: Sequence[Answer]) -> None:
    """Only now, so that one problem's trouble does not cost the others their results."""
    if failed := [repr(answer.name) for answer in answers if answer.status == "failed"]:
        causes = list(campaign.runner.failures.values()) or [f"see {campaign.folder.failures}"]
        raise WxctlError(f"could not verify {', '.join(failed)}: {causes[-1]}")
    if impossible := [answer for answer in answers if answer.status == "infeasible"]:
        raise Infeasible("\n".join(f"problem {a.name!r}: {a.notes[0]}" for a in impossible))
