"""What a `run.conf` says about the grid, the tiles, the run's length and its initial state."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.namelist import Group, Namelist
from hpc_wxctl.inputs.text import is_file

GRID_INDEX = "PARAM_ATMOS_GRID_CARTESC_INDEX"
NESTING = "PARAM_COMM_CARTESC_NEST"
SURFACES = ("LAND", "OCEAN", "URBAN")

_UNDATED = -999  # the year that tells SCALE-RM to take the start date from the restart files
_OFF = ("NONE", "OFF")
_PARTS = (
    "DYN",
    *(f"PHY_{kind}" for kind in ("MP", "RD", "SF", "TB", "BL", "CP", "CH", "AE", "LT")),
)
_SECONDS = {"MSEC": 1e-3, "SEC": 1.0, "SECONDS": 1.0, "MIN": 60.0, "HOUR": 3600.0, "DAY": 86400.0}
_MAP_DEFAULTS = {"BASEPOINT_LON": 135.221, "BASEPOINT_LAT": 34.653, "ROTATION": 0.0}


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
    """A `run.conf` that describes the forecast on one domain."""

    path: Path
    folder: Path  # where SCALE-RM is started, from which the namelist's paths lead
    namelist: Namelist
    tiling: Counts
    cells: Counts
    levels: int
    duration: float  # s
    step: float  # s

    @classmethod
    def read(cls, path: Path, folder: Path | None = None, home: Path | None = None) -> RunConfig:
        """`folder` is found if it is not given. `home` is that of the case whose member this is."""
        namelist = Namelist.read(path)
        if feature := next(_unsupported(namelist), None):
            raise InputError(f"{path} {feature}")
        layout, index = namelist["PARAM_PRC_CARTESC"], namelist[GRID_INDEX]
        tiling = Counts(layout.get("PRC_NUM_Y", 1), layout.get("PRC_NUM_X", 1))
        cells = Counts(index.get("JMAX", 0) * tiling.y, index.get("IMAX", 0) * tiling.x)
        if min(cells) < 1:
            cells = Counts(index.get("JMAXG", -1), index.get("IMAXG", -1))
        time = namelist["PARAM_TIME"]
        config = cls(
            path,
            folder or path.parent,
            namelist,
            tiling,
            cells,
            levels=index.get("KMAX", 0),
            duration=seconds(time, "TIME_DURATION", "TIME_DURATION_UNIT"),
            step=seconds(time, "TIME_DT", "TIME_DT_UNIT"),
        )
        config._check()
        return config if folder else config._launched(home)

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

    def _launched(self, home: Path | None) -> RunConfig:
        """A member of an ensemble is started from a folder above, and its paths begin there."""
        tile, refusal = self.first_tile, ""
        if is_file(self.folder / tile):
            return self
        entries = (entry for group in self.namelist.groups for entry in group.assignments)
        texts = [Path(entry.literal.strip("'\"")) for entry in entries if entry.is_text]
        for own in spellings(self.folder):
            if not (above := next((up for up in own.parents if is_file(up / tile)), None)):
                continue
            leads_here = any(own.relative_to(above) in text.parents for text in texts)
            at_home = home and above.samefile(home)
            if leads_here or (at_home and not self._has_own(tile, own, above)):
                return replace(self, path=own / self.path.name, folder=above)
            if not at_home:
                refusal = (
                    f"{self.path} starts from {tile}, which lies under {above}; paths are taken "
                    "from run.conf's own folder, so copy it there if that is where you start "
                    "SCALE-RM"
                )
        if refusal:
            raise InputError(refusal)
        return self

    def _has_own(self, tile: Path, own: Path, above: Path) -> bool:
        """Whether this member should have the tile itself, and not share the one above.

        It should if a broken link or the tile's folder is left, or if another member has its own.
        """
        if tile.parts[0] != ".." and os.path.lexists(own / tile.parts[0]):
            return True
        others = above.glob("*/" * len(own.relative_to(above).parts) + glob.escape(self.path.name))
        return any(is_file(other.parent / tile) for other in others)

    @property
    def tie(self) -> str | None:
        """What makes the results depend on the user's own tiling, if anything does."""
        if key := _random_scheme(self.namelist):
            return f"draws random numbers by rank ({key})"
        if self.namelist["PARAM_ATMOS_GRID_CARTESC"].get("ATMOS_GRID_CARTESC_IN_BASENAME", ""):
            return "reads each rank's grid from a file (ATMOS_GRID_CARTESC_IN_BASENAME)"
        return None

    @property
    def periodic(self) -> str:
        """The axes along which the domain has several cells and joins itself."""
        layout = self.namelist["PARAM_PRC_CARTESC"]
        axes = (axis for axis, cells in zip("yx", self.cells, strict=True) if cells > 1)
        return "".join(a for a in axes if layout.get(f"PRC_PERIODIC_{a.upper()}", True))

    @property
    def projection(self) -> str:
        """The kind of map that the grid lies on, and where."""
        group = self.namelist["PARAM_MAPPROJECTION"]
        if (kind := group.get("MAPPROJECTION_TYPE", "NONE")) == "NONE":
            return "NONE"
        lon, lat, turn = (group.get(f"MAPPROJECTION_{k}", v) for k, v in _MAP_DEFAULTS.items())
        return f"{kind} at {lon % 360:.4f}°E, {lat:.4f}°N" + (f", turned {turn:g}°" if turn else "")

    @property
    def counts_boundary_records(self) -> bool:
        """Version 5.4 does, and needs their spacing. 5.5 reads their dates, and has no such key."""
        return bool(self.namelist["PARAM_ATMOS_BOUNDARY"].find("ATMOS_BOUNDARY_UPDATE_DT"))

    def schedules(self) -> dict[str, float]:
        """By its key, the seconds between the calls of each scheme that is on and has one."""
        time, atmosphere = self.namelist["PARAM_TIME"], self.namelist["PARAM_ATMOS"]
        kinds = {f"ATMOS_{part}": atmosphere.get(f"ATMOS_{part}_TYPE", "NONE") for part in _PARTS}
        for surface in SURFACES:
            kinds[surface] = self.namelist[f"PARAM_{surface}"].get(f"{surface}_DYN_TYPE", "NONE")
        if any(kinds[surface] not in (*_OFF, "LAND") for surface in SURFACES):
            kinds["ATMOS_PHY_SF"] = "COUPLE"  # which SCALE-RM then turns on by itself
        keys = (f"TIME_DT_{part}" for part, kind in kinds.items() if kind not in (*_OFF, "LAND"))
        spacings = {key: _spacing(time, key) for key in keys}
        return {key: spacing for key, spacing in spacings.items() if spacing > self.step}

    def divides(self, tiling: Counts) -> bool:
        return self.cells.y % tiling.y == 0 and self.cells.x % tiling.x == 0

    def tilings(self) -> list[Counts]:
        """The squarest tiling for each number of ranks that can share the cells equally."""
        index = self.namelist[GRID_INDEX]
        halo = max(index.get("IHALO", 2), index.get("JHALO", 2), 1)
        rows, columns = (_cuts(cells, halo) for cells in self.cells)
        usable = [Counts(y, x) for y in rows for x in columns]
        usable.sort(key=lambda tiling: self.cells.y / tiling.y + self.cells.x / tiling.x)
        return list({tiling.total: tiling for tiling in reversed(usable)}.values())

    def restart_basename(self, component: str = "ATMOS") -> str:
        """The name of a component's restart tiles, up to `.pe000000.nc`."""
        shared, own = self.namelist["PARAM_RESTART"], self.namelist[f"PARAM_{component}_VARS"]
        name = own.get(f"{component}_RESTART_IN_BASENAME", shared.get("RESTART_IN_BASENAME", ""))
        labelled = own.get(
            f"{component}_RESTART_IN_POSTFIX_TIMELABEL",
            shared.get("RESTART_IN_POSTFIX_TIMELABEL", False),
        )
        if name and labelled and not self.start_date:
            raise InputError(
                f"{self.path} adds the start date to its restart files' names "
                "(RESTART_IN_POSTFIX_TIMELABEL), so SCALE-RM needs TIME_STARTDATE too"
            )
        return f"{name}_{self.time_label}" if name and labelled else name

    @property
    def first_tile(self) -> Path:
        """The path to the first of its restart files, from where SCALE-RM is started."""
        suffix = ".nc" if self.restart_aggregated else ".pe000000.nc"
        return Path(self.restart_basename() + suffix)

    def aggregated(self, group: Group, key: str) -> bool:
        """Whether the basename under a key stands for one file, shared by all ranks."""
        flag = self.namelist["PARAM_FILE"].get("FILE_AGGREGATE", False)
        if "RESTART_IN" in key:
            flag = self.namelist["PARAM_RESTART"].get("RESTART_IN_AGGREGATE", flag)
        own = "FILE_AGGREGATE" if key == "BASENAME" else key.removesuffix("BASENAME") + "AGGREGATE"
        return group.get(own, flag)

    @property
    def restart_aggregated(self) -> bool:
        return self.aggregated(self.namelist["PARAM_ATMOS_VARS"], "ATMOS_RESTART_IN_BASENAME")

    @property
    def start_date(self) -> list[int] | None:
        """From the year to the second, unless it is left to the restart files."""
        date = self.namelist["PARAM_TIME"].array("TIME_STARTDATE", (_UNDATED, 1, 1, 0, 0, 0))
        if date[0] != _UNDATED:
            return date
        # SCALE-RM looks for a date only in the files that all its components share.
        shared = self.namelist["PARAM_RESTART"].get("RESTART_IN_BASENAME", "")
        return None if shared else [0, 1, 1, 0, 0, 0]

    @property
    def time_label(self) -> str:
        """The start date as SCALE-RM writes it in file names, if the namelist gives one."""
        if not (date := self.start_date):
            return ""
        milliseconds = round(self.namelist["PARAM_TIME"].get("TIME_STARTMS", 0.0))
        return "{:04}{:02}{:02}-{:02}{:02}{:02}.{:03}".format(*date, milliseconds)


