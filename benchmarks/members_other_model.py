"""What a checked answer does to the same unseen members under another model, such as other physics.

The case file differs from that of the finished campaign only in its model.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from measuring import row, table

from hpc_wxctl.campaign import open_campaign
from hpc_wxctl.case.load import load_case
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.runs import Run
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.history import History


def checked_change(finished: Path) -> Run:
    entries = History(Folder(finished).runs).values()
    checks = [e for e in entries if any(use.details.get("placebo") is False for use in e.uses)]
    [change] = {(run := replace(e.run, member=None)).key: run for e in checks}.values()
    return change


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("finished", type=Path, help="a campaign with one checked answer")
    parser.add_argument("case", type=Path)
    parser.add_argument("work", type=Path, help="a folder for the new runs")
    args = parser.parse_args()
    change = checked_change(args.finished)
    with open_campaign(load_case(args.case), args.work, Leader()) as campaign:
        states = [None, *(member.key for member in campaign.members.held_out)]
        runs = [replace(run, member=state) for state in states for run in (Run(), change)]
        results = campaign.runner.run(runs, "other model", "runs")
    peaks = np.reshape([result.outputs.max() for result in results], (-1, 2))
    table("States", "Mean peak", "Its cut", "Least cut", "Greatest cut")
    for name, own in (("unperturbed", peaks[:1]), ("unseen members", peaks[1:])):
        (before, after), cuts = own.mean(axis=0), 1 - own[:, 1] / own[:, 0]
        shares = 1 - after / before, cuts.min(), cuts.max()
        row(name, f"{before:.2f} mm", *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    main()
