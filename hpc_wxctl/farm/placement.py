"""A group of this node's cores for a run of several ranks, apart from every other such run's."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

_CPUS = Path("/sys/devices/system/cpu")


@contextmanager
def own_cpus(cores: int) -> Iterator[list[int]]:
    """The CPUs of a free group of cores, or all that we may use if no group is free.

    Runs agree through locks on the kernel's own folder for each CPU. That leaves no file behind,
    and a lock ends with the process that holds it.
    """
    allowed = _allowed(cores)
    with ExitStack() as held:
        yield next((group for group in _groups(allowed, cores) if _claim(group, held)), allowed)


def _allowed(cores: int) -> list[int]:
    """Our own CPUs or, where a launcher bound us to too few, those it was given itself."""
    if not hasattr(os, "sched_getaffinity"):
        return list(range(os.cpu_count() or 1))
    widest = os.sched_getaffinity(0)
    for ancestor in psutil.Process().parents():
        if len(_cores(sorted(widest))) >= cores:
            break
        with suppress(OSError):
            widest |= os.sched_getaffinity(ancestor.pid)
    return sorted(widest)


def _cores(cpus: list[int]) -> list[list[int]]:
    """The CPUs, gathered by the core whose hardware threads they are."""
    cores: dict[str, list[int]] = {}
    for cpu in cpus:
        siblings = _CPUS / f"cpu{cpu}" / "topology" / "thread_siblings_list"
        cores.setdefault(siblings.read_text() if siblings.exists() else str(cpu), []).append(cpu)
    return list(cores.values())


def _groups(cpus: list[int], size: int) -> Iterator[list[int]]:
    cores = _cores(cpus)
    for first in range(0, len(cores) - size + 1, size):
        yield sorted(cpu for core in cores[first : first + size] for cpu in core)


def _claim(group: list[int], held: ExitStack) -> bool:
    with ExitStack() as attempt:
        try:
            for cpu in group:
                folder = os.open(_CPUS / f"cpu{cpu}", os.O_RDONLY)
                attempt.callback(os.close, folder)
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
        held.push(attempt.pop_all())
    return True
