"""The air as the core holds it: (variable, slab, level, column), in departures from rest."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.core.grid import Array
from hpc_wxctl.models.builtin.air import DryForm
from hpc_wxctl.models.builtin.particles import Column
from hpc_wxctl.models.physical import (
    C_ICE,
    C_LIQUID,
    CP_DRY,
    CP_VAPOUR,
    R_DRY,
    R_VAPOUR,
    REFERENCE_PRESSURE,
)

RHO_THETA, VAPOUR, RAIN = 1, 5, 7  # among the core's variables; any ice comes after the rain


class Layout:
    """The map from the air to the core's state and back, with their transposes.

    The air's ρθ gives the pressure by itself. With SCALE-RM's thermodynamics the core carries the
    mixture's ρθ instead, which is smaller by the factor 1 + Σ e r over the mixing ratios r. That
    matters at the edge of a cloud, where heat and water are advected by different schemes.
    """

    def __init__(self, resting: DryForm, along_y: bool, settings: BuiltinSettings) -> None:
        self.along_y, column = along_y, Column.of(resting)
        self._frozen = (column.celsius < 0)[:, None] if settings.ice else None
        mixture = settings.microphysics or settings.ice
        self.swelling = _swelling(column.pressure) * bool(mixture)
        self.moist_factor = 1 + self.swelling[0] * resting.vapour
        self.theta = resting.rho_theta / resting.density / self.moist_factor
        self._swelling = self.swelling[: 3 + bool(settings.ice), None, :, None]
        self._rest = np.array([resting.density, resting.density * self.theta])[:, None, :, None]

    def state(self, air: DryForm) -> Array:
        """Rain on cold levels becomes ice, if the core has that."""
        state = self._packed(air)
        if self._frozen is not None:
            ice = state[RAIN] * self._frozen
            state = np.array([*state[:RAIN], state[RAIN] - ice, ice])
        state[RHO_THETA] /= self._factor(state)
        state[:2] -= self._rest
        return state

    def state_adjoint(self, air: DryForm, duals: Iterable[Array]) -> list[DryForm]:
        """Gradients with respect to the air, from those with respect to its state."""
        state = self.state(air)
        factor, slopes, gradients = self._factor(state), self._slopes(state), []
        for dual in duals:
            d_rho_theta = dual[RHO_THETA] / factor
            vapour, cloud, rain, *ice = dual[VAPOUR:] - d_rho_theta * slopes
            if self._frozen is not None:
                rain = np.where(self._frozen, ice[0], rain)
            gradients.append(
                self._unpacked([dual[0], d_rho_theta, *dual[2:VAPOUR], vapour, cloud, rain])
            )
        return gradients

    def air(self, state: Array) -> DryForm:
        """Any ice counts as rain."""
        density, rho_theta = state[:2] + self._rest
        rain = state[RAIN:].sum(axis=0)
        return self._unpacked([density, rho_theta * self._factor(state), *state[2:RAIN], rain])

    def air_adjoint(self, state: Array, gradient: DryForm) -> Array:
        """The gradient with respect to a state, from that with respect to its air."""
        dual = self.alike(gradient)
        dual[VAPOUR:] += dual[RHO_THETA] * self._slopes(state)
        dual[RHO_THETA] *= self._factor(state)
        return dual

    def alike(self, values: DryForm) -> Array:
        """In the state's shape, with the same values for ice as for rain."""
        packed = self._packed(values)
        return packed if self._frozen is None else np.array([*packed, packed[RAIN]])

    def turned(self, planes: Array) -> Array:
        """From (…, y, x) to (…, slab, column), or back."""
        return planes.swapaxes(1, 2) if self.along_y else planes

    def in_slab_order(self, air: DryForm) -> DryForm:
        """The momentum along the slabs comes first. Doing this twice undoes it."""
        if not self.along_y:
            return air
        return air._replace(momentum_x=air.momentum_y, momentum_y=air.momentum_x)

    def _factor(self, state: Array) -> Array:
        return 1 + np.sum(self._swelling * state[VAPOUR:], axis=0)

    def _slopes(self, state: Array) -> Array:
        """Of the air's ρθ in each of the state's mixing ratios."""
        return self._swelling * (state[RHO_THETA] + self._rest[RHO_THETA])

    def _packed(self, air: DryForm) -> Array:
        fields = [self.turned(field).swapaxes(0, 1) for field in self.in_slab_order(air)]
        return np.array(fields, order="C")

    def _unpacked(self, packed: Iterable[Array]) -> DryForm:
        fields = (self.turned(field.swapaxes(0, 1)) for field in packed)
        return self.in_slab_order(DryForm(*fields))


def _swelling(pressure: Array) -> Array:
    """The e of vapour, cloud, rain and ice on each level.

    Water adds to the gas constant R and the heat capacity c_p, and so changes both the pressure of
    a given ρθ, and the exponent in θ = T (p₀ / p)^(R / c_p). This is their first order.
    """
    gas = np.array([R_VAPOUR, 0, 0, 0])[:, None] / R_DRY
    heat = np.array([CP_VAPOUR, C_LIQUID, C_LIQUID, C_ICE])[:, None] / CP_DRY
    return gas + (heat - gas) * R_DRY / CP_DRY * np.log(REFERENCE_PRESSURE / pressure)
