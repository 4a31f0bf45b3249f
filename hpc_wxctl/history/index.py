"""The history: every run that a campaign has asked for, why, and how it ended.

`index.jsonl` gains a line for each request and each end, so neither costs more in a long campaign.
Results and changes stay in their own files until they are needed. Each finished run's file repeats
what the index says of it, so a run that the index lacks is taken in again from its file.
"""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from hpc_wxctl.core.atomic import cannot_write
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.store import changes, runs
from hpc_wxctl.store.changes import StoredChange
from hpc_wxctl.store.version import FORMAT_VERSION, check_version

KEPT_BYTES = 2**26  # of the latest results, which stay in memory


class Use(NamedTuple):
    """Why a run was asked for, and when. The stage that asked knows what `details` mean."""

    order: int
    purpose: str
    details: Mapping[str, Any]


@dataclass(eq=False)
class Entry:
    """One run of the history."""

    history: History
    key: str
    request: Mapping[str, Any] | None = None  # None if only its key and result are known
    uses: list[Use] = field(default_factory=list)
    ended: Mapping[str, Any] = field(default_factory=dict)

    @property
    def done(self) -> bool:
        return "seconds" in self.ended

    @property
    def failed(self) -> bool:
        return "failed" in self.ended

    @property
    def has_ended(self) -> bool:
        return bool(self.ended)

    @property
    def seconds(self) -> float:
        """In the model."""
        return self.ended.get("seconds", 0.0)

    @property
    def member(self) -> str | None:
        return self.request["member"] if self.request else None

    @property
    def change(self) -> str:
        """A name that all the runs of one change share."""
        return json.dumps(self.request and sorted(self.request["digests"]))

    @property
    def result(self) -> Result | None:
        """Read from its file. A gradient has a file of its own."""
        return self.history.read_result(self) if self.done else None

    @property
    def run(self) -> Run | None:
        """Its change stays in its file until it is read."""
        if not (request := self.request):
            return None
        digests, variables = dict(request["digests"]), request["gradient"]
        change = StoredChange(self.history.folder / request["change"], digests) if digests else {}
        run = Run(change, request["model"], request["member"], request["until"])
        if variables is None:
            return run
        weights = runs.read_weights(self.history.path(self.key))
        return None if weights is None else replace(run, weights=weights, variables=(*variables,))


