"""How far an answer is to be refined, and how many runs that takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.solve.problem import Solution

FIRST_RUNS = 16
RUNS_PER_OUTPUT = 6
MOST_RUNS = 250


@dataclass(frozen=True)
class Effort:
    """Without a tolerance, an answer is run once and not refined."""

    tolerance: float | None = None
    max_trials: int | None = None

    @classmethod
    def of(cls, settings: ProblemSettings) -> Effort:
        return cls(settings.tolerance, settings.max_trials)

    @property
    def most_runs(self) -> int:
        return 1 if self.tolerance is None else self.max_trials or MOST_RUNS

    def expected_runs(self, solution: Solution) -> int:
        """Enough to learn anew how each priced output responds."""
        multipliers = np.abs(solution.multipliers)
        priced = int(np.count_nonzero(multipliers > 1e-6 * multipliers.max()))
        return min(FIRST_RUNS + RUNS_PER_OUTPUT * priced, self.most_runs)
