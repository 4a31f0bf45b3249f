"""The schemes of the built-in model that are nearest to those of a WRF namelist."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hpc_wxctl.case.builtin import Buffer
from hpc_wxctl.models.builtin.mirror import HELD_BOUNDARIES
from hpc_wxctl.models.program.mirror import advection, left_out, microphysics

if TYPE_CHECKING:
    from hpc_wxctl.models.wrf.model import WrfModel

RELAXATION_STEPS = 10.0  # in which a change decays at a specified boundary
LEFT_OUT = {
    ("PHYSICS", "RA_LW_PHYSICS"): "radiation",
    ("PHYSICS", "RA_SW_PHYSICS"): "radiation",
    ("PHYSICS", "SF_SFCLAY_PHYSICS"): "surface fluxes",
    ("PHYSICS", "BL_PBL_PHYSICS"): "the boundary-layer scheme",
    ("PHYSICS", "CU_PHYSICS"): "the cumulus scheme",
    ("DYNAMICS", "DIFF_6TH_OPT"): "artificial diffusion",
    ("FDDA", "GRID_FDDA"): "nudging",
}


def schemes(model: WrfModel) -> tuple[dict[str, Any], list[str]]:
    value, ground, top = model.value, model.start.ground, model.atmosphere.levels[-1]
    unset = -1 if value("PHYSICS", "PHYSICS_SUITE", "none").lower() != "none" else 0
    lacks = left_out(LEFT_OUT, lambda at: value(*at, unset if at[0] == "PHYSICS" else 0))
    damped = min(value("DYNAMICS", "ZDAMP", 5000.0) / top, 1)
    keys: dict[str, Any] = {"sponge": damped if value("DYNAMICS", "DAMP_OPT", 3) else 0}
    keys |= advection(value("DYNAMICS", "H_SCA_ADV_ORDER", 5), lacks)
    keys |= microphysics(value("PHYSICS", "MP_PHYSICS", -1) == 1, lacks)
    if value("DYNAMICS", "MOIST_ADV_OPT", 1) > 1:
        keys["limiter"] = True
        lacks.append("monotonic or WENO advection of water, taken as Koren's limiter")
    mixing = value("DYNAMICS", "KM_OPT", -1) if value("DYNAMICS", "DIFF_OPT", -1) else 0
    if mixing == 1:
        keys["diffusivity"] = value("DYNAMICS", "KHDIF", 0.0)
    elif mixing:  # the guide's length is that of two cells, unless it mixes only horizontally
        keys["turbulence"] = "horizontal" if mixing == 4 else "smagorinsky"
        keys["smagorinsky_constant"] = value("DYNAMICS", "C_S", 0.25) / (1 if mixing == 4 else 2)
        lacks += ["the closure of the turbulence, taken as Smagorinsky's"] * (mixing not in (3, 4))
    if model.domains > 1 or value("BDY_CONTROL", "SPECIFIED", False):
        width = value("BDY_CONTROL", "SPEC_BDY_WIDTH", 5) * (ground.x[1] - ground.x[0])
        keys["buffer"] = Buffer(x=width, y=width, time=RELAXATION_STEPS * model.start.step)
        lacks.append(HELD_BOUNDARIES)
    if ground.lat is not None:
        lacks.append("the Coriolis force")
    return keys, lacks
