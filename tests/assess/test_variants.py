"""Variants of a small model, against that model run directly."""

from typing import ClassVar

import numpy as np
import pytest
from ensembles import NOMINAL, Shower

import hpc_wxctl as wx
from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import VARIANT
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.outcome.variants import Survival
from hpc_wxctl.report import write_report

SOURCE = """
from ensembles import NOMINAL, Shower
class Other(Shower):
    def run(self, state):
        return {wetter} * (NOMINAL + {response} * (super().run(state) - NOMINAL))
"""


class Shifted(Shower):
    coordinates: ClassVar = Shower.coordinates | {"z": [100, 500, 900]}


@pytest.fixture
def other(tmp_path):
    """other(response, wetter) is a `[verify]` table with a variant that responds that much."""

    def write(response, wetter=2):
        (tmp_path / "other.py").write_text(SOURCE.format(response=response, wetter=wetter))
        return {"variants": [{"object": f"{tmp_path / 'other.py'}:Other"}]}

    return write


def answer_in(study):
    return wx.open_results(study.out)["cap"]


def test_a_weak_response_is_measured_against_its_own_rain_and_warned_of(study, other, caplog):
    caplog.set_level("INFO")
    study.run(verify=other(0.25))
    answer = answer_in(study)
    own = Shower().run({"THETA": 300 + answer.perturbation["THETA"].values})
    before, after = 2 * NOMINAL, 2 * (NOMINAL + 0.25 * (own - NOMINAL))
    cut, own_cut = 1 - after.max() / before.max(), 1 - own.max() / NOMINAL.max()
    [entry] = answer.summary["variants"]
    figures = [entry[key] for key in ("uncontrolled", "controlled", "cut", "survives", "miss")]
    assert figures == pytest.approx([before.max(), after.max(), cut, cut / own_cut, 1 - 10 * cut])
    np.testing.assert_allclose(answer.variants.controlled.squeeze(), after)
    words = f"only {cut / own_cut:.0%} of the cut survives"
    assert words in answer.summary["warnings"][-1]
    assert f"{after.max():.1f} (down {cut:.1%}); {words}" in caplog.text
    assert words in write_report(study.out).read_text().partition("<nav")[0]


def test_only_new_or_edited_variants_are_run_and_they_change_no_answer(study, other):
    tables = {"members": {"count": 0, "hold_out": 2}}
    study.run(**tables)
    first = study.answer
    for verify, runs in (other(1.0), 2), (other(1.0), 0):
        study.made.clear()
        assert not study.run(verify=verify, **tables).seen
        assert [(run.model, run.member) for run in study.made] == [(VARIANT, None)] * runs
    assert study.answer.variants[0].survives == pytest.approx(1)
    assert not study.answer.variants[0].warning
    study.run(verify=other(0.0), **tables)
    assert (len(study.made), study.answer.variants[0].survives) == (2, 0)
    assert (study.answer.verified == first.verified).all()


def test_max_runs_includes_them_and_says_how_many_more_a_finished_folder_needs(study, other):
    keys = {"model": "Chaos", "problem": {"cap": 0.5, "tolerance": 0.0}, "search": {"max_runs": 12}}
    study.run(**keys)
    spent = len(study.made)
    with pytest.raises(InputError, match=f"1 variant takes 2 runs. Raise it to {spent + 2},"):
        study.run(verify=other(0.5), **keys)
    study.run(verify=other(0.5), **keys | {"search": {"max_runs": spent + 2}})
    assert len(study.made) == wx.open_results(study.out).summary["runs"] == spent + 2

    study.out, study.made = study.out.with_name("afresh"), []
    study.run(verify=other(0.5), **keys)
    assert study.answer.variants
    assert len(study.made) <= 12


