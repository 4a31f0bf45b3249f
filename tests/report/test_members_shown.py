import numpy as np
import pytest

from hpc_wxctl.outcome.evidence import Evidence
from hpc_wxctl.report import members

NAMES = tuple(f"<ens>/000{n}/run.conf" for n in range(4))


def checked(outputs):
    """The third member fails. Of the others, two get wetter at output 0 and one at output 1."""
    runs = np.ones((3, 4, outputs))
    runs[..., -1] = [[10, 5, 8, 4], [8, 4.5, np.nan, 3], [10, 5.5, 8, 4]]
    runs[1, :2, 0], runs[1, 3, 1], runs[1, 2] = 2, 2, np.nan
    peaks = runs.max(axis=2)
    misses = np.maximum(peaks / peaks[0] - 0.8, 0) / 0.2
    placebo = {"placebo": runs[2], "placebo_misses": misses[2], "tolerance": 0.01}
    return Evidence(NAMES, *runs[:2], 0.2 * peaks[0], misses[1], "peak", peaks, **placebo)


def sheet_of(outcome_of, shape):
    outcome = outcome_of({"held_out": checked(shape[1] * shape[2])}, shape=shape)
    [(name, sheet)] = members.figures(outcome)
    assert name == "members-1"
    return sheet


def test_each_member_is_drawn_before_and_after_and_one_that_failed_is_marked(outcome_of):
    panel = sheet_of(outcome_of, (4, 6, 1)).axes[0]
    drawn = {line.get_label(): line.get_ydata() for line in panel.lines}
    np.testing.assert_array_equal(drawn["Uncontrolled"], [10, 5, 8, 4])
    np.testing.assert_array_equal(drawn["Controlled: goal met"], [8, np.nan, np.nan, 3])
    np.testing.assert_array_equal(drawn["not met"], [np.nan, 4.5, np.nan, np.nan])
    np.testing.assert_array_equal(drawn["Placebo"], [10, 5.5, 8, 4])
    assert [(text.get_text(), text.get_position()[0]) for text in panel.texts] == [("failed", 2)]
    assert [label.get_text() for label in panel.get_xticklabels()][::3] == ["0000", "0003"]


@pytest.mark.parametrize("shape", [(4, 6, 1), (4, 2, 3)])
def test_the_chance_of_getting_wetter_is_drawn_on_a_slice_and_on_a_map(outcome_of, shape):
    panel = sheet_of(outcome_of, shape).axes[3]
    chance = panel.lines[-1].get_ydata() if shape[2] == 1 else panel.collections[0].get_array()
    np.testing.assert_allclose(np.ravel(chance), [200 / 3, 100 / 3, 0, 0, 0, 0])


def test_the_page_lists_each_member_with_its_name_as_text(outcome_of, words_of):
    page = words_of(outcome_of({"held_out": checked(6)}))
    assert f"{NAMES[1]} not met 5.00 mm 4.50 mm 10.0% 0.500 −10.0% 1.50" in page
    assert f"{NAMES[2]} not met a run kept failing 8.00 mm – – –" in page
