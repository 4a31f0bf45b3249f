"""A user's Python class: loading it, calling it, and checking all that it returns."""

import importlib
import math
import sys
import tempfile
import traceback
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from types import ModuleType

import numpy as np

from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import RAIN, Array

State = dict[str, Array]
Given = dict[str, Array]  # a model's outputs by variable; a lone array is its rain

MODULE = "wxctl_model"  # the user's file goes by this name, since its own may be taken or unusable
# Compiled afresh: cached bytecode can be older than the source that is fingerprinted.
LOADER = """__file__ = {!a}
exec(compile(__import__("pathlib").Path(__file__).read_bytes(), __file__, "exec"))
"""


class UserClass:
    """One instance. It may change a state that it is given, and refill an array that it gave."""

    def __init__(self, source: str, name: str) -> None:
        with users_code(f"cannot load the model {source}:{name}"):
            module = _import(source)
            self.file, self.name = Path(module.__file__ or ""), name
            self.instance = getattr(module, name)()
            if not self.has("run") and not self.has("advance"):
                raise TypeError("it has no method run(state), nor advance(state, start, end)")
            self.initial_state = _state(self.instance.initial_state(), "initial_state()")
            duration = getattr(self.instance, "duration", None)
            seconds = float(duration) if isinstance(duration, Real) else math.nan
            self.duration = seconds if self.has("advance") and 0 < seconds < math.inf else None
            if not self.has("run") and not self.duration:
                raise TypeError(f"advance() needs a duration in seconds, not {duration!r}")
            step = getattr(self.instance, "time_step", None)
            self.step = float(step) if isinstance(step, Real) and float(step) > 0 else None
        self._gives_dict = False

    def has(self, method: str) -> bool:
        return callable(getattr(self.instance, method, None))

    def members(self) -> list[State]:
        if not self.has("members"):
            return []
        with users_code(f"cannot take the members of {self.name}"):
            given = self.instance.members()
            if isinstance(given, Mapping) or not isinstance(given, Iterable):
                raise TypeError(f"members() must return a list of states, not {_kind(given)}")
            return [
                _state(each, f"members()[{number}]", self.initial_state)
                for number, each in enumerate(given)
            ]

    def run(self, state: State) -> Given:
        return self._outputs(self.instance.run(state), "the model")

    def _outputs(self, given: object, by: str) -> Given:
        self._gives_dict = isinstance(given, Mapping)
        if not isinstance(given, Mapping):
            return {RAIN: _copied(given, by)}
        if RAIN not in given:
            raise RunFailed(f"{by} returned a dict of {list(given)}, which lacks {RAIN!r}")
        return {str(name): _copied(each, f"{by}, for {name!r},") for name, each in given.items()}

    def advance(self, state: State, start: float, end: float) -> tuple[State, Given]:
        given, call = (
            self.instance.advance(state, start, end),
            f"advance(state, {start:g}, {end:g})",
        )
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise RunFailed(f"{call} must return (state, outputs), not {_kind(given)}")
        try:
            return _state(given[0], f"{call}[0]", self.initial_state), self._outputs(given[1], call)
        except (TypeError, ValueError) as error:
            raise RunFailed(str(error)) from None

    def adjoint(self, state: State, weights: Given, names: Collection[str]) -> State:
        """The weights go to it in the form in which it gave its outputs."""
        given = self.instance.adjoint(state, weights if self._gives_dict else weights[RAIN])
        gradient = {}
        for name in names:
            if not isinstance(given, Mapping) or given.get(name) is None:
                raise RunFailed(f"adjoint() must return a dict like the state, with {name!r} in it")
            values, expected = _copied(given[name], "adjoint()"), self.initial_state[name].shape
            if values.shape != expected:
                raise RunFailed(f"adjoint()[{name!r}] has shape {values.shape}, not {expected}")
            if not np.isfinite(values).all():
                raise RunFailed(f"adjoint()[{name!r}] holds NaN or infinity")
            gradient[name] = values
        return gradient


@contextmanager
def users_code(failure: str) -> Iterator[None]:
    """Turn whatever the user's code raises into one line that says where."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        ours = Path(frame.filename).parent == Path(__file__).parent or frame.filename[0] == "<"
        place = "" if ours else f" ({frame.filename}, line {frame.lineno})"
        raise InputError(f"{failure}: {type(error).__name__}: {error}{place}") from None


def _import(source: str) -> ModuleType:
    if not source.endswith(".py"):
        return importlib.import_module(source)
    # A process that the model spawns gets our path, and imports the module by name. It finds a
    # loader there, in this child's own temporary folder.
    loader = Path(tempfile.mkdtemp(), f"{MODULE}.py")
    loader.write_text(LOADER.format(source), encoding="ascii")
    sys.path[:] = [str(loader.parent), *sys.path, str(Path(source).parent)]  # before any older one
    # Not by `import`, whose lock would hang a pool that the file starts while it is being read.
    module = sys.modules[MODULE] = ModuleType(MODULE)
    exec(LOADER.format(source), vars(module))
    return module


def _copied(returned: object, by: str) -> Array:
    if returned is None:
        raise RunFailed(f"{by} returned None, not an array")
    try:
        return np.array(np.ma.filled(np.ma.asarray(returned, dtype=np.float64), np.nan))
    except (TypeError, ValueError):
        raise RunFailed(f"{by} returned {_kind(returned)}, not an array of numbers") from None


def _state(given: object, by: str, like: State | None = None) -> State:
    if not isinstance(given, Mapping) or not given:
        raise TypeError(f"{by} must be a dict of (z, y, x) arrays, not {_kind(given)}")
    state = {str(name): np.array(values, dtype=np.float64) for name, values in given.items()}
    if like and state.keys() != like.keys():
        raise ValueError(f"{by} has {', '.join(state)}, but the initial state {', '.join(like)}")
    for name, values in state.items():
        if values.ndim != 3 or (like and values.shape != like[name].shape):
            expected = like[name].shape if like else "(z, y, x)"
            raise ValueError(f"{by}[{name!r}] has shape {values.shape}, not {expected}")
        if not np.isfinite(values).all():
            raise ValueError(f"{by}[{name!r}] holds NaN or infinity")
    return {name: state[name] for name in like or state}


def _kind(value: object) -> str:
    if isinstance(value, dict | list | tuple):
        return f"a {type(value).__name__} of {len(value)}"
    return "None" if value is None else f"one {type(value).__name__}"
