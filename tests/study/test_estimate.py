import re
from pathlib import Path

import pytest

from hpc_wxctl.models.python import PythonModel
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study.estimate import estimate

MODELS = Path(__file__).with_name("wide_model.py")


def test_check_counts_the_runs_that_the_campaign_then_makes(linear_case):
    said = linear_case.run("check").stdout
    assert linear_case.runs == ["nominal", *(wiring := ["nominal", "answer"])]
    linear_case.run("check")
    linear_case.run()
    assert f"at most {len(linear_case.runs) - len(wiring)}," in said
    assert linear_case.runs.count("nominal") == 2


def test_check_with_a_run_time_prices_the_case_without_a_run(linear_case):
    linear_case.write(controls='variable = "RHOT"\ncentral = true')
    said = linear_case.run("check", "--run-time", "02:00:00").stdout
    assert f"core-hours  {2 * (1 + 2 * 24 + 2)}\n" in said
    assert linear_case.runs == []
    assert not linear_case.out.exists()


def test_too_many_bumps_are_refused_before_any_column_is_run(linear_case):
    model = linear_case.folder / "model.py"
    model.write_text(model.read_text().replace("SHAPE = (3, 4, 2)", "SHAPE = (1, 101, 100)"))
    linear_case.write(controls='variable = "RHOT"\nbasis = "bumps"\nsize = { x = 1 }')
    assert "10,100 overlapping basis vectors" in linear_case.run("check", status=2).stderr
    assert linear_case.runs == ["nominal"]


def test_a_percentage_in_place_of_a_fraction_gets_a_warning(linear_case):
    linear_case.write(problems='[[problems]]\nname = "peak"\ncap = 90')
    assert "peak: the uncontrolled run meets cap 90 already" in linear_case.run("check").stderr


def test_the_log_that_a_failed_check_names_is_there_to_read(linear_case, wxctl, tmp_path):
    model = linear_case.folder / "model.py"
    model.write_text(model.read_text() + "\nLinear.run = lambda self, state: 1 / 0\n")
    said = wxctl("check", linear_case.path, env={"TMPDIR": str(tmp_path)}, status=1).stderr
    (log,) = tmp_path.glob("wxctl-check-*/failures/*.log")
    assert str(log) in said
    assert "ZeroDivisionError" in log.read_text()


@pytest.mark.parametrize(("max_runs", "ranks"), [(60, 8), (240, 19)])
def test_check_says_how_many_ranks_a_search_can_keep_busy(study, max_runs, ranks):
    """Its usual round of 8, or as many as leave it more than twelve rounds."""
    model = f"{MODELS}:Wide"
    tables = {
        "controls": [{"variable": "T", "step": 0.05}],
        "search": {"method": "guided", "max_runs": max_runs},
        "guide": {"kind": "python", "object": model},
    }
    said = estimate(study.case(model, **tables), None, Leader(), 1.0)
    assert re.search(f"ranks +up to {ranks} are useful", said)


def test_check_times_as_many_gradients_as_the_guide_finds_together(study, monkeypatch):
    monkeypatch.setattr(PythonModel, "gradient_batch", 2)
    tables = {
        "controls": [{"variable": "T", "step": 0.05}],
        "search": {"method": "guided", "max_runs": 12},
        "guide": {"kind": "python", "object": f"{MODELS}:Wide"},
    }
    estimate(study.case(f"{MODELS}:Wide", **tables), None, Leader(), None)
    assert sum(run.weights is not None for run in study.made) == 2


def test_check_tells_the_guides_memory_from_the_models(wxctl, tmp_path):
    (tmp_path / "case.toml").write_text(
        f'[model]\nkind = "python"\nobject = "{MODELS}:Wide"\n'
        f'[guide]\nkind = "python"\nobject = "{MODELS}:Hungry"\n'
        '[[controls]]\nvariable = "T"\nstep = 0.05\n[[problems]]\nname = "p"\ncap = 0.9\n'
        '[search]\nmethod = "guided"\nmax_runs = 12\n'
    )
    said = wxctl("check", tmp_path / "case.toml").stdout
    model, guide = re.search(r"([\d.]+)MB for each model process, and up to (\d+)MB", said).groups()
    assert float(model) < 400 < float(guide)
