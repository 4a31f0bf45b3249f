"""Any norm, by Mehrotra's predictor-corrector interior-point method.

Each entry e gets a size a ≥ |e|, on which the norm is smooth. The sizes and the bounds are
eliminated entry by entry, so a step costs one Gram matrix and a few products. What remains is

    Bᵀ·diag(hessian)·B·dx − Aᵀ·dy = dual_rhs
    A·dx + diag(row_diagonal)·dy = primal_rhs

Levels, with their columns F, add dt·F to the second line, and a third: −F·dy = level_rhs.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpc_wxctl.core.grid import Array
from hpc_wxctl.solve.norms import p_norm, total
from hpc_wxctl.solve.program import (
    AIM,
    IMPOSSIBLE,
    NEGLIGIBLE,
    Candidate,
    Program,
    best_of,
    certify,
)

STEPS = 200
PATIENCE = 8  # steps without a better candidate, once the barrier has all but vanished
VANISHED = 1e-7  # the barrier, over the norm, at which it has
STEEP = 4  # above this p, a step may change the norm's gradient only by these factors:
MOST_FALL, MOST_RISE = 0.7, 4.0
TO_BOUNDARY = 0.995
STARTS = (1e6, 1e2)  # norms to start from: far above the optimum is surer, near it more exact
FIRST_ROW_SLACK = 10.0  # at least
REFINEMENTS = 4
ROUNDING = 1e-13
CHOLESKY_PIVOT = 1e-5  # below it, the Gram matrix has lost too many digits
DEPENDENT_PIVOT = 1e-12

Factorised = Callable[[Array, Array, Array], tuple[Array, Array, Array]]  # → dx, dy, dt


class Point(NamedTuple):
    """An iterate, or a step from one."""

    x: Array
    y: Array  # the multipliers of the equalities, and 0 at other rows
    slacks: Array  # of every inequality
    multipliers: Array  # likewise
    levels: Array


class Inequalities:
    """All in one vector: a − e, a + e, e − least, most − e, A·x − lower and upper − A·x."""

    def __init__(self, program: Program) -> None:
        self.equal = equal = program.lower == program.upper
        zeros = np.zeros(len(program.least))
        rows = np.where(equal, np.inf, [program.lower, -program.upper])
        sides = program.least, -program.most, *rows
        self._finite = [np.flatnonzero(np.isfinite(side)) for side in sides]
        parts = [zeros, zeros, *map(np.take, sides, self._finite)]
        self.offsets = np.concatenate(parts)
        self._parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, parts)]))]

    def values(self, sizes: Array, entries: Array, rows: Array) -> Array:
        """The left sides, without their `offsets`."""
        return self.spread(sizes - entries, sizes + entries, entries, rows, sign=-1)

    def spread(
        self, above: Array, below: Array, entries: Array, rows: Array, sign: int = 1
    ) -> Array:
        """One value for each inequality, with `sign` applied at the upper ones."""
        least, most, lower, upper = self._finite
        sides = entries[least], sign * entries[most], rows[lower], sign * rows[upper]
        return np.concatenate([above, below, *sides])

    def summed(self, values: Array, sign: int = 1) -> tuple[Array, Array, Array, Array]:
        """The transpose of `spread`."""
        above, below, *sides = (values[part] for part in self._parts)
        entries, rows = np.zeros(len(above)), np.zeros(len(self.equal))
        least, most, lower, upper = self._finite
        entries[least], rows[lower] = sides[0], sides[2]
        entries[most] += sign * sides[1]
        rows[upper] += sign * sides[3]
        return above, below, entries, rows


def interior_point(program: Program) -> Candidate:
    """The best candidate on the way to the optimum."""
    with np.errstate(all="ignore"):  # a path that overflows ends there
        best = _follow_path(program, STARTS[0])
        return best if best.conclusive else best_of(best, _follow_path(program, STARTS[1]))


def _follow_path(program: Program, start: float) -> Candidate:
    sides = Inequalities(program)
    point = _first_point(program, sides, start)
    count = total(program.ranks, len(point.slacks))

    def barrier(at: Point) -> float:
        return total(program.ranks, at.slacks @ at.multipliers)

    best = proof = _certified(program, sides, point)
    now, stalled = barrier(point), 0
    for _ in range(STEPS):
        newton = _Newton(program, sides, point)
        predicted = newton.step(0.0, 1.0)
        centring = min(1.0, np.divide(barrier(newton.moved(predicted, 1.0)), now) ** 3)
        aim = centring * now / count - predicted.slacks * predicted.multipliers
        point = newton.moved(newton.step(aim, 1 - centring), TO_BOUNDARY)
        now = barrier(point)
        if not now < IMPOSSIBLE**2:
            break
        found, before = _certified(program, sides, point), best.error
        proof = found if found.bound > proof.bound else proof
        best = best_of(best, found, replace(found, y=proof.y, z=proof.z, bound=proof.bound))
        vanished = now < VANISHED * max(found.norm, NEGLIGIBLE)
        stalled = stalled + 1 if (vanished or stalled) and not best.error < 0.9 * before else 0
        if best.impossible or best.error < AIM or stalled > (1 if best.optimal else PATIENCE):
            break
    return best


def _first_point(program: Program, sides: Inequalities, start: float) -> Point:
    """ΔX = 0, with sizes that share the norm evenly and every slack·multiplier the same."""
    objective, count = program.objective, total(program.ranks, len(program.least))
    sizes = np.ones(len(program.least)) if objective.slope is None else 1 / objective.slope
    sizes *= start / objective.value(sizes)
    zeros, rows = np.zeros(len(sizes)), np.zeros(len(program.lower))
    # A narrow box starts with its true room and high multipliers, or the path crawls once it binds.
    half = (program.most - program.least) / 2
    room = np.minimum(sizes, half, out=sizes.copy(), where=half > 0)
    floor = sides.spread(sizes, sizes, room, np.full(len(rows), FIRST_ROW_SLACK))
    slacks = np.maximum(sides.values(sizes, zeros, rows) - sides.offsets, floor)
    multipliers, levels = start / (2 * count) / slacks, np.zeros(len(program.free))
    return Point(program.by_control(zeros), rows, slacks, multipliers, levels)


def _certified(program: Program, sides: Inequalities, point: Point) -> Candidate:
    plus, minus, at_bounds, at_rows = sides.summed(point.multipliers, sign=-1)
    x, slope = point.x, program.objective.slope
    if slope is not None and not program.basis:  # what the norm holds at zero is exactly zero
        x = np.where(np.abs(x) * slope < AIM * np.minimum(plus, minus), 0, x)
    return certify(program, x, point.y + at_rows, -at_bounds, plus - minus - at_bounds)


class _Newton:
    """The optimality conditions, linearised at one point, with the sizes eliminated.

    A norm's Hessian is diagonal less rank one: a step costs Σ h·(da − a·dr)², where the common
    growth dr is free and borders the system. ℓ∞ is the limit of infinite h, and ℓ1 that of none.
    """

    def __init__(self, program: Program, sides: Inequalities, point: Point) -> None:
        self.program, self.sides, self.point = program, sides, point
        objective, ranks = program.objective, program.ranks
        plus, minus, at_bounds, at_rows = sides.summed(point.multipliers, sign=-1)
        self.curved = 1 < objective.p < np.inf
        self.ratios = point.multipliers / point.slacks
        above, below, of_bounds, of_rows = sides.summed(self.ratios)
        both, self.coupling = above + below, above - below
        sizes = np.add(*sides.summed(point.slacks)[:2]) / 2
        if objective.p == np.inf:
            count, whole = ranks.sum(np.array([len(sizes), sizes.sum()]))
            sizes = np.full(len(sizes), whole / count)
            self.size_residual = 1 / count - plus - minus
            self.own, self.common = np.zeros(len(sizes)), np.ones(len(sizes))
        else:
            self.size_residual, curvature = _smooth_norm(program, sizes, plus + minus)
            self.own = 1 / (curvature + both)
            self.common = curvature * self.own
        self.sizes = sizes

        values = program.matrix.times(point.x) + point.levels @ program.free
        self.slack_residual = sides.values(sizes, program.entries(point.x), values)
        self.slack_residual -= sides.offsets + point.slacks
        self.row_residual = np.where(sides.equal, program.lower - values, 0)
        self.dual_residual = program.by_control(plus - minus - at_bounds)
        self.dual_residual -= program.matrix.transposed_times(point.y + at_rows)
        self.level_rhs = program.free @ (point.y + at_rows)

        hessian = 4 * above * below * self.own + both * self.common + of_bounds
        self.row_diagonal = np.where(sides.equal, 0, 1 / of_rows)
        factorised = _augmented_system if program.basis else _normal_equations
        self.solve = factorised(program, hessian, self.row_diagonal)
        if objective.height:
            # The Schur complement of dr, as a sum of squares: the plain formula cancels to noise.
            border = self.coupling * self.common * sizes
            self.border = program.by_control(border)
            self.solved_border = dx, dy, _ = self.solve(
                self.border, np.zeros(len(of_rows)), np.zeros(len(point.levels))
            )
            squares = self.common * sizes**2 * (4 * above * below + both * of_bounds) / hessian
            squares += hessian * (program.entries(dx) - border / hessian) ** 2
            self.schur = total(ranks, squares.sum()) + self.row_diagonal @ dy**2

    def step(self, aim: Array | float, reduction: float) -> Point:
        """Newton's step to slacks·multipliers = aim, with every residual cut by that share."""
        program, sides, point = self.program, self.sides, self.point
        shift = aim / point.slacks - point.multipliers
        shift -= reduction * self.ratios * self.slack_residual
        plus, minus, at_bounds, at_rows = sides.summed(shift, sign=-1)
        size_rhs = plus + minus - (1 if self.curved else reduction) * self.size_residual
        dual_rhs = program.by_control(
            self.coupling * self.own * size_rhs - plus + minus + at_bounds
        )
        dual_rhs -= reduction * self.dual_residual
        primal_rhs = reduction * self.row_residual + self.row_diagonal * at_rows
        growth, level_rhs = 0.0, reduction * self.level_rhs
        if program.objective.height:
            dx, dy, dt = self.solved_border
            rhs = total(program.ranks, (self.sizes * self.common) @ size_rhs + dx @ dual_rhs)
            growth = float((rhs - dy @ primal_rhs + dt @ level_rhs) / self.schur)
            dual_rhs += growth * self.border
        dx, dy, dt = self.solve(dual_rhs, primal_rhs, level_rhs)
        entries = program.entries(dx)
        sizes = self.own * (size_rhs + self.coupling * entries) + growth * self.common * self.sizes
        change = sides.values(sizes, entries, primal_rhs - self.row_diagonal * dy)
        multipliers = shift - self.ratios * change
        slacks = change + reduction * self.slack_residual
        return Point(dx, dy * sides.equal, slacks, multipliers, dt)

    def moved(self, step: Point, fraction: float) -> Point:
        """The point after as much of the step as keeps it inside, and the linear model true."""
        point, p = self.point, self.program.objective.p
        rates = [
            np.max(-step.slacks / point.slacks, initial=0.0) / fraction,
            np.max(-step.multipliers / point.multipliers, initial=0.0) / fraction,
        ]
        if STEEP < p < np.inf:
            now, change = (np.add(*self.sides.summed(at.multipliers)[:2]) for at in (point, step))
            allowed = now * np.where(change < 0, -MOST_FALL, MOST_RISE)
            rates[1] = np.max(change / allowed, initial=rates[1])
        primal, dual = 1 / np.max(self.program.ranks.gather(rates), axis=0, initial=1.0)
        if self.curved:
            primal = dual = min(primal, dual)
        lengths = primal, dual, primal, dual, primal
        return Point(*(v + t * d for v, t, d in zip(point, lengths, step, strict=True)))


