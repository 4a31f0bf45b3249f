"""The history that a run writes for its named outputs, and their samples from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import RAIN, Array
from hpc_wxctl.core.outputs import Output
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.program.legs import Leg
from hpc_wxctl.models.program.outputs import SAMPLES, Outputs, interval_of, steps_of
from hpc_wxctl.models.scale.config import Counts
from hpc_wxctl.models.scale.rainfall import Recording
from hpc_wxctl.models.scale.restart import Restart
from hpc_wxctl.models.scale.tiles import TileSet, open_tile

_ITEMS = {RAIN: ("PREC",), "WIND": ("U", "V"), "THETA": ("PT",)}  # where SCALE-RM's names differ
_READ_VALUES = 2**22  # at once


class Sampler:
    """Each output has a history file of its own, with as few records as give all its times."""

    def __init__(self, named: Sequence[Output], inner: Restart, area: Outputs) -> None:
        self._named, self._inner, self._area, self._step = named, inner, area, inner.config.step
        self._levels = cache(self._find_levels)
        for output in named:
            steps_of(output, self._step)
            if output.height:
                self._levels(output)

    def requested_in(self, namelist: Namelist, leg: Leg[Recording], prefix: str) -> Namelist:
        for number, output, interval in self._due(leg):
            for item in _items(output):
                namelist = namelist.adding(
                    "HISTORY_ITEM",
                    NAME=item,
                    OUTNAME=f"{item}_{number}",
                    BASENAME=f"{prefix}output-{number}",
                    TINTERVAL=leg.recording.seconds(interval),
                    TAVERAGE=output.is_rain,
                )
        return namelist

    def read(self, leg: Leg[Recording], folder: Path, tiling: Counts) -> dict[str, Array]:
        """The diagnostics of a finished leg. Rain is that since the sample before."""
        found = {}
        for number, output, interval in self._due(leg):
            history = TileSet(folder / f"output-{number}", tiling)
            count = leg.recording.end // interval
            try:
                maps = np.concatenate([*self._maps(output, number, history, count)])
            except InputError as error:
                raise RunFailed(f"SCALE-RM left no usable {output.variable}: {error}") from None
            seconds = interval * self._step
            times = leg.start + seconds * np.arange(1, count + 1)
            found[SAMPLES + output.name] = np.c_[times, maps * (seconds if output.is_rain else 1)]
        return found

    def _due(self, leg: Leg[Recording]) -> Iterator[tuple[int, Output, int]]:
        """Each output with its number, and the steps between its records in this leg."""
        return ((n, each, interval_of(each, leg)) for n, each in enumerate(self._named, 1))

    def _maps(self, output: Output, number: int, history: TileSet, count: int) -> Iterator[Array]:
        """Its last so many records as (record, cell), a few at a time."""
        names = [f"{item}_{number}" for item in _items(output)]
        with open_tile(history.paths[0]) as tile:
            records, axes = len(tile[names[0]]), tile[names[0]].dimensions[1:]
        if axes not in (("y", "x"), ("z", "y", "x")):
            raise InputError(f"it lies on {', '.join(axes)}, and not at the centres of the cells")
        wanted, config = last_records(records, count), self._inner.config
        chunk = max(_READ_VALUES // (config.cells.total * config.levels ** ("z" in axes)), 1)
        for first in wanted[::chunk]:
            parts = history.read(*names, records=slice(first, first + chunk))
            if not all((np.abs(part) < 1e20).all() for part in parts):
                raise InputError("it is missing or not finite in places")
            values = np.hypot(*parts) if len(parts) > 1 else parts[0]
            if "z" in axes:
                values = output.over_heights(values, self._levels(output))
            yield np.array([self._area.sample(output, each) for each in values])

    def _find_levels(self, output: Output) -> Array:
        air = self._inner.field("DENS")
        return output.levels(air.z[:, None, None] if air.height is None else air.height)


def last_records(records: int, count: int) -> range:
    """The numbers of the last `count` records of a history that has so many."""
    if records < count:
        raise InputError(f"its history is cut short: {records} of {count} records")
    return range(records - count, records)


def _items(output: Output) -> tuple[str, ...]:
    return _ITEMS.get(output.variable, (output.variable,))
