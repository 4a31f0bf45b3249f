"""Goals on named outputs: where their rows lie among a run's outputs, and how they are weighed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from hpc_wxctl.case.problems import Constraint
from hpc_wxctl.case.section import respell, suggestion
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import RAIN, Array, Surface
from hpc_wxctl.outcome import Goal
from hpc_wxctl.solve.problem import ROUND_OFF, Problem, Rows, excess

FROM_BELOW = ("reference", "floor", "floor_mm", "total_floor", "mean_floor_mm", "at_least")


def block_of(table: Constraint, surface: Surface) -> Surface:
    """The output that a table limits."""
    blocks = surface.blocks
    if not (block := blocks.get(respell(table.output, blocks))):
        raise InputError(
            f"none of the [[outputs]] is named {table.output!r}; {suggestion(table.output, blocks)}"
        )
    if block.starts is not None and (keys := [key for key in FROM_BELOW if key in table.goals]):
        raise InputError(
            f"{keys[0]} cannot limit {block.name!r}: to ask for rain at some time or other is not "
            "a convex goal. Give that output a fixed window in place of wettest"
        )
    return block


def scales(goals: Sequence[Goal], outputs: Array, surface: Surface) -> dict[str, float]:
    """What a unit of each output counts for in the first goal's, given an uncontrolled run.

    Equal shares of their ranges count alike, so neither their units nor their zeros matter. An
    output that is further from its goal than its own range has that distance for one.
    """
    ranges = {}
    for name, values in surface.split(outputs).items():
        distances = (np.abs(goal.beyond(values)).max() for goal in goals if goal.output == name)
        size, span = np.abs(values).max(), max([np.ptp(values), *distances])
        ranges[name] = float(span if span > ROUND_OFF * size else size or 1.0)
    first = ranges[goals[0].output if goals else RAIN]
    return {name: first / each for name, each in ranges.items()}


def common_scale(problems: Iterable[Problem], outputs: Array, surface: Surface) -> Array:
    """The factor on each of a run's outputs that lets all be added up, whatever their units."""
    goals = [goal for problem in problems for goal in problem.stated]
    by_name = scales(goals, outputs, surface)
    return np.repeat([*by_name.values()], [block.size for block in surface.blocks.values()])


def placed(rows: Rows, name: str, surface: Surface, scale: float) -> Rows:
    """Rows on one map of an output, for each of its maps, and on all of a run's outputs."""
    if not surface.others:
        return rows
    block, blocks = surface.blocks[name], list(surface.blocks.values())
    first = sum(each.size for each in blocks[: blocks.index(block)])
    own = sparse.kron(sparse.identity(block.maps), scale * rows.matrix, format="coo")
    matrix = sparse.csr_matrix(
        (own.data, (own.row, own.col + first)), (own.shape[0], surface.length)
    )
    when = [""] if block.starts is None else [f" from {start:g} s" for start in block.starts]
    names = [f"{name}{each}: {row}" for each in when for row in rows.names]
    lower, upper = (scale * np.tile(side, block.maps) for side in (rows.lower, rows.upper))
    return Rows(matrix, lower, upper, names)


def lead(problem: Problem) -> int:
    """The number of the stated goal that the uncontrolled run misses most, or meets least."""
    rows, counts = problem.goal, [goal.maps * len(goal.lower) for goal in problem.stated]
    worst = excess(rows.matrix @ problem.nominal, rows.lower, rows.upper).argmax()
    return int(np.searchsorted(np.cumsum(counts), worst, "right"))
