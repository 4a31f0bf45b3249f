"""The bounds, weights, basis and surface that a Jacobian file may hold beside its matrix."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np
from scipy import sparse

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.store.columns import controls_in, is_factored, numbers, opened

KEYS = ("lower", "upper", "measure", "scale")
SURFACE_ARRAYS = ("y", "x", "lon", "lat", "starts")
SURFACE_WORDS = ("units", "length_units", "name", "meaning")
CSR_PARTS = ("data", "indices", "indptr")


def space_parts(space: Space) -> list[object]:
    """All that defines it, for a digest."""
    return [*(getattr(space, key) for key in KEYS), space.basis]


def write_space(file: h5py.File, space: Space, controls: int) -> None:
    """With a basis, the arrays are by entry and lie in /space; the controls are unbounded."""
    group, length = file, controls
    if space.basis is not None:
        file["lower"], file["upper"] = np.full(controls, -np.inf), np.full(controls, np.inf)
        group, length = file.create_group("space"), space.basis.shape[0]
        group.attrs["shape"] = space.basis.shape
        for part in CSR_PARTS:
            group[part] = getattr(space.basis, part)
    for key in KEYS:
        group[key] = np.full(np.shape(values := getattr(space, key)) or length, values, np.float64)


def read_space(path: Path) -> Space:
    """What the file says; whatever it leaves out is unbounded and unweighted."""
    with opened(path) as file:
        group, basis, length = file, None, controls_in(file)
        if "space" in file:
            group, basis = file["space"], _basis(file, path)
            length = basis.shape[0]
        arrays = {}
        for key in filter(group.__contains__, KEYS):
            values = np.ravel(numbers(group, key)[()]).astype(np.float64)
            if len(values) != length and not (len(values) == 1 and "directions" in file):
                raise InputError(
                    f"{group[key].name} in {path} has shape {group[key].shape}, not ({length},)"
                )
            arrays[key] = float(values[0]) if (values == values[0]).all() else values
    return Space(**arrays, basis=basis)


def write_surface(parent: h5py.Group, surface: Surface, key: str = "surface") -> None:
    """Any named outputs lie inside it, numbered from 1."""
    group = parent.create_group(key)
    group.attrs.update({each: getattr(surface, each) for each in SURFACE_WORDS})
    for name in SURFACE_ARRAYS:
        if getattr(surface, name) is not None:
            group[name] = getattr(surface, name)
    for number, block in enumerate(surface.others, 1):
        write_surface(group, block, f"outputs/{number}")


def read_surface(path: Path) -> Surface:
    """Where the outputs lie. If the file does not say, they are numbered along a line."""
    with opened(path) as file:
        outputs, group = numbers(file, "nominal").size, file.get("surface")
        if not isinstance(group, h5py.Group) or not {"y", "x"} <= set(group):
            return Surface.of_length(outputs)
        surface = _surface(group)
    if surface.length != outputs:
        raise InputError(f"/surface in {path} does not have the {outputs:,} outputs of /nominal")
    return surface


def _surface(group: h5py.Group) -> Surface:
    arrays = {name: numbers(group, name)[()] for name in SURFACE_ARRAYS if name in group}
    words = {key: group.attrs[key] for key in SURFACE_WORDS if key in group.attrs}
    others = (group[f"outputs/{n + 1}"] for n in range(len(group.get("outputs", ()))))
    return Surface(**arrays, **words, others=tuple(map(_surface, others)))


def is_estimate(path: Path) -> bool:
    """Whether a search estimated the columns. Older files show that only by their boxes.

    Factors from an adjoint count too, since the file does not say which rows were measured.
    """
    with opened(path) as file:
        return "estimated" in file.attrs or "basis/0/boxes" in file or is_factored(file)


def _basis(file: h5py.File, path: Path) -> sparse.csr_matrix:
    for key in ("lower", "upper"):
        if key in file and not np.isinf(numbers(file, key)[()]).all():
            raise InputError(
                f"{path} has a basis, so its bounds belong in /space/{key}, not /{key}"
            )
    parts = tuple(numbers(file, f"space/{part}")[()] for part in CSR_PARTS)
    try:
        basis = sparse.csr_matrix(parts, shape=tuple(file["space"].attrs["shape"]))
        basis.check_format()
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"/space in {path} is not a CSR matrix with a shape: {error}") from None
    return basis
