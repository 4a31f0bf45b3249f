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
items = conf["history_item"]


def times_of(item):
    """A mean of a flux that grows steadily is its value half-way."""
    interval = item.get("tinterval", history["file_history_default_tinterval"])
    times = np.arange(0, duration + 1, interval)
    mean = item.get("taverage", history["file_history_default_taverage"])
    return times[1:] - interval / 2 if mean else times


for rank in range(conf["param_prc_cartesc"]["prc_num_x"] * conf["param_prc_cartesc"]["prc_num_y"]):
    name = f"{history['file_history_default_basename']}.pe{rank:06}.nc"
    restart = Dataset(f"{conf['param_restart']['restart_in_basename']}.pe{rank:06}.nc")
    with restart, Dataset(name, "w") as out:
        for axis in "yx":
            out.createDimension(axis, len(restart[axis]))
            out.createVariable(axis, "f8", (axis,)).setncatts(restart[axis].__dict__)
        for item in items if isinstance(items, list) else [items]:
            label = item.get("outname", item["name"])
            flux = np.multiply.outer(times_of(item), restart["RHOT"][:].sum(axis=2))
            flux = {"short": flux[:-1], "nan": flux * np.nan}.get(fault, flux)
            out.createDimension(f"time_{label}")
            out.createVariable(label, "f8", (f"time_{label}", "y", "x"))[:] = flux
    if fault == "torn":
        os.truncate(name, 600)
