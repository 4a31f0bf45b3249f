"""What the page, the log, summary.json and the API say of members."""

import numpy as np
import pytest

import hpc_wxctl as wx
from hpc_wxctl.outcome import effects
from hpc_wxctl.outcome.evidence import Evidence
from hpc_wxctl.report.rainfall import goal_figure


def members(*peaks, **keys):
    """Four members that peak at 10 mm under `cap = 0.8`: controlled, then with any placebo."""
    amounts = np.array([[10.0] * 4, *peaks])
    outputs = np.where(np.arange(6) == 3, amounts[..., None], 1.0)
    misses = np.maximum(amounts - 8, 0) / 2
    placebo = {"placebo": outputs[2], "placebo_misses": misses[2]} if peaks[1:] else {}
    about = (np.full(4, 2.0), misses[1], "peak", amounts)
    return Evidence(tuple("abcd"), *outputs[:2], *about, **placebo | keys)


CHECKED = members([7.8, 8, 8.4, 7.8], [10.1, 9.9, 10, 10])
PLANNED = {"planned": members([7.5, 7.9, 8, 7]), "margin": 0.25, "verified_miss": 0.0}


def test_the_first_lines_answer_both_questions(outcome_of, words_of):
    opening = words_of(outcome_of(PLANNED | {"held_out": CHECKED})).partition("Without control")[0]
    assert "1 of 1 goal met; on 3 of 4 unseen members p0 : The goal was met on 3 of 4" in opening
    assert "cut by 20.0% (95% interval 15.5 to 24.5%)" in opening
    assert "met the goal on 0 and cut the peak by 0.0% (95% interval −1.3 to 1.3%)" in opening
    assert "checked" not in opening


def test_the_heading_of_several_answers_counts_those_that_passed(outcome_of, words_of):
    passed = members([7.8, 7.9, 8, 7.9], [10] * 4)
    outcome = outcome_of(*(PLANNED | {"held_out": each} for each in (CHECKED, passed, None)))
    assert "3 of 3 goals met; 1 of 2 passed the check on held-out members" in words_of(outcome)


def test_a_planned_answer_names_its_members_its_margin_and_the_state_shown(outcome_of, words_of):
    outcome = outcome_of(PLANNED)
    for text in (words_of(outcome), "\n".join(effects.log_lines(outcome))):
        assert "for all of 4 planned members, aiming inside it by a margin of 25%" in text
        assert "wasn't checked on unseen members" in text
        assert "set hold_out" in text
        assert "unperturbed" in text
    assert effects.judge(outcome, outcome.answers[0]).words == "Met on the planned members"
    assert "Unperturbed state" in goal_figure(outcome, outcome.answers).texts[0].get_text()


def test_only_the_answers_that_were_not_checked_are_called_so(outcome_of):
    [said] = effects.unchecked(outcome_of({"held_out": CHECKED}, {}, {"status": "infeasible"}))
    assert said.startswith("This answer (p1) wasn't checked")
    assert "count = 0" in said


@pytest.mark.parametrize(
    ("check", "expected"),
    [
        (members([7.8, 7.9, 8, 7.9], [10] * 4), []),
        (CHECKED, ["The goal was not met on 1 of 4 unseen members."]),
        (members([7.8, 8, 8.4, 7.8], [10] * 4, across="mean", miss=0.0), []),
        (
            members([8.4, 8, 8.4, 8], [8, 8.4, 8.4, 8], across=0.5, miss=0.2),
            [
                "The goal was not met for a share of 0.5 of 4 unseen members.",
                "The effect can't be told from the placebo's.",
            ],
        ),
    ],
)
def test_a_check_that_goes_against_the_answer_is_a_warning(outcome_of, check, expected):
    outcome = outcome_of({"held_out": check, "verified_miss": 0.0})
    assert effects.warnings(outcome, outcome.answers[0]) == expected
    log = "\n".join(effects.log_lines(outcome))
    assert [log.count(line) for line in expected] == [1] * len(expected)


def test_each_members_figures_reach_the_summary_and_the_api(outcome_of, words_of, tmp_path):
    failed = members([7.8, np.nan, 8.4, 7.8], [10.2, 10, 10, 10])
    assert "Runs kept failing for b" in words_of(outcome_of(PLANNED | {"held_out": failed}, {}))
    answer, plain = wx.open_results(tmp_path).values()
    entry = answer.summary["held_out"]
    assert entry["misses"] == pytest.approx([0, None, 0.2, 0])
    assert entry["placebo_misses"] == pytest.approx([1.1, 1, 1, 1])
    third = answer.held_out.sel(member="c")
    assert (third.controlled.sel(y=1750).item(), third.cuts) == pytest.approx((8.4, 0.16))
    assert set(answer.planned) == {"uncontrolled", "controlled", "misses", "cuts"}
    assert "met on 2 of 4 unseen members" in repr(answer)
    assert (plain.held_out, plain.summary["held_out"]) == (None, None)
