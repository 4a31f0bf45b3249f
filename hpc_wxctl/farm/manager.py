"""Rank 0's book-keeping: which task goes to which rank, and when to give up."""

from __future__ import annotations

import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Protocol

from hpc_wxctl.core.errors import RunFailed, WxctlError
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.farm.progress import Progress
from hpc_wxctl.parallel.ranks import Ranks

log = logging.getLogger(__name__)

ORDERS_PER_SECOND = 500  # orders grow to keep to this, until the list runs low
HOPELESS_STREAK = 8
SICK_STREAK = 20  # failures in a row on one rank, while others are well

Order = list[tuple[int, Any]]  # tasks for one worker, each with its place; none means "leave"


class Job(Protocol):
    """What a list of tasks means. Every rank gets a copy; a task goes to one rank only."""

    def attend(self, ranks: Ranks) -> AbstractContextManager[object]:
        """Entered by all ranks together, for as long as the job lasts."""

    def runs(self, task: Any) -> Sequence[Run]:
        """The runs that a task takes, all of one member."""

    def finish(self, task: Any, results: list[Result]) -> object:
        """On the rank that ran it: keep the result, or return it for `collect`."""

    def collect(self, task: Any, result: Any) -> None:
        """On the leader: keep what `finish` returned, if that was not None."""

    def fail(self, task: Any, failure: RunFailed, last: bool) -> str:
        """On the leader: record a failed attempt, and return one line about it."""


@dataclass
class Report:
    """What a worker has done since its last report. Tasks go by their place in the list."""

    done: list[tuple[int, object]] = field(default_factory=list)
    seconds: float = 0.0
    failed: list[tuple[int, RunFailed]] = field(default_factory=list)
    suspects: list[tuple[list[int], RunFailed]] = field(default_factory=list)  # failed together
    again: list[list[int]] = field(default_factory=list)  # cut short by another's failure
    trouble: WxctlError | None = None  # a reason for the whole farm to stop
    idle: bool = False
    leaving: bool = False

    def blame(self, owners: Sequence[int], failure: RunFailed) -> None:
        """Note a failed batch, given each run's task."""
        places = list(dict.fromkeys(owners))
        if failure.member is None and len(places) > 1:
            self.suspects.append((places, failure))
            return
        places.remove(culprit := owners[failure.member or 0])
        self.failed.append((culprit, failure))
        self.again += [places] if places else []


class Manager:
    """Answers each report with an order. Each rank is told to leave exactly once.

    A sick node fails at once and asks for more, so it would swallow the whole list. Retries
    therefore go to ranks whose last run went well, and a rank that only fails is sent home.
    """

    def __init__(
        self,
        job: Job,
        tasks: Sequence[Any],
        workers: Collection[int],
        batch: int,
        retries: int,
        progress: Progress,
    ) -> None:
        ranks = len(workers)
        self._job, self._tasks, self._ranks, self._retries = job, tasks, ranks, retries
        self._batch = min(batch, math.ceil(len(tasks) / ranks))
        self._dealt = 0
        self._again: deque[list[int]] = deque()
        self._attempts: Counter[int] = Counter()
        self._streak = 0
        self._employed = set(workers)
        self._ailing: Counter[int] = Counter()  # failures in a row, of employed ranks only
        self._present = ranks
        self.progress = progress
        self.failures: dict[int, str] = {}
        self.trouble: WxctlError | None = None

    @property
    def finished(self) -> bool:
        return self._present == 0

    def hear(self, rank: int, report: Report, send: Callable[[int, Order], None]) -> None:
        """Take in a report, and send the orders that follow from it."""
        self._present -= report.leaving
        self.trouble = self.trouble or report.trouble
        try:
            self._record(rank, report)
        except WxctlError as error:
            self.trouble = self.trouble or error
        if self.trouble:
            while self._employed:
                send(self._employed.pop(), [])
        elif report.idle:
            places = self._deal(rank)
            if not places:
                self._employed.remove(rank)
                del self._ailing[rank]
            send(rank, [(place, self._tasks[place]) for place in places])

    def _deal(self, rank: int) -> Sequence[int]:
        doubted = rank in self._ailing and len(self._ailing) < len(self._employed)
        if doubted and self._ailing[rank] >= SICK_STREAK:
            log.warning("rank %d gets no more runs: its last %d failed", rank, self._ailing[rank])
            return []
        if self._again and not doubted:
            return self._again.popleft()
        left = len(self._tasks) - self._dealt
        unhurried = self._ranks / (ORDERS_PER_SECOND * (self.progress.task_seconds or math.inf))
        # Orders shrink again towards the end, so that the ranks finish together.
        batches = max(1, int(min(unhurried, left / (4 * self._ranks)) / self._batch))
        first, self._dealt = self._dealt, self._dealt + min(left, batches * self._batch)
        return range(first, self._dealt)

    def _record(self, rank: int, report: Report) -> None:
        for place, result in report.done:
            if result is not None:
                self._job.collect(self._tasks[place], result)
            self._streak = 0
            del self._ailing[rank]
        self.progress.advance(done=len(report.done), seconds=report.seconds)
        self._again.extendleft(reversed(report.again))
        if not self.trouble:  # a signal that stops us also kills runs, through no fault of theirs
            for place, failure in report.failed:
                self._ailing[rank] += 1
                self._failed(rank, place, failure)
            for places, failure in report.suspects:
                self._bisect(places, failure)

    def _bisect(self, places: list[int], failure: RunFailed) -> None:
        line, half = self._job.fail(self._tasks[places[0]], failure, False), len(places) // 2
        log.warning("a batch failed, and will be tried again in halves. Its first run: %s", line)
        self._again.extendleft([places[half:], places[:half]])

    def _failed(self, rank: int, place: int, failure: RunFailed) -> None:
        self._attempts[place] += 1
        last = self._attempts[place] > self._retries
        line = self._job.fail(self._tasks[place], failure, last)
        if not last:
            log.warning("a run failed on rank %d, and will be tried again: %s", rank, line)
            self._again.appendleft([place])
            return
        self.failures[place] = line
        self.progress.advance(failed=1)
        self._streak += 1
        # Crashes are quicker than runs, so many ranks see many before their first success.
        untried = self._dealt < len(self._tasks) or any(len(batch) > 1 for batch in self._again)
        if self._streak >= HOPELESS_STREAK + 2 * self._ranks and untried:
            raise WxctlError(f"gave up after {self._streak} failures in a row. The last: {line}")