def spellings(folder: Path) -> list[Path]:
    """A folder's real path and, if links lead to it, the path as written, with other parents."""
    real, written = folder.resolve(), Path(os.path.abspath(folder))  # noqa: PTH100
    return [real, written] if written != real and written.resolve() == real else [real]


def _spacing(time: Group, key: str) -> float:
    """The seconds between a scheme's calls.

    The number and the unit each default to TIME_DT's, but the unit of the dynamics to seconds.
    """
    dynamics = key == "TIME_DT_ATMOS_DYN"
    if dynamics and not time.find(key) and time.find("TIME_NSTEP_ATMOS_DYN"):
        return 0.0  # a part of each step
    unit = f"{key}_UNIT" if time.get(f"{key}_UNIT", "SEC" if dynamics else "") else "TIME_DT_UNIT"
    return seconds(time, key if time.find(key) else "TIME_DT", unit)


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


def _random_scheme(namelist: Namelist) -> str | None:
    """The key that turns on a scheme which draws random numbers, seeded by rank."""
    if namelist["PARAM_ATMOS_PHY_TB_SMG"].get("ATMOS_PHY_TB_SMG_BACKSCATTER", False):
        return "ATMOS_PHY_TB_SMG_backscatter"
    if namelist["PARAM_ATMOS_PHY_MP_SUZUKI10"].get("S10_FLAG_RNDM", False):
        return "S10_FLAG_RNDM"
    return None


