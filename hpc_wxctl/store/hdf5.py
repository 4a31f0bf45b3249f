"""Writing HDF5 so that a full disk gives a clear error, from one rank or from all together."""

from __future__ import annotations

import io
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from hpc_wxctl.core.atomic import cannot_write
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.store.lock import why_no_locks


def why_one_writer(ranks: Ranks, folder: Path) -> str | None:
    """The seam between the two installs: what keeps the ranks from writing one file together."""
    if not h5py.get_config().mpi:
        return "h5py is serial"
    hosts = ranks.gather(socket.gethostname())
    first_of_node = hosts.index(hosts[ranks.rank]) == ranks.rank
    return next(filter(None, ranks.gather(why_no_locks(folder) if first_of_node else None)), None)


@contextmanager
def in_memory(path: Path) -> Iterator[h5py.File]:
    """A new file that reaches the disk only once it is whole, as HDF5 may crash on a full one."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        yield file
    path.write_bytes(image.getbuffer())


@contextmanager
def shared_file(path: Path, ranks: Ranks) -> Iterator[h5py.File]:
    """A file that is laid out already, opened by all ranks together with parallel HDF5.

    If the block raises a `WxctlError`, it must do so on every rank.
    """
    with ranks.together(), writing(path):
        path.open("r+b").close()  # fail here, together, rather than inside a collective call
        for litter in path.parent.glob(f"{path.name}*.lock*") if ranks.rank == 0 else ():
            litter.unlink(missing_ok=True)  # Open MPI's, from a killed job
    with ranks.together(), writing(path), beside(path):
        file = h5py.File(path.name, "r+", libver="earliest", driver="mpio", comm=ranks.comm)
    failure = None
    try:
        yield file
    except WxctlError as error:  # any other is a bug on one rank, and a collective close would hang
        failure = error
    ranks.gather(None)  # wait asleep, not in the close
    with ranks.together(), writing(path), beside(path):
        file.close()
    if failure:
        raise failure


def allocate(file: h5py.File, name: str, shape: tuple[int, ...], prefill: bool = False) -> None:
    """A dataset whose place in the file is fixed, so that writing it changes no metadata."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_value(np.array(np.nan))
    layout.set_fill_time(h5py.h5d.FILL_TIME_ALLOC if prefill else h5py.h5d.FILL_TIME_NEVER)
    h5py.h5d.create(
        file.id, name.encode(), h5py.h5t.IEEE_F64LE, h5py.h5s.create_simple(shape), layout
    )


@contextmanager
def beside(path: Path) -> Iterator[None]:
    """MPI-IO gets a bare file name: MPICH misreads a colon in a path, and Open MPI a long one."""
    before = Path.cwd()
    os.chdir(path.parent)
    try:
        yield
    finally:
        os.chdir(before)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise cannot_write(path, error) from None
