"""Sets of netCDF files, one a rank, that together cover the domain: read, and cut anew."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from netCDF4 import Dataset

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.text import reading
from hpc_wxctl.models.scale.config import Counts

HORIZONTAL = ("x", "xh", "y", "yh")
# One rank's own copy of the model grid, with inner halos. Only a grid file needs it.
_RANK_GRID = {"CX", "CY", "FX", "FY", "FDX", "FDY"}
_SECONDS = {"MSEC": 1e-3, "MIN": 60, "HOUR": 3600, "DAY": 86400}  # SCALE-RM's names for units


class Extent(NamedTuple):
    """Where a tile lies on one axis. Positions count from the outer edge of the domain's halo."""

    start: int
    stop: int
    size: int  # of the whole axis
    halo: tuple[int, int]  # at the domain's two edges; none where it is periodic

    @classmethod
    def of(cls, axis: Any) -> Extent:
        start = int(axis.start_global) - 1
        low, high = map(int, axis.halo_global)
        size = int(axis.size_global)
        if size == len(axis) + 1 and list(getattr(axis, "halo_local", ())) == [low, high]:
            size -= 1  # an aggregated file counts one face more than it holds
        return cls(start, start + len(axis), size, (low, high))

    @property
    def interior(self) -> Extent:
        """The whole axis but for its halos."""
        return self._replace(start=self.halo[0], stop=self.size - self.halo[1])

    @property
    def length(self) -> int:
        return self.stop - self.start

    def part(self, index: int, parts: int) -> Extent:
        """One of so many tiles along the whole axis. The outer ones carry the halos."""
        width = self.interior.length // parts
        return self._replace(
            start=self.halo[0] + index * width if index > 0 else 0,
            stop=self.halo[0] + (index + 1) * width if index < parts - 1 else self.size,
        )

    def shared_with(self, other: Extent) -> slice:
        """The points that both cover, counted from this one's start."""
        low = max(self.start, other.start)
        return slice(low - self.start, max(low, min(self.stop, other.stop)) - self.start)


Extents = dict[str, Extent]


def extents(tile: Dataset) -> Extents:
    return {name: Extent.of(tile[name]) for name in HORIZONTAL if name in tile.variables}


def interior(tile: Dataset) -> Extents:
    return {name: extent.interior for name, extent in extents(tile).items()}


def shared(dimensions: tuple[str, ...], own: Extents, other: Extents) -> tuple[slice, ...]:
    """The index, into a variable that covers `own`, of the points that `other` covers too."""
    return tuple(own[d].shared_with(other[d]) if d in own else slice(None) for d in dimensions)


