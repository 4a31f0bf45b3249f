import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hpc_wxctl.outcome.evidence import Estimate, Evidence


def peaks(before, after, placebo, **keys):
    """Members of one output each, under `cap = 0.9`."""
    amounts = np.array([before, after, placebo], dtype=float)
    with np.errstate(invalid="ignore"):
        misses = np.maximum(amounts[1:] / amounts[0] - 0.9, 0) / 0.1
    outputs = dict(zip(("uncontrolled", "controlled", "placebo"), amounts[..., None], strict=True))
    return Evidence(
        tuple(f"m{n}" for n in range(len(before))),
        violations=0.1 * amounts[0],
        misses=misses[0],
        placebo_misses=misses[1],
        quantity="peak",
        amounts=amounts,
        **outputs | keys,
    )


def test_the_interval_is_students_if_the_members_are_equally_wet():
    gains = np.array([0.3, 0.5, 0.9, 0.4, 0.7])
    expected = stats.t.interval(0.95, 4, gains.mean(), stats.sem(gains))
    found = Estimate.of_ratio(gains, np.full(5, 5.0))
    assert found == pytest.approx((0.56 / 5, expected[0] / 5, expected[1] / 5))


def test_the_ends_of_the_interval_are_the_ratios_that_a_t_test_just_rejects():
    random = np.random.default_rng(0)
    sizes = random.uniform(2, 9, 8)
    gains = 0.1 * sizes + random.normal(0, 0.2, 8)
    for end in Estimate.of_ratio(gains, sizes)[1:]:
        assert stats.ttest_1samp(gains - end * sizes, 0).pvalue == pytest.approx(0.05)


def test_the_mean_of_the_members_means_is_named_once():
    evidence = replace(peaks([10] * 3, [9] * 3, [10] * 3), quantity="mean")
    assert "Their mean was cut by 10.0%" in evidence.findings[0]


def test_the_first_lines_answer_both_questions():
    evidence = peaks([10] * 4, [8.8, 9.01, 9.2, 8.99], [10.1, 9.9, 10, 10], tolerance=0.02)
    assert evidence.findings == [
        "The goal was met on 3 of 4 unseen members. Their mean peak was cut by 10.0% "
        "(95% interval 7.4 to 12.6%).",
        "A placebo, a random change of the same size and smoothness, met the goal on 0 and cut "
        "the peak by 0.0% (95% interval −1.3 to 1.3%).",
        "The effect is greater than the placebo's.",
    ]
    assert evidence.warnings == []


@pytest.mark.parametrize(
    ("after", "placebo", "verdict"),
    [
        ([8.9, 9.1, 9.0, 8.8], [9.0, 9.0, 8.9, 8.9], "placebo"),  # any change cuts the peak
        ([10.1, 9.9, 10, 10], [12, 12.1, 11.9, 12], "none"),  # the placebo only does harm
        ([11, 11.1, 10.9, 11], [10, 10, 10, 10], "worse"),
        ([10.8, 10.9, 10.7, 10.8], [12, 12.1, 11.9, 12], "harm"),
        ([10.8, 10.9, 10.7, 10.8], [10.9, 10.8, 10.8, 10.7], "harm"),
        ([10 - 1e-12] * 4, [10] * 4, "placebo"),
        ([9, 7, 5, 3], [9.5, 7.5, 5.5, 3.6], "none"),
        ([9, 8, 7, 6.5], [9.5, 8.5, 7.5, 7.1], "effect"),  # seen only in pairs
        ([9, np.nan, np.nan, np.nan], [10] * 4, "open"),
    ],
)
def test_an_effect_must_beat_both_the_placebo_and_doing_nothing(after, placebo, verdict):
    assert peaks([10] * 4, after, placebo).verdict == verdict


def test_an_answer_that_raises_the_rain_does_harm_whatever_the_placebo_does():
    after = [10.8, 10.9, 10.7, 10.8]  # the standard error is 0.0408, and Student's t is 3.18
    first, placebo, last = peaks([10] * 4, after, [12] * 4).findings
    assert "mean peak was raised by 8.0% (95% interval 6.7 to 9.3%)" in first
    assert "raised the peak by 20.0%" in placebo
    assert last == "The answer does harm: it raises the members' peak."
    assert peaks([10] * 4, after, [10] * 4).conclusion.endswith("and does worse than the placebo.")


def test_a_member_that_failed_is_named_and_not_met_and_the_mean_says_so():
    evidence = peaks([10] * 4, [9, np.nan, 8, 8.5], [10] * 4)
    assert "met on 3 of 4" in evidence.findings[0]
    assert "leaving out 1 that failed, was cut by 15.0%" in evidence.findings[0]
    assert "kept failing for m1." in evidence.warnings[0]
    assert json.loads(json.dumps(evidence.summary()))["failed"] == ["m1"]


def test_a_member_with_no_rain_is_named_and_leaves_the_cut_as_it_is():
    evidence = peaks([10, 0, 5, 8], [9, 0, 4.5, 7.2], [10, 0, 5, 8])
    assert evidence.cut.value == pytest.approx(0.1)
    assert "1 unseen member had no rain or met the goal without control (m1)" in "".join(
        evidence.warnings
    )


def test_an_almost_dry_member_is_named_and_does_not_swamp_the_cut():
    evidence = peaks([10, 0.001, 5, 5], [9, 0.011, 4.5, 4.5], [10, 0.001, 5, 5])
    assert evidence.cut.value == pytest.approx(1.99 / 20.001)
    assert "next to nothing without control in m1." in evidence.warnings[0]


def test_one_member_or_none_gives_no_interval_and_no_verdict():
    one, none = peaks([10], [9], [10]), peaks([np.nan], [np.nan], [np.nan])
    assert "10.0% (no interval)" in one.findings[0]
    assert "met on 0 of 1" in none.findings[0]
    assert one.verdict == none.verdict == "open"


def test_the_chance_of_getting_wetter_counts_what_is_noticeable():
    evidence = peaks([10] * 4, [10.5, 10.001, 9, 11], [10] * 4)
    assert evidence.wetter(evidence.controlled) == [0.5]
