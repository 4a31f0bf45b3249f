"""A state: restart tiles read as fields on the global grid, and written back changed."""

from __future__ import annotations

import copy
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from netCDF4 import Dataset

from hpc_wxctl.core import limits
from hpc_wxctl.core.atomic import cannot_write, replacing
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Field, Increment, Indices, Mask
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.models.physical import ACCOUNTED, Air
from hpc_wxctl.models.scale.config import SURFACES, Counts, RunConfig
from hpc_wxctl.models.scale.tiles import Extent, TileSet, extents, interior, open_tile, write_tile

_GEOMETRY = re.compile(r"(lon|lat|topo|lsmask|height|cell_area|cell_volume)(_|$)")
_AMOUNT = re.compile(r"DENS|RHOT|LAND_WATER|LAND_ICE|[QN][VCRISGH]")
_FILL = -9e30  # SCALE-RM marks what it has no value for by -9.9999e30
_DEPTHS = ("lz", "oz", "uz")  # of the land, ocean and urban schemes
_AMOUNT_UNITS = ("kg/kg", "num/kg")


class _Variable(NamedTuple):
    axes: tuple[str, ...]  # (y, x) or (y, x, z), as stored
    units: str
    volume: str | None  # the variable that holds its cells' volumes
    single: bool  # stored in single precision

    @property
    def lowest(self) -> int:
        """The ground is a boundary, so, like xh and yh, zh keeps each cell's far face."""
        return 1 if self.axes[-1] == "zh" else 0

    @property
    def aloft(self) -> bool:
        return self.axes[-1] in ("z", "zh")

    def as_field(self, stored: Array) -> Array:
        """A view of the interior as (z, y, x)."""
        return np.atleast_3d(stored).transpose(2, 0, 1)[self.lowest :]


class Change(NamedTuple):
    """What is added to one variable, on the stored levels that it reaches."""

    levels: slice
    amounts: Array  # (y, x, z) over the whole interior
    columns: Mask  # (y, x): where it is not zero throughout


Saved = list[tuple[str, tuple[slice, slice], Array]]  # a tile's variables, parts and old values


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
                f"{config.path} starts from {missing[0]}, which does not exist; "
                "run scale-rm_init first"
            )
        elsewhere = tuple(
            f"{part}_"
            for part in SURFACES
            if config.restart_basename(part) != config.restart_basename()
        )
        with open_tile(self.tiles.paths[0]) as tile:
            self._check_grid(tile)
            self._has_ground = "topo" in tile.variables
            self._variables = {
                name: _describe(stored, tile)
                for name, stored in tile.variables.items()
                if _is_state(stored) and not name.startswith(elsewhere)
            }
        self._fields: dict[str, Field] = {}
        self._fetched: dict[str, Array] = {}  # read together, since opening a file is slow
        self._grid, self._geometry = self.tiles, dict[str, Array]()

    @classmethod
    def named_by(cls, run_conf: Path) -> Restart:
        return cls(RunConfig.read(run_conf))

    def later(self, tiles: TileSet) -> Restart:
        """The state that a run wrote at a pause, which lacks what none of its schemes uses."""
        state, held = copy.copy(self), tiles.variables()
        state.tiles, state._fields = tiles, {}
        state._variables = {name: each for name, each in self._variables.items() if name in held}
        names = [name for name in state.variables if name in ACCOUNTED]
        state._fetched = dict(zip(names, tiles.read(*names), strict=True))
        return state

    def air(self) -> Air:
        """The state in physical units too."""
        return Air(self.variables, self.field, self.config.periodic)

    def _check_grid(self, tile: Dataset) -> None:
        config, domain = self.config, interior(tile)
        tiling = config.tiling
        if self.tiles.tiling:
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

    @property
    def centres(self) -> list[Array]:
        """The y and x of the surface cells."""
        return self._fixed("y", "x")

    @property
    def axes(self) -> list[Array]:
        """The z, y and x of the cells."""
        return self._fixed("z", "y", "x")

    @property
    def ground(self) -> Array:
        """Its height, as (y, x)."""
        return self._fixed("topo")[0] if self._has_ground else np.zeros(self.config.cells)

    @property
    def thickness(self) -> float:
        """In metres, if the domain is a slice."""
        for axis, cells in zip("yx", self.config.cells, strict=True):
            if cells == 1:
                centre, face = self._fixed(axis, f"{axis}h")
                return 2 * float(face[0] - centre[0])
        return 0.0

    def _fixed(self, *names: str) -> list[Array]:
        """Variables that describe the grid, and are read once for all times."""
        if new := [name for name in names if name not in self._geometry]:
            self._geometry.update(zip(new, self._grid.read(*new), strict=True))
        return [self._geometry[name] for name in names]

    def degrees(self, axes: tuple[str, ...] = ("y", "x")) -> list[Array] | list[None]:
        """The (y, x) longitude and latitude of points on these axes, if the case has a map."""
        if self.config.namelist["PARAM_MAPPROJECTION"].get("MAPPROJECTION_TYPE", "NONE") == "NONE":
            return [None, None]
        points = "_uy" if "xh" in axes else "_xv" if "yh" in axes else ""
        return self._fixed(f"lon{points}", f"lat{points}")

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
        values, (y, x, *levels) = self._values(name), self._fixed(*variable.axes)
        if not np.isfinite(values).all():
            raise InputError(f"{name} in {self.tiles.basename} has values that are not finite")
        values[values <= _FILL] = np.nan
        is_amount = bool(_AMOUNT.fullmatch(name)) or variable.units in _AMOUNT_UNITS
        density = self._variables.get("DENS") if name != "DENS" else None
        if density and (variable.axes, variable.volume) == (density.axes, density.volume):
            cells, units = self.field("DENS"), variable.units  # its masses and heights are shared
            return replace(cells, name=name, values=values, units=units, non_negative=is_amount)
        z, volume, mass = levels[0][variable.lowest :] if levels else np.zeros(1), None, None
        if variable.volume:
            volume = variable.as_field(*self._fixed(variable.volume))
            if variable.aloft:  # a face takes its own cell's density
                mass = volume * (values if name == "DENS" else self.field("DENS").values)
        lon, lat = self.degrees(variable.axes)
        return Field(
            *(name, values, z, y, x, variable.units),
            non_negative=is_amount,
            volume=volume,
            mass=mass,
            downward=variable.axes[-1] in _DEPTHS,
            lon=lon,
            lat=lat,
            height=self._height(z, variable.axes) if variable.aloft else None,
        )

    def _height(self, z: Array, axes: tuple[str, ...]) -> Array | None:
        """Over terrain, levels are squeezed evenly between the ground and the flat top."""
        if not (ground := self.ground).any():
            return None
        for number, axis in enumerate("yx"):
            if f"{axis}h" in axes:
                cells = ground.shape[number]
                beyond = [*range(1, cells), 0 if axis in self.config.periodic else cells - 1]
                ground = (ground + ground.take(beyond, number)) / 2
        return z[:, None, None] * (1 - ground / self._fixed("zh")[0][-1])

    def storm(self) -> dict[str, Field]:
        """Potential temperature and the wind, at cell centres."""
        (z, y, x), density = self.axes, self._values("DENS")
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
        variable = self._variable(name)
        stored = self._fetched.pop(name) if name in self._fetched else self.tiles.read(name)[0]
        return np.ascontiguousarray(variable.as_field(stored))

    def changes(self, increment: Increment) -> dict[str, Change]:
        """What the increment adds to the files' own variables."""
        changes, plane = {}, self.config.cells
        for name, (cells, amounts) in self.air().converted(increment).patches.items():
            if cells.size:
                low, high = cells[0] // plane.total, cells[-1] // plane.total + 1
                whole = np.zeros((high - low, *plane))
                whole.reshape(-1)[cells - low * plane.total] = amounts
                first = self._variable(name).lowest
                levels = slice(first + low, first + high)
                columns = np.asarray(whole.any(axis=0))
                changes[name] = Change(levels, whole.transpose(1, 2, 0), columns)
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
    tiling = None if config.restart_aggregated else config.tiling
    return TileSet(config.folder / config.restart_basename(), tiling)


