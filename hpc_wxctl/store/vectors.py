"""Files with one value for each control, whose shares are written and read by their owners."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.parallel.spread import Spread, on_shares, slabs
from hpc_wxctl.store.columns import GOLDEN, hdf5_file
from hpc_wxctl.store.hdf5 import allocate, in_memory, shared_file, why_one_writer, writing
from hpc_wxctl.store.version import FORMAT_VERSION, check_version

VALUES = "values"
OPEN_FILES = 200  # at once, which is well within the usual limit of a process


def checksum(vector: Spread) -> str:
    """A sum over all controls, which is the same however they are shared out."""
    return on_shares(vector.owners, _checksum, vector)


def write_vector(path: Path, vector: Spread, length: int, about: Mapping[str, str]) -> None:
    """Write the whole file or nothing. `about` must hold the vector's `checksum`."""
    attributes = {"format_version": FORMAT_VERSION, **about}
    with replacing(path) as draft:
        if vector.owners.size == 1:
            with in_memory(draft) as file:
                file.attrs.update(attributes)
                file[VALUES] = vector.own
            return
        with writing(path), h5py.File(draft, "w", libver="earliest") as file:
            file.attrs.update(attributes)
            allocate(file, VALUES, (length,))
        fill(draft, VALUES, vector)


def fill(path: Path, name: str, vectors: Spread) -> None:
    """Have each rank write its share of a dataset that is laid out already."""
    on_shares(vectors.owners, _fill, path.absolute(), name, vectors)


def read_vector(path: Path, owners: Leader) -> Spread:
    return Spread(owners, _read_one, path.absolute())


def read_vectors(paths: Sequence[Path], owners: Leader, combinations: Array) -> Spread:
    """V·combinations, where the columns of V are these files. V is never held whole."""
    return Spread(owners, _read, [path.absolute() for path in paths], combinations)


@contextmanager
def intact(path: Path) -> Iterator[None]:
    """Name the file if reading it fails."""
    try:
        yield
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}); remove it and run again") from None


def _fill(ranks: Ranks, path: Path, name: str, share: Array) -> None:
    """Without parallel HDF5, the ranks take turns."""

    def write(file: h5py.File) -> None:
        dataset = file[name]
        first = ranks.share(len(dataset)).start
        for slab in slabs(len(share), share[:1].size):
            place = slice(first + slab.start, first + slab.stop)
            dataset[place] = share[slab]
            if not np.array_equal(dataset[place], share[slab]):  # Open MPI would not say so
                raise OSError("some values did not arrive; is the disk full?")

    if ranks.size > 1 and not why_one_writer(ranks, path.parent):
        with shared_file(path, ranks) as file, ranks.together(), writing(path):
            return write(file)
    for turn in range(ranks.size):
        with ranks.together(), writing(path):
            if turn == ranks.rank:
                with hdf5_file(path, "r+") as file:
                    write(file)
    return None


def _read_one(ranks: Ranks, path: Path) -> Array:
    return _read(ranks, [path], np.ones((1, 1))).ravel()


def _read(ranks: Ranks, paths: list[Path], combinations: Array) -> Array:
    sums, marks, block = np.zeros(len(paths), dtype=np.uint64), [], None
    for first in range(0, len(paths), OPEN_FILES):
        some = slice(first, first + OPEN_FILES)
        with ranks.together(), ExitStack() as stack:
            datasets = [_opened(path, stack) for path in paths[some]]
            marks += [dataset.file.attrs["checksum"] for dataset in datasets]
            share = ranks.share(len(datasets[0]))
            if block is None:
                block = np.zeros((share.stop - share.start, combinations.shape[1]))
            for slab in slabs(len(block), len(datasets)):
                start, stop = share.start + slab.start, share.start + slab.stop
                values = np.empty((len(datasets), stop - start))
                for path, dataset, row in zip(paths[some], datasets, values, strict=True):
                    with intact(path):
                        row[:] = dataset[start:stop]
                sums[some] += _sums(values, start)
                block[slab] += values.T @ combinations[some]
    sums = ranks.reduce(sums, np.add)
    for path, found, mark in zip(paths, sums, marks, strict=True):
        with intact(path):
            if f"{found:016x}" != mark:
                raise ValueError("wrong checksum")
    assert block is not None
    return block


def _opened(path: Path, stack: ExitStack) -> h5py.Dataset:
    with intact(path):
        file = stack.enter_context(hdf5_file(path))
        check_version(path, file.attrs["format_version"])
        return file[VALUES]


def _checksum(ranks: Ranks, share: Array) -> str:
    first, total = sum(ranks.gather(len(share))[: ranks.rank]), np.zeros(1, dtype=np.uint64)
    for slab in slabs(len(share), 16):
        total += _sums(share[None, slab], first + slab.start)
    return f"{ranks.reduce(total, np.add)[0]:016x}"


def _sums(values: Array, first: int) -> NDArray[np.uint64]:
    """Σ fold(word j)·(fold(fold(j·g)·g) | 1) modulo 2⁶⁴ along each row, with j from `first` + 1."""
    fold: Callable = lambda words: words ^ (words >> np.uint64(32))  # noqa: E731
    places = np.arange(first + 1, first + 1 + values.shape[1], dtype=np.uint64)
    factors = fold(fold(places * GOLDEN) * GOLDEN) | np.uint64(1)
    return np.einsum("vc,c->v", fold(np.ascontiguousarray(values, "<f8").view("<u8")), factors)
