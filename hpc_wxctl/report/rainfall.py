"""Figures of the outputs: the paper's four panels, and where the rain changed."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.core.runs import LONGER
from hpc_wxctl.core.wording import output_noun, place, sentence
from hpc_wxctl.outcome import DISTANCE, Answer, Outcome
from hpc_wxctl.outcome.effects import PERIOD, effects, goals, title
from hpc_wxctl.outcome.outputs import only
from hpc_wxctl.report.fields import (
    about_changes,
    about_state,
    abreast_of,
    draw_perturbation,
    regions_of,
    telling,
    views_of,
)
from hpc_wxctl.report.panels import (
    Scale,
    draw_lines,
    draw_plane,
    extreme,
    is_flat,
    largest,
    outline,
    shade,
)
from hpc_wxctl.report.sheet import Sheet, answer_label, laid_out, line_styles, literal, rows_of

Line = tuple[Array, dict[str, Any]]

UNCONTROLLED = {"color": "0.6", "linewidth": 2.2, "label": "Uncontrolled"}
GOAL = {"color": "black", "linewidth": 0.7, "linestyle": (0, (4, 2)), "zorder": 3}


def is_map(surface: Surface) -> bool:
    """Whether the outputs extend in both directions."""
    return min(surface.shape) > 1


def goal_figure(outcome: Outcome, answers: Sequence[Answer]) -> Sheet:
    """The perturbations for one goal, then the rainfall they give and what is left of the goal."""
    views = telling(views_of(outcome, answers))
    abreast = abreast_of(len(views)) if outcome.times else len(answers)
    layout = laid_out([view.field for view in views], abreast)
    sheet = Sheet(
        outcome, rows_of(layout) + 1, about_changes(outcome, answers), _legend(answers)[1]
    )
    for panel, view in zip(sheet.flow(layout), views, strict=True):
        draw_perturbation(panel, outcome, view, regions_of(answers))
        sheet.title(panel, view.heading)
    _draw_output(sheet, *only(outcome, answers, answers[0].output))
    return sheet


def output_figure(outcome: Outcome, answers: Sequence[Answer], name: str) -> Sheet | None:
    """A named output that their goal limits, as maps, or as lines if `goal_figure` lacks those."""
    view = only(outcome, answers, name)
    if is_map(view[0].surface):
        return maps_figure(*view)
    if name == answers[0].output:
        return None
    sheet = Sheet(outcome, 1, about_state(outcome), _legend(answers)[1])
    _draw_output(sheet, *view)
    return sheet


def _legend(answers: Sequence[Answer]) -> tuple[int, int]:
    """Its columns and lines, with the uncontrolled run and the goal."""
    columns = 4 if len(answers) < 3 and all(a.verified is not None for a in answers) else 3
    return columns, math.ceil((2 + len(answers)) / columns)


def _draw_output(sheet: Sheet, outcome: Outcome, answers: Sequence[Answer]) -> None:
    rainfall, rest = sheet.row(2)
    draw_rainfall(sheet, rainfall, outcome, answers)
    if limits_cells(outcome, answers[0]):
        _draw_violation(sheet, rest, outcome, answers)
    else:
        _draw_change(sheet, rest, outcome, answers, "Change")
    sheet.key(rainfall, _legend(answers)[0])


def change_figure(outcome: Outcome, groups: Sequence[Sequence[Answer]]) -> Sheet:
    """Controlled less uncontrolled rainfall along a slice, with a panel for each goal."""
    sheet = Sheet(outcome, len(groups), about_state(outcome), len(groups))
    for answers in groups:
        (panel,) = sheet.row(1)
        _draw_change(sheet, panel, outcome, answers, f"For {answers[0].goal}")
        sheet.key(panel, len(answers))
    return sheet


def maps_figure(outcome: Outcome, answers: Sequence[Answer]) -> Sheet | None:
    """The rainfall of each run, and what each answer changes of it, also after a longer run.

    A goal may limit many named outputs, so each has small maps, and none of the controlled runs
    unless there is a reference to compare them with.
    """
    surface, nominal = outcome.surface, outcome.nominal
    parts = [effects(outcome, answer) for answer in answers]
    runs = [nominal, *(answer.controlled for answer in answers)]
    changes = [each[part].increase for each in parts for part in (PERIOD, LONGER) if part in each]
    signed = bool(nominal.min() < -1e-6 * largest(nominal))
    noun, units = output_noun(surface).capitalize(), surface.units
    rain = Scale(noun, units, largest(*runs), "BrBG" if signed else "Blues", signed)
    change = Scale(f"{noun} change", units, largest(*changes), "BrBG")
    maps = [("Uncontrolled", nominal, rain)]
    if any((g.output, g.quantity) == (surface.name, DISTANCE) for g in goals(outcome, answers[0])):
        held = np.isfinite(answers[0].lower - answers[0].upper)
        sides = (np.where(held, side, np.nan) for side in (answers[0].lower, answers[0].upper))
        maps.append(("Goal", np.add(*sides) / 2, rain))
    if len(maps) > 1 or not surface.meaning:
        maps += [(f"Controlled, {_label(outcome, a)}", a.controlled, rain) for a in answers]
    differences = [
        (_change_label(outcome, answer, part, len(answers) > 1), each[part].increase, change)
        for answer, each in zip(answers, parts, strict=True)
        for part in (PERIOD, LONGER)
        if part in each
    ]
    groups = [[m for m in group if not is_flat(*m[1:])] for group in (maps, differences)]
    if not any(groups):
        return None
    # Maps that are to be compared stand side by side, so an odd one out leads its group.
    if surface.meaning:
        count = sum(map(len, groups))
        layout = laid_out([surface] * count, 3 if count == 3 else 2)[::-1]
    else:
        layout = laid_out([surface] * len(groups[0]), 2)[::-1]
        layout += laid_out([surface] * len(groups[1]), min(len(answers), 2))
    about = f"{about_state(outcome)}Goal: {answers[0].goal}"
    sheet = Sheet(outcome, rows_of(layout), about, legend_lines=bool(surface.meaning))
    if surface.meaning:
        sheet.caption(f"{noun}: the {surface.meaning}", weight="bold")
    for panel, (heading, values, scale) in zip(sheet.flow(layout), chain(*groups), strict=True):
        draw_plane(panel, surface, "yx", values.reshape(surface.shape), scale)
        outline(panel, surface, regions_of(answers))
        sheet.title(panel, heading)
    return sheet


def focus(outcome: Outcome, answer: Answer, rain: Array) -> tuple[int, int]:
    """The row and column of the output that is furthest from the goal, or its region's wettest."""
    needed = np.abs(answer.beyond(rain))
    if not needed.any():
        needed = np.where(next(iter(regions_of([answer])), True), rain, -np.inf)
    j, i = divmod(int(needed.argmax()), len(outcome.surface.x))
    return j, i


