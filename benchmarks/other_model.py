"""What a finished campaign's answers do under another model, such as another advection scheme.

The case file differs from that of the finished campaign only in its model. Every cut is measured
against that model's own uncontrolled run, on the unperturbed state and on any held-out members.
The manual's two single cells are, for a copy of the paper's case with UD3 advection:

    RUN_CONF=ud3/run.conf python benchmarks/other_model.py cap-0.9-l2 \\
        configs/search/cap-0.9-l2.toml ud3-runs \\
        --cell THETA 990 10750 250 0.95 --cell RHOT 1140 10750 250 1.11
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from measuring import row, table

from hpc_wxctl.case.load import load_case
from hpc_wxctl.core.grid import Field, Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.store.results import read_outcome
from hpc_wxctl.study.opening import open_campaign


def one_cell(field: Field, z: float, y: float, x: float, amount: float) -> Run:
    change = np.zeros(field.values.shape)
    axes = zip((field.z, field.y, field.x), (z, y, x), strict=True)
    change[tuple(np.abs(points - place).argmin() for points, place in axes)] = amount
    return Run.of(Increment.of({field.name: change}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("finished", type=Path, help="a campaign's output folder")
    parser.add_argument("case", type=Path)
    parser.add_argument("work", type=Path, help="a folder for the new runs")
    parser.add_argument(
        "--cell",
        nargs=5,
        action="append",
        default=[],
        metavar=("VARIABLE", "Z", "Y", "X", "AMOUNT"),
        help="one more answer, which changes the cell nearest to that place, in metres",
    )
    args = parser.parse_args()
    answers = read_outcome(args.finished).answers
    with open_campaign(load_case(args.case), args.work, Leader()) as campaign:
        changes = {answer.name: campaign.controls.run_of(answer.changes) for answer in answers}
        for name, *numbers in args.cell:
            change = one_cell(campaign.model.field(name), *map(float, numbers))
            changes[f"{numbers[-1]} of {name} at {numbers[0]} m"] = change
        states = [None, *(member.key for member in campaign.members.held_out)]
        runs = [
            replace(run, member=state) for run in (Run(), *changes.values()) for state in states
        ]
        results = campaign.runner.run(runs, "other model", "runs")
    before, *peaks = np.reshape([result.outputs.max() for result in results], (-1, len(states)))
    groups = {"unperturbed": slice(1)} | ({"unseen members": slice(1, None)} if states[1:] else {})
    table("Answer", "States", "Mean peak", "Its cut", "Least cut", "Greatest cut")
    for answer, after in zip(changes, peaks, strict=True):
        for name, own in groups.items():
            cuts, peak = 1 - after[own] / before[own], before[own].mean()
            shares = 1 - after[own].mean() / peak, cuts.min(), cuts.max()
            row(answer, name, f"{peak:.2f} mm", *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    main()
