"""A user's field onto a model's grid: placed by its coordinates, and converted by its units.

A field is a NumPy array, which is placed by position, or an xarray `DataArray`. xarray and Pint
take half a second to load, so neither is imported until a field needs it.
"""

from __future__ import annotations

import functools
import logging
import math
import re
from typing import Any

import numpy as np
from scipy import sparse

from hpc_wxctl import limits
from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array, Field, Mask, Surface, cell_edges
from hpc_wxctl.inputs import globe

log = logging.getLogger(__name__)

Values = Any  # a NumPy array or a DataArray

SAME_POINT = 0.01  # of the spacing: coordinates that were rounded when saved still match
FINER = 1.25  # with more points than this to a cell, a field is averaged, not interpolated
# What programs write for "no value", besides NaN and numbers from 1e20 up.
MISSING = np.array([-99, -99.9, -99.99, -999, -999.9, -8888, -9999, -9999.9, -32767, -32768])
MISSING = np.r_[MISSING, -99999, -999999, -9.99e8, 9999, 9999.9, 32767, 65535, 99999, 999999]
_AXES = {
    "x": r"[cn]?x[hcu]?|easting|west_east\w*|projection_x_coordinate",
    "y": r"[cn]?y[hcv]?|northing|south_north\w*|projection_y_coordinate",
    "z": r"[cnolu]?z[hcw]?|p?lev(el)?|height|altitude|depth|bottom_top\w*",
    "lon": r"x?lon(g|gitude)?|degrees?_?e(ast)?",
    "lat": r"x?lat(itude)?|degrees?_?n(orth)?",
}
_ALONG = {"lon": "x", "lat": "y"}
_UNIT = re.compile(r"(?:(?:[^\W\d]|[°%])+(?:\^?[-+]?\d)?(?!\d)|[ */()])+")
_WATER = "1000 kg/m^3"


def axis_named(*names: object) -> str | None:
    """Which of x, y, z, lon and lat is meant by the first of these names that means any."""
    for name in names:
        for axis, pattern in _AXES.items():
            if re.fullmatch(pattern, str(name), re.IGNORECASE):
                return axis
    return None


def is_labelled(values: object) -> bool:
    return hasattr(values, "dims") and hasattr(values, "coords")


def labelled(values: Array, dims: Any = None, coords: Any = None, units: str = "") -> Values:
    """A `DataArray`, or the array itself if there is nothing to label it with."""
    if not (dims or units):
        return values
    import xarray

    return xarray.DataArray(values, coords, dims, attrs={"units": units})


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


def units_of(field: Values) -> str:
    """The units that a field, a coordinate or a dict of attributes states, if any."""
    given = field if isinstance(field, dict) else getattr(field, "attrs", {})
    attributes = {str(key).lower(): value for key, value in given.items()}
    units = str(attributes.get("units", attributes.get("unit", ""))).strip()
    return "" if units in ("1", "-") else units


def factor(units: str, wanted: str) -> float | None:
    """What turns an amount in `units` into one in `wanted`, if anything does.

    Amounts are differences, so a degree Celsius is a kelvin. Water's mass per area is its depth.
    """
    if units in ("", wanted):
        return 1.0
    target = _amount(wanted)
    for amount in (_amount(units), _amount(units.lower())):
        if amount is not None and target is not None:
            water = _registry()(_WATER)
            for ratio in (amount / target, amount / target / water, amount / target * water):
                if ratio.dimensionless:
                    return float(f"{ratio.m_as(''):.15g}")
    return None


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _amount(units: str) -> Any:
    """One of a unit written as netCDF files do: "kg m-2", "kg/m2", "kg.m**-2" or "m of water"."""
    text = re.sub(r" of water.*", "", units).replace("**", "^").replace(".", " ")
    text = text.translate(str.maketrans("⁻¹²³·", "-123 "))
    if len(text) > limits.WORD_LENGTH or not _UNIT.fullmatch(text):
        return None
    try:
        unit = _registry().parse_units(re.sub(r"\^?([-+]?\d)", r"**\1", text))
        return _registry().Quantity(1.0, unit) - _registry().Quantity(0.0, unit)
    except Exception:  # Pint's parser raises errors of many kinds
        return None


@functools.cache
def warn_once(message: str) -> None:
    """A problem is posed more than once: before any run, and again for each solve."""
    log.warning("%s", message)


