"""The built-in model's speed on one core, against SCALE-RM, its own scalar build and the peak.

    python benchmarks/cloud_speed.py SCALE_RM RUN_CONF

Times are CPU seconds. Rivals take turns, and each is given its median.
"""

import argparse
import os
import resource
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from adjoint_checks import built
from cloud_flops import operations, peak_rate
from measuring import row, table, timed

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.library import Kernel, fastest_kernel, kernels
from hpc_wxctl.models.scale import ScaleModel

ROUNDS = 5
BOX = {"dy": 1000, "nz": 40, "top": 20_000, "time_step": 15, "duration": 900}
UNVECTORISED = "built-in, unvectorised"


def cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def race(rivals: dict[str, Callable[[], object]], rounds: int = ROUNDS) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, rival in rivals.items():
            start = cpu_seconds()
            rival()
            times[name].append(cpu_seconds() - start)
    return {name: float(np.median(each)) for name, each in times.items()}


def model_with(kernel: Kernel, **keys: object) -> BuiltinModel:
    model = BuiltinModel(BuiltinSettings(kind="builtin", **keys))
    model.integrator.kernel = kernel
    return model


def paper_case(executable: Path, run_conf: Path, scratch: Path) -> None:
    builds = {f"built-in, {name}": kernel for name, kernel in kernels().items()}
    builds[UNVECTORISED] = built(scratch / "build", "-DCLOUD_VECTORISE=OFF")
    models = {name: model_with(kernel, restart=run_conf) for name, kernel in builds.items()}
    scale = ScaleModel(ScaleSettings(executable=executable, config=run_conf))
    rivals = models | {scale.label: scale}
    host = Launcher(scale.settings, scratch)
    seconds = race({name: partial(each.run, [Run()], host) for name, each in rivals.items()})
    table("The paper's hour", "Seconds", "Against SCALE-RM", "Against unvectorised")
    for name, time in seconds.items():
        ratios = (f"{seconds[peer] / time:.1f}×" for peer in (scale.label, UNVECTORISED))
        row(name, f"{time:.3f}", *ratios)

    tuned = next(iter(models))
    work, peak = operations(models[tuned], scratch) / 1e9, peak_rate(scratch) / 1e9
    rate = work / seconds[tuned]
    print(f"\n{work:.2f} Gflop a run, at {rate:.1f} Gflop/s: {rate / peak:.0%} of {peak:.1f}")


def boxes() -> None:
    models = {f"{n} × {n} × 40": model_with(fastest_kernel(), nx=n, ny=n, **BOX) for n in (16, 64)}
    seconds = race({name: model.forecast for name, model in models.items()})
    costs = {
        name: 1e9 * seconds[name] / np.prod(model.mesh.shape) / model.integrator.stepping.steps
        for name, model in models.items()
    }
    table("Box", "ns for a cell and step", "Against the smaller")
    for name, cost in costs.items():
        row(name, f"{cost:.0f}", f"{cost / next(iter(costs.values())):.2f}×")


def threads() -> None:
    """The one figure that takes two cores, and is in wall time."""
    model, seconds = model_with(fastest_kernel(), nx=64, ny=64, **BOX), []
    for count in ("1", "2"):
        os.environ["OMP_NUM_THREADS"] = count
        seconds.append(timed(model.forecast, repeats=3)[0])
    print(f"\nTwo threads on the larger box: {seconds[0] / seconds[1]:.2f}× one")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("executable", "run_conf"):
        parser.add_argument(argument, type=Path)
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        paper_case(**vars(parser.parse_args()), scratch=Path(folder))
    boxes()
    threads()
