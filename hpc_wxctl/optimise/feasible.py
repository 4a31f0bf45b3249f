"""The changes that a problem allows and their norm, with each rank holding its own share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.parallel.spread import Held, Spread, on_shares
from hpc_wxctl.solve import shares
from hpc_wxctl.solve.problem import Norm, Problem, Rows


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """A problem without its goal: the norm, the bounds, the user's rows, the budget and sites."""

    held: Held[Problem]
    controls: int

    @classmethod
    def of(cls, problem: Problem, controls: int, owners: Leader) -> FeasibleSet:
        bare = replace(problem, nominal=np.zeros(0), goal=Rows.none(0), terms=(), stated=())
        return cls(Held(owners, _share, bare), controls)

    @classmethod
    def of_bounds(cls, controls: Controls, owners: Leader) -> FeasibleSet:
        """Bounds on each control, within which a run makes exactly the change that is asked."""
        bare = Problem(np.zeros(0), Rows.none(0), Norm(2.0), controls.space().separable())
        return cls.of(bare, len(controls), owners)

    def norm(self, change: Spread) -> float:
        return self._ask(shares.norm_of, change)

    def allows(self, change: Spread) -> bool:
        return self._ask(shares.allows, change)

    def few_enough_sites(self, change: Spread) -> bool:
        return self._ask(shares.few_enough_sites, change)

    def sites(self, change: Spread) -> Indices:
        """The places that it changes, if the problem counts them."""
        return self._ask(shares.sites_used, change)

    def at_sites(self, change: Spread) -> FeasibleSet:
        """If sites are counted, the convex set of changes at this one's sites."""
        return replace(self, held=Held(self.held.owners, shares.at_sites, self.held, change))

    def around(self, change: Spread) -> FeasibleSet:
        """The corrections that may be added to this change."""
        return replace(self, held=Held(self.held.owners, shares.around, self.held, change))

    def clipped(self, change: Spread) -> Spread:
        """Exactly within the bounds. Those of overlapping vectors are kept on the grid instead."""
        return change.map(_clipped, self.held)

    def by_control(self, name: str) -> Spread:
        """One of the arrays of the problem's `Space`, made separable."""
        return Spread(self.held.owners, _by_control, self.held, name, self.controls)

    def _ask(self, task: Callable[[Ranks, Problem, Array], Any], change: Spread) -> Any:
        return on_shares(self.held.owners, task, self.held, change)


def _share(ranks: Ranks, problem: Problem) -> Problem:
    return problem.share(ranks)


def _clipped(change: Array, problem: Problem) -> Array:
    space = problem.space
    return change if space.basis is not None else np.clip(change, space.lower, space.upper)


def _by_control(ranks: Ranks, problem: Problem, name: str, controls: int) -> Array:
    share = ranks.share(controls)
    if problem.space.basis is not None:  # which is whole on every rank
        return getattr(problem.space.separable(), name)[share]
    return np.broadcast_to(getattr(problem.space, name), share.stop - share.start)
