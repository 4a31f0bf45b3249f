"""Longitude and latitude: where the cells of one grid lie on another, whatever their projections.

Places are unit vectors, so that neither the date line nor a pole is special.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from hpc_wxctl.core.grid import Array, Indices, Mask

EARTH_RADIUS = 6.371e6  # in metres
SAME_PLACE = 0.1  # of the spacing: degrees are often saved to three decimals
SINGLE_PRECISION = 5e-7  # of a longitude, in radians: 3 m
SAMPLES = 4  # along each side of a fine cell, when a coarse cell's mean is taken


def on_globe(lon: Array, lat: Array) -> Array:
    """Unit vectors, along a new last axis."""
    east, north = np.radians(np.broadcast_arrays(lon, lat))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def extent(lon: Array, lat: Array) -> str:
    """Such as "lon 135 to 135.5 and lat 34.2 to 34.8"."""
    east = lon.flat[0] + (lon - lon.flat[0] + 180) % 360 - 180
    return f"lon {east.min():g} to {east.max():g} and lat {lat.min():g} to {lat.max():g}"


def equal_area_plane(lon: Array, lat: Array) -> Callable[[Array, Array], Array]:
    """Lambert's azimuthal map about a grid's middle: from degrees to metres, on a new last axis."""
    east, north = (each[len(each) // 2, each.shape[1] // 2] for each in (lon, lat))
    axes = on_globe(np.array([east + 90, east, east]), np.array([0, north + 90, north]))

    def mapped(lon: Array, lat: Array) -> Array:
        along = on_globe(lon, lat) @ axes.T
        return EARTH_RADIUS * along[..., :2] * np.sqrt(2 / (1 + along[..., 2:]))

    return mapped


def nearest(points: Array, cells: Array) -> tuple[Indices, Mask]:
    """The flat number of the point nearest to each of a grid's cells, and whether it is there."""
    from scipy.spatial import KDTree

    tree = KDTree(points.reshape(-1, 3), balanced_tree=False, compact_nodes=False)
    distances, numbers = tree.query(cells)
    spacings = np.linalg.norm(_steps(cells, *np.indices(numbers.shape)), axis=-2)
    spacing = np.median(spacings[spacings > 0]) if spacings.any() else 0
    return numbers, distances <= max(SAME_PLACE * spacing, SINGLE_PRECISION)


def located(points: Array, cells: Array, numbers: Indices) -> tuple[Array, Array]:
    """Each cell's fractional (row, column) in a grid of points, from the slope at its nearest.

    The second array has the changes in those to the next row and the next column of cells.
    """
    index = np.unravel_index(numbers, points.shape[:2])
    inverse = np.linalg.pinv(_steps(points, *index))
    offsets = (inverse @ (cells - points[index])[..., None])[..., 0]
    positions = np.stack(index, -1).astype(float) + offsets
    return positions, inverse @ _steps(cells, *np.indices(numbers.shape))


def widths(steps: Array) -> Array:
    """How many points a typical cell spans, along y and along x."""
    return np.median(np.linalg.norm(steps, axis=-2), axis=(0, 1))


def interpolated(values: Array, positions: Array) -> Array:
    """Bilinear in the last two axes, and constant beyond the outermost points."""
    inside = positions.clip(0, np.array(values.shape[-2:]) - 1).round(4)
    (j, i), (down, across) = np.moveaxis(inside, -1, 0), np.moveaxis(inside % 1, -1, 0)
    corners = [
        rows * columns * values[..., row(j).astype(int), column(i).astype(int)]
        for row, rows in ((np.floor, 1 - down), (np.ceil, down))
        for column, columns in ((np.floor, 1 - across), (np.ceil, across))
    ]
    return np.sum(corners, axis=0)


def averaged(values: Array, positions: Array, steps: Array) -> Array:
    """The mean over each cell, from samples that are spread evenly through it."""
    counts = [SAMPLES * max(round(width), 1) for width in widths(steps)]
    last, total = np.array(values.shape[-2:]) - 1, np.zeros(())
    for offset in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        sample = np.rint(positions + steps @ offset).clip(0, last).astype(int)
        total = total + values[..., sample[..., 0], sample[..., 1]]
    return total / math.prod(counts)


def _steps(grid: Array, j: Indices, i: Indices) -> Array:
    """The vectors from some points to the next row and column, as (…, 3, 2); 0 along a slice."""
    steps = []
    for lines, own, other in ((grid, j, i), (grid.swapaxes(0, 1), i, j)):
        before, after = np.maximum(own - 1, 0), np.minimum(own + 1, len(lines) - 1)
        apart = np.maximum(after - before, 1)[..., None]
        steps.append((lines[after, other] - lines[before, other]) / apart)
    return np.stack(steps, -1)
