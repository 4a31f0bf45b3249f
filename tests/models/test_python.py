import pickle
import sys

import numpy as np
import pytest
from running import outputs_of, results_of

from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.core import amounts
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.python import PythonModel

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
        ("def run", "def advance", "advance.. needs a duration in seconds, not None"),
        ("(1, 2, 3)", "(2, 3)", r"shape \(2, 3\), not \(z, y, x\)"),
        ("np.ones", "np.inf * np.ones", "NaN or infinity"),
        ("import numpy as np", "raise SystemExit(4)", r"SystemExit: 4 .*line 2"),
        ("class Model:", "class Model", "SyntaxError"),
    ],
)
def test_a_broken_class_is_refused_with_the_cause(model_of, old, new, message):
    with pytest.raises(InputError, match=message):
        model_of(SOURCE.replace(old, new))


DECAY = """
import numpy as np

class Model:
    duration, calls = 100, []

    def initial_state(self):
        return {"QV": np.ones((1, 2, 1))}

    def advance(self, state, start, end):
        self.calls.append((start, end))
        rain = state["QV"].ravel() * -np.expm1((start - end) / 50)
        state["QV"] *= np.exp((start - end) / 50)
        return state, rain
"""


def vapour(*values):
    return Increment.of({"QV": np.array(values, float)})


@pytest.mark.parametrize("until", [None, 150])
def test_changes_at_several_times_give_the_closed_form(model_of, tmp_path, until):
    """The second cell has less than is asked of it at 60 s."""
    run = Run({0: vapour(0.5, 0), 20: vapour(2, 0), 40: NOMINAL, 60: vapour(-0.1, -9)}, until=until)
    changed, nominal = results_of(model_of(DECAY), [run, Run(until=until)], tmp_path)
    fallen = -np.expm1((np.array([0, 20, 60]) - (until or 100)) / 50)
    np.testing.assert_allclose(changed.outputs, [fallen @ [1.5, 2, -0.1], -np.expm1(-60 / 50)])
    np.testing.assert_allclose(nominal.outputs, fallen[0])


def test_a_run_that_changes_only_later_times_starts_from_a_stored_state(model_of, tmp_path):
    model, pauses = model_of(DECAY), dict.fromkeys((20, 60), NOMINAL)
    runs = [Run(pauses), Run(pauses | {60: vapour(1, 0)}), Run(pauses | {20: vapour(1, 0)})]
    first, *_, again = results_of(model, [*runs, runs[0]], tmp_path)
    starts = [start for start, _ in sys.modules["wxctl_model"].Model.calls]
    assert starts == [0, 20, 60, 60, 20, 60, 60]
    np.testing.assert_array_equal(first.outputs, again.outputs)


@pytest.mark.parametrize(
    ("source", "run", "message"),
    [
        (SOURCE, Run({20: NOMINAL}), "cannot change at 20 s: that takes a duration"),
        (DECAY, Run({100: NOMINAL}), "cannot change at 100 s: it runs from 0 to 100 s"),
        (DECAY + ADJOINT, Run({20: NOMINAL}, weights=np.ones(2)), "adjoint .* change at 20 s; use"),
    ],
)
def test_a_time_that_cannot_be_had_is_refused_before_any_run(model_of, source, run, message):
    with pytest.raises(InputError, match=message):
        pickle.loads(pickle.dumps(model_of(source))).check(run)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("state", r"advance\(state, 0, 20\) must return \(state, outputs\), not a dict of 1"),
        ("rain, state", r"\[0\] must be a dict of \(z, y, x\) arrays, not one ndarray"),
        ("{'QC': state['QV']}, rain", "has QC, but the initial state QV"),
        ("{'QV': state['QV'][0]}, rain", r"shape \(2, 1\), not \(1, 2, 1\)"),
        ("{'QV': state['QV'] * np.nan}, rain", r"0, 20\)\[0\]\['QV'\] holds NaN"),
        ("state, None", "returned None"),
        ("state, {'rain': {}}", "for 'rain', returned a dict of 0, not an array of numbers"),
        ("state, {'snow': rain}", r"a dict of \['snow'\], which lacks 'rain'"),
        ("state, rain[: 1 + (start > 0)]", r"shape \(1,\) up to 20 s, and of shape \(2,\)"),
    ],
)
def test_a_malformed_advance_fails_the_run(model_of, tmp_path, returned, message):
    with pytest.raises(RunFailed, match=message):
        results_of(model_of(DECAY.replace("state, rain", returned)), [Run({20: NOMINAL})], tmp_path)


