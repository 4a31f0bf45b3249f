"""Named outputs: what each takes of the samples of a run, whatever the model.

A model samples a map for each output at its `times`: the rain so far, or a field taken over the
heights. The output is one map made from those, or for `wettest` one for each place of its window.
They follow the rain in the run's one flat vector of outputs.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import RAIN, Array, Surface
from hpc_wxctl.core.limits import OUTPUT_VALUES
from hpc_wxctl.core.runs import LONGER, Result

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

CELLS = "cells"  # a diagnostic: the size of each output's map, where only a run can tell
SAME_TIME = 1e-6  # s
EXTREMES: dict[str, Any] = {"max": np.maximum, "min": np.minimum}
UNITS = {
    **dict.fromkeys(("U", "V", "W", "WIND", "U10", "V10", "Uabs10"), "m/s"),
    **dict.fromkeys(("THETA", "PT", "T", "T2", "SFC_TEMP"), "K"),
    **dict.fromkeys(("PRES", "SFC_PRES", "MSLP"), "Pa"),
    **dict.fromkeys(("QV", "QC", "QR", "QI", "QS", "QG", "QHYD"), "kg/kg"),
    "DENS": "kg/m3",
    RAIN: "mm",
}


class Sample(NamedTuple):
    """One output's map at one time."""

    name: str
    time: float
    values: Array


@dataclass(frozen=True)
class Output:
    """An `[[outputs]]` table, with what it leaves to the model filled in. Times are in seconds."""

    name: str
    variable: str
    take: str  # of a field: "max", "min", "mean" or "last"
    height: tuple[float, float] | None
    window: tuple[float, float]
    wettest: float | None
    every: float  # between samples, and between the places of a sliding window
    units: str
    meaning: str  # in words
    sampling: str  # in words, if it may miss what happens between its samples
    open_ended: bool  # its window is the model's own, and so grows with a longer run

    def until(self, time: float | None) -> Output:
        """In a run that goes on to that time."""
        if not (self.open_ended and time and time > self.window[1] + SAME_TIME):
            return self
        return replace(self, window=(self.window[0], time))

    @property
    def is_rain(self) -> bool:
        return self.variable == RAIN

    @property
    def starts(self) -> Array:
        """Of the window of each of its maps."""
        start, end = self.window
        return _spaced(start, end - self._length, self.every)

    @property
    def times(self) -> Array:
        """At which it needs a sample. There is none at 0, where a change has yet to act."""
        if self.is_rain:
            times = np.union1d(self.starts, self.starts + self._length)
        else:
            times = _spaced(self.window[self.take == "last"], self.window[1], self.every)
        return times[np.diff(times, prepend=0) > SAME_TIME]

    @property
    def _length(self) -> float:
        return self.wettest or self.window[1] - self.window[0]

    def levels(self, heights: Array) -> Array:
        """Each level's share of the depth that it takes of a column, from heights as (z, y, x).

        A column with no level within `height` gives its nearest one above the ground.
        """
        low, high = self.height or (-np.inf, np.inf)
        if low > heights.max():
            raise InputError(
                f"output {self.name!r}: height starts at {low:g} m, above the highest level of "
                f"{self.variable}, at {heights.max():g} m"
            )
        apart = np.abs(heights - heights.clip(low, high))
        apart[(heights < 0) & (heights.max(axis=0) >= 0)] = np.inf
        depths = np.abs(np.gradient(heights, axis=0)) if len(heights) > 1 else 1.0
        depths = depths * (apart == apart.min(axis=0))
        return depths / depths.sum(axis=0)

    def over_heights(self, field: Array, levels: Array) -> Array:
        """A (…, z, y, x) field as (…, y, x)."""
        if self.take not in EXTREMES:
            return np.sum(levels * field, axis=-3)
        return EXTREMES[self.take].reduce(field, -3, where=levels > 0, initial=-self._sign * np.inf)

    def height_weights(self, field: Array, levels: Array) -> Array:
        """The derivative of that, for one (z, y, x) field."""
        if self.take not in EXTREMES:
            return levels
        chosen = np.where(levels > 0, self._sign * field, -np.inf).argmax(axis=0)
        return 1.0 * (np.arange(len(field))[:, None, None] == chosen)

    def of(self, times: Array, samples: Array) -> Array:
        """Its values, from (sample, cell) maps at these ascending times."""
        weights = self._time_weights(times)
        if self.is_rain or self.take not in EXTREMES:
            return (weights @ samples).ravel()
        return EXTREMES[self.take].reduce(samples[weights.indices])

    def adjoint(self, times: Array, samples: Array, weights: Array) -> csr_matrix:
        """The gradient of Σ weights·values with respect to the samples."""
        from scipy.sparse import csr_matrix

        in_time = self._time_weights(times)
        if self.is_rain or self.take not in EXTREMES:
            return csr_matrix(in_time.T @ csr_matrix(weights.reshape(-1, samples.shape[1])))
        cells = np.flatnonzero(weights)
        chosen = in_time.indices[(self._sign * samples[:, cells][in_time.indices]).argmax(axis=0)]
        return csr_matrix((weights[cells], (chosen, cells)), samples.shape)

    @property
    def _sign(self) -> int:
        return -1 if self.take == "min" else 1

    def _time_weights(self, times: Array) -> csr_matrix:
        """As (map, sample). A sample of a field stands for the time since the one before."""
        from scipy.sparse import csr_matrix  # late, to spare other cases its start-up

        (start, end), before = self.window, np.r_[0, times[:-1]]

        def at(moments: Array) -> csr_matrix:
            """Linear interpolation, from a value of 0 at time 0."""
            later = np.searchsorted(times, moments - SAME_TIME).clip(max=len(times) - 1)
            share = np.round((moments - before[later]) / (times - before)[later], 9)
            places = np.tile(np.arange(len(moments)), 2), np.r_[later, later + 1]
            shape = len(moments), 1 + len(times)
            return csr_matrix((np.r_[1 - share, share], places), shape)[:, 1:]

        if self.is_rain:
            return at(self.starts + self._length) - at(self.starts)
        if self.take == "last":
            return at(np.array([end]))
        if self.take == "mean":
            return csr_matrix((times.clip(start, end) - before.clip(start, end)) / (end - start))
        return csr_matrix(1.0 * (times > start - SAME_TIME) * (before < end - SAME_TIME))


