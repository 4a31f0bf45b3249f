"""The files that a `run.conf` names, and how a run finds them in a folder of its own."""

from __future__ import annotations

import math
import os
import re
import shutil
from collections.abc import Iterator
from functools import cached_property
from itertools import count, takewhile
from pathlib import Path

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.namelist import Assignment, Group, Namelist
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.models.scale.config import GRID_INDEX, Counts, RunConfig
from hpc_wxctl.models.scale.restart import restart_tiles
from hpc_wxctl.models.scale.tiles import TileSet, retile

# What SCALE-RM looks for in its working folder when no key says otherwise.
_DEFAULT_FILES = (
    *("PARAG.29", "PARAPC.29", "VARDATA.RM29", "cira.nc"),
    *("day.atm", "equ.atm", "sum.atm", "win.atm", "micpara.dat", "LUT_TK1978_v.txt"),
)
# Groups that only write or report. A run has its own in their place.
_REPORTING = (
    *("PARAM_IO", "PARAM_PROF", "PARAM_LAUNCHER", "PARAM_MONITOR", "MONITOR_ITEM"),
    *("PARAM_DOMAIN_CATALOGUE", "PARAM_FILE_HISTORY", "HISTORY_ITEM"),
)
# Keys that only make it write or compare files.
_WRITING = re.compile(
    r"RESTART_OUT|_RESTART(_UNIT)?$|RESTART_CHECK|"
    r"^(ATMOS|OCEAN|LAND|URBAN|TOPOGRAPHY)\w*_OUT_(BASENAME|AGGREGATE)$"
)
# Half of a restart file, which SCALE-RM writes and never reads.
_UNREAD = ("cell_area", "cell_volume")
_NAMES_PATH = re.compile(r"BASENAME|FILE(NAME)?$|FNAME|PATH$")
_NAMES_INPUT = re.compile(r"_(IN|OFFLINE|NUDGING)_")
_NAMES_OUTPUT = re.compile(r"(^|_)OUT(PUT)?(_|$)")


