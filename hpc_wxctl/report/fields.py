"""Figures of the controlled variables: each change over the storm, and the sensitivity."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from hpc_wxctl.core.grid import Array, Field, Indices, Mask, Surface
from hpc_wxctl.core.runs import OUTSIDE
from hpc_wxctl.core.wording import extent, place, positions, typeset, when
from hpc_wxctl.inputs.globe import on_globe
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.report.panels import (
    Scale,
    draw_field,
    draw_plane,
    extreme,
    from_above,
    is_flat,
    largest,
    outline,
)
from hpc_wxctl.report.sheet import COLOURS, Sheet, answer_label, laid_out, rows_of

MOST_TIMES = 6  # that a figure shows of one variable
TIMES_ABREAST = 3  # in a row, which is all that each of several answers gets
FAINT = 0.01  # of the largest value: a time with less would be drawn blank
ARROWS = 6  # along each axis
ARROW_INCHES = 0.15  # of the strongest wind
ARROW: dict[str, Any] = {
    "units": "inches",
    "width": 0.011,
    "pivot": "middle",
    "minlength": 0,
    "color": "0.25",
    "edgecolor": "white",
    "linewidth": 0.2,
}
ARROW_KEY: dict[str, Any] = {"labelpos": "E", "labelsep": 0.04, "fontproperties": {"size": 6}}
ARROW_KEY_INCHES = np.array([0.12, -0.33])  # from the panel's lower right corner
FAINT_KELVIN = 0.01
CORNERS = [0, 0, -1, -1], [0, -1, -1, 0]
WINDS = {"z": "W", "y": "V", "x": "U"}


class View(NamedTuple):
    """One variable at one time, on the levels that are of interest."""

    field: Field
    values: Array
    scale: Scale  # the same at all its times
    time: float
    heading: str


def about_changes(outcome: Outcome, answers: Sequence[Answer]) -> str:
    """A figure's footer."""
    drawn = outcome.storm and not any(outcome.times[:1])
    storm = "  Lines: initial θ anomaly (K). Arrows: initial wind." if drawn else ""
    return f"{about_state(outcome)}Goal: {answers[0].goal}.{storm}"


def about_state(outcome: Outcome) -> str:
    """For a footer, where a reader might take the picture for the members'."""
    return "Unperturbed state.  " if outcome.planned else ""


def views_of(outcome: Outcome, answers: Sequence[Answer], times: int = MOST_TIMES) -> list[View]:
    """Each answer's change to each variable, on the levels that any of them could use."""
    views, times = [], times if len(answers) == 1 else min(times, TIMES_ABREAST)
    for name, field in outcome.fields.items():
        changes = [outcome.change(answer, name) for answer in answers]
        used = np.isfinite(outcome.sensitivity.get(name, 0.0)) | np.any(changes, axis=0)
        for answer, change in zip(answers, changes, strict=True):
            scale = Scale(f"Δ{name}", field.units, largest(change), "RdBu_r")
            label = answer_label(outcome, answer, norm=not outcome.times)
            views += _views(outcome, field, change, used, scale, label, times)
    return views


def telling(views: Sequence[View]) -> list[View]:
    """Without those that would be drawn as one flat colour."""
    return [
        view
        for view in views
        if len(extent(view.field)) < 2
        or not is_flat(from_above(view.field, view.values), view.scale)
    ]


def regions_of(answers: Sequence[Answer]) -> list[Mask]:
    """The outputs of each goal that does not cover them all."""
    drawn = (g for answer in answers for g in answer.goals if len(g.inside) == len(answer.lower))
    masks = (goal.inside for goal in drawn if not goal.inside.all())
    return list({mask.tobytes(): mask for mask in masks}.values())


def abreast_of(count: int) -> int:
    """How many of so many times share a row."""
    return 2 if count == 4 else max(1, min(count, TIMES_ABREAST))


def draw_perturbation(panel: Axes, outcome: Outcome, view: View, regions: Sequence[Mask]) -> None:
    """A change over the storm, with where it is meant to act."""
    draw_field(panel, view.field, view.values, view.scale)
    _draw_storm(panel, outcome.storm, view, extent(view.field)[-2:])
    if OUTSIDE in outcome.diagnostics or view.field.lon is not None:
        _outline_outputs(panel, view.field, outcome.surface)
    _outline_regions(panel, view.field, outcome.surface, regions)


def sections_figure(outcome: Outcome, answers: Sequence[Answer]) -> Sheet | None:
    """Two vertical sections through each answer's largest change, for 3D variables."""
    views = [view for view in views_of(outcome, answers, times=1) if extent(view.field) == "zyx"]
    views = [view for view in views if not is_flat(view.values, view.scale)]
    if not views:
        return None
    sheet = Sheet(outcome, len(views), about_changes(outcome, answers))
    for view in views:
        panels = sheet.row(2, colour_bars=True)
        cuts = _draw_sections(panels, view.field, view.values, view.scale)
        for panel, axes, cut in zip(panels, ("zy", "zx"), cuts, strict=True):
            _draw_storm(panel, outcome.storm, view, axes)
            sheet.title(panel, f"{view.heading}, at {cut}")
    return sheet


