"""Grow a supercell on SCALE-RM for 50 minutes, and leave it in a folder with its case file.

    SCALE_RM=/path/to/scale-rm python configs/supercell/make_inputs.py FOLDER

`scale-rm_init` must lie beside `scale-rm`. Both run on two ranks, with $MPIEXEC or `mpiexec`.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
from numpy.typing import NDArray

GRAVITY, CP, R = 9.81, 1004.0, 287.0
TROPOPAUSE, THETA_THERE, T_THERE = 12_000.0, 343.0, 213.0  # m, K, K
SURFACE_THETA, MOST_VAPOUR = 300.0, 0.014  # K, kg/kg
TILES, HALO = 2, 2

# SCALE-RM reads the first group of each name, so these take the place of those in run.conf.
BUBBLE = """
&PARAM_TIME TIME_STARTDATE = 2000, 1, 1, 0, 0, 0 /
&PARAM_RESTART RESTART_OUTPUT = .true., RESTART_OUT_BASENAME = "bubble" /
&PARAM_MKINIT MKINIT_INITNAME = "SUPERCELL" /
&PARAM_MKINIT_SOUNDING ENV_IN_SOUNDING_FILE = "sounding.txt" /
&PARAM_MKINIT_SUPERCELL BBL_THETA = 3.0 /
&PARAM_BUBBLE
 BBL_CX = 25000.0, BBL_CY = 26000.0, BBL_CZ = 1400.0,
 BBL_RX = 10000.0, BBL_RY = 10000.0, BBL_RZ = 1400.0,
/
"""
SPIN_UP = """
&PARAM_RESTART
 RESTART_IN_BASENAME = "bubble_20000101-000000.000",
 RESTART_OUTPUT = .true., RESTART_OUT_BASENAME = "mature",
/
"""


def sounding() -> NDArray[np.float64]:
    """Rows of height, θ, specific humidity in g/kg, u and v.

    The air is that of Weisman and Klemp (1982). The wind turns through a quarter circle in the
    lowest 2 km, and then grows along x up to 6 km, as in Weisman and Rotunno (2000).
    """
    z = np.arange(0, 21_000.0, 250)
    rise = np.minimum(z / TROPOPAUSE, 1) ** 1.25
    theta = SURFACE_THETA + (THETA_THERE - SURFACE_THETA) * rise
    theta *= np.exp(GRAVITY * np.maximum(z - TROPOPAUSE, 0) / (CP * T_THERE))
    layers = 2 * np.diff(z) / (theta[1:] + theta[:-1])
    exner = 1 - GRAVITY / CP * np.cumsum([0, *layers])
    temperature, pressure = theta * exner, 1e5 * exner ** (CP / R)
    saturated = 380 / pressure * np.exp(17.27 * (temperature - 273) / (temperature - 36))
    ratio = np.minimum((1 - 0.75 * rise) * saturated, MOST_VAPOUR)
    angle = np.pi / 2 * np.minimum(z / 2000, 1)
    u = 7 * (1 - np.cos(angle)) + np.interp(z, [2000, 6000], [0, 24])
    return np.column_stack([z, theta, 1000 * ratio / (1 + ratio), u, 7 * np.sin(angle)])


def moisten_halos(folder: Path) -> None:
    """`scale-rm_init` leaves no vapour beyond the open sides, so dry air would blow in."""
    for path in folder.glob("bubble_*.nc"):
        with netCDF4.Dataset(path, "a") as tile:
            vapour = tile["QV"]
            vapour[:] = np.broadcast_to(vapour[HALO, HALO], vapour.shape)


def run(program: Path, folder: Path, name: str, namelist: str) -> None:
    (folder / name).write_text(namelist)
    launcher = shlex.split(os.environ.get("MPIEXEC", "mpiexec"))
    subprocess.run([*launcher, "-n", str(TILES), program, name], cwd=folder, check=True)


def make_inputs(scale_rm: Path, folder: Path) -> None:
    """The folder must hold run.conf."""
    rows, namelist = sounding(), (folder / "run.conf").read_text()
    surface = f"1000 {rows[0, 1]} {rows[0, 2]}"
    np.savetxt(folder / "sounding.txt", rows[1:], "%.4f", header=surface, comments="")
    run(scale_rm.with_name("scale-rm_init"), folder, "init.conf", BUBBLE + namelist)
    moisten_halos(folder)
    earlier = namelist.replace("2000, 1, 1, 0, 50, 0", "2000, 1, 1, 0, 0, 0")
    run(scale_rm, folder, "spin-up.conf", SPIN_UP + earlier)
    (folder / "upwind.conf").write_text(namelist.replace('"CD4"', '"UD3"'))


if __name__ == "__main__":
    if len(sys.argv) != 2 or not (program := shutil.which(os.environ.get("SCALE_RM", ""))):
        sys.exit(__doc__)
    target = Path(sys.argv[1])
    target.mkdir(parents=True, exist_ok=True)
    for shipped in ("run.conf", "case.toml"):
        shutil.copy(Path(__file__).with_name(shipped), target)
    make_inputs(Path(program).absolute(), target)
