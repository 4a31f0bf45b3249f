"""A first case file for a `run.conf`, with what was found in the user's files as its comments."""

import json
import math
import os
import re
import shutil
from itertools import count
from pathlib import Path

import numpy as np

from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.models.builtin import BuiltinModel, guide_for
from hpc_wxctl.models.scale.config import GRID_INDEX, RunConfig
from hpc_wxctl.models.scale.nest import Nest
from hpc_wxctl.models.scale.restart import Restart

_LOW_LEVELS = 6000.0  # m; in the paper's case, columns far above the bubble are mostly noise
_DIFFUSION = "ATMOS_DYN_NUMERICAL_DIFF_COEF"

_CASE = """\
# Try it with `wxctl check`, then `mpiexec -n N wxctl run`. Paths are relative to this file.
#
{findings}

[model]
kind = "scale-rm"
executable = {executable}
config = {config}
{ranks}
# window = [0, {end:.10g}]  # seconds over which rainfall accumulates
# area = {{ x = {x}, y = {y} }}  # the surface cells that count, in metres
# coarsen = 2  # average the outputs over blocks of 2 × 2 cells

# What may change. Repeat the table for each variable.
[[controls]]
variable = "THETA"  # potential temperature in K; or U, V or W in m/s, or a variable named above
step = 0.1  # of a finite difference; rainfall has small jumps, so a smaller one is no better
region = {{ x = {x}, y = {y}, z = {z} }}  # metres; height = [0, 1000] is above the ground
# times = [0, {later:.10g}]  # act at each of these seconds, not only at the start

# What is wanted. Repeat the table for each goal; all share the same runs.
[[problems]]
name = "cap-l2"
cap = 0.9  # no cell gets more than 90% of the uncontrolled peak
norm = "l2"  # "l2" spreads a small change, and "l1" changes a few cells
tolerance = 0.02  # refine until the model itself misses by no more than this
# region = {{ x = {goal_x}, y = {goal_y} }}  # the goal, and its peak, are of this place alone
# sites = 3  # change at most this many cells

# What else must hold, here over the whole domain. It may have a region of its own.
# [[problems.constraints]]
# wetter_mm = 0.5  # no cell gets more than this beyond its uncontrolled rainfall

# Run each answer, and the uncontrolled state, again. Any key may be left out.
# [verify]
# Was the rain only put off? Run on to a later time.
# until = {until:.10g}  # seconds{boundary}
# Does the cut survive another advection scheme? Small answers often do not.
# {variants}
# Leave the storm out of the report, to spare its runs; true adds it beyond max_runs.
# storm = false

# Without this table, each of the region's {cells:,} cells costs one run.
[search]
{method}
max_runs = {max_runs}  # fewer give a larger change; raise it later to go on

# Does the answer survive an error in the initial state? Add this now, or after a first run.
# [members]
# count = 0  # to plan with: 0 only checks the answer, and 8 makes a larger one that holds better
# hold_out = 16  # to check on, at three of max_runs each
# spread = {{ THETA = 0.3 }}  # the error, in K
"""


def write_starter(run_conf: Path, path: Path, executable: Path | None = None) -> list[Path]:
    """Write the case file at `path`, which must not exist yet, and the variant that it offers."""
    nest, files = Nest(run_conf), {}
    offer = "To see, copy your files with another ATMOS_DYN_FVM_FLUX_TYPE, and list that launcher"
    offer += " file as variants."
    if not nest.roles:
        variant, scheme, text = _variant(nest.innermost.config, path)
        files[variant] = text
        offer = f"variants = [{_path_text(variant, path.parent)}]  # your settings, with {scheme}"
    files = {path: _starter(nest, path.parent, executable, offer), **files}
    for each, text in files.items():
        _create(each, text)
    return list(files)


