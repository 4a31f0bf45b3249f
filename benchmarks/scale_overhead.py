"""Our own time and memory beside SCALE-RM's, on domains of 50 levels that run for two steps.

    python benchmarks/scale_overhead.py path/to/scale-rm [--widths 64 200]

`scale-rm_init` must lie beside it. Our time for a run is all that passes between the end of one
SCALE-RM process and the start of the next, in a whole `wxctl run`. Each run changes a third
of the cells.
"""

import argparse
import math
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

LEVELS, COLUMNS = 50, 3
# Terrain and noise keep the files from compressing to nothing. Supersaturated air rains at once.
DOMAIN = """
&PARAM_ATMOS_GRID_CARTESC_INDEX KMAX = {levels}, IMAXG = {width}, JMAXG = {width} /
&PARAM_ATMOS_GRID_CARTESC DX = 1.D3, DY = 1.D3, DZ = 200.D0 /
&PARAM_ATMOS ATMOS_DYN_TYPE = "HEVI", ATMOS_PHY_MP_TYPE = "TOMITA08" /
"""
INIT = """
&PARAM_TOPOGRAPHY TOPOGRAPHY_OUT_BASENAME = "topo" /
&PARAM_MKTOPO MKTOPO_name = "BELLSHAPE" /
&PARAM_MKTOPO_BELLSHAPE BELL_CX = 31.1D3, BELL_CY = 27.3D3, BELL_RX = 2.D4, BELL_RY = 3.D4 /
&PARAM_RESTART RESTART_OUTPUT = T, RESTART_OUT_BASENAME = "init" /
&PARAM_MKINIT MKINIT_initname = "PLANESTATE" /
&PARAM_MKINIT_PLANESTATE ENV_TLAPS = 4.D-3, SFC_RH = 130.D0, ENV_RH = 130.D0,
 RANDOM_THETA = 0.1D0, RANDOM_U = 0.1D0, RANDOM_V = 0.1D0, RANDOM_RH = 1.D0 /
"""
RUN = """
&PARAM_TOPOGRAPHY TOPOGRAPHY_IN_BASENAME = "topo" /
&PARAM_RESTART RESTART_IN_BASENAME = "init_00000101-000000.000" /
&PARAM_TIME TIME_DURATION = 2.D0, TIME_DT = 1.D0 /
"""
CASE = """
model = {{ kind = "scale-rm", executable = "./timed", config = "run.conf" }}
problems = [{{ name = "cap", cap = 0.999, norm = "l2" }}]
[[controls]]
variable = "RHOT"
basis = "blocks"
size = {{ z = {levels}, y = {rows}, x = {width} }}
"""
TIMED = '#!/bin/sh\ndate +%s.%N >>{clock}\n{program} "$@" || exit\ndate +%s.%N >>{clock}\n'


def make_case(program: Path, width: int, folder: Path) -> None:
    domain = DOMAIN.format(levels=LEVELS, width=width)
    (folder / "init.conf").write_text(domain + INIT)
    (folder / "run.conf").write_text(domain + RUN)
    start = f"ulimit -s hard; {shlex.quote(f'{program}_init')} init.conf"
    subprocess.run(["bash", "-c", start], cwd=folder, check=True, capture_output=True)
    case = CASE.format(levels=LEVELS, rows=math.ceil(width / COLUMNS), width=width)
    (folder / "case.toml").write_text(case)
    words = {"clock": str(folder / "clock"), "program": str(program)}
    (folder / "timed").write_text(TIMED.format(**{k: shlex.quote(v) for k, v in words.items()}))
    (folder / "timed").chmod(0o755)


def peak_memory(command: list[str], folder: Path, model: str) -> tuple[float, float]:
    """The greatest resident sizes, in bytes, of all our processes together and of the model."""
    ours = theirs = 0
    with psutil.Popen(command, cwd=folder) as root:
        while root.poll() is None:
            with suppress(psutil.Error):
                sizes = {True: 0, False: 0}
                for process in (root, *root.children(recursive=True)):
                    sizes[process.name() == model] += process.memory_info().rss
                ours, theirs = max(ours, sizes[False]), max(theirs, sizes[True])
            time.sleep(0.05)
    if root.returncode:
        sys.exit("wxctl failed")
    return ours, theirs


def copying(restart: Path) -> float:
    times = []
    for number in range(5):
        start = time.perf_counter()
        copy = shutil.copyfile(restart, restart.with_name(f"copy{number}"))
        times.append(time.perf_counter() - start)
        copy.unlink()
    return float(np.median(times))


def row(program: Path, width: int, folder: Path) -> str:
    command = [sys.executable, "-m", "hpc_wxctl", "run", "case.toml", "--out", "out"]
    ours, theirs = peak_memory(command, folder, program.name)
    starts, ends = np.loadtxt(folder / "clock").reshape(-1, 2).T
    gaps = starts[1:] - ends[:-1]
    each = gaps[1:COLUMNS].mean()  # the first gap also lays out the columns, and the last solves
    (restart,) = folder.glob("init_*.nc")
    copy = copying(restart)
    return (
        f"| {LEVELS * width**2:,} | {restart.stat().st_size / 1e6:.0f} MB in {1e3 * copy:.0f} ms "
        f"| {1e3 * each:.0f} ms ({each / copy:.2f}) | {np.median(ends - starts):.1f} s "
        f"| {theirs / 1e6:,.0f} MB | {ours / 1e6:.0f} MB ({ours / theirs:.2f}) |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("executable", type=Path)
    parser.add_argument("--widths", type=int, nargs="+", default=[64, 200])
    args = parser.parse_args()
    rows = ["| Cells | Copying | wxctl, a run | SCALE-RM, a run | Its memory | wxctl's |"]
    for width in args.widths:
        with tempfile.TemporaryDirectory() as folder:
            make_case(args.executable.absolute(), width, Path(folder))
            rows.append(row(args.executable.absolute(), width, Path(folder)))
    print(rows[0], "|---" * 6 + "|", *rows[1:], sep="\n")


if __name__ == "__main__":
    main()
