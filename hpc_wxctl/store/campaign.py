"""An output folder: where each thing is kept, and whose work it is."""

from __future__ import annotations

import json
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.errors import InputError, RunFailed, WxctlError
from hpc_wxctl.store.lock import holder, locked
from hpc_wxctl.store.version import FORMAT_VERSION, check_version

VERSION = 2  # of campaign.json, which stands for the whole folder
UNFINISHED = "Refinement is not finished; `wxctl run` goes on with it."  # a note on an answer


class Records:
    """The stages' results, as named arrays in `KEY.npz`. One that fails its CRC is absent."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def matching(self, pattern: str = "[!.]*") -> list[str]:
        return sorted(path.stem for path in self._folder.glob(f"{pattern}.npz"))

    def get(self, key: str) -> dict[str, Any] | None:
        """What was put under the key, with numbers and text as they were given."""
        path = self._folder / f"{key}.npz"
        try:
            with path.open("rb") as file, np.load(file) as stored:
                record = {name: stored[name] for name in stored.files}
            check_version(path, int(record.pop("format_version")))
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
            return None
        return {name: value if value.ndim else value.item() for name, value in record.items()}

    def put(self, key: str, /, **values: Any) -> None:
        with replacing(self._folder / f"{key}.npz") as draft:
            # The version comes last: an index that is cut short then loses it, and is noticed.
            np.savez(draft, **values, format_version=FORMAT_VERSION)


class Folder:
    """The files of one campaign."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.jacobian = path / "jacobian.h5"
        self.log = path / "wxctl.log"
        self.failures = path / "failures"
        self.runs = path / "runs"
        self.solves = Records(path / "solves")
        self._manifest = path / "campaign.json"
        self._progress = path / "progress.json"
        self._report = path / "report.html"
        self._lock = path / ".lock"

    @property
    def begun(self) -> bool:
        return self._manifest.is_file()

    @property
    def writer(self) -> str | None:
        """The job that is working here now, if any."""
        return holder(self._lock)

    @property
    def manifest(self) -> dict[str, Any]:
        """Says whose runs are here, and in which format. It is empty while there are none."""
        from hpc_wxctl.store.runs import read_result  # h5py may start MPI

        worked = self.begun and (
            self.jacobian.exists()
            or Records(self.runs).matching()
            or any(map(read_result, self.runs.glob("[!.]*.h5")))
        )
        return _read(self._manifest) if worked else {}

    @contextmanager
    def locked(self) -> Iterator[None]:
        with ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self._lock))
            except OSError as error:
                cause = "it is a file" if self.path.is_file() else error.strerror
                raise InputError(f"cannot use {self.path} as the output folder: {cause}") from None
            yield

    def claim(self, fingerprint: Mapping[str, str], **meaning: object) -> None:
        """Begin a campaign, or check that the one here has this model and these controls."""
        if earlier := self.manifest:
            self._refuse_changes(earlier["fingerprint"], fingerprint)
        elif self.jacobian.exists():
            raise InputError(
                f"{self.jacobian} is not part of a campaign, and would be overwritten. Choose "
                "another --out; to use that file, name it as `file` under [jacobian]"
            )
        else:
            _write(self._manifest, {"fingerprint": dict(fingerprint), **meaning}, VERSION)

    def mark_upgraded(self) -> None:
        _write(self._manifest, self.manifest | {"format_version": VERSION})

    def keep_failure(self, name: str, failure: RunFailed) -> str:
        """Add one failed attempt to the log of that run, and say what failed and where to look."""
        path = self.failures / f"{name}.log"
        with suppress(OSError):  # the cause matters more than its log
            path.parent.mkdir(exist_ok=True)
            with path.open("a", encoding="utf-8", errors="replace") as file:
                file.write(f"== {time.strftime('%F %T')}: {failure}\n{failure.log}\n")
        return f"{failure} (log: {path})"

    def publish(self, progress: Mapping[str, Any]) -> None:
        """Leave a note for `wxctl status`. It is never worth stopping for."""
        with suppress(WxctlError):
            _write(self._progress, {"progress": progress})

    def progress(self) -> dict[str, Any] | None:
        """The latest note, unless there is none that can be read."""
        with suppress(InputError, KeyError):
            return _read(self._progress)["progress"]
        return None

    def expect_report(self) -> None:
        """Remove the page of earlier results. Until the new one is there, the work is not done."""
        self.solves.put("report")
        with suppress(OSError):  # then drawing it will fail, and name the cause
            self._report.unlink(missing_ok=True)

    @property
    def lacks_report(self) -> bool:
        return self.solves.get("report") is not None and not self._report.is_file()

    def _refuse_changes(self, then: Mapping[str, str], now: Mapping[str, str]) -> None:
        changed = [name for name in {**then, **now} if then.get(name) != now.get(name)]
        if changed:
            more = f" and {len(changed) - 6} more" if len(changed) > 6 else ""
            raise InputError(
                f"{self.path} holds runs of another model or other controls. Changed since: "
                f"{', '.join(changed[:6])}{more}. Undo the change, or choose another --out"
            )


def _write(path: Path, content: Mapping[str, Any], version: int = FORMAT_VERSION) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps({"format_version": version, **content}, indent=1))


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        check_version(path, content["format_version"], VERSION)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    return content
