"""On a disk like NFS without its lock daemon: a preloaded library refuses every lock there."""

import fcntl
import shutil
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

pytestmark = pytest.mark.both_installs

REFUSE_LOCKS = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int refused(int fd) {
  char link[64], path[4096] = "", *disk = getenv("DISK");
  sprintf(link, "/proc/self/fd/%d", fd);
  if (readlink(link, path, sizeof path - 1) < 0 || strncmp(path, disk, strlen(disk))) return 0;
  return errno = ENOLCK;
}
#define GUARD(name, locks) int name(int fd, int command, void *more) { \\
  int (*real)(int, int, ...) = dlsym(RTLD_NEXT, #name); \\
  return (locks) && refused(fd) ? -1 : real(fd, command, more); }
GUARD(flock, 1)
GUARD(fcntl, command == SETLK || command == SETLKW)
GUARD(fcntl64, command == SETLK || command == SETLKW)
"""
AS_ON_NFS = {"ROMIO_FSTYPE_FORCE": "nfs:"}  # MPICH then aborts if a write cannot lock
NOTEBOOK = """
import sys, hpc_wxctl as wx
for source in sys.argv[1:]:
    jacobian = wx.open_jacobian(source, skip_failed=True)
    print(jacobian.solve(reference=0.9).norm)
jacobian.save("copy.h5")
print(wx.open_jacobian("copy.h5").solve(reference=0.9).norm)
"""


@pytest.fixture
def no_locks(tmp_path):
    """The variables with which a program finds no locks in `tmp_path`."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs Linux and a C compiler")
    library = tmp_path / "refuse.so"
    flags = [f"-DSETLK={fcntl.F_SETLK}", f"-DSETLKW={fcntl.F_SETLKW}", "-shared", "-fPIC"]
    command = ["cc", *flags, "-o", library, "-xc", "-", "-ldl"]
    subprocess.run(command, input=REFUSE_LOCKS, text=True, check=True)
    return AS_ON_NFS | {"LD_PRELOAD": str(library), "DISK": str(tmp_path.resolve())}


@pytest.mark.parallel
def test_one_rank_writes_and_says_why_and_a_notebook_reads(linear_case, no_locks, python, wxctl):
    case = linear_case
    case.run(ranks=2, env=no_locks)
    np.testing.assert_allclose(case.jacobian, case.true_jacobian, atol=1e-10)
    log = (case.out / "wxctl.log").read_text()
    assert "one writing rank" in log
    assert not case.summary["stack"]["parallel_hdf5"]
    if find_spec("petsc4py"):  # the full stack, which would use MPI-IO
        assert f"cannot lock files in {case.out} (No locks available)" in log

    wxctl("convert", "out/jacobian.h5", "large.mat", "--mat-version", "7.3", cwd=case.folder)
    sources = "out", "out/jacobian.h5", "large.mat"
    norms = python("-c", NOTEBOOK, *sources, cwd=case.folder, env=no_locks).stdout.split()
    least = np.linalg.norm(np.linalg.pinv(case.true_jacobian.T) @ (0.1 * case.nominal))
    assert list(map(float, norms)) == pytest.approx([least] * 4)


@pytest.mark.parallel
def test_while_a_job_writes_only_its_missing_columns_are_refused(linear_case, python):
    case, path = linear_case, linear_case.out / "jacobian.h5"
    script = "import sys, hpc_wxctl as wx; wx.open_jacobian(sys.argv[1], skip_failed=True)"
    env = {"HDF5_USE_FILE_LOCKING": "TRUE", "FAULT": "hang", "VICTIMS": "7"}
    with case.start("jacobian", env=env) as job:
        try:
            case.wait_for(lambda: "7" in case.runs)
            error = python("-c", script, path, status=1).stderr.splitlines()[-1]
        finally:
            job.terminate()
    assert error.endswith("missing; finish the jacobian stage first")
