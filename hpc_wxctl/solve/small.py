"""The ℓ1 or ℓ2 problem on a few controls, solved in its dual: fast enough to try thousands.

For rows G·x ≥ h and any multipliers u ≥ 0, every answer has ‖x‖·‖Gᵀu‖* ≥ h·u. The u that proves
most solves a non-negative least-squares problem in ℓ2 (Lawson and Hanson's least-distance
programming), and as small a linear program in ℓ1. The bound is measured afresh from that u.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np
from scipy import optimize

from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.solve.l1 import new_highs
from hpc_wxctl.solve.levels import Levels

ENORMOUS = 1e6  # times the norm that the strongest controls suggest: more counts as impossible
LOOSEST = 1e9  # times the goal's violation: the slack of controls that can't meet the user's rows
OVERSHOOT = 1e-9  # likewise: of each step in the slack, so that the last ends where there is room
SLACK_STEPS = 70
LEVEL_WEIGHT = 1e5  # ℓ2 has no free variables, so a level costs the inverse of this,
SWAMPED = 1e-4  # unless the residual is so small that rounding in those rows would swamp it


class Score(NamedTuple):
    """The less, the better: first the slack that the goal needs, and then the norm."""

    slack: float
    norm: float


class Tried(NamedTuple):
    score: Score  # a bound from below
    u: Array | None  # the multipliers that prove it, unless SciPy or HiGHS gave up
    work: float  # in about microseconds, but counted and not timed


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise ‖x‖ₚ such that G·x ≥ sides − slack·rates.

    The slack is the `floor`'s, or as much more as a norm within the budget needs.
    """

    p: float
    sides: Array
    rates: Array  # 1 at the goal's rows, and 0 at the user's own
    levels: Levels | None
    violations: Array  # of the rows, before any change
    floor: Score  # which no choice of controls betters
    multipliers: Array  # that prove the floor
    budget: float | None

    def usable(self, g: Array, least: Array, most: Array) -> Array:
        """|g|ᵖ at the controls whose bounds let them follow g."""
        return np.abs(g) ** self.p * (np.where(g > 0, most, -least) > 0)


