from dataclasses import replace

import numpy as np
import pytest

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.history.budget import Budget
from hpc_wxctl.history.index import History
from hpc_wxctl.store import runs


def warming(amount):
    return Run.of(Increment.of({"THETA": np.full((1, 1, 3), float(amount))}))


@pytest.fixture
def folder(tmp_path):
    """Runs that warm by 1 and 2 K have ended, one by 3 K has failed, and one by 4 K is waiting."""
    history = History(tmp_path)
    keys = [history.ask(warming(n), "trial", problem="ab"[n % 2]) for n in (1, 2, 3, 4)]
    history.record(keys[0], Result(np.array([10.0]), seconds=1))
    history.record(keys[1], Result(np.array([20.0]), seconds=1))
    history.fail(keys[2])
    return tmp_path


def outputs(history):
    entries = (history[key] for key, _ in history.used_for("trial"))
    return [entry.result.outputs[0] for entry in entries if entry.result]


def test_opening_a_history_reads_no_run(folder, monkeypatch):
    monkeypatch.setattr(runs, "_opened", None)
    history = History(folder)
    assert [key for key, _ in history.used_for("trial", problem="b")] == [
        warming(n).key for n in (1, 3)
    ]
    assert [entry.done for entry in history.values()] == [True, True, False, False]
    assert Budget(history, 10).left == 7


@pytest.mark.parametrize("kept", [0, 0.5, 0.97])
def test_finished_runs_are_found_again_if_the_index_is_lost_or_torn(folder, kept):
    index = folder / "index.jsonl"
    index.write_bytes(index.read_bytes()[: int(kept * index.stat().st_size)])
    History(folder).ask(warming(5), "later")
    history = History(folder)
    assert outputs(history) == [10, 20]
    assert history[warming(2).key].run.initial.key == warming(2).initial.key
    assert [key for key, _ in history.used_for("later")] == [warming(5).key]


@pytest.mark.parametrize("damage", [lambda data: data[:600], lambda data: data[:-1] + b"?"])
def test_a_damaged_run_is_owed_again(folder, damage):
    path = folder / f"{warming(1).key}.h5"
    path.write_bytes(damage(path.read_bytes()))
    history = History(folder)
    assert outputs(history) == [20]
    assert Budget(history, 10).spent == 2


def test_members_share_one_file_of_a_change(tmp_path):
    history = History(tmp_path)
    keys = {history.ask(replace(warming(1), member=name), "planning") for name in "abc"}
    assert (len(keys), len(list((tmp_path / "changes").iterdir()))) == (3, 1)


def test_a_run_that_serves_no_problem_of_the_case_is_not_counted(folder):
    assert Budget(History(folder), 10, lambda use: use.details["problem"] == "a").spent == 1


def test_a_later_index_is_refused_by_name(tmp_path):
    (tmp_path / "index.jsonl").write_text('{"format_version": 99}\n')
    with pytest.raises(InputError, match=r"index\.jsonl has format version 99"):
        History(tmp_path)
