import json

import numpy as np
import pytest
import xarray as xr

from hpc_wxctl.core import wording
from hpc_wxctl.outcome.effects import caveats, judge, log_lines, warnings
from hpc_wxctl.store.results import write_outcome

# Without control the rain is 1, 1, 1, 10, 1 and 1 mm.
NONE, FREE = np.zeros(6), np.full(6, np.inf)
MET = {"verified_miss": 0.0, "verified_violation": 0.0}
CAP = MET | {"verified": np.array([1, 1, 2, 8, 2, 1.0])}  # cuts the peak by 2, and not the total
TOTAL = MET | {  # takes 2 from the first four cells
    "upper": FREE,
    "direction": np.array([-1, -1, -1, -1, 0, 0]),
    "verified": np.array([1, 1, 1, 8, 1, 1.0]),
}
MORE = TOTAL | {"direction": -TOTAL["direction"], "verified": np.array([1, 1, 1, 12, 1, 1.0])}
REFERENCE = MET | {  # takes 2 from the peak, and keeps the rest as they are
    "lower": TOTAL["verified"],
    "upper": TOTAL["verified"],
    "verified": TOTAL["verified"],
}


def at(cell, amount):
    return amount * np.eye(6)[cell]


@pytest.fixture
def measured(outcome_of):
    """measured(answer settings, part=(before, after)...) gives an outcome and its answer."""

    def make(settings, **parts):
        before, after = ({k: np.array(v[n], float) for k, v in parts.items()} for n in (0, 1))
        until = 7200.0 if "longer" in parts else None
        outcome = outcome_of(settings | {"diagnostics": after}, diagnostics=before, until=until)
        return outcome, outcome.answers[0]

    return make


@pytest.mark.parametrize(
    ("settings", "parts", "said"),
    [
        (CAP, {"outside": ([7.9, 0], [9, 0])}, "outside it offsets 55% of the rain taken from"),
        (CAP, {"outside": ([7, 5], [9, 3])}, "outside it offsets 50% of the cut of the peak"),
        (TOTAL, {"outside": ([0, 0], [1, 1])}, "offsets all of the rain taken from"),
        (MORE, {"outside": ([3, 3], [3, 2])}, "offsets 50% of the rain added to"),
        (CAP, {"late": (NONE, at(3, 1))}, "last tenth of the period offsets 50% of the cut"),
        (TOTAL, {"late": (NONE, at(0, 1))}, "last tenth of the period offsets 50% of the rain"),
        (MORE, {"late": (at(3, 1), NONE)}, "last tenth of the period offsets 50% of the rain"),
        (REFERENCE, {"late": (NONE, at(5, 1))}, "last tenth of the period offsets 50%"),
        (CAP, {"late": (at(3, 1), at(3, 1))}, "like the last could undo 50% of the cut"),
        (MORE, {"late": (at(3, 1), at(3, 1))}, "like the last could undo 50% of the rain added"),
        (CAP, {"longer": (at(3, 12), at(4, 11.5))}, "up to 2 h, 75% of the cut of the peak"),
        (TOTAL, {"longer": (at(3, 12), at(0, 13))}, "up to 2 h, all of the rain taken from"),
    ],
)
def test_a_gain_that_is_offset_is_warned_of(measured, settings, parts, said):
    (warning,) = warnings(*measured(settings, **parts))
    assert said in warning


@pytest.mark.parametrize(
    ("settings", "parts"),
    [
        (CAP, {}),
        (CAP, {"outside": ([30, 1], [30.1, 1])}),  # the storm's own peak is outside, and stays
        (TOTAL, {"outside": ([5, 5], [9, 1])}),
        (MORE, {"outside": ([3, 3], [5, 5])}),
        (CAP, {"late": (NONE, at(0, 3))}),  # late rain where it stays far below the peak
        (TOTAL, {"late": (NONE, at(5, 3))}),  # or beyond the goal's region
        (CAP, {"late": (at(3, 1), at(3, 1)), "longer": (at(3, 12), at(3, 10))}),
        (CAP, {"longer": (at(3, 12), at(3, 10) + at(0, 9))}),
        (CAP | {"verified": np.array([1, 1, 1, 10, 1, 1.0])}, {"outside": ([0], [5])}),  # no gain
    ],
)
def test_a_change_that_offsets_no_gain_is_not(measured, settings, parts):
    assert caveats(*measured(settings, **parts)) == []


