"""How well the default guide's adjoint predicts a model's response to a change.

    python benchmarks/guide.py EXECUTABLE NAMELIST [--kind cm1] [--variable RHOT] [--window 0 3000]
                               [--sizes 0.1 0.25] [--guide '{"ice": false}'] [--cache FOLDER]
                               [--below 2000] [--speed]

Outputs are weighted by the model's uncontrolled rain, on the cells that have a tenth of its peak.
The directions are the leading right singular vectors of the guide's weighted Jacobian. Each is run
at each ℓ2 size, on the model and on the guide itself, and set against the Jacobian's forecast.
With --speed, it times both models and the guide's gradients instead, in CPU seconds on one core.
"""

import argparse
import hashlib
import json
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
from cloud_speed import race
from measuring import row, table

from hpc_wxctl.case.case import KINDS
from hpc_wxctl.core.grid import Array, Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.models import open_model
from hpc_wxctl.models.builtin import BuiltinModel, guide_for, mirrored
from hpc_wxctl.models.protocol import Host, Model

DIRECTIONS = 8
BATCH = 9  # of gradients about one run
WET = 0.1  # of the peak


def rainfall(model: Model, host: Host, cache: Path, run: Run) -> Array:
    """A run's outputs, from the cache if they are there."""
    key = hashlib.sha256(repr((model.fingerprint(), run.key)).encode()).hexdigest()[:32]
    if not (path := cache / f"{key}.npy").exists():
        np.save(path, model.run([run], host)[0].outputs)
    return np.load(path)


def jacobian(guide: Model, host: Host, weights: Array, variable: str) -> Array:
    """One (z, y, x) gradient for each row of weights."""
    runs = [Run(weights=each, variables=(variable,)) for each in weights]
    return np.array([result.gradient[0.0][variable] for result in guide.run(runs, host)])


def leading_directions(rows: Array) -> Array:
    """Of unit size, each with the sign that lowers the weighted rain."""
    flat = rows.reshape(len(rows), -1)
    left, _, right = np.linalg.svd(flat, full_matrices=False)
    return (-np.sign(left.sum(axis=0))[:, None] * right)[:DIRECTIONS].reshape(-1, *rows.shape[1:])


def responses(rain: Callable[[Run], Array], variable: str, changes: Array) -> Array:
    runs = (Run.of(Increment.of({variable: change})) for change in changes)
    return np.array([rain(run) for run in runs]) - rain(Run())


def agreement(measured: Array, forecast: Array) -> tuple[float, float]:
    """Their correlation, and the forecast's size as a share of the measured one's."""
    correlation = np.corrcoef(measured.ravel(), forecast.ravel())[0, 1]
    return correlation, np.linalg.norm(forecast) / np.linalg.norm(measured)


def speeds(real: Model, guide: Model, host: Host, variable: str) -> None:
    weights = np.ones((BATCH, guide.run([Run()], host)[0].outputs.size))
    seconds = race(
        {
            "The model": partial(real.run, [Run()], host),
            "The guide": partial(guide.run, [Run()], host),
            "With its gradient": partial(jacobian, guide, host, weights[:1], variable),
            "batch": partial(jacobian, guide, host, weights, variable),
        },
        rounds=3,
    )
    seconds["A further one"] = (seconds.pop("batch") - seconds["With its gradient"]) / (BATCH - 1)
    table("", "Seconds", "Runs of the guide")
    for name, time in seconds.items():
        row(name, f"{time:.3f}", f"{time / seconds['The guide']:.1f}")


def compare(options: argparse.Namespace, scratch: Path) -> None:
    keys = {key: getattr(options, key) for key in ("kind", "executable", "config", "window")}
    settings = KINDS[options.kind](**keys)
    guide = BuiltinModel(guide_for(settings).model_copy(update=options.guide))
    host, variable = Launcher(settings, scratch), options.variable
    if options.speed:
        speeds(open_model(settings), guide, host, variable)
        return
    real = partial(rainfall, open_model(settings), host, options.cache or scratch)

    def own(run: Run) -> Array:
        return guide.run([run], host)[0].outputs

    nominal, guessed = real(Run()), own(Run())
    if guessed.shape != nominal.shape:
        raise SystemExit("the guide has other cells than this case, so they cannot be compared")
    print("Not mirrored:", "; ".join(mirrored(settings).lacks) or "nothing")
    print(f"Peaks: model {nominal.max():.2f} mm, guide {guessed.max():.2f} mm")
    print(f"Correlation of the two rain fields: {agreement(nominal, guessed)[0]:.3f}")

    wet = np.flatnonzero(nominal > WET * nominal.max())
    weights = (np.arange(nominal.size) == wet[:, None]) * nominal
    field = guide.field(variable)
    heights = field.z[:, None, None] if field.height is None else field.height
    rows = jacobian(guide, host, weights, variable) * (heights <= options.below)
    directions = leading_directions(rows)
    slopes = np.tensordot(directions, rows, axes=[(1, 2, 3)] * 2)
    table("ℓ2 size", "Forecast", "Against", "Correlation", "Forecast's size over the response's")
    for size in options.sizes:
        found = {
            name: responses(rain, variable, size * directions) @ weights.T
            for name, rain in {"the model": real, "the guide's runs": own}.items()
        }
        found["the Jacobian"] = size * slopes
        for measured, forecast in combinations(found, 2):
            figures = agreement(found[measured], found[forecast])
            row(size, forecast, measured, *(f"{each:.2f}" for each in figures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("executable", "config"):
        parser.add_argument(argument, type=Path)
    parser.add_argument("--kind", default="scale-rm", choices=("scale-rm", "cm1", "wrf"))
    parser.add_argument("--variable", default="RHOT")
    parser.add_argument("--window", type=float, nargs=2, help="start and end, in seconds")
    parser.add_argument("--below", type=float, default=np.inf, help="the highest change, in metres")
    parser.add_argument("--sizes", type=float, nargs="+", default=[0.1, 0.25])
    parser.add_argument("--guide", type=json.loads, default={}, help="keys to alter, as JSON")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the model's rainfall")
    parser.add_argument("--speed", action="store_true")
    with tempfile.TemporaryDirectory() as folder:
        compare(parser.parse_args(), Path(folder))
