"""Every command, flag, key and name that the second release added, on program/model.py.

Its peak of 10 mm has three controls with slopes (2, 3, 6), whose length is 7, so taking d mm from
it costs d/7 in ℓ2. A change half-way through has half the effect.
"""

import csv
import json
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from netCDF4 import Dataset
from scipy.io import savemat

HERE = Path(__file__).parent
BOTH_TIMES = 1.25**-0.5


@pytest.fixture(autouse=True)
def program(surroundings):
    shutil.copytree(HERE / "program", ".", dirs_exist_ok=True)


def read(path, name):
    with Dataset(path) as file:
        return np.ma.filled(file[name][:], np.nan).ravel()


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def norms(folder):
    return {name: entry["norm"] for name, entry in summary(folder)["problems"].items()}


def verified(*cases):
    """The commands that `wxctl run` would be, but for the time that its report takes."""
    return [f"wxctl('{do} {c}.toml --out {c}')" for c in cases for do in ("jacobian", "verify")]


def test_times_sites_winds_and_members_and_their_names_in_python(script):
    script(*verified("times", "winds", "members"), "runpy.run_path('notebook.py')")
    assert norms("times") == pytest.approx(
        {"both": BOTH_TIMES / 7, "late": 2 / 7, "site": BOTH_TIMES / 6, "site-l1": 1 / 6}
    )
    # A cell has 2e5 kg of air, and each of three winds has the slopes 3 and 6.
    assert norms("winds") == pytest.approx({"energy": (2e5 / 2 / (3 * 45)) ** 0.5})
    # The members are 1.5, 2 and 4 mm above the cap.
    assert norms("members") == pytest.approx(
        {"all": 4 / 7, "mean": 2.5 / 7, "half": (4 + 2 / 2) / 1.5 / 7, "margin": 6 / 7}, rel=1e-5
    )

    timed = summary("times")
    about = {"period": [0, 600], "until": 1200, "times": [0, 300], "slab_thickness": 1}
    about |= {"guide_runs": 0, "sampling": None, "warnings": []}
    assert {key: timed[key] for key in about} == about
    site = timed["problems"]["site"]
    assert site["sites_proof"] and site.keys() >= {"times", "restart", "warnings", "margin"}
    assert site["predicted_violation"] == pytest.approx(0, abs=1e-6)
    assert site["effects"]["longer"]["nominal_peak"] == pytest.approx(20)
    assert site["effects"]["longer"].keys() >= {
        *("verified_peak", "nominal_mean", "verified_mean", "largest_increase", "wetter_cells")
    }
    assert [each["time"] for each in site["effort"]["by_time"]] == [0, 300]
    assert site["effort"]["heat_removed_J"] > 0 == site["effort"]["heat_added_J"]
    assert site["effort"].keys() >= {"water_added_t", "water_removed_t"}
    winds = summary("winds")["problems"]["energy"]
    assert winds["effort"]["kinetic_energy_J"] == pytest.approx(winds["norm"] ** 2)
    assert read("times/jacobian.h5", "time").tolist() == [0, 0, 0, 300, 300, 300]
    with Path("times/site/sites.csv").open() as file:
        assert [float(row["time_s"]) for row in csv.DictReader(file)] == [0, 300]

    plans = summary("members")["problems"]
    check = plans["all"]["held_out"]
    assert (check["met"], check["quantity"], check["unseen"]) == (2, "peak", True)
    assert (check["failed"], len(check["members"]), plans["margin"]["margin"]) == ([], 2, 0.5)
    assert check["cut"].keys() >= {"value", "low", "high"}
    assert check.keys() >= {"placebo_misses", "placebo_met", "placebo_cuts", "placebo_cut"}
    assert check.keys() >= {"misses", "miss", "controlled", "cuts", "advantage", "verdict"}
    assert plans["all"]["planned"]["uncontrolled"] == pytest.approx([10.5, 11, 13])


def test_each_new_search_and_drawn_members(script):
    Path("demo").mkdir()
    for source, name in ("guided.toml", "demo.toml"), ("model.py", "model.py"):
        shutil.copy(source, Path("demo", name))  # `wxctl demo` keeps a case that has been edited
    script(*verified("adjoint"), "wxctl('demo --out demo')")
    for folder, max_runs in ("adjoint", 20), ("demo", 30):
        assert summary(folder)["runs"] <= max_runs
        assert read(f"{folder}/cap/rainfall.nc", "verified").max() <= 9.001 + 1e-9
        assert norms(folder)["cap"] == pytest.approx(1 / 7, rel=0.1)
    guided = summary("demo")
    peaks = np.array(guided["problems"]["cap"]["held_out"]["uncontrolled"])
    assert guided["guide_runs"] and len(set(peaks)) == 2 and np.abs(peaks - 10).max() < 0.5


