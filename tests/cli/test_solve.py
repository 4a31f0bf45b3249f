"""`wxctl solve` and `wxctl tradeoff` on a Jacobian file, alone and on three ranks."""

import json
import re
from itertools import product

import cvxpy as cp
import h5py
import numpy as np
import pytest

pytestmark = pytest.mark.both_installs

RANKS = [None, pytest.param(3, marks=pytest.mark.parallel)]
ROW = {"jacobian": [[1.0], [2.0], [2.0]], "nominal": [10.0]}
KNOWN_NORMS = {
    "--reference 0.9 --norm l2": 1.8730180,
    "--reference 0.9 --norm l1": 26.290301,
    "--reference 0.8 --norm l2": 3.7460359,
    "--reference 0.8 --norm l1": 52.580602,
    "--cap 0.9 --norm l2": 0.47801945,
    "--cap 0.9 --norm l1": 3.0644627,
    "--cap 0.8 --norm l2": 1.2195755,
    "--cap 0.8 --norm l1": 8.7723293,
}
IN_TURN = """
import contextlib, io, json, sys
from hpc_wxctl.cli import main
from hpc_wxctl.parallel.launch import launched_rank

for line in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as said, contextlib.redirect_stdout(said):
        status = main(line.split())
    if launched_rank() == 0:
        print(json.dumps([status, said.getvalue()]))
"""


@pytest.fixture
def in_turn(python, tmp_path):
    """Many command lines in one job, which spares starting it anew: each one's status and text."""

    def run(lines, ranks=None, prelude=""):
        done = python("-c", prelude + IN_TURN, *lines, ranks=ranks, cwd=tmp_path, timeout=400)
        return [json.loads(line) for line in done.stdout.splitlines()]

    return run


def write(path, version=None, options=None, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **options or {})
        if version is not None:
            file.attrs["format_version"] = version
    return path


def read(path):
    with h5py.File(path) as file:
        return file["perturbation"][()], dict(file.attrs)


@pytest.mark.parametrize("ranks", RANKS)
def test_the_real_jacobian_gives_the_eight_known_norms(in_turn, shared_data, tmp_path, ranks):
    (tmp_path / "real.h5").symlink_to(shared_data / "warm-bubble-2d" / "jacobian-rhot.h5")
    in_turn([f"solve real.h5 {flags} --out {n}.h5" for n, flags in enumerate(KNOWN_NORMS)], ranks)
    for n, (flags, known) in enumerate(KNOWN_NORMS.items()):
        perturbation, _ = read(tmp_path / f"{n}.h5")
        assert np.linalg.norm(perturbation, int(flags[-1])) == pytest.approx(known, rel=1e-6)


@pytest.mark.parallel
def test_three_ranks_find_the_optimum_of_one(in_turn, tmp_path):
    random = np.random.default_rng(0)
    tall = {"jacobian": random.standard_normal((500, 48)), "nominal": random.uniform(1, 5, 48)}
    write(tmp_path / "free.h5", **tall, measure=random.uniform(1, 2, 500))
    write(tmp_path / "box.h5", **tall, lower=np.full(500, -0.02), upper=np.full(500, 0.01))
    write(tmp_path / "few.h5", jacobian=[[1.0, 0.0], [2.0, 1.0]], nominal=[10.0, 1.0])
    posed = [
        *product(["free.h5 --reference 0.9", "few.h5 --cap 0.5"], ["l1", "l2", "linf"]),
        *product(["box.h5 --cap 0.8"], ["l1", "l2", "1.5", "mix"]),
        *product(["free.h5 --cap 0.5 --budget 0.05"], ["l1", "l2"]),
    ]
    for ranks in (None, 3):
        lines = [f"solve {a} --norm {b} --out {ranks}-{n}.h5" for n, (a, b) in enumerate(posed)]
        assert [status for status, _ in in_turn(lines, ranks)] == [0] * len(posed)
    for n in range(len(posed)):
        (_, one), (_, three) = (read(tmp_path / f"{ranks}-{n}.h5") for ranks in (None, 3))
        assert three["norm"] == pytest.approx(one["norm"], rel=1e-7)
        assert three["miss"] == pytest.approx(one["miss"], abs=1e-7)
        assert max(three["gap"], three["residual"]) < 1e-7


@pytest.mark.parametrize("ranks", RANKS)
def test_an_impossible_goal_exits_3_with_one_message_and_the_nearest_answer(wxctl, tmp_path, ranks):
    file = write(tmp_path / "row.h5", **ROW, lower=[-1.0] * 3)
    done = wxctl("solve", file, "--cap", 0.1, "--out", tmp_path / "out.h5", ranks=ranks, status=3)
    assert done.stderr.count("cap at output 0 within the bounds of controls 0, 1 and 2") == 1
    assert "(cap = 0.500001)" in done.stderr
    perturbation, attributes = read(tmp_path / "out.h5")
    assert perturbation == pytest.approx([-1, -1, -1], abs=1e-5)
    assert attributes["status"] == "infeasible"


