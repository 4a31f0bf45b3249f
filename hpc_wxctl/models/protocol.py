"""What the rest of the program asks of a model: state + increment → outputs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

from hpc_wxctl.core.grid import Field, Surface
from hpc_wxctl.core.outputs import Output
from hpc_wxctl.core.runs import Result, Run


class Host(Protocol):
    """What the farm lends a model: a folder, and cores on which to start a program."""

    @property
    def scratch(self) -> Path:
        """This process's own folder. It lasts from run to run, so it may hold what all share."""

    def launch(
        self,
        command: Sequence[str],
        folder: Path,
        log: Path,
        defaults: Mapping[str, str],
        members: int = 1,
    ) -> None:
        """Run an MPI program to its end, or raise `RunFailed`. `defaults` are its variables.

        It gets the ranks of that many runs, all of which see `scratch`.
        """


class Model(Protocol):
    """Made from its settings alone, once to be described and once in each child that runs it.

    It can be pickled, since every rank reads the user's own members through it.
    """

    @property
    def label(self) -> str:
        """The model as a report names it, such as "SCALE-RM 5.4.5"."""

    @property
    def batch(self) -> int:
        """How many runs it is fastest to take at once."""

    @property
    def has_adjoint(self) -> bool:
        """Whether it gives the gradient that a run with `weights` asks for."""

    @property
    def has_storm(self) -> bool:
        """Whether it records its storm, for a run whose `model` is `STORM`."""

    @property
    def gradient_batch(self) -> int:
        """Like `batch`, for such runs: those about one state may share a forward run."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The names that `field` and increments may use."""

    @property
    def named(self) -> tuple[Output, ...]:
        """The outputs that follow the rain in each result."""

    @property
    def members(self) -> tuple[str, ...]:
        """The names of the members that it brings itself, if any."""

    def member(self, name: str) -> "Model":
        """The model of one of those, or of the member whose configuration file has this path."""

    def check(self, run: Run) -> None:
        """Refuse a run that the case cannot give, such as one that pauses between two steps."""

    def field(self, name: str) -> Field:
        """One variable of the initial state."""

    def storm(self) -> Mapping[str, Field]:
        """The initial "THETA" in K and "U", "V" and "W" in m/s at cell centres, if it has them."""

    def surface(self) -> Surface | None:
        """Where its rain lies, if the model says."""

    def fingerprint(self) -> dict[str, str]:
        """A checksum or value of everything the outputs depend on, under a name users know."""

    def run(self, runs: Sequence[Run], host: Host) -> list[Result]:
        """Each run's result, or `RunFailed`. What a run puts in scratch is gone at its end."""

    def write_restart(self, run: Run, folder: Path) -> None:
        """Save all that repeats the run by hand, as the model's own input files, if it has any."""
