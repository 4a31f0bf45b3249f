"""An answer on a set of members: what it did to each, what that proves, and the words for it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit

from hpc_wxctl.core.grid import RAIN, Array, Mask
from hpc_wxctl.core.wording import counted, number

ROUND_OFF = 1e-6  # the solvers' accuracy: a miss or a share this small is none
NOTICEABLE = 1e-3  # of the uncontrolled peak: less rain than this is none
DRY = 0.02  # of the members' mean: a share of less than this means little
MOST_NAMED = 8  # in a sentence that is not about failures
VERDICTS = {
    "effect": "The effect is greater than the placebo's.",
    "placebo": "The effect can't be told from the placebo's.",
    "none": "The effect can't be told from no change at all.",
    "worse": "The answer does worse than the placebo.",
    "open": "Too few members were run to tell the effect from the placebo's.",
}


class Estimate(NamedTuple):
    """A share with its 95% interval. What the members can't tell is NaN."""

    value: float
    low: float
    high: float

    @classmethod
    def of_ratio(cls, gains: Array, sizes: Array) -> Estimate:
        """The mean gain over the mean size, to which a member with no rain adds nothing.

        The interval is Fieller's: every ratio r for which a t-test lets gains − r·sizes have a
        mean of 0. If the sizes are equal, it is Student's.
        """
        if not len(sizes) or not (size := sizes.mean()) > 0:
            return cls(math.nan, math.nan, math.nan)
        ratio = float(gains.mean() / size)
        if len(sizes) > 1:
            spread = np.cov(gains - ratio * sizes, sizes) * _reach(len(sizes)) ** 2
            if (lead := size**2 - spread[1, 1]) > 0:
                middle = ratio - spread[0, 1] / lead
                half = math.sqrt(spread[0, 1] ** 2 + lead * spread[0, 0]) / lead
                return cls(ratio, float(middle - half), float(middle + half))
        return cls(ratio, math.nan, math.nan)

    @property
    def words(self) -> str:
        """Such as "9.4% (95% interval 7.1 to 11.7%)"."""
        if math.isnan(self.value):
            return "an unknown share"
        value, low, high = (f"{round(100 * each, 1) + 0:.1f}".replace("-", "−") for each in self)
        interval = "no interval" if math.isnan(self.low) else f"95% interval {low} to {high}%"
        return f"{value}% ({interval})"


