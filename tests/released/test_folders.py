"""Folders and files that the first release wrote. README.md says what each holds."""

import json
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from netCDF4 import Dataset

HERE = Path(__file__).parent
OUT = Path("out")
FIGURES = ("norm", "l1", "l2", "linf", "nonzeros", "predicted_miss", "verified_miss")
FIGURES += ("verified_violation", "uncontrolled_violation", "tolerance", "tolerance_reached")

# From the release: the ℓ2 norm for a cap of 0.95, and the largest sensitivity to RHOT.
LINEAR = {
    "cells": (0.341260695, 0.598573101),
    "boxes": (0.237702038, 0.598069291),
    "ensemble": (0.381700262, 0.451142337),
    "bumps": (0.263559976, 0.326709504),
    "given": (0.341260695, 0.598573101),
    "snapshots": (0.151485817, 3.01381888),
    "means": (0.303546302, 1.0438481),
    "builtin": (0.0464612163, 0.569681451),
}

# In a process of its own, since h5py may start MPI.
READ_BY_API = """
import json, sys
import hpc_wxctl as wx

results, jacobian = wx.open_results("out"), wx.open_jacobian("out")
answers = {name: answer.nearest for name, answer in results.items()}
json.dump({
    "summary": results.summary,
    "matrix": jacobian.matrix.tolist(),
    "nominal": jacobian.nominal.tolist(),
    "sensitivity": {name: float(each.max()) for name, each in results.sensitivity.items()},
    "heat": {name: each.perturbation["RHOT"].values.tolist() for name, each in answers.items()},
    "linear norm": jacobian.solve(cap=0.95).norm,
}, sys.stdout)
"""


def unpack(name):
    subprocess.run(["tar", "-xf", HERE / "folders" / f"{name}.tar.xz"], check=True)


def ledger():
    """The change that each run so far started from."""
    return np.array([line.split() for line in Path("ledger").read_text().splitlines()], dtype=float)


def read_json(path):
    return json.loads(Path(path).read_text())


def arrays(path):
    with Dataset(path) as file:
        return {name: np.ma.filled(stored[:], np.nan) for name, stored in file.variables.items()}


def assert_same_summary(now, then):
    """Entries may gain keys, and their words may change."""
    assert list(now["problems"]) == list(then["problems"])
    assert now["probes"] == then["probes"]
    for name, old in then["problems"].items():
        new = now["problems"][name]
        assert new["status"] == old["status"], name
        for key in FIGURES:
            same = pytest.approx(old[key], 1e-9, 1e-9) if type(old[key]) is float else old[key]
            assert new[key] == same, (name, key)
        if old["status"] == "infeasible":
            assert new["nearest"]["norm"] == pytest.approx(old["nearest"]["norm"], rel=1e-4)
        for series in ("trials", "trade_off"):
            points = [[(p["norm"], p["miss"]) for p in entry[series]] for entry in (new, old)]
            np.testing.assert_allclose(*points, rtol=1e-9, atol=1e-9, err_msg=f"{name}: {series}")


def assert_same_fields(now, then):
    """Each problem's perturbation, rainfall and restart files."""
    files = [path for path in then.glob("*/**/*.nc") if "infeasible" not in path.name]
    assert files
    for path in files:
        new = arrays(now / path.relative_to(then))
        for name, values in arrays(path).items():
            np.testing.assert_allclose(new[name], values, 1e-9, 1e-12, err_msg=f"{path}: {name}")


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "commands"),
    [
        pytest.param("cells", "solve:1 jacobian:1 verify:2", marks=pytest.mark.both_installs),
        pytest.param("boxes", "run:1 solve:2", marks=pytest.mark.both_installs),
        ("ensemble", "verify:2"),
        ("bumps", "verify:2"),
        ("given", "verify:1"),
        ("snapshots", "run:1 verify:1"),
        ("means", "verify:1"),
        ("builtin", "verify:1"),
    ],
)
def test_a_finished_folder_gives_the_same_answers_with_no_run(name, commands, wxctl):
    unpack(f"finished-{name}")
    then = Path(shutil.copytree(OUT, "then"))
    released, made = read_json(then / "summary.json"), len(ledger())
    for command, ranks in (each.split(":") for each in commands.split()):
        status = 3 if name == "bumps" else 0
        wxctl(command, "case.toml", "--out", OUT, ranks=2 if ranks == "2" else None, status=status)
        summary = read_json(OUT / "summary.json")
        assert len(ledger()) == made, command
        assert summary["runs"] in (released["runs"], made)  # a probe's runs may count
        assert_same_summary(summary, released)
        assert_same_fields(OUT, then)
    assert (OUT / "report.html").exists() or "run" not in commands


