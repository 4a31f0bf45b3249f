"""The linear model Y + S·ΔX, which every way of measuring yields. Later steps see nothing else."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.core.runs import Run
from hpc_wxctl.optimise.search import Proposals
from hpc_wxctl.optimise.sensitivity import LinearAnswer, Sensitivity
from hpc_wxctl.outcome import TradeOff
from hpc_wxctl.problem.goals import widened
from hpc_wxctl.problem.question import Question
from hpc_wxctl.solve.problem import Problem, Rows, Solution

LEFT_OUT = (
    "{}: the linear answer leaves out {:,} broken rows of the goal, which have no gradient yet. "
    "A higher max_runs measures more."
)

# Given a problem, a trial's run, some rows of its goal, their misses and multipliers there, and a
# number of runs, this measures S again at that trial.
Remeasure = Callable[
    [Question, Run, sparse.csr_matrix, Array, Array, int], Proposals["Linearisation"]
]


@dataclass(frozen=True, eq=False)
class Linearisation:
    """On the case's controls, or on fewer, such as boxes."""

    controls: Controls
    matrix: Sensitivity
    key: str  # names it to the trials that are made on it; empty if none will be
    method: str  # how it was measured, in words
    notes: tuple[str, ...] = ()
    restrict: Callable[[Problem], Problem] = lambda problem: problem  # to these controls
    measured: Callable[[sparse.csr_matrix], Mask] | None = None  # if only some rows are `known`
    by_member: Linearisation | None = None  # if the members have rows of their own
    remeasure: Remeasure | None = None
    correlation: float | None = None  # of a guide's forecasts with the model's responses

    def on_states(self, problem: Problem) -> Linearisation:
        """With a row for each of the problem's outputs, which may be those of several members."""
        if (members := problem.goal.members) is None:
            return self
        each = sparse.identity(len(problem.nominal) // (members[-1] + 1), format="csr")
        shared = self.matrix.rows(sparse.vstack([each] * (members[-1] + 1)))
        return self.by_member or replace(self, matrix=shared)

    def known(self, rows: sparse.csr_matrix) -> Mask:
        """Which of these combinations of the outputs have been measured."""
        if self.measured is None:
            return np.ones(rows.shape[0], dtype=bool)
        return self.measured(rows)

    def answer(self, problem: Problem) -> LinearAnswer:
        """The optimum among these controls, of a problem that is posed on the case's."""
        own = self.on_states(problem)
        return own.matrix.answer(own._solvable(problem))

    def solve(self, problem: Problem) -> Solution:
        return self.answer(problem).whole()

    def trade_off(self, problem: Problem, points: int) -> list[TradeOff]:
        """Rows that were not measured stay as they are, however large the norm."""
        own = self.on_states(problem)
        unknown = with_rows(problem.goal, ~own.known(problem.goal.matrix))
        least = unknown.violation(problem.nominal)
        curve = own.matrix.trade_off(own._solvable(problem), points)
        violations = [(point.norm, max(point.violation, least)) for point in curve]
        return [TradeOff(norm, problem.relative(each), each) for norm, each in violations]

    def _solvable(self, problem: Problem) -> Problem:
        goal = problem.goal
        return replace(self.restrict(problem), goal=with_rows(goal, self.known(goal.matrix)))


def with_rows(goal: Rows, kept: Mask) -> Rows:
    """The goal with no limit on its other rows."""
    return goal if kept.all() else widened(goal, np.where(kept, 0, np.inf))
