"""Generated scripts on a real, throwaway Slurm of one node or several. It needs root."""

import fcntl
import os
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from hpc_wxctl.cluster.jobscript import is_open_mpi
from hpc_wxctl.parallel.launch import outside_job

pytestmark = pytest.mark.parallel

WITH_SLURM = Path(__file__).parents[3] / "shared" / "tools" / "with-slurm"
# Stand-ins for PBS on those nodes. A job starts on the first with a profile's PATH and no sign of
# Slurm, and a remote shell passes on no variable.
QSUB = """#!/bin/bash
printf 'node1\\nnode2\\nnode2\\n' >nodes
export PBS_NODEFILE=$PWD/nodes PBS_O_WORKDIR=$PWD
export OMPI_MCA_plm_rsh_agent=$PWD/remote OMPI_MCA_orte_leave_session_attached=1
export PRTE_MCA_plm_ssh_agent=$PWD/remote PRTE_MCA_prte_leave_session_attached=1
unset OMPI_MCA_rmaps_base_oversubscribe PRTE_MCA_rmaps_default_mapping_policy
srun -n1 -w node1 bash -c 'unset "${!SLURM@}"; PATH=/usr/bin:/bin exec bash "$0"' "$1"
"""
REMOTE = """#!/bin/bash
export SLURM_CONF=$CLUSTER/slurm.conf
exec /usr/bin/srun -n1 -w "$1" /usr/bin/env -i PATH=/usr/bin:/bin HOME="$HOME" sh -c "${*:2}"
"""
SHORT_LEASE = """import sys, hpc_wxctl.cli, hpc_wxctl.store.lock
hpc_wxctl.store.lock.LEASE_SECONDS = 1
sys.exit(hpc_wxctl.cli.main())
"""
DEAD_NODE = """
on() { srun --mpi=pmix -n1 -w "$1" "$PYTHON" wxctl.py jacobian case.toml --out out; }
VICTIMS=7 FAULT=hang on node1 >first.log 2>&1 &
until [ -s pids ]; do sleep 0.1; done
on node2 && exit 1
kill-node node1
on node2
"""
SUBMIT_AND_WAIT = 'sbatch job.sh && while [ -n "$(squeue -h)" ]; do sleep 0.5; done'


@pytest.fixture
def slurm(wxctl):
    """slurm(case, out, *flags) submits the case's script, and returns the log of each job."""
    if not (WITH_SLURM.exists() and shutil.which("slurmctld") and os.geteuid() == 0):
        pytest.skip("needs Slurm, root and ../shared/tools/with-slurm")

    def submit(case, out, *flags, env):
        script = wxctl("jobscript", case, "--out", out, "--scheduler", "slurm", *flags).stdout
        (case.parent / "job.sh").write_text(script)
        command = ["bash", WITH_SLURM, "timeout", "400", "sh", "-c", SUBMIT_AND_WAIT]
        with WITH_SLURM.open() as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            subprocess.run(command, cwd=case.parent, env=outside_job(os.environ) | env, check=True)
        return [log.read_text() for log in sorted(case.parent.glob("wxctl-*.log"))]

    return submit


@pytest.mark.skipif(not is_open_mpi("mpiexec"), reason="needs Open MPI")
def test_under_pbs_open_mpi_gets_its_hosts_and_variables(cluster, linear_case, tmp_path):
    for name, text in {"qsub": QSUB, "remote": REMOTE}.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    with (tmp_path / "model.py").open("a") as model:
        model.write("import os\nopen(os.environ['NOTES'] + os.uname().nodename, 'w').close()\n")
    flags = "--scheduler pbs --ranks 3 --time 00:10:00"
    printed = cluster(
        f'"$PYTHON" -m hpc_wxctl jobscript case.toml --out out {flags} >job.sh; ./qsub job.sh',
        nodes=2,
        LEDGER=str(tmp_path / "ledger"),
        NOTES=str(tmp_path / "seen-"),
    )
    assert "on 3 ranks" in printed
    assert {path.name for path in tmp_path.glob("seen-*")} == {"seen-node1", "seen-node2"}
    np.testing.assert_allclose(linear_case.jacobian, linear_case.true_jacobian, atol=1e-10)


def test_a_live_job_keeps_its_folder_and_a_dead_nodes_successor_says_why_it_waits(
    cluster, linear_case, tmp_path
):
    (tmp_path / "wxctl.py").write_text(SHORT_LEASE)
    printed = cluster(DEAD_NODE, nodes=2, LEDGER=str(tmp_path / "ledger"))
    assert "on node1 is writing to it" in printed
    assert "on node1 did not release out, and may have died with its node. Waiting" in printed
    np.testing.assert_allclose(linear_case.jacobian, linear_case.true_jacobian, atol=1e-10)
    assert len(linear_case.runs) == 1 + 24 + 1  # only the run in flight is made again


def test_a_script_finishes_a_campaign_over_several_allocations(slurm, linear_case):
    case = linear_case
    case.out = case.folder / 'it\'s "$HOME"\nand `more`'
    env = {"LEDGER": str(case.folder / "ledger"), "SLEEP": "2"}
    *stopped, last = slurm(case.path, case.out, "--ranks", 2, "--time", "00:00:30", env=env)
    assert stopped
    assert all("reached the deadline" in log and "Submitted batch job" in log for log in stopped)
    assert "report.html" in last
    np.testing.assert_allclose(case.jacobian, case.true_jacobian, atol=1e-10)
    assert len(case.runs) <= case.summary["runs"] + 2 * len(stopped)


@pytest.mark.parametrize("launcher", ["mpiexec", "srun"])
def test_two_rank_runs_inside_a_job_give_the_one_rank_columns(
    slurm, scale_rm, shared_data, tmp_path, launcher
):
    data, case = shared_data / "warm-bubble-2d", tmp_path / "case.toml"
    case.write_text(
        f'[model]\nkind = "scale-rm"\nexecutable = "{scale_rm}"\nconfig = "{data}/run.conf"\n'
        f'rainfall = "history"\nranks = 2\nlauncher = "{launcher}"\n'
        '[[controls]]\nvariable = "RHOT"\nstep = 0.1\nregion = { y = [9500, 10500], z = [0, 50] }\n'
    )
    flags = "--ranks", 1, "--time", "00:10:00"
    env = {"SLURM_MPI_TYPE": "pmix"}
    [log] = slurm(case, tmp_path / "out", *flags, env=env)
    assert "columns: 2 of 2 done" in log
    with h5py.File(tmp_path / "out/jacobian.h5") as ours, h5py.File(data / "jacobian-rhot.h5") as f:
        np.testing.assert_allclose(ours["jacobian"][:], f["jacobian"][19:21], atol=1e-6)
