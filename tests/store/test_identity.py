"""A folder outlasts a move to a processor whose exp and cos end in other bits."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from hpc_wxctl.case.case import Case
from hpc_wxctl.case.load import load_case
from hpc_wxctl.controls import build
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.models import open_model
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.store.identity import alike
from hpc_wxctl.store.space import space_parts
from hpc_wxctl.store.version import digest
from hpc_wxctl.study.campaign import begin
from hpc_wxctl.study.opening import open_campaign
from hpc_wxctl.study.stages import carry_out

MODEL = """
import os
import numpy as np
from ensembles import SHAPE, Shower

class Hump(Shower):
    def initial_state(self):
        hump = np.exp(-np.linspace(-1, 1, 24).reshape(SHAPE) ** 2)
        return {"THETA": np.full(SHAPE, 300.0), "QV": 0.01 * hump * float(os.environ["WET"])}

    def run(self, state):
        return super().run(state) + 10 * state["QV"].sum()

    def adjoint(self, state, weights):
        return super().adjoint(state, weights) | {"QV": np.full(SHAPE, 10 * weights.sum())}

    def members(self):
        waves = np.cos(np.arange(96.0)).reshape(4, *SHAPE) * float(os.environ["SPREAD"])
        state = self.initial_state()
        return [{"THETA": 300 + each, "QV": state["QV"] * (1 + each)} for each in waves]
"""
THETA, QV = {"variable": "THETA", "step": 0.05}, {"variable": "QV", "step": 1e-4}
BUMPS = {"basis": "bumps", "size": {"z": 2, "y": 4, "x": 1}}
REFINED, HUMP = {"tolerance": 0.02, "max_trials": 2}, "hump_model:Hump"
MEMBERS = {"count": 2, "hold_out": 2}
CASES = {
    "bumps": {"controls": [THETA | BUMPS]},
    "vapour": {"controls": [THETA, QV]},
    "own members": {"members": MEMBERS},
    "drawn members": {"controls": [THETA, QV], "members": MEMBERS | {"spread": {"QV": 1e-4}}},
    "guide": {
        "guide": {"kind": "python", "object": HUMP},
        "search": {"method": "guided", "max_runs": 20},
    },
}


def measure(study, *args, **tables):
    carry_out("jacobian", study.case(*args, **tables), study.out, Leader(), np.inf)


@pytest.fixture(autouse=True)
def hump(tmp_path, monkeypatch):
    (tmp_path / "hump_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("WET", "1")
    monkeypatch.setenv("SPREAD", "0.05")


@pytest.fixture
def move(study, monkeypatch):
    """To another processor. An `earlier` release left only checksums."""

    def nudged(function):
        def call(*args, **keys):
            exact = function(*args, **keys)
            if exact.dtype != np.float64:
                return exact
            odd = np.asarray(exact).view(np.int64) % 3 == 1
            return np.where(odd, np.nextafter(exact, np.inf), exact)[()]

        return call

    def to_another_processor(earlier=False):
        for name in ("exp", "cos"):
            monkeypatch.setattr(np, name, nudged(getattr(np, name)))
        if earlier:
            (study.out / "identities.npz").unlink()
        study.made.clear()

    return to_another_processor


@pytest.mark.parametrize("name", CASES)
def test_a_finished_folder_keeps_its_answer_with_no_run(name, study, move):
    study.run(HUMP, REFINED, **CASES[name])
    then = study.answer
    move()
    study.run(HUMP, REFINED, **CASES[name])
    assert not study.made
    assert (study.answer.norm, study.answer.trials) == (then.norm, then.trials)


def test_the_first_releases_bumps_open_on_another_processor(study, move, tmp_path):
    archive = Path(__file__).parents[1] / "released" / "folders" / "finished-bumps.tar.xz"
    subprocess.run(["tar", "-xf", archive, "-C", tmp_path], check=True)
    move()
    case = load_case(tmp_path / "case.toml")
    assert "be004d683e61" not in str(build(case.controls, open_model(case.model)).fingerprint())
    carry_out("jacobian", case.model_copy(update={"problems": ()}), study.out, Leader(), np.inf)
    assert not study.made


def test_a_guided_search_goes_on_without_asking_its_guide_again(study, move):
    measure(study, HUMP, REFINED, **CASES["guide"])
    assert any(run.weights is not None for run in study.made)
    move()
    study.run(HUMP, REFINED, **CASES["guide"])
    assert study.made and all(run.weights is None for run in study.made)


def test_the_built_in_models_problems_keep_their_keys(study, move):
    """Its vapour bounds the change, and its density weighs it."""
    case = Case.model_validate(
        {
            "model": {"kind": "builtin", "ny": 8, "nz": 8, "top": 8000, "duration": 20},
            "controls": [{"variable": "QV"}],
            "problems": [{"name": "wet", "floor_mm": 1, "weights": "mass"}],
        }
    )

    def posed():
        with open_campaign(case, study.out, Leader()) as opened:
            [question] = begin(opened).questions
            return question.key, digest(space_parts(question.problem.space))

    key, exact = posed()
    move()
    assert posed()[0] == key and posed()[1] != exact


@pytest.mark.parametrize(
    ("name", "repeated"), [("bumps", 1), ("vapour", 0), ("drawn members", 0), ("own members", 2)]
)
def test_an_earlier_releases_folder_repeats_a_run_only_if_nothing_else_tells(
    name, repeated, study, move
):
    """QV is stored only where it is controlled, and members' states never are."""
    study.run(HUMP, REFINED, **CASES[name])
    then = study.answer
    move(earlier=True)
    for _ in range(2):
        study.run(HUMP, REFINED, **CASES[name])
        assert len(study.made) == repeated
        assert (study.answer.norm, study.answer.trials) == (then.norm, then.trials)


