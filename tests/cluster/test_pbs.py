"""Scripts as they are printed, from an ordinary user, on a real OpenPBS of several nodes."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from hpc_wxctl.parallel.launch import outside_job

pytestmark = pytest.mark.parallel

WITH_PBS = Path(__file__).parents[3] / "shared" / "tools" / "with-pbs"
AS_USER = 'chown -R user . && exec runuser -u user -- env PATH="$PATH" bash -ec "$0"'
SCRIPT = '"$PYTHON" -m hpc_wxctl jobscript case.toml --out out --scheduler pbs {} >job.sh\n'
WAIT = "\nwhile [[ $(qselect) ]]; do sleep 1; done; qstat -xf >jobs\n"
WRAPPER_FIRST = "PATH=$PBS_EXEC/bin:$PATH\n"
NOTE_RUNS = """
class Linear(Linear):
    def run(self, state):
        with open(os.environ["LEDGER"] + "-nodes", "a") as file:
            print(os.uname().nodename, os.environ["TMPDIR"], file=file)
        return super().run(state)
"""


@pytest.fixture
def tmp_path():
    """A folder that the cluster's user can reach, unlike pytest's own."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.fixture
def pbs(tmp_path):
    """pbs(commands, ...) runs them on the login host, and returns the log of each job."""
    if not (os.getenv("PBS_EXEC") and WITH_PBS.exists() and os.geteuid() == 0):
        pytest.skip("needs an OpenPBS in PBS_EXEC, root and ../shared/tools/with-pbs")

    def run(commands, ssh=False, setup="", **variables):
        env = outside_job(os.environ) | {"PYTHON": sys.executable, "LEDGER": f"{tmp_path}/ledger"}
        if ssh and not shutil.which("sshd"):
            pytest.skip("needs sshd")
        if not ssh:
            env["PATH"] = path_without("sshd", tmp_path / "programs")
        start = ["bash", WITH_PBS, "timeout", "900", "sh", "-ec", setup + AS_USER, commands + WAIT]
        subprocess.run(start, cwd=tmp_path, env=env | variables, check=True)
        logs = sorted(tmp_path.glob("wxctl.o*"), key=lambda log: int(log.suffix[2:]))
        print(*(texts := [log.read_text() for log in logs]), sep="\n")
        return texts

    return run


def path_without(program, links):
    """PATH, with each folder that holds the program replaced by links to the rest."""
    links.mkdir()
    folders = [Path(folder) for folder in os.get_exec_path()]
    holders = [folder for folder in folders if (folder / program).exists()]
    for name, path in {path.name: path for folder in holders for path in folder.iterdir()}.items():
        if name != program:
            (links / name).symlink_to(path)
    return os.pathsep.join(str(links if folder in holders else folder) for folder in folders)


@pytest.mark.parametrize("ssh", [False, True], ids=["no ssh", "ssh"])
@pytest.mark.parametrize("first", ["", WRAPPER_FIRST], ids=["the MPI's mpiexec", "PBS's mpiexec"])
def test_a_campaign_goes_on_over_several_jobs_on_every_node(pbs, linear_case, tmp_path, ssh, first):
    with (tmp_path / "model.py").open("a") as model:
        model.write(NOTE_RUNS)
    linear_case.path.write_text(linear_case.path.read_text().replace('scratch = "scratch"', ""))
    flags = "--ranks 3 --cores-per-node 1 --time 00:02:00"
    *stopped, last = pbs(first + SCRIPT.format(flags) + "qsub job.sh", ssh, SLEEP="11")
    assert "reached the deadline" in stopped[0]
    assert "report.html" in last
    assert "idle" not in "".join([*stopped, last])
    runs = [line.split() for line in (tmp_path / "ledger-nodes").read_text().splitlines()]
    assert {node for node, _ in runs} == {"node1", "node2", "node3"}
    assert all("/pbs." in scratch for _, scratch in runs)  # inside the job's own $TMPDIR
    np.testing.assert_allclose(linear_case.jacobian, linear_case.true_jacobian, atol=1e-10)


