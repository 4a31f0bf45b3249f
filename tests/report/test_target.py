"""The log, the page and the summary lead with each goal's own quantity in its own region."""

from dataclasses import replace

import numpy as np
import pytest

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.outcome.effects import caveats, log_lines
from hpc_wxctl.problem.goals import envelope, in_words, pose
from hpc_wxctl.report.rainfall import goal_figure, maps_figure
from hpc_wxctl.report.sheet import WIDTH
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.store.results import read_outcome, summarise, write_outcome

# Two rows of three cells, 2 km wide. The storm's peak lies beside the village's two cells.
BEFORE = np.array([4.0, 2, 100, 1, 1, 12])
AFTER = np.array([3.4, 2.5, 99.1, 1, 0.5, 13])
VILLAGE = {"x": [0, 4000], "y": [0, 2000]}
CUT = {"cap": 0.85, "region": VILLAGE}


@pytest.fixture
def village(outcome_of):
    """village(a problem's keys, part=(rain before, after)...) gives an outcome with one answer."""

    def make(keys, period=(0.0, 2400.0), **parts):
        surface = Surface(np.array([1000.0, 3000]), np.array([1000.0, 3000, 5000]), period=period)
        problem = pose(ProblemSettings(name="p", **keys), BEFORE, surface, Space(), 1)
        lower, upper = envelope(problem.goal)
        before, after = ({k: np.array(v[n], float) for k, v in parts.items()} for n in (0, 1))
        answer = {"goal": in_words(problem), "goals": problem.stated, "diagnostics": after}
        answer |= {"lower": lower, "upper": upper, "verified": AFTER, "verified_miss": 0.0}
        settings = {"surface": surface, "nominal": BEFORE, "diagnostics": before, "until": 3600.0}
        return outcome_of(answer, shape=(2, 4, 6), **settings)

    return make


def later(before, after):
    """A longer run, in which the village's cells gain so much more."""
    return BEFORE + np.pad(before, (0, 4)), AFTER + np.pad(after, (0, 4))


def goals_in(outcome):
    return summarise(outcome)["problems"]["p0"]["goals"]


def test_a_village_away_from_the_peak_comes_first_everywhere(village, words_of, tmp_path):
    outcome = village(CUT | {"constraints": [{"cap": 1.05}]}, longer=later([1, 0], [1.1, 0]))
    assert log_lines(outcome)[0].split("\n  ")[1:9] == [
        "goal: a peak of at most 85% of the uncontrolled peak within x = 0 to 4 km, y = 0 to 2 km",
        "  rainfall in the first 40 min: peak 4.00 to 3.40 mm (down 15.0%) where the goal is at "
        "most 3.40 mm",
        "  rainfall up to 60 min: peak 5.00 to 4.50 mm (down 10.0%)",
        "goal: a peak of at most 105% of the uncontrolled peak within the whole area",
        "  rainfall in the first 40 min: peak 100 to 99.1 mm (down 0.9%) where the goal is at "
        "most 105 mm",
        "  rainfall up to 60 min: peak 100 to 99.1 mm (down 0.9%)",
        "the whole domain:",
        "  rainfall in the first 40 min: peak 100 to 99.1 mm (down 0.9%), mean 20.0 to 19.9 mm "
        "(down 0.4%)",
    ]
    page = words_of(outcome)
    first = "4.00 mm 3.40 mm goal: at most 3.40 mm down 15.0%"
    second = "5.00 mm 4.50 mm down 10.0%"
    assert page.index(first) < page.index(second) < page.index("down 0.9%")
    assert "4000" not in page
    own, constraint = goals_in(read_outcome(tmp_path))
    keys = ("output", "quantity", "uncontrolled", "controlled", "at_most", "cells")
    assert [own[key] for key in keys] == ["rain", "peak", 4, 3.4, 3.4, 2]
    assert own["longer"] == {"quantity": "peak", "uncontrolled": 5, "controlled": 4.5}
    assert [constraint[key] for key in keys] == ["rain", "peak", 100, 99.1, 105, 6]


@pytest.mark.parametrize(
    ("keys", "words", "quantity", "figures"),
    [
        ({"cap_mm": 3}, "a peak of at most 3 mm", "peak", (4, 3.4, None, 3)),
        ({"floor_mm": 3}, "at least 3 mm in every cell", "minimum", (2, 2.5, 3, None)),
        ({"total_cap": 0.5}, "a total of at most 50% of the", "mean", (3, 2.95, None, 1.5)),
        ({"total_floor": 2}, "a total of at least 200% of the", "mean", (3, 2.95, 6, None)),
        ({"mean_cap_mm": 2}, "a mean of at most 2 mm", "mean", (3, 2.95, None, 2)),
        ({"mean_floor_mm": 5}, "a mean of at least 5 mm", "mean", (3, 2.95, 5, None)),
        ({"wetter_mm": 1}, "an increase of at most 1 mm", "largest increase", (0, 0.5, None, 1)),
        ({"floor": 1.5}, "at least 150% of the", "largest shortfall", (2, 2.6, None, 0)),
        (
            {"reference": 0.5, "band": 0.1},
            "50% of the uncontrolled rainfall ± 0.1 mm in every cell",
            "largest distance from the reference",
            (2, 1.5, None, 0.1),
        ),
    ],
)
def test_each_key_gives_the_quantity_that_it_limits(village, keys, words, quantity, figures):
    (goal,) = goals_in(village(keys | {"region": VILLAGE}))
    assert (goal["goal"][: len(words)], goal["quantity"]) == (words, quantity)
    found = [goal[key] for key in ("uncontrolled", "controlled", "at_least", "at_most")]
    assert found == pytest.approx(list(figures))


