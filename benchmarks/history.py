"""What a long history and many members cost, for this checkout and for another as its peer.

    python benchmarks/history.py . OTHER_CHECKOUT [--runs 20000] [--members 80]

Only the commands are used, so any release serves. The model is that of `search_scale.py`.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from search_scale import MODEL

CASE = """
model = {{ kind = "python", object = "model.py:Storm" }}
controls = [{{ variable = "THETA" }}]
problems = [{{ name = "cap", cap = {cap} }}]
search = {{ method = "guided", max_runs = {runs} }}
guide = {{ kind = "python", object = "model.py:Guide" }}
"""
MEMBERS = "members = {{ count = {}, hold_out = 0, spread = {{ THETA = 0.01 }} }}\n"


def seconds(checkout: Path, folder: Path, *words: str) -> float:
    """The processor's time for one command, without the model's own process."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, "-m", "hpc_wxctl", *words],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(checkout.resolve()), "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr[-2000:])
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def long_history(checkout: Path, folder: Path, runs: int) -> dict[str, float]:
    """The history is lengthened by copies of one trial, whose problem is then replaced."""
    (folder / "model.py").write_text(MODEL.format(side=10, ground=6, levels=4))
    run, stored = ("run", "case.toml", "--out", "out"), folder / "out" / "runs"
    (folder / "case.toml").write_text(CASE.format(cap=0.9, runs=12))
    seconds(checkout, folder, *run)
    trial = next(path for path in stored.glob("*.h5") if b'"trial"' in path.read_bytes())
    for number in range(runs):
        shutil.copy(trial, stored / f"{number:032x}.h5")
    (folder / "case.toml").write_text(CASE.format(cap=0.95, runs=12))
    seconds(checkout, folder, *run)
    return {
        "status, s": seconds(checkout, folder, "status", "out"),
        "empty resume, s": seconds(checkout, folder, *run),
    }


def many_members(checkout: Path, folder: Path, members: int) -> dict[str, float]:
    """One change of 100,000 cells is run on each. A second `verify` shows the fixed costs."""
    (folder / "model.py").write_text(MODEL.format(side=100, ground=6, levels=10))
    case = CASE.format(cap=0.9, runs=2 * members + 12) + MEMBERS.format(members)
    (folder / "case.toml").write_text(case)
    words = "case.toml", "--out", "out"
    seconds(checkout, folder, "jacobian", *words)
    before = megabytes(folder)
    first, again = (seconds(checkout, folder, "verify", *words) for _ in range(2))
    return {"members' trial, s": first - again, "members' trial, MB": megabytes(folder) - before}


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in (folder / "out" / "runs").rglob("*")) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkouts", type=Path, nargs=2)
    parser.add_argument("--runs", type=int, default=20_000)
    parser.add_argument("--members", type=int, default=80)
    args = parser.parse_args()
    print("| Cost | First checkout | Second | Ratio |\n|---|---|---|---|")
    for measure, size in ((long_history, args.runs), (many_members, args.members)):
        found = []
        for checkout in args.checkouts:
            with tempfile.TemporaryDirectory() as folder:
                found.append(measure(checkout, Path(folder), size))
        for name, (own, peer) in ((name, [each[name] for each in found]) for name in found[0]):
            print(f"| {name} | {own:.3g} | {peer:.3g} | {own / peer:.2f} |", flush=True)


if __name__ == "__main__":
    main()
