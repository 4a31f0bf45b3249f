"""Dense Jacobians like a weather model's, of any size: rows that are localised and correlated."""

import math
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage, optimize

from hpc_wxctl.core.grid import Array
from hpc_wxctl.store.columns import VERSION, checksums

CONDITION = 1e3
SLAB_VALUES = 2**22


def nominal(outputs: int) -> Array:
    """Two storms in drizzle, in mm."""
    place = np.linspace(0, 1, outputs)
    east, west = (place - 0.7) / 0.12, (place - 0.3) / 0.1
    return 0.5 + 7 * np.exp(-(east**2)) + 6.5 * np.exp(-(west**2))


def slabs(controls: int, outputs: int, own: float) -> Iterator[Array]:
    """The (controls, outputs) matrix, a few controls at a time.

    Controls and outputs lie along one line, and a control's effect fades over a tenth of it. The
    effect is random but smooth from output to output, except for a share `own`, which is not.
    """
    random = np.random.default_rng(0)
    place, knots = np.linspace(0, 1, outputs), min(outputs, 100)
    smooth = ndimage.gaussian_filter1d(np.eye(knots), 2.0, axis=1)
    smooth = np.array([np.interp(place, np.linspace(0, 1, knots), row) for row in smooth])
    length = SLAB_VALUES // outputs
    for start in range(0, controls, length):
        here = (np.arange(start, min(start + length, controls)) + 0.5) / controls
        effect = random.standard_normal((len(here), knots)) @ smooth
        effect += own * random.standard_normal(effect.shape)
        yield effect / (1 + ((here[:, None] - place) / 0.1) ** 2)


def surface_slabs(controls: int, shape: tuple[int, int]) -> Iterator[Array]:
    """Likewise for a rough surface: a control's effect is smooth only over a cell or two."""
    random, length = np.random.default_rng(0), SLAB_VALUES // math.prod(shape)
    for start in range(0, controls, length):
        noise = random.standard_normal((min(length, controls - start), *shape))
        effect = ndimage.gaussian_filter(noise, (0, 1, 1), truncate=3) + 0.07 * noise
        yield effect.reshape(len(noise), -1)


def members(count: int, outputs: int) -> list[tuple[int, Array]]:
    """By how many outputs each member's storms are displaced, and its rain."""
    random = np.random.default_rng(1)
    shifts, sizes = random.integers(-5, 6, count), random.uniform(0.9, 1.1, count)
    return [(k, size * np.roll(nominal(outputs), k)) for k, size in zip(shifts, sizes, strict=True)]


def member_slabs(controls: int, outputs: int, count: int) -> Iterator[Array]:
    """Those members' matrices side by side. A control's strength varies by half between them."""
    random, shifts = np.random.default_rng(2), [shift for shift, _ in members(count, outputs)]
    for slab in slabs(controls, outputs, own_share(outputs)):
        for part in np.array_split(slab, count):
            yield np.hstack(
                [np.roll(part, k, axis=1) * random.normal(1, 0.5, (len(part), 1)) for k in shifts]
            )


def own_share(outputs: int = 100) -> float:
    """The `own` that gives a matrix of that many rows the condition number wanted."""

    def excess(log_own: float) -> float:
        return np.log(condition(next(slabs(5000, outputs, np.exp(log_own)))) / CONDITION)

    return float(np.exp(optimize.brentq(excess, -10, 0, xtol=1e-2)))


def condition(matrix: Array) -> float:
    squares = np.linalg.eigvalsh(matrix.T @ matrix)
    return float(np.sqrt(squares[-1] / squares[0]))


def write(path: Path, controls: int, rain: Array, parts: Iterator[Array]) -> None:
    """As a campaign would, with checksums, so that reading it costs what it does in use."""
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = VERSION
        file["nominal"] = rain
        file["lower"], file["upper"] = np.full(controls, -np.inf), np.full(controls, np.inf)
        matrix = file.create_dataset("jacobian", (controls, len(rain)), "f8")
        sums = file.create_dataset("checksum", (controls,), "u8")
        start = 0
        for slab in parts:
            where = np.arange(start, start + len(slab))
            matrix[start : start + len(slab)] = slab
            sums[start : start + len(slab)] = checksums(slab, where, VERSION)
            start += len(slab)
