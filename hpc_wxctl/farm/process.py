"""The child process that runs a rank's model: the rank's handle on it, and what it does."""

from __future__ import annotations

import math
import os
import signal
import socket
import subprocess
import tempfile
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_wxctl.core.errors import RunFailed, WxctlError
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.farm.placement import Hosts
from hpc_wxctl.models import open_model
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.parallel.launch import outside_job, python_command

if TYPE_CHECKING:
    from hpc_wxctl.case.case import ModelSettings

LOG_BYTES = 1 << 16
BLOWN_UP = 1e60  # an output or gradient this large counts as infinite: its powers would overflow
MEMBERS_KEPT = 4  # in a child, each with its initial state and those at which it paused
START_KEEPER = "import runpy; runpy.run_module('hpc_wxctl.farm.keeper', run_name='__main__')"
LOADING_SECONDS = 600.0  # besides a run's timeout: all ranks may be reading the inputs at once
SUSPENDED_SECONDS = 2.0  # a longer gap between two polls means the job itself was suspended


class ModelProcess:
    """Lives from run to run, until one fails. `subprocess` starts it by vfork, which MPI allows.

    Its methods wait without blocking: again and again they call `meanwhile`, which may raise, and
    which returns how many seconds may pass until its next call.
    """

    def __init__(self, model: ModelSettings, hosts: Hosts, scratch_prefix: Path) -> None:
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
        self._loaded = False
        self.duration: float | None = None  # of a run in model time, if the loaded model says
        self._send((model, hosts))

    @property
    def closed(self) -> bool:
        return self._child.closed

    def load(self, timeout: float, meanwhile: Callable[[], float]) -> None:
        """Wait for the model to be made. Until then, a large request would block this rank."""
        if not self._loaded:
            limit = timeout + LOADING_SECONDS
            hung = f"the model hung: it had not loaded after {limit:g} s"
            self.duration, self._loaded = self._await(limit, hung, meanwhile), True

    def describe(self, timeout: float, meanwhile: Callable[[], float]) -> Model:
        """A pickled copy of the loaded model."""
        self._send(None)
        return self._await(timeout, "the model hung", meanwhile)

    def run(
        self,
        runs: Sequence[Run],
        outputs: int | None,
        timeout: float,
        meanwhile: Callable[[], float],
    ) -> list[Result]:
        """The results of one member's runs, each of that many outputs, or `RunFailed`."""
        self._log.truncate(0)
        self._send((runs, outputs))
        hung = f"the run hung: no result in {timeout:g} s (see farm.timeout)"
        return self._await(timeout, hung, meanwhile)

    def close(self) -> None:
        """Kill the model and all it started, and remove its scratch folder."""
        if not self.closed:
            os.close(self._lifeline)
            self._keeper.wait()
            self._child.close()
            self._log.close()

    def _send(self, message: object) -> None:
        with suppress(ConnectionError):  # the wait for an answer finds out why
            self._child.send(message)

    def _await(self, timeout: float, hung: str, meanwhile: Callable[[], float]) -> Any:
        waited, before = 0.0, time.monotonic()
        while not self._child.poll(meanwhile()):
            now = time.monotonic()
            waited, before = waited + min(now - before, SUSPENDED_SECONDS), now
            if waited > timeout:
                raise self._ended(RunFailed(hung))
        try:
            reply = self._child.recv()
        except (EOFError, OSError):
            reply = RunFailed("")
        if isinstance(reply, RunFailed):
            raise self._ended(reply)
        return reply

    def _ended(self, failure: RunFailed) -> RunFailed:
        """End the process, and complete the failure with what it printed."""
        size = self._log.seek(0, os.SEEK_END)
        self._log.seek(max(0, size - LOG_BYTES))
        printed = self._log.read().decode(errors="replace")
        self.close()
        failure.args = (str(failure) or _death(self._keeper.returncode, printed),)
        failure.log = f"(on {socket.gethostname()})\n{printed}{failure.log}"
        return failure


def _death(status: int, printed: str) -> str:
    if status - 128 in signal.valid_signals():
        how = f"was killed by signal {status - 128} ({signal.strsignal(status - 128)})"
    else:
        how = f"exited with status {status}"
    last_line = printed.strip().rpartition("\n")[2]
    return f"the model {how}" + (f": {last_line}" if last_line else "")


def serve(channel: int, scratch: Path) -> None:
    """In the child: receive the model's settings, then requests until one fails or none comes."""
    os.set_inheritable(channel, False)
    os.dup(channel)  # so that the rank sees it close only once our last words are printed
    with Connection(channel) as rank, suppress(ConnectionError):
        try:
            settings, hosts = rank.recv()
            if hosts == ():  # else scratch is on a shared disk, which is no place for MPI's files
                os.environ["TMPDIR"] = tempfile.tempdir = str(scratch)
            model, host = open_model(settings), Launcher(settings, scratch, hosts)
            surface = model.surface()
            rank.send(surface.period[1] if surface and surface.period else None)
            member = lru_cache(MEMBERS_KEPT)(lambda name: model.member(name))
            while True:
                if (request := rank.recv()) is None:
                    rank.send(model)
                else:
                    runs, outputs = request
                    [name] = {run.member for run in runs}
                    rank.send(
                        _results(model if name is None else member(name), host, runs, outputs)
                    )
        except RunFailed as failure:
            rank.send(failure)
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, WxctlError) else f"{type(error).__name__}: "
            rank.send(RunFailed(f"{kind}{error}", traceback.format_exc()))


def _results(
    model: Model, host: Launcher, runs: Sequence[Run], outputs: int | None
) -> list[Result]:
    results, size = [], model.batch if runs[0].weights is None else model.gradient_batch
    for first in range(0, len(runs), size):
        batch, start = runs[first : first + size], time.perf_counter()
        try:
            given = [_checked(r, outputs, n) for n, r in enumerate(model.run(batch, host))]
        except RunFailed as failure:
            failure.member = None if failure.member is None else first + failure.member
            raise
        seconds = (time.perf_counter() - start) / math.ceil(len(batch) / host.bulk)
        results += [replace(result, seconds=seconds) for result in given]
    return results


def _checked(result: Result, length: int | None, member: int) -> Result:
    outputs = np.ma.filled(np.ma.asarray(result.outputs, dtype=np.float64), np.nan).flatten()
    gradient = (result.gradient or {}).values()
    if outputs.size == 0 or length not in (None, outputs.size):
        cause = f"{outputs.size} outputs, not {length or 'one or more'}"
    elif (bad := np.flatnonzero(~(np.abs(outputs) < BLOWN_UP))).size:
        cause = f"NaN or infinity at {bad.size} outputs, first at {bad[0]}"
        cause += f" ({outputs[bad[0]]:g} counts as infinite)" * bool(np.isfinite(outputs[bad[0]]))
    elif any(np.abs(values).max() >= BLOWN_UP for each in gradient for values in each.values()):
        cause = f"a gradient that holds NaN or infinity (above {BLOWN_UP:g} counts as infinite)"
    else:
        return replace(result, outputs=outputs)
    raise RunFailed(f"the model gave {cause}", member=member)