@contextmanager
def open_tile(path: Path) -> Iterator[Dataset]:
    """A tile for reading. Whatever is wrong with it becomes an `InputError` that names it."""
    if "\\" in str(path):
        raise InputError(f"{path} has a backslash, which netCDF takes for a slash; rename it")
    with reading(path):
        tile = Dataset(path)
    try:
        with tile:
            tile.set_auto_maskandscale(False)
            yield tile
    except (AttributeError, IndexError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is not a whole tile of SCALE-RM 5.4 or later: {error}") from None


@dataclass(frozen=True)
class TileSet:
    """The files `basename.pe000000.nc` and so on, with ranks running along x first."""

    basename: Path
    tiling: Counts | None  # None for the one aggregated file, `basename.nc`, that suits any

    def at(self, basename: Path, tiling: Counts | None = None) -> TileSet:
        """The same files under another name, and in another tiling if they have one."""
        return TileSet(basename, self.tiling and (tiling or self.tiling))

    @property
    def paths(self) -> list[Path]:
        if self.tiling is None:
            return [Path(f"{str(self.basename).removesuffix('.nc')}.nc")]
        return [Path(f"{self.basename}.pe{rank:06}.nc") for rank in range(self.tiling.total)]

    def variables(self) -> set[str]:
        with open_tile(self.paths[0]) as tile:
            return set(tile.variables)

    @property
    def placed(self) -> bool:
        """Whether the tiles say where they lie in the domain, as those that SCALE wrote do."""
        with open_tile(self.paths[0]) as tile:
            axes = [tile.variables.get(name) for name in HORIZONTAL if name in tile.dimensions]
            marks = ("start_global", "size_global", "halo_global")
            return bool(axes) and all(hasattr(axis, mark) for axis in axes for mark in marks)

    @property
    def date(self) -> str:
        """Of the state that restart files hold."""
        with open_tile(self.paths[0]) as tile:
            date = _epoch(tile.time_units) + np.timedelta64(round(tile.time_start), "s")
        return str(date).replace("T", " ")

    @property
    def source(self) -> str:
        """The program that wrote them, if they say."""
        with open_tile(self.paths[0]) as tile:
            return str(getattr(tile, "source", ""))

    @property
    def undated(self) -> bool:
        """Whether they have several records, whose times count from no date."""
        with open_tile(self.paths[0]) as tile:
            return any(axis.size > 1 and " since " not in axis.units for axis in _clocks(tile))

    def last_time(self, start: str) -> float:
        """The time of the last record, in seconds from a date. A single record holds for ever."""
        with open_tile(self.paths[0]) as tile:
            ends = (
                axis[-1] * _SECONDS.get(axis.units.partition(" ")[0], 1)
                + (_epoch(axis.units) - np.datetime64(start)) / np.timedelta64(1, "s")
                for axis in _clocks(tile)
                if axis.size > 1
            )
            return float(min(ends, default=np.inf))

    def read(self, *names: str, records: slice | None = None) -> list[Array]:
        """Variables over the whole domain without its halos, in their stored order of axes."""
        wholes: dict[str, Array] = {}
        for path in self.paths:
            with open_tile(path) as tile:
                own, domain = extents(tile), interior(tile)
                for name in names:
                    stored, axes = tile[name], tile[name].dimensions
                    stored = stored[records] if records else stored
                    if name not in wholes:
                        sizes = zip(axes, stored.shape, strict=True)
                        shape = [domain[axis].length if axis in domain else n for axis, n in sizes]
                        wholes[name] = np.full(shape, np.nan)
                    wholes[name][shared(axes, domain, own)] = stored[shared(axes, own, domain)]
        return [wholes[name] for name in names]


def _clocks(tile: Dataset) -> list[Any]:
    return [axis for name, axis in tile.variables.items() if re.fullmatch(r"time\d*", name)]


def _epoch(units: str) -> np.datetime64:
    """In the year 0, SCALE-RM's times are plain "seconds"."""
    return np.datetime64(units.partition(" since ")[2] or "0000-01-01")


def retile(source: TileSet, target: TileSet, without: tuple[str, ...] = ()) -> None:
    """Write the data in the target's tiling, but for variables whose names begin as `without` do.

    It holds one variable of one tile at a time.
    """
    pieces, tiling = {}, target.tiling or Counts(1, 1)
    for path in source.paths:
        with open_tile(path) as tile:
            pieces[path] = extents(tile)
    for rank, path in enumerate(target.paths):
        row, column = divmod(rank, tiling.x)
        place = {"y": (row, tiling.y), "x": (column, tiling.x)}
        wanted = {n: e.part(*place[n[0]]) for n, e in pieces[source.paths[0]].items()}
        write_tile(path, wanted, [p for p, own in pieces.items() if _overlap(own, wanted)], without)


def write_tile(
    path: Path, wanted: Extents, sources: list[Path], without: tuple[str, ...] = ()
) -> None:
    """Write one tile in double precision, and if it can in classic netCDF, which opens fastest."""
    with open_tile(sources[0]) as tile:
        layout = _format_for(tile)
    with Dataset(path, "w", format=layout) as made:
        made.set_fill_off()
        for source in sources:
            with open_tile(source) as tile:
                if not made.variables:
                    _define(made, tile, wanted, without)
                own = extents(tile)
                for name, variable in made.variables.items():
                    axes = variable.dimensions
                    variable[shared(axes, wanted, own)] = tile[name][shared(axes, own, wanted)]


def _format_for(tile: Dataset) -> Any:
    """Classic netCDF has one unlimited dimension, which comes first, and few types."""
    unlimited = {name for name, dimension in tile.dimensions.items() if dimension.isunlimited()}
    if len(unlimited) > 1 or any(
        np.dtype(stored.dtype).str[1:] not in ("f4", "f8", "i1", "i2", "i4", "S1")
        or unlimited.intersection(stored.dimensions[1:])
        for stored in tile.variables.values()
    ):
        return "NETCDF4"
    return "NETCDF3_64BIT_OFFSET"


def _define(made: Dataset, pattern: Dataset, wanted: Extents, without: tuple[str, ...]) -> None:
    """Give a new tile the pattern's variables and attributes, at its own place in the domain."""
    dropped = set() if extents(pattern) == wanted else _RANK_GRID
    made.setncatts(pattern.__dict__)
    for name, dimension in pattern.dimensions.items():
        size = wanted[name].length if name in wanted else len(dimension)
        made.createDimension(name, None if dimension.isunlimited() else size)
    for name, stored in pattern.variables.items():
        if dropped.isdisjoint(stored.dimensions) and not name.startswith(without):
            kind = np.float64 if np.dtype(stored.dtype).kind == "f" else stored.dtype
            attributes = dict(stored.__dict__)
            fill = attributes.pop("_FillValue", None)
            made.createVariable(name, kind, stored.dimensions, fill_value=fill).setncatts(
                attributes
            )
    for name, extent in wanted.items():
        low, high = extent.halo
        halo = [low * (extent.start == 0), high * (extent.stop == extent.size)]
        made[name].start_global = np.int32(extent.start + 1)
        made[name].halo_local = np.array(halo, dtype=np.int32)
    made.set_auto_maskandscale(False)


def _overlap(one: Extents, other: Extents) -> bool:
    return all(part.stop > part.start for part in shared(tuple(one), one, other))
