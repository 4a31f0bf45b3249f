"""The adjoint, against the same model in complex numbers and against differences."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from running import results_of

from hpc_wxctl.core.errors import RunFailed
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import LATE, Run
from hpc_wxctl.models.builtin.library import kernels

CHECKS = Path(__file__).parents[3] / "benchmarks/adjoint_checks.py"
checks = SimpleNamespace(**runpy.run_path(str(CHECKS)))
stirred = checks.stirred
STRETCHED = {"nz": None, "top": None, "faces": np.cumsum(np.linspace(300, 800, 14)).tolist()}
GRIDS = {
    "slice": {"ny": 19, **STRETCHED},
    "box": {"nx": 7, "ny": 9, "dx": 1300, "duration": 900, **STRETCHED},
    "box along x": {"nx": 8, "ny": 2, "duration": 900, **STRETCHED},
}


@pytest.fixture(scope="module")
def complex_core(tmp_path_factory):
    if not shutil.which("cmake"):
        pytest.skip("needs CMake")
    options = "-DCLOUD_COMPLEX=ON", "-DCMAKE_C_FLAGS_RELEASE=-O1"
    return checks.built(tmp_path_factory.mktemp("complex"), *options)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_adjoint_passes_the_dot_product_test(shower, complex_core, grid):
    model = shower(**grid)
    assert model.forecast(Increment.of(stirred(model)[0])).rainfall.max() > 0.2
    errors = checks.dot_product_errors(model, complex_core)
    assert len(errors) == len(kernels()) * (8 if "nx" in grid else 7)
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=1e-11)


@pytest.mark.parametrize("grid", ["slice", "box"])
def test_every_scheme_passes_the_dot_product_test(shower, complex_core, scheme, grid):
    errors = checks.dot_product_errors(
        shower(**GRIDS[grid] | scheme | {"duration": 400}), complex_core
    )
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=1e-10)


@pytest.mark.parametrize("turbulence", ["horizontal", "smagorinsky"])
def test_turbulence_from_ground_to_lid_passes_the_dot_product_test(
    shower, complex_core, turbulence
):
    neutral = {"top": 4000, "nz": 8, "profile": {"stability": 0}, "duration": 100}
    errors = checks.dot_product_errors(
        shower(nx=5, ny=9, **neutral, turbulence=turbulence), complex_core
    )
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=1e-10)


@pytest.mark.parametrize("nx", [1, 5])
def test_rigid_walls_and_a_buffer_pass_the_dot_product_test(
    over_a_hill, complex_core, mirrored, nx
):
    grid = {"nx": nx, "ny": 9, "dy": 1000, "nz": 12, "top": 6000}
    sides = {"open_sides": True, "rigid": True, "buffer": {"y": 2000, "z": 1500, "time": 100}}
    model = over_a_hill(1200, 2000, grid, wind=6, duration=300, **sides | mirrored)
    errors = checks.dot_product_errors(model, complex_core)
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=1e-10)


@pytest.mark.parametrize("size", [0.2, 1.5])
def test_a_gradient_holds_at_the_size_of_a_real_answer(shower, scheme, size):
    """The wettest cell's rain changes as fast as can be, both ways, by that ℓ2 norm of RHOT."""
    model = shower(**scheme, precision="single")
    nominal = model.forecast().rainfall.ravel()
    wettest = 1.0 * (np.arange(nominal.size) == nominal.argmax())
    slope = model.gradients(wettest[None])[1][0]["RHOT"]
    step = size * slope / np.linalg.norm(slope)
    high, low = (model.forecast(Increment.of({"RHOT": h})).rainfall.ravel() for h in (step, -step))
    assert wettest @ (high - low) / 2 == pytest.approx(np.vdot(slope, step), rel=0.25)


@pytest.mark.both_installs
@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_adjoint_matches_central_differences(shower, grid):
    errors = checks.difference_errors(shower(**grid))
    assert len(errors) == len(kernels()) * (8 if "nx" in grid else 7)
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=1e-5)


def test_the_wind_through_a_slice_has_no_gradient(shower):
    _, (gradient,) = shower().gradients(np.ones((1, 16)))
    assert gradient["MOMY"].any() and not gradient["MOMX"].any()


@pytest.mark.parametrize("guide", [False, True])
@pytest.mark.parametrize("nx", [1, 3, 24])
def test_neither_checkpoints_nor_threads_change_a_bit(shower, mirrored, monkeypatch, nx, guide):
    keys = mirrored | {"precision": "single"} if guide else {}
    model = shower(nx=nx, ny=8, nz=6, duration=230, **keys)
    changes, weights = stirred(model)

    def gradient():
        return np.array([*model.gradients(weights[None], Increment.of(changes))[1][0].values()])

    usual = gradient()
    assert usual.any()
    with monkeypatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "2")
        np.testing.assert_array_equal(gradient(), usual)
    model.integrator.tape_bytes = 0
    np.testing.assert_array_equal(gradient(), usual)


def test_a_batch_gives_what_each_run_gives_alone(shower, tmp_path):
    model = shower()
    changes, weights = stirred(model)
    change, wanted = {0.0: Increment.of(changes)}, ("RHOT", "QV")
    runs = [Run(change, weights=row, variables=wanted) for row in (weights, weights[::-1])]
    runs += [Run(change), Run(weights=weights, variables=wanted, until=1503)]
    together = results_of(model, runs, tmp_path)
    for run, result in zip(runs, together, strict=True):
        (alone,) = results_of(model, [run], tmp_path)
        np.testing.assert_equal(result.gradient, alone.gradient)
    first, _, plain, _ = together
    assert plain.gradient is None and tuple(first.gradient[0.0]) == wanted
    np.testing.assert_array_equal(first.outputs, plain.outputs)
    np.testing.assert_array_equal(first.diagnostics[LATE], plain.diagnostics[LATE])


def test_a_gradient_run_that_goes_unstable_says_so(builtin):
    with pytest.raises(RunFailed, match=r"20 s is unstable after \d+ s: w is"):
        builtin(time_step=20).gradients(np.ones((1, 40)))
