"""An array of numbers from a netCDF, .npy, CSV or text file, told apart by its first bytes."""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl import limits
from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array
from hpc_wxctl.inputs.table import read_table
from hpc_wxctl.inputs.text import reading

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_AXES = "zyx"


def read_array(path: Path, variable: str | None = None) -> Array:
    """The file's numbers in double precision, with NaN where netCDF marks one as missing.

    `variable` chooses among a netCDF file's variables, and may be left out if there is only one.
    A variable whose dimensions are named z, y and x comes back in that order. Text comes back as
    (rows, columns), or flat if it has just one of either.
    """
    with reading(path):
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(_NETCDF):
            return _read_netcdf(path, variable)
        if start.startswith(b"\x93NUMPY"):
            return _read_npy(path)
    if start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a workbook or .npz archive; save it as CSV or .npy")
    table = read_table(path)
    return table.ravel() if 1 in table.shape else table


def _read_npy(path: Path) -> Array:
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy file of numbers: {error}") from None
    _check(stored, str(path))
    return np.array(stored, dtype=np.float64, order="C")


def _read_netcdf(path: Path, name: str | None) -> Array:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        stored = file[_choose(file, name, path)]
        _check(stored, f"{stored.name} in {path}")
        values = np.ma.filled(stored[...].astype(np.float64), np.nan)
        axes = [dimension.lower() for dimension in stored.dimensions]
    if set(axes) <= set(_AXES):
        values = values.transpose([axes.index(axis) for axis in _AXES if axis in axes])
    return np.array(values, order="C")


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
