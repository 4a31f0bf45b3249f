import json

import f90nml
import numpy as np
import pytest
from netCDF4 import Dataset
from running import outputs_of, results_of

from hpc_wxctl.core.grid import NOMINAL
from hpc_wxctl.core.runs import EARLIER, FALLEN, LATE, OUTSIDE, Run

SNAPSHOTS = (0**2 / 2 + 240**2 + 480**2 / 2) * 240  # the trapezoid rule on the shower


@pytest.fixture
def shower(synthetic, monkeypatch):
    """A case with snapshots every 4 of its 10 minutes, whose flux grows as the time squared."""
    monkeypatch.setenv("STAND_IN_POWER", "2")
    case = synthetic(1, 1)
    case.edit("name = 'PREC'", "name = 'PREC', tinterval = 240")
    return case, case.interior["RHOT"].sum(axis=2).ravel()


def test_rainfall_is_all_that_fell_whatever_the_history_samples(shower):
    case, rate = shower
    model = case.model()
    whole, longer = results_of(model, [Run(), Run(until=900)], case.scratch)
    np.testing.assert_allclose(whole.outputs, rate * 600**3 / 3)
    np.testing.assert_allclose(whole.diagnostics[LATE], rate * (600**3 - 540**3) / 3)
    np.testing.assert_allclose(longer.outputs, rate * 900**3 / 3)
    surface = model.surface()
    assert (surface.period, surface.sampling, surface.periodic) == ((0, 600), "", "yx")


@pytest.mark.parametrize("pauses", [(), (120.0, 360.0)])
def test_the_rain_before_a_window_is_measured_too(shower, pauses):
    case, rate = shower
    run = Run(dict.fromkeys(pauses, NOMINAL))
    (result,) = results_of(case.model(window=(240, 480)), [run], case.scratch)
    np.testing.assert_allclose(result.diagnostics[EARLIER], rate * 240**3 / 3)


def test_snapshots_come_with_the_rain_that_fell_meanwhile(shower):
    case, rate = shower
    model = case.model(rainfall="history", window=(240, 480))
    (result,) = results_of(model, [Run()], case.scratch)
    np.testing.assert_allclose(result.outputs, rate * (240**2 + 480**2) / 2 * 240)
    np.testing.assert_allclose(result.diagnostics[FALLEN], rate * (480**3 - 240**3) / 3)
    np.testing.assert_allclose(result.diagnostics[LATE], rate * (480**3 - 460**3) / 3)
    assert model.surface().sampling == "snapshots of the rain rate every 240 s"


@pytest.mark.parametrize("window", [None, (30, 450)])
def test_a_history_of_time_means_is_exact_already(synthetic, window):
    case = synthetic(1, 1)
    case.edit("name = 'PREC'", "name = 'PREC', taverage = T")
    exact, history = (case.model(rainfall=kind, window=window) for kind in ("exact", "history"))
    assert exact.fingerprint() == history.fingerprint()


def test_the_written_history_asks_for_a_mean_whatever_the_default_statistic(synthetic, tmp_path):
    case = synthetic(1, 1)
    case.edit('"out"', '"out", FILE_HISTORY_DEFAULT_TSTATS_OP = "max"')
    case.model().write_restart(Run.of(NOMINAL), tmp_path / "hand")
    item = f90nml.read(tmp_path / "hand/run.conf")["history_item"][-1]
    assert (item["name"], item["tstats_op"]) == ("PREC", "mean")


def test_rain_beyond_the_area_adds_up_with_the_outputs(synthetic):
    case = synthetic(1, 1)
    model = case.model(area={"x": (1000, 5000), "y": (2000, 6000)}, coarsen=2)
    (result,) = results_of(model, [Run()], case.scratch)
    outside = result.diagnostics[OUTSIDE]
    assert outside.sum() + result.outputs.sum() == pytest.approx(case.rainfall().sum() / 4)
    assert outside[1] == pytest.approx(case.rainfall()[:2, 1:3].mean())


def test_outputs_cover_a_window_and_an_area_in_blocks(synthetic):
    case = synthetic()
    model = case.model(window=(120, 480), area={"x": (1000, 4000), "y": (4000, 8000)}, coarsen=2)
    rain = case.rainfall(120, 480)
    blocks = [rain[j : j + 2, i:end].mean() for j in (4, 6) for i, end in ((1, 3), (3, 4))]
    np.testing.assert_allclose(outputs_of(model, [NOMINAL], case.scratch)[0], blocks)
    assert (list(model.surface().y), list(model.surface().x)) == ([5000, 7000], [2000, 3500])


def test_a_time_mean_allows_a_window_between_its_records(synthetic):
    case = synthetic()
    case.edit("name = 'PREC'", "name = 'PREC', taverage = T")
    (rainfall,) = outputs_of(case.model(window=(30, 450)), [NOMINAL], case.scratch)
    np.testing.assert_allclose(rainfall, case.rainfall(30, 450).ravel())


@pytest.mark.parametrize(
    ("item", "sampling"),
    [
        ("name = 'PREC'", "0 to 600 s, from samples every 120 s"),
        ("name = 'PREC', tinterval = 4, tunit = 'MIN'", "0 to 480 s, from samples every 240 s"),
        ("name = 'PREC', tstats_op = 'mean'", "0 to 600 s, from means over 120 s"),
        ("name = 'PREC', tstats_op = 'max'", "0 to 600 s, from means over 600 s"),
        ("name = 'RAIN'", "0 to 600 s, from means over 600 s"),
    ],
)
def test_history_is_sampled_as_the_users_own_is(synthetic, item, sampling):
    case = synthetic(1, 1)
    case.edit("name = 'PREC'", item)
    assert case.model(rainfall="history").fingerprint()["window"] == sampling


@pytest.fixture
def given(shower, tmp_path, wxctl):
    """given(key, **attributes) starts a campaign on a user's own columns."""
    case, rate = shower

    def start(key, **attributes):
        with Dataset(tmp_path / "given.h5", "w") as file:
            file.setncatts(attributes)
            file.createDimension("controls", 144)
            file.createDimension("outputs", 48)
            file.createVariable("nominal", "f8", ("outputs",))[:] = rate * SNAPSHOTS
            columns = np.tile(np.eye(48), (3, 1)) * SNAPSHOTS
            file.createVariable("jacobian", "f8", ("controls", "outputs"))[:] = columns
        (tmp_path / "case.toml").write_text(f"""
            controls = [{{ variable = "RHOT" }}]
            jacobian = {{ file = "given.h5" }}
            [model]
            kind = "scale-rm"
            executable = {json.dumps(str(case.executable))}
            config = {json.dumps(str(case.config))}
            {key}
        """)
        return wxctl("jacobian", "case.toml", "--out", "out", cwd=tmp_path, status=None)

    return start


def test_given_columns_that_do_not_say_are_of_snapshots(given, tmp_path):
    done = given("")
    assert done.returncode == 0
    assert "not the rain that fell, but snapshots" in done.stderr
    assert json.loads((tmp_path / "out/campaign.json").read_text())["rainfall"] == "history"


def test_given_columns_of_the_other_rainfall_are_refused(given):
    done = given('rainfall = "exact"', rainfall="history")
    assert done.returncode == 2
    assert 'made with rainfall = "history", and this case has "exact"' in done.stderr
