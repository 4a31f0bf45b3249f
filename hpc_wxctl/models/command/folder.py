"""A private copy of the user's folder. Nothing in it is a link, through which a run could write."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.limits import MIB

_CASE_FILE = re.compile(rb"""kind *= *["']command["']""", re.I)
_CAMPAIGN = {"campaign.json", "wxctl.log"}


def files_in(folder: Path, within: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Its files and folders, each before what it holds, but for our own cases and campaigns."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot read the folder {folder}: {error.strerror}") from None
    within |= {folder.resolve()}
    for path in paths:
        if path.is_file() and not _is_case_file(path):
            yield path
        elif path.is_dir() and path.resolve() not in within and not _is_campaign(path):
            yield path
            yield from files_in(path, within)


def _is_case_file(path: Path) -> bool:
    small = path.suffix == ".toml" and path.stat().st_size < MIB
    return small and bool(_CASE_FILE.search(path.read_bytes()))


def _is_campaign(folder: Path) -> bool:
    scratch = re.match(r"\.?wxctl-[0-9a-f]{10}-", folder.name)
    return bool(scratch) or any((folder / name).exists() for name in _CAMPAIGN)


def copy(sources: Mapping[Path, Path], folder: Path) -> None:
    """Put each source at its path within the folder, where it may be written."""
    for name, source in sources.items():
        if source.is_dir():
            (folder / name).mkdir(parents=True, exist_ok=True)
        else:
            shutil.copyfile(source, folder / name)
            (folder / name).chmod(source.stat().st_mode & 0o777 | 0o600)


class PrivateCopy:
    """Made once, and put back as it was before each run, so that large inputs are copied once."""

    def __init__(self, sources: Mapping[Path, Path], folder: Path) -> None:
        self._sources, self.folder = sources, folder
        self._stamps: dict[Path, tuple[int, int]] = {}

    def fresh(self) -> Path:
        self.folder.mkdir(exist_ok=True)
        kept = set()
        for root, folders, files in os.walk(self.folder):
            for path in (Path(root, name) for name in (*folders, *files)):
                name, is_folder = (
                    path.relative_to(self.folder),
                    path.is_dir() and not path.is_symlink(),
                )
                if name in self._sources and (is_folder or self._stamps.get(name) == _stamp(path)):
                    kept.add(name)
                elif is_folder:
                    shutil.rmtree(path)
                else:
                    path.unlink()
        missing = {name: source for name, source in self._sources.items() if name not in kept}
        copy(missing, self.folder)
        for name in missing:
            self.accept(name)
        return self.folder

    def accept(self, name: Path) -> None:
        """Keep a file as it now is. It is dated earlier, so that any write to it will show."""
        os.utime(self.folder / name, ns=(0, self._sources[name].stat().st_mtime_ns - 10**10))
        self._stamps[name] = _stamp(self.folder / name)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.lstat()
    return status.st_size, status.st_mtime_ns
