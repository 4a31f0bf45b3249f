"""What a run's changes take in physical units, as its diagnostics hold it.

`models/physical.py` works them out. A slice's are those of a slab of `Surface.thickness`.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from hpc_wxctl.core.grid import Array

TOTALS = "amounts"  # a row of `Totals` for each time at which something changes
BY_CELL = "amounts by cell"  # a row of `CellAmounts` for each time and cell, if they are few:
LISTED_CELLS = 1000  # this many at most, at every time

Account = Mapping[str, Array]  # those two, or as many of them as there are


class Totals(NamedTuple):
    """Over the domain. None is negative."""

    time: float
    heat_added: float  # J: the rise of internal energy m·cv·ΔT, since the density is held
    heat_removed: float
    kinetic_energy: float  # J: that of the change itself, ½m|Δu|², not the wind's gain
    water_added: float  # kg, in any phase
    water_removed: float


class CellAmounts(NamedTuple):
    """With their signs. A wind on a face is listed with the cell before it."""

    time: float
    z: int  # the cell, counted from 0
    y: int
    x: int
    theta: float  # K
    u: float  # m/s
    v: float
    w: float
    heat: float  # J
    kinetic_energy: float  # J
    water: float  # kg


def totals(diagnostics: Mapping[str, Array]) -> list[Totals]:
    """Empty if nothing changed that has such a meaning, or if the model gives no masses."""
    return [Totals(*map(float, row)) for row in diagnostics.get(TOTALS, ())]


def by_cell(diagnostics: Mapping[str, Array]) -> list[CellAmounts]:
    """Empty likewise, and if there are too many cells."""
    rows = diagnostics[BY_CELL].tolist() if BY_CELL in diagnostics else []
    return [CellAmounts(time, int(z), int(y), int(x), *rest) for time, z, y, x, *rest in rows]


def joined(accounts: Iterable[Account]) -> dict[str, Array]:
    """The diagnostics of several changes, from those of each."""
    given = [account for account in accounts if account]
    names = [name for name in (TOTALS, BY_CELL) if given and all(name in each for each in given)]
    return {name: np.concatenate([each[name] for each in given]) for name in names}
