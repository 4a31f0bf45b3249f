import numpy as np
import pytest
from toy import Toy, columns

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.optimise.sensitivity import Sensitivity

SHAPE = (12, 20, 16)
NOMINAL = np.array([2.0, 5.0, 4.8, 1.0])


def packets(centre, shape=SHAPE):
    """A Jacobian whose outputs each feel a small wave packet near one place."""
    z, y, x = np.indices(shape).reshape(3, -1, 1) - np.reshape(centre, (3, 1, 1))
    return np.exp(-(z**2 + y**2 + x**2) / 8) * np.cos(0.8 * y + np.arange(4))


def linear(matrix):
    return lambda heat, vapour: NOMINAL + (heat + 500 * vapour) @ matrix


def solve(model, max_runs, tolerance=None, method="boxes", **keys):
    """The linearisation, and the field and miss of the verified answer."""
    questions = [model.ask(**{"cap": 0.9, "tolerance": tolerance} | keys)]
    found = model.search(questions, max_runs, method)
    [best] = model.verify(questions, found, max_runs)
    assert model.spent <= max_runs
    return found, best.heat, best.miss


def excess(model, matrix, field, p, **keys):
    """The field's norm over the optimum among all cells."""
    optimum = Sensitivity.of(matrix).solve(model.ask(**{"cap": 0.9, "norm": p} | keys).problem).norm
    return np.linalg.norm(field.ravel(), p) / optimum


@pytest.mark.parametrize("centre", [(2, 3, 12), (6, 10, 8)])
@pytest.mark.parametrize(("p", "most"), [(1, 1.02), (2, 1.2)])
def test_a_thirtieth_of_the_runs_comes_near_the_optimum(centre, p, most):
    model = Toy(linear(packets(centre)), SHAPE)
    _, heat, miss = solve(model, 128, norm=p)
    assert miss < 1e-6
    assert 1 - 1e-6 < excess(model, packets(centre), heat, p) < most


@pytest.mark.parametrize("place", [(0, 0, 0.9), (41, 17, 0.8)])
@pytest.mark.parametrize(("p", "most"), [(1, 1.05), (2, 1.25)])
def test_200_runs_come_near_the_optimum_on_scale_rms_jacobian(shared_data, place, p, most):
    import h5py

    with h5py.File(shared_data / "warm-bubble-2d" / "jacobian-rhot.h5") as file:
        matrix, nominal = np.pad(file["jacobian"], ((0, 57 * 40), (0, 0))), file["nominal"][:]
    *shift, cap = place
    matrix = np.roll(matrix.reshape(97, 40, 40), shift, (0, 1)).reshape(-1, 40)
    model = Toy(lambda heat, _: nominal + heat @ matrix, (97, 40, 1))
    _, heat, miss = solve(model, 200, norm=p, cap=cap)
    assert miss < 1e-6
    assert excess(model, matrix, heat, p, cap=cap) < most


@pytest.mark.parametrize(
    "tables",
    [
        [{"sign": "negative", "lower": -0.05}],
        [{"central": True}],
        [{"basis": "blocks", "size": {"z": 5, "y": 3}, "region": {"x": [2, 12]}}],
        [{"region": {"z": [0, 5]}}, {"variable": "QV", "scale": 400}],
    ],
)
def test_measured_boxes_have_the_true_columns_and_runs_keep_the_bounds(tables):
    humidity = np.geomspace(1e-2, 1e-7, SHAPE[0])[:, None, None]
    model = Toy(linear(packets((4, 7, 7))), SHAPE, tables, humidity)
    found, _, miss = solve(model, 70)
    perturbation = 1e-8 * np.random.default_rng(0).uniform(-1, 0, len(found.controls))
    change = found.controls.changes(perturbation)
    outputs = model.function(change["RHOT"].ravel(), np.ravel(change.get("QV", 0)))
    np.testing.assert_allclose(perturbation @ columns(found), outputs - NOMINAL, rtol=1e-5)
    assert miss < 1e-6
    lower, upper = model.controls.groups[0].bounds
    for heat, vapour in model.changes:
        assert lower - 1e-12 <= heat.min() <= heat.max() <= upper
        assert (model.state["QV"].ravel() + vapour).min() >= 0


def test_kriging_comes_closer_than_boxes_and_keeps_their_sums():
    matrix = packets((5, 9, 6))
    errors = []
    for max_runs, tolerance in ((73, None), (91, 0.01)):
        found, _, miss = solve(Toy(linear(matrix), SHAPE), max_runs, tolerance)
        assert found.method == "a search that measured 71 boxes of RHOT"
        np.testing.assert_allclose(columns(found).sum(axis=0), matrix.sum(axis=0), atol=1e-8)
        cells = found.controls.sensitivity_map(columns(found)[:, 1])["RHOT"][0]
        errors.append(np.linalg.norm(cells.ravel() - matrix[:, 1]))
        assert miss <= 0.01
    assert errors[1] < 0.95 * errors[0]


