"""ℓ2, by Newton's method on the dual, where x = clip(Aᵀy) and y has one value for each row.

The Gram matrix of the unclipped columns says which rows bind. It squares the condition number, so
it only preconditions the step, which conjugate gradients take on the matrix itself. A matrix of low
rank is condensed for both, so that they need no pass over it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.norms import total
from hpc_wxctl.solve.problem import excess
from hpc_wxctl.solve.program import AIM, IMPOSSIBLE, Candidate, Program, certify

STEPS = 40
HALVINGS = 60
ITERATIONS = 20
RELATIVE, ABSOLUTE = 1e-11, 1e-13  # of the residual, at which conjugate gradients stop
GRAM_RIDGE = 1e-12  # keeps the Gram matrix of dependent rows positive; its diagonal is about 1
STEP_RIDGE = 1e-18  # likewise, for products with the matrix itself, which lose fewer digits
ROUNDING = 1e-16
SUSPICIOUS = 1e8  # multipliers this large may already prove that there is no answer
LEVEL_WEIGHT = 1e3  # of a level's column in the Gram matrix, over the largest row's
LEVEL_RIDGE = 1e-14  # of that weight
LEVEL_STEPS = 12


class DualNewton:
    """Solves programs on one matrix, each from the multipliers and Gram matrix of the last."""

    def __init__(self) -> None:
        self._y: Array | None = None
        self._free: Mask | None = None
        self._gram = np.zeros(0)

    def moved(self, rows: Indices, new_rows: Indices) -> DualNewton:
        """A solver for the new rows, which starts from the multipliers of those that stay."""
        other = DualNewton()
        if self._y is not None:
            other._y = np.bincount(rows, self._y, new_rows[-1] + 1)[new_rows].astype(float)
        return other

    def __call__(self, program: Program) -> Candidate:
        matrix, y = program.matrix, np.zeros(len(program.lower)) if self._y is None else self._y
        primal = partial(np.clip, a_min=program.least, a_max=program.most)
        gradient = matrix.transposed_times(y)
        for _ in range(STEPS):
            x = primal(gradient)
            values = matrix.times(x)
            if _solved(program, y, values):
                break
            free = (x == gradient) & (program.least < program.most)
            del x  # here and below: few vectors as long as the controls are held at once
            step = self._step(program, y, values, free)
            change = matrix.transposed_times(step)
            length = line_search(program, y, step, primal, gradient, change)
            y, gradient = y + length * step, gradient + length * change
            del change
            if not length or not np.abs(y).max() < IMPOSSIBLE**2:
                break
            large = np.abs(y).max() > SUSPICIOUS
            if large and (proof := certify(program, primal(gradient), y, None)).impossible:
                return proof
        x = primal(gradient)
        found = certify(program, x, y, np.subtract(gradient, x, out=gradient))
        self._y = y if found.optimal else None
        return found

    def _step(self, program: Program, y: Array, values: Array, free: Mask) -> Array:
        assert isinstance(program.matrix, Matrix)
        matrix, ranks = program.matrix.condensed(free), program.ranks
        if any(ranks.gather(self._free is None or not np.array_equal(free, self._free))):
            gram = matrix.gram(1.0 * (matrix.scale != 0))
            self._free, self._gram = free, gram + GRAM_RIDGE * np.eye(len(y))
        aim = newton_point(program, self._gram, y, values)
        equal = program.lower == program.upper
        step, binding = aim - y, equal | (aim != 0)
        if program.levels or not binding.any():
            return step
        right = _sides(program, aim) - values - self._gram @ np.where(binding, 0, step)
        rows, precondition = matrix.chosen(np.flatnonzero(binding)), _inverse(self._gram, binding)
        exact = step.copy()
        exact[binding] = _conjugate_gradients(rows, right[binding], precondition)
        signs_hold = equal | (np.sign(y + exact) == np.sign(aim))
        return exact if signs_hold.all() and np.isfinite(exact).all() else step


def _solved(program: Program, y: Array, values: Array) -> bool:
    """Whether the rows are met, and those with multipliers bind: with levels, on the whole."""
    unmet = excess(program.levelled(values), program.lower, program.upper)
    apart = np.where(y, values - _sides(program, y), 0)
    if program.levels:
        return bool(unmet.max() < AIM and abs(y @ apart) <= AIM * abs(y @ values))
    return bool(np.maximum(np.abs(apart), unmet).max() < AIM / 100)


def _conjugate_gradients(
    matrix: Matrix, right: Array, precondition: Callable[[Array], Array]
) -> Array:
    """Solve A·Aᵀ·y = right. Rank 0 decides for all."""
    ranks = matrix.ranks
    y, direction, left, before = np.zeros(len(right)), np.zeros(len(right)), right, 1.0
    enough = max(RELATIVE * float(np.linalg.norm(right)), ABSOLUTE)
    for _ in range(ITERATIONS):
        going = ranks.rank == 0 and np.linalg.norm(left) > enough
        guess = ranks.broadcast(precondition(left) if going else None)
        if guess is None:
            break
        product = float(left @ guess)
        direction, before = guess + product / before * direction, product
        image = matrix.times(matrix.transposed_times(direction)) + STEP_RIDGE * direction
        length = product / (direction @ image)
        y, left = y + length * direction, left - length * image
    return ranks.broadcast(y)


def newton_point(program: Program, gram: Array, start: Array, values: Array) -> Array:
    """The best y if A·x = values + gram·(y − start) held throughout. Rank 0 decides for all."""
    ranks, method = program.ranks, _proximal_levels if program.levels else _active_set
    return ranks.broadcast(method(program, gram, start, values) if ranks.rank == 0 else start)


def line_search(
    program: Program,
    y: Array,
    step: Array,
    primal: Callable[[Array], Array],
    gradient: Array,
    change: Array,
) -> float:
    """Near where the dual stops rising, for x = primal(Aᵀy), gradient = Aᵀy, change = Aᵀstep."""
    before, after = program.row_term(y), program.row_term(y + step)

    def slope(length: float) -> float:
        return after - before - total(program.ranks, change @ primal(gradient + length * change))

    first = slope(0.0)
    if first < 1e-13 * abs(before) or slope(1.0) > -0.1 * first:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(HALVINGS):
        middle = np.sqrt(low * high) if low else high / 8
        low, high = (middle, high) if slope(middle) > 0 else (low, middle)
        if high < 1.05 * low:
            return high
    return low


def _proximal_levels(program: Program, gram: Array, start: Array, values: Array) -> Array:
    """Levels cost nothing. As heavy columns they cost little, and only for each move they make."""
    free, weight = program.free, LEVEL_WEIGHT * gram.diagonal().max()
    heavy = gram + weight * (free.T @ free + LEVEL_RIDGE * np.eye(len(start)))
    y, now, before = start, program.levelled(values), np.inf
    for _ in range(LEVEL_STEPS):
        aim = _active_set(program, heavy, y, now + weight * (free @ y) @ free)
        y, now = aim, now + gram @ (aim - y) + weight * (free @ aim) @ free
        unbalanced = np.abs(free @ y).max()
        if not AIM / 1000 * np.abs(y).max() < unbalanced < before:
            break
        before = unbalanced
    return y


def _active_set(program: Program, gram: Array, start: Array, values: Array) -> Array:
    """As Lawson and Hanson's for non-negative least squares, but adding all broken rows at once."""
    equal = program.lower == program.upper
    y, signs, now = start.copy(), np.where(equal, 1.0, np.sign(start)), values
    for _ in range(10 * len(y) + 10):
        binding = signs != 0
        step = np.zeros(len(y))
        if binding.any():
            step[binding] = _inverse(gram, binding)((_sides(program, signs) - now)[binding])
        crossing = ~equal & (signs * (y + step) < 0)
        lengths = np.divide(-y, step, out=np.ones(len(y)), where=crossing)
        y += lengths.min() * step
        freed = crossing & (lengths == lengths.min())
        y[freed] = signs[freed] = 0
        now = values + gram @ (y - start)
        if not freed.any():
            # An impossible goal has enormous multipliers, whose rounding would make this cycle.
            noise = ROUNDING * (gram.diagonal() @ np.abs(y))
            broken = ~binding & (excess(now, program.lower, program.upper) > AIM / 1000 + noise)
            if not broken.any():
                break
            signs[broken] = np.where(now < program.lower, 1, -1)[broken]
    return y


def _sides(program: Program, y: Array) -> Array:
    """The side of each row that a multiplier of that sign holds it to."""
    return np.where(y > 0, program.lower, program.upper)


def _inverse(gram: Array, rows: Mask) -> Callable[[Array], Array]:
    """Of the part of the Gram matrix that those rows span."""
    factor, _ = linalg.lapack.dpotrf(gram if rows.all() else gram[np.ix_(rows, rows)])
    return lambda right: linalg.lapack.dpotrs(factor, right)[0]
