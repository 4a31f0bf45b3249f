"""Rows of numbers, as typed by hand or saved by a spreadsheet, pandas or a Fortran program."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from itertools import dropwhile, zip_longest
from pathlib import Path

import numpy as np

from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array
from hpc_wxctl.inputs.fields import Values, axis_named, labelled, warn_once
from hpc_wxctl.inputs.text import read_text

Cells = dict[int, list[str]]  # by line, counting from 1

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_MEANT_AS_NUMBER = re.compile(r"[(+-]?(\.?\d|#|(nan|inf|infinity|n/?a|null|true|false)$)", re.I)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(
    r"(#(?!N/A|[A-Z/0]+[!?])|(?<!/0)(?<![A-Z]{3})!|^\s*%).*"
)  # but not a spreadsheet's #DIV/0!
_ANY_SEPARATOR = re.compile(r"[\s,;\"'|]+")
_TRUTHS = {"true": "1", "false": "0"}

_UNIT = r"(?:[mck]?m|in(?:ch(?:es)?)?|kg/m\^?2)(?:/\w+)?"  # as it may follow a number or a name
_AFTER_NUMBER = re.compile(rf"(?<=[\d.]) ?({_UNIT})(?![^\s,;\"'|])", re.I)
_LIKE_UNITS = r"(?:(?:[mck]?m|in|k?g|K|dBZ)\b|inch|met(?:er|re)|milli|centi|kilo|deg|°)[^()\[\]]*"
_COLUMN = re.compile(rf"(.*?)(?:[(\[]({_LIKE_UNITS})[)\]]|_({_UNIT}(?:_\w+)?))?", re.I)
_IN_TITLE = re.compile(
    r"(?:[(\[]|\bin |\bunits?\W+)((?:mm|cm|inch(?:es)?|kg)\b(?:(?:/| per )[\w^]+| \w+\^?-\d)*)",
    re.I,
)
_NOT_VALUES = re.compile(r"|index|unnamed.*|cell|output|(valid_)?time|date", re.I)


def read_rows(path: Path) -> dict[int, list[float]]:
    """Each line's numbers, however many it has. Titles, comments and blank rows are skipped."""
    cells = _read_cells(path)[2]
    return {line: [_number(cell, path, line) for cell in row] for line, row in cells.items()}


def read_table(path: Path, column: str | None = None, size: int | None = None) -> Values:
    """The table's values, with whatever its labels say of their coordinates and units.

    `column` chooses among named ones. `size`, the number of values expected, tells pandas'
    heading 0,1,2 from a row of values.
    """
    title, heading, cells = _read_cells(path)
    first, top = next(iter(cells.items()))
    for line, row in cells.items():
        if len(row) != len(top):
            raise InputError(
                f"{path}, line {line}: {len(row)} numbers, where line {first} has {len(top)}"
            )
    units = found[1].strip() if (found := _IN_TITLE.search(title)) else ""
    names = [_named(cell) for cell in heading] if len(heading) == len(top) else []
    if (chosen := _value_column(path, names, cells, column, size == len(cells) * len(top))) >= 0:
        values, units = _block(path, cells, slice(chosen, chosen + 1), names[chosen][1] or units)
        coords = {}
        for index, (name, stated) in enumerate(names):
            if axis_named(name) and index != chosen:
                points, stated = _block(path, cells, slice(index, index + 1), stated)
                coords[name] = ("row", points.ravel(), {"units": stated})
        return labelled(values.ravel(), coords and ("row",), coords or None, units)
    corner, stated = _named(top[0])
    if not corner and size == len(cells) * len(top):
        raise InputError(f"{path}, line {first}: a cell is empty")
    if len(cells) > 1 and len(top) > 1 and (not corner or axis_named(re.split(r"\W", corner)[0])):
        return _with_margins(path, cells, corner, stated, units)
    if names and not names[0][0] and _counts(row[0] for row in cells.values()):
        cells = {line: row[1:] for line, row in cells.items()}
    elif _has_counted_heading(path, cells, size):
        del cells[first]
    if len(stated_units := {stated for _, stated in names if stated}) > 1:
        raise InputError(f"the columns of {path} differ in their units: {', '.join(heading)}")
    values, units = _block(path, cells, slice(None), "".join(stated_units) or units)
    return labelled(values.ravel() if 1 in values.shape else values, units=units)


