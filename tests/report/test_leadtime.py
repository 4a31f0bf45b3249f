import csv

import pytest

from hpc_wxctl.report import leadtime
from hpc_wxctl.report.sheet import house_style
from hpc_wxctl.store.tables import write_table

MET = {"verified_miss": 0.0}


@pytest.fixture
def starts(outcome_of):
    """The start at 5 min found less than the one at 0, at 10 min it missed, at 15 it can't."""
    times = (0.0, 300.0, 600.0, 900.0)
    found = (MET | {"norm": 3.0}, MET | {"norm": 2.0}, {"norm": 1.0}, {"status": "infeasible"})
    series = [each | {"times": times[n:], "question": "a"} for n, each in enumerate(found)]
    series[0]["name"] = "=1+1"
    others = [{"times": times, "question": "b"}, {"times": (0.0, 900.0), "question": "a"}]
    return outcome_of(*series[::-1], *others, times=times)


def test_an_early_start_may_wait_and_one_that_missed_counts_for_nothing(starts, tmp_path):
    write_table(leadtime.table(starts), tmp_path / "curve.csv")
    rows = csv.DictReader((tmp_path / "curve.csv").read_text().splitlines())
    columns = ("problem", "start_s", "verdict", "norm", "least_norm")
    assert [[row[key] for key in columns] for row in rows] == [
        ["'=1+1", "0", "met", "3", "2"],
        ["p2", "300", "met", "2", "2"],
        ["p1", "600", "not met", "1", ""],
        ["p0", "900", "infeasible", "", ""],
    ]
    said = list(leadtime.log_lines(starts))[-1]
    assert said.startswith("The last start that met the goal is at 5 min")
    assert "From 0 min, a later start's answer is better" in said


def test_the_curve_marks_where_the_goal_was_not_met(starts):
    with house_style():
        [panel] = leadtime.figure(starts).axes
    lines = {line.get_label(): line.get_xydata().tolist() for line in panel.lines}
    assert (lines["Met"], lines["Not met"]) == ([[0, 3], [5, 2]], [[10, 1]])
    assert lines["Least norm from then on"][:2] == [[0, 2], [5, 2]]
    assert [(text.get_text(), text.get_position()[0]) for text in panel.texts] == [
        ("Infeasible", 15)
    ]
