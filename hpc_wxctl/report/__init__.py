"""report.html: one page, from stored results alone, with no script or link to anywhere."""

import base64
from pathlib import Path

import jinja2

from hpc_wxctl.core import amounts, wording
from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.outcome import effects, interventions
from hpc_wxctl.report import leadtime, storm
from hpc_wxctl.report.changes import extents, sites
from hpc_wxctl.report.figures import goals_of, write_figures
from hpc_wxctl.report.members import ensembles
from hpc_wxctl.report.rainfall import limits_cells
from hpc_wxctl.store.results import read_outcome
from hpc_wxctl.store.tables import write_table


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
        storm=storm,
        wording=wording,
        ensembles=ensembles,
        extents=extents,
        limits_cells=limits_cells,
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
    environment.filters["timed"] = amounts.timed
    return environment.get_template("page.html.jinja")
