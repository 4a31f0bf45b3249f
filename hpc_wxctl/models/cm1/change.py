"""Adds changes to a netCDF restart file of CM1, at constant pressure. It needs only numpy.

CM1 reads its density and does not compute it, so that must follow the gas law here.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

R_DRY, R_VAPOUR, CP_DRY, REFERENCE_PRESSURE = 287.04, 461.5, 1005.7, 1e5  # CM1's own
WINDS = {"U": "ua", "V": "va", "W": "wa"}


def theta_of(pressure: Any, density: Any, vapour: Any) -> Any:
    """A restart file holds only the departure from a base state, which it need not hold."""
    temperature = pressure / (density * (R_DRY + R_VAPOUR * vapour))
    return temperature * (REFERENCE_PRESSURE / pressure) ** (R_DRY / CP_DRY)


def changed(state: Any, changes: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
    """Variables and their new values. Like each change, those are (z, y, x) from the ground up."""
    for name, change in changes.items():
        low = 0, slice(len(change))
        if name in WINDS:
            yield state[WINDS[name]], state[WINDS[name]][low] + change
            continue
        density, vapour = state["rho"][low], state["qv"][low]
        if name == "THETA":
            yield state["tha"], state["tha"][low] + change
            swelling = change / theta_of(state["prs"][low], density, vapour)
        else:
            added = np.maximum(change, -np.maximum(vapour, 0))
            yield state["qv"], vapour + added
            swelling = R_VAPOUR * added / (R_DRY + R_VAPOUR * vapour)
        yield state["rho"], density / (1 + swelling)
