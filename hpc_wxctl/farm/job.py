"""What the farm is given, and what its manager and workers say to each other."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from hpc_wxctl.errors import RunFailed, WxctlError
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.runs import Result, Run


class Job(Protocol):
    """What a list of tasks means. Every rank gets a copy; a task goes to one rank only."""

    def attend(self, ranks: Ranks) -> AbstractContextManager[object]:
        """Entered by all ranks together, for as long as the job lasts."""

    def runs(self, task: Any) -> Sequence[Run]:
        """The runs that a task takes."""

    def finish(self, task: Any, results: list[Result]) -> object:
        """On the rank that ran it: keep the result, or return it for `collect`."""

    def collect(self, task: Any, result: Any) -> None:
        """On the leader: keep what `finish` returned, if that was not None."""

    def fail(self, task: Any, failure: RunFailed, last: bool) -> str:
        """On the leader: record a failed attempt, and return one line about it."""


class Order(NamedTuple):
    """Tasks for one worker, by their place in the manager's list. None at all means "leave"."""

    tasks: list[tuple[int, Any]]


@dataclass
class Report:
    """What a worker has done since its last report. Tasks go by their place in the list."""

    done: list[tuple[int, object]] = field(default_factory=list)
    seconds: float = 0.0
    failed: list[tuple[int, RunFailed]] = field(default_factory=list)
    suspect: list[int] = field(default_factory=list)  # were in a batch that failed
    trouble: WxctlError | None = None  # a reason for the whole farm to stop
    idle: bool = False
    leaving: bool = False
