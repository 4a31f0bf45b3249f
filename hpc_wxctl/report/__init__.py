"""report.html: one page, from stored results alone, with no script or link to anywhere."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from hpc_wxctl import effects, wording
from hpc_wxctl.atomic import replacing
from hpc_wxctl.grid import Array, Field, Indices
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.report.figures import goals_of, write_figures
from hpc_wxctl.store.results import read_outcome
from hpc_wxctl.wording import amount, number, output_place, place

MOST_SITES = 40
PER_DENSITY = {"RHOT": "K", "MOMX": "m/s", "MOMY": "m/s", "MOMZ": "m/s"}


def write_report(folder: Path) -> Path:
    """Draw the folder's stored results into figures/ and report.html, and return the page."""
    outcome = read_outcome(folder)
    images = write_figures(outcome, folder / "figures")
    page = _template().render(
        outcome=outcome,
        units=outcome.surface.units,
        noun=wording.output_noun(outcome.surface),
        goals=goals_of(outcome),
        images={name: base64.b64encode(png).decode() for name, png in images.items()},
        effects=effects,
        wording=wording,
        in_units=in_units,
        extents=extents,
        sites=sites,
    )
    path = folder / "report.html"
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    return path


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for name in ("amount", "counted", "duration", "extent", "norm_symbol", "number"):
        environment.filters[name] = getattr(wording, name)
    return environment.get_template("page.html.jinja")


def in_units(outcome: Outcome, answer: Answer) -> str:
    """The goal in the outputs' units, where the nominal run is furthest from it."""
    surface, needed = outcome.surface, np.abs(answer.beyond(outcome.nominal))
    if not needed.any():  # whatever is broken is a total or a mean
        signs = set() if answer.direction is None else set(answer.direction) - {0}
        way = "fall" if signs == {-1} else "rise" if signs == {1} else "change"
        far = amount(answer.violation, surface.units)
        return f"the mean must {way} by {far}" if answer.violation else ""
    worst = np.argmax(needed)
    low, high, units = answer.lower[worst], answer.upper[worst], surface.units
    if np.isinf(low) or np.isinf(high):
        words = (
            f"at most {amount(high, units)}" if np.isinf(low) else f"at least {amount(low, units)}"
        )
    else:
        words = (f"{number(low)} to " if low < high else "") + amount(high, units)
    if np.all(answer.lower == low) and np.all(answer.upper == high):
        return f"{words} everywhere"
    uncontrolled = amount(outcome.nominal[worst], units)
    return f"{words} at {output_place(surface, worst)}, instead of {uncontrolled}"


def extents(outcome: Outcome, answer: Answer) -> Iterator[dict[str, Any]]:
    """A table's row for the range of the change to each controlled variable."""
    for name, change in answer.changes.items():
        field, cells = outcome.fields[name], np.flatnonzero(change)
        values, units = _familiar(field, change, cells)
        ends = np.unique([values.min(), values.max()]) if units and cells.size else ()
        yield {
            "field": field,
            "cells": cells.size,
            "lowest": min(change.min(), 0),
            "highest": max(change.max(), 0),
            "familiar": " to ".join(amount(end, units, signed=True) for end in ends),
        }


def sites(outcome: Outcome, answer: Answer) -> Iterator[dict[str, Any]]:
    """A row for each of a variable's largest changes, with its share of Σ|change|."""
    for name, change in answer.changes.items():
        field, sizes = outcome.fields[name], np.abs(change).ravel()
        cells, total = np.flatnonzero(sizes), sizes.sum()
        cells = cells[np.argsort(-sizes[cells], kind="stable")[:MOST_SITES]]
        values, units = _familiar(field, change, cells)
        for cell, value in zip(cells, values, strict=True):
            *n, k, j, i = map(int, np.unravel_index(cell, change.shape))
            yield {
                "field": field,
                "place": ", ".join(
                    [place(field, x=i, y=j, z=k), *(wording.moment(outcome.times[t]) for t in n)]
                ),
                "change": change.flat[cell],
                "initial": field.values[k, j, i],
                "familiar": units and amount(value, units, signed=True),
                "share": sizes[cell] / total,
            }


def _familiar(field: Field, change: Array, cells: Indices) -> tuple[Array, str]:
    """Some cells' changes as a forecaster would quote them; no units if the model can't say."""
    amounts = change.ravel()[cells]
    if field.units in ("kg/kg", "kg kg-1"):
        return 1000 * amounts, "g/kg"
    if field.name not in PER_DENSITY or field.mass is None or field.volume is None:
        return amounts, ""
    density = (field.mass / field.volume).ravel()[cells % field.values.size]
    return amounts / density, PER_DENSITY[field.name]
