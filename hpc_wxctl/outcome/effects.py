"""What an answer does to the rain: in figures, in warnings, and in the log's lines.

Each goal's own quantity in its own region comes first, and the whole domain's rain second. A goal
can be met without removing any rain: by pushing it out of `area`, bringing it forward, putting it
off, or moving it between snapshots. So its gain is measured again on the rain that the outputs
leave out: on the peak for a cap, and on the total of the goal's cells for any other goal.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from hpc_wxctl.core import amounts
from hpc_wxctl.core.grid import RAIN, Array, Surface
from hpc_wxctl.core.runs import EARLIER, FALLEN, LATE, LONGER, OUTSIDE
from hpc_wxctl.core.wording import (
    amount,
    counted,
    moment,
    number,
    output_noun,
    output_place,
    period,
    shift,
)
from hpc_wxctl.outcome import (
    DISTANCE,
    INCREASE,
    MEAN,
    PEAK,
    SHORTFALL,
    Answer,
    Goal,
    Outcome,
    interventions,
)
from hpc_wxctl.outcome.evidence import NOTICEABLE, ROUND_OFF, Evidence
from hpc_wxctl.outcome.outputs import limited

PERIOD = "period"  # the outputs themselves, beside the diagnostics' names
PARTS = (PERIOD, FALLEN, OUTSIDE, EARLIER, LATE, LONGER)
GOAL_PARTS = (PERIOD, LONGER, EARLIER, FALLEN)  # those in which a goal's own figures are given
NO_RAIN = 1e-12  # of the uncontrolled peak: less is the round-off of a difference
ABSOLUTE = ("K", "Pa", "hPa")
OFFSET = 0.25  # the share of a gain whose loss is warned of
TRUSTED = 0.5  # the correlation with the model above which a guide needs no further test
RAINING, RAINED_ON = "raining", "rained on"  # the period ends too soon: it may, or it does
OFFSETS = {
    FALLEN: "Rain was moved between the samples: in the rain that fell, {loss} is lost.",
    OUTSIDE: "Rain was moved across the edge of `area`: the change outside it offsets {loss}.",
    EARLIER: "Rain was shifted in time: the change before the period starts offsets {loss}.",
    LATE: "Rain was shifted in time: the change in the last tenth of the period offsets {loss}.",
    RAINING: "It is still raining at the end: another tenth of the period like the last could "
    "undo {loss}. A longer `window` would count that rain, and `[verify] until` would measure it.",
    LONGER: "Rain was shifted in time: in the {longer}, {loss} is lost.",
    RAINED_ON: "It is still raining at {place} when the period ends, with control and without. "
    "That cell goes on to be the wettest, so in the {longer}, {loss} is lost. To control that "
    "rain too, make the period longer with `window`.",
}


class Change(NamedTuple):
    """A quantity without control and with it."""

    quantity: str
    before: float
    after: float
    absolute: str = ""  # its units, if a share of it would mean little, as of a temperature

    @property
    def shift(self) -> str:
        """Such as "down 10.0%". An increase is itself a difference, of which no share is given."""
        if self.quantity == INCREASE:
            return ""
        if self.absolute and (rise := self.after - self.before):
            return f"{'up' if rise > 0 else 'down'} by {amount(abs(rise), self.absolute)}"
        return shift(self.before, self.after)

    def words(self, units: str) -> str:
        """Such as "peak 6.20 to 5.58 mm (down 10.0%)"."""
        after = amount(self.after, units)
        if not self.shift:
            return f"{self.quantity} {after}"
        return f"{self.quantity} {number(self.before)} to {after} ({self.shift})"


class Effect(NamedTuple):
    """Some part of the rain, without control and with it."""

    before: Array
    after: Array

    @property
    def increase(self) -> Array:
        return self.after - self.before

    def words(self, units: str) -> str:
        """Such as "peak 6.20 to 5.58 mm (down 10.0%), mean …"."""
        peak, mean = self.change(PEAK, np.max), self.change(MEAN, np.mean)
        return f"{peak.words(units)}, {mean.words(units)}"

    def change(self, quantity: str, of: Callable[[Array], Any]) -> Change:
        """What differs from zero only by round-off is given as zero."""
        least = NO_RAIN * np.abs(self.before).max()
        before, after = (0.0 if abs(value) < least else value for value in map(of, self))
        return Change(quantity, before, after)


class Verdict(NamedTuple):
    """Whether a goal was met, in a few words, and a sentence that backs them."""

    kind: Literal["met", "missed", "open"]
    words: str
    detail: str


def effects(outcome: Outcome, answer: Answer, output: str = RAIN) -> dict[str, Effect]:
    """An output, predicted if it was not verified, and each other part of it that was measured."""
    suffix = f" {output}" if output in outcome.named else ""
    before = {PERIOD + suffix: outcome.uncontrolled(output), **outcome.diagnostics}
    after = {PERIOD + suffix: answer.controlled_of(output), **answer.diagnostics}
    return {
        part: Effect(before[key], after[key])
        for part in PARTS
        if (key := part + suffix) in before and key in after and before[key].size
    }


def title(outcome: Outcome, part: str, goal: Goal | None = None) -> str:
    """What one of the `PARTS` is called, of the rain or of a goal's output."""
    surface, noun, until = outcome.surface, output_noun(outcome.surface), outcome.until
    start = surface.period[0] if surface.period else 0
    sampled = f"sampled {noun}" if surface.sampling else noun
    longer = f"up to {moment(until) if until else 'a later end'}"
    if meaning := (surface.blocks[goal.output] if goal else surface).meaning:
        return meaning if part == PERIOD else f"likewise, {longer}"
    return {
        PERIOD: f"{sampled} {period(surface.period)}",
        FALLEN: "rain that fell",
        OUTSIDE: f"{noun} outside the area",
        EARLIER: f"{sampled} before {moment(start)}",
        LATE: f"{noun} in the last tenth of the period",
        LONGER: f"{sampled} {period((start, until)) if start and until else longer}",
    }[part]


