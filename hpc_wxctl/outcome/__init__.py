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
from hpc_wxctl.core.evolution import Evolution
from hpc_wxctl.core.grid import RAIN, Array, Field, Mask, Surface
from hpc_wxctl.core.runs import Period
from hpc_wxctl.outcome.evidence import Evidence
from hpc_wxctl.outcome.variants import Survival

LIBRARIES = ("numpy", "scipy", "highspy", "h5py", "mpi4py", "petsc4py", "netCDF4")

# The quantities that a goal can limit. The last two need a limit at each cell, so they exist only
# for the rain of the goal's own period.
PEAK, MINIMUM, MEAN, INCREASE = "peak", "minimum", "mean", "largest increase"
SHORTFALL, DISTANCE = "largest shortfall", "largest distance from the reference"


def software_versions() -> dict[str, str]:
    """The version of each library that this process has loaded. It imports none of them."""
    versions = {"hpc_wxctl": __version__, "python": platform.python_version()}
    for name in filter(sys.modules.get, LIBRARIES):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = getattr(sys.modules[name], "__version__", "") or metadata.version(name)
    return versions


@dataclass(frozen=True)
class Trial:
    """What the results keep of a complete trial of a refinement."""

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
class Goal:
    """What one key of a problem, such as `cap`, asks of the outputs in its region."""

    quantity: str  # that it limits
    inside: Mask  # the outputs in its region
    lower: Array  # at each of them, or one value for their mean; infinite where there is no limit
    upper: Array
    demand: str  # in words, such as "a peak of at most 8 mm"
    region: str = ""  # such as "x = 36 to 44 km"; empty if the problem names no region
    table: int = 0  # counts the problem's own table, if that has a goal, and then its constraints
    weights: Array | None = None  # of the outputs inside, in their mean; None if they count alike
    output: str = RAIN  # whose values its methods take
    maps: int = 1  # of that output. The goal holds for each, and its own arrays are of one

    @property
    def words(self) -> str:
        return self.within(self.demand)

    def within(self, phrase: str) -> str:
        """The phrase, followed by any region."""
        return f"{phrase} within {self.region}" if self.region else phrase

    @property
    def rising(self) -> bool:
        """Whether its limit is the least that the quantity may be, and not the most."""
        return self.quantity in (MINIMUM, MEAN) and bool(np.isinf(self.upper).all())

    def of(self, outputs: Array, uncontrolled: Array) -> float:
        """The quantity in a run, in the outputs' units."""
        if self.quantity == MEAN:
            return self.mean(outputs)
        return self._quantity(self._own(outputs).max(axis=0), self._own(uncontrolled).max(axis=0))

    def mean(self, outputs: Array) -> float:
        """The mean over its region, in the map where that is highest."""
        return self.means(outputs).max()

    def means(self, outputs: Array) -> Array:
        """The mean over its region in each map."""
        return np.average(self._own(outputs), axis=1, weights=self.weights)

    def limit(self, uncontrolled: Array) -> float:
        """The quantity in a run that just meets the goal."""
        bound = self.upper if np.isfinite(self.upper).all() else self.lower
        return self._quantity(bound, self._own(uncontrolled).max(axis=0))

    def beyond(self, outputs: Array) -> Array:
        """How far each output, or the mean that it is part of, is above (+) or below (−) it."""
        rain = self.mean(outputs) if self.quantity == MEAN else self._own(outputs).max(axis=0)
        found = np.zeros(len(self.inside))
        found[self.inside] = rain - np.clip(rain, self.lower, self.upper)
        return found

    def _own(self, outputs: Array) -> Array:
        return outputs.reshape(-1, len(self.inside))[:, self.inside]

    def _quantity(self, rain: Array, uncontrolled: Array) -> float:
        if self.quantity == INCREASE:
            return (rain - uncontrolled).max()
        if self.quantity == SHORTFALL:
            return (self.lower - rain).max(initial=0)
        if self.quantity == DISTANCE:
            return np.abs(rain - (self.lower + self.upper) / 2).max()
        return {PEAK: rain.max(), MINIMUM: rain.min(), MEAN: rain.mean()}[self.quantity]


