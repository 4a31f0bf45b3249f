"""Changing a netCDF state: in a copy of its own, or in one that serves run after run."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from netCDF4 import Dataset

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.netcdf import opened
from hpc_wxctl.models.program import by_hand

Changes = Mapping[str, Array]  # as `Atmosphere.for_file` gives them
Levels = Sequence[tuple[str, Array]]  # the lowest of some variables, in the order of writing
# An adapter's: from an open state and changes, each variable that they alter and its lowest levels.
# It may read a variable again once that has been given. Its module must stand alone.
Changed = Callable[[Any, Changes], Iterator[tuple[Any, Array]]]

_AS_SCRIPT = """

if __name__ == "__main__":  # python add_change.py change.nc STATE
    import sys

    from netCDF4 import Dataset

    with Dataset(sys.argv[1]) as given, Dataset(sys.argv[2], "r+") as file:
        given.set_auto_mask(False)
        file.set_auto_mask(False)
        for variable, values in changed(file, {n: v[:] for n, v in given.variables.items()}):
            variable[0, : len(values)] = values
"""


def add(path: Path, changed: Changed, changes: Changes, undo: Levels = ()) -> Levels:
    """Put back the levels in `undo`, make the changes, and return the levels that they replaced."""
    replaced: list[tuple[str, Array]] = []
    with Dataset(path, "r+") as file:
        file.set_auto_mask(False)
        for name, values in undo:
            file[name][0, : len(values)] = values
        for variable, values in changed(file, changes):
            replaced.insert(0, (variable.name, variable[0, : len(values)]))
            variable[0, : len(values)] = values
    return replaced


class WorkingState:
    """A process's copy of an initial state. A run rewrites only the levels that it changes."""

    def __init__(self, scratch: Path) -> None:
        self._path = scratch / "state.nc"
        self._owner = ""
        self._replaced: Levels = ()

    @staticmethod
    @cache
    def in_scratch(scratch: Path) -> WorkingState:
        """The one that a case and its members share."""
        return WorkingState(scratch)

    def holding(self, owner: str, source: Path, changed: Changed, changes: Changes) -> Path:
        if owner != self._owner:
            _copy_as_classic(source, self._path)
            self._replaced = ()
        self._owner = ""  # until it is whole again
        self._replaced, self._owner = add(self._path, changed, changes, self._replaced), owner
        return self._path


def _copy_as_classic(source: Path, path: Path) -> None:
    """Such a file is never compressed, and opens several times as fast."""
    with opened(source) as old, Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as new:
        new.set_fill_off()
        new.setncatts(vars(old))
        for name, each in old.dimensions.items():
            new.createDimension(name, None if each.isunlimited() else len(each))
        for name, each in old.variables.items():
            new.createVariable(name, each.dtype, each.dimensions).setncatts(vars(each))
        for name, each in old.variables.items():
            new[name][...] = each[...]


def write_for_later(folder: Path, changed: Changed, changes: Changes) -> None:
    """In a leg's folder by hand, its changes; and beside that folder, the script that adds them."""
    with replacing(folder / by_hand.CHANGE) as draft, Dataset(draft, "w") as file:
        for name, change in changes.items():
            axes = [f"{axis}_{name}" for axis in "zyx"]
            for axis, length in zip(axes, change.shape, strict=True):
                file.createDimension(axis, length)
            file.createVariable(name, "f8", axes, zlib=True)[:] = change
    source = Path(inspect.getfile(changed)).read_text("utf-8")
    by_hand.write(folder.parent / by_hand.ADDER, source + _AS_SCRIPT)
