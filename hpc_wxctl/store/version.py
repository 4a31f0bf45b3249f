"""What lets a later release know a stored thing again: format versions, and digests."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from hpc_wxctl.core.errors import InputError

FORMAT_VERSION = 1  # a file whose layout has changed since has its own, beside its writer


def check_version(path: Path, found: int, newest: int = FORMAT_VERSION) -> None:
    """Refuse a file from a later release, rather than misread it."""
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, and this wxctl reads up to {newest}; upgrade it"
        )


def digest(*values: object) -> str:
    """A key for arrays, numbers, text and lists of them, the same in every process and release."""
    hashed = hashlib.sha256()
    for part in _parts(values):
        hashed.update(part)
    return hashed.hexdigest()[:32]


def _parts(value: object) -> Iterator[bytes]:
    if isinstance(value, np.ndarray):
        yield f"{value.dtype.kind}{value.shape}".encode()
        yield value.tobytes()
    elif sparse.issparse(value):
        rows = sparse.csr_matrix(value)
        indices = (each.astype(np.int32) for each in (rows.indices, rows.indptr))
        yield from _parts((rows.shape, rows.data, *indices))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item)
        yield b";"
    else:
        yield f"{value},".encode()