@contextmanager
def changed(tiles: TileSet, changes: Mapping[str, Change]) -> Iterator[None]:
    """Our own copy of the restart files, changed in place for one run and then put back."""
    up, across = tiles.tiling or (1, 1)
    reached = np.zeros((up, across), dtype=bool)
    for _, _, columns in changes.values():
        reached |= columns.reshape(up, len(columns) // up, across, -1).any(axis=(1, 3))
    saved = {path: add_to_tile(path, changes) for path in compress(tiles.paths, reached.flat)}
    yield
    for path, parts in saved.items():
        with Dataset(path, "r+") as tile:
            tile.set_auto_maskandscale(False)
            for name, part, old in parts:
                tile[name][part] = old


def add_to_tile(path: Path, changes: Mapping[str, Change]) -> Saved:
    """Add a tile's share to it. Halos beyond an open boundary stay as they are."""
    saved: Saved = []
    with Dataset(path, "r+") as tile:
        tile.set_auto_maskandscale(False)
        for name, (levels, amounts, columns) in changes.items():
            y, x = tile[name].dimensions[:2]
            rows, j = _points(tile[y], columns.max(axis=1))
            cols, i = _points(tile[x], columns.max(axis=0))
            if rows.size and cols.size:
                part = slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)
                old = tile[name][part]
                new = np.atleast_3d(old.copy())
                new[rows[:, None] - rows[0], cols - cols[0], levels] += amounts[j[:, None], i]
                tile[name][part] = new.reshape(old.shape)
                saved.append((name, part, old))
    return saved


def _points(axis: Any, wanted: Mask) -> tuple[Indices, Indices]:
    """Where some of the domain's cells lie along a tile's axis, and which cell lies at each."""
    own = Extent.of(axis)
    cells = np.arange(own.start, own.stop) - own.halo[0]
    if getattr(axis, "periodic", "") == "true":
        cells %= len(wanted)  # an aggregated file holds halos here too, and SCALE-RM reads them
    points = np.flatnonzero(np.isin(cells, np.flatnonzero(wanted)))
    return points, cells[points]


def _copy(original: Path, draft: Path, widen: bool) -> None:
    """Copy a tile, in double precision if single precision would round the increment."""
    if not widen:
        shutil.copyfile(original, draft)
        return
    with open_tile(original) as tile:
        place = extents(tile)
    write_tile(draft, place, [original])


def _is_state(stored: Any) -> bool:
    on_grid = tuple(axis.removesuffix("h") for axis in stored.dimensions[:2]) == ("y", "x")
    return on_grid and stored.ndim <= 3 and not _GEOMETRY.match(stored.name)


def _describe(stored: Any, tile: Dataset) -> _Variable:
    measure, _, volume = getattr(stored, "cell_measures", "").partition(": ")
    known = measure == "volume" and volume in tile.variables and tile[volume].shape == stored.shape
    units = getattr(stored, "units", "") or "1"
    return _Variable(stored.dimensions, units, volume if known else None, stored.dtype.itemsize < 8)
