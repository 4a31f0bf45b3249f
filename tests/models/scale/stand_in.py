"""Plays every rank of SCALE-RM. Its precipitation flux is a column's RHOT times the time."""

import os
import sys

import f90nml
import numpy as np
from netCDF4 import Dataset

conf = f90nml.read(sys.argv[1])
time, history = conf["param_time"], conf["param_file_history"]
duration = time["time_duration"] * {"SEC": 1, "MIN": 60}[time["time_duration_unit"]]
fault = os.environ.get("STAND_IN_FAULT")
power = int(os.environ.get("STAND_IN_POWER", "1"))
items = conf["history_item"]
initial = conf["param_restart"]["restart_in_basename"]
initial = conf.get("param_atmos_vars", {}).get("atmos_restart_in_basename", initial)


def records(item):
    """The power of the time, at each record or as its mean since the one before."""
    interval = item.get("tinterval", history["file_history_default_tinterval"])
    times = np.arange(0, duration + 1, interval)
    if item.get("taverage", history["file_history_default_taverage"]):
        return np.diff(times ** (power + 1)) / (power + 1) / interval
    return times**power


for rank in range(conf["param_prc_cartesc"]["prc_num_x"] * conf["param_prc_cartesc"]["prc_num_y"]):
    name = f"{history['file_history_default_basename']}.pe{rank:06}.nc"
    restart = Dataset(f"{initial}.pe{rank:06}.nc")
    with restart, Dataset(name, "w") as out:
        for axis in "yx":
            out.createDimension(axis, len(restart[axis]))
            out.createVariable(axis, "f8", (axis,)).setncatts(restart[axis].__dict__)
        for item in items if isinstance(items, list) else [items]:
            label = item.get("outname", item["name"])
            flux = np.multiply.outer(records(item), restart["RHOT"][:].sum(axis=2))
            flux = {"short": flux[:-1], "nan": flux * np.nan}.get(fault, flux)
            out.createDimension(f"time_{label}")
            out.createVariable(label, "f8", (f"time_{label}", "y", "x"))[:] = flux
    if fault == "torn":
        os.truncate(name, 600)
