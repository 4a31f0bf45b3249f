"""Whether pausing the model for later changes alters its rainfall, as a lossy restart does."""

import numpy as np

from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.history.runner import run_apart
from hpc_wxctl.study.campaign import Campaign

SHARE_OF_PEAK = 0.01  # a larger difference at any output matters,
SHARE_OF_GOAL = 0.1  # and so does one that moves the distance to a goal by more than this


def unbroken_runs(campaign: Campaign) -> int:
    """1 if the campaign has spent a run on the comparison, which `wxctl check` spares it."""
    return int((campaign.folder.solves.get("unbroken") or {}).get("counted", 0))


def compare_pauses(campaign: Campaign, may_run: bool, counted: bool = True) -> tuple[str, ...]:
    """A note if the uncontrolled run, which pauses as all do, differs from an unbroken one.

    The unbroken run is made once, if `may_run`. It is kept outside the history, so that no search
    sees it. A folder that was finished before there was such a comparison stays as it is.
    """
    runner, records = campaign.runner, campaign.folder.solves
    if not any(campaign.controls.pauses):
        return ()
    record = records.get("unbroken")
    made = sum(entry.done for entry in runner.history.values())
    if record is None and (records.get("summary") or {}).get("runs") == made:
        return ()
    unbroken, paused = (record or {}).get("outputs"), campaign.nominal
    if unbroken is None and may_run and not runner.refusal:
        result = run_apart(runner.farm, campaign.folder, Run(), "uncontrolled run without pauses")
        if isinstance(result, Result):
            records.put("unbroken", outputs=(unbroken := result.outputs), counted=counted)
        else:
            records.put("unbroken")
            return (f"The run that tests the model's pauses failed: {result}",)
    if unbroken is None:
        records.put("unbroken")
        return (
            "Whether the model's pauses change the rainfall has not been tested. `wxctl check` "
            "with the same --out makes the one run that this takes, outside max_runs.",
        )
    problems = [q.problem for q in campaign.questions if q.problem.goal.violation(paused)]
    shift = max((abs(problem.miss(unbroken) - 1) for problem in problems), default=0)
    paused, unbroken = (each[: campaign.surface.size] for each in (paused, unbroken))
    worst = int(np.abs(paused - unbroken).argmax())
    large = abs(paused - unbroken)[worst] > SHARE_OF_PEAK * np.abs(unbroken).max()
    if not (large or shift > SHARE_OF_GOAL):
        return ()
    units = campaign.surface.units
    goal = f", and the distance to a goal differs by {shift:.0%}" if shift > SHARE_OF_GOAL else ""
    return (
        "Pausing the model for later changes alters its rainfall. Where they differ most, the "
        f"uncontrolled run has {paused[worst]:.4g} {units} with pauses and {unbroken[worst]:.4g} "
        f"{units} without{goal}. Every figure here is of the model with pauses, whose restart "
        "probably loses a part of its state.",
    )
