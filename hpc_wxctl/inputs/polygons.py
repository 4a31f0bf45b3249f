"""Polygons, as vertices or GeoJSON, and how much of each cell of a grid they cover."""

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Field, Mask, Surface, cell_edges
from hpc_wxctl.inputs import globe
from hpc_wxctl.inputs.raster import in_degrees
from hpc_wxctl.inputs.text import read_text, warn_once

Vertices = Sequence[Sequence[float]]
Part = list[Array]  # an outline and then its holes, each as (vertices, 2)

LONGEST_EDGE = 0.01  # in degrees: an edge is straight in those, and so curved on the ground
NEGLIGIBLE = 1e-3  # of an area
ROUND_OFF = 1e-9  # of a cell's area
CONVERT = "convert any other format with `ogr2ogr -f GeoJSON`"


def cover(source: Path | Vertices, on: Field | Surface, label: str) -> tuple[Mask, Array]:
    """Which cells' centres lie in the polygon, and each cell's area inside it in m², as (y, x)."""
    parts, system = _read(source) if isinstance(source, Path) else ([[np.array(source)]], "")
    label = str(source) if isinstance(source, Path) else label
    largest = np.abs(np.concatenate([ring for part in parts for ring in part])).max(axis=0)
    like_degrees = largest.max() <= 360
    centres = np.stack(np.meshgrid(on.x, on.y), -1)
    corners = np.stack(np.meshgrid(cell_edges(on.x), cell_edges(on.y)), -1)
    place: Callable[[Array], Array] = np.asarray
    if on.lon is not None and on.lat is not None and (like_degrees or system):
        if not like_degrees:
            parts = _unprojected(parts, system, label)
        elif largest[1] > 90:
            raise InputError(f"{label} has a latitude of {largest[1]:g}; write longitude first")
        plane = globe.equal_area_plane(on.lon, on.lat)
        centres = plane(on.lon, on.lat)
        corners = np.apply_along_axis(cell_edges, 1, np.apply_along_axis(cell_edges, 0, centres))

        def place(ring: Array) -> Array:
            line = shapely.linestrings(np.unwrap(ring[:, 0], period=360), ring[:, 1])
            return plane(*shapely.get_coordinates(shapely.segmentize(line, LONGEST_EDGE)).T)

    polygon = shapely.union_all([_polygon(part, place, label) for part in parts])
    shapely.prepare(polygon)
    areas = _areas(polygon, corners)
    in_metres = place is np.asarray and on.length_units == "m"
    if in_metres and like_degrees and polygon.area < np.ptp(corners[:2, :2], (0, 1)).prod() / 2:
        raise InputError(
            f"{label} seems to be in degrees or kilometres, but the model has no map projection; "
            "give its vertices in metres"
        )
    if min(areas.shape) > 1 and 0 < (covered := areas.sum() / polygon.area) < 1 - NEGLIGIBLE:
        warn_once(f"{1 - covered:.1%} of {label} lies beyond the model's cells, and is left out")
    return shapely.intersects_xy(polygon, centres[..., 0], centres[..., 1]), areas


def _areas(polygon: shapely.Geometry, corners: Array) -> Array:
    """Only the cells that an edge crosses are cut, since a catchment has many vertices."""
    rings = np.stack([corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]], 2)
    low, high = np.reshape(polygon.bounds, (2, 2))
    near = ((rings.max(axis=2) > low) & (rings.min(axis=2) < high)).all(axis=-1)
    cells = shapely.polygons(rings[near])
    whole, inside = shapely.area(cells), shapely.covers(polygon, cells)
    crossed = ~inside & shapely.intersects(polygon, cells)
    found, areas = whole * inside, np.zeros(near.shape)
    found[crossed] = shapely.area(shapely.intersection(polygon, cells[crossed]))
    areas[near] = found * (found > ROUND_OFF * whole)
    return areas


def _polygon(part: Part, place: Callable[[Array], Array], label: str) -> shapely.Geometry:
    """An outline traced from a raster may touch itself, which leaves its area in no doubt."""
    outline, *holes = (place(np.vstack([ring, ring[:1]])) for ring in part)
    drawn = shapely.Polygon(outline, holes)
    mended = shapely.make_valid(drawn).buffer(0)
    if not abs(mended.area - drawn.area) < NEGLIGIBLE * mended.area:
        raise InputError(
            f"{label}: the outline that starts at {part[0][0].tolist()} crosses itself or a hole, "
            "or encloses nothing; list its vertices in their order around it"
        )
    return mended


def _unprojected(parts: list[Part], system: str, label: str) -> list[Part]:
    try:
        return [[in_degrees(system, r[:, 0], r[:, 1], label).T for r in part] for part in parts]
    except ImportError:
        raise InputError(
            f"{label} is in {system}, which needs rasterio: run `pip install rasterio`, or save "
            "it in longitude and latitude"
        ) from None


def _read(path: Path) -> tuple[list[Part], str]:
    """All the file's polygons, and the reference system that it names, as QGIS and GDAL do."""
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".zip"):
        raise InputError(f"{path} is not GeoJSON; {CONVERT}")
    try:
        document = json.loads(read_text(path))
        parts = [[_ring(ring) for ring in part] for part in _parts(document) if part]
        system = (document.get("crs") or {}).get("properties", {}).get("name", "")
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not GeoJSON: {error}; {CONVERT}") from None
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        raise InputError(
            f"{path} is not valid GeoJSON: a Polygon's coordinates are a list of rings, each of "
            "three or more [x, y] in numbers"
        ) from None
    if not parts:
        raise InputError(f"{path} holds no GeoJSON Polygon or MultiPolygon; lines enclose no area")
    return parts, system


def _parts(item: Any) -> Iterator[Any]:
    """Points and lines, such as a catchment's outlet and rivers, are passed over."""
    match item:
        case {"type": "Polygon"}:
            yield item["coordinates"]
        case {"type": "MultiPolygon"}:
            yield from item["coordinates"]
        case {"geometry": inner}:
            yield from _parts(inner)
        case {"features": items} | {"geometries": items}:
            for each in items:
                yield from _parts(each)


def _ring(positions: Any) -> Array:
    ring = np.array([(x, y) for x, y, *_ in positions], dtype=float)
    if len(ring) < 3 or not np.isfinite(ring).all():
        raise ValueError
    return ring
