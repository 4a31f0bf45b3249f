"""How rain, snow and graupel fall, collect cloud and evaporate, on each level of the resting air.

A law is for a content of 1 g/m³; core/bulk.c scales it to the content of each cell.
"""

from __future__ import annotations

from math import gamma, pi, sqrt
from typing import NamedTuple

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.models.builtin.air import DRY_AIR, GRAVITY, DryForm
from hpc_wxctl.models.physical import LATENT_HEAT, R_DRY, R_VAPOUR, REFERENCE_PRESSURE

CONTENT = 1e-3  # kg/m³
FREEZING = 273.15  # K
SUBLIMATION_HEAT = 2.834e6  # J/kg
STANDARD_DENSITY = 1.28  # kg/m³, of the air in which fall speeds are given
GRAUPEL_RANGE = (213.15, 233.15)  # K, from all snow to all graupel, which needs liquid cloud
CRYSTAL_RADIUS, CRYSTAL_GAIN = 45e-6, 2.34e-10  # m, and the kg from 40 to 50 µm that make it snow


class Column(NamedTuple):
    """The resting air on each level."""

    density: Array
    pressure: Array
    temperature: Array

    @classmethod
    def of(cls, air: DryForm) -> Column:
        pressure = DRY_AIR.pressure(air.rho_theta)
        return cls(
            air.density, pressure, pressure / (air.density * (R_DRY + R_VAPOUR * air.vapour))
        )

    @property
    def celsius(self) -> Array:
        return self.temperature - FREEZING

    def resistances(self, latent_heat: float) -> tuple[Array, Array]:
        """To evaporation: by the conduction of heat, and by the diffusion of vapour."""
        conductivity = 2.428e-2 + 7.47e-5 * self.celsius
        diffusivity = (2.222e-5 + 1.37e-7 * self.celsius) * REFERENCE_PRESSURE / self.pressure
        heat = latent_heat / self.temperature
        return heat / conductivity * (heat / R_VAPOUR - 1), 1 / diffusivity


class Law(NamedTuple):
    """As in core/cloud.h."""

    speed: Array
    collection: Array
    still: Array
    ventilated: Array
    conduction: Array
    diffusion: Array


class Particle(NamedTuple):
    """Spheres with Marshall–Palmer sizes N₀ exp(−λD), which fall at c D^d (Tomita 2008)."""

    intercept: float  # N₀, in 1/m⁴
    density: float  # kg/m³
    speed: float  # c
    power: float  # d
    ventilation: tuple[float, float]
    latent_heat: float

    def law(self, air: Column) -> Law:
        size = (CONTENT / (pi * self.density * self.intercept)) ** 0.25  # 1/λ

        def moment(order: float) -> float:
            return self.intercept * gamma(order + 1) * size ** (order + 1)

        speed = self.speed * np.sqrt(STANDARD_DENSITY / air.density)
        viscosity = (1.718e-5 + 5.28e-8 * air.celsius) / air.density
        still, ventilated = (2 * pi * each for each in self.ventilation)
        return Law(
            speed * moment(3 + self.power) / moment(3),
            speed * pi / 4 * moment(2 + self.power),
            np.full_like(speed, still * moment(1)),
            ventilated * np.sqrt(speed / viscosity) * moment((3 + self.power) / 2),
            *air.resistances(self.latent_heat),
        )


RAIN = Particle(8e6, 1000, 130, 0.5, (0.78, 0.27), LATENT_HEAT)
SNOW = Particle(3e6, 100, 4.84, 0.25, (0.65, 0.39), SUBLIMATION_HEAT)
GRAUPEL_SPEED = sqrt(4 * 400 * GRAVITY / (3 * STANDARD_DENSITY * 0.6))  # for a drag of 0.6
GRAUPEL = Particle(4e6, 400, GRAUPEL_SPEED, 0.5, (0.78, 0.27), SUBLIMATION_HEAT)


def kessler_rain(air: Column) -> Law:
    """Klemp and Wilhelmson's (1978) formulas as SCALE-RM evaluates them, with contents in kg/m³."""
    same = np.ones_like(air.density)
    return Law(
        36.34 * CONTENT**0.1364 * air.density[0] / air.density,
        2.2 * (CONTENT / air.density) ** 0.875,
        1.6 * CONTENT**0.525 * same,
        124.9 * CONTENT ** (0.525 + 0.2046) * same,
        5.4e5 * same,
        2.55e8 * air.density / air.pressure,
    )


def laws(microphysics: str, air: Column) -> Array:
    """The core's `Laws`, as (level, number)."""
    rain = kessler_rain(air) if microphysics == "kessler" else RAIN.law(air)
    graupel = np.interp(air.temperature, GRAUPEL_RANGE, (0, 1))
    ice = graupel * np.array(GRAUPEL.law(air)) + (1 - graupel) * np.array(SNOW.law(air))
    chill = np.minimum(air.celsius, 0)
    sticking = 0.1 * graupel + np.exp(0.025 * chill) * (1 - graupel)
    aggregation = 6e-3 * np.exp(0.06 * chill) + _bergeron_rate(air)
    return np.column_stack([*rain, *ice, sticking, aggregation])


def _bergeron_rate(air: Column) -> Array:
    """How fast crystals grow into snow among droplets, down to −30 °C (Lin et al. 1983)."""
    exponent = (1 / FREEZING - 1 / air.temperature) / R_VAPOUR
    over_ice = 610.78 * np.exp(SUBLIMATION_HEAT * exponent) / (R_VAPOUR * air.temperature)
    excess = np.maximum(np.expm1((LATENT_HEAT - SUBLIMATION_HEAT) * exponent), 0)
    conduction, diffusion = air.resistances(SUBLIMATION_HEAT)
    growth = 4 * pi * CRYSTAL_RADIUS * excess / (conduction + diffusion / over_ice)
    return np.where(air.celsius > -30, growth / CRYSTAL_GAIN, 0)
