"""A run that pauses is a chain of legs, each started from the state that the one before wrote."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Generic, TypeVar

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import STORM, Run


@dataclass(frozen=True)
class Stretch:
    """What one leg has of the window, in steps from its own start. Legs' totals add up."""

    step: float  # s
    start: int  # when rain begins to count
    end: int
    early: int  # when the last tenth of the window begins


@dataclass(frozen=True)
class Window:
    """When rain counts, in the model's steps. A run stops at its end."""

    step: float  # s
    start: int
    end: int

    @property
    def period(self) -> tuple[float, float]:
        return self.start * self.step, self.end * self.step

    def until(self, time: float | None) -> Window:
        """The same, from the same start to another end."""
        if time is None:
            return self
        end = on_step(time, self.step, "the run's end")
        if end <= self.start:
            raise InputError(f"a run cannot end at {time:g} s, before its rainfall starts to count")
        return replace(self, end=end)

    def between(self, first: int, last: int) -> Stretch:
        early = self.end - max(1, round((self.end - self.start) / 10))
        end = last - first
        start, early = (min(max(step - first, 0), end) for step in (self.start, early))
        return Stretch(self.step, start, end, early)


def on_step(time: float, step: float, what: str, steps: str = "the model's steps") -> int:
    """The number of the step at which a time falls."""
    if not math.isclose(time, round(time / step) * step):
        raise InputError(f"{what}: {time:g} s is not a multiple of the {step:g} s between {steps}")
    return round(time / step)


def window_of(span: tuple[float, float] | None, step: float, duration: float, path: Path) -> Window:
    """The one that a case asks for, of the run that the namelist at `path` makes."""
    steps = int(duration / step + 1e-6)
    start, end = (on_step(time, step, "window") for time in span) if span else (0, steps)
    if not 0 <= start < end <= steps:
        raise InputError(
            f"window = [{start * step:g}, {end * step:g}] is not a stretch of the "
            f"{duration:g} s that {path} runs"
        )
    return Window(step, start, end)


Recorded = TypeVar("Recorded", bound=Stretch, covariant=True)


@dataclass(frozen=True, eq=False)
class Leg(Generic[Recorded]):
    """One start of the program: a change, and the run from there to the next or to the end."""

    before: Leg[Recorded] | None
    start: float  # s
    change: Increment
    recording: Recorded
    pauses: bool  # another follows
    key: str  # a digest of all that leads to its end
    records_storm: bool

    @property
    def changed(self) -> bool:
        """Whether anything has been changed up to here."""
        return bool(self.change.patches or (self.before and self.before.changed))

    @property
    def seconds(self) -> float:
        return self.recording.end * self.recording.step


def legs_of(
    run: Run, window: Window, between: Callable[[int, int], Recorded]
) -> list[Leg[Recorded]]:
    """`between` gives what is recorded from one of the window's steps to another."""
    changes = sorted(({0.0: NOMINAL} | dict(run.increments)).items())
    steps = [*(round(time / window.step) for time, _ in changes), window.end]
    legs, storm = list[Leg[Recorded]](), run.model == STORM
    for (time, change), (first, last) in zip(changes, pairwise(steps), strict=True):
        before, pauses = legs[-1] if legs else None, last < window.end
        recording = between(first, last)
        identity = repr((before and before.key, change.key, recording, pauses, storm))
        key = hashlib.sha256(identity.encode()).hexdigest()[:32]
        legs.append(Leg(before, time, change, recording, pauses, key, storm))
    return legs


def check_pause(time: float, window: Window) -> None:
    """Refuse a change that would come before the run or after it."""
    end = window.period[1]
    if not 0 < time < end or math.isclose(time, end):
        raise InputError(
            f"a run cannot pause for a change at {time:g} s: it lasts from 0 to {end:g} s"
        )
