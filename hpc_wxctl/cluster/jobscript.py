"""Batch scripts for Slurm, PBS Pro, Torque and pjsub that go on until a campaign is done."""

from __future__ import annotations

import math
import os
import re
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import jinja2
import psutil

from hpc_wxctl.core.errors import InputError, Stopped
from hpc_wxctl.farm import pbs
from hpc_wxctl.farm.deadline import usable

Scheduler = Literal["slurm", "pbs", "torque", "pjsub"]

SHORTEST_SECONDS = 10
HEAD_START_SECONDS = 5  # how long a scheduler's clock may have run when the script starts
# Each scheduler reads its directives with quoting rules of its own, so only plain words go there.
WORD = re.compile(r"\w[\w.+@/,-]*", re.ASCII)
LONGEST_NAME = {"torque": 15, "pjsub": 63}
SEARCH_PATHS = ("PATH", "LD_LIBRARY_PATH", "PYTHONPATH")
SLURM_CONFIGS = ("/etc/slurm/slurm.conf", "/run/slurm/conf/slurm.conf")


@dataclass(frozen=True)
class Request:
    """A campaign, and the allocation that each of its jobs asks for."""

    scheduler: Scheduler
    case: Path
    out: Path
    runs: int  # at once
    seconds: float
    cores_per_run: int = 1
    cores_per_node: int | None = None
    name: str = "wxctl"
    account: str | None = None
    queue: str | None = None
    launcher: Sequence[str] = ("mpiexec",)
    wxctl: Sequence[str] = ("wxctl",)
    variables: Mapping[str, str] = field(default_factory=dict)
    search_paths: Mapping[str, str] = field(default_factory=dict)
    open_mpi: bool = False  # whether the launcher is Open MPI's
    bulk: bool = False  # whether one plain process starts all the runs as a single MPI job
    command: str = "run"


def script(request: Request) -> str:
    """The text to hand to `sbatch`, `qsub` or `pjsub`."""
    _check(request)
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    pages.filters["quoted"] = quoted
    tasks, cores, nodes = _layout(request)
    minutes, seconds = divmod(math.ceil(request.seconds), 60)
    return pages.get_template("jobscript.sh.jinja").render(
        **vars(request),
        tasks=tasks,
        cores=cores,
        nodes=nodes,
        time=f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}",
        usable=int(usable(request.seconds)),
        until_limit=max(int(request.seconds - usable(request.seconds)) - HEAD_START_SECONDS, 0),
        srun=Path(request.launcher[0]).name == "srun",
        stopped=Stopped.status,
        agent=pbs.AGENT,
        agent_name=pbs.AGENT_NAME,
        agent_settings=pbs.agent_settings("$agent"),
    )


def is_open_mpi(program: str) -> bool:
    """Its `mpiexec` alone has to be told its hosts under PBS, and which variables to pass on."""
    named = Path(program).name.startswith(("mpiexec", "mpirun", "orterun"))
    return named and bool(re.search("Open MPI|OpenRTE", _printed(program, "--version")))


def slurm_node_size(queue: str | None) -> int | None:
    """The cores of the largest node in that partition, or in the default one, if Slurm is here."""
    # With no configuration, sinfo would search DNS for a controller.
    if not any(Path(name).is_file() for name in (os.getenv("SLURM_CONF", ""), *SLURM_CONFIGS)):
        return None
    choice = [f"--partition={queue}"] if queue else []
    table = _printed("sinfo", "--noheader", "--exact", "--format=%P %c %X %Y", *choice)
    nodes = re.findall(("" if queue else r"\*") + r" (\d+) (\d+) (\d+)", table)
    # Slurm's CPUs may be hardware threads.
    sizes = (min(int(cpus), int(sockets) * int(cores)) for cpus, sockets, cores in nodes)
    return max(sizes, default=None)


def _printed(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, errors="replace", timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""


def quoted(text: object) -> str:
    """One word that bash reads back as this very text, on one line."""
    word = str(text)
    if re.fullmatch(r"[\w@%+=:,./-]+", word, re.ASCII):
        return word
    return "$'" + "".join(map(_escaped, word)) + "'"


def _escaped(letter: str) -> str:
    if letter in "\\'":
        return "\\" + letter
    if letter.isprintable() and (letter.isascii() or letter.isalnum()):
        return letter
    return "".join(f"\\x{byte:02x}" for byte in os.fsencode(letter))


def _layout(request: Request) -> tuple[int, int, list[tuple[int, int]]]:
    """The tasks to ask for, the cores of each, and their (nodes, tasks on each).

    That is the full nodes, then one with the rest; or nothing, if any nodes will do.
    """
    tasks, cores, node = request.runs, request.cores_per_run, request.cores_per_node
    if request.bulk:
        tasks, cores = tasks * cores, 1
    if node is None and request.scheduler == "torque":  # which always wants whole nodes' shapes
        node = max(psutil.cpu_count(logical=False) or 1, cores)
    if node is None:
        return tasks, cores, []
    if cores > node:  # a rank on each node, and the farm joins whole nodes for a run
        tasks, cores = tasks * math.ceil(cores / node), node
    full, rest = divmod(tasks, node // cores)
    return tasks, cores, [shape for shape in ((full, node // cores), (1, rest)) if all(shape)]


def _check(request: Request) -> None:
    for flag in ("name", "account", "queue"):
        word = getattr(request, flag)
        if word is not None and not WORD.fullmatch(word):
            raise InputError(
                f"--{flag} {word!r} cannot stand in a directive; "
                "use letters and digits, with _ . + @ / , or - after the first"
            )
    if not re.fullmatch(r"[\w.+-]{1,200}", request.name):
        raise InputError("--name is also that of the job's log: at most 200 letters, no @ / or ,")
    longest = LONGEST_NAME.get(request.scheduler)
    if longest and not (request.name[0].isalpha() and len(request.name) <= longest):
        raise InputError(
            f"for {request.scheduler}, --name starts with a letter "
            f"and has at most {longest} characters"
        )
    if request.seconds < SHORTEST_SECONDS:
        raise InputError(f"--time must be at least {SHORTEST_SECONDS} seconds; write HH:MM:SS")
    if request.scheduler == "pjsub" and request.cores_per_node is None:
        raise InputError("pjsub allots whole nodes, so give --cores-per-node; an A64FX has 48")
