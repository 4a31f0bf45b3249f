"""Whole files or none: what a kill or a full disk interrupts never replaces what was there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpc_wxctl.core.errors import WxctlError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A name to write under, which becomes `path` once the block has ended well."""
    draft = path.with_name(f".draft-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            with draft.open("rb") as written:
                os.fsync(written.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


def cannot_write(path: Path, error: Exception) -> WxctlError:
    """The one message for a failed write."""
    number = getattr(error, "errno", None)
    cause = os.strerror(number) if number and number > 0 else error
    return WxctlError(f"cannot write {path}: {cause}. Finished work is kept; fix it and run again")
