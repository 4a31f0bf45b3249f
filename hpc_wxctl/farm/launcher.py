"""Starting a model's program, alone or through a launcher."""

import os
import re
import resource
import signal
import subprocess
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from hpc_wxctl.case.farm import LAUNCHERS, PLACEHOLDER, ProgramSettings
from hpc_wxctl.case.section import Section
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.farm.pbs import through_pbs
from hpc_wxctl.farm.placement import Hosts, own_cpus, this_node, threads
from hpc_wxctl.parallel.launch import (
    ALLOCATION,
    SINGLETON,
    WITH_STACK,
    outside_job,
    past_pbs_wrapper,
    require_program,
)

# A launcher must keep the ranks on the cores that it inherits. Left to bind them, each one
# would count from the node's first core.
UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "I_MPI_PIN": "off",
    "MV2_ENABLE_AFFINITY": "0",
}
# Open MPI would fill every core of a run's first nodes, and leave its last ones idle.
_SLOT_A_LINE = {
    "OMPI_MCA_orte_set_default_slots": "1",
    "PRTE_MCA_prte_set_default_slots": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": "slot:oversubscribe",
}
# A launcher that reaches other nodes by ssh leaves behind these variables, and our stack's size.
_CARRIED = ("LD_LIBRARY_PATH", "OMP_NUM_THREADS")
# With these, srun gives a run the shape of the job's own step.
_STEP_SHAPE = re.compile(
    r"(SLURM|SRUN)_(NTASKS|NPROCS|NNODES|CPUS_PER_TASK|TRES_PER_TASK|DISTRIBUTION|EXACT|EXCLUSIVE"
    r"|THREADS_PER_CORE)"
)


class Launcher:
    """A model's `Host`. Commands are lists of words that no shell sees."""

    def __init__(self, model: Section, scratch: Path, hosts: Hosts = ()) -> None:
        program = ProgramSettings.of(model)
        self.scratch, self.bulk = scratch, program.bulk
        self._ranks, self._hosts = program.ranks, hosts
        alone = program.ranks * program.bulk == 1
        self._words = program.launcher or (() if alone else LAUNCHERS["mpiexec"])
        name = Path(self._words[0]).name if self._words else ""
        self._mpiexec = name.partition(".")[0] in ("mpiexec", "mpirun")
        self._names_hosts = any("{hosts}" in word or "{hostfile}" in word for word in self._words)
        if self._words:
            require_program(self._words[0], "the launcher")
        if hosts and not (self._mpiexec or self._names_hosts):
            raise InputError(
                f"a run must span {', '.join(dict.fromkeys(hosts))}, so model.launcher needs "
                "{hosts} or {hostfile} among its words"
            )

    def launch(
        self,
        command: Sequence[str],
        folder: Path,
        log: Path,
        defaults: Mapping[str, str],
        members: int = 1,
    ) -> None:
        """Run to the end in `folder`, or raise `RunFailed`."""
        ranks = self._ranks * members
        hosts = self._hosts[:ranks] if self._hosts else (this_node(),) * ranks
        environment = self.environment({**defaults, **os.environ}, hosts)
        if self._hosts == ():
            environment["TMPDIR"] = str(folder)  # so that MPI's own files end with the run
        elif self._hosts:
            carried = (name for name in (*defaults, *_CARRIED) if name in environment)
            variables = (f"{name}={environment[name]}" for name in carried)
            command = ["env", *variables, *WITH_STACK, *command]
        with ExitStack() as held, log.open("wb") as output:
            cpus = []
            if self._words and self._hosts is not None:
                cpus = held.enter_context(own_cpus(hosts.count(hosts[0]) * threads()))
            status = subprocess.call(
                [*self._start(hosts, cpus), *command],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                preexec_fn=lambda: _settle(cpus),
            )
        if status != 0:
            raise RunFailed(_ending(status))

    def environment(self, inherited: Mapping[str, str], hosts: Sequence[str]) -> dict[str, str]:
        """The launcher's variables, in which the job seems to have no nodes but `hosts`."""
        environment = {"OMP_NUM_THREADS": "1"} | outside_job(inherited)
        if self._hosts is None:
            return environment
        environment = {k: v for k, v in environment.items() if not _STEP_SHAPE.match(k)}
        if not self._hosts and (self._mpiexec or not self._words):
            environment = {k: v for k, v in environment.items() if not k.startswith(ALLOCATION)}
        elif self._mpiexec and "SLURM_JOB_ID" in environment:
            environment |= _slurm_job_of(Counter(hosts))
        elif self._mpiexec:
            environment |= through_pbs(environment)
        environment |= UNBOUND if self._words else SINGLETON
        return environment | _SLOT_A_LINE if self._hosts else environment

    def _start(self, hosts: Sequence[str], cpus: list[int]) -> list[str]:
        """The launcher's words, filled in."""
        words, nodes = list(self._words), dict.fromkeys(hosts)
        words[:1] = map(past_pbs_wrapper, words[:1])
        if self._hosts and self._words[1:] == LAUNCHERS["srun"][1:]:
            del words[words.index("--cpu-bind=none") :]  # only Slurm knows our cores on other nodes
        if self._hosts and not self._names_hosts:  # else MPICH takes a Slurm job's first nodes
            words[1:1] = ["--hostfile", "{hostfile}"]
        hostfile = self.scratch.absolute() / "hosts"
        if any("{hostfile}" in word for word in words):
            hostfile.write_text("".join(f"{host}\n" for host in hosts), encoding="utf-8")
        values = {
            "ranks": len(hosts),
            "host": hosts[0],
            "cpus": ",".join(map(str, cpus if self._hosts == () else range(os.cpu_count() or 1))),
            "nodes": len(nodes),
            "hosts": ",".join(nodes),
            "hostfile": hostfile,
        }
        return words[:1] + [PLACEHOLDER.sub(lambda m: str(values[m[1]]), w) for w in words[1:]]


def _slurm_job_of(processes: Mapping[str, int]) -> dict[str, str]:
    """Open MPI takes its nodes from these, and starts its daemons there in a step beside ours."""
    nodes, counts = ",".join(processes), ",".join(map(str, processes.values()))
    return {
        **dict.fromkeys(("SLURM_NODELIST", "SLURM_JOB_NODELIST"), nodes),
        **dict.fromkeys(("SLURM_TASKS_PER_NODE", "SLURM_JOB_CPUS_PER_NODE"), counts),
        **dict.fromkeys(("SLURM_NNODES", "SLURM_JOB_NUM_NODES"), str(len(processes))),
        "SLURM_OVERLAP": "1",
        "SLURM_MPI_TYPE": "none",  # MPICH aborts if it finds PMIx beside its own launcher
    }


def _settle(cpus: list[int]) -> None:
    """Move the new process to its cores, and give it the stack that a model's arrays need."""
    with suppress(OSError, ValueError):
        most = resource.getrlimit(resource.RLIMIT_STACK)[1]
        resource.setrlimit(resource.RLIMIT_STACK, (most, most))
    if cpus and hasattr(os, "sched_setaffinity"):
        with suppress(OSError):
            os.sched_setaffinity(0, cpus)


def _ending(status: int) -> str:
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
