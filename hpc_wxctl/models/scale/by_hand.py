"""A folder that repeats a controlled run with SCALE-RM and a shell script, without this package."""

import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

from hpc_wxctl.atomic import cannot_write, replacing
from hpc_wxctl.models.physical import PRODUCTS
from hpc_wxctl.models.scale.legs import Leg, restart_name
from hpc_wxctl.models.scale.nest import CONFIG_NAME, Nest
from hpc_wxctl.models.scale.restart import Restart

_ADDER = Path(__file__).with_name("add_change.py")
_STATE, _CHANGE = "state", "change.nc"
_SCRIPT = """\
#!/bin/sh
# Repeats the controlled run. Each start of SCALE-RM leaves its history in its own folder.
set -eu
cd "$(dirname "$0")"
ulimit -s "$(ulimit -Hs)"
scale_rm={executable}
python={python}  # any with numpy and netCDF4
launch() {{ ${{MPIEXEC:-mpiexec}} -n {ranks} "$scale_rm" {config}; }}

{commands}
"""


def write_run(
    legs: Sequence[Leg], nest: Nest, initial: Restart, executable: Path, folder: Path
) -> None:
    """The first leg starts in `folder` from the changed restart files, the others in subfolders."""
    initial.write(legs[0].change, folder)
    for leg, following in zip(legs, [*legs[1:], None], strict=True):
        up = "../" if leg.before else ""
        target = f"{up}{_place(following)}/{_STATE}" if following else ""
        _write_namelists(leg, nest, target, folder / _place(leg))
        if leg.before:
            _write_change(leg, initial, folder / _place(leg) / _CHANGE)
    if len(legs) > 1:
        _write(folder / _ADDER.name, _ADDER.read_text("utf-8"))
    script = _SCRIPT.format(
        executable=shlex.quote(str(executable)),
        python=shlex.quote(sys.executable),
        ranks=sum(domain.config.tiling.total for domain in nest.domains),
        config=CONFIG_NAME,
        commands="\n".join(_commands(legs, nest)),
    )
    _write(folder / "run.sh", script, mode=0o111)


def _place(leg: Leg) -> str:
    return f"from-{leg.start:.0f}s" if leg.before else "."


def _commands(legs: Sequence[Leg], nest: Nest) -> Iterator[str]:
    for state in (f"{_place(leg)}/{_STATE}" for leg in legs[1:]):
        yield f"rm -rf {state} && mkdir {state}"
    yield "launch"
    for place in map(_place, legs[1:]):
        tiles = restart_name(nest.controlled, f"{place}/{_STATE}")
        yield f'"$python" {_ADDER.name} {place}/{_CHANGE} {tiles}.pe*.nc'
        yield f"(cd {place} && launch)"


def _write_namelists(leg: Leg, nest: Nest, target: str, folder: Path) -> None:
    """The user's own, with the rain that fell among the history. They run for their whole time."""
    recording, whole = leg.recording, leg
    if not leg.pauses:
        steps = int((nest.innermost.config.duration - leg.start) / recording.step + 1e-6)
        whole = replace(leg, recording=replace(recording, end=max(recording.end, steps)))
    try:
        *outer, inner = (
            whole.stated_in(
                domain.by_hand(folder, domain is nest.controlled and not leg.before),
                *(domain, _STATE, target),
            )
            for domain in nest.domains
        )
    except OSError as error:
        raise cannot_write(folder, error) from None
    if leg.before:  # a mean's first record would repeat the time before the pause
        inner = inner.setting("PARAM_FILE_HISTORY", FILE_HISTORY_OUTPUT_STEP0=not recording.mean)
    tilings = [domain.config.tiling for domain in nest.domains]
    for name, namelist in nest.files([[*outer, recording.added_to(inner)]], tilings).items():
        _write(folder / name, str(namelist))


def _write_change(leg: Leg, initial: Restart, path: Path) -> None:
    """In the case's own units, since the state that it meets is not yet known."""
    air = initial.air()
    with replacing(path) as draft:
        try:
            with Dataset(draft, "w") as file:
                file.setncatts({"seconds": leg.start, "periodic": initial.config.periodic})
                for name in leg.change.patches:
                    field = air.field(name)
                    axes = [f"{axis}_{name}" for axis in "zyx"]
                    for axis, points in zip(axes, (field.z, field.y, field.x), strict=True):
                        file.createDimension(axis, len(points))
                        file.createVariable(axis, "f8", (axis,))[:] = points
                    stored = file.createVariable(name, "f8", axes, zlib=True)
                    stored[:] = leg.change.added_to(name, np.zeros(field.values.shape))
                    stored.units = field.units
                    if name not in initial.variables:
                        stored.times_density_adds_to = PRODUCTS[name]
                    elif field.non_negative and name not in ("DENS", "RHOT"):
                        stored.never_below = 0.0
        except RuntimeError as error:  # how netCDF reports a full disk
            raise cannot_write(path, error) from None


def _write(path: Path, text: str, mode: int = 0) -> None:
    with replacing(path) as draft:
        draft.write_text(text, "utf-8", "surrogateescape")
        draft.chmod(draft.stat().st_mode | mode)
