"""A user's Python class as a model."""

import hashlib
import importlib
import sys
import tempfile
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.errors import InputError, RunFailed
from hpc_wxctl.grid import Array, Field, Surface
from hpc_wxctl.inputs.text import file_digest
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.runs import Result, Run

WATER = ("QV", "QC", "QR", "QI", "QS", "QG")
# Each variable of the storm, with its units and the name of its product with the density.
STORM = {"THETA": ("K", "RHOT"), "U": ("m/s", "MOMX"), "V": ("m/s", "MOMY"), "W": ("m/s", "MOMZ")}
MODULE = "wxctl_model"  # the user's file goes by this name, since its own may be taken or unusable
# Compiled afresh: cached bytecode can be older than the source that is fingerprinted.
LOADER = """__file__ = {!a}
exec(compile(__import__("pathlib").Path(__file__).read_bytes(), __file__, "exec"))
"""


class PythonModel:
    """Wraps a class with `initial_state()` and `run(state)`; its other attributes are optional.

    All that describes the model is copied out of the user's object at once. So a pickled
    `PythonModel` holds none of the user's code, and can do everything but run.
    """

    batch = gradient_batch = 1

    def __init__(self, settings: PythonSettings) -> None:
        source, _, self._name = settings.object.rpartition(":")
        self._inputs = settings.inputs
        self.label = f"Python model {self._name}"
        with _users_code(f"cannot load the model {settings.object}"):
            module = _import(source)
            self._source = Path(module.__file__ or "")
            self._model = model = getattr(module, self._name)()
            if not callable(getattr(model, "run", None)):
                raise TypeError("it has no method run(state)")
            self._state = _checked(model.initial_state())
        self.variables = tuple(self._state)
        self.has_adjoint = callable(getattr(model, "adjoint", None))
        with _users_code(f"cannot describe the state of {self._name}"):
            given, units = getattr(model, "coordinates", {}), getattr(model, "units", {})
            self._axes = {axis: np.array(given[axis], float) for axis in "zyx" if axis in given}
            self._units = {name: str(units.get(name, "1")) for name in self._state}
            non_negative = getattr(model, "non_negative", WATER)
            self._non_negative = {name for name in self._state if name in non_negative}
        with _users_code(f"cannot read {self._name}.output_coordinates"):
            self._surface = _surface(model)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_model": None}

    def field(self, name: str) -> Field:
        values = self._state[name]
        with _users_code(f"cannot describe {name} of {self._name}"):
            z, y, x = (_axis(self._axes, *pair) for pair in zip("zyx", values.shape, strict=True))
        length_units = "m" if self._axes else "1"
        return Field(
            name, values, z, y, x, self._units[name], length_units, name in self._non_negative
        )

    def storm(self) -> dict[str, Field]:
        storm, state = {}, self._state
        for name, (units, product) in STORM.items():
            with suppress(KeyError, InputError):  # the state lacks it, or has it on other points
                if name in state:
                    storm[name] = replace(self.field(name), units=units)
                elif state[product].shape == state["DENS"].shape and state["DENS"].all():
                    values = state[product] / state["DENS"]
                    storm[name] = replace(
                        self.field(product), name=name, values=values, units=units
                    )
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
            **{
                f"initial {name}": hashlib.sha256(values.tobytes()).hexdigest()
                for name, values in self._state.items()
            },
        }

    def check(self, run: Run) -> None:
        if any(run.increments):
            raise InputError(f"{self.label} has no clock, so only its initial state can change")

    def run(self, runs: Sequence[Run], host: Host) -> list[Result]:
        return [self._result(run) for run in runs]

    def _result(self, run: Run) -> Result:
        if run.until is not None:
            raise InputError(f"{self.label} has no clock, so it cannot run on to {run.until:g} s")
        outputs = _copied(self._model.run(self._changed(run)), "the model")
        if run.weights is None:
            return Result(outputs)
        return Result(outputs, gradient={0.0: self._gradient(run, run.weights, outputs.shape)})

    def _gradient(self, run: Run, weights: Array, shape: tuple[int, ...]) -> dict[str, Array]:
        if not self.has_adjoint:
            raise InputError(f"{self.label} has no method adjoint(state, weights)")
        given = self._model.adjoint(self._changed(run), weights.reshape(shape).copy())
        gradient = {}
        for name in run.variables:
            if not isinstance(given, Mapping) or given.get(name) is None:
                raise RunFailed(f"adjoint() must return a dict like the state, with {name!r} in it")
            values, expected = _copied(given[name], "adjoint()"), self._state[name].shape
            if values.shape != expected:
                raise RunFailed(f"adjoint()[{name!r}] has shape {values.shape}, not {expected}")
            if not np.isfinite(values).all():
                raise RunFailed(f"adjoint()[{name!r}] holds NaN or infinity")
            gradient[name] = values
        return gradient

    def _changed(self, run: Run) -> dict[str, Array]:
        return {name: run.initial.added_to(name, values) for name, values in self._state.items()}

    def write_restart(self, run: Run, folder: Path) -> None:
        """A Python model has no input files; `perturbation.nc` is all that it needs."""


@contextmanager
def _users_code(failure: str) -> Iterator[None]:
    """Turn whatever the user's code raises into one line that says where."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        ours = frame.filename == __file__ or frame.filename.startswith("<")
        place = "" if ours else f" ({frame.filename}, line {frame.lineno})"
        raise InputError(f"{failure}: {type(error).__name__}: {error}{place}") from None


def _import(source: str) -> ModuleType:
    if not source.endswith(".py"):
        return importlib.import_module(source)
    # A process that the model spawns gets our path, and imports the module by name. It finds a
    # loader there, in this child's own temporary folder.
    loader = Path(tempfile.mkdtemp(), f"{MODULE}.py")
    loader.write_text(LOADER.format(source), encoding="ascii")
    sys.path += [str(Path(source).parent), str(loader.parent)]
    # Not by `import`, whose lock would hang a pool that the file starts while it is being read.
    module = sys.modules[MODULE] = ModuleType(MODULE)
    exec(LOADER.format(source), vars(module))
    return module


def _copied(returned: object, by: str) -> Array:
    """An array of our own, since a model may fill the same one again in its next run."""
    if returned is None:
        raise RunFailed(f"{by} returned None, not an array")
    return np.array(np.ma.filled(np.ma.asarray(returned, dtype=np.float64), np.nan))


def _surface(model: Any) -> Surface | None:
    if not hasattr(model, "output_coordinates"):
        return None
    y, x = (np.array(model.output_coordinates.get(axis, 0), float, ndmin=1) for axis in "yx")
    return Surface(y, x, units=str(getattr(model, "output_units", "mm")))


def _checked(state: object) -> dict[str, Array]:
    if not isinstance(state, Mapping) or not state:
        raise TypeError("initial_state() must return a dict of (z, y, x) arrays")
    arrays = {str(name): np.array(values, dtype=np.float64) for name, values in state.items()}
    for name, values in arrays.items():
        if values.ndim != 3:
            raise ValueError(f"initial_state()[{name!r}] has shape {values.shape}, not (z, y, x)")
        if not np.isfinite(values).all():
            raise ValueError(f"initial_state()[{name!r}] holds NaN or infinity")
    return arrays


def _axis(given: Mapping[str, Array], axis: str, length: int) -> Array:
    points = np.array(given.get(axis, range(length)), dtype=np.float64)
    if points.shape != (length,):
        raise ValueError(f"coordinates[{axis!r}] has {points.size} values for {length} cells")
    return points
