"""A change to the state as one file, which all the runs that make that change share.

A change to many cells or blocks is a value for each control, and its owners write it. Any other is
a list of cells and amounts. docs/formats.md gives both layouts.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import h5py
import numpy as np

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Blocks, window_of
from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.grid import NOMINAL, Array, Increment, Patch
from hpc_wxctl.core.runs import Change, Run
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.store.columns import hdf5_file
from hpc_wxctl.store.hdf5 import in_memory
from hpc_wxctl.store.vectors import checksum, intact, read_vector, write_vector
from hpc_wxctl.store.version import FORMAT_VERSION, digest


class SpreadChange(Change):
    """A value for each cell or block, which is still on the ranks that worked it out."""

    def __init__(self, controls: Controls, values: Spread) -> None:
        self.vector, self.length = values, len(controls)
        self.about = {"layout": _layout(controls), "checksum": checksum(values)}
        self.digests = {0.0: digest(*self.about.values())}

    def fetch(self) -> Mapping[float, Increment]:
        return _on_grid(self.about["layout"], self.vector.whole())


class StoredChange(Change):
    """A change in its file. A pickled copy is small, so the rank that runs it reads it itself."""

    def __init__(self, path: Path, digests: Mapping[float, str]) -> None:
        self.path, self.digests = path, digests

    def fetch(self) -> Mapping[float, Increment]:
        return _read(self.path)


def run_of(controls: Controls, values: Spread) -> Run:
    """The run that gives the controls these values, which must keep their bounds."""
    if not values.largest():
        return Run()
    if all(isinstance(group.basis, Blocks) for group in controls.groups):
        return Run(SpreadChange(controls, values))
    return controls.run(values.whole())


def values_of(run: Run, controls: Controls, owners: Leader) -> Spread:
    """The values of the controls that come nearest to a run's change."""
    change = run.increments
    if isinstance(change, StoredChange) and len(change.digests) == 1:
        with intact(change.path), hdf5_file(change.path) as file:
            layout = file.attrs.get("layout")
        if layout and layout == _layout(controls):
            return read_vector(change.path, owners)
    return Spread.of(owners, controls.nearest(run))


def store(run: Run, folder: Path) -> Mapping[float, Increment]:
    """The run's change as a file in the folder, unless it is stored already or is none."""
    change, digests = run.increments, run.digests
    if isinstance(change, StoredChange) or not digests:
        return change
    stored = StoredChange(folder / "unnamed", digests)
    path = stored.path = folder / f"{Run(stored).key}.h5"
    if path.exists():
        return stored
    if isinstance(change, SpreadChange):
        write_vector(path, change.vector, change.length, change.about)
        return stored
    with replacing(path) as draft, in_memory(draft) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        _write_patches(file.create_group("increments"), change)
    return stored


def read_patches(file: h5py.File) -> dict[float, Increment]:
    patches: dict[float, dict[str, Patch]] = {}
    for part in file["increments"].values():
        patch = Patch(np.cumsum(part["gaps"][:]), part["amounts"][:])
        patches.setdefault(float(part.attrs["time"]), {})[part.attrs["variable"]] = patch
    return {time: Increment(each) for time, each in patches.items()}


def _write_patches(parts: h5py.Group, increments: Mapping[float, Increment]) -> None:
    """Gaps between cells are stored, not their numbers, since a box's then pack to nothing."""
    for time, increment in increments.items():
        for variable, (cells, amounts) in increment.patches.items():
            part = parts.create_group(str(len(parts)))  # a variable's name may be any text
            part.attrs.update(time=time, variable=variable)
            for name, values in (("gaps", np.diff(cells, prepend=0)), ("amounts", amounts)):
                part.create_dataset(name, data=values, compression=4, shuffle=True, fletcher32=True)


@lru_cache(maxsize=1)  # members' runs of one change follow one another
def _read(path: Path) -> Mapping[float, Increment]:
    with intact(path), hdf5_file(path) as file:
        if "layout" not in file.attrs:
            return read_patches(file)
        layout = file.attrs["layout"]
    return _on_grid(layout, read_vector(path, Leader()).own)


def _layout(controls: Controls) -> str:
    """Where each group of cells or blocks lies, as JSON."""
    return json.dumps(
        [
            {
                "variable": group.variable,
                "time": group.when,
                "grid": group.grid,
                "region": group.corners.tolist(),
                "block_size": isinstance(group.basis, Blocks) and group.basis.size,
            }
            for group in controls.groups
        ]
    )


def _on_grid(layout: str, values: Array) -> dict[float, Increment]:
    increments: dict[float, Increment] = {}
    for group in json.loads(layout):
        corners, time = np.array(group["region"]), float(group["time"])
        blocks = Blocks(tuple(corners[1] - corners[0]), tuple(group["block_size"]))
        own, values = np.split(values, [len(blocks)])
        field = np.zeros(group["grid"])
        field[window_of(corners)] = blocks.spread(own)
        increments[time] = increments.get(time, NOMINAL) + Increment.of({group["variable"]: field})
    return {time: each for time, each in sorted(increments.items()) if each.patches}
