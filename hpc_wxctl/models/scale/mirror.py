"""The schemes of the built-in model that are nearest to those of a `run.conf`."""

from __future__ import annotations

from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np

from hpc_wxctl.case.builtin import Buffer
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.models.builtin.initial import restart_mesh
from hpc_wxctl.models.builtin.mirror import HELD_BOUNDARIES, Mirror, guide_with, other_grid
from hpc_wxctl.models.builtin.schemes import DROPLETS, SMAGORINSKY_CONSTANT
from hpc_wxctl.models.scale.config import RunConfig, seconds
from hpc_wxctl.models.scale.nest import Nest
from hpc_wxctl.models.scale.restart import Restart
from hpc_wxctl.models.scale.tiles import open_tile

OFF = ("NONE", "OFF")
LIMITED = "UD3KOREN1993"
ADVECTIONS = {"UD3": "upwind3", "CD4": "centred4", "UD5": "upwind5"}
NEAREST_ADVECTIONS = {"CD2": "CD4", "CD6": "CD4", "CD8": "CD4", "UD1": "UD3", LIMITED: "UD3"}
NUDGED = {
    **{"U": "VELX", "V": "VELY", "W": "VELZ", "THETA": "PT"},
    **{"QV": "QV", "QC": "QHYD", "QR": "QHYD"},
}
ALWAYS_NUDGED = ("U", "V", "THETA", "QV")  # towards a boundary file or a parent domain
NUDGING_STEPS = 10.0  # SCALE-RM's time of nudging, unless the case gives one
LEFT_OUT = {
    "RD": "radiation",
    "SF": "surface fluxes",
    "BL": "the boundary-layer scheme",
    "CP": "the cumulus scheme",
    "AE": "aerosols",
}


def mirror(model: ScaleSettings) -> Mirror:
    nest = Nest(model.config, model.control_domain, model.output_domain)
    if nest.controlled is not nest.innermost:
        raise InputError(
            f"the default guide has one domain, but {model.config} has {nest.roles}; "
            "give another as [guide]"
        )
    restart = Restart(nest.innermost.config)
    config, (faces,) = restart.config, restart.tiles.read("zh")
    guide = guide_with(
        restart=config.path.absolute(),
        rigid=True,
        dry_inflow=_dry_inflow(restart),
        buffer=_buffer(config, faces),
        window=model.window,
        area=model.area,
        **_dynamics(config, faces[1:]),
        **_water(config),
        **_turbulence(config),
    )
    lacks = [*_other_schemes(config), *_other_forcing(config)]
    if _driven(config) or _boundary(config) not in ("NONE", "INIT"):
        lacks.append(HELD_BOUNDARIES)
    return Mirror(guide, [*lacks, *other_grid(restart_mesh(restart, open_sides=True))])


def _physics(config: RunConfig, part: str) -> str | None:
    """The name of a scheme that is on."""
    name = config.namelist["PARAM_ATMOS"].get(f"ATMOS_PHY_{part}_TYPE", "NONE").upper()
    return None if name in OFF else name


def _fluxes(config: RunConfig) -> tuple[str, str]:
    """The advection of the air, and of water."""
    group = config.namelist["PARAM_ATMOS_DYN"]
    air = group.get("ATMOS_DYN_FVM_FLUX_TYPE", "CD4")
    return air.upper(), group.get("ATMOS_DYN_FVM_FLUX_TRACER_TYPE", LIMITED).upper()


def _coupled(config: RunConfig) -> bool:
    """Whether a surface model is on, for which SCALE-RM turns on surface fluxes by itself."""
    kinds = (
        config.namelist[f"PARAM_{surface}"].get(f"{surface}_DYN_TYPE", "NONE")
        for surface in ("LAND", "OCEAN")
    )
    return any(kind.upper() not in OFF for kind in kinds)


def _dynamics_step(config: RunConfig) -> float:
    time = config.namelist["PARAM_TIME"]
    given = seconds(time, "TIME_DT_ATMOS_DYN", "TIME_DT_ATMOS_DYN_UNIT")
    return given or config.step / max(time.get("TIME_NSTEP_ATMOS_DYN", 1), 1)


def _dynamics(config: RunConfig, faces: Array) -> dict[str, Any]:
    group, (air, water) = config.namelist["PARAM_ATMOS_DYN"], _fluxes(config)
    bottom = group.get("ATMOS_DYN_WDAMP_HEIGHT", -1.0)
    if (layer := group.get("ATMOS_DYN_WDAMP_LAYER", -1)) > 0:
        bottom = faces[min(layer, len(faces)) - 1]
    diffusion = group.get("ATMOS_DYN_NUMERICAL_DIFF_COEF", 1e-4)
    return {
        "advection": ADVECTIONS.get(NEAREST_ADVECTIONS.get(air, air), "upwind5"),
        "limiter": water == LIMITED or group.get("ATMOS_DYN_FLAG_FCT_TRACER", False),
        "numerical_diffusion": diffusion / _dynamics_step(config),
        "sponge": max(1 - float(bottom / faces[-1]), 0) if bottom >= 0 else 0,
    }


