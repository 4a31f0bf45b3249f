"""What every rank does, rank 0 too: ask for tasks, run them in its child, keep the results."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

from hpc_wxctl.errors import RunFailed, Stopped, WxctlError
from hpc_wxctl.farm.deadline import reason_to_stop
from hpc_wxctl.farm.job import Job, Order, Report
from hpc_wxctl.farm.process import ModelProcess
from hpc_wxctl.runs import Result

NAP_SECONDS = 0.0005  # while an order is on its way
LOADING_SECONDS = 600.0  # besides a run's timeout: all ranks may be reading the inputs at once
SUSPENDED_SECONDS = 2.0  # a longer gap between two polls means the job itself was suspended


@dataclass(frozen=True)
class Rules:
    """What holds for each run of a job."""

    batch: int
    outputs: int | None  # unknown until the nominal run has ended
    timeout: float  # seconds


class Post(Protocol):
    """A worker's line to the manager."""

    def tell(self, report: Report) -> None: ...

    def listen(self) -> Order | None: ...

    @property
    def patience(self) -> float:
        """For how many seconds `listen` may go uncalled."""


class _Dismissed(Exception):
    """The manager has told this worker to leave."""


class Worker:
    """Never blocks for long, so that on rank 0 the manager gets its turn through `Post.listen`."""

    def __init__(
        self, job: Job, rules: Rules, post: Post, process: Callable[[], ModelProcess]
    ) -> None:
        self._job, self._rules, self._post, self._process = job, rules, post, process
        self._report = Report()

    def work(self) -> None:
        """Carry out orders until told to leave."""
        try:
            while True:
                self._report.idle = True
                self._tell()
                self._carry_out(deque(self._await_order().tasks))
        except _Dismissed:
            self._report.leaving = True
            self._tell()

    def _carry_out(self, tasks: deque[tuple[int, Any]]) -> None:
        try:
            while tasks:
                self._run([tasks.popleft() for _ in range(min(len(tasks), self._rules.batch))])
                if tasks and any(result is not None for _, result in self._report.done):
                    self._tell()  # until the leader has them, a kill would lose them
        except WxctlError as error:
            self._report.trouble = error

    def _run(self, batch: list[tuple[int, Any]]) -> None:
        groups = [self._job.runs(task) for _, task in batch]
        runs = [run for group in groups for run in group]
        process = self._process()
        process.submit(runs, self._rules.outputs)
        try:
            results = self._await_result(process, self._rules.timeout * len(runs))
        except RunFailed as failure:
            if len(batch) > 1:
                self._report.suspect += [place for place, _ in batch]
            else:
                self._report.failed.append((batch[0][0], failure))
            return
        except (_Dismissed, Stopped):
            process.close()
            raise
        remaining = iter(results)
        for (place, task), group in zip(batch, groups, strict=True):
            own = list(islice(remaining, len(group)))
            kept = self._job.finish(task, own)
            self._report.done.append((place, kept))
        self._report.seconds += sum(result.seconds for result in results)

    def _await_result(self, process: ModelProcess, timeout: float) -> list[Result]:
        loading, running, before = 0.0, 0.0, time.monotonic()
        while (result := process.poll(self._post.patience)) is None:
            self._listen()
            if stop := reason_to_stop():
                raise stop
            now = time.monotonic()
            passed, before = min(now - before, SUSPENDED_SECONDS), now
            if process.ready:
                running += passed
            else:
                loading += passed
            if loading > timeout + LOADING_SECONDS:
                raise process.fail(f"the model hung: it had not loaded after {loading:.0f} s")
            if running > timeout:
                raise process.fail(f"the run hung: no result in {timeout:g} s (see farm.timeout)")
        return result

    def _await_order(self) -> Order:
        while (order := self._listen()) is None:
            time.sleep(NAP_SECONDS)
        return order

    def _listen(self) -> Order | None:
        order = self._post.listen()
        if order is not None and not order.tasks:
            raise _Dismissed
        return order

    def _tell(self) -> None:
        self._report.trouble = self._report.trouble or reason_to_stop()
        report, self._report = self._report, Report()
        self._post.tell(report)
