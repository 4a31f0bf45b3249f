"""The figure of an answer on its members: each before and after, and where it may get wetter."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.core.wording import counted, output_noun, place
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.outcome.evidence import Evidence
from hpc_wxctl.report.fields import regions_of
from hpc_wxctl.report.panels import (
    Scale,
    draw_lines,
    draw_plane,
    is_flat,
    largest,
    open_frame,
    outline,
    shade,
)
from hpc_wxctl.report.rainfall import directions, focus, is_map
from hpc_wxctl.report.sheet import (
    COLOURS,
    Sheet,
    answer_label,
    axis_label,
    laid_out,
    literal,
    rows_of,
)

UNCONTROLLED, CONTROLLED, PLACEBO = "0.45", COLOURS[0], COLOURS[1]
PLANNED = "0.93"  # behind the members that the answer was fitted to
CHANCE = Scale("Chance", "%", 100, "GnBu", signed=False)
MOST_LABELS, LONGEST_LABEL = 24, 8
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread dots evenly


def ensembles(answer: Answer) -> list[Evidence]:
    """The planned members and then the held-out ones, where there are any."""
    return [each for each in (answer.planned, answer.held_out) if each]


def figures(outcome: Outcome) -> Iterator[tuple[str, Sheet]]:
    for number, answer in enumerate(outcome.answers, 1):
        if any(each.whole.any() for each in ensembles(answer)):
            yield f"members-{number}", figure(outcome, answer)


def figure(outcome: Outcome, answer: Answer) -> Sheet:
    """Places are shown for the held-out members, or else for the planned ones."""
    groups, surface = ensembles(answer), outcome.surface
    shown = next(each for each in reversed(groups) if each.whole.any())
    about = f"{answer_label(outcome, answer)}.  Goal: {answer.goal}"
    chances, regions = _chances(shown, surface), regions_of([answer])
    layout = laid_out([surface] * len(chances), 2) if is_map(surface) else [(1, 1.0)]
    sheet = Sheet(outcome, 2 + rows_of(layout), about, legend_lines=1)
    (each,) = sheet.row(1)
    _draw_members(each, groups, outcome.units(groups[0].output))
    sheet.title(each, "Each member before and after")
    sheet.key(each, 5)
    cuts, rain = sheet.row(2)
    _draw_cuts(cuts, groups)
    sheet.title(cuts, "Members, and their mean's 95% interval")
    members = counted(int(shown.whole.sum()), f"{shown.kind} member")
    sheet.title(rain, f"Mean and range{_draw_rain(rain, outcome, answer, shown)}")
    if not is_map(surface):
        _draw_chances(sheet, chances, surface, members)
        return sheet
    for panel, (name, chance, _) in zip(sheet.flow(layout), chances, strict=True):
        draw_plane(panel, surface, "yx", chance.reshape(surface.shape), CHANCE)
        outline(panel, surface, regions)
        sheet.title(panel, f"{name}: {_more(surface)}")
    return sheet


def _draw_members(panel: Axes, groups: Sequence[Evidence], units: str) -> None:
    names = [name for each in groups for name in each.names]
    quantity, most = groups[0].quantity.capitalize(), largest(*(each.amounts for each in groups))
    label, factor = axis_label(quantity, units, most)
    size, first = 4.5 if len(names) <= 40 else 2.5, 0
    usual: dict[str, Any] = {"marker": "o", "color": CONTROLLED, "ms": size, "mew": size / 5}
    for evidence in groups:
        x = first + np.arange(len(evidence.names))
        first, (before, after, *placebo) = x[-1] + 1, evidence.amounts / factor
        if not placebo:
            panel.axvspan(-0.5, first - 0.5, color=PLANNED, lw=0, label="Planned with")
        panel.vlines(x, before, after, color=CONTROLLED, linewidth=0.7)
        marks: list[tuple[str, Array, dict[str, Any]]] = [
            ("Uncontrolled", before, {"marker": "_", "color": "black", "ms": 2 * size}),
            ("Controlled: goal met", np.where(evidence.met, after, np.nan), {}),
            ("not met", np.where(evidence.met, np.nan, after), {"markerfacecolor": "white"}),
            *(("Placebo", each, {"marker": "x", "color": PLACEBO}) for each in placebo),
        ]
        for name, values, style in marks:
            panel.plot(
                x, values, ls="", label=name if evidence is groups[-1] else "_", **usual | style
            )
        for failed in x[~evidence.whole]:
            where = panel.get_xaxis_transform()
            panel.text(failed, 0.03, "failed", transform=where, rotation=90, ha="center", size=7)
    labels = [short for each in groups for short in _short(each.names)]
    step = math.ceil(len(labels) / MOST_LABELS * max(max(map(len, labels)) / 4, 1))
    panel.set_xticks(range(len(labels))[::step], labels[::step])
    panel.set(xlim=(-0.5, len(names) - 0.5), xlabel="Member", ylabel=label)
    open_frame(panel)


def _short(names: Sequence[str]) -> list[str]:
    """What tells the names apart, such as a folder's number."""
    parts = [name.replace("/", " ").split() for name in names]
    columns = list(zip(*parts, strict=False))
    telling = max(reversed(columns), key=lambda column: len(set(column)))
    return [literal(each, LONGEST_LABEL) for each in telling]


