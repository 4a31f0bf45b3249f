"""The fields that an output may take of the built-in model's air, each with its adjoint."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.models.builtin.air import DRY_AIR, GAMMA, UNITS, DryForm
from hpc_wxctl.models.builtin.mesh import on_centres, on_faces
from hpc_wxctl.models.physical import R_DRY, R_VAPOUR

# Values at the cells' centres, and the map from a gradient in them to one in the air.
Diagnosed = tuple[Array, Callable[[Array], DryForm]]


def _only(air: DryForm, **parts: Array) -> DryForm:
    return DryForm(*map(np.zeros_like, air))._replace(**parts)


def _wind(axis: int, air: DryForm) -> Diagnosed:
    name, density = f"momentum_{'zyx'[axis]}", on_faces(air.density, axis)
    wind = getattr(air, name) / density

    def back(dual: Array) -> DryForm:
        d_momentum = on_faces(dual, axis) / density
        d_momentum[-1] *= axis > 0  # no air passes the lid
        return _only(air, density=-on_centres(d_momentum * wind, axis), **{name: d_momentum})

    return on_centres(wind, axis), back


def _speed(air: DryForm, velocity: tuple[float, float] = (0.0, 0.0)) -> Diagnosed:
    (u, back_u), (v, back_v) = (over_ground(name, air, velocity) for name in "UV")
    speed = np.sqrt(u * u + v * v)

    def back(dual: Array) -> DryForm:
        share = dual / np.where(speed > 0, speed, 1)
        return DryForm(*map(np.add, back_u(share * u), back_v(share * v)))

    return speed, back


def _pressure(air: DryForm) -> Diagnosed:
    pressure = DRY_AIR.pressure(air.rho_theta)
    return pressure, lambda dual: _only(air, rho_theta=dual * GAMMA * pressure / air.rho_theta)


def _temperature(air: DryForm) -> Diagnosed:
    gas_constant = R_DRY + R_VAPOUR * air.vapour
    temperature = DRY_AIR.pressure(air.rho_theta) / (air.density * gas_constant)

    def back(dual: Array) -> DryForm:
        d_log = dual * temperature
        return _only(
            air,
            rho_theta=d_log * GAMMA / air.rho_theta,
            density=-d_log / air.density,
            vapour=-d_log * R_VAPOUR / gas_constant,
        )

    return temperature, back


def _of_state(name: str, air: DryForm) -> Diagnosed:
    """THETA, or one of the variables that users control."""
    state = air.as_state()
    values = state["RHOT"] / state["DENS"] if name == "THETA" else state[name]

    def back(dual: Array) -> DryForm:
        own = {name: dual}
        if name == "THETA":
            own = {"RHOT": dual / state["DENS"], "DENS": -dual * values / state["DENS"]}
        return air.as_state_adjoint(state, dict.fromkeys(UNITS, 0 * dual) | own)

    return values, back


FIELDS: dict[str, Callable[[DryForm], Diagnosed]] = {
    **{name: partial(_wind, axis) for axis, name in enumerate("WVU")},
    "WIND": _speed,
    "PRES": _pressure,
    "T": _temperature,
    **{name: partial(_of_state, name) for name in ("THETA", "DENS", "QV", "QC", "QR")},
}


def over_ground(name: str, air: DryForm, velocity: tuple[float, float]) -> Diagnosed:
    """One of those, in a domain that moves with this velocity along y and x."""
    if name == "WIND":
        return _speed(air, velocity)
    values, back = FIELDS[name](air)
    return values + dict(zip("VU", velocity, strict=True)).get(name, 0.0), back
