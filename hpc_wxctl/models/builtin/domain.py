"""A case's grid and state, made to fit a core that is uniform, flat and periodic.

Users see the case's own levels, which follow the ground, on cells that may be coarser than the
case's. The core sees level heights, with no wind inside the terrain, and a margin
of air that is held as it began, which joins the open sides.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_wxctl.case.builtin import Buffer, BuiltinSettings
from hpc_wxctl.case.region import Area
from hpc_wxctl.core.grid import Array, Increment, Mask, Surface
from hpc_wxctl.models.builtin.air import MOMENTUM_AXES, UNITS, DryForm, State
from hpc_wxctl.models.builtin.buffer import nudging_rates
from hpc_wxctl.models.builtin.initial import dried
from hpc_wxctl.models.builtin.mesh import SHORTEST_SIDE, Mesh, check_size, on_faces

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MARGIN = 6  # cells: the reach of advection from either side
FEWEST_LEVELS = 30  # that are left when levels are merged
STRATIFIED = ("DENS", "RHOT", "QV")


def fitted(case: Mesh, read: Callable[[str], Array], max_cells: int | None) -> tuple[Mesh, State]:
    """A uniform grid of so many cells at most, and its state. One variable is read at a time."""
    check_size(*case.shape, held=False)
    mesh = _coarser(case, max_cells or math.prod(case.shape))
    check_size(*mesh.shape)
    if mesh.shape == case.shape and case.uniform:
        return case, {name: read(name) for name in UNITS}

    def averaged(values: Array, staggered: int | None = None) -> Array:
        for axis in range(3 - values.ndim, 3):
            means = overlaps(*(each.edges(axis, axis == staggered) for each in (case, mesh)))
            turned = np.moveaxis(values, axis - 3, 0)
            means = (means @ turned.reshape(len(turned), -1)).reshape(-1, *turned.shape[1:])
            values = np.moveaxis(means, 0, axis - 3)
        return np.ascontiguousarray(values)

    mesh = replace(mesh, ground=averaged(case.ground + np.zeros(case.shape[1:])))
    state = {}
    for name in UNITS:
        values = read(name)
        profile = _profile(case, name, values)
        departure = averaged(values - profile(case.heights), MOMENTUM_AXES.get(name))
        state[name] = _amount(name, profile(mesh.heights) + departure)
    return mesh, state


def covering(case: Surface, mesh: Mesh, area: Area | None) -> Mask:
    """The (y, x) cells of `mesh` that cover those of the case whose centres lie in the area."""
    kept = []
    rows, columns = (area or Area.model_construct()).around(case, "the model's area")
    for axis, inside in enumerate((case.y[rows], case.x[columns]), 1):
        edges = mesh.edges(axis)
        kept.append((edges[1:] > inside[0]) & (edges[:-1] <= inside[-1]))
    return np.outer(*kept)


def _coarser(case: Mesh, max_cells: int) -> Mesh:
    """Each direction gives up the same share of its cells, as far as it can."""
    nz, ny, nx = case.shape
    sides = (ny > 1) + (nx > 1)
    merged = math.ceil((nz * ny * nx / max_cells) ** (1 / (sides + 1)))
    faces = case.faces[:: -max(1, min(merged, nz // FEWEST_LEVELS))][::-1]
    columns = max_cells // len(faces)
    narrow, wide = sorted((ny, nx))
    share = math.sqrt(columns / (ny * nx))
    narrow = min(narrow, max(SHORTEST_SIDE, int(share * narrow)))
    wide = min(wide, max(SHORTEST_SIDE, columns // narrow))
    counts = (narrow, wide) if ny < nx else (wide, narrow)
    (y, dy), (x, dx) = (_divided(case.edges(axis), n) for axis, n in enumerate(counts, 1))
    return Mesh(faces, y, x, dy, dx, case.open)


def _divided(edges: Array, cells: int) -> tuple[Array, float]:
    spacing = float(edges[-1] - edges[0]) / cells
    return edges[0] + (np.arange(cells) + 0.5) * spacing, spacing


def overlaps(old: Array, new: Array) -> csr_array:
    """The matrix that averages the cells between `old` edges over those between `new` ones."""
    from scipy.sparse import csr_array  # late, to spare other cases its start-up

    cuts = np.union1d(old, new)
    cuts = cuts[(max(old[0], new[0]) <= cuts) & (cuts <= min(old[-1], new[-1]))]
    lengths = np.diff(cuts)
    rows, columns = (np.searchsorted(edges, cuts[:-1], "right") - 1 for edges in (new, old))
    shares = lengths / np.bincount(rows, lengths)[rows]
    return csr_array((shares, (rows, columns)), shape=(len(new) - 1, len(old) - 1))


def _profile(mesh: Mesh, name: str, values: Array) -> Callable[[Array], Array | float]:
    """A variable by height. Only departures from it are averaged, so that air at rest stays so."""
    from scipy.interpolate import CubicSpline

    if name not in STRATIFIED:
        return lambda _: 0.0
    j, i = np.unravel_index(np.argmin(mesh.ground), mesh.shape[1:])
    return CubicSpline(mesh.heights[:, j, i], values[:, j, i])


def _amount(name: str, values: Array) -> Array:
    return np.maximum(values, 0) if name in STRATIFIED else values


def _whole_cells(level: Mesh, ground: Array | float) -> Array:
    """1 for a cell whose centre is above the ground, and for a face between two such cells."""
    free = level.heights >= ground
    return np.array([free, *(free & np.roll(free, -1, axis) for axis in (1, 2))], float)


def _cut_cells(level: Mesh, ground: Array | float) -> Array:
    """The share of each cell that is above the ground, and of its far faces along y and x."""
    edges = level.altitude(level.edges(0))
    cells = ground + np.zeros_like(edges[:1])
    grounds = np.array([cells, on_faces(cells, 1), on_faces(cells, 2)])
    return np.clip((edges[1:] - grounds) / np.diff(edges, axis=0), 0, 1)


class Domain:
    """The core's grid and air, and the affine map to them from the state that users change.

    `nudging` is the rate, in 1/s, at which each value returns to the nominal. With rigid walls,
    `openness` is the open share of each cell, and of its far faces along y and x.
    """

    def __init__(self, mesh: Mesh, state: State, settings: BuiltinSettings) -> None:
        self.case, self.nominal, self._shape = mesh, state, mesh.shape
        self._margins = [(0, MARGIN * (axis in mesh.open)) for axis in "zyx"]
        self._levelling: csr_array | None = None
        rates = nudging_rates(mesh, settings.buffer or Buffer(time=1))
        openness = np.ones((3, *mesh.shape))
        if np.any(mesh.ground):
            level = replace(mesh, ground=np.full(mesh.shape[1:], np.min(mesh.ground)))
            openness = (_cut_cells if settings.rigid else _whole_cells)(level, mesh.ground)
            mesh, state = self._levelled(mesh, level, state)
            state |= {name: state[name] * openness[axis] for name, axis in MOMENTUM_AXES.items()}
        for name, axis in MOMENTUM_AXES.items():
            if settings.rigid and "zyx"[axis] in self.case.open:
                np.moveaxis(openness[axis], axis, 0)[-1] = 0
            rates[name][openness[axis] == 0] = np.inf
        self.state = {name: self._joined(values) for name, values in state.items()}
        if settings.dry_inflow:
            beyond, dry = self.padded(np.ones(mesh.shape)) == 0, dried(mesh, self.state)
            self.state = {name: np.where(beyond, dry[name], self.state[name]) for name in dry}
        y, x = (
            np.r_[centres, centres[-1] + spacing * np.arange(1, margin + 1)]
            for centres, spacing, (_, margin) in zip(
                (mesh.y, mesh.x), (mesh.dy, mesh.dx), self._margins[1:], strict=True
            )
        )
        self.mesh = Mesh(mesh.faces, y, x, mesh.dy, mesh.dx)
        order = ("DENS", "RHOT", *MOMENTUM_AXES, "QV", "QC", "QR")
        self.nudging = DryForm(
            *(np.pad(rates[name], self._margins, constant_values=np.inf) for name in order)
        )
        self.openness = [self.padded(each) for each in openness] if settings.rigid else None

    def _levelled(self, mesh: Mesh, level: Mesh, state: State) -> tuple[Mesh, dict[str, Array]]:
        """On the levels of the lowest column, with the air next to the ground carried into it."""
        nz, ny, nx = mesh.shape
        # With the columns laid end to end, and a gap after each, one matrix serves them all.
        stacked = 2 * mesh.faces[-1] * np.arange(ny * nx)[:, None]
        old, new = (each.altitude(each.edges(0)).reshape(nz + 1, -1).T for each in (mesh, level))
        old = np.c_[new[:, 0], old[:, 1:]]
        k, column = np.divmod(np.arange(nz * ny * nx), ny * nx)
        cells = column * (nz + 1) + k
        means = overlaps((old + stacked).ravel(), (new + stacked).ravel())[cells][:, cells]

        buried = level.heights < mesh.ground
        self._levelling = means.multiply(~buried.reshape(-1, 1)).tocsr()
        levelled = {}
        for name, values in state.items():
            profile = _profile(mesh, name, values)
            departure = (means @ (values - profile(mesh.heights)).ravel()).reshape(mesh.shape)
            levelled[name] = _amount(name, profile(level.heights) + departure)
        faces = new[0, 1:] - new[0, 0]
        return replace(mesh, faces=faces), levelled

    def _joined(self, values: Array) -> Array:
        """With margins that lead smoothly from each last cell to the first."""
        for axis, (_, margin) in enumerate(self._margins):
            if margin:
                share = np.sin(np.pi / 2 * np.arange(margin) / (margin - 1)) ** 2
                share = share.reshape([-1 if each == axis else 1 for each in range(3)])
                first, last = values.take([0], axis), values.take([-1], axis)
                values = np.concatenate([values, last + share * (first - last)], axis)
        return values

    def embedded(self, state: State) -> State:
        """The core's state, for one that a user has changed."""
        changed = dict(self.state)
        for name, values in state.items():
            if self._levelling is None:
                changed[name] = self.state[name].copy()
                self.inside(changed[name])[...] = values
            else:
                changed[name] = self.state[name] + self._moved(values - self.nominal[name])
        return changed

    def moved(self, increment: Increment) -> Increment:
        """A user's increment on the core's grid."""
        zeros = np.zeros(self._shape)
        return Increment.of(
            {n: self._moved(increment.added_to(n, zeros)) for n in increment.patches}
        )

    def _moved(self, change: Array) -> Array:
        if self._levelling is not None:
            change = (self._levelling @ change.ravel()).reshape(self._shape)
        return self.padded(change)

    def seen(self, state: State) -> State:
        """A state of the core's on the users' grid. Over terrain, its change is averaged back."""
        if self._levelling is None:
            return {name: np.array(self.inside(values)) for name, values in state.items()}
        sums = self.embedded_adjoint({name: state[name] - self.state[name] for name in state})
        weights = np.maximum(self._levelling.sum(axis=0), 1e-9).reshape(self._shape)
        return {name: self.nominal[name] + sums[name] / weights for name in state}

    def embedded_adjoint(self, gradient: State) -> State:
        inside = {name: self.inside(values).ravel() for name, values in gradient.items()}
        if self._levelling is not None:
            inside = {name: self._levelling.T @ values for name, values in inside.items()}
        return {name: values.reshape(self._shape) for name, values in inside.items()}

    def inside(self, values: Array) -> Array:
        """A (…, y, x) array without its margins."""
        return values[..., : self._shape[1], : self._shape[2]]

    def padded(self, values: Array) -> Array:
        """A (·, y, x) array with margins of zeros."""
        return np.pad(values, self._margins)