@dataclass(frozen=True, eq=False)
class Answer:
    """One problem's result.

    A violation is the furthest that a run is from the goal. Its miss is that over `violation`, the
    nominal run's, and so infinite where the answer breaks a goal that was met.

    If it was `planned` on members, its violations, misses and trials are theirs jointly. Its
    outputs, its diagnostics and the goal's two sides are always the unperturbed state's.
    """

    name: str
    goal: str  # all of it in words; problems with the same goal share a figure
    norm_name: str  # "l1", "l2", "linf", "1.5", ...
    status: str  # "solved" (not verified yet), "verified", "infeasible" or "failed"
    changes: Mapping[str, Array]  # by variable, as (time, z, y, x)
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
    goals: tuple[Goal, ...] = ()  # which earlier releases did not store
    evolution: Evolution | None = None  # of its verified run's storm
    variants: tuple[Survival, ...] = ()
    named_predicted: Mapping[str, Array] = field(default_factory=dict)  # its other outputs
    named_verified: Mapping[str, Array] = field(default_factory=dict)

    @property
    def output(self) -> str:
        """That of its first goal, in whose units its violations are."""
        return self.goals[0].output if self.goals else RAIN

    @property
    def controlled(self) -> Array:
        """The outputs: verified if they were, and otherwise predicted."""
        return self.predicted if self.verified is None else self.verified

    def controlled_of(self, output: str) -> Array:
        """The same of the rain or of a named output."""
        return (self.named_verified or self.named_predicted).get(output, self.controlled)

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
    guide_seconds: float | None = None  # inside it, over all its runs and gradients
    guide_correlation: float | None = None  # of its forecasts with the model's responses
    inputs: Mapping[str, str] = field(default_factory=dict)  # the model's fingerprint
    diagnostics: Mapping[str, Array] = field(default_factory=dict)  # of the nominal run
    until: float | None = None  # the end of the longer verification, in seconds of model time
    storm: Mapping[str, Field] = field(default_factory=dict)  # the initial state, to draw on
    evolution: Evolution | None = None  # of the nominal run's storm
    storm_runs: int = 0  # those of `runs` that only recorded a storm
    probes: tuple[Probe, ...] = ()
    notes: tuple[str, ...] = ()
    versions: Mapping[str, str] = field(default_factory=software_versions)
    times: tuple[float, ...] = ()  # of the changes, in seconds, if the controls name any
    blocks: tuple[BlockGrid, ...] = ()
    periods: Mapping[str, tuple[Period, ...]] = field(default_factory=dict)  # of steady changes
    named: Mapping[str, Array] = field(default_factory=dict)  # the nominal run's other outputs

    def uncontrolled(self, output: str) -> Array:
        """The nominal run's rain, or one of its named outputs."""
        return self.named.get(output, self.nominal)

    def units(self, output: str) -> str:
        return self.surface.blocks[output].units

    @property
    def planned(self) -> bool:
        """Whether its answers were planned on members, so that its own state is only an example."""
        return any(answer.planned for answer in self.answers)

    def by_time(self, values: Array) -> dict[float, Array]:
        """A change or a sensitivity as (z, y, x) at each time, which is only 0 if none is named."""
        return dict(zip(self.times or (0.0,), values, strict=True))

    def seconds(self, name: str, time: float) -> float:
        """How long a variable's change from that time on takes; 0 if it is made at once."""
        periods = self.periods.get(name, ())
        return max((each.seconds for each in periods if each.start == time), default=0.0)

    def as_filed(self, values: Array) -> Array:
        """A change or a sensitivity as files hold it: with no time axis unless times are named."""
        return values if self.times else values[0]

    def change(self, answer: Answer, name: str) -> Array:
        """An answer's change to one of the `fields`, which is zero if it has none."""
        shape = self.fields[name].values.shape
        return answer.changes.get(name, np.zeros((len(self.times) or 1, *shape)))
