"""A named output in the place of the rain, so that it is drawn and filed as the rain is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.outcome import MEAN, Answer, Outcome


def limited(answer: Answer) -> list[str]:
    """The outputs that its goals limit, in the order of their tables."""
    return list(dict.fromkeys(goal.output for goal in answer.goals))


def only(outcome: Outcome, answers: Sequence[Answer], name: str) -> tuple[Outcome, list[Answer]]:
    """The outcome and some of its answers with one output alone, and only the goals on that.

    A sliding window becomes one map, of the most that it holds at each cell.
    """
    if not outcome.surface.others:
        return outcome, list(answers)
    block = outcome.surface.blocks[name]
    views = {each: _only(each, block) for each in (*outcome.answers, *answers)}
    view = replace(
        outcome,
        surface=replace(block, starts=None, others=()),
        nominal=_map(outcome.uncontrolled(name), block),
        named={},
        answers=tuple(views[each] for each in outcome.answers),
        diagnostics=outcome.diagnostics if block is outcome.surface else {},
    )
    return view, [views[each] for each in answers]


def _only(answer: Answer, block: Surface) -> Answer:
    goals = tuple(replace(goal, maps=1) for goal in answer.goals if goal.output == block.name)
    if (predicted := answer.named_predicted.get(block.name)) is None:
        return replace(answer, goals=goals)
    verified = answer.named_verified.get(block.name)
    lower, upper = (np.full(block.size // block.maps, end) for end in (-np.inf, np.inf))
    for goal in (goal for goal in goals if goal.quantity != MEAN):
        lower[goal.inside] = np.maximum(lower[goal.inside], goal.lower)
        upper[goal.inside] = np.minimum(upper[goal.inside], goal.upper)
    return replace(
        answer,
        goals=goals,
        lower=lower,
        upper=upper,
        direction=None,
        predicted=_map(predicted, block),
        verified=None if verified is None else _map(verified, block),
        named_predicted={},
        named_verified={},
    )


def _map(values: Array, block: Surface) -> Array:
    return values.reshape(block.maps, -1).max(axis=0)
