"""Which of a labelled field's coordinates are its axes, and what to do about those that are not."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.text import warn_once
from hpc_wxctl.inputs.units import factor, units_of

Values = Any  # a NumPy array or a DataArray

ALONG = {"lon": "x", "lat": "y"}
# Words that go with an axis's name, as in POINT_X, xcoord, nav_lon and XLAT_M.
_WORD = (
    r"(?:point|coord(?:inate)?s?|cent(?:er|re|roid)|cell|pos(?:ition)?|projection|utm|nav|wgs84)"
)
_BEFORE, _AFTER = rf"(?:{_WORD}[-_. ]?)?", rf"(?:[-_. ]?{_WORD}|[-_. ](?:k?m|deg|dd|rho|[cuv]))?"
_AXES = {
    "lon": rf"{_BEFORE}(?:x?lon(?:g|gitude)?s?|lng){_AFTER}|degrees?_?e(ast)?|経度",
    "lat": rf"{_BEFORE}x?lat(?:itude)?s?{_AFTER}|degrees?_?n(orth)?|緯度",
    "x": rf"{_BEFORE}(?:[cn]?x[hcfu]?|easting){_AFTER}|west_east\w*|ni(p1)?",
    "y": rf"{_BEFORE}(?:[cn]?y[hcfv]?|northing){_AFTER}|south_north\w*|nj(p1)?",
    "z": r"[cnolu]?z[hcfw]?|p?lev(el)?|height|altitude|depth|bottom_top\w*|nk(p1)?",
}
WHOLE = 0.1  # of the spacing: rounded coordinates still lie a whole number of steps apart


def axis_named(*names: object) -> str | None:
    """Which of x, y, z, lon and lat is meant by the first of these names that means any."""
    for name in names:
        for axis, pattern in _AXES.items():
            if re.fullmatch(pattern, str(name), re.IGNORECASE):
                return axis
    return None


def axis_described(name: object, about: Mapping[str, Any]) -> str | None:
    """The axis of a variable with this name and these attributes."""
    first, last = ("units", "standard_name"), ("axis", "_CoordinateAxisType", "long_name")
    return axis_named(*map(about.get, first), name, *map(about.get, last))


def axis_of(coordinate: Values) -> str | None:
    return axis_described(coordinate.name, coordinate.attrs)


def is_numeric(coordinate: Values) -> bool:
    return coordinate.dtype.kind in "iuf"


def counts_cells(coordinate: Values) -> bool:
    """Whether it only numbers its points, from 0 or 1 and in any order."""
    if units_of(coordinate) or coordinate.ndim != 1 or not is_numeric(coordinate):
        return False
    first = np.sort(coordinate.values) - np.arange(coordinate.size)
    return bool((first == 0).all() or (first == 1).all())


def on_axes(field: Values, label: str, absent: float, even: bool = False) -> Values:
    """The field with each axis that it has coordinates for as a dimension of its own.

    Those may be named apart from their dimensions, as `yc(y)` is, or be repeated over a plane, or
    belong to a list of points. Where a list has no point, the value is `absent`; with `even`, whole
    rows that it skips are put back.
    """
    for dim in field.dims:
        if field[dim].dtype.kind in "OSU":  # as pandas leaves the numbers in a heading
            with suppress(TypeError, ValueError):
                field = field.assign_coords({dim: field[dim].astype(float)})
    planes = [c for c in field.coords.values() if c.ndim > 1 and axis_of(c) not in ALONG]
    field = field.assign_coords({c.name: _without_repeats(c.variable) for c in planes})
    for dim in field.dims:
        own, along = axis_of(field[dim]), _axes_along(field, dim)
        if own:
            along = [c for c in along if axis_of(c) == ALONG.get(own, own)]
        if len(along) > 1:
            field = _unstacked(field, dim, along, label, absent, even)
        elif along and along[0].name != dim:
            field = field.swap_dims({dim: along[0].name})
    return field


def _without_repeats(variable: Any) -> Any:
    """A coordinate without the dimensions along which it does not change, as from a meshgrid."""
    for dim in sorted(variable.dims, key=variable.sizes.get, reverse=True):
        if variable.ndim > 1 and (variable == variable.isel({dim: 0})).all():
            variable = variable.isel({dim: 0})
    return variable


def _axes_along(field: Values, dim: Any) -> list[Values]:
    """The best coordinate for each axis: metres before degrees or counts, then the dimension's."""
    along = [c for c in field.coords.values() if c.dims == (dim,) and is_numeric(c)]
    best: dict[str, Values] = {}
    for each in sorted(along, key=lambda c: (counts_cells(c), c.name != dim)):
        axis = axis_of(each)
        if axis and (axis in ALONG or each.name == dim or factor(units_of(each), "m")):
            best.setdefault(axis, each)
    in_metres = {"x", "y"} & best.keys()
    return [each for axis, each in best.items() if not (in_metres and axis in ALONG)]