class Small:
    """A task on any few of these columns of G, which are given as (controls, rows)."""

    def __init__(self, task: Task, columns: Array, least: Array, most: Array) -> None:
        self.task, self.columns, self.least, self.most = (
            task,
            np.asfortranarray(columns),
            least,
            most,
        )
        sizes, goal = np.abs(columns).max(axis=0), task.rates > 0
        if task.levels:  # which move every row of the goal, and alike
            sizes[goal] = sizes[goal].max()
        self._sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        suggested = np.max((task.violations - task.floor.slack * task.rates) / self._sizes)
        self._unit = min(max(task.floor.norm, suggested), task.budget or np.inf)
        self._violation = task.violations.max() if task.violations.max() > 0 else self._unit
        self.ceiling = ENORMOUS * self._unit if task.budget is None else task.budget
        self._free = task.levels.columns if task.levels else np.zeros((0, len(sizes)))
        self._highs = new_highs()

    def tried(self, controls: Indices, to_beat: float) -> Tried:
        """The controls' score, which is exact unless its slack is above `to_beat`.

        Each dual gives a tangent to the least norm as a function of the slack. Newton's steps
        follow those down to the ceiling, in turn with halvings, since they may be short.
        """
        rows, bounds = self._with_bounds(controls)
        each = (600 + rows.size / 3 if self.task.p == 1 else 100) + rows.size * len(rows) / 400
        floor, loosest = self.task.floor.slack, LOOSEST * self._violation
        low, high, slack = floor, loosest, to_beat if to_beat < loosest / 2 else floor
        found = Tried(self.task.floor, None, 0.0)
        for steps in range(1, SLACK_STEPS + 1):
            found = found._replace(work=steps * each)
            if not (dual := self._dual(rows, bounds, slack)):
                break
            u, needed, size = dual
            short, newton = needed - self.ceiling * size, slack == low
            if short > 0:
                low = slack + short / max(float(self.task.rates @ u), short / loosest)
                low = min(low + OVERSHOOT * self._violation, loosest)
                found = Tried(Score(low, self.ceiling), u, found.work)
            elif slack == floor:
                return Tried(Score(floor, needed / size if size else 0.0), u, found.work)
            else:
                high = slack
            if found.u is not None and low > min(to_beat, high - OVERSHOOT * self._violation):
                break
            slack = low + min((high - low) / 2, self._violation) if newton else low
        return found

    def _dual(self, rows: Array, bounds: Array, slack: float) -> tuple[Array, float, float] | None:
        """The rows' multipliers, with h·u and ‖Gᵀu‖*, in which the bounds' are included."""
        task, own = self.task, len(self._sizes)
        sides = np.append((task.sides - slack * task.rates) / self._sizes / self._unit, bounds)
        u = self._simplex(rows, sides) if task.p == 1 else self._least_squares(rows, sides)
        if u is None:
            return None
        if task.levels:
            u[:own] = -task.levels.projected(-u[:own])
        size = np.linalg.norm(rows[: len(rows) - len(self._free)] @ u, np.inf if task.p == 1 else 2)
        return u[:own] / self._sizes, self._unit * float(sides @ u), float(size)

    def _with_bounds(self, controls: Indices) -> tuple[Array, Array]:
        """Gᵀ above the levels' columns, with ties and bounds as more rows; and those rows' h."""
        count, own, tied = len(controls), len(self._sizes), self._free.shape[1]
        sides = np.append(self.least[controls], -self.most[controls]) / self._unit
        bounded = np.flatnonzero(np.isfinite(sides))
        rows = np.zeros((count + len(self._free), tied + len(bounded)))
        rows[:count, :own], rows[count:, :tied] = self.columns[controls] / self._sizes, self._free
        rows[bounded % count, tied + np.arange(len(bounded))] = np.where(bounded < count, 1, -1)
        return rows, np.append(np.zeros(tied - own), sides[bounded])

    def _least_squares(self, rows: Array, sides: Array) -> Array | None:
        """The least ‖Gᵀu‖² + (1 − h·u)²."""
        system, wanted = np.vstack([rows, sides]), np.append(np.zeros(len(rows)), 1.0)
        system[len(rows) - len(self._free) : -1] *= LEVEL_WEIGHT
        try:
            u, left = optimize.nnls(system, wanted, maxiter=50 * len(sides))
            if len(self._free) and left < SWAMPED:
                return optimize.nnls(np.vstack([rows, sides]), wanted, maxiter=50 * len(sides))[0]
            return u
        except (RuntimeError, np.linalg.LinAlgError):
            return None

    def _simplex(self, rows: Array, sides: Array) -> Array | None:
        """The least τ such that |Gᵀu| ≤ τ = 1 − h·u. It is the last variable."""
        highs, own = self._highs, len(rows) - len(self._free)
        system = np.vstack([rows[:own], -rows[:own], sides, rows[own:]])
        upper = 1.0 * (np.arange(len(system)) == 2 * own)
        lower = np.where(np.arange(len(system)) < 2 * own, -np.inf, upper)
        system = np.vstack([system.T, np.where(lower < 0, -1.0, upper)])
        (column, row), count = np.nonzero(system), len(system)
        starts = np.searchsorted(column, np.arange(count))
        highs.clearModel()
        highs.addRows(len(upper), lower, upper, 0, np.zeros(len(upper), np.int32), [], [])
        highs.addCols(
            count, np.append(np.zeros(len(sides)), 1.0), np.zeros(count), np.full(count, np.inf),
            len(row), starts.astype(np.int32), row.astype(np.int32), system[column, row],
        )  # fmt: skip
        highs.run()
        solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return np.maximum(highs.getSolution().col_value[:-1], 0) if solved else None
