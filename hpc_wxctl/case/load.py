"""Reading a case file."""

import re
import sys
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from hpc_wxctl.case.case import Case
from hpc_wxctl.case.section import first_error
from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.text import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# A string, a comment, or the text between them. Word processors and pages curl the quotes.
PIECE = re.compile(
    r"""(?P<string>"{3}(?s:\\.|[^\\])*?"{3,5}|'{3}(?s:.)*?'{3,5}|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?)"""
    r"""|[“”„＂](?P<curled>[^“”＂"\n]*)[“”＂"]?|[‘’](?P<literal>[^‘’'\n]*)[‘’']?"""
    r"""|(?P<comment>[#＃].*)|[^"'#＃“”„＂‘’]+"""
)
# What Fortran or Python take for a number, and TOML does not: 1.d-2, 600., 1.e-2 and .5.
LOOSE_REAL = re.compile(
    r"(?<![\w.])(?:(?:\d+(?:\.\d*)?|\.\d+)d[+-]?\d+|(?:\d+(?:_\d+)*\.|\.\d+)(?:e[+-]?\d+)?)(?![\w.])",
    re.IGNORECASE,
)
EXCESS = re.compile(
    rf"(?P<word>(?<!\w)\w{{{limits.WORD_LENGTH + 1}}})"
    rf"|(?P<dots>(?:\.[^][{{}}=,.\n]*){{{limits.NESTING}}})"
    r"|(?P<opening>[\[{])|(?P<closing>[]}])"
)
LOOKALIKES = str.maketrans("−–", "--", "\u200b\u2060\u00ad")  # and what has no width


def load_case(path: Path) -> Case:
    """The checked settings, with paths taken from the case file's folder."""
    tables = _parse(path, read_text(path, limits.CASE_BYTES))
    try:
        return Case.model_validate(tables, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise InputError(f"{path}: {first_error(error)}") from None


def case_of(tables: Mapping[str, Any]) -> Case:
    """The same from a case file's tables as dicts, with paths taken from the working folder."""
    try:
        return Case.model_validate(_plain(tables))
    except ValidationError as error:
        raise InputError(first_error(error)) from None


def _plain(value: Any) -> Any:
    """With NumPy's numbers as Python's, such as a loop over `np.arange` gives."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _parse(path: Path, text: str) -> dict[str, Any]:
    _check_limits(path, PIECE.sub(_outline, text))
    try:
        return tomllib.loads(PIECE.sub(_as_toml, text))
    except tomllib.TOMLDecodeError as error:
        if re.search(r"^\s*&(PARAM|TIME_CONTROL)", text, re.MULTILINE | re.IGNORECASE):
            raise InputError(f"{path} is a namelist; `wxctl init` writes a case for it") from None
        place = re.search(r"at line (\d+)", str(error))
        line = ": " + text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        raise InputError(f"{path} is not TOML: {error}{line}") from None


def _as_toml(piece: re.Match[str]) -> str:
    """What was pasted from a page or a namelist, as TOML writes it. Strings stay as they are."""
    match piece.lastgroup:
        case "string":
            return piece[0]
        case "curled":
            return f'"{piece["curled"]}"'
        case "literal":
            return f"'{piece['literal']}'"
        case "comment":
            return ""
    plain = unicodedata.normalize("NFKC", piece[0]).translate(LOOKALIKES)
    return LOOSE_REAL.sub(lambda real: repr(float(real[0].lower().replace("d", "e"))), plain)


def _outline(piece: re.Match[str]) -> str:
    """The text with no comments, and a letter for each string, on the same lines."""
    if piece.lastgroup in (None, "comment"):
        return _as_toml(piece)
    return "s" + "\n" * piece[0].count("\n")


def _check_limits(path: Path, outline: str) -> None:
    """Before parsing, whose time grows as the square of a key's parts."""
    depth = 0
    for found in EXCESS.finditer(outline):
        depth += {"opening": 1, "closing": -1}.get(found.lastgroup or "", 0)
        if found.lastgroup == "word":
            excess = f"{limits.WORD_LENGTH} characters in a number or key"
        elif found.lastgroup == "dots":
            excess = f"{limits.NESTING} dotted parts in a key"
        elif depth > limits.NESTING:
            excess = f"{limits.NESTING} nested brackets"
        else:
            continue
        line = outline.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}, line {line}: more than the limit of {excess}")
