"""The paper's step 1: a campaign's linear model, measured by columns, searched for, or given."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl.campaign import Budget, Campaign
from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.errors import InputError
from hpc_wxctl.measure import boxes, ensemble
from hpc_wxctl.measure.columns import measure_columns
from hpc_wxctl.measure.lattice import Coarsening
from hpc_wxctl.measure.sensitivity import Linearisation, Sensitivity
from hpc_wxctl.runner import Runner
from hpc_wxctl.store import jacobian
from hpc_wxctl.store.columns import opened, read_nominal
from hpc_wxctl.store.version import digest

SEARCHES = {"boxes": boxes.search, "ensemble": ensemble.search}
NOMINAL_MISMATCH = 1e-4  # of the peak; single-precision history stays well within it


def linearise(campaign: Campaign) -> Linearisation:
    """Y + S·ΔX, from the runs in the history and as many more as it takes."""
    case, controls = campaign.case, campaign.controls
    if case.search:
        return _searched(campaign, case.search)
    method, notes = controls.describe(), []
    if case.jacobian:
        method += f", with columns from {case.jacobian.file.name}"
        notes += _adopt(campaign, case.jacobian.file)
    without = measure_columns(campaign).tolist()
    if without:
        notes.append(
            f"{len(without):,} columns kept failing, and their controls are held at zero. "
            f"The first is {controls.name(without[0])}."
        )
    matrix = Sensitivity.stored(campaign.leader, campaign.folder.jacobian, without)
    return Linearisation(controls, matrix, digest(without), method, tuple(notes))


def _searched(campaign: Campaign, settings: SearchSettings) -> Linearisation:
    """A finished search stands until the case asks for another method, or for more runs."""
    folder, runner = campaign.folder, campaign.runner
    record = folder.solves.get("search")
    if record and record["method"] != settings.method:
        record = None
    if not record or (settings.max_runs > record["max_runs"] and not runner.refusal):
        budget = Budget(campaign.max_runs, campaign.questions, campaign.controls, runner)
        found = SEARCHES[settings.method](campaign.controls, campaign.questions, runner, budget)
        if not record or record["runs"] != len(runner.used_for(settings.method)):
            folder.jacobian.unlink(missing_ok=True)
            record = search_record(found, settings.method, runner)
        folder.solves.put("search", **record | {"max_runs": settings.max_runs})
    found = _restored(record, campaign.controls)
    if not jacobian.is_whole(folder.jacobian):
        campaign.create_jacobian(found.controls, record["matrix"])
    return found


def search_record(found: Linearisation, method: str, runner: Runner) -> dict[str, Any]:
    """A search's result as it is stored."""
    tables = enumerate(found.controls.groups)
    return {
        "method": method,
        "runs": len(runner.used_for(method)),
        "words": found.method,
        "notes": np.array(found.notes, dtype=str),
        "matrix": found.matrix.array,
        **{f"boxes{number}": group.basis.record()["boxes"] for number, group in tables},
    }


def _restored(record: Mapping[str, Any], eligible: Controls) -> Linearisation:
    cells = [record[f"boxes{number}"] for number in range(len(eligible.groups))]
    notes = record["notes"].tolist()
    return Coarsening.of_cells(eligible, cells).linearisation(
        record["matrix"], record["words"], notes
    )


def _adopt(campaign: Campaign, source: Path) -> list[str]:
    """Copy the user's columns into the campaign, and say if they seem to be another model's."""
    nominal, path = campaign.nominal, campaign.folder.jacobian
    theirs, _ = read_nominal(source)
    if theirs.size != nominal.size:
        raise InputError(f"{source} has {theirs.size:,} outputs, and the model {nominal.size:,}")
    if not path.exists():
        Sensitivity.stored(campaign.leader, source)  # refuses missing and NaN columns
        with opened(source) as file:
            campaign.create_jacobian(campaign.controls, file["jacobian"])
    mismatch = np.abs(theirs - nominal).max()
    if mismatch <= NOMINAL_MISMATCH * np.abs(nominal).max():
        return []
    return [
        f"The nominal outputs in {source.name} differ from this model's by up to {mismatch:.3g}."
    ]
