"""Which increments exist: the `[[controls]]` tables on a model's grid, numbered in their order."""

from __future__ import annotations

import difflib
import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import sparse

from hpc_wxctl.case.controls import DEFAULT_STEPS, ControlSettings
from hpc_wxctl.case.region import Region, within
from hpc_wxctl.controls.bases import Blocks, Patterns, bumps, window_of
from hpc_wxctl.controls.group import Basis, Difference, Group
from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array, Field, Increment, Indices
from hpc_wxctl.inputs.arrays import read_array
from hpc_wxctl.inputs.fields import blanked, placed
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.wording import counted, place

Weights = Literal["volume", "mass"] | None


@dataclass(frozen=True, eq=False)
class Controls:
    """The basis vectors that a perturbation is made of."""

    groups: tuple[Group, ...]
    fields: Mapping[str, Field]  # empty in a pickled copy, which stays small for other ranks

    def __getstate__(self) -> dict[str, object]:
        return {"groups": self.groups, "fields": {}}

    def __len__(self) -> int:
        return sum(map(len, self.groups))

    @property
    def runs(self) -> int:
        """The runs that all columns take. A central difference at a bound takes one less."""
        return sum(len(group) * (1 + group.central) for group in self.groups)

    @property
    def steps(self) -> Array:
        """The size of each control's finite difference."""
        return np.concatenate([np.full(len(group), abs(group.step)) for group in self.groups])

    def locate(self, j: int) -> tuple[Group, int]:
        """Control j's group, and its number there."""
        within = int(j)
        for group in self.groups:
            if 0 <= within < len(group):
                return group, within
            within -= len(group)
        raise IndexError(f"there is no control {j}")

    def column(self, j: int, step: float | None = None) -> Difference:
        """The runs that measure column j, with the case's step unless another is given."""
        group, within = self.locate(j)
        return group.column(within, step)

    def name(self, j: int) -> str:
        """Control j as a message names it."""
        group, within = self.locate(j)
        return group.name(within)

    def split(self, values: Array) -> Iterator[tuple[Group, Array]]:
        """Each group with its part of an array that has one value for each control."""
        ends = np.cumsum([len(group) for group in self.groups])
        return zip(self.groups, np.split(values, ends[:-1]), strict=True)

    def changes(self, perturbation: Array) -> dict[str, Array]:
        """Each controlled variable's increment, as (z, y, x) on its whole grid."""
        changes = {group.variable: np.zeros(group.grid) for group in self.groups}
        for group, values in self.split(perturbation):
            changes[group.variable][group.window] = group.change(values)
        return changes

    def increment(self, perturbation: Array) -> Increment:
        """The perturbation as a model takes it."""
        return Increment.of(self.changes(perturbation))

    def nearest(self, increment: Increment) -> Array:
        """The perturbation whose increment is nearest to this one, in least squares."""
        return np.concatenate(
            [
                group.nearest(
                    increment.added_to(group.variable, np.zeros(group.grid))[group.window]
                )
                for group in self.groups
            ]
        )

    def gradient(self, by_cell: Mapping[str, Array]) -> Array:
        """The transpose of `changes`: a gradient by control, from one by cell as (z, y, x)."""
        return np.concatenate([g.gradient(by_cell[g.variable][g.window]) for g in self.groups])

    def sensitivity_map(self, column_norms: Array) -> dict[str, Array]:
        """‖∂Y/∂X‖₂ of each cell as (z, y, x), from each column's norm; NaN where not measured."""
        maps = {group.variable: np.full(group.grid, np.nan) for group in self.groups}
        for group, norms in self.split(column_norms):
            maps[group.variable][group.window] = group.sensitivity(norms)
        return maps

    def space(self, weights: Weights = None) -> Space:
        """The bounds and the norm of the field on the grid, in terms of the controls."""
        spaces = [group.space(self._measure(group, weights)) for group in self.groups]
        if len(spaces) == 1:
            return spaces[0]
        bases = [
            sparse.identity(len(group)) if space.basis is None else space.basis
            for group, space in zip(self.groups, spaces, strict=True)
        ]
        entries = [basis.shape[0] for basis in bases]
        overlapping = any(space.basis is not None for space in spaces)
        return Space(
            _joined([space.lower for space in spaces], entries),
            _joined([space.upper for space in spaces], entries),
            _joined([space.measure for space in spaces], entries),
            _joined([space.scale for space in spaces], entries),
            sparse.block_diag(bases, format="csr") if overlapping else None,
        )

    def _measure(self, group: Group, weights: Weights) -> Array | None:
        if weights is None:
            return None
        measure = getattr(self.fields[group.variable], weights)
        if measure is None:
            raise InputError(
                f'weights = "{weights}" needs the {weights} of each cell of {group.variable}, '
                "which this model does not give"
            )
        return np.broadcast_to(measure, group.grid)[group.window]

    def describe(self) -> str:
        """The controls in words, such as "1,600 cells of RHOT"."""
        counts: Counter[tuple[str, str]] = Counter()
        for group in self.groups:
            counts[group.basis.noun, group.variable] += len(group)
        return " and ".join(
            f"{counted(count, noun)} of {variable}" for (noun, variable), count in counts.items()
        )

    def record(self) -> dict[str, np.ndarray]:
        """The basis as plain arrays, under names such as "0/region" for the first table's."""
        return {
            f"{number}/{name}": array
            for number, group in enumerate(self.groups)
            for name, array in {
                "variable": np.array(group.variable.encode()),
                **group.record(),
            }.items()
        }

    def fingerprint(self) -> dict[str, str]:
        """Named values that change when the columns would."""
        values: dict[str, str] = {}
        for number, group in enumerate(self.groups, start=1):
            # A bound reaches the columns only where it is nearer than the step.
            near = np.clip(group.bounds, -abs(group.step), abs(group.step))
            described = {
                "variable": group.variable,
                "region": "z={}:{} y={}:{} x={}:{}".format(*group.corners.T.ravel()),
                "basis": f"{len(group)} × {group.basis.noun} ({_digest(group.basis.record())})",
                "step": repr(group.step),
                "bounds within the step": repr(near.tolist()),
                "central": str(group.central).lower(),
            }
            values |= {f"controls {number}: {name}": text for name, text in described.items()}
        return values


def _joined(parts: Sequence[Array | float], lengths: Sequence[int]) -> Array | float:
    if all(np.ndim(part) == 0 for part in parts) and len(set(parts)) == 1:
        return parts[0]
    return np.concatenate([np.broadcast_to(*pair) for pair in zip(parts, lengths, strict=True)])


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    data = b"".join(array.astype("<f8").tobytes() for array in arrays.values())
    return hashlib.sha256(data).hexdigest()[:12]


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
    if len(gaps := np.argwhere(~np.isfinite(initial))):
        k, j, i = gaps[0] + corners[0]
        raise InputError(
            f"the initial {field.name} has no value in {counted(len(gaps), 'cell')} of its region, "
            f"first at {place(field, x=i, y=j, z=k)}; choose a region that leaves them out"
        )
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
    patterns = placed(blanked(read_array(path)), field, f"the basis of {field.name} ({path})")
    inside = patterns[(slice(None), *window_of(corners))]
    rows = inside.reshape(len(inside), -1)
    for fault, faulty in (
        ("has a missing value", np.isnan(rows).any(1)),
        ("is all zero", ~rows.any(1)),
    ):
        if faulty.any():
            raise InputError(f"{path}: pattern {faulty.argmax()} {fault} in the region")
    return Patterns(inside.shape[1:], sparse.csc_matrix(rows.T))
