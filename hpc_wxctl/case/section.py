"""The base of every table in a case file, and the value types that tables share."""

import difflib
import os
import re
import reprlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from hpc_wxctl.core.limits import CASE_TABLES

NEAR = 0.75  # of the letters: two that are swapped in a word of four
UNION_BRANCHES = ("float", "int", "str")  # pydantic names them; users don't


class Section(BaseModel):
    """Frozen settings. Each key's `description` becomes its line in the case-file reference."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _spell(cls, table: Any) -> Any:
        """Take keys and choices in any letter case, and suggest one for a key that is unknown."""
        if not isinstance(table, Mapping):
            return table
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        spelt: dict[str, Any] = {}
        for written, value in table.items():
            key = respell(written, fields)
            if key not in fields:
                raise ValueError(f"unknown key {written!r}; {suggestion(written, fields)}")
            if key in spelt:
                raise ValueError(f"{key} is given twice")
            kinds = _kinds(fields[key].annotation)
            if isinstance(value, bool) and bool not in kinds:
                raise ValueError(f"{key} cannot be {str(value).lower()}")  # pydantic reads 1 or 0
            if isinstance(value, int) and abs(value) >= 2**63:
                raise ValueError(f"{key} is beyond the 64 bits of a whole number")
            tables = isinstance(value, list) and value and isinstance(value[0], Mapping)
            if tables and len(value) > CASE_TABLES:
                raise ValueError(f"{key} has more than the limit of {CASE_TABLES:,} tables")
            choices = [kind for kind in kinds if isinstance(kind, str)]
            spelt[key] = respell(value, choices)
        return spelt


def respell(word: Any, known: Collection[str]) -> Any:
    """The known word that differs from this one only in letter case, or else the word itself."""
    if not isinstance(word, str) or word in known:
        return word
    return next((each for each in known if each.casefold() == word.casefold()), word)


def suggestion(word: str, known: Collection[str]) -> str:
    """What to write instead of a word that is not known."""
    if near := near_miss(word, known):
        return f"did you mean {near!r}?"
    return f"choose from {', '.join(known)}"


def near_miss(word: str, known: Collection[str]) -> str | None:
    """The known word that this one is a slip of the keys for, or that it spells out or shortens."""
    folded, word = {each.casefold(): each for each in known}, word.casefold()
    near = difflib.get_close_matches(word, folded, n=1, cutoff=NEAR) or [
        each
        for each in folded
        if min(len(each), len(word)) > 2 and (word.startswith(each) or each.startswith(word))
    ]
    return folded[near[0]] if len(near) == 1 else None


def _kinds(annotation: Any) -> list[Any]:
    """The plain types and literal values that an annotation is made of."""
    return [kind for part in get_args(annotation) for kind in _kinds(part)] or [annotation]


def expand_variables(text: str) -> str:
    """Replace each ${NAME} by that environment variable; any other $ stays text."""

    def value(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise ValueError(f"the environment variable {match[1]} is not set")
        return os.environ[match[1]]

    return re.sub(r"\$\{(\w+)\}", value, text)


def case_folder(info: ValidationInfo) -> Path:
    """The folder of the case file being read, or the working one for settings made in Python."""
    return (info.context or {}).get("folder", Path.cwd())


def _locate(path: object, info: ValidationInfo) -> object:
    if not isinstance(path, str | Path):
        raise ValueError("a path must be text in quotes")
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    written = expand_variables(path) if isinstance(path, str) else path
    check_file_name(str(path))
    return case_folder(info) / os.path.expanduser(written)  # noqa: PTH111, as Path's can raise


def check_file_name(name: str) -> None:
    """Refuse a name that the locale can't spell, before the runs whose results would need it."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError as error:
        raise ValueError(
            f"{name!r} names a file, but this locale's encoding, {error.encoding}, has no "
            f"{name[error.start]!r}; set PYTHONUTF8=1, or choose a locale with UTF-8"
        ) from None


def _ascending(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError(f"{span[0]:g} is above {span[1]:g}; write [low, high]")
    return span


CasePath = Annotated[Path, BeforeValidator(_locate)]
Span = Annotated[tuple[float, float], AfterValidator(_ascending)]


def first_error(error: ValidationError) -> str:
    """One line on the first thing wrong, such as `controls[2].step: input should be a number`."""
    first = error.errors()[0]
    place, parts = "", list(first["loc"])
    if parts[:1] in (["model"], ["guide"]):
        del parts[1:2]  # its kind
    for part in parts:
        if isinstance(part, int):
            place += f"[{part + 1}]"
        elif part.isidentifier() and part not in UNION_BRANCHES:
            place += f".{part}"
    if first["type"] == "value_error":
        cause = first["msg"].removeprefix("Value error, ")
    elif first["type"] == "missing":
        cause = "is missing"
    elif first["type"] == "tuple_type" and isinstance(first["input"], Mapping):
        cause = f"should be a list; for a list of tables, write [[{first['loc'][-1]}]]"
    else:
        wanted = re.sub(r"^Input |valid | or instance.*| after validation", "", first["msg"])
        wanted = re.sub("[Tt]uple", "list", wanted).replace("dictionary", "table")
        cause = f"{wanted[0].lower()}{wanted[1:]} (got {reprlib.repr(first['input'])})"
    return f"{place.lstrip('.')}: {cause}" if place else cause
