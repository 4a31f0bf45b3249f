"""Numbers, units and places as the log, the page and the figures all write them."""

import math
import re

import numpy as np

from hpc_wxctl.core.grid import Array, Field, Surface

SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
PREFIXES = ("", "k", "M", "G", "T", "P", "E")


def number(value: float | None, signed: bool = False) -> str:
    """Three significant digits, or a dash for what is unknown."""
    if value is None or math.isnan(value):
        return "–"
    if value in (0, math.inf):
        return "∞" if value else "0"
    form = ",.0f" if 99.95 <= abs(value) < 1e7 else "#.3g" if abs(value) >= 1e-3 else ".2e"
    return format(value, "+" * signed + form).replace("-", "−")


def amount(value: float | None, units: str, signed: bool = False) -> str:
    """A number with its units, if it has any."""
    return f"{number(value, signed)} {typeset(units)}".strip()


def counted(count: int, noun: str) -> str:
    """Such as "1 cell" or "1,600 cells"."""
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('x') else 's'}"


def duration(seconds: float) -> str:
    """In seconds, minutes or hours, whichever reads best."""
    size, units = (1, "s") if seconds < 120 else (60, "min") if seconds < 7200 else (3600, "h")
    return amount(seconds / size, units)


def joules(value: float, signed: bool = False, unit: str = "J") -> str:
    """Such as "1.20 GJ"."""
    power = int(np.clip(math.log10(abs(value) / 0.9995 or 1) // 3, 0, len(PREFIXES) - 1))
    return f"{number(value / 1000**power, signed)} {PREFIXES[power]}{unit}"


def watts(value: float, signed: bool = False) -> str:
    return joules(value, signed, "W")


def tonnes(kilograms: float, signed: bool = False) -> str:
    return amount(kilograms / 1000, "t", signed)


def moment(seconds: float) -> str:
    """A model time, exactly, in the largest unit that holds it whole."""
    hours, minutes = seconds % 3600 == 0 and seconds > 3600, seconds % 60 == 0
    size, units = (3600, "h") if hours else (60, "min") if minutes else (1, "s")
    return f"{seconds / size:.10g} {units}"


def when(start: float, seconds: float) -> str:
    """Such as "5 min", or "5 min to 15 min" for what takes some time."""
    return f"{moment(start)} to {moment(start + seconds)}" if seconds else moment(start)


def period(ends: tuple[float, float] | None) -> str:
    """Such as "in the first 60 min"."""
    if ends is None:
        return "over the run"
    start, end = ends
    return f"from {moment(start)} to {moment(end)}" if start else f"in the first {moment(end)}"


def shift(before: float, after: float) -> str:
    """Such as "down 10.0%"; no share is given of what is not positive."""
    way = "up" if after > before else "down"
    if before > 0 and 0 <= after < 10 * before:
        share = abs(after / before - 1)
        return f"{way} {share:.1%}" if share >= 5e-4 else "unchanged"
    return "unchanged" if after == before else f"{way} by {number(abs(after - before))}"


def typeset(units: str) -> str:
    """Units as journals print them: "kg/m3*K" and "kg m-3 K" become "kg m⁻³ K", and "1" nothing."""
    if not re.fullmatch(r"[A-Za-z]+(\^?-?\d+)?([ */.][A-Za-z]+(\^?-?\d+)?)*", units):
        return "" if units == "1" else units
    factors = []
    for operator, symbol, digits in re.findall(r"([ */.]?)([A-Za-z]+)\^?(-?\d*)", units):
        power = int(digits or 1) * (-1 if operator == "/" else 1)
        factors.append(symbol + ("" if power == 1 else str(power).translate(SUPERSCRIPTS)))
    return " ".join(factors)


def norm_symbol(norm_name: str) -> str:
    """Such as ℓ1, ℓ∞ or ℓ1.5."""
    return re.sub(r"\bl(?=\d|∞)|^(?=\d)", "ℓ", norm_name.replace("inf", "∞"))


def extent(grid: Field | Surface) -> str:
    """The axes along which there are several points, such as "zy" for a slice."""
    return "".join(axis for axis in "zyx" if len(getattr(grid, axis, ())) > 1)


def positions(grid: Field | Surface, axis: str) -> tuple[Array, str]:
    """An axis's coordinates and their units, in kilometres where they are lengths in the air."""
    points = getattr(grid, axis)
    soil = axis == "z" and isinstance(grid, Field) and grid.downward
    return (
        (points / 1000, "km")
        if grid.length_units == "m" and not soil
        else (points, grid.length_units)
    )


def coordinate(grid: Field | Surface, axis: str, index: int) -> str:
    """Such as "y = 15.25 km"."""
    points, units = positions(grid, axis)
    position = f"{round(points[index], 3):.10g}".replace("-", "−")
    return f"{axis} = {position} {typeset(units)}".strip()


def span_of(surface: Surface, axis: str, ends: tuple[float, float]) -> str:
    """Such as "y = 28 to 36 km", in the units of `positions`."""
    size, units = (1000, "km") if surface.length_units == "m" else (1, surface.length_units)
    low, high = (f"{end / size:.10g}".replace("-", "−") for end in ends)
    return f"{axis} = {low} to {high} {typeset(units)}".strip()


def place(grid: Field | Surface, **indices: int) -> str:
    """Such as "y = 15.25 km", without axes of one point. A section's degrees are its middle's."""
    parts = [coordinate(grid, axis, n) for axis, n in indices.items() if axis in extent(grid)]
    words = ", ".join(parts) or "the only cell"
    if grid.lon is None or grid.lat is None:
        return words
    cell = indices.get("y", len(grid.y) // 2), indices.get("x", len(grid.x) // 2)
    degrees = {"y": latitude(grid.lat[cell]), "x": longitude(grid.lon[cell])}
    return f"{words} ({' '.join(degrees[axis] for axis in 'yx' if axis in indices)})"


def latitude(degrees: float) -> str:
    """Such as "34.691°N"."""
    return f"{round(abs(degrees), 3):g}°{'S' if degrees < 0 else 'N'}"


def longitude(degrees: float) -> str:
    """Such as "135.5°E", whether the model counts from −180 or from 0."""
    east = 180 - (180 - degrees) % 360
    return f"{round(abs(east), 3):g}°{'W' if east < 0 else 'E'}"


def output_place(surface: Surface, output: int | np.integer) -> str:
    """Where the output of that number lies."""
    if surface.length_units == "1" and 1 in surface.shape:
        return f"output {output}"
    j, i = divmod(int(output), len(surface.x))
    return place(surface, x=i, y=j)


def output_noun(surface: Surface) -> str:
    """What the outputs are called. A Python model's need not be rain."""
    if surface.meaning:
        return surface.name
    return "rainfall" if surface.is_rain else "output"


def sentence(words: str) -> str:
    """With a capital first, and any others as they are."""
    return words[:1].upper() + words[1:]
