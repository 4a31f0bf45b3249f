"""The default guide: the built-in model, with the schemes that are nearest to a case's own."""

from __future__ import annotations

import pkgutil
from collections.abc import Iterator
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.case.outputs import Measuring
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.models.builtin.mesh import Mesh

GUIDE_CELLS = 200_000  # whose gradient takes about 1.2 GB
GUIDE_UPDRAFT = 70.0  # m/s, about the fastest in any storm, since nobody chose the guide's step
HELD_BOUNDARIES = "the values at the boundaries, taken as those of the initial state"


class Mirror(NamedTuple):
    guide: BuiltinSettings
    lacks: list[str]  # what it leaves out of the case, or only approximates, in short phrases


def mirrored(model: Measuring) -> Mirror:
    """The built-in model, with a model's initial state, period, area and kinds of scheme."""
    if not model.mirror:
        raise InputError("a command or a Python model has no default guide; give one as [guide]")
    return pkgutil.resolve_name(model.mirror)(model)


def guide_for(model: Measuring) -> BuiltinSettings:
    return mirrored(model).guide


def mirror(model: BuiltinSettings) -> Mirror:
    """The built-in model is its own guide, on a coarser grid if need be."""
    cells = model.max_cells or inf
    lacks = [] if model.restart or cells <= GUIDE_CELLS else list(_coarsening(Mesh.of(model)))
    return Mirror(model.model_copy(update={"max_cells": min(cells, GUIDE_CELLS)}), lacks)


def guide_with(**keys: Any) -> BuiltinSettings:
    """The settings of any other model's guide, and these."""
    shared = {"max_cells": GUIDE_CELLS, "updraft": GUIDE_UPDRAFT, "precision": "single"}
    shared |= {"kind": "builtin", "open_sides": True, "diffusivity": 0}
    return BuiltinSettings.model_validate(shared | keys)


def other_grid(mesh: Mesh) -> Iterator[str]:
    """What the guide lacks of a case's grid."""
    if np.ptp(mesh.ground):
        yield "levels that follow the terrain, taken as flat ones that it cuts"
    if not mesh.uniform:
        yield "uneven horizontal spacing"
    yield from _coarsening(mesh)


def _coarsening(mesh: Mesh) -> Iterator[str]:
    if prod(mesh.shape) > GUIDE_CELLS:
        yield f"the full resolution, since the guide has at most {GUIDE_CELLS:,} cells"
