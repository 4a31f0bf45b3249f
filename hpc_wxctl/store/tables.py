"""Results as CSV tables, with the units in each column's name."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpc_wxctl.core.amounts import Totals
from hpc_wxctl.core.atomic import cannot_write, replacing
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.outcome.interventions import actions

EFFORT_COLUMNS = (
    "heat_added_J", "heat_removed_J", "kinetic_energy_J", "water_added_t", "water_removed_t",
)  # fmt: skip
PHYSICAL_COLUMNS = "theta_K", "u_m_s", "v_m_s", "w_m_s", "heat_J", "kinetic_energy_J", "water_t"
FORMULA = "=", "+", "-", "@"  # a spreadsheet would evaluate text that starts with one

Value = str | float | None


class Table(NamedTuple):
    columns: Sequence[str]
    rows: Sequence[Sequence[Value]]


def effort_row(totals: Totals | None) -> list[float | None]:
    """Under `EFFORT_COLUMNS`."""
    if totals is None:
        return [None] * len(EFFORT_COLUMNS)
    return [*totals[1:4], totals.water_added / 1000, totals.water_removed / 1000]


def sites_table(outcome: Outcome, answer: Answer) -> Table:
    """A row for each site and time at which it acts; none unless the sites are few."""
    fields = outcome.fields.values()
    lengths = "_m" if all(field.length_units == "m" for field in fields) else ""
    places = {axis: axis + lengths for axis in ("x", "y", "z", "height")}
    if any(field.lon is not None for field in fields):
        places |= {"lon": "lon_deg", "lat": "lat_deg"}
    rows = []
    for action in actions(outcome, answer):
        own, position = action.physical, action.position
        physical: list[Value] = [None] * len(PHYSICAL_COLUMNS)
        if own:
            physical = [*own[4:-1], own.water / 1000]
        where = [action.site, action.time, *map(position.get, places), len(action.cells[0])]
        if outcome.periods:
            seconds = action.seconds
            physical += [seconds, own.heat / seconds if own and seconds else None]
        rows.append(
            [*where, *(action.changes.get(name, 0.0) for name in outcome.fields), *physical]
        )
    changes = (f"change_{name}" for name in outcome.fields)
    columns = ("site", "time_s", *places.values(), "cells", *changes, *PHYSICAL_COLUMNS)
    return Table(columns + ("seconds", "heat_W") * bool(outcome.periods), rows)


def write_table(table: Table, path: Path) -> None:
    """Save it, with blanks for what is unknown. With no rows, remove an earlier one."""
    if not table.rows:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise cannot_write(path, error) from None
        return
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        rows = ([_cell(value) for value in row] for row in (table.columns, *table.rows))
        csv.writer(file, lineterminator="\n").writerows(rows)


def _cell(value: Value) -> str:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(FORMULA) else value
    return "" if value is None else f"{value:.10g}"
