import heapq
from unittest.mock import Mock

import pytest

from hpc_wxctl.core.errors import RunFailed
from hpc_wxctl.farm.manager import SICK_STREAK, Manager, Report
from hpc_wxctl.farm.progress import Progress


def manager_of(tasks, ranks, batch=1):
    progress = Progress("test", tasks, 0, lambda tally: None)
    return Manager(Mock(), range(tasks), range(ranks), batch, 1, progress)


def order_after(manager, report, rank=0):
    orders = []
    manager.hear(rank, report, lambda _, order: orders.append(order))
    return [task for _, task in orders[0]]


def test_ten_thousand_ranks_get_each_task_once_in_few_messages_and_end_together():
    ranks, tasks, seconds = 10_000, 1_000_000, 1.0
    manager = manager_of(tasks, ranks)
    clock = [(0.0, rank, []) for rank in range(ranks)]
    dealt, messages, ends = [], 0, []
    while clock:
        now, rank, done = heapq.heappop(clock)
        report = Report([(task, None) for task in done], seconds * len(done), idle=True)
        messages += 1
        if order := order_after(manager, report, rank):
            dealt += order
            heapq.heappush(clock, (now + seconds * len(order), rank, order))
        else:
            ends.append(now)
    assert sorted(dealt) == list(range(tasks))
    assert messages < tasks / 4
    assert max(ends) - min(ends) <= seconds


@pytest.mark.parametrize(("tasks", "expected"), [(100, 8), (6, 3)])
def test_a_batch_is_as_large_as_the_model_likes_unless_a_rank_would_idle(tasks, expected):
    assert len(order_after(manager_of(tasks, 2, batch=8), Report(idle=True))) == expected


@pytest.mark.parametrize(
    ("named", "orders"),
    [
        (True, [[0, 1, 2, 3], [2], [0, 1, 3]]),
        (False, [[0, 1, 2, 3], [0, 1], [2, 3], [2], [2], [3]]),
    ],
)
def test_only_the_culprit_of_a_failed_batch_is_blamed(named, orders):
    manager, report, given = manager_of(4, 1, batch=4), Report(idle=True), []
    while order := order_after(manager, report):
        given.append(order)
        report = Report(idle=True)
        if 2 in order:
            report.blame(order, RunFailed("crash", member=order.index(2) if named else None))
        else:
            report.done = [(task, None) for task in order]
    assert given == orders
    assert (list(manager.failures), manager.progress.tally.done) == ([2], 3)


def play(manager, ranks, fails):
    """The attempts as (rank, task), where a run takes a second and a failure next to no time."""
    clock, attempts = [(0.0, rank, Report(idle=True)) for rank in range(ranks)], []
    orders = []
    while clock:
        now, rank, report = heapq.heappop(clock)
        manager.hear(rank, report, lambda *order: orders.append(order))
        tasks = [task for to, order in orders if to == rank for task, _ in order]
        orders.clear()
        attempts += [(rank, task) for task in tasks]
        done = [(task, None) for task in tasks if not fails(rank, task)]
        failed = [(task, RunFailed("crash")) for task in tasks if fails(rank, task)]
        if tasks:
            report = Report(done, len(done), failed, idle=True)
            heapq.heappush(clock, (now + len(done) + 0.01, rank, report))
    return attempts


def test_a_sick_node_costs_no_task_and_is_sent_home():
    manager = manager_of(1000, 8)
    attempts = play(manager, 8, fails=lambda rank, task: rank >= 4)
    assert manager.failures == {}
    assert manager.progress.tally.done == 1000
    assert sum(rank >= 4 for rank, _ in attempts) == 4 * SICK_STREAK


def test_tasks_that_fail_anywhere_are_blamed_and_the_ranks_are_kept():
    manager = manager_of(1000, 4)
    attempts = play(manager, 4, fails=lambda rank, task: task % 3 == 0)
    assert sorted(manager.failures) == list(range(0, 1000, 3))
    assert len(attempts) == 1000 + len(manager.failures)
    assert {rank for rank, _ in attempts[-20:]} == {0, 1, 2, 3}


@pytest.mark.parametrize("ranks", [1, 50])
def test_a_list_in_which_everything_fails_is_given_up_early(ranks):
    manager = manager_of(100_000, ranks)
    attempts = play(manager, ranks, fails=lambda rank, task: True)
    assert "failures in a row" in str(manager.trouble)
    assert len(attempts) < 20 + 10 * ranks
