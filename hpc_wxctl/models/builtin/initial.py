"""The initial state: a sounding in hydrostatic balance with bubbles, or a SCALE-RM case's."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_wxctl.case.builtin import Bubble, BuiltinSettings, Profile
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.sounding import Sounding, read_sounding
from hpc_wxctl.models.builtin.air import DRY_AIR, GRAVITY, WATER, State
from hpc_wxctl.models.builtin.mesh import Mesh, on_faces
from hpc_wxctl.models.physical import CP_DRY, R_DRY, R_VAPOUR, REFERENCE_PRESSURE, Mixture

if TYPE_CHECKING:
    from hpc_wxctl.models.scale import Restart

log = logging.getLogger(__name__)

BALANCE_PASSES = 40  # each gains about a digit
PROFILE_SPACING = 10.0  # m
HIGHEST_LID = 50_000.0  # m
COLDEST = 120.0  # K
TROPOPAUSE_HUMIDITY = 1 / 3  # as a share of the surface's
ICE_AS_WATER = {"QI": "QC", "QS": "QR", "QG": "QR", "QH": "QR"}


def idealised_state(settings: BuiltinSettings, mesh: Mesh) -> State:
    top = mesh.faces[-1]
    if top > HIGHEST_LID:
        raise InputError(f"the lid at {top:g} m is above the limit of {HIGHEST_LID:g} m")
    if settings.sounding:
        sounding = read_sounding(settings.sounding)
        if sounding.z[-1] < mesh.z[-1]:
            raise InputError(
                f"{settings.sounding} ends at {sounding.z[-1]:g} m, "
                f"below the highest level at {mesh.z[-1]:g} m"
            )
    else:
        sounding = analytic_sounding(settings.profile or Profile(), top)

    theta, ratio, u, v = (
        np.interp(mesh.z, sounding.z, values)
        for values in (sounding.theta, sounding.vapour, sounding.u, sounding.v)
    )
    vapour = ratio / (1 + ratio)
    rhot = _balanced_rhot(mesh, sounding.surface_pressure, theta, Mixture.of(vapour))

    def spread(column: Array) -> Array:
        return np.zeros(mesh.shape) + column[:, None, None]

    bubbles = (Bubble(),) if settings.bubbles is None else settings.bubbles
    density = spread(rhot) / (spread(theta) + sum(_warming(bubble, mesh) for bubble in bubbles))
    return {
        "DENS": density,
        "RHOT": spread(rhot),
        "QV": spread(vapour),
        "MOMX": spread(u) * on_faces(density, 2),
        "MOMY": spread(v) * on_faces(density, 1),
        **{name: np.zeros(mesh.shape) for name in ("QC", "QR", "MOMZ")},
    }


def analytic_sounding(profile: Profile, top: float) -> Sounding:
    """θ rises linearly to the tropopause. Humidity is reckoned from the dry air's pressure."""
    z = np.arange(0, top + PROFILE_SPACING, PROFILE_SPACING)
    within = np.minimum(z, profile.tropopause)
    theta = profile.surface_theta + profile.stability * within / 1000
    surface_exner = (100 * profile.surface_pressure / REFERENCE_PRESSURE) ** (R_DRY / CP_DRY)
    layers = np.diff(within) / on_faces(theta, 0)[:-1]
    exner = surface_exner - GRAVITY / CP_DRY * np.cumsum([0, *layers])
    temperature = theta * exner
    if temperature.min() < COLDEST:
        raise InputError(
            f"the profile is colder than {COLDEST:g} K above "
            f"{z[np.argmax(temperature < COLDEST)]:g} m; raise stability or lower the tropopause"
        )
    # Magnus's formula, as in the core.
    partial = 611.2 * np.exp(17.67 * (temperature - 273.15) / (temperature - 29.65))
    pressure = REFERENCE_PRESSURE * exner ** (CP_DRY / R_DRY)
    drying = 1 - (1 - TROPOPAUSE_HUMIDITY) * within / profile.tropopause
    partial *= profile.surface_humidity * drying
    vapour = np.minimum.accumulate(R_DRY / R_VAPOUR * partial / (pressure - partial))
    theta *= np.exp(GRAVITY * (z - within) / (CP_DRY * temperature))
    wind = profile.wind * np.minimum(z / profile.shear_depth, 1)
    return Sounding(100 * profile.surface_pressure, z, theta, vapour, np.zeros_like(z), wind)


