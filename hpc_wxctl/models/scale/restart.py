"""The initial state: restart tiles read as fields on the global grid, and written back changed."""

from __future__ import annotations

import math
import re
import shutil
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from netCDF4 import Dataset

from hpc_wxctl import limits
from hpc_wxctl.atomic import cannot_write, replacing
from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array, Field, Increment
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.models.scale.config import Counts, RunConfig
from hpc_wxctl.models.scale.tiles import TileSet, extents, interior, open_tile, shared, write_tile

_GEOMETRY = re.compile(r"(lon|lat|topo|lsmask|height|cell_area|cell_volume)(_|$)")
_AMOUNT = re.compile(r"DENS|RHOT|LAND_WATER|LAND_ICE|[QN][VCRISGH]")
_FILL = -9e30  # SCALE-RM marks what it has no value for by -9.9999e30
_DEPTHS = ("lz", "oz", "uz")  # of the land, ocean and urban schemes
_AMOUNT_UNITS = ("kg/kg", "num/kg")


class _Variable(NamedTuple):
    axes: tuple[str, ...]  # (y, x) or (y, x, z), as stored
    depth: int  # stored levels
    units: str
    volume: str | None  # the variable that holds its cells' volumes
    single: bool  # stored in single precision

    @property
    def levels(self) -> slice:
        """The ground is a boundary, so, like xh and yh, zh keeps each cell's far face."""
        return slice(1 if self.axes[-1] == "zh" else 0, None)

    def as_field(self, stored: Array) -> Array:
        """A (z, y, x) view of the interior."""
        return np.atleast_3d(stored).transpose(2, 0, 1)[self.levels]


