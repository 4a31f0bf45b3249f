"""The part of the model protocol that is the same for every program."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from uuid import UUID, uuid4, uuid5

from hpc_wxctl.core.atomic import cannot_write
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.inputs.text import file_digest
from hpc_wxctl.models.protocol import Host

Self = TypeVar("Self", bound="ProgramModel")


class ProgramModel(ABC):
    """It reads the user's files, and runs in scratch."""

    name: str  # in messages
    settings: Any
    has_adjoint, gradient_batch, batch = False, 1, 1
    members: tuple[str, ...] = ()  # the case file names them

    def __init__(self, path: Path, member_of: ProgramModel | None) -> None:
        """`path` is the file that tells a member from its case."""
        # A member that is opened again finds what it left in scratch.
        self._id: UUID = uuid5(member_of._id, ascii(path)) if member_of else uuid4()
        self._latest: dict[str, Any] = {}  # one member at most, since each holds its state
        self._digest = cache(file_digest)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        """Another rank opens it afresh, so that no state is sent."""
        return type(self), (self.settings,)

    def member(self: Self, name: str) -> Self:
        """The same settings with another namelist, whose physics may differ."""
        if name not in self._latest:
            try:
                member = self._open_member(Path(name))
            except InputError as error:
                raise InputError(f"member {name}: {error}") from None
            if fault := next(self._faults_of(member), None):
                raise InputError(f"member {name} {fault}")
            self._latest = {name: member}
        return self._latest[name]

    def run(self, runs: Sequence[Run], host: Host) -> list[Result]:
        results: list[Result] = []
        try:
            for first in range(0, len(runs), self.batch):
                results += self._results(runs[first : first + self.batch], host)
        except RunFailed as failure:
            failure.member = None if failure.member is None else len(results) + failure.member
            raise
        except (OSError, RuntimeError) as error:  # netCDF reports a full disk as RuntimeError
            raise RunFailed(f"cannot run {self.name} in {host.scratch}: {error}") from None
        return results

    def write_restart(self, run: Run, folder: Path) -> None:
        try:
            self._write_by_hand(run, folder)
        except (OSError, RuntimeError) as error:
            raise cannot_write(folder, error) from None

    def _faults_of(self: Self, member: Self) -> Iterator[str]:
        """Why it is no member of this case, beyond what holds for any model."""
        return iter(())

    @abstractmethod
    def _open_member(self: Self, path: Path) -> Self: ...

    @abstractmethod
    def _results(self, batch: Sequence[Run], host: Host) -> list[Result]: ...

    @abstractmethod
    def _write_by_hand(self, run: Run, folder: Path) -> None: ...