def sensitivity_figure(outcome: Outcome) -> Sheet | None:
    """How strongly the outputs answer a unit change in each cell."""
    boxes: list[View] = []
    planes: list[View] = []
    for name, whole in outcome.sensitivity.items():
        field, measured = outcome.fields[name], np.isfinite(whole)
        per = " per ".join(typeset(each) or "unit" for each in (outcome.surface.units, field.units))
        scale = Scale("", per, largest(whole), "viridis", signed=False)
        kind = boxes if extent(field) == "zyx" else planes
        heading = name if outcome.times or kind is boxes else f"Sensitivity to {name}"
        if measured.any():
            kind += _views(outcome, field, whole, measured, scale, heading, MOST_TIMES)
    boxes = [view for view in boxes if not is_flat(view.values, view.scale)]
    planes = telling(planes)
    if not boxes + planes:
        return None
    abreast = abreast_of(len(planes)) if outcome.times else 1
    layout = laid_out([view.field for view in planes], abreast)
    maps = [laid_out([view.field for view in telling([box])], 1) for box in boxes]
    sheet = Sheet(outcome, len(boxes) + sum(map(rows_of, [*maps, layout])))
    regions = regions_of(outcome.answers)

    def draw(panel: Axes, view: View, heading: str) -> None:
        draw_field(panel, view.field, view.values, view.scale)
        _outline_regions(panel, view.field, outcome.surface, regions)
        sheet.title(panel, heading)

    for view, above in zip(boxes, maps, strict=True):
        for panel in sheet.flow(above):
            draw(panel, view, f"{view.heading}, from above")
        sections = sheet.row(2, colour_bars=True)
        cuts = _draw_sections(sections, view.field, view.values, view.scale)
        for panel, cut in zip(sections, cuts, strict=True):
            sheet.title(panel, f"At {cut}")
    for panel, view in zip(sheet.flow(layout), planes, strict=True):
        draw(panel, view, view.heading)
    return sheet


def _views(
    outcome: Outcome, field: Field, whole: Array, used: Mask, scale: Scale, label: str, most: int
) -> list[View]:
    """The times with the largest values, without the levels above the highest used cell."""
    levels = np.nonzero(used.any(axis=(-2, -1)))[-1]
    top = max(levels.max() + 1, 2) if levels.size else None
    field, layers = (
        replace(field, z=field.z[:top], values=field.values[:top]),
        outcome.by_time(whole),
    )
    ranked = sorted(layers, key=lambda time: (-largest(layers[time]), np.isnan(layers[time]).all()))
    shown = [t for t in ranked[:most] if largest(layers[t]) > FAINT * largest(whole)] or ranked[:1]
    timed = outcome.times and largest(whole)
    whens = {t: when(t, outcome.seconds(field.name, t)) for t in shown}
    return [
        View(field, layers[t][:top], scale, t, f"{whens[t]}, {label}" if timed else label)
        for t in sorted(shown)
    ]


def _draw_sections(panels: Sequence[Axes], field: Field, values: Array, scale: Scale) -> list[str]:
    """Cut along y and along x through the strongest cell, and say where each cut lies."""
    _, j, i = _strongest(values)
    draw_plane(panels[0], field, "zy", values[:, :, i], scale)
    draw_plane(panels[1], field, "zx", values[:, j, :], scale)
    return [place(field, x=i), place(field, y=j)]


def _outline_outputs(panel: Axes, field: Field, surface: Surface) -> None:
    """On a map, the area of the outputs if it is smaller. Nested domains share only degrees."""
    if not extent(field).endswith("yx") or "1" in (field.length_units, surface.length_units):
        return
    if field.lon is None or field.lat is None or surface.lon is None or surface.lat is None:
        cells, outputs = (np.stack(np.meshgrid(each.x, each.y), -1) for each in (field, surface))
    else:
        cells, outputs = on_globe(field.lon, field.lat), on_globe(surface.lon, surface.lat)
    corners = outputs[CORNERS]
    distances = np.array([np.linalg.norm(cells - corner, axis=-1).ravel() for corner in corners])
    j, i = np.unravel_index(distances.argmin(axis=1), cells.shape[:2])
    inside = distances.min(axis=1).max() <= np.linalg.norm(cells[1, 1] - cells[0, 0])
    if inside and (np.ptp(j) + 2 < len(field.y) or np.ptp(i) + 2 < len(field.x)):
        x, y = positions(field, "x")[0][i], positions(field, "y")[0][j]
        panel.fill(x, y, fill=False, edgecolor=COLOURS[2], linestyle="--", linewidth=1)