MEMBERS = """
    def members(self):
        return [{"QV": np.full((1, 2, 3), value)} for value in (2, 3)]
"""


def test_members_start_from_their_own_states(model_of, tmp_path):
    model = model_of(SOURCE + MEMBERS)
    described = pickle.loads(pickle.dumps(model))
    assert (described.members, model_of(SOURCE).members) == (("member 1", "member 2"), ())
    assert described.member("member 2").field("QV").values.min() == 3
    assert described.member("member 2").fingerprint() != described.fingerprint()
    models = [*map(model.member, model.members), model]
    assert [outputs_of(each, [NOMINAL], tmp_path)[0][0] for each in models] == [12, 18, 6]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return [", "[", "must return a list of states, not None"),
        ('"QV"', '"QC"', r"members\(\)\[0\] has QC, but the initial state QV"),
        ("(1, 2, 3)", "(1, 2, value)", r"\[0\]\['QV'\] has shape \(1, 2, 2\), not \(1, 2, 3\)"),
        ("(2, 3)]", "(2, 1 / 0)]", r"ZeroDivisionError.*line 13"),
        ("(2, 3)]", "np.random.rand(2)]", "seed any random numbers inside it"),
    ],
)
def test_bad_members_are_refused_only_if_they_are_wanted(model_of, old, new, message):
    described = pickle.loads(pickle.dumps(model_of(SOURCE + MEMBERS.replace(old, new))))
    assert described.field("QV").values.shape == (1, 2, 3)
    with pytest.raises(InputError, match=message):
        _ = described.members


AIR = """
import numpy as np

class Model:
    coordinates = {"z": [50, 150], "y": [0, 500, 1000]}
    output_coordinates = {"y": [0, 500, 1000]}

    def initial_state(self):
        density = np.array([1.2, 0.8])[:, None, None] * np.ones((3, 1))
        return {"DENS": density, "RHOT": 300 * density, "MOMY": density}

    def run(self, state):
        return (state["RHOT"] + state["MOMY"] ** 2).sum(axis=0)

    def adjoint(self, state, weights):
        return {"RHOT": weights + 0 * state["RHOT"], "MOMY": 2 * weights * state["MOMY"]}
"""


def test_a_state_with_a_density_can_be_changed_in_kelvin_and_metres_a_second(model_of, tmp_path):
    model, (warmer, faster) = model_of(AIR), np.zeros((2, 2, 3, 1))
    warmer[0, 0], faster[1, 2] = 0.01, 2
    change = {0.0: Increment.of({"THETA": warmer, "V": faster})}
    run = Run(change, weights=np.ones(3), variables=("THETA", "V"))
    [result] = results_of(model, [run], tmp_path)
    assert model.variables == ("DENS", "RHOT", "MOMY", "THETA", "V")
    np.testing.assert_allclose(result.outputs.ravel() - 602.08, [0.012, 0, 5.12], atol=1e-12)
    np.testing.assert_allclose(result.gradient[0.0]["THETA"][:, 0, 0], [1.2, 0.8])
    assert result.gradient[0.0]["V"][1, 2, 0] == pytest.approx(2 * 0.8**2 * 3)

    [total], volume = amounts.totals(result.diagnostics), 100 * 500 * model.surface().thickness
    exner = (287.04 * 360 / 1e5) ** 0.4
    assert total.heat_added == pytest.approx(1.2 * volume * 1004.64 * exner * 0.01, rel=1e-4)
    assert total.kinetic_energy == pytest.approx(0.8 * 50_000 * 2**2 / 2)


def test_a_momentum_on_other_points_than_the_density_gives_no_wind_and_no_masses(model_of):
    model = model_of(AIR.replace('"MOMY": density', '"MOMY": density[:, 1:]'))
    assert model.variables == ("DENS", "RHOT", "MOMY", "THETA")
    assert model.field("THETA").mass is None
