"""A search's linear model on the case's own cells or blocks, from what its folder holds.

`jacobian.h5` has a column for each box or pattern that was measured. The command solves on the
cells instead, always after a guided or adjoint search, and after the others to choose `sites`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Blocks, Boxes, Patterns
from hpc_wxctl.controls.group import Group
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.lattice import Coarsening
from hpc_wxctl.optimise.matrix import LEFT_OUT, Sensitivity, spanned
from hpc_wxctl.outcome import BlockGrid
from hpc_wxctl.problem.goals import widened
from hpc_wxctl.solve.problem import Problem, Space, excess
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.exchange import Whole


@dataclass(frozen=True, eq=False)
class Searched:
    """The case's controls, with their bounds, and the search's matrix on them."""

    controls: Controls
    matrix: Sensitivity
    to_columns: sparse.csr_matrix  # from a change of these controls to the file's with its effect
    measured: Array | None = None  # after an adjoint search, weights that span the measured rows

    def restrict(self, name: str, problem: Problem) -> tuple[Problem, tuple[str, ...]]:
        """The problem without the rows that have no gradient, and a note if any is broken."""
        if self.measured is None:
            return problem, ()
        goal, known = problem.goal, spanned(problem.goal, self.measured)
        broken = excess(goal.matrix @ problem.nominal, goal.lower, goal.upper) > 0
        left_out = np.count_nonzero(broken & ~known)
        notes = (LEFT_OUT.format(name, left_out),) if left_out else ()
        return replace(problem, goal=widened(goal, np.where(known, 0, np.inf))), notes


def read_search(
    folder: Folder, whole: Whole, columns: Controls, blocks: Sequence[BlockGrid]
) -> Searched | None:
    """None if the folder has no search, or is too old to say what its blocks were."""
    record: Mapping[str, Any] = folder.solves.get("search") or {}
    on_boxes = isinstance(columns.groups[0].basis, Boxes)
    if not on_boxes and "directions" not in record:
        return None
    described = folder.manifest.get("fingerprint", {}).values()
    if not blocks and any("× block" in each for each in described):
        return None
    bounds = record["bounds"] if "bounds" in record else _bounds_in(whole.space, columns)
    groups = tuple(
        replace(group, basis=_lattice(group, blocks), bounds=(lower, upper), scale=scale)
        for group, (lower, upper, scale) in zip(columns.groups, bounds.tolist(), strict=True)
    )
    controls = Controls(groups, columns.fields)
    if on_boxes:
        means = Coarsening.of(controls, columns).means()
        matrix = Sensitivity.dealt(means, whole.columns)
        return Searched(controls, replace(matrix, estimated=True), means)
    if record["directions"].shape[1] != len(controls):
        raise InputError(f"the search in {folder.path} belongs to other results")
    exact = record["method"] == "adjoint"
    matrix = Sensitivity.factored(record["directions"], record["responses"])
    patterns = sparse.block_diag(list(map(_patterns, columns.groups, groups)), format="csr")
    measured = record["responses"] if exact else None
    return Searched(controls, replace(matrix, estimated=not exact), patterns, measured)


def _lattice(group: Group, blocks: Sequence[BlockGrid]) -> Blocks:
    place = group.variable, group.when, tuple(group.corners[0].tolist())
    sizes = (b.size for b in blocks if (b.variable, b.time, tuple(b.start)) == place)
    return Blocks(group.initial.shape, tuple(next(sizes, (1, 1, 1))))


def _patterns(measured: Group, lattice: Group) -> sparse.csr_matrix:
    """Each orthonormal pattern's value in each cell or block, as (patterns, controls)."""
    assert isinstance(measured.basis, Patterns)
    firsts = tuple((lattice.places() - lattice.corners[0]).T)
    return measured.basis.matrix.tocsr()[np.ravel_multi_index(firsts, lattice.initial.shape)].T


def _bounds_in(space: Space, columns: Controls) -> Array:
    """Each group's widest bounds and its scale, for a folder that has them only by column."""
    lengths = [
        len(np.unique(g.basis.matrix.indices)) if isinstance(g.basis, Patterns) else len(g)
        for g in columns.groups
    ]
    starts = np.cumsum([0, *lengths[:-1]])
    parts = (np.minimum, space.lower), (np.maximum, space.upper), (np.maximum, space.scale)
    return np.transpose(
        [end.reduceat(np.broadcast_to(v, sum(lengths)), starts) for end, v in parts]
    )
