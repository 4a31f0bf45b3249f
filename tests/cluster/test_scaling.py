import csv

import numpy as np
import pytest

from hpc_wxctl.cluster.timing import made_up_share, makespan, projected


@pytest.mark.parallel
def test_a_study_measures_here_and_labels_the_rest_a_projection(linear_case):
    flags = "--ranks", "1", "2", "--runs", "3", "--controls", "1000"
    printed = linear_case.run("scaling", *flags, env={"SLEEP": "0.05"}, timeout=400).stdout
    with (linear_case.out / "scaling.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert all((row["kind"] == "measured") == (int(row["ranks"]) <= 2) for row in rows)
    assert len({(row["part"], row["study"], row["kind"]) for row in rows}) == 3 * 2 * 2 + 2
    farm = [row for row in rows if row["part"] == "farm" and row["kind"] == "measured"]
    assert [int(row["size"]) for row in farm] == [6, 6, 3, 6]
    assert all(float(row["seconds"]) >= 0.05 * int(row["size"]) / int(row["ranks"]) for row in farm)
    for row in farm:  # the share of rank time that went on runs, each of which sleeps for 0.05 s
        asleep = 0.05 * int(row["size"]) / (int(row["ranks"]) * float(row["seconds"]))
        assert asleep <= float(row["efficiency"])
    assert float(farm[0]["efficiency"]) < 1
    for part in ("l2 solver", "search"):
        one, two, *_ = (row for row in rows if (row["part"], row["study"]) == (part, "strong"))
        speed_up = float(one["seconds"]) / float(two["seconds"])
        assert [float(row["efficiency"]) for row in (one, two)] == pytest.approx([1, speed_up / 2])
    sizes = [int(row["size"]) for row in rows if row["part"] == "search"]
    assert sizes == [2000, 2000, 1000, 2000]
    assert len(linear_case.runs) == 1 + 6 + 6 + 3
    assert printed == (linear_case.out / "scaling.md").read_text()
    assert printed.count("| projection |") == len(rows) - 16
    names = {path.name for path in linear_case.out.iterdir()}
    assert names == {"scaling.md", "scaling.csv", "scaling.png"}


def test_each_column_goes_to_the_first_free_rank():
    assert makespan(np.array([5.0, 1, 1, 1, 4]), ranks=2) == 7


@pytest.mark.parametrize(("columns", "ranks", "rounds"), [(1000, 10, 100), (11, 10, 2), (3, 99, 1)])
def test_equal_runs_are_projected_to_take_whole_rounds(columns, ranks, rounds):
    assert projected(np.array([2.0]), columns, ranks, latency=0.0) == 2 * rounds


def test_the_solvers_get_the_same_matrix_on_any_number_of_ranks():
    parts = [made_up_share(2500, share) for share in (slice(0, 833), slice(833, 2500))]
    np.testing.assert_array_equal(np.vstack(parts), made_up_share(2500, slice(0, 2500)))
    assert np.linalg.matrix_rank(np.vstack(parts)) == 100