def subject(outcome: Outcome) -> str:
    """The output that every problem's first goal limits, or else the rain."""
    leads = {answer.output: answer.goals[0] for answer in outcome.answers if answer.goals}
    return title(outcome, PERIOD, leads.popitem()[1] if len(leads) == 1 else None)


def whole(outcome: Outcome) -> str:
    """What all the outputs together are called."""
    return "the whole area" if OUTSIDE in outcome.diagnostics else "the whole domain"


def goals(outcome: Outcome, answer: Answer) -> list[Goal]:
    """Table by table, and within each, the goal that the uncontrolled run misses most first."""
    stated = answer.goals or _implied(outcome, answer)
    return sorted(
        stated, key=lambda g: (g.table, -np.abs(g.beyond(outcome.uncontrolled(g.output))).max())
    )


def goal_changes(outcome: Outcome, answer: Answer, goal: Goal) -> dict[str, list[Change]]:
    """A goal's quantity within its region, in each of the `GOAL_PARTS` that was measured.

    A quantity that exists only for the goal's own period comes with the mean, which all parts have.
    """
    parts, changes = effects(outcome, answer, goal.output), {}
    for part in (part for part in GOAL_PARTS if part in parts):
        runs = parts[part]
        own = runs.change(goal.quantity, partial(goal.of, uncontrolled=runs.before))
        mean = runs.change(MEAN, goal.mean)
        if goal.quantity in (SHORTFALL, DISTANCE):
            changes[part] = [own, mean] if part == PERIOD else [mean]
        else:
            changes[part] = [own]
        if (units := outcome.units(goal.output)) in ABSOLUTE:
            changes[part] = [each._replace(absolute=units) for each in changes[part]]
    return changes


def allowed(outcome: Outcome, goal: Goal) -> str:
    """What a goal allows its quantity to be, such as "at most 18.3 mm"."""
    limit = amount(goal.limit(outcome.uncontrolled(goal.output)), outcome.units(goal.output))
    return f"at {'least' if goal.rising else 'most'} {limit}"


def wetter(outcome: Outcome, effect: Effect) -> int:
    """How many cells gain noticeably."""
    return int(np.count_nonzero(effect.increase > NOTICEABLE * np.abs(outcome.nominal).max()))


