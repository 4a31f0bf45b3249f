import os

import pytest

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.farm.allocation import allocation, idle_nodes


@pytest.fixture
def pbs_job(tmp_path):
    def variables(lines, **others):
        (tmp_path / "nodes").write_text("\n".join(lines))
        return others | {"PBS_NODEFILE": str(tmp_path / "nodes")}

    return variables


def test_slurms_nodes_come_with_their_own_counts():
    job = {"SLURM_JOB_NODELIST": "a,b,c,d", "SLURM_JOB_CPUS_PER_NODE": "48(x2),4,16"}
    assert allocation(job, 1, 1) == {"a": 48, "b": 48, "c": 4, "d": 16}


@pytest.mark.parametrize(
    ("lines", "ranks", "variables", "expected"),
    [
        ("aaaabbbb", 4, {}, 4),  # Torque's nodes=2:ppn=4
        ("aaaabbbb", 8, {}, 4),
        ("ab", 1, {}, 48),  # a line for each node
        ("aabb", 4, {"NCPUS": "2"}, 4),  # select=4:ncpus=2:mpiprocs=1
        ("a" * 12 + "b" * 12, 24, {"NCPUS": "48"}, 48),  # select=2:ncpus=48:mpiprocs=12
        ("a" * 12 + "b" * 12, 1, {"NCPUS": "48"}, 48),
        ("aaaabbbb", 8, {"NCPUS": "1"}, 4),  # select=2:ncpus=4:mpiprocs=4:ompthreads=1
    ],
)
def test_a_line_of_the_pbs_node_file_is_a_core_a_rank_or_a_node(
    pbs_job, lines, ranks, variables, expected
):
    assert allocation(pbs_job(lines, **variables), ranks, 48) == {"a": expected, "b": expected}


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ("    exec_host = a/0*8+a/1\n\t*8+b/0\n    Hold_Types = n", {"a.site": 16, "b.site": 1}),
        ("qstat: cannot connect to server", {"a.site": 8, "b.site": 4}),
    ],
)
def test_a_pbs_server_that_answers_is_believed(pbs_job, tmp_path, monkeypatch, answer, expected):
    (tmp_path / "qstat").write_text(f"#!/bin/sh\necho '{answer}'\n")
    (tmp_path / "qstat").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    job = pbs_job(["a.site", "a.site", "b.site"], NCPUS="8", PBS_JOBID="7")
    assert allocation(job, 1, 48) == expected


def test_an_allocation_that_cannot_be_read_is_named(tmp_path):
    with pytest.raises(InputError, match=r"which nodes this job has.*absent"):
        allocation({"PBS_NODEFILE": str(tmp_path / "absent")}, 1, 1)


def test_idle_nodes_are_counted_under_every_scheduler(pbs_job):
    for job in (
        pbs_job("aabbc"),
        {"SLURM_JOB_NUM_NODES": "3"},
        {"SLURM_JOB_CPUS_PER_NODE": "4(x2),2"},
        {"PJM_NODE": "3"},
        {"NHOSTS": "3"},
        {"LSB_MCPU_HOSTS": "a 4 b 4 c 4"},
    ):
        assert (
            idle_nodes(job, ["a", "a.site", "b"]) == "this job has 3 nodes but uses only 2 (a, b)"
        )
        assert idle_nodes(job, ["a-ib", "b-ib", "c-ib"]) is None
    assert idle_nodes({}, ["a"]) is None
