"""From a problem's settings to its goals, in words and as rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hpc_wxctl.case.problems import Constraint, ProblemSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Indices, Mask, Surface
from hpc_wxctl.core.wording import output_noun, typeset
from hpc_wxctl.inputs.arrays import read_array
from hpc_wxctl.inputs.axes import Values
from hpc_wxctl.inputs.fields import (
    blanked,
    inside_mask,
    is_labelled,
    is_marked,
    lowest_in,
    one_layer,
)
from hpc_wxctl.inputs.text import warn_once
from hpc_wxctl.inputs.units import factor, units_of
from hpc_wxctl.outcome import DISTANCE, INCREASE, MEAN, MINIMUM, PEAK, SHORTFALL, Goal
from hpc_wxctl.problem.outputs import block_of, placed, scales
from hpc_wxctl.solve.problem import Norm, Problem, Rows, Sites, Space, Term

ROUND_OFF = 1e-3  # of the peak: a reference this little below zero is not negative rain
KEYS = {  # the quantity that each limits, and its words around the key's value
    "reference": (DISTANCE, "{} in every cell"),
    "cap": (PEAK, "a peak of at most {}"),
    "cap_mm": (PEAK, "a peak of at most {}"),
    "floor": (SHORTFALL, "at least {} in every cell"),
    "floor_mm": (MINIMUM, "at least {} in every cell"),
    "wetter_mm": (INCREASE, "an increase of at most {} in any cell"),
    "total_cap": (MEAN, "a total of at most {}"),
    "total_floor": (MEAN, "a total of at least {}"),
    "mean_cap_mm": (MEAN, "a mean of at most {}"),
    "mean_floor_mm": (MEAN, "a mean of at least {}"),
    "at_most": (PEAK, "a peak of at most {}"),
    "at_least": (MINIMUM, "at least {} in every cell"),
}


def pose(
    settings: ProblemSettings,
    nominal: Array,
    surface: Surface,
    space: Space,
    controls: int,
    places: Indices | None = None,
    unperturbed: Array | None = None,
) -> Problem:
    """The problem that the settings describe. Without `places`, each control is its own site.

    Its rows are in the units of its first goal. A member's outputs are weighed against each other
    as the `unperturbed` state's are, so that all members have the same rows.
    """
    if settings.sites and places is None:
        places = np.arange(controls)

    def stated(outputs: Array) -> list[tuple[Goal, Rows]]:
        parts = surface.split(outputs)
        return [
            (replace(goal, table=number, output=block.name, maps=block.maps), rows)
            for number, (table, chosen, block) in enumerate(tables)
            for goal, rows in _goals(table, chosen, block, parts[block.name])
        ]

    try:
        blocks = [(table, block_of(table, surface)) for table in settings.tables]
        tables = [(table, _chosen(table, block), block) for table, block in blocks]
        goals, limits = stated(nominal), list(_own_rows(settings, controls))
    except InputError as error:
        raise InputError(f"problem {settings.name!r}: {error}") from None
    scale = {goal.output: 1.0 for goal, _ in goals}
    if len(scale) > 1:
        usual = nominal if unperturbed is None else unperturbed
        theirs = goals if usual is nominal else stated(usual)
        scale = scales([goal for goal, _ in theirs], usual, surface)
    rows = [placed(each, goal.output, surface, scale[goal.output]) for goal, each in goals]
    rest = "the whole area" if any(goal.region for goal, _ in goals) else ""
    parts = surface.split(nominal)
    terms = [
        term._replace(rate=term.rate / scale[block.name])
        for table, chosen, block in tables
        for term in _terms(table, chosen, block, parts[block.name])
    ]
    sizes = (scale[goal.output] * np.abs(parts[goal.output]).max() for goal, _ in goals)
    return Problem(
        nominal=nominal,
        goal=_stacked(rows) if goals else Rows.none(len(nominal)),
        norm=_norm(settings),
        space=space,
        limits=_stacked(limits) if limits else None,
        budget=settings.budget,
        terms=terms if all(term.rate for term in terms) else (),
        sites=Sites(settings.sites, places) if settings.sites and places is not None else None,
        stated=tuple(replace(goal, region=goal.region or rest) for goal, _ in goals),
        named_size=(max(sizes, default=0.0) or 1.0) if surface.others else None,
    )


def in_words(problem: Problem) -> str:
    """All that is asked, such as "a peak of at most 8 mm within x = 36 to 44 km"."""
    words = "; ".join(goal.words for goal in problem.stated) or "the given limits on the change"
    if problem.budget is None:
        return words
    return f"{words}, as nearly as a norm of {problem.budget:g} allows"


def across(problems: Mapping[str, Problem], share: float) -> Problem:
    """One problem for all members, whose outputs follow one another, from each member's own."""
    goals, first = [problem.goal for problem in problems.values()], next(iter(problems.values()))
    goal = Rows(
        sparse.block_diag([each.matrix for each in goals], format="csr"),
        np.concatenate([each.lower for each in goals]),
        np.concatenate([each.upper for each in goals]),
        [f"{row} in {name}" for name, problem in problems.items() for row in problem.goal.names],
        np.repeat(np.arange(len(goals)), [len(each.lower) for each in goals]),
        share,
    )
    nominal = np.concatenate([problem.nominal for problem in problems.values()])
    return replace(first, nominal=nominal, goal=goal, terms=(), stated=())


