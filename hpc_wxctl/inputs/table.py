"""Rows of numbers, as typed by hand or saved by a spreadsheet, pandas or a Fortran program."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from itertools import combinations, dropwhile, zip_longest
from pathlib import Path

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.inputs.axes import Values, axis_named
from hpc_wxctl.inputs.fields import labelled
from hpc_wxctl.inputs.text import read_text, warn_once

Cells = dict[int, list[str]]  # by line, counting from 1

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_NO_VALUE = r"#?n/?a|<na>|<?null>?|none|--"  # as R, pandas, NumPy, a spreadsheet or a GIS has it
_MEANT_AS_NUMBER = re.compile(rf"[(+-]?(\.?\d|#|(nan|inf|infinity|true|false|{_NO_VALUE})$)", re.I)
_IS_NO_VALUE = re.compile(f"|{_NO_VALUE}", re.I)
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
_IDS = re.compile(r"(point|object|[fo])?_?id_?", re.I)
_MARK_IN_TITLE = re.compile(
    r"(?:no[-_ ]?data|missing|fill|undef|null)[-_ ]?(?:values?)?(?: is| are)?[\s=:,;\"]+"
    r"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)\W*$",
    re.I | re.M,
)
_PLACE_IN_TITLE = re.compile(
    r"^\W*(north|south|cell_?size|[xy]_?(?:min|max|origin|first|0)|ul[xy]map)[\s=:,;\"]+[-+]?\d",
    re.I | re.M,
)
_SHAPE = re.compile(r"(multi)?(point|polygon) ?z? ?\(", re.I)


def read_rows(path: Path, text: str | None = None) -> dict[int, list[float]]:
    """Each line's numbers, however many it has. Titles, comments and blank rows are skipped."""
    cells = _read_cells(path, read_text(path) if text is None else text)[2]
    return {n: [read_number(cell, path, n) for cell in _trimmed(cells[n], ",")] for n in cells}


def read_table(path: Path, text: str, column: str | None = None, size: int | None = None) -> Values:
    """The table's values, with whatever its labels say of their coordinates, units and gaps.

    `column` chooses among named ones. `size`, the number of values expected, tells pandas'
    heading 0,1,2 from a row of values, and a row with no values from a blank one.
    """
    title, heading, cells = _read_cells(path, text, size)
    field = _field(path, title, heading, cells, column, size)
    for mark in _MARK_IN_TITLE.findall(title):
        np.asarray(field)[np.asarray(field) == float(mark)] = np.nan
    if not any(map(axis_named, getattr(field, "coords", ()))):
        if (found := _PLACE_IN_TITLE.search(title)) and re.match("north|ul", found[1], re.I):
            raise InputError(
                f"{path} is placed by {found[1]!r} in a header that is not an ESRI grid's; save it "
                "as one, or as netCDF, or give its coordinates in the margins"
            )
        if found := found or re.search(r"\b(north|top|upper)\b", title, re.I):
            warn_once(
                f"{path} has {found[1]!r} above its numbers, but no coordinates, so it was placed "
                "by position with its first row in the south"
            )
    return field


def _field(
    path: Path, title: str, heading: list[str], cells: Cells, column: str | None, size: int | None
) -> Values:
    first, top = next(iter(cells.items()))
    for line, row in cells.items():
        if len(row) != len(top):
            raise InputError(
                f"{path}, line {line}: {len(row)} numbers, where line {first} has {len(top)}"
            )
    units = found[1].strip() if (found := _IN_TITLE.search(title)) else ""
    axes = {axis_named(_named(cell)[0]) for cell in heading} - {None}
    if len(axes) > 1 and len(heading) == len(top) - 1 and _counts(r[0] for r in cells.values()):
        heading = ["", *heading]  # R leaves its row numbers unnamed
    names = [_named(cell) for cell in heading] if len(heading) == len(top) else []
    if len(axes) > 1 and not names and not axis_named(re.split(r"\W", top[0])[0]):
        warn_once(
            f"the heading of {path} names coordinates, but was not used: it has {len(heading)} "
            f"cells, and the rows have {len(top)}"
        )
    if (chosen := _value_column(path, names, cells, column, size == len(cells) * len(top))) >= 0:
        values, units = _block(path, cells, slice(chosen, chosen + 1), names[chosen][1] or units)
        coords = {}
        for index, (name, stated) in enumerate(names):
            if axis_named(name) and index != chosen:
                points, stated = _block(path, cells, slice(index, index + 1), stated)
                coords[name] = ("row", points.ravel(), {"units": stated})
        if not coords:
            _check_row_order(path, [name for name, _ in names], cells, chosen)
        return labelled(values.ravel(), coords and ("row",), coords or None, units)
    corner, stated = _named(top[0])
    is_gap = size == len(cells) * len(top) and not _heads_columns(top[1:])
    has_corner = axis_named(re.split(r"\W", corner)[0]) if corner else all(top[1:]) and not is_gap
    if len(cells) > 1 and len(top) > 1 and has_corner:
        return _with_margins(path, cells, corner, stated, units)
    if names and not names[0][0] and _counts(row[0] for row in cells.values()):
        cells = {line: row[1:] for line, row in cells.items()}
    elif _has_counted_heading(path, cells, size):
        del cells[first]
    numbered = [re.findall(r"\d+\.?\d*", name) for name, _ in names if name]
    if (
        len(numbered) > 2
        and {*map(len, numbered)} == {1}
        and (np.diff(np.array(numbered, float).T) < 0).all()
    ):
        raise InputError(
            f"the columns of {path} are headed {heading[-2]}, {heading[-1]} in descending order; "
            "give their coordinates as plain numbers, with y in the corner"
        )
    if len(stated_units := {stated for _, stated in names if stated}) > 1:
        raise InputError(f"the columns of {path} differ in their units: {', '.join(heading)}")
    values, units = _block(path, cells, slice(None), "".join(stated_units) or units)
    return labelled(values.ravel() if 1 in values.shape else values, units=units)


