"""One variable of a user's netCDF file, with every coordinate and mark that the file gives it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.axes import Values, axis_described, axis_named
from hpc_wxctl.inputs.fields import check_numbers, labelled
from hpc_wxctl.inputs.text import reading, warn_once
from hpc_wxctl.inputs.units import units_of

_CLASSIC = (b"CDF\x01", b"CDF\x02")
NETCDF = (*_CLASSIC, b"CDF\x05", b"\x89HDF")
_MARK = re.compile(r"(code)?_?(fill|missing|no_?data)_?(val|value)?", re.IGNORECASE)

_EDGES = re.compile(r"(.+)_(?:bnds|bounds)")

Variables = dict[str, Any]  # by path, such as "Grid/precipitation"


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A whole netCDF file, whose variables give their values as they are stored."""
    import netCDF4

    try:
        with reading(path):
            _check_whole(path)
            with netCDF4.Dataset(path) as file:
                file.set_auto_maskandscale(False)
                yield file
    except RuntimeError as error:
        raise InputError(f"cannot read {path}: {error}") from None


def fields_in(file: Any) -> Variables:
    """Its variables that hold several numbers, and do not only say where others lie."""
    described = {word for each in file.variables.values() for word in _described(each)}
    return {
        name: each
        for name, each in file.variables.items()
        if _is_numeric(each) and each.size > 1 and name not in {*each.dimensions, *described}
        if not (_is_axis(each) or _EDGES.fullmatch(name))
    }


def read_netcdf(path: Path, name: str | None) -> Values:
    """The variable of that name or path in any letter case, or the only field in the file."""
    with opened(path) as file:
        variables = dict(_walk(file))
        stored = variables[_choose(variables, name, path)]
        dims = stored.dimensions
        if len(set(dims)) < len(dims):
            raise InputError(f"{stored.name} in {path} has one dimension twice: {dims}")
        values, coords = _numbers(stored, path), _coordinates(stored, variables, path)
        field = labelled(values, dims, coords or None, units_of(vars(stored)))
        if dims and "grid_mapping" in vars(stored):
            field.attrs["projection"] = stored.grid_mapping
        if {axis_described(key, about) for key, (*_, about) in coords.items()} <= {None, "z"}:
            _check_loose_axes(stored, variables, path)
        return field


def _check_whole(path: Path) -> None:
    """The netCDF library gives zeros for what a classic file has lost of its end; SciPy objects."""
    from scipy.io import netcdf_file

    try:
        with path.open("rb") as stream:
            if stream.read(4) in _CLASSIC:
                stream.seek(0)
                netcdf_file(stream, mmap=True).close()
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is a netCDF file that is cut short or damaged") from None


def _walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, each) for name, each in group.variables.items())
    for name, inner in group.groups.items():
        yield from _walk(inner, f"{prefix}{name}/")


def _choose(variables: Variables, name: str | None, path: Path) -> str:
    if name and name.lstrip("/") in variables:
        return name.lstrip("/")
    described = {word for each in variables.values() for word in _described(each)}
    held = [key for key, v in variables.items() if v.name not in {*v.dimensions, *described}]
    held = [key for key in held if not (_is_axis(variables[key]) or _EDGES.fullmatch(key))] or held
    held = [key for key in held if variables[key].ndim and _is_numeric(variables[key])] or held
    wanted = f"/{(name or '').lstrip('/').lower()}"
    matching = [key for key in held if name is None or f"/{key.lower()}".endswith(wanted)]
    if len(matching) == 1:
        return matching[0]
    cause = "needs the name of the variable to read" if matching else f"has no variable {name!r}"
    raise InputError(f"{path} {cause}; it holds {', '.join(held) or 'none'}")


def _described(variable: Any) -> list[str]:
    """The names of the variables that describe this one."""
    named = (str(vars(variable).get(key, "")) for key in ("bounds", "coordinates", "grid_mapping"))
    return [word.rpartition("/")[2] for word in " ".join(named).split()]


def _is_numeric(variable: Any) -> bool:
    return np.dtype(variable.dtype).kind in "iuf"


def _is_axis(variable: Any) -> bool:
    """Whether it holds coordinates. A lone `Y` may be the outputs, and a `depth` the rain."""
    axis, beside = axis_described(variable.name, vars(variable)), variable.group().variables
    if axis == variable.name or "axis" in vars(variable):
        return True
    if axis == "z" or (variable.name == "Y" and "X" not in beside):
        return variable.ndim == 1 < max(each.ndim for each in beside.values())
    return axis is not None


