"""The states at which recent runs paused, so that a run that began as one of them skips ahead."""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl.core.amounts import BY_CELL, TOTALS, joined
from hpc_wxctl.core.errors import RunFailed
from hpc_wxctl.core.limits import MIB
from hpc_wxctl.core.runs import EARLIER, Result
from hpc_wxctl.models.program.legs import Leg
from hpc_wxctl.models.program.outputs import SAMPLES

_ROOM = 64 * MIB  # or that of two runs' states, if they need more
_SO_FAR, _OUTPUTS = "result.npz", "outputs"
_CHANGED = "-changed"


class StoredStates:
    """A folder for each, with the program's files and the run's result up to there."""

    def __init__(self, scratch: Path, owner: str) -> None:
        self._root, self._owner = scratch.absolute() / "states", owner

    def run(
        self, runs: Sequence[list[Leg]], job: Callable[[list[Leg]], dict[str, Result]]
    ) -> list[Result]:
        """Each run goes on from its latest stored state, and runs share the legs that are equal.

        `job` makes some legs that start together, and gives `ended` for each, by its key.
        """
        left, results = dict(enumerate(map(self._remaining, runs))), dict[int, Result]()
        while left:
            now = min(legs[0].start for legs in left.values())
            due = {n: legs.pop(0) for n, legs in left.items() if legs[0].start == now}
            distinct = list({leg.key: leg for leg in due.values()}.values())
            try:
                ended = job(distinct)
            except RunFailed as failure:
                if failure.member is not None:
                    culprit = distinct[failure.member].key
                    failure.member = next(n for n, leg in due.items() if leg.key == culprit)
                raise
            results |= {n: ended[leg.key] for n, leg in due.items()}
            left = {n: legs for n, legs in left.items() if legs}
            self._trim([legs[0] for legs in left.values()], pauses=max(map(len, runs)) - 1)
        return [results[n] for n in range(len(runs))]

    def ended(self, leg: Leg, own: Result, paused: Path) -> Result:
        """The run's result up to the leg's end. If it pauses, the folder of its state is kept."""
        result = _joined(self._result(leg.before), own) if leg.before else own
        if leg.pauses:
            arrays: dict[str, Any] = {_OUTPUTS: result.outputs, **result.diagnostics}
            np.savez(paused / _SO_FAR, **arrays)
            self._root.mkdir(exist_ok=True)
            paused.rename(self.folder(leg))
        return result

    def folder(self, leg: Leg) -> Path:
        """That of the state at the leg's end."""
        return self._root / f"{self._owner}-{leg.key}{_CHANGED * leg.changed}"

    def _remaining(self, legs: list[Leg]) -> list[Leg]:
        """Those after the latest stored state."""
        done = (n for n, leg in enumerate(legs, 1) if self.folder(leg).exists())
        return legs[max(done, default=0) :]

    def _result(self, leg: Leg) -> Result:
        self.folder(leg).touch()
        with np.load(self.folder(leg) / _SO_FAR) as stored:
            arrays = dict(stored)
        return Result(arrays.pop(_OUTPUTS), arrays)

    def _trim(self, waiting: Sequence[Leg], pauses: int) -> None:
        """Drop those that were used longest ago, but uncontrolled runs' last: most share them."""
        needed = {self.folder(leg.before) for leg in waiting if leg.before}
        spare = sorted(
            set(self._root.glob("*")) - needed,
            key=lambda state: (state.name.endswith(_CHANGED), -state.stat().st_mtime_ns),
        )
        if pauses and spare:
            size = sum(path.stat().st_size for path in spare[0].iterdir())
            for state in spare[max(2 * pauses, _ROOM // size) :]:
                shutil.rmtree(state)


def _joined(first: Result, then: Result) -> Result:
    """The result of two stretches of one run."""
    one = first.diagnostics
    other = {EARLIER: np.zeros_like(then.outputs), **then.diagnostics}  # none, within the period
    rain = {
        n: np.r_[one[n], other[n]] if n.startswith(SAMPLES) else one[n] + other[n]
        for n in one
        if n in other and n not in (TOTALS, BY_CELL)
    }
    accounts = (each for each in (one, other) if TOTALS in each)
    return Result(first.outputs + then.outputs, rain | joined(accounts))
