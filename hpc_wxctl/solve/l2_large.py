"""ℓ2 with many binding rows: PETSc's Newton–Krylov method on the dual, with no Gram matrix.

With x = clip(Aᵀy), each round asks TAO for the step from y at which

    A·x = target − (diagonal + ε)·step,

where a strictly convex function is least. An equality's target is its side, and its diagonal 0.
Those of a band or a cap come from a primal-dual interior-point method, since active sets cycle
among thousands of nearly parallel rows. A small ε keeps the step finite if no x meets the goal.
"""

from __future__ import annotations

import logging

import numpy as np
from scipy import sparse

from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.norms import total
from hpc_wxctl.solve.petsc import Operator, minimise
from hpc_wxctl.solve.preconditioner import Preconditioner
from hpc_wxctl.solve.problem import excess
from hpc_wxctl.solve.program import ACCEPTED, AIM, Candidate, Program, certify

log = logging.getLogger(__name__)

ROUNDS = 60
PASSES = 10_000  # over the matrix, after which no new round starts
KRYLOV_STEPS = 2000
GRAM_ROWS = 32  # a Gram matrix takes as long as one pass for this many of its rows
EPSILONS = 1e-11, 1e-3  # the least and the most
FORCING = 0.3  # the share of the residual that a round may leave
STALLED = 0.7  # a round that leaves this much of the residual may have met an impossible goal
UNREACHABLE = 1e8  # a goal that is proved to need a larger norm counts as impossible
LEAST_CENTRING, MOST_CENTRING = 0.03, 0.5
TO_BOUNDARY = 0.99


class Diverged(WxctlError):
    """The iteration neither solved the program nor proved it impossible."""

    def __str__(self) -> str:
        return (
            f"PETSc's iteration failed: {self.args[0]}. Unless PETSC_OPTIONS is the cause, the "
            "goal is ill-conditioned or barely possible: widen its band, or coarsen the outputs"
        )


class NewtonKrylov:
    """Solves programs on one matrix, with one preconditioner.

    Unless it is the last resort, it gives up once the direct method would have been faster.
    """

    def __init__(self, matrix: Matrix, last_resort: bool) -> None:
        self._matrix, self._preconditioner = matrix, Preconditioner(matrix)
        self._last_resort = last_resort

    def __call__(self, program: Program) -> Candidate:
        dual = _Dual(program, self._matrix, self._preconditioner)
        path = _CentralPath(program, dual.values, dual.multiplier_size(program))
        one_system = not dual.bounded and not len(path.slacks)
        grams = 2 if one_system else 12
        passes = PASSES if self._last_resort else grams * dual.size // GRAM_ROWS
        epsilon = max(EPSILONS) if dual.bounded else min(EPSILONS)
        residual, enough = path.residual(dual.values), ACCEPTED * np.sqrt(dual.size) / 3
        for _ in range(ROUNDS):
            target, diagonal = path.linearised(dual.y)
            first = dual.aim(target, diagonal + epsilon)
            # The residual must keep pace with the slacks, or the path jams against its boundary.
            tolerance = FORCING * min(first, max(enough, 0.0 if one_system else residual))
            point, failure = minimise(dual, tolerance, min(KRYLOV_STEPS, passes))
            # A larger ε also damps Newton's steps, where few controls are free and they overshoot.
            finished = np.linalg.norm(dual.value_and_gradient(point)[1]) <= tolerance
            epsilon = float(np.clip(epsilon * (0.1 if finished else 10), *EPSILONS))
            step = dual.weights * point
            dual.advance(path.advance(target - diagonal * step) * step)
            before, residual = residual, path.residual(dual.values)
            log.debug("%d passes over the matrix: residual %.1e", dual.passes, residual)
            if excess(dual.values, program.lower, program.upper).max() <= ACCEPTED:
                if (found := certify(program, dual.x, dual.y, dual.gradient - dual.x)).optimal:
                    return found
                enough = min(enough, max(tolerance, AIM / 100))  # the gap asks for more
            elif failure or not residual < STALLED * before:
                for y in (dual.y, step):
                    if (proof := certify(program, dual.x, y, None)).bound > UNREACHABLE:
                        return proof
            if failure or dual.passes > passes:
                break
        raise Diverged(failure or f"no convergence in {dual.passes:,} passes over the matrix")