def _coordinates(stored: Any, variables: Variables, path: Path) -> dict[str, Any]:
    """All that may say where the values lie. Of two with one name, the nearer group's counts."""
    sizes, home = dict(zip(stored.dimensions, stored.shape, strict=True)), stored.group().path
    coords: dict[str, Any] = {}  # worked out from edges or text, for want of better
    found, described = {}, _described(stored)
    for each in sorted(variables.values(), key=lambda v: -len(v.group().path)):
        own = dict(zip(each.dimensions, each.shape, strict=True))
        dims = [dim for dim in each.dimensions if own[dim] == sizes.get(dim)]
        fits = dims and all(dim in dims or own[dim] == 1 for dim in own) and len(own) == each.ndim
        edged = _EDGES.fullmatch(each.name)
        if edged and dims and each.shape == (sizes[dims[0]], 2) and axis_named(edged[1]):
            coords.setdefault(edged[1], (dims[:1], _numbers(each, path).mean(axis=1), vars(each)))
        if each.dtype is str and each.dimensions == (each.name,) == tuple(dims):
            coords.setdefault(each.name, (dims, each[:], vars(each)))
        if each is stored or not fits or not _is_numeric(each):
            continue
        is_own, places = each.dimensions == (each.name,), each.name in described or _is_axis(each)
        if f"{home}/".startswith(f"{each.group().path.rstrip('/')}/"):
            places = places or is_own or each.ndim == 1 < stored.ndim
        elif is_own:  # of another group's own dimension
            continue
        name = each.name
        if name in sizes and dims != [name]:  # xarray keeps that name for the dimension's own
            name += "_coordinate"
        if places and (name not in found or each.group().path == home):
            values = _numbers(each, path).reshape([own[dim] for dim in dims])
            found[name] = (dims, values, vars(each))
    return coords | found


def _check_loose_axes(stored: Any, variables: Variables, path: Path) -> None:
    """Account for what places a file's fields, if it is not on this field's dimensions."""
    loose = {
        key: each
        for key, each in variables.items()
        if each is not stored and _is_numeric(each) and each.size > 1 and _is_axis(each)
        if axis_described(each.name, vars(each)) not in (None, "z")
    }
    turned = [
        key
        for key, each in variables.items()
        if each.name == "y_range"  # GMT's old format, whose first row is the north
        or "GeoTransform" in vars(each)
        or (key in loose and _descends(_numbers(each, path)))
    ]
    if turned:
        raise InputError(
            f"{path} is placed by {turned[0]}, which is not on the dimensions of {stored.name}, so "
            "the field may lie upside down; save it with x and y as its coordinates"
        )
    if loose:
        warn_once(
            f"{stored.name} in {path} was placed by position, since it does not share the "
            f"dimensions of {', '.join(loose)}"
        )


def _descends(values: Array) -> bool:
    """Whether it does so along the one of its last two dimensions along which it changes most."""
    rises = [np.diff(values, axis=n).mean() for n in range(values.ndim)[-2:] if values.shape[n] > 1]
    return max(rises, key=abs, default=0) < 0


def _numbers(variable: Any, path: Path) -> Array:
    """The unpacked values, with NaN where an attribute or netCDF's own fill value marks none.

    The library's own masking passes over a mark that is not of the variable's type, and takes
    255 in any unsigned bytes for one.
    """
    from netCDF4 import default_fillvals

    label, about = f"{variable.name} in {path}", vars(variable)
    check_numbers(variable, label)
    stored = np.asarray(variable[...])

    def stated(key: str, default: Any = ()) -> Any:
        given = about.get(key, default)
        try:
            if np.asarray(given).dtype.kind in "iuf":
                return np.ravel(given)
            words = " ".join(np.ravel(given).astype(str)).replace(",", " ").split()
            return np.array(words or np.ravel(default), float)
        except (TypeError, ValueError):
            raise InputError(f"{key} of {label} is {given!r}, which is not a number") from None

    def as_stored(numbers: Any) -> Any:
        if stored.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return numbers.astype(stored.dtype).astype(float)
        unsigned = stored.dtype.kind == "i" and str(about.get("_Unsigned")).lower() == "true"
        return numbers.astype(float) + unsigned * (numbers < 0) * 256.0**stored.itemsize

    packed = as_stored(stored)
    scale, offset = stated("scale_factor", np.int8(1))[:1], stated("add_offset", np.int8(0))[:1]
    precision = np.result_type(stored, scale, offset, np.float32)  # as CF and the library have it
    is_packed = bool((scale != 1).any() or offset.any())
    values = packed
    if is_packed:
        values = (packed.astype(precision) * scale[0] + offset[0]).astype(float)
    missing = np.zeros(stored.shape, bool)
    if "_FillValue" not in about and stored.dtype != np.uint8 and "_Unsigned" not in about:
        missing |= stored == np.array(default_fillvals[stored.dtype.str[1:]], stored.dtype)
    for key in about:
        if _MARK.fullmatch(key) or key in ("valid_min", "valid_max", "valid_range"):
            if not (given := stated(key)).size:
                continue
            unpacked = is_packed and given.dtype.kind == "f" != stored.dtype.kind
            held, given = (values, given) if unpacked else (packed, as_stored(given))
            if key in ("valid_min", "valid_range"):
                missing |= held < given[0]
            if key in ("valid_max", "valid_range"):
                missing |= held > given[-1]
            if not key.startswith("valid"):
                missing |= np.isin(packed, given)
                if unpacked:
                    missing |= np.isin(values.astype("f4"), given.astype("f4"))
    return np.where(missing, np.nan, values)
