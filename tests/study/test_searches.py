"""Each way of choosing columns, through the command line, on a nonlinear model."""

import runpy
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.optimize import minimize

MODEL = Path(__file__).with_name("shower_model.py")
KNOWN = runpy.run_path(str(MODEL))
SHAPE, NOMINAL = KNOWN["SHAPE"], KNOWN["NOMINAL"]
HEAT = '[[controls]]\nvariable = "RHOT"\n'
VAPOUR = '[[controls]]\nvariable = "QV"\nscale = 400\n'
CAP = '[[problems]]\nname = "cap"\ncap = 0.9\ntolerance = 0.01\n'
GUIDE = '[guide]\nkind = "python"\nobject = "model.py:Coarse"\n'
OTHER_CONSTANTS = """
import runpy
from hpc_wxctl.history import budget
from hpc_wxctl.optimise import boxes, guided, kriging, prior, refinement, steps
boxes.FIRST_BOXES, boxes.ROUND, boxes.PARTS, kriging.ROUGHNESS = 10, 5, 3, 0.1
guided.ROUND, prior.FINER = 3, 0.4
budget.TRIALS_SHARE, refinement.LEAST_GAIN, steps.INSIDE = 0.3, 0.0, 0.1
runpy.run_module("hpc_wxctl", run_name="__main__")
"""
ALWAYS_SPREAD = """
import runpy
from hpc_wxctl.parallel import spread
spread.SPREAD_FROM = 0
runpy.run_module("hpc_wxctl", run_name="__main__")
"""
OTHER_PROCESSOR = {"OPENBLAS_CORETYPE": "Nehalem", "OPENBLAS_NUM_THREADS": "1"}


@pytest.fixture
def shower(linear_case):
    """shower(*tables) is a case of these tables on the shower model."""

    def write(*tables, name="Shower"):
        shutil.copy(MODEL, linear_case.folder / "model.py")
        model = f'[model]\nkind = "python"\nobject = "model.py:{name}"\n'
        linear_case.path.write_text("".join([model, *tables]))
        return linear_case

    return write


def written(case):
    """The stored answer's fields, once they are seen to meet the cap at the norm reported."""
    import xarray

    with xarray.open_dataset(case.out / "cap" / "perturbation.nc") as file:
        heat, vapour = (file[n].values if n in file else np.zeros(SHAPE) for n in ("RHOT", "QV"))
    answer, peak = case.summary["problems"]["cap"], NOMINAL.max()
    miss = max(KNOWN["rainfall"](heat, vapour).max() - 0.9 * peak, 0) / (0.1 * peak)
    assert answer["verified_miss"] == pytest.approx(miss, abs=1e-9)
    assert miss <= 0.01
    assert answer["norm"] == pytest.approx(np.linalg.norm([heat, 400 * vapour]))
    return heat, vapour


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["boxes", "ensemble"])
def test_a_killed_search_resumes_on_other_ranks_and_processors_with_no_run_repeated(shower, method):
    search = f'[search]\nmax_runs = 100\nmethod = "{method}"\n'
    case = shower(HEAT, VAPOUR, CAP.replace("0.01", "1e-5"), search)
    case.run("jacobian", env={"KILL_AFTER": "40"}, status=-9)
    case.run("jacobian", ranks=2, env=OTHER_PROCESSOR)
    case.run("verify", env={"KILL_AFTER": str(len(case.runs) + 1)}, status=-9)
    case.run("verify", ranks=2, env=OTHER_PROCESSOR)
    assert all(field.any() for field in written(case))
    assert case.summary["runs"] == len(case.runs) == len(set(case.runs)) <= 100


def test_blocks_bumps_and_the_users_patterns_are_refined_together_within_their_bounds(shower):
    case = shower(
        HEAT + 'region = { z = [0, 2] }\nbasis = "blocks"\nsize = { z = 3, y = 3, x = 5 }\n',
        HEAT + 'region = { z = [3, 5] }\nbasis = "bumps"\nsize = { z = 3, y = 4, x = 9 }\n',
        "central = true\nlower = -0.01\n",
        VAPOUR + 'step = 1e-6\nbasis = "file"\nfile = "patterns.npy"\nsign = "negative"\n',
        CAP + "max_trials = 12\n",
    )
    patterns = np.abs(KNOWN["SLOPES"].T[:2]).reshape(2, *SHAPE)
    np.save(case.folder / "patterns.npy", patterns)
    case.run("jacobian")
    assert len(case.runs) == 1 + 8 + 2 * 16 + 2
    case.run("verify")
    heat, vapour = written(case)
    assert len(np.unique(heat[:3])) == 8
    assert heat[3:].min() == pytest.approx(-0.01, rel=0.05)
    assert vapour.max() <= 0
    assert len(case.runs) == case.summary["runs"] <= 43 + 12


def test_a_probe_resumes_and_reaches_the_summary(shower):
    case = shower(HEAT, CAP, "[search]\nmax_runs = 50\n")
    case.run("probe", env={"KILL_AFTER": "30"}, status=-9)
    assert "suggested step for RHOT: 0.1" in case.run("probe").stderr
    case.run()
    assert case.summary["probes"][0]["suggested_step"] == 0.1
    assert len(case.runs) == len(set(case.runs))


