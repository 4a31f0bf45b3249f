"""A convex problem and its answer, apart from the matrix S that joins ΔX to the outputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.outcome import Goal
from hpc_wxctl.parallel.ranks import Ranks

ROUND_OFF = 1e-8  # of the largest nominal output: what a solver may leave of a violation


def excess(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """How far each value lies outside its sides; negative if inside."""
    return np.maximum(lower - values, values - upper)


@dataclass(frozen=True, eq=False)
class Rows:
    """The constraints lower ≤ matrix·v ≤ upper; an infinite side is no constraint.

    Rows may belong to members. Then each member has its largest excess, and only the mean of the
    worst 1 − `share` of those must not be positive: at 1 all rows hold, and at 0 it is the mean.
    A member with no finite side is never among the worst, even if too few others are left.
    """

    matrix: sparse.csr_matrix
    lower: Array
    upper: Array
    names: Sequence[str]  # each row as a message names it
    members: Indices | None = None  # of each row, ascending from 0
    share: float = 1.0

    @classmethod
    def none(cls, length: int) -> Rows:
        """No constraint on a vector of that length."""
        return cls(sparse.csr_matrix((0, length)), np.zeros(0), np.zeros(0), ())

    def violation(self, v: Array) -> float:
        """By how much `v` breaks them; 0 if it meets them."""
        return max(float(self.risk(self.excesses(v))), 0.0)

    def excesses(self, v: Array) -> Array:
        """Each member's largest excess, with its sign. Several `v` may stand side by side."""
        over = excess((self.matrix @ v).T, self.lower, self.upper)
        if self.members is None or not len(self.members):
            return over.max(axis=-1, initial=-np.inf, keepdims=True).T
        return np.maximum.reduceat(over, np.flatnonzero(np.diff(self.members, prepend=-1)), -1).T

    def risk(self, excesses: Array) -> Array:
        """The conditional value at risk of the members' excesses, along the first axis."""
        worst = self._tail(excesses)
        weights = np.minimum(worst - np.arange(math.ceil(worst)), 1) / worst
        return weights @ -np.sort(-excesses, axis=0)[: len(weights)]

    @property
    def tail(self) -> float:
        """How many of the worst members `risk` averages. At 1, every row must hold."""
        return self._tail(self.excesses(np.zeros(self.matrix.shape[1])))

    def _tail(self, excesses: Array) -> float:
        unconstrained = np.isneginf(excesses).all(axis=tuple(range(1, excesses.ndim))).sum()
        count = len(excesses)
        return max(min(round((1 - self.share) * count, 12), count - int(unconstrained)), 1.0)


class Term(NamedTuple):
    """A key of the user's goal, and how far its value moves when the goal is loosened by 1."""

    key: str
    value: float
    rate: float


@dataclass(frozen=True)
class Norm:
    """The ℓp norm, or with `l2_share` > 0 the mix (1 − l2_share)·ℓ1 + l2_share·ℓ2."""

    p: float
    l2_share: float = 0.0


@dataclass(frozen=True, eq=False)
class Space:
    """The perturbations allowed, and their size (Σ measure·|scale·e|ᵖ)^(1/p) over entries e.

    Without a `basis` the entries are the controls. With one, of shape (entries, controls), they
    are basis·ΔX: the cells of the field that overlapping basis vectors add up to. Each array has
    one value for each entry, and a number stands for all.
    """

    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    measure: Array | float = 1.0
    scale: Array | float = 1.0
    basis: sparse.csr_matrix | None = None

    def entries(self, perturbation: Array) -> Array:
        return perturbation if self.basis is None else self.basis @ perturbation

    def separable(self) -> Space:
        """A likeness with no basis, in which a search chooses its runs.

        Each vector has the ℓ2 norm that it has alone. Each cell shares its bounds among the vectors
        that reach it, so that controls within these bounds keep those of the field.
        """
        if self.basis is None:
            return self
        peaks = abs(self.basis).max(axis=0).toarray().ravel()
        vectors = (self.basis @ sparse.diags(1 / peaks)).tocoo()
        cells, controls, sizes = vectors.row, vectors.col, np.abs(vectors.data)
        lower, upper, measure, scale = (
            np.broadcast_to(each, vectors.shape[0])[cells]
            for each in (self.lower, self.upper, self.measure, self.scale)
        )
        ends = np.array([lower, upper]) * np.sign(vectors.data) / np.bincount(cells, sizes)[cells]
        least, most = np.full(len(peaks), -np.inf), np.full(len(peaks), np.inf)
        np.maximum.at(least, controls, ends.min(axis=0))
        np.minimum.at(most, controls, ends.max(axis=0))
        measures = np.bincount(controls, measure * sizes).astype(float)
        squares = np.bincount(controls, measure * (scale * sizes) ** 2)
        return Space(least / peaks, most / peaks, measures, peaks * np.sqrt(squares / measures))


