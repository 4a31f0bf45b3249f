"""The built-in model's invariants, dry test cases and smoothness.

python benchmarks/cloud_accuracy.py [invariants] [dry] [smoothness]
"""

import sys
from collections.abc import Collection

import numpy as np
from dry_cases import BRYAN_FRITSCH, STRAKA, Result, density_current, difference, thermal
from measuring import row, table

from hpc_wxctl.case.builtin import Bubble, BuiltinSettings
from hpc_wxctl.case.controls import DEFAULT_STEPS
from hpc_wxctl.core.grid import Array, Increment
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.air import DryForm

SPACINGS = (400, 200, 100, 50)  # m
THERMAL_DIFFUSIVITY = 40  # m²/s


def model_with(**keys: object) -> BuiltinModel:
    return BuiltinModel(BuiltinSettings(kind="builtin", **keys))


def masses(model: BuiltinModel, air: DryForm) -> Array:
    """Of dry air and of water, in kg/m² summed over the columns."""
    dry = air.density * model.mesh.thickness[:, None, None]
    return np.array([dry.sum(), (dry * (air.vapour + air.cloud + air.rain)).sum()])


def invariants() -> None:
    table("After an hour on the paper's grid", "Measured")
    air = model_with(bubbles=()).forecast().air
    row("Largest w with no bubble (m/s)", f"{np.abs(air.momentum_z / air.density).max():.0e}")
    for name, model in (("slice", model_with()), ("box", model_with(nx=16))):
        air, rainfall, _ = model.forecast()
        after = masses(model, air) + np.array([0, rainfall.sum()])
        dry, water = np.abs(after / masses(model, DryForm.of(model.state)) - 1)
        row(
            f"Relative change of dry mass; of water with rainfall ({name})",
            f"{dry:.0e}; {water:.0e}",
        )
    box = model_with(nx=8, bubbles=(Bubble(radius_x=1e30),)).forecast().rainfall
    gap = np.abs(box - model_with().forecast().rainfall).max()
    row("Rainfall of a box uniform in x, less the slice's (mm)", f"{gap:.0e}")


def compare(title: str, names: Collection[str], results: dict[int, Result]) -> None:
    finest = results[min(results)].theta
    table(title, *names, "RMS θ′ from the finest (K)")
    for spacing, (theta, figures) in results.items():
        error = f"{difference(theta, finest):.3f}" if theta is not finest else ""
        row(f"{spacing} m", *(f"{figures[name]:.2f}" for name in names), error)


def dry() -> None:
    compare("Density current", STRAKA, {each: density_current(each) for each in SPACINGS})
    row("published, 25 m", *STRAKA.values(), "")
    compare("Thermal", BRYAN_FRITSCH, {each: thermal(each) for each in (200, 100)})
    row("published, 100 m", *BRYAN_FRITSCH.values(), "")
    diffused = {each: thermal(each, THERMAL_DIFFUSIVITY) for each in SPACINGS}
    compare("Thermal with diffusion", BRYAN_FRITSCH, diffused)


def smoothness() -> None:
    """On every second level and column of the bubble."""
    model = model_with()
    nominal = model.forecast().rainfall
    inside = model.state["DENS"] < model_with(bubbles=()).state["DENS"]
    cells = [(k, j, i) for k, j, i in np.argwhere(inside) if k % 2 == j % 2 == 0]

    def columns(variable: str, step: float) -> Array:
        found = []
        for cell in cells:
            change = np.zeros(model.mesh.shape)
            change[cell] = step
            found.append(model.forecast(Increment.of({variable: change})).rainfall - nominal)
        return np.reshape(found, (len(cells), -1)) / step

    table("Variable", "h", "Columns", "Median", "Largest", "Within 5%")
    for variable, step in DEFAULT_STEPS.items():
        coarse = columns(variable, step)
        for h in (step, step / 10):
            fine = columns(variable, h / 10)
            gap = np.linalg.norm(coarse - fine, axis=1) / np.linalg.norm(fine, axis=1)
            spread = f"{np.median(gap):.2%}", f"{gap.max():.2%}", np.sum(gap <= 0.05)
            row(variable, f"{h:g}", len(cells), *spread)
            coarse = fine


if __name__ == "__main__":
    parts = {part.__name__: part for part in (invariants, dry, smoothness)}
    for name in sys.argv[1:] or parts:
        parts[name]()
