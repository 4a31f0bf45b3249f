"""A cloud model that reads a namelist and a netCDF state, and writes a netCDF history."""

from __future__ import annotations

import shlex
import shutil
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from hpc_wxctl.core.drift import Drift
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import RAIN, Array, Field, Surface
from hpc_wxctl.core.runs import STORM, Result, Run
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.inputs.netcdf import opened
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.models.program import by_hand
from hpc_wxctl.models.program.atmosphere import CONTROLS, WIND_AXES, Atmosphere, Ground, at_centres
from hpc_wxctl.models.program.history import History, Record
from hpc_wxctl.models.program.launch import Program
from hpc_wxctl.models.program.legs import Leg, check_pause, legs_of, on_step, window_of
from hpc_wxctl.models.program.model import ProgramModel
from hpc_wxctl.models.program.outputs import Outputs, as_storm, with_named
from hpc_wxctl.models.program.settings import NamelistSettings
from hpc_wxctl.models.program.state import Changed, WorkingState, add, write_for_later
from hpc_wxctl.models.program.stored import StoredStates
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.parallel.launch import require_program

NAMELIST = "namelist.input"
SAME_LEVELS = 0.05  # levels of pressure lie at other heights in each member


class Start(NamedTuple):
    """What an adapter finds in the user's case."""

    state: list[Path]  # the files of the initial state, the controlled one last
    ground: Ground
    step: float  # s between the times at which it can pause or write
    duration: float  # s
    version: str = ""
    velocity: tuple[float, float] = (0.0, 0.0)  # of the domain over the ground, along y and x


