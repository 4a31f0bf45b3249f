"""An increment as the core takes it, at the start of a run or in a pause, and its adjoint."""

from __future__ import annotations

from collections.abc import Collection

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
        self._domain, self._layout, self._met, self._increment = domain, core.layout, met, increment
        changed = _changed(domain.case, domain.nominal, met.converted(increment))
        self._state = domain.embedded(changed)
        self.account = met.account(0.0, increment)
        self.after = core.beginning(DryForm.of(self._state))

    def back(self, duals: Array, names: Collection[str]) -> list[State]:
        """Gradients with respect to the increment, from the core's after it."""
        air, domain = DryForm.of(self._state), self._domain
        by_air = self._layout.state_adjoint(air, duals)
        by_own = (domain.embedded_adjoint(air.of_adjoint(self._state, each)) for each in by_air)
        return [self._met.gradient(self._increment, each, names) for each in by_own]


class LaterChange:
    """Moved to the core's grid, and made there. Cells that it leaves alone keep every bit."""

    def __init__(
        self, domain: Domain, core: Integrator, before: Moment, time: float, increment: Increment
    ) -> None:
        self._domain, self._layout, self._before = domain, core.layout, before.departures
        self._increment = domain.moved(increment)
        self.time, self.after, self.account = time, before, {}
        if self._increment.patches:
            state, _, changed = self._states()
            new, old = (core.layout.state(DryForm.of(each)) for each in (changed, state))
            self.after = before._replace(departures=before.departures + (new - old))
            self.account = air_on(domain.case, domain.seen(state)).account(time, increment)

    def _states(self) -> tuple[State, Air, State]:
        """The state that it meets, that as fields, and the state that it leaves."""
        mesh, state = self._domain.mesh, self._layout.air(self._before).as_state()
        met = air_on(mesh, state)
        return state, met, _changed(mesh, state, met.converted(self._increment))

    def back(self, duals: Array, names: Collection[str]) -> tuple[Array, list[State]]:
        """The core's gradients before it, and those with respect to the increment."""
        (state, met, changed), layout = self._states(), self._layout
        before, after = layout.air(self._before), DryForm.of(changed)
        by_own = [after.of_adjoint(changed, each) for each in layout.state_adjoint(after, duals)]
        gradients = [
            self._domain.embedded_adjoint(met.gradient(self._increment, each, names))
            for each in by_own
        ]
        if self._increment.patches:
            by_new = (before.as_state_adjoint(state, self._by_state(state, own)) for own in by_own)
            gains = map(np.subtract, by_new, layout.state_adjoint(before, duals))
            duals = duals + [layout.air_adjoint(self._before, DryForm(*gain)) for gain in gains]
        return duals, gradients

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
