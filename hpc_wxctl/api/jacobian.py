"""New problems on a Jacobian, solved in this process with no model runs."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import ValidationError
from scipy import sparse

from hpc_wxctl import outcome as stored
from hpc_wxctl.api.results import Answer
from hpc_wxctl.api.searched import Searched, linearisation_of, read_search
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.case.section import first_error
from hpc_wxctl.controls import Controls, Weights
from hpc_wxctl.controls.bases import Blocks, Boxes, Patterns, Shape, window_of
from hpc_wxctl.controls.group import Basis, Group
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import RAIN, Array, Field, Surface
from hpc_wxctl.inputs.arrays import read_array
from hpc_wxctl.inputs.axes import Values, axis_named
from hpc_wxctl.inputs.fields import as_field, is_labelled, labelled, long_axes, one_layer
from hpc_wxctl.inputs.units import factor, units_of
from hpc_wxctl.optimise.linearisation import LEFT_OUT
from hpc_wxctl.parallel.ranks import ALONE
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.solve.problem import Problem, Space, excess
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.columns import controls_in, opened
from hpc_wxctl.store.exchange import Whole, is_matlab, read_whole, write_whole
from hpc_wxctl.store.jacobian import State, survey
from hpc_wxctl.store.results import read_outcome
from hpc_wxctl.study.standalone import block_grids, unverified_answer

Amounts = ArrayLike | Mapping[str, ArrayLike]  # by control, or by variable and on its grid


class Jacobian:
    """The linear model Y + S·ΔX. Make one with `open_jacobian` or `Jacobian.from_arrays`."""

    def __init__(
        self,
        whole: Whole,
        source: stored.Outcome | str,
        controls: Controls | None = None,
        without: tuple[int, ...] = (),
        search: Searched | None = None,
    ) -> None:
        self._whole, self._without, self._search = whole, without, search
        self._frame: Values = None  # the nominal outputs, if they were given as a DataArray
        self._controls = controls or _numbered_controls(whole.columns.shape[0], whole.times)
        self._linear = linearisation_of(whole, self._controls, without)
        if isinstance(source, str):
            source = _unknown_model(source, whole.nominal)
            if whole.surface and whole.surface.others:
                named = whole.surface.split(whole.nominal)
                source = replace(
                    source, surface=whole.surface, nominal=named.pop(RAIN), named=named
                )
        fields, times = self._controls.fields, self._controls.named_times
        blocks = block_grids(search.controls if search else self._controls)
        self._outcome = replace(source, fields=fields, times=times, blocks=blocks, answers=())

    @classmethod
    def from_arrays(cls, matrix: ArrayLike, nominal: ArrayLike) -> Jacobian:
        """From S as (outputs, controls), and the uncontrolled outputs Y."""
        columns, outputs = _real("S", matrix).T, _real("nominal", nominal).ravel()
        if columns.ndim != 2 or columns.shape[1] != len(outputs):
            raise InputError(
                f"S has shape {columns.T.shape}, but must be (outputs, controls), "
                f"and there are {len(outputs):,} nominal outputs"
            )
        if not columns.size:
            raise InputError(f"the Jacobian has shape {columns.shape}, not (controls, outputs)")
        if not np.isfinite(outputs).all():
            raise InputError("the nominal outputs hold NaN or infinity")
        whole = Whole(np.ascontiguousarray(columns), outputs, Space())
        surface = replace(Surface.of_length(len(outputs)), units=units_of(nominal) or "1")
        made = cls(
            whole, replace(_unknown_model("a Jacobian from arrays", outputs), surface=surface)
        )
        made._frame = as_field(nominal) if is_labelled(nominal) else None
        return made

    @property
    def matrix(self) -> Array:
        """S as (outputs, controls), read-only. A large search's is multiplied out, if it fits."""
        view = self._columns.T
        view.flags.writeable = False
        return view

    @cached_property
    def _columns(self) -> Array:
        return self._whole.columns[:]

    @property
    def nominal(self) -> Array:
        """The uncontrolled outputs, in (y, x) order: the rain, and then any named ones."""
        return self._whole.nominal.copy()

    def solve(
        self,
        *,
        lower: Amounts | None = None,
        upper: Amounts | None = None,
        weights: Weights | Amounts = None,
        scale: Amounts | None = None,
        **keys: Any,
    ) -> Answer:
        """The smallest change for a problem, given by the keys of a `[[problems]]` table.

        `lower` and `upper` bound the change within the Jacobian's own bounds, and the norm is
        (Σ weights·|scale·ΔX|ᵖ)^(1/p). Each is a number, an array with a value for each control,
        or a mapping from variables to numbers or (z, y, x) arrays, which hold at every time. A
        `DataArray` is placed by its coordinates, and as a bound it is converted by its units.
        """
        settings, problem = self._pose(
            lower=lower, upper=upper, weights=weights, scale=scale, **keys
        )
        if not (search := self._on_cells(settings)):
            solution = self._linear.solve(problem)
            answer = unverified_answer(
                settings, problem, solution, self._controls, self._outcome.surface
            )
            return Answer(self._outcome, answer, solution.perturbation)
        linear, goal = search.on_cells(), problem.goal
        solution = linear.solve(problem)
        answer = unverified_answer(
            settings, problem, solution, search.controls, self._outcome.surface
        )
        broken = excess(goal.matrix @ problem.nominal, goal.lower, goal.upper) > 0
        if left_out := np.count_nonzero(broken & ~linear.known(goal.matrix)):
            note = LEFT_OUT.format(settings.name, left_out)
            answer = replace(answer, notes=(*answer.notes, note))
        return Answer(self._outcome, answer, search.to_columns @ solution.perturbation)

    def trade_off(self, *, points: int = 11, **keys: Any) -> xr.Dataset:
        """The least `miss` and `violation` at each `norm`, for a problem as `solve` takes it."""
        if not isinstance(points, int | np.integer) or points < 2:
            raise InputError(f"points is {points!r}, but must be a whole number from 2 up")
        settings, problem = self._pose(**keys)
        search = self._on_cells(settings)
        found = (search.on_cells() if search else self._linear).trade_off(problem, points)
        norms, misses, violations = np.array([(p.norm, p.miss, p.violation) for p in found]).T
        units = {"units": self._outcome.units(problem.stated[0].output if problem.stated else RAIN)}
        curve = {"miss": ("norm", misses), "violation": ("norm", violations, units)}
        return xr.Dataset(curve, {"norm": norms})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new file: MATLAB's if its name ends in .mat, and otherwise HDF5."""
        if self._without:
            raise InputError("a Jacobian with failed columns cannot be saved: they would read as 0")
        write_whole(self._whole, Path(path).expanduser())

    def __repr__(self) -> str:
        controls, outputs = self._whole.columns.shape
        return f"<Jacobian: {outputs:,} outputs × {controls:,} controls; {self._outcome.model}>"

    def _pose(self, **keys: Any) -> tuple[ProblemSettings, Problem]:
        amounts = {key: keys.pop(key, None) for key in ("lower", "upper", "scale")}
        if not isinstance(keys.get("weights"), str):
            amounts["weights"] = keys.pop("weights", None)
        try:
            settings = ProblemSettings.model_validate({"name": "problem"} | keys)
        except ValidationError as error:
            raise InputError(first_error(error)) from None
        if self._frame is not None:
            others = tuple(_in_order(table, self._frame) for table in settings.constraints)
            settings = _in_order(settings, self._frame).model_copy(update={"constraints": others})
        if settings.tolerance is not None:
            raise InputError("tolerance needs model runs; put the problem in the case file")
        for key in sorted({"across", "margin"} & settings.model_fields_set):
            raise InputError(f"{key} needs [members]; put the problem in the case file")
        if (
            settings.sites
            and self._controls.named_times
            and list(self._controls.fields) == ["control"]
        ):
            raise InputError("sites needs the controls' places, and this Jacobian has only times")
        search = self._on_cells(settings)
        controls = search.controls if search else self._controls
        space = asked = controls.space(settings.weights, settings.p, settings.times)
        if not search:
            # A file's controls have no bounds or scale, so this adds only what the problem asks.
            space = _narrowed(self._whole.space, controls, scale=asked.scale)
            if settings.times:
                space = _narrowed(space, controls, lower=asked.lower, upper=asked.upper)
            if settings.weights:
                amounts["weights"] = asked.measure
        space = _narrowed(space, controls, **amounts)
        places = controls.places() if settings.sites else None
        surface, nominal = self._outcome.surface, self._whole.nominal
        # On a file alone a region counts outputs, but fields go by any coordinates that it has.
        if surface.length_units == "1" and not any(table.region for table in settings.tables):
            surface = self._whole.surface or surface
        own_rows = self._own_rows(settings, len(controls))
        posed = settings.model_copy(update=own_rows)
        return settings, pose(posed, nominal, surface, space, len(controls), places)

    def _on_cells(self, settings: ProblemSettings) -> Searched | None:
        """The search, if the command would solve this problem on cells and not on columns."""
        search = self._search
        return search if search and (settings.sites or not search.on_boxes) else None

    def _own_rows(self, settings: ProblemSettings, controls: int) -> dict[str, Any]:
        """After a search, A and A_eq may be given on the cells or on the columns of `matrix`."""
        if not self._search:
            return {}
        change = self._search.to_columns
        change = change if self._on_cells(settings) else change.sign().T  # the cells of each box
        given = {key: getattr(settings, key) for key in ("A", "A_eq")}
        arrays = {k: read_array(v) if isinstance(v, Path) else v for k, v in given.items()}
        return {
            key: sparse.csr_matrix(rows.values if is_labelled(rows) else rows) @ change
            for key, rows in arrays.items()
            if np.ndim(rows) in (1, 2) and controls != np.shape(rows)[-1] == change.shape[0]
        }


