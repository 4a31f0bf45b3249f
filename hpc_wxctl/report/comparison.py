"""Answers to any goals, from any campaigns, with a row for each."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from hpc_wxctl.core.wording import norm_symbol, number
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.outcome.effects import PERIOD, goal_changes, goals, judge
from hpc_wxctl.outcome.outputs import only
from hpc_wxctl.report.fields import View, draw_perturbation, regions_of, views_of
from hpc_wxctl.report.rainfall import draw_rainfall
from hpc_wxctl.report.sheet import Sheet

CAPTION_LINES = 2


def comparison_figure(answers: Sequence[tuple[Outcome, Answer]], names: Sequence[str]) -> Sheet:
    """Each answer's change beside its rainfall. Changes in one norm share a colour scale."""
    views = [views_of(outcome, [answer], times=1) for outcome, answer in answers]
    largest: dict[object, float] = defaultdict(float)
    for (_, answer), own in zip(answers, views, strict=True):
        for view in own:
            key = _kind(answer, view)
            largest[key] = max(largest[key], view.scale.largest)
    models = "; ".join(dict.fromkeys(outcome.model for outcome, _ in answers))
    lines = CAPTION_LINES * len(answers)
    about = "A change at several times is drawn at its strongest."
    timed = any(outcome.times for outcome, _ in answers)
    sheet = Sheet(replace(answers[0][0], model=models), len(answers), about * timed, lines)
    for (outcome, answer), name, own in zip(answers, names, views, strict=True):
        sheet.caption(f"{name}, on {outcome.model}", weight="bold")
        sheet.caption(_result(outcome, answer))
        *changes, rainfall = sheet.row(len(own) + 1, colour_bars=True)
        for panel, view in zip(changes, own, strict=True):
            scale = replace(view.scale, largest=largest[_kind(answer, view)])
            draw_perturbation(panel, outcome, view._replace(scale=scale), regions_of([answer]))
            sheet.title(panel, view.heading)
        draw_rainfall(sheet, rainfall, *only(outcome, [answer], answer.output))
        rainfall.legend(fontsize=6)
    return sheet


def _kind(answer: Answer, view: View) -> object:
    """What shares a scale. The nearest answer to an impossible goal may dwarf all others."""
    return answer.norm_name, view.field.name, answer.status == "infeasible"


def _result(outcome: Outcome, answer: Answer) -> str:
    """Such as "Met: ℓ2 norm 0.233, peak 6.20 to 5.58 mm (down 10.0%)"."""
    if answer.status == "infeasible":
        return "Infeasible: this answers the nearest goal that the linear model can meet"
    figures = [
        goal.within(
            goal_changes(outcome, answer, goal)[PERIOD][0].words(outcome.units(goal.output))
        )
        for goal in goals(outcome, answer)[:1]
    ]
    size = f"{norm_symbol(answer.norm_name)} norm {number(answer.norm)}"
    return f"{judge(outcome, answer).words}: {', '.join([size, *figures])}"
