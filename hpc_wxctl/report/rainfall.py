"""Figures of the outputs: the paper's four panels, and where the rain changed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpc_wxctl.effects import PERIOD, title
from hpc_wxctl.grid import Array, Surface
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.report.fields import (
    about_changes,
    about_state,
    abreast_of,
    draw_perturbations,
    views_of,
)
from hpc_wxctl.report.panels import Scale, draw_lines, draw_plane, extreme, largest
from hpc_wxctl.report.sheet import Sheet, answer_label, line_styles, literal
from hpc_wxctl.wording import output_noun, place

Line = tuple[Array, dict[str, Any]]

UNCONTROLLED = {"color": "0.6", "linewidth": 2.2, "label": "Uncontrolled"}
GOAL = {"color": "black", "linewidth": 0.7, "linestyle": (0, (4, 2)), "zorder": 3}


def is_map(surface: Surface) -> bool:
    """Whether the outputs extend in both directions."""
    return min(surface.shape) > 1


def goal_figure(outcome: Outcome, answers: Sequence[Answer]) -> Sheet:
    """The perturbations for one goal, then the rainfall they give and what is left of the goal."""
    columns = 4 if len(answers) < 3 and all(a.verified is not None for a in answers) else 3
    lines = math.ceil((2 + len(answers)) / columns)  # with the uncontrolled run and the goal
    views = views_of(outcome, answers)
    abreast = abreast_of(len(views)) if outcome.times else len(answers)
    rows = math.ceil(len(views) / abreast) + 1
    sheet = Sheet(outcome, rows, about_changes(outcome, answers), lines)
    draw_perturbations(sheet, outcome, views, abreast)
    rainfall, rest = sheet.row(2)
    _draw_rainfall(sheet, rainfall, outcome, answers)
    if _limits_cells(answers[0]):
        _draw_violation(sheet, rest, outcome, answers)
    else:
        _draw_change(sheet, rest, outcome, answers, "Change")
    sheet.key(rainfall, columns)
    return sheet


def change_figure(outcome: Outcome, goals: Sequence[Sequence[Answer]]) -> Sheet:
    """Controlled less uncontrolled rainfall along a slice, with a panel for each goal."""
    sheet = Sheet(outcome, len(goals), about_state(outcome), len(goals))
    for answers in goals:
        (panel,) = sheet.row(1)
        _draw_change(sheet, panel, outcome, answers, answers[0].goal)
        sheet.key(panel, len(answers))
    return sheet


def maps_figure(outcome: Outcome, answers: Sequence[Answer]) -> Sheet:
    """A row of maps for the uncontrolled run and for each answer: rainfall, change, violation."""
    surface, nominal, goal = outcome.surface, outcome.nominal, answers[0]
    runs = [nominal, *(answer.controlled for answer in answers)]
    labels = ["Uncontrolled", *(answer_label(outcome, answer) for answer in answers)]
    sources = [True, *(answer.verified is not None for answer in answers)]
    changes, violations = [run - nominal for run in runs], [goal.beyond(run) for run in runs]
    signed = bool(nominal.min() < -1e-6 * largest(nominal))
    noun, units = output_noun(surface).capitalize(), surface.units
    rain = Scale(noun, units, largest(*runs), "BrBG" if signed else "Blues", signed)
    change = Scale(f"{noun} change", units, largest(*changes), "BrBG")
    violation = Scale("Beyond the goal", units, largest(*violations), "PuOr_r")
    sheet = Sheet(outcome, len(runs), f"{about_state(outcome)}Goal: {goal.goal}")
    for n, ran in enumerate(sources):
        maps = [
            (labels[n], runs[n], rain),
            ("Change" if ran else "Predicted change", changes[n], change),
            ("Violation" if ran else "Predicted violation", violations[n], violation),
        ]
        if n == 0:
            maps[1] = ("Goal", np.where(np.isfinite(goal.upper), goal.upper, goal.lower), rain)
        panels = sheet.row(3 if _limits_cells(goal) else 2, colour_bars=True)
        if n == 0 and not _limits_cells(goal):
            panels.pop().remove()
        for panel, (heading, values, scale) in zip(panels, maps, strict=False):
            draw_plane(panel, surface, "yx", values.reshape(surface.shape), scale)
            sheet.title(panel, heading)
    return sheet


def _limits_cells(answer: Answer) -> bool:
    """A goal on totals alone has no violation at any one output."""
    return bool(np.isfinite([answer.lower, answer.upper]).any())


def _draw_rainfall(sheet: Sheet, panel: Axes, outcome: Outcome, answers: Sequence[Answer]) -> None:
    """On a map, along the line through the output that is furthest from the goal."""
    surface, goal = outcome.surface, answers[0]
    needed = np.abs(goal.beyond(outcome.nominal))
    worst = np.argmax(needed if needed.any() else outcome.nominal)
    j, i = map(int, np.unravel_index(worst, surface.shape))
    along, _ = directions(surface)
    cut, where = (
        (np.s_[:, i], place(surface, x=i)) if along == "y" else (np.s_[j], place(surface, y=j))
    )
    sides = [side for side in (goal.upper, goal.lower) if np.isfinite(side).any()]
    lines: list[Line] = [(outcome.nominal, UNCONTROLLED)]
    lines += [(side, GOAL | {"label": "_" if n else "Goal"}) for n, side in enumerate(sides)]
    lines += _controlled_lines(outcome, answers)
    lines = [(values.reshape(surface.shape)[cut], style) for values, style in lines]
    draw_lines(panel, surface, along, lines, output_noun(surface).capitalize(), surface.units)
    heading = title(outcome, PERIOD).capitalize() + (", unperturbed" if outcome.planned else "")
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


def _label(outcome: Outcome, answer: Answer) -> str:
    return answer_label(outcome, answer) + (" (predicted)" if answer.verified is None else "")


def directions(surface: Surface) -> tuple[str, str]:
    """The longer axis, then the shorter."""
    return ("y", "x") if len(surface.y) >= len(surface.x) else ("x", "y")
