"""What the command, the notebook and the log say once a search has estimated the Jacobian."""

import logging
import re
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import hpc_wxctl as wx
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.core.errors import Infeasible, InputError
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.store import exchange
from hpc_wxctl.store.campaign import Records
from hpc_wxctl.study import linearise
from hpc_wxctl.study.estimate import estimate
from hpc_wxctl.study.stages import carry_out
from hpc_wxctl.study.standalone import solve_file, trade_off_file
from hpc_wxctl.study.status import describe

MODEL = Path(__file__).with_name("wide_model.py")
WIDE = f"{MODEL}:Wide"
HEAT = {"variable": "T", "step": 0.05}
BLOCKS = {"basis": "blocks", "size": {"y": 5, "x": 2}, "region": {"y": [1, 11]}, "scale": 2}
HUMIDITY = {"variable": "QV", "step": 0.001, "lower": -0.2}


def searching(method, max_runs=14, guide="Wide"):
    tables = {"search": {"method": method, "max_runs": max_runs}}
    cheap = {"guide": {"kind": "python", "object": f"{MODEL}:{guide}"}}
    return tables | cheap if method == "guided" else tables


@pytest.fixture
def in_factors(monkeypatch):
    """Every search stores its Jacobian as a large one does."""
    monkeypatch.setattr(linearise, "PLAIN_VALUES", 0)


@pytest.fixture(params=["plain", "in_factors"])
def in_either_form(request):
    if request.param == "in_factors":
        request.getfixturevalue("in_factors")


@pytest.mark.parametrize(
    ("method", "controls"),
    [("guided", [HEAT]), *((m, [HEAT | BLOCKS, HUMIDITY]) for m in ("guided", "adjoint", "boxes"))],
)
def test_the_notebook_gives_the_commands_answers(study, in_either_form, method, controls):
    tables = searching(method)
    study.run(WIDE, controls=controls, **tables)
    jacobian, made = wx.open_jacobian(study.out), len(study.made)
    for problem, bounds in [
        ({"norm": "l1"}, {}),
        ({}, {"upper": 0}),
        ({"norm": "l1"}, {"lower": -0.07, "upper": 0.06}),
        ({"sites": 2}, {}),
    ]:
        other = {"name": "new", "cap": 0.93} | problem
        bounded = [table | bounds for table in controls]
        if "upper" in bounds and not bounds["upper"]:
            # A bound within the step changes the runs, so the command takes it as rows of A.
            bounded, count = controls, 240 + 30 * (len(controls) - 1)
            other |= {"A": np.eye(count), "b": np.zeros(count)}
        study.run(WIDE, stage="solve", controls=bounded, problems=[other], **tables)
        command = wx.open_results(study.out)["new"]
        for answer in (
            jacobian.solve(cap=0.93, **problem, **bounds),
            wx.open_jacobian(study.out).solve(**other),
        ):
            assert answer.norm == pytest.approx(command.norm, rel=1e-5), (problem, bounds)
            for name, change in command.perturbation.items():
                np.testing.assert_allclose(answer.perturbation[name], change, atol=1e-4)
            predicted = jacobian.nominal + jacobian.matrix @ answer.controls
            assert predicted == pytest.approx(answer.rainfall.predicted.values.ravel())
    assert len(study.made) == made


@pytest.mark.parametrize("method", ["guided", "boxes"])
def test_a_folder_that_does_not_record_its_bounds_keeps_them(study, method):
    controls = [HEAT | {"lower": -0.3, "upper": 0.25, "scale": 2}]
    study.run(WIDE, {"cap": 0.99}, controls=controls, **searching(method))
    wanted = wx.open_jacobian(study.out).solve(cap=0.5, sites=3)
    records = Records(study.out / "solves")
    records.put("search", **{k: v for k, v in records.get("search").items() if k != "bounds"})
    found = wx.open_jacobian(study.out).solve(cap=0.5, sites=3)
    assert found.nearest.norm == pytest.approx(wanted.nearest.norm)
    assert abs(found.nearest.perturbation["T"]).max() in (pytest.approx(0.25), pytest.approx(0.3))


def test_the_notebook_says_which_rows_an_adjoint_has_not_measured(study, in_either_form):
    study.run(WIDE, controls=[HEAT], **searching("adjoint"))
    answer = wx.open_jacobian(study.out).solve(cap=0.5, region={"y": [5000, 5000]})
    assert "leaves out 1 broken row" in answer.summary["notes"][0]
    assert answer.predicted_miss == pytest.approx(1)