def moved(outcome: Outcome, answer: Answer) -> str:
    """How much of what some cells lost in the period was gained by others, in `area` or outside."""
    parts, noun = effects(outcome, answer), output_noun(outcome.surface)
    places = [parts[part] for part in (PERIOD, OUTSIDE) if part in parts]
    if not any(wetter(outcome, each) for each in places):
        return f"The {noun} did not rise noticeably in any cell."
    change = np.concatenate([each.increase for each in places])
    gained, lost = change.clip(min=0).sum(), -change.clip(max=0).sum()
    rose = f"The cells where the {noun} rose{', in the area or outside it,' * (OUTSIDE in parts)}"
    if gained >= lost:
        return f"{rose} gained at least as much as the others lost, so the total did not fall."
    return f"{rose} gained {gained / lost:.0%} of what the others lost, so that share was moved."


def judge(outcome: Outcome, answer: Answer) -> Verdict:
    """Only a run of the nonlinear model can say that a goal was met."""
    miss, tolerance, violation = answer.verified_miss, answer.tolerance, answer.verified_violation
    if answer.status == "infeasible":
        return Verdict("missed", "Infeasible", "No allowed change meets it on the linear model.")
    if answer.status == "failed":
        return Verdict("missed", "Failed", "There is no verified answer.")
    if miss is None or violation is None:
        return Verdict("open", "Not verified", "Only the linear model has been asked.")
    finer = next((each.miss for each in answer.variants if each.finer), np.nan)
    if not answer.planned and miss <= max(tolerance or 0, ROUND_OFF) < finer:
        detail = f"On finer samples than the search had, the miss is {number(finer)}."
        return Verdict("missed", "Not met between the samples", f"{detail} Shorten `every`.")
    met = "Met as sampled" if any(_sampled(outcome, answer)) else "Met"
    met += " on the planned members" if answer.planned else ""
    runs = "The planned members are" if answer.planned else "The run is"
    off = f"{runs} {distance(outcome, answer, violation)} from the goal"
    if not answer.violation:
        if violation <= ROUND_OFF * np.abs(outcome.uncontrolled(answer.output)).max():
            return Verdict("met", met, "It was met without control too.")
        return Verdict("missed", "Broken", f"{off}, though it was met without control.")
    if miss <= ROUND_OFF:
        return Verdict("met", met, "")
    off += f": a miss of {number(miss)}"
    if tolerance is not None and miss <= tolerance:
        return Verdict("met", met, f"{off}, within the tolerance of {tolerance:g}.")
    off += ", no better than doing nothing." if miss >= 1 else "."
    if tolerance is not None:
        off += f" The tolerance of {tolerance:g} was not reached."
    return Verdict("missed", "Not met", off)


def distance(outcome: Outcome, answer: Answer, violation: float) -> str:
    """A violation in words. Of several outputs, it is weighed into the units of the first."""
    size = amount(violation, outcome.units(answer.output))
    return f"the equivalent of {size}" if len(limited(answer)) > 1 else size


def case_warnings(outcome: Outcome) -> list[str]:
    """What qualifies every figure of a case."""
    if not (sampling := outcome.surface.sampling):
        return []
    return [
        f"This rainfall is a sum of {sampling}, not the rain that fell: an answer can meet its "
        'goal by moving rain between them. `rainfall = "exact"` controls the rain that fell.'
    ]


def warnings(outcome: Outcome, answer: Answer) -> list[str]:
    """What must be known before an answer's figures are quoted."""
    verdict = judge(outcome, answer)
    failed = answer.status == "verified" and verdict.kind == "missed"
    said = [f"The goal is {verdict.words.lower()}. {verdict.detail}"] if failed else []
    return [*said, *doubts(answer), *caveats(outcome, answer)]


def doubts(answer: Answer) -> Iterator[str]:
    """Where the check on held-out members went against the answer."""
    if not (check := answer.held_out):
        return
    members = counted(len(check.names), f"{check.kind} member")
    if check.across == "all" and not check.met.all():
        yield f"The goal was not met on {np.count_nonzero(~check.met)} of {members}."
    if check.across != "all" and not check.meets(np.array(check.miss)):
        yield f"The goal was not met {for_whom(check)}."
    if check.verdict != "effect":
        yield check.conclusion


def for_whom(evidence: Evidence) -> str:
    """Such as "for the mean of 8 planned members"."""
    words = {"all": "all", "mean": "the mean"}.get(str(evidence.across))
    members = counted(len(evidence.names), f"{evidence.kind} member")
    return f"for {words or f'a share of {evidence.across:g}'} of {members}"


