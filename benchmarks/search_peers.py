"""Norm against SCALE-RM runs: the guided and box searches, Bayesian optimisation and CMA-ES.

The peers are told where the bubble is. Each looks for the shape of a fixed size that cuts the peak
most, and its last runs scale that shape to the cap. Everything is kept in the given folder, so the
script resumes, and a run that two campaigns have in common is made once but counted in both.
Needs scikit-optimize and cma.
"""

import argparse
import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import cma
import numpy as np
import skopt
from matplotlib.figure import Figure
from measuring import row, table

from hpc_wxctl.campaign import Campaign, open_campaign
from hpc_wxctl.case.load import load_case
from hpc_wxctl.grid import Array, Increment
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.report.sheet import COLOURS, MARKERS, house_style
from hpc_wxctl.runs import Run
from hpc_wxctl.store.history import History, Use

CASE = Path(__file__).parents[1] / "configs" / "search" / "cap-0.9-l2.toml"
NOISE = json.dumps(f"{Path(__file__).with_name('noise_guide.py').resolve()}:Noise")
SEARCHES = {  # each one's keys, and its budgets
    "boxes": ('method = "boxes"', (194, 140, 100, 80, 60)),
    "guided": ('method = "guided"', (70, 40, 20)),
    "noise": (f'method = "guided"\n[guide]\nkind = "python"\nobject = {NOISE}', (194,)),
}
LABELS = {"guided": "Guided search", "boxes": "Box search"}
RUNS, SCALINGS, TOLERANCE = 60, 4, 0.02
SIZE = 0.5  # of the shapes that the peers try
Y, Z = (6000.0, 14000.0), (0.0, 3000.0)  # the bubble, in metres

Shape = Callable[[Array, Array], Array]  # of y and z


def case_file(work: Path, method: str, max_runs: int) -> Path:
    path, text = work / f"{method}-{max_runs}.toml", CASE.read_text().partition("[search]")[0]
    path.write_text(f"{text}[search]\nmax_runs = {max_runs}\n{SEARCHES[method][0]}\n")
    return path


def searched(work: Path, method: str, max_runs: int) -> tuple[int, float, float]:
    case = case_file(work, method, max_runs)
    out, wxctl = case.with_suffix(""), [sys.executable, "-m", "hpc_wxctl"]
    if not out.exists():
        subprocess.run([*wxctl, "check", case, "--out", out], check=True)
        own = History(out / "runs")
        for other in work.glob("*-*/runs"):
            for guide in other.glob("guide-*"):
                if not (out / "runs" / guide.name).exists():
                    shutil.copytree(guide, out / "runs" / guide.name)
            for key, entry in History(other).items():
                if entry.result and key not in own:
                    own[key] = replace(entry, uses=(Use(0, "another campaign", {}),))
    subprocess.run([*wxctl, "run", case, "--out", out], check=True)
    summary = json.loads((out / "summary.json").read_text())
    [answer] = summary["problems"].values()
    return summary["runs"], answer["norm"], answer["verified_miss"]


def bayesian(score: Callable[[Shape], float], runs: int) -> None:
    """A warm or cold spot, with a dipole of any strength: its place, widths and kind."""

    def spot(values: list[float]) -> float:
        y0, z0, width, depth, angle = values

        def shape(y: Array, z: Array) -> Array:
            across = (y - y0) / width
            bell = np.exp(-(across**2 + ((z - z0) / depth) ** 2) / 2)
            return bell * (np.cos(angle) + np.sin(angle) * across)

        return score(shape)

    widths = [(250.0, 4000.0, "log-uniform"), (100.0, 2000.0, "log-uniform")]
    space = [Y, Z, *widths, (-np.pi, np.pi)]
    skopt.gp_minimize(spot, space, n_calls=runs, acq_optimizer="sampling", random_state=0)


