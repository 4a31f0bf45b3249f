"""What a problem says of a perturbation x that is spread over the ranks.

All ranks call each function together, with their shares of the problem and of x.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.parallel.ranks import ALONE, Ranks
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import Problem, excess

PRECISION = 1e-9  # of a solver, relative to the budget or to the largest change


def norm_of(ranks: Ranks, problem: Problem, x: Array) -> float:
    """The norm of x, as it is minimised."""
    ranks, x = _matching(ranks, problem, x)
    return size(problem.norm, problem.space, x, ranks)


def overstep(ranks: Ranks, problem: Problem, x: Array) -> float:
    """The most by which x breaks a bound or one of the user's own rows; 0 if it breaks none."""
    ranks, x = _matching(ranks, problem, x)
    space, limits = problem.space, problem.limits
    entries = space.entries(x)
    worst = [np.max(space.lower - entries, initial=0.0), np.max(entries - space.upper, initial=0.0)]
    if limits:
        over = excess(ranks.sum(limits.matrix @ x), limits.lower, limits.upper)
        worst.append(over.max(initial=0.0))
    return float(np.max(ranks.gather(worst)))


def allows(ranks: Ranks, problem: Problem, x: Array) -> bool:
    """Whether x keeps the bounds, the user's rows, budget and sites, to a solver's precision."""
    ranks, x = _matching(ranks, problem, x)
    largest = np.max(ranks.gather(np.abs(problem.space.entries(x)).max(initial=0.0)))
    return bool(
        overstep(ranks, problem, x) <= PRECISION * largest
        and few_enough_sites(ranks, problem, x)
        and (
            problem.budget is None or norm_of(ranks, problem, x) <= problem.budget * (1 + PRECISION)
        )
    )


def sites_used(ranks: Ranks, problem: Problem, x: Array) -> Indices:
    """The places that x changes, whole on every rank. There are none unless sites are counted."""
    if not problem.sites:
        return np.zeros(0, dtype=np.int64)
    return ranks.reduce(problem.sites.used(x), np.union1d)


def few_enough_sites(ranks: Ranks, problem: Problem, x: Array) -> bool:
    """Whether x changes no more places than the problem allows."""
    if not (sites := problem.sites):
        return True
    too_many = sites.most + 1
    used = ranks.reduce(sites.used(x)[:too_many], lambda a, b: np.union1d(a, b)[:too_many])
    return len(used) < too_many


def at_sites(ranks: Ranks, problem: Problem, x: Array) -> Problem:
    """If sites are counted and x is not zero, the convex problem on the sites that x uses."""
    places = sites_used(ranks, problem, x)
    if not problem.sites or not len(places):
        return problem
    used, space = np.isin(problem.sites.places, places), problem.space
    lower, upper = (np.where(used, bound, 0.0) for bound in (space.lower, space.upper))
    return replace(problem, space=replace(space, lower=lower, upper=upper), sites=None)


def around(ranks: Ranks, problem: Problem, x: Array) -> Problem:
    """The problem for a correction to x: x plus its answer keeps the bounds, rows and sites.

    The nominal outputs, the goal and the budget are left as they are, for the caller to replace.
    """
    ranks, x = _matching(ranks, problem, x)
    problem = at_sites(ranks, problem, x)
    space, limits = problem.space, problem.limits
    entries = space.entries(x)
    if np.isfinite(space.lower).any():
        space = replace(space, lower=np.minimum(space.lower - entries, 0))
    if np.isfinite(space.upper).any():
        space = replace(space, upper=np.maximum(space.upper - entries, 0))
    if limits:
        used = ranks.sum(limits.matrix @ x)
        limits = replace(limits, lower=limits.lower - used, upper=limits.upper - used)
    return replace(problem, space=space, limits=limits)


def _matching(ranks: Ranks, problem: Problem, x: Array) -> tuple[Ranks, Array]:
    """A problem with a basis is whole on every rank, so each works alone on the whole of x."""
    if problem.space.basis is None:
        return ranks, x
    return ALONE, np.concatenate(ranks.gather(x))