def _unsupported(namelist: Namelist) -> Iterator[str]:
    """Why the file is refused, as the rest of a sentence that starts with its name."""
    if "PARAM_PRC_ICOA" in namelist or "ADMPARAM" in namelist:
        yield "is for SCALE-GM's icosahedral grid, not for SCALE-RM"
    if GRID_INDEX not in namelist:
        yield "is not for SCALE-RM 5.4 or later: it has no &PARAM_ATMOS_GRID_CARTESC_INDEX"
    if not namelist["PARAM_TIME"].find("TIME_DURATION"):
        yield "has no TIME_DURATION; name the file for scale-rm, not for scale-rm_init or _pp"
    if namelist["PARAM_DA"].get("DA_TYPE", "NONE").upper() not in _OFF:
        yield "assimilates data (DA_TYPE); use the forecast from its analysis instead"
    if namelist["PARAM_TIME"].find("TIME_DT_RESUME"):
        yield "reads its restart files again during the run (TIME_DT_RESUME)"
    atmosphere = namelist["PARAM_ATMOS"]
    schemes = (atmosphere.get(f"ATMOS_PHY_{kind}_TYPE", "NONE") for kind in ("MP", "CP"))
    if all(scheme.upper() in _OFF for scheme in schemes):
        yield "has no microphysics or cumulus scheme (ATMOS_PHY_MP_TYPE), so it never rains"
    random = _random_scheme(namelist)
    if random and not namelist["PARAM_RANDOM"].get("RANDOM_FIX", False):
        yield f"draws other random numbers in every run ({random}); set RANDOM_FIX in &PARAM_RANDOM"
