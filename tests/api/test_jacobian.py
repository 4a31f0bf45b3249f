import h5py
import numpy as np
import pytest
from scipy.optimize import linprog

import hpc_wxctl as wx

pytestmark = pytest.mark.both_installs

ROW = np.array([1.0, 2.0, 2.0])  # one output of 10, to be brought down by 9


@pytest.fixture
def row():
    return wx.Jacobian.from_arrays([ROW], [10.0])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [-1, -2, -2]),
        ({"norm": "linf"}, [-1.8, -1.8, -1.8]),
        ({"lower": [-9, -1, -1]}, [-5, -1, -1]),
        ({"lower": {"control": -1.9}}, [-1.4, -1.9, -1.9]),
        ({"upper": [-3, 0, 0]}, [-3, -1.5, -1.5]),
        ({"weights": [1, 4, 4]}, [-3, -1.5, -1.5]),
        ({"scale": [1, 2, 2]}, [-3, -1.5, -1.5]),
        ({"norm": "l1", "weights": [1, 3, 1]}, [0, 0, -4.5]),
        ({"A_eq": [[1, 0, 0]], "b_eq": [1]}, [1, -2.5, -2.5]),
        ({"A": [[0, -1, 0]], "b": [0]}, [-1.8, 0, -3.6]),
        ({"budget": 1.5}, [-0.5, -1, -1]),
    ],
)
def test_each_key_gives_the_closed_form_answer(row, keys, expected):
    assert row.solve(cap=0.1, **keys).controls == pytest.approx(expected, abs=1e-6)


def test_bounds_and_masked_goals_agree_with_linprog():
    random = np.random.default_rng(1)
    matrix, nominal = random.normal(size=(4, 12)), random.uniform(1, 5, 4)
    cost, lowest = random.uniform(1, 2, 12), -random.uniform(0.1, 0.3, 12)
    goal = {"constraints": [{"cap_mm": 4.0, "mask": [1, 1, 0, 0]}], "wetter_mm": 0.1}
    answer = wx.Jacobian.from_arrays(matrix, nominal).solve(
        **goal, norm="l1", weights=cost, lower=lowest, upper=0
    )
    room = np.r_[np.minimum(4 - nominal[:2], 0.1), 0.1, 0.1]
    expected = linprog(-cost, matrix, room, bounds=[(low, 0) for low in lowest])
    assert answer.norm == pytest.approx(expected.fun, rel=1e-6)
    assert np.isclose(expected.x, lowest).any()


def test_the_trade_off_of_one_output_is_a_straight_line(row):
    curve = row.trade_off(cap=0.1, points=4)
    assert curve.norm.values == pytest.approx([0, 1, 2, 3], abs=1e-6)
    assert curve.violation.values == pytest.approx([9, 6, 3, 0], abs=1e-6)


def test_an_impossible_goal_gives_its_values_only_as_the_nearest(row):
    answer = row.solve(cap=0.1, lower=-1)
    for name in ("norm", "predicted_miss", "controls", "perturbation", "rainfall"):
        with pytest.raises(wx.Infeasible, match="nearest"):
            getattr(answer, name)
    assert answer.nearest.controls == pytest.approx([-1, -1, -1], abs=1e-4)
    assert "infeasible" in repr(answer)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"norn": "l1"}, "did you mean 'norm'"),
        ({"tolerance": 0.1}, "needs model runs"),
        ({"lower": [1, 2]}, r"lower has shape \(2,\)"),
        ({"lower": "low"}, "lower must be a number"),
        ({"lower": [0, np.nan, 0]}, "control 1 are NaN"),
        ({"upper": {"QV": 0}}, "upper names 'QV'"),
        ({"weights": "mass"}, "needs the mass"),
    ],
)
def test_a_bad_key_is_refused_by_name(row, keys, cause):
    with pytest.raises(wx.InputError, match=cause):
        row.solve(cap=0.1, **keys)


@pytest.mark.parametrize(
    ("matrix", "nominal", "cause"),
    [
        (np.ones((3, 2)), [1, 1], r"must be \(outputs, controls\)"),
        ([[1, np.nan]], [1], "control 1 is NaN"),
        (np.ma.masked_equal([[1, 9]], 9), [1], "control 1 is NaN"),
        ([[1j]], [1], "real numbers"),
        ([[1], [1, 2]], [1, 1], "real numbers"),
        ([[1]], [np.inf], "nominal outputs"),
    ],
)
def test_bad_arrays_are_refused_by_name(matrix, nominal, cause):
    with pytest.raises(wx.InputError, match=cause):
        wx.Jacobian.from_arrays(matrix, nominal)


@pytest.mark.parametrize("copy", ["copy.h5", "copy.mat"])
def test_a_bare_files_bounds_hold_and_survive_saving(tmp_path, copy):
    with h5py.File(tmp_path / "bare.h5", "w") as file:
        file["jacobian"], file["nominal"], file["lower"] = ROW[:, None], [10.0], [-9, -1, -1]
    wx.open_jacobian(tmp_path / "bare.h5").save(tmp_path / copy)
    answer = wx.open_jacobian(str(tmp_path / copy)).solve(cap=0.1, lower=-100)
    assert answer.perturbation.control.values.ravel() == pytest.approx([-5, -1, -1])


def test_the_real_jacobian_gives_the_known_optimal_norms(shared_data):
    jacobian = wx.open_jacobian(shared_data / "warm-bubble-2d/jacobian-rhot.h5")
    assert jacobian.solve(cap=0.9, norm="l1").norm == pytest.approx(3.0644627, rel=1e-6)
    assert jacobian.solve(reference=0.9).norm == pytest.approx(1.8730180, rel=1e-6)


def test_answers_to_one_goal_share_panels_and_others_get_a_row_each(row):
    figure = wx.plot(row.solve(cap=0.1), row.solve(cap=0.1, norm="l1"))
    assert (len(figure.axes), figure._repr_png_()[:4]) == (4, b"\x89PNG")
    figure = wx.plot(row.solve(cap=0.1), row.solve(name="half", cap=0.55))
    _, rain, change, _ = figure.axes
    assert change.lines[0].get_ydata() == pytest.approx([-0.5, -1, -1])
    assert [line.get_ydata()[0] for line in rain.lines] == pytest.approx([10, 1, 1])
    said = [text.get_text() for text in figure.texts]
    assert "Not verified: ℓ2 norm 1.50, peak 10.0 to 5.50 (down 45.0%)" in said


def test_importing_the_package_loads_no_library(python):
    code = "import sys, hpc_wxctl; print({'numpy', 'h5py', 'mpi4py'} & set(sys.modules))"
    assert python("-c", code).stdout == "set()\n"
    assert all(getattr(wx, name).__name__ == name for name in wx.__all__)
