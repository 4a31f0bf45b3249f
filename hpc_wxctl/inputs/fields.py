"""A user's field onto a model's grid: placed by its coordinates, and converted by its units.

A field is a NumPy array, which is placed by position, or an xarray `DataArray`. xarray and Pint
take half a second to load, so neither is imported until a field needs it.
"""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
from scipy import sparse

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Field, Mask, Surface, cell_edges
from hpc_wxctl.inputs import globe
from hpc_wxctl.inputs.axes import (
    ALONG,
    Values,
    axis_of,
    check_order,
    counts_cells,
    is_numeric,
    on_axes,
)
from hpc_wxctl.inputs.text import warn_once
from hpc_wxctl.inputs.units import factor, units_of

# How a field meets another grid: it is only cut to it; or it is also averaged or interpolated; or,
# as a mask, it may also leave cells out; or, as a list of a mask's cells, it holds no others.
Fit = Literal["cut", "regrid", "mask", "cells"]

SAME_POINT = 0.01  # of the spacing: coordinates that were rounded when saved still match
FINER = 1.25  # with more points than this to a cell, a field is averaged, not interpolated
# What programs write for "no value", besides NaN and numbers from 1e20 up.
MISSING = np.array([-99, -99.9, -99.99, -999, -999.9, -8888, -9999, -9999.9, -32767, -32768])
MISSING = np.r_[MISSING, -99999, -999999, -9.99e8, 9999, 9999.9, 32767, 65535, 99999, 999999]
HALF = 0.5 - 1e-9  # of a cell, which a mask on another grid must cover


def is_labelled(values: object) -> bool:
    return hasattr(values, "dims") and hasattr(values, "coords")


def labelled(values: Array, dims: Any = None, coords: Any = None, units: str = "") -> Values:
    """A `DataArray`, or the array itself if there is nothing to label it with."""
    if not (dims or units):
        return values
    import xarray

    return xarray.DataArray(values, coords, dims, attrs={"units": units})


def check_numbers(stored: Any, label: str) -> None:
    """Refuse a stored array that can't be a field, before it is read."""
    if np.dtype(stored.dtype).kind not in "biuf":
        raise InputError(f"{label} holds {np.dtype(stored.dtype).name}, not real numbers")
    if stored.size > limits.ARRAY_VALUES:
        raise InputError(
            f"{label} has {stored.size:,} values, above the limit of {limits.ARRAY_VALUES:,}"
        )


def as_field(given: Any) -> Values:
    """A copy in double precision with NaN for what is masked, keeping any labels and units."""
    if hasattr(given, "to_xarray"):  # from pandas
        import xarray

        given = xarray.DataArray(given)
    data = given.data if is_labelled(given) else given
    units = str(getattr(data, "units", ""))  # of a Pint quantity
    plain = getattr(data, "magnitude", data)
    values = np.ma.filled(np.ma.array(plain, dtype=np.float64, copy=True), np.nan)
    if is_labelled(given):
        return given.copy(data=values).assign_attrs({"units": units} if units else {})
    return labelled(values, units=units)


def relabelled(field: Values, values: Any) -> Values:
    """Other values under the same labels."""
    return field.copy(data=values.astype(float)) if is_labelled(field) else values.astype(float)


def is_marked(field: Values) -> Mask:
    """Where a number stands for "no value"."""
    values = np.asarray(field)
    with np.errstate(over="ignore"):
        return np.isin(values.astype("f4"), MISSING.astype("f4")) | (np.abs(values) >= 1e20)


def blanked(field: Values) -> Values:
    """The field with NaN in place of such numbers."""
    return relabelled(field, np.where(is_marked(field), np.nan, field))


def placed(field: Values, grid: Field | Surface, label: str, fit: Fit = "regrid") -> Array:
    """The field as (layers, y, x) on a surface, or as (layers, z, y, x). Most have one layer."""
    axes = "zyx" if isinstance(grid, Field) else "yx"
    shape = tuple(len(getattr(grid, axis)) for axis in axes)
    if is_labelled(field):
        field = _by_degrees(field, grid, label, fit)
        field = _by_coordinates(on_axes(field, label, _absent(fit)), grid, axes, label, fit)
    size, fitting = math.prod(shape), (long_axes(shape), long_axes((math.prod(shape),)))
    in_a_line = _is_a_line(grid, axes) and field.size == size
    if not (
        in_a_line or long_axes(field.shape) in fitting or long_axes(field.shape)[1:] in fitting
    ):
        raise misshapen(label, field, f"the grid is ({', '.join(axes)}) = {shape}")
    return np.reshape(field, (-1, *shape))