def _smooth_norm(program: Program, sizes: Array, multipliers: Array) -> tuple[Array, Array]:
    """How far the norm's gradient exceeds the sizes' multipliers, and its diagonal curvature."""
    objective = program.objective
    if objective.slope is not None:
        length = p_norm(sizes, 2, program.ranks) if objective.height else 1.0
        curvature = np.full(len(sizes), objective.height / length)
        return objective.slope + curvature * sizes - multipliers, curvature
    # Multiplier = (a/‖a‖)^(p−1) is linearised in its logarithm, where a large p does not overflow.
    power, relative = objective.p - 1, sizes / p_norm(sizes, objective.p, program.ranks)
    residual = multipliers * (power * np.log(relative) - np.log(multipliers))
    return residual, power * multipliers / sizes


def _normal_equations(program: Program, hessian: Array, row_diagonal: Array) -> Factorised:
    """With no basis dx is eliminated. A row that depends on the others gets no multiplier.

    Rows may differ only by their levels, so those join the Gram matrix with a weight that does it
    no harm. The Schur complement of the levels then makes up for that weight.
    """
    matrix, weights, free = program.matrix, 1 / hessian, program.free
    gram = matrix.gram(weights) + np.diag(row_diagonal)
    level_weights = 1 / (free**2 @ (1 / np.maximum(gram.diagonal(), 1e-300)))
    levels = free * np.sqrt(level_weights[:, None])
    if len(levels):
        gram += levels.T @ levels
    lengths = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    factor, failed = linalg.lapack.dpotrf(gram / lengths / lengths[:, None])
    kept = np.arange(len(lengths))
    if program.ranks.broadcast(failed or not factor.diagonal().min() > CHOLESKY_PIVOT):
        root = np.vstack([matrix.root(weights), levels, np.diag(np.sqrt(row_diagonal))]) / lengths
        _, factor, order = linalg.qr(root, mode="raw", pivoting=True, check_finite=False)
        rank = np.count_nonzero(np.abs(factor.diagonal()) > DEPENDENT_PIVOT)
        factor, kept = factor[:rank, :rank], order[:rank]

    def inverse(right: Array) -> Array:
        step = np.zeros(right.shape)
        if len(kept) and right.size:
            step[..., kept] = linalg.lapack.dpotrs(factor, (right / lengths)[..., kept].T)[0].T
        return step / lengths

    by_level = inverse(levels)
    schur, _ = linalg.lapack.dpotrf(by_level @ levels.T) if len(free) else (None, 0)

    def correction(left: Array, unbalanced: Array) -> tuple[Array, Array]:
        step, root = inverse(left), np.sqrt(level_weights)
        if not len(free):
            return step, unbalanced
        moves = linalg.lapack.dpotrs(schur, levels @ step + root * unbalanced)[0]
        step -= moves @ by_level
        return step, root * (moves + levels @ step)

    def solve(dual_rhs: Array, primal_rhs: Array, level_rhs: Array) -> tuple[Array, Array, Array]:
        dx, dy, dt = weights * dual_rhs, np.zeros(len(lengths)), np.zeros(len(free))
        best, error = (dx, dy, dt), np.inf
        for done in range(REFINEMENTS + 1):
            left = primal_rhs - matrix.times(dx) - row_diagonal * dy - dt @ free
            before, error = error, np.abs(left).max(initial=0.0)
            if done < 2 or error < before:
                best = dx, dy, dt
            exact = error < ROUNDING and (done or not level_rhs.any())
            if done == REFINEMENTS or exact or (done > 1 and not error < before / 2):
                break
            step, moves = program.ranks.broadcast(correction(left, level_rhs + free @ dy))
            dx, dy, dt = dx + weights * matrix.transposed_times(step), dy + step, dt + moves
        return best

    return solve


