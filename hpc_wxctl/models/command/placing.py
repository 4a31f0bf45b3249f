"""A netCDF variable as (time, z, y, x) on ascending axes in metres, and the way back."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.axes import ALONG, axis_of, on_axes
from hpc_wxctl.inputs.netcdf import read_netcdf
from hpc_wxctl.inputs.text import warn_once
from hpc_wxctl.inputs.units import factor, units_of

AXES = "tzyx"
_INDICES = {"i": "x", "j": "y", "k": "z"}


@dataclass(frozen=True, eq=False)
class Layout:
    """How a variable's dimensions lie."""

    axes: tuple[str, ...]  # of each dimension; "" for one of length 1 that is none of them
    flipped: str  # the axes that the file has in descending order

    def placed(self, stored: Array) -> Array:
        present = [axis for axis in self.axes if axis]
        values = stored.reshape([n for n, a in zip(stored.shape, self.axes, strict=True) if a])
        absent = [axis for axis in AXES if axis not in present]
        values = values[(..., *[None] * len(absent))]
        return np.flip(values.transpose(*map((present + absent).index, AXES)), self._flips)

    def stored(self, placed: Array) -> Array:
        """The inverse."""
        present = [AXES.index(axis) for axis in self.axes if axis]
        values = np.moveaxis(np.flip(placed, self._flips), present, range(len(present)))
        return values.reshape([placed.shape[AXES.index(axis)] if axis else 1 for axis in self.axes])

    def latest(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """The index of the last record. netCDF4 writes nothing to `-1:` of an unlimited axis."""
        pairs = zip(self.axes, shape, strict=True)
        return tuple(slice(length - 1 if axis == "t" else 0, length) for axis, length in pairs)

    @property
    def _flips(self) -> tuple[int, ...]:
        return tuple(map(AXES.index, self.flipped))


@dataclass(frozen=True, eq=False)
class Placed:
    values: Array  # (time, z, y, x), with NaN where it has none
    units: str
    layout: Layout
    points: dict[str, Array]  # along z, y and x: in metres, or else numbers from 0
    in_metres: str  # the axes that are
    lon: Array | None  # as in `Field`
    lat: Array | None

    @property
    def length_units(self) -> str:
        long = [axis for axis in "yx" if len(self.points[axis]) > 1] or ["z"]
        return "m" if set(long) <= set(self.in_metres) else "1"


def read_placed(path: Path, name: str) -> Placed:
    label, given = f"{name} in {path.name}", read_netcdf(path, name)
    if not hasattr(given, "dims"):  # it has no dimension at all
        zero = {axis: np.zeros(1) for axis in "zyx"}
        return Placed(np.reshape(given, (1,) * 4), "", Layout((), ""), zero, "", None, None)
    times = {dim for dim in given.dims if _axis(given[dim]) == "t"}
    tracks = [
        key
        for key, each in given.coords.items()
        if key not in times and each.dims and times >= {*each.dims}
    ]
    field = on_axes(given.drop_vars(tracks), label, np.nan)  # such as a storm's x and y in time
    if field.shape != given.shape:
        raise InputError(f"{label} is a list of points, and not a grid")
    axes = _axes(field, label)
    points, flipped, in_metres = {axis: np.zeros(1) for axis in "zyx"}, "", ""
    for dim, axis in zip(field.dims, axes, strict=True):
        if axis in points:
            upward, metres = _along(field[dim], axis, label)
            flipped += axis * bool(upward[0] > upward[-1])
            points[axis] = np.sort(upward) * metres if metres else np.arange(float(len(upward)))
            in_metres += axis * bool(metres)
    layout = Layout(axes, flipped)
    lon, lat = (_degrees(field, angle, layout) for angle in ("lon", "lat"))
    lon, lat = (None, None) if lon is None or lat is None else (lon, lat)
    return Placed(layout.placed(field.values), units_of(field), layout, points, in_metres, lon, lat)


def _axes(field: Any, label: str) -> tuple[str, ...]:
    """Dimensions that nothing identifies take the free ones of z, y and x, from the last back."""
    axes = [_axis(field[dim]) for dim in field.dims]
    if twice := {axis for axis in axes if axis and axes.count(axis) > 1}:
        raise InputError(f"{label} has two dimensions along {min(twice)}")
    unknown = [n for n, axis in enumerate(axes) if not axis and field.shape[n] > 1]
    free = [axis for axis in "zyx" if axis not in axes]
    if len(unknown) > len(free):
        raise InputError(
            f"{label} has a dimension {field.dims[unknown[0]]} beside time, z, y and x"
        )
    for number in reversed(unknown):
        axes[number] = free.pop()
        warn_once(
            f"{label}: nothing says what {field.dims[number]} is, so it is taken as {axes[number]}"
        )
    return tuple(axes)


def _axis(coordinate: Any) -> str:
    units, name = units_of(coordinate), str(coordinate.name).lower()
    if re.fullmatch(r"t|x?times?\w*|records?", name) or " since " in units:
        return "t"
    axis = axis_of(coordinate) or _INDICES.get(name) or "z" * bool(units and factor(units, "Pa"))
    return ALONG.get(axis, axis)


def _along(coordinate: Any, axis: str, label: str) -> tuple[Array, float | None]:
    """Values that grow upwards, northwards or eastwards, and what turns them into any metres."""
    values, units = coordinate.values.astype(float), units_of(coordinate)
    values = np.unwrap(values, period=360) if axis_of(coordinate) == "lon" else values
    if not ((np.diff(values) > 0).all() or (np.diff(values) < 0).all()):
        raise InputError(f"{coordinate.name} of {label} neither rises nor falls throughout")
    metres = factor(units, "m") if units else None
    pressure = axis == "z" and units and factor(units, "Pa")
    downward = pressure or str(coordinate.attrs.get("positive")).lower() == "down"
    return -values if downward else values, metres


def _degrees(field: Any, angle: str, layout: Layout) -> Array | None:
    found = next((each for each in field.coords.values() if axis_of(each) == angle), None)
    if found is None or not np.ptp(found.values):
        return None
    return layout.placed(found.broadcast_like(field).transpose(*field.dims).values)[-1, 0].copy()