@pytest.mark.parametrize("method", ["guided", "boxes", "ensemble"])
def test_a_proof_on_an_estimate_says_so(study, in_either_form, method):
    controls = [HEAT | {"lower": -0.1, "upper": 0.1}]
    with pytest.raises(Infeasible, match=r"only an estimate.*more runs"):
        study.run(WIDE, {"sites": 1}, controls=controls, **searching(method))
    assert "only an estimate" in study.answer.sites_proof
    file = wx.open_jacobian(study.out / "jacobian.h5")
    assert "only an estimate" in file.solve(cap=0.9, lower=0, upper=0).summary["notes"][0]
    for copy in (study.out.with_name("copy.h5"), study.out.with_name("copy.mat")):
        file.save(copy)
        answer = wx.open_jacobian(copy).solve(cap=0.9, lower=0, upper=0)
        assert "only an estimate" in answer.summary["notes"][0]
    jacobian = wx.open_jacobian(study.out)
    assert "only an estimate" in jacobian.solve(cap=0.9, sites=1).summary["sites_proof"]
    with pytest.raises(Infeasible, match="only an estimate"):
        _ = jacobian.solve(cap=0.9, lower=-1e-6, upper=1e-6).norm


@pytest.mark.parametrize("method", ["guided", "adjoint", "boxes"])
def test_a_file_of_factors_gives_the_answers_of_their_product(study, in_factors, tmp_path, method):
    controls = [HEAT | BLOCKS | {"upper": 0.06}, HUMIDITY]
    study.run(WIDE, controls=controls, **searching(method))
    with h5py.File(path := study.out / "jacobian.h5") as file:
        matrix, nominal = (file["directions"][:] @ file["jacobian"][:]).T, file["nominal"][:]
        names = {"lower": "lower", "upper": "upper", "scale": "scale", "weights": "measure"}
        space = {key: np.resize(file[name][:], matrix.shape[1]) for key, name in names.items()}
    product, factors = wx.Jacobian.from_arrays(matrix, nominal), wx.open_jacobian(path)
    factors.save(tmp_path / "saved.h5")
    copies = [factors, wx.open_jacobian(tmp_path / "saved.h5")]
    for version in ("5", "7.3"):
        exchange.write_whole(exchange.read_whole(path), tmp_path / f"{version}.mat", version)
        copies.append(wx.open_jacobian(tmp_path / f"{version}.mat"))
    for norm in ("l1", "l2"):
        wanted, settings = product.solve(cap=0.93, norm=norm, **space), {"cap": 0.93, "norm": norm}
        for copy in copies:
            np.testing.assert_allclose(copy.matrix, matrix, atol=1e-12)
            assert copy.solve(**settings).norm == pytest.approx(wanted.norm, rel=1e-5)
        asked = Leader(), path, ProblemSettings(name="file", **settings)
        assert solve_file(*asked, tmp_path / "out.h5")[0].norm == pytest.approx(wanted.norm, 1e-5)
        curve = product.trade_off(points=3, **settings, **space).norm.values
        found = [point.norm for point in trade_off_file(*asked, tmp_path / "curve.csv", 3)]
        assert found == pytest.approx(curve, rel=1e-5)
        folder = wx.open_jacobian(study.out).trade_off(points=3, **settings)
        assert folder.norm.values == pytest.approx(curve, rel=1e-5)


def test_factors_are_refused_where_they_do_not_fit(study, in_factors, monkeypatch, tmp_path):
    study.run(WIDE, controls=[HEAT | {"times": [0]}], **searching("guided"))
    path = study.out / "jacobian.h5"
    assert exchange.read_whole(path).times.tolist() == [0] * 240
    monkeypatch.setattr(exchange, "available_bytes", lambda: 8 * 240 * 6)
    jacobian = wx.open_jacobian(study.out)
    assert "6 outputs × 240 controls" in repr(jacobian)
    assert jacobian.solve(cap=0.9).norm == pytest.approx(study.answer.norm, rel=1e-5)
    with pytest.raises(InputError, match=r"two factors.*memory"):
        _ = jacobian.matrix
    monkeypatch.setattr(exchange, "SLAB_BYTES", 8 * 6 * 7)
    jacobian.save(tmp_path / "in slabs.h5")
    assert wx.open_jacobian(tmp_path / "in slabs.h5").solve(cap=0.9).norm == pytest.approx(
        study.answer.norm, rel=1e-5
    )
    monkeypatch.setattr(exchange.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="its disk has"):
        jacobian.save(tmp_path / "full.h5")
    with pytest.raises(InputError, match=r"two factors, and \[jacobian\] file"):
        study.run(WIDE, controls=[HEAT], jacobian={"file": path})
    with h5py.File(path, "r+") as file:
        file["jacobian"][0, 0] += 1
    with pytest.raises(InputError, match="is damaged"):
        wx.open_jacobian(path)


