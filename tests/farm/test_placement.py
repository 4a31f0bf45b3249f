import logging
import os
import random
from collections import Counter

import pytest

from hpc_wxctl.case.farm import ProgramSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.farm.placement import divide, place, warn_of_idle_nodes
from hpc_wxctl.parallel.ranks import ALONE


def spelled(placed):
    return {rank: "".join(hosts) for rank, hosts in placed.items()}


@pytest.mark.parametrize(
    ("cores", "homes", "processes", "expected"),
    [
        ("2222", "abcd", 4, {0: "aabb", 2: "ccdd"}),
        ("2222", "aabbccdd", 4, {0: "aabb", 4: "ccdd"}),
        ("2222", "ab", 4, {0: "aacc", 1: "bbdd"}),
        ("222", "abc", 4, {0: "aabb"}),
        ("44", "ab", 6, {0: "aaabbb"}),
        ("13", "ab", 4, {0: "abbb"}),
        ("44", "aaabbb", 2, {0: "", 1: "", 3: "", 4: ""}),
        ("422", "abc", 4, {0: "", 1: "bbcc"}),
        ("22", "L", 4, {0: "aabb"}),
        ("22", "L", 2, {0: "aa"}),
    ],
)
def test_a_run_stays_on_its_ranks_node_or_takes_whole_nodes(cores, homes, processes, expected):
    slots = dict(zip("abcd", map(int, cores), strict=False))
    assert spelled(divide(slots, homes, processes)) == expected


def test_no_core_is_taken_twice_and_nodes_that_are_spanned_are_not_shared():
    draw = random.Random(0)
    for _ in range(1000):
        slots = Counter({node: draw.randint(1, 6) for node in "abcdef"[: draw.randint(1, 6)]})
        homes = draw.choices(list(slots), k=draw.randint(1, 12))
        processes = draw.randint(1, slots.total())
        placed = divide(slots, homes, processes)
        runs = [hosts or (homes[rank],) * processes for rank, hosts in placed.items()]
        taken = Counter(node for run in runs for node in run)
        assert 0 in placed
        assert taken <= slots
        for rank, run in zip(placed, runs, strict=True):
            assert (len(run), run[0]) == (processes, homes[rank])
            assert len(set(run)) == 1 or all(taken[node] == run.count(node) for node in run)


@pytest.fixture
def job_of_two_small_nodes(monkeypatch):
    job = {"SLURM_JOB_NODELIST": "a,b", "SLURM_JOB_CPUS_PER_NODE": "2(x2)", "SLURMD_NODENAME": "a"}
    monkeypatch.setattr(os, "environ", job)
    return job


def test_one_rank_in_a_job_spans_its_nodes(job_of_two_small_nodes):
    assert spelled(place(ALONE, ProgramSettings(ranks=4))) == {0: "aabb"}
    assert spelled(place(ALONE, ProgramSettings(ranks=2, bulk=2))) == {0: "aabb"}
    job_of_two_small_nodes["OMP_NUM_THREADS"] = "2"
    assert spelled(place(ALONE, ProgramSettings(ranks=2))) == {0: "ab"}


@pytest.mark.parametrize(
    ("hosts", "warned"), [((), True), (("a", "a"), True), (("a", "b"), False), (None, False)]
)
def test_a_job_whose_runs_leave_a_node_idle_says_so(job_of_two_small_nodes, caplog, hosts, warned):
    with caplog.at_level(logging.WARNING):
        warn_of_idle_nodes(ALONE, {0: hosts})
    assert ("has 2 nodes but uses only 1 (a), and leaves the rest idle" in caplog.text) == warned


@pytest.mark.parametrize(
    ("keys", "threads", "message"),
    [
        ({"ranks": 6}, "1", "model.ranks is 6, but this job has cores for 4, on 2 nodes"),
        ({"ranks": 2, "bulk": 3}, "1", "model.ranks × model.bulk is 6"),
        ({"ranks": 4}, "2", "cores for 2"),
    ],
)
def test_a_run_that_the_job_cannot_hold_is_refused(job_of_two_small_nodes, keys, threads, message):
    job_of_two_small_nodes["OMP_NUM_THREADS"] = threads
    with pytest.raises(InputError, match=message):
        place(ALONE, ProgramSettings(**keys))
