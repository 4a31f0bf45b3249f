"""A folder that repeats a controlled run with SCALE-RM and a shell script, without this package."""

import shlex
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.models.physical import PRODUCTS
from hpc_wxctl.models.scale.config import Counts
from hpc_wxctl.models.scale.inputs import Inputs, link
from hpc_wxctl.models.scale.legs import Leg, restart_name
from hpc_wxctl.models.scale.namelist import Namelist
from hpc_wxctl.models.scale.nest import CONFIG_NAME, Nest
from hpc_wxctl.models.scale.rainfall import Recording
from hpc_wxctl.models.scale.restart import Restart

_ADDER = Path(__file__).with_name("add_change.py")
_STATE, _CHANGE = "state", "change.nc"
_SCRIPT = """\
#!/bin/sh
# Repeats the controlled run. Each start of SCALE-RM leaves its history in its own from-*s/.
set -eu
cd "$(dirname "$0")"
ulimit -s "$(ulimit -Hs)"
scale_rm={executable}
python={python}  # any with numpy and netCDF4
launch() {{ ${{MPIEXEC:-mpiexec}} -n {ranks} "$scale_rm" {config}; }}

{commands}
"""


def write_state(legs: Sequence[Leg], nest: Nest, initial: Restart, folder: Path) -> None:
    """The changed restart files and, if no change follows, a `run.conf`, in the user's tiles."""
    initial.write(legs[0].change, folder)
    if legs[0].pauses:
        (folder / CONFIG_NAME).unlink(missing_ok=True)
        return
    tilings = [domain.config.tiling for domain in nest.domains]
    _link_inputs(nest, tilings, folder, folder)
    namelists = [each.namelist.renaming(nest.controlled.initial) for each in nest.domains]
    _write_namelists(namelists, legs[0].recording, nest, tilings, folder)


def write_legs(
    legs: Sequence[Leg],
    nest: Nest,
    tilings: Sequence[Counts],
    initial: Restart,
    executable: Path,
    folder: Path,
) -> None:
    """A subfolder for each leg, and the script.

    They have the verified run's tiling: round-off differs in another, and a storm amplifies it.
    """
    for stale in set(folder.glob("from-[0-9]*s")) - {folder / _place(leg) for leg in legs}:
        shutil.rmtree(stale)
    _link_inputs(nest, tilings, folder / _place(legs[0]), folder)
    for leg, following in zip(legs, [*legs[1:], None], strict=True):
        here, target = folder / _place(leg), f"../{_place(following or leg)}/{_STATE}"
        namelists = [
            leg.stated_in(domain.tiled(tiling), domain, _STATE, target)
            for domain, tiling in zip(nest.domains, tilings, strict=True)
        ]
        _write_namelists(namelists, leg.recording, nest, tilings, here, resumes=bool(leg.before))
        if leg.before:
            for name in {"inputs"}.union(*(domain.beside for domain in nest.domains)):
                link(here / name, Path("..", _place(legs[0]), name))
            _write_change(leg, initial, here / _CHANGE)
            _write(folder / _ADDER.name, _ADDER.read_text("utf-8"))
    script = _SCRIPT.format(
        executable=shlex.quote(str(executable)),
        python=shlex.quote(sys.executable),
        ranks=sum(tiling.total for tiling in tilings),
        config=CONFIG_NAME,
        commands="\n".join(_commands(legs, nest)),
    )
    _write(folder / "run.sh", script, mode=0o111)


def _place(leg: Leg) -> str:
    return f"from-{leg.start:.0f}s"


def _commands(legs: Sequence[Leg], nest: Nest) -> Iterator[str]:
    for state in (f"{_place(leg)}/{_STATE}" for leg in legs[1:]):
        yield f"rm -rf {state} && mkdir {state}"
    for leg in legs:
        if leg.before:
            tiles = restart_name(nest.controlled, f"{_place(leg)}/{_STATE}")
            yield f'"$python" {_ADDER.name} {_place(leg)}/{_CHANGE} {tiles}.pe*.nc'
        yield f"(cd {_place(leg)} && launch)"


def _link_inputs(nest: Nest, tilings: Sequence[Counts], folder: Path, changed_in: Path) -> None:
    for domain, tiling in zip(nest.domains, tilings, strict=True):
        domain.link(folder, tiling, changed_in if domain is nest.controlled else None)


def _write_namelists(
    namelists: Sequence[Namelist],
    recording: Recording,
    nest: Nest,
    tilings: Sequence[Counts],
    folder: Path,
    resumes: bool = False,
) -> None:
    """With the user's own history, and the rain that fell in it."""
    *outer, inner = map(Inputs.reporting, nest.domains, namelists)
    if resumes:  # a mean's first record would repeat the time before the pause
        inner = inner.setting("PARAM_FILE_HISTORY", FILE_HISTORY_OUTPUT_STEP0=not recording.mean)
    for name, namelist in nest.files([[*outer, recording.added_to(inner)]], tilings).items():
        _write(folder / name, str(namelist))


def _write_change(leg: Leg, initial: Restart, path: Path) -> None:
    """In the case's own units, since the state that it meets is not yet known."""
    with replacing(path) as draft, Dataset(draft, "w") as file:
        file.setncatts({"seconds": leg.start, "periodic": initial.config.periodic})
        for name in leg.change.patches:
            field, axes = initial.air().field(name), [f"{axis}_{name}" for axis in "zyx"]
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


def _write(path: Path, text: str, mode: int = 0) -> None:
    with replacing(path) as draft:
        draft.write_text(text, "utf-8", "surrogateescape")
        draft.chmod(draft.stat().st_mode | mode)
