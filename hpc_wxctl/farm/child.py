"""The process that runs the model: runs in, outputs or a failure out."""

import os
import tempfile
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from hpc_wxctl.errors import RunFailed, WxctlError
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.grid import Array
from hpc_wxctl.models import open_model
from hpc_wxctl.models.protocol import Host, Model
from hpc_wxctl.runs import Result, Run

READY = "ready"


def serve(channel: int, scratch: Path) -> None:
    """Receive the model's settings, then batches of runs until the rank hangs up."""
    os.set_inheritable(channel, False)
    os.dup(channel)  # so that the rank sees it close only once our last words are printed
    os.environ["TMPDIR"] = tempfile.tempdir = str(scratch)
    with Connection(channel) as rank, suppress(EOFError, ConnectionError):
        settings = rank.recv()
        model, host = open_model(settings), Launcher(settings, scratch)
        rank.send(READY)
        while True:
            runs, length = rank.recv()
            rank.send(_attempt(model, runs, length, host))


def _attempt(
    model: Model, runs: Sequence[Run], length: int | None, host: Host
) -> list[Result] | RunFailed:
    start = time.perf_counter()
    try:
        results = [replace(r, outputs=_checked(r.outputs, length)) for r in model.run(runs, host)]
    except RunFailed as failure:
        return failure
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, WxctlError) else f"{type(error).__name__}: {error}"
        return RunFailed(cause, traceback.format_exc())
    seconds = (time.perf_counter() - start) / len(runs)
    return [replace(result, seconds=seconds) for result in results]


def _checked(returned: object, length: int | None) -> Array:
    if returned is None:
        raise RunFailed("the model returned None, not an array of outputs")
    outputs = np.ma.filled(np.ma.asarray(returned, dtype=np.float64), np.nan).flatten()
    if outputs.size == 0 or length not in (None, outputs.size):
        raise RunFailed(f"the model gave {outputs.size} outputs, not {length or 'one or more'}")
    if (bad := np.flatnonzero(~np.isfinite(outputs))).size:
        raise RunFailed(f"the model gave NaN or infinity at {bad.size} outputs, first at {bad[0]}")
    return outputs
