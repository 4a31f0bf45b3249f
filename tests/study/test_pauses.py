"""The uncontrolled run with its pauses is compared once with an unbroken one."""

import json

import numpy as np
import pytest
from fading_model import RATES, Fading

from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study import stages
from hpc_wxctl.study.estimate import estimate

CONTROLS = [{"variable": "THETA", "times": [0, 300], "region": {"z": [0, 300]}}]
CASE = {"model": "fading_model:Fading", "controls": CONTROLS}


@pytest.fixture
def loses(monkeypatch):
    """loses(shares) makes the model lose those shares of each output's rain after a restart."""

    def patch(shares):
        whole = Fading.advance

        def advance(self, state, start, end):
            state, rain = whole(self, state, start, end)
            return state, rain - bool(start) * np.array(shares) * RATES * (end - start)

        monkeypatch.setattr(Fading, "advance", advance)

    return patch


def notes(study):
    return " ".join(json.loads((study.out / "summary.json").read_text())["notes"])


def unbroken_runs(study):
    return sum(300 not in run.increments for run in study.made)


def test_a_lossy_restart_is_named_and_tested_only_once(study, loses, caplog):
    loses(0.75)  # of the 600 s after the pause, so half of all
    for _ in range(2):
        study.run(**CASE)
        assert "has 4 mm with pauses and 8 mm without" in notes(study)
    assert unbroken_runs(study) == 1
    assert "Pausing the model" in caplog.text


@pytest.mark.parametrize(("south", "named"), [(False, False), (True, True)])
def test_a_small_loss_matters_only_beside_a_small_goal(study, loses, south, named):
    loses([0.03, 0, 0])  # 0.04 mm of the southern 2 mm, where the peak is 8 mm
    study.run(problem={"region": {"y": [0, 100]}} if south else {}, **CASE)
    assert ("distance to a goal differs by 20%" in notes(study)) == bool(notes(study)) == named


def test_a_folder_that_was_finished_without_the_comparison_gets_no_new_run(study, loses):
    loses(0.75)
    study.run(**CASE)
    (study.out / "solves/unbroken.npz").unlink()
    study.made.clear()
    study.run(**CASE)
    assert (study.made, notes(study)) == ([], "")


def test_a_search_is_the_same_and_leaves_the_comparison_only_a_spare_run(study, loses, monkeypatch):
    loses(0.75)
    case = CASE | {"search": {"max_runs": 12}, "problem": {"cap": 0.99}}
    with monkeypatch.context() as patch:
        patch.setattr(stages, "compare_pauses", lambda *_, **__: ())
        study.run(**case)
    alone, study.made, study.out = [run.key for run in study.made], [], study.out / "again"
    study.run(**case)
    assert [run.key for run in study.made if run.increments] == alone
    assert len(study.made) == len(alone) + 1 <= 12
    assert "4 mm with pauses" in notes(study)


def test_check_compares_what_max_runs_left_no_run_for(study, loses):
    loses(0.75)
    case = CASE | {"search": {"method": "ensemble", "max_runs": 8}}
    study.run(**case)
    assert len(study.made) == 8
    assert "has not been tested" in notes(study)
    estimate(study.case(**case), study.out, Leader(), None)
    study.run(**case)
    assert len(study.made) == 9 + 3  # the last test the wiring
    assert "4 mm with pauses" in notes(study)


def test_a_comparison_that_fails_does_not_cost_the_answer(study):
    study.fails = lambda run: not run.increments
    study.run(**CASE)
    assert study.answer.status == "verified"
    assert "tests the model's pauses failed: the sky fell" in notes(study)
