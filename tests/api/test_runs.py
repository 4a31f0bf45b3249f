import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import hpc_wxctl as wx

MANUAL = Path(__file__).parents[2] / "docs" / "python-api.md"
PROBLEMS = "".join(
    f'[[problems]]\nname = "cap-{n}"\ncap = 0.9\nnorm = "{n}"\n' for n in ("l2", "l1")
)
BLOCKS_AND_BUMPS = """variable = "RHOT"
step = 0.1
basis = "blocks"
size = { y = 2, x = 2 }
region = { z = [1, 2] }
[[controls]]
variable = "QV"
step = 0.0001
basis = "bumps"
size = { z = 2, y = 3 }
region = { x = [1, 1] }
scale = 2
"""


def finish(case, **settings):
    case.write(problems=PROBLEMS, **settings)
    case.run()
    return wx.open_results(case.out)


def test_the_manuals_examples_run_on_a_real_output_folder(linear_case, monkeypatch):
    results = finish(linear_case)
    assert results.summary == linear_case.summary
    norms = np.linalg.norm(linear_case.true_jacobian, axis=1)
    assert results.sensitivity.RHOT.values.ravel() == pytest.approx(norms)

    monkeypatch.chdir(linear_case.folder)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    cooling = names["cooling"].perturbation.RHOT.values.ravel()
    assert cooling.max() <= 0
    assert max(linear_case.nominal + cooling @ linear_case.true_jacobian) == pytest.approx(0.9 * 8)
    assert names["hopeless"].status == "infeasible"
    assert names["again"].matrix == pytest.approx(linear_case.true_jacobian.T)


def test_a_new_solve_lands_on_the_grid_as_the_runs_own_did(linear_case):
    stored = finish(linear_case, controls=BLOCKS_AND_BUMPS)["cap-l2"]
    jacobian = wx.open_jacobian(linear_case.out)
    xr.testing.assert_allclose(jacobian.solve(cap=0.9).perturbation, stored.perturbation, atol=1e-7)

    floor = np.full((3, 4, 2), -np.inf)
    floor[1, 0, 0] = floor[2, 3, 1] = 0
    change = jacobian.solve(cap=0.99, lower={"RHOT": floor, "QV": 0}).perturbation
    assert (floor <= change.RHOT).all()
    assert (change.QV >= 0).all()
    total = (change.RHOT + 10 * change.QV).values.ravel()
    assert max(linear_case.nominal + total @ linear_case.true_jacobian) == pytest.approx(0.99 * 8)

    jacobian.save(linear_case.folder / "bumps.mat")
    again = wx.open_jacobian(linear_case.folder / "bumps.mat")
    assert again.solve(cap=0.9).norm == pytest.approx(stored.norm, rel=1e-6)


def test_a_searchs_boxes_are_mapped_back_to_the_grid(linear_case):
    linear_case.write(problems=f"{PROBLEMS}[search]\nmax_runs = 20\n")
    linear_case.run("jacobian")
    jacobian = wx.open_jacobian(linear_case.out / "jacobian.h5")
    change = jacobian.solve(cap=0.9).perturbation.RHOT.values.ravel()
    assert jacobian.matrix.shape[1] < len(change)
    assert max(linear_case.nominal + change @ linear_case.true_jacobian) == pytest.approx(0.9 * 8)


def test_a_failed_column_is_refused_unless_it_is_skipped(linear_case):
    linear_case.run("jacobian")
    path = linear_case.out / "jacobian.h5"
    with h5py.File(path, "r+") as file:
        file["jacobian"][5], file["checksum"][5] = np.nan, 1
    with pytest.raises(wx.InputError, match="control 5"):
        wx.open_jacobian(path)
    change = wx.open_jacobian(path, skip_failed=True).solve(cap=0.9).perturbation.RHOT
    assert np.flatnonzero(change.values == 0).tolist() == [5]


def test_braces_in_the_outputs_units_stay_text(linear_case):
    with (linear_case.folder / "model.py").open("a") as model:
        model.write("\nLinear.output_coordinates = {'y': range(5)}\n")
        model.write("Linear.output_units = 'mm h^{-1}'\n")
    linear_case.run("jacobian")
    linear_case.run("solve")
    assert wx.open_results(linear_case.out).sensitivity.RHOT.units == "(mm h^{-1})/(1)"
