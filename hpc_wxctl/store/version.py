"""The format version that the campaign's own files carry."""

from pathlib import Path

from hpc_wxctl.errors import InputError

FORMAT_VERSION = 1  # a file whose layout has changed since has its own, beside its writer


def check_version(path: Path, found: int, newest: int = FORMAT_VERSION) -> None:
    """Refuse a file from a later release, rather than misread it."""
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, and this wxctl reads up to {newest}; upgrade it"
        )
