"""Sets of netCDF files, one a rank, that together cover the domain."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from netCDF4 import Dataset

from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array
from hpc_wxctl.inputs.text import reading
from hpc_wxctl.models.scale.config import Counts

HORIZONTAL = ("x", "xh", "y", "yh")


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
        return cls(start, start + len(axis), int(axis.size_global), (low, high))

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
    tiling: Counts

    @property
    def paths(self) -> list[Path]:
        return [Path(f"{self.basename}.pe{rank:06}.nc") for rank in range(self.tiling.total)]

    def variables(self) -> set[str]:
        with open_tile(self.paths[0]) as tile:
            return set(tile.variables)

    def read(self, *names: str) -> list[Array]:
        """Variables over the whole domain without its halos, in their stored order of axes."""
        wholes: dict[str, Array] = {}
        for path in self.paths:
            with open_tile(path) as tile:
                own, domain = extents(tile), interior(tile)
                for name in names:
                    stored, axes = tile[name], tile[name].dimensions
                    if name not in wholes:
                        sizes = zip(axes, stored.shape, strict=True)
                        shape = [domain[axis].length if axis in domain else n for axis, n in sizes]
                        wholes[name] = np.full(shape, np.nan)
                    wholes[name][shared(axes, domain, own)] = stored[shared(axes, own, domain)]
        return [wholes[name] for name in names]
