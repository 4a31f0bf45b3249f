"""A program that is known only by its command, its state and its result."""

from __future__ import annotations

import os
import shlex
import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Field, Increment, Surface
from hpc_wxctl.core.outputs import UNITS, Output, Sample, with_outputs
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.inputs.netcdf import fields_in, opened
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.inputs.units import factor
from hpc_wxctl.models.command.folder import PrivateCopy, copy, files_in
from hpc_wxctl.models.command.placing import Placed, read_placed
from hpc_wxctl.models.command.settings import CommandSettings
from hpc_wxctl.models.program import by_hand
from hpc_wxctl.models.program.launch import LOG_NAME, Program
from hpc_wxctl.models.program.model import ProgramModel
from hpc_wxctl.models.program.outputs import Outputs
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.parallel.launch import require_program

SAME_PLACE = 0.01  # of a cell


class CommandModel(ProgramModel):
    """The rain lies on the cells of the state. A member is another file in the state's place."""

    settings: CommandSettings
    has_storm = False

    def __init__(
        self,
        settings: CommandSettings,
        state: Path | None = None,
        member_of: CommandModel | None = None,
    ) -> None:
        folder = Path(os.path.abspath(settings.folder))  # noqa: PTH100, as links must stay
        self.settings, self._state = settings, (state or folder / settings.state).absolute()
        super().__init__(self._state, member_of)
        self._sources = {path.relative_to(folder): path for path in files_in(folder)}
        self._stale = self._sources.pop(settings.result, None)
        self._sources.pop(Path(LOG_NAME), None)
        self._sources[settings.state] = self._state
        self._executable, self._command = _located(settings.command, folder)
        self.name = self.label = self._executable.name
        self._program = Program(self.name, settings.success)
        with opened(self._state) as file:
            stored = fields_in(file)
            self._types = {name: np.dtype(each.dtype) for name, each in stored.items()}
            grids = {name: each.dimensions for name, each in stored.items()}
        if not grids:
            raise InputError(f"{self._state} holds no field to control")
        self.variables = tuple(grids)
        self._placed = cache(lambda name: read_placed(self._state, name))
        self._fields = cache(self._field)
        counts = Counter(grids.values())
        usual = max(grids, key=lambda name: (len(grids[name]), counts[grids[name]]))
        self._grid = grid = self._placed(settings.rain if settings.rain in grids else usual)
        y, x = grid.points["y"], grid.points["x"]
        self.outputs = Outputs(y, x, grid.lon, grid.lat, settings.area, settings.coarsen)
        self.named = tuple(each.on(None, None) for each in settings.outputs)
        self._copies: dict[Path, PrivateCopy] = {}
        self._pristine: dict[str, Array] = {}  # the last record of each variable ever changed

    def field(self, name: str) -> Field:
        return self._fields(name)

    def _field(self, name: str) -> Field:
        """In the file's own precision. A name that has standard units is converted to them."""
        if name not in self.variables:
            raise InputError(f"{self._state} has no {name!r}, only {', '.join(self.variables)}")
        if self._types[name].kind != "f":
            raise InputError(
                f"{name} in {self._state} is stored as whole numbers, which would round a change "
                "away; store it as floating-point numbers"
            )
        placed, (units, scale) = self._placed(name), self._units(name)
        values = (scale * placed.values[-1]).astype(self._types[name].newbyteorder("="), "C")
        is_water = name == "QV" or (placed.units and "kg" in units and factor(units, "kg/kg"))
        return Field(
            *(name, values, placed.points["z"], placed.points["y"], placed.points["x"]),
            *(units, placed.length_units),
            non_negative=bool(is_water) and not (values < 0).any(),
            lon=placed.lon,
            lat=placed.lat,
        )

    def _units(self, name: str) -> tuple[str, float]:
        """Those of a control, and how many of them one of the file's is."""
        own = self._placed(name).units
        scale = factor(own, UNITS[name]) if name in UNITS else None
        return (UNITS[name], scale) if scale else (own or "1", 1.0)

    def storm(self) -> dict[str, Field]:
        return {}

    def surface(self) -> Surface:
        area = self.outputs
        return Surface(area.y, area.x, "mm", self._grid.length_units, lon=area.lon, lat=area.lat)

    def fingerprint(self) -> dict[str, str]:
        settings = self.settings
        files = {**self._sources, Path("program"): self._executable}
        return {
            **{str(name): self._digest(path) for name, path in files.items() if is_file(path)},
            "arguments": shlex.join(self._command[1:]),
            "rain": f"{settings.rain} in {settings.result}",
            **settings.rain_keys(),
        }

    def check(self, run: Run) -> None:
        if any(run.increments) or run.until:
            raise InputError(
                'kind = "command" can change only the initial state, and cannot run on: '
                "nothing says how to pause the program"
            )

    def _open_member(self, path: Path) -> CommandModel:
        return CommandModel(self.settings, path, self)

    def _results(self, batch: Sequence[Run], host: Host) -> list[Result]:
        (run,), scratch = batch, host.scratch.absolute()
        self.check(run)
        if scratch not in self._copies:
            shutil.rmtree(place := scratch / f"copy-{self._id.hex}", ignore_errors=True)
            self._copies[scratch] = PrivateCopy(self._sources, place)
        private, settings = self._copies[scratch], self.settings
        self._change(run.initial, (folder := private.fresh()) / settings.state)
        private.accept(settings.state)
        if (result := folder / settings.result).exists():  # it is the state too
            os.utime(result, ns=(0, 0))
        with self._program.run(self._command, folder, host):
            if not (result.exists() and result.stat().st_mtime_ns):
                stale = self._stale and f"; {self._stale} is from an earlier run, and is not used"
                raise InputError(f"wrote no {settings.result}{stale or ''}")
            return [self._read(result)]

    def _change(self, change: Increment, state: Path) -> None:
        """Give a copy of the state this change, in place of any earlier one."""
        with Dataset(state, "r+") as file:
            file.set_auto_mask(False)
            for name in self._pristine.keys() | change.patches.keys():
                field, layout = self.field(name), self._placed(name).layout
                latest = layout.latest(file[name].shape)
                if name not in self._pristine:
                    self._pristine[name] = file[name][latest]
                amounts = change.added_to(name, np.zeros(field.values.shape))
                amounts = np.maximum(amounts, -field.values) if field.non_negative else amounts
                amounts[np.isnan(field.values)] = 0
                amounts = layout.stored(amounts[None] / self._units(name)[1])
                file[name][latest] = self._pristine[name] + amounts

    def _read(self, path: Path) -> Result:
        try:
            rain = self._on_grid(path, self.settings.rain, "mm").values
            if rain.shape[1] > 1:
                raise InputError(f"{self.settings.rain} has levels, so it is no rain on the ground")
            samples = [each for output in self.named for each in self._samples(path, output)]
        except InputError as error:
            raise InputError(f"left no usable {self.settings.result}: {error}") from None
        return with_outputs(self.outputs.result(rain[-1, 0], {}), self.named, samples)

    def _samples(self, path: Path, output: Output) -> list[Sample]:
        """One for each record of the result. With no period, an output's window is from 0 to 1."""
        name = self.settings.rain if output.is_rain else output.variable
        placed = self._on_grid(path, name, output.units)
        maps: Array = output.over_heights(
            placed.values, output.levels(placed.points["z"][:, None, None])
        )
        times = np.arange(1, len(maps) + 1) / len(maps)
        return [
            Sample(output.name, time, self.outputs.sample(output, each))
            for time, each in zip(times, maps, strict=True)
        ]

    def _on_grid(self, path: Path, name: str, units: str) -> Placed:
        """A variable of the result, in these units unless they are "1"."""
        placed, grid = read_placed(path, name), self._grid
        for axis in "yx":
            own, cells = placed.points[axis], grid.points[axis]
            if len(own) != len(cells):
                raise InputError(
                    f"{name} has {len(own)} cells along {axis}, and the state {len(cells)}"
                )
            known = len(own) > 1 and axis in placed.in_metres and axis in grid.in_metres
            if known and np.abs(own - cells).max() > SAME_PLACE * np.diff(cells).min():
                raise InputError(f"{name} lies at other {axis} than the state's cells")
        if not np.isfinite(placed.values[-1]).all():
            raise InputError(f"{name} is missing or not finite in places, as after a blow-up")
        scale = 1.0 if units == "1" else factor(placed.units, units, rain=units == "mm")
        if not scale:
            raise InputError(f"{name} is in {placed.units}, which cannot be turned into {units}")
        return replace(placed, values=scale * placed.values)

    def _write_by_hand(self, run: Run, folder: Path) -> None:
        self.check(run)
        (here := folder / "run").mkdir(parents=True, exist_ok=True)
        copy(self._sources, here)
        self._change(run.initial, here / self.settings.state)
        launch = by_hand.launcher(self.settings.ranks) * (self.settings.ranks > 1)
        by_hand.write_script(folder, ["cd run", launch + shlex.join(self._command)])


def _located(words: Sequence[str], folder: Path) -> tuple[Path, list[str]]:
    """The user's program, and the command. Paths into their folder lead into the copy instead."""
    written = os.path.expanduser(words[0])  # noqa: PTH111
    if "/" in written or is_file(folder / written):
        program = os.path.abspath(folder / written)  # noqa: PTH100
    else:
        program = shutil.which(written) or written
    require_program(program, "the command")
    inside = f"{folder}/"
    command = [
        f"./{w.removeprefix(inside)}" if w.startswith(inside) else w for w in (program, *words[1:])
    ]
    return Path(program), command
