"""Every command, flag and case key of the first release, on the model in program/model.py.

Its rain is (10, 6, 2) mm, and each output has three controls with slopes (1, 2, 2). Taking d mm
from one costs d over the slopes' dual norm: d/3 in ℓ2, d/2 in ℓ1 and d/5 in ℓ∞.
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
from scipy.io import loadmat, savemat

HERE = Path(__file__).parent
S, NOMINAL = np.kron([1.0, 2.0, 2.0], np.eye(3)), np.array([10.0, 6.0, 2.0])
CHANGES = {  # of the rain, for the problems of goals.toml that are in ℓ2
    "reference": (-1, -0.6, -0.2),
    "band": (-1.5, 0, 0),
    "cap-mm": (-5, -1, 0),
    "floor": (1, 0.6, 0.2),
    "floor-mm": (0, 0, 3),
    "wetter": (-1, -1, -1),
    "total-cap": (-3, -3, -3),
    "total-floor": (3, 3, 3),
    "mean-cap": (-1, -1, -1),
    "mean-floor": (2, 2, 2),
    "region": (0, -3, 0),
    "mask": (0, 0, -1),
    "constraints": (-1, 1, -1),
    "l2": (-1, 0, 0),
    "budget": (-3, 0, 0),
}
NORMS = {name: np.linalg.norm(change) / 3 for name, change in CHANGES.items()} | {
    "l1": 1 / 2,
    "linf": 1 / 5,
    "p": 17 ** (-1 / 3),
    "mix": 0.75 / 2 + 0.25 / 8**0.5,
    "rows": 2,
    "equal-rows": 5**0.5,
}


@pytest.fixture(autouse=True)
def program(surroundings):
    shutil.copytree(HERE / "program", ".", dirs_exist_ok=True)
    with Dataset("fields.nc", "w") as file:
        for axis, centres in ("y", [0, 1000, 2000]), ("x", [0]):
            file.createDimension(axis, len(centres))
            file.createVariable(axis, "f8", (axis,))[:] = centres
        file.createVariable("wanted", "f8", ("y", "x"))[:] = [8, 6, 2]
        file.createVariable("north", "f8", ("y", "x"))[:] = [0, 0, 1]


@pytest.fixture
def scale_inputs(monkeypatch):
    archive = HERE / "folders" / "finished-means.tar.xz"
    subprocess.run(["tar", "-xf", archive, "./init", "./run", "./scale-rm", "./ledger"], check=True)
    Path("ledger").write_text("")
    monkeypatch.setenv("SCALE_RM", str(Path("scale-rm").absolute()))


@pytest.fixture
def mine(wxctl):
    """mine.h5, from a MATLAB file with other names."""
    savemat("mine.mat", {"J": S.T, "rain": NOMINAL, "lb": -np.ones(9), "ub": np.ones(9) / 2})
    names = "--matrix", "J", "--nominal", "rain", "--lower", "lb", "--upper", "ub"
    wxctl("convert", "mine.mat", "mine.h5", *names, "--rows", "controls")


def read(path, name):
    with Dataset(path) as file:
        return np.ma.filled(file[name][:], np.nan).ravel()


def summary():
    return json.loads(Path("out/summary.json").read_text())


def norms():
    return {name: entry["norm"] for name, entry in summary()["problems"].items()}


def ledger():
    return Path("ledger").read_text().splitlines()


@pytest.mark.both_installs
def test_every_key_of_a_problem_and_every_name_in_python(wxctl, python):
    wxctl("jacobian", "goals.toml", "--out", "out")
    assert (ledger().count("run"), ledger().count("ice")) == (1 + 9, 2)
    wxctl("verify", "goals.toml", "--out", "out", "--deadline", "01:00:00")
    assert norms() == pytest.approx(NORMS, rel=1e-5)
    for name, change in CHANGES.items():
        assert read(f"out/{name}/rainfall.nc", "verified") == pytest.approx(
            NOMINAL + change, abs=1e-4
        ), name
    python("notebook.py")


def test_every_key_of_the_controls(wxctl):
    wxctl("jacobian", "controls.toml", "--out", "out")
    assert len(ledger()) == 1 + 2 + 3 + 2 + 2
    wxctl("solve", "controls.toml", "--out", "out", status=3)
    found = norms()
    assert found.pop("too-dry") is None  # salt has only 2.5 mm to give
    assert found == pytest.approx(
        {
            # RHOT gives 0.5 mm at its bound, and salt the other 2.3: (0.3, 0.5, 0.5) after scaling.
            "drier": np.linalg.norm([0.1, 0.1, 0.1, 0.3, 0.5, 0.5]),
            "wetter": 0.2 * 3**0.5,  # salt may not rise
            # One over the length of the slopes' projection on the two vectors.
            "bumps": (9 - 1 / 6) ** -0.5,
            "patterns": (9 - 1 / 3) ** -0.5,
        },
        rel=1e-5,
    )


@pytest.mark.parametrize("method", ["boxes", "ensemble"])
def test_each_search(method, wxctl):
    wxctl("jacobian", f"{method}.toml", "--out", "out")
    wxctl("verify", f"{method}.toml", "--out", "out")
    assert len(ledger()) == summary()["runs"] <= 40
    assert read("out/cap/rainfall.nc", "verified").max() <= 9.001
    assert norms()["cap"] == pytest.approx(1 / 3, rel=0.002 if method == "boxes" else 0.1)


def test_every_command_on_a_case(wxctl, mine):
    case = "given.toml", "--out", "out"
    wxctl("check", "given.toml", "--run-time", "00:00:10")
    wxctl("run", *case, "--deadline", "00:00:00", status=75)
    wxctl("check", *case)
    assert len(ledger()) == 1
    wxctl("run", *case)
    assert len(ledger()) == summary()["runs"] == 2
    wxctl("probe", *case)
    wxctl("tradeoff", *case)
    Path("out/report.html").unlink()
    wxctl("report", *case)
    assert Path("out/report.html").exists()
    assert wxctl("status", *case).stdout == wxctl("status", "out").stdout != ""

    results = summary()
    assert results.keys() >= {
        *("format_version", "runs", "model_seconds", "ranks", "method", "stack", "output_units"),
        *("problems", "probes", "notes", "provenance"),
    }
    assert results["stack"].keys() >= {"parallel_hdf5", "petsc"}
    assert results["provenance"].keys() >= {"model", "versions", "inputs"}
    [probe] = results["probes"]
    assert probe.keys() >= {"variable", "steps", "noise", "curvature", "suggested_step"}
    cap = results["problems"]["cap"]
    assert cap.keys() >= {"goal", "notes"} and cap["trials"][0].keys() >= {"runs", "norm", "miss"}
    figures = {"norm": 1 / 3, "l1": 5 / 9, "l2": 1 / 3, "linf": 2 / 9, "nonzeros": 3}
    figures |= {"uncontrolled_violation": 1, "tolerance": 0.001, "residual": 0, "duality_gap": 0}
    figures |= {f"{a}_{b}": 0 for a in ("predicted", "verified") for b in ("miss", "violation")}
    assert {key: cap[key] for key in figures} == pytest.approx(figures, abs=1e-6)
    assert (cap["status"], cap["norm_name"], cap["tolerance_reached"]) == ("verified", "l2", True)
    assert [3 * p["norm"] + p["miss"] for p in cap["trade_off"]] == pytest.approx([1] * 11)


def test_every_flag_on_a_jacobian_file(wxctl, mine):
    def solved(*flags, status=0):
        Path("solution.h5").unlink(missing_ok=True)
        wxctl("solve", "mine.h5", "--out", "solution.h5", *flags, status=status)
        with Dataset("solution.h5") as file:
            return file.__dict__ | {name: each[:].data for name, each in file.variables.items()}

    cap = solved("--cap", 0.9, "--norm", "l1")
    assert (cap["status"], cap["norm_name"], cap["norm"]) == ("optimal", "l1", pytest.approx(0.5))
    assert cap.keys() >= {"goal", "miss", "residual", "gap", "conflict", "format_version"}
    assert cap["outputs"] == pytest.approx([9, 6, 2]) == NOMINAL + S @ cap["perturbation"]
    assert np.abs(cap["prices"]) == pytest.approx([0.5, 0, 0])
    Path("wanted.csv").write_text("8\n6\n2\n")
    band = solved("--reference", "wanted.csv", "--band", 0.5, "--budget", 0.25)
    assert (band["norm"], band["miss"]) == pytest.approx((0.25, 0.5), rel=1e-5)
    assert solved("--reference", 1.3, status=3)["status"] == "infeasible"  # 0.5 gives only 2.5 mm

    wxctl("tradeoff", "mine.h5", "--reference", 0.9, "--norm", "linf", "--out", "curve.csv")
    with Path("curve.csv").open() as file:
        points = [
            [float(row[k]) for k in ("norm", "miss", "violation")] for row in csv.DictReader(file)
        ]
    assert [5 * norm + miss for norm, miss, _ in points] == pytest.approx([1] * 21, abs=1e-5)

    wxctl("convert", "mine.h5", "back.mat", "--mat-version", "5")
    back = loadmat("back.mat", squeeze_me=True)
    for name, values in {"S": S, "Y": NOMINAL, "lower": -1, "upper": 0.5}.items():
        np.testing.assert_array_equal(back[name], values)


def test_every_key_of_scale_rm(wxctl, scale_inputs):
    wxctl("jacobian", "scale.toml", "--out", "out")
    wxctl("solve", "scale.toml", "--out", "out")
    tiles = sorted(Path("init").iterdir())
    rhot = np.concatenate([read(tile, "RHOT") for tile in tiles]).reshape(8, 6, 3)
    rain = 10 * runpy.run_path(str(HERE / "stand_in.py"))["flux"](rhot, range(130, 481, 10)).sum(0)
    blocks = rain[2:6, 2:4].reshape(2, 4).mean(axis=1)
    assert read("out/plain/rainfall.nc", "nominal") == pytest.approx(blocks)
    plain, volume, mass = norms().values()
    assert (volume / plain, mass / volume) == pytest.approx((2e8**0.5, 1.125**0.5))
    written = [read(Path("out/plain/restart") / tile.name, "RHOT") for tile in tiles]
    assert np.concatenate(written).sum() - rhot.sum() == pytest.approx(-plain)

    wxctl("init", "run/run.conf", "--out", "first.toml", "--executable", "./scale-rm")
    wxctl("check", "first.toml", "--run-time", "00:00:01")


@pytest.mark.parametrize(
    ("case", "peak", "total"), [("profile", 6.47881, 36.1802), ("sounding", 6.47022, 14.8083)]
)
def test_every_key_of_the_built_in_model(case, peak, total, wxctl):
    """The rainfall is the release's."""
    wxctl("jacobian", f"{case}.toml", "--out", "out")
    nominal = read("out/jacobian.h5", "nominal")
    assert (nominal.max(), nominal.sum()) == pytest.approx((peak, total), rel=1e-3)


