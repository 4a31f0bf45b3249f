"""Starting a program, and saying in its own words why it failed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.limits import MIB
from hpc_wxctl.models.protocol import Host

LOG_NAME = "output.log"
VARIABLES = {
    # Fortran models free and allocate their work arrays at every step. Left to itself, glibc hands
    # them back to the kernel each time, and a third of SCALE-RM's run goes on page faults.
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_MMAP_THRESHOLD_": str(2**30),
    "MALLOC_TOP_PAD_": str(2**26),  # a heap that grows in large steps can lie on huge pages
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
    "GFORTRAN_UNBUFFERED_PRECONNECTED": "y",  # an abort would lose the last lines otherwise
}
CRASH = re.compile(r"^.*(\berror\b|received signal|not found|no such file|cannot).*", re.M | re.I)
_LOG_LIMIT, _NEAR_THE_END = 1 * MIB, 40  # bytes, and lines
# Open MPI's boxes, and gfortran's parting note.
_NOT_ITS_OWN = re.compile(r"^-{74}\n(?s:.*?)^-{74}$|^Note: The following floating.*", re.M)


def tail(path: Path) -> str:
    """The end of a log."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_LIMIT))
        return file.read().decode(errors="replace")


def one_line(text: str) -> str:
    return " ".join(text.split())[:400]


class Program:
    """A program whose exit status alone does not show that it ran to its end."""

    def __init__(
        self,
        name: str,
        success: str | None,
        complaints: Sequence[str] = (),
        logs: str = LOG_NAME,
    ) -> None:
        """`complaints` match its own messages, the most telling first, and `logs` its own logs."""
        self.name, self._success, self._logs = name, success, logs
        self._complaints = [re.compile(each) for each in complaints]

    @contextmanager
    def run(self, command: Sequence[str], folder: Path, host: Host) -> Iterator[None]:
        """Run it to its end. An `InputError` in the block, which reads its files, fails the run."""
        try:
            host.launch(command, folder, folder / LOG_NAME, VARIABLES)
        except RunFailed as ending:
            raise self.failure(str(ending), folder, last_words=True) from None
        if self._success and self._success not in self._printed(folder):
            raise self.failure(f"stopped without printing {self._success!r}", folder, True)
        try:
            yield
        except InputError as symptom:
            raise self.failure(str(symptom), folder, last_words=False) from None

    def failure(self, symptom: str, folder: Path, last_words: bool) -> RunFailed:
        """With what it complained of. Failing that, its last lines may tell why it stopped."""
        log = self._printed(folder)
        lines = [line for line in _NOT_ITS_OWN.sub("", log).splitlines() if line.strip()]
        found = [each.search(log) for each in self._complaints]
        found.append(CRASH.search("\n".join(lines[-_NEAR_THE_END:])))
        said = next((each[0] for each in found if each), " ".join(lines[-3:]) * last_words)
        return RunFailed(f"{self.name} {symptom}{said and '. It said: '}{one_line(said)}", log)

    def _printed(self, folder: Path) -> str:
        return "\n".join(map(tail, sorted({folder / LOG_NAME, *folder.glob(self._logs)})))
