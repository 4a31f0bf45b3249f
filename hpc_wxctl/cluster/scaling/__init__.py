"""`wxctl scaling`: what a study asks for, and its table, CSV file and plot.

The ranks and the sleeping model import this too, so it loads neither MPI nor matplotlib.
"""

from __future__ import annotations

import csv
import random
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.grid import Array
from hpc_wxctl.parallel.leader import Leader

STUDIES = ("strong", "weak")
LARGE_JOBS = (16, 64, 256, 1024, 4096, 16384)
STYLES: dict[str, dict[str, Any]] = {
    "measured": {"linestyle": "-"},
    "projection": {"linestyle": "--", "markerfacecolor": "white"},
}
CAVEAT = (
    "Times leave out start-up. A projection is computed from the run times and overheads measured "
    "here, and supposes that the network and the file system keep up."
)


@dataclass(frozen=True)
class Plan:
    """A weak study gives each rank the same share; a strong one keeps the largest weak size."""

    case: Path | None  # whose model the farm runs; None for one that sleeps
    out: Path
    counts: tuple[int, ...]  # of ranks, ascending
    runs_per_rank: int
    controls_per_rank: int

    @property
    def beyond(self) -> list[int]:
        """The rank counts to project to."""
        return [count for count in LARGE_JOBS if count > self.counts[-1]]

    def shares(self, study: str, ranks: int) -> int:
        """How many ranks' shares the work consists of."""
        return ranks if study == "weak" else self.counts[-1]


class Point(NamedTuple):
    """One row of the table."""

    part: str
    study: str  # "strong" or "weak"
    kind: str  # "measured" or "projection"
    ranks: int
    size: int  # columns for the farm, controls for a solver or the search
    seconds: float
    efficiency: float


class Sleeper:
    """A model that only sleeps, for 0.5 to 1.5 times `seconds`, so that the farm alone is timed."""

    seconds = 0.25
    cells = 100_000

    def initial_state(self) -> dict[str, Array]:
        return {"X": np.zeros((1, 1, self.cells))}

    def run(self, state: dict[str, Array]) -> Array:
        cell = int(state["X"].argmax())
        time.sleep(self.seconds * random.Random(cell).uniform(0.5, 1.5))
        return np.full(40, cell * state["X"].flat[cell])


def measure(leader: Leader, plan: Plan) -> list[Point]:
    """The farm's points, then each solver's, and the search's."""
    from hpc_wxctl.cluster import timing  # h5py starts MPI, which only ranks may do

    latency = leader.among(plan.counts[-1], Leader.call, timing.latency)
    return [
        *timing.farm_points(leader, plan, latency),
        *timing.solver_points(leader, plan, "l2", latency),
        *timing.solver_points(leader, plan, "l1", latency),
        *timing.search_points(leader, plan),
    ]


def write(plan: Plan, points: Sequence[Point]) -> str:
    """Save `scaling.md`, `scaling.csv` and `scaling.png`, and return the first one's text."""
    from hpc_wxctl.report.sheet import house_style

    text = _table(plan, points)
    with replacing(plan.out / "scaling.md") as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    with replacing(plan.out / "scaling.csv") as draft, draft.open("w", newline="") as file:
        csv.writer(file).writerows([Point._fields, *points])
    with replacing(plan.out / "scaling.png") as draft, house_style():
        _plot(points, draft)
    return text


def _table(plan: Plan, points: Sequence[Point]) -> str:
    rows = [Point._fields, *map(_cells, points)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, tuple("-" * width for width in widths))
    lines = ["| " + " | ".join(map(str.rjust, row, widths)) + " |" for row in rows]
    model = f"the model of {plan.case.name}" if plan.case else "a model that sleeps"
    about = (
        f"The farm ran {model}. Its size is in columns, and the others are in controls. "
        "The search was a guided one on a nearly free model, and is not projected."
    )
    return "\n".join([*lines, "", about, CAVEAT, ""])


def _cells(point: Point) -> tuple[str, ...]:
    counts = f"{point.ranks:,}", f"{point.size:,}"
    return *point[:3], *counts, f"{point.seconds:,.2f}", f"{point.efficiency:.1%}"


def _plot(points: Sequence[Point], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    from hpc_wxctl.report.sheet import COLOURS, MARKERS

    figure = Figure(figsize=(7.2, 3.0), layout="constrained")
    parts = list(dict.fromkeys(point.part for point in points))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, study in zip(panels, STUDIES, strict=True):
        for part, colour, marker in zip(parts, COLOURS, MARKERS, strict=False):
            for kind, style in STYLES.items():
                line = [point for point in points if point[:3] == (part, study, kind)]
                ranks, percent = [p.ranks for p in line], [100 * p.efficiency for p in line]
                label = part if kind == "measured" else None
                axes.plot(ranks, percent, color=colour, marker=marker, ms=4, label=label, **style)
        axes.axhline(100, color="0.7", linewidth=0.6, zorder=0)
        axes.set_xscale("log", base=4)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.set(title=f"{study.capitalize()} scaling", xlabel="Ranks")
    panels[0].set(ylabel="Efficiency (%)", ylim=(0, None))
    kinds = [Line2D([], [], color="0.3", marker="o", ms=4, label=k, **s) for k, s in STYLES.items()]
    panels[1].legend(handles=panels[1].get_legend_handles_labels()[0] + kinds, loc="lower left")
    figure.savefig(path, dpi=130)
