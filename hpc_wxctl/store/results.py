"""The results in an output folder: state.nc, summary.json, and each problem's netCDF files."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl.core import amounts
from hpc_wxctl.core.atomic import cannot_write, replacing
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.outcome import Answer, Goal, Outcome, interventions
from hpc_wxctl.outcome.effects import (
    GOAL_PARTS,
    PARTS,
    PERIOD,
    case_warnings,
    effects,
    goal_changes,
    goals,
    judge,
    warnings,
    wetter,
)
from hpc_wxctl.store.netcdf import (
    outputs_contents,
    perturbation_contents,
    rainfall_contents,
    storm_contents,
    write_netcdf,
)
from hpc_wxctl.store.state import read_state, write_state
from hpc_wxctl.store.tables import EFFORT_COLUMNS, Table, effort_row, sites_table, write_table
from hpc_wxctl.store.version import FORMAT_VERSION

STATE = "state.nc"
EXPORTS = {
    "perturbation.nc": perturbation_contents,
    "rainfall.nc": rainfall_contents,
    "outputs.nc": outputs_contents,
}
NEAREST = "infeasible-nearest-"  # so that no script finds a solution where there is none


def write_outcome(outcome: Outcome, folder: Path) -> None:
    """Save the outcome. summary.json goes last, so the files it speaks of are there."""
    write_state(outcome, folder / STATE)
    for answer in outcome.answers:
        write_answer(outcome, answer, folder / answer.name)
    with replacing(folder / "summary.json") as draft:
        draft.write_text(json.dumps(summarise(outcome), indent=2, allow_nan=False) + "\n")


def write_answer(outcome: Outcome, answer: Answer, folder: Path) -> None:
    """Save one answer's files, and remove those of an answer that it contradicts."""
    prefix, stale = (NEAREST, "") if answer.status == "infeasible" else ("", NEAREST)
    for name, contents in EXPORTS.items():
        try:
            (folder / (stale + name)).unlink(missing_ok=True)
        except OSError as error:
            raise cannot_write(folder, error) from None
        if (made := contents(outcome, answer)).variables:
            write_netcdf(made, folder / (prefix + name))
    if storm := storm_contents(outcome, answer):
        write_netcdf(storm, folder / "storm.nc")
    else:
        (folder / "storm.nc").unlink(missing_ok=True)
    write_table(Table((), ()) if prefix else sites_table(outcome, answer), folder / "sites.csv")


def read_outcome(folder: Path) -> Outcome:
    """The outcome that `write_outcome` last saved in the folder."""
    if not (folder / STATE).exists():
        raise InputError(f"{folder} holds no results ({STATE} is missing); `wxctl run` makes them")
    return read_state(folder / STATE)


def summarise(outcome: Outcome) -> dict[str, Any]:
    """summary.json, in values that strict JSON can hold: what is unknown or not finite is None."""
    guide = {"correlation": outcome.guide_correlation, "seconds": outcome.guide_seconds}
    return _plain(
        {
            "format_version": FORMAT_VERSION,
            "runs": outcome.runs,
            "guide_runs": outcome.guide_runs,
            "guide": None if outcome.guide_seconds is None else guide,
            "storm_runs": outcome.storm_runs,
            "model_seconds": outcome.model_seconds,
            "ranks": outcome.ranks,
            "method": outcome.method,
            "stack": {"parallel_hdf5": outcome.parallel_hdf5, "petsc": outcome.petsc},
            "output_units": outcome.surface.units,
            "period": outcome.surface.period,
            "until": outcome.until,
            "times": outcome.times or None,
            "during": [
                {"variable": name, **asdict(period)}
                for name, periods in outcome.periods.items()
                for period in periods
            ],
            "slab_thickness": outcome.surface.thickness or None,
            "sampling": outcome.surface.sampling or None,
            "problems": {a.name: summarise_answer(outcome, a) for a in outcome.answers},
            "probes": [
                {
                    "variable": p.variable,
                    "steps": p.steps,
                    "noise": p.noise,
                    "curvature": p.curvature,
                    "suggested_step": p.suggested_step,
                }
                for p in outcome.probes
            ],
            "notes": outcome.notes,
            "warnings": case_warnings(outcome),
            "provenance": {
                "model": outcome.model,
                "versions": outcome.versions,
                "inputs": outcome.inputs,
            },
        }
    )


