"""HDF5 datasets whose values lie in parts. HDF5 gives zeros for a part that it can't find."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.text import is_file, warn_once

Opener = Callable[[Path], h5py.File]


def check_parts(dataset: h5py.Dataset, open_file: Opener, depth: int = 0) -> None:
    """Refuse a dataset that has lost a part, and warn of one that is only partly written."""
    label, held = f"{dataset.name} in {dataset.file.filename}", dataset.size
    if depth > limits.NESTING:
        raise InputError(f"{label} is a virtual dataset that is made of itself")
    if dataset.is_virtual:
        layout = dataset.id.get_create_plist()
        sources = range(layout.get_virtual_count())
        held = sum(_held(dataset, layout, n, open_file, depth) for n in sources)
    elif dataset.external:
        room = sum(
            min(size, Path(name).stat().st_size - start) if is_file(Path(name)) else size
            for name, start, size in dataset.external  # HDF5 itself objects to one that is gone
        )
        if room < dataset.size * dataset.dtype.itemsize:
            names = ", ".join(name for name, *_ in dataset.external)
            raise InputError(f"{label} is stored in {names}, which is cut short")
    elif depth and dataset.size and not dataset.id.get_storage_size():
        raise InputError(f"{label} was never written")
    elif dataset.chunks and "checksum" not in dataset.file and dataset.id.get_storage_size():
        chunks = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        held = dataset.size * dataset.id.get_num_chunks() // chunks
    if held < dataset.size:
        warn_once(
            f"{1 - held / dataset.size:.1%} of {label} was never written, "
            f"and is read as {dataset.fillvalue:g}"
        )


def _held(dataset: h5py.Dataset, layout: Any, n: int, open_file: Opener, depth: int) -> int:
    """How many values a virtual dataset's nth source gives it."""
    own = Path(dataset.file.filename)
    name, inner = layout.get_virtual_filename(n), layout.get_virtual_dsetname(n)
    if "%b" in name + inner:  # numbered sources, as many as are there
        return dataset.size
    name, inner = name.replace("%%", "%"), inner.replace("%%", "%")
    lost = f"{dataset.name} in {own} takes a part from {inner} in {name}"
    path = own if name == "." else _found(Path(name), own)
    if path is None:
        raise InputError(f"{lost}, but that file is missing")
    try:
        with open_file(path) as file:
            if not isinstance(source := file.get(inner), h5py.Dataset):
                raise InputError(f"{lost}, but that file has no such dataset")
            check_parts(source, open_file, depth + 1)
            size = source.size
    except OSError as error:
        raise InputError(f"{lost}, but that file can't be read: {error}") from None
    try:
        wanted = layout.get_virtual_vspace(n).get_select_npoints()
    except (RuntimeError, ValueError):  # a selection with no end
        return size
    if size < wanted:
        raise InputError(f"{lost}, but that has {size:,} of its {wanted:,} values")
    return wanted


def _found(name: Path, own: Path) -> Path | None:
    """The source, from the places where HDF5 looks, in its order."""
    relative = Path(name.name) if name.is_absolute() else name
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [
        *map(Path, filter(None, prefixes.split(":"))),
        own.parent,
        Path(),
        own.resolve().parent,
    ]
    places = [name] * name.is_absolute() + [folder / relative for folder in folders]
    return next(filter(is_file, places), None)
