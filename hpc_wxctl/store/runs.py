"""One run and its result, as `runs/KEY.h5`. docs/formats.md gives the layout.

Columns of cells and bases are too many for a file each, so they go into `jacobian.h5` instead.
"""

from __future__ import annotations

import io
import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.store.changes import read_patches
from hpc_wxctl.store.version import check_version

VERSION = 3  # a file of version 2 holds its own change and gradient
SEAL_BYTES = 512  # HDF5's user block, which holds a CRC of all that follows it


def write_run(
    path: Path, about: Mapping[str, Any], weights: Array | None = None, result: Result | None = None
) -> int:
    """Add these to the run's file, or to a new one. Returns the file's size."""
    image = io.BytesIO(_whole(path) or b"")
    # In memory, because HDF5 may crash on a full disk.
    options = {"mode": "r+"} if image.getvalue() else {"mode": "w", "userblock_size": SEAL_BYTES}
    with h5py.File(image, libver=("v110", "v110"), **options) as file:
        file.attrs.update(format_version=VERSION, about=json.dumps(about))
        if weights is not None and "weights" not in file:
            file["weights"] = weights
        if result:
            for stale in {"outputs", "diagnostics"} & set(file):
                del file[stale]
            file["outputs"], file.attrs["seconds"] = result.outputs, result.seconds
            for name, values in result.diagnostics.items():
                file[f"diagnostics/{name}"] = values
    body = image.getvalue()[SEAL_BYTES:]
    with replacing(path) as draft:
        draft.write_bytes(_seal(body) + body)
    return SEAL_BYTES + len(body)


def read_about(path: Path) -> dict[str, Any] | None:
    """What the index says of this run: its `request`, its `uses`, and how it `ended`."""
    with _opened(path) as file:
        if file is None:
            return None
        attributes = file.attrs
        about = json.loads(attributes["about"]) if "about" in attributes else _version_2(file, path)
        if "outputs" in file:
            about["ended"] = {"seconds": float(attributes["seconds"]), "bytes": path.stat().st_size}
        return about


def read_result(path: Path) -> Result | None:
    """Without any gradient. None if the file is absent or damaged."""
    with _opened(path) as file:
        if file is None or "outputs" not in file:
            return None
        diagnostics = {name: values[:] for name, values in file.get("diagnostics", {}).items()}
        return Result(file["outputs"][:], diagnostics, seconds=float(file.attrs["seconds"]))


def read_weights(path: Path) -> Array | None:
    with _opened(path) as file:
        return file["weights"][:] if file is not None and "weights" in file else None


def read_old_gradient(path: Path) -> dict[float, dict[str, Array]]:
    """By time and variable, from a file of version 2."""
    gradient: dict[float, dict[str, Array]] = {}
    with _opened(path) as file:
        for part in file.get("gradient", {}).values() if file is not None else ():
            fields = gradient.setdefault(float(part.attrs["time"]), {})
            fields[part.attrs["variable"]] = part["values"][:]
    return gradient


def _version_2(file: h5py.File, path: Path) -> dict[str, Any]:
    attributes = file.attrs
    about: dict[str, Any] = {"uses": json.loads(attributes["uses"])}
    if "increments" in file:
        about["request"] = {
            "change": path.name,
            "digests": list(Run(read_patches(file)).digests.items()),
            "model": attributes["model"],
            "member": attributes.get("member"),
            "until": float(attributes["until"]) if "until" in attributes else None,
            "gradient": json.loads(attributes["variables"]) if "weights" in file else None,
        }
    return about | ({"ended": {"failed": True}} if attributes["failed"] else {})


def _seal(body: bytes) -> bytes:
    return f"wxctl run, crc32 {zlib.crc32(body):08x}".encode().ljust(SEAL_BYTES)


def _whole(path: Path) -> bytes | None:
    """A file that fails its CRC counts as absent."""
    try:
        image = path.read_bytes()
    except FileNotFoundError:
        return None
    return image if image[:SEAL_BYTES] == _seal(image[SEAL_BYTES:]) else None


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File | None]:
    if not (image := _whole(path)):
        yield None
        return
    with h5py.File(io.BytesIO(image)) as file:
        check_version(path, file.attrs["format_version"], VERSION)
        yield file
