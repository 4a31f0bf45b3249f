"""Effort against the time of the first action, for answers that differ only in that time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from hpc_wxctl.core.amounts import Totals
from hpc_wxctl.core.wording import moment, norm_symbol, number
from hpc_wxctl.outcome import Answer, Outcome, interventions
from hpc_wxctl.outcome.effects import Verdict, judge, warnings
from hpc_wxctl.report.sheet import COLOURS, Sheet, axis_label
from hpc_wxctl.store.tables import EFFORT_COLUMNS, Table, effort_row

MARKS: dict[str, dict[str, Any]] = {
    "Met": {"marker": "o", "color": COLOURS[0]},
    "Met, with a warning": {"marker": "o", "color": COLOURS[0], "markerfacecolor": "white"},
    "Not verified": {"marker": "s", "color": "0.5"},
    "Not met": {"marker": "x", "color": COLOURS[1]},
}
UPRIGHT: dict[str, Any] = {
    "rotation": 90,
    "ha": "center",
    "va": "center",
    "size": 7,
    "backgroundcolor": "w",
}


class Start(NamedTuple):
    """The answer that may act from one time on."""

    time: float
    answer: Answer
    verdict: Verdict
    warned: bool
    best: Answer | None  # the smallest that meets the goal, of this one and the later ones

    @property
    def exists(self) -> bool:
        return self.answer.status not in ("infeasible", "failed")

    @property
    def mark(self) -> str:
        if self.verdict.kind == "met":
            return "Met, with a warning" if self.warned else "Met"
        return "Not verified" if self.verdict.kind == "open" else "Not met"


def curves(outcome: Outcome) -> list[list[Start]]:
    """Each problem that was solved from several starts, with all the later times allowed."""
    alike: dict[tuple[str, float], dict[tuple[float, ...], Answer]] = {}
    for answer in outcome.answers:
        if answer.times:
            alike.setdefault((answer.question, answer.times[-1]), {})[answer.times] = answer
    found = []
    for answers in alike.values():
        longest = max(answers, key=len)
        tails = [answers[times] for n in range(len(longest)) if (times := longest[n:]) in answers]
        met = [each for each in tails if judge(outcome, each).kind == "met"]
        if len(tails) > 1:
            found.append([_start(outcome, answer, met) for answer in tails])
    return found


def _start(outcome: Outcome, answer: Answer, met: Sequence[Answer]) -> Start:
    """Whoever may start early may also wait, so a later answer counts for an earlier start."""
    later = (each for each in met if each.times[0] >= answer.times[0])
    best = min(later, key=lambda each: each.norm, default=None)
    warned = bool(warnings(outcome, answer))
    return Start(answer.times[0], answer, judge(outcome, answer), warned, best)


def conclusion(curve: Sequence[Start]) -> str:
    """When it is too late, as far as the runs show."""
    if all(start.verdict.kind == "open" for start in curve):
        return "No start has been verified."
    reached = [start for start in curve if start.best]
    if not reached:
        return "The goal was not met from any start."
    first, last = reached[0], reached[-1]
    assert first.best and last.best
    said = f"The last start that met the goal is at {moment(last.time)}"
    if last is not first and first.best.norm:
        ratio = number(last.best.norm / first.best.norm)
        said += f", with {ratio} times the norm of one at {moment(first.time)}"
    said += "; no later one was tried." if last is curve[-1] else "."
    if short := [moment(each.time) for each in reached if each.best is not each.answer]:
        said += (
            f" From {', '.join(short)}, a later start's answer is better than the one found: "
            "the search fell short there."
        )
    if failed := [moment(each.time) for each in curve if each.answer.status == "failed"]:
        said += (
            f" The model could not run the answer from {', '.join(failed)}; if that was too "
            "large, give the controls `lower` and `upper`."
        )
    return said


def log_lines(outcome: Outcome) -> Iterator[str]:
    """Each curve as a table."""
    for curve in curves(outcome):
        first = curve[0].answer
        yield f"{'start':>10} {first.norm_name + ' norm':>12}  for {first.goal}"
        for start in curve:
            norm = f"{start.answer.norm:.6g}" if start.exists else "–"
            verdict = start.mark if start.exists else start.verdict.words
            yield f"{moment(start.time):>10} {norm:>12}  {verdict.lower()}"
        yield conclusion(curve)


def table(outcome: Outcome) -> Table:
    """The figure's numbers."""
    columns = "problem", "start_s", "verdict", "warned", "verified_miss", "norm", "least_norm"
    rows = [
        (
            answer.name,
            time,
            verdict.words.lower(),
            int(warned),
            *((answer.verified_miss, answer.norm) if start.exists else (None, None)),
            best.norm if best else None,
            *effort_row(interventions.total(answer) if start.exists else None),
        )
        for curve in curves(outcome)
        for start in curve
        for time, answer, verdict, warned, best in [start]
    ]
    return Table((*columns, *EFFORT_COLUMNS), rows)


