"""A leg's result, from a history whose records come at one interval and hold the rain so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np

from hpc_wxctl.core.drift import Drift
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.evolution import FIELDS, FRAMES, in_view
from hpc_wxctl.core.grid import RAIN, Array
from hpc_wxctl.core.outputs import Output
from hpc_wxctl.core.runs import EARLIER, LATE, Result
from hpc_wxctl.models.program.atmosphere import CLOUD, PRECIPITATION, temperature
from hpc_wxctl.models.program.legs import Leg, Window
from hpc_wxctl.models.program.outputs import SAMPLES, STORM_SAMPLES, Outputs, interval_of, steps_of

Record = Callable[[str], Array]  # a variable at one time, at the cells' centres

RECORDS, STORM_RECORDS = 10, 2 * FRAMES  # the fewest in a run
HEALTH = "health"  # a map that is not finite once the air has blown up
_MADE_OF = {
    "WIND": ("U", "V"),
    "T": ("THETA", "PRES"),
    "condensate": (CLOUD, PRECIPITATION),
    "updraft": ("W",),
    "theta": ("THETA",),
}


class History:
    """What the legs of one case must write, and how it is read."""

    def __init__(
        self, window: Window, named: Sequence[Output], area: Outputs, drift: Drift, height: Array
    ) -> None:
        self._window, self._named, self._area, self._drift = window, named, area, drift
        self._levels = cache(lambda output: output.levels(height))
        for output in named:
            steps_of(output, window.step)
            if output.height:
                self._levels(output)

    def interval(self, leg: Leg) -> int:
        """The steps between records."""
        own = leg.recording
        needed = math.gcd(own.start, own.end, *(interval_of(each, leg) for each in self._named))
        most = max(self._window.end // (STORM_RECORDS if leg.records_storm else RECORDS), 1)
        return next(steps for steps in range(most, 0, -1) if needed % steps == 0)

    def variables(self, leg: Leg) -> set[str]:
        names = [*(each.variable for each in self._named), *FIELDS * leg.records_storm]
        return {RAIN, HEALTH}.union(*(_MADE_OF.get(name, [name]) for name in names))

    def result(self, leg: Leg, rain_before: Array, records: Iterable[Record]) -> Result:
        """`rain_before` is that in the state from which the leg started."""
        own, interval = leg.recording, self.interval(leg)
        times = leg.start + own.step * np.arange(interval, own.end + 1, interval)
        first = last = self._drift.on_ground(rain_before, leg.start, 0.0)
        counted, early = np.zeros_like(first), np.zeros_like(first)
        rows: dict[str, list[Array]] = {}
        number = 0
        for number, (time, record) in enumerate(zip(times, records, strict=False), 1):
            rain = self._drift.on_ground(record(RAIN), time, last)
            if not np.isfinite(rain + record(HEALTH)).all():
                raise InputError(f"blew up: its fields are not finite at {time:g} s")
            fallen, last = rain - last, rain
            counted += fallen * (number * interval > own.start)
            early += fallen * np.clip(own.early / interval - (number - 1), 0, 1)
            for name, values in self._samples(leg, record, time, fallen):
                rows.setdefault(name, []).append(np.r_[time, values.ravel()])
        if number < len(times):
            raise InputError(f"ended early: it wrote {number} of {len(times)} records")
        diagnostics = {LATE: np.maximum(last - first - early, 0)}
        if own.start:
            diagnostics[EARLIER] = last - first - counted
        result = self._area.result(counted, diagnostics)
        samples = {name: np.array(each) for name, each in rows.items()}
        return Result(result.outputs, {**result.diagnostics, **samples})

    def _samples(
        self, leg: Leg, record: Record, time: float, fallen: Array
    ) -> Iterable[tuple[str, Array]]:
        for output in self._named:
            values = fallen if output.is_rain else self._field(record, output.variable, time)
            if values.ndim == 3:
                values = output.over_heights(values, self._levels(output))
            yield SAMPLES + output.name, self._area.sample(output, values)
        if leg.records_storm:
            yield STORM_SAMPLES + RAIN, self._area.blocks(fallen)
            for name in FIELDS:
                yield STORM_SAMPLES + name, in_view(name, self._field(record, name, time))

    def _field(self, record: Record, name: str, time: float) -> Array:
        """Winds are those over the ground."""
        frame = dict(zip("VU", self._drift.velocity, strict=True))
        parts = [record(part) + frame.get(part, 0.0) for part in _MADE_OF.get(name, [name])]
        if name == "WIND":
            values = np.hypot(*parts)
        elif name == "T":
            values = temperature(*parts)
        else:
            values = np.sum(parts, axis=0)
        return self._drift.on_ground(values, time)
