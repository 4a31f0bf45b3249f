"""A cheaper model, asked in the terms of the case's own: on its grid, and for its outputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import cycle, product

import numpy as np
from scipy import sparse

from hpc_wxctl.case.case import ModelSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import NOMINAL, Array, Field, Increment, Surface, cell_edges
from hpc_wxctl.core.outputs import laid_out
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.inputs.fields import interpolation
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.problem.members import Members

GUIDE = "guide"  # as a `Run` names that model


class Guide:
    """Its history holds changes, weights, outputs and gradients as the case's model has them."""

    def __init__(
        self,
        settings: ModelSettings,
        guide: Model,
        model: Model,
        controls: Controls,
        members: Members,
        notes: Sequence[str] = (),
    ) -> None:
        self.settings, self.model, self.notes = settings, guide, tuple(notes)
        if absent := controls.fields.keys() - set(guide.variables):
            raise InputError(f"{guide.label} has no variable {min(absent)}")
        fields = {
            name: _regridding(field, guide.field(name), "zyx", name)
            for name, field in controls.fields.items()
        }
        for name in {*members.variables} & {*guide.variables} - fields.keys():
            with suppress(InputError):  # members may differ in a variable on no grid like its own
                fields[name] = _regridding(model.field(name), guide.field(name), "zyx", name)
        guide.check(controls.paused(Run(weights=np.ones(1) if guide.has_adjoint else None)))
        own, surface = guide.surface(), model.surface()
        own, outputs = own and laid_out(own, guide.named), []
        if own and surface:
            theirs = laid_out(surface, model.named).blocks
            for name, block in own.blocks.items():
                axes = ("y", "x") if block.starts is None else ("starts", "y", "x")
                outputs.append(_regridding(block, theirs[name], axes, "rainfall"))
        self.translation = Regridding(controls.outline(), members, fields, outputs, own)
        # Every other member has the guide's own schemes, and the rest share any others.
        schemes = [name for other in getattr(guide, "schemes", ()) for name in ("", other)] or [""]
        keys = members.rehearsed  # the user's own are few, so each takes every scheme
        pairs = product(keys, schemes) if members.own else zip(keys, cycle(schemes))
        self.members = tuple(dict.fromkeys(map("/".join, pairs)))


@dataclass(frozen=True, eq=False)
class Regridding:
    """Between the model's grid and the guide's, with a matrix along each axis."""

    controls: Controls
    members: Members
    fields: Mapping[str, Sequence[sparse.csr_matrix]]  # from the model's grid, by variable
    outputs: Sequence[Sequence[sparse.csr_matrix]]  # to the model's by block, if both state theirs
    surface: Surface | None  # of the guide's outputs, likewise

    def request(self, run: Run) -> Run:
        """The run on the guide's own grid. To a guide, a member is only another initial state.

        After a slash, a member may name one of the guide's other `schemes`.
        """
        increments = dict(self.controls.paused(run).increments)
        member, _, scheme = (run.member or "").partition("/")
        if member:
            increments[0.0] = self.members.difference(member) + increments.get(0.0, NOMINAL)
        if run.weights is not None and self.outputs:
            run = replace(run, weights=_by_block([*map(_transposed, self.outputs)], run.weights))
        regridded = {time: self._regridded(each) for time, each in increments.items()}
        return replace(run, increments=regridded, member=scheme or None)

    def response(self, result: Result) -> Result:
        """The outputs where the model has them."""
        if self.surface and self.surface.length != result.outputs.size:
            raise InputError(
                f"the guide gave {result.outputs.size:,} outputs, but their coordinates are "
                f"{self.surface.shape}"
            )
        outputs = _by_block(self.outputs, result.outputs) if self.outputs else result.outputs
        return replace(result, outputs=outputs.ravel(), diagnostics={})

    def gradient(self, by_cell: Mapping[float, Mapping[str, Array]]) -> Array:
        """With respect to the model's controls."""
        on_grid = {
            time: {name: _along(_transposed(self.fields[name]), each[name]) for name in each}
            for time, each in by_cell.items()
        }
        return self.controls.gradient(on_grid)

    def _regridded(self, increment: Increment) -> Increment:
        changes = {}
        for name in sorted(increment.patches.keys() & self.fields.keys()):
            zeros = np.zeros([axis.shape[1] for axis in self.fields[name]])
            changes[name] = _along(self.fields[name], increment.added_to(name, zeros))
        return Increment.of(changes)


def _regridding(
    old: Field | Surface, new: Field | Surface, axes: Sequence[str], name: str
) -> list[sparse.csr_matrix]:
    """A matrix for each axis. Grids that are only numbered are taken to span the same space."""
    matrices = []
    for axis in axes:
        points, target = getattr(old, axis), getattr(new, axis)
        if "1" in (old.length_units, new.length_units) or 1 in (len(points), len(target)):
            points, target = ((np.arange(len(each)) + 0.5) / len(each) for each in (points, target))
        matrices.append(_between(points, target))
        if not matrices[-1].nnz:
            raise InputError(f"its {name} and the model's do not overlap along {axis}")
    return matrices


def _between(points: Array, target: Array) -> sparse.csr_matrix:
    """Interpolation onto finer points, and a weighted mean onto coarser ones."""
    linear, mean = _interpolation(points, target), _interpolation(target, points).T
    sums = np.asarray(mean.sum(axis=1)).ravel()
    coarser = sums > 1
    weights = sparse.diags(coarser / np.maximum(sums, 1)) @ mean
    return sparse.csr_matrix(weights + sparse.diags(1.0 - coarser) @ linear)


def _interpolation(points: Array, target: Array) -> sparse.csr_matrix:
    """Zero beyond the points' own cells."""
    if len(points) == 1:
        return sparse.csr_matrix(np.ones((len(target), 1)))
    order, edges = np.argsort(points), cell_edges(points)
    inside = (edges.min() <= target) & (target <= edges.max())
    return sparse.diags(1.0 * inside) @ interpolation(points[order], target)[:, np.argsort(order)]


def _transposed(matrices: Sequence[sparse.csr_matrix]) -> list[sparse.csr_matrix]:
    return [matrix.T for matrix in matrices]


def _by_block(blocks: Sequence[Sequence[sparse.csr_matrix]], values: Array) -> Array:
    """Each block's matrices applied to its own part of the values."""
    ends = np.cumsum([np.prod([matrix.shape[1] for matrix in block]) for block in blocks])
    parts = zip(blocks, np.split(values, ends[:-1]), strict=True)
    return np.concatenate([_along(block, part).ravel() for block, part in parts])


def _along(matrices: Sequence[sparse.csr_matrix], values: Array) -> Array:
    """Each matrix applied to its own axis."""
    for matrix in matrices:
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    return values.reshape([matrix.shape[0] for matrix in matrices])