def _value_column(
    path: Path, names: list[tuple[str, str]], cells: Cells, column: str | None, fits: bool
) -> int:
    """The one column of values in a table with a row for each point; −1 in any other table."""
    numeric = {n: name for n, (name, _) in enumerate(names) if _is_numeric(cells, n)}
    axes = {n: axis for n, name in numeric.items() if (axis := axis_named(name))}
    held = {
        n: name for n, name in numeric.items() if not (n in axes or _NOT_VALUES.fullmatch(name))
    }
    if not held and len(axes) > 2:  # as in X, Y, Z
        held = {n: numeric[n] for n in axes if axes[n] == "z"}
    if len(axes) > 1:
        held = {n: name for n, name in held.items() if not _IDS.fullmatch(name)} or held
    chosen = [n for n in numeric if numeric[n].lower() == column.lower()] if column else [*held]
    if len(chosen) == 1:
        return chosen[0]
    if column or (axes and not fits) or len({*axes.values()} - {"z"}) > 1:
        cause = f"has no column {column!r}" if column else "needs the name of the column to read"
        raise InputError(f"{path} {cause}; it holds {', '.join(held.values()) or 'no named one'}")
    return -1


def _is_numeric(cells: Cells, column: int) -> bool:
    meant = [bool(_MEANT_AS_NUMBER.match(row[column])) for row in cells.values() if row[column]]
    return 2 * sum(meant) >= len(meant) > 0


def _check_row_order(path: Path, names: list[str], cells: Cells, chosen: int) -> None:
    """Account for columns of unknown names that look like coordinates, by filling a grid."""
    remedy = "name its coordinates x and y, or lon and lat"
    places = {}
    for n, name in enumerate(names):
        written = [row[n].replace(",", ".") for row in cells.values()]
        if _SHAPE.match(written[0]):
            raise InputError(
                f"{path} has shapes in its column {name}; give their centres as x and y"
            )
        if n != chosen and all(map(_NUMBER.fullmatch, written)):
            given = _block(path, cells, slice(n, n + 1), "")[0].ravel()
            points, ranks, counts = np.unique(given, return_inverse=True, return_counts=True)
            if len(points) > 1 and np.ptp(counts) == 0 and np.isfinite(points).all():
                places[name or f"column {n + 1}"] = points, ranks
    rows = np.arange(len(cells))
    for pair in combinations(places, 2):
        (ones, one), (others, other) = (places[name] for name in pair)
        orders = one * len(others) + other, other * len(ones) + one
        if len(ones) * len(others) == len(np.unique(orders[0])) == len(rows):
            looks = f"{' and '.join(pair)} in {path} look like coordinates"
            if not any(np.array_equal(order, rows) for order in orders):
                raise InputError(f"{looks}, and its rows are not in their order; {remedy}")
            warn_once(f"{looks}, but its rows were read from the south-west, x fastest; {remedy}")
            return
    for name, (points, ranks) in places.items():
        even = len(points) == len(rows) > 2 and np.allclose(np.diff(points), points[1] - points[0])
        numbers_rows = name.startswith("column ") or _NOT_VALUES.fullmatch(name)
        if even and (ranks != rows).any() and (numbers_rows or (ranks == rows[::-1]).all()):
            raise InputError(
                f"the rows of {path} are not in the order of {name}; sort them, or {remedy}"
            )