def test_a_table_of_several_goals_leads_with_the_one_that_needs_the_change(village):
    (goal,) = goals_in(village({"cap": 1.1, "total_cap": 0.9}))
    assert [each["quantity"] for each in (goal, *goal["also"])] == ["mean", "peak"]


def test_a_reference_is_followed_into_the_longer_run_by_its_regions_mean(village):
    (goal,) = goals_in(village({"reference": 0.5, "region": VILLAGE}, longer=later([2, 0], [2, 0])))
    assert goal["longer"] == {"quantity": "mean", "uncontrolled": 4, "controlled": 3.95}


@pytest.mark.parametrize("left", [3e-15, -6e-14])
def test_round_off_is_not_given_as_rain(village, left):
    outcome = village({"cap_mm": 0, "region": VILLAGE})
    answer = replace(outcome.answers[0], verified=np.array([left, left, *AFTER[2:]]))
    assert "peak 4.00 to 0 mm (down 100.0%)" in log_lines(replace(outcome, answers=(answer,)))[0]


def test_a_prediction_is_not_given_as_the_controlled_value(village):
    outcome = village(CUT)
    answer = replace(outcome.answers[0], status="solved", verified=None, verified_miss=None)
    outcome = replace(outcome, answers=(replace(answer, predicted=AFTER),))
    assert [goals_in(outcome)[0][key] for key in ("controlled", "predicted")] == [None, 3.4]
    assert "40 min, predicted: peak 4.00 to 3.40" in log_lines(outcome)[0]


def test_each_of_two_regions_is_warned_of_by_its_own_figures(village):
    storm = {"cap": 0.9, "region": {"x": [4000, 6000]}}  # which is missed by far more
    outcome = village(storm | {"constraints": [CUT]}, longer=later([0, 0], [0.3, 0]))
    assert caveats(outcome, *outcome.answers) == [
        "Rain was shifted in time: in the rainfall up to 60 min, 50% of the cut of the peak "
        "within x = 0 to 4 km, y = 0 to 2 km is lost."
    ]


def test_a_cell_that_rains_on_alike_in_both_runs_is_not_called_a_shift(village):
    last_tenth = np.eye(6)[1] * 1.5
    outcome = village(CUT, longer=later([0, 3], [0, 3]), late=(last_tenth, last_tenth))
    (said,) = caveats(outcome, *outcome.answers)
    assert said.startswith("It is still raining at x = 3 km, y = 1 km when the period ends")
    assert ("all of the cut" in said, "`window`" in said, "shifted" in said) == (True, True, False)
    outcome = village(CUT, late=(last_tenth, last_tenth))
    (said,) = caveats(outcome, *outcome.answers)
    assert said.startswith("It is still raining at the end")


def test_a_window_that_starts_late_labels_the_longer_run_and_gives_the_rain_before(village):
    earlier = np.eye(6)[0] * 2, np.eye(6)[0] * 2.45
    outcome = village(CUT, (1800.0, 2400.0), longer=later([1, 0], [1, 0]), earlier=earlier)
    log = log_lines(outcome)[0]
    assert "rainfall from 30 min to 60 min: peak 5.00 to 4.40 mm" in log
    assert "rainfall before 30 min: peak 2.00 to 2.45 mm (up 22.5%)" in log
    assert "before the period starts offsets 75% of the cut of the peak within" in log
    assert "up to" not in log


def test_maps_outline_the_region_and_fill_the_width(village, tmp_path):
    write_outcome(village(CUT), tmp_path)
    outcome = read_outcome(tmp_path)
    maps, change = maps_figure(outcome, outcome.answers), goal_figure(outcome, outcome.answers)
    for panel in (*maps.axes, change.axes[0]):
        points = np.vstack(panel.collections[-1].get_segments())
        assert (*points.min(axis=0), *points.max(axis=0)) == (0, 0, 4, 2)
    inches = [WIDTH * panel.get_position().width for panel in (*maps.axes, change.axes[0])]
    assert inches == pytest.approx([2.32, 2.32, 5.92, 5.92])  # all but the labels and colour bars
