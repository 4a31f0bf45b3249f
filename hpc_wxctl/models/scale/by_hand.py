"""A folder that repeats a controlled run with SCALE-RM and a shell script, without this package."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.physical import PRODUCTS
from hpc_wxctl.models.program.by_hand import (
    ADDER,
    CHANGE,
    launcher,
    place,
    remove_other_legs,
    write,
    write_legs_script,
)
from hpc_wxctl.models.program.legs import Leg
from hpc_wxctl.models.scale.config import Counts
from hpc_wxctl.models.scale.inputs import Inputs, link
from hpc_wxctl.models.scale.nest import CONFIG_NAME, Nest
from hpc_wxctl.models.scale.pauses import restart_name, stated_in
from hpc_wxctl.models.scale.rainfall import Recording
from hpc_wxctl.models.scale.restart import Restart

_STATE = "state"


def write_state(legs: Sequence[Leg[Recording]], nest: Nest, initial: Restart, folder: Path) -> None:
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
    legs: Sequence[Leg[Recording]],
    nest: Nest,
    tilings: Sequence[Counts],
    initial: Restart,
    executable: Path,
    folder: Path,
) -> None:
    """A subfolder for each leg, and the script.

    They have the verified run's tiling: round-off differs in another, and a storm amplifies it.
    """
    remove_other_legs(folder, legs)
    _link_inputs(nest, tilings, folder / place(legs[0]), folder)
    for leg, following in zip(legs, [*legs[1:], None], strict=True):
        here, target = folder / place(leg), f"../{place(following or leg)}/{_STATE}"
        namelists = [
            stated_in(domain.tiled(tiling), leg, domain, _STATE, target)
            for domain, tiling in zip(nest.domains, tilings, strict=True)
        ]
        _write_namelists(namelists, leg.recording, nest, tilings, here, resumes=bool(leg.before))
        if leg.before:
            for name in {"inputs"}.union(*(domain.beside for domain in nest.domains)):
                link(here / name, Path("..", place(legs[0]), name))
            _write_change(leg, initial, here / CHANGE)
            write(folder / ADDER, Path(__file__).with_name(ADDER).read_text("utf-8"))
    launch = f'{launcher(sum(tiling.total for tiling in tilings))}"$scale_rm" {CONFIG_NAME}'
    write_legs_script(folder, "scale_rm", executable, launch, _commands(legs, nest))


def _commands(legs: Sequence[Leg[Recording]], nest: Nest) -> Iterator[str]:
    for state in (f"{place(leg)}/{_STATE}" for leg in legs[1:]):
        yield f"rm -rf {state} && mkdir {state}"
    for leg in legs:
        if leg.before:
            tiles = restart_name(nest.controlled, f"{place(leg)}/{_STATE}")
            yield f'"$python" {ADDER} {place(leg)}/{CHANGE} {tiles}.pe*.nc'
        yield f"(cd {place(leg)} && launch)"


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
        write(folder / name, str(namelist))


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