@pytest.mark.parallel
def test_a_check_on_one_rank_does_not_narrow_the_batches_of_the_search(shower):
    case = shower(HEAT, CAP, "[search]\nmax_runs = 120\n")
    case.run("check")
    assert "halving boxes: 9 of 9 done" in case.run("jacobian", ranks=3).stderr


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["boxes", "guided"])
def test_a_stopped_search_goes_on_under_other_constants_and_a_finished_one_stands(
    shower, python, method
):
    search = f'[search]\nmax_runs = 70\nmethod = "{method}"\n'
    case = shower(HEAT, CAP, search, GUIDE * (method == "guided"))
    case.run(env={"KILL_AFTER": "30"}, status=-9)
    stored = {path.stem: path.read_bytes() for path in (case.out / "runs").glob("*.h5")}

    def resume(constants):
        ledger = {"LEDGER": str(case.folder / "ledger")}
        python("-c", constants, "run", case.path, "--out", case.out, ranks=2, env=ledger)
        problems = case.summary["problems"]
        assert problems["cap"].pop("duality_gap") < 1e-12  # its last bits may differ
        return case.runs, problems, written(case)[0].tolist()

    runs, *answer = resume(OTHER_CONSTANTS)
    assert 30 < case.summary["runs"] == len(runs) == len(set(runs)) <= 70
    assert stored.keys() <= {path.stem for path in (case.out / "runs").glob("*.h5")}
    assert (case.summary["guide_runs"] > 0) == (method == "guided")
    with h5py.File(case.out / "jacobian.h5") as file:
        # Each run gave one halving, or one column beside the guide's own, of rank 2.
        measured = sum(f'"{method}"' in uses for uses in uses_of_runs(case))
        assert len(file["jacobian"]) == (3 * measured if method == "boxes" else measured + 2)
    assert resume(OTHER_CONSTANTS.replace("0.4", "0.9")) == (runs, *answer)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("method", "tables"),
    [
        ("guided", VAPOUR + GUIDE),
        ("adjoint", '[[problems]]\nname = "few"\ncap = 0.95\nnorm = "l1"\nsites = 2\n'),
        ("boxes", "[members]\ncount = 2\nhold_out = 0\nspread = { RHOT = 0.001 }\n"),
    ],
    ids=["guided", "adjoint", "boxes"],
)
def test_a_search_that_is_spread_over_the_ranks_gives_one_ranks_answer(
    shower, python, method, tables
):
    search = f'[search]\nmax_runs = 40\nmethod = "{method}"\n'
    case, found = shower(HEAT, CAP, tables, search, name="WithAdjoint"), []
    ledger = {"LEDGER": str(case.folder / "ledger")}
    for ranks in (None, 2):
        shutil.rmtree(case.out, ignore_errors=True)
        for command in ("jacobian", "verify"):
            python(
                "-c", ALWAYS_SPREAD, command, case.path, "--out", case.out, ranks=ranks, env=ledger
            )
        trials = [trial for each in case.summary["problems"].values() for trial in each["trials"]]
        found.append([(trial["runs"], trial["norm"], trial["miss"]) for trial in trials])
    assert found[0][-1][2] < 0.5
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-7)


def uses_of_runs(case):
    for path in (case.out / "runs").glob("*.h5"):
        with h5py.File(path) as file:
            yield file.attrs["about"] if "outputs" in file else ""


def test_a_goal_of_another_kind_and_norm_is_added_in_thirty_runs_and_spoils_no_answer(shower):
    case = shower(HEAT, CAP, "[search]\nmax_runs = 100\n")
    case.run()
    first, runs = case.summary["problems"]["cap"], len(case.runs)
    total = '[[problems]]\nname = "total"\ntotal_cap = 0.93\nnorm = "l1"\ntolerance = 0.02\n'
    shower(HEAT, CAP, total, f"[search]\nmax_runs = {runs + 30}\n").run()
    written(case)
    assert case.summary["problems"]["cap"]["norm"] <= first["norm"]
    assert case.summary["problems"]["total"]["verified_miss"] <= 0.02
    assert len(case.runs) <= runs + 30


@pytest.mark.parallel
def test_adjoint_runs_are_counted_kept_and_resumed_like_any_other(shower):
    search = '[search]\nmax_runs = 40\nmethod = "adjoint"\n'
    case = shower(HEAT, VAPOUR, CAP.replace("0.01", "1e-4"), search, name="WithAdjoint")
    case.run(env={"KILL_AFTER": "7"}, status=-9)
    case.run(ranks=2)
    written(case)
    assert case.summary["runs"] == len(case.runs) <= 40
    slopes, rain = KNOWN["SLOPES"], KNOWN["rainfall"]  # the optimum lies in the span of the slopes
    cap = {"type": "ineq", "fun": lambda y: 0.9 * NOMINAL.max() - rain(slopes @ y, 0)}
    least = minimize(lambda y: np.sum((slopes @ y) ** 2), np.zeros(8), constraints=cap, tol=1e-12)
    both = np.sqrt(least.fun / (1 + (500 / 400) ** 2))
    assert case.summary["problems"]["cap"]["norm"] == pytest.approx(both, rel=5e-3)


@pytest.mark.parametrize(
    ("search", "cause"),
    [
        ('method = "adjoint"', "needs a model that has one"),
        ('method = "guided"', "a Python model has no default guide"),
        (GUIDE, '[guide] is used only with method = "guided"'),
    ],
)
def test_a_method_that_the_case_cannot_serve_is_refused_before_any_run(shower, search, cause):
    case = shower(HEAT, CAP, f"[search]\nmax_runs = 30\n{search}\n")
    assert cause in case.run(status=2).stderr
    assert case.runs == []
