"""How one problem's trials stand: what each is expected to give, which leads, and which is best.

A trial that only some members have run is judged by what the surrogate foresees for the others.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.steps import CONFIDENCE, Merit, Tangent
from hpc_wxctl.optimise.surrogate import Surrogate
from hpc_wxctl.optimise.trials import Trial, Trials


class Standings:
    """Call `update` after runs have ended."""

    def __init__(
        self, trials: Trials, linearisation: Linearisation, tolerance: float, margin: float
    ) -> None:
        self.trials, self.tolerance, self.margin = trials, tolerance, margin
        self.floor = 0.0
        self.measured_again(linearisation)

    def measured_again(self, linearisation: Linearisation) -> None:
        """Go on from this Jacobian, which has a row for each output of each state."""
        self._linearisation = linearisation
        self._surrogate: Surrogate | None = None

    def update(self) -> list[Trial]:
        """Take in the new runs, and return the trials that they belong to."""
        rows = self.trials.problem
        changed = self.trials.update()
        if self.trials.problem is not rows:
            self._surrogate = None
        elif self._surrogate:
            self._surrogate.learn(self._learnt_from)
        return changed

    @property
    def surrogate(self) -> Surrogate:
        """It is made when first needed, since an answer that is not refined needs none."""
        if not self._surrogate:
            trials = self.trials
            matrix = self._linearisation.matrix.rows(
                sparse.diags(1 / trials.units) @ trials.weights
            )
            self._surrogate = Surrogate(matrix, trials.problem.nominal, self._learnt_from)
        return self._surrogate

    @property
    def judge(self) -> Merit:
        return Merit(self.trials.problem, self.tolerance, self.margin, self.floor)

    @property
    def alive(self) -> list[Trial]:
        """The trials that may still become the answer, and that steps can start from."""
        begun = (t for t in self.trials.all if t.allowed and t.change and t.keys and not t.failed)
        return [trial for trial in begun if trial.complete or trial.norm]

    def favourite(self, runs: int) -> Trial | None:
        """The trial of best merit among those that so many more runs would complete."""
        near = (trial for trial in self.alive if trial.missing.sum() <= max(runs, 0))
        return min(near, key=self.merit, default=None)

    def best_if_shortened(self) -> Trial:
        """A trial that overshoots the goal may beat the favourite once it is shortened."""

        def merit(trial: Trial) -> float:
            values = self.values(trial)
            return float(self.judge(trial.norm * min(self.judge.enough(values), 1), values))

        return min(self.alive, key=merit)

    def answer(self) -> Trial | None:
        """The best trial that is complete, which the favourite need not be."""
        complete = (each for each in self.trials.all if each.allowed and each.complete)
        return min(complete, key=self.sort_key, default=None)

    def values(self, trial: Trial) -> Array:
        """The rows' values in all states, as they were run or as they are foreseen."""
        known = trial.values.ravel()
        if trial.complete:
            return known
        return np.where(np.isnan(known), self.surrogate.of(trial).values[0], known)

    def miss(self, trial: Trial) -> float:
        return self.judge.miss(self.values(trial))

    def meets(self, trial: Trial) -> bool:
        return self.miss(trial) <= self.tolerance

    def merit(self, trial: Trial) -> float:
        return float(self.judge(trial.norm, self.values(trial)))

    def sort_key(self, trial: Trial) -> tuple[float, float]:
        """Answers are ordered first by their miss beyond the tolerance, and then by merit."""
        return max(self.miss(trial), self.tolerance), self.merit(trial)

    def due(self, trial: Trial) -> tuple[Indices, int]:
        """The states yet to run it, likeliest to bind first, and how many of them may bind."""
        missing, aim = trial.missing, self.judge.aim
        if missing.sum() < 1 or len(missing) == 1 or not trial.norm or not self._learnt_from:
            return np.flatnonzero(missing), int(missing.sum())
        feared = np.quantile(aim.excesses(self.surrogate.of(trial).draws(0)), CONFIDENCE, axis=1)
        binding = np.sort(aim.excesses(self.values(trial)))[-math.ceil(aim.tail)]
        order = np.argsort(-feared.astype(np.float32), kind="stable")
        order = order[missing[order]]
        return order, int(np.count_nonzero(feared[order] >= min(binding, 0)))

    def tangent(self, trial: Trial) -> Tangent:
        assert trial.change
        known = self._linearisation.known(self.trials.weights)
        return Tangent(
            trial, trial.change, self.values(trial), self.surrogate.tangent(trial), known
        )

    def as_foreseen(self) -> bool:
        """Whether every run did what the Jacobian said, within the tolerance."""
        return not self._learnt_from or self.surrogate.largest_defect <= self.tolerance

    @property
    def _learnt_from(self) -> list[Trial]:
        """Those that failed are among them, so that steps can keep clear of them."""
        placed = [trial for trial in self.trials.all if trial.change and trial.norm]
        run = [trial for trial in placed if trial.keys]
        return run and run + [trial for trial in placed if trial.failed and not trial.keys]
