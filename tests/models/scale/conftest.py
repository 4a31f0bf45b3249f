"""Synthetic SCALE-RM cases with a stand-in executable, and the real model started by hand."""

import os
import runpy
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import f90nml
import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.errors import RunFailed
from hpc_wxctl.models.scale import ScaleModel
from hpc_wxctl.parallel.launch import outside_job

STAND_IN = Path(__file__).with_name("stand_in.py")
LEVELS, ROWS, COLUMNS = 3, 8, 6
RUN_CONF = """\
# A case for tests
&PARAM_PRC_CARTESC
 PRC_NUM_X = {across}, PRC_NUM_Y = {up},
/
&PARAM_ATMOS_GRID_CARTESC_INDEX KMAX = 3, IMAXG = 6, JMAXG = 8 /
&PARAM_ATMOS ATMOS_PHY_MP_TYPE = "KESSLER" /
&PARAM_TIME TIME_STARTDATE = 0000, 1, 1, 0, 0, 0, TIME_DURATION = 10.D0, TIME_DURATION_UNIT = "MIN",
 TIME_DT = 10.D0 /
&PARAM_RESTART RESTART_IN_BASENAME = "../init/state" /
&PARAM_FILE_HISTORY FILE_HISTORY_DEFAULT_BASENAME = "out", FILE_HISTORY_DEFAULT_TINTERVAL = 120.D0 /
&HISTORY_ITEM name = 'DENS' /
&HISTORY_ITEM name = 'PREC' /
"""


