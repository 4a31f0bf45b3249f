"""A problem scaled for the algorithms, which see only a working set of the rows that may bind."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.solve.checks import check_size, check_solvable
from hpc_wxctl.solve.interior import interior_point
from hpc_wxctl.solve.l1 import ColumnGeneration
from hpc_wxctl.solve.l2 import DualNewton
from hpc_wxctl.solve.l2_large import Diverged, NewtonKrylov
from hpc_wxctl.solve.levels import Levels, upper_sides
from hpc_wxctl.solve.matrix import Matrix, Span, Widened
from hpc_wxctl.solve.norms import Basis, Objective, independent, total, weighted
from hpc_wxctl.solve.petsc import petsc_available
from hpc_wxctl.solve.problem import Norm, Problem, Rows, excess
from hpc_wxctl.solve.program import AIM, FEASIBLE, Candidate, Program, best_of

log = logging.getLogger(__name__)

FEW_ROWS = 256  # so few are all taken from the start
DIRECT_ROWS = 2000  # PETSc takes over if more are expected to bind
TELLING_ROWS = 200  # once so many inequalities bind, those still broken are expected to as well
ZERO_ROW = 1e-15  # a row this much smaller than the largest is zero,
ZERO_ROW_EXCESS = 1e-9  # and may be broken by this share of the largest violation
NORM_COST = 1e-9  # beside the slack's, when that is minimised: it only keeps the answer finite
RESOLVED = 1e-3  # a slack below this share of its unit is sought again, in a smaller unit
MANY_CONTROLS = 500_000  # the LP for the least slack would hold 80 vectors that long
FAR = 1e6  # times the norm that the worst row alone needs
LEVEL_UNIT = 1e-2  # of the largest level: the least unit of rows, which rounding would else swamp
LEVEL_ROUNDING = 1e-13  # likewise: a violation that is no more is none

Algorithm = Callable[[Program], Candidate | None]


def optimum(
    program: Program, special: Algorithm | None, levels: Levels | None, budget: float = np.inf
) -> Candidate:
    """Try the norm's own fast algorithm, and the general one if that proves nothing."""
    rows, program = len(program.lower), program.across(levels)
    found = special(program) if special else None
    if not found or not (found.conclusive or (not found.feasible and found.bound > budget)):
        found = best_of(interior_point(program), *filter(None, [found]))
    return replace(found, y=found.y[:rows])


def _weighted_bound(bound: Any, weights: Any, count: int) -> Array:
    """bound·weights, which takes no memory if it is the same for all."""
    same = not np.ndim(bound) and bound in (0, np.inf, -np.inf)
    return np.broadcast_to(1.0 * bound if same else bound * weights, count)


def _over(values: Array, unit: float) -> Array:
    """values / unit, likewise."""
    return np.broadcast_to((values if values.strides[0] else values[:1]) / unit, len(values))


