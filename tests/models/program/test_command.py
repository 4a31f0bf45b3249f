"""`kind = "command"`, on a program whose rain is a weighted sum of each column's warmth."""

import json
import subprocess
import sys
from itertools import permutations

import numpy as np
import pytest
from netCDF4 import Dataset
from running import results_of

from hpc_wxctl.case.load import load_case
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models import open_model

PROGRAM = """
import os, sys
import numpy as np
from netCDF4 import Dataset

fault = os.environ.get("FAULT")
with open("table.txt", "a") as table:  # a program may write to its inputs
    print(*sys.argv[1:], sep="|", file=table)
assert len(open("table.txt").readlines()) == 2
result = "elsewhere.nc" if fault == "none" else "end.nc"
with Dataset("start.nc") as start, Dataset(result, "w") as end:
    order = [start["warmth"].dimensions.index(axis) for axis in ("lev", "row", "col")]
    rain = np.tensordot(start["zc"][:], start["warmth"][:].transpose(order), 1)
    end.createDimension("time", None)
    for axis, name in (("col", "xc"), ("row", "yc")):
        end.createDimension(axis, len(start[name]))
        end.createVariable(name, "f8", (axis,))[:] = 1000 * start[name][:]
        end[name].units = "m"
    end.createVariable("precip", "f8", ("time", "col", "row")).units = os.environ.get("UNITS", "cm")
    for name in ("xcenter", "ycenter"):  # which are no coordinates of the rain
        end.createVariable(name, "f8", ("time",)).units = "m"
        end[name][:] = [0, 100]
    end["precip"][:] = [0 * rain.T, rain.T * (np.nan if fault == "nan" else 1)]
    end.createVariable("W", "f8", ("time", "col", "row")).units = "cm/s"
    end["W"][:] = [500 + rain.T, rain.T]
print("the solver diverged" if fault == "early" else "all done")
"""
CASE = """\
[model]
kind = "command"
command = {command}
folder = {folder}
state = "start.nc"
result = "end.nc"
rain = "precip"
success = "all done"
[[controls]]
variable = "{variable}"
step = 0.5
[[problems]]
name = "cap"
cap = 0.9
"""
WORDS = ["two words", "$HOME", "${HOME}", "it's", '"; touch oops']
Z, Y, X = np.array([0.5, 1.5]), np.array([1.0, 2, 3]), np.array([2.0, 4, 6, 8])  # km
WARMTH = 1.0 + np.arange(24).reshape(2, 3, 4)
RAIN = 10 * np.tensordot(Z, WARMTH, 1)


@pytest.fixture
def case(tmp_path):
    (folder := tmp_path / "a 'model' of $1").mkdir()
    (folder / "model.py").write_text(PROGRAM)
    (tmp_path / "linked.txt").write_text("a table\n")
    (folder / "table.txt").symlink_to(tmp_path / "linked.txt")

    def make(order=(0, 1, 2), flipped=(), variable="warmth", more="", path=tmp_path / "case.toml"):
        with Dataset(folder / "start.nc", "w") as file:
            for n, (axis, name, points) in enumerate(
                zip(("lev", "row", "col"), ("zc", "yc", "xc"), (Z, Y, X), strict=True)
            ):
                file.createDimension(axis, len(points))
                file.createVariable(name, "f8", (axis,))[:] = points[:: -1 if n in flipped else 1]
                file[name].units = "km"
            axes = [("lev", "row", "col")[n] for n in order]
            for name, kind in (("warmth", "f4"), ("idle", "f4"), ("QV", "f8"), ("packed", "i2")):
                file.createVariable(name, kind, axes)[:] = np.flip(WARMTH, flipped).transpose(order)
            file["QV"].units = "g/kg"
        command = json.dumps([sys.executable, str(folder / "model.py"), *WORDS])
        keys = {"command": command, "folder": json.dumps(str(folder)), "variable": variable}
        path.write_text(CASE.format(**keys) + more)
        return path

    make.folder = folder
    return make


def model_of(path):
    return open_model(load_case(path).model)


@pytest.mark.parametrize(
    ("order", "flipped"),
    list(zip(permutations(range(3)), [(), (0,), (1,), (2,), (0, 1), (0, 1, 2)], strict=True)),
)
def test_variables_are_placed_by_their_coordinates_in_any_order(case, tmp_path, order, flipped):
    model = model_of(case(order, flipped))
    field, change = model.field("warmth"), np.zeros((2, 3, 4))
    np.testing.assert_array_equal(field.values, WARMTH)
    np.testing.assert_array_equal(np.r_[field.z, field.y, field.x], 1000 * np.r_[Z, Y, X])
    change[1, 0, 2] = 2
    [result] = results_of(model, [Run.of(Increment.of({"warmth": change}))], tmp_path)
    np.testing.assert_allclose(result.outputs, (RAIN + 10 * 1.5 * change[1]).ravel())


