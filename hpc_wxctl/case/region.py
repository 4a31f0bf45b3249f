"""Areas and regions, in metres or degrees, and the cells of a grid that they choose."""

from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator, field_validator

from hpc_wxctl.case.section import CasePath, Section, Span
from hpc_wxctl.core import grid
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.core.wording import latitude, longitude, span_of
from hpc_wxctl.inputs import globe
from hpc_wxctl.inputs.text import warn_once


def within(coordinates: Array | grid.Indices, span: tuple[float, float] | None) -> Mask:
    """Which coordinates lie in the span, ends included; all of them if there is none."""
    low, high = span or (-np.inf, np.inf)
    return (low <= coordinates) & (coordinates <= high)


def _extent(on: grid.Field | grid.Surface) -> str:
    where = f"y {on.y.min():g} to {on.y.max():g} and x {on.x.min():g} to {on.x.max():g}"
    if on.lon is None or on.lat is None:
        return where
    return f"{where}, or {globe.extent(on.lon, on.lat)}"


def _not_empty(inside: Mask, on: grid.Field | grid.Surface, label: str) -> Mask:
    if not inside.any():
        raise InputError(f"{label} holds no cell: their centres lie at {_extent(on)}")
    return inside


class Area(Section):
    """The surface cells whose centres lie in all the spans given."""

    x: Span | None = Field(None, description="[low, high] of cell centres, in metres.")
    y: Span | None = Field(None, description="[low, high] of cell centres, in metres.")
    lon: Span | None = Field(
        None,
        description="[west, east] in degrees, if the model has a map projection. Across the date "
        "line write [170, 190], and across Greenwich [-5, 5].",
    )
    lat: Span | None = Field(None, description="[south, north] in degrees, likewise.")

    @property
    def words(self) -> str:
        """As the case file has it, such as "y 0 to 5000". Stored keys hold this text."""
        spans = self.model_dump(exclude_none=True, exclude={"polygon"})
        return ", ".join(f"{axis} {low:g} to {high:g}" for axis, (low, high) in spans.items())

    def on_map(self, on: grid.Surface) -> str:
        """As the report's maps have it, such as "y = 0 to 5 km"."""
        parts = [span_of(on, axis, ends) for axis, ends in (("x", self.x), ("y", self.y)) if ends]
        for ends, degrees in ((self.lat, latitude), (self.lon, longitude)):
            parts += [" to ".join(map(degrees, ends))] if ends else []
        return ", ".join(parts)

    def cells(self, on: grid.Field | grid.Surface, label: str) -> Mask:
        """Which cells those are, as (y, x). `label` names the area if there are none."""
        inside = np.outer(within(on.y, self.y), within(on.x, self.x))
        if self.lon or self.lat:
            if on.lon is None or on.lat is None:
                raise InputError(
                    f"{label} is in degrees, but the model has no map projection; "
                    f"its cells lie at {_extent(on)}"
                )
            west, east = self.lon or (0, 360)
            inside &= within(on.lat, self.lat) & ((on.lon - west) % 360 <= east - west)
        return _not_empty(inside, on, label)

    def around(self, on: grid.Field | grid.Surface, label: str) -> tuple[Mask, Mask]:
        """The rows and columns of the smallest rectangle that holds all those cells."""
        inside = self.cells(on, label)
        rows, columns = (
            np.maximum.accumulate(some) & np.maximum.accumulate(some[::-1])[::-1]
            for some in (inside.max(axis=1), inside.max(axis=0))
        )
        return self._told(rows, columns, inside, label)

    def inside(self, on: grid.Field | grid.Surface, label: str) -> tuple[Mask, Mask]:
        """The rows and columns of the largest rectangle that holds no other cell."""
        inside = self.cells(on, label)
        j, i = (np.arange(length) for length in inside.shape)
        # Above each cell of a row stands a column of cells, as wide as all its rows allow.
        height, left, right, best = 0 * i, 0 * i, 0 * i + len(i), (0, 0, 0, 0, 0)
        for n, row in enumerate(inside):
            starts = np.maximum.accumulate(np.where(row, 0, i + 1))
            stops = np.minimum.accumulate(np.where(row, len(i), i)[::-1])[::-1]
            height, left = (height + 1) * row, np.maximum(left, starts) * row
            right = np.where(row, np.minimum(right, stops), len(i))
            k = np.argmax(sizes := height * (right - left))
            best = max(best, (sizes[k], n + 1 - height[k], n, left[k], right[k] - 1))
        return self._told(within(j, best[1:3]), within(i, best[3:]), inside, label)

    def _told(self, rows: Mask, columns: Mask, inside: Mask, label: str) -> tuple[Mask, Mask]:
        if rows.sum() * columns.sum() != inside.sum():
            warn_once(
                f"{label} has {inside.sum():,} cells on a level, but must be a rectangle of the "
                f"grid, so it was taken as {rows.sum():,} × {columns.sum():,}"
            )
        return rows, columns

    @field_validator("lat")
    @classmethod
    def _is_a_latitude(cls, span: tuple[float, float] | None) -> tuple[float, float] | None:
        if span and max(map(abs, span)) > 90:
            raise ValueError("a latitude is from -90 to 90")
        return span


def _vertices_or_path(value: object, path: ValidatorFunctionWrapHandler) -> object:
    if isinstance(value, str | Path):
        return path(value)
    try:
        vertices = np.array(value, dtype=float)
    except (TypeError, ValueError):
        vertices = np.empty(0)
    if vertices.shape[1:] != (2,) or len(vertices) < 3 or not np.isfinite(vertices).all():
        raise ValueError("give a GeoJSON file, or three or more vertices as [[x, y], ...]")
    return tuple(map(tuple, vertices.tolist()))


class Footprint(Area):
    """The surface cells that lie in all the spans given, and in any polygon."""

    polygon: Annotated[CasePath, WrapValidator(_vertices_or_path)] | None = Field(
        None,
        description="[A polygon](inputs.md#polygons), as a GeoJSON file or as vertices [[x, y], "
        "...].",
    )

    @property
    def words(self) -> str:
        return ", ".join(filter(None, [self._polygon_name, super().words]))

    def on_map(self, on: grid.Surface) -> str:
        return ", ".join(filter(None, [self._polygon_name, super().on_map(on)]))

    def cells(self, on: grid.Field | grid.Surface, label: str) -> Mask:
        """A polygon that is too small to hold a centre takes the cells that it touches."""
        inside = super().cells(on, label)
        if self.polygon is not None:
            centres, areas = self._cover(on, label)
            inside &= centres if centres.any() else areas > 0
        return _not_empty(inside, on, label)

    def areas(self, on: grid.Surface, label: str) -> Array:
        """Each cell's area inside the polygon in m², as (y, x); 0 beyond the spans."""
        return super().cells(on, label) * self._cover(on, label)[1]

    @property
    def _polygon_name(self) -> str:
        if isinstance(self.polygon, Path):
            return f"the polygon {self.polygon.name}"
        return f"a polygon of {len(set(self.polygon))} vertices" if self.polygon else ""

    def _cover(self, on: grid.Field | grid.Surface, label: str) -> tuple[Mask, Array]:
        from hpc_wxctl.inputs.polygons import cover  # shapely is slow to import

        assert self.polygon is not None
        return cover(self.polygon, on, label)


class Region(Footprint):
    """A box of cells."""

    z: Span | None = Field(None, description="[low, high] of cell centres, in metres.")
    height: Span | None = Field(
        None,
        description="[low, high] above the ground, in metres. Over terrain, the levels that lie "
        "within it all over the region.",
    )
