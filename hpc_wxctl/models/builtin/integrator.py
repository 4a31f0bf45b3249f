"""Running the compiled core from a state, and saying why if it stops."""

import math
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.core.errors import RunFailed
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.limits import BUILTIN_STEPS
from hpc_wxctl.core.outputs import Sample
from hpc_wxctl.models.builtin.air import DryForm, State
from hpc_wxctl.models.builtin.domain import Domain
from hpc_wxctl.models.builtin.layout import Layout
from hpc_wxctl.models.builtin.library import (
    COURANT_LIMIT,
    LEVEL,
    OUT_OF_MEMORY,
    Setup,
    Stepping,
    fastest_kernel,
    kernels,
)
from hpc_wxctl.models.builtin.mesh import Mesh
from hpc_wxctl.models.builtin.particles import Column, laws
from hpc_wxctl.models.builtin.schemes import core_schemes, mixing_length

COMPRESSION_LIMIT = 0.25  # of ρθ's departure from rest, as a share; the core's series end there
LINE = 16  # values in a cache line, in single precision
HALOS = 8  # values beside each of the core's rows
SPONGE_RATE = 0.1  # 1/s, at the lid
LATE_SHARE = 0.1  # of the period
TAPE_BYTES = 4500  # for each cell, the most that a gradient keeps of the run,
SMALL_TAPE_BYTES = 2**28  # or this on a small grid


class Forecast(NamedTuple):
    """The air at the end of a run, and the rain in mm as (y, x): all, and that which fell late.

    The core sums two periods. In a longer run of a window that starts after 0, the second is the
    time before the window, and `late` holds that rain instead.
    """

    air: DryForm
    rainfall: Array
    late: Array


class Moment(NamedTuple):
    """A run after so many steps, in the core's own layout, from which it can go on to the bit."""

    step: int
    departures: Array
    rain: Array
    samples: tuple[Sample, ...] = ()  # so far, for the named outputs


