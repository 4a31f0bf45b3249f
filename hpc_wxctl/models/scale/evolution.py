"""The history that a run writes to record its storm, and the samples from it."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.evolution import FIELDS, FRAMES, RAIN_SAMPLES, in_view
from hpc_wxctl.core.grid import RAIN, Array
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.program.legs import Leg
from hpc_wxctl.models.program.outputs import STORM_SAMPLES, Outputs
from hpc_wxctl.models.scale.config import Counts
from hpc_wxctl.models.scale.rainfall import Recording
from hpc_wxctl.models.scale.sampled import last_records
from hpc_wxctl.models.scale.tiles import TileSet, open_tile

_BASENAME = "storm"
_ITEMS = {RAIN: "PREC", "condensate": "QHYD", "updraft": "W", "theta": "PT"}


class Recorder:
    """Each leg takes its own records, so that a pause at an odd time adds few."""

    def __init__(self, area: Outputs, steps: int) -> None:
        self._area, self._steps = area, steps

    def requested_in(self, namelist: Namelist, leg: Leg[Recording], prefix: str) -> Namelist:
        for name, interval in self._intervals(leg):
            namelist = namelist.adding(
                "HISTORY_ITEM",
                NAME=_ITEMS[name],
                OUTNAME=name,
                BASENAME=prefix + _BASENAME,
                TINTERVAL=leg.recording.seconds(interval),
                TAVERAGE=name == RAIN,
                DATATYPE="REAL8" if name == RAIN else "REAL4",
            )
        return namelist

    def read(self, leg: Leg[Recording], folder: Path, tiling: Counts) -> dict[str, Array]:
        """The diagnostics of a finished leg. Rain is that since the record before."""
        history, found = TileSet(folder / _BASENAME, tiling), {}
        for name, interval in self._intervals(leg):
            count, seconds = leg.recording.end // interval, interval * leg.recording.step
            try:
                rows = [
                    self._area.blocks(each) * seconds if name == RAIN else in_view(name, each)
                    for each in _frames(history, name, count)
                ]
            except InputError as error:
                raise RunFailed(f"SCALE-RM left no usable {_ITEMS[name]}: {error}") from None
            times = leg.start + seconds * np.arange(1, count + 1)
            found[STORM_SAMPLES + name] = np.c_[times, np.reshape(rows, (count, -1))]
        return found

    def _intervals(self, leg: Leg[Recording]) -> list[tuple[str, int]]:
        """The steps between the records of each item. Those of the rain must fill the leg."""
        if not leg.records_storm:
            return []
        length = leg.recording.end
        rain, frames = (max(self._steps // count, 1) for count in (RAIN_SAMPLES, FRAMES))
        filling = next(steps for steps in range(rain, 0, -1) if length % steps == 0)
        return [(RAIN, filling), *((name, min(frames, length)) for name in FIELDS)]


def _frames(history: TileSet, name: str, count: int) -> Iterator[Array]:
    """Its last records one at a time, since each is as large as a variable of the state."""
    with open_tile(history.paths[0]) as tile:
        records = len(tile[name])
    for record in last_records(records, count):
        yield history.read(name, records=slice(record, record + 1))[0][0]
