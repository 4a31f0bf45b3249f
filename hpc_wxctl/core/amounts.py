"""What a run's changes take in physical units, as its diagnostics hold it.

`models/physical.py` works them out. A slice's are those of a slab of `Surface.thickness`.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Period

TOTALS = "amounts"  # a row of `Totals` for each time at which something changes
BY_CELL = "amounts by cell"  # a row of `CellAmounts` for each time and cell, if they are few:
LISTED_CELLS = 1000  # this many at most, at every time
SECONDS = "seconds of amounts"  # how long each row of `Totals` takes, if some are steady

Account = Mapping[str, Array]  # those, or as many of them as there are


class Totals(NamedTuple):
    """Over the domain. None is negative."""

    time: float
    heat_added: float  # J: the rise of internal energy m·cv·ΔT, since the density is held
    heat_removed: float
    kinetic_energy: float  # J: that of the change itself, ½m|Δu|², not the wind's gain
    water_added: float  # kg, in any phase
    water_removed: float

    @property
    def energy(self) -> float:
        """All that is to be supplied or taken away, in J."""
        return self.heat_added + self.heat_removed + self.kinetic_energy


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


def timed(diagnostics: Mapping[str, Array]) -> list[tuple[Totals, float]]:
    """Each of the `totals` with the seconds that it takes, which are 0 unless it is steady."""
    rows = totals(diagnostics)
    return list(zip(rows, diagnostics.get(SECONDS, np.zeros(len(rows))).tolist(), strict=True))


def by_cell(diagnostics: Mapping[str, Array]) -> list[CellAmounts]:
    """Empty likewise, and if there are too many cells."""
    rows = diagnostics[BY_CELL].tolist() if BY_CELL in diagnostics else []
    return [CellAmounts(time, int(z), int(y), int(x), *rest) for time, z, y, x, *rest in rows]


def joined(accounts: Iterable[Account]) -> dict[str, Array]:
    """The diagnostics of several changes, from those of each."""
    given = [account for account in accounts if account]
    names = [name for name in (TOTALS, BY_CELL) if given and all(name in each for each in given)]
    return {name: np.concatenate([each[name] for each in given]) for name in names}


def over_periods(account: Account, periods: Iterable[Period]) -> dict[str, Array]:
    """With each period's pulses summed into one row, at its start.

    A pulse of a share s of Δu has s² of its kinetic energy, and is counted as s of it. Otherwise
    the sum would fall with the number of pulses.
    """
    pulses = {time: (each, share) for each in periods for time, share in each.shares.items()}
    found = {}
    for name, kind, keys in ((TOTALS, Totals, 1), (BY_CELL, CellAmounts, 4)):
        if not pulses or name not in account:
            continue
        rows, seconds = account[name].copy(), np.zeros(len(account[name]))
        for time, (period, share) in pulses.items():
            own = account[name][:, 0] == time
            rows[own, kind._fields.index("kinetic_energy")] /= share
            rows[own, 0], seconds[own] = period.start, period.seconds * (name == TOTALS)
        places, numbers = np.unique(np.c_[rows[:, :keys], seconds], axis=0, return_inverse=True)
        sums = np.zeros((len(places), rows.shape[1] - keys))
        np.add.at(sums, numbers.ravel(), rows[:, keys:])
        found[name] = np.c_[places[:, :keys], sums]
        found.setdefault(SECONDS, places[:, -1])
    return found