def widened(goal: Rows, margin: Array | float) -> Rows:
    """The goal with a margin on each side. A negative one narrows a band at most to its middle."""
    margins = np.maximum(margin, (goal.lower - goal.upper) / 2)
    lower = goal.lower - margins
    return replace(goal, lower=lower, upper=np.maximum(goal.upper + margins, lower))


def with_margin(joint: Problem, margin: float) -> Problem:
    """Each member is to pass its goal by this share of its own uncontrolled violation."""
    goal, violations = joint.goal, np.maximum(joint.goal.excesses(joint.nominal), 0)
    return replace(joint, goal=widened(goal, -margin * violations[goal.members]))


def envelope(goal: Rows) -> tuple[Array, Array]:
    """The least and most that each output may be. Rows on several outputs are left out."""
    alone = np.flatnonzero(goal.matrix.getnnz(axis=1) == 1)
    outputs, scale = (own := goal.matrix[alone]).indices, own.data
    lower, upper = (np.full(goal.matrix.shape[1], end) for end in (-np.inf, np.inf))
    np.maximum.at(lower, outputs, goal.lower[alone] / scale)
    np.minimum.at(upper, outputs, goal.upper[alone] / scale)
    return lower, upper


def _norm(settings: ProblemSettings) -> Norm:
    return Norm(settings.p, (settings.l2_share or 0.5) if settings.norm == "mix" else 0.0)


def _goals(
    table: Constraint, chosen: Indices, surface: Surface, outputs: Array
) -> Iterator[tuple[Goal, Rows]]:
    """On one map of the table's output, of which they hold for all.

    A total is bounded through the mean, so that every row is in the output's units.
    """
    maps = outputs.reshape(surface.maps, -1)
    nominal = maps.max(axis=0)
    rain, inside = nominal[chosen], np.zeros(len(nominal), dtype=bool)
    inside[chosen] = True
    each = sparse.identity(len(nominal), format="csr")[chosen]
    mean = _mean(table, chosen, surface)
    # Rounded as the row is, so that a fraction of 1 is met exactly.
    usual = max(mean @ one for one in maps)
    places, region = _places(chosen, surface), _region(table, surface)
    lower: Array | float
    upper: Array | float
    for key, value in table.goals.items():
        match key:
            case "reference":
                target, band = _reference(table, chosen, nominal, surface), table.band or 0.0
                lower, upper = target - band, target + band
            case "cap":
                lower, upper = -np.inf, value * rain.max()
            case "floor":
                lower, upper = value * rain, np.inf
            case "wetter_mm":
                lower, upper = -np.inf, rain + value
            case "total_cap":
                lower, upper = -np.inf, value * usual
            case "total_floor":
                lower, upper = value * usual, np.inf
            case "cap_mm" | "mean_cap_mm" | "at_most":
                lower, upper = -np.inf, value
            case _:
                lower, upper = value, np.inf
        quantity, demand = KEYS[key][0], _demand(table, key, surface)
        if quantity == MEAN:
            rows = _rows(mean, lower, upper, [f"{key} of {mean.nnz:,} outputs"])
            shares = mean.toarray()[0]
            goal = Goal(MEAN, shares > 0, rows.lower, rows.upper, demand, region)
            yield replace(goal, weights=shares[goal.inside]), rows
        else:
            rows = _rows(each, lower, upper, [f"{key} at {place}" for place in places])
            yield Goal(quantity, inside, rows.lower, rows.upper, demand, region), rows


