import json
import re

import f90nml
import pytest

from hpc_wxctl.case.load import load_case
from hpc_wxctl.cli import main
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.scale import Restart, ScaleModel
from hpc_wxctl.study.opening import examine


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SCALE_RM", raising=False)


def init(case, *options):
    return main(["init", str(case.config), *map(str, options)])


def test_the_case_file_names_the_users_files_and_grid(synthetic, tmp_path):
    case = synthetic(folder='~a "b" $d\n[e] # 雨')
    assert init(case, "--executable", case.executable) == 0
    settings = load_case(tmp_path / "case.toml")
    assert settings.model.config.samefile(case.config)
    assert settings.model.executable.samefile(case.executable)
    assert settings.controls[0].region.y == (500, 7500)
    assert (
        "# Grid: 6 × 8 × 3 cells (x, y, z), in 2 × 2 tiles." in (tmp_path / "case.toml").read_text()
    )


def test_every_key_that_is_commented_out_can_be_switched_on(synthetic, tmp_path, monkeypatch):
    case = synthetic()
    monkeypatch.setenv("SCALE_RM", str(case.executable))
    init(case)
    path = tmp_path / "case.toml"
    path.write_text(re.sub(r"(?m)^# (\w+ = |\[)", r"\1", path.read_text()))
    settings = load_case(path)
    assert ScaleModel(settings.model).surface().shape == (4, 3)
    assert (settings.problems[0].sites, settings.members.count) == (3, 0)
    assert len(settings.controls[0].times) == 2
    (problem,) = settings.problems
    assert (problem.region.x, problem.region.y) == ((1500, 4500), (2500, 5500))
    assert (problem.constraints[0].wetter_mm, settings.verify.until) == (0.5, 900)
    model = ScaleModel(settings.model)
    model.check(examine(settings, model).paused(Run(until=settings.verify.until)))


@pytest.mark.parametrize(("last", "end", "until"), [(600, 400, 600), (720, 600, 720)])
def test_the_longer_run_stays_within_the_boundary_data(synthetic, tmp_path, last, end, until):
    case = synthetic(1, 1)
    case.forcing("edge", [0, last])
    keys = 'ATMOS_BOUNDARY_TYPE = "REAL", ATMOS_BOUNDARY_IN_BASENAME = "edge"'
    case.prepend(f"&PARAM_ATMOS_BOUNDARY {keys} /")
    init(case, "--executable", case.executable)
    path = tmp_path / "case.toml"
    path.write_text(re.sub(r"(?m)^# (window|until|\[verify)", r"\1", path.read_text()))
    settings = load_case(path)
    assert (settings.model.window, settings.verify.until) == ((0, end), until)
    ScaleModel(settings.model).check(Run(until=until))


def test_the_offered_variant_changes_only_the_advection_and_no_file(synthetic, tmp_path):
    case = synthetic()
    saved = "! 風上\n$param_atmos_dyn atmos_dyn_wdamp_tau = 1.D1 $end\n" + case.config.read_text()
    case.config.write_bytes(saved.replace("\n", "\r\n").encode("utf-16"))
    (tmp_path / "upwind.conf").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    init(case, "--executable", case.executable)
    assert before == {path: path.read_bytes() for path in before}
    assert [path.name for path in case.config.parent.iterdir()] == ["run.conf"]
    offered = f90nml.read(tmp_path / "upwind-2.conf").todict()
    dynamics = offered.pop("param_atmos_dyn")
    assert dynamics == {"atmos_dyn_wdamp_tau": 10, "atmos_dyn_fvm_flux_type": "UD3"}
    assert offered == f90nml.reads(saved.split("\n", 2)[2]).todict()
    path = tmp_path / "case.toml"
    path.write_text(re.sub(r"(?m)^# (variants|\[verify)", r"\1", path.read_text()))
    variant = ScaleModel(load_case(path).variants["upwind-2.conf"])
    assert (variant.field("RHOT").values == case.interior["RHOT"].transpose(2, 0, 1)).all()


@pytest.mark.parametrize(
    ("own", "halo", "name", "offered"),
    [
        ("UD3KOREN1993", 2, "centred", "CD4"),
        ("UD5", 3, "upwind", "UD3"),
        ("CD2", 1, "upwind", "UD1"),
    ],
)
def test_the_offered_scheme_is_another_that_fits_the_halo(synthetic, own, halo, name, offered):
    case = synthetic(1, 1)
    case.edit("KMAX = 3", f"KMAX = 3, JHALO = {halo}")
    keys = f"ATMOS_DYN_FVM_FLUX_TYPE = '{own}', ATMOS_DYN_NUMERICAL_DIFF_COEF = 0.D0"
    case.prepend(f"&PARAM_ATMOS_DYN {keys} /")
    init(case)
    dynamics = f90nml.read(f"{name}.conf")["param_atmos_dyn"]
    assert dynamics["atmos_dyn_fvm_flux_type"] == offered
    assert (dynamics["atmos_dyn_numerical_diff_coef"] > 0) == (name == "centred")


def test_the_offered_variant_is_kept_from_another_cases_restart_files(synthetic):
    case, other = synthetic(1, 1), synthetic(1, 1, folder="other")
    init(case, "--out", other.config.with_name("case.toml"))
    assert [each.config.with_name("upwind.conf").exists() for each in (case, other)] == [1, 0]


def test_an_existing_file_is_never_overwritten(synthetic, tmp_path, capsys):
    (tmp_path / "mine.toml").write_text("mine")
    assert init(synthetic(1, 1), "--out", "mine.toml") == 2
    assert "exists already" in capsys.readouterr().err
    assert (tmp_path / "mine.toml").read_text() == "mine"
    assert not (tmp_path / "upwind.conf").exists()


def test_a_path_that_would_be_expanded_is_refused(synthetic, tmp_path, capsys):
    assert init(synthetic(1, 1, folder="${HOME}")) == 2
    assert "cannot name" in capsys.readouterr().err
    assert not (tmp_path / "case.toml").exists()


def test_the_case_runs_to_controlled_restart_files(synthetic, wxctl, tmp_path):
    case = synthetic(1, 2)
    init(case, "--executable", case.executable)
    path = tmp_path / "case.toml"
    path.write_text(re.sub(r"max_runs = \d+", "max_runs = 10", path.read_text()))
    wxctl("run", path, "--out", tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["problems"]["cap-l2"]["verified_miss"] <= 0.02
    controlled = Restart.named_by(tmp_path / "out/cap-l2/restart/run.conf").field("RHOT").values
    before = case.interior["RHOT"].sum(axis=2)  # to which the stand-in's rain is proportional
    assert controlled.sum(axis=0).max() / before.max() == pytest.approx(0.9, abs=0.002)
