"""`wxctl doctor`: try each thing that a campaign relies on, and say how to mend what fails.

The checks import what they try only once they run, since the import itself may be what crashes.
"""

from __future__ import annotations

import fcntl
import json
import logging
import math
import os
import socket
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from hpc_wxctl.cluster.launcher import on_ranks
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.farm.allocation import idle_nodes
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.store.lock import LEASE_SECONDS, why_no_locks

TIMEOUT_SECONDS = 120.0
REBUILD = "pip install --force-reinstall --no-deps --no-cache-dir --no-binary"
FIXES = {
    "MPI": "use the launcher of the MPI that mpi4py loads: load its module, or name the launcher "
    "with --launcher (with srun, try 'srun --mpi=pmix'). Or load the MPI that you want, and run "
    f"`{REBUILD} mpi4py mpi4py`. As root, Open MPI also needs OMPI_ALLOW_RUN_AS_ROOT=1 and "
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
    "run": "the message names what broke. If that is a library, install it again, or make a new "
    "environment from environment.yml; if it is the built-in model, run `pip install .` again",
    "HDF5": "load a parallel HDF5 that was built with this MPI, and run "
    f"`CC=mpicc HDF5_MPI=ON {REBUILD} h5py h5py`; if it is locks that are missing, see below",
    "PETSc": "load a PETSc with real doubles that was built with this MPI, set PETSC_DIR, and "
    "run `pip install petsc4py`; or, with mpicc on PATH, run `pip install petsc petsc4py`",
    "locks": "keep the output folder on a disk that every node can write to and lock: Lustre "
    "mounted with `flock`, NFS without `nolock` or `local_lock`",
}
ON_EVERY_NODE = (
    "start the doctor with a rank on each node: under Slurm, `srun wxctl doctor`; under PBS, "
    "`mpiexec -machinefile $PBS_NODEFILE wxctl doctor`, which needs ssh between the nodes. "
    "Scripts from `wxctl jobscript` reach every node by themselves"
)
# Rain of 10 − 3·x₁ − 4·x₂ is cut to 9 by x = (3, 4) / 25 in ℓ2, and by x = (0, 1/4) in ℓ1.
LEAST_NORMS = {"l2": 0.2, "l1": 0.25}
LINEAR_CASE = {
    "model": {"kind": "python", "object": f"{__name__}:Linear"},
    "controls": [{"variable": "X", "step": 1.0}],
    "problems": [{"name": norm, "cap": 0.9, "norm": norm} for norm in LEAST_NORMS],
}
CLOUD_CASE = {
    "model": {"kind": "builtin", "ny": 4, "duration": 10},
    "controls": [{"variable": "RHOT", "region": {"z": [0, 50]}}],
}


class Linear:
    """The model of `LINEAR_CASE`."""

    def initial_state(self) -> dict[str, Array]:
        return {"X": np.zeros((1, 2, 1))}

    def run(self, state: dict[str, Array]) -> Array:
        return np.array([10 - state["X"].ravel() @ [3, 4], 1])


class Finding(NamedTuple):
    """A `warning` costs speed or convenience; after a `failure`, a campaign would not work."""

    verdict: Literal["ok", "warning", "failure"]
    detail: str
    fix: str | None = None  # in place of the topic's usual one


def diagnose(
    folder: Path, launcher: Sequence[str], leader: Leader | None = None
) -> Iterator[tuple[str, Finding]]:
    """Each topic's finding, on the leader given, or else on two new ranks for each check."""
    folder = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    checks: dict[str, Callable[[Leader, Path], Finding]]
    # The run comes before the libraries, which can fail by the order in which they are imported.
    checks = {"MPI": _mpi, "run": _run, "HDF5": _hdf5, "PETSc": _petsc, "locks": _locks}
    for topic, check in checks.items():
        try:
            if leader:
                finding = check(leader, folder)
            else:
                count = 2 if launcher else 1
                finding = on_ranks(launcher, count, check, folder, timeout=TIMEOUT_SECONDS)
        except WxctlError as error:
            finding = Finding("failure", str(error))
        if topic == "MPI" and finding.verdict == "failure" and not leader:
            finding, launcher = Finding("failure", f"{_library_alone()}; {finding.detail}"), ()
        yield topic, finding


def _library_alone() -> str:
    try:
        return f"mpi4py loads {on_ranks((), 1, _library, timeout=TIMEOUT_SECONDS)}"
    except WxctlError as error:
        return f"MPI does not start even alone ({error})"


def _library(_leader: Leader) -> str:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return "no MPI library; `pip install mpich` gives one"
    return " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split())


def _mpi(leader: Leader, _folder: Path) -> Finding:
    nodes = leader.call(_nodes)
    where = f"{len(nodes)} nodes" if nodes[1:] else "one node"
    found = f"{leader.size} ranks on {where}, with {_library(leader)}"
    if idle := idle_nodes(os.environ, nodes):
        return Finding("warning", f"{found}; {idle}, so the rest were not tried", ON_EVERY_NODE)
    return Finding("ok", found)