def open_jacobian(path: str | os.PathLike[str], *, skip_failed: bool = False) -> Jacobian:
    """The Jacobian of an output folder, with its coordinates, or of a .h5 or .mat file.

    With `skip_failed`, controls whose runs kept failing are held at zero instead of refused.
    """
    file = Path(path).expanduser()
    outcome = read_outcome(file) if file.is_dir() else None
    file = file / "jacobian.h5" if outcome else file
    if is_matlab(file):
        return Jacobian(read_whole(file), f"the Jacobian in {file.name}")
    failed = np.flatnonzero(survey(ALONE, file) == State.FAILED).tolist() if skip_failed else []
    whole = read_whole(file, failed)
    controls = _recorded_controls(file, outcome.fields if outcome else None)
    folder = Folder(file.parent)
    if outcome and controls and (search := read_search(folder, whole, controls, outcome.blocks)):
        return Jacobian(whole, outcome, controls, (), search)
    source = outcome or f"the Jacobian in {file.name}"
    return Jacobian(whole, source, controls, tuple(failed))


def _in_order(table: Any, frame: xr.DataArray) -> Any:
    """The table with its fields in the order of `frame`, which is that of the rows of S."""
    for key in ("reference", "mask"):
        if is_labelled(field := getattr(table, key)) and set(field.dims) == set(frame.dims):
            try:
                points = {dim: frame[dim] for dim in frame.indexes if dim in field.indexes}
                if key == "mask" and all(field[dim].isin(points[dim]).all() for dim in points):
                    field = field.reindex(points)  # it may be cropped
                flat = field.sel(points).transpose(*frame.dims).values.ravel()
            except (KeyError, ValueError):
                raise InputError(f"{key} lacks some coordinates of the nominal outputs") from None
            table = table.model_copy(update={key: labelled(flat, units=units_of(field))})
    return table


