"""How many members a plan needs: its norm, and the share of 100 unseen members that it cuts.

Every point is one campaign on the built-in model's default case. Campaigns are kept in the given
folder, so the script resumes.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from measuring import row, table

SPREADS = (0.03, 0.1, 0.3, 1.0)
COUNTS = (1, 8, 32)
HELD_OUT = 100
ENOUGH = 0.09  # the cut that counts as met
CASE = """\
[model]
kind = "builtin"

[[controls]]
variable = "RHOT"

[[problems]]
name = "cap"
cap = 0.9
tolerance = 0.02

[verify]
storm = false
[search]
method = "adjoint"
max_runs = {runs}

[members]
count = {count}
hold_out = {held_out}
spread = {{ THETA = {spread} }}
"""


def case(count: int, spread: float) -> str:
    runs = 30 + 12 * count + 3 * HELD_OUT
    return CASE.format(runs=runs, count=count, held_out=HELD_OUT, spread=spread)


def campaign(count: int, spread: float, work: Path, ranks: int) -> dict:
    out = work / f"{count}-at-{round(1000 * spread)}mK"
    if not (out / "summary.json").exists():
        out.with_suffix(".toml").write_text(case(count, spread))
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        wxctl = [*launcher, sys.executable, "-m", "hpc_wxctl"]
        subprocess.run([*wxctl, "run", out.with_suffix(".toml"), "--out", out], check=True)
    summary = json.loads((out / "summary.json").read_text())
    return summary["problems"]["cap"] | {"runs": summary["runs"] - 3 * HELD_OUT}


def met(answer: dict, cuts: str = "cuts") -> int:
    return int(np.sum(np.array(answer["held_out"][cuts], dtype=float) >= ENOUGH))


def draw(answers: dict[tuple[int, float], dict], path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for count, marker in zip(COUNTS, "osD", strict=True):
        own = [answers[count, spread] for spread in SPREADS]
        [line] = left.plot(SPREADS, [each["norm"] for each in own], marker=marker, label=count)
        right.plot(SPREADS, list(map(met, own)), marker=marker, color=line.get_color())
        placebos = [met(each, "placebo_cuts") for each in own]
        right.plot(SPREADS, placebos, ":", color=line.get_color())
    right.plot([], ":", color="grey", label="their placebos")
    left.set(yscale="log", ylabel="ℓ2 norm of RHOT (kg K/m³)")
    left.yaxis.set_major_formatter("{x:g}")
    left.set_yticks([0.1, 0.2, 0.5, 1, 2], minor=False)
    right.set(ylim=(-3, 103), ylabel="of 100 unseen, cut by 9% or more")
    for axes in (left, right):
        axes.set(xscale="log", xlabel="spread of THETA (K)")
        axes.set_xticks(SPREADS, [f"{spread:g}" for spread in SPREADS])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    left.legend(title="members planned with")
    right.legend()
    figure.suptitle("Built-in cloud model, cap = 0.9")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for the campaigns")
    parser.add_argument("figure", type=Path)
    parser.add_argument("--ranks", type=int, default=1)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    answers = {(n, s): campaign(n, s, args.work, args.ranks) for s in SPREADS for n in COUNTS}
    table("Spread", "Members", "Runs", "ℓ2", "Their miss", "Margin", "Met", "Placebo", "Mean cut")
    for (count, spread), each in answers.items():
        figures = (f"{each[key]:.2f}" for key in ("norm", "verified_miss", "margin"))
        cut = f"{each['held_out']['cut']['value']:.1%}"
        counts = met(each), met(each, "placebo_cuts")
        row(f"{spread:g} K", count, each["runs"], *figures, *counts, cut)
    draw(answers, args.figure)


if __name__ == "__main__":
    main()
