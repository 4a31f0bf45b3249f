"""The narrow communicator that the farm, the store and the solvers are written against."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array

T = TypeVar("T")


class Ranks:
    """One process on its own. `MpiRanks` gives the same methods their parallel meaning."""

    rank = 0
    size = 1
    comm: Any = None  # the mpi4py communicator, for PETSc and HDF5 only
    meetings = 0  # the collective calls made so far

    def broadcast(self, value: T) -> T:
        """Rank 0's value, on every rank."""
        return value

    def gather(self, value: T) -> list[T]:
        """Every rank's value in rank order, on every rank."""
        return [value]

    def collect(self, value: T) -> list[T]:
        """Every rank's value in rank order, on rank 0 alone. The others get an empty list."""
        return [value]

    def sum(self, part: Array) -> Array:
        """The sum of every rank's array, on every rank."""
        return part

    def reduce(self, value: T, join: Callable[[T, T], T]) -> T:
        """Every rank's value joined in rank order, on every rank. No rank holds more than two."""
        return value

    def send(self, rank: int, message: object) -> None:
        """Post a message to another rank without waiting for it to arrive."""
        raise ValueError(f"there is no rank {rank}")

    @property
    def sending(self) -> bool:
        """Whether a message is still leaving. A large one moves on only while we `receive`."""
        return False

    def receive(self) -> tuple[int, Any] | None:
        """The sender and text of a waiting message, if there is one."""
        return None

    def abort(self, status: int) -> None:
        """End every rank at once."""
        raise SystemExit(status)

    @contextmanager
    def first(self, count: int) -> Iterator[Ranks | None]:
        """Entered by all: the first `count` ranks get a world of their own, and the rest None."""
        yield self

    def share(self, count: int) -> slice:
        """This rank's part of `count` items, split evenly and in order."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the first `WxctlError` that any of them meets in the block.

        The block itself must not communicate, since a rank may leave it early.
        """
        mine = None
        try:
            yield
        except WxctlError as error:
            mine = error
        for first in filter(None, self.gather(mine)):
            raise first


ALONE = Ranks()