def _unstacked(
    field: Values, dim: Any, along: list[Values], label: str, absent: float, even: bool
) -> Values:
    """A list of points, each with its coordinates, as a grid."""
    for each in along:
        if not np.isfinite(each.values).all():
            raise InputError(f"{each.name} of {label} has a missing value")
    points, indices = zip(*(_lattice(c.values, even) for c in along), strict=True)
    field, shape = field.transpose(..., dim), tuple(map(len, points))
    if math.prod(field.shape[:-1] + shape) > limits.ARRAY_VALUES:
        raise InputError(f"the points of {label} do not lie on a grid")
    cells, counts = np.unique(np.ravel_multi_index(indices, shape), return_counts=True)
    if counts.max() > 1:
        twice = zip(along, points, np.unravel_index(cells[counts.argmax()], shape), strict=True)
        place = ", ".join(f"{c.name} {values[i]:g}" for c, values, i in twice)
        raise InputError(f"{label} has {counts.max()} values at {place}")
    values = np.full(field.shape[:-1] + shape, absent)
    values[(..., *indices)] = field.values
    coords = {c.name: (c.name, p, c.attrs) for c, p in zip(along, points, strict=True)}
    kept = {name: c.variable for name, c in field.coords.items() if dim not in c.dims}
    return type(field)(values, kept | coords, (*field.dims[:-1], *coords))


def _lattice(given: Array, even: bool) -> tuple[Array, Any]:
    """The distinct values, and the place of each given one among them."""
    points, indices = np.unique(given, return_inverse=True)
    if even and len(points) > 2:
        steps = np.diff(points) / np.diff(points).min()
        places = np.r_[0, np.cumsum(np.rint(steps))].astype(int)
        if (abs(steps - np.rint(steps)) < WHOLE * np.sqrt(steps)).all() and places[-1] < 10**5:
            return np.interp(np.arange(places[-1] + 1), places, points), places[indices]
    return points, indices


def check_order(field: Values, dim: Any, axis: str, label: str, strict: bool) -> None:
    """Account for the coordinates along a dimension that is placed by position all the same.

    Each is named in a warning, or with `strict` refused if it contradicts the position. `axis` is
    empty for a flat list of cells.
    """
    for name, each in field.coords.items():
        own = axis_of(each) or ""
        if dim not in each.dims or field.sizes[dim] < 2 or not is_numeric(each):
            continue
        if each.ndim > 1 and axis and ALONG.get(own, own) != axis:
            continue
        values = each.transpose(dim, ...).values.astype(float)
        steps = np.diff(values, axis=0)
        if (values == values.flat[0]).all() or (not own and (steps == 1).all()):
            continue  # it says nothing, as an idealised run's latitude, or only counts
        if name == dim and own:
            continue
        is_length = not own and units_of(each) and factor(units_of(each), "m")
        ascends = (steps > 0).mean() > 0.5 if own else (steps > 0).all()
        if not own and name != dim and not ascends and not (steps < 0).all():
            continue  # some other quantity
        why = (
            "is in degrees, and the model has no map projection or the field lacks the other angle"
            if own in ALONG
            else "does not hold the grid's points along any one axis"
        )
        if strict and axis != "z" and (is_length or not ascends):
            raise InputError(
                f"{name} of {label} {why}, and by position the field may lie turned or elsewhere; "
                "give it the model's x and y as coordinates"
            )
        warn_once(f"{name} of {label} {why}, so the field was placed by position")
