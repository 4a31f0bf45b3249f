"""Fortran namelists, edited so that every value we leave alone reaches the model as written.

f90nml converts the values. The file is cut into groups and assignments here, because its
messages name no line and its writer respells numbers and array sections.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import f90nml

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.text import read_text

Value = bool | int | float | str | tuple[int | str, ...]
T = TypeVar("T", bool, int, float, str)

_OUTSIDE = re.compile(r"![^\n]*|(?P<note>#[^\n!]*)|(?:^|(?<=[\s/]))[&$](?P<name>[a-z]\w*)", re.I)
_INSIDE = re.compile(
    r"""[!\#][^\n]*
      | (?P<end> / | [&$]end\b )
      | (?P<key> \b[a-z]\w* \s* (?: \( [\d\s:,+-]* \) \s* )* ) =
      | (?P<value> (?:\d+\*)? (?:'(?:[^'\n]|'')*' | "(?:[^"\n]|"")*") | [\w.+*()-]+ | [,;] )
      | (?P<stray> \S )""",
    re.I | re.X,
)
_SECTION = re.compile(r"\w+(?:\((?P<first>\+?\d+)?(?P<range>:(\+?\d+)?(?::([+-]?\d+))?)?\))?")
_KINDS = {bool: ".true. or .false.", int: "a whole number", float: "a number", str: "quoted text"}


@dataclass(frozen=True)
class Assignment:
    """`target = literal`, where the target is a key with any subscripts."""

    target: str
    literal: str
    where: str = ""  # the file and line, for messages

    @cached_property
    def key(self) -> str:
        return self.target.partition("(")[0].upper()

    @property
    def is_text(self) -> bool:
        return self.literal.startswith(("'", '"'))

    @cached_property
    def values(self) -> list[Any]:
        try:
            if re.search(r"\d{5}\*", self.literal):
                raise ValueError("too many repeats")
            parsed = f90nml.reads(f"&g v = {self.literal} /")["g"]["v"]
        except (ValueError, AssertionError, IndexError, KeyError, StopIteration):
            raise InputError(f"{self.where}: cannot read the value of {self.key}") from None
        return parsed if isinstance(parsed, list) else [parsed]

    def value(self, kind: type[T]) -> T:
        """The one value, which must be of that kind."""
        first, *others = self.values
        return self.checked(None if others else first, kind)

    def holding(self, value: Value) -> Assignment:
        return replace(self, literal=_literal(value))

    def checked(self, value: Any, kind: type[T]) -> T:
        if type(value) not in ((int, float) if kind is float else (kind,)):
            raise InputError(f"{self.where}: {self.key} must be {_KINDS[kind]}, not {self.literal}")
        return kind(value.rstrip() if kind is str else value)

    def places(self, size: int) -> range:
        """The elements that the values go to, counted from 0, in an array of that size."""
        if section := _SECTION.fullmatch(self.target):
            first, _, last, stride = section.groups()
            start, stop, step = int(first or 1) - 1, int(last or size) - 1, int(stride or 1)
            if step and 0 <= start < size and 0 <= stop < size:
                places = range(start, stop + (1 if step > 0 else -1), step)
                if len(self.values) <= len(places):
                    return places
        raise InputError(f"{self.where}: {self.target} = {self.literal} does not fit {size} values")


@dataclass(frozen=True)
class Group:
    """`&NAME ... /`. Names and keys are asked for in upper case."""

    name: str
    assignments: tuple[Assignment, ...] = ()

    def find(self, key: str) -> Assignment | None:
        """The key's last assignment, which is the one that counts."""
        return next((a for a in reversed(self.assignments) if a.key == key and a.literal), None)

    def get(self, key: str, default: T) -> T:
        """The key's value, which must be of the default's kind."""
        found = self.find(key)
        if found and found.target.upper() != key:
            raise InputError(f"{found.where}: give {key} whole, not as {found.target}")
        return found.value(type(default)) if found else default

    def array(self, key: str, defaults: Sequence[T]) -> list[T]:
        """The array after all its assignments. An empty value leaves its element as it was."""
        array = list(defaults)
        for entry in (a for a in self.assignments if a.key == key and a.literal):
            for place, value in zip(entry.places(len(array)), entry.values, strict=False):
                if value is not None:
                    array[place] = entry.checked(value, type(array[place]))
        return array

    def setting(self, changes: Mapping[str, Value | None]) -> Group:
        """This group with these keys set, or removed where the value is None."""
        kept = [a for a in self.assignments if a.key not in changes]
        added = [Assignment(key, _literal(v)) for key, v in changes.items() if v is not None]
        return replace(self, assignments=(*kept, *added))

    def __str__(self) -> str:
        lines = (f" {a.target} = {a.literal},\n" for a in self.assignments)
        return f"&{self.name}\n{''.join(lines)}/\n"


@dataclass(frozen=True)
class Namelist:
    """A file's groups, in order."""

    groups: tuple[Group, ...]

    @classmethod
    def read(cls, path: Path) -> Namelist:
        return cls(tuple(_groups(read_text(path, limits.NAMELIST_BYTES), path)))

    def __getitem__(self, name: str) -> Group:
        """The first group of that name, which is the one Fortran reads; empty if there is none."""
        return next((group for group in self.groups if group.name == name), Group(name))

    def __contains__(self, name: str) -> bool:
        return any(group.name == name for group in self.groups)

    def setting(self, name: str, /, **changes: Value | None) -> Namelist:
        """This file with keys set in one group, which is added if need be."""
        groups = self.groups if name in self else (*self.groups, Group(name))
        return Namelist(tuple(g.setting(changes) if g.name == name else g for g in groups))

    def adding(self, name: str, /, **values: Value) -> Namelist:
        """This file with one more group of a kind that may be repeated."""
        return Namelist((*self.groups, Group(name).setting(values)))

    def renaming(self, names: Mapping[str, str]) -> Namelist:
        """This file with each of these texts replaced, wherever it is a key's whole value."""
        literals = {_literal(old): _literal(new) for old, new in names.items()}

        def renamed(entry: Assignment) -> Assignment:
            return replace(entry, literal=literals.get(entry.literal, entry.literal))

        return Namelist(
            tuple(Group(g.name, tuple(map(renamed, g.assignments))) for g in self.groups)
        )

    def without_keys(self, pattern: re.Pattern[str]) -> Namelist:
        """This file without the keys in which the pattern is found, but for a user module's."""

        def kept(group: Group) -> Group:
            found = {a.key: None for a in group.assignments if pattern.search(a.key)}
            return group if group.name == "PARAM_USER" else group.setting(found)

        return Namelist(tuple(map(kept, self.groups)))

    def without(self, *names: str) -> Namelist:
        return Namelist(tuple(group for group in self.groups if group.name not in names))

    def __str__(self) -> str:
        return "".join(map(str, self.groups))


def _literal(value: Value) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_literal, value))
    if isinstance(value, bool):
        return ".true." if value else ".false."
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"'
    return str(value).replace("e", "D")


