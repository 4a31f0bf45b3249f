"""A user's Python class as a model."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.core.amounts import Account, joined
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import RAIN, Array, Field, Increment, Surface, cell_edges
from hpc_wxctl.core.outputs import CELLS, SAME_TIME, Output, Sample, with_outputs
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.inputs.text import file_digest
from hpc_wxctl.models.physical import ACCOUNTED, PRODUCTS, Air
from hpc_wxctl.models.protocol import Host, Model
from hpc_wxctl.models.recent import Recent, past, states_to_keep
from hpc_wxctl.models.user_class import Given, State, UserClass, users_code

WATER = ("QV", "QC", "QR", "QI", "QS", "QG")


class Progress(NamedTuple):
    """A run so far."""

    given: Given  # the latest outputs, with the rain added up from the start
    samples: tuple[Sample, ...]


class PythonModel:
    """Wraps a class with `initial_state()`, and `run` or `advance`. All else is optional.

    A pickled one holds none of the user's code, and can do everything but run.
    """

    has_storm = False
    batch = gradient_batch = 1

    def __init__(self, settings: PythonSettings) -> None:
        source, _, self._name = settings.object.rpartition(":")
        self._user = user = UserClass(source, self._name)
        self._source, self._inputs, self._duration = user.file, settings.inputs, user.duration
        self.label, self.has_adjoint = f"Python model {self._name}", user.has("adjoint")
        self._start_from(state := user.initial_state)
        derived = (name for name, product in PRODUCTS.items() if _per_density(state, product))
        self.variables = tuple(dict.fromkeys([*state, *derived]))
        with users_code(f"cannot describe the state of {self._name}"):
            given, units = (getattr(user.instance, key, {}) for key in ("coordinates", "units"))
            self._axes = {axis: np.array(given[axis], float) for axis in "zyx" if axis in given}
            self._units = {name: str(units.get(name, "1")) for name in state}
            non_negative = getattr(user.instance, "non_negative", WATER)
            self._non_negative = {name for name in state if name in non_negative}
        with users_code(f"cannot read {self._name}.output_coordinates"):
            self._surface = _surface(user.instance, user.duration)
        period, tables = (0.0, user.duration) if user.duration else None, settings.outputs
        self.named = tuple(
            each.on(period, user.step, str(units.get(each.variable, ""))) for each in tables
        )
        self._keys = settings.output_keys()
        self._stops = any(each.is_timed or not user.has("run") for each in tables)  # for samples
        if not self._stops:
            self.named = tuple(replace(each, sampling="") for each in self.named)
        self._volume = _volume(state, self._axes) if self._surface else None
        if self._surface and self._volume is not None and 1 in self._volume.shape:
            self._surface = replace(self._surface, thickness=1.0)

    def _start_from(self, state: State) -> None:
        self._state = state
        kept = states_to_keep(sum(values.nbytes for values in state.values()))
        self._paused: Recent[tuple[State, Progress]] = Recent(kept)

    def __getstate__(self) -> dict[str, object]:
        """A fault in `members()` is kept for the case that has a use for them."""
        if self._user is None:  # a copy already
            return vars(self)
        ensemble: dict[str, State] | InputError
        try:
            ensemble = self._members()
            if [*map(_digests, ensemble.values())] != [*map(_digests, self._user.members())]:
                raise InputError(
                    f"{self._name}.members() gave other states when it was called again, and each "
                    "rank calls it; seed any random numbers inside it"
                )
        except InputError as fault:
            ensemble = fault
        return vars(self) | {"_user": None, "_ensemble": ensemble}

    @cached_property
    def _ensemble(self) -> dict[str, State] | InputError:
        return {f"member {number}": each for number, each in enumerate(self._user.members(), 1)}

    def _members(self) -> dict[str, State]:
        if isinstance(self._ensemble, InputError):
            raise self._ensemble
        return self._ensemble

    @property
    def members(self) -> tuple[str, ...]:
        return tuple(self._members())

    def member(self, name: str) -> PythonModel:
        """The same instance of the user's class, from another initial state."""
        if name not in self._members():
            raise InputError(
                f"{self.label} has no {name}: its members are those that its members() returns"
            )
        member = object.__new__(PythonModel)
        vars(member).update(vars(self))
        member._start_from(self._members()[name])
        return member

    def field(self, name: str) -> Field:
        return self._air(self._state).field(name)

    def _air(self, state: State) -> Air:
        return Air(state, partial(self._field, state))

    def _field(self, state: State, name: str) -> Field:
        values, volume = state[name], self._volume
        with users_code(f"cannot describe {name} of {self._name}"):
            z, y, x = (_axis(self._axes, *pair) for pair in zip("zyx", values.shape, strict=True))
        length_units = "m" if self._axes else "1"
        field = Field(
            name, values, z, y, x, self._units[name], length_units, name in self._non_negative
        )
        if volume is None or volume.shape != values.shape:
            return field
        return replace(field, volume=volume, mass=volume * state["DENS"])

    def storm(self) -> dict[str, Field]:
        storm = {}
        for name in (name for name in PRODUCTS if name in self.variables):
            with suppress(InputError):  # it lies on other points than the coordinates
                storm[name] = replace(self.field(name), units="K" if name == "THETA" else "m/s")
        return storm

    def surface(self) -> Surface | None:
        return self._surface

    def fingerprint(self) -> dict[str, str]:
        return {
            "model class": self._name,
            f"model source {self._source.name}": file_digest(self._source),
            **{
                f"inputs[{n}] {path.name}": file_digest(path) for n, path in enumerate(self._inputs)
            },
            **_digests(self._state),
            **self._keys,
        }

    def check(self, run: Run) -> None:
        later = max(run.increments, default=0)
        if run.weights is not None and not self.has_adjoint:
            raise InputError(f"{self.label} has no method adjoint(state, weights)")
        if run.weights is not None and self._stops:
            raise InputError(
                f"the adjoint of {self.label} is that of a whole run, so it cannot give outputs "
                'that are sampled on the way; use method = "boxes", or another guide'
            )
        if not later and run.until is None:
            return
        wanted = f"change at {later:g} s" if later else f"run on to {run.until:g} s"
        if self._duration is None:
            raise InputError(
                f"{self.label} cannot {wanted}: that takes a duration in seconds, and a method "
                "advance(state, start, end)"
            )
        if later >= (end := run.until or self._duration):
            raise InputError(f"{self.label} cannot {wanted}: it runs from 0 to {end:g} s")
        if run.weights is not None:
            raise InputError(
                f"the adjoint of {self.label} is that of its initial state and duration, so it "
                f'cannot {wanted}; use method = "boxes", or a model without adjoint() as the guide'
            )

    def run(self, runs: Sequence[Run], host: Host) -> list[Result]:
        return [self._result(run) for run in runs]

    def _result(self, run: Run) -> Result:
        self.check(run)
        progress, account = self._forecast(run)
        if self.named:
            sizes = {each.name: each.values.size for each in progress.samples}
            account = {**account, CELLS: np.array([sizes[each.name] for each in self.named], float)}
        result = with_outputs(Result(progress.given[RAIN], account), self.named, progress.samples)
        if run.weights is None:
            return result
        return replace(result, gradient={0.0: self._gradient(run, run.weights, progress)})

    def _forecast(self, run: Run) -> tuple[Progress, Account]:
        """A stretch between two pauses that a recent run has made is not made again."""
        state, time, increment, earlier = self._state, 0.0, run.initial, None
        accounts = [self._air(state).account(time, increment)]
        for pause in sorted(run.increments.keys() - {0.0}):
            advance = partial(self._advanced, state, increment, earlier, time, pause)
            state, earlier = self._paused.get(past(run, pause), advance)
            time, increment = pause, run.increments[pause]
            accounts.append(self._air(state).account(time, increment))
        end = run.until or self._duration
        if end and (time or run.until or self._stops or not self._user.has("run")):
            return self._advanced(state, increment, earlier, time, end)[1], joined(accounts)
        given = self._user.run(self._changed(state, increment))
        return Progress(given, self._samples(given, end or 1.0)), joined(accounts)

    def _changed(self, state: State, increment: Increment) -> State:
        """A copy, which the user's code may overwrite."""
        own = self._air(state).converted(increment)
        return {name: own.added_to(name, values) for name, values in state.items()}

    def _advanced(
        self, state: State, increment: Increment, so_far: Progress | None, start: float, end: float
    ) -> tuple[State, Progress]:
        """The state at `end`, and the outputs from 0 to then."""
        times = [each.until(end).times for each in self.named if self._stops]
        state, stops = self._changed(state, increment), np.unique(np.hstack([end, *times]).round(9))
        for stop in (*stops[(start + SAME_TIME < stops) & (stops < end - SAME_TIME)].tolist(), end):
            state, given = self._user.advance(state, start, stop)
            if so_far:
                for name in (RAIN, *(each.variable for each in self.named)):
                    if name in given and so_far.given[name].shape != given[name].shape:
                        raise RunFailed(
                            f"advance() gave outputs of shape {so_far.given[name].shape} up to "
                            f"{start:g} s, and of shape {given[name].shape} after that"
                        )
                given[RAIN] = so_far.given[RAIN] + given[RAIN]
            earlier = so_far.samples if so_far else ()
            so_far, start = Progress(given, earlier + self._samples(given, stop)), stop
        assert so_far
        return state, so_far

    def _samples(self, given: Given, time: float) -> tuple[Sample, ...]:
        samples = []
        for output in self.named:
            if (values := given.get(output.variable)) is None:
                raise RunFailed(
                    f"output {output.name!r} needs {output.variable!r} in the dict of outputs "
                    f"that the model returns, which has only {', '.join(given)}"
                )
            if (levels := self._levels(output, values)) is not None:
                values = output.over_heights(values, levels)
            samples.append(Sample(output.name, time, values))
        return tuple(samples)

    def _levels(self, output: Output, values: Array) -> Array | None:
        """None for an array that has no heights."""
        if values.ndim == 3 and not output.is_rain:
            heights = self._axes.get("z", np.zeros(0))
            if len(heights) == len(values):
                return output.levels(heights[:, None, None])
            if not output.height:
                return output.levels(np.arange(1.0 * len(values))[:, None, None])
        if output.height:
            raise RunFailed(
                f"output {output.name!r} has a height, which needs {output.variable!r} as "
                f'(z, y, x) on the levels of coordinates["z"], but its shape is {values.shape}'
            )
        return None

    def _gradient(self, run: Run, weights: Array, end: Progress) -> State:
        by_variable = {name: np.zeros_like(values) for name, values in end.given.items()}
        by_variable[RAIN] += weights[: (first := end.given[RAIN].size)].reshape(
            end.given[RAIN].shape
        )
        for output, sample in zip(self.named, end.samples, strict=True):
            values, last = end.given[output.variable], first + sample.values.size
            part, first = weights[first:last].reshape(sample.values.shape), last
            if (levels := self._levels(output, values)) is not None:
                part = part * output.height_weights(values, levels)
            by_variable[output.variable] += part
        own = {name if name in self._state else PRODUCTS[name] for name in run.variables}
        changed = self._changed(self._state, run.initial)
        by_own = self._user.adjoint(changed, by_variable, sorted(own))
        return self._air(self._state).gradient(run.initial, by_own, run.variables)

    def write_restart(self, run: Run, folder: Path) -> None:
        """A Python model has no input files; `perturbation.nc` is all that it needs."""


