"""WRF's adapter on a made-up input file, against the equations in WRF's technical note."""

import f90nml
import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.builtin import BuiltinModel, mirrored
from hpc_wxctl.models.wrf.model import WrfModel
from hpc_wxctl.models.wrf.settings import WrfSettings

NAMELIST = """\
&time_control run_minutes = 0, start_year = 2024, 2024, start_month = 2, 2, start_day = 28, 28,
 start_hour = 23, 23, end_year = 2024, end_month = 2, end_day = 28, end_hour = 23, end_minute = 120,
 {time} /
&domains time_step = 7, time_step_fract_num = 1, time_step_fract_den = 2, {domains} /
&physics mp_physics = 6, 1, cu_physics = 1 /
&bdy_control periodic_y = .true. /
"""
THETA, VAPOUR, PRESSURE, EPSILON = 302.0, 0.012, 9e4, 461.6 / 287
SIZES = {"bottom_top": 4, "south_north": 2, "west_east": 6}


@pytest.fixture
def wrf(tmp_path):
    def make(moist=1, time="", domains=""):
        with Dataset(tmp_path / "wrfinput_d01", "w") as file:
            about = {"TITLE": " OUTPUT FROM IDEAL V4.3.3", "DX": 1000.0, "DY": 1000.0}
            file.setncatts(about | {"MAP_PROJ": 0, "USE_THETA_M": moist})
            file.createDimension("Time", None)
            for name, size in SIZES.items():
                file.createDimension(name, size)
                file.createDimension(f"{name}_stag", size + 1)
            fields = {"THM": THETA * (1 + moist * EPSILON * VAPOUR) - 300, "T": THETA - 300}
            fields |= {"QVAPOR": VAPOUR, "P": 100, "PB": PRESSURE - 100, "U": 5, "V": 0, "W": 0}
            fields |= {"PH": 0, "PHB": 9.81 * 50 * np.arange(5)[:, None, None]}
            faces = {"U": "west_east", "V": "south_north"}
            faces |= dict.fromkeys(("W", "PH", "PHB"), "bottom_top")
            for name, values in fields.items():
                axes = [each + "_stag" * (faces.get(name) == each) for each in SIZES]
                stored = file.createVariable(name, "f8", ("Time", *axes))
                stored[0] = np.broadcast_to(values, stored.shape[1:])
        (config := tmp_path / "namelist.input").write_text(
            NAMELIST.format(time=time, domains=domains)
        )
        return WrfModel(WrfSettings(kind="wrf", executable="/bin/true", config=config))

    return make


@pytest.mark.parametrize("moist", [0, 1])
def test_heat_and_vapour_keep_the_state_consistent_at_constant_density(wrf, tmp_path, moist):
    model = wrf(moist)
    np.testing.assert_allclose(model.field("THETA").values, np.full((4, 1, 6), THETA))
    change = {name: np.full((4, 1, 6), size) for name, size in (("THETA", 0.5), ("QV", 1e-3))}
    model.write_restart(Run.of(Increment.of(change)), tmp_path / "hand")
    theta, vapour = THETA + 0.5, VAPOUR + 1e-3
    swelling = theta * (1 + EPSILON * vapour) / (THETA * (1 + EPSILON * VAPOUR))
    expected = {"THM": theta * (1 + moist * EPSILON * vapour) - 300, "T": theta - 300}
    expected |= {"QVAPOR": vapour, "P": PRESSURE * swelling**1.4 - (PRESSURE - 100)}
    with Dataset(tmp_path / "hand/from-0s/wrfinput_d01") as state:
        for name, value in expected.items():
            np.testing.assert_allclose(state[name][0], np.full((4, 2, 6), value), rtol=1e-9)


def test_a_later_leg_starts_at_its_own_date(wrf, tmp_path):
    model = wrf()
    assert model.surface().period == (0, 7200)
    model.write_restart(Run({4500.0: NOMINAL}), tmp_path / "hand")
    times = f90nml.read(tmp_path / "hand/from-4500s/namelist.input")["time_control"]
    parts = [times[f"start_{part}"] for part in ("month", "day", "hour", "minute")]
    assert (parts, times["run_seconds"], times["restart"]) == ([2, 29, 0, 15], 2700, True)
    with pytest.raises(InputError, match="not a multiple of the 15 s"):
        model.check(Run({7.5: NOMINAL}))


def test_the_guide_takes_the_same_air_and_says_what_it_lacks(wrf):
    model = wrf()
    settings, lacks = mirrored(model.settings)
    assert settings.ice
    assert "the cumulus scheme" in lacks
    guide = BuiltinModel(settings)
    temperature = THETA * 0.9 ** (2 / 7)
    density = PRESSURE * (1 + VAPOUR) / (287 * temperature * (1 + EPSILON * VAPOUR))
    for each in (guide, model):
        np.testing.assert_allclose(each.field("DENS").values, density, rtol=3e-4)
        assert each.field("THETA").volume.sum() == pytest.approx(6000 * 2000 * 200)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"domains": "max_dom = 2, num_moves = 1"}, "a moving nest"),
        ({"domains": "max_dom = 2, vortex_interval = 15, 15"}, "a moving nest"),
        ({"domains": "max_dom = 2"}, "a nest without input_from_file"),
        ({"domains": "max_dom = 2", "time": "start_minute = 0, 30"}, "starts after its parent"),
        ({"domains": "max_dom = 2", "time": "input_from_file = T, T"}, "wrfinput_d02, which is"),
        ({"domains": "use_adaptive_time_step = .true."}, "an adaptive time step"),
        ({"time": "io_form_input = 102"}, "not netCDF"),
        ({"time": "restart = .true."}, "wrfrst_d01_2024-02-28_23:00:00, which is not beside"),
    ],
)
def test_what_cannot_be_run_is_refused_by_name(wrf, keys, cause):
    with pytest.raises(InputError, match=cause):
        wrf(**keys)