def _nodes(ranks: Ranks) -> list[str]:
    return sorted(set(ranks.gather(socket.gethostname())))


def _run(leader: Leader, folder: Path) -> Finding:
    logging.disable(logging.WARNING)
    try:
        from hpc_wxctl.case.case import Case
        from hpc_wxctl.study.stages import carry_out

        with _trial_folder(folder) as trial:
            carry_out("jacobian", Case.model_validate(CLOUD_CASE), trial / "a", leader, math.inf)
            carry_out("run", Case.model_validate(LINEAR_CASE), trial / "b", leader, math.inf)
            answers = json.loads((trial / "b" / "summary.json").read_bytes())["problems"]
    except Exception as error:  # a broken library may raise anything
        return Finding("failure", f"a tiny case ended with {type(error).__name__}: {error}")
    finally:
        logging.disable(logging.NOTSET)
    for norm, least in LEAST_NORMS.items():
        if not math.isclose(found := answers[norm]["norm"], least, rel_tol=1e-4):
            return Finding("failure", f"a tiny case gave an {norm} norm of {found}, not {least}")
    return Finding("ok", "the built-in model ran, and a tiny case got its known answers and report")


def _hdf5(leader: Leader, folder: Path) -> Finding:
    import h5py

    from hpc_wxctl.store import jacobian
    from hpc_wxctl.store.version import FORMAT_VERSION

    version = f"h5py {h5py.__version__} on HDF5 {h5py.version.hdf5_version}"
    with _trial_folder(folder) as trial:
        if cause := leader.call(jacobian.why_one_writer, folder):
            return Finding("warning", f"{cause}, so rank 0 will write every column with {version}")
        path = trial / "jacobian.h5"
        with h5py.File(path, "w") as file:
            file.attrs["format_version"] = FORMAT_VERSION
            file["jacobian"], file["seconds"] = np.zeros((leader.size, 3)), np.zeros(leader.size)
            file["checksum"] = np.zeros(leader.size, dtype="<u8")
        leader.call(_write_own_column, path)
        lost = np.sum(leader.call(jacobian.survey, path) != jacobian.State.DONE)
    if lost:
        return Finding("failure", f"{version} lost {lost} of {leader.size} columns in {folder}")
    return Finding("ok", f"{version} is parallel, and each rank's column arrived")


def _write_own_column(ranks: Ranks, path: Path) -> None:
    from hpc_wxctl.store.jacobian import writer

    with writer(path, ranks) as own, ranks.together():
        if own:
            own.write(ranks.rank, np.full(3, ranks.rank + 0.5), seconds=0.0)


def _petsc(leader: Leader, _folder: Path) -> Finding:
    import netCDF4  # noqa: F401 (a campaign loads it first, and some builds then break petsc4py)

    from hpc_wxctl.solve.petsc import why_no_petsc

    if cause := why_no_petsc():
        return Finding("warning", f"{cause}, so the largest ℓ2 problems will be refused")
    version, size = leader.call(_petsc_world)
    if size != leader.size:
        return Finding("failure", f"PETSc {version} sees {size} of {leader.size} ranks")
    return Finding("ok", f"PETSc {version} sees every rank")


def _petsc_world(ranks: Ranks) -> tuple[str, int]:
    from hpc_wxctl.solve.petsc import started, why_no_petsc

    for cause in filter(None, ranks.gather(why_no_petsc())):
        raise WxctlError(f"on some nodes, {cause}")
    petsc = started(ranks)
    vector = petsc.Vec().createMPI((1, petsc.DECIDE), comm=ranks.comm)
    size = vector.getSize()
    vector.destroy()
    return ".".join(map(str, petsc.Sys.getVersion())), size


def _locks(leader: Leader, folder: Path) -> Finding:
    lease = (
        "A lease will keep a second job out, and a dead job's successor waits up to "
        f"{LEASE_SECONDS:g} s"
    )
    with _trial_folder(folder) as trial, (trial / "lock").open("w") as held:
        try:
            fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return Finding("warning", f"{folder} cannot lock ({error.strerror}). {lease}")
        for cause in leader.call(_try_held_lock, trial / "lock"):
            return Finding("warning", f"{cause}. {lease}")
    return Finding("ok", f"a lock in {folder} keeps every rank out")


def _try_held_lock(ranks: Ranks, path: Path) -> list[str]:
    """What is wrong with locks on each node where something is."""
    host = socket.gethostname()
    cause: str | None = f"a lock in {path.parents[1]} does not hold on {host}"
    with ranks.together():
        if not path.exists():
            raise WxctlError(f"{host} does not share {path.parents[1]} with rank 0")
        try:
            with path.open("r+") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            cause = None if isinstance(error, BlockingIOError) else cause
        cause = why_no_locks(path.parents[1]) or cause
    return list(filter(None, ranks.gather(cause)))


@contextmanager
def _trial_folder(folder: Path) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix=".wxctl-doctor-", dir=folder) as name:
            yield Path(name)
    except OSError as error:
        raise WxctlError(f"cannot write in {folder}: {error.strerror or error}") from None
