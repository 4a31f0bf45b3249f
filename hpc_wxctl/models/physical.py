"""Changes in physical units: what they do to a model's own variables, and what they take.

THETA adds ρ·Δθ to RHOT, and U, V and W add ρ·Δu to a momentum, with the density on that face.
Density and water are held, so a wind leaves the pressure alone, and heating raises it by
Δp/p = ΔT/T = (cp/cv)·Δθ/θ: about 470 Pa for 1 K near the ground, which leaves as sound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from hpc_wxctl.core.amounts import BY_CELL, LISTED_CELLS, TOTALS, Totals, joined
from hpc_wxctl.core.grid import NOMINAL, Array, Field, Increment, Indices, Patch
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.protocol import Model

R_DRY, R_VAPOUR = 287.04, 461.5
CP_DRY, CP_VAPOUR, C_LIQUID, C_ICE = 1004.64, 1846.0, 4218.0, 2106.0
LATENT_HEAT = 2.501e6
REFERENCE_PRESSURE = 1e5
REFERENCE_TEMPERATURE = 280.0  # of the perturbation energy

PRODUCTS = {"THETA": "RHOT", "U": "MOMX", "V": "MOMY", "W": "MOMZ"}  # with the density
PHYSICAL = {product: name for name, product in PRODUCTS.items()}
AXES = {"MOMX": "x", "MOMY": "y", "MOMZ": "z"}
LIQUID, ICE = ("QC", "QR"), ("QI", "QS", "QG", "QH")
WATER = ("QV", *LIQUID, *ICE)
ACCOUNTED = (*PRODUCTS, *PHYSICAL, *WATER)


class Mixture(NamedTuple):
    """The gas constant and heat capacity of air with its water, in J/(kg K)."""

    gas_constant: Array
    heat_capacity: Array

    @classmethod
    def of(cls, vapour: Array, liquid: Array | float = 0.0, ice: Array | float = 0.0) -> Mixture:
        dry = 1 - vapour - liquid - ice
        return cls(
            dry * R_DRY + vapour * R_VAPOUR,
            dry * CP_DRY + vapour * CP_VAPOUR + liquid * C_LIQUID + ice * C_ICE,
        )

    @property
    def gamma(self) -> Array:
        return self.heat_capacity / (self.heat_capacity - self.gas_constant)

    def pressure(self, rhot: Array) -> Array:
        return REFERENCE_PRESSURE * (rhot * self.gas_constant / REFERENCE_PRESSURE) ** self.gamma

    def rhot(self, pressure: Array) -> Array:
        ratio = (pressure / REFERENCE_PRESSURE) ** (1 / self.gamma)
        return REFERENCE_PRESSURE / self.gas_constant * ratio


class Air:
    """A model's state at one time, with THETA, U, V and W beside its own variables.

    Each of those is read once, when it is first needed. A momentum whose coordinates are not the
    density's lies on each cell's far face.
    """

    def __init__(
        self, variables: Iterable[str], read: Callable[[str], Field], periodic: str = ""
    ) -> None:
        self._own, self._reader, self._periodic = tuple(variables), read, periodic
        self._fields: dict[str, Field] = {}
        self._derived = {
            name: product
            for name, product in PRODUCTS.items()
            if name not in self._own and {product, "DENS"} <= set(self._own)
        }
        self.variables = (*self._own, *self._derived)

    def field(self, name: str) -> Field:
        """Any of `variables`, with its energy."""
        field = self._read(self._derived.get(name, name))
        if name in self._derived:
            density = self.density(field.name)
            field = replace(
                field,
                name=name,
                values=field.values / density,
                units="K" if name == "THETA" else "m/s",
                non_negative=False,
                mass=None if field.volume is None else field.volume * density,
            )
        return replace(field, energy=self._energy(field))

    def density(self, name: str) -> Array:
        """On the points of one of the model's own variables."""
        shape = self._read(name).values.shape
        return self._density(name, np.arange(np.prod(shape))).reshape(shape)

    def converted(self, increment: Increment) -> Increment:
        """In the model's own variables, and taking no more water than there is."""
        total = NOMINAL
        for name, (cells, amounts) in increment.patches.items():
            own = self._derived.get(name, name)
            if name in self._derived:
                amounts = amounts * self._density(own, cells)
            elif self._stops_at_zero(name):
                amounts = np.maximum(amounts, -np.maximum(self._at(name, cells), 0))
            total += Increment({own: Patch(cells, amounts)})
        return total

    def gradient(
        self, increment: Increment, by_own: Mapping[str, Array], names: Iterable[str]
    ) -> dict[str, Array]:
        """The transpose of `converted`, about this increment, for some of `variables`."""
        gradient, taken = {}, self.converted(increment).patches
        for name in names:
            own = self._derived.get(name, name)
            gradient[name] = by_own[own] * (self.density(own) if name in self._derived else 1.0)
            if name in increment.patches and self._stops_at_zero(name):
                cells, amounts = increment.patches[name]
                gradient[name].flat[cells[taken[name].amounts > amounts]] = 0
        return gradient

    def account(self, time: float, increment: Increment) -> dict[str, Array]:
        """What the increment takes from this state, as diagnostics for `amounts.joined`."""
        patches = self.converted(increment).patches
        patches = {name: each for name, each in patches.items() if name in ACCOUNTED}
        if not patches or any(self._read(name).mass is None for name in (*patches, "DENS")):
            return {}
        cells = reduce(np.union1d, (patch.cells for patch in patches.values()))
        change = {name: np.zeros(len(cells)) for name in (*PRODUCTS, "kinetic", "water")}
        added = removed = 0.0
        for name, (own, amounts) in patches.items():
            places = np.searchsorted(cells, own)
            if name in WATER:
                water = amounts * self._mass(name, own)
                change["water"][places] += water
                added, removed = np.add((added, removed), _by_sign(water))
            elif name in PHYSICAL:
                change[PHYSICAL[name]][places] += amounts / self._density(name, own)
            else:
                change[name][places] += amounts
        for wind in "UVW":
            if (moved := change[wind] != 0).any():
                mass = self._mass(PRODUCTS[wind] if PRODUCTS[wind] in patches else wind, cells)
                change["kinetic"][moved] += (mass * change[wind] ** 2 / 2)[moved]
        heat = self._heat(cells, change["THETA"]) if change["THETA"].any() else 0 * change["THETA"]
        totals = Totals(time, *_by_sign(heat), change["kinetic"].sum(), added, removed)
        account = {TOTALS: np.array([totals])}
        if len(cells) <= LISTED_CELLS:
            place = np.unravel_index(cells, self._read("DENS").values.shape)
            *physical, kinetic, water = change.values()
            columns = np.full(len(cells), time), *place, *physical, heat, kinetic, water
            account[BY_CELL] = np.column_stack(columns)
        return account if np.isfinite(totals).all() else {}

    def _read(self, name: str) -> Field:
        if name not in self._fields:
            self._fields[name] = self._reader(name)
        return self._fields[name]

    def _stops_at_zero(self, name: str) -> bool:
        return name not in ("DENS", "RHOT", *self._derived) and self._read(name).non_negative

    def _at(self, name: str, cells: Indices) -> Array:
        return self._read(name).values.take(cells)

    def _density(self, name: str, cells: Indices) -> Array:
        """On a face, the mean of its two cells; at the lid or an open side, that of its one."""
        field, density, axis = self._read(name), self._read("DENS"), AXES.get(name)
        if not axis or np.array_equal(getattr(field, axis), getattr(density, axis)):
            return self._at("DENS", cells)
        shape = density.values.shape
        beyond = np.array(np.unravel_index(cells, shape))
        beyond["zyx".index(axis)] += 1
        others = np.ravel_multi_index(
            tuple(beyond), shape, "wrap" if axis in self._periodic else "clip"
        )
        return (self._at("DENS", cells) + self._at("DENS", others)) / 2

    def _mass(self, name: str, cells: Indices) -> Array:
        field = self._read(name)
        measure = field.volume if name in AXES else field.mass
        assert measure is not None
        return measure.flat[cells] * (self._density(name, cells) if name in AXES else 1)

    def _thermal(self, cells: Indices) -> tuple[Mixture, Array]:
        """The mixture and ρθ."""
        none: Array = np.zeros(len(cells))
        vapour, liquid, ice = (
            sum((self._at(name, cells) for name in phase if name in self._own), none)
            for phase in (["QV"], LIQUID, ICE)
        )
        if "RHOT" in self._own:
            return Mixture.of(vapour, liquid, ice), self._at("RHOT", cells)
        return Mixture.of(vapour, liquid, ice), self._at("DENS", cells) * self._at("THETA", cells)

    @np.errstate(all="ignore")  # a user's model may give these names to other things
    def _heat(self, cells: Indices, warming: Array) -> Array:
        """m·cv·ΔT in J, which is m·cp·(T/θ)·Δθ to first order."""
        (air, rhot), density = self._thermal(cells), self._at("DENS", cells)
        rise = air.pressure(rhot) * np.expm1(air.gamma * np.log1p(density * warming / rhot))
        return self._mass("DENS", cells) / density * rise / (air.gamma - 1)

    @np.errstate(all="ignore")
    def _energy(self, field: Field) -> Array | None:
        """½u'² + ½cp·T'²/Tr + ½L²q'²/(cp·Tr) for one unit, with T' = (T/θ)·Δθ."""
        name, shape = PHYSICAL.get(field.name, field.name), field.values.shape
        if field.mass is None or name not in (*PRODUCTS, "QV"):
            return None
        energy: Array | float = 0.5
        if name == "QV":
            energy = LATENT_HEAT**2 / (2 * CP_DRY * REFERENCE_TEMPERATURE)
        elif name == "THETA":
            air, rhot = self._thermal(np.arange(field.values.size))
            exner = (air.pressure(rhot) / (air.gas_constant * rhot)).reshape(shape)
            energy = CP_DRY * exner**2 / (2 * REFERENCE_TEMPERATURE)
        if field.name in PHYSICAL:
            energy = energy / self.density(field.name) ** 2
        return np.broadcast_to(energy, shape) if np.isfinite(energy).all() else None


def _by_sign(values: Array) -> tuple[float, float]:
    """The sums of those above zero and of those below it, both positive."""
    return values[values > 0].sum(), abs(values[values < 0].sum())


def expected_amounts(model: Model, run: Run) -> dict[str, Array]:
    """The diagnostics of a run that was not made, as if each change met the initial state."""
    surface = model.surface()
    air = Air(model.variables, model.field, surface.periodic if surface else "")
    return joined(air.account(time, each) for time, each in sorted(run.increments.items()))
