"""A few costly things, kept for the runs that follow."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from hpc_wxctl.core.runs import Run

Kept = TypeVar("Kept")
STATES, STATE_BYTES = 16, 2**28  # the most that a model keeps of states at which runs paused


class Recent(Generic[Kept]):
    """Holds the `size` values that were last asked for."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._kept: dict[Hashable, Kept] = {}

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        value = self._kept[key] = self._kept.pop(key) if key in self._kept else make()
        if len(self._kept) > self._size:
            del self._kept[next(iter(self._kept))]
        return value


def states_to_keep(bytes_each: int) -> int:
    return min(STATES, STATE_BYTES // max(bytes_each, 1))


def past(run: Run, time: float) -> Hashable:
    """What runs have in common if they reach this time in the same state."""
    earlier = {at: each for at, each in run.increments.items() if at < time}
    return time, Run(earlier, until=run.until).key
