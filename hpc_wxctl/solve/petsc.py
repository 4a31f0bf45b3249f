"""The seam between the two installs: conjugate gradients on A·W·Aᵀ, by PETSc or by NumPy."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from hpc_wxctl.grid import Array
from hpc_wxctl.solve.matrix import Matrix

Operator = Callable[[Array], Array]

ITERATIONS = 20
RELATIVE, ABSOLUTE = 1e-11, 1e-13  # of the residual
LARGEST_DENSE = 2**31  # values that PETSc's usual integers can count


def petsc_available() -> bool:
    """Whether ℓ2 problems are solved with PETSc here."""
    return why_no_petsc() is None


@cache
def why_no_petsc() -> str | None:
    """Start PETSc, or say what keeps it from being used."""
    if find_spec("petsc4py") is None:
        return "petsc4py is not installed"
    try:
        import petsc4py
        from mpi4py import MPI

        # On its own, since the other ranks may be waiting for the leader and never get here.
        petsc4py.init(["wxctl", "-no_signal_handler"], comm=MPI.COMM_SELF)
        scalars = np.dtype(_petsc().ScalarType)
    except Exception as error:  # builds that clash raise anything
        return f"importing petsc4py raised {type(error).__name__}: {error}"
    return None if scalars == np.float64 else f"this PETSc has {scalars} scalars, not float64"


def _petsc() -> Any:
    return import_module("petsc4py.PETSc")


def conjugate_gradients(
    matrix: Matrix, weights: Array, shift: float, right: Array, precondition: Operator
) -> Array:
    """Solve (A·diag(weights)·Aᵀ + shift)·y = right. Only rank 0 calls `precondition`."""
    if not petsc_available():
        return _with_numpy(matrix, _normal(matrix, weights, shift), right, precondition)
    with ExitStack() as owner:
        blocks = tuple(_Dense.wrapping(block, owner) for block in matrix.blocks)
        normal = _normal(replace(matrix, blocks=blocks), weights, shift)
        return _with_petsc(matrix, normal, right, precondition, owner)


def _normal(matrix: Matrix, weights: Array, shift: float) -> Operator:
    return lambda y: matrix.times(weights * matrix.transposed_times(y)) + shift * y


def _with_numpy(matrix: Matrix, normal: Operator, right: Array, precondition: Operator) -> Array:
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
        image = normal(direction)
        length = product / (direction @ image)
        y, left = y + length * direction, left - length * image
    return ranks.broadcast(y)


def _with_petsc(
    matrix: Matrix, normal: Operator, right: Array, precondition: Operator, owner: ExitStack
) -> Array:
    """A shell matrix over all ranks, whose short vectors lie on rank 0."""
    petsc, ranks = _petsc(), matrix.ranks
    comm = petsc.COMM_SELF if ranks.size == 1 else ranks.comm
    mine = len(right) if ranks.rank == 0 else 0

    class Shell:
        def mult(self, _matrix: Any, y: Any, image: Any) -> None:
            image.array[:] = normal(ranks.broadcast(y.array_r.copy()))[:mine]

        def apply(self, _preconditioner: Any, left: Any, guess: Any) -> None:
            guess.array[:] = precondition(left.array_r) if mine else 0

    shell = _owned(petsc.Mat().createPython(((mine, len(right)),) * 2, Shell(), comm), owner)
    shell.setUp()
    y, wanted = (_owned(vector, owner) for vector in shell.createVecs())
    wanted.array[:] = right[:mine]
    krylov = _owned(petsc.KSP().create(comm), owner)
    krylov.setOperators(shell)
    krylov.setType("cg")
    krylov.setNormType(petsc.KSP.NormType.NORM_UNPRECONDITIONED)
    krylov.setTolerances(rtol=RELATIVE, atol=ABSOLUTE, max_it=ITERATIONS)
    preconditioner = _owned(krylov.getPC(), owner)
    preconditioner.setType("python")
    preconditioner.setPythonContext(Shell())
    krylov.solve(wanted, y)
    return ranks.broadcast(y.array_r.copy())


class _Dense:
    """A C-ordered (controls, k) block is PETSc's column-major k × controls, with no copy."""

    __array_ufunc__ = None  # so that `array @ self` comes here

    def __init__(self, block: Array, owner: ExitStack) -> None:
        petsc, self._block, self.shape = _petsc(), block, block.shape
        dense = petsc.Mat().createDense(block.T.shape, array=block.T, comm=petsc.COMM_SELF)
        self._dense = _owned(dense, owner)
        dense.assemble()
        self._long, self._short = (_owned(vector, owner) for vector in dense.createVecs())

    @classmethod
    def wrapping(cls, block: Any, owner: ExitStack) -> Any:
        fits = isinstance(block, np.ndarray) and 0 < block.size < LARGEST_DENSE
        return cls(block, owner) if fits else block

    def __getitem__(self, controls: Any) -> Array:
        return self._block[controls]

    def __matmul__(self, y: Array) -> Array:
        self._short.array[:] = y
        self._dense.multTranspose(self._short, self._long)
        return self._long.array_r.copy()

    def __rmatmul__(self, x: Array) -> Array:
        self._long.array[:] = x
        self._dense.mult(self._long, self._short)
        return self._short.array_r.copy()


def _owned(handle: Any, owner: ExitStack) -> Any:
    """Destroying is collective, so it can't be left to the garbage collector."""
    owner.callback(handle.destroy)
    return handle
