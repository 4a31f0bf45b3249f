"""The default guide of a `NamelistModel`: its schemes and air, in the built-in model's terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from hpc_wxctl.case.outputs import Measuring
from hpc_wxctl.case.region import Area
from hpc_wxctl.core.grid import Array
from hpc_wxctl.models import open_model
from hpc_wxctl.models.builtin.air import MOMENTUM_AXES, State
from hpc_wxctl.models.builtin.mesh import Mesh, on_faces
from hpc_wxctl.models.builtin.mirror import Mirror, guide_with, other_grid
from hpc_wxctl.models.physical import PHYSICAL, Mixture
from hpc_wxctl.models.program.atmosphere import (
    CLOUD,
    PRECIPITATION,
    Atmosphere,
    middles,
    temperature,
)
from hpc_wxctl.models.program.forecast import NamelistModel

Key = TypeVar("Key")
_ADVECTIONS = {3: "upwind3", 4: "centred4", 5: "upwind5"}


def mirror(settings: Measuring) -> Mirror:
    model = opened(source := settings.giving([]))
    (keys, lacks), mesh = model.schemes(), mesh_of(model.atmosphere)
    rows, columns = model.settings.area.around(model.outputs.whole, "the model's area")
    area = Area(y=tuple(mesh.y[rows][[0, -1]]), x=tuple(mesh.x[columns][[0, -1]]))
    guide = guide_with(window=model.window.period, area=area, **keys).borrowing(source)
    return Mirror(guide, [*lacks, *other_grid(mesh)])


def opened(settings: Measuring) -> NamelistModel:
    return cast(NamelistModel, open_model(settings))


def left_out(features: Mapping[Key, str], is_on: Callable[[Key], object]) -> list[str]:
    return list(dict.fromkeys(phrase for key, phrase in features.items() if is_on(key)))


def advection(order: int, lacks: list[str]) -> dict[str, Any]:
    """The nearest scheme. What it lacks is added to the list."""
    nearest = order if order in _ADVECTIONS else 5 if order % 2 else 4
    lacks += [f"advection of order {order}, taken as of order {nearest}"] * (nearest != order)
    return {"advection": _ADVECTIONS[nearest]}


def microphysics(is_kessler: bool, lacks: list[str]) -> dict[str, Any]:
    """Likewise. The built-in model's own rain is Kessler's, as Klemp and Wilhelmson have it."""
    if is_kessler:
        return {}
    lacks.append("the microphysics, taken as single-moment with ice")
    return {"microphysics": "tomita", "autoconversion": "berry", "ice": True}


def mesh_of(air: Atmosphere) -> Mesh:
    ground, (_, y, x) = air.ground, air.axes
    dy, dx = (float(np.diff(faces).mean()) for faces in (ground.y_faces, ground.x_faces))
    sides = (axis for axis, cells in zip("yx", (y, x), strict=True) if len(cells) > 1)
    opening = "".join(axis for axis in sides if axis not in ground.periodic)
    return Mesh(air.levels[1:], y, x, dy, dx, opening, air.altitude[0])


def state_of(air: Atmosphere, mesh: Mesh) -> State:
    """With the same pressure, temperature, water and wind, on the mesh's own levels."""
    centres = _regridder(middles(air.altitude), mesh.heights)
    pressure = np.exp(centres(np.log(air.values("PRES"))))
    theta = centres(air.values("THETA"))
    ratios = [np.maximum(centres(air.values(name)), 0) for name in ("QV", CLOUD, PRECIPITATION)]
    vapour, cloud, rain = ratios / (1 + np.sum(ratios, axis=0))
    mixture = Mixture.of(vapour, cloud + rain)
    density = pressure / (mixture.gas_constant * temperature(theta, pressure))
    state = {"DENS": density, "RHOT": mixture.rhot(pressure), "QV": vapour, "QC": cloud, "QR": rain}
    for name, axis in MOMENTUM_AXES.items():
        state[name] = centres(air.values(PHYSICAL[name])) * on_faces(density, axis)
    state["MOMZ"][-1] = 0
    return state


def _regridder(old: Array, new: Array) -> Callable[[Array], Array]:
    """Linear interpolation up each column, from the altitudes `old` to `new`."""
    apart = 2 * np.ptp([old, new]) * np.arange(old[0].size).reshape(old.shape[1:])
    stacked, wanted = ((each + apart).reshape(len(old), -1).T.ravel() for each in (old, new))
    found = np.searchsorted(stacked, wanted).reshape(-1, len(old))
    below = (found - 1 - len(old) * np.arange(len(found))[:, None]).clip(0, len(old) - 2)
    below = below.T.reshape(old.shape)

    def pair(values: Array) -> list[Array]:
        return [np.take_along_axis(values, below + step, 0) for step in (0, 1)]

    low, high = pair(old)
    share = (new - low) / (high - low)
    return lambda values: np.sum(np.multiply(pair(values), [1 - share, share]), axis=0)
