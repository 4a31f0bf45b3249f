"""Reading a Jacobian file: each rank takes its share of the columns, and checks it."""

from __future__ import annotations

import math
import mmap
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
import psutil
from numpy.typing import NDArray

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.store.parts import check_parts
from hpc_wxctl.store.version import check_version

VERSION = 4  # with `/directions`; else 3 with times and 2 without, and 1 had other checksums
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴/φ, odd, so multiplying by it loses nothing
CACHE_WORDS = 2**15
CGROUPS = Path("/sys/fs/cgroup")
SLAB_BYTES = 2**26  # one HDF5 transfer must stay below 2 GB
HEADROOM = 1.5  # a solver's memory, over its share of the matrix
NAMED = 5
# Without it, Linux refuses a private map that is larger than the memory.
NO_RESERVE = getattr(mmap, "MAP_NORESERVE", 0x4000 if sys.platform == "linux" else 0)


def is_jacobian_file(path: Path) -> bool:
    """Whether it is meant as one, going by its name or its first bytes."""
    return path.suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path)


def holds_jacobian(path: Path) -> bool:
    """Whether it is a readable HDF5 file with a `/jacobian`."""
    try:
        with hdf5_file(path) as file:
            return "jacobian" in file
    except OSError:
        return False


def hdf5_file(path: Path, mode: str = "r", **options: int) -> h5py.File:
    """Without HDF5's lock if that fails, as on some disks and while a job writes."""
    try:
        return h5py.File(path, mode, **options)  # must match any handle that the user has open
    except OSError:
        with suppress(ValueError):  # HDF5 before 1.10.7 has no such setting
            return h5py.File(path, mode, locking=False, **options)
        raise


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """A Jacobian file to read, by this rank alone."""
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    try:
        with hdf5_file(path) as file:
            version = file.attrs.get("format_version", 0)
            if not isinstance(version, int | np.integer):
                raise InputError(f"the format_version of {path} is not a whole number")
            check_version(path, int(version), VERSION)
            yield file
    except OSError as error:
        raise InputError(f"cannot read {path} as HDF5: {error}") from None


def rainfall_of(file: h5py.File) -> str:
    """What the outputs measure, if the file says. netCDF and MATLAB write their text as bytes."""
    said = "".join(np.ravel(file.attrs.get("rainfall", "")).astype(str)).strip()
    if said not in ("", "exact", "history"):
        raise InputError(f'the rainfall of {file.filename} is {said!r}, not "exact" or "history"')
    return said


def numbers(group: h5py.Group, name: str) -> h5py.Dataset:
    """A dataset of real numbers that must be there."""
    dataset = group.get(name)
    if not isinstance(dataset, h5py.Dataset):
        link = group.get(name, getlink=True) if name in group else None
        lost = f": it links to {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
        raise InputError(f"{group.file.filename} has no dataset /{name}{lost}")
    if dataset.dtype.kind not in "iuf" or dataset.shape is None:
        raise InputError(f"{dataset.name} in {group.file.filename} does not hold real numbers")
    for key, neutral in (("scale_factor", 1), ("add_offset", 0)):
        if np.any(dataset.attrs.get(key, neutral) != neutral):
            raise InputError(
                f"{dataset.name} in {group.file.filename} is packed with {key}; save it unpacked"
            )
    if name != "jacobian":  # which may have thousands of parts, so one rank checks it, once
        check_parts(dataset, hdf5_file)
    return dataset


def controls_in(file: h5py.File) -> int:
    """How many controls there are. With `/directions`, `/jacobian` has a row for each of those."""
    dataset = numbers(file, "directions" if is_factored(file) else "jacobian")
    if is_factored(file) and (dataset.ndim != 2 or not dataset.size):
        raise InputError(f"/directions in {file.filename} must have a row for each control")
    return int(dataset.shape[0])


def is_factored(file: h5py.File) -> bool:
    return file.attrs.get("format_version", 0) >= 4