def series(output: Output, samples: Iterable[Sample]) -> tuple[Array, Array]:
    """The times of an output's own samples, and their maps as (sample, cell)."""
    own = [each for each in samples if each.name == output.name]
    return np.array([each.time for each in own]), np.array([each.values.ravel() for each in own])


def with_outputs(rain: Result, named: Sequence[Output], samples: Sequence[Sample]) -> Result:
    """A run's result, with its outputs one after another.

    If the run went on beyond the period, what each takes of it all is among the diagnostics.
    """
    outputs, diagnostics = [rain.outputs.ravel()], dict(rain.diagnostics)
    for output in named:
        times, maps = series(output, samples)
        outputs.append(output.of(times, maps))
        if (longer := output.until(times[-1])) is not output:
            diagnostics[f"{LONGER} {output.name}"] = longer.of(times, maps)
    return replace(rain, outputs=np.concatenate(outputs), diagnostics=diagnostics)


def laid_out(rain: Surface, named: Sequence[Output], cells: Array | None = None) -> Surface:
    """The rain's block with the others after it. Maps of another size than its own are numbered."""
    others = []
    for output, size in zip(
        named, [rain.size] * len(named) if cells is None else cells, strict=True
    ):
        block = replace(
            rain if size == rain.size else Surface.of_length(int(size)),
            name=output.name,
            units=output.units,
            meaning=output.meaning,
            sampling=output.sampling,
            period=output.window if output.is_rain and rain.period else None,
            starts=output.starts if output.wettest else None,
        )
        if output.wettest and block.size > OUTPUT_VALUES:
            raise InputError(
                f"output {output.name!r} has {block.maps:,} windows on {int(size):,} cells, above "
                f"the limit of {OUTPUT_VALUES:,} values; give it a longer `every` or a shorter "
                "`window`, or the model a smaller `area`"
            )
        others.append(block)
    return replace(rain, others=tuple(others))


def _spaced(first: float, last: float, spacing: float) -> Array:
    """From first to last, both included. The last gap may be shorter."""
    count = math.ceil((last - first - SAME_TIME) / spacing)
    return np.r_[first + spacing * np.arange(count), last]