def plan(answer: Answer) -> list[str]:
    """What an answer was fitted to, if that was members."""
    if not answer.planned:
        return []
    aim = "with next to no margin" if answer.margin else "with no margin"
    if percent := round(100 * (answer.margin or 0)):
        aim = f"aiming inside it by a margin of {percent}% of the violation"
    return [f"The goal was posed {for_whom(answer.planned)}, {aim}.", *answer.planned.findings]


def unchecked(outcome: Outcome) -> list[str]:
    """Said once, for all the verified answers that no held-out member was run with."""
    verified = [answer for answer in outcome.answers if answer.status == "verified"]
    if not (left := [answer for answer in verified if not answer.held_out]):
        return []
    names = f" ({', '.join(answer.name for answer in left)})" if len(left) < len(verified) else ""
    which = f"This answer{names} wasn't" if len(left) == 1 else f"These answers{names} weren't"
    add = "add [members] with count = 0, so that none is used for planning,"
    how = "set hold_out under [members]" if left[0].planned else add
    return [
        f"{which} checked on unseen members of an ensemble, and may not survive an error in the "
        f"initial state. For a check, {how} and run the case again."
    ]


def caveats(outcome: Outcome, answer: Answer) -> list[str]:
    """The warnings that even a goal that was met can have."""
    if answer.status in ("infeasible", "failed"):
        return []
    parts = effects(outcome, answer)
    said = [line for each in (answer.held_out, answer.planned) if each for line in each.warnings]
    if FALLEN in parts:
        fallen = parts[FALLEN].words(outcome.surface.units)
        said.append(f"The goal is on sampled rainfall. The rain that fell: {fallen}.")
    elif outcome.surface.sampling:
        said.append("The goal is on sampled rainfall. The rain that fell was not measured.")
    said += (
        f"The goal on {block.name} rests on {block.sampling}, and nothing between them was checked."
        for block in _sampled(outcome, answer)
        if block.meaning
    )
    for goal in goals(outcome, answer):
        named = goal.output in outcome.named
        said += _put_off(outcome, answer, goal) if named else _offsets(outcome, goal, parts)
    said += filter(None, (each.warning for each in answer.variants))
    return list(dict.fromkeys(said))


def log_lines(outcome: Outcome) -> list[str]:
    """What a command prints when it ends."""
    answers = ("\n  ".join(_lines(outcome, answer)) for answer in outcome.answers)
    warned = (f"warning: {each}" for each in case_warnings(outcome))
    times = f"{outcome.guide_seconds or 0:,.1f} s, and the model {outcome.model_seconds:,.1f} s"
    cost = [f"The guide took {times}."] if outcome.guide_seconds else []
    return [*outcome.notes, *cost, *warned, *answers, *unchecked(outcome)]


def _lines(outcome: Outcome, answer: Answer) -> Iterator[str]:
    if answer.status == "infeasible":
        yield f"{answer.name}: infeasible"
        return
    units, warned = outcome.surface.units, warnings(outcome, answer)
    line = f"{answer.name}: {answer.status}, {answer.norm_name} norm {answer.norm:.6g}"
    line += f", predicted miss {answer.predicted_miss:.3f}"
    if answer.verified_miss is not None:
        off = distance(outcome, answer, round(answer.verified_violation or 0.0, 12))
        line += f", verified miss {answer.verified_miss:.3f} ({off} from the goal)"
    yield line
    state = ", unperturbed" * bool(answer.planned) + ", predicted" * (answer.verified is None)
    for goal in goals(outcome, answer) if answer.status != "failed" else ():
        yield f"goal: {goal.words}"
        for part, changes in goal_changes(outcome, answer, goal).items():
            said = [change.words(outcome.units(goal.output)) for change in changes]
            said[0] += f" where the goal is {allowed(outcome, goal)}" * (part == PERIOD)
            yield f"  {title(outcome, part, goal)}{state}: {', '.join(said)}"
    for variant in answer.variants:
        own = Change(variant.quantity, *variant.in_variant).words(outcome.units(variant.output))
        own = " within ".join(filter(None, (own, variant.region)))
        yield f"with {variant.name}{state}: {'' if variant.failed else f'{own}; '}{variant.verdict}"
    if answer.verified_miss is not None:
        findings = answer.held_out.findings if answer.held_out else ()
        yield from (each for each in findings if each not in warned)
        yield from plan(answer)
        yield f"{whole(outcome)}:"
        for part, effect in effects(outcome, answer).items():
            yield f"  {title(outcome, part)}{state}: {effect.words(units)}"
    if interventions.total(answer):
        effort = " ".join(filter(None, ["effort", interventions.slab(outcome.surface)]))
        yield f"{effort}: {interventions.effort(answer)}"
        for each, seconds in amounts.timed(answer.diagnostics) if outcome.times else ():
            start = f"{'from' if seconds else 'at'} {moment(each.time)}"
            yield f"  {start}: {interventions.in_words(each, seconds)}"
    if answer.sites_proof:
        yield f"sites of the linear answer: {answer.sites_proof}"
    if answer.restart:
        yield f"to repeat its run by hand: {answer.restart}"
    yield from (f"warning: {each}" for each in warned)
    yield from answer.notes


