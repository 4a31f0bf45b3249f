"""The paper's step 1: a campaign's linear model, measured by columns, searched for, or given.

A search's result is stored, so that a finished campaign keeps its answers whatever becomes of the
method that found them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Patterns
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.outputs import laid_out
from hpc_wxctl.core.runs import MAIN
from hpc_wxctl.optimise import adjoint
from hpc_wxctl.optimise.columns import measure_columns
from hpc_wxctl.optimise.lattice import Coarsening
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.loop import Loop
from hpc_wxctl.optimise.search import Search
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import Spread, owners_of
from hpc_wxctl.store import jacobian
from hpc_wxctl.store.columns import opened, read_nominal
from hpc_wxctl.store.version import digest
from hpc_wxctl.study.campaign import Campaign
from hpc_wxctl.study.opening import Opened

NOMINAL_MISMATCH = 1e-4  # of the peak; single-precision history stays well within it
PLAIN_VALUES = 2**22  # a search's Jacobian with more is stored as its two factors


def loop_of(campaign: Campaign) -> Loop:
    """The campaign as the optimiser sees it."""
    runner, controls = campaign.runner, campaign.controls
    owners = owners_of(len(controls), campaign.leader)
    shared = controls, campaign.questions, runner.history, campaign.budget, campaign.surface
    search = Search(*shared, owners, runner.failures, runner.farm.width)
    return Loop(search, {MAIN: runner}, campaign.folder.solves)


def guided_loop(campaign: Campaign) -> Loop:
    """The same with its guide, if it has one."""
    loop = loop_of(campaign)
    if campaign.guide and campaign.guide_runner:
        return loop.with_guide(campaign.guide, campaign.guide_runner, guides_nominal(campaign))
    return loop


def linearise(campaign: Campaign, more: bool = False, kept: int | None = None) -> Linearisation:
    """Y + S·ΔX, from the runs in the history and as many more as it takes.

    `more` says that a search may go on once its answers are refined. With `kept` it does go on,
    and leaves only that many runs for trials.
    """
    case, controls, path = campaign.case, campaign.controls, campaign.folder.jacobian
    if case.search:
        return _searched(campaign, case.search, more, kept)
    method, notes = controls.describe(), []
    if case.jacobian:
        method += f", with columns from {case.jacobian.file.name}"
        notes += _adopt(campaign, case.jacobian.file)
    if path.exists():
        jacobian.restate(path, controls.space())
    else:
        create_jacobian(campaign, controls)
    shared = campaign.nominal, campaign.runner, campaign.leader
    without = measure_columns(controls, *shared, case.farm.skip_failed).tolist()
    if without:
        notes.append(
            f"{len(without):,} columns kept failing, and their controls are held at zero. "
            f"The first is {controls.name(without[0])}."
        )
    matrix = Sensitivity.stored(campaign.leader, path, without)
    return Linearisation(controls, matrix, digest(without), method, tuple(notes))


def goes_on(campaign: Campaign) -> bool:
    """Whether a search is to measure again if refinement leaves it enough runs."""
    return bool((campaign.folder.solves.get("search") or {}).get("more"))


def end_search(campaign: Campaign) -> None:
    records = campaign.folder.solves
    records.put("search", **(records.get("search") or {}) | {"more": False})


def create_jacobian(
    campaign: Campaign, controls: Controls, columns: Any = None, directions: Spread | None = None
) -> None:
    """Lay out `jacobian.h5`, with all of its columns if they are known."""
    case, path = campaign.case, campaign.folder.jacobian
    meaning = case.model.model_dump(include={"rainfall"})
    if case.search and case.search.method != "adjoint":
        meaning["estimated"] = case.search.method
    jacobian.create(
        path, controls, campaign.nominal, columns, campaign.surface, meaning, directions
    )


def guides_nominal(opened: Opened) -> Array:
    """Make the guide's uncontrolled run, and refuse outputs that are not the model's."""
    assert opened.guide_runner
    outputs, surface = opened.guide_runner.nominal().outputs, opened.model.surface()
    wanted = (
        laid_out(surface, opened.model.named).length
        if surface
        else opened.runner.nominal().outputs.size
    )
    if outputs.size != wanted:
        raise InputError(
            f"the guide gave {outputs.size:,} outputs and the model has {wanted:,}; give both "
            "their output_coordinates"
        )
    return outputs


def search_record(campaign: Campaign, found: Linearisation) -> dict[str, Any]:
    """A small Jacobian goes into the record itself, and a large one only into `jacobian.h5`."""
    settings, matrix = campaign.case.search, found.matrix
    assert settings
    record: dict[str, Any] = {"method": settings.method, "runs": _measured(campaign, settings)}
    record |= {"key": found.key, "words": found.method, "notes": np.array(found.notes, dtype=str)}
    if found.correlation is not None:
        record["correlation"] = found.correlation
    [directions], responses = matrix.directions, matrix.responses.T
    if found.controls is not campaign.controls:
        tables = enumerate(found.controls.groups)
        record |= {f"boxes{number}": group.basis.record()["boxes"] for number, group in tables}
        if matrix.controls * campaign.nominal.size <= PLAIN_VALUES:
            record["matrix"] = directions.whole() @ responses
    elif found.controls.overlap:
        pass  # as two factors, which keep the case's own basis
    elif directions.width * sum(g.initial.size for g in found.controls.groups) <= PLAIN_VALUES:
        record |= {"directions": directions.whole().T, "responses": responses}
    return record


def _searched(
    campaign: Campaign, settings: SearchSettings, more: bool, kept: int | None
) -> Linearisation:
    """A stored search stands until the case asks for another method, more runs or a new problem."""
    folder, limit = campaign.folder, campaign.budget.limit
    record, problems = folder.solves.get("search"), [each.key for each in campaign.questions]
    if record and (record["method"] != settings.method or not _has_matrix(record, folder.jacobian)):
        record = None
    asked: dict[str, Any] = {"max_runs": limit, "problems": problems, "more": more}
    found = None
    grown = record and (
        limit > record["max_runs"] or {*problems} - {*record.get("problems", problems)}
    )
    if not record or ((grown or kept is not None) and not campaign.runner.refusal):
        found = guided_loop(campaign).measure(settings.method, settings.purposes, kept)
        same = record and record["runs"] == _measured(campaign, settings)
        if record and same and record.get("key", found.key) == found.key:  # it has added nothing
            found = None
        else:
            folder.jacobian.unlink(missing_ok=True)
            record = search_record(campaign, found)
        folder.solves.put("search", **(record := record | asked))
    found = found or _restored(campaign, record)

    bounds = np.array([(*group.bounds, group.scale) for group in campaign.controls.groups])
    edited = not np.array_equal(record.get("bounds", bounds), bounds)
    if edited or not jacobian.is_whole(folder.jacobian):
        _write_jacobian(campaign, found, record)
    if edited or "bounds" not in record:
        folder.solves.put("search", **record | {"bounds": bounds})
    if found.controls is not campaign.controls and any(p.sites for p in campaign.case.problems):
        return Coarsening.of(campaign.controls, found.controls).on_cells(found)
    return found


def _measured(campaign: Campaign, settings: SearchSettings) -> int:
    """The runs that the search has asked for, apart from refinement's."""
    uses = map(campaign.runner.history.used_for, settings.purposes)
    return sum("problem" not in about for each in uses for _, about in each)


