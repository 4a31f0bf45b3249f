"""The two things a study works with: model runs, and a linear model to solve on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from hpc_wxctl.grid import Array, Increment
from hpc_wxctl.outcome import TradeOff
from hpc_wxctl.solve.problem import Problem, Solution


class Runner(Protocol):
    """Model runs by increment. A run that is already stored comes back at once."""

    @property
    def spent(self) -> int:
        """How many different runs the case has asked for so far, stored before or not."""

    def run(self, increments: Sequence[Increment], purpose: str) -> list[Array | None]:
        """Each increment's outputs, or None if it kept failing. `purpose` labels the progress."""


class Linear(Protocol):
    """A Jacobian, held in this process or spread over the ranks."""

    def solve(self, problem: Problem) -> Solution:
        """The optimum of the problem on this matrix."""

    def trade_off(self, problem: Problem, points: int) -> list[TradeOff]:
        """The least norm at evenly spaced misses, from doing nothing to the best allowed."""

    def times(self, perturbation: Array) -> Array:
        """S·ΔX."""

    def transposed_times(self, multipliers: Array) -> Array:
        """Sᵀ·multipliers."""

    def column_norms(self) -> Array:
        """The ℓ2 norm of each column."""

    def corrected(self, directions: Array, responses: Array) -> Linear:
        """S + responsesᵀ·directions, for (k, controls) and (k, outputs). No file is changed."""
