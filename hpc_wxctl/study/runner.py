"""Model runs by increment, each kept so that it is never made twice."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from hpc_wxctl.errors import InputError, RunFailed, WxctlError
from hpc_wxctl.farm.farm import Farm
from hpc_wxctl.grid import NOMINAL, Array, Increment
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.runs import Result, Run
from hpc_wxctl.store.campaign import Folder


class StoredRunner:
    """The `Runner` of a campaign. With `refusal` set, a run that is not stored is that error."""

    def __init__(self, farm: Farm, folder: Folder) -> None:
        self._farm, self._folder = farm, folder
        self._seconds: dict[str, float] = {}  # of every run asked for
        self._failures: dict[str, str] = {}
        self.refusal: InputError | None = None

    @property
    def spent(self) -> int:
        return len(self._seconds)

    @property
    def model_seconds(self) -> float:
        return sum(self._seconds.values())

    @property
    def failures(self) -> list[str]:
        """A line on each run that kept failing."""
        return list(self._failures.values())

    def nominal(self) -> Array:
        """The uncontrolled run's outputs. Nothing can be done without them."""
        [outputs] = self.run([NOMINAL], "nominal run")
        if outputs is None:
            raise WxctlError(f"the nominal run failed: {self._failures[NOMINAL.key]}")
        self._farm.expect(outputs.size, self._seconds[NOMINAL.key])
        return outputs

    def run(self, increments: Sequence[Increment], purpose: str) -> list[Array | None]:
        keys = [increment.key for increment in increments]
        asked = dict(zip(keys, increments, strict=True))
        new = [key for key in asked if key not in self._failures and not self._folder.runs.get(key)]
        if self.refusal is None:
            tasks = [asked[key] for key in new]
            failed = self._farm.run(_Runs(self._folder), tasks, purpose, len(asked) - len(new))
            self._failures |= {new[place]: line for place, line in failed.items()}
        elif any(key == NOMINAL.key or not self._failed_before(key) for key in new):
            raise self.refusal
        return [self._load(key) for key in keys]

    def _failed_before(self, key: str) -> bool:
        return self._folder.failure_log(f"run-{key}").exists()

    def _load(self, key: str) -> Array | None:
        record = self._folder.runs.get(key)
        self._seconds[key] = record["seconds"] if record else 0.0
        return record["outputs"] if record else None


@dataclass(frozen=True)
class _Runs:
    """The job whose tasks are increments. The leader needs the outputs, so it keeps them."""

    folder: Folder

    def attend(self, ranks: Ranks) -> AbstractContextManager[object]:
        return nullcontext()

    def runs(self, task: Increment) -> list[Run]:
        return [Run.of(task)]

    def finish(self, task: Increment, results: list[Result]) -> tuple[Array, float]:
        return results[0].outputs, results[0].seconds

    def collect(self, task: Increment, result: tuple[Array, float]) -> None:
        self.folder.runs.put(task.key, outputs=result[0], seconds=result[1])

    def fail(self, task: Increment, failure: RunFailed, last: bool) -> str:
        return self.folder.keep_failure(f"run-{task.key}", failure)