def _outline_regions(panel: Axes, field: Field, surface: Surface, regions: Sequence[Mask]) -> None:
    """On a map of a variable. A nested domain counts its kilometres from a corner of its own."""
    if not extent(field).endswith("yx") or extent(surface) != "yx":
        return
    if "1" in (field.length_units, surface.length_units):
        return
    offset: Array | float = 0.0
    if not (field.lon is None or field.lat is None or surface.lon is None or surface.lat is None):
        cells = on_globe(field.lon, field.lat) - on_globe(surface.lon, surface.lat)[0, 0]
        distances = np.linalg.norm(cells[:-1, :-1], axis=-1)
        j, i = np.unravel_index(distances.argmin(), distances.shape)
        steps = np.c_[cells[j, i + 1] - cells[j, i], cells[j + 1, i] - cells[j, i]]
        along = np.linalg.lstsq(steps, -cells[j, i], rcond=None)[0]  # in cells, to the first output
        x, y = (positions(field, axis)[0][n : n + 2] for axis, n in (("x", i), ("y", j)))
        first = [positions(surface, axis)[0][0] for axis in "xy"]
        offset = np.r_[x[0], y[0]] + along * np.r_[np.diff(x), np.diff(y)] - first
    outline(panel, surface, regions, offset)


def _strongest(values: Array) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.nanargmax(np.abs(values)), values.shape)))


def _draw_storm(panel: Axes, storm: Mapping[str, Field], view: View, axes: str) -> None:
    """The initial temperature and wind, in the plane of `axes` through the largest change."""
    field, change = view.field, view.values
    if view.time or len(axes) < 2 or (field.downward and "z" in axes):
        return
    storm = {name: air for name, air in storm.items() if _same_domain(air, field)}
    normal = next(n for n, axis in enumerate("zyx") if axis not in axes)
    through = getattr(field, "zyx"[normal])[_strongest(change)[normal]]
    limits = {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}

    def plane(air: Field, values: Array) -> tuple[Array, Array, Array]:
        cut = np.moveaxis(values, normal, 0)[np.abs(getattr(air, "zyx"[normal]) - through).argmin()]
        up, across = (positions(air, axis)[0] for axis in axes)
        shown = up <= limits["ylim"][1]
        return across, up[shown], cut[shown]

    if theta := storm.get("THETA"):
        anomaly = theta.values - np.median(theta.values, axis=(1, 2), keepdims=True)
        if axes == "yx":  # as the change is drawn from above
            anomaly = np.broadcast_to(extreme(anomaly, 0), anomaly.shape)
        _draw_contours(panel, *plane(theta, anomaly))
    if {WINDS[axis] for axis in axes} <= storm.keys():
        up, across = (storm[WINDS[axis]] for axis in axes)
        _draw_arrows(panel, *plane(across, across.values), plane(up, up.values)[2])
    panel.set(**limits)


def _same_domain(air: Field, field: Field) -> bool:
    """Whether both span the same lengths, but for staggering; a nested domain's are shorter."""
    return all(
        np.allclose(ours[[0, -1]], theirs[[0, -1]], atol=np.diff(ours).max(initial=0))
        for ours, theirs in ((air.y, field.y), (air.x, field.x))
        if len(ours) > 1
    )


def _draw_contours(panel: Axes, across: Array, up: Array, kelvins: Array) -> None:
    if min(kelvins.shape) > 1 and largest(kelvins) > FAINT_KELVIN:
        ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(kelvins.min(), kelvins.max())
        levels = [level for level in ticks if level]
        for colour, width in (("white", 1.2), ("0.15", 0.6)):  # edged, to show on any shade
            lines = panel.contour(across, up, kelvins, levels, colors=colour, linewidths=width)
        for label in panel.clabel(lines, fmt="%g", fontsize=6, inline_spacing=2):
            label.set_path_effects([withStroke(linewidth=1.4, foreground="white")])


def _draw_arrows(panel: Axes, across: Array, up: Array, *winds: Array) -> None:
    if speed := largest(np.hypot(*winds)):
        rows, columns = _evenly(up), _evenly(across)
        some = (wind[np.ix_(rows, columns)] for wind in winds)
        arrows = panel.quiver(across[columns], up[rows], *some, scale=speed / ARROW_INCHES, **ARROW)
        key = float(f"{speed:.1g}")
        size = np.divide(
            panel.get_position().transformed(panel.figure.transFigure).size, panel.figure.dpi
        )
        x, y = (1, 0) + ARROW_KEY_INCHES / size
        panel.quiverkey(arrows, x, y, key, f"{key:g} m s⁻¹", **ARROW_KEY)


def _evenly(points: Array) -> Indices:
    """The points nearest to even spacing, however the grid is stretched."""
    wanted = np.linspace(points[0], points[-1], 2 * ARROWS + 1)[1::2]
    return np.unique(np.abs(points[:, None] - wanted).argmin(axis=0))
