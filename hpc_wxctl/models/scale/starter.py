"""What `wxctl init` finds in a `run.conf`, and the variant that it offers."""

import math
import os
from itertools import count
from pathlib import Path

from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.models.program.starter import (
    Findings,
    executable_text,
    path_text,
    printable,
    write_case,
)
from hpc_wxctl.models.scale.config import GRID_INDEX, RunConfig
from hpc_wxctl.models.scale.nest import Nest
from hpc_wxctl.models.scale.restart import Restart

_DIFFUSION = "ATMOS_DYN_NUMERICAL_DIFF_COEF"


def write_starter(run_conf: Path, path: Path, executable: Path | None = None) -> list[Path]:
    """Write the case file at `path`, which must not exist yet, and the variant that it offers."""
    nest, files = Nest(run_conf), {}
    offer = "To see, copy your files with another ATMOS_DYN_FVM_FLUX_TYPE, and list that launcher"
    offer += " file as variants."
    if not nest.roles:
        variant, scheme, text = _variant(nest.innermost.config, path)
        files[variant] = text
        offer = f"variants = [{path_text(variant, path.parent)}]  # your settings, with {scheme}"
    restart = Restart(nest.controlled.config)
    config, state, (end, until) = restart.config, restart.field("RHOT"), _periods(nest)
    found = Findings(
        ScaleSettings.model_construct(kind="scale-rm", executable=Path(), config=nest.path),
        executable_text(executable, config.folder / "scale-rm", "SCALE_RM", path.parent),
        *(_findings(restart, nest), state, state, end, until, offer),
        max_runs=200,
        others="a variable named above",
        ranks=_ranks(nest),
        boundary="; the boundary data end, so set window too" if end < config.duration else "",
    )
    return write_case(path, found, files)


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


def _periods(nest: Nest) -> tuple[float, float]:
    """The ends of the window and of a run half as long again, as far as boundary data allow."""
    outer = nest.domains[0]
    step, duration = outer.config.step, nest.innermost.config.duration
    steps = int(duration / step + 1e-6)
    longer = int(min(math.ceil(1.5 * steps), outer.forcing_end() / step + 1e-6))
    return (duration, longer * step) if longer > steps else (2 * steps // 3 * step, steps * step)


def _ranks(nest: Nest) -> str:
    fewest, number = min(nest.shares()), len(nest.domains)
    if number > 1:
        return (
            f"ranks = {fewest}  # in each run, shared among its {number} domains\n"
            f"# output_domain = {number}  # whose rainfall counts; the outermost is 1\n"
            f"# control_domain = {number}  # whose state changes: the same, or one outside it"
        )
    if fewest > 1:
        return f"ranks = {fewest}  # the case {printable(nest.innermost.obstacle_to_retiling())}"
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
