import json
import os
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hpc_wxctl.parallel.launch import outside_job

ROOT = Path(__file__).parents[1]
WITH_CLUSTER = ROOT.parent / "shared" / "tools" / "with-cluster"
MPI_ANYWHERE = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_pml": "ob1",  # or each start would first look for a fast network
    "OMPI_MCA_mpi_yield_when_idle": "1",  # the rank that is waited for may need this core
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
os.environ.update(MPI_ANYWHERE)
# `wxctl`, but its PDF figures are left empty, since they take half the time of a small campaign.
WITHOUT_PDF = """
import runpy, sys, types

def blank_canvas(name):
    if name != "FigureCanvas":
        raise AttributeError(name)
    from matplotlib.backend_bases import FigureCanvasBase
    return type(name, (FigureCanvasBase,), {"print_pdf": lambda *_, **__: None})

backend = sys.modules["matplotlib.backends.backend_pdf"] = types.ModuleType("backend_pdf")
backend.__getattr__ = blank_canvas
runpy.run_module("hpc_wxctl", run_name="__main__")
"""


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real SCALE-RM files that lies beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def scale_rm():
    """The real SCALE-RM executable."""
    if not os.environ.get("SCALE_RM"):
        pytest.skip("SCALE_RM does not name a SCALE-RM executable")
    return Path(os.environ["SCALE_RM"])


class Job(subprocess.Popen):
    def __exit__(self, failure, *details):
        if failure:  # or the test would wait for a job that may never end
            self.terminate()
        super().__exit__(failure, *details)


@pytest.fixture(scope="session")
def launch():
    """launch(*args, ranks=None, env={}, **popen) starts Python, under mpiexec if given ranks."""

    def start(*args, ranks=None, env=None, **options):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
        return Job(
            [*launcher, sys.executable, *map(str, args)],
            env=outside_job(os.environ) | MPI_ANYWHERE | (env or {}),
            stdin=subprocess.DEVNULL,
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options,
        )

    return start


@pytest.fixture(scope="session")
def python(launch):
    """Like `launch`, but waits, and checks the exit status unless `status` is None."""

    def run(*args, status=0, timeout=120, **options):
        with launch(*args, **options) as process:
            try:
                out, err = process.communicate(timeout=timeout)
            finally:
                process.terminate()
        assert status in (None, process.returncode), f"exit {process.returncode}\n{out}\n{err}"
        return subprocess.CompletedProcess(args, process.returncode, out, err)

    return run


@pytest.fixture(scope="session")
def wxctl(python):
    """Like `python`, for the command line. `run` leaves out its PDF figures."""

    def run(*args, **options):
        program = ("-c", WITHOUT_PDF) if args[:1] == ("run",) else ("-m", "hpc_wxctl")
        return python(*program, *args, **options)

    return run


@pytest.fixture
def cluster(tmp_path):
    """cluster(commands, nodes, **variables) runs them on the login host, and returns the output."""
    if not (WITH_CLUSTER.exists() and shutil.which("slurmctld") and os.geteuid() == 0):
        pytest.skip("needs Slurm, root and ../shared/tools/with-cluster")

    def run(commands, nodes, **variables):
        ended = subprocess.run(
            ["bash", WITH_CLUSTER, "timeout", "400", "sh", "-ec", commands],
            cwd=tmp_path,
            env=os.environ | variables | {"NODES": str(nodes), "PYTHON": sys.executable},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert ended.returncode == 0, ended.stdout
        return ended.stdout

    return run


class LinearCase:
    """A case on tests/linear_model.py in a folder of its own, with a ledger of the runs made."""

    PROBLEMS = (
        '[[problems]]\nname = "ref"\nreference = 0.9\nnorm = "l2"\n'
        '[[problems]]\nname = "cap"\ncap = 0.9\nnorm = "l1"\n'
    )

    def __init__(self, folder, launch, wxctl):
        self.folder, self._launch, self._wxctl = folder, launch, wxctl
        self.path, self.out = folder / "case.toml", folder / "out"
        self.scratch, self._ledger = folder / "scratch", folder / "ledger"
        self._ledger.touch()
        source = Path(shutil.copy(ROOT / "tests" / "linear_model.py", folder / "model.py"))
        known = runpy.run_path(str(source))
        self.true_jacobian, self.nominal = known["JACOBIAN"], known["NOMINAL"]
        self.write()

    def write(self, controls='variable = "RHOT"\nstep = 0.1', problems=PROBLEMS, farm=""):
        self.path.write_text(
            f'[model]\nkind = "python"\nobject = "model.py:Linear"\n[[controls]]\n{controls}\n'
            f'[farm]\nscratch = "scratch"\n{farm}\n{problems}'
        )

    def run(self, command="run", *flags, env=None, **options):
        env = {"LEDGER": str(self._ledger)} | (env or {})
        return self._wxctl(command, self.path, "--out", self.out, *flags, env=env, **options)

    def start(self, command="run", env=None, **options):
        env = {"LEDGER": str(self._ledger)} | (env or {})
        words = ["-m", "hpc_wxctl", command, self.path, "--out", self.out]
        return self._launch(*words, env=env, **options)

    def wait_for(self, condition):
        give_up = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < give_up, "it never happened"
            time.sleep(0.01)

    @property
    def runs(self):
        return self._ledger.read_text().split()

    @property
    def summary(self):
        return json.loads((self.out / "summary.json").read_text())

    @property
    def jacobian(self):
        import h5py

        with h5py.File(self.out / "jacobian.h5") as file:
            return file["jacobian"][:]


@pytest.fixture
def linear_case(tmp_path, launch, wxctl):
    return LinearCase(tmp_path, launch, wxctl)


@pytest.fixture
def study(tmp_path, monkeypatch):
    from ensembles import Study

    return Study(tmp_path, monkeypatch)


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """In this process only. The commands that tests start still wait."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
