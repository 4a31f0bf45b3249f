"""An array of numbers from a netCDF, .npy, GIS, CSV or text file, told apart by its first bytes."""

from pathlib import Path

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.axes import Values
from hpc_wxctl.inputs.fields import check_numbers
from hpc_wxctl.inputs.netcdf import NETCDF, read_netcdf
from hpc_wxctl.inputs.raster import TIFF, is_esri_grid, read_esri_grid, read_geotiff
from hpc_wxctl.inputs.table import read_table
from hpc_wxctl.inputs.text import read_text, reading

_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or .npz archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"MATLAB ": "a MATLAB file",
    b"GRIB": "a GRIB file",
    b"\x89PNG": "a picture, which does not say where it lies",
    b"\xff\xd8\xff": "a picture, which does not say where it lies",
    b"\x00\x00\x27\x0a": "a shapefile, whose shapes must first be made into a raster",
    b"\x1f\x8b": "compressed",
}


def read_array(path: Path, variable: str | None = None, size: int | None = None) -> Values:
    """The file's numbers in double precision, with any coordinates and units that it gives them.

    `variable` chooses among a netCDF file's variables, a GeoTIFF's bands or a table's named
    columns, and may be left out if there is only one. `size` is the number of values expected,
    if that is known.
    """
    with reading(path):
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(NETCDF):
            return read_netcdf(path, variable)
        if start.startswith(TIFF):
            return read_geotiff(path, variable)
        if start.startswith(b"\x93NUMPY"):
            return _read_npy(path)
    for mark, kind in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{path} is {kind}; save the array as netCDF, GeoTIFF, CSV or .npy")
    text = read_text(path)
    if is_esri_grid(text):
        return read_esri_grid(path, text)
    return read_table(path, text, variable, size)


def _read_npy(path: Path) -> Array:
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy file of numbers: {error}") from None
    check_numbers(stored, str(path))
    return np.array(stored, dtype=np.float64, order="C")
