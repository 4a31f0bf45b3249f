"""The `input_sounding` text that SCALE-RM, WRF and CM1 read."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.table import read_rows


@dataclass(frozen=True, eq=False)
class Sounding:
    """A column of air from the ground up, in SI units."""

    surface_pressure: float
    z: Array
    theta: Array
    vapour: Array  # mixing ratio
    u: Array
    v: Array


# Each column's name, unit, and least and greatest value.
_THETA = ("potential temperature", "K", 200, 5000)
_VAPOUR = ("vapour", "g/kg", 0, 50)
_SURFACE = (("surface pressure", "hPa", 500, 1100), _THETA, _VAPOUR)
_ALOFT = (("height", "m", 0, 100_000), _THETA, _VAPOUR, *((u, "m/s", -150, 150) for u in "uv"))
_ROUND_OFF = 1e-3  # in g/kg or m: a value this little below zero is zero
_LIKE_KG_PER_KG = (0.001, 0.05)  # of the moistest level
_LIKE_KM = 100  # of the highest level
_LIKE_TEMPERATURE = 20  # K: no potential temperature falls so far from the lowest level to the top


def read_sounding(path: Path) -> Sounding:
    """One line for the surface, then one for each height. The lowest wind holds at the ground."""
    first, *rest = read_rows(path).items()
    pressure, *surface = _checked(path, *first, _SURFACE)
    aloft = {line: _checked(path, line, row, _ALOFT) for line, row in rest}
    if not aloft:
        raise InputError(f"{path} has the surface line but no heights")
    for below, line in pairwise(aloft):
        if aloft[line][0] <= aloft[below][0]:
            raise InputError(
                f"{path}, line {line}: the height {aloft[line][0]:g} m is not above "
                f"{aloft[below][0]:g} m on line {below}"
            )
    levels = list(aloft.values())
    fall = levels[0][1] - levels[-1][1]
    if levels[0][0] > 0:
        levels.insert(0, [0.0, *surface, *levels[0][3:]])
    z, theta, vapour, u, v = np.array(levels).T
    if _LIKE_KG_PER_KG[0] < vapour.max() < _LIKE_KG_PER_KG[1]:
        raise InputError(
            f"{path}: vapour is at most {vapour.max():g}, which looks like kg/kg, but must be in "
            "g/kg; for dry air, write 0"
        )
    if 0 < z[-1] < _LIKE_KM:
        raise InputError(f"{path}: heights end at {z[-1]:g}, which looks like km, but must be in m")
    if fall > _LIKE_TEMPERATURE:
        raise InputError(
            f"{path}: the second column falls by {fall:g} K with height, which looks like "
            "temperature, but must be potential temperature"
        )
    return Sounding(100 * pressure, z, theta, vapour / 1000, u, v)


def _checked(
    path: Path, line: int, row: list[float], columns: Sequence[tuple[str, str, int, int]]
) -> list[float]:
    if len(row) != len(columns):
        wanted = ", ".join(f"{name} ({unit})" for name, unit, *_ in columns)
        raise InputError(f"{path}, line {line}: {len(row)} numbers, where a sounding has {wanted}")
    for value, (name, unit, low, high) in zip(row, columns, strict=True):
        if not low - _ROUND_OFF <= value <= high:
            raise InputError(
                f"{path}, line {line}: {name} is {value:g}, "
                f"but must be in {unit}, from {low:g} to {high:g}"
            )
    return [max(value, low) for value, (_, _, low, _) in zip(row, columns, strict=True)]