def figure(outcome: Outcome) -> Sheet | None:
    """A row for each curve: the norm, and the energy and water if there are any."""
    if not (found := curves(outcome)):
        return None
    per = interventions.slab(outcome.surface)
    sheet = Sheet(outcome, len(found), per and f"Amounts are those {per}.", len(found))
    for curve in found:
        first = curve[0].answer
        winds = any(_totals(start.answer).kinetic_energy > 0 for start in curve)
        heat = "Heat and kinetic energy" if winds else "Heat added and removed"
        norm = f"For {first.goal}", _norm, f"{norm_symbol(first.norm_name)} norm", "1"
        others = (heat, _energy, "Energy", "J"), ("Water added and removed", _water, "Water", "t")
        sizes = [norm, *(each for each in others if any(each[1](s.answer) > 0 for s in curve))]
        panels = sheet.row(len(sizes))
        for panel, (heading, size, quantity, units) in zip(panels, sizes, strict=True):
            _draw(panel, curve, size, quantity, units)
            sheet.title(panel, heading)
        sheet.key(panels[0], 5)
    return sheet


def _totals(answer: Answer) -> Totals:
    return interventions.total(answer) or Totals._make([math.nan] * len(Totals._fields))


def _norm(answer: Answer) -> float:
    return answer.norm


def _energy(answer: Answer) -> float:
    return _totals(answer).energy


def _water(answer: Answer) -> float:
    totals = _totals(answer)
    return (totals.water_added + totals.water_removed) / 1000


def _draw(
    panel: Axes, curve: Sequence[Start], size: Callable[[Answer], float], quantity: str, units: str
) -> None:
    minutes = np.array([start.time for start in curve]) / 60
    own = np.array([size(start.answer) if start.exists else np.nan for start in curve])
    least = np.array([size(start.best) if start.best else np.nan for start in curve])
    known = own[np.isfinite(own)]
    wide = known.size and 0 < 10 * known.min() < known.max()
    label, factor = axis_label(quantity, units, known.max(initial=0.0))
    panel.plot(minutes, least / factor, color=COLOURS[0], label="Least norm from then on")
    for mark, style in MARKS.items():
        if chosen := [n for n, start in enumerate(curve) if start.exists and start.mark == mark]:
            points = minutes[chosen], own[chosen] / factor
            panel.plot(*points, ls="", ms=5, clip_on=False, label=mark, **style)
    for minute, start in zip(minutes, curve, strict=True):
        if not start.exists:
            panel.axvline(minute, color=COLOURS[1], linestyle=":")
            halfway = panel.get_xaxis_transform()
            panel.text(minute, 0.5, start.verdict.words, transform=halfway, **UPRIGHT)
    if wide:
        panel.set_yscale("log")
        panel.yaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if known.max() < 300 * known.min() else (1,))
        )
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        panel.yaxis.set_minor_formatter(NullFormatter())
    else:
        panel.set_ylim(bottom=0)
    margin = 0.05 * np.ptp(minutes)
    panel.set(xlabel="Earliest action (min)", ylabel=label)
    panel.set_xlim(minutes[0] - margin, minutes[-1] + margin)
    panel.spines[["top", "right"]].set_visible(False)
