import pickle
import shutil
from itertools import product

import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.models import open_model
from hpc_wxctl.models.builtin import guide_for
from hpc_wxctl.models.builtin.air import DRY_AIR, R_DRY, R_VAPOUR, DryForm


@pytest.fixture
def paper(shared_data):
    return shared_data / "warm-bubble-2d"


def test_the_core_starts_from_scale_rms_own_temperature(builtin, paper):
    air = DryForm.of(builtin(restart=paper / "run.conf").state)
    temperature = DRY_AIR.pressure(air.rho_theta) / (air.density * (R_DRY + R_VAPOUR * air.vapour))
    with Dataset(paper / "history.pe000001.nc") as tile:
        np.testing.assert_allclose(temperature[:, 20:], tile["T"][0], atol=1e-3)


def test_another_rank_gets_the_model_without_its_state_being_sent(builtin, paper):
    model = builtin(restart=paper / "run.conf")
    sent = pickle.dumps(model)
    assert len(sent) < model.state["RHOT"].nbytes / 10
    np.testing.assert_array_equal(pickle.loads(sent).state["RHOT"], model.state["RHOT"])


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
    assert "is open along x and y; the built-in model makes it periodic" in caplog.text


@pytest.mark.parametrize("case", ["warm-bubble-2d", "bubble-3d-2x2/run"])
def test_the_default_guide_has_the_models_fields_and_outputs(shared_data, case):
    keys = {"window": (600, 1500), "area": {"y": (3000, 9100)}}
    settings = ScaleSettings(executable="true", config=shared_data / case / "run.conf", **keys)
    real, guide = open_model(settings), open_model(guide_for(settings))
    assert 70 * guide.integrator.stepping.time_step <= 1.42 * np.median(guide.mesh.thickness)
    for name in ("y", "x", "period", "periodic"):
        np.testing.assert_equal(getattr(guide.surface(), name), getattr(real.surface(), name))
    for variable, name in product(("RHOT", "QV", "MOMX", "MOMY", "MOMZ"), ("values", *"zyx")):
        ours, theirs = (getattr(model.field(variable), name) for model in (guide, real))
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, err_msg=f"{variable}.{name}")


def test_the_default_guide_rains_as_scale_rm_does_in_an_open_box(shared_data):
    case = shared_data / "bubble-3d-2x2"
    guide = guide_for(ScaleSettings(executable="true", config=case / "run/run.conf"))
    ours, theirs = open_model(guide).forecast().rainfall, np.loadtxt(case / "accumulated.txt")
    assert np.linalg.norm(ours.ravel() - theirs.ravel()) < 0.15 * np.linalg.norm(theirs)


@pytest.mark.parametrize(("scheme", "peak"), [(None, 6.20), ("upwind3", 6.37), ("kessler", 6.82)])
def test_the_guides_schemes_have_scale_rms_peaks_on_the_papers_case(paper, scheme, peak):
    """Those of SCALE-RM 5.4.5 as it is, with UD3, and with KESSLER."""
    guide = open_model(guide_for(ScaleSettings(executable="true", config=paper / "run.conf")))
    model = guide.member(scheme) if scheme else guide
    assert model.forecast().rainfall.max() == pytest.approx(peak, rel=0.1)


def test_terrain_and_uneven_spacing_are_read(builtin, paper, tmp_path):
    case = shutil.copytree(paper, tmp_path / "case", copy_function=shutil.copyfile)
    with Dataset(next(case.glob("init_*.pe000001.nc")), "a") as tile:
        tile["topo"][:10] = 100  # from 10 to 15 km
        tile["y"][10:] = 15_250 + 1000 * np.arange(10)
    mesh = builtin(restart=case / "run.conf").mesh
    assert (mesh.shape, mesh.dy) == ((97, 40, 1), 24_750 / 40)
    assert mesh.ground.sum() * mesh.dy == pytest.approx(100 * 5000)
    assert mesh.ground[(mesh.y > 10_400) & (mesh.y < 14_600)] == pytest.approx(100)


def test_a_member_from_its_own_files_rains_as_its_difference_does(builtin, paper, tmp_path):
    """As a guide takes it: warmer by 2 K or so, moister, windier and denser in places."""
    case = shutil.copytree(paper, tmp_path / "0001", copy_function=shutil.copyfile)
    wave = np.sin(np.linspace(0, np.pi, 20))[:, None, None] ** 2 * np.exp(-np.arange(97) / 20)
    with Dataset(next(case.glob("init_*.pe000001.nc")), "a") as tile:
        for name, share in {"RHOT": 0.002, "DENS": -0.005, "QV": 0.1, "MOMY": 1}.items():
            tile[name][:] *= 1 + share * wave
    model = builtin(restart=paper / "run.conf", duration=1200)
    member = model.member(str(case / "run.conf"))
    difference = Increment.of(
        {name: member.state[name] - model.state[name] for name in model.state}
    )
    rain = member.forecast().rainfall
    effect = np.abs(rain - model.forecast().rainfall).max()
    assert effect > 0.1
    # Not exactly, since each model mixes towards the profile of its own initial state.
    np.testing.assert_allclose(model.forecast(difference).rainfall, rain, atol=0.1 * effect)
