"""The process between a rank and its model, which cleans up however either of them ends.

It leads a session of its own and holds one end of a pipe, the lifeline. When the rank closes the
other end, or is killed, the keeper kills all that the model started and removes its scratch folder.
"""

import os
import shutil
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

GRACE_SECONDS = 3.0  # for mpiexec or srun to cancel ranks on other nodes


def main(lifeline: int, channel: int, prefix: Path) -> int:
    """Fork the model's process, outlive it, and return its exit status as a shell would."""
    warnings = {signal.SIGTERM, signal.SIGUSR1, signal.SIGINT}
    signal.pthread_sigmask(signal.SIG_BLOCK, warnings)
    try:
        prefix.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=prefix.name, dir=prefix.parent))
    except OSError as error:
        print(f"cannot make a scratch folder in {prefix.parent}: {error.strerror} (farm.scratch)")
        return 1
    child = os.fork()
    if child == 0:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, warnings)
        os.close(lifeline)
        from hpc_wxctl.farm.process import serve

        serve(channel, scratch)
        return 0
    os.close(channel)
    os.read(lifeline, 1)
    _end_session(signal.SIGTERM)
    _end_session(signal.SIGKILL)
    shutil.rmtree(scratch, ignore_errors=True)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return status if status >= 0 else 128 - status


def _end_session(how: signal.Signals) -> None:
    """Signal our descendants, and any orphans left in our session, and wait for them to go."""
    doomed = set(psutil.Process().children(recursive=True))
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getsid(pid) == os.getpid() != pid:
                doomed.add(psutil.Process(pid))
    for process in doomed:
        with suppress(psutil.Error):
            process.send_signal(how)
    give_up = time.monotonic() + GRACE_SECONDS
    while any(map(_alive, doomed)) and time.monotonic() < give_up:
        time.sleep(0.005)


def _alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])))