class Integrator:
    """The core, set up for one grid and environment."""

    def __init__(
        self,
        domain: Domain,
        nominal: DryForm,
        stepping: Stepping,
        settings: BuiltinSettings,
        start: float,
    ) -> None:
        """Rain counts from `start`."""
        mesh = domain.mesh
        self.mesh, self.stepping, self.diffusivity = mesh, stepping, settings.diffusivity
        single = settings.precision == "single" and bool(kernels(single=True))
        self.kernel = fastest_kernel(single=single)
        self.dtype = np.dtype(np.float32 if single else np.float64)
        typical = map(domain.inside, nominal) if settings.rigid else nominal
        self.resting = DryForm(*(np.median(field, axis=(1, 2)) for field in typical))
        self.layout = layout = Layout(self.resting, _runs_along_y(mesh, single), settings)
        along, across = layout.in_slab_order(self.resting)[2:4]
        depth = max(settings.sponge * mesh.faces[-1], 1e-9)
        within_sponge = np.clip(1 - (mesh.faces[-1] - mesh.faces) / depth, 0, 1)
        level = {
            "thickness": mesh.thickness,
            "density": self.resting.density,
            "theta": layout.theta,
            "vapour": self.resting.vapour,
            "wind_along": along / self.resting.density,
            "wind_across": across / self.resting.density,
            "sponge": SPONGE_RATE * np.sin(np.pi / 2 * within_sponge) ** 2,
            "mixing_length": mixing_length(settings, mesh),
            "moist_factor": layout.moist_factor,
            "swelling": (layout.swelling / layout.moist_factor).T,
        }
        self.levels = np.column_stack([level[name] for name in LEVEL]).astype(self.dtype, "C")
        self._schemes = core_schemes(settings, stepping.time_step)
        if microphysics := settings.microphysics or (settings.ice and "tomita"):
            self._laws = np.ascontiguousarray(
                laws(microphysics, Column.of(self.resting)), self.dtype
            )
            self._schemes.laws = self._laws.ctypes.data
        self.start = start
        self.tape_bytes = max(TAPE_BYTES * nominal.density.size, SMALL_TAPE_BYTES)
        given = {}
        if np.any(domain.nudging):
            given["target"] = layout.state(nominal)
            given["relaxation"] = -np.expm1(-stepping.time_step * layout.alike(domain.nudging))
        if domain.openness and np.min(domain.openness) < 1:
            z, y, x = domain.openness
            shares = nominal._replace(momentum_x=x, momentum_y=y, momentum_z=z)
            given["openness"] = layout.alike(shares)[2:5]
        self._given = {name: values.astype(self.dtype) for name, values in given.items()}

    def beginning(self, air: DryForm) -> Moment:
        departures = self.layout.state(air)
        _, slabs, _, columns = departures.shape
        return Moment(0, departures, np.zeros((2, slabs, columns), departures.dtype))

    def forecast(self, moment: Moment) -> Forecast:
        return Forecast(self.layout.air(moment.departures), *self.layout.turned(moment.rain))

    def advance(
        self, moment: Moment, stop: int | None, until: float | None, check: bool = True
    ) -> Moment:
        """On to a step, or else to the end, in a run that ends at `until` if that is given.

        A state from which the run goes on needs no `check`, since the core makes its own.
        """
        return self._call(self.kernel.advance, moment, stop, until, check=check)

    def differentiate(
        self,
        moment: Moment,
        stop: int | None,
        until: float | None,
        weights: Array,
        duals: Array | None,
    ) -> tuple[Moment, Array]:
        """The same, and the gradient of Σ weights·rainfall for each (y, x) array of `weights`.

        Gradients are in the core's layout. `duals` are those at `stop`, if the run goes on.
        """
        rows = np.ascontiguousarray(self.layout.turned(weights), self.dtype)
        gradients = np.zeros((len(rows), *moment.departures.shape), self.dtype)
        if duals is not None:
            gradients[...] = duals
        end = self._call(self.kernel.differentiate, moment, stop, until, len(rows), rows, gradients)
        if not np.isfinite(gradients).all():
            raise RunFailed("the built-in model's gradient overflowed; try a shorter run")
        return end, gradients.astype(np.float64, copy=False)

    def _call(
        self,
        entry: Callable[..., int],
        moment: Moment,
        stop: int | None,
        until: float | None,
        *more: object,
        check: bool = True,
    ) -> Moment:
        setup = self.setup(until, moment.step, stop)
        departures, rain = moment.departures.astype(self.dtype), moment.rain.astype(self.dtype)
        taken = entry(setup, self.levels, departures, rain, *more)
        if taken == OUT_OF_MEMORY:
            raise MemoryError
        end = Moment(moment.step + taken, np.asarray(departures, float), np.asarray(rain, float))
        if check or taken < setup.steps:
            self._check(self.forecast(end), end.step, stopped=taken < setup.steps)
        return end

    def setup(self, until: float | None = None, first: int = 0, stop: int | None = None) -> Setup:
        """For the steps from `first` to `stop`. The rain of one that holds `until` is shared."""
        mesh, (time_step, steps, sound_steps, damping) = self.mesh, self.stepping
        start, end = self.start / time_step, steps if until is None else round(until / time_step, 9)
        if not start < end <= BUILTIN_STEPS:
            raise RunFailed(
                f"a run cannot end at {until:g} s: rain counts from {self.start:g} s, "
                f"and the limit is {BUILTIN_STEPS:,} steps"
            )
        second = (0, start) if start and until else (end - LATE_SHARE * (end - start), end)
        sides = (len(mesh.y), mesh.dy), (len(mesh.x), mesh.dx)
        (columns, along), (slabs, across) = sides if self.layout.along_y else sides[::-1]
        return Setup(
            slabs=slabs,
            levels=len(self.levels),
            columns=columns,
            steps=(math.ceil(end) if stop is None else stop) - first,
            sound_steps=sound_steps,
            threads=min(_threads(), slabs),
            spacing_along=along,
            spacing_across=across,
            time_step=time_step,
            diffusivity=self.diffusivity,
            courant_limit=COURANT_LIMIT,
            compression_limit=COMPRESSION_LIMIT,
            divergence_damping=damping,
            schemes=self._schemes,
            periods=tuple(at - first for at in (start, end, *second)),
            tape_bytes=self.tape_bytes,
            **{name: values.ctypes.data for name, values in self._given.items()},
        )

    def _check(self, forecast: Forecast, steps: int, stopped: bool) -> None:
        """Fail with the limit that the air has passed by most, if any, and where and when."""
        mesh, time_step, air = self.mesh, self.stepping.time_step, forecast.air
        when = f"after {steps * time_step:g} s" if steps else "at the start"
        if not all(np.isfinite(field).all() for field in (*air, forecast.rainfall)):
            raise RunFailed(
                f"the built-in model blew up {when}; try a time_step below {time_step:.3g} s"
            )
        resting = DryForm(*(column[:, None, None] for column in self.resting))
        gaps = np.diff(mesh.z, append=np.inf)[:, None, None]
        winds = np.abs(air[2:5]) / resting.density
        dx, dy = (d if len(at) > 1 else np.inf for d, at in ((mesh.dx, mesh.x), (mesh.dy, mesh.y)))
        courant = time_step * np.array([winds[0] / dx, winds[1] / dy, winds[2] / gaps])
        compression = np.abs(air.rho_theta / resting.rho_theta - 1)
        squeezed, hurried = compression.max() / COMPRESSION_LIMIT, courant.max() / COURANT_LIMIT
        if max(squeezed, hurried) <= 1 and not stopped:
            return
        if squeezed > hurried:
            raise RunFailed(
                f"the built-in model's state is unphysical {when}: ρθ is {compression.max():.0%} "
                f"from its level's usual value at {place(mesh, compression)}"
            )
        axis = int(np.argmax(courant.max(axis=(1, 2, 3))))
        raise RunFailed(
            f"the time step of {time_step:.3g} s is unstable {when}: {'uvw'[axis]} is "
            f"{winds[axis].flat[courant[axis].argmax()]:.3g} m/s at {place(mesh, courant[axis])}, "
            f"a Courant number of {courant.max():.4g} where {COURANT_LIMIT} is the limit; "
            "set a shorter time_step"
        )


