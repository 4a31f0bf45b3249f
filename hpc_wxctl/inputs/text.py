"""Opening a user's file, and its text in whatever encoding and line endings an editor gave it."""

import codecs
import functools
import hashlib
import logging
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.limits import MIB, TEXT_BYTES

log = logging.getLogger(__name__)

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western accents also decode as Japanese, but only to lone characters.
_JAPANESE = re.compile("[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]{2}")
_QUOTED_NON_ASCII = re.compile("^[^#!\"'\n]*[\"'][^#!\n]*[^\x00-\x7f]", re.MULTILINE)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


@functools.cache
def warn_once(message: str) -> None:
    """A problem is posed more than once: before any run, and again for each solve."""
    log.warning("%s", message)


def is_file(path: Path) -> bool:
    """Whether the file is there. A forbidden or overlong path is no error, but a no."""
    return os.path.isfile(path)  # noqa: PTH113


@contextmanager
def reading(path: Path, limit: float = float("inf")) -> Iterator[None]:
    """Check that `path` is a file of at most `limit` bytes, and name it in any OS error."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or device"
            raise InputError(f"{path} is {kind}, not a file")
        if status.st_size > limit:
            raise InputError(
                f"{path} is {status.st_size / MIB:,.0f} MiB, "
                f"above the limit of {limit / MIB:,.0f} MiB for this kind of file"
            )
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def file_digest(path: Path) -> str:
    """The file's SHA-256, by which a campaign notices that an input has changed."""
    digest = hashlib.sha256()
    with reading(path), path.open("rb") as file:
        while block := file.read(MIB):
            digest.update(block)
    return digest.hexdigest()


def read_text(path: Path, limit: int = TEXT_BYTES) -> str:
    """The file's text, with no byte-order mark and each line ended by a line feed."""
    with reading(path, limit):
        data = path.read_bytes()
    try:
        text, guess = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} begins as {error.encoding} but is broken at byte {error.start}; "
            "save it again as UTF-8"
        ) from None
    text = re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a\x00"))
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path} is not a text file: line {line} holds the byte {found[0]!r}")
    if guess and (found := _QUOTED_NON_ASCII.search(text)):
        line = text.count("\n", 0, found.start()) + 1
        log.warning("%s, line %d: read as %s; if that is wrong, save as UTF-8", path, line, guess)
    return text


def _decode(data: bytes) -> tuple[str, str | None]:
    """The text, and its code page if that had to be guessed."""
    if encoding := _marked_encoding(data):
        return data.decode(encoding), None
    with suppress(UnicodeDecodeError):
        return data.decode("iso2022_jp" if b"\x1b$" in data else "utf-8"), None
    for encoding in ("euc_jp", "cp932"):
        with suppress(UnicodeDecodeError):
            if _JAPANESE.search(text := data.decode(encoding)):
                return text, encoding
    return "".join(map(_western, data.splitlines(keepends=True))), "cp1252"


def _western(line: bytes) -> str:
    """A pasted line spoils no other, and any code page keeps its ASCII: every key and number."""
    with suppress(UnicodeDecodeError):
        return line.decode()
    return line.decode("cp1252", errors="replace")


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or else UTF-16's zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 4 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 4 > odd.count(0):
        return "utf-16-be"
    return None
