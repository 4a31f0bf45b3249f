"""The outputs of a program's run, from the maps that its legs sample.

Until the run ends, samples are among a leg's diagnostics, as rows that begin with their time.
Those of the rain hold what fell since the sample before.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_wxctl.case.region import Area
from hpc_wxctl.core.evolution import FIELDS, FRAMES, Evolution
from hpc_wxctl.core.grid import RAIN, Array, Surface
from hpc_wxctl.core.outputs import EXTREMES, Output, Sample, with_outputs
from hpc_wxctl.core.runs import OUTSIDE, Result
from hpc_wxctl.models.program.legs import Leg, on_step

SAMPLES = "samples of "  # and an output's name
STORM_SAMPLES = f"{SAMPLES}storm:"  # and the rain or one of its fields; no output has a colon


class Outputs:
    """An area of the surface, averaged over blocks that start at its low corner."""

    def __init__(
        self, y: Array, x: Array, lon: Array | None, lat: Array | None, area: Area, coarsen: int
    ) -> None:
        self.whole = Surface(y, x, lon=lon, lat=lat)
        rows, columns = area.around(self.whole, "the model's area")
        self._inside, self._outside = np.ix_(rows, columns), ~np.outer(rows, columns)
        self._width = coarsen
        # Beyond the area the same blocks go on. A partial one counts as filled up with dry cells.
        j, i = ((np.arange(len(kept)) - kept.argmax()) // coarsen for kept in (rows, columns))
        numbers = np.add.outer(j * len(i), i)[self._outside]
        self._block = np.unique(numbers, return_inverse=True)[1]
        self._block_size = min(coarsen, rows.sum()) * min(coarsen, columns.sum())
        self.y, self.x = self._averaged(y[rows]), self._averaged(x[columns])
        if lon is not None:  # so that a block across the date line is not put half a world away
            lon = np.unwrap(np.unwrap(lon, period=360, axis=0), period=360)
        self.lon, self.lat = (None if each is None else self.blocks(each) for each in (lon, lat))

    def blocks(self, values: Array, extreme: Any = None) -> Array:
        """The (y, x) means, or extremes, of values that cover the whole domain."""
        return self._averaged(self._averaged(values[self._inside].T, extreme).T, extreme)

    def sample(self, output: Output, values: Array) -> Array:
        """One of a named output, from its (y, x) map."""
        return self.blocks(values, None if output.is_rain else EXTREMES.get(output.take)).ravel()

    def result(self, rain: Array, diagnostics: dict[str, Array]) -> Result:
        outputs = self.blocks(rain).ravel()
        diagnostics = {name: self.blocks(values).ravel() for name, values in diagnostics.items()}
        if self._outside.any():
            diagnostics[OUTSIDE] = np.bincount(self._block, rain[self._outside]) / self._block_size
        return Result(outputs, diagnostics)

    def _averaged(self, values: Array, extreme: Any = None) -> Array:
        """Means over blocks along the first axis. The last may be narrower."""
        starts = np.arange(0, len(values), self._width)
        if extreme:
            return extreme.reduceat(values, starts)
        return (np.add.reduceat(values, starts).T / np.diff(starts, append=len(values))).T


def steps_of(output: Output, step: float) -> list[int]:
    """After which it is sampled."""
    return [on_step(time, step, f"output {output.name!r}") for time in output.times]


def interval_of(output: Output, leg: Leg) -> int:
    """The most steps between a leg's records that give all the output's samples."""
    step, length = leg.recording.step, leg.recording.end
    first = round(leg.start / step)
    steps = steps_of(output.until((first + length) * step), step)
    return math.gcd(length, *(each - first for each in steps if first < each < first + length))


def with_named(result: Result, named: Sequence[Output]) -> Result:
    """A whole run's result, with its samples turned into the outputs."""
    diagnostics, samples = dict(result.diagnostics), list[Sample]()
    for output in named:
        times, maps = np.hsplit(diagnostics.pop(SAMPLES + output.name), [1])
        maps = maps.cumsum(axis=0) if output.is_rain else maps
        samples += (Sample(output.name, *each) for each in zip(times[:, 0], maps, strict=True))
    return with_outputs(replace(result, diagnostics=diagnostics), named, samples)


def as_storm(result: Result, axes: Sequence[Array], degrees: Sequence[Array | None]) -> Result:
    """The same for a run that records its storm. Of many frames, only a few are kept."""
    rain, *fields = (result.diagnostics[STORM_SAMPLES + name] for name in (RAIN, *FIELDS))
    rain, times, (z, y, x) = np.pad(rain, [(1, 0), (0, 0)]), fields[0][:, 0], axes
    wanted = np.linspace(0, times[-1], FRAMES + 1)[1:]
    kept = np.unique(np.abs(times[:, None] - wanted).argmin(axis=0))
    cloud, updraft, theta = (
        each[kept, 1:].reshape(len(kept), -1, len(y), len(x)) for each in fields
    )
    fallen = rain[:, 1:].cumsum(axis=0)
    frames = times[kept], cloud, updraft, theta
    return Evolution(rain[:, 0], fallen, *frames, z, y, x, *degrees).as_result()
