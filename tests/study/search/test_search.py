import numpy as np
import pytest

from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.errors import InputError, WxctlError
from hpc_wxctl.measure.sensitivity import Sensitivity
from hpc_wxctl.study.refine import Claim, Effort, verify
from hpc_wxctl.study.search import search

SHAPE = (12, 20, 16)
NOMINAL = np.array([2.0, 5.0, 4.8, 1.0])


def packets(centre, shape=SHAPE):
    """A Jacobian whose outputs each feel a small wave packet near one place."""
    z, y, x = np.indices(shape).reshape(3, -1, 1) - np.reshape(centre, (3, 1, 1))
    return np.exp(-(z**2 + y**2 + x**2) / 8) * np.cos(0.8 * y + np.arange(4))


def linear(matrix):
    return lambda heat, vapour: NOMINAL + (heat + 500 * vapour) @ matrix


def solve(model, max_runs, tolerance=None, method="boxes", width=1, **keys):
    """The estimate, and the field and miss of the verified answer."""
    problem = model.pose(**{"cap": 0.9} | keys)
    settings = SearchSettings(max_runs=max_runs, method=method)
    found = search(settings, model.controls, [problem], [Effort(tolerance)], model, width)
    jacobian, posed = Sensitivity.of(found.matrix), found.coarsening.restrict(problem)
    claim = Claim(posed, jacobian.solve(posed), Effort(tolerance))
    [result] = verify([claim], jacobian, found.controls, model, width, max_runs)
    assert model.spent <= max_runs
    return found, found.controls.changes(result.solution.perturbation), problem.miss(result.outputs)


def excess(model, matrix, field, p, **keys):
    """The field's norm over the optimum among all cells."""
    optimum = Sensitivity.of(matrix).solve(model.pose(**{"cap": 0.9, "norm": p} | keys)).norm
    return np.linalg.norm(field.ravel(), p) / optimum


@pytest.mark.parametrize("centre", [(2, 3, 12), (6, 10, 8)])
@pytest.mark.parametrize(("p", "most"), [(1, 1.02), (2, 1.2)])
def test_a_thirtieth_of_the_runs_comes_near_the_optimum(toy, centre, p, most):
    model = toy(linear(packets(centre)), SHAPE)
    _, changes, miss = solve(model, 128, norm=p)
    assert miss < 1e-6
    assert 1 - 1e-6 < excess(model, packets(centre), changes["RHOT"], p) < most


@pytest.mark.parametrize("place", [(0, 0, 0.9), (41, 17, 0.8)])
@pytest.mark.parametrize(("p", "most"), [(1, 1.05), (2, 1.25)])
def test_200_runs_come_near_the_optimum_on_scale_rms_jacobian(toy, shared_data, place, p, most):
    import h5py

    with h5py.File(shared_data / "warm-bubble-2d" / "jacobian-rhot.h5") as file:
        matrix, nominal = np.pad(file["jacobian"], ((0, 57 * 40), (0, 0))), file["nominal"][:]
    *shift, cap = place
    matrix = np.roll(matrix.reshape(97, 40, 40), shift, (0, 1)).reshape(-1, 40)
    model = toy(lambda heat, _: nominal + heat @ matrix, (97, 40, 1))
    _, changes, miss = solve(model, 200, norm=p, cap=cap)
    assert miss < 1e-6
    assert excess(model, matrix, changes["RHOT"], p, cap=cap) < most


@pytest.mark.parametrize(
    "tables",
    [
        [{"sign": "negative", "lower": -0.05}],
        [{"central": True}],
        [{"basis": "blocks", "size": {"z": 5, "y": 3}, "region": {"x": [2, 12]}}],
        [{"region": {"z": [0, 5]}}, {"variable": "QV", "scale": 400}],
    ],
)
def test_measured_boxes_have_the_true_columns_and_runs_keep_the_bounds(toy, tables):
    humidity = np.geomspace(1e-2, 1e-7, SHAPE[0])[:, None, None]
    model = toy(linear(packets((4, 7, 7))), SHAPE, tables, humidity)
    found, _, miss = solve(model, 70)
    perturbation = 1e-8 * np.random.default_rng(0).uniform(-1, 0, len(found.controls))
    [outputs] = model.run([found.controls.increment(perturbation)], "")
    np.testing.assert_allclose(perturbation @ found.matrix, outputs - NOMINAL, rtol=1e-5)
    assert miss < 1e-6
    lower, upper = model.controls.groups[0].bounds
    for heat, vapour in model.changes.values():
        assert lower - 1e-12 <= heat.min() <= heat.max() <= upper
        assert (model.state["QV"].ravel() + vapour).min() >= 0


def test_kriging_comes_closer_than_boxes_and_keeps_their_sums(toy):
    matrix = packets((5, 9, 6))
    errors = []
    for max_runs, tolerance in ((73, None), (100, 0.01)):
        found, _, miss = solve(toy(linear(matrix), SHAPE), max_runs, tolerance)
        assert found.method == "a search that measured 71 boxes of RHOT"
        np.testing.assert_allclose(found.matrix.sum(axis=0), matrix.sum(axis=0), atol=1e-8)
        cells = found.controls.sensitivity_map(found.matrix[:, 1])["RHOT"]
        errors.append(np.linalg.norm(cells.ravel() - matrix[:, 1]))
        assert miss <= 0.01
    assert errors[1] < 0.95 * errors[0]