class NamelistModel(ProgramModel):
    """An adapter gives these attributes and the abstract methods."""

    settings: NamelistSettings
    program: Program
    changed: Changed
    input_patterns: Sequence[str]  # of the files beside the namelist that it may read
    history_files: str  # a pattern, whose matches are in order of time once sorted
    start_records: int  # in each of them, of the time at which the leg starts
    advection_key: str  # keys of the namelist that give another advection scheme
    has_storm, variables = True, CONTROLS

    def __init__(self, settings: NamelistSettings, member_of: NamelistModel | None = None) -> None:
        super().__init__(settings.config, member_of)
        self.settings, self.name = settings, self.program.name
        require_program(str(settings.executable), f"the {self.name} executable")
        self.namelist = Namelist.read(settings.config)
        if settings.group not in self.namelist:
            raise InputError(f"{settings.config} has no &{settings.group}, as {self.name}'s has")
        if feature := next(self._unsupported(), None):
            raise InputError(f"{settings.config} has {feature}")
        self.inputs = self._inputs()
        self.start = start = self._start()
        self.atmosphere = air = self._atmosphere(start.state[-1])
        if member_of and _alike(air.levels, member_of.atmosphere.levels):
            air.levels = member_of.atmosphere.levels
        self.window = window_of(settings.window, start.step, start.duration, settings.config)
        period, ground = self.window.period, start.ground
        self.drift = Drift(start.velocity, period[1], ground.y, ground.x, ground.periodic)
        self.outputs = Outputs(
            *self.drift.ground, ground.lon, ground.lat, settings.area, settings.coarsen
        )
        self.named = tuple(each.on(period, start.step) for each in settings.outputs)
        self._history = History(self.window, self.named, self.outputs, self.drift, air.height)

    @abstractmethod
    def _unsupported(self) -> Iterator[str]:
        """What the namelist has that cannot be run, and what to do, as the rest of a sentence."""

    @abstractmethod
    def _start(self) -> Start: ...

    @abstractmethod
    def _read(self, file: Any, record: int, name: str) -> Array:
        """From a state or a history: rain in mm, or a field with a wind on its faces."""

    @abstractmethod
    def _files(self, leg: Leg, interval: float, variables: set[str], ours: bool) -> dict[str, str]:
        """A leg's namelist and any other texts, by name.

        It writes those variables at that interval in seconds, and the user's own output too unless
        the run is `ours`.
        """

    @abstractmethod
    def _state_names(self, paused: bool) -> list[str]:
        """Under which a leg reads the files of its state: the initial one, or a `paused` one."""

    @abstractmethod
    def _paused_patterns(self) -> list[str]:
        """Each matches one of those files, as a leg writes it at its pause."""

    @abstractmethod
    def schemes(self) -> tuple[dict[str, Any], list[str]]:
        """The keys of the built-in model that mirror the namelist, and what they leave out."""

    @property
    def label(self) -> str:
        return f"{self.name} {self.start.version}".strip()

    def field(self, name: str) -> Field:
        if name not in (*CONTROLS, "DENS"):  # the density is only for the accounts
            raise InputError(f"{self.name} has no control {name!r}, only {', '.join(CONTROLS)}")
        return self.atmosphere.air.field(name)

    def storm(self) -> dict[str, Field]:
        return {name: self.atmosphere.centred(name) for name in ("THETA", *WIND_AXES)}

    def surface(self) -> Surface:
        ground, area = self.start.ground, self.outputs
        across = [np.ptp(each) for each in (ground.y_faces, ground.x_faces) if len(each) == 2]
        return Surface(
            *(area.y, area.x),
            period=self.window.period,
            periodic=ground.periodic,
            lon=area.lon,
            lat=area.lat,
            thickness=float(sum(across)),
        )

    def fingerprint(self) -> dict[str, str]:
        files = {"executable": self.settings.executable, NAMELIST: self.settings.config}
        digests = {name: self._digest(path) for name, path in (files | self.inputs).items()}
        period = "{:.10g} to {:.10g} s".format(*self.window.period)
        return digests | {"window": period} | self.settings.rain_keys()

    def check(self, run: Run) -> None:
        window = self.window.until(run.until)
        for time, increment in run.increments.items():
            if time:
                check_pause(time, window)
                on_step(time, window.step, "a run cannot pause for a change")
            for name in increment.patches.keys() - set(CONTROLS):
                raise InputError(f"{self.name} has no control {name!r}")

    def _inputs(self) -> dict[str, Path]:
        """By their names in a run's folder. A variant shares those of its case that it lacks."""
        settings = self.settings
        configs = filter(None, (settings.variant_of, settings.config))
        found = (p for each in configs for n in self.input_patterns for p in each.parent.glob(n))
        paths = [*filter(is_file, found), *settings.extra_inputs]
        for path in paths:
            if not is_file(path):
                raise InputError(f"extra_inputs: {path} does not exist")
        return dict(sorted({path.name: path.absolute() for path in paths}.items()))

    def _state_file(self, name: str, remedy: str) -> Path:
        """One of the user's, which is entered among the inputs."""
        config = self.settings.config
        if is_file(path := config.with_name(name).absolute()):
            self.inputs.setdefault(name, path)
        if name not in self.inputs:
            raise InputError(f"{config} starts from {name}, which is not beside it; {remedy}")
        return self.inputs[name]

    def _atmosphere(self, path: Path) -> Atmosphere:
        def read(name: str) -> Array:
            with self._opened(path) as file:
                return self._read(file, 0, name)

        return Atmosphere(self.start.ground, read, str(path))

    @contextmanager
    def _opened(self, path: Path) -> Iterator[Any]:
        with opened(path) as file:
            try:
                yield file
            except (IndexError, AttributeError) as error:  # how netCDF says that a name is absent
                raise InputError(f"{path} is not as {self.name} writes it: {error}") from None

    def _open_member(self, path: Path) -> NamelistModel:
        return type(self)(self.settings.model_copy(update={"config": path}), self)

    def _legs(self, run: Run) -> list[Leg]:
        self.check(run)
        window = self.window.until(run.until)
        return legs_of(run, window, window.between)

    def _results(self, batch: Sequence[Run], host: Host) -> list[Result]:
        (run,), states = batch, StoredStates(host.scratch, self._id.hex)
        [result] = states.run([self._legs(run)], partial(self._job, states=states, host=host))
        if run.model != STORM:
            return [with_named(result, self.named)]
        ground = self.start.ground
        axes = self.atmosphere.axes[0], *self.drift.ground
        return [as_storm(result, axes, (ground.lon, ground.lat))]

    def _job(self, legs: list[Leg], states: StoredStates, host: Host) -> dict[str, Result]:
        [leg], scratch = legs, host.scratch.absolute()
        if leg.before:
            state = [states.folder(leg.before) / name for name in self._state_names(True)]
            met, rain = self._atmosphere(state[-1]), self._rain_in(state[-1])
        else:
            state, met, rain = [*self.start.state], self.atmosphere, self._initial_rain
        account, changes = met.air.account(leg.start, leg.change), met.for_file(leg.change)
        with TemporaryDirectory(prefix="run-", dir=scratch) as name:
            self._set_up(leg, folder := Path(name), ours=True)
            if not leg.before:
                working = WorkingState.in_scratch(scratch)
                state[-1] = working.holding(self._id.hex, state[-1], self.changed, changes)
            elif changes:
                state[-1] = shutil.copyfile(state[-1], folder / "changed.nc")
                add(state[-1], self.changed, changes)
            for own, path in zip(self._state_names(bool(leg.before)), state, strict=True):
                (folder / own).symlink_to(path)
            with self.program.run([str(self.settings.executable)], folder, host):
                result = self._history.result(leg, rain, self._records(folder))
                paused = self._gathered(leg, folder)
            result = Result(result.outputs, {**result.diagnostics, **account})
            return {leg.key: states.ended(leg, result, paused)}

    @cached_property
    def _initial_rain(self) -> Array:
        return self._rain_in(self.start.state[-1])

    def _rain_in(self, state: Path) -> Array:
        with self._opened(state) as file:
            return self._record(file, 0)(RAIN)

    def _set_up(self, leg: Leg, folder: Path, ours: bool) -> None:
        """All but the state. Inputs are links, since the model only reads them."""
        interval = self._history.interval(leg) * leg.recording.step
        texts = self._files(leg, interval, self._history.variables(leg), ours)
        for name, text in texts.items():
            (folder / name).write_text(text, "utf-8")
        for name, path in self.inputs.items():
            if name not in texts and path not in self.start.state:
                (folder / name).symlink_to(path)

    def _records(self, folder: Path) -> Iterator[Record]:
        for path in sorted(folder.glob(self.history_files)):
            with self._opened(path) as file:
                count = max(len(each) for each in file.dimensions.values() if each.isunlimited())
                yield from (self._record(file, n) for n in range(self.start_records, count))

    def _record(self, file: Any, record: int) -> Record:
        rain, levels = self._read(file, record, RAIN), len(self.atmosphere.height)

        def read(name: str) -> Array:
            try:
                values = rain if name == RAIN else self._read(file, record, name).astype(float)
            except IndexError:
                raise InputError(f"wrote no {name} in this case") from None
            values = at_centres(name, values)
            if values.shape not in (rain.shape, (levels, *rain.shape)):
                raise InputError(f"has {name} elsewhere than at the centres of the cells")
            return self.start.ground.cut(values)

        return read

    def _gathered(self, leg: Leg, folder: Path) -> Path:
        """A folder with the state that the leg wrote, under the names that the next one reads."""
        (paused := folder / "paused").mkdir()
        names = self._state_names(True)
        for pattern, name in zip(self._paused_patterns() * leg.pauses, names, strict=False):
            if not (found := list(folder.glob(pattern))):
                raise InputError("left no state at its pause")
            found[0].rename(paused / name)
        return paused

    def _write_by_hand(self, run: Run, folder: Path) -> None:
        legs, commands = self._legs(run), list[str]()
        by_hand.remove_other_legs(folder, legs)
        for leg in legs:
            (here := folder / by_hand.place(leg)).mkdir(parents=True, exist_ok=True)
            for link in filter(Path.is_symlink, list(here.iterdir())):
                link.unlink()
            self._set_up(leg, here, ours=False)
            if leg.before:
                commands += self._resuming(leg, leg.before, here)
            else:
                for source, name in zip(self.start.state, self._state_names(False), strict=True):
                    state = shutil.copyfile(source, here / name)
                add(state, self.changed, self.atmosphere.for_file(leg.change))
            commands.append(f"(cd {here.name} && launch)")
        ranks, executable = self.settings.ranks, self.settings.executable
        launch = f'{by_hand.launcher(ranks) * (ranks > 1)}"$model"'
        by_hand.write_legs_script(folder, "model", executable, launch, commands)

    def _resuming(self, leg: Leg, before: Leg, here: Path) -> Iterator[str]:
        """The commands that give a later leg its state. The change is written for them."""
        paths = [shlex.quote(f"{here.name}/{name}") for name in self._state_names(True)]
        for pattern, path in zip(self._paused_patterns(), paths, strict=True):
            yield f"mv {by_hand.place(before)}/{pattern} {path}"
        write_for_later(here, self.changed, self.atmosphere.for_file(leg.change))
        yield f'"$python" {by_hand.ADDER} {here.name}/{by_hand.CHANGE} {paths[-1]}'


def _alike(levels: Array, others: Array) -> bool:
    return levels.shape == others.shape and np.allclose(levels, others, rtol=SAME_LEVELS)