def test_one_that_fails_costs_no_other_result_and_is_tried_again(study, other):
    verify = {"variants": [*other(1.0)["variants"], {"object": "ensembles:Chaos"}]}
    failures = iter([True] * 2)
    study.fails = lambda run: run.model == VARIANT and next(failures, False)
    study.run(verify=verify)
    summary = answer_in(study).summary
    assert [each["failed"] for each in summary["variants"]] == [True, False]
    assert (summary["status"], summary["variants"][0]["survives"]) == ("verified", None)
    assert "a run kept failing" in write_report(study.out).read_text()
    study.run(verify=verify)
    assert not study.answer.variants[0].failed


@pytest.mark.parametrize(
    ("variant", "words"),
    [
        ("upwind.conf", "'upwind.conf' is not a table"),
        ({"objekt": "a:B"}, "unknown key 'objekt'"),
        ({"object": "gone.py:Other"}, "gone.py:Other.*cannot load"),
        ({"object": f"{__name__}:Shifted"}, "Shifted.*has THETA on another grid"),
    ],
)
def test_a_bad_one_is_refused_by_name_before_any_run(study, variant, words):
    with pytest.raises((InputError, ValueError), match=words):
        study.run(verify={"variants": [variant]})
    assert not study.made


@pytest.mark.parametrize(
    ("rising", "in_case", "in_variant", "verdict", "warned"),
    [
        (False, (10, 8), (5, 4.4), "60% of the cut survives", False),
        (False, (10, 8), (5, 6), "none of the cut survives", True),
        (False, (10, 8), (0.01, 0), "there is next to nothing to cut", True),
        (False, (10, 10), (5, 4), "the case has no cut to keep", False),
        (True, (10, 12), (20, 21), "only 25% of the rise survives", True),
        (True, (0, 2), (0, 3), "all of the rise survives", False),
    ],
)
def test_the_share_follows_the_goals_direction(rising, in_case, in_variant, verdict, warned):
    found = Survival("other", "mean", "", rising, in_case, in_variant, 0.0, np.zeros((2, 1)))
    assert (found.verdict, bool(found.warning)) == (verdict, warned)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("in_variant", "miss", "words"),
    [((10.0, 9.0), 0.0, "exactly the same result"), ((20.0, 18.0), 0.95, "missed by 0.95")],
)
def test_a_cut_that_survives_may_still_be_warned_of(in_variant, miss, words):
    survival = Survival("b", "peak", "", False, (10.0, 9.0), in_variant, miss, np.zeros((2, 1)))
    assert words in survival.warning


def test_the_built_in_model_takes_a_table_of_keys(wxctl, tmp_path):
    grid = {"ny": 20, "dy": 1000, "nz": 32, "top": 16000, "duration": 2400}
    (tmp_path / "case.toml").write_text(
        'controls = [{ variable = "RHOT" }]\nproblems = [{ name = "cap", cap = 0.9 }]\n'
        'search = { method = "adjoint", max_runs = 10 }\n'
        "verify = { variants = [{ Diffusivity = 200 }] }\n"
        '[model]\nkind = "builtin"\n' + "".join(f"{key} = {each}\n" for key, each in grid.items())
    )
    foreseen = wxctl("check", "case.toml", "--run-time", "0:00:01", cwd=tmp_path).stdout
    assert "diffusivity = 200: 2 runs each" in foreseen
    wxctl("run", "case.toml", "--out", "out", ranks=2, cwd=tmp_path)
    answer = wx.open_results(tmp_path / "out")["cap"]
    model = BuiltinModel(BuiltinSettings(kind="builtin", diffusivity=200, **grid))
    change = Increment.of({"RHOT": answer.perturbation["RHOT"].values})
    found = answer.variants.sel(variant="diffusivity = 200")
    np.testing.assert_allclose(found.uncontrolled, model.forecast().rainfall, atol=1e-9)
    np.testing.assert_allclose(found.controlled, model.forecast(change).rainfall, atol=1e-9)


def test_a_plan_on_members_is_compared_on_the_unperturbed_state(study, other):
    study.run(verify=other(1.0), members={"count": 2, "hold_out": 0})
    assert study.answer.planned
    assert study.answer.variants[0].survives == pytest.approx(1)
    assert "Under other settings, unperturbed" in write_report(study.out).read_text()
