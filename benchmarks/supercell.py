"""The answer for configs/supercell, run by hand beside the uncontrolled storm, and drawn.

    python benchmarks/supercell.py FOLDER/case.toml FOLDER/results docs/images/supercell.png

Both runs record every step. No figure here comes from the campaign's runs.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from measuring import row, table
from netCDF4 import Dataset
from outputs_by_hand import history, shares

from hpc_wxctl.case.case import Case
from hpc_wxctl.case.load import load_case

RAINING = 10  # mm/h, the rate that outlines the storm
Storm = dict[str, np.ndarray]


def by_hand(case: Case, restart: Path) -> Storm:
    """With the rain of each step in mm, on the map and over the catchment."""
    run = history(case.model.config, restart, None, ["Uabs"])
    rain = np.asarray(run.pop("PREC"), float) * run["step"]
    weights = shares(case.problems[0].region.polygon, run["y"], run["x"])
    catchment = (rain * weights).sum(axis=(1, 2)) / weights.sum()
    return run | {"Uabs": np.array(run["Uabs"][:, 0]), "rain": rain, "catchment": catchment}


def figures(case: Case, storm: Storm) -> dict[str, float]:
    wettest = round(case.outputs[0].wettest / storm["step"])
    rain, catchment = storm["rain"].sum(axis=0), storm["catchment"]
    return {
        "Wettest 30 minutes over the catchment": np.convolve(catchment, np.ones(wettest)).max(),
        "All rain over the catchment": catchment.sum(),
        "Rain at the wettest place": rain.max(),
        "Mean rain over the domain": rain.mean(),
        "Strongest surface wind": storm["Uabs"].max(),
    }


def draw(case: Case, storms: list[Storm], change: np.ndarray, path: Path) -> None:
    """`change` is as (z, y, x)."""
    figure = Figure(figsize=(13, 3.7), layout="constrained")
    *maps, series = figure.subplots(1, 4)
    x, y, step = storms[0]["x"] / 1000, storms[0]["y"] / 1000, storms[0]["step"]
    largest = np.take_along_axis(change, np.abs(change).argmax(axis=0)[None], 0)[0]
    drawn = maps[0].pcolormesh(x, y, largest, cmap="RdBu_r", vmin=-1, vmax=1)
    maps[0].contour(x, y, storms[0]["rain"][0] * 3600 / step, [RAINING], colors="0.3")
    maps[0].set(title="The change, below 2 km", ylabel="y (km)")
    maps[0].text(44, 53, "Rain at the time", color="0.3")
    maps[0].text(88, 46, "Catchment", color="#d55e00")
    figure.colorbar(drawn, label="Largest change in each column (K)", location="bottom")
    for axes, storm, name, colour in zip(
        maps[1:], storms, ("Without control", "With control"), ("0.3", "#0072b2"), strict=True
    ):
        rain = storm["rain"].sum(axis=0)
        drawn = axes.contourf(x, y, rain, np.arange(2, 23, 2), cmap="YlGnBu")
        axes.set_title(name)
        burst, *_ = figures(case, storm).values()
        minutes = (np.arange(len(storm["catchment"])) + 0.5) * step / 60
        rate = storm["catchment"] * 3600 / step
        series.plot(minutes, rate, color=colour, label=f"{name}: {burst:.1f} mm")
    figure.colorbar(
        drawn, ax=maps[1:], label="Rain in 50 minutes (mm)", location="bottom", aspect=42
    )
    for axes in maps:
        corners = np.array(case.problems[0].region.polygon) / 1000
        axes.add_patch(Polygon(corners, fill=False, color="#d55e00", linewidth=2))
        axes.set(xlim=(42, 117), ylim=(14, 82), aspect="equal", xlabel="x (km)")
    series.set(title="Rain over the catchment (mm/h)", xlabel="Minutes after the change")
    series.set(xlim=(0, minutes[-1]), ylim=(0, 1.7 * rate.max()))
    series.legend(title="Wettest 30 minutes", frameon=False, loc="upper left")
    figure.savefig(path, dpi=110)


def report(case: Case, storms: list[Storm], answer: Path, picture: Path) -> None:
    table("Quantity", "Without control", "With it", "Change")
    before, after = (figures(case, storm) for storm in storms)
    for name, old in before.items():
        row(name, f"{old:.3f}", f"{after[name]:.3f}", f"{after[name] / old - 1:+.2%}")
    with Dataset(answer / "perturbation.nc") as file:
        draw(case, storms, np.asarray(file["THETA"]), picture)


if __name__ == "__main__":
    case_file, results, picture = map(Path, sys.argv[1:])
    case = load_case(case_file)
    answer = results / case.problems[0].name
    storms = [by_hand(case, each) for each in (case.model.config.parent, answer / "restart")]
    report(case, storms, answer, picture)
