"""Plays CM1 on 8 × 3 × 5 cells. Each second it rains 1 mm, and 1 mm more for each kelvin of the
lowest level's `tha`, on a ground whose share of that rises along x.
"""

import os
import shutil

import f90nml
import numpy as np
from netCDF4 import Dataset

SIZES = {"nk": 5, "nj": 3, "ni": 8, "nkp1": 6, "njp1": 4, "nip1": 9, "time": None}
CELLS, SURFACE = ("time", "nk", "nj", "ni"), ("time", "nj", "ni")
FAULT = os.environ.get("STAND_IN_FAULT")
conf = f90nml.read("namelist.input")
speed = conf["param3"]["umove"] * conf["param2"]["imove"]


def write(path, **fields):
    with Dataset(path, "w") as file:
        for name, size in SIZES.items():
            file.createDimension(name, size)
        for name, (axes, values) in fields.items():
            shape = [SIZES[axis] or 1 for axis in axes]
            file.createVariable(name, "f4", axes)[:] = np.broadcast_to(values, shape)


def share(x):
    return 1 + x / 10_000


if not conf["param2"]["irst"]:
    write(
        "cm1rst_000000.nc",
        xf=(("nip1",), 1000.0 * np.arange(9)),
        yf=(("njp1",), 1000.0 * np.arange(4)),
        zf=(("nkp1",), 500.0 * np.arange(6)),
        mtime=(("time",), 0),
        cm1rversion=(("time",), 21.1),
        **dict.fromkeys(("rain", "rain2"), (SURFACE, 0)),
        **dict.fromkeys(("tha", "qc", "qr"), (CELLS, 0)),
        **{"prs": (CELLS, 9e4), "rho": (CELLS, 1.05), "qv": (CELLS, 0.01)},
        ua=(("time", "nk", "nj", "nip1"), 3),
        va=(("time", "nk", "njp1", "ni"), 0),
        wa=(("time", "nkp1", "nj", "ni"), 0),
    )
    raise SystemExit(4)

with Dataset("cm1rst_000000.nc") as state:
    begun, warming = float(state["mtime"][0]), state["tha"][0, 0].mean()
    x = (state["xf"][1:] + state["xf"][:-1]) / 2
    depth = float(state["rain2"][0, 0, 0] / share(x[0] + speed * begun))
    u, v = state["ua"][0], state["va"][0]
times = conf["param1"]
records = round(times["run_time"] / times["tapfrq"]) - (FAULT == "short")
for n in range(1, records + 1):
    now = begun + n * times["tapfrq"]
    rain = (depth + 0.1 * (now - begun) * (1 + warming)) * share(x + speed * now)
    write(
        f"cm1out_{n + 1:06d}.nc",
        rain2=(SURFACE, rain),
        psfc=(SURFACE, np.nan if FAULT == "nan" else 1e5),
        u=(("time", "nk", "nj", "nip1"), u),
        v=(("time", "nk", "njp1", "ni"), v),
    )
if times["rstfrq"] > 0:
    with Dataset(shutil.copyfile("cm1rst_000000.nc", "cm1rst_000001.nc"), "r+") as state:
        state["mtime"][0], state["rain2"][0] = now, rain + np.zeros((3, 1))
print(" Courant number has exceeded 1.5" if FAULT == "unstable" else "Program terminated normally")
