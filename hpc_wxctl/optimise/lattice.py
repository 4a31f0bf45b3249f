"""Boxes of the eligible controls, and the controls and problems that they make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Blocks, Boxes, Patterns, Shape
from hpc_wxctl.controls.group import Group, joint_scale
from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.solve.problem import Problem, Space
from hpc_wxctl.store.version import digest


def lattice_of(group: Group) -> Blocks:
    """The controls that a search may join into boxes, but never splits.

    Bumps lie on a lattice of their own, and a user's patterns in a row.
    """
    if isinstance(group.basis, Patterns):
        return Blocks(group.basis.lattice or (1, 1, len(group)))
    assert isinstance(group.basis, Blocks)
    return group.basis


def extents(boxes: Indices) -> Indices:
    """Each box's length along each axis."""
    return boxes[:, 1] - boxes[:, 0]


def sizes(boxes: Indices) -> Array:
    """How many eligible controls each box holds."""
    return extents(boxes).prod(axis=1).astype(float)


def halves(boxes: Indices, axes: Indices) -> tuple[Indices, Indices]:
    """The lower and the upper half of each box along its axis."""
    low, high, each = boxes.copy(), boxes.copy(), np.arange(len(boxes))
    low[each, 1, axes] = high[each, 0, axes] = boxes[each, :, axes].sum(axis=1) // 2
    return low, high


