"""Norm and verified miss against runs spent, for each way of measuring.

Every figure is one campaign of one problem on the built-in model's default case. Campaigns are kept
in the given folder, so the script resumes.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from measuring import row, table

NORMS = {"l2": "ℓ2", "l1": "ℓ1"}
CASE = """\
[model]
kind = "builtin"

[[controls]]
variable = "RHOT"
{keys}

[[problems]]
name = "cap"
cap = 0.9
norm = "{norm}"
tolerance = 0.02
"""
SEARCHES = {"adjoint": (30,), "boxes": (50, 100, 200), "ensemble": (100, 200)}
CHOICES = {
    **{
        (method, f"`max_runs = {runs}`"): f'[search]\nmethod = "{method}"\nmax_runs = {runs}'
        for method, budgets in SEARCHES.items()
        for runs in budgets
    },
    ("blocks", "7 levels × 5 cells"): 'basis = "blocks"\nsize = { z = 7, y = 5 }',
}


def measure(keys: str, norm: str, out: Path, ranks: int) -> list[object]:
    case = out.with_suffix(".toml")
    case.write_text(CASE.format(keys=keys, norm=norm))
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    for stage in ("jacobian", "verify"):
        command = [*launcher, sys.executable, "-m", "hpc_wxctl", stage, case, "--out", out]
        subprocess.run(command, check=True)
    summary = json.loads((out / "summary.json").read_text())
    answer = summary["problems"]["cap"]
    return [summary["runs"], f"{answer['norm']:.3g}", f"{answer['verified_miss']:.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for the campaigns")
    parser.add_argument("--ranks", type=int, default=1)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    headings = (f"{norm} {each}" for norm in NORMS.values() for each in ("runs", "norm", "miss"))
    table("Method", "With", *headings)
    for number, (labels, keys) in enumerate(CHOICES.items()):
        found = (measure(keys, norm, args.work / f"{number}-{norm}", args.ranks) for norm in NORMS)
        row(*labels, *(cell for cells in found for cell in cells))


if __name__ == "__main__":
    main()
