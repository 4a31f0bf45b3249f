"""The adjoint, against the same model in complex numbers and against differences."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from running import results_of

from hpc_wxctl.errors import RunFailed
from hpc_wxctl.grid import Increment
from hpc_wxctl.models.builtin.air import DryForm
from hpc_wxctl.models.builtin.library import LIBRARY, fastest_kernel, kernels
from hpc_wxctl.runs import LATE, Run

ROOT = Path(__file__).parents[3]
SIZES = {"DENS": 1e-3, "RHOT": 0.3, "MOMX": 0.5, "MOMY": 0.5, "MOMZ": 0.5}
SIZES |= {"QV": 2e-4, "QC": 1e-4, "QR": 1e-4}
STRETCHED = {"nz": None, "top": None, "faces": np.cumsum(np.linspace(300, 800, 14)).tolist()}
GRIDS = {
    "slice": {"ny": 19, **STRETCHED},
    "box": {"nx": 7, "ny": 9, "dx": 1300, "duration": 900, **STRETCHED},
    "box along x": {"nx": 8, "ny": 2, "duration": 900, **STRETCHED},
}


@pytest.fixture(scope="module")
def complex_step(tmp_path_factory):
    """complex_step(model, state, direction) is the rainfall's derivative, exact to round-off."""
    if not shutil.which("cmake"):
        pytest.skip("needs CMake")
    folder = tmp_path_factory.mktemp("complex")
    options = ["-DCLOUD_COMPLEX=ON", "-DCMAKE_C_FLAGS_RELEASE=-O1"]
    subprocess.run(["cmake", "-S", ROOT, "-B", folder, *options], check=True)
    subprocess.run(["cmake", "--build", folder], check=True)
    advance, step = fastest_kernel(folder / LIBRARY.name).advance, 2.0**-100

    def derivative(model, state, direction):
        core, setup = model.integrator, model.integrator.setup()
        moved = {name: state[name] + 1j * step * direction.get(name, 0) for name in state}
        packed = core.packed(DryForm.of(moved))
        rain = np.zeros((2, setup.slabs, setup.columns), complex)
        assert advance(setup, core.levels, packed.view(float), rain.view(float)) == setup.steps
        return (rain[0].T if core.along_y else rain[0]).imag.ravel() / step

    return derivative


def stirred(model, seed=0):
    """A change to every value, which leaves none on a switch, and weights for the outputs."""
    random = np.random.default_rng(seed)
    changes = {
        name: size * random.uniform(0.1, 1, model.mesh.shape) for name, size in SIZES.items()
    }
    return changes, random.normal(size=model.mesh.shape[1:]).ravel()


def every_gradient(model, weights, changes):
    for model.integrator.kernel in kernels().values():
        forecast, (gradient,) = model.gradients(weights[None], Increment.of(changes))
        assert forecast.rainfall.max() > 0.2
        yield gradient


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_adjoint_passes_the_dot_product_test(shower, complex_step, grid):
    model = shower(**grid)
    (changes, weights), (directions, _) = stirred(model), stirred(model, 1)
    state = {name: model.state[name] + changes[name] for name in changes}
    gradients = list(every_gradient(model, weights, changes))
    for name, direction in directions.items():
        tangent = weights @ complex_step(model, state, {name: direction})
        assert tangent or (name, len(model.mesh.x)) == ("MOMX", 1)
        for gradient in gradients:
            assert np.vdot(gradient[name], direction) == pytest.approx(tangent, rel=1e-11, abs=0), (
                name
            )


@pytest.mark.both_installs
@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_adjoint_matches_central_differences(shower, grid):
    model, step = shower(**grid), 1e-6
    (changes, weights), (directions, _) = stirred(model), stirred(model, 1)
    for gradient in every_gradient(model, weights, changes):
        for name, sizes in directions.items():
            direction = np.copysign(sizes, gradient[name])  # or the slope could cancel to round-off
            ends = (changes | {name: changes[name] + h * direction} for h in (step, -step))
            high, low = (model.forecast(Increment.of(end)).rainfall.ravel() for end in ends)
            slope = weights @ (high - low) / (2 * step)
            assert np.vdot(gradient[name], direction) == pytest.approx(slope, rel=1e-5, abs=0), name


@pytest.mark.parametrize("nx", [1, 3, 24])
def test_neither_checkpoints_nor_threads_change_a_bit(shower, monkeypatch, nx):
    model = shower(nx=nx, ny=8, nz=6, duration=470)
    changes, weights = stirred(model)

    def gradient():
        return np.array([*model.gradients(weights[None], Increment.of(changes))[1][0].values()])

    usual = gradient()
    assert usual.any()
    model.integrator.tape_bytes = 0
    np.testing.assert_array_equal(gradient(), usual)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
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