def _heads_columns(labels: list[str]) -> bool:
    """Whether a first row counts its columns, as no row of a mask does."""
    return len(labels) > 1 and _counts(labels) and labels != ["0", "1"]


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
    if not corner and {*margins[0][0].flat} == {*margins[1][0].flat}:
        warn_once(f"{path} has no name in its corner, so its rows were taken to be along y")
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
            if _IS_NO_VALUE.fullmatch(number):
                numbers.append(np.nan)
                continue
            numbers.append(read_number(_TRUTHS.get(number.lower(), number), path, line))
            if own or numbers[-1]:
                seen.setdefault(own, line)
        rows.append(numbers)
    if len(seen) > 1 and set(seen) != {"", "mm"}:
        one, other, *_ = (own or "no units" for own in seen)
        raise InputError(f"{path}, line {[*seen.values()][1]}: {other} among values in {one}")
    return np.array(rows), max(seen, default="")


def _read_cells(path: Path, text: str, size: int | None = None) -> tuple[str, list[str], Cells]:
    """The text above the numbers, its last line as cells, and the cells of each later line."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    written = _AFTER_NUMBER.sub(r"\1", text).split("\n")
    bare = {number: _COMMENT.sub("", line) for number, line in enumerate(written, 1)}
    filled = ((number, line) for number, line in bare.items() if _ANY_SEPARATOR.sub("", line))
    lines = dict(dropwhile(lambda line: _is_title(line[1]), filled))
    if not lines:
        raise InputError(f"{path} holds no rows of numbers")
    separator = _separator(list(lines.values()))
    try:
        titles = [n for n in range(1, min(lines)) if _ANY_SEPARATOR.sub("", written[n - 1])]
        above, start = [written[n - 1] for n in titles], max(titles, default=0)
        whole = {n: _split(line, separator) for n, line in bare.items() if n > start}
        last = [_joined(line.lstrip("#%! ")) for line in ["", "", *above][-2:]]
        before, heading = (_trimmed(_split(line, separator), separator) for line in last)
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    stated = [cell.strip("()[]") for cell in heading]
    if any(stated) and all(re.fullmatch(f"{_LIKE_UNITS}|-?", each, re.I) for each in stated):
        pairs = zip_longest(before, stated, fillvalue="")  # a row of units under the names
        heading = [f"{name or 'values'}({own})" if own.strip("-") else name for name, own in pairs]
    whole = {line: row for line, row in whole.items() if len(row) > 1 or bare[line].strip()}
    cells = _with_gaps({line: whole[line] for line in lines}, heading, separator)
    _check_decimal_commas(path, cells)
    margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in cells.values())
    found = sum(len(row) - margin for row in cells.values())
    top, *rest = whole.values()
    total = len(whole) * len(top)
    as_pandas_does = any(not c or c.endswith(".0") for line in lines for c in whole[line])
    headed = as_pandas_does and _heads_columns(top) and total - len(top) == size
    padded = len(top) > len(heading) > 1 and len(heading) == max(map(len, cells.values()))
    even = all(len(row) == len(top) for row in rest)
    if even and not padded and found < total and (total == size or headed):
        return "\n".join(above), heading, whole  # its empty rows and columns have no values
    return "\n".join(above), heading[margin:], {line: row[margin:] for line, row in cells.items()}


def _with_gaps(rows: Cells, heading: list[str], separator: str) -> Cells:
    """The rows without the empty cells that only pad them. In a rectangle, the others are gaps."""
    trimmed = {line: _trimmed(row, separator) for line, row in rows.items()}
    if len(widths := set(map(len, rows.values()))) > 1:
        return trimmed
    used = [n for n in range(max(widths)) if any(row[n] for row in rows.values())] or [0]
    if len(heading) == max(widths) and any(axis_named(_named(cell)[0]) for cell in heading):
        return rows
    kept = sorted({0, *used}) if separator == "\t" else range(used[-1] + 1)
    return {line: [row[n] for n in kept] for line, row in rows.items()}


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
    return [piece.strip(" \t'") for piece in pieces]


def _trimmed(row: list[str], separator: str) -> list[str]:
    """Without empty cells at the end, or between tabs, several of which may line up a column."""
    cells = list(row)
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


def read_number(cell: str, path: Path, line: int) -> float:
    written = cell.replace(",", ".")
    if not _NUMBER.fullmatch(written):
        cause = (
            f"{cell[:40]!r} is not a number (start a comment with #)" if cell else "a cell is empty"
        )
        raise InputError(f"{path}, line {line}: {cause}")
    return float(written.lower().replace("d", "e"))
