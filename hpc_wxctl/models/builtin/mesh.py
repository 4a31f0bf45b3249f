"""The grid, with momenta on each cell's far faces, and the memory that it needs."""

from __future__ import annotations

import os
import resource
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.limits import BUILTIN_CELLS

SHORTEST_SIDE = 4  # the core's halo
CELL_BYTES = 600  # at the peak of a run


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cell centres `y` and `x`, and each level's top face as if the ground were at 0, in metres."""

    faces: Array
    y: Array
    x: Array
    dy: float
    dx: float
    open: str = ""  # the axes along which the domain does not join itself, such as "yx"
    ground: Array | float = 0.0  # its height, as (y, x)

    @classmethod
    def of(cls, settings: BuiltinSettings) -> Mesh:
        if settings.faces:
            faces = np.array(settings.faces)
        elif settings.nz and settings.top:
            faces = np.linspace(0, settings.top, settings.nz + 1)[1:]
        else:
            faces = paper_faces()
        check_size(len(faces), settings.ny, settings.nx)
        dy, dx = settings.dy, settings.dx or settings.dy
        y, x = (np.arange(settings.ny) + 0.5) * dy, (np.arange(settings.nx) + 0.5) * dx
        mesh = cls(faces, y, x, dy, dx)
        return replace(mesh, open=mesh.sides) if settings.open_sides else mesh

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.faces), len(self.y), len(self.x)

    @property
    def sides(self) -> str:
        """The horizontal axes that have more than one cell."""
        return "y" * (len(self.y) > 1) + "x" * (len(self.x) > 1)

    @property
    def periodic(self) -> str:
        return "".join(axis for axis in self.sides if axis not in self.open)

    @property
    def thickness(self) -> Array:
        return np.diff(self.faces, prepend=0.0)

    @property
    def z(self) -> Array:
        return self.faces - self.thickness / 2

    @property
    def volume(self) -> Array:
        depth = self.thickness[:, None, None] * (1 - self.ground / self.faces[-1])
        return np.broadcast_to(self.dx * self.dy * depth, self.shape)

    @property
    def uniform(self) -> bool:
        spacings = np.diff(self.y), np.diff(self.x)
        return all(np.allclose(each, each[:1], rtol=1e-6) for each in spacings)

    @property
    def heights(self) -> Array:
        return self.altitude(self.z)

    def altitude(self, levels: Array) -> Array:
        """Their (z, y, x) heights. As in SCALE-RM, levels flatten evenly from ground to lid."""
        levels = levels[:, None, None]
        heights = levels + self.ground * (1 - levels / self.faces[-1])
        return np.broadcast_to(heights, (len(levels), *self.shape[1:]))

    def edges(self, axis: int, staggered: bool = False) -> Array:
        """Of the cells along an axis, or of the volumes around their far faces."""
        if axis == 0:
            return np.r_[self.z, self.faces[-1]] if staggered else np.r_[0, self.faces]
        centres, spacing = (self.y, self.dy) if axis == 1 else (self.x, self.dx)
        first, last = np.diff(centres)[[0, -1]] if len(centres) > 1 else (spacing, spacing)
        beyond = np.r_[centres[0] - first, centres, centres[-1] + last]
        return beyond[1:] if staggered else (beyond[:-1] + beyond[1:]) / 2

    def points(self, axis: int | None = None) -> tuple[Array, Array, Array]:
        """The z, y and x of the cell centres, or of each cell's far face along an axis."""
        return (
            self.faces if axis == 0 else self.z,
            self.y + self.dy / 2 if axis == 1 and len(self.y) > 1 else self.y,
            self.x + self.dx / 2 if axis == 2 and len(self.x) > 1 else self.x,
        )


def paper_faces() -> Array:
    """The 97 levels of the paper: from 80 m, growing by 10%; 150 m to 12 km; growing by 15%."""
    return np.cumsum([*(80 * 1.1 ** np.arange(8)), *[150] * 74, *(150 * 1.15 ** np.arange(1, 16))])


def check_size(nz: int, ny: int, nx: int, held: bool = True) -> None:
    """A grid that is only read, and not `held`, may be of any size."""
    if max(nx, ny) < SHORTEST_SIDE or nz < SHORTEST_SIDE:
        raise InputError(
            f"the built-in model needs at least {SHORTEST_SIDE} levels, and as many cells along "
            f"x or y, but has {nx} × {ny} × {nz}"
        )
    if held and nx * ny * nz > BUILTIN_CELLS:
        raise InputError(
            f"{nx} × {ny} × {nz} cells are above the built-in model's limit of {BUILTIN_CELLS:,}"
        )
    if held and (shortage := memory_shortage(CELL_BYTES * nx * ny * nz)):
        raise InputError(f"a run of the built-in model on {nx} × {ny} × {nz} cells {shortage}")


def memory_shortage(needed: int) -> str | None:
    """What is needed and what there is, if this process cannot have so many bytes."""
    limits = {"this machine has": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    for flag, kind in (("-v", resource.RLIMIT_AS), ("-d", resource.RLIMIT_DATA)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits[f"ulimit {flag} allows"] = limit
    with suppress(OSError):  # a scheduler's limit is set on the job's control group or above it
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                limit = int(Path("/sys/fs/cgroup", group, "memory.max").read_text())
                limits[f"the control group {group.name or '/'} allows"] = limit
    source, limit = min(limits.items(), key=lambda each: each[1])
    if needed <= limit:
        return None
    return f"needs about {needed / 1e9:.3g} GB of memory, but {source} {limit / 1e9:.3g} GB"


def on_faces(values: Array, axis: int) -> Array:
    """The mean of each cell and the next. Along z, the last is the lid's, and means nothing."""
    return (values + np.roll(values, -1, axis)) / 2


def on_centres(values: Array, axis: int) -> Array:
    """The mean of each cell's two faces, which is the transpose of `on_faces`."""
    return (values + np.roll(values, 1, axis)) / 2