def _has_matrix(record: Mapping[str, Any], path: Path) -> bool:
    return "matrix" in record or "directions" in record or jacobian.is_whole(path)


def _restored(campaign: Campaign, record: Mapping[str, Any]) -> Linearisation:
    """A record that has no key is from a release that took the digest of its matrix for one."""
    controls, path = campaign.controls, campaign.folder.jacobian
    if record["method"] == "adjoint":
        return adjoint.linearisation(loop_of(campaign).search)
    owners = Leader() if "boxes0" in record else owners_of(len(controls), campaign.leader)
    if "matrix" in record:
        matrix, key = Sensitivity.of(record["matrix"]), digest(record["matrix"])
    elif "directions" in record:
        directions = Spread.of(owners, record["directions"].T.copy())
        matrix, key = (
            Sensitivity.factored(directions, record["responses"]),
            digest(record["responses"]),
        )
    else:
        matrix, key = Sensitivity.stored(owners, path), ""
    about = record.get("key", key), record["words"], tuple(record["notes"].tolist())
    found = Linearisation(controls, replace(matrix, estimated=True), *about)
    found = replace(found, correlation=record.get("correlation"))
    if "boxes0" not in record:
        return found
    cells = [record[f"boxes{number}"] for number in range(len(controls.groups))]
    coarsening = Coarsening.of_cells(controls, cells)
    return replace(found, controls=coarsening.controls, restrict=coarsening.restrict)


def _write_jacobian(campaign: Campaign, found: Linearisation, record: Mapping[str, Any]) -> None:
    """A small matrix of low rank gets a column for each of some patterns that span its rows."""
    controls, matrix = found.controls, found.matrix
    if "matrix" in record:
        return create_jacobian(campaign, controls, record["matrix"])
    if "directions" not in record:
        return create_jacobian(campaign, controls, matrix.responses.T, matrix.directions[0])
    groups, columns = [], []
    for group, part in controls.split(record["directions"].T):
        orthonormal, triangle = np.linalg.qr(part)
        cells = np.array([group.basis.spread(each).ravel() for each in orthonormal.T]).T
        groups.append(replace(group, basis=Patterns(group.basis.shape, sparse.csc_matrix(cells))))
        columns.append(triangle @ record["responses"])
    return create_jacobian(campaign, Controls(tuple(groups), controls.fields), np.vstack(columns))


def _adopt(campaign: Campaign, source: Path) -> list[str]:
    """Copy the user's columns into the campaign, and say if they seem to be another model's."""
    nominal, path = campaign.nominal, campaign.folder.jacobian
    theirs, _ = read_nominal(source)
    if theirs.size != nominal.size:
        raise InputError(f"{source} has {theirs.size:,} outputs, and the model {nominal.size:,}")
    if not path.exists():
        Sensitivity.stored(campaign.leader, source)  # refuses missing and NaN columns
        with opened(source) as file:
            create_jacobian(campaign, campaign.controls, file["jacobian"])
    own, errors = map(campaign.surface.split, (nominal, np.abs(theirs - nominal)))
    return [
        f"The nominal outputs in {source.name} differ from this model's by up to "
        f"{error.max():.3g}{f' in {name}' if len(own) > 1 else ''}."
        for name, error in errors.items()
        if error.max() > NOMINAL_MISMATCH * np.abs(own[name]).max()
    ]
