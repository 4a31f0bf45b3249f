"""How this process was launched, and what a child must not inherit from that."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import psutil

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.parallel.ranks import ALONE, Ranks

STARTED = time.time()  # before MPI and the large imports, which can take minutes on a cluster
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
NO_MPI = "WXCTL_NO_MPI"  # set for a plain driver, which is no rank and must not start MPI itself

# These tell a process that it is one rank of a running job. With them, a child's MPI tries to
# join that job, and a child's mpiexec or srun exits or waits for ever.
JOB_PREFIXES = (
    "OMPI_", "PMIX_", "PMI_", "ORTE_", "OPAL_", "PRTE_", "HYDI_", "MPI_LOCAL", "PALS_", "PLE_",
    "SLURM_CPU_BIND", "SLURM_STEP", "SLURM_PMI", "SLURM_SRUN_COMM", "H5PY_ALWAYS_USE_MPI",
)  # fmt: skip
# These are the site's tuning, which the model needs as much as we do.
SITE_PREFIXES = (
    "OMPI_ALLOW_RUN_AS_ROOT", "OPAL_PREFIX", "OPAL_LIBDIR", "PMIX_INSTALL_PREFIX", "PMIX_MCA_",
    "PALS_PMI", "PALS_TRANSFER", "PLE_MPI_STD", "PRTE_MCA_plm_s",
    *(f"OMPI_MCA_{part}" for part in (
        "btl", "coll", "io", "mpi_warn", "mpi_yield", "mtl", "opal", "osc", "plm_rsh", "pml",
        "plm_slurm", "rmaps_base_oversubscribe",
    )),
)  # fmt: skip
# One rank needs no daemon and no network, which Open MPI would otherwise start and probe.
SINGLETON = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
# With these, mpiexec spreads a run over the whole allocation, away from its node-local folder.
ALLOCATION = (
    "SLURM_", "PBS_", "LSB_", "PE_HOSTFILE",
    *(f"{maker}HYDRA_{part}" for maker in ("", "I_MPI_") for part in (
        "BOOTSTRAP", "HOST_FILE", "LAUNCHER", "RMK",
    )),
)  # fmt: skip
WITH_STACK = ("/bin/sh", "-c", 'ulimit -s "$(ulimit -Hs)"; exec "$@"', "sh")


def _first_number(names: tuple[str, ...], otherwise: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), otherwise)


def launched_size() -> int:
    """How many ranks the launcher says it started."""
    if os.environ.get(NO_MPI) or _typed_in_step():
        return 1
    # A shell that srun started passes the step's size on to its commands, which are not tasks.
    task = "PMIX_RANK" in os.environ or launched_rank() or _parent_name() == "slurmstepd"
    return _first_number(SIZE_VARIABLES + (("SLURM_STEP_NUM_TASKS",) if task else ()), 1)


def _parent_name() -> str:
    parent = psutil.Process().parent()
    return parent.name() if parent else ""


def _typed_in_step() -> bool:
    """Whether this is a command, with no mpiexec, in the shell of `srun --pty`."""
    under_mpiexec = {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALRANKID"} & set(os.environ)
    if "SLURM_PTY_PORT" not in os.environ or under_mpiexec:
        return False
    return bool(psutil.Process().terminal()) and _parent_name() != "slurmstepd"


def launched_rank() -> int:
    """Which of them the launcher says this is."""
    return _first_number(RANK_VARIABLES, 0)


def join_world() -> Ranks:
    """Start MPI. Call it before h5py is imported, so that Debian picks the parallel build."""
    if os.environ.get(NO_MPI):
        return ALONE
    if _typed_in_step():  # MPI would wait for the step's other tasks
        for name in set(os.environ) - set(outside_job(os.environ)):
            del os.environ[name]
    if "MPI_LOCALRANKID" in os.environ and "PMI_SIZE" in os.environ:
        # MPICH's launcher crosses nodes by srun, and MPICH aborts if that offers PMIx as well.
        os.environ.pop("PMIX_NAMESPACE", None)
    expected = launched_size()
    if expected == 1:
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    # Open MPI's `sm` takes a semaphore named after each file it opens. A job killed while holding
    # it would hang every later one on that node.
    os.environ.setdefault("OMPI_MCA_sharedfp", "^sm")
    try:
        from hpc_wxctl.parallel.mpi import MpiRanks
    except (ImportError, RuntimeError) as error:
        if expected == 1:
            return ALONE
        raise InputError(
            f"started as {expected} ranks, but mpi4py finds no MPI library ({error}); "
            "load your MPI module, or `pip install mpich` and use its mpiexec"
        ) from None
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
    ranks = MpiRanks()
    if expected > 1 and ranks.size == 1:
        raise InputError(
            f"the launcher started {expected} processes, but each is rank 0 of 1: it belongs to "
            "another MPI than mpi4py's. Use that MPI's own mpiexec (with srun, try --mpi=pmix)"
        )
    return ranks


def python_command(code: str, *arguments: object) -> list[str]:
    """Run `code` in a new Python that imports from where this one does.

    Unlike `python -m`, this does not let a file in the working folder shadow an import.
    """
    program = f"import sys; sys.path[:] = sys.argv.pop().split(':'); {code}"
    return [sys.executable, "-u", "-c", program, *map(str, arguments), ":".join(sys.path)]


def outside_job(environment: Mapping[str, str]) -> dict[str, str]:
    """The environment without this rank's identity, fit for a child that starts its own MPI."""
    return {
        name: value
        for name, value in environment.items()
        if name.startswith(SITE_PREFIXES)
        or not name.startswith(JOB_PREFIXES)
        or environment.get(NO_MPI)
    }


def run_alone(command: Sequence[str], folder: Path, log: Path, defaults: Mapping[str, str]) -> None:
    """Run an MPI program on one rank, here and outside any farm, whatever its exit status."""
    inherited = outside_job({**defaults, **os.environ}).items()
    environment = {name: value for name, value in inherited if not name.startswith(ALLOCATION)}
    with log.open("wb") as output:
        subprocess.call(
            [*WITH_STACK, *command],
            cwd=folder,
            env=environment | SINGLETON | {"TMPDIR": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
        )


def past_pbs_wrapper(launcher: str) -> str:
    """The launcher, unless it is PBS Pro's `mpiexec`, which only calls the next one on PATH.

    Then it is that one, so that it can be told what its MPI needs.
    """

    def is_wrapper(path: str) -> bool:
        real = Path(path).resolve()
        return real.name == "mpiexec" and real.with_name("pbs_tmrsh").exists()

    if not is_wrapper(shutil.which(launcher) or ""):
        return launcher
    found = (shutil.which("mpiexec", path=folder) for folder in os.get_exec_path())
    return next((path for path in found if path and not is_wrapper(path)), launcher)


def require_program(program: str, role: str) -> None:
    """Refuse a program that cannot be started, with the reason."""
    if shutil.which(program):
        return
    if "/" not in program:
        hint = f"; a variable is written ${{{program[1:]}}}" if program.startswith("$") else ""
        raise InputError(f"{role} {program} is not on PATH{hint}")
    cause = "is not a program that you may run" if Path(program).exists() else "does not exist"
    raise InputError(f"{role} {program} {cause}")
