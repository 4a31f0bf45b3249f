"""A `Linear` whose answers are stored.

Sums over ranks differ in their last bits from one rank count to another. Runs are kept under their
exact increment, so without this a resume on other ranks would ask for each verification anew.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from hpc_wxctl.grid import Array
from hpc_wxctl.outcome import TradeOff
from hpc_wxctl.solve.problem import Problem, Solution
from hpc_wxctl.store.digest import digest
from hpc_wxctl.store.records import Records
from hpc_wxctl.study.protocols import Linear


@dataclass(frozen=True)
class Remembered:
    """`key` tells this matrix from any other whose answers are in the same records."""

    linear: Linear
    records: Records
    key: str

    def solve(self, problem: Problem) -> Solution:
        return Solution(**self._recall(lambda: vars(self.linear.solve(problem)), "solve", problem))

    def times(self, perturbation: Array) -> Array:
        return self._array(self.linear.times, perturbation)

    def transposed_times(self, multipliers: Array) -> Array:
        return self._array(self.linear.transposed_times, multipliers)

    def column_norms(self) -> Array:
        return self._array(self.linear.column_norms)

    def trade_off(self, problem: Problem, points: int) -> list[TradeOff]:
        return self.linear.trade_off(problem, points)

    def corrected(self, directions: Array, responses: Array) -> Remembered:
        linear = self.linear.corrected(directions, responses)
        return replace(self, linear=linear, key=digest(self.key, directions, responses))

    def _array(self, method: Callable[..., Array], *args: Array) -> Array:
        return self._recall(lambda: {"values": method(*args)}, method.__name__, args)["values"]

    def _recall(self, work_out: Callable[[], dict[str, Any]], *question: object) -> dict[str, Any]:
        key = digest(self.key, question)
        record = self.records.get(key)
        if record is None:
            record = work_out()
            self.records.put(key, **record)
        return record