class _CentralPath:
    """The inequalities, as signs·A·x − offsets = slacks > 0, with their multipliers.

    These start at about the optimum's largest, since from far below it the path would crawl.
    """

    def __init__(self, program: Program, values: Array, multiplier: float) -> None:
        self._equal, self._lower = program.lower == program.upper, program.lower
        offsets = np.where(self._equal, np.inf, [program.lower, -program.upper]).ravel()
        each, finite = sparse.identity(len(values)), np.isfinite(offsets)
        self._signs, self._offsets = sparse.vstack([each, -each], "csr")[finite], offsets[finite]
        self.slacks = np.maximum(self._signs @ values - self._offsets, 1.0)
        self._multipliers = multiplier / self.slacks
        self._aim = LEAST_CENTRING * multiplier  # for each slack·multiplier, after the next step

    def residual(self, values: Array) -> float:
        """How far A·x is from what the equalities and slacks ask, weighted as in `_Dual`."""
        unequal = self._signs @ values - self._offsets - self.slacks
        unequal /= np.sqrt(1 + self.slacks / self._multipliers)
        return float(np.linalg.norm(np.append(unequal, (values - self._lower)[self._equal])))

    def linearised(self, y: Array) -> tuple[Array, Array]:
        """The target and diagonal of Newton's step, with slacks and multipliers eliminated."""
        ratios = self._multipliers / self.slacks
        diagonal = ~self._equal / (ratios @ abs(self._signs) + self._equal)
        pull = (self._aim / self.slacks + self._multipliers + ratios * self._offsets) @ self._signs
        return np.where(self._equal, self._lower, diagonal * (pull - y)), diagonal

    def advance(self, values: Array) -> float:
        """Go as far towards that A·x as stays inside, and return the share of the way."""
        slacks = self._signs @ values - self._offsets
        change = (self._aim - self._multipliers * slacks) / self.slacks
        rates = np.append(1 - slacks / self.slacks, -change / self._multipliers)
        length = 1 / float(np.max(rates / TO_BOUNDARY, initial=1.0))
        self.slacks += length * (slacks - self.slacks)
        self._multipliers += length * change
        centring = np.clip((1 - length) ** 2, LEAST_CENTRING, MOST_CENTRING)
        self._aim = centring * np.sum(self.slacks * self._multipliers) / max(len(slacks), 1)
        return length


class _Dual:
    """One round's function of the step from y. A gradient or a product reads the matrix once.

    The step is weights·point, so that rows far from binding count for little in the gradient.
    The value is the change from y, summed term by term: near the optimum that is far below the
    rounding of the function itself, and a line search would otherwise see only noise.
    """

    def __init__(self, program: Program, matrix: Matrix, preconditioner: Preconditioner) -> None:
        self._matrix, self._preconditioner = matrix, preconditioner
        self._least, self._most = least, most = program.least, program.most
        self.ranks, self.size, self.flops = matrix.ranks, matrix.rows, 4.0 * matrix.stored
        bounded = (np.isfinite(least) | np.isfinite(most)) & (matrix.scale != 0)
        self.bounded = bool(total(self.ranks, bounded.sum()))
        self.y, self.gradient, self.passes = np.zeros(self.size), np.zeros(len(least)), 0
        self.x = np.clip(self.gradient, least, most)
        self.values = matrix.times(self.x)
        self._last = np.zeros(self.size), self.gradient, self.x, self.values

    def multiplier_size(self, program: Program) -> float:
        """Roughly the largest, if every row that is now broken were to bind."""
        needed = np.clip(self.values, program.lower, program.upper) - self.values
        inverse = self._preconditioner.inverse(self._least < self._most, 1.0 * (needed == 0))
        sizes = np.maximum(np.abs(inverse(needed))[needed != 0], 1.0)
        # Rows that repeat each other give a few sizes that are huge and mean nothing.
        return float(min(sizes.max(), 10 * np.median(sizes))) if len(sizes) else 1.0

    def aim(self, target: Array, diagonal: Array) -> float:
        """Begin a round, and return the size of its first gradient."""
        self._target, self._diagonal = target, diagonal
        self.weights = 1 / np.sqrt(1 + diagonal)
        return float(np.linalg.norm(self.weights * (self.values - target)))

    def advance(self, step: Array) -> None:
        self.gradient, self.x, self.values = self._after(step)
        self.y = self.y + step
        self._last = np.zeros(self.size), self.gradient, self.x, self.values

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        step = self.weights * point
        gradient, x, values = self._after(step)
        change = x - self.x
        value = (self.values - self._target + self._diagonal / 2 * step) @ step
        value += total(self.ranks, change @ (gradient - x + change / 2))
        return float(value), self.weights * (values - self._target + self._diagonal * step)

    def hessian(self, point: Array) -> tuple[Operator, Operator]:
        weights, diagonal = self.weights, self._diagonal
        gradient, x, _ = self._after(weights * point)
        free = (gradient == x) & (self._least < self._most)
        inverse = self._preconditioner.inverse(free, diagonal)

        def product(vector: Array) -> Array:
            self.passes += 1
            _, image = self._matrix.there_and_back(weights * vector, lambda at, g: g * free[at])
            return weights * (image + diagonal * weights * vector)

        return product, lambda vector: inverse(vector / weights) / weights

    def _after(self, step: Array) -> tuple[Array, Array, Array]:
        """Aᵀy, x and A·x."""
        if not np.array_equal(step, self._last[0]):
            start, least, most = self.gradient, self._least, self._most
            change, values = self._matrix.there_and_back(
                step, lambda at, g: np.minimum(np.maximum(start[at] + g, least[at]), most[at])
            )
            self._last = step, start + change, np.clip(start + change, least, most), values
            self.passes += 1
        return self._last[1:]
