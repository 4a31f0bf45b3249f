"""A scheduler's warning, or Ctrl-C, becomes a request to stop that the farm looks for."""

import os
import signal
import threading

from hpc_wxctl.core.errors import Stopped

GRACE_SECONDS = 10.0

_caught: list[str] = []


def catch_stop_signals() -> None:
    """From now on, note SIGTERM, SIGUSR1 and SIGINT instead of dying of them."""
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        signal.signal(number, _note)


def stop_signal() -> str | None:
    """The name of the first signal caught, if any."""
    return _caught[0] if _caught else None


def insist(cause: str, after: float = 0.0) -> None:
    """Exit soon after that many seconds even from a long solve; the store survives any exit."""

    def leave() -> None:
        os.write(2, f"wxctl: stopped: {cause}; the same command resumes\n".encode())
        os._exit(Stopped.status)

    timer = threading.Timer(min(after + GRACE_SECONDS, threading.TIMEOUT_MAX), leave)
    timer.daemon = True
    timer.start()


def _note(number: int, _frame: object) -> None:
    _caught.append(signal.Signals(number).name)
    if len(_caught) == 1:
        insist(f"received {_caught[0]}")
