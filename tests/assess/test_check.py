import json

import numpy as np
import pytest
from ensembles import SHAPE, Shower

from hpc_wxctl.core.errors import InputError

CHECK = {"count": 0, "hold_out": 4, "spread": {"THETA": 0.05}}


def heat(run):
    return run.added_to("THETA", np.zeros(SHAPE))


def answer(study):
    return study.answer.changes["THETA"][0]


def summary(study):
    return json.loads((study.out / "summary.json").read_text())


def test_each_member_is_run_uncontrolled_controlled_and_with_a_placebo(study):
    found = study.run(members=CHECK)
    noise = np.array([heat(run) for run in study.made[-12:-8]])
    controlled, placebos = (np.array([*map(heat, study.made[n::2])]) for n in (-8, -7))
    np.testing.assert_allclose(controlled - noise, [answer(study)] * 4, atol=1e-12)
    sizes = np.linalg.norm((placebos - noise).reshape(4, -1), axis=1)
    np.testing.assert_allclose(sizes, np.linalg.norm(answer(study)))

    before, after, placebo = (
        np.array([Shower().run({"THETA": 300 + each}).max() for each in states])
        for states in (noise, controlled, placebos)
    )
    np.testing.assert_allclose(found.misses, np.maximum(after / before - 0.9, 0) / 0.1, atol=1e-9)
    np.testing.assert_allclose(found.placebo_misses, np.maximum(placebo / before - 0.9, 0) / 0.1)
    assert found.cut.value == pytest.approx(1 - after.mean() / before.mean())
    assert summary(study)["runs"] == len(study.made)


@pytest.mark.parametrize("method", ["boxes", "adjoint"])
def test_a_spent_campaign_says_what_its_check_needs_and_is_not_planned_anew(study, method):
    strict = {"tolerance": 0.0}
    study.run(problem=strict, search={"max_runs": 12, "method": method})
    spent, before = len(study.made), answer(study)
    with pytest.raises(InputError, match=f"takes 12 runs. Raise it to {spent + 12},"):
        study.run(problem=strict, search={"max_runs": 12, "method": method}, members=CHECK)
    for _ in range(2):
        search = {"max_runs": spent + 12, "method": method}
        found = study.run(problem=strict, search=search, members=CHECK)
        assert len(study.made) == spent + 12
    np.testing.assert_array_equal(answer(study), before)
    assert found.kind == "unseen"


def test_too_few_runs_for_the_check_are_refused_before_any(study):
    with pytest.raises(InputError, match="Raise it to 27 to plan with 15 runs"):
        study.run(search={"max_runs": 15}, members=CHECK)
    assert study.made == []


def test_members_are_no_longer_unseen_after_planning_anew_until_others_are_drawn(study):
    keys = {"search": {"max_runs": 50, "method": "adjoint"}, "members": CHECK}
    assert study.run(**keys).seen == ()
    found = study.run(problem={"cap": 0.85}, **keys)
    assert "These members are no longer unseen" in found.warnings[0]
    keys["members"] = CHECK | {"hold_out": 5}
    assert study.run(problem={"cap": 0.85}, **keys).seen == found.names
    keys["members"] = CHECK | {"seed": 1}
    assert study.run(problem={"cap": 0.85}, **keys).seen == ()


def test_a_replaced_answers_check_still_counts_against_max_runs(study):
    for most in (20, 32):
        study.run(search={"max_runs": most, "method": "ensemble"}, members=CHECK)
        assert len(study.made) <= most
    assert "no longer unseen" in study.answer.held_out.warnings[0]


def test_a_member_that_keeps_failing_is_named_and_tried_again_by_the_next_job(study, caplog):
    study.run(search={"max_runs": 20, "method": "adjoint"})
    first, keys = len(study.made), {"search": {"max_runs": 32, "method": "adjoint"}}
    study.fails = lambda run: len(study.made) - first in (2, 8)  # one uncontrolled, one placebo
    found = study.run(members=CHECK, **keys)
    assert found.failed == ("held-out member 2", "held-out member 3")
    assert "of 4 unseen members. Their mean peak, leaving out 2 that failed" in found.findings[0]
    assert "kept failing: held-out member 3: the sky fell" in caplog.text
    assert study.run(members=CHECK, **keys).failed == ()
    assert len(study.made) - first == 12 + 2


@pytest.mark.parametrize(
    ("goal", "words", "amount"),
    [
        ({"total_floor": 1.05}, "total was raised", np.sum),
        ({"cap": 0.9, "mask": [0, 0, 0, 0, 1, 1]}, "peak was cut", lambda rain: rain[4:].max()),
        ({"reference": 0.9}, "violation was cut", lambda rain: 0.1 * rain.max()),
    ],
)
def test_the_cut_is_of_what_the_goal_is_to_change(study, goal, words, amount):
    search = {"max_runs": 22, "method": "adjoint"}
    found = study.run(problem={"cap": None, **goal}, search=search, members=CHECK | {"hold_out": 2})
    assert words in found.findings[0]
    np.testing.assert_allclose(found.amounts[0], [*map(amount, found.uncontrolled)])
