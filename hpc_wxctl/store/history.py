"""The history: every run that a campaign has asked for, with its result, as `runs/KEY.h5`.

docs/formats.md gives the layout. Columns of cells and bases are too many for a file each, so their
part of the history is `jacobian.h5`.
"""

from __future__ import annotations

import io
import json
import zlib
from collections import UserDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.grid import Increment, Patch
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.store.version import check_version

VERSION = 2
SEAL_BYTES = 512  # HDF5's user block, which holds a CRC of all that follows it


class Use(NamedTuple):
    """Why a run was asked for, and when. The stage that asked knows what `details` mean."""

    order: int
    purpose: str
    details: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Entry:
    """A run, with its result once it has one."""

    request: Run | Path | None  # or the file that holds it; None if only its key is known
    uses: tuple[Use, ...] = ()
    result: Result | None = None
    failed: bool = False

    @property
    def run(self) -> Run | None:
        """Read anew each time, since increments may be as large as the state."""
        if not isinstance(self.request, Path):
            return self.request
        with h5py.File(io.BytesIO(self.request.read_bytes())) as file:
            return _read_request(file)

    @property
    def attempted(self) -> bool:
        return self.failed or self.result is not None


class History(UserDict[str, Entry]):
    """Entries by their runs' keys. A file that fails its CRC counts as absent."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.data = dict(entries(folder))

    def __setitem__(self, key: str, entry: Entry) -> None:
        path, run, image = self._folder / f"{key}.h5", entry.run, io.BytesIO()
        # In memory, because HDF5 may crash on a full disk.
        with h5py.File(image, "w", libver=("v110", "v110"), userblock_size=SEAL_BYTES) as file:
            uses = json.dumps([use._asdict() for use in entry.uses])
            file.attrs.update(format_version=VERSION, uses=uses, failed=int(entry.failed))
            if run:
                _write_request(file, run)
            if entry.result:
                _write_result(file, entry.result)
        body = image.getvalue()[SEAL_BYTES:]
        with replacing(path) as draft:
            draft.write_bytes(_seal(body) + body)
        self.data[key] = replace(entry, request=path if run else None)


def entries(folder: Path) -> Iterator[tuple[str, Entry]]:
    """Each whole file's key and entry. This is safe while a job writes."""
    for path in sorted(folder.glob("[!.]*.h5")):
        if entry := _read(path):
            yield path.stem, entry


def _seal(body: bytes) -> bytes:
    return f"wxctl run, crc32 {zlib.crc32(body):08x}".encode().ljust(SEAL_BYTES)


def _read(path: Path) -> Entry | None:
    image = path.read_bytes()
    if image[:SEAL_BYTES] != _seal(image[SEAL_BYTES:]):
        return None
    with h5py.File(io.BytesIO(image)) as file:
        check_version(path, file.attrs["format_version"], VERSION)
        return Entry(
            path if "increments" in file else None,
            tuple(Use(**use) for use in json.loads(file.attrs["uses"])),
            _read_result(file) if "outputs" in file else None,
            bool(file.attrs["failed"]),
        )


def _write_request(file: h5py.File, run: Run) -> None:
    """Gaps between cells are stored, not their numbers, since a box's then pack to nothing."""
    file.attrs.update(model=run.model, variables=json.dumps(run.variables))
    file.attrs.update({k: v for k in ("member", "until") if (v := getattr(run, k)) is not None})
    if run.weights is not None:
        file["weights"] = run.weights
    parts = file.create_group("increments")
    for time, increment in run.increments.items():
        for variable, (cells, amounts) in increment.patches.items():
            part = _add_part(parts, time, variable)
            for name, values in (("gaps", np.diff(cells, prepend=0)), ("amounts", amounts)):
                part.create_dataset(name, data=values, compression="gzip", shuffle=True)


def _read_request(file: h5py.File) -> Run:
    patches: dict[float, dict[str, Patch]] = {}
    for part in file["increments"].values():
        patch = Patch(np.cumsum(part["gaps"][:]), part["amounts"][:])
        patches.setdefault(float(part.attrs["time"]), {})[part.attrs["variable"]] = patch
    about = file.attrs
    return Run(
        {time: Increment(each) for time, each in patches.items()},
        about["model"],
        about.get("member"),
        float(about["until"]) if "until" in about else None,
        file["weights"][:] if "weights" in file else None,
        tuple(json.loads(about["variables"])),
    )


def _write_result(file: h5py.File, result: Result) -> None:
    file["outputs"], file.attrs["seconds"] = result.outputs, result.seconds
    for name, values in result.diagnostics.items():
        file[f"diagnostics/{name}"] = values
    for time, fields in (result.gradient or {}).items():
        for variable, values in fields.items():
            _add_part(file.require_group("gradient"), time, variable)["values"] = values


def _read_result(file: h5py.File) -> Result:
    gradient: dict[float, dict[str, Any]] = {}
    for part in file.get("gradient", {}).values():
        fields = gradient.setdefault(float(part.attrs["time"]), {})
        fields[part.attrs["variable"]] = part["values"][:]
    diagnostics = {name: values[:] for name, values in file.get("diagnostics", {}).items()}
    return Result(file["outputs"][:], diagnostics, gradient or None, float(file.attrs["seconds"]))


def _add_part(parts: h5py.Group, time: float, variable: str) -> h5py.Group:
    """Parts are numbered, because a variable's name may be any text."""
    part = parts.create_group(str(len(parts)))
    part.attrs.update(time=time, variable=variable)
    return part