def _create(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already; remove it, or name another with --out") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _variant(config: RunConfig, case: Path) -> tuple[Path, str, str]:
    """An unused path for the namelist with another advection scheme, that scheme, and its text."""
    dynamics, index = config.namelist["PARAM_ATMOS_DYN"], config.namelist[GRID_INDEX]
    own = dynamics.get("ATMOS_DYN_FVM_FLUX_TYPE", "CD4").upper()
    cells = dict(zip("JI", config.cells, strict=True))
    narrow = any(index.get(f"{axis}HALO", 2) < 2 for axis in cells if cells[axis] > 1)
    upwind, centred = ("UD1", "CD2") if narrow else ("UD3", "CD4")
    stem, scheme = ("centred", centred) if own.startswith(upwind) else ("upwind", upwind)
    keys: dict[str, str | float] = {"ATMOS_DYN_FVM_FLUX_TYPE": scheme}
    if scheme == centred and not dynamics.get(_DIFFUSION, 1.0):
        keys[_DIFFUSION] = 1e-4  # SCALE-RM's default, without which a centred scheme may blow up
    namelist = config.namelist.without("PARAM_LAUNCHER").setting("PARAM_ATMOS_DYN", **keys)
    # Beside the case file, it would take any restart files of the same name that lie there.
    folder = config.folder if is_file(case.parent / config.first_tile) else case.parent
    paths = (folder / f"{stem}{f'-{n}' * (n > 1)}.conf" for n in count(1))
    path = next(each for each in paths if not os.path.lexists(each) and each.name != case.name)
    heading = (
        f"# Written by wxctl init: the case's run.conf as it then was, with {scheme} advection."
    )
    return path, scheme, f"{heading}\n{namelist}"


def _starter(nest: Nest, folder: Path, executable: Path | None, variants: str) -> str:
    restart = Restart(nest.controlled.config)
    config, state = restart.config, restart.field("RHOT")
    low = state.z[state.z <= max(_LOW_LEVELS, state.z[0])]
    cells = len(low) * config.cells.total
    end, until = _periods(nest)
    return _CASE.format(
        findings="\n".join(f"# {_printable(line)}" for line in _findings(restart, nest)),
        executable=_executable(executable, config.folder, folder),
        config=_path_text(nest.path, folder),
        ranks=_ranks(nest),
        end=end,
        until=until,
        variants=variants,
        boundary="; the boundary data end, so set window too" if end < config.duration else "",
        later=min(600, end // 2),
        goal_x=_span(_middle(state.x)),
        goal_y=_span(_middle(state.y)),
        x=_span(state.x),
        y=_span(state.y),
        z=_span(low),
        cells=cells,
        method=_method(nest),
        max_runs=min(200, cells + 20),
    )


def _periods(nest: Nest) -> tuple[float, float]:
    """The ends of the window and of a run half as long again, as far as boundary data allow."""
    outer = nest.domains[0]
    step, duration = outer.config.step, nest.innermost.config.duration
    steps = int(duration / step + 1e-6)
    longer = int(min(math.ceil(1.5 * steps), outer.forcing_end() / step + 1e-6))
    return (duration, longer * step) if longer > steps else (2 * steps // 3 * step, steps * step)


def _middle(centres: Array) -> Array:
    return centres[len(centres) // 4 : len(centres) - len(centres) // 4]


def _method(nest: Nest) -> str:
    settings = ScaleSettings.model_construct(kind="scale-rm", executable=Path(), config=nest.path)
    try:
        BuiltinModel(guide_for(settings))
    except WxctlError as error:
        return f'method = "boxes"  # the built-in model cannot guide: {_printable(str(error))}'
    return 'method = "guided"  # by the built-in model; about 10 runs give a first answer'


def _ranks(nest: Nest) -> str:
    fewest, number = min(nest.shares()), len(nest.domains)
    if number > 1:
        return (
            f"ranks = {fewest}  # in each run, shared among its {number} domains\n"
            f"# output_domain = {number}  # whose rainfall counts; the outermost is 1\n"
            f"# control_domain = {number}  # whose state changes: the same, or one outside it"
        )
    if fewest > 1:
        return f"ranks = {fewest}  # the case {_printable(nest.innermost.obstacle_to_retiling())}"
    return "# ranks = 1  # in each run; one gives the most runs per core, in any tiling"


def _findings(restart: Restart, nest: Nest) -> list[str]:
    config = restart.config
    lines = [
        f"Grid: {config.cells} × {config.levels} cells (x, y, z), in {config.tiling} tiles.",
        f"Rainfall: all that falls in {config.duration:g} s, whatever the history samples.",
        f"Variables: {', '.join(restart.variables)}.",
    ]
    if config.namelist["PARAM_ATMOS_BOUNDARY"].get("ATMOS_BOUNDARY_TYPE", "") == "INIT":
        lines.append("The boundary is the initial state, so changes beside it last all run.")
    if missing := [name for domain in nest.domains for name in domain.missing]:
        lines.append(f"Named in run.conf but not found: {', '.join(missing)}.")
    return lines


def _executable(given: Path | None, run_folder: Path, folder: Path) -> str:
    beside = run_folder / "scale-rm"
    if given:
        on_path = len(given.parts) == 1 and not given.exists()
        return _quoted(str(given)) if on_path else _path_text(given, folder)
    if os.environ.get("SCALE_RM"):
        return '"${SCALE_RM}"'
    if shutil.which(beside.absolute()):
        return _path_text(beside, folder)
    if shutil.which("scale-rm"):
        return '"scale-rm"'
    return '"${SCALE_RM}"  # set this environment variable, or write the path here'


def _path_text(path: Path, folder: Path) -> str:
    """The path from the case file's folder, or from the root if they share no other folder."""
    whole, folder = path.parent.resolve() / path.name, folder.resolve()
    relative = os.path.relpath(whole, folder)
    near = whole.parts[:2] == folder.parts[:2] and not relative.startswith("~")
    return _quoted(relative if near else str(whole))


def _quoted(text: str) -> str:
    """A TOML string, which but for DEL is escaped as JSON's is."""
    if re.search(r"\$\{\w+\}|[\ud800-\udfff]", text):
        raise InputError(f"a case file cannot name {text!r}, which has ${{...}} or is not UTF-8")
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _span(centres: Array) -> str:
    return f"[{np.floor(centres[0]):.0f}, {np.ceil(centres[-1]):.0f}]"