def summarise_answer(outcome: Outcome, answer: Answer) -> dict[str, Any]:
    """One problem's entry. An infeasible one has its figures under `nearest`, and none itself."""
    figures = _figures(answer)
    reached = None
    if answer.status == "infeasible":
        figures = dict.fromkeys(figures) | {"nearest": figures}
    elif answer.tolerance is not None and answer.verified_miss is not None:
        reached = judge(outcome, answer).kind == "met"
    return _plain(
        {
            "status": answer.status,
            "goal": answer.goal,
            "goals": _goals(outcome, answer),
            "norm_name": answer.norm_name,
            "times": answer.times or None,
            **figures,
            "uncontrolled_violation": answer.violation,
            "tolerance": answer.tolerance,
            "tolerance_reached": reached,
            "trials": [{"runs": t.runs, "norm": t.norm, "miss": t.miss} for t in answer.trials],
            "trade_off": [{"norm": p.norm, "miss": p.miss} for p in answer.trade_off],
            "effects": _effects(outcome, answer) if answer.status == "verified" else None,
            "sites_proof": answer.sites_proof or None,
            "margin": answer.margin,
            "planned": answer.planned and answer.planned.summary(),
            "held_out": answer.held_out and answer.held_out.summary(),
            "variants": [each.summary() for each in answer.variants],
            "restart": answer.restart or None,
            "notes": answer.notes,
            "warnings": warnings(outcome, answer),
        }
    )


def _goals(outcome: Outcome, answer: Answer) -> list[dict[str, Any]]:
    """An entry for each table. One that has several goals gives the others under `also`."""
    entries = []
    for _, table in groupby(goals(outcome, answer), lambda goal: goal.table):
        first, *others = (_goal(outcome, answer, goal) for goal in table)
        entries.append(first | {"also": others})
    return entries


def _goal(outcome: Outcome, answer: Answer, goal: Goal) -> dict[str, Any]:
    nominal = outcome.uncontrolled(goal.output)
    limit, predicted = (
        goal.limit(nominal),
        answer.named_predicted.get(goal.output, answer.predicted),
    )
    parts = {
        part: {"quantity": own.quantity, "uncontrolled": own.before, "controlled": own.after}
        for part, (own, *_) in goal_changes(outcome, answer, goal).items()
    }
    unverified = {} if answer.status == "verified" else {"controlled": None}
    return {
        "goal": goal.words,
        "output": goal.output,
        "units": outcome.units(goal.output),
        **parts[PERIOD] | unverified,
        "predicted": None if answer.status == "infeasible" else goal.of(predicted, nominal),
        "at_least": limit if goal.rising else None,
        "at_most": None if goal.rising else limit,
        "cells": goal.inside.sum(),
        **{part: parts.get(part) for part in GOAL_PARTS if part != PERIOD},
    }


def _figures(answer: Answer) -> dict[str, Any]:
    sizes = np.abs(np.concatenate([np.zeros(1), *(c.ravel() for c in answer.changes.values())]))
    return {
        "norm": answer.norm,
        "l1": sizes.sum(),
        "l2": math.sqrt(sizes @ sizes),
        "linf": sizes.max(),
        "nonzeros": int(np.count_nonzero(sizes)),
        "predicted_miss": answer.predicted_miss,
        "verified_miss": answer.verified_miss,
        "predicted_violation": answer.predicted_violation,
        "verified_violation": answer.verified_violation,
        "residual": answer.residual,
        "duality_gap": answer.gap,
        "effort": _effort(answer),
    }


def _effort(answer: Answer) -> dict[str, Any] | None:
    def named(totals: amounts.Totals) -> dict[str, Any]:
        return dict(zip(EFFORT_COLUMNS, effort_row(totals), strict=True))

    by_time = [
        {"time": each.time, **named(each)}
        | ({"seconds": seconds, "power_W": each.energy / seconds} if seconds else {})
        for each, seconds in amounts.timed(answer.diagnostics)
    ]
    total = interventions.total(answer)
    power = {} if (most := interventions.power(answer)) is None else {"power_W": most}
    return named(total) | power | {"by_time": by_time} if total else None


def _effects(outcome: Outcome, answer: Answer) -> dict[str, Any]:
    return dict.fromkeys(PARTS) | {
        part: {
            "nominal_peak": effect.before.max(),
            "verified_peak": effect.after.max(),
            "nominal_mean": effect.before.mean(),
            "verified_mean": effect.after.mean(),
            "largest_increase": max(effect.increase.max(), 0.0),
            "wetter_cells": wetter(outcome, effect),
        }
        for part, effect in effects(outcome, answer).items()
    }


def _plain(value: Any) -> Any:
    match value:
        case Mapping():
            return {key: _plain(item) for key, item in value.items()}
        case tuple() | list():
            return [_plain(item) for item in value]
        case np.generic():
            return _plain(value.item())
        case float() if not math.isfinite(value):
            return None
    return value
