"""Two dry test cases with published answers, on the built-in model."""

from typing import NamedTuple

import numpy as np

from hpc_wxctl.case.builtin import Bubble, BuiltinSettings, Profile
from hpc_wxctl.core.grid import NOMINAL, Array, Increment
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.air import DRY_AIR as AIR
from hpc_wxctl.models.builtin.air import R_DRY
from hpc_wxctl.models.builtin.mesh import on_faces

THETA = 300.0
NEUTRAL = Profile(
    surface_pressure=1000, surface_theta=THETA, stability=0, surface_humidity=0, wind=0
)
# The 25 m reference solution of Straka et al. (1993), in m, K and m/s.
STRAKA = {
    "front": 15537.0, "θ′ min": -9.77, "u max": 36.46, "u min": -15.19, "w max": 12.93,
    "w min": -15.95,
}  # fmt: skip
# The dry thermal of Bryan and Fritsch (2002), at 100 m.
BRYAN_FRITSCH = {"θ′ max": 2.07, "w max": 14.54, "w min": -8.58}


class Result(NamedTuple):
    """θ′ as (z, y), and the figures by which the case is compared."""

    theta: Array
    figures: dict[str, float]


def density_current(spacing: float) -> Result:
    """A blob 15 K colder in temperature falls and spreads for 900 s."""
    model = _slice(51_200, 6400, spacing, 900, 75, ())
    z, y = model.mesh.z[:, None, None], model.mesh.y[:, None] - 25_600
    distance = np.minimum(np.hypot(y / 4000, (z - 3000) / 2000), 1)
    pressure, density = AIR.pressure(model.state["RHOT"]), model.state["DENS"]
    temperature = pressure / (R_DRY * density) - 15 * (1 + np.cos(np.pi * distance)) / 2
    result = _run(model, Increment.of({"DENS": pressure / (R_DRY * temperature) - density}))
    ground = result.theta[0]
    last = np.flatnonzero(ground < -1)[-1]
    front = np.interp(-1, ground[last : last + 2], y[last : last + 2, 0])
    return Result(result.theta, {"front": float(front)} | result.figures)


def thermal(spacing: float, diffusivity: float = 0) -> Result:
    """A bubble 2 K warmer rises for 1000 s. Only with diffusion has it a limit to converge to."""
    bubble = Bubble(theta=2, z=2000, radius_y=2000, radius_z=2000)
    return _run(_slice(20_000, 10_000, spacing, 1000, diffusivity, (bubble,)), NOMINAL)


def difference(coarse: Array, fine: Array) -> float:
    """The root-mean-square difference from a finer field, averaged onto the coarse cells."""
    (nz, ny), ratio = coarse.shape, len(fine) // len(coarse)
    return float(np.sqrt(np.mean((coarse - fine.reshape(nz, ratio, ny, ratio).mean((1, 3))) ** 2)))


def _slice(
    width: float,
    top: float,
    spacing: float,
    duration: float,
    diffusivity: float,
    bubbles: tuple[Bubble, ...],
) -> BuiltinModel:
    table = {"ny": round(width / spacing), "dy": spacing, "nz": round(top / spacing), "top": top}
    table |= {"duration": duration, "diffusivity": diffusivity, "sponge": 0}
    return BuiltinModel(BuiltinSettings(kind="builtin", profile=NEUTRAL, bubbles=bubbles, **table))


def _run(model: BuiltinModel, increment: Increment) -> Result:
    air = model.forecast(increment).air
    theta = (air.rho_theta / air.density - THETA)[..., 0]
    right_half = slice(len(model.mesh.y) // 2, None)
    fields = {
        "θ′": theta,
        "u": (air.momentum_y / on_faces(air.density, 1))[:, right_half],
        "w": air.momentum_z / on_faces(air.density, 0),
    }
    figures = {}
    for name, values in fields.items():
        figures |= {f"{name} max": float(values.max()), f"{name} min": float(values.min())}
    return Result(theta, figures)
