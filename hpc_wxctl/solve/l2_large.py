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

from hpc_wxctl.errors import WxctlError
from hpc_wxctl.grid import Array
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.norms import total
from hpc_wxctl.solve.petsc import Operator, minimise
from hpc_wxctl.solve.preconditioner import Preconditioner
from hpc_wxctl.solve.problem import excess
from hpc_wxctl.solve.program import ACCEPTED, Candidate, Program, certify

log = logging.getLogger(__name__)

ROUNDS = 60
PASSES = 10_000  # over the matrix, after which no new round starts
KRYLOV_STEPS = 2000
GRAM_ROWS = 32  # a Gram matrix takes as long as one pass for this many of its rows
FIRST_EPSILON, SMALLEST_EPSILON = 1e-3, 1e-11
REDUCTION = 0.1  # of the residual and of ε, in a round
STALLED = 0.7  # a round that leaves this much of the residual may have met an impossible goal
UNREACHABLE = 1e8  # a goal that is proved to need a larger norm counts as impossible
MARGIN = 10.0  # of the first multipliers over an estimate: from below, the path would crawl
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

    Unless it is the `last_resort`, it gives up once the direct method would have been faster.
    """

    def __init__(self, matrix: Matrix, last_resort: bool) -> None:
        self._matrix, self._preconditioner = matrix, Preconditioner(matrix)
        self.last_resort = last_resort

    def __call__(self, program: Program) -> Candidate:
        dual = _Dual(program, self._matrix, self._preconditioner)
        path = _CentralPath(program, dual.values, MARGIN * dual.multiplier_size(program))
        one_system = not dual.bounded and not len(path.slacks)
        grams = 2 if one_system else 12
        passes = PASSES if self.last_resort else grams * dual.size // GRAM_ROWS
        epsilon = FIRST_EPSILON if dual.bounded else SMALLEST_EPSILON
        residual = path.residual(dual.values)
        for _ in range(ROUNDS):
            target, diagonal = path.linearised(dual.y)
            first = dual.aim(target, diagonal + epsilon)
            harmless = np.sqrt(dual.size) * max(path.least_slack, ACCEPTED)  # on all rows together
            tolerance = REDUCTION * min(first, max(harmless, 0 if one_system else residual))
            steps = min(KRYLOV_STEPS, passes)
            step, failure = minimise(dual, tolerance, REDUCTION if dual.bounded else 0.0, steps)
            dual.advance(path.advance(target - diagonal * step) * step)
            before, residual = residual, path.residual(dual.values)
            epsilon = max(REDUCTION * epsilon, SMALLEST_EPSILON)
            log.debug("%d passes over the matrix: residual %.1e", dual.passes, residual)
            if excess(dual.values, program.lower, program.upper).max() <= ACCEPTED:
                if (found := certify(program, dual.x, dual.y, dual.gradient - dual.x)).optimal:
                    return found
            elif failure or not residual < STALLED * before:
                for y in (dual.y, step):
                    if (proof := certify(program, dual.x, y, None)).bound > UNREACHABLE:
                        return proof
            if failure or dual.passes > passes:
                break
        raise Diverged(failure or f"no convergence in {dual.passes:,} passes over the matrix")


class _CentralPath:
    """The inequalities, as signs·A·x − offsets = slacks > 0, with their multipliers."""

    def __init__(self, program: Program, values: Array, multiplier: float) -> None:
        self._equal, self._lower = program.lower == program.upper, program.lower
        offsets = np.where(self._equal, np.inf, [program.lower, -program.upper]).ravel()
        each, finite = sparse.identity(len(values)), np.isfinite(offsets)
        self._signs, self._offsets = sparse.vstack([each, -each], "csr")[finite], offsets[finite]
        self.slacks = np.maximum(self._signs @ values - self._offsets, 1.0)
        self._multipliers = multiplier / self.slacks
        self._aim = LEAST_CENTRING * multiplier  # for each slack·multiplier, after the next step

    @property
    def least_slack(self) -> float:
        return float(self.slacks.min()) if len(self.slacks) else 0.0

    def residual(self, values: Array) -> float:
        """How far A·x is from what the equalities and the slacks ask of it."""
        unequal = self._signs @ values - self._offsets - self.slacks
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
        self._aim = centring * (self.slacks @ self._multipliers) / max(len(slacks), 1)
        return length


class _Dual:
    """One round's function of the step from y. A gradient or a product reads the matrix once.

    Its value is the change from y, summed term by term: near the optimum that is far below the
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
        inverse = self._preconditioner.inverse(self._least < self._most, np.zeros(self.size))
        return float(np.abs(inverse(needed)).max(initial=1.0))

    def aim(self, target: Array, diagonal: Array) -> float:
        """Begin a round, and return the size of its first gradient."""
        self._target, self._diagonal = target, diagonal
        return float(np.linalg.norm(self.values - target))

    def advance(self, step: Array) -> None:
        self.gradient, self.x, self.values = self._after(step)
        self.y = self.y + step
        self._last = np.zeros(self.size), self.gradient, self.x, self.values

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        gradient, x, values = self._after(point)
        change = x - self.x
        value = (self.values - self._target + self._diagonal / 2 * point) @ point
        value += total(self.ranks, change @ (gradient - x + change / 2))
        return float(value), values - self._target + self._diagonal * point

    def hessian(self, point: Array) -> tuple[Operator, Operator]:
        gradient, x, _ = self._after(point)
        free, diagonal = (gradient == x) & (self._least < self._most), self._diagonal

        def product(y: Array) -> Array:
            self.passes += 1
            return self._matrix.there_and_back(y, lambda at, g: g * free[at])[1] + diagonal * y

        return product, self._preconditioner.inverse(free, diagonal)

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
