"""The built-in cloud model, behind the protocol of every model."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.case.outputs import Measuring
from hpc_wxctl.core.amounts import Account, joined
from hpc_wxctl.core.drift import Drift
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import NOMINAL, Array, Field, Increment, Surface
from hpc_wxctl.core.outputs import Output, with_outputs
from hpc_wxctl.core.runs import EARLIER, LATE, OUTSIDE, STORM, Result, Run
from hpc_wxctl.inputs.text import file_digest
from hpc_wxctl.models import open_model
from hpc_wxctl.models.builtin.air import MOMENTUM_AXES, UNITS, DryForm, State
from hpc_wxctl.models.builtin.changes import FirstChange, LaterChange, air_on
from hpc_wxctl.models.builtin.domain import Domain, covering, fitted
from hpc_wxctl.models.builtin.evolution import recorded
from hpc_wxctl.models.builtin.initial import idealised_state, restart_mesh, restart_values
from hpc_wxctl.models.builtin.integrator import Forecast, Integrator, Moment, unphysical
from hpc_wxctl.models.builtin.library import choose_steps
from hpc_wxctl.models.builtin.mesh import CELL_BYTES, Mesh, memory_shortage, on_centres, on_faces
from hpc_wxctl.models.builtin.sampled import Sampler
from hpc_wxctl.models.builtin.schemes import other_schemes
from hpc_wxctl.models.physical import PRODUCTS
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.models.recent import Recent, past, states_to_keep

EQUATIONS = 1  # raise it with any change that alters rainfall, so that old columns are refused
HOUR = 3600.0
GRADIENT_BYTES = 250  # for each cell, of every gradient that is found at once
BATCH_BYTES = 2**29  # of them all


class BuiltinModel:
    """State + increment → accumulated rain in mm. Vectors span columns, so runs go one by one."""

    label = "built-in cloud model"
    batch = 1
    has_adjoint = has_storm = True
    variables = (*UNITS, *PRODUCTS)
    members = ()

    def __init__(self, settings: BuiltinSettings, named: tuple[Output, ...] = ()) -> None:
        """A member is given its case's `named` outputs, since it may take another step."""
        self.settings = settings
        self._inputs = [settings.sounding] if settings.sounding else []
        self._lon: Array | None = None
        self._lat: Array | None = None
        velocity = (0.0, 0.0)
        if settings.source:
            case, read, velocity = self._from_model(settings.source)
            duration = HOUR
        elif settings.restart:
            case, read, duration = self._from_restart(settings.restart)
        else:
            case, duration = Mesh.of(settings), HOUR
            read = idealised_state(settings, case).__getitem__
        self.mesh, self.state = fitted(case, read, settings.max_cells)
        if fault := unphysical(self.mesh, self.state):
            raise InputError(f"in the built-in model's initial state, {fault}")
        self.start, self.duration = settings.window or (0.0, settings.duration or duration)
        ground = Surface(case.y, case.x, lon=self._lon, lat=self._lat)
        self.area = covering(ground, self.mesh, settings.area)
        self.domain = domain = Domain(self.mesh, self.state, settings)
        air = DryForm.of(domain.state)
        stepping = choose_steps(domain.mesh, air, self.duration, settings)
        self.integrator = Integrator(domain, air, stepping, settings, self.start)
        period = self.start, self.duration
        self.named = named or tuple(
            each.on(period, stepping.time_step) for each in settings.outputs
        )
        self._drift = Drift(velocity, self.duration, self.mesh.y, self.mesh.x, self.mesh.periodic)
        self._sampler = Sampler(self.named, self.integrator, domain, self.area, self._drift)
        self._air = air_on(self.mesh, self.state)
        self._paused: Recent[Moment] = Recent(states_to_keep(sum(each.nbytes for each in air)))
        self._member: Recent[BuiltinModel] = Recent(1)  # it is asked for one variable at a time
        self._variant: Recent[BuiltinModel] = Recent(len(self.schemes))

    def __reduce__(self) -> tuple[type[BuiltinModel], tuple[BuiltinSettings]]:
        """Another rank opens it afresh, so that no state is sent."""
        return type(self), (self.settings,)

    @property
    def schemes(self) -> tuple[str, ...]:
        """Names for `member` of this model with another advection, and with other rain."""
        return tuple(other_schemes(self.settings))

    def member(self, name: str) -> BuiltinModel:
        """This model with one of the other `schemes`, or from the restart files of a `run.conf`."""
        if keys := other_schemes(self.settings).get(name):
            variant = self.settings.model_copy(update=keys)
            return self._variant.get(name, partial(BuiltinModel, variant, self.named))
        if not self.settings.restart:
            raise InputError(
                "the built-in model can take members from configs only if it has a restart itself"
            )
        settings = self.settings.model_copy(update={"restart": Path(name)})
        return self._member.get(name, partial(BuiltinModel, settings, self.named))

    def _from_restart(self, run_conf: Path) -> tuple[Mesh, Callable[[str], Array], float]:
        # Imported late, to spare every other case netCDF's start-up.
        from hpc_wxctl.models.scale import Restart

        restart = Restart.named_by(run_conf)
        self._inputs += restart.tiles.paths
        self._lon, self._lat = restart.degrees()
        mesh = restart_mesh(restart, bool(self.settings.open_sides))
        return mesh, partial(restart_values, restart), restart.config.duration

    def _from_model(
        self, source: Measuring
    ) -> tuple[Mesh, Callable[[str], Array], tuple[float, float]]:
        from hpc_wxctl.models.program.mirror import mesh_of, opened, state_of  # likewise

        model = opened(source)
        mesh = mesh_of(model.atmosphere)
        return mesh, state_of(model.atmosphere, mesh).__getitem__, model.start.velocity

    def field(self, name: str) -> Field:
        if name not in self.variables:
            raise InputError(
                f"the built-in model has no variable {name!r}, only {', '.join(self.variables)}"
            )
        return self._air.field(name)

    def storm(self) -> dict[str, Field]:
        density, points = self.state["DENS"], self.mesh.points()
        storm = {"THETA": Field("THETA", self.state["RHOT"] / density, *points, "K")}
        for name, (momentum, axis) in zip("UVW", MOMENTUM_AXES.items(), strict=True):
            far = self.state[momentum] / on_faces(density, axis)
            storm[name] = Field(name, on_centres(far, axis), *points, "m/s")
        return storm

    def surface(self) -> Surface:
        mesh, area = self.mesh, self.area
        y, x = self._drift.ground
        y, x = y[area.any(axis=1)], x[area.any(axis=0)]
        period, thickness = (self.start, self.duration), {"y": mesh.dx, "x": mesh.dy}
        return Surface(
            y, x, period=period, periodic=mesh.periodic, thickness=thickness.get(mesh.sides, 0.0)
        )

    def fingerprint(self) -> dict[str, str]:
        # Not a digest of the state, whose last bits depend on the node's maths library.
        keys = self.settings.model_dump(mode="json", exclude={"kind", "sounding", "restart"})
        keys |= {"duration": self.duration, "open_sides": self.mesh.open or None}
        keys["faces"] = (
            keys["faces"] and hashlib.sha256(np.array(keys["faces"]).tobytes()).hexdigest()
        )
        borrowed = open_model(source).fingerprint() if (source := self.settings.source) else {}
        return {
            "built-in model version": str(EQUATIONS),
            **{key: str(value) for key, value in keys.items() if value is not None},
            **{path.name: file_digest(path) for path in self._inputs},
            **{f"the model's {name}": value for name, value in borrowed.items()},
            **self.settings.output_keys(),
        }

    def forecast(self, increment: Increment = NOMINAL, seconds: float | None = None) -> Forecast:
        """The core's air and all the rainfall at the end, or after so many seconds."""
        return self._inside(self._forward(Run({0.0: increment}, until=seconds))[0])

    def gradients(
        self, weights: Array, increment: Increment = NOMINAL, seconds: float | None = None
    ) -> tuple[Forecast, list[State]]:
        """The forecast, and the gradient of Σ weights·outputs for each row of `weights`."""
        run = Run({0.0: increment}, until=seconds)
        end, _, gradients = self._backward(run, weights, UNITS)
        return self._inside(end), gradients[0.0]

    def _forward(self, run: Run) -> tuple[Moment, Account]:
        with self._needing(CELL_BYTES):
            first, pauses = self._changes(run)
            moment, accounts = first.after, [first.account]
            del first  # its arrays would add to the run's peak of memory
            for change in pauses:
                moment = change.after
                accounts.append(change.account)
            return self._sampler.advance(moment, None, run.until), joined(accounts)

    def _backward(
        self, run: Run, weights: Array, names: Collection[str]
    ) -> tuple[Moment, Account, dict[float, list[State]]]:
        """From the last pause to the first, each stretch hands its gradients to the one before."""
        back, tape = self._sampler.back, self.integrator.tape_bytes / self._cells
        with self._needing(2 * CELL_BYTES + tape + GRADIENT_BYTES * len(weights)):
            first, later = self._changes(run)
            pauses, gradients = list(later), {}
            starts = [first.after, *(change.after for change in pauses)]
            rows = weights.reshape(len(weights), -1)
            sampled, planes, forcing = self._sampler.forcing(starts[-1], run.until, rows)
            end, duals = back(starts.pop(), None, run.until, planes, None, forcing)
            for change in reversed(pauses):
                duals, gradients[change.time] = change.back(duals, names)
                stop = change.after.step
                _, duals = back(starts.pop(), stop, run.until, planes, duals, forcing)
            gradients[0.0] = first.back(duals, names)
            account = joined([first.account, *(change.account for change in pauses)])
            return sampled or end, account, dict(reversed(gradients.items()))

    def _changes(self, run: Run) -> tuple[FirstChange, Iterator[LaterChange]]:
        self.check(run)
        named = {name for each in run.increments.values() for name in each.patches}
        if unknown := named.union(run.variables) - set(self.variables):
            raise RunFailed(f"the built-in model has no variable {min(unknown)!r}")
        first = FirstChange(self.domain, self.integrator, self._air, run.initial)
        return first, self._pauses(run, first.after)

    def _pauses(self, run: Run, moment: Moment) -> Iterator[LaterChange]:
        """The run up to its last pause. A stretch that a recent run has made is not made again."""
        core = self.integrator
        for time in sorted(run.increments.keys() - {0.0}):
            step = round(time / core.stepping.time_step)
            advance = partial(self._sampler.advance, moment, step, run.until)
            met = self._paused.get(past(run, time), advance)
            yield (change := LaterChange(self.domain, core, met, time, run.increments[time]))
            moment = change.after

    def _inside(self, moment: Moment) -> Forecast:
        air, *rain = self.integrator.forecast(moment)
        return Forecast(air, *map(self.domain.inside, rain))

    @property
    def _cells(self) -> int:
        return self.domain.state["DENS"].size

    @contextmanager
    def _needing(self, bytes_a_cell: float) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            needed = round(bytes_a_cell * self._cells)
            cause = memory_shortage(needed) or f"needs about {needed / 1e9:.3g} GB"
            raise RunFailed(f"the built-in model ran out of memory: this run {cause}") from None

    @property
    def gradient_batch(self) -> int:
        """How many gradients about one state are found together, sharing its forward runs."""
        return max(1, BATCH_BYTES // (GRADIENT_BYTES * self._cells))

    def check(self, run: Run) -> None:
        """Any time within the run will do, since a change is made at the nearest step."""
        end = run.until or self.duration
        for time in run.increments:
            if not 0 <= time < end:
                raise InputError(
                    f"nothing can change at {time:g} s: the {self.label} runs from 0 to {end:g} s"
                )

    def run(self, runs: Sequence[Run], host: Host) -> list[Result]:
        results: list[Result] = []
        for _, group in groupby(
            runs, lambda run: (Run(run.increments, until=run.until).key, run.weights is None)
        ):
            alike = list(group)
            for first in range(0, len(alike), self.gradient_batch):
                results += self._together(alike[first : first + self.gradient_batch])
        return results

    def _together(self, runs: list[Run]) -> list[Result]:
        """Runs that differ in nothing but their weights and variables."""
        names = tuple({name for run in runs for name in run.variables})
        common = replace(runs[0], variables=names)
        if common.model == STORM:
            first = self._changes(common)[0].after
            storm = recorded(common, first, self.integrator, self.domain, self.area)
            return [storm.as_result()] * len(runs)
        if common.weights is None:
            return [self._result(common, *self._forward(common))] * len(runs)
        weights = np.array([run.weights for run in runs])
        end, account, gradients = self._backward(common, weights, names)
        result, results = self._result(common, end, account), []
        for number, run in enumerate(runs):
            gradient = {
                time: {name: each[number][name] for name in run.variables}
                for time, each in gradients.items()
            }
            results.append(replace(result, gradient=gradient))
        return results

    def _result(self, run: Run, end: Moment, account: Account) -> Result:
        forecast = self._inside(end)
        diagnostics = {
            EARLIER if self.start and run.until else LATE: forecast.late[self.area],
            **account,
        }
        if not self.area.all():
            diagnostics[OUTSIDE] = forecast.rainfall[~self.area]
        return with_outputs(
            Result(forecast.rainfall[self.area], diagnostics), self.named, end.samples
        )

    def write_restart(self, run: Run, folder: Path) -> None:
        """The built-in model has no input files of its own."""