@pytest.mark.parametrize(
    ("runs", "ranks", "ssh", "first"),
    [(1, 3, False, WRAPPER_FIRST), (1, 3, True, ""), (2, 2, False, "")],
    ids=["no ssh and PBS's mpiexec", "ssh", "two at once"],
)
def test_scale_rm_spans_nodes(pbs, wxctl, scale_rm, shared_data, tmp_path, runs, ranks, ssh, first):
    shutil.copytree(shared_data / "bubble-3d-2x2", tmp_path / "data")
    config = tmp_path / "data/run/run.conf"
    config.write_text(config.read_text().replace("TIME_DURATION = 30.D0", "TIME_DURATION = 5.D0"))
    (tmp_path / "scale").write_text(f'#!/bin/sh\nhostname >>{tmp_path}/nodes\nexec {scale_rm} "$@"')
    (tmp_path / "scale").chmod(0o755)
    case = (
        '[[controls]]\nvariable = "QR"\nstep = 1e-3\n'
        "region = { x = [4000, 6000], y = [9000, 10000], z = [0, 500] }\n"
        '[model]\nkind = "scale-rm"\nconfig = "data/run/run.conf"\n'
    )
    (tmp_path / "one.toml").write_text(f'{case}executable = "{scale_rm}"')
    (tmp_path / "case.toml").write_text(f'{case}executable = "./scale"\nranks = {ranks}')
    wxctl("jacobian", tmp_path / "one.toml", "--out", tmp_path / "one")
    commands = first + SCRIPT.format(f"--ranks {runs} --cores-per-node 1 --time 00:15:00")
    nodes = runs * ranks
    [log] = pbs(commands + "qsub job.sh", ssh, NODES=str(nodes))
    assert "columns: 2 of 2 done" in log
    started = (tmp_path / "nodes").read_text().split()
    assert (set(started), len(started)) == ({f"node{n + 1}" for n in range(nodes)}, 3 * ranks)
    with (
        h5py.File(tmp_path / "out/jacobian.h5") as ours,
        h5py.File(tmp_path / "one/jacobian.h5") as one,
    ):
        assert one["jacobian"][:].max() > 1
        np.testing.assert_allclose(ours["jacobian"][:], one["jacobian"][:], atol=1e-6)


def test_where_a_job_may_not_submit_the_chain_that_it_advises_finishes(pbs, linear_case):
    commands = SCRIPT.format("--ranks 3 --time 00:01:30") + "qsub job.sh" + WAIT
    commands += SCRIPT.format("--ranks 3 --time 00:10:00")
    commands += "unset SLEEP; eval \"$(grep -h afterany wxctl.o* | sed 's/seq 10/seq 2/')\""
    first, *chained = pbs(commands, setup="rm /etc/hosts.equiv; ", SLEEP="11")
    assert "Bad UID" in first
    assert len(chained) == 2
    assert "report.html" in chained[-1]
    np.testing.assert_allclose(linear_case.jacobian, linear_case.true_jacobian, atol=1e-10)


BY_HAND = """qsub -N wxctl -V -j oe -l select=2:ncpus=4:mpiprocs=2+2:ncpus=2 <<'END'
cd "$PBS_O_WORKDIR"
"$PYTHON" -c 'import os, hpc_wxctl.farm.allocation as a; print(a.allocation(os.environ, 6, 48))'
mpiexec -n 2 "$PYTHON" -m hpc_wxctl doctor
mpiexec -n 2 "$PYTHON" -m hpc_wxctl jacobian case.toml --out out
END"""


def test_a_job_knows_its_cores_and_says_when_it_leaves_nodes_idle(pbs, linear_case):
    [log] = pbs(BY_HAND, CPUS="4")
    assert "{'node1': 4, 'node2': 4, 'node3': 4}" in log
    assert "3 nodes but uses only 1 (node1), so the rest were not tried" in log
    assert "3 nodes but uses only 1 (node1), and leaves the rest idle" in log