def _narrowed(space: Space, controls: Controls, **given: Amounts | None) -> Space:
    """The space within further `lower` and `upper` bounds, with a `measure` and a `scale`."""
    entries = len(controls) if space.basis is None else space.basis.shape[0]
    # How a block takes its cells' values, what stands for none, and how it joins the file's own.
    for key, name, over_cells, neutral, join in (
        ("lower", "lower", np.maximum, -np.inf, np.maximum),
        ("upper", "upper", np.minimum, np.inf, np.minimum),
        ("weights", "measure", np.add, 1.0, lambda _, new: new),
        ("scale", "scale", np.maximum, 1.0, np.multiply),
    ):
        if (amounts := given.get(key)) is not None:
            new = _by_entry(key, amounts, controls, entries, over_cells, neutral)
            space = replace(space, **{name: join(getattr(space, name), new)})
    return space


def _by_entry(
    key: str, amounts: Any, controls: Controls, entries: int, over_cells: np.ufunc, neutral: float
) -> Array:
    fields = controls.fields
    if not isinstance(amounts, Mapping):
        values = _amounts(key, amounts, *fields.values())
        on_grid = is_labelled(values) and any(map(axis_named, values.dims)) and len(fields) == 1
        if on_grid and (values.ndim > 1 or values.size == next(iter(fields.values())).values.size):
            amounts = dict.fromkeys(fields, amounts)
        elif values.ndim == 0 or long_axes(values.shape) == long_axes((entries,)):
            return np.full(entries, np.asarray(values).ravel())
        else:
            raise InputError(
                f"{key} has shape {values.shape}, but needs ({entries},), one number, "
                "or a dict from variables to their fields"
            )
    for name in amounts.keys() - fields.keys():
        raise InputError(f"{key} names {name!r}, but the variables are {list(fields)}")
    parts = []
    for group in controls.groups:
        label, field = f"{key} of {group.variable}", fields[group.variable]
        values = _amounts(key, amounts.get(group.variable, neutral), field)
        if values.ndim:  # never regridded: an interpolated bound would allow what was forbidden
            values = one_layer(values, field, label, regrid=False)
        cells = np.broadcast_to(values, group.grid)[group.window]
        if isinstance(group.basis, Patterns):
            parts.append(cells.ravel()[np.unique(group.basis.matrix.indices)])
        else:
            parts.append(group.basis.reduce(over_cells, cells))
    return np.concatenate(parts)


