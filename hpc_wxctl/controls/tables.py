"""From the case's `[[controls]]` tables and a model's fields to controls."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from hpc_wxctl.case.controls import DEFAULT_STEPS, ControlSettings
from hpc_wxctl.case.region import Region, within
from hpc_wxctl.controls.boxes import Blocks, window_of
from hpc_wxctl.controls.controls import Controls
from hpc_wxctl.controls.group import Basis, Group
from hpc_wxctl.controls.patterns import Patterns, bumps
from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Field, Indices
from hpc_wxctl.inputs.arrays import read_array
from hpc_wxctl.inputs.fields import placed
from hpc_wxctl.models.protocol import Model


def build(settings: Sequence[ControlSettings], model: Model) -> Controls:
    """The controls that the tables describe on this model's grid."""
    names = dict.fromkeys(table.variable for table in settings)
    fields = {name: _field(model, name) for name in names}
    groups = tuple(_group(table, fields[table.variable]) for table in settings)
    starts, stops = np.stack([group.corners for group in groups], axis=1)
    variables = np.array([group.variable for group in groups])
    for n, group in enumerate(groups):
        shared = (np.maximum(starts[:n], starts[n]) < np.minimum(stops[:n], stops[n])).all(axis=1)
        for earlier in np.flatnonzero(shared & (variables[:n] == group.variable)):
            raise InputError(
                f"[[controls]] tables {earlier + 1} and {n + 1} both hold some cells of "
                f"{group.variable}; give them regions that do not overlap"
            )
    return Controls(groups, fields)


def _field(model: Model, name: str) -> Field:
    if name not in model.variables:
        by_capitals = {variable.upper(): variable for variable in model.variables}
        close = difflib.get_close_matches(name.upper(), by_capitals, n=1)
        hint = f" (did you mean {by_capitals[close[0]]}?)" if close else ""
        known = ", ".join(model.variables)
        raise InputError(f"the model has no variable {name}{hint}; it has {known}")
    return model.field(name)


def _group(table: ControlSettings, field: Field) -> Group:
    corners = _corners(table.region, field)
    initial = np.ascontiguousarray(field.values[window_of(corners)])
    if not np.isfinite(initial).all():
        raise InputError(f"the initial {field.name} is not finite in the region of the controls")
    group = Group(
        field.name,
        field.values.shape,
        corners,
        initial,
        _basis(table, field, corners),
        table.step or DEFAULT_STEPS[field.name],
        table.bounds,
        field.non_negative,
        table.scale,
        table.central,
    )
    largest = np.abs(initial).max()
    if abs(group.step) < np.spacing(largest):
        raise InputError(
            f"step = {group.step:g} is lost in rounding beside values of {field.name} up to "
            f"{largest:g}; take a larger step"
        )
    return group


def _corners(region: Region, field: Field) -> Indices:
    label, levels = f"the region of {field.name}", within(field.z, region.z)
    if not levels.any():
        raise InputError(
            f"{label} holds no cell: their centres lie at z {field.z.min():g} to {field.z.max():g}"
        )
    chosen = (np.flatnonzero(each) for each in (levels, *region.inside(field, label)))
    return np.array([(each[0], each[-1] + 1) for each in chosen], dtype=np.int64).T


def _basis(table: ControlSettings, field: Field, corners: Indices) -> Basis:
    shape = tuple((corners[1] - corners[0]).tolist())
    if table.file is not None:
        return _patterns(table.file, field, corners)
    if table.size is None:
        return Blocks(shape)
    size = (table.size.z, table.size.y, table.size.x)
    return bumps(shape, size) if table.basis == "bumps" else Blocks(shape, size)


def _patterns(path: Path, field: Field, corners: Indices) -> Patterns:
    """The user's patterns, cut to the region."""
    # Their units don't matter: each is scaled to the step, and norms are those of the field.
    patterns = placed(read_array(path), field, f"the basis of {field.name} ({path})")
    inside = patterns[(slice(None), *window_of(corners))]
    rows = inside.reshape(len(inside), -1)
    for fault, faulty in (("not finite", ~np.isfinite(rows).all(1)), ("all zero", ~rows.any(1))):
        if faulty.any():
            raise InputError(f"{path}: pattern {faulty.argmax()} is {fault} in the region")
    return Patterns(inside.shape[1:], sparse.csc_matrix(rows.T))
