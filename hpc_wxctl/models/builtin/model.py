"""The built-in cloud model, behind the protocol of every model."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.errors import InputError, RunFailed
from hpc_wxctl.grid import NOMINAL, Array, Field, Increment, Surface
from hpc_wxctl.inputs.text import file_digest
from hpc_wxctl.models.builtin.air import MOMENTUM_AXES, UNITS, DryForm, State
from hpc_wxctl.models.builtin.domain import Domain, covering, fitted
from hpc_wxctl.models.builtin.initial import idealised_state, restart_mesh, restart_values
from hpc_wxctl.models.builtin.integrator import Forecast, Integrator, unphysical
from hpc_wxctl.models.builtin.library import choose_steps
from hpc_wxctl.models.builtin.mesh import CELL_BYTES, Mesh, memory_shortage, on_centres, on_faces
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.runs import LATE, OUTSIDE, Result, Run

if TYPE_CHECKING:
    from hpc_wxctl.case.case import ModelSettings

EQUATIONS = 1  # raise it with any change that alters rainfall, so that old columns are refused
HOUR = 3600.0
GUIDE_CELLS = 200_000  # whose gradient takes about 1.2 GB
GUIDE_UPDRAFT = 70.0  # m/s, about the fastest in any storm, since nobody chose the guide's step
GRADIENT_BYTES = 250  # for each cell, of every gradient that is found at once
BATCH_BYTES = 2**29  # of them all


class BuiltinModel:
    """State + increment → accumulated rain in mm. Vectors span columns, so runs go one by one."""

    label = "built-in cloud model"
    batch = 1
    has_adjoint = True
    variables = tuple(UNITS)

    def __init__(self, settings: BuiltinSettings) -> None:
        self.settings = settings
        self._inputs = [settings.sounding] if settings.sounding else []
        self._lon: Array | None = None
        self._lat: Array | None = None
        if settings.restart:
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
        self.domain = domain = Domain(self.mesh, self.state)
        air, diffusivity = DryForm.of(domain.state), settings.diffusivity
        stepping = choose_steps(domain.mesh, air, self.duration, settings)
        self.integrator = Integrator(
            domain.mesh, air, stepping, diffusivity, settings.sponge, domain.held, self.start
        )

    def _from_restart(self, run_conf: Path) -> tuple[Mesh, Callable[[str], Array], float]:
        # Imported late, to spare every other case netCDF's start-up.
        from hpc_wxctl.models.scale import Restart

        restart = Restart.named_by(run_conf)
        self._inputs += restart.tiles.paths
        self._lon, self._lat = restart.degrees()
        mesh = restart_mesh(restart, bool(self.settings.open_sides))
        return mesh, partial(restart_values, restart), restart.config.duration

    def field(self, name: str) -> Field:
        if name not in UNITS:
            raise InputError(
                f"the built-in model has no variable {name!r}, only {', '.join(self.variables)}"
            )
        z, y, x = self.mesh.points(MOMENTUM_AXES.get(name))
        volume = self.mesh.volume
        amount = name not in MOMENTUM_AXES
        mass = volume * self.state["DENS"]
        return Field(name, self.state[name], z, y, x, UNITS[name], "m", amount, volume, mass)

    def storm(self) -> dict[str, Field]:
        density, points = self.state["DENS"], self.mesh.points()
        storm = {"THETA": Field("THETA", self.state["RHOT"] / density, *points, "K")}
        for name, (momentum, axis) in zip("UVW", MOMENTUM_AXES.items(), strict=True):
            far = self.state[momentum] / on_faces(density, axis)
            storm[name] = Field(name, on_centres(far, axis), *points, "m/s")
        return storm

    def surface(self) -> Surface:
        mesh, area = self.mesh, self.area
        periodic = "".join(axis for axis in mesh.sides if axis not in mesh.open)
        y, x = mesh.y[area.any(axis=1)], mesh.x[area.any(axis=0)]
        return Surface(y, x, period=(self.start, self.duration), periodic=periodic)

    def fingerprint(self) -> dict[str, str]:
        # Not a digest of the state, whose last bits depend on the node's maths library.
        keys = self.settings.model_dump(mode="json", exclude={"kind", "sounding", "restart"})
        keys |= {"duration": self.duration, "open_sides": self.mesh.open or None}
        keys["faces"] = (
            keys["faces"] and hashlib.sha256(np.array(keys["faces"]).tobytes()).hexdigest()
        )
        return {
            "built-in model version": str(EQUATIONS),
            **{key: str(value) for key, value in keys.items() if value is not None},
            **{path.name: file_digest(path) for path in self._inputs},
        }

    def forecast(self, increment: Increment = NOMINAL, seconds: float | None = None) -> Forecast:
        """The core's air and all the rainfall at the end, or after so many seconds."""
        with self._needing(CELL_BYTES):
            return self._inside(self.integrator.run(DryForm.of(self._changed(increment)), seconds))

    def gradients(
        self, weights: Array, increment: Increment = NOMINAL, seconds: float | None = None
    ) -> tuple[Forecast, list[State]]:
        """The forecast, and the gradient of Σ weights·outputs for each row of `weights`."""
        domain, tape = self.domain, self.integrator.tape_bytes / self._cells
        with self._needing(2 * CELL_BYTES + tape + GRADIENT_BYTES * len(weights)):
            state = self._changed(increment)
            air, planes = DryForm.of(state), np.zeros((len(weights), *self.area.shape))
            planes[:, self.area] = weights.reshape(len(weights), -1)
            forecast, duals = self.integrator.differentiate(air, domain.padded(planes), seconds)
            gradients = [domain.embedded_adjoint(air.of_adjoint(state, dual)) for dual in duals]
            return self._inside(forecast), gradients

    def _inside(self, forecast: Forecast) -> Forecast:
        return Forecast(forecast.air, *map(self.domain.inside, (forecast.rainfall, forecast.late)))

    @property
    def _cells(self) -> int:
        return self.domain.state["DENS"].size

    def _changed(self, increment: Increment) -> State:
        """The core's initial state."""
        state = {name: increment.added_to(name, values) for name, values in self.state.items()}
        if unknown := increment.patches.keys() - state.keys():
            raise RunFailed(f"the built-in model has no variable {min(unknown)!r}")
        if fault := unphysical(self.mesh, state):
            raise RunFailed(f"with this increment, {fault}")
        return self.domain.embedded(state)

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
        if any(run.increments):
            raise InputError("the built-in model can change only its initial state")

    def run(self, runs: Sequence[Run], host: Host) -> list[Result]:
        results = []
        for _, group in groupby(
            runs, lambda run: (run.initial.key, run.until, run.weights is None)
        ):
            alike = list(group)
            for first in range(0, len(alike), self.gradient_batch):
                results += self._together(alike[first : first + self.gradient_batch])
        return results

    def _together(self, runs: list[Run]) -> list[Result]:
        """Runs that differ in nothing but their weights and variables."""
        first = runs[0]
        if first.weights is None:
            return [self._result(self.forecast(first.initial, first.until))] * len(runs)
        if unknown := {name for run in runs for name in run.variables} - UNITS.keys():
            raise RunFailed(f"the built-in model has no variable {min(unknown)!r}")
        weights = np.array([run.weights for run in runs])
        forecast, gradients = self.gradients(weights, first.initial, first.until)
        return [
            self._result(forecast, {0.0: {name: gradient[name] for name in run.variables}})
            for run, gradient in zip(runs, gradients, strict=True)
        ]

    def _result(self, forecast: Forecast, gradient: dict[float, State] | None = None) -> Result:
        diagnostics = {LATE: forecast.late[self.area]}
        if not self.area.all():
            diagnostics[OUTSIDE] = forecast.rainfall[~self.area]
        return Result(forecast.rainfall[self.area], diagnostics, gradient)

    def write_restart(self, run: Run, folder: Path) -> None:
        """The built-in model has no input files of its own."""


def guide_for(model: ModelSettings) -> BuiltinSettings:
    """The default guide: the built-in model, with a model's initial state, period and area."""
    if model.kind == "builtin":
        return model.model_copy(update={"max_cells": min(model.max_cells or inf, GUIDE_CELLS)})
    if model.kind != "scale-rm":
        raise InputError("a Python model has no default guide; give one as [guide]")
    from hpc_wxctl.models.scale.nest import Nest

    nest = Nest(model.config, model.control_domain, model.output_domain)
    if nest.controlled is not nest.innermost:
        raise InputError(
            f"the default guide has one domain, but {model.config} has {nest.roles}; "
            "give another as [guide]"
        )
    return BuiltinSettings(
        kind="builtin",
        restart=nest.innermost.config.path.absolute(),
        open_sides=True,
        max_cells=GUIDE_CELLS,
        updraft=GUIDE_UPDRAFT,
        window=model.window,
        area=model.area,
    )