def test_the_users_rows_hold_on_the_cells():
    model = Toy(linear(packets((4, 7, 7))), SHAPE)
    rows = np.random.default_rng(1).uniform(size=(2, len(model.controls)))
    _, heat, miss = solve(model, 60, 0.01, A_eq=rows, b_eq=[0.0, 0.3])
    np.testing.assert_allclose(rows @ heat.ravel(), [0, 0.3], atol=1e-6)
    assert miss <= 0.01


def test_two_problems_each_get_fine_boxes_where_they_need_them():
    matrix = np.hstack([packets((2, 3, 3))[:, :2], packets((9, 16, 12))[:, 2:]])
    model = Toy(linear(matrix), SHAPE)
    goals = [{"mask": mask, "norm": 1} for mask in np.eye(4)[1:3]]
    questions = [model.ask(cap=0.9, **goal) for goal in goals]
    found = model.search(questions, 150)
    for problem in (question.problem for question in questions):
        assert found.solve(problem).norm < 1.1 * Sensitivity.of(matrix).solve(problem).norm
    assert model.spent == 148


def test_a_higher_max_runs_goes_on_from_every_run_to_a_smaller_norm():
    model = Toy(linear(packets((4, 7, 7))), SHAPE)
    _, short, _ = solve(model, 60)
    found, long, _ = solve(model, 90)
    assert model.spent == 90
    assert len(found.controls) == 90 - 3  # all but the nominal run and two verifications
    assert np.linalg.norm(long) < 0.95 * np.linalg.norm(short)


def test_an_enlarged_ensemble_uses_its_earlier_members():
    model = Toy(linear(packets((4, 7, 7))), SHAPE)
    solve(model, 30, method="ensemble")
    found, _, _ = solve(model, 50, method="ensemble")
    assert found.method.startswith("an ensemble of 47 runs")


@pytest.mark.parametrize(
    ("width", "batches"), [(12, [24] + [12] * 14), (1000, [24] + [16] * 10 + [8])]
)
def test_batches_keep_many_ranks_busy_but_leave_rounds_to_learn_from(width, batches):
    model = Toy(linear(packets((4, 7, 7))), SHAPE, width=width)
    solve(model, 2 + 4 * 48)
    assert model.batches == [1, *batches, 1]


def test_a_small_grid_ends_the_search_with_every_cell():
    matrix = packets((1, 2, 1), (3, 5, 2))
    model = Toy(linear(matrix), (3, 5, 2))
    _, heat, _ = solve(model, 500)
    assert model.spent == 1 + 30 + 1
    assert excess(model, matrix, heat, 2) == pytest.approx(1)


def test_failed_runs_are_never_taken_for_zero():
    matrix, fate = packets((4, 7, 7)), np.random.default_rng(3)

    def flaky(heat, vapour):
        probing = np.linalg.norm(heat) == pytest.approx(0.1)
        return None if probing and fate.random() < 0.15 else linear(matrix)(heat, vapour)

    found, _, miss = solve(Toy(flaky, SHAPE), 90)
    assert miss < 1e-6
    assert "kept failing" in found.notes[0]


@pytest.mark.parametrize("method", ["boxes", "ensemble"])
def test_a_model_that_always_fails_is_an_error(method):
    model = Toy(lambda heat, _: None if heat.any() else NOMINAL, SHAPE)
    with pytest.raises(WxctlError, match="failed"):
        solve(model, 20, method=method)


@pytest.mark.parametrize("table", [{}, {"sign": "negative"}, {"central": True}])
def test_an_ensemble_with_refinement_meets_the_goal_at_a_modest_norm(table):
    matrix = packets((4, 7, 7))
    model = Toy(linear(matrix), SHAPE, [table])
    _, heat, miss = solve(model, 200, 0.02, "ensemble")
    assert miss <= 0.02
    assert excess(model, matrix, heat, 2) < 2


@pytest.mark.parametrize("method", ["boxes", "ensemble"])
def test_the_controls_do_not_grow_with_the_grid(method):
    model = Toy(lambda heat, _: NOMINAL + heat[::1001].sum(), (40, 60, 60))
    found, _, miss = solve(model, 20, method=method)
    assert len(found.controls) < 500
    assert miss < (1e-6 if method == "boxes" else 0.5)


def test_too_few_runs_are_refused():
    tables = [ControlSettings(variable="RHOT", central=True), ControlSettings(variable="QV")]
    with pytest.raises(InputError, match="max_runs = 8 is too few"):
        SearchSettings(max_runs=8).check(tables, 1)
