"""A cheaper model, asked in the terms of the case's own: on its grid, and for its outputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_wxctl.case.case import ModelSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Field, Increment, Surface, cell_edges
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.inputs.fields import interpolation
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.problem.members import Members


class Guide:
    """Its history holds increments, weights and outputs as the case's model would have them."""

    runner: Runner

    def __init__(
        self,
        settings: ModelSettings,
        guide: Model,
        model: Model,
        controls: Controls,
        members: Members,
    ) -> None:
        self.settings, self.model = settings, guide
        self._guided, self._controls, self._members = model, controls, members
        if absent := controls.fields.keys() - set(guide.variables):
            raise InputError(f"{guide.label} has no variable {min(absent)}")
        self._fields = {
            name: _regridding(field, guide.field(name), "zyx", name)
            for name, field in controls.fields.items()
        }
        guide.check(controls.paused(Run(weights=np.ones(1) if guide.has_adjoint else None)))
        own, surface = guide.surface(), model.surface()
        self._outputs = _regridding(own, surface, "yx", "rainfall") if own and surface else None

    def request(self, run: Run) -> Run:
        """The run on the guide's own grid. To a guide, a member is only another initial state."""
        increments = dict(self._controls.paused(run).increments)
        if run.member is not None:
            increments[0.0] = self._members.difference(run.member) + run.initial
        if run.weights is not None and self._outputs:
            run = replace(run, weights=_along(_transposed(self._outputs), run.weights).ravel())
        regridded = {time: self._regridded(each) for time, each in increments.items()}
        return replace(run, increments=regridded, member=None)

    def _regridded(self, increment: Increment) -> Increment:
        """A member may differ in variables that the guide lacks, or has on no grid like its own."""
        changes = {}
        for name in (name for name in increment.patches if name in self.model.variables):
            if name not in self._fields:
                try:
                    old, new = self._guided.field(name), self.model.field(name)
                    self._fields[name] = _regridding(old, new, "zyx", name)
                except InputError:
                    continue
            zeros = np.zeros([axis.shape[1] for axis in self._fields[name]])
            changes[name] = _along(self._fields[name], increment.added_to(name, zeros))
        return Increment.of(changes)

    def response(self, result: Result) -> Result:
        """The outputs where the model has them. A gradient stays on the guide's smaller grid."""
        if (own := self.model.surface()) and math.prod(own.shape) != result.outputs.size:
            raise InputError(
                f"the guide gave {result.outputs.size:,} outputs, but their coordinates are "
                f"{own.shape}"
            )
        outputs = _along(self._outputs, result.outputs) if self._outputs else result.outputs
        return replace(result, outputs=outputs.ravel(), diagnostics={})

    def require_fit(self, runner: Runner) -> None:
        """Refuse outputs that are not the model's, which is run only if it states no grid."""
        own, surface = self.nominal.size, self._guided.surface()
        wanted = math.prod(surface.shape) if surface else runner.nominal().outputs.size
        if own != wanted:
            raise InputError(
                f"the guide gave {own:,} outputs and the model has {wanted:,}; give both their "
                "output_coordinates"
            )

    def on_grid(self, variable: str, gradient: Array) -> Array:
        """A gradient with respect to the model's cells."""
        return _along(_transposed(self._fields[variable]), gradient)

    @cached_property
    def nominal(self) -> Array:
        return self.runner.nominal().outputs


def _regridding(
    old: Field | Surface, new: Field | Surface, axes: str, name: str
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


def _along(matrices: Sequence[sparse.csr_matrix], values: Array) -> Array:
    """Each matrix applied to its own axis."""
    for matrix in matrices:
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    return values.reshape([matrix.shape[0] for matrix in matrices])
