"""How a run's storm evolves: its rain against time, and a few frames of its air."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Result

FRAMES, RAIN_SAMPLES = 12, 60  # about so many in a run
FIELDS = ("condensate", "updraft", "theta")


@dataclass(frozen=True, eq=False)
class Evolution:
    """The fields are as (time, z, y, x), and have been through `in_view`."""

    rain_times: Array  # s, from 0
    rain: Array  # in mm since time 0, as (time, output)
    times: Array  # s, of the frames
    condensate: Array  # kg/kg, of cloud and precipitation together
    updraft: Array  # m/s
    theta: Array  # K
    z: Array  # m, of all the model's levels
    y: Array
    x: Array
    lon: Array | None = None  # as in `Field`
    lat: Array | None = None

    @classmethod
    def of(cls, result: Result) -> Evolution:
        return cls(**result.diagnostics)

    def as_result(self) -> Result:
        """As a model gives it, and the history keeps it."""
        arrays = {name: values for name, values in vars(self).items() if values is not None}
        arrays |= {name: arrays[name].astype(np.float32) for name in FIELDS}
        return Result(self.rain[-1], arrays)

    @property
    def is_slice(self) -> bool:
        return 1 in (len(self.y), len(self.x))


def in_view(name: str, values: Array) -> Array:
    """What is kept of one of the `FIELDS`, as (z, y, x): a slice whole, and a box as one map.

    That is the lowest level's potential temperature, and each column's largest of the others.
    """
    if 1 not in values.shape[1:]:
        values = values[:1] if name == "theta" else values.max(axis=0, keepdims=True)
    return values
