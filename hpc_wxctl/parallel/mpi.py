"""`Ranks` over mpi4py. A rank blocked in MPI spins and starves the model, so waits sleep."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from hpc_wxctl.core.grid import Array
from hpc_wxctl.parallel.ranks import Ranks

T = TypeVar("T")

EAGER_SECONDS = 0.002  # a solver's ranks usually meet within this, so only yield until then
LONGEST_NAP_SECONDS = 0.02


def _wait(request: MPI.Request) -> None:
    """Nap for a twentieth of the time waited so far, which bounds the delay that napping adds."""
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited < EAGER_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(waited / 20, LONGEST_NAP_SECONDS))


class MpiRanks(Ranks):
    """The ranks of a communicator; by default, all of this job's."""

    def __init__(self, comm: MPI.Intracomm = MPI.COMM_WORLD) -> None:
        self.comm = comm
        self.rank = self.comm.rank
        self.size = self.comm.size
        self._in_flight: list[MPI.Request] = []

    def _meet(self) -> None:
        self.meetings += 1
        _wait(self.comm.Ibarrier())
        MPI.Request.Waitall(self._in_flight)
        self._in_flight = []

    def broadcast(self, value: T) -> T:
        self._meet()
        return self.comm.bcast(value)

    def gather(self, value: T) -> list[T]:
        self._meet()
        return self.comm.allgather(value)

    def collect(self, value: T) -> list[T]:
        self._meet()
        return self.comm.gather(value) or []

    def sum(self, part: Array) -> Array:
        total = np.array(part, dtype=np.float64, order="C")
        self._meet()
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def reduce(self, value: T, join: Callable[[T, T], T]) -> T:
        self._meet()
        return self.comm.allreduce(value, join)  # mpi4py joins objects along a binomial tree

    def send(self, rank: int, message: object) -> None:
        self._in_flight.append(self.comm.isend(message, rank))

    @property
    def sending(self) -> bool:
        return bool(self._in_flight)

    def receive(self) -> tuple[int, Any] | None:
        self._in_flight = [request for request in self._in_flight if not request.Test()]
        status = MPI.Status()
        # Open MPI's first probe only makes progress; the second sees what that brought in.
        found = self.comm.improbe(status=status) or self.comm.improbe(status=status)
        return (status.Get_source(), found.recv()) if found else None

    @contextmanager
    def first(self, count: int) -> Iterator[Ranks | None]:
        self._meet()
        comm = self.comm.Split(self.rank < count)
        yield MpiRanks(comm) if self.rank < count else None
        self._meet()
        comm.Free()

    def abort(self, status: int) -> None:
        self.comm.Abort(status)
