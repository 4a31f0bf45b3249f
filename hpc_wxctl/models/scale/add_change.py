"""Adds a change to SCALE-RM's restart tiles, in place. It needs only numpy and netCDF4.

    python add_change.py change.nc restart.pe*.nc

The change's variables are (z, y, x) over the whole domain without its halos, which are left as
they are. Each is added to the variable of its name, unless its attributes say otherwise.
"""

import sys
from contextlib import ExitStack
from typing import Any

import numpy as np
from netCDF4 import Dataset


def place(tile: Any, name: str) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Where the variable's interior lies in the tile, and where that lies in the domain."""
    inside, domain = [], []
    for axis in (tile[dimension] for dimension in tile[name].dimensions[:2]):
        low, high = map(int, axis.halo_global)
        first = int(axis.start_global) - 1 - low
        start, stop = max(first, 0), min(first + len(axis), int(axis.size_global) - low - high)
        inside.append(slice(start - first, stop - first))
        domain.append(slice(start, stop))
    if tile[name].dimensions[-1] == "zh":
        inside.append(slice(1, None))  # nothing passes through the ground
    return tuple(inside), tuple(domain)


def density_at(tiles: list[Any], name: str, shape: tuple[int, ...], periodic: str) -> Any:
    """On a face, the mean of its two cells; at the top or an open side, that of its one."""
    density = np.empty(shape)
    for tile in tiles:
        inside, domain = place(tile, "DENS")
        density[domain] = tile["DENS"][inside]
    for number, axis in enumerate(tiles[0][name].dimensions):
        if axis.endswith("h"):
            beyond = np.arange(shape[number]) + 1
            other = density.take(beyond, number, mode="wrap" if axis[0] in periodic else "clip")
            density = (density + other) / 2
    return density


def add(change: Any, tiles: list[Any]) -> None:
    """All amounts are worked out from the state as it was, before any is added."""
    additions = []
    for stored in (each for each in change.variables.values() if each.ndim == 3):
        name, amounts = stored.name, stored[:].transpose(1, 2, 0)
        if hasattr(stored, "times_density_adds_to"):
            name = stored.times_density_adds_to
            amounts = amounts * density_at(tiles, name, amounts.shape, change.periodic)
        additions.append((name, amounts, getattr(stored, "never_below", -np.inf)))
    for name, amounts, floor in additions:
        for tile in tiles:
            inside, domain = place(tile, name)
            old = tile[name][inside]
            new = old + amounts[domain].reshape(old.shape)
            tile[name][inside] = np.maximum(new, np.minimum(old, floor))


def main(change: str, *tiles: str) -> None:
    with ExitStack() as stack:
        files = [stack.enter_context(Dataset(change))]
        files += [stack.enter_context(Dataset(tile, "r+")) for tile in tiles]
        for file in files:
            file.set_auto_maskandscale(False)
        add(files[0], files[1:])


if __name__ == "__main__":
    main(*sys.argv[1:])