def _augmented_system(program: Program, hessian: Array, row_diagonal: Array) -> Factorised:
    """With a basis the controls are few, and one rank factorises the system as it stands."""
    assert program.basis
    gram = program.basis.gram(hessian)
    count, curvature = len(gram), gram.diagonal()
    columns = program.matrix.columns(np.arange(count))
    schur = (1 / curvature) @ columns**2 + row_diagonal + 1e-300
    free = program.free
    scale = 1 / np.sqrt(np.concatenate([curvature, free**2 @ (1 / schur), schur]))
    gram, columns = np.pad(gram, (0, len(free))), np.vstack([columns, free])
    system = (
        np.block([[gram, -columns], [columns.T, np.diag(row_diagonal)]]) * scale * scale[:, None]
    )
    system[np.diag_indices_from(system)] += 1e-15
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linalg.LinAlgWarning)
        factors = linalg.lu_factor(system, overwrite_a=True, check_finite=False)

    def solve(dual_rhs: Array, primal_rhs: Array, level_rhs: Array) -> tuple[Array, Array, Array]:
        dx, dy = np.zeros(len(columns)), np.zeros(len(primal_rhs))
        for _ in range(REFINEMENTS):
            curved = program.by_control(hessian * program.entries(dx[:count]))
            dual = np.append(dual_rhs - curved, level_rhs) + columns @ dy
            left = np.concatenate([dual, primal_rhs - dx @ columns - row_diagonal * dy])
            step = scale * linalg.lu_solve(factors, scale * left, check_finite=False)
            dx, dy = dx + step[: len(dx)], dy + step[len(dx) :]
        return dx[:count], dy, dx[count:]

    return solve
