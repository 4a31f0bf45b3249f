import sys

import numpy as np
import pytest
from running import outputs_of, results_of

from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.errors import InputError, RunFailed
from hpc_wxctl.grid import NOMINAL, Increment
from hpc_wxctl.models.python import PythonModel
from hpc_wxctl.runs import Run

SOURCE = """
import numpy as np

class Model:
    def initial_state(self):
        return {"QV": np.ones((1, 2, 3))}

    def run(self, state):
        state["QV"] *= 2
        return state["QV"].sum(axis=(0, 2))
"""


@pytest.fixture
def model_of(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "path", sys.path[:])

    def make(source):
        (tmp_path / "model.py").write_text(source)
        return PythonModel(PythonSettings(kind="python", object=f"{tmp_path}/model.py:Model"))

    return make


def test_coordinates_default_to_indices_and_water_is_non_negative(model_of):
    field = model_of(SOURCE).field("QV")
    assert (list(field.x), field.length_units, field.non_negative) == ([0, 1, 2], "1", True)


def test_a_model_that_changes_its_state_in_place_spoils_no_later_run(model_of, tmp_path):
    wetter = Increment.of({"QV": np.array([[[0, 0, 0], [0, 0.5, 0]]])})
    outputs = outputs_of(model_of(SOURCE), [wetter, NOMINAL], tmp_path)
    np.testing.assert_array_equal(outputs, [[6, 7], [6, 6]])


def test_a_model_that_fills_one_array_again_keeps_each_runs_outputs(model_of, tmp_path):
    source = SOURCE.replace("axis=(0, 2)", "axis=(0, 2), out=RAIN") + "RAIN = np.empty(2)"
    wetter = Increment.of({"QV": np.array([[[0, 0, 0], [0, 0.5, 0]]])})
    outputs = outputs_of(model_of(source), [wetter, NOMINAL], tmp_path)
    np.testing.assert_array_equal(outputs, [[6, 7], [6, 6]])


def test_the_storm_is_taken_from_the_usual_names(model_of):
    state = "{name: np.full((1, 2, 3), value) for name, value in VALUES.items()}"
    source = SOURCE.replace('{"QV": np.ones((1, 2, 3))}', state)
    storm = model_of(source + "VALUES = dict(DENS=0.5, RHOT=150, MOMY=4, W=2, QV=1)").storm()
    found = {name: (field.values.max(), field.units) for name, field in storm.items()}
    assert found == {"THETA": (300, "K"), "V": (8, "m/s"), "W": (2, "m/s")}
    assert model_of(source + "VALUES = dict(RHOT=150)").storm() == {}


def test_a_longer_run_is_refused(model_of, tmp_path):
    with pytest.raises(InputError, match="cannot run on to 7200 s"):
        results_of(model_of(SOURCE), [Run(until=7200.0)], tmp_path)


ADJOINT = """
    def adjoint(self, state, weights):
        return {"QV": 2 * weights[:, None] * state["QV"]}
"""
WEIGHTED = Run(weights=np.array([1.0, -3.0]), variables=("QV",))


def test_an_adjoint_sees_the_state_that_the_run_began_from(model_of, tmp_path):
    model = model_of(SOURCE + ADJOINT)
    [result] = results_of(model, [WEIGHTED], tmp_path)
    assert (model.has_adjoint, model_of(SOURCE).has_adjoint) == (True, False)
    np.testing.assert_array_equal(result.outputs, [6, 6])
    np.testing.assert_array_equal(result.gradient[0.0]["QV"], [[[2, 2, 2], [-6, -6, -6]]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('{"QV"', '{"QC"', "with 'QV' in it"),
        ("return ", "", "a dict like the state"),
        ('state["QV"]', "1", r"shape \(2, 1\), not \(1, 2, 3\)"),
        ("2 *", "np.nan *", "NaN or infinity"),
    ],
)
def test_a_malformed_gradient_fails_the_run(model_of, tmp_path, old, new, message):
    model = model_of(SOURCE + ADJOINT.replace(old, new))
    with pytest.raises(RunFailed, match=message):
        results_of(model, [WEIGHTED], tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("class Model", "class Other", "no attribute 'Model'"),
        ("def run", "def walk", "no method run"),
        ("(1, 2, 3)", "(2, 3)", r"shape \(2, 3\), not \(z, y, x\)"),
        ("np.ones", "np.inf * np.ones", "NaN or infinity"),
        ("import numpy as np", "raise SystemExit(4)", r"SystemExit: 4 .*line 2"),
        ("class Model:", "class Model", "SyntaxError"),
    ],
)
def test_a_broken_class_is_refused_with_the_cause(model_of, old, new, message):
    with pytest.raises(InputError, match=message):
        model_of(SOURCE.replace(old, new))
