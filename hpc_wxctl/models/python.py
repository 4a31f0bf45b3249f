"""A user's Python class as a model."""

from __future__ import annotations

import hashlib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np

from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array, Field, Increment, Surface
from hpc_wxctl.inputs.digest import file_digest
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.runs import Result, Run

WATER = ("QV", "QC", "QR", "QI", "QS", "QG")


class PythonModel:
    """Wraps a class with `initial_state()` and `run(state)`; its other attributes are optional."""

    batch = 1

    def __init__(self, settings: PythonSettings) -> None:
        source, _, self._name = settings.object.rpartition(":")
        self._inputs = settings.inputs
        self.label = f"Python model {self._name}"
        with _users_code(f"cannot load the model {settings.object}"):
            self._module = _import(source)
            self._model = getattr(self._module, self._name)()
            if not callable(getattr(self._model, "run", None)):
                raise TypeError("it has no method run(state)")
            self._state = _checked(self._model.initial_state())
        self.variables = tuple(self._state)

    def field(self, name: str) -> Field:
        values = self._state[name]
        with _users_code(f"cannot describe {name} of {self._name}"):
            given = getattr(self._model, "coordinates", {})
            z, y, x = (_axis(given, *pair) for pair in zip("zyx", values.shape, strict=True))
            return Field(
                name,
                values,
                z,
                y,
                x,
                units=str(getattr(self._model, "units", {}).get(name, "1")),
                length_units="m" if given else "1",
                non_negative=name in getattr(self._model, "non_negative", WATER),
            )

    def storm(self) -> dict[str, Field]:
        return {}

    def surface(self) -> Surface | None:
        if not hasattr(self._model, "output_coordinates"):
            return None
        with _users_code(f"cannot read {self._name}.output_coordinates"):
            given = self._model.output_coordinates
            y, x = (np.array(given.get(axis, 0), dtype=float, ndmin=1) for axis in "yx")
            return Surface(y, x, units=str(getattr(self._model, "output_units", "mm")))

    def fingerprint(self) -> dict[str, str]:
        source = Path(self._module.__file__ or "")
        return {
            "model class": self._name,
            f"model source {source.name}": file_digest(source),
            **{
                f"inputs[{n}] {path.name}": file_digest(path) for n, path in enumerate(self._inputs)
            },
            **{
                f"initial {name}": hashlib.sha256(values.tobytes()).hexdigest()
                for name, values in self._state.items()
            },
        }

    def run(self, runs: Sequence[Run], host: Host) -> list[Result]:
        states = (
            {name: run.initial.added_to(name, values) for name, values in self._state.items()}
            for run in runs
        )
        return [Result(self._model.run(state)) for state in states]

    def write_restart(self, increment: Increment, folder: Path) -> None:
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
    sys.path.append(str(Path(source).parent))  # for the modules beside it
    spec = importlib.util.spec_from_file_location("wxctl_model", source)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # Compiled afresh: cached bytecode can be older than the source that is fingerprinted.
    exec(compile(Path(source).read_bytes(), source, "exec"), module.__dict__)
    return module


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
