"""report.html: one page, from stored results alone, with no script or link to anywhere."""

import base64
from pathlib import Path

import jinja2
import numpy as np

from hpc_wxctl import amounts, effects, interventions, wording
from hpc_wxctl.atomic import replacing
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.report import leadtime
from hpc_wxctl.report.changes import extents, sites
from hpc_wxctl.report.figures import goals_of, write_figures
from hpc_wxctl.report.members import ensembles
from hpc_wxctl.store.results import read_outcome
from hpc_wxctl.store.tables import write_table
from hpc_wxctl.wording import amount, number, output_place


def write_report(folder: Path) -> Path:
    """Draw the folder's stored results into figures/ and report.html, and return the page."""
    outcome = read_outcome(folder)
    images = write_figures(outcome, folder / "figures")
    write_table(leadtime.table(outcome), folder / "figures" / "leadtime.csv")
    page = _template().render(
        outcome=outcome,
        units=outcome.surface.units,
        noun=wording.output_noun(outcome.surface),
        goals=goals_of(outcome),
        images={name: base64.b64encode(png).decode() for name, png in images.items()},
        effects=effects,
        interventions=interventions,
        leadtime=leadtime,
        wording=wording,
        in_units=in_units,
        ensembles=ensembles,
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
    for name in ("amount", "counted", "duration", "extent", "moment", "norm_symbol", "number"):
        environment.filters[name] = getattr(wording, name)
    environment.filters["totals"] = amounts.totals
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
