"""What an answer does to the rain: in figures, in warnings, and in the log's lines.

A goal can be met without removing any rain: by pushing it out of `area`, putting it off until after
the end, or moving it between snapshots. So the gain is measured again on the rain that the outputs
leave out: on the peak for a cap, and on the total of the goal's cells for any other goal.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from hpc_wxctl import amounts, interventions
from hpc_wxctl.evidence import NOTICEABLE, ROUND_OFF, VERDICTS, Evidence
from hpc_wxctl.grid import Array, Mask
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.runs import FALLEN, LATE, LONGER, OUTSIDE
from hpc_wxctl.wording import amount, counted, moment, number, output_noun, period, shift

PERIOD = "period"  # the outputs themselves, beside the diagnostics' names
PARTS = (PERIOD, FALLEN, OUTSIDE, LATE, LONGER)
OFFSET = 0.25  # the share of a gain whose loss is warned of
RAINING = "raining"  # offsets nothing yet, but could
OFFSETS = {
    FALLEN: "Rain was moved between the samples: in the rain that fell, {0} is lost.",
    OUTSIDE: "Rain was moved across the edge of `area`: the change outside it offsets {0}.",
    LATE: "Rain was shifted in time: the change in the last tenth of the period offsets {0}.",
    RAINING: "It is still raining at the end: another tenth of the period like the last could "
    "undo {0}. `[verify] until` adds a longer run that would tell.",
    LONGER: "Rain was shifted in time: in the {1}, {0} is lost.",
}


class Effect(NamedTuple):
    """Some part of the rain, without control and with it."""

    before: Array
    after: Array

    @property
    def increase(self) -> Array:
        return self.after - self.before

    def words(self, units: str) -> str:
        """Such as "peak 6.20 to 5.58 mm (down 10.0%), mean …"."""
        peaks, means = [each.max() for each in self], [each.mean() for each in self]
        return ", ".join(
            f"{name} {number(old)} to {amount(new, units)} ({shift(old, new)})"
            for name, (old, new) in (("peak", peaks), ("mean", means))
        )


class Verdict(NamedTuple):
    """Whether a goal was met, in a few words, and a sentence that backs them."""

    kind: Literal["met", "missed", "open"]
    words: str
    detail: str


def effects(outcome: Outcome, answer: Answer) -> dict[str, Effect]:
    """The outputs, predicted if they were not verified, and each other part that was measured."""
    before = {PERIOD: outcome.nominal, **outcome.diagnostics}
    after = {PERIOD: answer.controlled, **answer.diagnostics}
    return {
        part: Effect(before[part], after[part])
        for part in PARTS
        if part in before and part in after and before[part].size
    }


def title(outcome: Outcome, part: str) -> str:
    """What one of the `PARTS` is called."""
    surface, noun = outcome.surface, output_noun(outcome.surface)
    return {
        PERIOD: f"{'sampled ' if surface.sampling else ''}{noun} {period(surface)}",
        FALLEN: "rain that fell",
        OUTSIDE: f"{noun} outside the area",
        LATE: f"{noun} in the last tenth of the period",
        LONGER: f"{noun} up to {moment(outcome.until) if outcome.until else 'a later end'}",
    }[part]


def wetter(outcome: Outcome, effect: Effect) -> int:
    """How many cells gain noticeably."""
    return int(np.count_nonzero(effect.increase > NOTICEABLE * np.abs(outcome.nominal).max()))


def judge(outcome: Outcome, answer: Answer) -> Verdict:
    """Only a run of the nonlinear model can say that a goal was met."""
    miss, tolerance, violation = answer.verified_miss, answer.tolerance, answer.verified_violation
    if answer.status == "infeasible":
        return Verdict("missed", "Infeasible", "No allowed change meets it on the linear model.")
    if answer.status == "failed":
        return Verdict("missed", "Failed", "There is no verified answer.")
    if miss is None or violation is None:
        return Verdict("open", "Not verified", "Only the linear model has been asked.")
    met = "Met as sampled" if outcome.surface.sampling else "Met"
    met += " on the planned members" if answer.planned else ""
    runs = "The planned members are" if answer.planned else "The run is"
    off = f"{runs} {amount(violation, outcome.surface.units)} from the goal"
    if not answer.violation:
        if violation <= ROUND_OFF * np.abs(outcome.nominal).max():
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
        yield VERDICTS[check.verdict]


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
    how = "set hold_out under [members]" if left[0].planned else "add [members] with count = 0"
    return [
        f"{which} checked on unseen members, and may not survive an error in the initial state. "
        f"For a check, {how} and run the case again."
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
    losses = dict(_losses(answer, parts))
    for part, sentence in OFFSETS.items():
        lost, gain = max(
            ((of.get(part, 0.0), gain) for gain, of in losses.items()), default=(0, "")
        )
        if lost >= OFFSET:
            share = f"{lost:.0%}" if lost < 0.995 else "all"
            said.append(sentence.format(f"{share} of the {gain}", title(outcome, LONGER)))
    return said


def log_lines(outcome: Outcome) -> list[str]:
    """What a command prints when it ends."""
    answers = ("\n  ".join(_lines(outcome, answer)) for answer in outcome.answers)
    warned = (f"warning: {each}" for each in case_warnings(outcome))
    return [*outcome.notes, *warned, *answers, *unchecked(outcome)]


def _lines(outcome: Outcome, answer: Answer) -> Iterator[str]:
    if answer.status == "infeasible":
        yield f"{answer.name}: infeasible"
        return
    units, warned = outcome.surface.units, warnings(outcome, answer)
    line = f"{answer.name}: {answer.status}, {answer.norm_name} norm {answer.norm:.6g}"
    line += f", predicted miss {answer.predicted_miss:.3f}"
    if answer.verified_miss is None:
        yield line
    else:
        off = amount(round(answer.verified_violation or 0.0, 12), units)
        yield f"{line}, verified miss {answer.verified_miss:.3f} ({off} from the goal)"
        findings = answer.held_out.findings if answer.held_out else ()
        yield from (each for each in findings if each not in warned)
        yield from plan(answer)
        state = ", unperturbed" if answer.planned else ""
        for part, effect in effects(outcome, answer).items():
            yield f"{title(outcome, part)}{state}: {effect.words(units)}"
    if total := interventions.total(answer):
        effort = " ".join(filter(None, ["effort", interventions.slab(outcome.surface)]))
        yield f"{effort}: {interventions.in_words(total)}"
        for each in amounts.totals(answer.diagnostics) if outcome.times else ():
            yield f"  at {moment(each.time)}: {interventions.in_words(each)}"
    if answer.sites_proof:
        yield f"sites of the linear answer: {answer.sites_proof}"
    if answer.restart:
        yield f"to repeat its run by hand: {answer.restart}"
    yield from (f"warning: {each}" for each in warned)
    yield from answer.notes


def _losses(answer: Answer, parts: dict[str, Effect]) -> Iterator[tuple[str, dict[str, float]]]:
    """Each of the answer's gains in words, with the share of it that each part offsets."""
    nominal, controlled = parts[PERIOD]
    least = ROUND_OFF * np.abs(nominal).max()
    capped, weights = _capped(answer, nominal), _weights(answer, nominal)
    if capped.any() and (gain := nominal[capped].max() - controlled[capped].max()) > least:
        lost = _lost(lambda rain: -rain[capped].max(), parts, drier=True)
        if OUTSIDE in parts:  # only what it adds above the new peak is as bad as the old one
            before, after = parts[OUTSIDE]
            lost[OUTSIDE] = np.max(after - np.maximum(before, controlled[capped].max())) / gain
        yield "cut of the peak", lost
    if (gain := weights @ (controlled - nominal)) > least:
        drier = weights.sum() <= 0
        # A cap lets the total stay, so only leaving the area counts against what it takes away.
        only_a_cap = not weights[~capped | (nominal <= answer.upper)].any()
        lost = {} if only_a_cap else _lost(weights.dot, parts, drier)
        if OUTSIDE in parts:
            lost[OUTSIDE] = parts[OUTSIDE].increase.sum() * (1 if drier else -1) / gain
        yield f"rain {'taken from' if drier else 'added to'} the goal's cells", lost


