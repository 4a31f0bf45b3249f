"""Where a Jacobian's controls lie on the grid, rebuilt from the basis that its file records."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
from scipy import sparse

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.boxes import Blocks, Boxes, Shape, window_of
from hpc_wxctl.controls.group import Basis, Group
from hpc_wxctl.controls.patterns import Patterns
from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Field
from hpc_wxctl.store.columns import opened


def recorded_controls(path: Path, fields: Mapping[str, Field] | None) -> Controls | None:
    """The controls in the file's /basis, on these fields or else on numbered cells."""
    with opened(path) as file:
        if "basis" not in file:
            return None
        try:
            records = [file[f"basis/{number}"] for number in range(len(file["basis"]))]
            grids = {_variable(record): tuple(record["grid"][()]) for record in records}
            fields = fields or {name: _numbered(name, grid) for name, grid in grids.items()}
            controls = Controls(tuple(_group(record, fields) for record in records), fields)
            fits = all(fields[name].values.shape == grid for name, grid in grids.items())
        except (AttributeError, LookupError, TypeError, ValueError):
            fits = False
        if not fits or len(controls) != len(file["jacobian"]):
            raise InputError(f"/basis in {path} is damaged, or belongs to other results")
    return controls


def numbered_controls(count: int) -> Controls:
    """A row of cells of one variable, "control", for a Jacobian that says no more."""
    field = _numbered("control", (1, 1, count))
    grid = field.values.shape
    group = Group(field.name, grid, np.array([(0, 0, 0), grid]), field.values, Blocks(grid), 1.0)
    return Controls((group,), {field.name: field})


def _numbered(name: str, grid: Shape) -> Field:
    z, y, x = (np.arange(float(length)) for length in grid)
    return Field(name, np.zeros(grid), z, y, x, length_units="1")


def _variable(record: h5py.Group) -> str:
    return record["variable"][()].decode()


def _group(record: h5py.Group, fields: Mapping[str, Field]) -> Group:
    field, corners = fields[_variable(record)], record["region"][()]
    initial = field.values[window_of(corners)]
    basis = _basis(record, initial.shape)
    grid = field.values.shape
    return Group(field.name, grid, corners, initial, basis, 1.0, non_negative=field.non_negative)


def _basis(record: h5py.Group, shape: Shape) -> Basis:
    if "block_size" in record:
        return Blocks(shape, tuple(record["block_size"][()].tolist()))
    if "boxes" in record:
        return Boxes(shape, record["boxes"][()])
    parts = tuple(record[name][()] for name in ("amounts", "cells", "starts"))
    return Patterns(shape, sparse.csc_matrix(parts, shape=(math.prod(shape), len(parts[2]) - 1)))