def test_sampled_rainfall_always_says_what_happens_to_the_rain_that_fell(measured):
    (kept,) = warnings(*measured(CAP, fallen=(at(1, 6), at(1, 4.2))))
    assert "fell: peak 6.00 to 4.20 mm (down 30.0%), mean 1.00 to 0.700 mm (down 30.0%)" in kept
    raised, lost = warnings(*measured(CAP, fallen=(at(1, 6), at(2, 6.3))))
    assert "peak 6.00 to 6.30 mm (up 5.0%)" in raised
    assert "in the rain that fell, all of the cut of the peak is lost" in lost


def test_the_log_the_summary_and_the_files_give_the_same_figures_and_warnings(measured, tmp_path):
    outcome, _ = measured(TOTAL, outside=([1, 3], [2, 4]), late=(at(5, 0.6), at(5, 0.3)))
    write_outcome(outcome, tmp_path)
    entry = json.loads((tmp_path / "summary.json").read_text())["problems"]["p0"]
    (warning,) = entry["warnings"]
    assert log_lines(outcome)[0].split("\n  ")[3:] == [
        "the whole area:",
        "  rainfall in the first 60 min: peak 10.0 to 8.00 mm (down 20.0%), "
        "mean 2.50 to 2.17 mm (down 13.3%)",
        "  rainfall outside the area: peak 3.00 to 4.00 mm (up 33.3%), "
        "mean 2.00 to 3.00 mm (up 50.0%)",
        "  rainfall in the last tenth of the period: peak 0.600 to 0.300 mm (down 50.0%), "
        "mean 0.100 to 0.0500 mm (down 50.0%)",
        f"warning: {warning}",
    ]
    assert list(entry["effects"]["outside"].values()) == [3, 4, 2, 3, 1, 2]
    assert entry["effects"]["longer"] is None
    rainfall = xr.load_dataset(tmp_path / "p0/rainfall.nc")
    assert (rainfall.warnings, rainfall.verified_late.max()) == (warning, 0.3)


@pytest.mark.parametrize(
    ("settings", "kind", "said"),
    [
        (MET, "met", "Met"),
        (MET | {"violation": 0.0}, "met", "met without control"),
        ({"violation": 0.0, "verified_miss": np.inf, "verified_violation": 1e-12}, "met", "Met"),
        ({"violation": 0.0, "verified_miss": np.inf}, "missed", "Broken The run is 0.500 mm from"),
        ({"tolerance": 0.25}, "met", "a miss of 0.250, within the tolerance of 0.25"),
        ({"verified_miss": 1e-5}, "missed", "Not met"),
        ({"tolerance": 0.249}, "missed", "The tolerance of 0.249 was not reached"),
        ({"verified_miss": 1.5}, "missed", "no better than doing nothing"),
        ({"status": "solved", "verified_miss": None}, "open", "Not verified"),
        ({"status": "failed", "verified_miss": None}, "missed", "Failed"),
        ({"status": "infeasible", "verified_miss": 0.0}, "missed", "Infeasible"),
    ],
)
def test_only_the_nonlinear_model_can_say_that_a_goal_was_met(measured, settings, kind, said):
    outcome, answer = measured(settings)
    verdict = judge(outcome, answer)
    assert verdict.kind == kind
    assert said in f"{verdict.words} {verdict.detail}"
    if answer.status == "verified":
        assert ("warning: The goal is" in log_lines(outcome)[0]) == (kind == "missed")


@pytest.mark.parametrize(
    ("before", "after", "said"),
    [(2, 2, "unchanged"), (0, 0.5, "up by 0.500"), (-2, -3, "down by 1.00"), (2, 0, "down 100.0%")],
)
def test_a_share_is_given_only_where_it_means_something(before, after, said):
    assert wording.shift(before, after) == said