@pytest.mark.parametrize("records", [1, 3])
def test_the_last_record_of_the_state_is_the_one_that_changes(case, tmp_path, records):
    path = case()
    with Dataset(case.folder / "start.nc", "r+") as file:
        file.createDimension("time", None)
        file.createVariable("later", "f4", ("time", "row", "col"))[:] = np.ones((records, 3, 4))
    change = Increment.of({"later": WARMTH[:1]})
    model_of(path).write_restart(Run.of(change), tmp_path / "hand")
    with Dataset(tmp_path / "hand/run/start.nc") as file:
        np.testing.assert_array_equal(file["later"][-1], 1 + WARMTH[0])
        np.testing.assert_array_equal(file["later"][:-1], 1)


def test_words_stay_text_and_the_users_folder_stays_as_it_was(case, tmp_path):
    model = model_of(case())
    before = {path: path.read_bytes() for path in case.folder.iterdir()}
    change = Run.of(Increment.of({"warmth": np.ones((2, 3, 4)), "QV": np.full((2, 3, 4), -0.002)}))
    changed, plain = results_of(model, [change, Run()], tmp_path)
    np.testing.assert_allclose(plain.outputs, RAIN.ravel())
    model.write_restart(change, folder := tmp_path / "by $hand")
    subprocess.run(["sh", folder / "run.sh"], check=True)
    assert (folder / "run/table.txt").read_text() == f"a table\n{'|'.join(WORDS)}\n"
    with Dataset(folder / "run/end.nc") as end, Dataset(folder / "run/start.nc") as start:
        np.testing.assert_allclose(10 * end["precip"][-1].T.ravel(), changed.outputs)
        np.testing.assert_allclose(start["QV"][:], np.maximum(WARMTH - 2, 0), atol=1e-12)
    assert before == {path: path.read_bytes() for path in case.folder.iterdir()}


def test_a_named_output_is_taken_over_the_records_in_its_standard_units(case, tmp_path):
    model = model_of(case(more='[[outputs]]\nname = "up"\nvariable = "W"\n'))
    [result] = results_of(model, [Run()], tmp_path)
    np.testing.assert_allclose(result.outputs[12:], 5 + RAIN.ravel() / 1000)


@pytest.mark.parametrize(
    ("variable", "value", "cause"),
    [
        ("FAULT", "early", "stopped without printing 'all done'. It said: the solver diverged"),
        ("FAULT", "none", r"wrote no end.nc; .*end.nc is from an earlier run, and is not used"),
        ("FAULT", "nan", "precip is missing or not finite"),
        ("UNITS", "mm/h", "precip is in mm/h, which cannot be turned into mm"),
    ],
)
def test_a_run_that_exits_well_may_still_have_failed(
    case, tmp_path, monkeypatch, variable, value, cause
):
    path = case()
    subprocess.run([sys.executable, "model.py"], cwd=case.folder, check=True)
    (tmp_path / "linked.txt").write_text("a table\n")
    model = model_of(path)
    results_of(model, [Run()], tmp_path)  # nor may this one's result be taken for the next
    monkeypatch.setenv(variable, value)
    with pytest.raises(RunFailed, match=cause):
        results_of(model, [Run()], tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"warmth"', '"packed"', "stored as whole numbers"),
        ("step =", "times = [0, 60]\nstep =", "can change only the initial state"),
        ('"start.nc"', '"../start.nc"', "model.state: name a file within folder"),
        ('"start.nc"', '"model.py"', "cannot read .*model.py"),
        ("command = [", 'command = "./model -q" # [', "model.command: write a list of words"),
        ("command = [", 'command = ["./absent", ', "absent does not exist"),
    ],
)
def test_a_bad_case_is_refused_before_any_run(case, old, new, cause):
    from hpc_wxctl.study.opening import examine

    path = case()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        examine(load_case(path), model_of(path))


def test_check_names_a_variable_that_the_program_ignores(case, wxctl):
    ended = wxctl("check", case(variable="idle"), status=2)
    assert "a step of idle in every cell of its region left the outputs exactly" in ended.stderr


def test_so_does_a_campaign_that_was_not_checked(case, wxctl, tmp_path):
    path = case(variable="idle", more='[search]\nmethod = "boxes"\nmax_runs = 5')
    ended = wxctl("run", path, "--out", tmp_path / "out", status=3)
    assert "No change of idle altered the rain at all" in ended.stderr


def test_a_campaign_inside_the_folder_finds_the_least_norm_and_resumes(case, wxctl):
    """Each column's rain is linear in its own."""
    region = "step = 0.5\nregion = { y = [2500, 3500], x = [3000, 9000] }"
    path, out = case(path=case.folder / "case.toml"), case.folder / "results"
    path.write_text(path.read_text().replace("step = 0.5", region))
    assert "a run repeats exactly" in wxctl("check", path, "--out", out).stdout
    path.write_text(path.read_text() + 'norm = "l2"\n')
    wxctl("run", path, "--out", out)
    excess = np.maximum(RAIN - 0.9 * RAIN.max(), 0)
    problem = json.loads((out / "summary.json").read_text())["problems"]["cap"]
    assert problem["norm"] == pytest.approx(np.linalg.norm(excess) / np.linalg.norm(10 * Z), 1e-4)
