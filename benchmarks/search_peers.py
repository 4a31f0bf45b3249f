"""Norm against SCALE-RM runs: the guided and box searches, Bayesian optimisation and CMA-ES.

The peers are told where the bubble is. Each looks for the shape of a fixed size that cuts the peak
most, and its last runs scale that shape to the cap. Everything is kept in the given folder, so the
script resumes, and a run that two campaigns have in common is made once but counted in both.
Bayesian optimisation moves and stretches one spot or dipole; CMA-ES sets the heights of 16 bumps.
With --sites, Bayesian optimisation instead places three sites that change THETA at three times.
Needs scikit-optimize and cma.
"""

import argparse
import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import cma
import numpy as np
import skopt
from matplotlib.figure import Figure
from measuring import row, table

from hpc_wxctl.case.load import load_case
from hpc_wxctl.core.grid import Array
from hpc_wxctl.history.index import History
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.report.sheet import COLOURS, MARKERS, house_style
from hpc_wxctl.study.campaign import Campaign, begin
from hpc_wxctl.study.opening import open_campaign

CASE = Path(__file__).parents[1] / "configs" / "search" / "cap-0.9-l2.toml"
NOISE = json.dumps(f"{Path(__file__).with_name('noise_guide.py').resolve()}:Noise")
SEARCHES = {  # each one's keys, and its budgets
    "boxes": ('method = "boxes"', (194, 100, 80, 60)),
    "guided": ('method = "guided"', (20, 6)),
    "noise": (f'method = "guided"\n[guide]\nkind = "python"\nobject = {NOISE}', (100,)),
}
LABELS = {"guided": "Guided search", "boxes": "Box search"}
RUNS, SCALINGS, TOLERANCE = 60, 4, 0.02
SIZE = 0.5  # of the shapes that the peers try
Y, Z = (6000.0, 14000.0), (0.0, 3000.0)  # the bubble, in metres

SITES, TIMES, SITE_RUNS = 3, (0, 300, 600), 80
SITES_TOP = 1000.0  # in metres
SITES_SIZE, LARGEST = 10.0, 5.0  # in K: the ℓ1 norm of the shapes tried, and the most of one amount

Shape = Callable[[Array, Array], Array]  # of y and z
Trial = tuple[float, Array]  # a cut, as a share of the one that is wanted, and the change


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
            for key, entry in History(other, read_only=True).items():
                if key not in own and (result := entry.result) and (run := entry.run):
                    own.record(own.ask(run, "another campaign"), result)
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


class Trials(list[Trial]):
    """A peer's runs, each of a change to the case's one variable."""

    def __init__(self, campaign: Campaign, purpose: str, largest: float = np.inf) -> None:
        self._campaign, self._purpose, self._largest = campaign, purpose, largest

    def cut(self, change: Array) -> float:
        campaign, change = self._campaign, np.clip(change, -self._largest, self._largest)
        [name] = campaign.controls.fields
        by_time = change.reshape(-1, *change.shape[-3:])
        run = campaign.controls.run_of({name: by_time.astype(np.float32).astype(float)})
        [result] = campaign.runner.run([run], self._purpose, self._purpose)
        self.append((10 * (1 - result.outputs.max() / campaign.nominal.max()), change))
        return self[-1][0]

    def answer(self, order: int) -> tuple[int, float, float]:
        """Scales the best change to the cap. Gives the runs, and the best one's norm and miss."""
        best, change = max(self, key=lambda each: each[0])
        scales, cuts = [0.0, 1.0], [0.0, best]
        for _ in range(SCALINGS):  # by the secant rule
            step = (1 - cuts[-1]) * (scales[-1] - scales[-2]) / (cuts[-1] - cuts[-2] or 1e-9)
            scales.append(np.clip(scales[-1] + step, scales[-1] / 2, 2 * scales[-1]))
            cuts.append(self.cut(scales[-1] * change))
        answers = [(np.linalg.norm(each.ravel(), order), max(1 - cut, 0)) for cut, each in self]
        return 1 + len(self), *min(answers, key=lambda each: (max(each[1], TOLERANCE), each[0]))


def by_peer(campaign: Campaign, peer: Callable[..., None]) -> tuple[int, float, float]:
    field, trials = campaign.controls.fields["RHOT"], Trials(campaign, peer.__name__)

    def score(shape: Shape) -> float:
        change = shape(*np.meshgrid(field.y, field.z))[..., None]
        return -trials.cut(SIZE * change / np.linalg.norm(change))

    peer(score, RUNS - SCALINGS - 1)
    return trials.answer(2)


def by_sites(campaign: Campaign) -> tuple[int, float, float]:
    """Each site's level, its cell over the bubble, and its amount at each time.

    Amounts are cubed, which favours the sparse shapes that ℓ1 rewards. On the built-in model's
    Jacobian that beat plain amounts, and shapes of one size beat a penalty on the miss.
    """
    field, trials = campaign.controls.fields["THETA"], Trials(campaign, "sites", LARGEST)

    def score(values: list[float]) -> float:
        change = np.zeros((len(TIMES), *field.values.shape))
        for level, cell, *amounts in np.reshape(values, (SITES, -1)):
            change[:, int(level), int(cell), 0] += np.power(amounts, 3)
        return -trials.cut(SITES_SIZE * change / np.abs(change).sum())

    levels, cells = np.flatnonzero(field.z < SITES_TOP), np.searchsorted(field.y, Y)
    site = [(0, int(levels[-1])), (int(cells[0]), int(cells[1]) - 1), *[(-1.0, 1.0)] * len(TIMES)]
    keys = {"n_initial_points": 20, "acq_optimizer": "sampling", "random_state": 0}
    skopt.gp_minimize(score, site * SITES, n_calls=SITE_RUNS - SCALINGS - 1, **keys)
    return trials.answer(1)


def compare_sites(work: Path) -> None:
    path, text = work / "sites.toml", CASE.read_text().partition("[search]")[0]
    path.write_text(text.replace('"RHOT"', f'"THETA"\ntimes = {list(TIMES)}'))
    with open_campaign(load_case(path), work / "sites", Leader()) as opened:
        runs, norm, miss = by_sites(begin(opened))
    table("Runs", "ℓ1 (K)", "Miss")
    row(runs, f"{norm:.2f}", f"{miss:.3f}")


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


def compare_searches(work: Path, figure: Path) -> None:
    case = load_case(case_file(work, "boxes", RUNS))
    with open_campaign(case, work / "peers", Leader()) as opened:
        campaign = begin(opened)
        peers = {"Bayesian optimisation": bayesian, "CMA-ES": evolution}
        points = {label: [by_peer(campaign, peer)] for label, peer in peers.items()}
    for method, (_, budgets) in SEARCHES.items():
        points = {method: [searched(work, method, runs) for runs in budgets]} | points
    table("Method", "Runs", "ℓ2", "Miss")
    for label, each in points.items():
        for runs, norm, miss in sorted(each):
            row(label, runs, f"{norm:.3f}", f"{miss:.3f}")
    del points["noise"]
    with house_style():
        draw({LABELS.get(name, name): each for name, each in points.items()}, figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for the campaigns")
    wanted = parser.add_mutually_exclusive_group(required=True)
    wanted.add_argument("figure", type=Path, nargs="?")
    wanted.add_argument("--sites", action="store_true")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    if args.sites:
        compare_sites(args.work)
    else:
        compare_searches(args.work, args.figure)


if __name__ == "__main__":
    main()