def placed(field: Values, grid: Field | Surface, label: str, regrid: bool = True) -> Array:
    """The field as (layers, y, x) on a surface, or as (layers, z, y, x). Most have one layer."""
    axes = "zyx" if isinstance(grid, Field) else "yx"
    shape = tuple(len(getattr(grid, axis)) for axis in axes)
    if is_labelled(field):
        field = _by_degrees(field, grid, label, regrid)
        field = _by_coordinates(_unstacked(field, label), grid, axes, label, regrid)
    size, fitting = math.prod(shape), (long_axes(shape), long_axes((math.prod(shape),)))
    in_a_line = _is_a_line(grid, axes) and field.size == size
    if not (
        in_a_line or long_axes(field.shape) in fitting or long_axes(field.shape)[1:] in fitting
    ):
        raise misshapen(label, field, f"the grid is ({', '.join(axes)}) = {shape}")
    return np.reshape(field, (-1, *shape))


def one_layer(field: Values, grid: Field | Surface, label: str, regrid: bool = True) -> Array:
    """The field as (y, x) or (z, y, x)."""
    layers = placed(field, grid, label, regrid)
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


def _axis_of(coordinate: Values) -> str | None:
    about = coordinate.attrs
    names = about.get("units"), about.get("standard_name"), coordinate.name, about.get("axis")
    return axis_named(*names)


def _unstacked(field: Values, label: str) -> Values:
    """A list of points, each with its coordinates, as a grid with NaN where there is none."""
    for dim in field.dims:
        along = [c for c in field.coords.values() if c.dims == (dim,) and _axis_of(c)]
        if not along or _axis_of(field[dim]):
            continue
        if {"x", "y"} & set(map(_axis_of, along)):
            along = [c for c in along if _axis_of(c) not in _ALONG]
        points, indices = zip(*(np.unique(c, return_inverse=True) for c in along), strict=True)
        field, shape = field.transpose(..., dim), tuple(map(len, points))
        if math.prod(field.shape[:-1] + shape) > limits.ARRAY_VALUES:
            raise InputError(f"the points of {label} do not lie on a grid")
        cells, counts = np.unique(np.ravel_multi_index(indices, shape), return_counts=True)
        if counts.max() > 1:
            twice = zip(along, points, np.unravel_index(cells[counts.argmax()], shape), strict=True)
            place = ", ".join(f"{c.name} {values[i]:g}" for c, values, i in twice)
            raise InputError(f"{label} has {counts.max()} values at {place}")
        values = np.full(field.shape[:-1] + shape, np.nan)
        values[(..., *indices)] = field.values
        coords = {c.name: (c.name, p, c.attrs) for c, p in zip(along, points, strict=True)}
        kept = {name: field[name] for name in field.dims[:-1] if name in field.coords}
        return _unstacked(labelled(values, (*field.dims[:-1], *coords), coords | kept), label)
    return field


def _by_degrees(field: Values, grid: Field | Surface, label: str, regrid: bool) -> Values:
    """The field on the grid's (y, x), if both have degrees: a nested domain has its own metres."""
    names = {_axis_of(each): name for name, each in field.coords.items() if each.size > 1}
    if grid.lon is None or grid.lat is None or not {"lon", "lat"} <= names.keys():
        return field
    field, lon, lat = _with_plane_last(field, names["lon"], names["lat"], grid.lon.flat[0])
    if not np.isfinite(lon + lat).all():
        raise InputError(f"{names['lon']} or {names['lat']} of {label} has a missing value")
    points, cells = globe.on_globe(lon, lat), globe.on_globe(grid.lon, grid.lat)
    numbers, same = globe.nearest(points, cells)
    others, values = field.dims[: -lon.ndim], field.values
    picked = np.where(same, values.reshape(*values.shape[: -lon.ndim], -1)[..., numbers], np.nan)
    spans = (
        f"{label} has {lon.size:,} points at {globe.extent(lon, lat)}, and the grid has "
        f"{same.size:,} at {globe.extent(grid.lon, grid.lat)}"
    )
    if lon.ndim == 2:
        positions, steps = globe.located(points, cells, numbers)
        finer, middle = globe.widths(steps).max() > FINER, (np.array(lon.shape) - 1) / 2
        if finer or not same.all():
            _may_regrid(spans, (abs(positions - middle) <= middle + 0.5).all(), regrid, finer)
            picked = (
                globe.averaged(values, positions, steps)
                if finer
                else globe.interpolated(values, positions)
            )
    elif same.sum() < lon.size:  # a list of points, not all of them cells
        sides = len(np.unique(lon)), len(np.unique(lat))
        if lon.size < max(2 * max(sides), math.prod(sides) / 4):
            raise InputError(
                f"{spans}. They are neither its cells nor a grid of longitudes and latitudes: "
                "grid them first, or save their degrees with more digits"
            )
        metres = [names[axis] for axis in "yx" if axis in names]
        return _by_degrees(_unstacked(field.drop_vars(metres), label), grid, label, regrid)
    kept = {dim: field[dim].variable for dim in others if dim in field.coords}
    return labelled(picked, (*others, "y", "x"), kept)


