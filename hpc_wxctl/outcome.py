"""What a study found: made by the study, kept by the store, drawn by the report."""

from __future__ import annotations

import math
import platform
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata

import numpy as np

from hpc_wxctl import __version__
from hpc_wxctl.evidence import Evidence
from hpc_wxctl.grid import Array, Field, Surface

LIBRARIES = ("numpy", "scipy", "highspy", "h5py", "mpi4py", "petsc4py", "netCDF4")


def software_versions() -> dict[str, str]:
    """The version of each library that this process has loaded. It imports none of them."""
    versions = {"hpc_wxctl": __version__, "python": platform.python_version()}
    for name in filter(sys.modules.get, LIBRARIES):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = getattr(sys.modules[name], "__version__", "") or metadata.version(name)
    return versions


@dataclass(frozen=True)
class Trial:
    """One verification run of a refinement."""

    runs: int  # model runs that the case had spent by then
    norm: float
    miss: float


@dataclass(frozen=True)
class TradeOff:
    """One point of the linear model's curve of miss against norm."""

    norm: float
    miss: float
    violation: float = math.nan  # in the outputs' units


@dataclass(frozen=True, eq=False)
class Answer:
    """One problem's result.

    A violation is the furthest that a run is from the goal. Its miss is that over `violation`, the
    nominal run's, and so infinite where the answer breaks a goal that was met.

    If it was `planned` on members, its violations, misses and trials are theirs jointly. Its
    outputs, its diagnostics and the goal's two sides are always the unperturbed state's.
    """

    name: str
    goal: str  # in words, such as "cap 0.9"; problems with the same goal share a figure
    norm_name: str  # "l1", "l2", "linf", "1.5", ...
    status: str  # "solved" (not verified yet), "verified", "infeasible" or "failed"
    changes: Mapping[str, Array]  # by variable, as (z, y, x), or with times (time, z, y, x)
    norm: float  # as minimised, with its weights
    residual: float
    gap: float
    lower: Array  # the goal at each output; infinite where there is none
    upper: Array
    violation: float  # in the outputs' units
    predicted: Array
    predicted_miss: float
    verified: Array | None = None
    verified_miss: float | None = None
    predicted_violation: float | None = None  # in the outputs' units, as `violation` is
    verified_violation: float | None = None
    direction: Array | None = None  # 1 where the goal asks for more than nominal, −1 for less
    diagnostics: Mapping[str, Array] = field(default_factory=dict)  # of its run, or as expected
    tolerance: float | None = None
    trials: tuple[Trial, ...] = ()  # the first is the linear answer, before any refinement
    trade_off: tuple[TradeOff, ...] = ()
    notes: tuple[str, ...] = ()  # warnings, or the conflict of an infeasible goal
    sites_proof: str = ""  # with `sites`: what is proved of the linear answer's choice
    times: tuple[float, ...] = ()  # at which it may act, if the controls name any
    question: str = ""  # a digest that is shared by problems which differ only in those
    restart: str = ""  # what repeats its run by hand, within the output folder, if there is any
    planned: Evidence | None = None  # on the members that it was fitted to
    margin: float | None = None  # aimed inside the goal on those, as a share of `violation`
    held_out: Evidence | None = None

    @property
    def controlled(self) -> Array:
        """The outputs: verified if they were, and otherwise predicted."""
        return self.predicted if self.verified is None else self.verified

    def beyond(self, outputs: Array) -> Array:
        """How far each output is above (+) or below (−) what the goal allows."""
        return outputs - outputs.clip(self.lower, self.upper)


@dataclass(frozen=True)
class Probe:
    """How linear one variable's response is, with one value for each step tried."""

    variable: str
    steps: tuple[float, ...]
    noise: tuple[float, ...]  # relative to the columns' size
    curvature: tuple[float, ...]  # likewise
    suggested_step: float


@dataclass(frozen=True)
class BlockGrid:
    """A region whose cells change in blocks, each of which is one site. Cells are (z, y, x)."""

    variable: str
    time: float
    start: tuple[int, ...]
    stop: tuple[int, ...]
    size: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Everything that `summary.json` and the report are made from."""

    model: str
    method: str  # how the columns were chosen, in words, such as "1,600 cells"
    fields: Mapping[str, Field]  # the controlled variables
    surface: Surface
    nominal: Array
    sensitivity: Mapping[str, Array]  # ‖∂Y/∂X‖₂, laid out as changes are; NaN where not measured
    answers: tuple[Answer, ...]
    runs: int
    model_seconds: float  # inside the model, over all those runs
    ranks: int
    parallel_hdf5: bool
    petsc: bool
    guide_runs: int = 0  # of a cheaper model, which `runs` leaves out
    inputs: Mapping[str, str] = field(default_factory=dict)  # the model's fingerprint
    diagnostics: Mapping[str, Array] = field(default_factory=dict)  # of the nominal run
    until: float | None = None  # the end of the longer verification, in seconds of model time
    storm: Mapping[str, Field] = field(default_factory=dict)  # the initial state, to draw on
    probes: tuple[Probe, ...] = ()
    notes: tuple[str, ...] = ()
    versions: Mapping[str, str] = field(default_factory=software_versions)
    times: tuple[float, ...] = ()  # of the changes, in seconds, if the controls name any
    blocks: tuple[BlockGrid, ...] = ()

    @property
    def planned(self) -> bool:
        """Whether its answers were planned on members, so that its own state is only an example."""
        return any(answer.planned for answer in self.answers)

    def by_time(self, values: Array) -> dict[float, Array]:
        """A change or a sensitivity as (z, y, x) at each time, which is only 0 if none is named."""
        return dict(zip(self.times, values, strict=True)) if self.times else {0.0: values}

    def change(self, answer: Answer, name: str) -> Array:
        """An answer's change to one of the `fields`, which is zero if it has none."""
        shape = self.fields[name].values.shape
        nothing = np.zeros((len(self.times), *shape) if self.times else shape)
        return answer.changes.get(name, nothing)