def _balanced_rhot(mesh: Mesh, surface_pressure: float, theta: Array, air: Mixture) -> Array:
    """The ρθ at which the core's own differences give ∂p/∂z = −ρg."""
    gaps = np.diff(mesh.z, prepend=0.0)
    pressure = np.full(len(gaps), surface_pressure)
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(BALANCE_PASSES):
            density = air.rhot(pressure) / theta
            weight = GRAVITY * gaps * (density + np.r_[density[0], density[:-1]]) / 2
            pressure = surface_pressure / np.cumprod(1 + weight / pressure)
        temperature = pressure / (density * air.gas_constant)
    if not temperature.min() > COLDEST:
        raise InputError(f"the sounding is colder than {COLDEST:g} K below the lid; lower the lid")
    return air.rhot(pressure)


def dried(mesh: Mesh, state: State) -> State:
    """With no water, but the same θ, surface pressure and hydrostatic balance."""
    kappa, theta = R_DRY / CP_DRY, state["RHOT"] / state["DENS"]
    pressure = Mixture.of(state["QV"], state["QC"] + state["QR"]).pressure(state["RHOT"])
    virtual = DRY_AIR.rhot(pressure) / state["DENS"]
    weight = GRAVITY / CP_DRY * mesh.thickness[:, None, None] * (1 / theta - 1 / virtual)
    exner = (pressure / REFERENCE_PRESSURE) ** kappa - np.cumsum(weight, axis=0) + weight / 2
    rhot = DRY_AIR.rhot(REFERENCE_PRESSURE * exner ** (1 / kappa))
    return {**state, "RHOT": rhot, "DENS": rhot / theta, **dict.fromkeys(WATER, 0 * rhot)}


def _warming(bubble: Bubble, mesh: Mesh) -> Array:
    def squared(points: Array, spacing: float, centre: float | None, radius: float) -> Array:
        if len(points) == 1:
            return np.zeros(1)
        period = len(points) * spacing
        offset = points - (period / 2 if centre is None else centre)
        return (((offset + period / 2) % period - period / 2) / radius) ** 2

    distance = np.sqrt(
        ((mesh.z[:, None, None] - bubble.z) / bubble.radius_z) ** 2
        + squared(mesh.y, mesh.dy, bubble.y, bubble.radius_y)[:, None]
        + squared(mesh.x, mesh.dx, bubble.x, bubble.radius_x)
    )
    if distance.min() >= 1:
        raise InputError(f"the bubble at z = {bubble.z:g} m holds no cell; lengths are in metres")
    return np.where(distance < 1, bubble.theta * np.cos(np.pi / 2 * distance) ** 2, 0)


def restart_mesh(restart: Restart, open_sides: bool) -> Mesh:
    """The interior grid. Its sides are periodic, unless `open_sides` lets the case say."""
    y, x, levels = restart.tiles.read("y", "x", "zh")
    dy, dx = (_spacing(y if len(y) > 1 else x), _spacing(x if len(x) > 1 else y))
    mesh = Mesh(levels[1:], y, x, dy, dx, ground=restart.ground)
    opened = "".join(axis for axis in mesh.sides if axis not in restart.config.periodic)
    if opened and not open_sides:
        log.warning(
            "%s is open along %s; the built-in model makes it periodic, unless open_sides = true",
            restart.config.path,
            " and ".join(sorted(opened)),
        )
    return replace(mesh, open=opened) if open_sides else mesh


def _spacing(centres: Array) -> float:
    return float(centres[-1] - centres[0]) / max(len(centres) - 1, 1)


def restart_values(restart: Restart, name: str) -> Array:
    """Ice counts as cloud or rain. Water that the case does not carry is zero."""
    values = np.zeros((restart.config.levels, *restart.config.cells))
    for part in (name, *(ice for ice, water in ICE_AS_WATER.items() if water == name)):
        if part in restart.variables or name not in WATER:
            values += restart.field(part).values
    return values