@pytest.mark.parametrize("columns", [True, False])
def test_bumps_are_known_by_the_stored_columns_and_other_bumps_are_refused(columns, study, move):
    measure(study, controls=[THETA | BUMPS])
    move(earlier=True)
    if not columns:
        (study.out / "jacobian.h5").unlink()
    measure(study, controls=[THETA | BUMPS])
    assert len(study.made) == (0 if columns else 6)
    turned = {"size": {"z": 1, "y": 7, "x": 1}}  # 3 × 2 bumps, where there are 2 × 3
    with pytest.raises(InputError, match="controls 1: basis"):
        measure(study, controls=[THETA | BUMPS | turned])


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("name", ["bumps", "vapour"])
def test_another_state_is_refused(name, earlier, study, move, monkeypatch):
    study.run(HUMP, **CASES[name])
    move(earlier)
    monkeypatch.setenv("WET", "1.0001")
    with pytest.raises(InputError, match="Changed since: initial QV"):
        study.run(HUMP, **CASES[name])


@pytest.mark.parametrize("earlier", [False, True])
def test_other_members_are_run_anew(earlier, study, move, monkeypatch):
    then = study.run(HUMP, members=MEMBERS).uncontrolled
    move(earlier)
    monkeypatch.setenv("SPREAD", "0.0501")
    now = study.run(HUMP, members=MEMBERS).uncontrolled
    assert (np.abs(now - then).max(axis=1) > 1e-6).all()


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_round_off_in_a_million_cells_is_told_from_a_change_to_one(precision):
    random = np.random.default_rng(0)
    theta = random.normal(300, 5, 10**6).astype(precision)
    theta[::7] = 1e30
    assert alike(theta, np.nextafter(theta, random.choice([0, np.inf], 10**6).astype(precision)))
    warmer = theta.copy()
    warmer[123_456] += 1e-5 if precision is np.float64 else 0.2
    assert not alike(theta, warmer)
    assert not alike(theta, theta[::-1])
