"""Writing `jacobian.h5` so that it survives `kill -9`.

The file is laid out whole under another name before any column arrives. From then on only raw data
changes, never HDF5's metadata, and each column counts once its checksum is beside it.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.parallel.ranks import ALONE, Ranks
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.store.columns import VERSION, checksums, hdf5_file
from hpc_wxctl.store.hdf5 import allocate, beside, shared_file, why_one_writer, writing
from hpc_wxctl.store.space import KEYS, space_parts, write_space, write_surface
from hpc_wxctl.store.vectors import fill
from hpc_wxctl.store.version import check_version, digest

UNWRITTEN, GAVE_UP = 0, 1  # in place of a checksum
PREFILL_BYTES = 1 << 28  # a larger file is left sparse, so that creating it takes no time
SLAB_BYTES = 1 << 25
HEADER_BYTES = 1 << 15


class State(IntEnum):
    MISSING = 0
    DONE = 1
    FAILED = 2


class Census(NamedTuple):
    columns: int
    done: int
    failed: int
    seconds: float  # inside the model


def create(
    path: Path,
    basis: Controls,
    nominal: Array,
    columns: Array | h5py.Dataset | None = None,
    surface: Surface | None = None,
    about: Mapping[str, str] | None = None,
    directions: Spread | None = None,
) -> None:
    """Lay the file out, with all of its `columns` if they are known already.

    With `directions` over the controls, the columns are the responses to those.
    """
    controls = directions.width if directions else len(basis)
    size = 8 * (controls + 1) * (nominal.size + 7) + HEADER_BYTES  # 7: a value for each control
    size += 8 * len(basis) * controls * bool(directions)
    if size > (free := shutil.disk_usage(path.parent).free):
        raise WxctlError(
            f"{path} needs {size / 1e6:,.1f} MB, and its disk has {free / 1e6:,.1f} free"
        )
    version = VERSION if directions else 3 if basis.named_times else 2
    with replacing(path) as draft:
        with writing(path), h5py.File(draft, "w", libver="earliest") as file:
            file.attrs.update(about or {}, format_version=version)
            file["nominal"] = nominal
            if surface:
                write_surface(file, surface)
            for name, values in basis.record().items():
                file[f"basis/{name}"] = values
            if directions:
                allocate(file, "directions", (len(basis), controls))
            if basis.named_times:
                file["time"] = np.concatenate([np.full(len(g), g.when) for g in basis.groups])
            allocate(file, "jacobian", (controls, nominal.size), prefill=size <= PREFILL_BYTES)
            file["checksum"] = np.full(controls, UNWRITTEN, dtype="<u8")
            file["seconds"] = np.zeros(controls)
            _put_space(file, basis.space())
            if columns is not None:
                for slab in _slabs(slice(0, controls), nominal.size):
                    file["jacobian"][slab] = block = np.asarray(columns[slab], dtype=np.float64)
                    file["checksum"][slab] = checksums(
                        block, np.arange(slab.start, slab.stop), VERSION
                    )
        if directions:
            fill(draft, "directions", directions)


def restate(path: Path, space: Space) -> None:
    """Bring the file's bounds and weights up to date, in a copy, since that changes metadata."""
    with _reading(path) as file:
        if file.attrs["space_digest"] == digest(space_parts(space)):
            return
    with replacing(path) as draft, writing(path):
        shutil.copyfile(path, draft)
        with h5py.File(draft, "r+", libver="earliest") as file:
            for name in set(file) & {*KEYS, "space"}:
                del file[name]
            _put_space(file, space)


