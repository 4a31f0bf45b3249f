"""The runs that record the storm: the uncontrolled one and each answer's, made once more."""

from __future__ import annotations

import logging
from dataclasses import replace

from hpc_wxctl.core.evolution import Evolution
from hpc_wxctl.core.runs import STORM, Run
from hpc_wxctl.history.runner import NOMINAL_KEY
from hpc_wxctl.study.campaign import Campaign

log = logging.getLogger(__name__)


def record_storms(campaign: Campaign, spare: float) -> None:
    """Make them if that takes no more than the `spare` runs. One that fails stops nothing."""
    case, history, answers = campaign.case, campaign.runner.history, campaign.assessment.answers()
    if case.storm is False or not answers:
        return
    controlled = ((history[key].run, {"problem": each.key}) for each, key in answers)
    runs = [(run, about) for run, about in ((Run(), {}), *controlled) if run]
    new = {run.key for run, _ in runs if not evolution(campaign, run)}
    if not case.storm and len(new) > max(spare, 0):
        log.info(
            "max_runs leaves no room to record the storm for the report; `storm = true` under "
            "[verify] does so, in %d runs beyond it",
            len(new),
        )
        return
    runner = replace(campaign.runner, model=STORM, failures={})
    runner.farm.expect(None, history[NOMINAL_KEY].seconds)
    runner.attempt([runner.ask(run, STORM, **about) for run, about in runs], "record")
    if runner.failures:
        log.warning("a run that records the storm kept failing: %s", runner.last_failure)


def evolution(campaign: Campaign, run: Run) -> Evolution | None:
    """The storm of a run, if it has been recorded and the case still wants it."""
    entry = campaign.runner.history.get(replace(run, model=STORM).key)
    result = entry.result if entry and campaign.case.storm is not False else None
    return Evolution.of(result) if result else None
