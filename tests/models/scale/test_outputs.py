"""Named outputs of the real SCALE-RM, against its own history of every step."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from netCDF4 import Dataset
from running import results_of

from hpc_wxctl.case.outputs import OutputSettings
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import NOMINAL
from hpc_wxctl.core.outputs import laid_out
from hpc_wxctl.core.runs import Run
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.scale import ScaleModel
from hpc_wxctl.parallel.launch import outside_job

OUTPUTS = {
    "burst": {"variable": "rain", "wettest": 240},
    "updraft": {"variable": "W", "height": (0, 5000), "window": (600, 1500)},
    "gust": {"variable": "WIND", "height": (0, 0)},
    "cold": {"variable": "THETA", "take": "min", "height": (0, 0), "every": 60},
    "water": {"variable": "LWP", "take": "last", "window": (0, 1200)},
}


@pytest.fixture
def bubble(scale_rm, shared_data):
    def make(tables, case="bubble-3d-2x2", **keys):
        settings = ScaleSettings(
            executable=scale_rm, config=shared_data / case / "run/run.conf", **keys
        )
        return ScaleModel(settings.giving([OutputSettings(name=n, **t) for n, t in tables.items()]))

    return make


def history_of_every_step(scale_rm, case, folder):
    shutil.copytree(case, folder, copy_function=shutil.copyfile)
    (folder / "run").chmod(0o755)
    config = folder / "run" / "run.conf"
    namelist = Namelist.read(config)
    step = namelist["PARAM_TIME"].get("TIME_DT", 0.0)
    namelist = namelist.without("HISTORY_ITEM", "PARAM_FILE_HISTORY", "PARAM_FILE_HISTORY_CARTESC")
    items = "".join(f"&HISTORY_ITEM name='{n}' /\n" for n in ("U", "V", "W", "PT", "LWP"))
    config.write_text(
        f"{namelist}\n{items}&HISTORY_ITEM name='PREC', TAVERAGE=.true. /\n&PARAM_FILE_HISTORY "
        f"FILE_HISTORY_DEFAULT_BASENAME='all', FILE_HISTORY_DEFAULT_TINTERVAL={step}, "
        "FILE_HISTORY_DEFAULT_DATATYPE='REAL8' /\n"
    )
    subprocess.run(
        [scale_rm, config.name], cwd=config.parent, env=outside_job(os.environ), check=True
    )
    with Dataset(config.parent / "all.pe000000.nc") as file:
        return step, {name: np.array(each[:]) for name, each in file.variables.items()}


def test_outputs_are_those_of_a_history_of_every_step(bubble, scale_rm, shared_data, tmp_path):
    step, h = history_of_every_step(scale_rm, shared_data / "bubble-3d-1x1", tmp_path / "by-hand")
    time, count = h["time"], round(240 / step)
    expected = {
        "burst": [
            step * h["PREC"][n : n + count].sum(axis=0) for n in range(len(time) - count + 1)
        ],
        "updraft": h["W"][(time >= 600) & (time <= 1500)][:, h["z"] <= 5000].max(axis=(0, 1)),
        "gust": np.hypot(h["U"], h["V"])[:, 0].max(axis=0),
        "cold": h["PT"][time % 60 == 0, 0].min(axis=0),
        "water": h["LWP"][time == 1200],
    }
    model = bubble(OUTPUTS)
    unbroken, paused = results_of(model, [Run(), Run({900.0: NOMINAL})], tmp_path)
    for result, share in ((unbroken, 1e-8), (paused, 0.03)):  # a restart is not exact
        found = laid_out(model.surface(), model.named).split(result.outputs)
        for name, values in expected.items():
            np.testing.assert_allclose(
                found[name], np.ravel(values), rtol=0, atol=share * np.ptp(values), err_msg=name
            )
        assert not any("samples" in name for name in result.diagnostics)
    short = bubble({name: OUTPUTS[name] for name in ("burst", "gust")}, window=(0, 600))
    [longer] = results_of(short, [Run(until=1800)], tmp_path)
    for name in ("burst", "gust"):
        np.testing.assert_allclose(
            longer.diagnostics[f"longer {name}"], np.ravel(expected[name]), atol=1e-8
        )


def test_coarsening_keeps_the_strongest_cell_of_each_block(bubble, tmp_path):
    fine, coarse = (
        results_of(bubble({"w": {"variable": "W"}}, window=(0, 120), coarsen=n), [Run()], tmp_path)[
            0
        ]
        for n in (1, 4)
    )
    cells, blocks = (each.outputs[len(each.outputs) // 2 :] for each in (fine, coarse))
    np.testing.assert_array_equal(blocks, cells.reshape(4, 4, 3, 4).max(axis=(1, 3)).ravel())


def test_bad_outputs_are_refused_with_their_cause(bubble, tmp_path):
    with pytest.raises(InputError, match=r"output 'a': .* is not a multiple of the .* steps"):
        bubble({"a": {"variable": "rain", "wettest": 100.5}})
    for variable, cause in (("GUST", "GUST"), ("MOMZ", "MOMZ: it lies on zh, y, x")):
        with pytest.raises(RunFailed, match=cause):
            results_of(bubble({"a": {"variable": variable}}, window=(0, 60)), [Run()], tmp_path)