def _buffer(config: RunConfig, faces: Array) -> Buffer | None:
    group = config.namelist["PARAM_ATMOS_BOUNDARY"]
    always = ALWAYS_NUDGED if _driven(config) else ()
    variables = tuple(
        name
        for name, own in NUDGED.items()
        if name in always or group.get(f"ATMOS_BOUNDARY_USE_{own}", False)
    )
    times = {
        axis: time
        for axis in "XYZ"
        if (time := group.get(f"ATMOS_BOUNDARY_TAU{axis}", NUDGING_STEPS * config.step)) > 0
    }
    widths = {axis.lower(): _buffer_width(config, axis, faces) for axis in times}
    if not (any(widths.values()) and variables and (always or _boundary(config) != "NONE")):
        return None
    time = next(iter(times.values()))
    return Buffer(**widths, time=time, lid_time=times.get("Z"), variables=variables)


def _buffer_width(config: RunConfig, axis: str, faces: Array) -> float:
    """In metres. SCALE-RM rounds it up to whole cells."""
    grid = config.namelist["PARAM_ATMOS_GRID_CARTESC"]
    cells, asked = grid.get(f"BUFFER_N{axis}", -1), grid.get(f"BUFFER_D{axis}", 0.0)
    if axis == "Z":
        depths = faces[-1] - faces[::-1]
        return depths.take(cells if cells >= 0 else np.searchsorted(depths, asked), mode="clip")
    spacing = grid.get(f"D{axis}", 500.0)
    return spacing * (cells if cells >= 0 else ceil(asked / spacing))


def _dry_inflow(restart: Restart) -> bool:
    """Unless the sides are driven, what blows in is the air in the halos of the restart files."""
    if _driven(restart.config) or "QV" not in restart.variables:
        return False
    with open_tile(restart.tiles.paths[0]) as corner:
        return not corner["QV"][0, 0].any()


def _boundary(config: RunConfig) -> str:
    return config.namelist["PARAM_ATMOS_BOUNDARY"].get("ATMOS_BOUNDARY_TYPE", "NONE").upper()


def _driven(config: RunConfig) -> bool:
    """Whether a boundary file or a parent domain gives the air at the sides."""
    nested = config.namelist["PARAM_COMM_CARTESC_NEST"].get("ONLINE_IAM_DAUGHTER", False)
    return nested or _boundary(config) == "REAL"


def _water(config: RunConfig) -> dict[str, Any]:
    # SCALE-RM applies what it finds at one call of the scheme evenly until the next.
    keys = {"phase_lag": config.schedules().get("TIME_DT_ATMOS_PHY_MP", config.step)}
    if _physics(config, "MP") == "KESSLER":
        return keys | {"microphysics": "kessler", "autoconversion": "kessler"}
    droplets = config.namelist["PARAM_ATMOS_PHY_MP_TOMITA08"].get("AUTOCONV_NC", DROPLETS)
    tomita = {"microphysics": "tomita", "autoconversion": "berry", "ice": True}
    return keys | tomita | {"droplets": droplets}


def _turbulence(config: RunConfig) -> dict[str, Any]:
    if not _physics(config, "TB"):
        return {}
    group = config.namelist["PARAM_ATMOS_PHY_TB_SMG"]
    horizontal = group.get("ATMOS_PHY_TB_SMG_HORIZONTAL", bool(_physics(config, "BL")))
    return {
        "turbulence": "horizontal" if horizontal else "smagorinsky",
        "smagorinsky_constant": group.get("ATMOS_PHY_TB_SMG_CS", SMAGORINSKY_CONSTANT),
    }


def _other_schemes(config: RunConfig) -> Iterator[str]:
    (air, water), dynamics = _fluxes(config), config.namelist["PARAM_ATMOS_DYN"]
    if air not in ADVECTIONS:
        yield f"{air} advection, taken as {NEAREST_ADVECTIONS.get(air, 'UD5')}"
    if dynamics.get("ATMOS_DYN_FLAG_FCT_TRACER", False):
        yield "flux-corrected transport of water, taken as Koren's limiter"
    elif water not in (LIMITED, air):
        yield f"{water} advection of water, taken as that of the air"
    if dynamics.get("ATMOS_DYN_NUMERICAL_DIFF_LAPLACIAN_NUM", 2) != 2:
        yield "the order of the numerical diffusion, taken as fourth"
    if dynamics.get("ATMOS_DYN_NUMERICAL_DIFF_COEF_TRACER", 0.0):
        yield "numerical diffusion of water"
    microphysics = _physics(config, "MP")
    if microphysics not in ("KESSLER", "TOMITA08"):
        yield f"{microphysics or 'the lack of'} microphysics, taken as single-moment with ice"
    elif microphysics == "TOMITA08":
        yield "the kinds of ice, which it tells apart only by temperature"
        changed = config.namelist["PARAM_ATMOS_PHY_MP_TOMITA08"].assignments
        if keys := sorted({each.key for each in changed} - {"AUTOCONV_NC"}):
            yield f"the microphysics' own {', '.join(keys)}"
    if (turbulence := _physics(config, "TB")) not in (None, "SMAGORINSKY"):
        yield f"{turbulence} turbulence, taken as Smagorinsky's"


def _other_forcing(config: RunConfig) -> Iterator[str]:
    for part, phrase in LEFT_OUT.items():
        if _physics(config, part) or (part == "SF" and _coupled(config)):
            yield phrase
    coriolis = config.namelist["PARAM_CORIOLIS"]
    turning = (coriolis.get(f"CORIOLIS_{key}", 0.0) for key in ("F0", "BETA"))
    if coriolis.get("CORIOLIS_TYPE", "PLANE").upper() != "PLANE" or any(turning):
        yield "the Coriolis force"
