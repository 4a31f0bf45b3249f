"""The schemes of the built-in model that are nearest to those of a CM1 namelist."""

from __future__ import annotations

from typing import Any

from hpc_wxctl.models.program.forecast import NamelistModel
from hpc_wxctl.models.program.mirror import advection, left_out, microphysics

SMAGORINSKY_CONSTANT = 0.09  # CM1's 0.18, since the guide's length is that of two cells
LEFT_OUT = {
    ("PARAM2", "ICOR"): "the Coriolis force",
    ("PARAM2", "IPBL"): "the boundary-layer scheme",
    ("PARAM2", "IDIFF"): "artificial diffusion",
    ("PARAM2", "HRDAMP"): "the damping at the sides",
    ("PARAM2", "RTERM"): "the relaxation that stands for radiation",
    ("PARAM2", "TESTCASE"): "the forcing of the test case",
    ("PARAM11", "RADOPT"): "radiation",
    ("PARAM12", "ISFCFLX"): "surface fluxes",
}


def schemes(model: NamelistModel) -> tuple[dict[str, Any], list[str]]:
    namelist, top = model.namelist, float(model.atmosphere.levels[-1])
    options, numbers = namelist["PARAM2"], namelist["PARAM3"]
    lacks = left_out(LEFT_OUT, lambda at: namelist[at[0]].get(at[1], 0))
    damped = max(1 - numbers.get("ZD", top) / top, 0)
    keys: dict[str, Any] = {"sponge": damped if options.get("IRDAMP", 0) else 0}
    keys |= advection(options.get("HADVORDRS", 5), lacks)
    keys |= microphysics(options.get("PTYPE", 5) == 1, lacks)
    if "ice" in keys:
        keys["droplets"] = numbers.get("NDCNST", 250.0)
    if options.get("CM1SETUP", 1) in (1, 4):
        keys |= {"turbulence": "smagorinsky", "smagorinsky_constant": SMAGORINSKY_CONSTANT}
        lacks += ["the closure of the turbulence, taken as Smagorinsky's"] * (
            options.get("SGSMODEL", 1) != 2
        )
    if options.get("BBC", 1) != 1:
        lacks.append("friction at the ground")
    if options.get("ADVWENOS", 0):
        keys["limiter"] = True
        lacks.append("WENO advection, taken as Koren's limiter for water")
    return keys, lacks
