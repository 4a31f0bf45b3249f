"""What an answer would take to carry out: how much in all, and where and when."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpc_wxctl.core import amounts
from hpc_wxctl.core.grid import Array, Field, Indices, Surface
from hpc_wxctl.core.wording import joules, moment, tonnes, watts
from hpc_wxctl.outcome import Answer, Outcome

FEW_SITES = 40  # an answer with no more is listed site by site, whatever its norm
MOST_SITES = 1000  # and one in ℓ1 or the mix, up to here
WINDS = ("U", "V", "W", "MOMX", "MOMY", "MOMZ")


class Action(NamedTuple):
    """What one site does at one time. Over a block, places and changes are means."""

    site: int  # from 1, by the size of its changes
    time: float
    seconds: float  # that it takes, at a steady rate; 0 if it acts at once
    field: Field  # on whose points it is placed
    cells: tuple[Indices, ...]  # along z, y and x
    changes: dict[str, float]  # by variable, in its units
    share: float  # of Σ|change|, with each variable counting alike
    physical: amounts.CellAmounts | None  # with sums of joules and kilograms

    @property
    def position(self) -> dict[str, float]:
        """x, y and z, the height above the ground, and lon and lat if the model has them."""
        field, (k, j, i) = self.field, self.cells
        found = {"x": field.x[i].mean(), "y": field.y[j].mean(), "z": field.z[k].mean()}
        found["height"] = found["z"] * (-1 if field.downward else 1)
        if field.height is not None:
            found["height"] = field.height[k, j, i].mean()
        if field.lon is not None and field.lat is not None:
            east = np.unwrap(field.lon[j, i], period=360)  # a block may lie across the date line
            found |= {"lon": east.mean(), "lat": field.lat[j, i].mean()}
        return found


def total(answer: Answer) -> amounts.Totals | None:
    """The effort over all times, with the first as its time; None if the model can't say."""
    if not (rows := amounts.totals(answer.diagnostics)):
        return None
    return amounts.Totals(rows[0].time, *np.sum(rows, axis=0)[1:].tolist())


def power(answer: Answer) -> float | None:
    """In W, the most that its steady changes take at one time; None if it has none."""
    steady = [(row, seconds) for row, seconds in amounts.timed(answer.diagnostics) if seconds]
    at_starts = (
        sum(row.energy / seconds for row, seconds in steady if 0 <= start.time - row.time < seconds)
        for start, _ in steady
    )
    return max(at_starts, default=None)


def effort(answer: Answer) -> str:
    """Its `total` in words, with the power of any steady changes."""
    if not (totals := total(answer)):
        return ""
    (_, seconds), *others = amounts.timed(answer.diagnostics)
    if others and (most := power(answer)):
        return f"{in_words(totals)}, with up to {watts(most)} at a steady rate"
    return in_words(totals, 0 if others else seconds)


def in_words(totals: amounts.Totals, seconds: float = 0.0) -> str:
    """Such as "1.20 GJ of heat added, 3.00 t of water removed", and the power if it is steady."""
    parts = (
        (totals.heat_added, joules, "heat added"),
        (totals.heat_removed, joules, "heat removed"),
        (totals.kinetic_energy, joules, "kinetic energy"),
        (totals.water_added, tonnes, "water added"),
        (totals.water_removed, tonnes, "water removed"),
    )
    words = ", ".join(f"{said(size)} of {what}" for size, said, what in parts if size) or "none"
    if seconds and totals.energy:
        return f"{words}, at {watts(totals.energy / seconds)} for {moment(seconds)}"
    return f"{words}, over {moment(seconds)}" if seconds else words


def slab(surface: Surface) -> str:
    """What a slice's effort is for."""
    return f"in a slab {surface.thickness:,g} m thick" if surface.thickness else ""


def actions(outcome: Outcome, answer: Answer) -> list[Action]:
    """By site and then time; empty unless the answer is one of few sites."""
    most = MOST_SITES if answer.norm_name in ("l1", "mix") else FEW_SITES
    widest = max((math.prod(each.size) for each in outcome.blocks), default=1)
    count = max(map(np.count_nonzero, answer.changes.values()), default=0)
    if not 0 < count <= most * widest * len(outcome.times or [0]):
        return []
    changed = list(_changed(outcome, answer))
    firsts, sites = np.unique(np.concatenate([each.sites for each in changed]), return_inverse=True)
    if len(firsts) > most:
        return []
    sizes = np.bincount(sites, np.concatenate([each.shares for each in changed]))
    by_cell: dict[tuple, amounts.CellAmounts] = {
        row[:4]: row for row in amounts.by_cell(answer.diagnostics)
    }
    found = []
    for number, first in enumerate(firsts[np.argsort(-sizes, kind="stable")], 1):
        here = [(each, inside) for each in changed if (inside := each.sites == first).any()]
        for time in sorted({each.time for each, _ in here}):
            now = [(each, inside) for each, inside in here if each.time == time]
            cells = [each.cells[inside] for each, inside in now]
            # Popped, so that a cell in two sites' blocks is counted once.
            rows = [by_cell.pop((time, *cell), None) for cell in np.concatenate(cells).tolist()]
            found.append(
                Action(
                    number,
                    time,
                    max(outcome.seconds(each.name, time) for each, _ in now),
                    now[0][0].field,
                    tuple(cells[0].T),
                    {each.name: each.values[inside].mean() for each, inside in now},
                    sum(each.shares[inside].sum() for each, inside in now),
                    _joined([row for row in rows if row]),
                )
            )
    return found


class _Changed(NamedTuple):
    """The cells in which one variable changes at one time."""

    name: str
    field: Field
    time: float
    cells: Indices  # (cells, 3)
    sites: Indices  # a number for the first cell of each one's block
    values: Array
    shares: Array


def _changed(outcome: Outcome, answer: Answer) -> Iterator[_Changed]:
    """Variables at cell centres come first, and so give a site its place."""
    sums = {name: size for name, each in answer.changes.items() if (size := np.abs(each).sum())}
    shape = np.max([field.values.shape for field in outcome.fields.values()], axis=0)
    for name in sorted(sums, key=lambda name: name in WINDS):
        for time, change in outcome.by_time(answer.changes[name]).items():
            cells, values = np.argwhere(change), change[change != 0]
            firsts = cells.copy()
            for each in outcome.blocks:
                if (each.variable, each.time) == (name, time):
                    inside = ((each.start <= cells) & (cells < each.stop)).all(axis=1)
                    firsts[inside] -= (cells[inside] - each.start) % each.size
            sites = np.asarray(np.ravel_multi_index(tuple(firsts.T), shape))
            shares = np.abs(values) / sums[name] / len(sums)
            yield _Changed(name, outcome.fields[name], time, cells, sites, values, shares)


def _joined(rows: list[amounts.CellAmounts]) -> amounts.CellAmounts | None:
    if not rows:
        return None
    table = np.array(rows)
    means = table[:, 4:8].sum(axis=0) / np.count_nonzero(table[:, 4:8], axis=0).clip(1)
    return amounts.CellAmounts._make((*rows[0][:4], *means, *table[:, 8:].sum(axis=0)))