def _mean(table: Constraint, chosen: Indices, surface: Surface) -> sparse.csr_matrix:
    """The row that gives a table's mean. In a polygon, each cell counts by its area inside."""
    weights = np.ones(len(chosen))
    if table.region and table.region.polygon:
        areas = table.region.areas(surface, f"the region of {table.words}")
        chosen = np.flatnonzero(areas * _masked(table, surface))
        weights = areas.flat[chosen]
    each = sparse.identity(math.prod(surface.shape), format="csr")[chosen]
    return sparse.csr_matrix(weights / weights.sum()) @ each


def _demand(table: Constraint, key: str, surface: Surface) -> str:
    """What one key asks for, in words."""
    value, units, noun = table.goals[key], typeset(surface.units), output_noun(surface)
    if not isinstance(value, float):
        size = f"the {noun} of {value.name}" if isinstance(value, Path) else f"the given {noun}"
    elif key.endswith("_mm") or key.startswith("at_"):
        size = f"{value:g} {units}".strip()
    else:
        size = f"{100 * value:g}% of the uncontrolled"
        size += {"cap": " peak", "total_cap": " total", "total_floor": " total"}.get(
            key, f" {noun}"
        )
    if key == "reference" and table.band:
        size += f" ± {table.band:g} {units}".rstrip()
    return (f"for {surface.name}, " if surface.meaning else "") + KEYS[key][1].format(size)


def _region(table: Constraint, surface: Surface) -> str:
    """Where a table's goals hold, in words."""
    parts = [table.region.on_map(surface)] if table.region else []
    if table.mask is not None:
        parts.append(f"the mask {table.mask.name}" if isinstance(table.mask, Path) else "the mask")
    return " and ".join(filter(None, parts))


def _terms(table: Constraint, chosen: Indices, surface: Surface, outputs: Array) -> Iterator[Term]:
    """A rate of 0 marks a key that can't express a loosening by the same amount everywhere."""
    maps = outputs.reshape(surface.maps, -1).T
    peak, mean = maps[chosen].max(), (_mean(table, chosen, surface) @ maps).max()
    units = {"cap": peak, "floor": 0.0, "total_cap": mean, "total_floor": mean}
    for key, value in table.goals.items():
        unit = units.get(key, 1.0) * (-1 if "floor" in key or key == "at_least" else 1)
        if key == "reference":
            yield Term("band", table.band or 0.0, 1.0)
        else:
            yield Term(key, value, 1 / unit if unit else 0.0)


def _chosen(table: Constraint, surface: Surface) -> Indices:
    inside = _masked(table, surface)
    if table.region:
        inside &= table.region.cells(surface, f"the region of {table.words}")
    if not inside.any():
        raise InputError(
            f"{table.words} covers no output; they lie at y {surface.y.min():g} to "
            f"{surface.y.max():g} and x {surface.x.min():g} to {surface.x.max():g}"
        )
    return np.flatnonzero(inside)


def _masked(table: Constraint, surface: Surface) -> Mask:
    if table.mask is None:
        return np.ones(surface.shape, dtype=bool)
    mask = _values(table.mask, table.mask_variable, math.prod(surface.shape))
    return inside_mask(mask, surface, _label("mask", table.mask))