def _draw_cuts(panel: Axes, groups: Sequence[Evidence]) -> None:
    columns = [(each.kind.capitalize(), each.cuts[0], each.cut, CONTROLLED) for each in groups]
    if (last := groups[-1]).placebo is not None:
        columns.append(("Their placebos", last.cuts[1], last.placebo_cut, PLACEBO))
    panel.axhline(0, color="black", linewidth=0.5)
    # A member that is almost dry may have any cut at all, and is drawn at the edge.
    wet = np.concatenate([each.cuts[:, ~each.dry].ravel() for each in groups])
    reach = np.nanmin(wet, initial=0), np.nanmax(wet, initial=0)
    for x, (_, cuts, mean, colour) in enumerate(columns):
        across = x - 0.25 + 0.3 * (GOLDEN * np.arange(len(cuts)) % 1)
        drawn = cuts.clip(*reach)
        for marker, side in (("o", 0), ("v", -1), ("^", 1)):
            chosen = np.sign(cuts - drawn) == side
            panel.plot(
                across[chosen], 100 * drawn[chosen], marker, c=colour, alpha=0.6, ms=3.5, mew=0
            )
        panel.plot([x + 0.2] * 2, [100 * mean.low, 100 * mean.high], color="black")
        panel.plot(x + 0.2, 100 * mean.value, "D", color="black", markersize=3)
    panel.set_xticks(range(len(columns)), [column[0] for column in columns])
    change = "Rise" if last.rising else "Cut"
    panel.set(xlim=(-0.6, len(columns) - 0.4), ylabel=f"{change} of the {last.quantity} (%)")
    open_frame(panel)


def _draw_rain(panel: Axes, outcome: Outcome, answer: Answer, evidence: Evidence) -> str:
    """On a map, along the line where their mean is furthest from the goal. Returns where."""
    surface = outcome.surface
    before, after = (
        runs[evidence.whole].reshape(-1, *surface.shape)
        for runs in (evidence.uncontrolled, evidence.controlled)
    )
    j, i = focus(outcome, answer, before.mean(axis=0).ravel())
    along, _ = directions(surface)
    line, lines = np.s_[:, :, i] if along == "y" else np.s_[:, j], []
    for name, runs, colour in (
        ("Before", before[line], UNCONTROLLED),
        ("After", after[line], CONTROLLED),
    ):
        edge = {"color": colour, "linewidth": 0.5, "linestyle": ":"}
        lines += [(runs.min(axis=0), edge), (runs.max(axis=0), edge)]
        lines.append((runs.mean(axis=0), {"color": colour, "label": name}))
    draw_lines(panel, surface, along, lines, output_noun(surface).capitalize(), surface.units)
    for region in regions_of([answer]):
        shade(panel, surface, along, region.reshape(surface.shape)[line[1:]])
    panel.legend(handlelength=1)
    where = place(surface, x=i) if along == "y" else place(surface, y=j)
    return f", at {where}" if is_map(surface) else f" of the {evidence.kind} members"


def _chances(evidence: Evidence, surface: Surface) -> list[tuple[str, Array, str]]:
    """The name, percentages and colour for the answer and any placebo, but for flat maps."""
    runs = [("Controlled", evidence.controlled, CONTROLLED), ("Placebo", evidence.placebo, PLACEBO)]
    chances = [(name, 100 * evidence.wetter(r), c) for name, r, c in runs if r is not None]
    return [each for each in chances if not (is_map(surface) and is_flat(each[1], CHANCE))]


def _draw_chances(
    sheet: Sheet, chances: Sequence[tuple[str, Array, str]], surface: Surface, members: str
) -> None:
    (panel,) = sheet.row(1)
    style = {"drawstyle": "steps-mid", "clip_on": False}
    lines = [(each, {"label": name, "color": c, **style}) for name, each, c in chances]
    draw_lines(panel, surface, directions(surface)[0], lines[::-1], "Chance", "%")
    panel.set_ylim(0, 100)
    panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=2, borderaxespad=0)
    sheet.title(panel, f"The chance of {_more(surface)}, over {members}")


def _more(surface: Surface) -> str:
    return "getting wetter" if output_noun(surface) == "rainfall" else "an increase"
