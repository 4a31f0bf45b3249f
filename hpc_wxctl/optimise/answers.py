"""The best verified answer to each problem, as the output folder keeps it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.history.index import History
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.problem.goals import widened
from hpc_wxctl.problem.question import Question, most_trials
from hpc_wxctl.solve.problem import Problem, Solution
from hpc_wxctl.store.campaign import UNFINISHED, Records

WIDEST_BAND = 0.15  # of the uncontrolled violation: a wider one would be another goal
LEAST_SAVING = 0.15  # of the norm, for which a band is worth suggesting


@dataclass(frozen=True, eq=False)
class Best:
    """The fields are the keys of its record, and never change."""

    run: str  # the key of its run of the unperturbed state
    norm: float
    predicted: Array  # the outputs on the linear model, state after state
    trials: Array  # for each complete trial: the runs spent by then, its norm and its miss
    notes: Sequence[str] | None  # None while refinement goes on
    linearisation: str
    limits: tuple[float, float]  # the `max_trials` and runs that stopped it, if any did
    outputs: Array | None = None  # of the members, if it was planned on any
    margin: float | None = None

    def store(self, question: Question, records: Records) -> None:
        notes = np.array([UNFINISHED] if self.notes is None else self.notes, dtype=str)
        values = vars(self) | {"notes": notes, "limits": np.array(self.limits, dtype=float)}
        records.put(f"answer-{question.key}", **{k: v for k, v in values.items() if v is not None})

    def stands(self, question: Question, linearisation: Linearisation, limit: int) -> bool:
        """Whether it is final: the Jacobian is the same, and the limit that stopped it too."""
        limits = most_trials(question.settings), limit
        return self.linearisation == linearisation.key and all(np.less_equal(limits, self.limits))


def stored_best(question: Question, history: History, records: Records) -> Best | None:
    """None unless the problem has an answer whose run is whole."""
    record = records.get(f"answer-{question.key}")
    entry = record and history.get(record["run"])
    if not record or not entry or not entry.result or not entry.run:
        return None
    return Best(**record | {"notes": record["notes"].tolist()})


def failed_members(history: History, question: Question, linearisation: str) -> list[str]:
    """The names of those that kept failing from this problem's trials."""
    asked = history.used_for("planning", problem=question.key, linearisation=linearisation)
    keys = {history[key].member for key, _ in asked if history[key].failed}
    return [member.name for member in question.members if member.key in keys]


def noise_warning(
    problem: Problem, linearisation: Linearisation, solution: Solution, outputs: Array
) -> list[str]:
    """A note if a band no wider than the Jacobian's own error would save much of the norm."""
    goal = problem.goal
    exact = goal.lower == goal.upper
    if np.count_nonzero(exact) < 2 or problem.budget is not None or not solution.norm:
        return []
    violation = goal.violation(problem.nominal)
    error = np.sqrt(np.mean((goal.matrix @ (outputs - solution.outputs))[exact] ** 2))
    band = float(f"{min(error, WIDEST_BAND * violation):.1g}")
    norm = linearisation.answer(replace(problem, goal=widened(goal, band * exact))).solution.norm
    # Any band saves its own share of the violation. Twice that shows an ill-conditioned fit.
    if not band or 1 - norm / solution.norm < max(LEAST_SAVING, 2 * band / violation):
        return []
    return [
        f"The exact fit amplifies noise: the Jacobian's prediction is off by {error:.2g} at a "
        f"typical output, and fitting more closely than that costs norm for nothing. With "
        f"band = {band:g} the norm falls from {solution.norm:.3g} to {norm:.3g}."
    ]