class History(Mapping[str, Entry]):
    """Entries by their runs' keys."""

    def __init__(self, folder: Path, read_only: bool = False) -> None:
        """With `read_only`, this is safe while a job writes."""
        self.folder, self._read_only = folder.absolute(), read_only
        self.touched: list[Entry] = []  # each entry, every time that there is news of it
        self._index, self._entries = self.folder / "index.jsonl", dict[str, Entry]()
        self._uses: dict[str, list[tuple[Use, str]]] = defaultdict(list)  # by purpose
        self._lookups: dict[str, dict[tuple, dict[tuple, list]]] = defaultdict(dict)
        self._results: dict[str, Result] = {}
        self._latest, self._line_ended = 0, True
        self._read_index()
        self._match_files()
        for uses in self._uses.values():
            uses.sort(key=lambda pair: pair[0].order)

    def __getitem__(self, key: str) -> Entry:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def path(self, key: str) -> Path:
        return self.folder / f"{key}.h5"

    def used_for(self, purpose: str, **details: Any) -> list[tuple[str, Mapping[str, Any]]]:
        """The key and details of every such use, in the order in which they were asked."""
        lookups, names = self._lookups[purpose], tuple(details)
        if names not in lookups:
            lookups[names] = defaultdict(list)
            for use, key in self._uses[purpose]:
                lookups[names][tuple(map(use.details.get, names))].append((key, use.details))
        return list(lookups[names].get(tuple(details.values()), ()))

    def ask(self, run: Run, purpose: str, **details: Any) -> str:
        """Enter a request, or one more use of a known run. Returns its key."""
        entry, news = self._entries.get(key := run.key), dict[str, Any]()
        if not entry or not entry.run:
            news["request"] = self._stored(run)
            if run.weights is not None:
                runs.write_run(self.path(key), news, run.weights)
        if not entry or (purpose, details) not in [use[1:] for use in entry.uses]:
            news["uses"] = [Use(self._latest + 1, purpose, details)._asdict()]
        if news:
            self.note(key, news)
        return key

    def stored(self, run: Run) -> Run:
        """The run with its change in a file, so that it is light to keep and to send."""
        return replace(run, increments=changes.store(run, self.folder / "changes"))

    def record(self, key: str, result: Result) -> None:
        entry = self._entries.get(key) or Entry(self, key)
        about = {"request": entry.request, "uses": [use._asdict() for use in entry.uses]}
        size = runs.write_run(self.path(key), about, result=result)
        self.note(key, {"ended": {"seconds": result.seconds, "bytes": size}})
        self._keep(key, result)

    def fail(self, key: str) -> None:
        self.note(key, {"ended": {"failed": True}})

    def note(self, key: str, news: Mapping[str, Any]) -> None:
        """Add a line to the index."""
        self._take_in(key, news)
        if self._read_only:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._index.open("a", encoding="utf-8") as file:
                first = [] if file.tell() else [{"format_version": FORMAT_VERSION}]
                lines = "".join(f"{json.dumps(each)}\n" for each in (*first, {"key": key, **news}))
                torn, self._line_ended = not self._line_ended, False
                file.write("\n" * torn + lines)
            self._line_ended = True
        except OSError as error:
            raise cannot_write(self._index, error) from None

    def read_result(self, entry: Entry) -> Result | None:
        """A run whose file proves to be damaged is taken for one that was never made."""
        if result := self._results.get(entry.key) or runs.read_result(self.path(entry.key)):
            self._keep(entry.key, result)
        else:
            self.note(entry.key, {"ended": {}})
        return result

    def _keep(self, key: str, result: Result) -> None:
        self._results.pop(key, None)
        self._results[key] = result
        size = result.outputs.nbytes + sum(each.nbytes for each in result.diagnostics.values())
        while len(self._results) > 1 + KEPT_BYTES // size:
            del self._results[next(iter(self._results))]

    def _stored(self, run: Run) -> dict[str, Any]:
        change = self.stored(run).increments
        path = change.path if isinstance(change, StoredChange) else None
        return {
            "change": path and os.path.relpath(path, self.folder),
            "digests": list(Run(change).digests.items()),
            "model": run.model,
            "member": run.member,
            "until": run.until,
            "gradient": None if run.weights is None else run.variables,
        }

    def _take_in(self, key: str, news: Mapping[str, Any]) -> None:
        entry = self._entries.get(key) or self._entries.setdefault(key, Entry(self, key))
        entry.request = news.get("request") or entry.request
        entry.ended = news.get("ended", entry.ended)
        for use in (Use(**each) for each in news.get("uses", ())):
            if use not in entry.uses:
                entry.uses.append(use)
                self._uses[use.purpose].append((use, key))
                self._latest = max(self._latest, use.order)
                for names, lookup in self._lookups[use.purpose].items():
                    lookup[tuple(map(use.details.get, names))].append((key, use.details))
        self.touched.append(entry)

    def _read_index(self) -> None:
        """A line that a kill or a full disk has torn is passed over."""
        text = self._index.read_bytes() if self._index.exists() else b""
        self._line_ended = text[-1:] in (b"", b"\n")
        for line in text.splitlines():
            with suppress(ValueError, KeyError, TypeError, AttributeError):
                news = json.loads(line)
                check_version(self._index, news.get("format_version", 0))
                self._take_in(news["key"], news)

    def _match_files(self) -> None:
        """Believe the files where they differ from the index."""
        sizes = {name[:-3]: size for name, size in _sizes(self.folder).items()}
        for key, size in sorted(sizes.items()):
            entry = self._entries.get(key)
            if not entry or entry.ended.get("bytes") != size:
                about = runs.read_about(self.path(key)) or {}
                if about and (not entry or "seconds" in about.get("ended", ())):
                    self.note(key, about)
                elif entry and entry.done:
                    entry.ended = {}
        kept = {f"changes/{name}" for name in _sizes(self.folder / "changes")}
        for key, entry in self._entries.items():
            if entry.done and key not in sizes:
                entry.ended = {}
            change = entry.request and entry.request["digests"] and entry.request["change"]
            if change and change not in kept and not (self.folder / change).exists():
                entry.request = None


def gradient_path(folder: Path, key: str) -> Path:
    """The file with the gradient of that run of the history in this folder."""
    return folder / "gradients" / f"{key}.h5"


def _sizes(folder: Path) -> dict[str, int]:
    """Of the finished HDF5 files in a folder, by name."""
    if not folder.is_dir():
        return {}
    with os.scandir(folder) as files:
        named = (each for each in files if each.name.endswith(".h5") and each.name[0] != ".")
        return {each.name: each.stat().st_size for each in named}
