"""The built-in cloud model, behind the protocol of every model."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.errors import InputError, RunFailed
from hpc_wxctl.grid import NOMINAL, Array, Field, Increment, Surface
from hpc_wxctl.inputs.digest import file_digest
from hpc_wxctl.models.builtin.air import MOMENTUM_AXES, UNITS, DryForm, State
from hpc_wxctl.models.builtin.initial import idealised_state, restart_mesh, restart_state
from hpc_wxctl.models.builtin.integrator import Forecast, Integrator, unphysical
from hpc_wxctl.models.builtin.library import choose_steps
from hpc_wxctl.models.builtin.mesh import CELL_BYTES, Mesh, memory_shortage, on_centres, on_faces
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.runs import LATE, Result, Run

EQUATIONS = 1  # raise it with any change that alters rainfall, so that old columns are refused
HOUR = 3600.0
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
        if settings.restart:
            self.mesh, self.state, duration = self._from_restart(settings.restart)
        else:
            self.mesh, duration = Mesh.of(settings), HOUR
            self.state = idealised_state(settings, self.mesh)
        if fault := unphysical(self.mesh, self.state):
            raise InputError(f"in the built-in model's initial state, {fault}")
        self.duration = settings.duration or duration
        air, diffusivity = DryForm.of(self.state), settings.diffusivity
        stepping = choose_steps(self.mesh, air, diffusivity, self.duration, settings.time_step)
        self.integrator = Integrator(self.mesh, air, stepping, diffusivity, settings.sponge)

    def _from_restart(self, run_conf: Path) -> tuple[Mesh, State, float]:
        # Imported late, to spare every other case netCDF's start-up.
        from hpc_wxctl.models.scale import Restart

        restart = Restart.named_by(run_conf)
        self._inputs += restart.tiles.paths
        return restart_mesh(restart), restart_state(restart), restart.config.duration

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
        periodic = "y" * (len(self.mesh.y) > 1) + "x" * (len(self.mesh.x) > 1)
        return Surface(self.mesh.y, self.mesh.x, period=(0.0, self.duration), periodic=periodic)

    def fingerprint(self) -> dict[str, str]:
        # Not a digest of the state, whose last bits depend on the node's maths library.
        keys = self.settings.model_dump(mode="json", exclude={"kind", "sounding", "restart"})
        keys["duration"] = self.duration
        keys["faces"] = (
            keys["faces"] and hashlib.sha256(np.array(keys["faces"]).tobytes()).hexdigest()
        )
        return {
            "built-in model version": str(EQUATIONS),
            **{key: str(value) for key, value in keys.items() if value is not None},
            **{path.name: file_digest(path) for path in self._inputs},
        }

    def forecast(self, increment: Increment = NOMINAL, seconds: float | None = None) -> Forecast:
        """The air and the rainfall at the end, or after so many seconds."""
        with self._needing(CELL_BYTES):
            return self.integrator.run(DryForm.of(self._changed(increment)), seconds)

    def gradients(
        self, weights: Array, increment: Increment = NOMINAL, seconds: float | None = None
    ) -> tuple[Forecast, list[State]]:
        """The forecast, and the gradient of Σ weights·rainfall for each row of `weights`."""
        tape = self.integrator.tape_bytes / self.state["DENS"].size
        with self._needing(2 * CELL_BYTES + tape + GRADIENT_BYTES * len(weights)):
            state = self._changed(increment)
            air, planes = DryForm.of(state), weights.reshape(-1, *self.mesh.shape[1:])
            forecast, duals = self.integrator.differentiate(air, planes, seconds)
            return forecast, [air.of_adjoint(state, dual) for dual in duals]

    def _changed(self, increment: Increment) -> State:
        state = {name: increment.added_to(name, values) for name, values in self.state.items()}
        if unknown := increment.patches.keys() - state.keys():
            raise RunFailed(f"the built-in model has no variable {min(unknown)!r}")
        if fault := unphysical(self.mesh, state):
            raise RunFailed(f"with this increment, {fault}")
        return state

    @contextmanager
    def _needing(self, bytes_a_cell: float) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            needed = round(bytes_a_cell * self.state["DENS"].size)
            cause = memory_shortage(needed) or f"needs about {needed / 1e9:.3g} GB"
            raise RunFailed(f"the built-in model ran out of memory: this run {cause}") from None

    @property
    def gradient_batch(self) -> int:
        """How many gradients about one state are found together, sharing its forward runs."""
        return max(1, BATCH_BYTES // (GRADIENT_BYTES * self.state["DENS"].size))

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
            return [_result(self.forecast(first.initial, first.until))] * len(runs)
        if unknown := {name for run in runs for name in run.variables} - UNITS.keys():
            raise RunFailed(f"the built-in model has no variable {min(unknown)!r}")
        weights = np.array([run.weights for run in runs])
        forecast, gradients = self.gradients(weights, first.initial, first.until)
        return [
            _result(forecast, {0.0: {name: gradient[name] for name in run.variables}})
            for run, gradient in zip(runs, gradients, strict=True)
        ]

    def write_restart(self, increment: Increment, folder: Path) -> None:
        """The built-in model has no input files of its own."""


def _result(forecast: Forecast, gradient: dict[float, State] | None = None) -> Result:
    return Result(forecast.rainfall.ravel(), {LATE: forecast.late.ravel()}, gradient)
