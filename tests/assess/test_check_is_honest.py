import itertools
import os
from contextlib import suppress

import pytest
from ensembles import Ensemble

from hpc_wxctl.core.errors import Stopped
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study import opening
from hpc_wxctl.study.estimate import estimate
from hpc_wxctl.study.status import describe

HELD_OUT = ("member 4", "member 5")
METHODS = ("columns", "boxes", "ensemble", "adjoint", "guided")
FULL = bool(os.environ.get("WXCTL_FULL_TESTS"))  # every way of planning, which takes a minute


def measured_by(method, max_runs):
    if method == "columns":
        return {}
    guide = (
        {"guide": {"kind": "python", "object": "ensembles:Shower"}} if method == "guided" else {}
    )
    return {"search": {"method": method, "max_runs": max_runs}, **guide}


@pytest.mark.parametrize("count", [0, 4] if FULL else [0])
def test_on_pure_chaos_the_check_finds_no_effect(study, count):
    """Any change gives rain from the same distribution, yet refinement finds one that "works"."""
    verdicts, members = [], {"count": count, "hold_out": 16 if FULL else 6}
    for seed in range(20):
        study.out = study.out.with_name(f"seed-{seed}") if count else study.out
        found = study.run("Chaos", {"tolerance": 0.1}, members=members | {"seed": seed})
        verdicts.append(found.verdict)
    print(verdicts)
    assert verdicts.count("effect") <= 2


def test_on_a_smooth_model_the_same_check_finds_the_effect(study):
    members = {"count": 0, "hold_out": 6}
    assert study.run(members=members).verdict == "effect"


@pytest.mark.parametrize(
    ("method", "count"),
    [*itertools.product(METHODS, (0, 3))] if FULL else [("boxes", 0), ("guided", 3)],
)
def test_held_out_members_cannot_influence_the_answer(study, monkeypatch, method, count):
    """Not even when it is planned anew, with their runs in the history."""

    def planned(name, held_out, failing=()):
        monkeypatch.setattr(Ensemble, "held_out", held_out)
        study.out, study.made = study.out.with_name(name), []
        study.fails, answers = lambda run: run.member in failing and bool(run.initial.patches), []
        for cap, max_runs in ((0.9, 40), (0.85, 60)):
            problem, members = {"cap": cap, "tolerance": 0.02}, {"count": count, "hold_out": 2}
            found = study.run("Ensemble", problem, members=members, **measured_by(method, max_runs))
            answers.append(study.answer.changes["THETA"].tobytes())
        others = [run.key for run in study.made if run.member not in HELD_OUT]
        return (answers, others), found

    (mild, first), (wild, second) = planned("a", (1, 0.1)), planned("b", (2, 3), HELD_OUT[:1])
    assert mild == wild
    assert first.names == second.names == HELD_OUT
    assert first.amounts[0, 1] != second.amounts[0, 1]


def test_a_campaign_stopped_again_and_again_makes_no_run_twice(study):
    def stop_every_seventh(run):
        if next(ticks) % 7 == 0:
            study.made.pop()
            raise Stopped("killed")

    ticks, study.fails = itertools.count(1), stop_every_seventh
    keys = {"members": {"hold_out": 2}, **measured_by("adjoint", 30)}
    for study.width in (1, 3, 2) * 3:
        with suppress(Stopped):
            found = study.run("Ensemble", {"tolerance": 0.02}, **keys)
            break
    assert len({run.key for run in study.made}) == len(study.made) > 14
    assert (found.kind, found.failed) == ("unseen", ())
    planning = sum(run.member is not None and run.weights is None for run in study.made) - 6
    assert f"of those, on members: {planning} runs to plan and 6 to check" in describe(study.out)


def test_wxctl_check_counts_the_runs_that_members_then_take(study, monkeypatch):
    monkeypatch.setattr("hpc_wxctl.study.estimate.described", opening.described)
    said = estimate(study.case("Ensemble", members={"hold_out": 2}), None, Leader(), 1.0)
    study.run("Ensemble", members={"hold_out": 2})
    assert "3 to plan with; 2 held out, which take 6 runs" in said
    assert f"at most {len(study.made)}," in said


@pytest.mark.parametrize(
    ("change", "seen"),
    [({"spread": {"THETA": 0.101}}, 2), ({"length": {"y": 1501}}, 2), ({"seed": 1}, 0)],
)
def test_drawn_members_are_seen_by_their_random_numbers(change, seen, study):
    members = {"count": 2, "hold_out": 2, "spread": {"THETA": 0.1}}
    assert not study.run(members=members).seen
    assert len(study.run(members=members | change).seen) == seen
