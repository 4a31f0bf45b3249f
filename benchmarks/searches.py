"""A bench of searches: the runs, norm and verified miss of small cases, for any checkout.

    PYTHONPATH=CHECKOUT python benchmarks/searches.py tuning --save new.json
    python benchmarks/searches.py --compare old.json new.json

Choose an algorithm's settings on the set `tuning`, with any seeds, and keep `held-out` for judging
the result. The set `adjoint` gives five storms to both the adjoint search and the box search.
Each case is one `wxctl run` on one rank, without its report, and only `summary.json` is read.
The models are the built-in one and those of `search_models.py`; none of them is SCALE-RM.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from random import Random
from statistics import median

WXCTL = """\
import sys, hpc_wxctl.cli, hpc_wxctl.report
hpc_wxctl.report.write_report = lambda folder, *others, **keys: folder
sys.exit(hpc_wxctl.cli.main())
"""
TOLERANCE = 0.02
JUMP = 0.0005  # of a rough model: its jumps add up to a miss of about the tolerance


@dataclass(frozen=True)
class Case:
    model: str  # "storm" for the built-in model, or a "smooth" or "rough" made-up one
    method: str
    max_runs: int
    norm: str
    goal: str  # keys of [[problems]], with semicolons between them
    members: int = 0
    misled: bool = False  # whether the guide's sensitivity lies in the wrong place
    weather: str = ""  # cases that name the same weather have the same model


ALL, MEAN = "; across = 'all'", "; across = 'mean'"
REFERENCE = "reference = 0.85; band = 0.15"
TUNING = {
    "t-adjoint": Case("storm", "adjoint", 40, "l2", "cap = 0.5"),
    "t-boxes": Case("storm", "boxes", 70, "l1", "cap = 0.75"),
    "t-coarse": Case("storm", "guided", 30, "l2", "cap = 0.6"),
    "t-guided": Case("rough", "guided", 60, "l2", "cap = 0.7"),
    "t-sites": Case("rough", "guided", 40, "l1", "cap = 0.88; sites = 4"),
    "t-ensemble": Case("smooth", "ensemble", 100, "l2", REFERENCE),
    "t-budget": Case("rough", "guided", 70, "l2", "cap = 0.4; budget = 0.6", misled=True),
    "t-all": Case("rough", "guided", 100, "l2", "cap = 0.8" + ALL, members=5),
    "t-mean": Case("storm", "adjoint", 80, "l1", "cap = 0.65" + MEAN, members=4),
}
HELD_OUT = {
    "h-adjoint": Case("storm", "adjoint", 40, "l1", "cap = 0.7"),
    "h-boxes": Case("storm", "boxes", 70, "l2", "cap = 0.65"),
    "h-coarse": Case("storm", "guided", 60, "l2", "cap = 0.6"),
    "h-guided": Case("rough", "guided", 30, "l2", "cap = 0.75"),
    "h-sites": Case("rough", "guided", 50, "l1", "cap = 0.88; sites = 3"),
    "h-ensemble": Case("smooth", "ensemble", 100, "l2", REFERENCE),
    "h-budget": Case("rough", "guided", 70, "l2", "cap = 0.4; budget = 0.6", misled=True),
    "h-all": Case("storm", "adjoint", 80, "l2", "cap = 0.7" + ALL, members=4),
    "h-mean": Case("rough", "guided", 100, "l1", "cap = 0.88" + MEAN, members=5),
}
PAIRED = (("l2", 0.6), ("l2", 0.4), ("l1", 0.8), ("l1", 0.7), ("l1", 0.6))
ADJOINT = {
    f"a{n}-{method}": Case("storm", method, 80, norm, f"cap = {cap}", weather=f"a{n}")
    for n, (norm, cap) in enumerate(PAIRED, 1)
    for method in ("adjoint", "boxes")
}
SETS = {"tuning": TUNING, "held-out": HELD_OUT, "adjoint": ADJOINT}
CASES = TUNING | HELD_OUT | ADJOINT


def storm_tables(case: Case, seed: int) -> str:
    """A warm bubble in a slice of 20 by 16 cells. Its guide is coarser and has another wind."""
    between = Random(seed).uniform
    wind, humidity = between(2, 7), between(0.89, 0.93)
    theta, radius = between(3, 4), between(3500, 5000)

    def table(name: str, ny: int, nz: int, wind: float) -> str:
        return f"""\
[{name}]
kind = "builtin"
ny = {ny}
dy = {20000 / ny}
nz = {nz}
top = 14000
duration = 2400
profile = {{ wind = {wind:.2f}, surface_humidity = {humidity:.3f} }}
bubbles = [{{ theta = {theta:.2f}, radius_y = {radius:.0f} }}]
"""

    text = table("model", 20, 16, wind) + '[[controls]]\nvariable = "THETA"\n'
    if case.method == "guided":
        text += table("guide", 16, 16, wind + 1)
    if case.members:
        text += f"[members]\ncount = {case.members}\nhold_out = 0\nspread = {{ THETA = 0.1 }}\n"
    return text


def shower_tables(case: Case, seed: int, folder: Path) -> str:
    """Also writes the model's file into the folder."""
    guide = "likeness, displaced = 0.0, 0.45" if case.misled else "pass"
    (folder / "model.py").write_text(
        Path(__file__).with_name("search_models.py").read_text()
        + f"\nclass Model(Shower): seed, jump = {seed}, {JUMP * (case.model == 'rough')}"
        + f"\nclass Guide(ShowerGuide): seed = {seed}; {guide}\n"
    )
    text = '[model]\nkind = "python"\nobject = "model.py:Model"\n[[controls]]\nvariable = "THETA"\n'
    if case.method == "guided":
        text += '[guide]\nkind = "python"\nobject = "model.py:Guide"\n'
    if case.members:
        text += f"[members]\ncount = {case.members}\nhold_out = 0\n"
    return text