class Writer:
    """Writes columns one at a time, with no word to any other rank."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self._path, self._file = path, file
        self._jacobian, self._checksum = file["jacobian"], file["checksum"]
        self._seconds, self._version = file["seconds"], file.attrs["format_version"]
        self._shared = file.driver == "mpio"  # even asking this is collective, so ask once

    def write(self, control: int, column: Array, seconds: float) -> None:
        [checksum] = checksums(column[None], np.array([control]), self._version)
        self._put(control, column, seconds, checksum)

    def give_up(self, control: int) -> None:
        """Mark a column that kept failing, so that no reader takes it for zero."""
        self._put(control, np.full(self._jacobian.shape[1], np.nan), 0.0, GAVE_UP)

    def _put(self, control: int, column: Array, seconds: float, checksum: int) -> None:
        with writing(self._path):
            self._jacobian[control] = column
            self._seconds[control] = seconds
            self._checksum[control] = checksum
            if not self._shared:
                self._file.flush()  # MPI-IO has no buffer, and there a flush would be collective
            elif self._jacobian[control].tobytes() != column.tobytes():
                raise OSError("a column did not arrive; is the disk full?")  # Open MPI won't say


@contextmanager
def writer(path: Path, ranks: Ranks) -> Iterator[Writer | None]:
    """Entered by all ranks. Without parallel HDF5, or locks, only rank 0 gets a writer."""
    if not why_one_writer(ranks, path.parent) and ranks.comm is not None:
        with shared_file(path, ranks) as file:
            yield Writer(path, file)
        return
    with ranks.together(), writing(path), beside(path):
        file = _unbuffered(path.name) if ranks.rank == 0 else None
    yield None if file is None else Writer(path, file)
    with ranks.together(), writing(path):
        if file is not None:
            file.close()


def survey(ranks: Ranks, path: Path) -> NDArray[np.uint8]:
    """The `State` of every column. Each rank checks its share against the checksums."""
    with ranks.together(), _reading(path) as file:
        controls, outputs = file["jacobian"].shape
        states = [_states(file, slab) for slab in _slabs(ranks.share(controls), outputs)]
    return np.concatenate([state for share in ranks.gather(states) for state in share])


def is_whole(path: Path) -> bool:
    """Whether every column is there, and passes its checksum."""
    with suppress(InputError):
        return bool((survey(ALONE, path) == State.DONE).all())
    return False


def census(path: Path) -> Census:
    """A count by the marks alone. Safe while a job is writing."""
    with _reading(path) as file:
        marks, seconds = file["checksum"][:], file["seconds"][:]
    done, failed = np.count_nonzero(marks > GAVE_UP), np.count_nonzero(marks == GAVE_UP)
    return Census(marks.size, int(done), int(failed), float(seconds.sum()))


def _unbuffered(name: str) -> h5py.File:
    """HDF5 crashes on closing a file whose buffer a full disk keeps it from emptying."""
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(0)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    access.set_fclose_degree(h5py.h5f.CLOSE_STRONG)
    return h5py.File(h5py.h5f.open(os.fsencode(name), h5py.h5f.ACC_RDWR, access))


def _put_space(file: h5py.File, space: Space) -> None:
    write_space(file, space, 1 if "directions" in file else len(file["jacobian"]))
    file.attrs["space_digest"] = digest(space_parts(space))


def _states(file: h5py.File, slab: slice) -> NDArray[np.uint8]:
    marks = file["checksum"][slab]
    states = np.where(marks == GAVE_UP, State.FAILED, State.MISSING).astype(np.uint8)
    if (marks > GAVE_UP).any():
        controls, version = np.arange(slab.start, slab.stop), file.attrs["format_version"]
        states[marks == checksums(file["jacobian"][slab], controls, version)] = State.DONE
    return states


def _slabs(part: slice, outputs: int) -> Iterator[slice]:
    step = max(1, SLAB_BYTES // (8 * outputs))
    for start in range(part.start, part.stop, step):
        yield slice(start, min(start + step, part.stop))


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with hdf5_file(path) as file:
            check_version(path, file.attrs["format_version"], VERSION)
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        if number := getattr(error, "errno", None):  # the system's refusal, not the file's fault
            raise InputError(f"cannot read {path}: {os.strerror(number)}") from None
        raise InputError(f"{path} is damaged ({error}); move it away to start anew") from None
