import shutil

import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.errors import InputError
from hpc_wxctl.models.builtin.air import DRY_AIR, R_DRY, R_VAPOUR, DryForm


@pytest.fixture
def paper(shared_data):
    return shared_data / "warm-bubble-2d"


def test_the_core_starts_from_scale_rms_own_temperature(builtin, paper):
    air = DryForm.of(builtin(restart=paper / "run.conf").state)
    temperature = DRY_AIR.pressure(air.rho_theta) / (air.density * (R_DRY + R_VAPOUR * air.vapour))
    with Dataset(paper / "history.pe000001.nc") as tile:
        np.testing.assert_allclose(temperature[:, 20:], tile["T"][0], atol=1e-3)


def test_the_papers_case_rains_as_much_as_in_scale_rm_and_where(builtin, paper):
    ours = builtin(restart=paper / "run.conf").forecast().rainfall.ravel()
    assert ours.mean() == pytest.approx(2.41, rel=0.05)  # the rain that fell in SCALE-RM 5.4.5
    assert ours.argmax() == 33


def test_the_papers_sounding_gives_the_papers_initial_state(builtin, paper):
    ours, theirs = builtin(sounding=paper / "env.txt"), builtin(restart=paper / "run.conf")
    np.testing.assert_allclose(ours.mesh.faces, theirs.mesh.faces, atol=0.01)
    ours, theirs = ours.state, theirs.state
    # SCALE-RM takes the mixing ratio of a sounding for specific humidity.
    np.testing.assert_allclose(ours["QV"] / (1 - ours["QV"]), theirs["QV"], atol=1e-5)
    # SCALE-RM warms its bubble at constant density, so compare that outside the bubble.
    np.testing.assert_allclose(ours["DENS"][:, 0], theirs["DENS"][:, 0], rtol=1e-3)
    for name in ("RHOT", "MOMY"):
        specific = (state[name] / state["DENS"] for state in (ours, theirs))
        np.testing.assert_allclose(*specific, atol=0.05, err_msg=name)


def test_both_tilings_of_an_open_box_agree_and_are_said_to_wrap(builtin, shared_data, caplog):
    one, four = (
        builtin(restart=shared_data / f"bubble-3d-{tiling}/run/run.conf").forecast().rainfall
        for tiling in ("1x1", "2x2")
    )
    assert one.shape == (16, 12) and one.max() > 1
    np.testing.assert_allclose(one, four, atol=1e-6)
    assert "is open along x; the built-in model makes it periodic" in caplog.text


@pytest.mark.parametrize(
    ("variable", "cause"), [("topo", "has terrain"), ("y", "is stretched along y")]
)
def test_a_grid_that_the_model_lacks_is_refused(builtin, paper, tmp_path, variable, cause):
    case = shutil.copytree(paper, tmp_path / "case", copy_function=shutil.copyfile)
    with Dataset(next(case.glob("init_*.pe000001.nc")), "a") as tile:
        tile[variable][3] += 100
    with pytest.raises(InputError, match=cause):
        builtin(restart=case / "run.conf")