def _amounts(key: str, given: Any, *fields: Field) -> Values:
    """The numbers given for `key`; if they are bounds, in the units of the variables."""
    try:
        values = as_field(given)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be a number or an array of numbers") from None
    units, wanted = units_of(values), {field.units for field in fields} - {"1"}
    if key not in ("lower", "upper") or not units or not wanted:
        return values
    if len(wanted) > 1 or (found := factor(units, *wanted)) is None:
        raise InputError(
            f"{key} is in {units}, but the change is in {' and '.join(sorted(wanted))}"
        )
    return values * found


def _unknown_model(label: str, nominal: Array) -> stored.Outcome:
    return stored.Outcome(
        model=f"unknown ({label})",
        method="given",
        fields={},
        surface=Surface.of_length(len(nominal)),
        nominal=nominal,
        sensitivity={},
        answers=(),
        runs=0,
        model_seconds=0.0,
        ranks=1,
        parallel_hdf5=False,
        petsc=False,
    )


def _real(label: str, values: Any) -> Array:
    """A copy, with NaN for what is masked."""
    try:
        dense = values.toarray() if sparse.issparse(values) else values
        return np.ma.filled(np.ma.asarray(dense).astype(np.float64, casting="safe"), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be an array of real numbers") from None


def _recorded_controls(path: Path, fields: Mapping[str, Field] | None) -> Controls | None:
    """The controls in the file's /basis, on these fields or else on numbered cells."""
    with opened(path) as file:
        if "basis" not in file:
            return None
        try:
            records = [file[f"basis/{number}"] for number in range(len(file["basis"]))]
            grids = {_variable(record): tuple(record["grid"][()]) for record in records}
            fields = fields or {name: _numbered(name, grid) for name, grid in grids.items()}
            controls = Controls(tuple(_group(record, fields) for record in records), fields)
            fits = all(fields[name].values.shape == grid for name, grid in grids.items())
        except (AttributeError, LookupError, TypeError, ValueError):
            fits = False
        if not fits or len(controls) != controls_in(file):
            raise InputError(f"/basis in {path} is damaged, or belongs to other results")
    return controls


def _numbered_controls(count: int, times: Array | None) -> Controls:
    """A row of cells of one variable, "control", for a Jacobian that says no more."""
    field = _numbered("control", (1, 1, count))
    changes = () if times is None else np.flatnonzero(np.diff(times)) + 1
    groups = []
    for start, stop in pairwise([0, *changes, count]):
        corners, initial = np.array([(0, 0, start), (1, 1, stop)]), field.values[..., start:stop]
        group = Group(field.name, field.values.shape, corners, initial, Blocks(initial.shape), 1.0)
        groups.append(group if times is None else replace(group, time=float(times[start])))
    return Controls(tuple(groups), {field.name: field})


def _numbered(name: str, grid: Shape) -> Field:
    z, y, x = (np.arange(float(length)) for length in grid)
    return Field(name, np.zeros(grid), z, y, x, length_units="1")


def _variable(record: h5py.Group) -> str:
    return record["variable"][()].decode()


def _group(record: h5py.Group, fields: Mapping[str, Field]) -> Group:
    field, corners = fields[_variable(record)], record["region"][()]
    initial = field.values[window_of(corners)]
    basis = _basis(record, initial.shape)
    group = Group(field.name, field.values.shape, corners, initial, basis, 1.0)
    time = float(record["time"][()]) if "time" in record else None
    return replace(group, non_negative=field.non_negative, time=time)


def _basis(record: h5py.Group, shape: Shape) -> Basis:
    if "block_size" in record:
        return Blocks(shape, tuple(record["block_size"][()].tolist()))
    if "amounts" not in record:
        return Boxes(shape, record["boxes"][()])
    parts = tuple(record[name][()] for name in ("amounts", "cells", "starts"))
    return Patterns(shape, sparse.csc_matrix(parts, shape=(math.prod(shape), len(parts[2]) - 1)))