def _reference(table: Constraint, chosen: Indices, nominal: Array, surface: Surface) -> Array:
    """The rain that is wanted at the chosen outputs, in their units."""
    if isinstance(table.reference, float):
        return table.reference * nominal[chosen]
    label = _label("reference", table.reference)
    field = _values(table.reference, table.reference_variable, len(nominal))
    per_unit = _to_outputs(units_of(field), surface, label)
    target = per_unit * one_layer(blanked(field), surface, label).ravel()[chosen]
    if not np.isfinite(target).all():
        place = _places(chosen[~np.isfinite(target)], surface)[0]
        marks = np.asarray(field)[is_marked(field)]
        mark = f" ({marks[0]:g} marks a missing one)" if marks.size else ""
        raise InputError(
            f"{label} has no value at {place}{mark}; leave such outputs out with a mask"
        )
    # A Python model's outputs are in mm unless it says otherwise, and yet may have either sign.
    never_negative = surface.period or (nominal.min() >= 0 and np.ptp(nominal) > 0)
    floor = -ROUND_OFF * np.abs(target).max() / per_unit
    low = lowest_in(blanked(field), surface, label, floor).ravel()[chosen]
    if never_negative and low.min() < 0:
        lowest = f"{label} is {low.min():g} at {_places(chosen[[low.argmin()]], surface)[0]}"
        if surface.is_rain:
            raise InputError(f"{lowest}, but rain can't be negative; correct it, or mask it out")
        warn_once(f"{lowest}, though no uncontrolled output is negative")
    return target


def _to_outputs(units: str, surface: Surface, label: str) -> float:
    """The factor into the outputs' units. Those that state none are in mm, as `cap_mm` is."""
    unstated = surface.units == "1"
    found = factor(units, "mm" if unstated else surface.units, rain=True)
    if found is not None:
        if unstated and found != 1:
            warn_once(f"{label} was converted from {units} to mm; the outputs state no units")
        return found
    if factor(units, "mm/s", rain=True) and (unstated or factor(surface.units, "mm", rain=True)):
        raise InputError(
            f"{label} is in {units}, which is a rate; multiply it by the length of the period, "
            "and give the rain that fell in mm or kg/m2"
        )
    if not unstated:
        raise InputError(f"{label} is in {units}, which can't be converted to {surface.units}")
    return 1.0


def _own_rows(settings: ProblemSettings, controls: int) -> Iterator[Rows]:
    for left, right in (("A", "b"), ("A_eq", "b_eq")):
        sources = getattr(settings, left), getattr(settings, right)
        if sources[0] is None:
            continue
        matrix = _values(sources[0])
        matrix = matrix.values if is_labelled(matrix) else matrix
        rows = math.prod(matrix.shape) // controls
        bound = np.asarray(_values(sources[1], size=rows)).ravel()
        if matrix.ndim == 1 and matrix.size == len(bound) * controls:
            matrix = matrix.reshape(len(bound), controls)
        if matrix.shape != (len(bound), controls):
            raise InputError(
                f"{_label(left, sources[0])} has shape {matrix.shape}, but "
                f"{_label(right, sources[1])} has {len(bound):,} values "
                f"and there are {controls:,} controls"
            )
        matrix = sparse.csr_matrix(matrix, dtype=np.float64)
        for key, source, values in zip((left, right), sources, (matrix.data, bound), strict=True):
            if not np.isfinite(values).all():
                raise InputError(f"{_label(key, source)} holds NaN or infinity")
        names = [f"row {row} of {left}" for row in range(len(bound))]
        yield _rows(matrix, bound if left == "A_eq" else -np.inf, bound, names)


def _values(source: Any, variable: str | None = None, size: int | None = None) -> Values:
    values = read_array(source, variable, size) if isinstance(source, Path) else source
    return values.toarray() if size and sparse.issparse(values) else values


def _label(key: str, source: Any) -> str:
    return f"{key} ({source})" if isinstance(source, Path) else key


def _places(outputs: Indices, surface: Surface) -> list[str]:
    if surface.length_units == "1":
        return [f"output {output}" for output in outputs]
    ys, xs = ([f"{each:g}" for each in axis] for axis in (surface.y, surface.x))
    width = len(xs)
    return [f"output {n} (y {ys[n // width]}, x {xs[n % width]})" for n in outputs.tolist()]


def _rows(matrix: sparse.csr_matrix, lower: Any, upper: Any, names: Sequence[str]) -> Rows:
    return Rows(matrix, np.full(len(names), lower), np.full(len(names), upper), names)


def _stacked(parts: Sequence[Rows]) -> Rows:
    return Rows(
        sparse.vstack([part.matrix for part in parts], format="csr"),
        np.concatenate([part.lower for part in parts]),
        np.concatenate([part.upper for part in parts]),
        [name for part in parts for name in part.names],
    )