def place(mesh: Mesh, badness: Array) -> str:
    """Where a (z, y, x) array is largest."""
    k, j, i = np.unravel_index(np.argmax(badness), badness.shape)
    return f"x = {mesh.x[i]:g}, y = {mesh.y[j]:g}, z = {mesh.z[k]:.0f} m"


def unphysical(mesh: Mesh, state: State) -> str | None:
    """What is impossible about a state, if anything is."""
    for name, values in state.items():
        faults = {"is not finite": ~np.isfinite(values)}
        if name in ("DENS", "RHOT"):
            faults["is not positive"] = values <= 0
        if name.startswith("Q"):
            faults["is negative"] = values < -1e-6  # SCALE-RM's own undershoots are smaller
            faults["is above 0.2 kg/kg"] = values > 0.2
        for fault, cells in faults.items():
            if cells.any():
                return f"{name} {fault} at {place(mesh, cells)}"
    return None


def _runs_along_y(mesh: Mesh, single: bool) -> bool:
    """In single precision a row with its halos fills whole cache lines, so take the fewest."""
    _, ny, nx = mesh.shape
    if single:
        return nx * math.ceil((ny + HALOS) / LINE) <= ny * math.ceil((nx + HALOS) / LINE)
    return ny >= min(nx, 8)


def _threads() -> int:
    """One unless asked for more, since under MPI every core has a rank of its own."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(1, int(asked)) if asked.isdecimal() else 1