class Restart:
    """The restart tiles of the atmosphere, and whatever else of the initial state they hold."""

    def __init__(self, config: RunConfig) -> None:
        self.config = config
        self.tiles = restart_tiles(config)
        if config.levels * config.cells.total > limits.SCALE_CELLS:
            raise InputError(
                f"{config.path} has more than the limit of {limits.SCALE_CELLS:,} cells"
            )
        if missing := [path for path in self.tiles.paths if not is_file(path)]:
            raise InputError(
                f"{config.path} starts from {config.tiling} restart tiles, but {missing[0]} does "
                "not exist; run scale-rm_init first"
            )
        elsewhere = tuple(
            f"{part}_"
            for part in ("LAND", "OCEAN", "URBAN")
            if config.restart_basename(part) != config.restart_basename()
        )
        with open_tile(self.tiles.paths[0]) as tile:
            self._check_grid(tile)
            self._variables = {
                name: _describe(stored, tile)
                for name, stored in tile.variables.items()
                if _is_state(stored) and not name.startswith(elsewhere)
            }
        self._fields: dict[str, Field] = {}

    @classmethod
    def named_by(cls, run_conf: Path) -> Restart:
        return cls(RunConfig.read(run_conf))

    def _check_grid(self, tile: Dataset) -> None:
        config, domain = self.config, interior(tile)
        tiling = Counts(int(tile.scale_cartesC_prc_num_y), int(tile.scale_cartesC_prc_num_x))
        found = Counts(domain["y"].length, domain["x"].length), len(tile["z"]), tiling
        stated = config.cells, config.levels, config.tiling
        if found != stated:
            grid = "{} × {} cells in {} tiles".format
            raise InputError(
                f"{config.path} has {grid(*stated)}, but {self.tiles.paths[0]} has {grid(*found)}"
            )

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self._variables)

    @cached_property
    def centres(self) -> list[Array]:
        """The y and x of the surface cells."""
        return self.tiles.read("y", "x")

    def field(self, name: str) -> Field:
        """One variable over the whole interior. A surface variable has one level, at z = 0."""
        if name not in self._fields:
            self._fields[name] = self._read(name)
        return self._fields[name]

    def _variable(self, name: str) -> _Variable:
        if name not in self._variables:
            raise InputError(
                f"the restart files have no variable {name!r}, only {', '.join(self.variables)}"
            )
        return self._variables[name]

    def _read(self, name: str) -> Field:
        variable = self._variable(name)
        values, (y, x, *height) = self._values(name), self.tiles.read(*variable.axes)
        if not (np.isfinite(values) & (values > _FILL)).all():
            raise InputError(
                f"{name} in {self.tiles.basename} has fill values, or values that are not finite"
            )
        volume = mass = None
        if variable.volume:
            volumes, density = self.tiles.read(variable.volume, "DENS")
            volume = np.ascontiguousarray(variable.as_field(volumes))
            if variable.axes[-1] in ("z", "zh"):
                mass = volume * density.transpose(2, 0, 1)  # a face takes its own cell's density
        z = height[0][variable.levels] if height else np.zeros(1)
        amount = bool(_AMOUNT.fullmatch(name)) or variable.units in _AMOUNT_UNITS
        soil = variable.axes[-1] in _DEPTHS
        return Field(name, values, z, y, x, variable.units, "m", amount, volume, mass, soil)

    def storm(self) -> dict[str, Field]:
        """Potential temperature and the wind, at cell centres."""
        y, x = self.centres
        (z,), density = self.tiles.read("z"), self._values("DENS")
        storm = {"THETA": Field("THETA", self._values("RHOT") / density, z, y, x, "K")}
        for name, axis, dimension in (("U", "x", 2), ("V", "y", 1), ("W", "z", 0)):
            if (momentum := f"MOM{axis.upper()}") in self._variables:
                far = np.moveaxis(self._values(momentum), dimension, 0)
                near = np.roll(far, 1, axis=0)
                if axis not in self.config.periodic:
                    near[0] = 0 if axis == "z" else far[0]
                wind = np.moveaxis((near + far) / 2, 0, dimension) / density
                storm[name] = Field(name, wind, z, y, x, "m/s")
        return storm

    def _values(self, name: str) -> Array:
        return np.ascontiguousarray(self._variable(name).as_field(*self.tiles.read(name)))

    def changes(self, increment: Increment) -> dict[str, Array]:
        """The increment as whole arrays, with their axes in the files' order."""
        changes = {}
        for name, (cells, amounts) in increment.patches.items():
            variable = self._variable(name)
            stored = np.zeros((*self.config.cells, variable.depth))
            variable.as_field(stored).flat[cells] = amounts
            changes[name] = stored if len(variable.axes) == 3 else stored[..., 0]
        return changes

    def write(self, increment: Increment, folder: Path) -> None:
        """Save the changed state under the user's own names and tiling, each tile whole or not."""
        if folder.exists() and any(
            folder.samefile(path.parent) or folder.samefile(path.resolve().parent)
            for path in self.tiles.paths
        ):
            raise InputError(f"writing to {folder} would replace the restart files that are in it")
        changes = self.changes(increment)
        widen = any(self._variables[name].single for name in changes)
        for original in self.tiles.paths:
            with replacing(folder / original.name) as draft:
                try:
                    _copy(original, draft, widen)
                    add_to_tile(draft, changes)
                except RuntimeError as error:  # how netCDF reports a full disk
                    raise cannot_write(folder / original.name, error) from None


def restart_tiles(config: RunConfig) -> TileSet:
    return TileSet(config.folder / config.restart_basename(), config.tiling)


def add_to_tile(path: Path, changes: Mapping[str, Array]) -> None:
    """Add a tile's share of whole arrays to it. The domain's halos stay as they are."""
    with Dataset(path, "r+") as tile:
        tile.set_auto_maskandscale(False)
        own, domain = extents(tile), interior(tile)
        for name, change in changes.items():
            stored = tile[name]
            share = change[shared(stored.dimensions, domain, own)]
            if share.any():
                stored[shared(stored.dimensions, own, domain)] += share


def _copy(original: Path, copy: Path, widen: bool) -> None:
    """Copy a tile, in double precision if single precision would round the increment."""
    if not widen:
        shutil.copyfile(original, copy)
        return
    with open_tile(original) as tile:
        place = extents(tile)
    write_tile(copy, place, [original])


def _is_state(stored: Any) -> bool:
    on_grid = tuple(axis.removesuffix("h") for axis in stored.dimensions[:2]) == ("y", "x")
    return on_grid and stored.ndim <= 3 and not _GEOMETRY.match(stored.name)


def _describe(stored: Any, tile: Dataset) -> _Variable:
    measure, _, volume = getattr(stored, "cell_measures", "").partition(": ")
    known = measure == "volume" and volume in tile.variables and tile[volume].shape == stored.shape
    units = getattr(stored, "units", "") or "1"
    depth, single = math.prod(stored.shape[2:]), stored.dtype.itemsize < 8
    return _Variable(stored.dimensions, depth, units, volume if known else None, single)
