"""The trials of one problem: changes that have been run, on some of its states or on all.

They are read from the history, so refinement goes on from wherever it was stopped, and learns from
the runs that other problems made. Only the goal's rows that may bind are kept of their outputs.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.core.runs import Run
from hpc_wxctl.optimise.feasible import FeasibleSet
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.rows import may_bind, on_rows
from hpc_wxctl.optimise.search import Request, Search
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.problem.question import Question
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.store.changes import run_of, values_of

SAME = 1e-5  # of the largest entry: sums over other ranks, or on another processor, differ by less


@dataclass(eq=False)
class Trial:
    """A change, and what it did to the states that it was run on."""

    run: Run  # on the unperturbed state
    change: Spread | None  # on the linearisation's controls; None if they cannot make it
    norm: float
    allowed: bool  # by this problem; another problem's may only be learnt from
    values: Array  # of the watched rows, as (states, rows); NaN for states that have not run it
    keys: dict[int, str] = field(default_factory=dict)  # of its runs, by state
    miss: float = np.nan  # as it is reported, once all states have run it
    failed: bool = False  # on some state, so it can never be an answer

    @property
    def missing(self) -> Mask:
        return ~np.isin(np.arange(len(self.values)), list(self.keys))

    @property
    def complete(self) -> bool:
        return len(self.keys) == len(self.values)


class Trials:
    """`problem` is the question's on the watched rows, in units in which an excess is a miss."""

    def __init__(self, search: Search, question: Question, linearisation: Linearisation) -> None:
        self._search, self._question, self._controls = search, question, linearisation.controls
        self.purpose = "planning" if question.members else "trial"
        self.label = {"problem": question.key, "linearisation": linearisation.key}
        self._owners, whole = linearisation.matrix.owners, question.problem
        self.feasible = FeasibleSet.of(
            linearisation.restrict(whole), len(self._controls), self._owners
        )
        self._on_cells = self.feasible
        if self._controls is not search.controls:
            self._on_cells = FeasibleSet.of(whole, len(search.controls), search.owners)
        self._by_key: dict[str, Trial] = {}
        self.own: dict[Trial, str] = {}  # each with the latest run that this problem asked of it
        self._taken: set[tuple[str, bool]] = set()
        self._each = question.by_member or (whole,)
        self._watched = np.unique(np.hstack([may_bind(p.goal, p.nominal) for p in self._each]))
        self._watch()

    @property
    def all(self) -> list[Trial]:
        return list(self._by_key.values())

    def update(self) -> list[Trial]:
        """Take in the runs that have ended since, and return the trials that they belong to.

        Without a tolerance the answer is a linear one, so other problems' trials do not count.
        """
        history, states, changed = self._search.history, self._question.states, dict[Trial, None]()
        refined, watched = self._question.settings.tolerance is not None, len(self._watched)
        which = {} if refined else {"problem": self._question.key}
        for key, about in history.used_for(self.purpose, **which):
            entry, own = history[key], self.label.items() <= about.items()
            if (key, own) in self._taken or not entry.has_ended or entry.member not in states:
                continue
            self._taken.add((key, own))
            if not (run := entry.run) or not (own or run.digests):  # no change would lead by norm
                continue
            trial, state = self._of(replace(run, member=None), own), states.index(run.member)
            if result := entry.result:
                trial.keys[state] = key
                rows = may_bind(self._each[state].goal, result.outputs)
                self._watched = np.union1d(self._watched, rows)
            trial.failed |= not result
            if own:
                self.own[trial], trial.allowed = key, True
            changed[trial] = None
        if widened := len(self._watched) > watched:
            self._watch()
        for trial in self.all if widened else changed:
            self._read(trial)
            if trial.complete and np.isnan(trial.miss):
                trial.miss = self._question.joint.miss(self.outputs(trial))
        return list(changed)

    def new(self, change: Spread) -> Trial:
        """A trial of this change, or the known one that differs from it only by round-off."""
        change = self.feasible.clipped(change * (abs(change) > 1e-10 * change.largest()))
        known = (t for t in self.all if t.change and not self.own and same(t.change, change))
        if trial := next(known, None):
            return trial
        run = run_of(self._controls, change)
        if run.key not in self._by_key:
            self._by_key[run.key] = Trial(run, change, self.feasible.norm(change), True, self._none)
        return self._by_key[run.key]

    def requests(self, trial: Trial, states: Indices, **details: float) -> list[Request]:
        members = (self._question.states[state] for state in states)
        runs = (replace(trial.run, member=member) for member in members)
        return [Request(run, self.purpose, self.label | details) for run in runs]

    def outputs(self, trial: Trial) -> Array:
        """All outputs of a complete trial, state after state."""
        results = (self._search.history[key].result for _, key in sorted(trial.keys.items()))
        return np.concatenate([result.outputs for result in results if result])

    def nearest(self, trial: Trial) -> Spread:
        """The values of the linearisation's controls that come nearest to a trial's change."""
        return values_of(trial.run, self._controls, self._owners)

    @property
    def _none(self) -> Array:
        return np.full((len(self._each), len(self._watched)), np.nan)

    def _of(self, run: Run, own: bool) -> Trial:
        if trial := self._by_key.get(run.key):
            trial.run = run  # whose change is in its file
            return trial
        search, on_cells = self._search, self._on_cells
        change: Spread | None
        change = cells = values_of(run, search.controls, on_cells.held.owners)
        if self._controls is not search.controls:
            change = values_of(run, self._controls, self._owners)
            made = values_of(run_of(self._controls, change), search.controls, search.owners)
            change = change if own or same(cells, made) else None
        trial = Trial(run, change, on_cells.norm(cells), on_cells.allows(cells), self._none)
        return self._by_key.setdefault(run.key, trial)

    def _watch(self) -> None:
        """If all states must meet the goal, the unit of each is its own uncontrolled violation."""
        posed, count = self._question.posed, len(self._each[0].goal.lower)
        goal, starts = posed.goal, count * np.arange(len(self._each))
        whole = goal.violation(posed.nominal) or posed.size
        own = goal.excesses(posed.nominal)
        self._units = np.where((own > 0) & (goal.share == 1), own, whole)
        rows = (starts[:, None] + self._watched).ravel()
        self.units = np.repeat(self._units, len(self._watched))
        self.weights: sparse.csr_matrix = goal.matrix[rows]
        self.problem: Problem = replace(on_rows(posed, rows, self.units), terms=())
        self._rows = self._each[0].goal.matrix[self._watched]

    def _read(self, trial: Trial) -> None:
        if trial.values.shape[1] != len(self._watched):
            trial.values = self._none
        for state, key in trial.keys.items():
            if np.isnan(trial.values[state]).any() and (result := self._search.history[key].result):
                trial.values[state] = self._rows @ result.outputs / self._units[state]


def same(one: Spread, other: Spread) -> bool:
    """Whether two changes differ only by round-off."""
    return (one - other).largest() <= SAME * one.largest()
