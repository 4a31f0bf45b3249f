"""Where runs of several ranks go: on which nodes, and on which cores of a node."""

import fcntl
import logging
import os
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from hpc_wxctl.case.farm import ProgramSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.farm.allocation import JOB_IDS, allocation, idle_nodes, short_name
from hpc_wxctl.parallel.ranks import Ranks

log = logging.getLogger(__name__)

# The node of each of a run's processes. () is the rank's own, and None leaves it to the launcher.
Hosts = tuple[str, ...] | None
_CPUS = Path("/sys/devices/system/cpu")


def place(ranks: Ranks, program: ProgramSettings) -> dict[int, Hosts]:
    """Called by all ranks. On rank 0, the hosts of the runs of each rank that is to make any."""
    processes = program.ranks * program.bulk
    at_home: dict[int, Hosts] = dict.fromkeys(range(ranks.size), ())
    if processes == 1:
        return at_home
    wanted = processes * threads() * ranks.size
    seen = ranks.gather((this_node(), len(_cores(_allowed(wanted)))))
    if ranks.rank > 0:
        return {}
    nodes = allocation(os.environ, ranks.size, seen[0][1])
    if not nodes and len(dict(seen)) == 1:  # a workstation, or a scheduler that we cannot read
        if program.bulk > 1 and ranks.size == 1:
            return {0: None}
        if wanted > seen[0][1]:
            log.warning("the runs need %d cores, and share the %d of %s", wanted, *seen[0][::-1])
        return at_home
    slots = {node: cores // threads() for node, cores in (nodes or dict(seen)).items()}
    if sum(slots.values()) < processes:
        keys = "model.ranks × model.bulk" if program.bulk > 1 else "model.ranks"
        raise InputError(
            f"{keys} is {processes}, but this job has cores for {sum(slots.values())}, "
            f"on {len(slots)} node{'s' * (len(slots) > 1)}; ask for more, or lower it"
        )
    names = {short_name(node): node for node in slots}
    homes = [names.get(short_name(node), node) for node, _ in seen]
    placed = divide(slots, homes, processes)
    log.info(
        "runs take %d × %d of this job's %d cores, the first on %s",
        len(placed),
        processes * threads(),
        sum(slots.values()) * threads(),
        ", ".join(dict.fromkeys(placed[0] or homes[:1])),
    )
    return placed


def divide(slots: Mapping[str, int], homes: Sequence[str], processes: int) -> dict[int, Hosts]:
    """Each rank in turn takes cores of its own node or, if that has too few, whole nodes."""
    free, inhabited = dict(slots), set(homes)
    unused = dict.fromkeys(sorted(slots, key=inhabited.__contains__))
    placed: dict[int, Hosts] = {}
    for rank, home in enumerate(homes):
        if free.get(home, 0) >= processes:
            free[home] -= processes
            unused.pop(home, None)
            placed[rank] = ()
        elif home in unused or home not in slots:  # the latter is a login node
            nodes = [home] if home in slots else []
            others = (node for node in unused if node != home)
            while sum(map(slots.__getitem__, nodes)) < processes and (node := next(others, None)):
                nodes.append(node)
            cores = sorted((k, n) for n, node in enumerate(nodes) for k in range(slots[node]))
            if len(cores) >= processes:
                placed[rank] = tuple(nodes[n] for n in sorted(n for _, n in cores[:processes]))
                for node in nodes:
                    del unused[node], free[node]
    return placed


def warn_of_idle_nodes(ranks: Ranks, placed: Mapping[int, Hosts]) -> None:
    """Called by all ranks, with what `place` gave."""
    homes = ranks.gather(this_node())
    if ranks.rank > 0 or None in placed.values():
        return
    used = [node for rank, hosts in placed.items() for node in hosts or (homes[rank],)]
    if idle := idle_nodes(os.environ, used):
        log.warning(
            "%s, and leaves the rest idle. Start wxctl on every node, as a script from "
            "`wxctl jobscript` does, or ask for fewer nodes",
            idle,
        )


def this_node() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def own_cores() -> int:
    """How many cores this process may use, not counting their hardware threads."""
    return len(_cores(_allowed(1)))


def threads() -> int:
    """Of each of the model's processes."""
    count = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(count), 1) if count.isdigit() else 1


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
    """Our own CPUs or, where a launcher bound us to too few, those it was given itself.

    In a job, only the job's own processes count: the scheduler's daemon may use every CPU.
    """
    if not hasattr(os, "sched_getaffinity"):
        return list(range(os.cpu_count() or 1))
    widest = os.sched_getaffinity(0)
    job = {(name, os.environ[name]) for name in JOB_IDS if name in os.environ}
    for ancestor in psutil.Process().parents():
        if len(_cores(sorted(widest))) >= cores:
            break
        with suppress(OSError, psutil.Error):
            if not job or not job.isdisjoint(ancestor.environ().items()):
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
