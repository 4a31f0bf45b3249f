"""Searches and a longer verification on the built-in model, checked by running it directly."""

import json

import pytest
from netCDF4 import Dataset

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.models.builtin import BuiltinModel

GRID = {"ny": 20, "dy": 1000, "nz": 32, "top": 16000, "duration": 2400}
CASE = """
[[controls]]
variable = "RHOT"
[[problems]]
name = "cap"
cap = 0.9
tolerance = 0.02
[verify]
until = 3000
[search]
max_runs = 24
"""
COARSER = '[guide]\nkind = "builtin"\nny = 16\ndy = 1250\nnz = 24\ntop = 16000\nduration = 2400\n'


@pytest.mark.parametrize("search", ['method = "adjoint"', f'method = "guided"\n{COARSER}'])
def test_a_cap_is_met_in_two_dozen_runs_and_followed_past_the_end(wxctl, tmp_path, search):
    keys = "".join(f"{key} = {value}\n" for key, value in GRID.items())
    (tmp_path / "case.toml").write_text(f'[model]\nkind = "builtin"\n{keys}{CASE}{search}')
    for stage in ("jacobian", "verify"):
        wxctl(stage, "case.toml", "--out", "out", cwd=tmp_path)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    with Dataset(tmp_path / "out" / "cap" / "perturbation.nc") as file:
        change = Increment.of({"RHOT": file["RHOT"][:].data})
    model = BuiltinModel(BuiltinSettings(kind="builtin", **GRID))
    before, after = (model.forecast(each).rainfall.max() for each in (NOMINAL, change))
    assert after <= 0.902 * before
    assert summary["runs"] <= 24
    longer = summary["problems"]["cap"]["effects"]["longer"]
    peaks = [model.forecast(each, 3000).rainfall.max() for each in (NOMINAL, change)]
    assert [longer["nominal_peak"], longer["verified_peak"]] == pytest.approx(peaks)
