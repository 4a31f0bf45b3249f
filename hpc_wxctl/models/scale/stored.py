"""The states at which recent runs paused, so that a run that began as one of them skips ahead."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl.core.amounts import BY_CELL, TOTALS, joined
from hpc_wxctl.core.limits import MIB
from hpc_wxctl.core.runs import EARLIER, Result
from hpc_wxctl.models.scale.legs import Leg
from hpc_wxctl.models.scale.sampled import SAMPLES

_ROOM = 64 * MIB  # or that of two runs' states, if they need more
_SO_FAR, _OUTPUTS = "result.npz", "outputs"
_CHANGED = "-changed"


class StoredStates:
    """A folder for each, with SCALE-RM's files and the run's result up to there."""

    def __init__(self, root: Path, owner: str) -> None:
        self._root, self._owner = root, owner

    def folder(self, leg: Leg) -> Path:
        """That of the state at the leg's end."""
        return self._root / f"{self._owner}-{leg.key}{_CHANGED * leg.changed}"

    def remaining(self, legs: list[Leg]) -> list[Leg]:
        """Those after the latest stored state."""
        done = (n for n, leg in enumerate(legs, 1) if self.folder(leg).exists())
        return legs[max(done, default=0) :]

    def result(self, leg: Leg) -> Result:
        self.folder(leg).touch()
        with np.load(self.folder(leg) / _SO_FAR) as stored:
            arrays = dict(stored)
        return Result(arrays.pop(_OUTPUTS), arrays)

    def keep(self, leg: Leg, files: Path, result: Result) -> None:
        arrays: dict[str, Any] = {_OUTPUTS: result.outputs, **result.diagnostics}
        np.savez(files / _SO_FAR, **arrays)
        self._root.mkdir(exist_ok=True)
        files.rename(self.folder(leg))

    def trim(self, waiting: Sequence[Leg], pauses: int) -> None:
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


def joined_results(first: Result, then: Result) -> Result:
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