def write_tiles(basename, state, across, up, halo, kind):
    """Cut (y, x, z) arrays, which include the domain's halos, as SCALE-RM does."""
    for rank in range(across * up):
        with Dataset(f"{basename}.pe{rank:06}.nc", "w") as tile:
            tile.scale_cartesC_prc_num_x, tile.scale_cartesC_prc_num_y = np.int32([across, up])
            cut = []
            for axis, cells, parts, place in (
                ("y", ROWS, up, rank // across),
                ("x", COLUMNS, across, rank % across),
            ):
                edges = [0, *(halo + cells // parts * n for n in range(1, parts)), cells + 2 * halo]
                points = np.arange(edges[place], edges[place + 1])
                cut.append(points)
                for name, shift in ((axis, 0.5), (f"{axis}h", 1.0)):
                    coordinate = add_axis(tile, name, (points - halo + shift) * 1000)
                    coordinate.start_global = np.int32(points[0] + 1)
                    coordinate.size_global = np.int32(cells + 2 * halo)
                    coordinate.halo_global = np.int32([halo, halo])
            add_axis(tile, "z", [50.0, 150.0, 250.0])
            add_axis(tile, "zh", [0.0, 100.0, 200.0, 300.0])
            for name, (axes, whole) in state.items():
                stored = tile.createVariable(name, kind, axes, fill_value=-9.9999e30)
                stored[...] = whole[np.ix_(*cut)]
            for name in ("DENS", "RHOT", "QV", "MOMX"):
                tile[name].cell_measures = "volume: cell_volume"
            tile["QV"].units = "kg/kg"


def add_axis(tile, name, values):
    tile.createDimension(name, len(values))
    tile.createVariable(name, "f8", (name,))[:] = values
    return tile[name]


@dataclass
class Synthetic:
    config: Path
    executable: Path
    scratch: Path
    interior: dict  # each variable without halos, as (y, x, z)

    def model(self, **keys):
        keys = {"executable": self.executable, "config": self.config} | keys
        return ScaleModel(ScaleSettings(**keys))

    def edit(self, old, new):
        text = self.config.read_text()
        assert old in text
        self.config.write_text(text.replace(old, new))

    def prepend(self, text):
        self.config.write_text(f"{text}\n{self.config.read_text()}")

    def forcing(self, name, times, units="seconds since 0000-01-01 00:00:00"):
        """Write a file with records at those times beside run.conf, for a case of one tile."""
        path = self.config.with_name(f"{name}.pe000000.nc")
        path.write_bytes((self.config.parent / "../init/state.pe000000.nc").read_bytes())
        with Dataset(path, "r+") as tile:
            add_axis(tile, "time", times).units = units

    def script(self, body):
        self.executable.write_text(f"#!/bin/sh\n{body}\n")

    def rainfall(self, start=0, end=600):
        """The stand-in's flux is the column's RHOT times the time, so this is its integral."""
        return self.interior["RHOT"].sum(axis=2) * (end**2 - start**2) / 2


@pytest.fixture
def synthetic(tmp_path):
    """synthetic(across, up, halo, ...) lays out `init/`, `run/run.conf` and a stand-in model."""

    def make(across=2, up=2, halo=2, kind="f8", folder="case"):
        root = tmp_path / folder
        for part in ("init", "run", "scratch"):
            (root / part).mkdir(parents=True)
        random = np.random.default_rng(1)
        layouts = {
            **dict.fromkeys(("DENS", "RHOT", "QV", "cell_volume"), ("y", "x", "z")),
            **{"MOMX": ("y", "xh", "z"), "MOMZ": ("y", "x", "zh"), "LAND_SFC_TEMP": ("y", "x")},
        }
        state, interior = {}, {}
        for name, axes in layouts.items():
            depth = {"z": [LEVELS], "zh": [LEVELS + 1]}.get(axes[-1], [])
            interior[name] = (
                random.uniform(1, 2, (ROWS, COLUMNS, *depth)).astype(kind).astype(float)
            )
            margins = [(halo, halo)] * 2 + [(0, 0)] * len(depth)
            state[name] = axes, np.pad(interior[name], margins, constant_values=7.0)
        write_tiles(root / "init" / "state", state, across, up, halo, kind)
        (root / "run" / "run.conf").write_text(RUN_CONF.format(across=across, up=up))
        executable = root / "scale-rm"
        executable.write_text(f"#!{sys.executable}\n{STAND_IN.read_text()}")
        executable.chmod(0o755)
        return Synthetic(root / "run" / "run.conf", executable, root / "scratch", interior)

    return make


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Starts the stand-in within this process, and notes each job's namelists in `jobs`."""

    class InProcess:
        scratch = tmp_path / "scratch"

        def __init__(self):
            self.scratch.mkdir()
            self.jobs = []

        def launch(self, command, folder, log, defaults, members=1):
            paths = sorted(folder.glob("**/run.d*.conf")) or [folder / "run.conf"]
            self.jobs.append(list(map(f90nml.read, paths)))
            log.touch()
            with monkeypatch.context() as patch:
                patch.chdir(folder)
                patch.setattr(sys, "argv", command)
                try:
                    runpy.run_path(str(STAND_IN))
                except SystemExit as error:
                    log.write_text(str(error))
                    raise RunFailed("exited with status 1") from None

    return InProcess()


@pytest.fixture(scope="session")
def run_script():
    """Runs a folder's `run.sh` as a user would, who has no wxctl on the path."""

    def run(folder, mpiexec="mpiexec --oversubscribe"):
        env = outside_job(os.environ) | {"MPIEXEC": mpiexec}
        env.pop("PYTHONPATH", None)
        done = subprocess.run([folder / "run.sh"], env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return run


@pytest.fixture(scope="session")
def by_hand():
    """by_hand(folder, ranks, program) runs a SCALE program as a user would."""

    def run(folder, ranks, program):
        done = subprocess.run(
            ["mpiexec", "-n", str(ranks), program, "run.conf"],
            cwd=folder,
            env=outside_job(os.environ),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr

    return run


@pytest.fixture(scope="session")
def history_rainfall():
    """The rainfall in the history files in and below a folder, placed by coordinates alone."""

    def read(folder, basename="history"):
        cells = Counter()
        for path in folder.rglob(f"{basename}.pe*.nc"):
            with Dataset(path) as tile:
                flux, clock = tile["PREC"][:].astype(float), tile["PREC"].dimensions[0]
                time = tile[clock][:]
                if "mean" in getattr(tile["PREC"], "cell_methods", ""):
                    lengths = np.diff(tile[f"{clock}_bnds"][:].clip(0))[:, 0]
                    rain = np.einsum("tyx,t->yx", flux, lengths)
                else:
                    rain = np.einsum("tyx,t->yx", (flux[1:] + flux[:-1]) / 2, np.diff(time))
                y, x = tile["y"][:], tile["x"][:]
                cells.update({(y[j], x[i]): value for (j, i), value in np.ndenumerate(rain)})
        return np.array([cells[place] for place in sorted(cells)])

    return read
