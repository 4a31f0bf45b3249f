"""The compiled library: its instruction sets, threads and memory."""

import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.models.builtin.library import LIBRARY, kernels

ROOT = Path(__file__).parents[3]
# Sides that do and do not fill a vector, and boxes narrower and wider than the stencil.
EVERY_PATH = """
import os, sys
from pathlib import Path
import numpy as np
from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.library import kernels
guide = {"advection": "centred4", "limiter": True, "ice": True, "turbulence": "smagorinsky"}
guide |= {"open_sides": True, "rigid": True, "duration": 10}
for nx, ny, nz, threads in (1, 4, 4, 1), (1, 17, 12, 1), (2, 8, 5, 1), (9, 5, 6, 2), (9, 15, 4, 1):
    os.environ["OMP_NUM_THREADS"] = str(threads)
    grid = {"nx": nx, "ny": ny, "nz": nz, "top": 6000, "duration": 60}
    for keys in {}, guide, guide | {"precision": "single"}:
        model = BuiltinModel(BuiltinSettings(kind="builtin", **grid | keys))
        for model.integrator.kernel in kernels(Path(sys.argv[1]), "precision" in keys).values():
            forecast, _ = model.gradients(np.ones((2, ny * nx)))
            print(forecast.air.momentum_z.max())
"""


@pytest.mark.both_installs
@pytest.mark.parametrize("grid", [{"ny": 19}, {"nx": 9, "ny": 13}], ids=["slice", "box"])
def test_every_instruction_set_gives_the_same_rainfall(shower, grid):
    model = shower(**grid)
    fastest = model.forecast().rainfall
    assert fastest.max() > 1
    for model.integrator.kernel in kernels().values():
        np.testing.assert_allclose(model.forecast().rainfall, fastest, atol=1e-8)


@pytest.mark.both_installs
@pytest.mark.parametrize("guide", [False, True])
@pytest.mark.parametrize(
    "grid",
    [{"ny": 16}, {"ny": 21}, {"nx": 7, "ny": 9}, {"nx": 24, "ny": 9, "open_sides": True}],
    ids=["full vectors", "halos within a vector", "box", "open box"],
)
def test_single_precision_gives_the_rain_and_gradient_of_double(shower, mirrored, grid, guide):
    def found(model):
        gusts = np.random.default_rng(0).normal(size=(2, *model.mesh.shape))  # calm air has kinks
        change = Increment.of(dict(zip("UV", 0.1 * gusts, strict=True)))
        forecast, (gradient,) = model.gradients(np.ones((1, model.area.size)), change)
        return forecast.rainfall, gradient["RHOT"], gradient["MOMY"]

    keys = grid | {"duration": 1200} | (mirrored | {"rigid": True} if guide else {})
    exact, model = found(shower(**keys)), shower(**keys, precision="single")
    assert exact[0].max() > 0.01
    for model.integrator.kernel in kernels(single=True).values():
        for ours, theirs, error in zip(found(model), exact, (1e-3, 0.01, 0.01), strict=True):
            assert np.linalg.norm(ours - theirs) < error * np.linalg.norm(theirs)


def test_the_widest_vectors_that_the_processor_has_come_first():
    if platform.machine() != "x86_64" or sys.platform != "linux":
        pytest.skip("reads an x86 processor's flags from Linux")
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx512": {"avx512f"}, "avx2": {"avx2", "fma"}, "baseline": set()}
    assert list(kernels()) == [name for name, needed in needs.items() if needed <= flags]


@pytest.mark.parametrize("nx", [3, 7, 30])
def test_threads_change_no_bit_of_the_result(shower, monkeypatch, nx):
    model, results = shower(nx=nx, duration=60), []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(model.forecast().air)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    ("asked", "threads"), [(None, 1), ("", 1), ("3", 3), ("2,4", 2), ("99", 6)]
)
def test_threads_are_off_unless_asked_for(shower, monkeypatch, asked, threads):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if asked is not None:
        monkeypatch.setenv("OMP_NUM_THREADS", asked)
    model = shower(nx=6)
    assert model.integrator.setup().threads == threads


def test_a_missing_library_says_how_to_get_one(tmp_path):
    with pytest.raises(WxctlError, match="install the package again"):
        kernels(tmp_path / LIBRARY.name)


@pytest.mark.skipif(not (shutil.which("cmake") and shutil.which("gcc")), reason="needs CMake, GCC")
def test_the_sanitizers_find_nothing(python, tmp_path):
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not Path(runtime).is_absolute():
        pytest.skip("GCC has no address sanitizer here")
    options = ["-DCLOUD_SANITIZE=ON", "-DCMAKE_BUILD_TYPE=Debug", "-DCMAKE_C_COMPILER=gcc"]
    options.append("-DCMAKE_C_FLAGS=-Werror")
    subprocess.run(["cmake", "-S", ROOT, "-B", tmp_path, *options], check=True)
    subprocess.run(["cmake", "--build", tmp_path], check=True)
    env = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}  # the leaks are Python's
    done = python("-c", EVERY_PATH, tmp_path / LIBRARY.name, env=env, timeout=400)
    assert not done.stderr
    runs = 5 * (2 * len(kernels()) + len(kernels(single=True)))
    assert [float(updraft) > 0 for updraft in done.stdout.split()] == [True] * runs