def limits_cells(outcome: Outcome, answer: Answer) -> bool:
    """Whether its first output has a limit at any one cell, which a goal on totals lacks."""
    _, (answer,) = only(outcome, [answer], answer.output)
    return bool(np.isfinite([answer.lower, answer.upper]).any())


def draw_rainfall(sheet: Sheet, panel: Axes, outcome: Outcome, answers: Sequence[Answer]) -> None:
    """On a map, along the line through the output that is furthest from the goal."""
    surface, goal = outcome.surface, answers[0]
    j, i = focus(outcome, goal, outcome.nominal)
    along, _ = directions(surface)
    cut, where = (
        (np.s_[:, i], place(surface, x=i)) if along == "y" else (np.s_[j], place(surface, y=j))
    )
    sides = [side for side in (goal.upper, goal.lower) if np.isfinite(side).any()]
    lines: list[Line] = [(outcome.nominal, UNCONTROLLED)]
    limit = GOAL | {"drawstyle": "steps-mid" if regions_of(answers) else "default"}
    lines += [(side, limit | {"label": "_" if n else "Goal"}) for n, side in enumerate(sides)]
    lines += _controlled_lines(outcome, answers)
    lines = [(values.reshape(surface.shape)[cut], style) for values, style in lines]
    draw_lines(panel, surface, along, lines, output_noun(surface).capitalize(), surface.units)
    for region in regions_of(answers):
        shade(panel, surface, along, region.reshape(surface.shape)[cut])
    heading = sentence(title(outcome, PERIOD)) + (", unperturbed" if outcome.planned else "")
    sheet.title(panel, f"{heading}, at {where}" if is_map(surface) else heading)


def _draw_violation(sheet: Sheet, panel: Axes, outcome: Outcome, answers: Sequence[Answer]) -> None:
    lines = [(outcome.nominal, UNCONTROLLED), *_controlled_lines(outcome, answers)]
    violations = [(answers[0].beyond(values), style) for values, style in lines]
    _draw_extremes(sheet, panel, outcome.surface, violations, "Beyond the goal", "Violation")


def _draw_change(
    sheet: Sheet, panel: Axes, outcome: Outcome, answers: Sequence[Answer], heading: str
) -> None:
    lines = [(values - outcome.nominal, s) for values, s in _controlled_lines(outcome, answers)]
    quantity = f"{output_noun(outcome.surface).capitalize()} change"
    _draw_extremes(sheet, panel, outcome.surface, lines, quantity, heading)
    for region in () if is_map(outcome.surface) else regions_of(answers):
        shade(panel, outcome.surface, directions(outcome.surface)[0], region)


def _draw_extremes(
    sheet: Sheet, panel: Axes, surface: Surface, lines: list[Line], quantity: str, heading: str
) -> None:
    along, across = directions(surface)
    lines = [(extreme(v.reshape(surface.shape), "yx".index(across)), style) for v, style in lines]
    panel.axhline(0, color="black", linewidth=0.5)
    draw_lines(panel, surface, along, lines, quantity, surface.units)
    sheet.title(panel, f"{heading}, largest across {across}" if is_map(surface) else heading)


def _controlled_lines(outcome: Outcome, answers: Sequence[Answer]) -> list[Line]:
    lines = []
    for answer, style in line_styles(answers):
        dashes = ":" if answer.verified is None else "-"
        label = literal(_label(outcome, answer), 60)
        lines.append((answer.controlled, style | {"linestyle": dashes, "label": label}))
    return lines


def _change_label(outcome: Outcome, answer: Answer, part: str, named: bool) -> str:
    """Such as "Change in the first 50 min"."""
    when = title(outcome, part).partition(output_noun(outcome.surface))[2]
    if outcome.surface.meaning:  # which heads the figure
        when = ", longer run" if part == LONGER else ""
    words = ("predicted change" if answer.verified is None else "change") + when
    if named or answer.status == "infeasible":
        return f"{answer_label(outcome, answer, norm=False)}: {words}"
    return sentence(words)


def _label(outcome: Outcome, answer: Answer) -> str:
    return answer_label(outcome, answer) + (" (predicted)" if answer.verified is None else "")


def directions(surface: Surface) -> tuple[str, str]:
    """The longer axis, then the shorter."""
    return ("y", "x") if len(surface.y) >= len(surface.x) else ("x", "y")
