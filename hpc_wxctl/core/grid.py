"""What every stage agrees on: a model's fields, where its outputs lie, and increments."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

RAIN = "rain"  # the output that every case has


@dataclass(frozen=True, eq=False)
class Field:
    """One variable's initial values as (z, y, x), on its interior points; NaN where it has none."""

    name: str
    values: Array
    z: Array
    y: Array
    x: Array
    units: str = "1"
    length_units: str = "m"  # "1" where the coordinates are indices
    non_negative: bool = False
    volume: Array | None = None  # of each cell in m³, as (z, y, x); None if the model can't say
    mass: Array | None = None  # of the air in each cell in kg, likewise
    downward: bool = False  # z is a depth
    lon: Array | None = None  # in degrees, as (y, x), if the model has a map projection
    lat: Array | None = None
    height: Array | None = None  # of each point above the ground, as (z, y, x), if that is not z
    energy: Array | None = None  # in J/kg, of a change of one unit at each point, likewise


@dataclass(frozen=True, eq=False)
class Surface:
    """A named block of outputs: where they lie, their units and their period.

    They are a (y, x) map, flattened, or one for each of its `starts`. The rain's block comes first
    in a run's outputs, and holds the `others` that follow it.
    """

    y: Array
    x: Array
    units: str = "mm"
    length_units: str = "m"
    period: tuple[float, float] | None = None  # of the accumulation, in seconds of model time
    periodic: str = ""  # the axes along which the domain is, such as "yx"
    sampling: str = ""  # in words, if the outputs are snapshots and not the rain that fell
    lon: Array | None = None  # as in `Field`
    lat: Array | None = None
    thickness: float = 0.0  # in metres, if the domain is a slice whose cells have volumes
    name: str = RAIN  # by which goals and results refer to the block
    meaning: str = ""  # in words, for any but the rain's
    starts: Array | None = None  # of the places of a sliding window, in seconds
    others: tuple[Surface, ...] = ()

    @classmethod
    def of_length(cls, outputs: int) -> Surface:
        """A line of numbered outputs, for a model that gives no coordinates."""
        return cls(np.arange(float(outputs)), np.zeros(1), units="1", length_units="1")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def maps(self) -> int:
        return 1 if self.starts is None else len(self.starts)

    @property
    def size(self) -> int:
        """Of this block alone."""
        return self.maps * len(self.y) * len(self.x)

    @property
    def length(self) -> int:
        """Of all a run's outputs."""
        return sum(block.size for block in self.blocks.values())

    @property
    def blocks(self) -> dict[str, Surface]:
        """This one and the others, by name."""
        return {block.name: block for block in (self, *self.others)}

    def split(self, outputs: Array) -> dict[str, Array]:
        """Each block's part of a run's outputs, or of those of several runs, by name."""
        ends = np.cumsum([block.size for block in self.blocks.values()])
        return dict(zip(self.blocks, np.split(outputs, ends[:-1], axis=-1), strict=True))

    @property
    def is_rain(self) -> bool:
        """Whether the block is a depth of rain. A Python model's may be anything."""
        return self.units == "mm"


def cell_edges(centres: Array) -> Array:
    """Each cell reaches half-way to its neighbours. A lone one is one unit wide."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


class Patch(NamedTuple):
    """Amounts added to some cells of one field, numbered in (z, y, x) order and ascending."""

    cells: Indices
    amounts: Array

    def joined(self, other: Patch) -> Patch:
        """Their sum. A stable sort of two ascending runs is only a merge."""
        cells, amounts = np.r_[self.cells, other.cells], np.r_[self.amounts, other.amounts]
        order = np.argsort(cells, kind="stable")
        firsts = np.flatnonzero(np.diff(cells := cells[order], prepend=-1))
        return Patch(cells[firsts], np.add.reduceat(amounts[order], firsts, dtype=np.float64))


@dataclass(frozen=True, eq=False)
class Increment:
    """A change to the state at one time, by variable."""

    patches: Mapping[str, Patch]

    @classmethod
    def of(cls, changes: Mapping[str, Array]) -> Increment:
        """The increment that adds each whole (z, y, x) array to the variable of its name."""
        patches = {}
        for name, change in changes.items():
            cells = np.flatnonzero(change)
            if cells.size:
                patches[name] = Patch(cells, change.ravel()[cells])
        return cls(patches)

    def added_to(self, name: str, values: Array) -> Array:
        """A C-ordered copy of one variable's (z, y, x) values, with its patch added."""
        changed = np.array(values, dtype=np.float64, order="C")
        if name in self.patches:
            cells, amounts = self.patches[name]
            changed.reshape(-1)[cells] += amounts
        return changed

    def __add__(self, other: Increment) -> Increment:
        patches = {**self.patches, **other.patches}
        for name in self.patches.keys() & other.patches.keys():
            patches[name] = self.patches[name].joined(other.patches[name])
        return Increment(patches)

    @property
    def key(self) -> str:
        """A digest that equal increments share, under which their run is kept."""
        digest = hashlib.sha256()
        for name, (cells, amounts) in sorted(self.patches.items()):
            digest.update(f"{name}:{len(cells)}:".encode())
            digest.update(cells.astype("<i8").tobytes() + amounts.astype("<f8").tobytes())
        return digest.hexdigest()[:32]


NOMINAL = Increment({})