def write_case(name: str, seed: int, folder: Path) -> None:
    case = CASES[name]
    seed = zlib.crc32(f"{case.weather or name} {seed}".encode())
    text = storm_tables(case, seed) if case.model == "storm" else shower_tables(case, seed, folder)
    text += f'[search]\nmethod = "{case.method}"\nmax_runs = {case.max_runs}\n'
    text += f'[[problems]]\nname = "goal"\nnorm = "{case.norm}"\ntolerance = {TOLERANCE}\n'
    (folder / "case.toml").write_text(text + case.goal.replace("; ", "\n") + "\n")


def figures(name: str, summary: dict) -> dict:
    answer = summary.get("problems", {}).get("goal", {})
    return {
        "runs": summary.get("runs"),
        "max_runs": CASES[name].max_runs,
        "norm": answer.get("norm"),
        "miss": answer.get("verified_miss"),
        "met": bool(answer.get("tolerance_reached")),
        "margin": answer.get("margin"),
        "trials": answer.get("trials"),
        "notes": [*summary.get("notes", ()), *answer.get("notes", ())],
    }


def measure(name: str, seed: int, work: Path) -> dict:
    """A case that fails is reported and counts as missed. Seconds are those of the processor."""
    folder = work / f"{name}-{seed}"
    folder.mkdir(parents=True)
    write_case(name, seed, folder)
    paths = [Path(each).resolve() for each in os.getenv("PYTHONPATH", "").split(":") if each]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, "-c", WXCTL, "run", "case.toml", "--out", "out"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": ":".join(map(str, paths)), "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    if done.returncode:
        print(f"{name} exited with {done.returncode}:\n{done.stderr[-1500:]}", file=sys.stderr)
    path = folder / "out" / "summary.json"
    summary = json.loads(path.read_text()) if path.exists() else {}
    return figures(name, summary) | {"seconds": round(seconds, 1), "exit": done.returncode}


def row(name: str, *cells: object) -> None:
    words = (f"{each:.4g}" if isinstance(each, float) else str(each) for each in cells)
    print(f"{name:<12}", *(f"{each:>10}" for each in words), flush=True)


def compare(pairs: dict[str, tuple[dict, dict]]) -> None:
    """The ratio is of the norms where both meet the goal, and of 1 − miss under a budget.

    Above 1, the second of a pair is worse.
    """
    ratios = {}
    row("case", "runs", "then", "norm", "then", "miss", "then", "ratio")
    for name, (old, new) in pairs.items():
        if old["met"] and new["met"]:
            ratios[name] = new["norm"] / old["norm"]
        elif name in CASES and "budget" in CASES[name].goal and old["miss"] and new["miss"]:
            ratios[name] = (1 - old["miss"]) / max(1 - new["miss"], 1e-9)
        cells = (each[key] for key in ("runs", "norm", "miss") for each in (old, new))
        row(name, *cells, ratios.get(name, "-"))
    if ratios:
        worst = max(ratios, key=ratios.get)
        print(f"Median ratio {median(ratios.values()):.3f}; worst {ratios[worst]:.3f} ({worst}).")
    for words, sign in (("Met before and missed now", 1), ("Missed before and met now", -1)):
        names = [name for name, (old, new) in pairs.items() if old["met"] - new["met"] == sign]
        print(f"{words}: {', '.join(names) or 'none'}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"sets or cases: {', '.join(SETS | CASES)}")
    parser.add_argument("--seed", type=int, default=0, help="another gives other storms and models")
    parser.add_argument("--save", type=Path, metavar="JSON", help="a file for the figures")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for the campaigns")
    parser.add_argument("--compare", type=Path, nargs=2, metavar=("OLD", "NEW"))
    args = parser.parse_args()
    if args.compare:
        old, new = (json.loads(path.read_text()) for path in args.compare)
        if old["seed"] != new["seed"]:
            parser.error(f"the seeds differ ({old['seed']} and {new['seed']}), so the cases do too")
        old, new = old["cases"], new["cases"]
        return compare({name: (old[name], new[name]) for name in old if name in new})
    names = [name for word in args.names or ["tuning"] for name in SETS.get(word, [word])]
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"there is no set or case named {unknown[0]}; --help lists them")

    found = {}
    row("case", "runs", "max_runs", "norm", "miss", "met", "seconds")
    with tempfile.TemporaryDirectory() as scratch:
        for name in dict.fromkeys(names):
            found[name] = each = measure(name, args.seed, args.keep or Path(scratch))
            row(name, *(each[k] for k in ("runs", "max_runs", "norm", "miss", "met", "seconds")))
            if args.save:
                args.save.write_text(json.dumps({"seed": args.seed, "cases": found}, indent=1))
    twins = {name: name.replace("adjoint", "boxes") for name in ADJOINT if "adjoint" in name}
    pairs = {a: (found[b], found[a]) for a, b in twins.items() if a in found and b in found}
    if pairs:
        print("\nThe box search, and then the adjoint search, on each storm:")
        compare(pairs)
    return None


if __name__ == "__main__":
    main()
