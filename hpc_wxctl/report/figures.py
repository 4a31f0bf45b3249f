"""Which figures an outcome has, their files, and the curves of how its answers came about."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.outcome.outputs import limited
from hpc_wxctl.report import fields, leadtime, members, rainfall, storm
from hpc_wxctl.report.panels import largest, open_frame
from hpc_wxctl.report.sheet import (
    COLOURS,
    Sheet,
    answer_label,
    axis_label,
    house_style,
    line_styles,
    literal,
)

MOST_ANSWERS_ABREAST = 3
LEGEND_COLUMNS = 4
OUR_FILES = re.compile(
    r"(goal-\d+(-sections|-maps|-output-\d+)?|sensitivity|rain-change|linearity|refinement|trade-off"
    r"|leadtime|(members|storm)-\d+)\.(png|pdf)"
)


def goals_of(outcome: Outcome) -> dict[str, list[Answer]]:
    """The answers that share a figure, by its name. A crowded goal is split evenly."""
    alike: dict[tuple[str, bytes, bytes], list[Answer]] = {}
    for answer in outcome.answers:
        key = answer.goal, answer.lower.tobytes(), answer.upper.tobytes()
        alike.setdefault(key, []).append(answer)
    groups = []
    for answers in alike.values():
        size = math.ceil(len(answers) / math.ceil(len(answers) / MOST_ANSWERS_ABREAST))
        groups += [answers[start : start + size] for start in range(0, len(answers), size)]
    return {f"goal-{number}": answers for number, answers in enumerate(groups, 1)}


def write_figures(outcome: Outcome, folder: Path) -> dict[str, bytes]:
    """Save each figure as PNG and PDF, drop an earlier report's others, and return the PNGs."""
    images = {}
    with house_style():
        for name, sheet in draw_figures(outcome):
            if sheet is None:
                continue
            files = {kind: sheet.rendered(kind) for kind in ("png", "pdf")}
            for kind, content in files.items():
                with replacing(folder / f"{name}.{kind}") as draft:
                    draft.write_bytes(content)
            images[name] = files["png"]
    for path in folder.glob("*"):
        if OUR_FILES.fullmatch(path.name) and path.stem not in images:
            path.unlink()
    return images


def draw_figures(outcome: Outcome) -> Iterator[tuple[str, Sheet | None]]:
    """Each figure, or None if the outcome has nothing for it. Call it within `house_style`."""
    goals = goals_of(outcome)
    on_map = rainfall.is_map(outcome.surface)
    for name, answers in goals.items():
        yield name, rainfall.goal_figure(outcome, answers)
        yield f"{name}-sections", fields.sections_figure(outcome, answers)
        if on_map:
            yield f"{name}-maps", rainfall.maps_figure(outcome, answers)
        for number, output in enumerate(outcome.named, 1):
            if output in limited(answers[0]):
                yield f"{name}-output-{number}", rainfall.output_figure(outcome, answers, output)
    if goals and not on_map:
        yield "rain-change", rainfall.change_figure(outcome, list(goals.values()))
    yield from storm.figures(outcome)
    yield from members.figures(outcome)
    yield "leadtime", leadtime.figure(outcome)
    yield "sensitivity", fields.sensitivity_figure(outcome)
    yield "linearity", probe_figure(outcome)
    yield "refinement", refinement_figure(outcome)
    yield "trade-off", trade_off_figure(outcome)


def refinement_figure(outcome: Outcome) -> Sheet | None:
    """The verified miss and the norm of each trial, for the problems that were refined."""
    answers = [answer for answer in outcome.answers if len(answer.trials) > 1]
    if not answers:
        return None
    sheet = Sheet(outcome, 1, legend_lines=math.ceil(len(answers) / LEGEND_COLUMNS))
    misses, norms = sheet.row(2)
    for answer, style in line_styles(answers):
        trials = np.arange(1, len(answer.trials) + 1)
        label = literal(answer_label(outcome, answer))
        misses.plot(trials, [trial.miss for trial in answer.trials], label=label, **style)
        if answer.tolerance is not None:
            misses.axhline(answer.tolerance, color=style["color"], ls=":", linewidth=0.8)
        first = answer.trials[0].norm or np.nan
        norms.plot(trials, [trial.norm / first for trial in answer.trials], **style)
        kept = _kept(answer)
        ring = {"marker": "o", "markersize": 8, "fillstyle": "none", "color": style["color"]}
        misses.plot(kept + 1, answer.trials[kept].miss, **ring)
        norms.plot(kept + 1, answer.trials[kept].norm / first, **ring)
    misses.set_ylabel("Verified miss")
    norms.set_ylabel("Norm ÷ the first trial's")
    for panel, title in ((misses, "Miss on the nonlinear model"), (norms, "Size of the change")):
        panel.set_xlabel("Trial")
        panel.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        _finish(sheet, panel, title)
    sheet.key(misses, LEGEND_COLUMNS)
    return sheet


def trade_off_figure(outcome: Outcome) -> Sheet | None:
    """The smallest predicted miss within each budget, with a panel for each problem."""
    answers = [answer for answer in outcome.answers if answer.trade_off]
    if not answers:
        return None
    sheet = Sheet(outcome, math.ceil(len(answers) / 2))
    for answer, panel in zip(answers, sheet.pairs(len(answers)), strict=True):
        norms, misses = np.array([(point.norm, point.miss) for point in answer.trade_off]).T
        label, per_norm = axis_label("Norm of the change", "1", largest(norms))
        panel.plot(norms / per_norm, misses, "o-", color=COLOURS[0], label="Predicted")
        if answer.verified_miss is not None:
            verified = answer.norm / per_norm, answer.verified_miss
            panel.plot(*verified, "D", color=COLOURS[1], ms=4, clip_on=False, label="Verified")
        panel.set(xlabel=label, ylabel="Miss")
        panel.legend()
        _finish(sheet, panel, answer_label(outcome, answer))
    return sheet


def probe_figure(outcome: Outcome) -> Sheet | None:
    """Noise and curvature of the columns against the step, with a panel for each variable."""
    if not outcome.probes:
        return None
    sheet = Sheet(outcome, math.ceil(len(outcome.probes) / 2))
    for probe, panel in zip(outcome.probes, sheet.pairs(len(outcome.probes)), strict=True):
        steps = np.abs(probe.steps)
        panel.plot(steps, 100 * np.array(probe.noise), "o-", color=COLOURS[0], label="Noise")
        panel.plot(
            steps, 100 * np.array(probe.curvature), "s-", color=COLOURS[1], label="Curvature"
        )
        panel.axvline(abs(probe.suggested_step), color="0.3", ls=":", label="Suggested step")
        field = outcome.fields.get(probe.variable)
        panel.set_xscale("log")
        panel.set_xticks(steps, [f"{step:.3g}" for step in steps])
        panel.xaxis.set_minor_locator(NullLocator())
        panel.set_xlabel(axis_label("Step", field.units if field else "1")[0])
        panel.set_ylabel("Share of the column (%)")
        panel.legend()
        _finish(sheet, panel, probe.variable)
    return sheet


def _kept(answer: Answer) -> int:
    """Which trial the answer is."""
    result = answer.norm, answer.verified_miss or 0.0
    return int(np.argmin([math.dist(result, (t.norm, t.miss)) for t in answer.trials]))


def _finish(sheet: Sheet, panel: Axes, title: str) -> None:
    panel.update_datalim([(panel.dataLim.x1, 0)], updatex=False)
    panel.autoscale_view()
    open_frame(panel)
    sheet.title(panel, title)
