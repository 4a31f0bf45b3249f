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

from hpc_wxctl.limits import CASE_TABLES

UNION_BRANCHES = ("builtin", "python", "float", "int", "str")  # pydantic names them; users don't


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
    folded = {each.casefold(): each for each in known}
    if near := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"did you mean {folded[near[0]]!r}?"
    return f"choose from {', '.join(known)}"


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
    return case_folder(info) / os.path.expanduser(written)  # noqa: PTH111, as Path's can raise


def _ascending(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError(f"{span[0]:g} is above {span[1]:g}; write [low, high]")
    return span


CasePath = Annotated[Path, BeforeValidator(_locate)]
Span = Annotated[tuple[float, float], AfterValidator(_ascending)]


def first_error(error: ValidationError) -> str:
    """One line on the first thing wrong, such as `controls[2].step: input should be a number`."""
    first = error.errors()[0]
    place = ""
    for part in first["loc"]:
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