def _value_column(
    path: Path, names: list[tuple[str, str]], cells: Cells, column: str | None, fits: bool
) -> int:
    """The one column of values in a table with a row for each point; −1 in any other table."""
    numeric = {
        n: name
        for n, (name, _) in enumerate(names)
        if 2 * sum(bool(_MEANT_AS_NUMBER.match(row[n])) for row in cells.values()) >= len(cells)
    }
    held = {n: name for n, name in numeric.items() if not axis_named(name)}
    has_axes = len(held) < len(numeric)
    held = {n: name for n, name in held.items() if not _NOT_VALUES.fullmatch(name)}
    chosen = [n for n in numeric if numeric[n].lower() == column.lower()] if column else [*held]
    if len(chosen) == 1:
        return chosen[0]
    if column or (has_axes and not fits):
        cause = f"has no column {column!r}" if column else "needs the name of the column to read"
        raise InputError(f"{path} {cause}; it holds {', '.join(held.values()) or 'no named one'}")
    return -1


def _with_margins(path: Path, cells: Cells, corner: str, stated: str, units: str) -> Values:
    """A table whose first row and column are labels. The corner names the rows' axis, or is y."""
    first, top = next(iter(cells.items()))
    body = {line: row for line, row in cells.items() if line != first}
    values, units = _block(path, body, slice(1, None), units)
    if not corner and _counts(top[1:]) and _counts(row[0] for row in body.values()):
        return labelled(values.ravel() if 1 in values.shape else values, units=units)
    down = axis_named(re.split(r"\W", corner)[0]) or "y"
    across = {"y": "x", "x": "y", "z": "y", "lat": "lon", "lon": "lat"}[down]
    margins = (
        _block(path, body, slice(1), stated),
        _block(path, {first: top}, slice(1, None), stated),
    )
    coords = {
        axis: (axis, points.ravel(), {"units": own})
        for axis, (points, own) in zip((down, across), margins, strict=True)
    }
    return labelled(values, (down, across), coords, units)


def _has_counted_heading(path: Path, cells: Cells, size: int | None) -> bool:
    """Whether the first row is the 0,1,2 that pandas writes above columns with no names."""
    top, *rest = cells.values()
    if not rest or top != [str(number) for number in range(len(top))]:
        return False
    if size is not None:
        return len(rest) * len(top) == size
    floats = [cell for row in rest for cell in row if not cell.lstrip("-").isdigit()]
    as_pandas_does = len(floats) == len(top) * len(rest) or any(c.endswith(".0") for c in floats)
    heading = len(top) > 2 and as_pandas_does
    warn_once(f"{path}: the first row, 0, 1, …, was read as {'a heading' if heading else 'values'}")
    return heading


def _counts(labels: Iterable[str]) -> bool:
    written = list(labels)
    return any(written == [str(n + start) for n in range(len(written))] for start in (0, 1))


def _named(cell: str) -> tuple[str, str]:
    """A heading's name and units, from "rain", "rain (mm)", "y [km]" or "rain_mm"."""
    found = _COLUMN.fullmatch(cell)
    assert found
    return found[1].strip(), (found[2] or (found[3] or "").replace("_", "/")).replace("~", " ")


def _block(path: Path, cells: Cells, columns: slice, units: str) -> tuple[Array, str]:
    """Some columns' numbers, and the units that they or their heading state."""
    rows, seen = [], {units: 0} if units else {}
    for line, row in cells.items():
        numbers = []
        for cell in row[columns]:
            number, own, *_ = (*_AFTER_NUMBER.split(cell), units)
            numbers.append(_number(_TRUTHS.get(number.lower(), number), path, line))
            if own or numbers[-1]:
                seen.setdefault(own, line)
        rows.append(numbers)
    if len(seen) > 1 and set(seen) != {"", "mm"}:
        one, other, *_ = (own or "no units" for own in seen)
        raise InputError(f"{path}, line {[*seen.values()][1]}: {other} among values in {one}")
    return np.array(rows), max(seen, default="")


