"""The compiled core, whose interface is core/cloud.h, and how long its steps are."""

import ctypes
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.limits import BUILTIN_STEPS
from hpc_wxctl.models.builtin.air import DRY_AIR, GAMMA, DryForm
from hpc_wxctl.models.builtin.mesh import Mesh

LIBRARY = Path(__file__).with_name("cloud.core.so")
OUT_OF_MEMORY = -1
LEVEL = (
    *("thickness", "density", "theta", "vapour", "wind_along", "wind_across"),
    *("sponge", "mixing_length", "moist_factor", "swelling"),
)
SINGLE = "_single"  # ends the name of an instruction set that works in single precision

COURANT_LIMIT = 1.42  # of third-order Runge–Kutta with fifth-order advection (WS2002)
DIFFUSION_LIMIT = 0.5  # of K Δt Σ 1/Δ²
DECAY_LIMIT = 0.8  # of Δt times the rate of numerical diffusion, which acts in three directions
SOUND_MARGIN = 0.942  # share of the sound step's limit, a Courant number of 1 / √(1 + 2 damping)
WEAK_DAMPING, STRONG_DAMPING = 0.1, 0.5  # of divergence; stable up to Mach 0.17 and 0.3
STRONG_WIND = 20.0  # m/s
STORM_WIND = 50.0  # m/s, added to the initial wind, that the chosen step is to bear
STORM_UPDRAFT = 42.0  # m/s, likewise
ROUNDING = 1e-9


class Schemes(ctypes.Structure):
    _fields_ = (
        ("advection", ctypes.c_int),
        ("turbulence", ctypes.c_int),
        ("limiter", ctypes.c_int),
        ("ice", ctypes.c_int),
        ("numerical_diffusion", ctypes.c_double),
        ("droplets", ctypes.c_double),
        ("phase_change", ctypes.c_double),
        ("laws", ctypes.c_void_p),
    )


class Setup(ctypes.Structure):
    _fields_ = (
        ("slabs", ctypes.c_int),
        ("levels", ctypes.c_int),
        ("columns", ctypes.c_int),
        ("steps", ctypes.c_int),
        ("sound_steps", ctypes.c_int * 3),
        ("threads", ctypes.c_int),
        ("spacing_along", ctypes.c_double),
        ("spacing_across", ctypes.c_double),
        ("time_step", ctypes.c_double),
        ("diffusivity", ctypes.c_double),
        ("courant_limit", ctypes.c_double),
        ("compression_limit", ctypes.c_double),
        ("divergence_damping", ctypes.c_double),
        ("schemes", Schemes),
        ("periods", ctypes.c_double * 4),
        ("target", ctypes.c_void_p),
        ("relaxation", ctypes.c_void_p),
        ("openness", ctypes.c_void_p),
        ("tape_bytes", ctypes.c_size_t),
    )


class Kernel(NamedTuple):
    """The core for one instruction set."""

    advance: Callable[[Setup, Array, Array, Array], int]
    differentiate: Callable[[Setup, Array, Array, Array, int, Array, Array], int]


@cache
def kernels(path: Path = LIBRARY, single: bool = False) -> dict[str, Kernel]:
    """The core, for each instruction set that this processor has, fastest first.

    Those in `single` precision are there only if the compiler and the processor allow.
    """
    try:
        library = ctypes.CDLL(str(path))
        library.cloud_interface_3()
    except (OSError, AttributeError) as error:
        raise WxctlError(
            f"cannot load the built-in model's core ({error}); "
            "install the package again with pip, which compiles it"
        ) from None
    library.cloud_instruction_sets.restype = ctypes.c_char_p
    array = np.ctypeslib.ndpointer(np.float32 if single else np.float64, flags="C")
    found = {}
    for name in library.cloud_instruction_sets().decode().split():
        if name.endswith(SINGLE) != single:
            continue
        advance, differentiate = (library[f"cloud_{part}_{name}"] for part in Kernel._fields)
        advance.argtypes = run = (ctypes.POINTER(Setup), array, array, array)
        differentiate.argtypes = (*run, ctypes.c_int, array, array)
        found[name] = Kernel(advance, differentiate)
    return found


def fastest_kernel(path: Path = LIBRARY, single: bool = False) -> Kernel:
    return next(iter(kernels(path, single).values()))


class Stepping(NamedTuple):
    """`steps` of `time_step` seconds, the sound steps in each stage, and their damping."""

    time_step: float
    steps: int
    sound_steps: tuple[int, ...]
    damping: float


def choose_steps(mesh: Mesh, air: DryForm, duration: float, settings: BuiltinSettings) -> Stepping:
    """Whole steps no longer than the one asked for, or else than one that a storm allows."""
    asked, diffusivity = settings.time_step, settings.diffusivity
    decay = settings.numerical_diffusion or 0
    wind = max(np.abs(flux / air.density).max() for flux in (air.momentum_x, air.momentum_y))
    spacing = min(mesh.dx, mesh.dy)
    curvature = mesh.dx**-2 + mesh.dy**-2 + mesh.thickness.min() ** -2
    limits = {
        f"the initial wind of {wind:.3g} m/s": _quotient(COURANT_LIMIT * spacing, wind),
        f"diffusivity = {diffusivity:g}": _quotient(DIFFUSION_LIMIT, diffusivity * curvature),
        f"numerical_diffusion = {decay:g}": _quotient(DECAY_LIMIT, decay),
    }
    for cause, limit in limits.items():
        if asked and asked > limit:
            raise InputError(
                f"time_step = {asked:g} s is unstable on this grid: {cause} allows {limit:.3g} s"
            )
    bearable = min(
        COURANT_LIMIT * spacing / (wind + STORM_WIND),
        COURANT_LIMIT * float(np.median(mesh.thickness)) / (settings.updraft or STORM_UPDRAFT),
        *(limit / 2 for limit in limits.values()),
    )
    longest = asked or _two_digits(bearable)
    if duration / longest > BUILTIN_STEPS:
        raise InputError(
            f"{duration:g} s in steps of {longest:.3g} s is above the limit of "
            f"{BUILTIN_STEPS:,} steps"
        )
    steps = _whole(duration / longest)
    damping = STRONG_DAMPING if wind > STRONG_WIND else WEAK_DAMPING
    courant = SOUND_MARGIN / math.sqrt(1 + 2 * damping)
    # A slice takes the sound steps of a box, so that it gives what a uniform box gives.
    sound_step = courant / (_sound_speed(air).max() * math.hypot(1 / mesh.dx, 1 / mesh.dy))
    stages = tuple(_whole(duration / steps / share / sound_step) for share in (3, 2, 1))
    return Stepping(duration / steps, steps, stages, damping)


def _sound_speed(air: DryForm) -> Array:
    return np.sqrt(GAMMA * DRY_AIR.pressure(air.rho_theta) / air.density)


def _quotient(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf


def _two_digits(seconds: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return unit * math.floor(seconds / unit + ROUNDING)


def _whole(count: float) -> int:
    return max(1, math.ceil(count - ROUNDING))
