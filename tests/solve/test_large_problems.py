"""The paths that only larger problems take, and the real Jacobian, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage

import hpc_wxctl as wx
from hpc_wxctl.solve import l1, matrix, scaled

P = {"l1": 1, "l2": 2, "linf": np.inf}


def correlated(outputs, controls):
    random = np.random.default_rng(outputs)
    noise = random.standard_normal((outputs, controls))
    rain = 1 + 7 * np.sin(np.linspace(0, 2 * np.pi, outputs)) ** 2
    return ndimage.gaussian_filter1d(noise, outputs / 40, axis=0) + 0.01 * noise, rain


def assert_is_cvxpys(jacobian, rain, norm, lower=-np.inf, upper=np.inf, **goal):
    answer = wx.Jacobian.from_arrays(jacobian, rain).solve(
        norm=norm, lower=lower, upper=upper, **goal
    )
    x = cp.Variable(jacobian.shape[1])
    outputs = rain + jacobian @ x
    if "cap" in goal:
        rows = [outputs <= goal["cap"] * rain.max()]
    else:
        rows = [outputs == goal["reference"] * rain]
    rows += [x >= lower] if np.isfinite(lower) else []
    rows += [x <= upper] if np.isfinite(upper) else []
    problem = cp.Problem(cp.Minimize(cp.norm(x, P.get(norm, norm))), rows)
    expected = problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert answer.norm == pytest.approx(expected, rel=1e-6)
    x.value = answer.controls
    assert max(np.max(row.violation()) for row in rows) < 1e-7
    return answer.controls


@pytest.fixture
def calls(monkeypatch):
    """calls(owner, name) is a list that grows whenever that function is called."""

    def watch(owner, name):
        seen, original = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: seen.append(args) or original(*args))
        return seen

    return watch


@pytest.mark.parametrize("bounds", [{}, {"upper": 0}, {"lower": -0.05, "upper": 0.05}], ids=str)
def test_a_screened_l1_problem_is_solved_by_highs_on_a_few_columns(calls, bounds):
    screens, general = calls(l1, "screen"), calls(scaled, "interior_point")
    solves = calls(l1.Master, "solve")
    assert_is_cvxpys(*correlated(50, 1500), "l1", reference=0.9, **bounds)
    assert screens
    assert not general
    assert 0 < len(solves[-1][0].columns.cost) < 500


@pytest.mark.both_installs
@pytest.mark.parametrize("bounds", [{}, {"upper": 0}], ids=str)
def test_an_l2_problem_with_few_rows_is_solved_by_the_direct_method(calls, bounds):
    iterative, general = calls(scaled, "NewtonKrylov"), calls(scaled, "interior_point")
    assert_is_cvxpys(*correlated(30, 400), "l2", reference=0.9, **bounds)
    assert not iterative
    assert not general


@pytest.mark.parametrize("norm", P)
def test_many_outputs_are_taken_in_only_as_they_bind(calls, norm):
    programs = calls(scaled, "optimum")
    assert_is_cvxpys(*correlated(1200, 60), norm, cap=0.95)
    assert len(programs[-1][0].lower) < 600


def test_a_matrix_read_in_slabs_and_never_copied_gives_the_same_optimum(monkeypatch):
    for name, value in {"SMALL_VALUES": 0, "SLAB_VALUES": 0, "SLAB_COLUMNS": 7}.items():
        monkeypatch.setattr(matrix, name, value)
    for norm in P:
        assert_is_cvxpys(*correlated(20, 100), norm, cap=0.8, upper=0)


def test_any_number_of_equalities_on_a_few_controls_has_a_nearest_goal():
    """One control lowers every output alike, so it meets the two extremes half-way."""
    rain = np.linspace(1, 3, 12_001)
    jacobian = wx.Jacobian.from_arrays(np.ones((12_001, 1)), rain)
    assert jacobian.solve(reference=0.9).nearest.controls == pytest.approx([-0.2])


@pytest.mark.parametrize(
    ("norm", "keys"),
    [
        ("l1", {"cap": 0.8, "lower": -0.1, "upper": 0.1}),
        ("l1", {"reference": 0.9, "lower": -0.3, "upper": 0.3}),
        ("l2", {"cap": 0.8, "lower": -0.1, "upper": 0.05}),
        ("l2", {"reference": 0.9, "lower": -0.15, "upper": 0.15}),
        ("linf", {"cap": 0.9, "upper": 0}),
        (1.5, {"cap": 0.9, "lower": -0.05, "upper": 0}),
    ],
    ids=str,
)
def test_the_real_jacobian_with_bounds_that_bind(shared_data, norm, keys):
    real = wx.open_jacobian(shared_data / "warm-bubble-2d" / "jacobian-rhot.h5")
    controls = assert_is_cvxpys(real.matrix, real.nominal, norm, **keys)
    assert np.isclose(controls, keys["upper"], atol=1e-7).any()