def _lost(merit: Callable[[Array], Any], parts: dict[str, Effect], drier: bool) -> dict[str, float]:
    """The share of the gain in `merit` that other accumulations on the same cells lack."""
    nominal, controlled = parts[PERIOD]

    def share(before: Array, after: Array) -> float:
        return 1 - (merit(after) - merit(before)) / (merit(controlled) - merit(nominal))

    lost = {part: share(*parts[part]) for part in (FALLEN, LONGER) if part in parts}
    if LATE in parts:
        before, after = nominal + parts[LATE].before, controlled + parts[LATE].after
        lost[LATE] = share(before, after)
        # A steady rain that merely starts later leaves the last tenth as it was. So let the run
        # that is behind go on for another tenth after the other has stopped.
        if lost[LATE] < OFFSET and LONGER not in parts:
            lost[RAINING] = share(nominal, after) if drier else share(before, controlled)
    return lost


def _capped(answer: Answer, nominal: Array) -> Mask:
    """The cells whose peak a cap is to cut: those held to the level of the worst, or lower."""
    excess = np.where(np.isfinite(answer.lower), 0, nominal - answer.upper)
    worst = np.argmax(excess)
    return (answer.upper <= answer.upper[worst]) & (excess[worst] > 0)


def _weights(answer: Answer, nominal: Array) -> Array:
    """1 at the cells whose total the goal is to raise, and −1 at those where it is to fall."""
    weights = answer.direction
    if weights is None:
        weights = -np.sign(answer.beyond(nominal))
    if weights.min() * weights.max() == 0:  # rain moved to a reference's dry cells is no gain
        held = np.isfinite(answer.lower) & np.isfinite(answer.upper)
        return np.where(held, np.sign(weights.sum()), weights)
    return weights
