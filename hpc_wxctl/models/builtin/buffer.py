"""The zone along the sides and under the lid in which the air is nudged back (Davies 1976)."""

import numpy as np

from hpc_wxctl.case.builtin import Buffer
from hpc_wxctl.core.grid import Array
from hpc_wxctl.models.builtin.air import MOMENTUM_AXES, UNITS
from hpc_wxctl.models.builtin.mesh import Mesh

NUDGED_WITH = {"MOMX": "U", "MOMY": "V", "MOMZ": "W", "DENS": "THETA", "RHOT": "THETA"}


def nudging_rates(mesh: Mesh, buffer: Buffer) -> dict[str, Array]:
    """In 1/s, for each of the state's variables."""
    return {
        name: _rate(mesh, buffer, MOMENTUM_AXES.get(name))
        * (NUDGED_WITH.get(name, name) in buffer.variables)
        for name in UNITS
    }


def _rate(mesh: Mesh, buffer: Buffer, staggered: int | None) -> Array:
    """It rises linearly towards a side, and as a squared sine towards the lid."""
    z, *sides = mesh.points(staggered)
    depth = _depth(mesh.faces[-1] - z, buffer.z)
    rate = np.sin(np.pi / 2 * depth)[:, None, None] ** 2 / (buffer.lid_time or buffer.time)
    for axis, (points, width) in enumerate(zip(sides, (buffer.y, buffer.x), strict=True), 1):
        first, last = mesh.edges(axis)[[0, -1]]
        depth = _depth(np.minimum(points - first, last - points), width) * (len(points) > 1)
        rate = np.maximum(rate, (depth[:, None] if axis == 1 else depth) / buffer.time)
    return rate


def _depth(distance: Array, width: float) -> Array:
    """From 0 at the zone's inner edge to 1 at the boundary."""
    return np.maximum(1 - distance / width, 0) if width else np.zeros_like(distance)
