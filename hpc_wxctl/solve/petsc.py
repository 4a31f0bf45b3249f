"""The seam between the two installs: PETSc's Newton–Krylov method on a distributed function."""

from __future__ import annotations

import ctypes
import mmap
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np

from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.parallel.ranks import Ranks

Operator = Callable[[Array], Array]

NEWTON_STEPS = 10
UNFINISHED = ("DIVERGED_MAXITS", "DIVERGED_LS_FAILURE")  # TAO's point is still a better one
# M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_MMAP_MAX, as glibc has them once large arrays are in use.
USUAL_MALLOC = {-1: 2**26, -3: 2**25, -4: 2**16}


def petsc_available() -> bool:
    """Whether large ℓ2 problems are solved with PETSc here."""
    return why_no_petsc() is None


@cache
def why_no_petsc() -> str | None:
    """What keeps PETSc from being used. This loads it without starting it, so one rank may ask."""
    try:
        if find_spec("petsc4py") is None:
            return "petsc4py is not installed"
        scalars = np.dtype(_petsc().ScalarType)
    except (Exception, SystemExit) as error:  # builds that clash raise anything
        return f"importing petsc4py raised {type(error).__name__}: {' '.join(str(error).split())}"
    return None if scalars == np.float64 else f"this PETSc has {scalars} scalars, not float64"


@cache
def _petsc() -> Any:
    """Load it, and undo what a library that it links may do to malloc.

    With Debian's build a rank would never again return freed memory to the system.
    """
    before = _arrays_are_mapped()
    petsc = import_module("petsc4py.lib").ImportPETSc()
    if before and not _arrays_are_mapped():
        for option, value in USUAL_MALLOC.items():
            ctypes.CDLL(None).mallopt(option, value)
    return petsc


def _arrays_are_mapped() -> bool:
    """Whether glibc gives a large array pages of its own, behind a header of 16 bytes."""
    return bool(np.empty(2**26, np.uint8).ctypes.data % mmap.PAGESIZE == 16)


def started(ranks: Ranks) -> Any:
    """The PETSc module, started on these ranks together so that -log_view covers them all."""
    from mpi4py import MPI

    petsc = _petsc()
    running = ranks.gather(petsc.Sys.isInitialized())
    whole_job = ranks.size == MPI.COMM_WORLD.size and not any(running)
    comm = MPI.COMM_WORLD if whole_job else MPI.COMM_SELF
    if not running[ranks.rank]:
        import_module("petsc4py").init(["wxctl", "-no_signal_handler"], comm=comm)
    return petsc


class Smooth(Protocol):
    """A convex function, called by all ranks together with whole vectors."""

    ranks: Ranks
    size: int
    flops: float  # this rank's, for a product with the Hessian

    def value_and_gradient(self, point: Array) -> tuple[float, Array]: ...

    def hessian(self, point: Array) -> tuple[Operator, Operator]:
        """Its product with a vector, and an approximate inverse."""


def minimise(function: Smooth, tolerance: float, steps: int) -> tuple[Array, str]:
    """The point that TAO reaches from zero, and why an iteration diverged, if one did.

    It stops at a gradient of `tolerance`. Each linear solve may take `steps` iterations.
    """
    try:
        with ExitStack() as owner:
            return _Newton(function, owner).solve(tolerance, steps)
    except _petsc().Error as error:
        lines = (line.partition("] ")[2] for line in str(error).splitlines())
        cause = "; ".join(line for line in lines if line and "() at " not in line)
        raise WxctlError(f"PETSc failed; check PETSC_OPTIONS: {cause or error}") from error


class _Newton:
    """PETSc's vectors are split over the ranks, and its matrix is a shell over their columns."""

    def __init__(self, function: Smooth, owner: ExitStack) -> None:
        petsc, ranks = started(function.ranks), function.ranks
        self._function, self._failure = function, ""
        self._share = share = ranks.share(function.size)
        comm = petsc.COMM_SELF if ranks.size == 1 else ranks.comm

        def owned(handle: Any) -> Any:
            owner.callback(handle.destroy)  # collective, so not left to the garbage collector
            return handle

        # TAO shifts a Hessian whose solve has diverged, but by then it has been told to stop.
        shell = SimpleNamespace(mult=self._multiply, shift=lambda *_: None)
        sizes = share.stop - share.start, function.size
        hessian = owned(petsc.Mat().createPython((sizes, sizes), shell, comm))
        hessian.setUp()
        self._point, gradient = map(owned, hessian.createVecs())
        self._point.set(0)
        self._tao = tao = owned(petsc.TAO().create(comm))
        tao.setType("nls")
        tao.setSolution(self._point)
        tao.setObjectiveGradient(self._evaluate, gradient)
        tao.setHessian(self._linearise, hessian)
        tao.setMaximumIterations(NEWTON_STEPS)
        tao.setMonitor(self._watch)
        self._ksp = ksp = owned(tao.getKSP())
        ksp.setOptionsPrefix(None)  # so that -ksp_monitor needs no -tao_nls_ before it
        ksp.setType("cg")
        ksp.setNormType(petsc.KSP.NormType.NORM_UNPRECONDITIONED)
        preconditioner = owned(ksp.getPC())
        preconditioner.setType("python")
        preconditioner.setPythonContext(SimpleNamespace(apply=self._precondition))

    def solve(self, tolerance: float, steps: int) -> tuple[Array, str]:
        tao, ksp = self._tao, self._ksp
        # The residual of conjugate gradients may rise by any factor on its way down.
        ksp.setTolerances(rtol=0.0, atol=tolerance / 2, divtol=1e30, max_it=steps)
        tao.setTolerances(gatol=tolerance, grtol=0.0, gttol=0.0)
        tao.setFromOptions()
        tao.solve()
        reason = _named(type(tao), tao.getConvergedReason())
        if reason.startswith("DIVERGED") and reason not in UNFINISHED:
            self._failure = self._failure or f"TAO ended with {reason}"
        return self._whole(self._point), self._failure

    def _whole(self, vector: Any) -> Array:
        return np.concatenate(self._function.ranks.gather(vector.array_r.copy()))

    def _evaluate(self, _tao: Any, point: Any, gradient: Any) -> float:
        value, whole = self._function.value_and_gradient(self._whole(point))
        gradient.array[:] = whole[self._share]
        return value

    def _linearise(self, _tao: Any, point: Any, *_matrices: Any) -> None:
        self._product, self._inverse = self._function.hessian(self._whole(point))

    def _multiply(self, _matrix: Any, vector: Any, image: Any) -> None:
        image.array[:] = self._product(self._whole(vector))[self._share]
        _petsc().Log.logFlops(self._function.flops)

    def _precondition(self, _preconditioner: Any, vector: Any, image: Any) -> None:
        image.array[:] = self._inverse(self._whole(vector))[self._share]

    def _watch(self, tao: Any) -> None:
        if tao.getType() == "nls" and (reason := self._ksp.getConvergedReason()) < 0:
            self._failure = f"KSP ended with {_named(type(self._ksp), reason)}"
            tao.setConvergedReason(_reasons(type(tao))["DIVERGED_USER"])


def _reasons(solver: type) -> dict[str, Any]:
    return dict(vars(getattr(solver, "ConvergedReason", None) or solver.Reason))  # type: ignore[attr-defined]


def _named(solver: type, reason: int) -> str:
    return next((name for name, code in _reasons(solver).items() if code == reason), str(reason))
