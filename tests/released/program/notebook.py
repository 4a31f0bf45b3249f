"""A user's script, with every name of the Python API. It is run beside the results of goals.toml.

The model's rain is (10, 6, 2) mm, and each output has three controls with slopes (1, 2, 2). Taking
d mm from one costs d/3 in ℓ2, d/2 in ℓ1 and d/5 in ℓ∞.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pytest import approx, raises
from scipy import sparse

import hpc_wxctl as wx
from hpc_wxctl import Answer, Infeasible, InputError, Jacobian, Results, WxctlError

NAMES = {"Answer", "Infeasible", "InputError", "Jacobian", "Results", "WxctlError"}
assert set(wx.__all__) >= NAMES | {"open_jacobian", "open_results", "plot"}
assert issubclass(Infeasible, WxctlError) and issubclass(InputError, WxctlError)
assert wx.__version__[0].isdigit()

# Stored results
results = wx.open_results(folder=Path("out"))
assert isinstance(results, Results) and isinstance(results, Mapping)
assert len(results) == 21 and list(results)[:2] == ["reference", "band"] and "x" not in results
assert results.summary["problems"]["l1"]["norm"] == approx(1 / 2)
assert results.sensitivity["RHOT"].sel(y=0, x=0).values == approx([1, 2, 2])

answer = results["l2"]
assert isinstance(answer, Answer) and answer.status == "verified"
assert (answer.norm, answer.summary["linf"]) == approx((1 / 3, 2 / 9))
assert (answer.predicted_miss, answer.verified_miss) == approx((0, 0), abs=1e-6)
assert answer.nearest.norm == answer.norm
change, rainfall = answer.perturbation["RHOT"], answer.rainfall
assert change.dims == ("z", "y", "x") and change.z.values.tolist() == [100, 300, 500]
assert change.sel(y=0, x=0).values == approx([-1 / 9, -2 / 9, -2 / 9])
assert rainfall.nominal.dims == ("y", "x") and rainfall.nominal.values.ravel() == approx([10, 6, 2])
assert rainfall.verified.values.ravel() == approx([9, 6, 2])
assert rainfall.predicted.values.ravel() == approx([9, 6, 2])
assert (rainfall.upper == 9).all() and rainfall.lower.isnull().all()
assert isinstance(wx.plot(answer, results["l1"], results["linf"]), Figure)
with raises(InputError):
    wx.open_results("nowhere")

# New problems on the folder's Jacobian. Its tenth column kept failing.
with raises(WxctlError):
    wx.open_jacobian("out")
jacobian = wx.open_jacobian(path="out", skip_failed=True)
S = np.kron([1.0, 2.0, 2.0], np.eye(3))
assert isinstance(jacobian, Jacobian) and jacobian.nominal == approx([10, 6, 2])
assert jacobian.matrix[:, :9] == approx(S)

solved = jacobian.solve(name="mine", cap=0.9, constraints=[{"floor_mm": 3}])
assert (solved.status, solved.verified_miss) == ("solved", None)
assert solved.controls == approx(np.array([-1, 0, 1, -2, 0, 2, -2, 0, 2, 0]) / 9, abs=1e-7)
assert jacobian.solve(cap=0.5, region={"y": [500, 2500]}).norm == approx(1)
assert jacobian.solve(cap=0.5, mask=[0, 0, 1]).norm == approx(1 / 3)
assert jacobian.solve(reference=np.array([[8.0], [6], [2]]), band=0.5).norm == approx(1 / 2)
assert jacobian.solve(reference="fields.nc", reference_variable="wanted").norm == approx(2 / 3)
assert jacobian.solve(cap=0.9, norm="l1", scale={"RHOT": 4}).norm == approx(2)
assert jacobian.solve(cap=0.9, upper={"RHOT": 0}, weights={"RHOT": 4}).norm == approx(2 / 3)
floor = np.array([0, -9, -9])[:, None, None] * np.ones((3, 3, 1))
assert jacobian.solve(cap=0.9, lower={"RHOT": floor}).norm == approx(8**-0.5)
with raises(InputError):
    jacobian.solve(cap=0.9, tolerance=0.1)

# A Jacobian from elsewhere
mine = Jacobian.from_arrays(matrix=[[1.0, 2.0, 2.0]], nominal=[10.0])
assert mine.solve(cap=0.1).controls == approx([-1, -2, -2])
assert mine.solve(cap=0.1).perturbation["control"].values.ravel() == approx([-1, -2, -2])
assert mine.solve(cap=0.1, lower=-1.9).controls == approx([-1.4, -1.9, -1.9])
assert mine.solve(floor=1.9, upper=[0, 9, 9]).controls == approx([0, 2.25, 2.25], abs=1e-6)
assert mine.solve(cap=0.1, weights=[1, 4, 4]).controls == approx([-3, -1.5, -1.5])
assert mine.solve(cap=0.1, scale=[1, 2, 2]).controls == approx([-3, -1.5, -1.5])
assert mine.solve(cap=0.1, A_eq=[[0, 1, 1]], b_eq=[0]).controls == approx([-9, 0, 0], abs=1e-6)
assert mine.solve(cap=0.1, A=[[-1, 0, 0]], b=[0]).norm == approx(9 / 8**0.5)
assert mine.solve(cap=0.1, norm="mix", l2_share=0.5).norm == approx(9 / 4 + 9 / 32**0.5)
assert mine.solve(cap=0.1, budget=1).predicted_miss == approx(2 / 3)

curve = mine.trade_off(cap=0.1, norm="l1", points=4)
assert sorted(curve.norm.values) == approx([0, 1.5, 3, 4.5], abs=1e-5)
assert curve.miss.values == approx(1 - curve.norm.values / 4.5, abs=1e-5)
assert curve.violation.values == approx(9 * curve.miss.values)
assert len(mine.trade_off(cap=0.1).norm) == 11

hopeless = mine.solve(cap=0.1, lower=-1, upper=1)
assert hopeless.status == "infeasible" and hopeless.summary["notes"]
assert hopeless.nearest.controls == approx([-1, -1, -1], abs=1e-4)
with raises(Infeasible):
    print(hopeless.norm)

for path in "saved.h5", Path("saved.mat"):
    Jacobian.from_arrays(sparse.csr_matrix(S), np.array([10, 6, 2])).save(path=path)
    assert wx.open_jacobian(path).matrix == approx(S)
    with raises(WxctlError):
        mine.save(path)
