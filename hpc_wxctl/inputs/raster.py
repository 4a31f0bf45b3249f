"""Rasters from a GIS, whose first row is the north: ESRI's ASCII grid, and GeoTIFF."""

import re
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.axes import Values
from hpc_wxctl.inputs.fields import check_numbers, labelled
from hpc_wxctl.inputs.table import read_number, read_rows
from hpc_wxctl.inputs.text import is_file, read_text

TIFF = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_KEYS = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_value)?"
_HEADER = re.compile(
    rf"^[#%\" \t]*({_KEYS})\b[\"=:,; \t]*(\S*?)[\",; \t]*(?:[#!].*)?$", re.I | re.M
)
_CORNER = re.compile(r"^\W*[xy]llc", re.I | re.M)
HEADER_LETTERS = 4000


def is_esri_grid(text: str) -> bool:
    return bool(_CORNER.search(text[:HEADER_LETTERS]))


def read_esri_grid(path: Path, text: str) -> Values:
    """The grid at the cells that its header gives, in the system of any .prj file beside it."""
    header = {}
    for found in _HEADER.finditer(text[:HEADER_LETTERS]):
        key = found[1].lower().replace("centre", "center").removesuffix("_value")
        if key in header:
            raise InputError(f"{path} gives {found[1]} twice")
        header[key] = read_number(found[2], path, text.count("\n", 0, found.start()) + 1)
    body = _HEADER.sub("", text[:HEADER_LETTERS]) + text[HEADER_LETTERS:]
    for found in re.finditer(r"^([a-z_]\w*)[ \t]+[-+.\d]+ *$", body[:HEADER_LETTERS], re.I | re.M):
        if found[1].lower() != "nan":
            raise InputError(f"{path} is an ESRI grid, but {found[1]} is no part of such a header")
    rows = list(read_rows(path, body).values())
    values = np.concatenate(rows)

    def needed(*keys: str) -> float:
        for key in keys:
            if np.isfinite(header.get(key, np.nan)):
                return header[key]
        raise InputError(f"{path} is an ESRI grid, but its header has no {' or '.join(keys)}")

    shape = int(needed("nrows")), int(needed("ncols"))
    swapped = 1 < len(rows) == shape[1] != shape[0] and {*map(len, rows)} == {shape[0]} != {1}
    if min(shape) < 1 or values.size != shape[0] * shape[1] or swapped:
        raise InputError(
            f"{path} has {values.size:,} values in {len(rows):,} lines, but its header gives "
            f"{shape[0]:,} rows of {shape[1]:,}"
        )
    centres = {}
    for axis, length in zip("yx", shape, strict=True):
        size, first = needed("cellsize", f"d{axis}"), needed(f"{axis}llcenter", f"{axis}llcorner")
        if size <= 0:
            raise InputError(f"{path} is an ESRI grid whose cells have a size of {size:g}")
        centres[axis] = first + size * (np.arange(length) + 0.5 * (f"{axis}llcenter" not in header))
    with np.errstate(over="ignore"):  # the mark may be written with more digits than the cells
        values[values.astype("f4") == np.float32(header.get("nodata", np.nan))] = np.nan
    beside = [each for suffix in (".prj", ".PRJ") if is_file(each := path.with_suffix(suffix))]
    system = read_text(beside[0]).strip() if beside else ""
    return _on_map(values.reshape(shape), centres["y"][::-1, None], centres["x"], system, path)


def read_geotiff(path: Path, band: str | None) -> Values:
    """The band of that number or description, or the only one."""
    try:
        import rasterio
    except ImportError:
        raise InputError(
            f"{path} is a GeoTIFF, which needs rasterio: run `pip install rasterio`, or save the "
            "raster as netCDF or as an ESRI ASCII grid"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.absolute(), driver="GTiff") as file:
                return _read_band(file, _band(file, band, path), path)
    except rasterio.errors.RasterioError as error:
        raise InputError(f"cannot read {path} as a GeoTIFF: {error.__cause__ or error}") from None


def _band(file: Any, wanted: str | None, path: Path) -> int:
    names = {
        n: file.descriptions[n] or str(n + 1)
        for n in range(file.count)
        if file.colorinterp[n].name != "alpha"
    }
    chosen = [n for n in names if not wanted or wanted.lower() in (names[n].lower(), str(n + 1))]
    if len(chosen) != 1:
        cause = f"has no band {wanted!r}" if wanted else "needs the name of the band to read"
        raise InputError(f"{path} {cause}; it holds {', '.join(names.values())}")
    return chosen[0]


def _read_band(file: Any, n: int, path: Path) -> Values:
    if file.transform.is_identity:
        raise InputError(f"{path} is a TIFF that does not say where it lies; georeference it first")
    kind = file.dtypes[n].replace("complex_int16", "complex64")
    check_numbers(SimpleNamespace(dtype=kind, size=file.width * file.height), str(path))
    values = file.read(n + 1, masked=True).astype(float).filled(np.nan)
    rows, columns = np.arange(file.height)[:, None] + 0.5, np.arange(file.width) + 0.5
    a, b, c, d, e, f = file.transform[:6]
    x, y = a * columns + c + (b * rows if b else 0), e * rows + f + (d * columns if d else 0)
    field = _on_map(
        values * file.scales[n] + file.offsets[n], y, x, file.crs.wkt if file.crs else "", path
    )
    return field.assign_attrs(units=file.units[n] or file.tags(n + 1).get("units", ""))


def _on_map(values: Array, y: Array, x: Array, system: str, path: Path) -> Values:
    """The raster with its coordinates, and with its degrees if its reference `system` gives them.

    `y` and `x` broadcast against the values.
    """

    def spread(points: Array, own: str, units: str = "") -> Any:
        if points.size == values.shape["yx".index(own)]:
            return own, points.ravel(), {"units": units}
        return ("y", "x"), points, {"units": units}

    if re.match(r"GEOG|Projection\s+GEOGRAPHIC", system, re.IGNORECASE):
        return labelled(values, ("y", "x"), {"lat": spread(y, "y"), "lon": spread(x, "x")})
    unit = re.findall(r'UNIT\["[^"]*", ?([\d.]+)', system)  # the last is that of the lengths
    metres, units = (float(unit[-1]), "m") if unit else (1.0, "")
    coords = {"yc": spread(metres * y, "y", units), "xc": spread(metres * x, "x", units)}
    field = labelled(values, ("y", "x"), coords)
    if not system.upper().startswith("PROJ"):
        return field
    try:
        lon, lat = in_degrees(system, x, y, str(path))
    except ImportError:
        return field.assign_attrs(projection="its degrees need `pip install rasterio`")
    return field.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))


def in_degrees(system: str, x: Array, y: Array, label: str) -> Array:
    """The longitudes and latitudes of points in a reference system. It needs rasterio."""
    from rasterio.warp import transform

    x, y = np.broadcast_arrays(x, y)
    try:
        return np.reshape(transform(system, "EPSG:4326", x.ravel(), y.ravel()), (2, *x.shape))
    except Exception as error:  # GDAL's errors have no public class
        raise InputError(f"cannot use the map projection of {label}: {error}") from None
