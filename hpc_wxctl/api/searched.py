"""A search's linear model on the case's own controls, from what its folder holds.

`jacobian.h5` has a column for each box or pattern that was measured, or two factors on the cells.
The command solves on the cells: always after a guided or adjoint search, and after the others to
choose `sites`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Blocks, Boxes, Patterns
from hpc_wxctl.controls.group import Group
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.lattice import Coarsening
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.rows import spanned
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.outcome import BlockGrid
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.exchange import Factors, Whole, require_memory


@dataclass(frozen=True, eq=False)
class Searched:
    """The case's controls, with their bounds, and what the search found."""

    controls: Controls
    found: Linearisation  # on those controls, or on boxes of them
    to_columns: sparse.csr_matrix  # from a change of these controls to the file's with its effect

    @property
    def on_boxes(self) -> bool:
        return self.found.controls is not self.controls

    def on_cells(self) -> Linearisation:
        if not self.on_boxes:
            return self.found
        require_memory(len(self.found.controls), self.found.matrix.responses.shape[0])
        return Coarsening.of(self.controls, self.found.controls).on_cells(self.found)


def linearisation_of(
    whole: Whole, controls: Controls, without: Sequence[int] = ()
) -> Linearisation:
    """On the file's own columns."""
    if isinstance(columns := whole.columns, Factors):
        directions = Spread.of(Leader(), columns.directions)
        matrix = Sensitivity((directions,), columns.responses.T, len(controls))
    else:
        matrix = Sensitivity.of(columns, without)
    return Linearisation(controls, replace(matrix, estimated=whole.estimated), "", "")


def read_search(
    folder: Folder, whole: Whole, columns: Controls, blocks: Sequence[BlockGrid]
) -> Searched | None:
    """None if the file's columns serve, or the folder is too old to say what its blocks were."""
    record: Mapping[str, Any] = folder.solves.get("search") or {}
    on_boxes = all(isinstance(group.basis, Boxes) for group in columns.groups)
    factored = bool(record) and "boxes0" not in record and isinstance(whole.columns, Factors)
    if not (on_boxes or factored or "directions" in record):
        return None
    described = folder.manifest.get("fingerprint", {}).values()
    if not blocks and any("× block" in each for each in described):
        return None
    bounds = record["bounds"] if "bounds" in record else _bounds_in(whole.space, columns)
    bases = [group.basis if factored else _lattice(group, blocks) for group in columns.groups]
    groups = tuple(
        replace(group, basis=basis, bounds=(lower, upper), scale=scale)
        for group, basis, (lower, upper, scale) in zip(
            columns.groups, bases, bounds.tolist(), strict=True
        )
    )
    controls = Controls(groups, columns.fields)
    if on_boxes:
        means = Coarsening.of(controls, columns).means()
        return Searched(controls, linearisation_of(whole, columns), means)
    factors = whole.columns if factored else Factors(record["directions"].T, record["responses"])
    if factors.shape[0] != len(controls):
        raise InputError(f"the search in {folder.path} belongs to other results")
    exact = record["method"] == "adjoint"
    found = linearisation_of(whole._replace(columns=factors, estimated=not exact), controls)
    if exact:
        known = partial(spanned, weights=_measured(factors.responses), scale=np.ones(1))
        found = replace(found, measured=known)
    if factored:
        return Searched(controls, found, sparse.identity(len(controls), format="csr"))
    patterns = sparse.block_diag(list(map(_patterns, columns.groups, groups)), format="csr")
    return Searched(controls, found, patterns)


def _measured(responses: Array) -> sparse.csr_matrix:
    """Orthonormal weights on the outputs, which span those that an adjoint was given."""
    used = sparse.identity(responses.shape[1], format="csr")[responses.any(axis=0)]
    return sparse.csr_matrix(linalg.orth(used @ responses.T).T) @ used if used.nnz else used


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
