"""An increment as the core takes it, at the start of a run or in a pause, and its adjoint."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from hpc_wxctl.core.errors import RunFailed
from hpc_wxctl.core.grid import Array, Field, Increment
from hpc_wxctl.models.builtin.air import MOMENTUM_AXES, UNITS, WATER, DryForm, State
from hpc_wxctl.models.builtin.domain import Domain
from hpc_wxctl.models.builtin.integrator import Integrator, Moment, unphysical
from hpc_wxctl.models.builtin.mesh import Mesh, on_centres
from hpc_wxctl.models.physical import PRODUCTS, Air


def air_on(mesh: Mesh, state: State) -> Air:
    """A state as fields, with the physical variables beside its own."""
    volume = mesh.volume
    mass = volume * state["DENS"]

    def field(name: str) -> Field:
        z, y, x = mesh.points(MOMENTUM_AXES.get(name))
        return Field(
            *(name, state[name], z, y, x, UNITS[name]),
            non_negative=name not in MOMENTUM_AXES,
            volume=volume,
            mass=mass,
            height=mesh.altitude(z) - mesh.ground if np.any(mesh.ground) else None,
        )

    return Air(UNITS, field, mesh.periodic)


class FirstChange:
    """Made on the users' grid, before the state is moved to the core's."""

    def __init__(self, domain: Domain, core: Integrator, met: Air, increment: Increment) -> None:
        self._domain, self._met, self._increment = domain, met, increment
        changed = _changed(domain.case, domain.nominal, met.converted(increment))
        self._state = domain.embedded(changed)
        self.account = met.account(0.0, increment)
        self.after = core.beginning(DryForm.of(self._state))

    def back(self, duals: Sequence[DryForm], names: Collection[str]) -> list[State]:
        """Gradients with respect to the increment, from those with respect to the air after it."""
        air, domain = DryForm.of(self._state), self._domain
        by_own = (domain.embedded_adjoint(air.of_adjoint(self._state, dual)) for dual in duals)
        return [self._met.gradient(self._increment, each, names) for each in by_own]


class LaterChange:
    """Moved to the core's grid, and made there. Cells that it leaves alone keep every bit."""

    def __init__(
        self, domain: Domain, core: Integrator, before: Moment, time: float, increment: Increment
    ) -> None:
        self._domain, self._core, self._before = domain, core, before
        self._increment = domain.moved(increment)
        self.time, self.after, self.account = time, before, {}
        if self._increment.patches:
            state, _, changed = self._states()
            difference = np.subtract(DryForm.of(changed), DryForm.of(state))
            self.after = core.shifted(before, DryForm(*difference))
            self.account = air_on(domain.case, domain.seen(state)).account(time, increment)

    def _states(self) -> tuple[State, Air, State]:
        """The state that it meets, that as fields, and the state that it leaves."""
        mesh, state = self._domain.mesh, self._core.air(self._before).as_state()
        met = air_on(mesh, state)
        return state, met, _changed(mesh, state, met.converted(self._increment))

    def back(
        self, duals: Sequence[DryForm], names: Collection[str]
    ) -> tuple[list[DryForm], list[State]]:
        """Gradients with respect to the air before it and to the increment, from those after."""
        (state, met, changed), before = self._states(), self._core.air(self._before)
        after, earlier, gradients = DryForm.of(changed), [], []
        for dual in duals:
            by_own = after.of_adjoint(changed, dual)
            gradient = met.gradient(self._increment, by_own, names)
            gradients.append(self._domain.embedded_adjoint(gradient))
            if self._increment.patches:
                dual = before.as_state_adjoint(state, self._by_state(state, by_own))
            earlier.append(dual)
        return earlier, gradients

    def _by_state(self, state: State, by_changed: State) -> State:
        """What is added depends on the state: on its density, and on how much water there is."""
        gradient = dict(by_changed)
        for name in self._increment.patches:
            change = self._increment.added_to(name, np.zeros(self._domain.mesh.shape))
            if product := PRODUCTS.get(name):
                share, axis = change * by_changed[product], MOMENTUM_AXES.get(product)
                share = share if axis is None else on_centres(share, axis)
                gradient["DENS"] = gradient["DENS"] + share
            elif name in WATER:
                emptied = (change < -state[name]) & (state[name] >= 0)
                gradient[name] = np.where(emptied, 0, by_changed[name])
        return gradient


def _changed(mesh: Mesh, state: State, increment: Increment) -> dict[str, Array]:
    changed = {name: increment.added_to(name, state[name]) for name in increment.patches}
    # An increment leaves no negative water, but the core's advection may have.
    checked = {name: np.maximum(v, 0) if name in WATER else v for name, v in changed.items()}
    if fault := unphysical(mesh, checked):
        raise RunFailed(f"with this increment, {fault}")
    return {**state, **changed}
