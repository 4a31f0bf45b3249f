"""Adds changes to an input or restart file of WRF, at constant density. It needs only numpy.

WRF integrates THM, which with `use_theta_m` is θ·(1 + qv·Rv/Rd) − 300 K, and T only shows θ. From
a restart it reads the pressure, which at constant density goes as the moist θ to the power cp/cv.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

R_DRY, R_VAPOUR, GAMMA, BASE_THETA = 287.0, 461.6, 1.4, 300.0  # WRF's own


def live(file: Any, name: str) -> Any:
    """A restart file has two of each field that is integrated, and the second is the present."""
    return file[f"{name}_2" if f"{name}_2" in file.variables else name]


def moist_factor(vapour: Any) -> Any:
    return 1 + R_VAPOUR / R_DRY * vapour


def changed(state: Any, changes: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
    """Variables and their new values. Like each change, those are (z, y, x) from the ground up."""
    for name, change in changes.items():
        low = 0, slice(len(change))
        if name in ("U", "V", "W"):
            yield live(state, name), live(state, name)[low] + change
            continue
        stored, vapour = live(state, "THM")[low], state["QVAPOR"][low]
        theta = (BASE_THETA + stored) / (moist_factor(vapour) if state.USE_THETA_M else 1)
        if name == "THETA":
            rise = change / theta  # of the moist θ, as a share of it
            yield state["T"], state["T"][low] + change
        else:
            added = np.maximum(change, -np.maximum(vapour, 0))
            yield state["QVAPOR"], vapour + added
            rise = R_VAPOUR / R_DRY * added / moist_factor(vapour)
        if state.USE_THETA_M or name == "THETA":
            yield live(state, "THM"), stored + (BASE_THETA + stored) * rise
        pressure = state["P"][low]
        yield state["P"], pressure + (pressure + state["PB"][low]) * ((1 + rise) ** GAMMA - 1)
