"""An answer under other settings of the model, and how much of its cut survives them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from hpc_wxctl.core.grid import RAIN, Array
from hpc_wxctl.outcome.evidence import DRY, ROUND_OFF

LITTLE = 0.5  # of the cut: a share below this is warned of


@dataclass(frozen=True, eq=False)
class Survival:
    """What an answer does in one variant, to the goal that the case's own state misses most.

    Pairs are without control and with it. What a failed run would have given is NaN.
    """

    name: str
    quantity: str  # that the goal limits
    region: str  # in words; empty if the problem names none
    rising: bool  # whether the goal is to raise it, so that its rise counts as the cut
    in_case: tuple[float, float]  # the quantity under the case's own settings
    in_variant: tuple[float, float]
    miss: float  # of the whole problem, posed on the variant's uncontrolled rain
    outputs: Array  # the variant's rain, as (2, outputs)
    output: str = RAIN  # that the goal limits
    finer: bool = False  # it is the case's own model, with its outputs sampled more often

    @property
    def failed(self) -> bool:
        return math.isnan(sum(self.in_variant))

    @property
    def cut(self) -> float:
        """The share by which the quantity moves as wanted, unless it is next to nothing."""
        before = self.in_variant[0]
        enough = before > max(DRY * self.in_case[0], 0)
        return self._gain(self.in_variant) / before if enough else math.nan

    @property
    def survives(self) -> float:
        """Its cut over the case's own. Where no share can be taken, a rise is compared in full."""
        before, gain = self.in_case[0], self._gain(self.in_case)
        if gain <= ROUND_OFF * abs(before):
            return math.nan
        if before <= 0 or (self.rising and math.isnan(self.cut)):
            return self._gain(self.in_variant) / gain
        return self.cut * before / gain

    @property
    def verdict(self) -> str:
        """Such as "11% of the cut survives"."""
        noun, share = "rise" if self.rising else "cut", self.survives
        if self.failed:
            return "a run kept failing, so the answer is unchecked"
        if math.isnan(share):
            dry = math.isnan(self.cut) and self._gain(self.in_case) > 0
            return "there is next to nothing to cut" if dry else f"the case has no {noun} to keep"
        words = "none" if share < 0.005 else "all" if share >= 0.995 else f"{share:.0%}"
        return f"{'only ' * (0.005 <= share < LITTLE)}{words} of the {noun} survives"

    @property
    def warning(self) -> str:
        """Empty if enough of the cut survives, or if there was none."""
        if self.in_variant == self.in_case and not self.finer:
            return f"With {self.name}, the model gave exactly the same result, so it tests nothing."
        if self.survives < LITTLE:
            return f"The answer depends on the model's settings: with {self.name}, {self.verdict}."
        if self.survives >= LITTLE and self.miss > LITTLE:
            missed = f"the problem as a whole is missed by {self.miss:.2f}"
            return f"With {self.name}, {self.verdict}, but {missed}."
        unknown = self.failed or (math.isnan(self.survives) and self._gain(self.in_case) > 0)
        return f"With {self.name}, {self.verdict}." if unknown else ""

    def summary(self) -> dict[str, Any]:
        """Its entry in summary.json."""
        return {
            "name": self.name,
            "failed": self.failed,
            "output": self.output,
            "quantity": self.quantity,
            "uncontrolled": self.in_variant[0],
            "controlled": self.in_variant[1],
            "cut": self.cut,
            "survives": self.survives,
            "miss": self.miss,
        }

    def _gain(self, pair: tuple[float, float]) -> float:
        return (pair[1] - pair[0]) * (1 if self.rising else -1)
