"""Verify linear answers on the nonlinear model, and refine those that have a tolerance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_wxctl.controls import Controls
from hpc_wxctl.grid import Array
from hpc_wxctl.outcome import Trial
from hpc_wxctl.solve.problem import Problem, Solution
from hpc_wxctl.store.digest import digest
from hpc_wxctl.store.records import Records
from hpc_wxctl.study.protocols import Linear, Runner
from hpc_wxctl.study.refine.effort import Effort
from hpc_wxctl.study.refine.journal import Journal
from hpc_wxctl.study.refine.noise import noise_warning
from hpc_wxctl.study.refine.refinement import Refinement, Run

ROUND_OFF = 1e-10  # of the largest entry
PATIENCE = 20  # runs without a gain, or a third of the allowance if that is more


@dataclass(frozen=True, eq=False)
class Claim:
    """A linear answer that is to be verified."""

    problem: Problem
    solution: Solution
    effort: Effort


@dataclass(frozen=True, eq=False)
class Verified:
    """The best answer that was run. Its residual, gap and multipliers are the linear answer's."""

    solution: Solution  # whose `outputs` are those expected before the run
    outputs: Array | None  # None if the run kept failing
    trials: tuple[Trial, ...] = ()
    notes: tuple[str, ...] = ()


def verify(
    claims: Sequence[Claim],
    linear: Linear,
    controls: Controls,
    runner: Runner,
    width: int,
    max_runs: int | None = None,
    records: Records | None = None,
) -> list[Verified]:
    """Run every claim, and refine all together, so that each round is one batch for the farm.

    `width` is how many runs keep all the ranks busy. `max_runs` limits `runner.spent`.
    `records` keep what is asked for, for a replay.
    """
    column_norms = linear.column_norms()
    works = [_Work(claim, linear, column_norms, records) for claim in claims]
    batch = [(work, work.claim.solution.perturbation) for work in works if work.needs_run]
    purpose = "verification"
    while batch:
        asked = [(work, work.ask(perturbation)) for work, perturbation in batch]
        outputs = runner.run(
            [controls.increment(perturbation) for _, perturbation in asked], purpose
        )
        for work in works:
            own = [(x, y) for (owner, x), y in zip(asked, outputs, strict=True) if owner is work]
            work.record(own, runner.spent)
        batch = _next_batch(works, width, None if max_runs is None else max_runs - runner.spent)
        purpose = "refinement"
    return [work.result() for work in works]


def _next_batch(works: Sequence[_Work], width: int, spare: int | None) -> list[tuple[_Work, Array]]:
    """Each open refinement's next runs. With a limit, those furthest behind take theirs first."""
    batch: list[tuple[_Work, Array]] = []
    going = sorted((work for work in works if work.going), key=lambda work: work.progress)
    for work in going:
        left = work.left if spare is None else min(work.left, spare - len(batch))
        # Two at least, so that a laptop's answer does not depend on its ranks; and few enough to
        # leave several rounds, because each round starts from what the last one learnt.
        count = max(2, min(-(-width // len(going)), work.allowance // 8))
        proposed = work.refinement.propose(count, left) if left > 0 else []
        work.going = bool(proposed)
        batch += [(work, perturbation) for perturbation in proposed]
    return batch


class _Work:
    """The bookkeeping of one claim."""

    def __init__(
        self, claim: Claim, linear: Linear, column_norms: Array, records: Records | None
    ) -> None:
        self.claim, self._linear = claim, linear
        problem, solution, tolerance = claim.problem, claim.solution, claim.effort.tolerance
        self.needs_run = bool(solution.perturbation.any())
        self.refinement = Refinement(problem, solution, tolerance or 0.0, linear, column_norms)
        self.allowance = claim.effort.expected_runs(solution)
        self.going = self.needs_run and tolerance is not None
        self.asked = self._last_gain = 0
        self._journal = Journal(records, digest(problem, tolerance))
        self._record: Run | None = None
        self._trials: list[Trial] = []

    @property
    def progress(self) -> float:
        return self.asked / self.allowance

    @property
    def left(self) -> int:
        """The runs that it may still make: none once many in a row have brought nothing."""
        if self.asked - self._last_gain >= max(PATIENCE, self.allowance // 3):
            return 0
        return self.claim.effort.most_runs - self.asked

    def ask(self, perturbation: Array) -> Array:
        """Count one more trial. A site that a correction has cancelled becomes exactly zero."""
        self.asked += 1
        sizes = np.abs(perturbation)
        tidied = np.where(sizes > ROUND_OFF * sizes.max(), perturbation, 0)
        return self._journal.settle(self.asked, tidied)

    def record(self, results: list[tuple[Array, Array | None]], spent: int) -> None:
        self.refinement.record(results)
        new = self.refinement.runs[len(self._trials) :]
        self._trials += [Trial(spent, run.norm, run.miss) for run in new]
        if new and (self._record is None or self.refinement.gained_on(self._record)):
            self._record, self._last_gain = self.refinement.best, self.asked

    def result(self) -> Verified:
        problem, solution = self.claim.problem, self.claim.solution
        tolerance = self.claim.effort.tolerance
        if not self.needs_run:
            return Verified(solution, problem.nominal)
        if not self.refinement.runs:
            return Verified(solution, None, notes=("The model kept failing from this answer.",))
        best, notes = self.refinement.best, []
        if tolerance is not None and not self.refinement.met:
            notes.append(
                f"The tolerance of {tolerance:g} was not reached: the least miss in "
                f"{self.asked} runs was {best.miss:.3g}."
            )
        if tolerance is None or not self.refinement.met:
            notes += noise_warning(problem, solution, self.refinement.runs[0].outputs, self._linear)
        answer = replace(
            solution, perturbation=best.point.perturbation, norm=best.norm, outputs=best.predicted
        )
        return Verified(answer, best.outputs, tuple(self._trials), tuple(notes))