def test_a_proof_on_measured_columns_is_not_called_an_estimate(study):
    with pytest.raises(Infeasible) as refusal:
        study.run(problem={"sites": 1}, controls=[{"variable": "THETA", "lower": 0, "upper": 0.1}])
    assert "estimate" not in str(refusal.value)


@pytest.mark.parametrize("method", [None, "boxes", "ensemble", "guided", "adjoint"])
def test_a_problem_of_own_rows_alone_may_have_a_tolerance(study, method):
    rows = {"A_eq": np.ones((1, 24)), "b_eq": [6.0], "tolerance": 0.02}
    problems = [{"name": "rows"} | rows, {"name": "met", "cap": 1.01, "max_trials": 4} | rows]
    tables = {"search": {"method": method, "max_runs": 16}} if method else {}
    if method == "guided":
        tables["guide"] = {"kind": "python", "object": "ensembles:Shower"}
    study.run(problems=problems, **tables)
    assert study.answer.status == "verified"
    assert study.answer.changes["THETA"] == pytest.approx(0.25)


def test_a_surface_field_of_the_members_does_not_stop_a_guided_search(study):
    tables = searching("guided", 24) | {"members": {"count": 2, "hold_out": 1}}
    study.run(f"{MODEL}:OverSea", controls=[HEAT], **tables)
    assert study.answer.verified_miss < 0.2


@pytest.mark.parametrize(
    "carry",
    [
        lambda *given: estimate(*given, Leader(), None),
        lambda *given: carry_out("run", *given, Leader(), np.inf),
    ],
    ids=["check", "run"],
)
def test_a_guide_whose_outputs_do_not_fit_is_refused_before_the_model_is_run(study, carry):
    case = study.case(WIDE, controls=[HEAT], **searching("guided", guide="Misfit"))
    with pytest.raises(InputError, match="the guide gave 5 outputs and the model has 6"):
        carry(case, study.out)
    assert [run.model for run in study.made] == ["guide"]


@pytest.mark.parametrize("method", ["guided", "adjoint", "boxes"])
def test_check_foresees_a_searchs_disk_and_memory_within_a_factor_of_two(study, method):
    model, tables = f"{MODEL}:ManyCells", searching(method, 10, "ManyCells") | {"controls": [HEAT]}
    said = estimate(study.case(model, **tables), study.out, Leader(), None)
    assert ("24 gradients" in said) == (method == "guided")
    tracemalloc.start()
    try:
        study.run(model, **tables)
        memory = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    disk = sum(path.stat().st_size for path in study.out.rglob("*"))
    sizes = re.findall(r"([\d.]+)([kM])B(?:, besides| for the search)", said)
    for (number, prefix), found in zip(sizes, (disk, memory), strict=True):
        assert 0.5 < float(number) * {"k": 1e3, "M": 1e6}[prefix] / found < 2, (said, found)


def test_a_guide_whose_gradient_blows_up_is_named(wxctl, tmp_path):
    (tmp_path / "case.toml").write_text(
        f'[model]\nkind = "python"\nobject = "{WIDE}"\n'
        f'[guide]\nkind = "python"\nobject = "{MODEL}:BlownUp"\n'
        '[[controls]]\nvariable = "T"\nstep = 0.05\n[[problems]]\nname = "p"\ncap = 0.9\n'
        '[search]\nmethod = "guided"\nmax_runs = 12\n'
    )
    said = wxctl("run", tmp_path / "case.toml", "--out", tmp_path / "out", status=1).stderr
    assert re.search("the guide's adjoint failed: .*NaN or infinity", said)


def test_each_trial_is_logged_and_the_guide_is_judged_in_words(study, caplog):
    caplog.set_level(logging.INFO)
    study.run(WIDE, {"tolerance": 1e-3}, controls=[HEAT], **searching("guided", 20))
    first, *_, last = study.answer.trials
    for trial in first, last:
        assert f"of cap: norm {trial.norm:.4g}, miss {trial.miss:.3f}" in caplog.text
    assert "predicts this model well, with a correlation of 1.00" in caplog.text
    assert " runs in all, " in "".join(describe(study.out))  # its columns are among them


def test_each_trial_on_members_is_logged(study, caplog):
    caplog.set_level(logging.INFO)
    study.run("Ensemble", {"tolerance": 0.02}, members={"count": 3, "hold_out": 2})
    for trial in study.answer.trials:
        assert f"norm {trial.norm:.4g}, miss {trial.miss:.3f} on 3 members" in caplog.text
