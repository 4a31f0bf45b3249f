"""Which increments exist: the `[[controls]]` tables on a model's grid, by table and time."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import sparse

from hpc_wxctl.case.controls import DEFAULT_STEPS, ControlSettings
from hpc_wxctl.case.region import Region, within
from hpc_wxctl.case.section import near_miss
from hpc_wxctl.controls.bases import Blocks, Patterns, bumps, window_of
from hpc_wxctl.controls.group import Basis, Difference, Group
from hpc_wxctl.controls.pulses import periods_of
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import NOMINAL, Array, Field, Increment, Indices, Patch
from hpc_wxctl.core.runs import Period, Run
from hpc_wxctl.core.wording import counted, place
from hpc_wxctl.inputs.arrays import read_array
from hpc_wxctl.inputs.fields import blanked, placed
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.solve.problem import Space

Weights = Literal["volume", "mass", "energy"] | None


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
    def times(self) -> tuple[float, ...]:
        """The time axis: when each change is made or begins. It is 0 alone if none is named."""
        return tuple(sorted({group.when for group in self.groups}))

    @property
    def named_times(self) -> tuple[float, ...]:
        """The times as files and messages give them: none, unless some table names its own."""
        return self.times if any(group.time is not None for group in self.groups) else ()

    @property
    def pauses(self) -> tuple[float, ...]:
        """The times at which a model takes its changes, if any are named."""
        times = {time for group in self.groups for time in group.shares}
        return tuple(sorted(times)) if self.named_times else ()

    @property
    def periods(self) -> dict[str, tuple[Period, ...]]:
        """Those of the changes that are made at a steady rate, by variable."""
        found: dict[str, tuple[Period, ...]] = {}
        for group in self.groups:
            if group.period and group.period not in (own := found.get(group.variable, ())):
                found[group.variable] = (*own, group.period)
        return found

    @property
    def overlap(self) -> bool:
        """Whether some are bumps or patterns, whose norm and bounds hold only on the grid."""
        return any(isinstance(group.basis, Patterns) for group in self.groups)

    @property
    def steps(self) -> Array:
        """The size of each control's finite difference."""
        return np.concatenate([abs(group.step) / group.peaks for group in self.groups])

    def outline(self) -> Controls:
        """The same controls without the model's state, which is small enough to send to a rank."""
        return Controls(tuple(replace(g, initial=np.empty((0, 0, 0))) for g in self.groups), {})

    def unbounded(self) -> Controls:
        """The same controls, of which any values make a run as they are."""
        free = (replace(g, bounds=(-np.inf, np.inf), non_negative=False) for g in self.groups)
        return Controls(tuple(free), self.fields)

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
        """Each variable's increment on its whole grid, as (time, z, y, x)."""
        return self._on_grid([group.change(part) for group, part in self.split(perturbation)], 0.0)

    def changes_in(self, run: Run) -> dict[str, Array]:
        """A run's changes, laid out likewise."""
        return self._on_grid([_change(group, run) for group in self.groups], 0.0)

    def run(self, perturbation: Array) -> Run:
        """The perturbation as a run, with a steady change whole at its start."""
        return self.run_of(self.changes(perturbation))

    def run_of(self, changes: Mapping[str, Array]) -> Run:
        """The run that makes these `changes`."""
        increments = {
            time: Increment.of({name: each[n] for name, each in changes.items()})
            for n, time in enumerate(self.times)
        }
        return Run({time: each for time, each in increments.items() if each.patches})

    def paused(self, run: Run) -> Run:
        """The run as a model takes it, with steady changes in pulses.

        It pauses at every time of a change, since a pause may have an effect.
        """
        increments = dict.fromkeys(self.pauses, NOMINAL) | dict(run.increments)
        for group in self.groups:
            if group.period and group.when in increments:
                (cells, amounts), increments[group.when] = group.parted(increments[group.when])
                if not increments[group.when].patches and group.when not in self.pauses:
                    del increments[group.when]
                for time, share in group.shares.items() if len(cells) else ():
                    increments[time] += Increment({group.variable: Patch(cells, share * amounts)})
        return replace(run, increments=increments)

    def nearest(self, run: Run) -> Array:
        """The perturbation whose run is nearest to this one, in least squares."""
        return np.concatenate([group.nearest(_change(group, run)) for group in self.groups])

    def gradient(self, by_cell: Mapping[float, Mapping[str, Array]]) -> Array:
        """The transpose of `run`: a gradient by control, from one by time, variable and cell."""

        def of(group: Group) -> Array:
            fields = [by_cell[time][group.variable][group.window] for time in group.shares]
            return group.gradient(np.tensordot(list(group.shares.values()), fields, 1))

        return np.concatenate([of(group) for group in self.groups])

    def sensitivity_map(self, column_norms: Array) -> dict[str, Array]:
        """‖∂Y/∂X‖₂ of each cell, laid out as `changes` are; NaN where not measured."""
        return self._on_grid([g.sensitivity(each) for g, each in self.split(column_norms)], np.nan)

    def _on_grid(self, parts: Sequence[Array], fill: float) -> dict[str, Array]:
        times = self.times
        whole = {group.variable: np.full((len(times), *group.grid), fill) for group in self.groups}
        for group, part in zip(self.groups, parts, strict=True):
            whole[group.variable][times.index(group.when)][group.window] = part
        return whole

    def leaving(self, least: Callable[[Field], Array]) -> Controls:
        """With bounds that leave amounts non-negative even where they are as low as this."""
        lowest = {name: least(field) for name, field in self.fields.items() if field.non_negative}
        groups = (
            replace(g, initial=lowest[g.variable][g.window]) if g.non_negative else g
            for g in self.groups
        )
        return Controls(tuple(groups), self.fields)

    def places(self) -> Indices:
        """A number for each control's site: its cell or block, whatever the variable and time."""
        for group in self.groups:
            if not isinstance(group.basis, Blocks):
                raise InputError(
                    f"sites counts cells or blocks, but {group.variable} has a basis of "
                    f"{group.basis.noun}s"
                )
        firsts = np.concatenate([group.places() for group in self.groups])
        numbers = np.ravel_multi_index(tuple(firsts.T), firsts.max(axis=0) + 1)
        return np.unique(numbers, return_inverse=True)[1]

    def space(
        self, weights: Weights = None, p: float = 2.0, times: Sequence[float] | None = None
    ) -> Space:
        """The bounds and the ℓp norm of the field on the grid, in terms of the controls.

        With `times`, the controls of all other times are held at zero.
        """
        for time in sorted(set(times or ()) - set(self.times)):
            raise InputError(f"no [[controls]] table has {time:g} among its times")
        spaces = [
            (g if not times or g.when in times else replace(g, bounds=(0.0, 0.0))).space(
                self._per_cell(g, "mass" if weights == "energy" else weights, weights),
                np.sqrt(self._per_cell(g, weights, weights)) if weights == "energy" else None,
                p,
            )
            for g in self.groups
        ]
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

    def _per_cell(self, group: Group, quantity: Weights, weights: Weights) -> Any:
        if quantity is None:
            return None
        measure = getattr(self.fields[group.variable], quantity)
        if measure is None:
            raise InputError(
                f'weights = "{weights}" needs the {quantity} of each cell of {group.variable}, '
                "which this model does not give"
            )
        return np.broadcast_to(measure, group.grid)[group.window]

    def describe(self) -> str:
        """The controls in words, such as "1,600 cells of RHOT"."""
        counts: Counter[tuple[str, str]] = Counter()
        for group in self.groups:
            counts[group.basis.noun, group.variable] += len(group)
        words = " and ".join(
            f"{counted(count, noun)} of {variable}" for (noun, variable), count in counts.items()
        )
        return f"{words}, over {len(self.times)} times" if len(self.times) > 1 else words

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
                **({"time": repr(group.time)} if group.time else {}),
                **({"pulses": repr(group.period.pulses)} if group.period else {}),
            }
            values |= {f"controls {number}: {name}": text for name, text in described.items()}
        return values


