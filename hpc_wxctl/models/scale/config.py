"""What a `run.conf` says about the grid, the tiles, the run's length and its initial state."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hpc_wxctl.errors import InputError
from hpc_wxctl.models.scale.namelist import Group, Namelist
from hpc_wxctl.models.scale.unsupported import unsupported_feature

_SECONDS = {"MSEC": 1e-3, "SEC": 1.0, "SECONDS": 1.0, "MIN": 60.0, "HOUR": 3600.0, "DAY": 86400.0}


class Counts(NamedTuple):
    """How many cells, or tiles, lie along y and along x."""

    y: int
    x: int

    @property
    def total(self) -> int:
        return self.y * self.x

    def __str__(self) -> str:
        return f"{self.x} × {self.y}"


@dataclass(frozen=True)
class RunConfig:
    """A `run.conf` that describes one forecast on one domain."""

    path: Path
    namelist: Namelist
    tiling: Counts
    cells: Counts
    levels: int
    duration: float  # s
    step: float  # s

    @classmethod
    def read(cls, path: Path) -> RunConfig:
        namelist = Namelist.read(path)
        if feature := unsupported_feature(namelist):
            raise InputError(f"{path} {feature}")
        layout, index = namelist["PARAM_PRC_CARTESC"], namelist["PARAM_ATMOS_GRID_CARTESC_INDEX"]
        tiling = Counts(layout.get("PRC_NUM_Y", 1), layout.get("PRC_NUM_X", 1))
        cells = Counts(index.get("JMAXG", -1), index.get("IMAXG", -1))
        if min(cells) < 1:
            cells = Counts(index.get("JMAX", 0) * tiling.y, index.get("IMAX", 0) * tiling.x)
        time = namelist["PARAM_TIME"]
        config = cls(
            path,
            namelist,
            tiling,
            cells,
            levels=index.get("KMAX", 0),
            duration=seconds(time, "TIME_DURATION", "TIME_DURATION_UNIT"),
            step=seconds(time, "TIME_DT", "TIME_DT_UNIT"),
        )
        config._check()
        return config

    def _check(self) -> None:
        if min(*self.tiling, *self.cells, self.levels) < 1:
            raise InputError(f"{self.path} needs positive KMAX, IMAXG, JMAXG and PRC_NUM_X and _Y")
        if not self.divides(self.tiling):
            raise InputError(
                f"{self.path}: {self.cells} cells don't make {self.tiling} equal tiles"
            )
        if not 0 < self.step <= self.duration < float("inf"):
            raise InputError(f"{self.path} needs a positive TIME_DT, no longer than TIME_DURATION")
        if not self.restart_basename():
            raise InputError(f"{self.path} names no initial state (RESTART_IN_BASENAME)")

    @property
    def periodic(self) -> str:
        """The axes along which the domain has several cells and joins itself."""
        layout = self.namelist["PARAM_PRC_CARTESC"]
        axes = (axis for axis, cells in zip("yx", self.cells, strict=True) if cells > 1)
        return "".join(a for a in axes if layout.get(f"PRC_PERIODIC_{a.upper()}", True))

    def divides(self, tiling: Counts) -> bool:
        return self.cells.y % tiling.y == 0 and self.cells.x % tiling.x == 0

    def tiling_for(self, ranks: int) -> Counts:
        """The user's own tiling if it has that many ranks, or else the squarest that does."""
        if ranks == self.tiling.total:
            return self.tiling
        index = self.namelist["PARAM_ATMOS_GRID_CARTESC_INDEX"]
        halo = max(index.get("IHALO", 2), index.get("JHALO", 2), 1)
        usable = [
            Counts(y, x) for y in _cuts(self.cells.y, halo) for x in _cuts(self.cells.x, halo)
        ]
        if fitting := [tiling for tiling in usable if tiling.total == ranks]:
            return min(fitting, key=lambda t: self.cells.y / t.y + self.cells.x / t.x)
        nearest = sorted({tiling.total for tiling in usable}, key=lambda n: abs(n - ranks))[:3]
        raise InputError(
            f"ranks = {ranks} cannot share the {self.cells} cells of {self.path} equally; "
            f"try {', '.join(map(str, sorted(nearest)))}"
        )

    def restart_basename(self, component: str = "ATMOS") -> str:
        """The name of a component's restart tiles, up to `.pe000000.nc`."""
        shared, own = self.namelist["PARAM_RESTART"], self.namelist[f"PARAM_{component}_VARS"]
        name = own.get(f"{component}_RESTART_IN_BASENAME", shared.get("RESTART_IN_BASENAME", ""))
        labelled = own.get(
            f"{component}_RESTART_IN_POSTFIX_TIMELABEL",
            shared.get("RESTART_IN_POSTFIX_TIMELABEL", False),
        )
        return f"{name}_{self.time_label}" if name and labelled else name

    @property
    def time_label(self) -> str:
        """The start date as SCALE-RM writes it in file names."""
        time = self.namelist["PARAM_TIME"]
        found = time.find("TIME_STARTDATE")
        given = [part for part in found.values if isinstance(part, int)][:6] if found else []
        date = (*given, *(0, 1, 1, 0, 0, 0)[len(given) :], round(time.get("TIME_STARTMS", 0.0)))
        return "{:04}{:02}{:02}-{:02}{:02}{:02}.{:03}".format(*date)


def seconds(group: Group, amount: str, unit: str) -> float:
    """The time that two of a group's keys give, or 0 if it gives none."""
    found = group.find(unit)
    name = found.value(str).upper() if found else "SEC"
    if found and name not in _SECONDS:
        raise InputError(f"{found.where}: {name} is not MSEC, SEC, MIN, HOUR or DAY")
    return group.get(amount, 0.0) * _SECONDS[name]


def _cuts(cells: int, halo: int) -> list[int]:
    """The numbers of equal tiles, each at least a halo wide, that a row of cells makes."""
    return [1, *(n for n in range(2, cells // halo + 1) if cells % n == 0)]