def read_nominal(path: Path) -> tuple[Array, int]:
    """The nominal outputs, and the number of controls."""
    with opened(path) as file:
        shape, nominal = numbers(file, "jacobian").shape, np.ravel(numbers(file, "nominal")[()])
        controls = len(shape) == 2 and controls_in(file)
    if len(shape) != 2 or shape[1] != len(nominal) or 0 in shape:
        raise InputError(
            f"/jacobian in {path} has shape {shape}, but must be (controls, outputs), "
            f"and /nominal has {len(nominal):,} outputs"
        )
    for output in np.flatnonzero(~np.isfinite(nominal)):
        raise InputError(f"/nominal in {path} is NaN or infinite at output {output}")
    return nominal.astype(np.float64), controls


def read_share(ranks: Ranks, path: Path, without: Sequence[int] = ()) -> tuple[Array, float]:
    """This rank's (controls, outputs) block with zeros for `without`, and each rank's spare bytes.

    Plain doubles are mapped, so the system streams a share that is too large for the memory.
    """
    hosts = ranks.gather(socket.gethostname())
    memory = min(ranks.gather(available_bytes() / hosts.count(socket.gethostname())))
    with ranks.together():
        _, controls = read_nominal(path)
        share = ranks.share(controls)
        with opened(path) as file:
            dataset = file["directions" if is_factored(file) else "jacobian"]
            if ranks.rank == 0:
                check_parts(dataset, hdf5_file)
            needed = 8 * dataset.size / ranks.size
            mapped = _mapped(dataset, share, path)
            if mapped is None and HEADROOM * needed > memory:
                raise _too_large(path, 8 * dataset.size, memory)
            block = _copied(dataset, share) if mapped is None else mapped
            missing = _missing(file, block, share, path)
            unwritten = share.start + np.flatnonzero(_is_fill(dataset, block))
        mine = np.array([c for c in without if share.start <= c < share.stop], dtype=np.int64)
        block[mine - share.start] = 0
        with np.errstate(all="ignore"):
            broken = share.start + np.flatnonzero(~np.isfinite(np.einsum("co->c", block)))
    _refuse(ranks, np.setdiff1d(missing, mine), path, "missing; finish the jacobian stage first")
    _refuse(ranks, np.setdiff1d(unwritten, mine), path, "unwritten, with the file's fill value")
    _refuse(ranks, broken, path, "NaN or infinite")
    return block, max(memory - (needed if mapped is None else 0), 0) / 2