class Inputs:
    """What a run reads, each by its name in a folder `inputs`, and a namelist that reads it there.

    No text from a path is left in the namelist but its letters and digits, and nothing that
    the model may write lies outside the folder it runs in.
    """

    def __init__(self, config: RunConfig, extra: tuple[Path, ...] = (), tag: str = "") -> None:
        self.config = config
        self.tag = tag  # keeps the names of one domain from those of another
        self.tile_sets: dict[str, TileSet] = {}
        self.files: dict[str, Path] = {}
        self.missing: list[str] = []  # harmless if their scheme is off
        self.initial: dict[str, str] = {}  # the user's name for each of ours for the restart files
        self.changing: set[str] = set()  # the tile sets that are those files
        self.unsure: set[str] = set()  # the tile sets that a user module may write
        self._series: dict[str, TileSet] = {}  # the first of each series of numbered files
        self._names: dict[str, str] = {}
        self._restart = restart_tiles(config)
        groups = config.namelist.without(*_REPORTING).without_keys(_WRITING).groups
        self.namelist = Namelist(tuple(map(self._localised, groups)))
        if not self.changing and is_file(self._restart.paths[0]):
            raise InputError(
                f"{config.path} reads {self._restart.basename} both aggregated and in tiles; "
                "set RESTART_IN_AGGREGATE alone"
            )
        if absent := [path for path in extra if not is_file(path)]:
            raise InputError(f"extra_inputs: {absent[0]} does not exist, or is not a file")
        defaults = filter(is_file, (config.folder / name for name in _DEFAULT_FILES))
        self.beside = {path.name: path for path in (*defaults, *extra)}  # in the working folder

    @property
    def settings(self) -> str:
        """The namelist without the names of its files, which change nothing of a run."""
        return str(self.namelist.renaming(dict.fromkeys(self._names.values(), "")))

    @property
    def paths(self) -> list[Path]:
        tiles = (path for tile_set in self.tile_sets.values() for path in tile_set.paths)
        return [self.config.path, *tiles, *self.files.values(), *self.beside.values()]

    def _localised(self, group: Group) -> Group:
        kept = []
        last = {entry.target.upper(): entry for entry in group.assignments if entry.literal}
        for entry in group.assignments:
            if written := self._path_in(entry):
                unread = _NAMES_OUTPUT.search(entry.key) or entry is not last[entry.target.upper()]
                entry = entry.holding(
                    self._output(written) if unread else self._input(written, entry.key, group)
                )
            kept.append(entry)
        return Group(group.name, tuple(kept))

    def _path_in(self, entry: Assignment) -> str | None:
        """The entry's value, if its key, its look or a file of that name says it is a path."""
        if not entry.is_text or len(entry.values) > 1:
            return None
        written = entry.value(str)
        plainly = written.startswith(("/", "../")) or _NAMES_PATH.search(entry.key)
        return written if plainly or is_file(self.config.folder / written) else None

    def _input(self, written: str, key: str, group: Group) -> str:
        """Note the files that a path stands for, and give the path that a run finds them under."""
        path = self.config.folder / written
        same = os.path.join(os.path.realpath(path.parent), path.name)  # noqa: PTH118
        name = self._names.setdefault(
            same, f"inputs/{self.tag}{len(self._names)}-{_plain(written)}"
        )
        tiling = None if self.config.aggregated(group, key) else self.config.tiling
        if tile_sets := dict(self._tile_sets(TileSet(path, tiling), name)):
            self.tile_sets |= tile_sets
            if f"{name}_00001" in tile_sets and not _timeless(group):
                self._series[name] = tile_sets[f"{name}_00000"]
            for own, tile_set in tile_sets.items():
                if tile_set.paths[0].samefile(self._restart.paths[0]):
                    self.changing.add(own)
                    self.initial[name] = self._restart.basename.name.removesuffix(own[len(name) :])
                elif not _NAMES_INPUT.search(key):
                    self.unsure.add(own)
        elif is_file(path):
            self.files[name] = path
        elif os.path.isdir(path):  # noqa: PTH112
            # The profiles' folder is often the case's own, with its history and logs.
            held = path.glob("*.atm" if "MIPAS" in key else "*")
            self.files |= {f"{name}/{p.name}": p for p in sorted(held) if is_file(p)}
        else:
            self.missing.append(written)
            return _plain(written)
        return name

    def _tile_sets(self, plain: TileSet, name: str) -> Iterator[tuple[str, TileSet]]:
        """Before the rank, SCALE-RM may add to a basename nothing, the date or a number."""
        numbered = (f"_{number:05}" for number in count())
        for tails in ([""], [f"_{self.config.time_label}"], numbered):
            found = ((name + t, plain.at(Path(f"{plain.basename}{t}"))) for t in tails)
            yield from takewhile(lambda pair: is_file(pair[1].paths[0]), found)

    def obstacle_to_retiling(self) -> str:
        """Why runs must keep the user's own tiling, if they must."""
        unplaced = (t.paths[0] for t in self.tile_sets.values() if t.tiling and not t.placed)
        path = next(unplaced, None)
        cause = path and f"reads {path}, whose axes don't give its place (start_global)"
        return self.config.tie or cause or ""

    @property
    def start_date(self) -> str:
        date = self.config.start_date
        return "{:04}-{:02}-{:02} {:02}:{:02}:{:02}".format(*date) if date else self._restart.date

    @cached_property
    def undated_forcing(self) -> Path | None:
        """A file whose times SCALE-RM counts from wherever it starts, a pause included."""
        boundary = self.namelist["PARAM_ATMOS_BOUNDARY"]
        counted = self.config.counts_boundary_records
        exempt = counted and boundary.get("ATMOS_BOUNDARY_IN_BASENAME", "")
        forcing = (tiles for name, tiles in self.tile_sets.items() if name != exempt)
        return next((tiles.paths[0] for tiles in forcing if tiles.undated), None)

    @cached_property
    def first_files(self) -> dict[Path, float]:
        """The first of each series of numbered forcing files, and the time of its last record."""
        return {tiles.paths[0]: tiles.last_time(self.start_date) for tiles in self._series.values()}

    def forcing_end(self) -> float:
        """The last time, in seconds from the start, for which there are boundary data."""
        boundary = self.namelist["PARAM_ATMOS_BOUNDARY"]
        name = boundary.get("ATMOS_BOUNDARY_IN_BASENAME", "")
        if boundary.get("ATMOS_BOUNDARY_TYPE", "") != "REAL" or not name:
            return math.inf
        sets = (tiles for key, tiles in self.tile_sets.items() if key.startswith(name))
        return max((tiles.last_time(self.start_date) for tiles in sets), default=math.inf)

    def tiled(self, tiling: Counts) -> Namelist:
        """The namelist on another tiling."""
        cells, index = self.config.cells, self.namelist[GRID_INDEX]
        blocks = {
            key: math.gcd(index.get(key, -1), width)  # SCALE-RM's cache blocks must divide a tile
            for key, width in (("IBLOCK", cells.x // tiling.x), ("JBLOCK", cells.y // tiling.y))
            if index.get(key, -1) > 0
        }
        layout = self.namelist.setting("PARAM_PRC_CARTESC", PRC_NUM_X=tiling.x, PRC_NUM_Y=tiling.y)
        return layout.setting(
            GRID_INDEX, IMAXG=cells.x, JMAXG=cells.y, IMAX=None, JMAX=None, **blocks
        )

    def tuned(self, tiling: Counts) -> Namelist:
        """The same, without the logs and timers that no one will read."""
        return (
            self.tiled(tiling)
            .setting("PARAM_IO", IO_LOG_SUPPRESS=True, IO_LOG_NML_SUPPRESS=True)
            .setting("PARAM_PROF", PROF_RAP_LEVEL=0)
            .setting("PARAM_STATISTICS", STATISTICS_CHECKTOTAL=False)
        )

    def prepare(self, folder: Path, tiling: Counts) -> None:
        """Fill a folder for runs on that tiling. Only what SCALE-RM never writes is linked."""
        for name, original in (self.beside | self.files).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(original, folder / name)
        (folder / "inputs").mkdir(parents=True, exist_ok=True)
        for name, source in self.tile_sets.items():
            target = source.at(folder / name, tiling)
            if target.tiling != source.tiling or name in self.changing:
                retile(source, target, _UNREAD if name in self.changing else ())
                continue
            for own, original in zip(target.paths, source.paths, strict=True):
                if name in self.unsure:
                    shutil.copyfile(original, own)
                else:
                    own.symlink_to(original.absolute())

    def initial_tiles(self, folder: Path, tiling: Counts, member: int) -> list[TileSet]:
        """A prepared folder's restart files for one member of a job, copied when first needed."""
        copies = []
        for name in sorted(self.changing):
            first, own = (self._restart.at(folder / _of(n, name), tiling) for n in (0, member))
            for original, copy in zip(first.paths, own.paths, strict=True):
                if not copy.exists():
                    shutil.copyfile(original, copy)
            copies.append(own)
        return copies

    def initial_names(self, member: int) -> dict[str, str]:
        """What a member's namelist calls the restart files instead."""
        return {name: _of(member, name) for name in self.initial}

    def link(self, folder: Path, tiling: Counts, changed_in: Path | None) -> None:
        """Give a folder the inputs, as links where their tiling allows.

        The restart files are those in `changed_in`, if that is given.
        """
        links = {folder / n: path.absolute() for n, path in (self.beside | self.files).items()}
        (folder / "inputs").mkdir(parents=True, exist_ok=True)
        for name, source in self.tile_sets.items():
            near = changed_in if name in self.changing else None
            source = source.at(near / self._restart.basename.name) if near else source
            target = source.at(folder / name, tiling)
            if target.tiling != source.tiling:
                for path in target.paths:
                    path.unlink(missing_ok=True)  # it may be a link to the user's own
                retile(source, target)
                continue
            for own, path in zip(target.paths, source.paths, strict=True):
                links[own] = Path(os.path.relpath(path, own.parent)) if near else path.absolute()
        for own, original in links.items():
            link(own, original)

    def reporting(self, namelist: Namelist) -> Namelist:
        """The namelist with the user's own history and log, written in the folder it runs in."""
        groups = (
            Group(group.name, tuple(map(self._written_here, group.assignments)))
            for group in self.config.namelist.without("PARAM_LAUNCHER").groups
            if group.name in _REPORTING
        )
        return Namelist((*namelist.groups, *groups))

    def _written_here(self, entry: Assignment) -> Assignment:
        written = entry.is_text and _NAMES_PATH.search(entry.key) and entry.value(str)
        return entry.holding(self._output(written)) if written else entry

    def _output(self, written: str) -> str:
        """A name in the run's own folder. Two domains' may have differed only in their folders."""
        return (self.tag if "/" in written else "") + _plain(written)


def _timeless(group: Group) -> bool:
    """Whether a group's forcing is periodic or held at one record, so that any date will do."""
    keys = (entry.key for entry in group.assignments)
    return any(
        group.get(key, 0) > 0 if key.endswith("STEP_FIXED") else group.get(key, False)
        for key in keys
        if re.search(r"STEP_FIXED$|ENABLE_PERIODIC_(YEAR|MONTH|DAY)$", key)
    )


def link(path: Path, original: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    path.symlink_to(original)


def _of(member: int, name: str) -> str:
    return name.replace("/", f"/member{member}-") if member else name


def _plain(written: str) -> str:
    """A path's last part, made safe as a file name in any namelist."""
    return re.sub(r"[^\w.-]|^\.", "_", Path(written).name, flags=re.A)[:80] or "_"
