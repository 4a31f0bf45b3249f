"""Plays every rank of SCALE-RM. Its precipitation flux is a column's RHOT times the time.

The time counts from the full hour. In a nested domain, the mean flux of the one outside is added.
Its fields in the air are RHOT times the time.
The state that it writes at its end has twice the density and half the vapour.
"""

import os
import shutil
import sys
from pathlib import Path

import f90nml
import numpy as np
from netCDF4 import Dataset

FAULT = os.environ.get("STAND_IN_FAULT")
POWER = int(os.environ.get("STAND_IN_POWER", "1"))


def records(item, conf):
    """The power of the time, at each record or as its mean since the one before."""
    time, history = conf["param_time"], conf["param_file_history"]
    duration = time["time_duration"] * {"SEC": 1, "MIN": 60}[time["time_duration_unit"]]
    interval = item.get("tinterval", history["file_history_default_tinterval"])
    minute, second = time.get("time_startdate", [0, 0])[-2:]
    times = np.arange(0, duration + 1, interval) + 60 * minute + second
    if item.get("taverage", history.get("file_history_default_taverage")):
        return np.diff(times ** (POWER + 1)) / (POWER + 1) / interval
    return times**POWER


def tiles(conf):
    return conf["param_prc_cartesc"]["prc_num_x"] * conf["param_prc_cartesc"]["prc_num_y"]


def write_history(name, items, restart, columns, conf):
    with Dataset(name, "w") as out:
        out.createDimension("z", len(restart["z"]))
        for axis in "yx":
            out.createDimension(axis, len(restart[axis]))
            out.createVariable(axis, "f8", (axis,)).setncatts(restart[axis].__dict__)
        for item in items:
            label, in_air = item.get("outname", item["name"]), item["name"] in ("W", "PT", "QHYD")
            values = restart["RHOT"][:].transpose(2, 0, 1) if in_air else columns
            flux = np.multiply.outer(records(item, conf), values)
            flux = {"short": flux[:-1], "nan": flux * np.nan}.get(FAULT, flux)
            flux = flux[:-1] if FAULT == "short storm" and "storm" in name else flux
            out.createDimension(f"time_{label}")
            out.createVariable(label, "f8", (f"time_{label}", *"zyx"[-values.ndim :]))[:] = flux
    if FAULT == "torn":
        os.truncate(name, 600)


def write_state(initial, name):
    shutil.copyfile(initial, name)
    with Dataset(name, "r+") as state:
        state["DENS"][:] *= 2
        state["QV"][:] /= 2


def run_domain(conf, member, from_outside):
    initial = conf["param_restart"]["restart_in_basename"]
    initial = conf.get("param_atmos_vars", {}).get("atmos_restart_in_basename", initial)
    aggregated = conf.get("param_file", {}).get("file_aggregate")
    means = []
    for suffix in (f".pe{rank:06}.nc" for rank in range(tiles(conf))):
        with Dataset(initial + (".nc" if aggregated else suffix)) as restart:
            columns = restart["RHOT"][:].sum(axis=2) + from_outside
            if columns.max() > 1e3:
                sys.exit(f"ERROR [VALCHECK] universal=0, jobID={member:06}\non rank 0: too hot")
            if "history_item" in conf:
                default = conf["param_file_history"]["file_history_default_basename"]
                items, files = conf["history_item"], {}
                for item in items if isinstance(items, list) else [items]:
                    files.setdefault(item.get("basename", default), []).append(item)
                for basename, own in files.items():
                    write_history(basename + suffix, own, restart, columns, conf)
        if (name := conf["param_restart"].get("restart_out_basename")) and FAULT != "stateless":
            write_state(initial + suffix, name + suffix)
        means.append(columns.mean())
    return np.mean(means)


launcher = f90nml.read(sys.argv[1]).get("param_launcher", {})
members, names = launcher.get("num_bulkjob", 1), np.ravel(launcher.get("conf_files", sys.argv[1]))
for member in range(members):
    confs = [f90nml.read(Path(f"{member:04}" if members > 1 else "", name)) for name in names]
    if len(confs) > 1:
        assert launcher["prc_domains"] == list(map(tiles, confs))
    flux = 0
    for conf in confs:
        is_parent = conf.get("param_comm_cartesc_nest", {}).get("online_iam_parent", False)
        assert is_parent == (conf is not confs[-1])
        flux = run_domain(conf, member, flux)
