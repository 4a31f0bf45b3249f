"""The rows of the page's tables of an answer's changes, in a forecaster's units."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_wxctl.core import wording
from hpc_wxctl.core.grid import Array, Field, Indices
from hpc_wxctl.core.wording import amount
from hpc_wxctl.outcome import Answer, Outcome, interventions

MEANINGS = {
    "THETA": "potential temperature",
    "RHOT": "density times potential temperature",
    "QV": "water vapour",
}
FAMILIAR = ("THETA", "U", "V", "W")
PER_DENSITY = {
    "RHOT": ("theta", "K"),
    "MOMX": ("u", "m/s"),
    "MOMY": ("v", "m/s"),
    "MOMZ": ("w", "m/s"),
}


def extents(outcome: Outcome, answer: Answer) -> Iterator[dict[str, Any]]:
    """A table's row for the range of the change to each controlled variable."""
    for name, change in answer.changes.items():
        field, cells = outcome.fields[name], np.flatnonzero(change)
        values, units = _familiar(field, change.ravel()[cells], cells)
        converted, units = bool(units), field.units if name in FAMILIAR else units
        values = values * (np.abs(values) > 1e-9 * np.abs(values).max(initial=0))  # of round-off
        ends = np.unique([values.min(), values.max()]) if units and cells.size else ()
        _, k, j, i = map(int, np.unravel_index(np.abs(change).argmax(), change.shape))
        yield {
            "field": field,
            "name": f"{name} ({MEANINGS[name]})" if name in MEANINGS else name,
            "place": wording.place(field, x=i, y=j, z=k),
            "cells": np.count_nonzero(change.any(axis=0)),
            "lowest": min(change.min(), 0),
            "highest": max(change.max(), 0),
            "converted": converted,
            "familiar": " to ".join(amount(end, units, signed=True) for end in ends),
        }


def sites(outcome: Outcome, answer: Answer) -> Iterator[dict[str, Any]]:
    """A row for each site and time, if the sites are few."""
    for action in interventions.actions(outcome, answer):
        own, changes, span = action.physical, action.changes.items(), action.seconds
        fields = [(outcome.fields[name], change) for name, change in changes]
        yield {
            "site": action.site,
            "when": wording.when(action.time, action.seconds),
            "place": _site_place(action),
            "cells": len(action.cells[0]),
            "changes": [f"{f.name} {amount(change, f.units, True)}" for f, change in fields],
            "familiar": [words for each in fields if (words := _familiar_at(action, *each))],
            "heat": wording.joules(own.heat, True) if own and own.heat else "",
            "power": wording.watts(own.heat / span, True) if own and own.heat and span else "",
            "kinetic": wording.joules(own.kinetic_energy) if own and own.kinetic_energy else "",
            "water": wording.tonnes(own.water, True) if own and own.water else "",
            "share": action.share,
        }


def _site_place(action: interventions.Action) -> str:
    field, at = action.field, action.position
    own: dict[str, Any] = {axis: np.array([at[axis]]) for axis in "zyx"}
    parts = [
        wording.coordinate(replace(field, **own), axis, 0) for axis in wording.extent(field)[::-1]
    ]
    if "lon" in at:
        parts.append(f"{wording.latitude(at['lat'])} {wording.longitude(at['lon'])}")
    if field.height is not None:
        parts.append(f"{at['height']:,.0f} m above the ground")
    return ", ".join(parts) or "the only cell"


def _familiar_at(action: interventions.Action, field: Field, change: float) -> str:
    """With the density of that moment, if the run gave it."""
    if action.physical and field.name in PER_DENSITY:
        attribute, units = PER_DENSITY[field.name]
        return amount(getattr(action.physical, attribute), units, signed=True)
    cells = np.ravel_multi_index(action.cells, field.values.shape, "clip")
    values, units = _familiar(field, np.full(len(cells), change), cells)
    return units and amount(values.mean(), units, signed=True)


def _familiar(field: Field, changes: Array, cells: Indices) -> tuple[Array, str]:
    """Some cells' changes as a forecaster would quote them; no units if the model can't say."""
    if field.units in ("kg/kg", "kg kg-1"):
        return 1000 * changes, "g/kg"
    if field.name not in PER_DENSITY or field.mass is None or field.volume is None:
        return changes, ""
    cells = cells % field.values.size  # whatever the time
    density = field.mass.flat[cells] / field.volume.flat[cells]
    return changes / density, PER_DENSITY[field.name][1]
