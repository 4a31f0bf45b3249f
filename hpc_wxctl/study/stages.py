"""The stages in order: nominal run, Jacobian, solve, verify, report.

A command for a later stage passes through the earlier ones, finding their results stored.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from hpc_wxctl.case.case import Case
from hpc_wxctl.errors import Infeasible, InputError, WxctlError
from hpc_wxctl.grid import Array
from hpc_wxctl.outcome import Answer
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.solve.problem import Solution
from hpc_wxctl.study import asides
from hpc_wxctl.study.campaign import Campaign, open_campaign
from hpc_wxctl.study.findings import conclude
from hpc_wxctl.study.linearise import Linearisation, linearise
from hpc_wxctl.study.posing import pose_all
from hpc_wxctl.study.refine import Claim, Effort, Verified, verify

log = logging.getLogger(__name__)

Stage = Literal["run", "probe", "jacobian", "solve", "tradeoff", "verify"]


class _NotRunYet(InputError):
    """A stage needs a model run that an earlier stage should have made."""


def carry_out(stage: Stage, case: Case, out: Path, leader: Leader, deadline: float) -> None:
    """Do one stage of a case, or all of them."""
    with open_campaign(case, out, leader, deadline) as campaign:
        if stage not in ("run", "probe", "jacobian"):
            campaign.runner.refusal = _NotRunYet(
                f"the Jacobian in {out} is not complete; `wxctl jacobian` or `wxctl run` makes it"
            )
        nominal = campaign.runner.nominal()
        problems = pose_all(campaign, nominal)
        if stage == "probe":
            asides.make_probes(campaign, nominal)
            return
        linearisation = linearise(campaign, nominal, problems)
        if stage == "jacobian":
            log.info("wrote %s", campaign.folder.jacobian)
            return
        _answer(stage, campaign, nominal, linearisation)


def _answer(stage: Stage, campaign: Campaign, nominal: Array, linearisation: Linearisation) -> None:
    solutions = [linearisation.linear.solve(problem) for problem in linearisation.problems]
    if stage == "tradeoff":
        asides.trace_trade_offs(campaign, linearisation)
    if stage == "verify":
        campaign.runner.refusal = None
    try:
        verified = _verify(campaign, linearisation, solutions)
    except _NotRunYet:  # `solve` keeps an earlier verification, but makes no run for a new one
        verified = {}
    answers = conclude(campaign, nominal, linearisation, solutions, verified)
    if stage in ("run", "tradeoff"):
        from hpc_wxctl.report import write_report  # only rank 0 needs matplotlib

        log.info("wrote %s", write_report(campaign.folder.path))
    _raise_shortfalls(campaign, answers)


def _verify(
    campaign: Campaign, linearisation: Linearisation, solutions: Sequence[Solution]
) -> dict[int, Verified]:
    """By problem number, for all that have an answer."""
    case, linear = campaign.case, linearisation.linear
    claims = {
        number: Claim(linearisation.problems[number], solution, Effort.of(case.problems[number]))
        for number, solution in enumerate(solutions)
        if solution.status == "optimal"
    }
    results = verify(
        list(claims.values()),
        linear,
        linearisation.controls,
        campaign.runner,
        campaign.width(),
        case.search.max_runs if case.search else None,
        campaign.folder.solves,
    )
    return dict(zip(claims, results, strict=True))


def _raise_shortfalls(campaign: Campaign, answers: Sequence[Answer]) -> None:
    """Only now, so that one problem's trouble does not cost the others their results."""
    if failed := [repr(answer.name) for answer in answers if answer.status == "failed"]:
        causes = campaign.runner.failures or [f"see {campaign.folder.failures}"]
        raise WxctlError(f"could not verify {', '.join(failed)}: {causes[-1]}")
    if impossible := [answer for answer in answers if answer.status == "infeasible"]:
        raise Infeasible("\n".join(f"problem {a.name!r}: {a.notes[0]}" for a in impossible))
