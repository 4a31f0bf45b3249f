"""Whether the model is wired as the case says: a run repeats, and each control has an effect."""

from __future__ import annotations

import logging

import numpy as np

from hpc_wxctl.controls.group import Group
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.core.grid import Array, Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.history.runner import runs_apart
from hpc_wxctl.study.campaign import Campaign

log = logging.getLogger(__name__)

ROUNDING = 0.01  # of a step: more than this is worth a warning


def prove_wiring(campaign: Campaign) -> str:
    """What was found, in words. The runs are made once for a folder, and no search sees them."""
    groups, records = campaign.controls.groups, campaign.folder.solves
    if not (record := records.get("wiring")) or len(record["changes"]) != 1 + len(groups):
        records.put("wiring", **(record := {"changes": _changes(campaign)}))
    noise, *changes = record["changes"]
    idle = [group for group, change in zip(groups, changes, strict=True) if change == 0]
    if ignored := {each.variable for each in idle} - {g.variable for g in groups if g not in idle}:
        dry = "" if campaign.nominal.any() else ", which have no rain"
        raise InputError(
            f"a step of {min(ignored)} in every cell of its region left the outputs{dry} exactly "
            f"as they were. Either {campaign.model.label} does not read that variable from its "
            "state, or the region and the step cannot reach the rain; control another one"
        )
    faults = [f"a step of {group.label} has no effect on the outputs" for group in idle]
    if noise:
        least = min(change for change in changes if change)
        faults.append(
            f"the same run gave outputs that differ by up to {noise:.3g}, and a step of a control "
            f"may change them by as little as {least:.3g}; a search takes such noise for an effect"
        )
    for group in groups:
        if (lost := _rounding(group)) > ROUNDING:
            faults.append(
                f"the state's precision rounds a step of {group.label} by up to {lost:.0%}"
            )
    for fault in faults:
        log.warning("%s", fault)
    fine = "a run repeats exactly; each control reaches the outputs, and its step is not rounded"
    return "see the warnings above" if faults else fine


def _changes(campaign: Campaign) -> Array:
    """The largest change of an output in a second uncontrolled run, and in one for each group."""
    controls = campaign.controls
    runs = [controls.paused(run) for run in (Run(), *map(_stepped, controls.groups))]
    labels = ["the second uncontrolled run", *(f"a step of {g.label}" for g in controls.groups)]
    changes = []
    results = runs_apart(campaign.runner.farm, campaign.folder, runs, "runs that test the wiring")
    for label, result in zip(labels, results, strict=True):
        if isinstance(result, str):
            raise WxctlError(f"{label} failed: {result}")
        changes.append(np.abs(result.outputs - campaign.nominal).max())
    return np.array(changes)


def _stepped(group: Group) -> Run:
    """Every control takes a random part of its step, so that no symmetry hides the effect."""
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, len(group))
    shares += np.copysign(0.5, shares)
    change = np.zeros(group.grid)
    for sign in (1, -1):  # the other way, wherever a bound is in the way
        own = change[group.window]
        own += (own == 0) * group.change(sign * shares * group.step / group.peaks)
    return Run({group.when: Increment.of({group.variable: change})})


def _rounding(group: Group) -> float:
    """The most that is lost of a step, as a share of it."""
    return float(np.spacing(np.abs(group.initial).max())) / 2 / abs(group.step)
