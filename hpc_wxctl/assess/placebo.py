"""A placebo: a change as large and as smooth as an answer, in a pattern left to chance.

Each variable, time and level keeps its share of the change, since one far above the storm would be
too easy to beat.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Blocks, Shape
from hpc_wxctl.controls.group import Group
from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.core.runs import Run
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import Problem

FEWEST_PLACES = 4  # levels that have fewer are taken together
SCALINGS = 30


def placebo(answer: Run, controls: Controls, problem: Problem, seed: int) -> Run:
    """The answer with random phases. If that would spoil its norm, sites or bounds, it is moved."""
    values = controls.nearest(answer)
    if not values.any():
        return answer
    other = np.concatenate([_rephased(*each, seed) for each in controls.split(values)])
    if problem.sites or problem.norm.p != 2 or not _bounded(other, controls):
        places = problem.sites.places if problem.sites else np.arange(len(values))
        onward, sign = np.random.default_rng(seed).random(2)
        other = _moved(values, controls, places, onward)
        other = -other if sign < 0.5 and _bounded(-other, controls) else other
    return controls.run(_sized(other, size(problem.norm, problem.space, values), controls, problem))


def _levels(group: Group) -> Shape:
    """The controls as levels, each of which is a grid of places."""
    if not isinstance(group.basis, Blocks):
        return 1, len(group)
    counts = group.basis.counts
    return counts if counts[1] * counts[2] >= FEWEST_PLACES else (1, *counts)


def _rephased(group: Group, values: Array, seed: int) -> Array:
    """Each wave gets a random phase. All levels and like groups turn alike, and so stay related."""
    shape = _levels(group)
    turns = np.angle(fft.rfftn(np.random.default_rng(seed).standard_normal(shape[1:])))
    return fft.irfftn(
        fft.rfftn(values.reshape(shape), shape[1:]) * np.exp(1j * turns), shape[1:]
    ).ravel()


def _moved(values: Array, controls: Controls, places: Indices, onward: float) -> Array:
    """Moved a share of the way round the places that have the same level, variables and times."""
    kinds = np.zeros(places.max() + 1, dtype=np.int64)
    own = np.split(places, np.cumsum([len(group) for group in controls.groups])[:-1])
    for group, part in zip(controls.groups, own, strict=True):
        levels = _levels(group)[0]
        kinds *= levels + 1
        kinds[part] += 1 + np.arange(len(part)) * levels // len(part)
        kinds = np.unique(kinds, return_inverse=True)[1]
    sources = np.empty_like(kinds)
    for ring in np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
        sources[ring] = np.roll(ring, 1 + int(onward * (len(ring) - 1)))
    pairs = zip(own, controls.split(values), strict=True)
    return np.concatenate([each[part.searchsorted(sources[part])] for part, (_, each) in pairs])


def _bounded(values: Array, controls: Controls) -> bool:
    changes = ((group.basis.spread(part), group.bounds) for group, part in controls.split(values))
    return all(np.allclose(each, each.clip(*bounds), rtol=1e-9, atol=0) for each, bounds in changes)


def _sized(values: Array, wanted: float, controls: Controls, problem: Problem) -> Array:
    """Scaled to make up for weights, and for water that the new places don't hold."""
    for _ in range(SCALINGS):
        values = controls.nearest(controls.run(values))
        found = size(problem.norm, problem.space, values)
        if not found or np.isclose(found, wanted, rtol=1e-9, atol=0):
            break
        values = values * (wanted / found)
    return values