@pytest.mark.parametrize("ranks", RANKS)
def test_a_bad_file_or_flag_exits_2_naming_the_cause_and_writes_nothing(in_turn, tmp_path, ranks):
    files = {
        "no dataset /nominal": {"jacobian": ROW["jacobian"]},
        r"shape \(1, 3\), but must be \(controls, outputs\)": ROW | {"jacobian": [[1, 2, 2]]},
        "column of control 2 is NaN": ROW | {"jacobian": [[1], [2], [np.nan]]},
        "NaN or infinite at output 0": ROW | {"nominal": [np.inf]},
        "does not hold real numbers": ROW | {"jacobian": [[1j], [2], [2]]},
        r"/lower .* has shape \(2,\)": ROW | {"lower": [0, 0]},
        "control 1 are NaN, or lower is above": ROW | {"lower": [0, 2, 0], "upper": [1, 1, 1]},
        "controls 0, 1, 2 are missing": ROW | {"version": 1, "checksum": np.zeros(3, "u8")},
        "format version 99": ROW | {"version": 99},
    }
    causes = {
        f"{write(tmp_path / f'{n}.h5', **datasets).name} --cap 0.9": cause
        for n, (cause, datasets) in enumerate(files.items())
    }
    whole = write(tmp_path / "row.h5", **ROW).read_bytes()
    (tmp_path / "cut.h5").write_bytes(whole[:-30])
    (tmp_path / "case.toml").touch()
    causes |= {
        "cut.h5 --cap 0.9": "cannot read cut.h5 as HDF5",
        "absent.h5 --cap 0.9": "absent.h5 is not a file",
        "case.toml --cap 0.9": "--cap is for a Jacobian file",
        "row.h5": "give --reference or --cap",
        "row.h5 --cap 0.9 --reference 0.9": "not allowed with",
        "row.h5 --cap nan": "--cap: should be a finite number",
        "row.h5 --cap -1": "--cap: should be greater than or equal to 0",
        "row.h5 --cap 0.9 --norm 0.5": "--norm: '0.5' is not",
        "row.h5 --cap 0.9 --band 1": "--band needs a reference",
        "row.h5 --cap 0.9 --budget -1": "--budget: should be greater",
        "row.h5 --reference absent.txt": "absent.txt",
        "row.h5 --cap 0.9 --out row.h5": "would overwrite the input",
        "row.h5 --cap 0.9 --out 0.h5": "would overwrite a Jacobian",
        "row.h5 --cap 0.9 --out .": "is a folder",
    }
    results = in_turn([f"solve --out out.h5 {words}" for words in causes], ranks)
    for cause, (status, said) in zip(causes.values(), results, strict=True):
        assert status == 2
        assert re.fullmatch(f"wxctl: error: .*{cause}.*\n", said)
    assert not (tmp_path / "out.h5").exists()
    assert (tmp_path / "row.h5").read_bytes() == whole


def test_a_matrix_beyond_the_memory_is_streamed_or_refused_with_the_ranks_it_needs(
    in_turn, tmp_path
):
    datasets = {"jacobian": np.ones((1000, 10)), "nominal": np.full(10, 10.0)}
    write(tmp_path / "plain.h5", **datasets)
    write(tmp_path / "packed.h5", options={"compression": "gzip"}, **datasets)
    scarce = "import hpc_wxctl.store.columns as m; m.available_bytes = lambda: 20_000"
    lines = [f"solve {name}.h5 --cap 0.9 --out {name}-out.h5" for name in ("plain", "packed")]
    (streamed, _), (refused, said) = in_turn(lines, prelude=scarce)
    assert (streamed, refused) == (0, 2)
    assert "needs 6 ranks" in said
    assert read(tmp_path / "plain-out.h5")[0] == pytest.approx(np.full(1000, -1e-3))


def test_any_storage_of_the_matrix_and_a_reference_file_give_the_closed_form(in_turn, tmp_path):
    kinds = [{"dtype": ">f8"}, {"dtype": "f4"}, {"dtype": "i2"}, {"compression": "gzip"}]
    for n, options in enumerate(kinds):
        write(tmp_path / f"{n}.h5", options=options, **ROW)
    (tmp_path / "rain.csv").write_text("0.5\n")
    in_turn([f"solve {n}.h5 --reference rain.csv --band 0.5 --out out{n}.h5" for n in range(4)])
    for n in range(4):
        assert read(tmp_path / f"out{n}.h5")[0] == pytest.approx([-1, -2, -2])


def test_a_map_is_a_reference_for_a_file_that_only_numbers_its_outputs(wxctl, tmp_path):
    file = write(tmp_path / "eye.h5", jacobian=np.eye(16), nominal=np.ones(16))
    np.savetxt(tmp_path / "rain.txt", np.arange(16).reshape(4, 4))
    wxctl("solve", file, "--reference", tmp_path / "rain.txt", "--out", tmp_path / "out.h5")
    assert read(tmp_path / "out.h5")[0] == pytest.approx(np.arange(16) - 1)


@pytest.mark.parametrize("ranks", RANKS)
def test_the_trade_off_of_one_output_is_written_as_a_straight_line(wxctl, tmp_path, ranks):
    file = write(tmp_path / "row.h5", **ROW)
    wxctl("tradeoff", file, "--cap", 0.1, "--out", tmp_path / "curve.csv", ranks=ranks)
    curve = np.genfromtxt(tmp_path / "curve.csv", delimiter=",", names=True)
    assert curve["norm"] == pytest.approx(np.linspace(0, 3, 21))
    assert curve["violation"] == pytest.approx(9 - 3 * curve["norm"])


def test_the_trade_off_of_a_case_reaches_its_report_with_no_model_run(linear_case):
    linear_case.write(problems='[[problems]]\nname = "cap"\ncap = 0.9\n')
    linear_case.run("jacobian")
    runs = linear_case.runs
    linear_case.run("tradeoff")
    problem = linear_case.summary["problems"]["cap"]
    assert linear_case.runs == runs
    assert [p["miss"] for p in problem["trade_off"]] == pytest.approx(
        np.linspace(1, 0, 11), abs=1e-6
    )
    change = cp.Variable(24)
    capped = linear_case.nominal + change @ linear_case.true_jacobian <= 7.2
    least = cp.Problem(cp.Minimize(cp.norm(change)), [capped]).solve()
    assert problem["trade_off"][-1]["norm"] == pytest.approx(least, rel=1e-5)
    assert "smallest miss" in (linear_case.out / "report.html").read_text("utf-8")