class Sites(NamedTuple):
    """At most so many places change. The controls of one place count once."""

    most: int
    places: Indices  # of each control, numbered from 0

    def used(self, perturbation: Array) -> Indices:
        return np.unique(self.places[perturbation != 0])


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ‖ΔX‖ such that the outputs, nominal + S·ΔX, meet the goal.

    With a `budget`, minimise the goal's largest violation such that ‖ΔX‖ ≤ budget instead.
    """

    nominal: Array
    goal: Rows
    norm: Norm
    space: Space = Space()
    limits: Rows | None = None  # the user's own rows on ΔX
    budget: float | None = None
    terms: Sequence[Term] = ()  # to give the nearest goal in the user's own keys, if they can
    sites: Sites | None = None
    numbers: Indices | None = None  # of the controls, if these are only some of the user's
    stated: tuple[Goal, ...] = ()  # the goal key by key, for the report
    shared: bool = False  # whether the space, limits and sites hold only one rank's controls
    named_size: float | None = None  # the `size`, if the outputs have several units

    @property
    def size(self) -> float:
        """The largest nominal output in the rows' units, which sets their round-off."""
        return self.named_size or np.abs(self.nominal).max() or 1.0

    def share(self, ranks: Ranks) -> Problem:
        """The problem with a copy of only this rank's share of all that is as long as the controls.

        A problem with a basis stays whole, since its controls are few.
        """
        if self.shared or ranks.size == 1 or self.space.basis is not None:
            return self
        return replace(self.on(ranks.share), shared=True)

    def on(self, chosen: Callable[[int], slice | Indices]) -> Problem:
        """The problem on some controls alone, which are `chosen` given the number of them all."""

        def part(values: Any) -> Any:
            return np.array(values[chosen(len(values))]) if np.ndim(values) else values

        space, limits, sites = self.space, self.limits, self.sites
        if limits:
            limits = replace(limits, matrix=limits.matrix[:, chosen(limits.matrix.shape[1])])
        space = Space(*map(part, (space.lower, space.upper, space.measure, space.scale)))
        sites = sites and sites._replace(places=part(sites.places))
        return replace(self, space=space, limits=limits, sites=sites)

    def miss(self, outputs: Array) -> float:
        """The goal's largest violation, over the nominal's.

        If the nominal meets the goal, it is 0 for outputs that meet it too, and otherwise infinite.
        """
        return self.relative(self.goal.violation(outputs))

    def relative(self, violation: float) -> float:
        """The miss that a violation amounts to."""
        if uncontrolled := self.goal.violation(self.nominal):
            return violation / uncontrolled
        return 0.0 if violation <= ROUND_OFF * self.size else np.inf


@dataclass(frozen=True, eq=False)
class Solution:
    """An answer with its proof. If infeasible, it is the answer to the nearest goal."""

    status: Literal["optimal", "infeasible"]
    perturbation: Array  # this rank's share of the controls
    norm: float
    outputs: Array  # nominal + S·ΔX
    multipliers: Array  # by output: a unit of a column s would save multipliers·s of the norm
    residual: float  # largest violation of a row or bound, on the unscaled matrix
    gap: float  # relative duality gap
    conflict: str = ""  # if infeasible: what is in conflict, and the nearest goal that can be met
    note: str = ""  # with `sites`: what is proved of their choice
