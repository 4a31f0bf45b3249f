"""Asking the farm for runs through the history, so that none is made twice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

from hpc_wxctl.core.errors import InputError, RunFailed, WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import MAIN, Result, Run
from hpc_wxctl.farm.farm import Farm
from hpc_wxctl.farm.manager import HOPELESS_STREAK
from hpc_wxctl.history.index import History, gradient_path
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.parallel.spread import Held, Spread, own
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.runs import read_old_gradient
from hpc_wxctl.store.vectors import checksum, write_vector

NOMINAL_KEY = Run().key


class Translation(Protocol):
    """Between the history's terms and a model's own. The rank that makes a run translates it."""

    def request(self, run: Run) -> Run:
        """The run as the model takes it."""

    def response(self, result: Result) -> Result:
        """The outputs and diagnostics as the history keeps them."""

    def gradient(self, by_cell: Mapping[float, Mapping[str, Array]]) -> Array:
        """The model's gradient, by control."""


@dataclass(eq=False)
class Runner:
    """A request enters the history before it runs, so a resume can finish a broken batch."""

    history: History
    farm: Farm
    translation: Held[Translation]
    folder: Folder  # which keeps the logs of failures
    model: str = MAIN
    members: Mapping[str, str] = field(default_factory=dict)  # their names, by key
    refusal: InputError | None = None  # if set, a run that is not stored is this error
    failures: dict[str, str] = field(default_factory=dict)  # a line on each that kept failing

    def __post_init__(self) -> None:
        """A gradient of an earlier release moves into its own file, and a lost one is run again."""
        history = self.history
        for key, entry in history.items():
            if not entry.done or not entry.request or entry.request["gradient"] is None:
                continue
            if not (path := gradient_path(history.folder, key)).exists():
                if by_cell := read_old_gradient(history.path(key)):
                    _write_gradient(path, self.translation.own.gradient(by_cell))
                else:
                    entry.ended = {}

    @property
    def last_failure(self) -> str:
        return list(self.failures.values())[-1]

    def nominal(self) -> Result:
        """Make the uncontrolled run, without which nothing can be done."""
        key = self.ask(Run(), "nominal")
        self.finish([key], "nominal run")
        if (result := self.history[key].result) is None:
            raise WxctlError(f"{self._named('the nominal run')} failed: {self.failures[key]}")
        self.farm.expect(result.outputs.size if self.model == MAIN else None, result.seconds)
        return result

    def run(self, runs: Sequence[Run], purpose: str, label: str) -> list[Result | None]:
        """Each run's result, or None if it kept failing. `label` names the progress."""
        keys = [self.ask(run, purpose) for run in runs]
        self.finish(keys, label)
        return [self.history[key].result for key in keys]

    def ask(self, run: Run, purpose: str, **details: Any) -> str:
        """Enter a request, or one more use of a stored run. Returns its key."""
        run = replace(run, model=self.model)
        if self.refusal and not ((entry := self.history.get(run.key)) and entry.has_ended):
            raise self.refusal
        return self.history.ask(run, purpose, **details)

    def finish(self, keys: Sequence[str], label: str) -> None:
        """Make the requests that have no sound result. Failures of an earlier job are retried."""
        asked = [self.history[key] for key in dict.fromkeys(keys)]
        new = [entry for entry in asked if not entry.result and entry.key not in self.failures]
        if new and self.refusal:
            raise self.refusal
        tasks = [(entry.key, run) for entry in new if (run := entry.run)]
        job = _Runs(self, self.translation, self.history.folder)
        failed = self.farm.run(job, tasks, self._named(label), len(asked) - len(tasks))
        self.failures |= {tasks[place][0]: line for place, line in failed.items()}

    def attempt(self, keys: Sequence[str], label: str) -> None:
        """The same for runs that may all fail: few at a time, so that the farm never gives up."""
        most = max(HOPELESS_STREAK, self.farm.width)
        for first in range(0, len(keys), most):
            self.finish(keys[first : first + most], label)

    def _named(self, what: str) -> str:
        return what if self.model == MAIN else f"{what} of the {self.model}"


@dataclass(frozen=True)
class _Runs:
    """The farm's job whose tasks are (key, run). Only the leader's copy has the runner.

    Changes and gradients are as large as the state, so they never pass through the leader.
    """

    runner: Runner
    translation: Held[Translation]
    folder: Path

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"runner": None}

    def attend(self, ranks: Ranks) -> AbstractContextManager[object]:
        return nullcontext()

    def runs(self, task: tuple[str, Run]) -> list[Run]:
        run = task[1]
        return [own(self.translation).request(replace(run, increments=dict(run.increments)))]

    def finish(self, task: tuple[str, Run], results: list[Result]) -> Result:
        translation, [result] = own(self.translation), results
        if result.gradient:
            values = translation.gradient(result.gradient)
            _write_gradient(gradient_path(self.folder, task[0]), values)
        return translation.response(replace(result, gradient=None))

    def collect(self, task: tuple[str, Run], result: Result) -> None:
        self.runner.history.record(task[0], result)

    def fail(self, task: tuple[str, Run], failure: RunFailed, last: bool) -> str:
        key, run = task
        if last:
            self.runner.history.fail(key)
        line = self.runner.folder.keep_failure(f"run-{key}", failure)
        name = self.runner.members.get(run.member or "")
        return f"{name}: {line}" if name else line


def run_apart(farm: Farm, folder: Folder, run: Run, label: str) -> Result | str:
    """Make one run that no history keeps. Returns its result, or a line on why it failed."""
    return runs_apart(farm, folder, [run], label)[0]


def runs_apart(farm: Farm, folder: Folder, runs: Sequence[Run], label: str) -> list[Result | str]:
    """The same for several, side by side."""
    job = _Apart(folder, {})
    failed = farm.run(job, list(enumerate(runs)), label)
    return [failed.get(number) or job.results[number] for number in range(len(runs))]


@dataclass(frozen=True)
class _Apart:
    folder: Folder
    results: dict[int, Result]

    def attend(self, ranks: Ranks) -> AbstractContextManager[object]:
        return nullcontext()

    def runs(self, task: tuple[int, Run]) -> list[Run]:
        return [task[1]]

    def finish(self, task: tuple[int, Run], results: list[Result]) -> Result:
        return replace(results[0], gradient=None)

    def collect(self, task: tuple[int, Run], result: Result) -> None:
        self.results[task[0]] = result

    def fail(self, task: tuple[int, Run], failure: RunFailed, last: bool) -> str:
        return self.folder.keep_failure(f"run-{task[1].key}", failure)


def _write_gradient(path: Path, values: Array) -> None:
    vector = Spread.of(Leader(), values)
    write_vector(path, vector, len(values), {"checksum": checksum(vector)})
