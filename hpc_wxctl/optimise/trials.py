"""The paper's step 3: run the answers, refine those that have a tolerance, and store the best.

A problem's trials are in the history, so verification goes on from wherever it was stopped.
"""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Run
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise.adjoint import Gradients
from hpc_wxctl.optimise.descent import Descent
from hpc_wxctl.optimise.matrix import Linearisation, Sensitivity
from hpc_wxctl.optimise.refinement import Refinement, Sample
from hpc_wxctl.optimise.steps import few_enough
from hpc_wxctl.problem.goals import widened
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import Problem, Solution, excess
from hpc_wxctl.store.campaign import UNFINISHED, Records
from hpc_wxctl.study.campaign import Question, most_trials

log = logging.getLogger(__name__)

ROUND_OFF = 1e-10  # of the largest entry
SAME = 1e-5  # likewise: sums over other ranks, or on another processor, differ by less
PATIENCE = 20  # trials without a gain, or a third of those expected if that is more
WIDEST_BAND = 0.15  # of the uncontrolled violation
LEAST_SAVING = 0.15  # of the norm


def verify(trials: Sequence[Verification], runner: Runner, max_runs: int) -> None:
    """Run every answer, and refine all together, so that each round is one batch for the farm."""
    going = [each for each in trials if not each.stands(max_runs)]
    for each in going:
        each.begin(max_runs - runner.spent)
    label = "verification"
    while going:
        runner.finish([key for each in going for key in each.waiting], label)
        label, asked, count = "refinement", 0, -(-runner.width // len(going))
        for each in sorted(going, key=lambda each: each.progress):  # the furthest behind first
            owed = sum(other.owed for other in going if other is not each)
            each.go_on(count, max_runs - runner.spent - asked - owed, max_runs)
            asked += len(each.waiting)
        going = [each for each in going if each.waiting]


class Verification(ABC):
    """One problem's runs on one linearisation, and the record of its best."""

    def __init__(
        self,
        question: Question,
        solution: Solution,
        linearisation: Linearisation,
        eligible: Controls,
        runner: Runner,
        records: Records,
    ) -> None:
        self._question, self._solution, self._linearisation = question, solution, linearisation
        self._eligible, self._runner, self._records = eligible, runner, records
        self._label = {"problem": question.key, "linearisation": linearisation.key}
        self._tolerance = question.settings.tolerance
        self._expected = question.expected_runs(solution)
        self._made: list[str] = []  # its own runs, failed ones too
        self.waiting: list[str] = []  # the next round's; none once it is done

    @abstractmethod
    def begin(self, spare: int) -> None:
        """Take in every trial so far. The first is run even if `max_runs` is spent."""

    @abstractmethod
    def go_on(self, count: int, spare: int, max_runs: int) -> None:
        """Learn from the last round, and ask for about `count` more runs or store the best."""

    @property
    def owed(self) -> int:
        """The runs that it still needs to have any answer, beyond those that are waiting."""
        return 0

    @property
    def progress(self) -> float:
        return (len(self._made) + len(self.waiting)) / self._expected

    def stands(self, max_runs: int) -> bool:
        """Whether the stored answer is final: no limit that stopped it has been raised."""
        record = stored_best(self._question, self._runner, self._records)
        if not record or record["linearisation"] != self._linearisation.key:
            return False
        return bool((record["limits"] >= (most_trials(self._question.settings), max_runs)).all())

    def _log_trial(self, number: int, norm: float, result: str) -> None:
        log.info(
            "trial %d of %s: norm %.4g, %s", number, self._question.settings.name, norm, result
        )


class Trials(Verification):
    """On the unperturbed state, where a trial is one run."""

    def begin(self, spare: int) -> None:
        self._earlier: list[Sample] = []  # other trials that would be answers to this problem
        self._inside: list[Sample] = []  # those of them that these controls can make
        self._best: Sample | None = None  # as of the last clear gain
        self._last_gain = 0
        runner, matrix, tolerance = self._runner, self._linearisation.matrix, self._tolerance or 0.0
        if self._linearisation.has_adjoint:
            gradients, whole = Gradients(self._eligible, runner), self._question.problem
            self._refinement: Refinement = Descent(
                whole, self._solution, tolerance, matrix, gradients, self._question.key
            )
        else:
            problem = self._linearisation.restrict(self._question.problem)
            self._refinement = Refinement(problem, self._solution, tolerance, matrix)
        runner.resume("trial", spare, "verification", **self._label)
        own = [key for key, _ in runner.used_for("trial", **self._label)]
        self.waiting = [key for key in own if runner.history[key].attempted]
        self._resumed = len(self.waiting)  # trials that an earlier job has logged
        # Without a tolerance, the answer is a linear one: on this matrix or on an earlier one.
        which = {} if self._tolerance is not None else {"problem": self._question.key}
        others = dict.fromkeys(
            key for key, _ in runner.used_for("trial", **which) if key not in own
        )
        for key in others:
            self._consider(key)
        if not self.waiting:
            known = (key for key, _ in runner.used_for("trial"))
            self.waiting = [self._ask(self._solution.perturbation, known)]

    def go_on(self, count: int, spare: int, max_runs: int) -> None:
        self._learn()
        most = most_trials(self._question.settings)
        patient = len(self._made) - self._last_gain < max(PATIENCE, self._expected // 3)
        left = min(most - len(self._made), spare)
        has_goal = self._tolerance is not None and bool(self._question.settings.tables)
        wanted = patient and has_goal and self._solution.perturbation.any()
        # Two at least, so that a laptop's answer does not depend on its ranks; and few enough to
        # leave several rounds, because each round starts from what the last one learnt.
        count = max(2, min(count, self._expected // 8))
        proposed = self._refinement.propose(count, left) if wanted and left > 0 else []
        self.waiting = [
            key for key in dict.fromkeys(map(self._ask, proposed)) if key not in self._made
        ]
        limits = (
            (most, max_runs)
            if wanted and left <= self._refinement.reserve
            else (math.inf, math.inf)
        )
        if self._refinement.samples:
            self._store((0, 0) if self.waiting else limits)

    def _ask(self, perturbation: Array, known: Iterable[str] = ()) -> str:
        """A `known` run may stand in."""
        run = self._linearisation.controls.run(tidied(perturbation))
        for key in known:
            if same(self._eligible.nearest(self._increment(key)), self._eligible.nearest(run)):
                run = self._increment(key)
        return self._runner.ask(run, "trial", **self._label)

    def _consider(self, key: str) -> None:
        """Keep another's trial if it stays within this problem's bounds, rows and budget."""
        result, increment = self._runner.history[key].result, self._increment(key)
        entries, controls = self._eligible.nearest(increment), self._linearisation.controls
        if result and entries.any() and allowed(self._question.problem, entries):
            self._earlier.append(sample := self._sample(key, result.outputs))
            if same(entries, self._eligible.nearest(controls.run(sample.point.perturbation))):
                self._inside.append(sample)

    def _learn(self) -> None:
        refinement, new = self._refinement, []
        for key in self.waiting:
            self._made.append(key)
            if result := self._runner.history[key].result:
                new.append(self._sample(key, result.outputs))
                if len(self._made) > self._resumed:
                    self._log_trial(len(self._made), new[-1].norm, f"miss {new[-1].miss:.3f}")
                if refinement.gains(new[-1], self._best):
                    self._best, self._last_gain = new[-1], len(self._made)
            else:
                perturbation = self._linearisation.controls.nearest(self._increment(key))
                refinement.failed.append(refinement.expect(perturbation)[0])
        refinement.record(new, self._inside if new and not refinement.samples else ())

    def _increment(self, key: str) -> Run:
        run = self._runner.history[key].run
        assert run
        return run

    def _sample(self, key: str, outputs: Array) -> Sample:
        """A run on the linearisation's controls, with its norm on the case's own."""
        increment, problem = self._increment(key), self._question.problem
        point, predicted = self._refinement.expect(self._linearisation.controls.nearest(increment))
        norm = size(problem.norm, problem.space, self._eligible.nearest(increment))
        return Sample(key, point, predicted, outputs, norm, problem.miss(outputs))

    def _store(self, limits: tuple[float, float]) -> None:
        own = self._refinement.samples
        best = min([*self._earlier, *own], key=self._refinement.rank)
        listed = own if best in own else [*own, best]
        notes = [UNFINISHED] if self.waiting else self._notes(best, own[0], limits)
        before = self._records.get(answer_key(self._question))
        self._records.put(
            answer_key(self._question),
            run=best.key,
            norm=best.norm,
            predicted=before["predicted"]
            if before and before["run"] == best.key
            else best.predicted,
            trials=[(self._runner.spent_by(s.key), s.norm, s.miss) for s in listed],
            notes=np.array(notes, dtype=str),
            linearisation=self._linearisation.key,
            limits=np.array(limits, dtype=float),
        )

    def _notes(self, best: Sample, first: Sample, limits: tuple[float, float]) -> list[str]:
        if self._tolerance is not None and best.miss <= self._tolerance:
            return []
        problem = self._linearisation.restrict(self._question.problem)
        notes = _noise_warning(problem, self._solution, first.outputs, self._linearisation.matrix)
        if self._tolerance is None:
            return notes
        spent = "max_trials" if len(self._made) >= limits[0] else "max_runs"
        why = "more promised no gain" if math.isinf(limits[0]) else f"{spent} allows no more"
        return [f"Refinement stopped after {len(self._made)} runs: {why}.", *notes]


def answer_key(question: Question) -> str:
    return f"answer-{question.key}"


def stored_best(question: Question, runner: Runner, records: Records) -> dict | None:
    """The record of a problem's best verified answer, if its run is whole."""
    record = records.get(answer_key(question))
    entry = record and runner.history.get(record["run"])
    return record if entry and entry.result else None


def same(one: Array, other: Array) -> bool:
    """Whether two perturbations differ only by round-off."""
    return one.shape == other.shape and np.abs(one - other).max() <= SAME * np.abs(one).max()


def tidied(perturbation: Array) -> Array:
    """A site that a correction has cancelled becomes zero."""
    sizes = np.abs(perturbation)
    return np.where(sizes > ROUND_OFF * sizes.max(), perturbation, 0)


def allowed(problem: Problem, perturbation: Array) -> bool:
    """Whether it keeps the bounds, the user's rows, budget and sites, to a solver's precision."""
    space, budget = problem.space, problem.budget
    entries = space.entries(perturbation)
    beyond = excess(entries, space.lower, space.upper).max()
    rows = problem.limits.violation(perturbation) if problem.limits else 0.0
    within = budget is None or size(problem.norm, space, perturbation) <= budget * (1 + 1e-9)
    kept = max(beyond, rows) <= 1e-9 * np.abs(entries).max()
    return within and kept and few_enough(problem, perturbation)


def _noise_warning(
    problem: Problem, solution: Solution, outputs: Array, matrix: Sensitivity
) -> list[str]:
    """A note if a band no wider than the Jacobian's own error would save much of the norm."""
    goal = problem.goal
    exact = goal.lower == goal.upper
    if np.count_nonzero(exact) < 2 or problem.budget is not None or not solution.norm:
        return []
    violation = goal.violation(problem.nominal)
    error = np.sqrt(np.mean((goal.matrix @ (outputs - solution.outputs))[exact] ** 2))
    band = float(f"{min(error, WIDEST_BAND * violation):.1g}")
    norm = matrix.solve(replace(problem, goal=widened(goal, band * exact))).norm
    # Any band saves its own share of the violation. Twice that shows an ill-conditioned fit.
    if not band or 1 - norm / solution.norm < max(LEAST_SAVING, 2 * band / violation):
        return []
    return [
        f"The exact fit amplifies noise: the Jacobian's prediction is off by {error:.2g} at a "
        f"typical output, and fitting more closely than that costs norm for nothing. With "
        f"band = {band:g} the norm falls from {solution.norm:.3g} to {norm:.3g}."
    ]
