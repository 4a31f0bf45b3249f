"""What every rank does, rank 0 too: ask for tasks, run them in its child, keep the results."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from tempfile import gettempdir

from hpc_wxctl.case.case import ModelSettings
from hpc_wxctl.case.farm import ProgramSettings
from hpc_wxctl.core.errors import RunFailed, Stopped, WxctlError
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.farm.deadline import reason_to_stop
from hpc_wxctl.farm.manager import Job, Manager, Order, Report
from hpc_wxctl.farm.placement import Hosts
from hpc_wxctl.farm.process import ModelProcess
from hpc_wxctl.parallel.ranks import Ranks

ADJOINT_COST = 6  # in forward runs
NAP_SECONDS = 0.0005  # while a message is on its way
TURN_SECONDS = 1.3e-4  # of CPU, which each look for reports takes from rank 0's own run
SHORTEST_NAP_SECONDS, LONGEST_NAP_SECONDS = 0.001, 0.25
REPORTS_PER_TURN = 200  # then rank 0 looks at its own run again

_processes: dict[str, ModelProcess] = {}  # this rank's, by the name of their farm


@dataclass(frozen=True)
class Setup:
    """What each rank knows of a farm: how to start its model, and what holds for each run."""

    name: str  # begins the names of its scratch folders
    model: ModelSettings
    scratch: Path | None
    timeout: float  # in seconds, of a plain run
    batch: int = 1
    outputs: int | None = None  # unknown until the nominal run has ended
    workers: Mapping[int, Hosts] = field(default_factory=lambda: {0: ()})  # the others stand by

    def prefix(self) -> Path:
        """Worked out on each rank, since nodes may differ in $TMPDIR."""
        return (self.scratch or Path(gettempdir())) / f"{self.name}-"

    def process(self, rank: int) -> ModelProcess:
        """This rank's, started anew after a failure."""
        if self.name not in _processes or _processes[self.name].closed:
            _processes[self.name] = ModelProcess(self.model, self.workers[rank], self.prefix())
        return _processes[self.name]

    def close(self) -> None:
        if process := _processes.pop(self.name, None):
            process.close()

    def allowance(self, runs: Sequence[Run], duration: float | None) -> float:
        """The seconds after which these runs count as hung, if a plain one covers `duration`."""
        costs = [
            (max(1, run.until / duration) if run.until and duration else 1)
            * (1 if run.weights is None else ADJOINT_COST)
            for run in runs
        ]
        bulk = ProgramSettings.of(self.model).bulk
        return self.timeout * sum(max(costs[n : n + bulk]) for n in range(0, len(costs), bulk))


class _Dismissed(Exception):
    """The manager has told this worker to leave."""


class Worker:
    """Reports to the manager on rank 0, and carries out its orders. It never blocks for long."""

    def __init__(self, ranks: Ranks, job: Job, setup: Setup) -> None:
        self._ranks, self._job, self._setup = ranks, job, setup
        self._report = Report()

    def work(self) -> None:
        """Carry out orders until told to leave."""
        try:
            while True:
                self._report.idle = True
                self._tell()
                while (order := self._listen()) is None:
                    time.sleep(NAP_SECONDS)
                self._carry_out(order)
        except _Dismissed:
            self._report.leaving = True
            self._tell()

    def _carry_out(self, order: Order) -> None:
        size = self._setup.batch
        try:
            for first in range(0, len(order), size):
                for batch, groups in self._by_member(order[first : first + size]):
                    if any(result is not None for _, result in self._report.done):
                        self._tell()  # until the leader has them, a kill would lose them
                    self._run(batch, groups)
        except WxctlError as error:
            self._report.trouble = error

    def _by_member(self, batch: Order) -> Iterable[tuple[Order, list[Sequence[Run]]]]:
        """Each member's tasks and their runs. Made apart, they share no failure or time limit."""
        parts: dict[str | None, tuple[Order, list[Sequence[Run]]]] = {}
        for place, task in batch:
            runs = self._job.runs(task)
            tasks, groups = parts.setdefault(runs[0].member if runs else None, ([], []))
            tasks.append((place, task))
            groups.append(runs)
        return parts.values()

    def _run(self, batch: Order, groups: list[Sequence[Run]]) -> None:
        try:
            results = self._results([run for group in groups for run in group])
        except RunFailed as failure:
            owners = [place for (place, _), group in zip(batch, groups, strict=True) for _ in group]
            self._report.blame(owners, failure)
            return
        remaining = iter(results)
        for (place, task), group in zip(batch, groups, strict=True):
            kept = self._job.finish(task, list(islice(remaining, len(group))))
            self._report.done.append((place, kept))
        self._report.seconds += sum(result.seconds for result in results)

    def _results(self, runs: list[Run]) -> list[Result]:
        setup, process = self._setup, self._setup.process(self._ranks.rank)
        try:
            process.load(setup.timeout, self._meanwhile)
            allowance = setup.allowance(runs, process.duration)
            return process.run(runs, setup.outputs, allowance, self._meanwhile)
        except (_Dismissed, Stopped):
            process.close()
            raise

    def _meanwhile(self) -> float:
        self._listen()
        if stop := reason_to_stop():
            raise stop
        return self._pause()

    def _pause(self) -> float:
        return NAP_SECONDS if self._ranks.sending else self._nap()

    def _listen(self) -> Order | None:
        if (order := self._receive()) == []:
            raise _Dismissed
        return order

    def _tell(self) -> None:
        self._report.trouble = self._report.trouble or reason_to_stop()
        report, self._report = self._report, Report()
        self._send(report)

    def _send(self, report: Report) -> None:
        self._ranks.send(0, report)

    def _receive(self) -> Order | None:
        message = self._ranks.receive()
        return message[1] if message else None

    def _nap(self) -> float:
        return LONGEST_NAP_SECONDS  # only an order to leave can arrive during a run


class ManagingWorker(Worker):
    """On rank 0, where each look for one's own orders is also the manager's turn."""

    def __init__(
        self, ranks: Ranks, job: Job, setup: Setup, manager: Manager, deadline: float
    ) -> None:
        super().__init__(ranks, job, setup)
        self._manager, self._deadline = manager, deadline
        self._own: deque[Order] = deque()

    def work(self) -> None:
        """Then go on managing, until the last worker has left."""
        super().work()
        while not self._manager.finished:
            time.sleep(self._pause())
            self._receive()

    def _send(self, report: Report) -> None:
        self._manager.hear(0, report, self._order)

    def _receive(self) -> Order | None:
        if stop := reason_to_stop(self._deadline):
            self._send(Report(trouble=stop))
        for sender, report in islice(iter(self._ranks.receive, None), REPORTS_PER_TURN):
            self._manager.hear(sender, report, self._order)
        self._manager.progress.show()
        return self._own.popleft() if self._own else None

    def _order(self, rank: int, order: Order) -> None:
        if rank == 0:
            self._own.append(order)
        else:
            self._ranks.send(rank, order)

    def _nap(self) -> float:
        """The nap that wastes least: turn / nap of one core, and half a nap for each order."""
        progress = self._manager.progress
        between_orders = (progress.task_seconds or progress.elapsed) / max(self._ranks.size - 1, 1)
        nap = math.sqrt(2 * TURN_SECONDS * between_orders)
        return min(max(nap, SHORTEST_NAP_SECONDS), LONGEST_NAP_SECONDS)
