"""A rank's handle on the child process that runs its model."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path

from hpc_wxctl.case.case import ModelSettings
from hpc_wxctl.errors import RunFailed
from hpc_wxctl.farm.child import READY
from hpc_wxctl.parallel.launch import outside_job, python_command
from hpc_wxctl.runs import Result, Run

LOG_BYTES = 1 << 16
START_KEEPER = "import runpy; runpy.run_module('hpc_wxctl.farm.keeper', run_name='__main__')"


class ModelProcess:
    """Lives from run to run, until one fails. `subprocess` starts it by vfork, which MPI allows."""

    def __init__(self, model: ModelSettings, scratch_prefix: Path) -> None:
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._child, far_end = Pipe()
        lifeline, self._lifeline = os.pipe()
        ends = (lifeline, far_end.fileno())
        self._keeper = subprocess.Popen(
            python_command(START_KEEPER, *ends, scratch_prefix),
            pass_fds=ends,
            env=outside_job(os.environ),
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,
        )
        os.close(lifeline)
        far_end.close()
        self._waiting: tuple[Sequence[Run], int | None] | None = None
        self.ready = False
        self._send(model)

    @property
    def closed(self) -> bool:
        return self._child.closed

    def submit(self, runs: Sequence[Run], outputs: int | None) -> None:
        """Start a batch of runs, each of which must give that many outputs."""
        self._waiting = (runs, outputs)
        self._pass_on()

    def poll(self, seconds: float) -> list[Result] | None:
        """The batch's result if it comes within that time, or `RunFailed`."""
        if not self._child.poll(seconds):
            return None
        try:
            reply = self._child.recv()
        except (EOFError, OSError):
            raise self.fail() from None
        if isinstance(reply, RunFailed):
            raise self.fail(str(reply), reply.log)
        if reply == READY:
            self.ready = True
            self._pass_on()
            return None
        return reply

    def fail(self, cause: str = "", log: str = "") -> RunFailed:
        """End the process, and describe the failure with what it printed."""
        size = self._log.seek(0, os.SEEK_END)
        self._log.seek(max(0, size - LOG_BYTES))
        printed = self._log.read().decode(errors="replace")
        self.close()
        cause = cause or _death(self._keeper.returncode, printed)
        return RunFailed(cause, f"(on {socket.gethostname()})\n{printed}{log}")

    def close(self) -> None:
        """Kill the model and all it started, and remove its scratch folder."""
        if not self.closed:
            os.close(self._lifeline)
            self._keeper.wait()
            self._child.close()
            self._log.close()

    def _pass_on(self) -> None:
        """Hold a batch back until the child reads, or a large one would block this rank."""
        if self.ready and self._waiting:
            self._log.truncate(0)
            self._send(self._waiting)
            self._waiting = None

    def _send(self, message: object) -> None:
        with suppress(ConnectionError):  # the next poll finds out why
            self._child.send(message)


def _death(status: int, printed: str) -> str:
    if status - 128 in signal.valid_signals():
        how = f"was killed by signal {status - 128} ({signal.strsignal(status - 128)})"
    else:
        how = f"exited with status {status}"
    last_line = printed.strip().rpartition("\n")[2]
    return f"the model {how}" + (f": {last_line}" if last_line else "")