def evolution(score: Callable[[Shape], float], runs: int) -> None:
    """Sixteen bumps over the bubble, eight across and two high."""
    ys, zs = (each.ravel() for each in np.meshgrid(np.arange(6500, 14000, 1000), [750, 2250]))
    strategy = cma.CMAEvolutionStrategy(
        np.zeros(16), 1.0, {"seed": 1, "verbose": -9, "popsize": 11}
    )

    def bumps(heights: Array) -> Shape:
        return lambda y, z: (
            np.exp(-(((y[..., None] - ys) / 500) ** 2 + ((z[..., None] - zs) / 750) ** 2) / 2)
            @ heights
        )

    for _ in range(runs // strategy.popsize):
        tried = strategy.ask()
        strategy.tell(tried, [score(bumps(heights)) for heights in tried])


def by_peer(campaign: Campaign, peer: Callable[..., None]) -> tuple[int, float, float]:
    field, peak = campaign.controls.fields["RHOT"], campaign.nominal.max()
    tried: list[tuple[float, Array]] = []

    def cut(change: Array) -> float:
        """As a share of the cut that is wanted."""
        run = Run.of(Increment.of({"RHOT": change.astype(np.float32).astype(float)}))
        [result] = campaign.runner.run([run], peer.__name__, peer.__name__)
        tried.append((10 * (1 - result.outputs.max() / peak), change))
        return tried[-1][0]

    def score(shape: Shape) -> float:
        change = shape(*np.meshgrid(field.y, field.z))[..., None]
        return -cut(SIZE * change / np.linalg.norm(change))

    peer(score, RUNS - SCALINGS - 1)
    best, change = max(tried, key=lambda each: each[0])
    scales, cuts = [0.0, 1.0], [0.0, best]
    for _ in range(SCALINGS):  # by the secant rule
        step = (1 - cuts[-1]) * (scales[-1] - scales[-2]) / (cuts[-1] - cuts[-2])
        scales.append(np.clip(scales[-1] + step, scales[-1] / 2, 2 * scales[-1]))
        cuts.append(cut(scales[-1] * change))
    answers = [(np.linalg.norm(change), max(1 - share, 0)) for share, change in tried]
    return 1 + len(tried), *min(answers, key=lambda each: (max(each[1], TOLERANCE), each[0]))


def draw(points: dict[str, list[tuple[int, float, float]]], path: Path) -> None:
    figure = Figure(figsize=(6.0, 3.6), layout="constrained")
    panel = figure.subplots()
    for (label, each), colour, marker in zip(points.items(), COLOURS, MARKERS, strict=False):
        runs, norms, misses = np.array(sorted(each)).T
        panel.plot(runs, norms, color=colour, marker=marker, label=label)
        missed = misses > TOLERANCE
        panel.plot(runs[missed], norms[missed], marker, color=colour, markerfacecolor="white")
    panel.set(xlabel="SCALE-RM runs", ylabel="ℓ2 norm of ΔRHOT (kg K/m³)")
    panel.set(title="Cutting the peak rainfall by a tenth", xlim=(0, None), yscale="log")
    panel.set_yticks([0.2, 0.3, 0.5, 1, 2, 3], ["0.2", "0.3", "0.5", "1", "2", "3"])
    panel.minorticks_off()
    panel.legend()
    figure.supxlabel("Every point is verified by a run. An open one misses the cap.", size=7)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for the campaigns")
    parser.add_argument("figure", type=Path)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    case = load_case(case_file(args.work, "boxes", RUNS))
    with open_campaign(case, args.work / "peers", Leader()) as campaign:
        peers = {"Bayesian optimisation": bayesian, "CMA-ES": evolution}
        points = {label: [by_peer(campaign, peer)] for label, peer in peers.items()}
    for method, (_, budgets) in SEARCHES.items():
        points = {method: [searched(args.work, method, runs) for runs in budgets]} | points
    table("Method", "Runs", "ℓ2", "Miss")
    for label, each in points.items():
        for runs, norm, miss in sorted(each):
            row(label, runs, f"{norm:.3f}", f"{miss:.3f}")
    del points["noise"]
    with house_style():
        draw({LABELS.get(name, name): each for name, each in points.items()}, args.figure)


if __name__ == "__main__":
    main()