def _sampled(outcome: Outcome, answer: Answer) -> Iterator[Surface]:
    """The outputs of its goals that are known only from samples."""
    checked = any(each.finer and not each.failed for each in answer.variants)
    for name in limited(answer) or [outcome.surface.name]:
        block = outcome.surface.blocks[name]
        if block.sampling and not (checked and block.meaning):
            yield block


def _put_off(outcome: Outcome, answer: Answer, goal: Goal) -> Iterator[str]:
    """A sentence if a named output's gain is lost in the longer run, or may be lost unseen."""
    changes = {part: own for part, (own, *_) in goal_changes(outcome, answer, goal).items()}
    if (longer := changes.get(LONGER)) and longer.quantity == goal.quantity:
        gain, kept = (each.after - each.before for each in (changes[PERIOD], longer))
        if gain and goal.beyond(outcome.named[goal.output]).any() and kept / gain <= 1 - OFFSET:
            yield (
                f"In the run up to {moment(outcome.until or 0)}, {_share(1 - kept / gain)} of the "
                f"change in {goal.within(goal.output)} is lost."
            )
    block, rain = outcome.surface.blocks[goal.output], answer.controlled_of(goal.output)
    if goal.maps == 1 or not block.period:
        return
    peaks = rain.reshape(goal.maps, -1)[:, goal.inside].max(axis=1)
    wettest = (goal.means(rain) if goal.quantity == MEAN else peaks).argmax()
    if (wettest == goal.maps - 1 and not longer) or (
        wettest == 0 and block.period[0] and peaks.any()
    ):
        yield (
            f"With control, {goal.within(block.name)} is wettest at the very "
            f"{'end' if wettest else 'start'} of its window, so wetter times may lie beyond. A "
            "longer `window` would count them."
        )


def _offsets(outcome: Outcome, goal: Goal, parts: dict[str, Effect]) -> Iterator[str]:
    """A sentence for each way in which much of what was gained for a goal is lost again."""
    start, end = outcome.surface.period or (0, 0)
    if LONGER in parts and (outcome.until or 0) >= end + (end - start) / 10:
        parts = {part: each for part, each in parts.items() if part != LATE}  # no need to guess
    losses = dict(_losses(goal, parts))
    for cause, sentence in OFFSETS.items():
        shares = ((of.get(cause, 0.0), gain) for gain, of in losses.items())
        lost, gain = max(shares, default=(0, ""))
        if lost >= OFFSET:
            last = parts.get(LONGER, parts[PERIOD]).after
            yield sentence.format(
                loss=goal.within(f"{_share(lost)} of the {gain}"),
                longer=title(outcome, LONGER),
                place=output_place(outcome.surface, np.where(goal.inside, last, -np.inf).argmax()),
            )


def _share(lost: float) -> str:
    return f"{lost:.0%}" if lost < 0.995 else "all"


