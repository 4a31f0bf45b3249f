import pickle

import numpy as np
import pytest
from pydantic import ValidationError

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Field
from hpc_wxctl.core.runs import Result
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import Norm

SHAPE = (5, 7, 3)
RANDOM = np.random.default_rng(0)
VOLUME = RANDOM.uniform(1, 2, SHAPE)
STATE = {
    "RHOT": RANDOM.uniform(300, 350, SHAPE),
    "QV": RANDOM.uniform(1e-5, 2e-3, SHAPE),
    "SOIL": np.where(np.arange(3) == 2, np.nan, np.full(SHAPE, 290.0)),  # none at sea
    "SINGLE": np.full(SHAPE, 3000.0, dtype=np.float32),
}
BASES = [
    {},
    {"basis": "blocks", "size": {"z": 2, "y": 3}},
    {"basis": "bumps", "size": {"z": 2, "y": 4, "x": 2}},
]


class Model:
    variables = tuple(STATE)

    def field(self, name):
        z, y, x = (100.0 * np.arange(cells) for cells in SHAPE)
        return Field(name, STATE[name], z, y, x, non_negative=name == "QV", volume=VOLUME)


def controls(*tables):
    return build([ControlSettings(**{"variable": "RHOT"} | table) for table in tables], Model())


def change(increment, name="RHOT"):
    return increment.added_to(name, np.zeros(SHAPE))


def test_cells_are_numbered_in_zyx_order_over_the_region():
    made = controls({"region": {"z": [100, 200], "y": [250, 500]}})
    expected = np.arange(np.prod(SHAPE)).reshape(SHAPE)[1:3, 3:6].ravel()
    changed = [np.flatnonzero(change(made.column(j).runs[0])) for j in range(len(made))]
    np.testing.assert_array_equal(np.ravel(changed), expected)
    assert made.name(4) == "RHOT[z=1, y=4, x=1]"
    assert made.describe() == "18 cells of RHOT"


@pytest.mark.parametrize("central", [False, True])
@pytest.mark.parametrize("basis", BASES)
def test_columns_times_a_perturbation_give_the_response_to_its_field(basis, central):
    made = controls(basis | {"central": central, "region": {"y": [100, 600]}})
    matrix = RANDOM.normal(size=(np.prod(SHAPE), 2))
    differences = [made.column(j) for j in range(len(made))]
    columns = [
        each.quotient([Result(7 + change(run).ravel() @ matrix) for run in each.runs], 7)
        for each in differences
    ]
    perturbation = RANDOM.normal(size=len(made))
    field = made.changes(perturbation)["RHOT"][0]
    np.testing.assert_allclose(perturbation @ columns, field.ravel() @ matrix, rtol=1e-9)
    assert made.runs == sum(len(each.runs) for each in differences)
    assert not field[:, 0].any()


@pytest.mark.parametrize("p", [1, 1.5, 2, np.inf])
@pytest.mark.parametrize("weights", [None, "volume"])
@pytest.mark.parametrize("basis", BASES)
def test_the_norm_is_that_of_the_fields_on_the_grid(basis, weights, p):
    made = controls(basis, {"variable": "QV", "scale": 300, "region": {"z": [100, 400]}} | BASES[1])
    perturbation = RANDOM.uniform(0, 1, len(made))
    fields = made.changes(perturbation)
    cells = np.array([fields["RHOT"], 300 * fields["QV"]]) * (VOLUME if weights else 1) ** (1 / p)
    expected = np.linalg.norm(cells.ravel(), p)
    assert size(Norm(p), made.space(weights), perturbation) == pytest.approx(expected)


def test_bumps_add_up_to_one_and_are_smooth():
    made = controls(BASES[2])
    np.testing.assert_allclose(made.changes(np.ones(len(made)))["RHOT"][0], 1)
    first = made.changes(np.eye(len(made))[0])["RHOT"][0]
    np.testing.assert_allclose(first[0, :4, 0], [1, 0.75, 0.25, 0], atol=1e-12)


def test_a_block_of_humidity_may_dry_as_far_as_its_driest_cell():
    made = controls({"variable": "QV", "lower": -1.0} | BASES[1])
    assert made.space().lower[0] == -STATE["QV"][:2, :3, 0].min()
    dried = STATE["QV"] + made.changes(made.space().lower * (1 + 1e-9))["QV"][0]
    assert dried.min() == 0


@pytest.mark.parametrize(
    ("table", "steps"),
    [
        ({"sign": "negative"}, [-0.1]),
        ({"upper": 0.05}, [-0.1]),
        ({"lower": -0.02, "upper": 0.05}, [0.05]),
        ({"central": True, "lower": -0.02}, [0.1, -0.02]),
        ({"central": True, "sign": "negative"}, [-0.1]),
    ],
)
def test_a_step_flips_or_shortens_at_a_bound(table, steps):
    assert [change(run).sum() for run in controls(table).column(3).runs] == pytest.approx(steps)