def _per_density(state: State, name: str) -> bool:
    """Whether the state has this variable, on the points of a density that can divide it."""
    if not {name, "DENS"} <= state.keys():
        return False
    return state[name].shape == state["DENS"].shape and bool(state["DENS"].all())


def _volume(state: State, axes: Mapping[str, Array]) -> Array | None:
    """Of each cell, if the state is air in a box or a slice, which is taken as 1 m thick."""
    if "DENS" not in state or not all(_per_density(state, n) for n in state if n in ACCOUNTED):
        return None
    nz, ny, nx = shape = state["DENS"].shape
    points = [axes.get(axis, np.zeros(1)) for axis in "zyx"]
    if nz == 1 or ny * nx == 1 or [each.shape for each in points] != [(n,) for n in shape]:
        return None
    return reduce(np.multiply.outer, (np.abs(np.diff(cell_edges(each))) for each in points))


def _surface(model: Any, duration: float | None) -> Surface | None:
    if not hasattr(model, "output_coordinates"):
        return None
    y, x = (np.array(model.output_coordinates.get(axis, 0), float, ndmin=1) for axis in "yx")
    units = str(getattr(model, "output_units", "mm"))
    return Surface(y, x, units, period=(0.0, duration) if duration else None)


def computed(model: Model) -> State:
    """The arrays of which a model's fingerprint has checksums, by their names there.

    Their last bits may depend on the processor. Other models are known by their inputs alone.
    """
    return _labelled(model._state) if isinstance(model, PythonModel) else {}


def _labelled(state: State) -> State:
    return {f"initial {name}": values for name, values in state.items()}


def _digests(state: State) -> dict[str, str]:
    return {name: hashlib.sha256(v.tobytes()).hexdigest() for name, v in _labelled(state).items()}


def _axis(given: Mapping[str, Array], axis: str, length: int) -> Array:
    points = np.array(given.get(axis, range(length)), dtype=np.float64)
    if points.shape != (length,):
        raise ValueError(f"coordinates[{axis!r}] has {points.size} values for {length} cells")
    return points
