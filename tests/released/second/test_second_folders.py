"""Folders that the second release wrote. ../README.md says what each holds."""

import json
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from netCDF4 import Dataset

HERE = Path(__file__).parent
OUT = Path("out")
FIGURES = ("norm", "l1", "l2", "linf", "nonzeros", "verified_miss", "verified_violation")
FIGURES += ("uncontrolled_violation", "tolerance", "tolerance_reached", "margin", "times")
OF_MEMBERS = ("members", "misses", "met", "miss", "uncontrolled", "controlled", "cuts")
OF_PLACEBOS = ("placebo_misses", "placebo_cuts", "unseen")
NORM_SLACK = 1.25  # a later search may spend the rest of max_runs otherwise

# Every third result of exp and cos gets another last bit, as on another processor.
OTHER_PROCESSOR = """
import numpy as np

def nudged(function):
    def call(*args, **keys):
        exact = function(*args, **keys)
        if type(exact) is np.ndarray and exact.dtype == np.float64:
            np.nextafter(exact, np.inf, out=exact, where=exact.view(np.int64) % 3 == 1)
        return exact
    return call

np.exp, np.cos = nudged(np.exp), nudged(np.cos)
"""
READ_BY_API = """
import json
import hpc_wxctl as wx

results = wx.open_results("out")
cap = results["cap"]
json.dump({
    "summary": results.summary,
    "change": cap.perturbation["THETA"].values.tolist(),
    "verified": cap.rainfall.verified.values.tolist(),
    "sites": cap.sites.site.values.tolist(),
    "misses": [each.misses.values.tolist() for each in (cap.planned, cap.held_out) if each],
    "nominal": wx.open_jacobian("out").nominal.tolist(),
}, open("opened.json", "w"))
"""


def unpack(name):
    subprocess.run(["tar", "-xf", HERE / "folders" / f"{name}.tar.xz"], check=True)


def read_json(path):
    return json.loads(Path(path).read_text())


def arrays(path):
    with Dataset(path) as file:
        return {name: np.ma.filled(stored[:], np.nan) for name, stored in file.variables.items()}


def ledger():
    """A row for each run. An adjoint's stands for the forward run before it as well."""
    rows = []
    for line in Path("ledger").read_text().splitlines():
        row = np.array(line.split(), dtype=float)
        if row[1:7].any() and not rows[-1][1:7].any() and (rows[-1][7:] == row[7:]).all():
            rows.pop()
        rows.append(row)
    return np.array(rows)


def assert_same_answers(now, then):
    """Entries may gain keys, and their words may change."""
    assert now["runs"] == then["runs"]
    assert list(now["problems"]) == list(then["problems"])
    for name, old in then["problems"].items():
        new = now["problems"][name]
        assert new["status"] == "verified", name
        parts = [(new, old, FIGURES), (new["planned"], old["planned"], OF_MEMBERS)]
        parts += [(new["held_out"], old["held_out"], OF_MEMBERS + OF_PLACEBOS)]
        parts += [
            (*pair, ("norm", "miss")) for pair in zip(new["trials"], old["trials"], strict=True)
        ]
        for ours, theirs, keys in parts:
            for key in keys if theirs else ():
                numbers = np.asarray(theirs[key]).dtype.kind == "f"
                same = pytest.approx(theirs[key], 1e-9, 1e-9) if numbers else theirs[key]
                assert ours[key] == same, (name, key)


@pytest.mark.parametrize(
    ("name", "commands"),
    [
        ("guided", "solve verify run"),
        ("default-guide", "run"),
        ("adjoint", "jacobian solve verify"),
        ("drawn-members", "run solve verify"),
        ("own-members", "solve verify"),
        ("sites", "report solve verify"),
    ],
)
def test_a_finished_folder_keeps_its_answers_with_no_run(name, commands, script):
    unpack(f"finished-{name}")
    then = Path(shutil.copytree(OUT, "then"))
    released, made = read_json(then / "summary.json"), Path("ledger").read_text()
    steps = [
        f"wxctl('{each} case.toml --out out'); shutil.copytree('out', '{each}')"
        for each in commands.split()
    ]
    printed = script("import shutil", READ_BY_API, *steps, "wxctl('status out')")

    assert "out: finished" in printed
    assert Path("ledger").read_text() == made
    for after in map(Path, commands.split()):
        assert_same_answers(read_json(after / "summary.json"), released)
        assert (after / "report.html").exists() or after.name not in ("run", "report")
        for path in then.glob("*/*.nc"):
            new = arrays(after / path.relative_to(then))
            for key, values in arrays(path).items():
                np.testing.assert_allclose(new[key], values, 1e-9, 1e-12, err_msg=f"{path}: {key}")

    opened, cap = read_json("opened.json"), released["problems"]["cap"]
    assert_same_answers(opened["summary"], released)
    rainfall = arrays(then / "cap" / "rainfall.nc")
    np.testing.assert_array_equal(opened["change"], arrays(then / "cap/perturbation.nc")["THETA"])
    np.testing.assert_array_equal(opened["verified"], rainfall["verified"])
    np.testing.assert_array_equal(opened["nominal"], rainfall["nominal"].ravel())
    assert opened["misses"] == [cap[key]["misses"] for key in ("planned", "held_out") if cap[key]]
    assert 1 <= len(set(opened["sites"])) <= 2 or name != "sites"


@pytest.mark.parametrize(
    ("name", "commands", "max_runs"),
    [
        ("guided", "run", 50),
        ("adjoint", "jacobian verify", 30),
        ("drawn-members", "run", 80),
        ("own-members", "jacobian verify", 70),
        ("sites", "jacobian verify", 70),
    ],
)
def test_a_stopped_folder_finishes_without_repeating_a_run(name, commands, max_runs, script):
    unpack(f"stopped-{name}")
    before = ledger()
    steps = [f"wxctl('{each} case.toml --out out')" for each in commands.split()]
    assert "not finished" in script(OTHER_PROCESSOR, "wxctl('status out')", *steps)

    runs, summary = ledger(), read_json(OUT / "summary.json")
    assert len(before) < len(runs) == summary["runs"] <= max_runs
    again = [new for new in runs[len(before) :] if np.abs(before - new).max(axis=1).min() <= 1e-7]
    if name == "sites" and again and (again[-1] == before[0]).all():
        again.pop()  # the uncontrolled run without pauses, which the ledger cannot tell apart
    assert not again, "a stored run was made again"

    model = runpy.run_path("model.py")["rainfall"]
    for problem, released in read_json("finished.json")["problems"].items():
        answer = summary["problems"][problem]
        assert (answer["status"], answer["tolerance_reached"]) == ("verified", True)
        assert answer["norm"] <= NORM_SLACK * released["norm"]
        changes = arrays(OUT / problem / "perturbation.nc")["THETA"].reshape(-1, 48)
        rainfall = np.mean([model(heat) for heat in changes.cumsum(axis=0)], axis=0)
        verified = arrays(OUT / problem / "rainfall.nc")["verified"].ravel()
        np.testing.assert_allclose(verified, rainfall, rtol=1e-9)
        if released["held_out"]:
            assert answer["held_out"]["unseen"] and len(answer["held_out"]["misses"]) == 3
        else:
            assert rainfall.max() <= 7.2 + 0.8 * answer["tolerance"] + 1e-9
        assert np.count_nonzero(changes.any(axis=0)) <= 2 or name != "sites"