class Scaled:
    """A problem on a matrix, in variables x that are weighted so that its norm is a plain one.

    Its rows are lower ≤ matrix·x ≤ upper, the goal's first, and its bounds `least` and `most`.
    These and `problem` are this rank's share, unless there is a basis: then each rank works alone.
    A goal that holds only on average over members has `levels`, and `problem` has it one-sided.
    """

    def __init__(self, jacobian: Matrix, problem: Problem, without: Sequence[int]) -> None:
        check_solvable(problem, jacobian.controls, jacobian.rows, jacobian.ranks)
        problem = problem.share(jacobian.ranks)
        if problem.space.basis is not None and jacobian.ranks.size > 1:  # its controls are few
            mine = jacobian.columns(np.arange(len(jacobian.scale)))
            jacobian = Matrix.of(np.concatenate(jacobian.ranks.gather(mine)))
        if (tail := problem.goal.tail) > 1:
            problem = replace(problem, goal=upper_sides(problem.goal))
        self.jacobian, self.problem, self.without = jacobian, problem, without
        self.ranks = jacobian.ranks
        goal, own = problem.goal, problem.limits or Rows.none(len(jacobian.scale))
        rows, offset = jacobian.mixed(goal.matrix), goal.matrix @ problem.nominal
        self.lower = np.append(goal.lower - offset, own.lower)
        self.upper = np.append(goal.upper - offset, own.upper)
        self.is_goal = np.arange(len(self.lower)) < len(goal.names)
        self.levels: Levels | None = None
        if tail > 1 and goal.members is not None:
            self.levels = Levels(np.append(goal.members, np.full(len(own.lower), -1)), tail)
        self._scale_controls(rows.above(own.matrix) if own.names else rows)
        self._scale_rows()
        self._working = np.zeros(0, dtype=np.int64)
        self._dropped = np.zeros(len(self.lower), dtype=bool)
        self._binding = 0  # inequalities, in the last answer
        self._special: Algorithm | None = None
        self._iterative: NewtonKrylov | None = None
        self._may_iterate = problem.norm == Norm(2.0) and not self.basis and not self.levels
        if self.live.sum() <= FEW_ROWS:
            self._work_on(np.flatnonzero(self.live))

    def _scale_controls(self, rows: Matrix) -> None:
        space, usable = self.problem.space, np.ones(len(rows.scale), dtype=bool)
        first, held = rows.share.start, np.asarray(self.without, dtype=np.int64)
        usable[held[(first <= held) & (held < rows.share.stop)] - first] = False
        self._entries = rows.controls if space.basis is None else space.basis.shape[0]
        own = len(usable) if space.basis is None else self._entries
        least, most = (np.asarray(bound, dtype=float) for bound in (space.lower, space.upper))
        weights, self.objective = weighted(self.problem.norm, space, own, self.ranks)
        self._in_span: Callable[[Array], Array] | None = None
        self.basis: Basis | None = None
        if space.basis is None:
            with self.ranks.together():
                for control in first + np.flatnonzero(~usable & ((least > 0) | (most < 0))):
                    raise InputError(
                        f"control {control} has no column, but its bounds don't allow zero"
                    )
            unbounded = least.max(initial=-np.inf) == -np.inf and most.min(initial=np.inf) == np.inf
            if not usable.all():
                least, most = np.where(usable, least, 0), np.where(usable, most, 0)
            # Columns that are held at zero must not set the scale of the rows.
            self._transform: Any = np.broadcast_to(((least != 0) | (most != 0)) / weights, own)
            self.matrix = rows.scaled(self._transform)
            span, plain = (
                self.matrix.span,
                self.problem.norm == Norm(2.0) and not self.problem.sites,
            )
            if span and plain and all(self.ranks.gather(unbounded)) and self._condense(span):
                least, most = np.array(-np.inf), np.array(np.inf)
                weights, own = 1.0, len(self.matrix.scale)
        else:
            vectors = sparse.diags(np.full(own, weights)) @ space.basis
            self.basis, self._transform = independent(vectors, usable)
            columns = self._transform.T @ rows.columns(np.arange(rows.controls))
            self.matrix = Matrix.of(np.ascontiguousarray(columns))
        self.least, self.most = (_weighted_bound(each, weights, own) for each in (least, most))
        entries = np.broadcast_to(0.0, own)
        if np.any(least > 0) or np.any(most < 0):
            entries = np.clip(0, self.least, self.most)
        x = np.zeros(self.matrix.controls) if self.basis else entries
        norm = self.objective.value(entries)
        # The least perturbation that the bounds allow.
        self.origin = Candidate(x, np.zeros(rows.rows), np.zeros(0), norm, norm, residual=0.0)

    def _condense(self, span: Span) -> bool:
        """With no bounds, the least ℓ2 answer lies in the span of the rows, so solve there.

        That leaves as few variables as the rank, and one more pass over the blocks to get ΔX.
        Returns False, having changed nothing, if the rank is 0.
        """
        free = self.matrix.scale != 0
        _, inverse = span.factors(free)
        if not len(inverse):
            return False
        self.matrix = self.matrix.condensed(free)
        self._entries, mine = self.matrix.controls, inverse[self.matrix.share]
        self._in_span = lambda x: span.rows.transposed_times(self.ranks.sum(x @ mine))
        return True

    def _scale_rows(self) -> None:
        matrix, origin = self.matrix, self.origin
        start = matrix.times(origin.x) if origin.norm else np.zeros(matrix.rows)
        self._start = self.levelled(start)
        self._largest_level = float(np.abs(self._start - start).max(initial=0.0))
        self.violations = excess(self._start, self.lower, self.upper)
        self._zero_row_excess = ZERO_ROW_EXCESS * self.violations.max(initial=0.0)
        sizes = matrix.row_sizes()
        if self.levels:  # which move every row of the goal, and alike
            sizes[self.is_goal] = sizes[self.is_goal].max() or 1.0
        self.live = sizes > ZERO_ROW * sizes[self.is_goal].max(initial=0.0) * self.is_goal
        self.live &= np.isfinite(self.lower) | np.isfinite(self.upper)
        self._sizes = np.where(self.live, sizes, np.inf)
        # About how far a perturbation of norm 1 can move each row.
        even = self.objective.value(np.ones(len(self.least))) / np.sqrt(self._entries)
        self._reach = self._sizes / even

    def levelled(self, values: Array) -> Array:
        """The rows less their members' levels, so that the goal's violation is a row's excess."""
        if not self.levels:
            return values
        return values - np.append(self.levels.at(values - self.upper), 0)[self.levels.members]

    def perturbation(self, x: Array) -> Array:
        """This rank's share of ΔX, or all of it if there is a basis."""
        if self.basis:
            return self._transform @ x
        change, space = (
            self._transform * (self._in_span(x) if self._in_span else x),
            self.problem.space,
        )
        return np.clip(change, space.lower, space.upper, out=change)

    def least_norm(self, slack: float, budget: float = np.inf) -> Candidate:
        """The optimum with the goal's rows loosened by `slack`.

        One that is proved to be far over the `budget` may be returned as not feasible.
        """
        lower, upper = self._loosened(self.is_goal, slack)
        over = excess(self._start, lower, upper)
        if (over[~self.live] > self._zero_row_excess).any():
            return replace(self.origin, residual=np.inf, slack=slack)
        if not self._unit(over - LEVEL_ROUNDING * self._largest_level * self.is_goal):
            return replace(self.origin, slack=slack)
        floor = LEVEL_UNIT * self._largest_level * self.is_goal
        unit = max(self._unit(np.maximum(over, floor)), self.origin.norm)
        self._take_in(self._start, lower, upper, 0.0)
        while True:
            rows = self._working
            scale = unit * self._reach[rows]
            program = Program(
                self._working_matrix, lower[rows] / scale, upper[rows] / scale,
                _over(self.least, unit), _over(self.most, unit), self.objective, self.basis,
            )  # fmt: skip
            try:
                if self._iterative:
                    found = self._iterative(program)
                else:
                    levels = self.levels and self.levels.chosen(rows)
                    found = optimum(program, self._special, levels, budget / unit)
            except Diverged as error:
                if not self.go_direct():
                    raise
                if self.ranks.rank == 0:
                    log.warning("PETSc gave up (%s); the direct method takes over", *error.args)
                return self.least_norm(slack, budget)
            x = unit * found.x
            self._binding = int(np.count_nonzero(found.y[program.lower < program.upper]))
            if not found.feasible or not self._grew_for(x, lower, upper, unit):
                break
            del found, x, program  # each holds vectors as long as the controls
        y = np.zeros(len(lower))
        y[rows] = found.y / self._reach[rows]
        return replace(
            found, x=x, y=y, norm=unit * found.norm, bound=unit * found.bound, slack=slack
        )

    @property
    def is_tall(self) -> bool:
        """Whether this is a bounded ℓ2 problem of low rank, on too many controls for an LP."""
        many = self.matrix.controls > MANY_CONTROLS
        return bool(self.matrix.span and many and self._may_iterate)

    @property
    def unreachable(self) -> float:
        """A norm so large that a goal which needs it counts as impossible."""
        return FAR * self._unit(self.violations)

    def go_direct(self) -> bool:
        """Leave PETSc for good, unless too many rows may bind to do without it."""
        if self._needs_petsc():
            return False
        if self._iterative:
            self._iterative, self._working = None, self._working[:0]
        self._may_iterate = False
        return True

    def zero_rows(self) -> Candidate:
        """The least loosening that the rows which no control moves need, as in `least_slack`."""
        stuck = ~self.live & (self.violations > self._zero_row_excess)
        y = np.where(stuck, self.violations, 0)
        return replace(self.origin, y=y, slack=y.max(initial=0.0))

    def least_slack(self, soft: Mask, enough: float) -> Candidate:
        """The least loosening of the soft rows that lets all be met, given one that is `enough`.

        Its y and z are positive: the parts that rows and bounds play in the conflict.
        """
        zero_rows = self.zero_rows()
        while self._unit(self.violations):
            found = self._least_live_slack(soft, enough)
            if found.slack <= zero_rows.slack:
                break
            if found.slack > RESOLVED * enough:
                return found
            enough = found.slack
        return zero_rows

    def _least_live_slack(self, soft: Mask, enough: float) -> Candidate:
        count, over, norm = len(self.origin.x), self.violations, self._unit(self.violations)
        matter = self.live & (over > np.where(soft, RESOLVED * enough, 0))
        matter = matter if matter.any() else self.live
        unit = np.max(over[matter] / self._sizes[matter]) / np.sqrt(self._entries)
        self._take_in(self._start, self.lower, self.upper, 0.0)
        while True:
            program, rows = self._with_slack(soft, enough, unit)
            levels = self.levels and self.levels.chosen(rows)
            found = optimum(program, None if self.basis else ColumnGeneration(), levels)
            x, slack = unit * found.x[:count], enough * total(self.ranks, found.x[count:].sum())
            if not self._grew_for(x, *self._loosened(soft, slack), norm):
                break
        over = excess(self.levelled(self.matrix.times(x)), self.lower, self.upper)
        broken = self.live & soft & (over > FEASIBLE / 10 * norm * self._reach)
        y = np.bincount(rows, np.abs(found.y), len(over)).astype(np.float64)
        z = np.abs(found.z[: len(self.least)])
        return replace(found, x=x, y=y, z=z, slack=float(over[broken].max(initial=0.0)))

    def _with_slack(self, soft: Mask, enough: float, unit: float) -> tuple[Program, Indices]:
        """An ℓ1 program whose last variable is the slack. Each side of a soft row is a row."""
        working = self._working
        sides = ~soft, soft & np.isfinite(self.lower), soft & np.isfinite(self.upper)
        picked = [np.flatnonzero(side[working]) for side in sides]
        signs, places = np.repeat([0.0, 1.0, -1.0], list(map(len, picked))), np.concatenate(picked)
        rows = working[places]
        typical = unit * self._sizes[rows] / np.sqrt(self._entries)
        scale = np.maximum(typical, enough * np.abs(signs))
        matrix = self._working_matrix.chosen(places, unit * self._reach[rows] / scale)
        mine = int(self.ranks.rank == 0)
        cost = np.append(np.full(len(self.least), NORM_COST), [1.0] * mine)
        program = Program(
            Widened(matrix, np.tile(signs * enough / scale, (mine, 1))),
            np.where(signs < 0, -np.inf, self.lower[rows]) / scale,
            np.where(signs > 0, np.inf, self.upper[rows]) / scale,
            np.append(self.least / unit, [0.0] * mine),
            np.append(self.most / unit, [np.inf] * mine),
            Objective(self.ranks, 1.0, 0.0, cost),
            self.basis and self.basis.widened(),
        )
        return program, rows

    def _loosened(self, soft: Mask, slack: float) -> tuple[Array, Array]:
        return self.lower - np.where(soft, slack, 0), self.upper + np.where(soft, slack, 0)

    def _unit(self, violations: Array) -> float:
        """Roughly the least norm that can mend these violations."""
        return float((violations[self.live] / self._reach[self.live]).max(initial=0.0))

    def _grew_for(self, x: Array, lower: Array, upper: Array, unit: float) -> bool:
        """Whether x breaks rows outside the working set, some of which then join it."""
        if len(self._working) == self.live.sum():
            return False
        return self._take_in(self.levelled(self.matrix.times(x)), lower, upper, AIM * unit)

    def _take_in(self, values: Array, lower: Array, upper: Array, tolerance: float) -> bool:
        """Take the worst rows, and as many from all over, since neighbours are nearly the same."""
        need = np.where(self.live, excess(values, lower, upper), 0) / self._reach
        kept = self._working
        broken = np.setdiff1d(np.flatnonzero(need > tolerance), kept, assume_unique=True)
        if not len(broken) or (not tolerance and need[kept].max(initial=0.0) >= need.max()):
            return False
        equal = np.flatnonzero(self.live & (lower == upper))
        if self._suits_petsc(len(equal), len(broken)):
            self._iterate()
            return True
        if len(equal) > self.matrix.controls:  # then some imply the others, or contradict them
            equal = equal[:0]
        if 2 * len(kept) > limits.BINDING_ROWS:  # drop slack rows, but once each, so that this ends
            slack = (need[kept] < -1000 * tolerance) & ~self._dropped[kept]
            self._dropped[kept[slack]], kept = True, kept[~slack]
        count = max(FEW_ROWS, min(len(kept), limits.BINDING_ROWS - len(kept))) // 2
        worst = broken[np.argsort(-need[broken], kind="stable")[:count]]
        spread = broken[:: len(broken) // count + 1]
        leaders = self.levels.leaders(need) if self.levels else worst
        self._work_on(np.unique(np.concatenate([kept, worst, spread, equal, leaders])))
        return True

    def _suits_petsc(self, equalities: int, broken: int) -> bool:
        expected = equalities + (self._binding + broken if self._binding > TELLING_ROWS else 0)
        expected = min(expected, self.matrix.controls)
        if self._may_iterate and 2 * self._binding > DIRECT_ROWS:  # by now it is no mere guess
            with self.ranks.together():
                check_size(self.problem, expected)
        return expected > DIRECT_ROWS and self._has_petsc()

    def _needs_petsc(self) -> bool:
        may_bind = np.sum(self.live & ((self.violations > 0) | (self.lower == self.upper)))
        return min(may_bind, self.matrix.controls) > limits.BINDING_ROWS and self._has_petsc()

    def _has_petsc(self) -> bool:
        return self._may_iterate and all(self.ranks.gather(petsc_available()))

    def _iterate(self) -> None:
        """Hand PETSc every row, since a pass over the matrix costs the same for any number."""
        self._working = rows = np.flatnonzero(self.live)
        self._working_matrix, self._special = self.matrix.chosen(rows, 1 / self._reach[rows]), None
        self._iterative = NewtonKrylov(self._working_matrix, self._needs_petsc())
        if self.ranks.rank == 0:
            log.info("PETSc is solving for %s constraints", f"{len(rows):,}")

    def _work_on(self, rows: Indices) -> None:
        before, last = self._working, self._special
        self._working, self._special = rows, None
        self._working_matrix = self.matrix.chosen(rows, 1 / self._reach[rows])
        self._working_matrix = self._working_matrix.compact()  # only now, with the last copy freed
        if not self.basis and not self.objective.height:
            self._special = ColumnGeneration()
        elif not self.basis and self.objective.p == 2 and self.objective.slope is None:
            self._special = DualNewton()
            if self.matrix.span and isinstance(last, DualNewton) and not self.levels:
                self._special = last.moved(before, rows)