def one_layer(field: Values, grid: Field | Surface, label: str, regrid: bool = True) -> Array:
    """The field as (y, x) or (z, y, x)."""
    return _only(placed(field, grid, label, "regrid" if regrid else "cut"), field, label)


def inside_mask(mask: Values, surface: Surface, label: str) -> Mask:
    """The cells of which the mask's non-zero values cover at least half. It may be cropped."""
    values = np.nan_to_num(np.asarray(blanked(mask)))
    kinds = np.unique(values[values != 0])
    if kinds.tolist() == [1, 255]:
        warn_once(f"{label} holds 255 beside 1, which was taken to mark no value, and so outside")
        values = values == 1
    elif len(kinds) > 1 and (kinds[0] < 0 or kinds[-1] == 255 or values.all()):
        warn_once(
            f"{label} holds values from {kinds[0]:g} to {kinds[-1]:g}, and all but 0 count as "
            "inside; if one of them means outside, write 0 for it"
        )
    fit: Fit = "cells" if values.ndim == 1 and values.all() else "mask"
    return _only(placed(relabelled(mask, values != 0), surface, label, fit), mask, label) >= HALF


def lowest_in(field: Values, surface: Surface, label: str, floor: float) -> Array:
    """At each cell, the mean of the values below `floor` that go into it, or else 0.

    A radar's −3 for no coverage would otherwise be lost in an average with the rain beside it.
    """
    values = np.asarray(field)
    low = values < floor
    if not low.any():
        return np.zeros(surface.shape)
    total, share = (
        one_layer(relabelled(field, each), surface, label)
        for each in (np.where(low, values, 0), low)
    )
    return total / np.where(share > 0, share, 1)


def _absent(fit: Fit) -> float:
    """The value of a cell that the field leaves out."""
    return 0.0 if fit in ("mask", "cells") else np.nan


def _only(layers: Array, field: Values, label: str) -> Array:
    if len(layers) != 1:
        raise misshapen(label, field, f"one field of shape {layers.shape[1:]} is needed")
    return layers[0]


def misshapen(label: str, field: Values, need: str) -> InputError:
    named = is_labelled(field) and "dim_0" not in field.dims
    return InputError(
        f"{label} has shape {dict(field.sizes) if named else field.shape}, but {need}"
    )


def long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _is_a_line(grid: Field | Surface, axes: str) -> bool:
    """Whether the grid only numbers its points, whose true shape is then unknown."""
    return grid.length_units == "1" and sum(len(getattr(grid, axis)) > 1 for axis in axes) < 2