def _groups(text: str, path: Path) -> Iterator[Group]:
    position = 0
    while found := _OUTSIDE.search(text, position):
        position = found.end()
        if found["name"] and found["name"].upper() != "END":
            group, position = _group(found, path)
            yield group
        elif hidden := re.search(r"&(PARAM_\w+|EXTERNAL_ITEM).*=.*/", found["note"] or "", re.I):
            raise InputError(
                f"{_where(found, path)}: gfortran reads &{hidden[1]} even after a #, and other "
                "compilers may not; start the line with #! or remove the #"
            )


def _group(opening: re.Match[str], path: Path) -> tuple[Group, int]:
    """The group that opens here, and the position after its end."""
    name = opening["name"].upper()
    entries: list[tuple[re.Match[str], list[str]]] = []
    for token in _INSIDE.finditer(opening.string, opening.end()):
        if token["end"]:
            assignments = (
                Assignment("".join(key["key"].split()), _joined(words), _where(key, path))
                for key, words in entries
            )
            return Group(name, tuple(assignments)), token.end()
        if token["key"]:
            entries.append((token, []))
        elif token["value"] and entries:
            entries[-1][1].append("," if token["value"] == ";" else token["value"])
        elif token["stray"] in ("&", "$"):
            break
        elif token["stray"] or token["value"] not in (None, ",", ";"):
            cause = "a quote is not closed" if token[0] in "'\"" else f"unexpected {token[0]!r}"
            raise InputError(f"{_where(token, path)}: {cause} in &{name}")
    raise InputError(f"{_where(opening, path)}: &{name} has no closing /")


def _joined(words: list[str]) -> str:
    """The values as one literal. A count with nothing after its star repeats an empty value."""
    spaced = (
        word if word == "," else f"{word}," if word[-1] == "*" and after != "," else f"{word} "
        for word, after in pairwise([*words, ","])
    )
    return "".join(spaced).rstrip(", ")


def _where(token: re.Match[str], path: Path) -> str:
    line = token.string.count("\n", 0, token.start()) + 1
    return f"{path}, line {line}"
