"""configs/supercell: its sounding, and its inputs on a small part of its grid."""

import runpy
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest

from hpc_wxctl.case.load import load_case

CASE = Path(__file__).parents[1] / "configs" / "supercell"
SCRIPT = runpy.run_path(str(CASE / "make_inputs.py"))


def test_the_sounding_has_the_values_of_its_equations():
    z, theta, vapour, u, v = SCRIPT["sounding"]().T
    at = {height: np.flatnonzero(z == height)[0] for height in (0, 2000, 6000, 12000)}
    assert theta[[at[0], at[6000], at[12000]]] == pytest.approx([300, 318.08, 343], abs=0.01)
    assert vapour[z <= 1000] == pytest.approx(14 / 1.014)
    assert (np.diff(vapour[z <= 12000]) <= 0).all()
    assert (u[at[2000]], v[at[2000]], u[at[6000]], u[-1]) == pytest.approx((7, 7, 31, 31))


@pytest.mark.parallel
def test_its_inputs_are_a_raining_storm_between_moist_open_sides(scale_rm, tmp_path, monkeypatch):
    namelist = (CASE / "run.conf").read_text()
    for size, smaller in {"= 100,": "= 20,", "= 64,": "= 12,", "1500.0,": "4500.0,"}.items():
        namelist = namelist.replace(size, smaller)
    (tmp_path / "run.conf").write_text(namelist)
    monkeypatch.setenv("SCALE_RM", str(scale_rm))
    SCRIPT["make_inputs"](scale_rm, tmp_path)

    case = load_case(Path(shutil.copy(CASE / "case.toml", tmp_path)))
    assert case.model.config.exists()
    assert '"UD3",' in case.variants["upwind.conf"].config.read_text()
    with netCDF4.Dataset(tmp_path / "mature_20000101-005000.000.pe000000.nc") as west:
        assert np.asarray(west["QV"][0, 0, 0]) == pytest.approx(0.014 / 1.014, rel=1e-3)
        assert west["QR"][..., 0].max() > 1e-4
        assert west["QG"][:].max() > 1e-4