def _by_degrees(field: Values, grid: Field | Surface, label: str, fit: Fit) -> Values:
    """The field on the grid's (y, x), if both have degrees: a nested domain has its own metres."""
    if grid.lon is None or grid.lat is None:
        return field
    field, cropped = _with_degrees_named(field, grid.lon, grid.lat, label), _absent(fit) == 0
    coords = [each for each in field.coords.values() if each.size > 1 or (cropped and each.ndim)]
    coords = list(filter(is_numeric, coords))
    names = {axis_of(each): each.name for each in coords}
    if not {"lon", "lat"} <= names.keys():
        if "projection" in field.attrs:
            warn_once(
                f"{label} has a map projection ({field.attrs['projection']}) but no longitudes and "
                "latitudes, so its x and y were taken to be the model's own"
            )
        return field
    east, north = (field[names[axis]].values for axis in ("lon", "lat"))
    if abs(north).max() > 91 or (east.size > 1 and np.ptp(east) == np.ptp(north) == 0):
        return field  # GDAL calls unknown lengths lon and lat, and an idealised run has zeros
    field, lon, lat = _with_plane_last(field, names["lon"], names["lat"], grid.lon.flat[0])
    if not np.isfinite(lon + lat).all():
        raise InputError(f"{names['lon']} or {names['lat']} of {label} has a missing value")
    points, cells = globe.on_globe(lon, lat), globe.on_globe(grid.lon, grid.lat)
    numbers, same = globe.nearest(points, cells)
    others, values = field.dims[: -lon.ndim], field.values
    flat = values.reshape(*values.shape[: -lon.ndim], -1)
    picked = np.where(same, flat[..., numbers], _absent(fit))
    spans = (
        f"{label} has {lon.size:,} points at {globe.extent(lon, lat)}, and the grid has "
        f"{same.size:,} at {globe.extent(grid.lon, grid.lat)}"
    )
    if lon.ndim == 2:
        positions, steps = globe.located(points, cells, numbers)
        finer, middle = globe.widths(steps).max() > FINER, (np.array(lon.shape) - 1) / 2
        covered = (abs(positions - middle) <= middle + 0.5).all(axis=-1)
        if cropped and covered.any() and not covered.all():
            if finer or (covered != same).any():
                warn_once(f"{spans}, so what it does not cover is outside")
                edged = np.pad(values, [(0, 0)] * len(others) + [(1, 1)] * 2)
                picked = globe.averaged(edged, positions + 1, steps)
        elif finer or not same.all():
            _may_regrid(spans, covered.all(), fit, finer)
            picked = (
                globe.averaged(values, positions, steps)
                if finer
                else globe.interpolated(values, positions)
            )
    elif same.sum() < lon.size:  # a list of points, not all of them cells
        sides = len(np.unique(lon)), len(np.unique(lat))
        if min(sides) < 2 or lon.size < max(2 * max(sides), math.prod(sides) / 4):
            raise InputError(
                f"{spans}. They are neither its cells nor a grid of longitudes and latitudes: "
                "grid them first, or save their degrees with more digits"
            )
        metres = [each.name for each in coords if axis_of(each) in ("x", "y")]
        field = on_axes(field.drop_vars(metres), label, _absent(fit), even=cropped)
        return _by_degrees(field, grid, label, fit)
    kept = {name: c.variable for name, c in field.coords.items() if set(c.dims) <= set(others)}
    kept = {name: c for name, c in kept.items() if c.ndim}
    return labelled(picked, (*others, "y", "x"), kept)


def _with_degrees_named(field: Values, lon: Array, lat: Array, label: str) -> Values:
    """A GIS calls degrees x and y. With no units they are degrees if they lie at the grid's."""
    found = {axis_of(each): each for each in field.coords.values() if is_numeric(each)}
    if "lon" in found or not all(a in found and not units_of(found[a]) for a in "xy"):
        return field
    x, y = (found[axis].values for axis in "xy")
    west, reach = x.min(), np.ptp(x)
    there = ((lon - west) % 360 <= reach) & (y.min() <= lat) & (lat <= y.max())
    from_origin = west <= 1 and y.min() <= 1  # as kilometres and counted cells are
    if from_origin or abs(x).max() > 360 or abs(y).max() > 90 or not there.any():
        return field
    warn_once(f"{found['x'].name} and {found['y'].name} of {label} were read as degrees")
    return field.assign_coords(lon=found["x"].variable, lat=found["y"].variable)


def _with_plane_last(field: Values, lon: str, lat: str, near: float) -> tuple[Values, Array, Array]:
    """The field and its degrees. A map's are put in order, with the seam far from `near`."""
    if field[lon].ndim == field[lat].ndim == 1 and field[lon].dims != field[lat].dims:
        once = np.unique((field[lon].values - near + 180) % 360, return_index=True)[1]
        field = field.isel({field[lon].dims[0]: once}).sortby(lat)
    east, north = (field[name].variable.astype(float) for name in (lon, lat))
    east, north = (east + 0 * north).squeeze(), (north + 0 * east).squeeze()
    if not east.ndim:  # a mask of one cell
        east, north = (each.set_dims(field[lon].dims[-1:]) for each in (east, north))
    lone = [dim for dim in field.dims if field.sizes[dim] == 1 and dim not in east.dims]
    field = field.squeeze(lone, drop=True)
    return field.transpose(..., *east.dims), east.values, north.transpose(*east.dims).values