def even_boxes(lattice: Shape | Indices, count: int) -> Indices:
    """At most `count` boxes that fill a lattice, as near to cubes as may be."""
    shape = np.array(lattice)
    cuts = np.ones(3, dtype=np.int64)
    while True:
        grown = cuts.prod() // cuts * (cuts + 1)
        lengths = np.where((cuts < shape) & (grown <= count), shape / cuts, 0)
        if not lengths.any():
            break
        cuts[lengths.argmax()] += 1
    first = np.indices(cuts.tolist()).reshape(3, -1).T
    return np.stack([first * shape // cuts, (first + 1) * shape // cuts], axis=1)


def shares(groups: Sequence[Group], count: int) -> list[int]:
    """`count` boxes dealt to the groups: half of them evenly, and half by the groups' sizes."""
    cells = np.array([len(group) for group in groups])
    spare = max(count - len(groups), 0)
    return (1 + spare * (cells / cells.sum() + 1 / len(groups)) // 2).astype(int).tolist()


def on_boxes(group: Group, boxes: Indices) -> Group:
    """The group with one control for each box of its lattice."""
    lattice = lattice_of(group)
    own, basis = Boxes(lattice.shape, np.minimum(boxes * lattice.size, lattice.shape)), group.basis
    return replace(group, basis=basis.summed(own) if isinstance(basis, Patterns) else own)


def along(group: Group, boxes: Indices, heights: Sequence[float] = (1.0,)) -> Group:
    """One control, with these heights in the boxes, whose step has the ℓ2 size of the group's.

    Every run then disturbs the model about as much, whether it covers a cell or half the domain.
    """
    basis = on_boxes(group, boxes).basis
    patches = [basis.vector(j) for j in range(len(boxes))]
    cells = np.concatenate([patch.cells for patch in patches])
    amounts = np.concatenate([h * patch.amounts for h, patch in zip(heights, patches, strict=True)])
    vector = sparse.csc_matrix((amounts, cells, [0, len(cells)]), shape=(group.initial.size, 1))
    vector.sum_duplicates()
    vector.eliminate_zeros()
    peak = np.abs(heights).max() / np.sqrt(sizes(boxes) @ np.square(heights))
    return replace(group, basis=Patterns(basis.shape, vector), step=group.step * peak)


def steps_of(controls: Controls, owners: Leader) -> Spread:
    """The size of each control's finite difference."""
    if controls.overlap:  # they are few
        return Spread.of(owners, controls.steps)
    return Spread(owners, _steps, [(len(group), abs(group.step)) for group in controls.groups])


def _steps(ranks: Ranks, groups: list[tuple[int, float]]) -> Array:
    lengths, steps = zip(*groups, strict=True)
    share = ranks.share(sum(lengths))
    return np.repeat(steps, np.diff(np.clip(np.cumsum([0, *lengths]), share.start, share.stop)))


class Coarsening:
    """The eligible controls, tied together within each box. A box left out stays at zero."""

    def __init__(self, eligible: Controls, boxes: Sequence[Indices]) -> None:
        pairs = list(zip(eligible.groups, boxes, strict=True))
        self.eligible = eligible
        self.controls = Controls(tuple(on_boxes(*pair) for pair in pairs), eligible.fields)
        self._boxes = [Boxes(lattice_of(group).counts, corners) for group, corners in pairs]

    @classmethod
    def of_cells(cls, eligible: Controls, boxes: Sequence[Indices]) -> Coarsening:
        """From boxes whose corners count cells, as `controls` has them."""
        pairs = zip(eligible.groups, boxes, strict=True)
        return cls(eligible, [-(-cells // lattice_of(group).size) for group, cells in pairs])

    @classmethod
    def of(cls, eligible: Controls, coarse: Controls) -> Coarsening:
        return cls.of_cells(eligible, [group.basis.record()["boxes"] for group in coarse.groups])

    def means(self) -> sparse.csr_matrix:
        """Each box's mean of the eligible controls, which shares a box's column out among them."""
        inside = self._membership().T.power(-1)
        return sparse.csr_matrix(sparse.diags(1 / inside.getnnz(axis=1)) @ inside)

    def linearisation(
        self, weights: Array, responses: Array, method: str, notes: Sequence[str]
    ) -> Linearisation:
        """With the boxes' columns as weights·responses, for (boxes, k) and (k, outputs)."""
        directions = Spread.of(Leader(), weights)
        matrix = Sensitivity((directions,), responses.T, len(weights), estimated=True)
        key = digest(weights, responses @ np.cos(np.arange(responses.shape[1])))
        return Linearisation(self.controls, matrix, key, method, tuple(notes), self.restrict)

    def on_cells(self, coarse: Linearisation) -> Linearisation:
        """With each box's column shared among its controls, so that sites can be chosen."""
        shares = Spread.of(Leader(), self.means().T.tocsr())
        columns = coarse.matrix.times(Spread.of(Leader(), np.eye(len(self.controls))))
        matrix = Sensitivity((shares,), columns, len(self.eligible), estimated=True)
        return Linearisation(self.eligible, matrix, coarse.key, coarse.method, coarse.notes)

    def reduce(self, operation: Any, values: Array | float) -> Array:
        """The sum, maximum or minimum over each box of a value for each eligible control."""
        parts = self.eligible.split(np.broadcast_to(values, len(self.eligible)))
        return np.concatenate(
            [
                boxes.reduce(operation, part.reshape(boxes.shape))
                for boxes, (_, part) in zip(self._boxes, parts, strict=True)
            ]
        )

    def restrict(self, problem: Problem) -> Problem:
        """The same problem among the fields that are constant in each box. A box is no site."""
        fine, limits = problem.space, problem.limits
        if fine.basis is not None:
            space = replace(fine, basis=fine.basis @ self._membership())
        else:
            space = Space(
                self._tightest(np.maximum, fine.lower),
                self._tightest(np.minimum, fine.upper),
                self.reduce(np.add, fine.measure),
                joint_scale(self.reduce, fine.measure, fine.scale, problem.norm.p)
                if np.ndim(fine.scale)
                else fine.scale,
            )
        if limits is not None:
            limits = replace(limits, matrix=(limits.matrix @ self._membership()).tocsr())
        return replace(problem, space=space, limits=limits, sites=None)

    def _tightest(self, operation: Any, values: Array | float) -> Array | float:
        return self.reduce(operation, values) if np.ndim(values) else values

    def _membership(self) -> sparse.csr_matrix:
        """How much of each eligible control, by row, makes up each box."""
        pairs = zip(self.eligible.groups, self._boxes, strict=True)
        blocks = [sparse.diags(1 / group.peaks) @ boxes.membership for group, boxes in pairs]
        return sparse.block_diag(blocks, format="csr")
