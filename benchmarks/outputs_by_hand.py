"""A campaign of configs/outputs, judged on SCALE-RM's own history of every step.

    python benchmarks/outputs_by_hand.py configs/outputs/catchment.toml results [--until 4800]

SCALE-RM runs from the case's restart files and from the answer's. Nothing here uses the package's
sampling or polygons: a cell's share of the polygon is counted on 200 × 200 points.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.path import Path as Outline
from measuring import row, table
from netCDF4 import Dataset

from hpc_wxctl.case.load import load_case
from hpc_wxctl.inputs.namelist import Namelist

HISTORY = """
&PARAM_FILE_HISTORY FILE_HISTORY_DEFAULT_BASENAME='all', FILE_HISTORY_DEFAULT_TINTERVAL={step} /
&HISTORY_ITEM name='PREC', TAVERAGE=.true. /
"""


def history(
    config: Path, restart: Path, until: float | None, fields: Sequence[str] = "UVW"
) -> dict[str, np.ndarray]:
    """Of a case whose tiles lie in one row or column, and whose times are in seconds."""
    namelist = Namelist.read(config).without("HISTORY_ITEM", "PARAM_FILE_HISTORY")
    namelist = namelist.setting("PARAM_TIME", TIME_DURATION=until) if until else namelist
    with tempfile.TemporaryDirectory() as folder:
        name = namelist["PARAM_RESTART"].get("RESTART_IN_BASENAME", "")
        tiles = [shutil.copy(tile, folder) for tile in restart.glob(f"{name}.pe*.nc")]
        step = namelist["PARAM_TIME"].get("TIME_DT", 0.0)
        items = "".join(f"&HISTORY_ITEM name='{field}' /\n" for field in fields)
        Path(folder, "run.conf").write_text(f"{namelist}{HISTORY.format(step=step)}{items}")
        command = ["mpiexec", "-n", str(len(tiles)), os.environ["SCALE_RM"], "run.conf"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        files = [Dataset(path) for path in sorted(Path(folder).glob("all.pe*.nc"))]
        axis = -1 if namelist["PARAM_PRC_CARTESC"].get("PRC_NUM_X", 1) > 1 else -2
        found = {n: np.concatenate([f[n][:] for f in files], axis) for n in ("PREC", *fields)}
        found |= {n: np.unique(np.concatenate([f[n][:] for f in files])) for n in "yx"}
        return found | {"step": step}


def shares(vertices: list[list[float]], y: np.ndarray, x: np.ndarray) -> np.ndarray:
    offsets = (np.arange(200) + 0.5) / 200 - 0.5
    points = np.stack(np.meshgrid(offsets * (x[1] - x[0]), offsets * (y[1] - y[0])), -1).reshape(
        -1, 2
    )
    return np.array(
        [[Outline(vertices).contains_points(points + np.r_[i, j]).mean() for i in x] for j in y]
    )


def figures(run: dict[str, np.ndarray], seconds: float, polygon: list | None) -> dict[str, float]:
    rain, count = run["PREC"].astype(float) * run["step"], round(seconds / run["step"])
    bursts = np.array([rain[n : n + count].sum(axis=0) for n in range(len(rain) - count + 1)])
    if polygon:
        weights = shares(polygon, run["y"], run["x"])
        bursts = (bursts * weights).sum(axis=(1, 2)) / weights.sum()
    return {
        "burst": bursts.max(),
        "updraft": run["W"].max(),
        "gust": np.hypot(run["U"], run["V"])[:, 0].max(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--until", type=float, help="seconds to run, in place of the case's")
    args = parser.parse_args()
    case, config = load_case(args.case), Path(os.environ["RUN_CONF"])
    problem, seconds = case.problems[0], case.outputs[0].wettest
    polygon = problem.region and problem.region.polygon
    before, after = (
        figures(history(config, restart, args.until), seconds, polygon)
        for restart in (config.parent, args.results / problem.name / "restart")
    )
    summary = json.loads((args.results / "summary.json").read_text())
    table("Output", "Uncontrolled", "Controlled", "Change", "Largest difference from the summary")
    for goal in summary["problems"][problem.name]["goals"]:
        pair = before[goal["output"]], after[goal["output"]]
        error = np.abs(np.array([goal["uncontrolled"], goal["controlled"]]) / pair - 1).max()
        row(
            goal["output"],
            f"{pair[0]:.3f}",
            f"{pair[1]:.3f}",
            f"{pair[1] / pair[0] - 1:+.2%}",
            f"{error:.1e}",
        )


if __name__ == "__main__":
    main()