@dataclass(frozen=True, eq=False)
class Evidence:
    """Arrays have a row for each member, which is NaN if its run kept failing.

    Members that were planned with have no placebo, and prove nothing: the answer is fitted to them.
    """

    names: tuple[str, ...]
    uncontrolled: Array  # the rain, as (members, outputs)
    controlled: Array
    violations: Array  # of each uncontrolled run, in the outputs' units
    misses: Array  # of the controlled runs, each against its member's own goal and violation
    quantity: str  # what the goal is to change: the "peak", the "total", or else the "violation"
    amounts: Array  # of that, as (runs, members): uncontrolled, controlled and any placebo
    rising: bool = False  # more of it is wanted
    tolerance: float = 0.0
    across: str | float = "all"
    miss: float = math.nan  # of the members together, as `across` joins them
    placebo: Array | None = None
    placebo_misses: Array | None = None
    seen: tuple[str, ...] = ()  # held-out members whose results were known before this answer was
    notes: tuple[str, ...] = ()
    output: str = RAIN  # in whose units the amounts are

    @property
    def whole(self) -> Mask:
        """The members whose runs all finished. Means are over these, and name the others."""
        return np.isfinite(self.amounts.sum(axis=0))

    @property
    def failed(self) -> tuple[str, ...]:
        return self._named(~self.whole)

    @property
    def dry(self) -> Mask:
        """The members that have next to none of the quantity."""
        sizes = np.abs(self.amounts[0])
        return sizes < DRY * np.nansum(sizes) / len(sizes)

    @property
    def met(self) -> Mask:
        return self.meets(self.misses)

    def meets(self, misses: Array) -> Mask:
        """Which are within the tolerance. A run that failed is not."""
        return misses <= max(self.tolerance, ROUND_OFF)

    @property
    def gains(self) -> Array:
        """How far the answer, and then any placebo, moved each member's quantity as wanted."""
        return (self.amounts[1:] - self.amounts[0]) * (1 if self.rising else -1)

    @property
    def cuts(self) -> Array:
        """The gains as shares of each member's own quantity; NaN where it has none."""
        return self.gains / np.where(self.amounts[0] > 0, self.amounts[0], np.nan)

    @property
    def cut(self) -> Estimate:
        """The share by which the members' mean quantity moved as wanted."""
        return self._share(self.gains[0])

    @property
    def placebo_cut(self) -> Estimate:
        return self._share(self.gains[1])

    @property
    def advantage(self) -> Estimate:
        """The cut less the placebo's, member by member."""
        return self._share(self.gains[0] - self.gains[1])

    @property
    def verdict(self) -> Literal["effect", "placebo", "none", "harm", "worse", "open"]:
        """An effect must beat both the placebo and doing nothing, in paired t-tests at 95%."""
        whole = self.whole
        if self.placebo is None or whole.sum() < max(2, len(whole) / 2):
            return "open"
        answer, placebo = self.gains
        if self._positive(placebo - answer):
            return "worse"
        if self._positive(-answer):
            return "harm"
        if self._positive(answer - placebo):
            return "effect" if self._positive(answer) else "none"
        return "placebo"

    @property
    def conclusion(self) -> str:
        """The verdict in words. Harm is named whatever the placebo does."""
        if self.verdict == "open" or not self._positive(-self.gains[0]):
            return VERDICTS[self.verdict]
        harm = f"The answer does harm: it {'lowers' if self.rising else 'raises'} the members' "
        worse = ", and does worse than the placebo" if self.verdict == "worse" else ""
        return f"{harm}{self.quantity}{worse}."

    def wetter(self, outputs: Array) -> Array:
        """At each output, the share of the whole members in which these runs gain noticeably."""
        before, after = self.uncontrolled[self.whole], outputs[self.whole]
        if not len(before):
            return np.full(outputs.shape[1], np.nan)
        return np.mean(after - before > NOTICEABLE * np.abs(before).max(axis=1).mean(), axis=0)

    @property
    def kind(self) -> str:
        """What the members are called."""
        return "planned" if self.placebo is None else "held-out" if self.seen else "unseen"

    @property
    def findings(self) -> list[str]:
        """Does the effect survive, and would any change of that size have done as much?"""
        members = counted(len(self.names), f"{self.kind} member")
        left_out, (verb, size) = len(self.failed), self._moved(self.cut)
        over = f", leaving out {left_out} that failed," if left_out else ""
        mean = "mean" if self.quantity == "mean" else f"mean {self.quantity}"
        said = [
            f"The goal was met on {self.met.sum()} of {members}. Their {mean}{over} "
            f"was {verb} by {size}."
        ]
        if self.across != "all" and not math.isnan(self.miss):
            whom = "their mean" if self.across == "mean" else f"a share of {self.across:g}"
            outcome = "met" if self.meets(np.array(self.miss)) else "not met"
            said[0] += f" The goal for {whom} was {outcome}, with a miss of {number(self.miss)}."
        if self.placebo_misses is not None:
            verb, size = self._moved(self.placebo_cut)
            said += [
                "A placebo, a random change of the same size and smoothness, met the goal on "
                f"{self.meets(self.placebo_misses).sum()} and {verb} the {self.quantity} by "
                f"{size}.",
                self.conclusion,
            ]
        return said

    @property
    def warnings(self) -> list[str]:
        """What must be known before the findings are quoted."""
        return [*self._warnings(), *self.notes]

    def _warnings(self) -> Iterator[str]:
        if self.failed:
            yield (
                f"Runs kept failing for {', '.join(self.failed)}. A run that failed counts as not "
                f"met, and the means are over the other {counted(int(self.whole.sum()), 'member')}."
            )
        if self.seen:
            some = f"Some members ({_listed(self.seen)})"
            which = "These members" if self.seen == self.names else some
            yield (
                f"{which} are no longer unseen: this answer was planned after their results "
                "were known. For a fair check, draw new ones with another `seed` under [members], "
                "or hold out others of your own."
            )
        if easy := self._named(self.violations == 0):
            yield (
                f"{counted(len(easy), f'{self.kind} member')} had no rain or met the goal without "
                f"control ({_listed(easy)}). Each counts as met unless the change breaks the goal."
            )
        if dry := self._named(self.dry & (self.violations > 0)):
            yield (
                f"The {self.quantity} was next to nothing without control in {_listed(dry)}. Such "
                "a member's own cut and miss mean little, but it counts as any other."
            )

    def summary(self) -> dict[str, Any]:
        """The entry of summary.json. Cuts are shares, not percentages."""
        entry = {
            "members": self.names,
            "failed": self.failed,
            "met": int(self.met.sum()),
            "misses": self.misses.tolist(),
            "miss": self.miss,
            "output": self.output,
            "quantity": self.quantity,
            "uncontrolled": self.amounts[0].tolist(),
            "controlled": self.amounts[1].tolist(),
            "cuts": self.cuts[0].tolist(),
            "cut": self.cut._asdict(),
        }
        if self.placebo_misses is None:
            return entry
        return entry | {
            "placebo_met": int(self.meets(self.placebo_misses).sum()),
            "placebo_misses": self.placebo_misses.tolist(),
            "placebo_cuts": self.cuts[1].tolist(),
            "placebo_cut": self.placebo_cut._asdict(),
            "advantage": self.advantage._asdict(),
            "verdict": self.verdict,
            "unseen": not self.seen,
        }

    def _positive(self, gains: Array) -> bool:
        """Whether their mean over the whole members is above 0, in a t-test at 95%."""
        gains, least = gains[self.whole], ROUND_OFF * np.abs(self.amounts[0, self.whole]).mean()
        return gains.mean() - _reach(len(gains)) * gains.std(ddof=1) > least

    def _moved(self, cut: Estimate) -> tuple[str, str]:
        """Which way the quantity went and how far, so that no rise is called a negative cut."""
        if wrong_way := cut.value < -5e-4:
            cut = Estimate(-cut.value, -cut.high, -cut.low)
        return "raised" if self.rising != wrong_way else "cut", cut.words

    def _share(self, gains: Array) -> Estimate:
        return Estimate.of_ratio(gains[self.whole], self.amounts[0, self.whole])

    def _named(self, chosen: Mask) -> tuple[str, ...]:
        return tuple(name for name, each in zip(self.names, chosen, strict=True) if each)


def _reach(count: int) -> float:
    """Half of the 95% interval of a mean, in standard deviations of its sample."""
    return float(stdtrit(count - 1, 0.975)) / math.sqrt(count)


def _listed(names: Sequence[str]) -> str:
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
