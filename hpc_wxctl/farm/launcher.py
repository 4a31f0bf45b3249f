"""Starting a model's program, alone or through a launcher."""

import os
import re
import resource
import signal
import socket
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from hpc_wxctl.case.farm import LAUNCHERS, PLACEHOLDER, ProgramSettings
from hpc_wxctl.case.section import Section
from hpc_wxctl.errors import RunFailed
from hpc_wxctl.farm.placement import own_cpus
from hpc_wxctl.parallel.launch import outside_job, require_program

# One rank needs no daemon and no network, which Open MPI would otherwise start and probe.
_SINGLETON = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
# A launcher must keep the ranks on the cores that it inherits. Left to bind them, each one
# would count from the node's first core.
_UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "I_MPI_PIN": "off",
    "MV2_ENABLE_AFFINITY": "0",
}
# With these, mpiexec spreads a run over the whole allocation, away from its node-local folder.
_ALLOCATION = ("SLURM_", "PBS_", "LSB_", "PE_HOSTFILE")
# With these, srun gives a run the shape of the job's own step.
_STEP_SHAPE = re.compile(
    r"(SLURM|SRUN)_(NTASKS|NPROCS|NNODES|CPUS_PER_TASK|TRES_PER_TASK|DISTRIBUTION|EXACT|EXCLUSIVE)"
)


class Launcher:
    """A model's `Host`. Commands are lists of words that no shell sees."""

    def __init__(self, model: Section, scratch: Path) -> None:
        program = ProgramSettings.of(model)
        self.scratch, self.ranks = scratch, program.ranks
        self.launcher = program.launcher or (LAUNCHERS["mpiexec"] if self.ranks > 1 else ())
        if self.launcher:
            require_program(self.launcher[0], "the launcher")

    def environment(self, inherited: Mapping[str, str]) -> dict[str, str]:
        environment = {"OMP_NUM_THREADS": "1"} | outside_job(inherited)
        launcher = Path(self.launcher[0]).name if self.launcher else ""
        if launcher in ("", "mpiexec", "mpirun") or launcher.startswith(("mpiexec.", "mpirun.")):
            environment = {k: v for k, v in environment.items() if not k.startswith(_ALLOCATION)}
        environment = {k: v for k, v in environment.items() if not _STEP_SHAPE.match(k)}
        return environment | (_UNBOUND if launcher else _SINGLETON)

    def command(self, program: Sequence[str], cpus: list[int]) -> list[str]:
        values = {
            "ranks": str(self.ranks),
            "host": os.environ.get("SLURMD_NODENAME") or socket.gethostname(),
            "cpus": ",".join(map(str, cpus)),
        }
        options = [PLACEHOLDER.sub(lambda m: values[m[1]], word) for word in self.launcher[1:]]
        return [*self.launcher[:1], *options, *program]

    def launch(
        self, command: Sequence[str], folder: Path, log: Path, defaults: Mapping[str, str]
    ) -> None:
        """Run to the end in `folder`, or raise `RunFailed`."""
        environment = self.environment({**defaults, **os.environ})
        environment["TMPDIR"] = str(folder)  # so that MPI's own files end with the run
        threads = environment["OMP_NUM_THREADS"]
        cores = self.ranks * (int(threads) if threads.isdigit() else 1)
        with ExitStack() as held, log.open("wb") as output:
            cpus = held.enter_context(own_cpus(max(cores, 1))) if self.launcher else []
            status = subprocess.call(
                self.command(command, cpus),
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                preexec_fn=lambda: _settle(cpus),
            )
        if status != 0:
            raise RunFailed(_ending(status))


def _settle(cpus: list[int]) -> None:
    """Move the new process to its cores, and give it the stack that SCALE-RM's arrays need."""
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
