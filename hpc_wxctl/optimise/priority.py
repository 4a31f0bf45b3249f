"""Which boxes to halve next, and along which axis.

By duality, the least ℓp norm that meets a goal falls as Σ|g|^q rises, where g = Sᵀ·multipliers and
1/p + 1/q = 1. Halving a box raises that sum by about |g|^(q−2) times the variance that it reveals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.optimise.kriging import Correlation
from hpc_wxctl.optimise.lattice import halves
from hpc_wxctl.optimise.rows import nearness
from hpc_wxctl.solve.problem import Norm, Problem

SHARPEST = 6.0  # stands for ℓ1's q = ∞, which would look at the best box alone


def signals(problem: Problem, matrix: Array, multipliers: Array) -> Array:
    """What each box does for a problem per unit of norm, as (boxes, signals).

    The first signal is g. The rest, which together weigh the same, are the goal's rows by how near
    they are to binding: they show where there is something to find even if g averages out.
    """
    goal, space, near = problem.goal, problem.space.separable(), nearness(problem, problem.nominal)
    measure = np.reshape(space.measure, (-1, 1))
    density = matrix / (measure * np.reshape(space.scale, (-1, 1)))
    parts = (density @ multipliers[:, None], (goal.matrix @ density.T).T * near)
    return np.hstack([part / (np.sqrt(2 * np.sum(measure * part**2)) or 1.0) for part in parts])


def dual_exponent(norm: Norm) -> float:
    """The q of the dual norm, kept finite."""
    if norm.p == 1:
        return SHARPEST + (2 - SHARPEST) * norm.l2_share
    return min(1 / (1 - 1 / norm.p), SHARPEST)


@dataclass(frozen=True, eq=False)
class Interest:
    """One problem's interest in each box."""

    gradient: Array  # g, on average
    variance: Array  # of g in one cell
    weight: Array  # of one cell in the norm
    can_rise: Array  # the most room that a cell has, in steps, up to 1
    can_fall: Array
    exponent: float

    def weights(self, boxes: Indices, hidden: Array) -> Array:
        """The gain per unit revealed in parts of `boxes` that hide this share of the variance."""
        gradient, variance = self.gradient[boxes], self.variance[boxes]
        rises = ndtr(gradient / np.sqrt(variance))
        room = rises * self.can_rise[boxes] + (1 - rises) * self.can_fall[boxes]
        size = (gradient**2 + variance * np.maximum(hidden, 1e-9)) ** (self.exponent / 2 - 1)
        return self.weight[boxes] * variance * room * size


class Plan:
    """Boxes halved on paper, in the order of the gain expected."""

    def __init__(
        self,
        boxes: Sequence[Indices],
        correlations: Sequence[Correlation],
        interests: Sequence[Interest],
        closed: Mask,
    ) -> None:
        self.boxes = np.concatenate(boxes)
        self.groups = np.repeat(np.arange(len(boxes)), [len(each) for each in boxes])
        self.parents = np.arange(len(self.boxes))  # the measured box that each is part of
        self._open = ~closed
        self._correlations, self._interests = correlations, interests
        # Every problem gets the same share, however its gains are scaled.
        self._shares = [1 / (gains.sum() or 1.0) for gains in self._gains()]

    def halve(self, count: int, at_once: int) -> list[tuple[int, Indices]]:
        """Halve up to `count` boxes. Returns each pair of halves with its group's number."""
        splits: list[tuple[int, Indices]] = []
        while len(splits) < count:
            gains = np.tensordot(self._shares, self._gains(), axes=1)
            # Rounded, so that the last bits of a sum cannot change the order.
            gains = gains.astype(np.float32)
            order = np.argsort(-gains.max(axis=1), kind="stable")[
                : min(at_once, count - len(splits))
            ]
            chosen = order[gains[order].any(axis=1)]
            if not chosen.size:
                break
            low, high = halves(self.boxes[chosen], gains[chosen].argmax(axis=1))
            splits += zip(self.groups[chosen].tolist(), np.stack([low, high], axis=1), strict=True)
            self.boxes[chosen] = low
            self.boxes = np.concatenate([self.boxes, high])
            self.groups = np.append(self.groups, self.groups[chosen])
            self.parents = np.append(self.parents, self.parents[chosen])
            self._open = np.append(self._open, self._open[chosen])
        return splits

    def _gains(self) -> Array:
        """The gain from each halving, as (problems, boxes, axes)."""
        revealed, hidden = np.empty((len(self.boxes), 3)), np.empty(len(self.boxes))
        for number, correlation in enumerate(self._correlations):
            own = self.groups == number
            revealed[own] = correlation.revealed(self.boxes[own])
            hidden[own] = 1 - correlation.of_means(self.boxes[own])
        weights = np.array([interest.weights(self.parents, hidden) for interest in self._interests])
        return (weights * self._open)[:, :, None] * revealed
