"""Each way of choosing columns, through the command line, on a nonlinear model."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

MODEL = Path(__file__).with_name("shower_model.py")
KNOWN = runpy.run_path(str(MODEL))
SHAPE, NOMINAL = KNOWN["SHAPE"], KNOWN["NOMINAL"]
HEAT = '[[controls]]\nvariable = "RHOT"\n'
VAPOUR = '[[controls]]\nvariable = "QV"\nscale = 400\n'
CAP = '[[problems]]\nname = "cap"\ncap = 0.9\ntolerance = 0.01\n'
OTHER_PROCESSOR = {"OPENBLAS_CORETYPE": "Nehalem", "OPENBLAS_NUM_THREADS": "1"}


@pytest.fixture
def shower(linear_case):
    """shower(*tables) is a case of these tables on the shower model."""

    def write(*tables):
        shutil.copy(MODEL, linear_case.folder / "model.py")
        model = '[model]\nkind = "python"\nobject = "model.py:Shower"\n'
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
    case = shower(HEAT, CAP, "[search]\nmax_runs = 60\n")
    case.run("check")
    assert "halving boxes: 9 of 9 done" in case.run("jacobian", ranks=3).stderr