def _losses(goal: Goal, parts: dict[str, Effect]) -> Iterator[tuple[str, dict[str, float]]]:
    """Each gain for a goal in words, with the share of it that is lost to each cause."""
    nominal, controlled = parts[PERIOD]
    least, beyond, cells = ROUND_OFF * np.abs(nominal).max(), goal.beyond(nominal), goal.inside
    if np.abs(beyond).max() <= least:
        return
    new_peak = controlled[cells].max()
    if goal.quantity == PEAK and (gain := nominal[cells].max() - new_peak) > least:
        lost = _lost(lambda rain: -rain[cells].max(), parts, drier=True)
        if OUTSIDE in parts:  # only what it adds above the new peak is as bad as the old one
            before, after = parts[OUTSIDE]
            lost[OUTSIDE] = np.max(after - np.maximum(before, new_peak)) / gain
        yield "cut of the peak", lost
    weights = -np.sign(beyond)  # 1 where the rain is to rise, and −1 where it is to fall
    if goal.quantity == DISTANCE and weights.min() * weights.max() >= 0:
        weights = np.sign(weights.sum()) * cells  # rain moved to a reference's dry cells is no gain
    if (gain := weights @ (controlled - nominal)) > least:
        drier = weights.sum() <= 0
        # A cap lets the total stay, so only leaving the area counts against what it takes away.
        lost = {} if goal.quantity == PEAK else _lost(weights.dot, parts, drier)
        if OUTSIDE in parts:
            lost[OUTSIDE] = parts[OUTSIDE].increase.sum() * (1 if drier else -1) / gain
        yield f"rain {'taken from' if drier else 'added to'} the goal's cells", lost


def _lost(merit: Callable[[Array], Any], parts: dict[str, Effect], drier: bool) -> dict[str, float]:
    """The share of the gain in `merit` that other accumulations on the same cells lack."""
    nominal, controlled = parts[PERIOD]

    def share(before: Array, after: Array) -> float:
        return 1 - (merit(after) - merit(before)) / (merit(controlled) - merit(nominal))

    def adding(more: Effect, shifted: str, alike: str) -> dict[str, float]:
        """The loss is called a shift unless equal rain in both runs would cause most of it."""
        lost = share(nominal + more.before, controlled + more.after)
        anyway = share(nominal + more.before, controlled + more.before)
        return {alike if anyway > lost / 2 else shifted: lost}

    lost = {FALLEN: share(*parts[FALLEN])} if FALLEN in parts else {}
    if EARLIER in parts:  # only the change counts, since an earlier storm may have its own peak
        lost[EARLIER] = share(nominal, controlled + parts[EARLIER].increase)
    if LONGER in parts:
        later = Effect(parts[LONGER].before - nominal, parts[LONGER].after - controlled)
        lost |= adding(later, LONGER, RAINED_ON)
    if LATE in parts:
        lost |= adding(late := parts[LATE], LATE, RAINING)
        # A steady rain that merely starts later leaves the last tenth as it was. So let the run
        # that is behind go on for another tenth after the other has stopped.
        if lost.get(LATE, 0) < OFFSET and LONGER not in parts:
            behind = (nominal, controlled + late.after)
            lost[RAINING] = share(*behind if drier else (nominal + late.before, controlled))
    return lost


def _implied(outcome: Outcome, answer: Answer) -> list[Goal]:
    """For an answer that an earlier release stored: the limit that most needed the change.

    Those releases kept only the least and the most that each output may be, and the way to go.
    """
    nominal, lower, upper = outcome.nominal, answer.lower, answer.upper
    beyond, units = answer.beyond(nominal), outcome.surface.units
    worst = np.argmax(np.abs(beyond))
    if not beyond.any():
        ways = np.zeros(0) if answer.direction is None or answer.planned else answer.direction
        if len(set(ways) - {0}) != 1:
            return []
        quantity, inside, rising = MEAN, ways != 0, ways.sum() > 0
        limit = nominal[inside].mean() + (answer.violation if rising else -answer.violation)
        lower, upper = np.array([[limit], [np.inf]] if rising else [[-np.inf], [limit]])
        demand = f"a mean of at {'least' if rising else 'most'} {amount(limit, units)}"
    elif np.isfinite(lower[worst] - upper[worst]) and np.ptp(upper[np.isfinite(upper)]):
        quantity, inside, demand = DISTANCE, np.isfinite(lower - upper), "the reference"
        lower, upper = lower[inside], upper[inside]
    elif beyond[worst] < 0:
        quantity, inside, demand = SHORTFALL, np.isfinite(lower), "the floor"
        lower, upper = lower[inside], np.array([np.inf])
    else:
        quantity, inside = PEAK, upper <= upper[worst]
        demand = f"a peak of at most {amount(upper[worst], units)}"
        lower, upper = np.array([-np.inf]), upper[[worst]]
    region = "" if inside.all() else counted(int(inside.sum()), "cell")
    return [Goal(quantity, inside, lower, upper, demand, region)]
