"""Model runs through the history, so that none is made twice and every one is counted."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from hpc_wxctl.core.errors import InputError, RunFailed, WxctlError
from hpc_wxctl.core.runs import MAIN, Result, Run
from hpc_wxctl.farm.farm import Farm
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.store.history import Entry, Use

NOMINAL_KEY = Run().key


@dataclass(eq=False)
class Runner:
    """A request enters the history before it runs, so a resume can finish a broken batch."""

    history: MutableMapping[str, Entry]
    farm: Farm
    keep_failure: Callable[[str, RunFailed], str]  # stores a log by name, and sums it up in a line
    width: int = 1  # how many runs keep all the ranks busy
    counts: Callable[[Use], bool] = lambda use: True  # whether it serves the case as it stands
    refusal: InputError | None = None  # if set, a run that is not stored is this error
    model: str = MAIN
    request: Callable[[Run], Run] = lambda run: run  # as the farm's model takes it
    response: Callable[[Result], Result] = lambda result: result  # as the history keeps it
    members: Mapping[str, str] = field(default_factory=dict)  # their names, by key
    failures: dict[str, str] = field(default_factory=dict)  # a line on each that kept failing

    @property
    def counted(self) -> list[Entry]:
        """The runs made for the case. One whose use is not known counts too."""
        attempted = (entry for entry in self.history.values() if entry.attempted)
        return [entry for entry in attempted if not entry.uses or any(map(self.counts, entry.uses))]

    @property
    def spent(self) -> int:
        return len(self.counted)

    @property
    def last_failure(self) -> str:
        return list(self.failures.values())[-1]

    def spent_by(self, key: str) -> int:
        """How many of those had been asked for by the time of this run."""
        firsts = [entry.uses[0].order if entry.uses else 0 for entry in self.counted]
        return sum(first <= self.history[key].uses[0].order for first in firsts)

    def nominal(self) -> Result:
        """The uncontrolled run. Nothing can be done without it."""
        key = self.ask(Run(), "nominal")
        [result] = self.finish([key], "nominal run")
        if result is None:
            raise WxctlError(f"{self._named('the nominal run')} failed: {self.failures[key]}")
        self.farm.expect(result.outputs.size if self.model == MAIN else None, result.seconds)
        return result

    def run(self, runs: Sequence[Run], purpose: str, label: str) -> list[Result | None]:
        """Each run's result, or None if it kept failing. `label` names the progress."""
        return self.finish([self.ask(run, purpose) for run in runs], label)

    def ask(self, run: Run, purpose: str, **details: Any) -> str:
        """Enter a request, or one more use of a stored run. Returns its key."""
        run = replace(run, model=self.model)
        entry = self.history.get(key := run.key, Entry(run))
        if self.refusal and not entry.attempted:
            raise self.refusal
        if not any((use.purpose, use.details) == (purpose, details) for use in entry.uses):
            latest = max((use.order for e in self.history.values() for use in e.uses), default=0)
            uses = (*entry.uses, Use(latest + 1, purpose, details))
            self.history[key] = replace(entry, request=run, uses=uses)
        return key

    def finish(self, keys: Sequence[str], label: str) -> list[Result | None]:
        """Make the requests that have no result. Failures of an earlier job are retried."""
        asked = dict.fromkeys(keys)
        new = [key for key in asked if not self.history[key].result and key not in self.failures]
        if new and self.refusal:
            raise self.refusal
        new = [key for key in new if self.history[key].request]
        tasks = _Requests(self, new)
        failed = self.farm.run(_Runs(self), tasks, self._named(label), len(asked) - len(new))
        self.failures |= {new[place]: line for place, line in failed.items()}
        return [self.history[key].result for key in keys]

    def resume(self, purpose: str, spare: int, label: str, **details: Any) -> None:
        """Finish what an earlier job asked for, with at most `spare` runs not counted yet."""
        keys = [key for key, _ in self.used_for(purpose, **details)]
        waiting = (key for key in keys if not self.history[key].attempted)
        attempted = (key for key in keys if self.history[key].attempted)
        self.finish([*attempted, *itertools.islice(waiting, max(spare, 0))], label)

    def used_for(self, purpose: str, **details: Any) -> list[tuple[str, Mapping[str, Any]]]:
        """The key and details of every such use, in the order in which they were asked."""
        found = sorted(
            (use.order, key, use.details)
            for key, entry in self.history.items()
            for use in entry.uses
            if use.purpose == purpose and details.items() <= use.details.items()
        )
        return [(key, about) for _, key, about in found]

    def _named(self, what: str) -> str:
        return what if self.model == MAIN else f"{what} of the {self.model}"


@dataclass(frozen=True)
class _Requests(Sequence):
    """The farm's tasks, each made when it is needed, since a member's is as large as the state."""

    runner: Runner
    keys: list[str]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, place: Any) -> Any:
        run = self.runner.history[key := self.keys[place]].run
        assert run
        return key, self.runner.request(run)


@dataclass(frozen=True)
class _Runs:
    """The farm's job whose tasks are (key, run). Only the leader's copy has the runner."""

    runner: Runner

    def __getstate__(self) -> dict[str, None]:
        return {"runner": None}

    def attend(self, ranks: Ranks) -> AbstractContextManager[object]:
        return nullcontext()

    def runs(self, task: tuple[str, Run]) -> list[Run]:
        return [task[1]]

    def finish(self, task: tuple[str, Run], results: list[Result]) -> Result:
        return results[0]

    def collect(self, task: tuple[str, Run], result: Result) -> None:
        self._update(task[0], result=self.runner.response(result), failed=False)

    def fail(self, task: tuple[str, Run], failure: RunFailed, last: bool) -> str:
        if last:
            self._update(task[0], failed=True)
        line, run = (
            self.runner.keep_failure(f"run-{task[0]}", failure),
            self.runner.history[task[0]].run,
        )
        name = self.runner.members.get((run and run.member) or "")
        return f"{name}: {line}" if name else line

    def _update(self, key: str, **news: Any) -> None:
        history = self.runner.history
        history[key] = replace(history[key], **news)
