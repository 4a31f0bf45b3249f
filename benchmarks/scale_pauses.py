"""What pauses cost on SCALE-RM, what they do to the rain, and what a stored state saves.

    python benchmarks/scale_pauses.py path/to/scale-rm path/to/run.conf [--times 600 1800]

The runs take turns on one core. Times are CPU seconds, of SCALE-RM and of wxctl together.
"""

import argparse
import os
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.grid import NOMINAL, Array, Increment, Patch
from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.models.scale import ScaleModel

WARMING = Increment({"THETA": Patch(np.array([0]), np.array([0.1]))})


def measure(settings: ScaleSettings, runs: dict[str, Run]) -> dict[str, tuple[float, Array]]:
    """Each run's seconds and rainfall, one after the other in a new scratch folder."""
    model, measured = ScaleModel(settings), {}
    with tempfile.TemporaryDirectory() as scratch:
        host = Launcher(settings, Path(scratch))
        model.run([Run({0: WARMING}, until=model.sampling.step)], host)  # unpacks the inputs
        for name, run in runs.items():
            start = sum(os.times()[:4])
            (result,) = model.run([run], host)
            measured[name] = sum(os.times()[:4]) - start, result.outputs
    return measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("executable", type=Path)
    parser.add_argument("config", type=Path)
    parser.add_argument("--times", type=float, nargs="+", default=[600, 1800])
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    settings = ScaleSettings(executable=args.executable.absolute(), config=args.config)
    pauses = dict.fromkeys(args.times, NOMINAL)
    runs = {"Unbroken": Run(), "Paused, with no change": Run(pauses)}
    runs |= {f"Changed at {time:g} s": Run(pauses | {time: WARMING}) for time in (0, *args.times)}
    seconds = defaultdict(list)
    for _ in range(args.rounds):
        measured = measure(settings, runs)
        for name, (taken, _) in measured.items():
            seconds[name].append(taken)
    print("| Run | Seconds | Share of the unbroken run's | Its range |\n" + "|---" * 4 + "|")
    for name, taken in seconds.items():
        low, middle, high = np.percentile(np.divide(taken, seconds["Unbroken"]), [0, 50, 100])
        print(f"| {name} | {np.median(taken):.1f} | {middle:.2f} | {low:.2f}–{high:.2f} |")
    (_, unbroken), (_, paused), *_ = measured.values()
    print(f"Pauses move the rain by {np.abs(paused - unbroken).max():.1e} mm at most.")


if __name__ == "__main__":
    main()
