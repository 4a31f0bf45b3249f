"""The air of a model on Arakawa's C grid at one time, as fields in physical units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Field, Increment
from hpc_wxctl.core.outputs import UNITS
from hpc_wxctl.models.physical import CP_DRY, R_DRY, REFERENCE_PRESSURE, Air

CONTROLS = ("THETA", "U", "V", "W", "QV")
WIND_AXES = {"W": 0, "V": 1, "U": 2}
# Beside those, and PRES, a model gives these of its state. Water is in mixing ratios.
DRY_DENSITY, ALTITUDE = "dry density", "altitude of the levels' faces"
CLOUD, PRECIPITATION = "cloud water and ice", "rain, snow, graupel and hail"


@dataclass(frozen=True, eq=False)
class Ground:
    """The horizontal grid. A slice has one cell across, and its files may repeat that cell."""

    y_faces: Array  # m
    x_faces: Array
    periodic: str
    lon: Array | None = None  # as in `Field`
    lat: Array | None = None
    area_factor: Array | float = 1.0  # a cell's true area over that on the map

    @property
    def y(self) -> Array:
        return middles(self.y_faces)

    @property
    def x(self) -> Array:
        return middles(self.x_faces)

    def cut(self, values: Array) -> Array:
        """A file's (…, y, x) values at the cells, without a slice's repeats."""
        return values[..., : len(self.y_faces) - 1, : len(self.x_faces) - 1]


def middles(faces: Array, axis: int = 0) -> Array:
    along = np.moveaxis(faces, axis, 0)
    return np.moveaxis((along[:-1] + along[1:]) / 2, 0, axis)


def at_centres(name: str, values: Array) -> Array:
    """A variable as a file has it, moved off its faces if it is a wind."""
    return middles(values, WIND_AXES[name]) if name in WIND_AXES else values


def temperature(theta: Array, pressure: Array) -> Array:
    return theta * (pressure / REFERENCE_PRESSURE) ** (R_DRY / CP_DRY)


class Atmosphere:
    """Each cell has the wind on its east, north and top face."""

    def __init__(self, ground: Ground, read: Callable[[str], Array], source: str) -> None:
        """`read` gives a variable as the file has it: (z, y, x), on every face if it is a wind."""
        self.ground, self._read, self._source = ground, read, source
        self.air = Air((*CONTROLS, "DENS"), self._field)

    def values(self, name: str) -> Array:
        values = self._read(name)
        if not np.isfinite(values).all():
            raise InputError(f"{self._source} has values of {name} that are not finite")
        if name in WIND_AXES:
            values = np.delete(values, 0, WIND_AXES[name])
        return np.ascontiguousarray(self.ground.cut(values), np.float64)

    def centred(self, name: str) -> Field:
        values = at_centres(name, self._read(name))
        return Field(name, self.ground.cut(values).astype(float), *self.axes, UNITS[name])

    @cached_property
    def altitude(self) -> Array:
        """Of the faces of every column, from the ground to the top."""
        return self.values(ALTITUDE)

    @cached_property
    def levels(self) -> Array:
        """The mean heights that those faces would have over ground at sea level."""
        above = self.altitude - self.altitude[0]
        return np.mean(above / above[-1], axis=(1, 2)) * self.altitude[-1].mean()

    @property
    def axes(self) -> tuple[Array, Array, Array]:
        return middles(self.levels), self.ground.y, self.ground.x

    @cached_property
    def height(self) -> Array:
        """Of each cell's centre above the ground."""
        return middles(self.altitude) - self.altitude[0]

    def for_file(self, increment: Increment) -> dict[str, Array]:
        """The changes as a file takes them: on every face, and up to the highest changed level."""
        changes, plane = {}, (len(self.ground.y), len(self.ground.x))
        for name, (cells, amounts) in increment.patches.items():
            change = np.zeros((cells[-1] // np.prod(plane) + 1, *plane))
            change.reshape(-1)[cells] = amounts
            axis = WIND_AXES.get(name)
            if axis == 0:  # no air passes the ground or the top
                change = np.pad(change, [(1, 0), (0, 0), (0, 0)])[: len(self.levels) - 1]
            elif axis and change.shape[axis] > 1:
                first = change.take([-1], axis) * ("zyx"[axis] in self.ground.periodic)
                change = np.concatenate([first, change], axis)
            changes[name] = change
        return changes

    @cached_property
    def _volume(self) -> Array:
        area = np.outer(np.diff(self.ground.y_faces), np.diff(self.ground.x_faces))
        return np.diff(self.altitude, axis=0) * (area * self.ground.area_factor)

    @cached_property
    def _dry_mass(self) -> Array:
        return self._volume * self.values(DRY_DENSITY)

    @cached_property
    def _mass(self) -> Array:
        water = self.values("QV") + self.values(CLOUD) + self.values(PRECIPITATION)
        return self._dry_mass * (1 + water)

    def _field(self, name: str) -> Field:
        """A control is in single precision, as the files are, so that steps allow for rounding."""
        (z, y, x), ground = self.axes, self.ground
        values: Any = (
            self._mass / self._volume if name == "DENS" else self.values(name).astype("f4")
        )
        return Field(
            name,
            values,
            self.levels[1:] if name == "W" else z,
            ground.y_faces[1:] if name == "V" and len(y) > 1 else y,
            ground.x_faces[1:] if name == "U" and len(x) > 1 else x,
            UNITS[name],
            non_negative=name == "QV",
            volume=self._volume,
            mass=self._dry_mass if name == "QV" else self._mass,
            lon=ground.lon,
            lat=ground.lat,
            height=self.altitude[1:] - self.altitude[0] if name == "W" else self.height,
        )
