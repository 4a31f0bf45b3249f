"""Plays every rank of SCALE-RM: the history that a namelist asks for, of a made-up shower.

The frozen folders hold rainfall from `flux`, so that must never change. What is understood of the
namelist may grow.
"""

import os
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import f90nml
import numpy as np
from netCDF4 import Dataset

SECONDS = {"MSEC": 1e-3, "SEC": 1, "MIN": 60, "HOUR": 3600}


def flux(rhot, seconds):
    """In mm/s, as (time, y, x), from RHOT as (y, x, z). Heat makes it rain more, and earlier."""
    heat = rhot - 300
    column = heat[..., 0] + heat[..., 1] / 2 + heat[..., 2] / 4
    lift = column + (np.roll(column, 1, axis=0) + np.roll(column, 1, axis=1)) / 2
    age = np.asarray(seconds, dtype=float)[:, None, None] / 300
    late = age - 1 + lift / 50
    return age * (0.5 + lift + lift * lift / 8) / (1 + 40 * late * late) / 100


def tiles(basename, conf):
    layout = conf["param_prc_cartesc"]
    ranks = range(layout.get("prc_num_x", 1) * layout.get("prc_num_y", 1))
    return [f"{basename}.pe{rank:06}.nc" for rank in ranks]


def place(tile):
    """The tile's rows and columns in the domain, which has no halo."""
    return tuple(slice(a.start_global - 1, a.start_global - 1 + len(a)) for a in axes(tile))


def axes(tile):
    return tile["y"], tile["x"]


def initial_rhot(paths):
    whole = None
    for path in paths:
        with Dataset(path) as tile:
            if whole is None:
                whole = np.empty((*(axis.size_global for axis in axes(tile)), 3))
            whole[place(tile)] = tile["RHOT"][:]
    return whole


def keep_ledger(rhot):
    ledger = Path(os.environ["LEDGER"])
    while len(ledger.read_text().splitlines()) >= int(os.environ.get("PAUSE_AFTER", 10**9)):
        time.sleep(1)
    with ledger.open("a") as file:
        file.write(" ".join(f"{value:.12g}" for value in (rhot - 300).ravel()) + "\n")


def records(item, conf, rhot):
    """An item's values, and the start and end of each record in seconds."""
    clock = conf["param_time"]
    step = clock["time_dt"]
    steps = round(clock["time_duration"] * SECONDS[clock.get("time_duration_unit", "SEC")] / step)
    every = round(item["tinterval"] * SECONDS[item.get("tunit", "SEC")] / step)
    wait = item["output_wait"] * SECONDS[item.get("output_wait_tunit", "SEC")]
    share = {"PREC": 1, "RAIN": 1, "SNOW": 0}[item["name"].upper()]
    rates = share * flux(rhot, step * np.arange(steps + 1))
    mean = item.get("taverage") or item.get("tstats_op", "none").lower() == "mean"
    ends = range(0 if item.get("output_step0") else every, steps + 1, every)
    spans = [(max(end - every, 0), end) for end in ends if end * step >= wait]
    values = [rates[a + 1 : b + 1].mean(axis=0) if mean and b else rates[b] for a, b in spans]
    return np.reshape(values, (-1, *rhot.shape[:2])), step * np.reshape(spans, (-1, 2)), mean


def write_history(path, restart, items, conf, rhot):
    """Items of different intervals get the axes time, time1, time2 and so on."""
    with ExitStack() as stack:
        tile, out = stack.enter_context(Dataset(restart)), stack.enter_context(Dataset(path, "w"))
        out.setncatts(tile.__dict__)
        out.createDimension("nv", 2)
        for axis in axes(tile):
            out.createDimension(axis.name, len(axis))
            out.createVariable(axis.name, "f8", (axis.name,)).setncatts(axis.__dict__)
            out[axis.name][:] = axis[:]
        clocks = {}
        for item in items:
            values, spans, mean = records(item, conf, rhot)
            clock = clocks.setdefault(spans.tobytes(), f"time{len(clocks) or ''}")
            if clock not in out.dimensions:
                out.createDimension(clock)
                out.createVariable(clock, "f8", (clock,))[:] = spans[:, 1]
                out.createVariable(f"{clock}_bnds", "f8", (clock, "nv"))[:] = spans
            stored = out.createVariable(item.get("outname", item["name"]), "f8", (clock, "y", "x"))
            stored.setncatts(
                {"units": "kg/m2/s"} | ({"cell_methods": "time: mean"} if mean else {})
            )
            stored[:] = values[(slice(None), *place(tile))]


def main(conf):
    restarts = tiles(conf["param_restart"]["restart_in_basename"], conf)
    rhot = initial_rhot(restarts)
    keep_ledger(rhot)
    defaults = {"output_wait": 0} | {
        key.removeprefix("file_history_").removeprefix("default_"): value
        for key, value in conf["param_file_history"].items()
    }
    asked = conf["history_item"]
    items = [defaults | dict(item) for item in (asked if isinstance(asked, list) else [asked])]
    for basename in {item["basename"] for item in items}:
        own = [item for item in items if item["basename"] == basename]
        for path, restart in zip(tiles(basename, conf), restarts, strict=True):
            write_history(path, restart, own, conf, rhot)


if __name__ == "__main__":
    main(f90nml.read(sys.argv[1]))