def test_the_built_in_model_starts_from_restart_files(wxctl):
    with Dataset("state.pe000000.nc", "w") as tile:
        tile.scale_cartesC_prc_num_x = tile.scale_cartesC_prc_num_y = 1
        for name, count in {"x": 5, "xh": 5, "y": 7, "yh": 7, "z": 4, "zh": 5}.items():
            tile.createDimension(name, count)
            axis = tile.createVariable(name, "f8", (name,))
            axis[:] = 500 * (np.arange(count) + {"xh": 1, "yh": 1, "zh": 0}.get(name, 0.5))
            axis.setncatts({"start_global": 1, "size_global": count, "halo_global": [0, 0]})
        for name, value in {"DENS": 1, "RHOT": 300, "QV": 0.01}.items():
            tile.createVariable(name, "f8", ("y", "x", "z"))[:] = value
        for name, axes in (
            ("MOMX", "y xh z"),
            ("MOMY", "yh x z"),
            ("MOMZ", "y x zh"),
            ("topo", "y x"),
        ):
            tile.createVariable(name, "f8", axes.split())[:] = 0
    assert "140" in wxctl("check", "restart.toml", "--run-time", "00:00:01").stdout  # its cells


@pytest.mark.parametrize(
    ("scheduler", "words"),
    [
        ("slurm", ["--job-name=storm", "--account=met", "--partition=long", "--nodes=2"]),
        ("pbs", ["-N storm", "-A met", "-q long", "select=2:ncpus=4"]),
        ("torque", ["-N storm", "-A met", "-q long", "nodes=2:ppn=4"]),
    ],
)
def test_every_flag_of_a_job_script(scheduler, words, wxctl):
    flags = "--ranks 8 --time 12:00:00 --cores-per-node 4 --name storm --account met --queue long"
    case = "given.toml", "--out", "out", "--scheduler", scheduler
    script = wxctl("jobscript", *case, *flags.split(), "--launcher", "mpirun -v").stdout
    assert [word for word in (*words, "12:00:00", "mpirun -v") if word not in script] == []


@pytest.mark.parallel
def test_every_flag_of_the_other_commands(wxctl):
    assert wxctl("--version").stdout.startswith("wxctl ")
    assert "MPI" in wxctl("doctor", "--out", "out", "--launcher", "mpiexec").stdout
    flags = "--ranks 1 --runs 2 --controls 1000 --launcher mpiexec"
    wxctl("scaling", "boxes.toml", "--out", "out", *flags.split())
    with Path("out/scaling.csv").open() as file:
        measured = [row for row in csv.DictReader(file) if row["kind"] == "measured"]
    assert {(row["ranks"], row["size"]) for row in measured} == {("1", "2"), ("1", "1000")}
