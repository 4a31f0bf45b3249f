"""Starting ranks of our own, for a command that was started alone."""

from __future__ import annotations

import os
import pickle
import shlex
import subprocess
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO, TypeVar

from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.parallel.launch import join_world, launched_rank, outside_job, python_command
from hpc_wxctl.parallel.leader import Leader, lead

T = TypeVar("T")

RESULT = "wxctl-result:"
START_RANK = "import sys; from hpc_wxctl.cluster.launcher import serve; serve(*sys.argv[1:])"


def default_launcher() -> list[str]:
    """The `mpiexec` installed with this Python, as by conda or the MPICH wheel, or else PATH's."""
    own = Path(sys.executable).with_name("mpiexec")
    return [str(own) if own.is_file() else "mpiexec"]


def on_ranks(
    launcher: Sequence[str],
    count: int,
    study: Callable[..., T],
    *args: Any,
    timeout: float | None = None,
    relay: TextIO | None = None,
    defaults: Mapping[str, str] | None = None,
) -> T:
    """What `study(leader, ...)` returns on that many new ranks. With no launcher, there is one.

    With a `timeout`, their stderr is held back, and its gist names the cause of a failure. With
    a `relay`, it is copied there as it comes. `defaults` are variables for their environment.
    """
    start = [*launcher, "-n", str(count)] if launcher else []
    order = pickle.dumps((study, args)).hex()
    command = [*start, *python_command(START_RANK, count, order)]
    name = f"`{shlex.join(start or [sys.executable])}`"
    try:
        job = subprocess.Popen(
            command,
            env={**(defaults or {}), **outside_job(os.environ)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if timeout or relay else None,
            errors="replace",
        )
    except OSError as error:
        raise WxctlError(f"cannot start {name}: {error.strerror}") from None
    try:
        while relay and job.stderr and (line := job.stderr.readline()):
            print(line, end="", file=relay, flush=True)
        printed, complaints = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        raise WxctlError(f"{name} gave no answer in {timeout:g} s") from None
    finally:
        _end(job)
    if RESULT not in printed:
        raise WxctlError(f"{name} ended with status {job.returncode}{_gist(complaints or '')}")
    result = pickle.loads(bytes.fromhex(printed.partition(RESULT)[2].split()[0]))
    if isinstance(result, WxctlError):
        raise result
    return result


def serve(count: str, order: str) -> None:
    """What each new rank does."""

    def carry_out(leader: Leader) -> None:
        if leader.size != int(count):
            raise WxctlError(f"asked for {count} ranks, but each is one of {leader.size}")
        study, args = pickle.loads(bytes.fromhex(order))  # only now, since h5py needs MPI started
        _answer(study(leader, *args))

    try:
        lead(join_world(), carry_out)
    except WxctlError as error:
        if launched_rank() == 0:
            _answer(error)


def _answer(result: object) -> None:
    sys.stdout.write(f"{RESULT}{pickle.dumps(result).hex()}\n")
    sys.stdout.flush()


def _end(job: subprocess.Popen[str]) -> None:
    """SIGTERM first, on which a launcher takes its ranks with it."""
    job.terminate()
    with suppress(subprocess.TimeoutExpired):
        job.wait(timeout=5)
    job.kill()


def _gist(complaints: str) -> str:
    """A traceback's last line, or else the start of what MPI or its launcher had to say."""
    lines = [line for line in complaints.splitlines() if line.strip("-=* ")]
    errors = [line for line in lines if line.split(":")[0].endswith("Error")]
    return ": " + textwrap.shorten(" ".join(errors[-1:] or lines), 300) if lines else ""
