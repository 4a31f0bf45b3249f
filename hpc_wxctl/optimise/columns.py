"""The Jacobian by finite differences: column j is (F(X + h·eⱼ) − F(X)) / h."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.group import Difference
from hpc_wxctl.core.errors import RunFailed, WxctlError
from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.store import jacobian
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.jacobian import State


def measure_columns(
    controls: Controls, nominal: Array, runner: Runner, leader: Leader, skip_failed: bool
) -> Indices:
    """Run the columns that the folder's `jacobian.h5` lacks. Returns those to be done without."""
    folder = runner.folder
    states = leader.call(jacobian.survey, folder.jacobian)
    # In a random order, a streak of failures means that nearly all fail, not one bad corner,
    # and the rate so far is a fair guide to the time left.
    todo = np.random.default_rng(0).permutation(np.flatnonzero(states == State.MISSING))
    if not skip_failed:
        todo = np.concatenate([todo, np.flatnonzero(states == State.FAILED)])
    if todo.size and runner.refusal:
        raise runner.refusal
    job, done = Columns(controls, nominal, folder), int(np.sum(states == State.DONE))
    failures = runner.farm.run(job, todo.tolist(), "columns", done)
    if failures and not skip_failed:
        raise WxctlError(
            f"{len(failures):,} of {len(controls):,} columns kept failing, the first being "
            f"{failures[min(failures, key=lambda place: todo[place])]}. Run again to retry them, "
            "or set skip_failed = true under [farm] to solve without them"
        )
    if todo.size:
        states = leader.call(jacobian.survey, folder.jacobian)
    if lost := np.sum(states == State.MISSING):
        raise WxctlError(f"{lost:,} columns did not reach {folder.jacobian} whole; run again")
    return np.flatnonzero(states == State.FAILED)


class Columns:
    """The job whose tasks are controls. A rank that can write its own column does."""

    def __init__(self, controls: Controls, nominal: Array, folder: Folder) -> None:
        self._controls, self._nominal, self._folder = controls, nominal, folder
        self._writer: jacobian.Writer | None = None
        self._begun: dict[int, Difference] = {}  # without their runs, which may be large

    @contextmanager
    def attend(self, ranks: Ranks) -> Iterator[None]:
        with jacobian.writer(self._folder.jacobian, ranks) as self._writer:
            yield

    def runs(self, control: int) -> Sequence[Run]:
        difference = self._controls.column(control)
        self._begun[control] = replace(difference, runs=())
        return [self._controls.paused(run) for run in difference.runs]

    def finish(self, control: int, results: list[Result]) -> object:
        column = self._begun.pop(control).quotient(results, self._nominal)
        assert column is not None
        result = column, sum(each.seconds for each in results)
        if self._writer is None:
            return result
        self.collect(control, result)
        return None

    def collect(self, control: int, result: tuple[Array, float]) -> None:
        assert self._writer
        self._writer.write(control, *result)

    def fail(self, control: int, failure: RunFailed, last: bool) -> str:
        assert self._writer
        line = self._folder.keep_failure(f"column-{control}", failure)
        if last:
            self._writer.give_up(control)
        return f"column {control}, {self._controls.name(control)}: {line}"
