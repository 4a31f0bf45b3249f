"""A campaign's linear model: measured column by column, searched for, or given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_wxctl import __version__
from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array
from hpc_wxctl.measure.sensitivity import Sensitivity
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.store import jacobian
from hpc_wxctl.store.columns import opened, read_nominal
from hpc_wxctl.store.digest import digest
from hpc_wxctl.study.campaign import Campaign
from hpc_wxctl.study.protocols import Linear
from hpc_wxctl.study.refine import Effort
from hpc_wxctl.study.remembered import Remembered
from hpc_wxctl.study.search import search
from hpc_wxctl.study.sensitivity import measure

NOMINAL_MISMATCH = 1e-4  # of the peak; single-precision history stays well within it


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A Jacobian, the controls that its columns belong to, and the problems posed on those."""

    linear: Linear
    key: str  # differs between any two matrices of one folder
    controls: Controls
    problems: Sequence[Problem]
    method: str  # in words
    notes: tuple[str, ...] = ()
    without: Sequence[int] = ()


def linearise(campaign: Campaign, nominal: Array, problems: Sequence[Problem]) -> Linearisation:
    """Complete `jacobian.h5`, and open it for solving."""
    case, controls, folder = campaign.case, campaign.controls, campaign.folder
    if case.search:
        return _searched(campaign, case.search, nominal, problems)
    method, notes = controls.describe(), []
    if case.jacobian:
        method += f", with columns from {case.jacobian.file.name}"
        notes += _adopt(campaign, case.jacobian.file, nominal)
    without = measure(campaign, nominal).tolist()
    if without:
        notes.append(
            f"{len(without):,} columns kept failing, and their controls are held at zero. "
            f"The first is {controls.name(without[0])}."
        )
    key = digest(__version__, without)
    linear = Remembered(
        Sensitivity.stored(campaign.leader, folder.jacobian, without), folder.solves, key
    )
    return Linearisation(linear, key, controls, problems, method, tuple(notes), without)


def _searched(
    campaign: Campaign, settings: SearchSettings, nominal: Array, problems: Sequence[Problem]
) -> Linearisation:
    efforts = [Effort.of(problem) for problem in campaign.case.problems]
    found = search(
        settings, campaign.controls, problems, efforts, campaign.runner, campaign.width()
    )
    controls, matrix = found.controls, found.matrix
    jacobian.create(campaign.folder.jacobian, controls, nominal, matrix)
    posed = [found.coarsening.restrict(problem) for problem in problems]
    key = digest(__version__, matrix)
    return Linearisation(Sensitivity.of(matrix), key, controls, posed, found.method, found.notes)


def _adopt(campaign: Campaign, source: Path, nominal: Array) -> list[str]:
    """Copy the user's columns into the campaign, and say if they seem to be another model's."""
    controls, path = campaign.controls, campaign.folder.jacobian
    theirs, _ = read_nominal(source)
    if theirs.size != nominal.size:
        raise InputError(f"{source} has {theirs.size:,} outputs, and the model {nominal.size:,}")
    if not path.exists():
        Sensitivity.stored(campaign.leader, source)  # refuses missing and NaN columns
        with opened(source) as file:
            jacobian.create(path, controls, nominal, file["jacobian"])
    mismatch = np.abs(theirs - nominal).max()
    if mismatch <= NOMINAL_MISMATCH * np.abs(nominal).max():
        return []
    return [
        f"The nominal outputs in {source.name} differ from this model's by up to {mismatch:.3g}."
    ]
