"""How far a job has come: a bar for a terminal, plain lines for a batch log."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from tqdm import tqdm

log = logging.getLogger(__name__)

PUBLISH_SECONDS = 2.0
LINE_SECONDS = 10.0  # between lines at first; later a twentieth of the time so far
LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")


@dataclass(frozen=True)
class Tally:
    """A job's state at one moment."""

    purpose: str
    total: int
    done: int
    failed: int
    per_hour: float  # since this job started

    @property
    def seconds_left(self) -> float | None:
        left = self.total - self.done - self.failed
        return 3600 * left / self.per_hour if self.per_hour else None

    def __str__(self) -> str:
        parts = [f"{self.purpose}: {self.done:,} of {self.total:,} done"]
        if self.failed:
            parts.append(f"{self.failed:,} failed")
        if self.per_hour:
            parts.append(f"{self.per_hour:,.0f} an hour")
        if self.seconds_left:
            parts.append(f"{tqdm.format_interval(self.seconds_left)} left")
        return ", ".join(parts)


class Progress:
    """Counts tasks, of which `earlier` were done before this job, and shows the count."""

    def __init__(
        self, purpose: str, tasks: int, earlier: int, publish: Callable[[Tally], None]
    ) -> None:
        self._purpose, self._total, self._earlier = purpose, tasks + earlier, earlier
        self._publish = publish
        self._start = time.monotonic()
        self._done = self._failed = 0
        self._seconds = 0.0
        self._next_publish, self._next_line = 0.0, LINE_SECONDS
        self._bar = tqdm(
            desc=purpose, total=self._total, initial=earlier, unit="run", smoothing=0, miniters=0,
            leave=False, ncols=None if sys.stderr.isatty() else 79, disable=not _watched(),
        )  # fmt: skip

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def task_seconds(self) -> float | None:
        """The model's mean time for a task, once one has ended."""
        return self._seconds / self._done if self._done else None

    @property
    def tally(self) -> Tally:
        per_hour = 3600 * self._done / self.elapsed
        return Tally(self._purpose, self._total, self._earlier + self._done, self._failed, per_hour)

    def advance(self, done: int = 0, failed: int = 0, seconds: float = 0.0) -> None:
        self._done += done
        self._failed += failed
        self._seconds += seconds
        if done or failed:
            self._bar.update(done + failed)

    def show(self) -> None:
        """Cheap enough to call on every turn of a loop."""
        elapsed = self.elapsed
        if elapsed >= self._next_publish:
            self._next_publish = elapsed + PUBLISH_SECONDS
            self._publish(self.tally)
            self._bar.update(0)
        if elapsed >= self._next_line and self._bar.disable:
            self._next_line = elapsed + max(LINE_SECONDS, elapsed / 20)
            log.info("%s; running for %s", self.tally, tqdm.format_interval(elapsed))

    def close(self) -> None:
        self._bar.close()
        self._publish(self.tally)
        log.info("%s", self.tally)


def _watched() -> bool:
    """Whether stderr ends on a terminal. Under mpiexec it is a pipe, so ask about mpiexec's."""
    if sys.stderr.isatty():
        return True
    with suppress(OSError, psutil.Error):
        for parent in psutil.Process().parents()[:2]:
            if parent.name().startswith(LAUNCHERS):
                return str(Path(f"/proc/{parent.pid}/fd/2").readlink()).startswith("/dev/pts")
    return False
