"""The paper's step 1: a campaign's linear model, measured by columns, searched for, or given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise import adjoint, boxes, ensemble, guided
from hpc_wxctl.optimise.columns import measure_columns
from hpc_wxctl.optimise.lattice import Coarsening, as_columns
from hpc_wxctl.optimise.matrix import Linearisation, Sensitivity
from hpc_wxctl.store import jacobian
from hpc_wxctl.store.columns import opened, read_nominal
from hpc_wxctl.store.version import digest
from hpc_wxctl.study.campaign import Budget, Campaign

SEARCHES: dict[str, Callable[..., Linearisation]] = {
    "boxes": boxes.search,
    "ensemble": ensemble.search,
    "adjoint": adjoint.search,
    "guided": guided.search,
}
NOMINAL_MISMATCH = 1e-4  # of the peak; single-precision history stays well within it


def linearise(campaign: Campaign, again: bool = False) -> Linearisation:
    """Y + S·ΔX, from the runs in the history and as many more as it takes.

    `again`, once that has been verified, asks a search that goes in rounds for its next.
    """
    case, controls = campaign.case, campaign.controls
    _ = campaign.uncontrolled  # a member that fails should do so before the cost
    if case.search:
        return _searched(campaign, case.search, again)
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


def _searched(campaign: Campaign, settings: SearchSettings, again: bool) -> Linearisation:
    """A search is finished once another round adds no run.

    It then stands until the case asks for another method, more runs or another problem.
    """
    folder, runner = campaign.folder, campaign.runner
    record, problems = folder.solves.get("search"), [each.key for each in campaign.questions]
    if record and record["method"] != settings.method:
        record = None
    if not record or (not runner.refusal and _is_due(record, campaign.max_runs, problems, again)):
        budget = Budget(campaign.max_runs, campaign.questions, campaign.controls, runner)
        search = SEARCHES[settings.method]
        search = partial(search, guide=campaign.guide) if campaign.guide else search
        found = search(campaign.controls, campaign.questions, runner, budget)
        finished = record is not None and record["runs"] == _measured(settings, runner)
        if not record or not finished:
            folder.jacobian.unlink(missing_ok=True)
            record = search_record(found, settings, runner)
        record |= {"max_runs": campaign.max_runs, "problems": problems}
        record["more"] = not finished and bool(campaign.guide)
        folder.solves.put("search", **record)
    found = _restored(record, campaign)
    bounds = np.array([(*group.bounds, group.scale) for group in campaign.controls.groups])
    edited = not np.array_equal(record.get("bounds", bounds), bounds)
    if edited or not jacobian.is_whole(folder.jacobian):
        campaign.create_jacobian(*as_columns(found))
    if edited or "bounds" not in record:
        folder.solves.put("search", **record | {"bounds": bounds})
    if found.controls is not campaign.controls and any(p.sites for p in campaign.case.problems):
        found = Coarsening.of(campaign.controls, found.controls).dealt(found)
    return found if found.has_adjoint else found.as_estimate()  # an adjoint's rows are exact


def _is_due(record: Mapping[str, Any], max_runs: int, problems: list[str], again: bool) -> bool:
    if record.get("more"):
        return again
    known = record.get("problems", problems)
    return max_runs > record["max_runs"] or not set(problems) <= set(known)


def _measured(settings: SearchSettings, runner: Runner) -> int:
    """The runs that the search has asked for, apart from refinement's."""
    uses = (about for purpose in settings.purposes for _, about in runner.used_for(purpose))
    return sum("problem" not in about for about in uses)


def search_record(found: Linearisation, settings: SearchSettings, runner: Runner) -> dict[str, Any]:
    """A search's result as it is stored."""
    record = {
        "method": settings.method,
        "runs": _measured(settings, runner),
        "words": found.method,
        "notes": np.array(found.notes, dtype=str),
    }
    if found.matrix.factors:
        return record | dict(zip(("directions", "responses"), found.matrix.factors, strict=True))
    tables = enumerate(found.controls.groups)
    boxes = {f"boxes{number}": group.basis.record()["boxes"] for number, group in tables}
    return record | boxes | {"matrix": found.matrix.array}


def _restored(record: Mapping[str, Any], campaign: Campaign) -> Linearisation:
    eligible, about = campaign.controls, (record["words"], record["notes"].tolist())
    if record["method"] == "adjoint":
        return adjoint.linearisation(eligible, campaign.questions, campaign.runner)
    if "directions" in record:
        matrix = Sensitivity.factored(record["directions"], record["responses"])
        return Linearisation.factored(eligible, matrix, *about)
    cells = [record[f"boxes{number}"] for number in range(len(eligible.groups))]
    return Coarsening.of_cells(eligible, cells).linearisation(record["matrix"], *about)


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
