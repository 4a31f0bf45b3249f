"""The paper's ten experiments on the real SCALE-RM, and what each does to the rain that fell.

    SCALE_RM=... RUN_CONF=... python benchmarks/paper.py --out DIR [--jacobian FILE] [--ranks 2]

FILE holds the RHOT columns of the lowest 40 levels, which otherwise take 1,600 runs. The rest
takes 72. An interrupted run resumes.
"""

import argparse
import json
import subprocess
import sys
from itertools import product
from pathlib import Path

import hpc_wxctl

MODEL = """[model]
kind = "scale-rm"
executable = "${SCALE_RM}"
config = "${RUN_CONF}"
rainfall = "history"
"""
CONTROLS = {
    "RHOT": "step = 0.1\nregion = { z = [0, 5700] }\n",
    # This step gives a block's run the ℓ2 size of the paper's 0.001 in one cell.
    "QV": 'step = 0.00025\nregion = { z = [0, 3300] }\nbasis = "blocks"\nsize = { z = 8, y = 2 }\n',
}
GOALS = {"RHOT": list(product(("reference", "cap"), (0.9, 0.8))), "QV": [("cap", 0.9)]}
NORMS = ("l2", "l1")
HEADING = (
    "| Variable | Goal | Norm | Size | Cells changed | Miss | Violation, mm "
    "| Peak of the snapshots, mm | Peak of the rain that fell, mm |\n" + "|---" * 9 + "|"
)


def case_text(variable: str, jacobian: Path | None) -> str:
    text = f'{MODEL}[[controls]]\nvariable = "{variable}"\n{CONTROLS[variable]}'
    if jacobian and variable == "RHOT":
        text += f"[jacobian]\nfile = {json.dumps(str(jacobian.resolve()), ensure_ascii=False)}\n"
    return text + "".join(
        f'[[problems]]\nname = "{goal}-{fraction}-{norm}"\n{goal} = {fraction}\nnorm = "{norm}"\n'
        for (goal, fraction), norm in product(GOALS[variable], NORMS)
    )


def peak(answer: hpc_wxctl.Answer, part: str = "") -> str:
    before, after = (float(answer.rainfall[run + part].max()) for run in ("nominal", "verified"))
    return f"{after:.2f} ({after / before - 1:+.1%})".replace("-", "−")


def print_rows(variable: str, folder: Path) -> None:
    results = hpc_wxctl.open_results(folder)
    for (goal, fraction), norm in product(GOALS[variable], NORMS):
        answer = results[f"{goal}-{fraction}-{norm}"]
        summary = answer.summary
        print(
            f"| `{variable}` | {goal} {fraction} | ℓ{norm[1]} | {answer.norm:.4g} "
            f"| {summary['nonzeros']:,} | {answer.verified_miss:.2f} "
            f"| {summary['verified_violation']:.2f} | {peak(answer)} | {peak(answer, '_fallen')} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--jacobian", type=Path)
    parser.add_argument("--ranks", default="2")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for variable in GOALS:
        case = args.out / f"{variable}.toml"
        case.write_text(case_text(variable, args.jacobian), "utf-8")
        command = ["mpiexec", "-n", args.ranks, sys.executable, "-m", "hpc_wxctl", "run", case]
        subprocess.run([*command, "--out", args.out / variable], check=True)
    print(HEADING)
    for variable in GOALS:
        print_rows(variable, args.out / variable)


if __name__ == "__main__":
    main()
