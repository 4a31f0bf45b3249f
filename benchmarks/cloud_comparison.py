"""The built-in model's cloud and rainfall beside SCALE-RM's, from the same restart files.

    python benchmarks/cloud_comparison.py SCALE_RM RUN_CONF docs/images/cloud-model.png

RUN_CONF is the paper's, with its restart and history files beside it.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from measuring import row, table
from netCDF4 import Dataset

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.mesh import Mesh
from hpc_wxctl.models.scale import ScaleModel

MINUTES = (15, 25, 35, 50)
SHADES = (0.05, 0.2, 0.5, 1, 2, 4, 8)  # g/kg
ICE = ("QI", "QS", "QG")
NO_ICE = {'"TOMITA08"': '"KESSLER"'}
CURVES = {
    "SCALE-RM, sampled as in the paper": {"color": "0.6", "linewidth": 1},
    "SCALE-RM": {"color": "black"},
    "SCALE-RM without ice": {"color": "black", "linestyle": "--"},
    "built-in": {"color": "#0072b2"},
    "built-in without diffusion": {"color": "#0072b2", "linestyle": "--"},
}


def scale_rainfall(executable: Path, run_conf: Path, rainfall: str, edits: dict[str, str]) -> Array:
    with tempfile.TemporaryDirectory() as scratch:
        config = shutil.copytree(run_conf.parent, Path(scratch, "case")) / run_conf.name
        text = config.read_text()
        for old, new in edits.items():
            if old not in text:
                raise SystemExit(f"{run_conf} is not the paper's: it has no {old}")
            text = text.replace(old, new)
        config.chmod(0o644)
        config.write_text(text)
        settings = ScaleSettings(executable=executable, config=config, rainfall=rainfall)
        return ScaleModel(settings).run([Run()], Launcher(settings, Path(scratch)))[0].outputs


def scale_field(run_conf: Path, names: tuple[str, ...], minute: int) -> Array:
    """The sum of some variables of the history, in g/kg as (z, y)."""
    tiles = []
    for path in sorted(run_conf.parent.glob("history.pe*.nc")):
        with Dataset(path) as tile:
            record = list(tile["time"][:]).index(60 * minute)
            tiles.append(sum(tile[name][record, :, :, 0] for name in names))
    return 1000 * np.concatenate(tiles, axis=1)


def builtin_condensate(model: BuiltinModel, minute: int) -> Array:
    state = model.forecast(seconds=60 * minute).air.as_state()
    return 1000 * (state["QC"] + state["QR"])[..., 0]


def draw(
    mesh: Mesh, clouds: dict[str, list[Array]], ice: list[Array], rainfall: dict[str, Array]
) -> Figure:
    figure = Figure(figsize=(9, 7.5), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=(2, 1))
    panels = above.subplots(2, len(MINUTES), sharex=True, sharey=True)
    y, z = mesh.y / 1000, mesh.z / 1000
    for line, (name, fields) in zip(panels, clouds.items(), strict=True):
        line[0].set(ylabel="Height (km)", ylim=(0, 16))
        for axes, minute, field in zip(line, MINUTES, fields, strict=True):
            shading = axes.contourf(
                y, z, field, SHADES, cmap="YlGnBu", norm=BoundaryNorm(SHADES, 256)
            )
            axes.set_title(f"{name}, {minute} min", fontsize="medium")
    for axes, field in zip(panels[0], ice, strict=True):
        if field.max() > SHADES[0]:
            axes.contour(y, z, field, SHADES[:1], colors="#d55e00", linewidths=1)
    for axes in panels[1]:
        axes.set_xlabel("y (km)")
    above.colorbar(shading, ax=panels, label="Condensate (g/kg); ice outlined in orange")
    axes = below.subplots()
    for name, style in CURVES.items():
        axes.plot(y, rainfall[name], label=name, **style)
    axes.set(xlabel="y (km)", ylabel="Rain in the hour (mm)", xlim=(0, 20))
    axes.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def main(executable: Path, run_conf: Path, image: Path) -> None:
    model = BuiltinModel(BuiltinSettings(kind="builtin", restart=run_conf))
    inviscid = BuiltinModel(BuiltinSettings(kind="builtin", restart=run_conf, diffusivity=0))
    kinds = ("history", {}), ("exact", {}), ("exact", NO_ICE)
    runs = [scale_rainfall(executable, run_conf, *kind) for kind in kinds]
    runs += [each.forecast().rainfall.ravel() for each in (model, inviscid)]
    rainfall = dict(zip(CURVES, runs, strict=True))
    table("Run", "Mean (mm)", "Peak (mm)", "Peak at y (km)", "Correlation with SCALE-RM")
    for name, rain in rainfall.items():
        alike = np.corrcoef(rain, rainfall["SCALE-RM"])[0, 1]
        where = model.mesh.y[rain.argmax()] / 1000
        row(name, f"{rain.mean():.2f}", f"{rain.max():.2f}", where, f"{alike:.2f}")
    clouds = {
        "SCALE-RM": [scale_field(run_conf, ("QHYD",), minute) for minute in MINUTES],
        "Built-in": [builtin_condensate(model, minute) for minute in MINUTES],
    }
    ice = [scale_field(run_conf, ICE, minute) for minute in MINUTES]
    draw(model.mesh, clouds, ice, rainfall).savefig(image, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("executable", "run_conf", "image"):
        parser.add_argument(argument, type=Path)
    main(**vars(parser.parse_args()))
