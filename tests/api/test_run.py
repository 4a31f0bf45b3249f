import os
import signal
from pathlib import Path

import nbformat
import numpy as np
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

import hpc_wxctl as wx
from hpc_wxctl.cluster import workstation

NOTEBOOK = Path(__file__).parents[2] / "docs" / "notebook.ipynb"
TABLES = {
    "model": {"kind": "python", "object": "model.py:Linear"},
    "controls": [{"variable": "RHOT"}],
    "problems": [{"name": "cap", "cap": 0.9}],
}


@pytest.fixture
def case(linear_case, monkeypatch):
    monkeypatch.chdir(linear_case.folder)
    monkeypatch.setenv("LEDGER", str(linear_case.folder / "ledger"))
    return linear_case


@pytest.mark.parallel
@pytest.mark.both_installs
def test_a_dict_with_arrays_runs_on_every_core_and_an_impossible_goal_costs_no_other(
    case, monkeypatch, capsys
):
    monkeypatch.setattr(workstation, "own_cores", lambda: 2)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("OMPI_ALLOW_RUN_AS_ROOT")
    wanted = case.nominal - [0, 0, 1, 0, 0]
    problems = [
        {"name": "fit", "reference": wanted, "max_trials": np.int64(3), "tolerance": 0.01},
        {"name": "never", "cap_mm": 1, "floor_mm": 2},
    ]
    results = wx.run(TABLES | {"problems": problems}, "out")
    least = np.linalg.pinv(case.true_jacobian.T) @ (wanted - case.nominal)
    assert results["fit"].perturbation.RHOT.values.ravel() == pytest.approx(least, abs=1e-6)
    assert results["never"].status == "infeasible"
    assert results.summary == case.summary
    printed = capsys.readouterr().err
    assert "on 2 ranks" in printed and "24 of 24 done" in printed


@pytest.mark.parallel
def test_an_interrupted_call_leaves_nothing_running_and_the_next_resumes(case, launch):
    program = "import hpc_wxctl as wx; wx.run('case.toml', 'out', ranks=2)"
    with launch("-c", program, env={"SLEEP": "0.2"}, start_new_session=True) as job:
        case.wait_for(lambda: len(case.runs) > 8)
        os.killpg(job.pid, signal.SIGINT)  # as Jupyter does
        assert job.communicate()[1].endswith("KeyboardInterrupt\n")
    results = wx.run(case.path, case.out, ranks=1)
    assert results["cap"].verified_miss == pytest.approx(0, abs=1e-6)
    assert case.runs.count("nominal") == 1
    assert len(case.runs) <= 1 + 24 + 2 + 4  # each rank loses a run, and may not have stored one
    assert not list(case.scratch.iterdir())


@pytest.mark.parametrize(
    ("given", "options", "cause"),
    [
        (TABLES | {"problem": []}, {}, "unknown key 'problem'; did you mean 'problems'"),
        (TABLES | {"controls": [{"variable": "T", "step": 1}]}, {"ranks": 1}, "no variable T;"),
        ("absent.toml", {}, "absent.toml"),
        ([TABLES], {}, "a path or a dict, not one list"),
        (TABLES, {"ranks": 0}, "ranks is 0"),
    ],
)
def test_bad_input_raises_one_error_that_names_it(case, given, options, cause):
    with pytest.raises(wx.InputError, match=cause):
        wx.run(given, "out", **options)
    assert not case.runs


def test_without_mpiexec_one_core_is_used_unless_more_were_asked_for(case, monkeypatch, caplog):
    monkeypatch.setattr(workstation, "own_cores", lambda: 64)
    monkeypatch.setattr(workstation, "default_launcher", lambda: ["no-such-mpiexec"])
    with pytest.raises(wx.InputError, match="cannot start 2 ranks: there is no mpiexec"):
        wx.run(TABLES, "out", ranks=2)
    assert wx.run(TABLES | {"problems": []}, "out").summary["runs"] == 25
    assert "only one core is used" in caplog.text


@pytest.mark.parallel
def test_the_notebook_meets_its_goals_and_compares_two_campaigns(tmp_path):
    notebook = nbformat.read(NOTEBOOK, 4)
    manager = AsyncKernelManager(transport="ipc", ip=str(tmp_path / "k"))
    client = NotebookClient(notebook, manager, resources={"metadata": {"path": tmp_path}})
    client.execute(cleanup_kc=True)
    assert "image/png" in notebook.cells[-1].outputs[0].data

    tenth = wx.open_results(tmp_path / "out/anywhere")["tenth"]
    fifth = wx.open_results(tmp_path / "out/cooling")["fifth"]
    for answer, cap in ((tenth, 0.9), (fifth, 0.8)):
        peaks = answer.rainfall.max()
        assert peaks.verified / peaks.nominal < cap + 0.05 * (1 - cap)
    figure = wx.plot(tenth, fifth)
    said = [text.get_text() for text in figure.texts]
    assert {f"{n}, on built-in cloud model" for n in ("anywhere/tenth", "cooling/fifth")} < {*said}
    strongest = max(abs(each.perturbation.THETA).max() for each in (tenth, fifth))
    for panel in figure.axes[::2]:
        assert panel.collections[0].norm.vmax == pytest.approx(strongest)
