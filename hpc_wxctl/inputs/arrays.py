"""An array of numbers from a netCDF, .npy, CSV or text file, told apart by its first bytes."""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl import limits
from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array
from hpc_wxctl.inputs.fields import Values, axis_named, labelled, units_of
from hpc_wxctl.inputs.table import read_table
from hpc_wxctl.inputs.text import reading

_CLASSIC = (b"CDF\x01", b"CDF\x02")
_NETCDF = (*_CLASSIC, b"CDF\x05", b"\x89HDF")
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or .npz archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"MATLAB ": "a MATLAB file",
    b"GRIB": "a GRIB file",
    b"\x1f\x8b": "compressed",
}


def read_array(path: Path, variable: str | None = None, size: int | None = None) -> Values:
    """The file's numbers in double precision, with any coordinates and units that it gives them.

    `variable` chooses among a netCDF file's variables or a table's named columns, and may be left
    out if there is only one. `size` is the number of values expected, if that is known.
    """
    with reading(path):
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(_NETCDF):
            if start.startswith(_CLASSIC):
                _check_whole(path)
            return _read_netcdf(path, variable)
        if start.startswith(b"\x93NUMPY"):
            return _read_npy(path)
    for mark, kind in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{path} is {kind}; save the array as netCDF, CSV or .npy")
    return read_table(path, variable, size)


def _read_npy(path: Path) -> Array:
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy file of numbers: {error}") from None
    _check(stored, str(path))
    return np.array(stored, dtype=np.float64, order="C")


def _check_whole(path: Path) -> None:
    """The netCDF library gives zeros for what a classic file has lost of its end; SciPy objects."""
    from scipy.io import netcdf_file

    try:
        with path.open("rb") as stream:
            netcdf_file(stream, mmap=True).close()
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is a netCDF file that is cut short or damaged") from None


def _read_netcdf(path: Path, name: str | None) -> Values:
    import netCDF4

    def numbers(variable: Any) -> Array:
        _check(variable, f"{variable.name} in {path}")
        return np.ma.filled(variable[...].astype(np.float64), np.nan)

    try:
        with netCDF4.Dataset(path) as file:
            stored = file[_choose(file, name, path)]
            dims = stored.dimensions
            if len(set(dims)) < len(dims):
                raise InputError(f"{stored.name} in {path} has one dimension twice: {dims}")
            coords = {
                key: (each.dimensions, numbers(each), vars(each))
                for key, each in file.variables.items()
                if each is not stored and set(each.dimensions) <= set(dims)
                if (key in dims or _is_axis(each)) and np.dtype(each.dtype).kind in "iuf"
            }
            return labelled(numbers(stored), dims, coords or None, units_of(vars(stored)))
    except RuntimeError as error:
        raise InputError(f"cannot read {path}: {error}") from None


def _is_axis(variable: Any) -> bool:
    """Whether a variable that is no dimension's own holds coordinates. `Y` may be the outputs."""
    axis = axis_named(variable.name, *map(vars(variable).get, ("standard_name", "units")))
    return axis in ("lon", "lat", variable.name) or "axis" in vars(variable)


def _choose(file: Any, name: str | None, path: Path) -> str:
    """The variable of that name in any letter case, or the only one that is not a coordinate."""
    if name in file.variables:
        return str(name)
    described = {
        word
        for variable in file.variables.values()
        for key in ("bounds", "coordinates", "grid_mapping")
        for word in str(getattr(variable, key, "")).split()
    }
    held = [key for key in file.variables if key not in {*file.dimensions, *described}]
    held = [key for key in held if not _is_axis(file[key])] or held
    matching = [key for key in held if name is None or key.lower() == name.lower()]
    if len(matching) == 1:
        return matching[0]
    cause = f"has no variable {name!r}" if name else "needs the name of the variable to read"
    raise InputError(f"{path} {cause}; it holds {', '.join(held) or 'none'}")


def _check(stored: Any, label: str) -> None:
    if np.dtype(stored.dtype).kind not in "biuf":
        raise InputError(f"{label} holds {np.dtype(stored.dtype).name}, not real numbers")
    if stored.size > limits.ARRAY_VALUES:
        raise InputError(
            f"{label} has {stored.size:,} values, above the limit of {limits.ARRAY_VALUES:,}"
        )
