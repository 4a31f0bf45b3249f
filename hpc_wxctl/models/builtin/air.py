"""Moist air in SCALE-RM's variables, which users control, and in those the core integrates.

SCALE-RM's density, momenta and humidities count the water in, and its θ is defined with the
mixture's gas constant and heat capacity. The core follows the dry air, as Klemp, Skamarock and
Dudhia (2007) do. The two forms agree on pressure, temperature, wind and the mass of each part.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.models.builtin.mesh import on_centres, on_faces
from hpc_wxctl.models.physical import (
    C_LIQUID,
    CP_DRY,
    CP_VAPOUR,
    R_DRY,
    R_VAPOUR,
    REFERENCE_PRESSURE,
    Mixture,
)

GRAVITY = 9.80665
GAMMA = CP_DRY / (CP_DRY - R_DRY)

WATER = ("QV", "QC", "QR")
CONSTANTS = (R_VAPOUR, CP_VAPOUR), (0, C_LIQUID), (0, C_LIQUID)  # R and cp of each
MOMENTUM_AXES = {"MOMX": 2, "MOMY": 1, "MOMZ": 0}
UNITS = {
    "DENS": "kg/m3",
    "RHOT": "kg/m3*K",
    **dict.fromkeys(WATER, "kg/kg"),
    **dict.fromkeys(MOMENTUM_AXES, "kg/m2/s"),
}

State = Mapping[str, Array]  # (z, y, x) arrays under the names in UNITS


DRY_AIR = Mixture.of(np.zeros(()))


class DryForm(NamedTuple):
    """Dry density, ρθ of the dry air at the same pressure, dry momenta and mixing ratios."""

    density: Array
    rho_theta: Array
    momentum_x: Array
    momentum_y: Array
    momentum_z: Array
    vapour: Array
    cloud: Array
    rain: Array

    @classmethod
    def of(cls, state: State) -> DryForm:
        liquid = state["QC"] + state["QR"]
        dry_share = 1 - state["QV"] - liquid
        density = state["DENS"] * dry_share
        pressure = Mixture.of(state["QV"], liquid).pressure(state["RHOT"])
        momenta = [
            state[name] * on_faces(density, axis) / on_faces(state["DENS"], axis)
            for name, axis in MOMENTUM_AXES.items()
        ]
        momenta[-1][-1] = 0  # at the lid
        ratios = [state[name] / dry_share for name in WATER]
        return cls(density, DRY_AIR.rhot(pressure), *momenta, *ratios)

    def of_adjoint(self, state: State, dual: DryForm) -> dict[str, Array]:
        """The transpose of `of`, which made this air from `state`."""
        dry_share = self.density / state["DENS"]
        gradient = {"DENS": np.zeros_like(dry_share)}
        d_density = dual.density.copy()
        for (name, axis), d_momentum in zip(MOMENTUM_AXES.items(), dual[2:5], strict=True):
            moist = on_faces(state["DENS"], axis)
            gradient[name] = d_momentum * on_faces(self.density, axis) / moist
            d_density += on_centres(d_momentum * state[name] / moist, axis)
            gradient["DENS"] -= on_centres(gradient[name] * state[name] / moist, axis)
        gradient["DENS"] += d_density * dry_share

        air = Mixture.of(state["QV"], state["QC"] + state["QR"])
        d_log = dual.rho_theta * self.rho_theta * air.gamma / GAMMA  # of RHOT × the gas constant
        gradient["RHOT"] = d_log / state["RHOT"]
        d_log_gamma = d_log * np.log(state["RHOT"] * air.gas_constant / REFERENCE_PRESSURE)
        d_gas_constant = d_log / air.gas_constant + d_log_gamma * air.gamma / air.heat_capacity
        d_heat_capacity = d_log_gamma * (1 - air.gamma) / air.heat_capacity

        d_dry_share = (
            d_density * state["DENS"] - sum(map(np.multiply, dual[5:], self[5:])) / dry_share
        )
        for name, d_ratio, (gas, heat) in zip(WATER, dual[5:], CONSTANTS, strict=True):
            d_mixture = d_gas_constant * (gas - R_DRY) + d_heat_capacity * (heat - CP_DRY)
            gradient[name] = d_ratio / dry_share - d_dry_share + d_mixture
        return gradient

    def as_state(self) -> State:
        moist = 1 + self.vapour + self.cloud + self.rain
        state = {"DENS": self.density * moist}
        state |= {name: ratio / moist for name, ratio in zip(WATER, self[5:], strict=True)}
        mixture = Mixture.of(state["QV"], state["QC"] + state["QR"])
        state["RHOT"] = mixture.rhot(DRY_AIR.pressure(self.rho_theta))
        for (name, axis), momentum in zip(MOMENTUM_AXES.items(), self[2:5], strict=True):
            state[name] = momentum * on_faces(state["DENS"], axis) / on_faces(self.density, axis)
        return state

    def as_state_adjoint(self, state: State, gradient: State) -> DryForm:
        """The transpose of `as_state`, which made `state` from this air."""
        moist = state["DENS"] / self.density
        d_total, d_density, d_momenta = gradient["DENS"].copy(), np.zeros_like(moist), []
        for name, axis in MOMENTUM_AXES.items():
            total, dry = on_faces(state["DENS"], axis), on_faces(self.density, axis)
            d_momenta.append(gradient[name] * total / dry)
            d_total += on_centres(gradient[name] * state[name] / total, axis)
            d_density -= on_centres(gradient[name] * state[name] / dry, axis)

        air = Mixture.of(state["QV"], state["QC"] + state["QR"])
        d_log = gradient["RHOT"] * state["RHOT"]
        log_pressure = np.log(DRY_AIR.pressure(self.rho_theta) / REFERENCE_PRESSURE)
        d_gas_constant = -d_log * (1 / air.gas_constant + log_pressure / air.heat_capacity)
        d_heat_capacity = d_log * log_pressure * air.gas_constant / air.heat_capacity**2
        d_water = {
            name: gradient[name]
            + d_gas_constant * (gas - R_DRY)
            + d_heat_capacity * (heat - CP_DRY)
            for name, (gas, heat) in zip(WATER, CONSTANTS, strict=True)
        }
        d_moist = d_total * self.density - sum(d_water[n] * state[n] for n in WATER) / moist
        d_ratios = [d_water[name] / moist + d_moist for name in WATER]
        d_rho_theta = d_log * GAMMA / (air.gamma * self.rho_theta)
        return DryForm(d_density + d_total * moist, d_rho_theta, *d_momenta, *d_ratios)
