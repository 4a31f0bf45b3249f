"""A case's choice of schemes, as the core takes it, and the other choices beside it."""

from __future__ import annotations

import numpy as np

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.core.grid import Array
from hpc_wxctl.models.builtin.library import Schemes
from hpc_wxctl.models.builtin.mesh import Mesh

ADVECTIONS = ("upwind5", "upwind3", "centred4")  # in the order of core/cloud.h
TURBULENCES = (None, "horizontal", "smagorinsky")  # likewise
DROPLETS = 50.0  # per cm³, as over the sea
SMAGORINSKY_CONSTANT = 0.13
FILTER_WIDTH = 2.0  # cells
KARMAN = 0.4


def core_schemes(settings: BuiltinSettings, time_step: float) -> Schemes:
    """All but the `laws`, which depend on the resting air."""
    # Going a share s of the way in each step Δt lags equilibrium by Δt/s − Δt/2.
    lag = max(settings.phase_lag or 0, time_step / 2)
    return Schemes(
        advection=ADVECTIONS.index(settings.advection or "upwind5"),
        turbulence=TURBULENCES.index(settings.turbulence),
        limiter=bool(settings.limiter),
        ice=bool(settings.ice),
        numerical_diffusion=settings.numerical_diffusion or 0,
        droplets=(settings.droplets or DROPLETS) if settings.autoconversion == "berry" else 0,
        phase_change=time_step / (lag + time_step / 2),
    )


def mixing_length(settings: BuiltinSettings, mesh: Mesh) -> Array:
    """On each level, for flat cells (Scotti et al. 1993) near the ground (Mason, Thomson 1992)."""
    constant = settings.smagorinsky_constant or SMAGORINSKY_CONSTANT
    if settings.turbulence == "horizontal":
        return np.full(len(mesh.z), constant * np.sqrt(mesh.dx * mesh.dy))
    sides = np.sort(np.broadcast_arrays(mesh.dx, mesh.dy, mesh.thickness), axis=0)
    first, second = np.log(sides[:2] / sides[2])
    flatness = np.cosh(np.sqrt(4 / 27 * (first**2 - first * second + second**2)))
    free = constant * FILTER_WIDTH * flatness * np.cbrt(sides.prod(axis=0))
    return 1 / np.hypot(1 / free, 1 / (KARMAN * mesh.z))


def other_schemes(settings: BuiltinSettings) -> dict[str, dict[str, object]]:
    """By name, the keys that give another advection, and those that make rain another way."""
    advection = "centred4" if settings.advection == "upwind3" else "upwind3"
    autoconversion = "kessler" if settings.autoconversion == "berry" else "berry"
    rain: dict[str, object] = {"autoconversion": autoconversion, "droplets": None}
    if settings.microphysics:  # the rest of the scheme that goes with that autoconversion
        berry = autoconversion == "berry"
        rain |= {"microphysics": "tomita" if berry else "kessler", "ice": berry}
    return {advection: {"advection": advection}, autoconversion: rain}
