"""What a method is given, and what it gives back.

A method is a generator. It reads what earlier runs gave, yields the runs that it wants next, and
returns its estimate of the Jacobian. It makes no run and writes nothing: `loop.py` does both.

- Every run that it yields is made, so it must keep within `Search.differences`.
- Only runs with a purpose in `SearchSettings.purposes` are counted and resumed.
- It returns `Sensitivity.factored` on `Search.controls`, or `Coarsening.linearisation` on boxes,
  under a key that changes whenever runs are added.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.core.runs import MAIN, Run
from hpc_wxctl.history.budget import Budget, widest_round
from hpc_wxctl.history.index import History
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.problem.outputs import common_scale
from hpc_wxctl.problem.question import Question
from hpc_wxctl.solve.problem import ROUND_OFF, Problem

T = TypeVar("T")

ROUND = 8  # runs between two looks at the results: fewer would tell little, and leave ranks idle
ROUGHNESS = 1e-2  # the share of a response's variance that is put down to the model's jumps


class Request(NamedTuple):
    """A run, with all that it takes to make sense of it in the history."""

    run: Run
    purpose: str
    details: Mapping[str, Any] = {}


class Batch(NamedTuple):
    """Runs that may be made side by side."""

    label: str  # in the log
    requests: Iterable[Request]  # a generator may build each as it is taken, to save memory
    model: str = MAIN
    owed: int = 0  # further runs that it will need to have any answer, which others must leave it


Proposals = Generator[Batch, None, T]


@dataclass(frozen=True, eq=False)
class Search:
    """One model's controls, problems and runs so far."""

    controls: Controls
    questions: Sequence[Question]
    history: History
    budget: Budget
    surface: Surface
    owners: Leader  # the ranks that hold the vectors over these controls
    failures: Mapping[str, str]  # a line on each run that kept failing in this job
    width: int = 1  # how many runs keep all ranks busy
    kept: int = 0  # runs that measuring must leave for trials
    model: str = MAIN
    label: str = "the model"
    has_adjoint: bool = False  # set only for a guide, whose method is chosen by it
    members: Sequence[str] = ()  # likewise: those on which it can work out a plan
    guide: Search | None = None

    @property
    def nominal(self) -> Array:
        return self.questions[0].problem.nominal

    @cached_property
    def scale(self) -> Array:
        """Outputs of several units are multiplied by this before they are added or compared."""
        return common_scale((each.problem for each in self.questions), self.nominal, self.surface)

    def unit(self, problem: Problem) -> float:
        """The same factor for a problem's rows, which are in the units of its first goal."""
        return self.surface.split(self.scale)[problem.stated[0].output][0] if problem.stated else 1

    def levels(self, other: Array) -> tuple[Array, Array]:
        """The factors and offsets that bring a guide's nominal outputs to this model's.

        Rain gets the same peak. A field, whose zero may lie anywhere, gets the same range.
        """
        factors, offsets = np.ones_like(other), np.zeros_like(other)
        parts = (
            self.surface.split(each).values() for each in (self.nominal, other, factors, offsets)
        )
        for block, own, guides, factor, offset in zip(
            self.surface.blocks.values(), *parts, strict=True
        ):
            if block is self.surface or block.is_rain:
                factor[:] = np.abs(own).max() / (np.abs(guides).max() or 1.0) or 1.0
                continue
            if all(np.ptp(each) > ROUND_OFF * np.abs(each).max() for each in (own, guides)):
                factor[:] = np.ptp(own) / np.ptp(guides)
            offset[:] = own.max() - factor * guides.max()
        return factors, offsets

    @property
    def cost(self) -> int:
        """The runs that one finite difference takes."""
        return 1 + any(group.central for group in self.controls.groups)

    @property
    def differences(self) -> int:
        """How many more finite differences the budget allows."""
        return max(self.budget.left - self.kept, 0) // self.cost

    @property
    def last_failure(self) -> str:
        return list(self.failures.values())[-1]

    def round(self, usual: int = ROUND) -> int:
        """A method's usual round, widened for idle ranks as long as enough rounds are left."""
        busy = -(-usual // self.width) * self.width
        return max(usual, min(busy, widest_round(self.budget.limit)))

    def exhausted(self) -> InputError:
        return InputError(
            f"[search] max_runs leaves no run for this method, after the {self.budget.spent} made "
            "and those set aside to verify; raise it"
        )
