"""A steady answer on SCALE-RM: its joules summed afresh, and its cut with other numbers of pulses.

    python benchmarks/steady.py configs/search/steady-cooling.toml results [--pulses 1 10 20]

The case has one table of `THETA` and one problem, and has been run into that folder.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import hpc_wxctl as wx
from hpc_wxctl.case.load import load_case
from hpc_wxctl.controls import build
from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.models.scale import ScaleModel

R_DRY, R_VAPOUR, CP_DRY, CP_VAPOUR = 287.04, 461.5, 1004.64, 1846.0


def joules(model: ScaleModel, change: np.ndarray) -> float:
    """Σ ρ·V·cp·(T/θ)·|Δθ| on the initial state, by the gas law and none of wxctl's accounts."""
    density, rhot, vapour = (model.field(name).values for name in ("DENS", "RHOT", "QV"))
    gas, capacity = R_DRY + vapour * (R_VAPOUR - R_DRY), CP_DRY + vapour * (CP_VAPOUR - CP_DRY)
    exner = (rhot * gas / 1e5) ** (gas / (capacity - gas))
    return np.sum(density * model.field("DENS").volume * capacity * exner * np.abs(change))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--pulses", type=int, nargs="+", default=[1, 10, 20])
    args = parser.parse_args()
    case, [answer] = load_case(args.case), wx.open_results(args.results).values()
    model, [table], change = ScaleModel(case.model), case.controls, answer.perturbation.THETA.values
    watts, seconds = answer.summary["effort"]["power_W"], np.ptp(table.during)
    print(f"{watts:.4g} W for {seconds:g} s is {watts * seconds:.5g} J")
    print(f"The sum on the initial state is {joules(model, change):.5g} J")
    with tempfile.TemporaryDirectory() as scratch:
        host = Launcher(case.model, Path(scratch))
        for pulses in args.pulses:
            controls = build([table.model_copy(update={"pulses": pulses})], model)
            runs = [controls.paused(run) for run in (Run(), controls.run_of({"THETA": change}))]
            before, after = (result.outputs.max() for result in model.run(runs, host))
            print(f"{pulses} pulses: {before:.4f} to {after:.4f} mm, cut {1 - after / before:.2%}")


if __name__ == "__main__":
    main()