def test_lead_times_job_scripts_and_matlab_files_in_parts(script):
    savemat("matrix.mat", {"S": [[2.0, 3.0, 6.0], [0.0, 1.0, 0.0]]})
    savemat("rain.mat", {"Y": [10.0, 6.0]})
    savemat("bounds.mat", {"lb": -np.ones(3), "ub": np.ones(3) / 2})
    job = "jobscript leadtime.toml --out out --ranks 8 --time 01:00:00 --cores-per-node 4"
    printed = script(
        "wxctl('leadtime leadtime.toml --out out')",
        f"wxctl('{job} --scheduler pjsub --leadtime')",
        "wxctl('convert matrix.mat mine.h5 --nominal rain.mat --upper bounds.mat:ub')",
    )
    expected = {"cap-from-0s": BOTH_TIMES / 7, "cap-from-300s": 2 / 7}
    assert norms("out") == pytest.approx(expected)
    with Path("out/figures/leadtime.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["problem"]: float(row["norm"]) for row in rows} == pytest.approx(expected, 1e-3)
    assert rows[0].keys() >= {"start_s", "verdict", "warned", "verified_miss", "least_norm"}
    assert '#PJM -L "node=2"' in printed and " leadtime " in printed
    assert read("mine.h5", "nominal").tolist() == [10, 6]
    assert read("mine.h5", "upper").tolist() == [0.5] * 3


def test_every_new_key_of_scale_rm(script, monkeypatch):
    archive = HERE.parent / "folders" / "finished-means.tar.xz"
    subprocess.run(["tar", "-xf", archive, "./init", "./run", "./scale-rm", "./ledger"], check=True)
    monkeypatch.setenv("SCALE_RM", str(Path("scale-rm").absolute()))
    tiles = sorted(Path("init").iterdir())
    with Path("run/run.conf").open("a") as conf:
        conf.write("&PARAM_MAPPROJECTION MAPPROJECTION_TYPE = 'MER' /\n")
    for path in tiles:
        with Dataset(path, "a") as tile:  # a tenth of a degree to each cell
            y, x = np.meshgrid(tile["y"][:] // 1000, tile["x"][:] // 1000, indexing="ij")
            for name, degrees in ("lon", 135 + x / 10), ("lat", 35 + y / 10):
                tile.createVariable(name, "f8", ("y", "x"))[:] = degrees
    for member in 1, 2:
        for part in "init", "run":
            shutil.copytree(part, f"ens/{member}/{part}")
        with Dataset(f"ens/{member}/init/{tiles[0].name}", "a") as tile:
            tile["RHOT"][:] += member / 10
    script(
        "wxctl('jacobian scale.toml --out out')",
        "wxctl('solve scale.toml --out out')",
        "wxctl('check bulk.toml --run-time 00:00:01')",
    )
    rhot = np.concatenate([read(tile, "RHOT") for tile in tiles]).reshape(8, 6, 3)
    flux = runpy.run_path(str(HERE.parent / "stand_in.py"))["flux"]
    rain = 10 * flux(rhot, range(10, 601, 10)).sum(axis=0)
    assert read("out/town/rainfall.nc", "nominal") == pytest.approx(rain[2:6, 2:4].ravel())
    assert read("out/town/rainfall.nc", "lat") == pytest.approx(np.repeat(35 + np.r_[2:6] / 10, 2))
    assert read("out/town/rainfall.nc", "predicted")[2] == pytest.approx(0.99 * rain[3, 2])
    change = read("out/town/perturbation.nc", "THETA").reshape(3, 8, 6)
    assert np.argwhere(change).tolist() == [[1, 3, 2]]


def test_every_new_key_of_the_built_in_model(script):
    """The rainfall is the release's."""
    script(
        "wxctl('jacobian builtin.toml --out out')",
        "wxctl('check builtin-guide.toml --run-time 00:00:01')",
    )
    assert read("out/jacobian.h5", "nominal") == pytest.approx(
        [7e-6, 4.8e-5, 6.02e-4, 4.984e-3], abs=5e-5
    )