@pytest.mark.parametrize("name", LINEAR)
def test_a_finished_folder_opens_in_python_as_it_is(name, python):
    unpack(f"finished-{name}")
    released = read_json(OUT / "summary.json")
    opened = json.loads(python("-c", READ_BY_API).stdout)

    assert opened["summary"]["runs"] == released["runs"]
    assert_same_summary(opened["summary"], released)
    stored = arrays(OUT / "cap-l2" / "rainfall.nc")
    np.testing.assert_array_equal(opened["nominal"], stored["nominal"].ravel())
    with xr.open_dataset(OUT / "cap-l2" / "perturbation.nc") as change:
        np.testing.assert_array_equal(opened["heat"]["cap-l2"], change["RHOT"])
    with Dataset(OUT / "jacobian.h5") as file:
        np.testing.assert_array_equal(np.transpose(opened["matrix"]), file["jacobian"][:])
    assert opened["linear norm"] == pytest.approx(LINEAR[name][0], rel=1e-6)
    assert opened["sensitivity"]["RHOT"] == pytest.approx(LINEAR[name][1], rel=1e-6)


def test_a_finished_folder_is_reported_without_its_case_or_model(wxctl):
    unpack("finished-snapshots")
    released = read_json(OUT / "summary.json")
    for path in "case.toml", "scale-rm":
        Path(path).unlink()
    assert "out" in wxctl("status", OUT).stdout
    wxctl("report", "--out", OUT)
    assert "cap-l2" in (OUT / "report.html").read_text(encoding="utf-8")
    assert {path.suffix for path in (OUT / "figures").iterdir()} >= {".png", ".pdf"}
    assert_same_summary(read_json(OUT / "summary.json"), released)


def shower(change):
    """The Python model's rainfall."""
    heat = change["RHOT"]
    return runpy.run_path("model.py")["rainfall"](heat, change.get("QV", 0 * heat))


def snapshots(change):
    """The trapezoid rule on the stand-in's flux every 120 s, as the release took it."""
    tiles = [arrays(path)["RHOT"] for path in sorted(Path("init").iterdir())]
    rhot = np.vstack(tiles) + change["RHOT"].transpose(1, 2, 0)
    flux = runpy.run_path(str(HERE / "stand_in.py"))["flux"](rhot, range(0, 601, 120))
    return 60 * (flux[1:] + flux[:-1]).sum(axis=0).ravel()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "ranks", "max_runs", "model"),
    [
        pytest.param("columns", None, np.inf, shower, marks=pytest.mark.both_installs),
        ("boxes", 2, 100, shower),
        pytest.param("ensemble", None, 60, shower, marks=pytest.mark.both_installs),
        ("refining-cells", 2, np.inf, shower),
        pytest.param("refining-boxes", None, 100, shower, marks=pytest.mark.both_installs),
        ("snapshots", None, np.inf, snapshots),
    ],
)
def test_a_stopped_folder_finishes_without_repeating_a_run(name, ranks, max_runs, model, wxctl):
    unpack(f"stopped-{name}")
    before = ledger()
    wxctl("status", OUT)
    for command in "jacobian", "verify":  # `run`, but for the time that its report takes
        wxctl(command, "case.toml", "--out", OUT, ranks=ranks)

    runs, summary = ledger(), read_json(OUT / "summary.json")
    assert len(before) < len(runs) == summary["runs"] <= max_runs
    for new in runs[len(before) :]:
        assert np.abs(before - new).max(axis=1).min() > 1e-7, "a stored run was made again"

    for problem, released in read_json("finished.json")["problems"].items():
        answer = summary["problems"][problem]
        assert answer["status"] == "verified"
        assert answer["tolerance_reached"] == released["tolerance_reached"]
        assert answer["norm"] <= 1.1 * released["norm"]
        rainfall = model(arrays(OUT / problem / "perturbation.nc"))
        verified = arrays(OUT / problem / "rainfall.nc")["verified"].ravel()
        np.testing.assert_allclose(verified, rainfall, rtol=1e-9)


def test_saved_jacobians_open_with_their_bounds_weights_and_basis(python):
    unpack("saved-jacobians")
    files = [f"{name}{end}" for name in ("cells", "bumps") for end in (".h5", ".mat", "-7.3.mat")]
    script = """
import json, sys
import hpc_wxctl as wx

for jacobian in map(wx.open_jacobian, sys.argv[1:]):
    norms = {norm: jacobian.solve(cap=0.9, norm=norm).norm for norm in ("l1", "l2")}
    print(json.dumps([jacobian.matrix.tolist(), jacobian.nominal.tolist(), norms]))
"""
    for file, line in zip(files, python("-c", script, *files).stdout.splitlines(), strict=True):
        matrix, nominal, norms = json.loads(line)
        released = read_json(f"{file[:5]}.json")
        assert (matrix, nominal) == (released["matrix"], released["nominal"]), file
        assert norms == pytest.approx(released["norms"], rel=1e-6), file