def test_a_drying_step_never_makes_humidity_negative():
    made = controls({"variable": "QV", "sign": "negative"})
    for j, vapour in enumerate(STATE["QV"].flat):
        dried = made.column(j).runs[0].added_to("QV", STATE["QV"]).flat[j]
        assert dried == pytest.approx(max(vapour - 0.001, 0), rel=1e-9, abs=0)


def test_a_central_difference_is_exact_for_a_parabola():
    difference = controls({"central": True}).column(0)
    outputs = [3 * change(run).sum() + 50 * change(run).sum() ** 2 for run in difference.runs]
    assert difference.quotient(list(map(Result, outputs)), 0.0) == pytest.approx(3)


def test_a_central_difference_that_a_bound_shortens_is_the_chord():
    difference = controls({"central": True, "lower": -0.02}).column(0)
    outputs = [Result(3 * x + 50 * x**2) for x in (0.1, -0.02)]
    assert difference.quotient(outputs, 0.0) == pytest.approx(3 + 50 * (0.1 - 0.02))


def test_the_quotient_uses_the_increment_left_after_rounding():
    difference = controls({"variable": "SINGLE", "step": 3e-4}).column(0)
    stored = difference.runs[0].added_to("SINGLE", STATE["SINGLE"]).astype(np.float32)
    assert difference.quotient([Result(float(stored[0, 0, 0]))], 3000.0) == 1


@pytest.mark.parametrize("shape", [(2, *SHAPE), (2, np.prod(SHAPE))])
def test_the_users_patterns_are_cut_to_the_region(tmp_path, shape):
    patterns = RANDOM.normal(size=(2, *SHAPE))
    np.save(tmp_path / "own.npy", patterns.reshape(shape))
    made = controls({"basis": "file", "file": tmp_path / "own.npy", "region": {"z": [0, 100]}})
    patterns[:, 2:] = 0
    np.testing.assert_allclose(
        made.changes(np.array([2, -1]))["RHOT"][0], 2 * patterns[0] - patterns[1]
    )
    assert np.abs(change(made.column(1).runs[0])).max() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("patterns", "cause"),
    [
        (np.ones((2, 3, 7, 5)), "has shape"),
        (np.zeros((1, *SHAPE)), "pattern 0 is all zero"),
        (np.full(SHAPE, np.nan), "pattern 0 has a missing value"),
        (np.where(np.eye(2, 105, -1), -9999, 1), "pattern 1 has a missing value"),
    ],
)
def test_unusable_patterns_are_refused(tmp_path, patterns, cause):
    np.save(tmp_path / "own.npy", patterns)
    with pytest.raises(InputError, match=cause):
        controls({"basis": "file", "file": tmp_path / "own.npy"})


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ([{"variable": "rhoT", "step": 1}], "did you mean RHOT"),
        ([{"region": {"z": [10, 20]}}], "no cell: their centres lie at z 0 to 400"),
        ([{"region": {"z": [0, 200]}}, {"region": {"z": [200, 400]}}], "tables 1 and 2"),
        (
            [{"variable": "SOIL", "step": 1}],
            "no value in 35 cells.* x = 0.2 km, y = 0 km",
        ),
        ([{"step": 1e-20}], "lost in rounding"),
        ([{"variable": "SOIL"}], "SOIL needs a step"),
        ([{"variable": "NC"}], "the model has no variable NC; it has"),
        ([{"step": 0}], "must not be 0"),
        ([{"basis": "blocks"}], "size and basis"),
        ([{"file": "own.npy"}], "file and basis"),
        ([{"sign": "positive", "upper": 0}], "no room"),
    ],
)
def test_unusable_tables_are_refused_by_name(tables, cause):
    with pytest.raises((InputError, ValidationError), match=cause):
        controls(*tables)


def test_weights_that_the_model_lacks_are_refused():
    with pytest.raises(InputError, match="mass of each cell"):
        controls({}).space("mass")


def test_the_sensitivity_map_is_per_cell_and_blank_outside_the_region():
    made = controls({"basis": "blocks", "size": {"y": 2}, "region": {"y": [0, 200]}})
    row = made.sensitivity_map(np.ones(len(made)))["RHOT"][0][0, :4, 0]
    np.testing.assert_array_equal(row, [0.5, 0.5, 1, np.nan])


def test_the_fingerprint_changes_only_with_the_columns():
    plain = controls({}).fingerprint()
    assert controls({"scale": 2, "lower": -1}).fingerprint() == plain
    others = [{"step": 0.2}, {"sign": "negative"}, {"central": True}, {"region": {"x": [0, 0]}}]
    assert all(controls(table).fingerprint() != plain for table in others + BASES[1:])


def test_a_pickled_copy_holds_only_the_region_and_gives_the_same_runs():
    made = controls({"region": {"z": [0, 0]}})
    copy = pickle.loads(pickle.dumps(made))
    assert not copy.fields
    assert copy.column(5).runs[0].key == made.column(5).runs[0].key