def checksums(columns: Array, controls: Indices, version: int) -> NDArray[np.uint64]:
    """One sum for each row of a (controls, outputs) block, tied to its place in the file.

    Every word has its own odd factor, so a torn, misplaced or unwritten column does not pass. Its
    high half is first folded into its low one, or two flipped signs would cancel. This costs a few
    products with the block, where a CRC would need a Python call for each of a million columns.
    """
    words = np.ascontiguousarray(columns, dtype="<f8").view("<u8")
    factors = np.cumprod(np.full(words.shape[1] + 1, GOLDEN))[1:]
    sums = (controls.astype(np.uint64) + 1) * GOLDEN
    length = max(1, CACHE_WORDS // words.shape[1])
    for start in range(0, len(words), length):
        slab = words[start : start + length]
        folded = slab ^ (slab >> np.uint64(32)) if version > 1 else slab
        sums[start : start + length] += np.einsum("co,o->c", folded, factors)
    return sums


def available_bytes() -> float:
    """What is free, or the limit that a scheduler or container has set if that is less."""
    return min([psutil.virtual_memory().available, *_memory_limits()])


def _memory_limits() -> list[int]:
    try:
        lines = Path("/proc/self/cgroup").read_text("utf-8", "surrogateescape").splitlines()
        files = []
        for _, controllers, name in (line.split(":", 2) for line in lines):
            group = Path(name.lstrip("/"))
            limit = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
            files += [CGROUPS / controllers / each / limit for each in (group, *group.parents)]
        texts = [file.read_text("ascii").strip() for file in files if file.exists()]
    except OSError:
        return []
    return [int(text) for text in texts if text.isdigit()]


def _mapped(dataset: h5py.Dataset, share: slice, path: Path) -> Array | None:
    offset, outputs = dataset.id.get_offset(), dataset.shape[1]
    plain = dataset.dtype == np.float64 and dataset.id.get_storage_size() == 8 * dataset.size
    if not plain or offset is None or offset % 8 or Path(dataset.file.filename) != path:
        return None
    count = (share.stop - share.start) * outputs
    if not count:
        return np.zeros((0, outputs))
    page, skip = divmod(offset + 8 * outputs * share.start, mmap.ALLOCATIONGRANULARITY)
    try:
        with path.open("rb") as file:
            pages = mmap.mmap(
                file.fileno(),
                skip + 8 * count,
                flags=mmap.MAP_PRIVATE | NO_RESERVE,
                offset=page * mmap.ALLOCATIONGRANULARITY,
            )
    except (OSError, ValueError):  # some file systems can't map
        return None
    return np.frombuffer(pages, np.float64, count, skip).reshape(-1, outputs)


def _copied(dataset: h5py.Dataset, share: slice) -> Array:
    block = np.empty((share.stop - share.start, dataset.shape[1]))
    length = max(1, SLAB_BYTES // (8 * block.shape[1]))
    for start in range(0, len(block), length):
        slab = block[start : start + length]
        dataset.read_direct(slab, np.s_[share.start + start : share.start + start + len(slab)])
    return block


def _missing(file: h5py.File, block: Array, share: slice, path: Path) -> Indices:
    controls = np.arange(share.start, share.stop)
    if is_factored(file):  # which is written whole or not at all
        if share.start == 0:
            _check_responses(file, path)
        return controls[:0]
    if "checksum" not in file or "format_version" not in file.attrs:
        if not file["jacobian"].id.get_storage_size() and not file["jacobian"].is_virtual:
            raise InputError(f"/jacobian in {path} was never written")
        return controls[:0]
    if numbers(file, "checksum").shape != file["jacobian"].shape[:1]:
        raise InputError(f"/checksum in {path} does not have one value for each control")
    version = file.attrs["format_version"]
    return controls[checksums(block, controls, version) != file["checksum"][share]]


def _check_responses(file: h5py.File, path: Path) -> None:
    responses, marks = file["jacobian"], numbers(file, "checksum")[:]
    sums = (checksums(responses[n : n + 1], np.array([n]), VERSION) for n in range(len(responses)))
    if file["directions"].shape[1] != len(responses) or not np.array_equal(
        np.hstack([*sums]), marks
    ):
        raise InputError(f"/jacobian in {path} is damaged, or does not belong to its /directions")


def _is_fill(dataset: h5py.Dataset, block: Array) -> Mask:
    """The columns that begin or end with a mark for no value, as netCDF leaves unwritten ones."""
    marks = [dataset.attrs.get(key, 0) for key in ("_FillValue", "missing_value")]
    marks = [np.ravel(each) for each in (dataset.fillvalue, *marks)]
    known = np.concatenate([each for each in marks if each.dtype.kind in "iuf"])
    return np.isin(block[:, 0], known[known != 0]) | np.isin(block[:, -1], known[known != 0])


def _refuse(ranks: Ranks, controls: Indices, path: Path, state: str) -> None:
    counts, firsts = zip(*ranks.gather((len(controls), controls[:NAMED])), strict=True)
    if count := sum(counts):
        named = ", ".join(map(str, np.concatenate(firsts)[:NAMED]))
        more = f" and {count - NAMED:,} more" if count > NAMED else ""
        subject = (
            f"columns of controls {named}{more} are"
            if count > 1
            else f"column of control {named} is"
        )
        raise InputError(f"in {path}, the {subject} {state}")


def _too_large(path: Path, size: int, memory: float) -> InputError:
    return InputError(
        f"/jacobian in {path} takes {size / 1e9:,.1f} GB, so it needs "
        f"{math.ceil(HEADROOM * size / memory):,} ranks with the {memory / 1e9:,.1f} GB that each "
        "has here. Add nodes, or store it as contiguous, uncompressed float64, which is streamed"
    )
