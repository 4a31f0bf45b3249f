"""A whole case on the cores of this machine, for a caller that is no MPI rank."""

import logging
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

from hpc_wxctl.case.case import Case
from hpc_wxctl.case.farm import ProgramSettings
from hpc_wxctl.cluster.launcher import default_launcher, on_ranks
from hpc_wxctl.core.errors import Infeasible, InputError
from hpc_wxctl.farm.deadline import deadline
from hpc_wxctl.farm.launcher import UNBOUND
from hpc_wxctl.farm.placement import own_cores, threads
from hpc_wxctl.parallel.launch import launched_size
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study.stages import carry_out

log = logging.getLogger(__name__)

DEFAULTS = {
    "OMP_NUM_THREADS": "1",  # these two as for the command line
    "HDF5_USE_FILE_LOCKING": "FALSE",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",  # which the user of a container often is
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    **UNBOUND,  # a scheduler may give a notebook one slot of many cores
}


def run_here(case: Case, out: Path, ranks: int | None = None) -> None:
    """Carry out the case in new processes, so that the caller's own never starts MPI."""
    if launched_size() > 1:
        raise InputError("run() starts its own ranks; under a launcher, use `wxctl run`")
    launcher, program = default_launcher(), ProgramSettings.of(case.model)
    filling = 1 if program.bulk > 1 else max(1, own_cores() // (program.ranks * threads()))
    count = ranks or filling
    if count > 1 and not shutil.which(launcher[0]):
        lack = "there is no mpiexec; load your MPI module, or `pip install mpich`"
        if ranks:
            raise InputError(f"cannot start {ranks} ranks: {lack}")
        log.warning("only one core is used, since %s", lack)
        count = 1
    with tempfile.TemporaryDirectory(prefix="wxctl-") as folder:
        file = Path(folder, "case.pickle")  # its arrays may be too long for a command line
        file.write_bytes(pickle.dumps(case))
        start = launcher if count > 1 else ()
        on_ranks(start, count, _carry_out, file, out, relay=sys.stderr, defaults=DEFAULTS)


def _carry_out(leader: Leader, file: Path, out: Path) -> None:
    package = logging.getLogger("hpc_wxctl")
    package.addHandler(logging.StreamHandler())
    package.setLevel(logging.INFO)
    try:
        carry_out("run", pickle.loads(file.read_bytes()), out, leader, deadline(None))
    except Infeasible as conflict:  # all results are stored by then, and such an answer says so
        log.warning("%s", conflict)