def _read_cells(path: Path) -> tuple[str, list[str], Cells]:
    """The text above the numbers, its last line as cells, and the cells of each later line."""
    text = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-")
    written = _AFTER_NUMBER.sub(r"\1", text).split("\n")
    bare = ((number, _COMMENT.sub("", line)) for number, line in enumerate(written, 1))
    filled = ((number, line) for number, line in bare if _ANY_SEPARATOR.sub("", line))
    lines = dict(dropwhile(lambda line: _is_title(line[1]), filled))
    if not lines:
        raise InputError(f"{path} holds no rows of numbers")
    separator = _separator(list(lines.values()))
    try:
        cells = {line: _split(text, separator) for line, text in lines.items()}
        above = [line for line in written[: min(lines) - 1] if _ANY_SEPARATOR.sub("", line)]
        last = ["", "", *above][-2:]
        before, heading = (_split(_joined(line.lstrip("#%! ")), separator) for line in last)
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    stated = [cell.strip("()[]") for cell in heading]
    if any(stated) and all(re.fullmatch(f"{_LIKE_UNITS}|-?", each, re.I) for each in stated):
        pairs = zip_longest(before, stated, fillvalue="")  # a row of units under the names
        heading = [f"{name or 'values'}({own})" if own.strip("-") else name for name, own in pairs]
    if separator in ",;" and any(axis_named(_named(cell)[0]) for cell in heading):
        for line, row in cells.items():  # pandas leaves the cell of a point with no value empty
            if len(row) == lines[line].count(separator) == len(heading) - 1:
                row.append("nan")
    margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in cells.values())
    _check_decimal_commas(path, cells)
    return "\n".join(above), heading[margin:], {line: row[margin:] for line, row in cells.items()}


def _joined(heading: str) -> str:
    """The heading with no blank in or before a bracket, so that units stay with their name."""
    return re.sub(r" ?([(\[][^()\[\]]*[)\]])", lambda found: found[1].replace(" ", "~"), heading)


def _is_title(line: str) -> bool:
    """A line that is mostly numbers is data, so that a slip in it is reported and not skipped."""
    words = _ANY_SEPARATOR.split(_joined(line) if line.strip(' "')[0].isalpha() else line)
    numeric = [bool(_MEANT_AS_NUMBER.match(word)) for word in words if word]
    remarked = bool(re.match(r'"?[\d.]+"?[,;\t]', line))  # a value, and a remark in the next cell
    return numeric.count(False) >= numeric.count(True) + remarked


def _separator(lines: list[str]) -> str:
    """The mark between cells. Under any but a comma, a comma in a cell is a decimal point."""
    text = "\n".join(line.strip() for line in lines)
    for mark in ";|":
        if mark in text:
            return mark
    if "," not in text or (
        re.search(r"\dm*[ \t]+[+-]?\d", text) and not re.search(r",\s|\s,|\.", text)
    ):
        return "\t" if all("\t" in line and " " not in line for line in lines) else " "
    return ","


def _split(line: str, separator: str) -> list[str]:
    """The line's cells, with an empty one wherever two separators meet."""
    if separator == " ":
        return [cell.strip("\"'") for cell in line.split()]
    pieces = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [piece.strip(" \t'") for piece in pieces]
    while cells and not cells[-1]:
        cells.pop()
    return cells[:1] + list(filter(None, cells[1:])) if separator == "\t" else cells


def _check_decimal_commas(path: Path, cells: Cells) -> None:
    """Refuse a comma that may as well group thousands."""
    marked = [(line, cell) for line, row in cells.items() for cell in row if "," in cell]
    points = any("." in cell for row in cells.values() for cell in row)
    if marked and (points or all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked)):
        line, cell = marked[0]
        raise InputError(
            f"{path}, line {line}: the comma in {cell!r} may be a decimal point or group "
            "thousands; write numbers with a point and no grouping"
        )


def _number(cell: str, path: Path, line: int) -> float:
    written = cell.replace(",", ".")
    if not _NUMBER.fullmatch(written):
        cause = (
            f"{cell[:40]!r} is not a number (start a comment with #)" if cell else "a cell is empty"
        )
        raise InputError(f"{path}, line {line}: {cause}")
    return float(written.lower().replace("d", "e"))