def test_the_users_rows_hold_on_the_cells(toy):
    model = toy(linear(packets((4, 7, 7))), SHAPE)
    rows = np.random.default_rng(1).uniform(size=(2, len(model.controls)))
    _, changes, miss = solve(model, 60, 0.01, A_eq=rows, b_eq=[0.0, 0.3])
    np.testing.assert_allclose(rows @ changes["RHOT"].ravel(), [0, 0.3], atol=1e-6)
    assert miss <= 0.01


def test_two_problems_each_get_fine_boxes_where_they_need_them(toy):
    matrix = np.hstack([packets((2, 3, 3))[:, :2], packets((9, 16, 12))[:, 2:]])
    model = toy(linear(matrix), SHAPE)
    goals = [{"mask": mask, "norm": 1} for mask in np.eye(4)[1:3]]
    problems = [model.pose(cap=0.9, **goal) for goal in goals]
    found = search(SearchSettings(max_runs=150), model.controls, problems, [Effort()] * 2, model, 1)
    for problem in problems:
        norm = Sensitivity.of(found.matrix).solve(found.coarsening.restrict(problem)).norm
        assert norm < 1.1 * Sensitivity.of(matrix).solve(problem).norm
    assert model.spent == 148


def test_a_higher_max_runs_repeats_no_column(toy):
    short, long = (toy(linear(packets((4, 7, 7))), SHAPE) for _ in range(2))
    solve(short, 60)
    solve(long, 90)
    assert list(short.changes)[:-1] == list(long.changes)[:59]


def test_batches_keep_many_ranks_busy(toy):
    model = toy(linear(packets((4, 7, 7))), SHAPE)
    solve(model, 2 + 4 * 48, width=48)
    assert model.batches == [1, 48, 48, 48, 48, 1]


def test_a_small_grid_ends_the_search_with_every_cell(toy):
    matrix = packets((1, 2, 1), (3, 5, 2))
    model = toy(linear(matrix), (3, 5, 2))
    _, changes, _ = solve(model, 500)
    assert model.spent == 1 + 30 + 1
    assert excess(model, matrix, changes["RHOT"], 2) == pytest.approx(1)


def test_failed_runs_are_never_taken_for_zero(toy):
    matrix, fate = packets((4, 7, 7)), np.random.default_rng(3)

    def flaky(heat, vapour):
        probing = np.linalg.norm(heat) == pytest.approx(0.1)
        return None if probing and fate.random() < 0.15 else linear(matrix)(heat, vapour)

    found, _, miss = solve(toy(flaky, SHAPE), 90)
    assert miss < 1e-6
    assert "kept failing" in found.notes[0]


def test_a_goal_out_of_reach_of_the_boxes_is_not_said_to_be_out_of_the_cells(toy):
    model = toy(linear(packets((4, 7, 7))), SHAPE, [{"lower": -0.02, "upper": 0.02}])
    problem = model.pose(cap=0.9)
    assert Sensitivity.of(packets((4, 7, 7))).solve(problem).status == "optimal"
    found = search(SearchSettings(max_runs=8), model.controls, [problem], [Effort()], model, 1)
    assert "may be within reach of the cells" in found.notes[0]


@pytest.mark.parametrize("method", ["boxes", "ensemble"])
def test_a_model_that_always_fails_is_an_error(toy, method):
    model = toy(lambda heat, _: None if heat.any() else NOMINAL, SHAPE)
    with pytest.raises(WxctlError, match="failed"):
        solve(model, 20, method=method)


@pytest.mark.parametrize("table", [{}, {"sign": "negative"}, {"central": True}])
def test_an_ensemble_with_refinement_meets_the_goal_at_a_modest_norm(toy, table):
    matrix = packets((4, 7, 7))
    model = toy(linear(matrix), SHAPE, [table])
    _, changes, miss = solve(model, 200, 0.02, "ensemble")
    assert miss <= 0.02
    assert excess(model, matrix, changes["RHOT"], 2) < 2


@pytest.mark.parametrize("method", ["boxes", "ensemble"])
def test_the_controls_do_not_grow_with_the_grid(toy, method):
    model = toy(lambda heat, _: NOMINAL + heat[::1001].sum(), (40, 60, 60))
    found, _, miss = solve(model, 20, method=method)
    assert len(found.controls) < 500
    assert miss < 0.5


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ([{"basis": "bumps", "size": {"y": 4}}], "basis of bumps"),
        ([{"central": True}, {"variable": "QV"}], "max_runs = 8 is too few"),
    ],
)
def test_an_impossible_search_is_refused_before_any_column(toy, tables, cause):
    model = toy(linear(packets((4, 7, 7))), SHAPE, tables)
    with pytest.raises(InputError, match=cause):
        solve(model, 8)
    assert model.spent == 1