def _change(group: Group, run: Run) -> Array:
    return run.added_to(group.variable, np.zeros(group.grid), group.when)[group.window]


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
    groups = [_group(table, fields[table.variable]) for table in settings]
    starts, stops = np.stack([group.corners for group in groups], axis=1)
    variables = np.array([group.variable for group in groups])
    for n, group in enumerate(groups):
        shared = (np.maximum(starts[:n], starts[n]) < np.minimum(stops[:n], stops[n])).all(axis=1)
        for earlier in np.flatnonzero(shared & (variables[:n] == group.variable)).tolist():
            if set(settings[earlier].starts) & set(settings[n].starts):
                raise InputError(
                    f"[[controls]] tables {earlier + 1} and {n + 1} both hold some cells of "
                    f"{group.variable}; give them regions that do not overlap"
                )
    by_time = (
        replace(group, time=time if table.times or period else None, period=period)
        for group, table, period in zip(groups, settings, periods_of(settings, model), strict=True)
        for time in table.starts
    )
    return Controls(tuple(by_time), fields)


def _field(model: Model, name: str) -> Field:
    if name not in model.variables:
        hint = f" (did you mean {near}?)" if (near := near_miss(name, model.variables)) else ""
        known = ", ".join(model.variables)
        raise InputError(f"the model has no variable {name}{hint}; it has {known}")
    return model.field(name)


def _group(table: ControlSettings, field: Field) -> Group:
    if table.step is None and field.name not in DEFAULT_STEPS:
        known = ", ".join(DEFAULT_STEPS)
        raise InputError(f"{field.name} needs a step; only {known} have a default")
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
    rows, columns = region.inside(field, label)
    if region.height:
        heights = field.z[:, None, None] if field.height is None else field.height
        heights = np.broadcast_to(heights, field.values.shape)[:, rows][:, :, columns]
        levels &= within(heights, region.height).all(axis=(1, 2))
        if not levels.any():
            raise InputError(
                f"{label} holds no level that lies within its height everywhere: the lowest is "
                f"{heights[0].min():g} to {heights[0].max():g} m above the ground"
            )
    chosen = (np.flatnonzero(each) for each in (levels, rows, columns))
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