def _may_regrid(spans: str, covered: bool, fit: Fit, finer: bool) -> None:
    """Refuse a field on another grid with the remedy, or else warn of what is done to it."""
    if not covered:
        raise InputError(f"{spans}. Its coordinates must cover the grid: correct or extend them")
    if fit == "cut":
        raise InputError(f"{spans}. Put it on the grid first, as xarray's interp_like does")
    warn_once(f"{spans}, so it was {'averaged' if finer else 'interpolated'} onto the grid")


def _by_coordinates(field: Values, grid: Field | Surface, axes: str, label: str, fit: Fit) -> Array:
    """The values with the grid's axes last and in order, at the grid's points."""
    dims: dict[str, Any] = {}
    for dim in field.dims:
        axis = axis_of(field[dim]) or ""
        if (axis := ALONG.get(axis, axis)) in tuple(axes) and axis not in dims:
            dims[axis] = dim
        elif field.sizes[dim] == 1:
            field = field.squeeze(dim, drop=True)
        elif axes == "yx" and (axis == "z" or "time" in str(dim).lower()):
            raise misshapen(label, field, f"it must hold one {dim}; select or sum along it first")
    guessed = _guessed(field, grid, axes, dims, label)
    field = field.transpose(..., *(dim for a in axes if (dim := (dims | guessed).get(a))))
    values, exact = field.values, grid.length_units != "1"
    if field.ndim and not dims | guessed:
        check_order(field, field.dims[-1], "", label, exact)
    for axis, dim in (dims | guessed).items():
        target = getattr(grid, axis)
        named = axis in dims and dim in field.coords and is_numeric(field[dim])
        coordinate = field[dim] if named else _matching_coordinate(field, dim, target, exact)
        if coordinate is None or counts_cells(coordinate):
            check_order(field.sortby(dim) if named else field, dim, axis, label, exact)
        if coordinate is not None:
            weights = _weights(coordinate, target, grid.length_units, label, fit)
            moved = np.moveaxis(values, field.dims.index(dim), 0)
            taken = (weights @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
            values = np.moveaxis(taken, 0, field.dims.index(dim))
        wrong = axis in dims and values.shape[field.dims.index(dim)] != len(target)
        if wrong and len(long_axes(values.shape)) > 1 and not _is_a_line(grid, axes):
            raise misshapen(label, field, f"the grid has {len(target):,} along {axis}")
    return values


def _guessed(
    field: Values, grid: Field | Surface, axes: str, dims: dict[str, Any], label: str
) -> dict[str, Any]:
    """By position, the dimension for each of the grid's axes that the field does not name."""
    others = [dim for dim in field.dims if dim not in dims.values()]
    lengths = {a: n for a in axes if a not in dims and (n := len(getattr(grid, a))) > 1}
    guessed = dict(zip([*lengths][::-1], others[::-1], strict=False))
    if not dims and {axis: field.sizes[dim] for axis, dim in guessed.items()} != lengths:
        return {}
    alike = len({lengths[axis] for axis in guessed}) < len(guessed)
    if alike and not all("dim_" in str(dim) for dim in guessed.values()):
        taken = ", ".join(f"{dim} as {axis}" for axis, dim in guessed.items())
        warn_once(f"{label} does not name its axes, so they were taken by position: {taken}")
    return guessed


def _matching_coordinate(field: Values, dim: Any, target: Array, exact: bool) -> Values | None:
    """A coordinate of an unknown name is an axis if it holds the grid's own points."""
    for each in field.coords.values():
        if exact and each.dims == (dim,) and is_numeric(each) and not axis_of(each):
            metres = factor(units_of(each), "m")
            if metres and matching(metres * np.sort(each.values), target) is not None:
                return each
    return None


def _weights(
    coordinate: Values, target: Array, length_units: str, label: str, fit: Fit
) -> sparse.csr_matrix:
    """The matrix that takes values along one coordinate to the grid's points on that axis."""
    name, units, given = coordinate.name, units_of(coordinate), coordinate.values.astype(float)
    order = np.argsort(given)
    given, ascending = given[order], sparse.identity(len(given), format="csr")[order]
    if not (np.isfinite(given).all() and np.diff(given).all()):
        raise InputError(f"{name} of {label} repeats a value, or has a missing one")
    if length_units == "1" or len(given) == len(target) == 1:
        if (np.diff(order) > 0).all() or factor(units or "m", "Pa"):
            return sparse.identity(len(given), format="csr")
        warn_once(f"{label} was turned so that {name} ascends; the grid has no coordinates")
        return ascending
    metres = None if axis_of(coordinate) in ALONG else factor(units, "m")
    points = given * (metres or 1)
    if (same := matching(points, target)) is not None:
        return ascending[same]
    if len(given) == len(target) and counts_cells(coordinate):
        return ascending
    if metres is None:
        raise InputError(
            f"{name} of {label} is in {units or 'degrees'}, and the grid's is in metres; give the "
            "field on the model's x and y, or on both lon and lat if the model has a map projection"
        )
    spans = (
        f"{name} of {label} has {len(given):,} points from {given[0]:g} to {given[-1]:g} "
        f"{units or '(no units, so m)'}, and the grid has {len(target):,} from "
        f"{target.min():g} to {target.max():g} m"
    )
    edges = cell_edges(target)
    finer = ((edges.min() < points) & (points < edges.max())).sum() > FINER * len(target)
    if fit == "cells" or (fit == "mask" and not covers(points, target)):
        shares = _cropped(points, target, listed=fit == "cells")
        if shares.sum() >= HALF:
            if (shares.data != 1).any() or shares.nnz < len(points):
                warn_once(f"{spans}, so what it does not cover is outside")
            return shares @ ascending
    _may_regrid(spans, covers(points, target), fit, finer)
    if not finer:
        return interpolation(points, target) @ ascending
    own = cell_edges(points)
    shares = _overlaps(own[:-1], own[1:], edges)
    return sparse.csr_matrix(shares / shares.sum(axis=1, keepdims=True)) @ ascending


def _cropped(points: Array, target: Array, listed: bool) -> sparse.csr_matrix:
    """The share of each of the grid's cells that each point of a mask fills.

    Points that are `listed` have gaps between them, so each is as wide as the least spacing.
    """
    edges = cell_edges(target)
    same = abs(points - target[:, None]) <= SAME_POINT * abs(np.diff(edges))[:, None]
    if same.any(axis=0).all() and (listed or np.ptp(same.argmax(axis=0)) < len(points)):
        return sparse.csr_matrix(same, dtype=float)
    own = cell_edges(points)
    half = np.diff(points).min(initial=np.ptp(own)) / 2
    starts, ends = (points - half, points + half) if listed else (own[:-1], own[1:])
    return sparse.csr_matrix(_overlaps(starts, ends, edges))


def matching(points: Array, target: Array) -> Any:
    """Where the target lies among ascending points, if it is an unbroken stretch of them."""
    nearest = np.rint(np.interp(target, points, np.arange(len(points)))).astype(int)
    slack = SAME_POINT * np.diff(points).min(initial=np.ptp(points))
    same = np.allclose(points[nearest], target, rtol=2e-7, atol=slack)  # as in single precision
    return nearest if same and (np.abs(np.diff(nearest)) == 1).all() else None


def covers(points: Array, target: Array) -> bool:
    """Whether ascending points reach the target's outermost, or their cells reach its cells."""
    slack = SAME_POINT * np.diff(points).min(initial=np.ptp(points))
    pairs = (points, target), (cell_edges(points), cell_edges(target))
    return any(own[0] - slack <= to.min() and to.max() <= own[-1] + slack for own, to in pairs)


def interpolation(points: Array, target: Array) -> sparse.csr_matrix:
    """Linear between ascending points, and constant beyond the outermost."""
    position = np.interp(target, points, np.arange(len(points)))
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    each, share = sparse.identity(len(points), format="csr"), position - below
    return sparse.csr_matrix(
        sparse.diags(1 - share) @ each[below] + sparse.diags(share) @ each[above]
    )


def _overlaps(starts: Array, ends: Array, edges: Array) -> Array:
    """The share of each cell between `edges` that each span from `starts` to `ends` fills."""
    low, high = np.sort([edges[:-1], edges[1:]], axis=0)[..., None]
    share = (np.minimum(high, ends) - np.maximum(low, starts)) / (high - low)
    share[share < 1e-6] = 0  # a rounded edge must not bring in a neighbour's missing value
    return share
