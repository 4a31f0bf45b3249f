"""Runs of several ranks on a real Slurm of several nodes, from job scripts as they are printed."""

import json
import sys
from collections import Counter

import numpy as np
import pytest

pytestmark = pytest.mark.parallel

# The ranks meet through MPI. The first notes their nodes, and plays them all.
RANKS_OF_A_RUN = """
import os, runpy, socket, sys
from mpi4py import MPI
nodes = MPI.COMM_WORLD.gather(socket.gethostname())
MPI.Finalize()
if nodes:
    with open({ledger!r}, "a") as ledger:
        print(*nodes, file=ledger)
    runpy.run_path({stand_in!r})
"""
SUBMIT = """
"$PYTHON" -m hpc_wxctl jobscript case.toml --out out --scheduler slurm --time 00:10:00 {} >job.sh
sbatch --wait job.sh || true; cat wxctl-1.log
"""
PMIX = {"SLURM_MPI_TYPE": "pmix"}


@pytest.fixture
def case(synthetic, tmp_path):
    """case(**keys) writes a case of four columns, with those keys under [model]."""
    files, program = synthetic(), tmp_path / "program"
    names = {"ledger": str(tmp_path / "ledger"), "stand_in": str(files.executable)}
    program.write_text(f"#!{sys.executable}{RANKS_OF_A_RUN.format(**names)}")
    program.chmod(0o755)

    def write(**keys):
        keys |= {"kind": "scale-rm", "executable": str(program), "config": str(files.config)}
        (tmp_path / "case.toml").write_text(
            '[[controls]]\nvariable = "RHOT"\nregion = { x = [2000, 4000], y = [3000, 5000], '
            "z = [0, 100] }\n[model]\n"
            + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())
        )

    return write


def nodes_of_runs(folder):
    """Once the columns are seen to be right, one in each tile, and no scratch folder is left."""
    import h5py

    with h5py.File(folder / "out/jacobian.h5") as file:
        expected = 600**2 / 2 * np.eye(48)[[20, 21, 26, 27]]
        np.testing.assert_allclose(file["jacobian"][:], expected, atol=1e-6)
    assert not [path for path in folder.glob("wxctl-*") if path.is_dir()]
    assert not (folder / "out/failures").exists()
    return Counter((folder / "ledger").read_text().replace("node", "").splitlines())


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        pytest.param("mpiexec", "mpiexec", marks=pytest.mark.both_installs),
        ("srun", "srun"),
        ("srun", "mpiexec"),
    ],
)
def test_four_rank_runs_go_two_at_a_time_on_disjoint_nodes(cluster, case, tmp_path, outer, inner):
    case(ranks=4, launcher=inner)
    cluster(SUBMIT.format(f"--ranks 2 --launcher {outer}"), nodes=4, **PMIX)
    runs = nodes_of_runs(tmp_path)
    assert (set(runs), runs.total()) == ({"1 1 2 2", "3 3 4 4"}, 5)


def test_srun_with_pmix_starts_runs_on_every_node(cluster, case, tmp_path):
    case(ranks=2, launcher="srun")
    cluster(SUBMIT.format("--ranks 3"), nodes=3, **PMIX)
    assert set(nodes_of_runs(tmp_path)) == {"1 1", "2 2", "3 3"}


def test_a_bulk_job_spans_the_allocation(cluster, case, tmp_path):
    case(ranks=2, bulk=2)
    cluster(SUBMIT.format("--ranks 2"), nodes=2, **PMIX)
    assert nodes_of_runs(tmp_path) == {"1 1": 1, "1 1 2 2": 2}


def test_a_scratch_folder_on_each_nodes_own_disk_is_refused(cluster, case, tmp_path):
    case(ranks=4)
    own_disk = """printf '[farm]\\nshared_scratch = "%s"' "$TMPDIR" >>case.toml"""
    printed = cluster(own_disk + SUBMIT.format("--ranks 1"), nodes=2, **PMIX)
    assert "is another folder on node2; set shared_scratch" in printed
    assert not (tmp_path / "ledger").exists()


CHECKS = """
check="$PYTHON -m hpc_wxctl check case.toml"
salloc --nodes=1 --ntasks=2 $check || echo "status $?"
script -qec "srun --nodes=2 --ntasks=4 --pty sh -c 'test -t 0 && $check; true'" /dev/null
"""


def test_check_refuses_a_small_job_and_spans_a_larger_one_from_its_shell(cluster, case, tmp_path):
    case(ranks=4)
    printed = cluster(CHECKS, nodes=2, **PMIX)
    assert "model.ranks is 4, but this job has cores for 2, on 1 node" in printed
    assert "status 2" in printed
    assert "case.toml is valid" in printed
    assert set((tmp_path / "ledger").read_text().splitlines()) == {"node1 node1 node2 node2"}
