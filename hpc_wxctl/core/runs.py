"""A run as it is asked for, and what it gives. The farm, the models and the history share these."""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from hpc_wxctl.core.grid import NOMINAL, Array, Increment

MAIN = "model"  # the case's [model] table
VARIANT = "variant"  # that table with other settings; the run's `member` says which
STORM = "storm"  # the case's model, whose result is then the `Evolution` of its storm

LATE = "late"  # the part of the rain at each output that fell in the last tenth of the period
OUTSIDE = "outside"  # the rain at each surface cell beyond `area`, weighted as the outputs are
FALLEN = "fallen"  # the rain that fell, where the outputs are only samples of it
EARLIER = "earlier"  # the rain at each output before the period, if that starts after time 0
LONGER = "longer"  # the outputs of a second run, to a later `until`


@dataclass(frozen=True)
class Period:
    """When a change is made at a steady rate, and the times of the equal pulses that make it."""

    start: float
    end: float
    pulses: tuple[float, ...]  # several may fall together, where a model seldom pauses

    @property
    def seconds(self) -> float:
        return self.end - self.start

    @property
    def shares(self) -> dict[float, float]:
        """How much of the whole change is made at each of those times."""
        return {time: count / len(self.pulses) for time, count in Counter(self.pulses).items()}


class Change(Mapping[float, Increment]):
    """Increments by time that are known by their digests, and are fetched only when read."""

    digests: Mapping[float, str]

    @abstractmethod
    def fetch(self) -> Mapping[float, Increment]:
        """The increments themselves."""

    def __getitem__(self, time: float) -> Increment:
        return self.fetch()[time]

    def __iter__(self) -> Iterator[float]:
        return iter(self.fetch())

    def __len__(self) -> int:
        return len(self.fetch())


@dataclass(frozen=True, eq=False)
class Run:
    """A model, a member, increments by time, and what is wanted. `Run()` is the nominal run.

    A model pauses at each time of `increments`, even if that increment is empty, and gives a
    gradient for each of those times and for 0.
    """

    increments: Mapping[float, Increment] = field(default_factory=dict)  # by seconds of model time
    model: str = MAIN
    member: str | None = None  # its key, or for a model its name; None is the unperturbed state
    until: float | None = None  # the outputs are wanted up to this time, not the period's end
    weights: Array | None = None  # the gradient of Σ weights·outputs is wanted too,
    variables: tuple[str, ...] = ()  # with respect to these

    @classmethod
    def of(cls, increment: Increment) -> Run:
        """The run that changes only the initial state."""
        return cls({0.0: increment})

    @property
    def initial(self) -> Increment:
        return self.increments.get(0.0, NOMINAL)

    def added_to(self, name: str, values: Array, time: float = 0.0) -> Array:
        """A copy of one variable's values, with its change at that time added."""
        return self.increments.get(time, NOMINAL).added_to(name, values)

    @property
    def digests(self) -> Mapping[float, str]:
        """The key of each time's increment."""
        if isinstance(self.increments, Change):
            return self.increments.digests
        return {float(time): each.key for time, each in self.increments.items()}

    @property
    def key(self) -> str:
        """A digest that equal requests share. For a plain run it is that of its increment."""
        digests = self.digests
        initial = digests.get(0.0) or NOMINAL.key
        later = [(time, key) for time, key in sorted(digests.items()) if time]
        weights = None if self.weights is None else self.weights.astype("<f8").tobytes()
        rest = (later, self.model, self.member, self.until, weights, self.variables)
        if rest == ([], MAIN, None, None, None, ()):
            return initial
        return hashlib.sha256(repr((initial, rest)).encode()).hexdigest()[:32]


@dataclass(frozen=True, eq=False)
class Result:
    """The outputs, and what else a model can tell of the rain that they leave out."""

    outputs: Array
    diagnostics: Mapping[str, Array] = field(default_factory=dict)  # under the names above
    gradient: Mapping[float, Mapping[str, Array]] | None = None  # by time and variable: (z, y, x)
    seconds: float = 0.0  # in the model