def _with_plane_last(field: Values, lon: str, lat: str, near: float) -> tuple[Values, Array, Array]:
    """The field and its degrees. A map's are put in order, with the seam far from `near`."""
    if field[lon].ndim == field[lat].ndim == 1 and field[lon].dims != field[lat].dims:
        once = np.unique((field[lon].values - near + 180) % 360, return_index=True)[1]
        field = field.isel({field[lon].dims[0]: once}).sortby(lat)
    east, north = (field[name].variable.astype(float) for name in (lon, lat))
    east, north = (east + 0 * north).squeeze(), (north + 0 * east).squeeze()
    return field.transpose(..., *east.dims), east.values, north.transpose(*east.dims).values


def _may_regrid(spans: str, covered: bool, allowed: bool, finer: bool) -> None:
    """Refuse a field on another grid with the remedy, or else warn of what is done to it."""
    if not covered:
        raise InputError(f"{spans}. Its coordinates must cover the grid: correct or extend them")
    if not allowed:
        raise InputError(f"{spans}. Put it on the grid first, as xarray's interp_like does")
    warn_once(f"{spans}, so it was {'averaged' if finer else 'interpolated'} onto the grid")


def _by_coordinates(
    field: Values, grid: Field | Surface, axes: str, label: str, regrid: bool
) -> Array:
    """The values with the grid's axes last and in order, at the grid's points."""
    dims: dict[str, Any] = {}
    for dim in field.dims:
        axis = _axis_of(field[dim]) or ""
        if (axis := _ALONG.get(axis, axis)) in tuple(axes) and axis not in dims:
            dims[axis] = dim
        elif field.sizes[dim] == 1:
            field = field.squeeze(dim, drop=True)
        elif axes == "yx" and (axis == "z" or "time" in str(dim).lower()):
            raise misshapen(label, field, f"it must hold one {dim}; select or sum along it first")
    others = [dim for dim in field.dims if dim not in dims.values()]
    unnamed = [axis for axis in axes if axis not in dims and len(getattr(grid, axis)) > 1]
    guessed = dict(zip(unnamed[::-1], others[::-1], strict=False)) if dims else {}
    field = field.transpose(..., *(dim for a in axes if (dim := (dims | guessed).get(a))))
    values = field.values
    for axis, dim in dims.items():
        if dim in field.coords and field[dim].dtype.kind in "iuf":
            weights = _weights(field[dim], getattr(grid, axis), grid.length_units, label, regrid)
            moved = np.moveaxis(values, field.dims.index(dim), 0)
            taken = (weights @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
            values = np.moveaxis(taken, 0, field.dims.index(dim))
        length, wanted = values.shape[field.dims.index(dim)], len(getattr(grid, axis))
        if length != wanted and len(long_axes(values.shape)) > 1 and not _is_a_line(grid, axes):
            raise misshapen(label, field, f"the grid has {wanted:,} along {axis}")
    return values


def _weights(
    coordinate: Values, target: Array, length_units: str, label: str, regrid: bool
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
    metres = None if _axis_of(coordinate) in _ALONG else factor(units, "m")
    points = given * (metres or 1)
    if (same := matching(points, target)) is not None:
        return ascending[same]
    if not units and any(np.array_equal(given, n + np.arange(len(target))) for n in (0, 1)):
        return ascending  # cells counted from 0 or 1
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
    _may_regrid(spans, covers(points, target), regrid, finer)
    return (_overlaps(points, edges) if finer else interpolation(points, target)) @ ascending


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


def _overlaps(points: Array, edges: Array) -> sparse.csr_matrix:
    """The mean over each cell between `edges`, by how much of it each point's own cell fills."""
    own, (low, high) = cell_edges(points), np.sort([edges[:-1], edges[1:]], axis=0)[..., None]
    share = (np.minimum(high, own[1:]) - np.maximum(low, own[:-1])) / (high - low)
    share[share < 1e-6] = 0  # a rounded edge must not bring in a neighbour's missing value
    return sparse.csr_matrix(share / share.sum(axis=1, keepdims=True))
