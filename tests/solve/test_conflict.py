"""What an impossible goal is told."""

import re

import numpy as np
import pytest

import hpc_wxctl as wx

pytestmark = pytest.mark.both_installs


def conflict(matrix, nominal, **keys):
    answer = wx.Jacobian.from_arrays(matrix, nominal).solve(**keys)
    assert answer.status == "infeasible"
    return answer.summary["notes"][0]


def stated(key, message):
    return float(re.search(rf"{key} = ([\d.e+-]*\d)", message)[1])


def test_outputs_that_move_together_are_named_and_the_others_are_not():
    message = conflict([[1, 0], [0, 1], [1, 0]], [5, 5, 5], reference=[4, 4, 2])
    assert set(re.findall(r"output (\d)", message)) == {"0", "2"}
    assert stated("band", message) == pytest.approx(1, rel=1e-4)


def test_an_output_that_nothing_moves_is_named():
    message = conflict([[1, 1], [0, 0]], [8, 6], cap=0.5)
    assert "meets cap at output 1." in message
    assert stated("cap", message) == pytest.approx(0.75, rel=1e-4)


def test_the_bounds_in_the_way_are_named():
    message = conflict([[1, 0, 2]], [10], cap_mm=1, lower=-1)
    assert "within the bounds of controls 0 and 2." in message
    assert stated("cap_mm", message) == pytest.approx(7, rel=1e-4)


def test_the_users_own_rows_are_named_if_they_clash():
    message = conflict([[1, 1]], [10], cap=0.9, A=[[1, 0], [0, 1], [-1, 0]], b=[-1, 0, -1])
    assert set(re.findall(r"row (\d) of A", message)) == {"0", "2"}
    assert "No goal can be met until b and b_eq are 1" in message


def test_a_budget_below_what_the_bounds_force_is_named():
    message = conflict([[1, 1]], [10], cap=0.9, lower=[3, 4], budget=1)
    assert "budget of 1 is too small" in message
    assert "They need 5" in message


@pytest.mark.parametrize("norm", ["l1", "l2", "linf", "mix"])
def test_the_nearest_goal_is_the_closed_form_and_can_be_typed_in(norm):
    """Only the peak binds, so the best is every control at its bound against it."""
    matrix = np.random.default_rng(0).standard_normal((12, 2000))
    nominal = np.r_[10.0, np.zeros(11)]
    keys = {"norm": norm, "lower": -1e-3, "upper": 1e-3}
    cap = stated("cap", conflict(matrix, nominal, cap=0.5, **keys))
    assert cap == pytest.approx(1 - 1e-4 * np.abs(matrix[0]).sum(), abs=2e-6)
    answer = wx.Jacobian.from_arrays(matrix, nominal).solve(cap=cap, **keys)
    assert answer.summary["duality_gap"] < 1e-6
    assert answer.predicted_miss < 1e-7


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_strong_controls_that_are_held_at_zero_neither_hide_weak_ones_nor_are_named(norm):
    room = np.array([0, 0, 2.0])
    jacobian = wx.Jacobian.from_arrays([[1e6, -1e6, 1e-4]], [10.0])
    answer = jacobian.solve(cap=0.9, norm=norm, lower=-room, upper=room)
    assert "within the bounds of control 2." in repr(answer)
    assert answer.nearest.controls == pytest.approx([0, 0, -2], abs=1e-2)
