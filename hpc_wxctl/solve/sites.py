"""At most N sites: which places are searched, and what that proves of all the others."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.solve.checks import rounded
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import Sites, Solution, Space
from hpc_wxctl.solve.program import Candidate
from hpc_wxctl.solve.scaled import Scaled
from hpc_wxctl.solve.shares import few_enough_sites
from hpc_wxctl.solve.small import Score, Small, Task
from hpc_wxctl.solve.subsets import Search

CANDIDATES = 4096  # places at most,
CANDIDATE_VALUES = 2**22  # and values in their columns
ROUNDS = 2  # of candidates, unless all places are
WORK, WORK_PER_VALUE = 6e5, 2  # in each round
TIED = 1e-7  # of the least slack with any number of sites: no more is as good
PROVED = 1e-6  # a gap this small is none
NOTHING = Score(0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Choice:
    """The problem at the best places that were found, and the score that no others are below."""

    scaled: Scaled
    sites: Sites
    proved: Score | None = None  # or the answer with any number of sites uses no more
    among_candidates: Score = NOTHING
    candidates: int = 0
    places: int = 0  # that may change
    first: int = 0  # the number of this rank's first control

    def completed(self, solution: Solution, slack: float) -> Solution:
        """The solution at these places, on this rank's controls and with what is proved of it."""
        if not self.proved:
            return replace(solution, note=f"more than {self._sites} would do no better")
        perturbation = np.zeros(len(self.sites.places))
        assert self.scaled.problem.numbers is not None
        controls = self.scaled.problem.numbers - self.first
        mine = (controls >= 0) & (controls < len(perturbation))
        perturbation[controls[mine]] = solution.perturbation[mine]
        gap, among = (self._gap(solution, slack, s) for s in (self.proved, self.among_candidates))
        note = f"no other choice of {self._sites} among {self.places:,} {_rival(gap, slack)}"
        note = f"proved on the linear model: {note}"
        if among < gap - PROVED:
            note += (
                f", and none among the {self.candidates:,} most promising {_rival(among, slack)}"
            )
        conflict = solution.conflict and f"{self._verdict}. At the best found, {solution.conflict}"
        gap = max(gap, solution.gap)
        return replace(solution, perturbation=perturbation, gap=gap, conflict=conflict, note=note)

    @property
    def _sites(self) -> str:
        return f"{self.sites.most} site{'s' * (self.sites.most > 1)}"

    @property
    def _verdict(self) -> str:
        assert self.proved
        if self.proved.slack or self.proved.norm == math.inf:
            return f"no choice of {self._sites} can meet the goal"
        return (
            f"no choice of {self._sites} was found to meet the goal. One may exist, "
            f"but not with a norm below {rounded(self.proved.norm, -1)}"
        )

    def _gap(self, solution: Solution, slack: float, proved: Score) -> float:
        """In the miss if the goal is not met, as with a budget, and otherwise in the norm."""
        if slack:
            violation = self.scaled.problem.goal.violation(self.scaled.problem.nominal)
            return max(slack - proved.slack, 0.0) / max(violation, slack)
        return max(1 - proved.norm / solution.norm, 0.0) if solution.norm else 0.0


def _rival(gap: float, slack: float) -> str:
    if gap <= PROVED:
        return "does better"
    if slack:
        return f"lowers the miss by more than {math.ceil(1000 * gap) / 1000:g}"
    return f"saves more than {math.ceil(1000 * gap) / 10:g}% of the norm"


def choose(scaled: Scaled, relaxed: Candidate) -> Choice:
    """From the answer with any number of sites."""
    sites = scaled.problem.sites
    assert sites
    if few_enough_sites(scaled.ranks, scaled.problem, scaled.perturbation(relaxed.x)):
        return Choice(scaled, sites)
    places = _Places(scaled, sites, relaxed)
    chosen, among = places.leading[: sites.most], places.proved
    for _ in range(ROUNDS):
        candidates = places.candidates(chosen)
        chosen, among, multipliers = places.search(candidates, chosen)
        if len(candidates) == len(places.movable):
            places.proved = among
            break
        for u in multipliers:
            places.price(u)
    counts = len(candidates), len(places.movable), scaled.jacobian.share.start
    return Choice(places.only(chosen), sites, places.proved, max(among, places.proved), *counts)


class _Places:
    """All of them, on all ranks. Each has its best `rank` by any measure of promise so far."""

    def __init__(self, scaled: Scaled, sites: Sites, relaxed: Candidate) -> None:
        self._scaled, self._sites, self._ranks = scaled, sites, scaled.ranks
        self._mine = sites.places
        self._count = max(self._ranks.gather(self._mine.max(initial=0))) + 1
        self._most_controls = int(self._by_place(np.add, np.ones(len(self._mine))).max())
        self._free = (scaled.least < 0) | (scaled.most > 0)
        sides = np.column_stack([scaled.lower, -scaled.upper])
        rows, side = np.nonzero(np.isfinite(sides) & scaled.live[:, None])
        signs, problem = np.where(side, -1.0, 1.0), scaled.problem
        self._matrix = scaled.matrix.chosen(rows, signs)
        self.proved = Score(relaxed.slack * (1 + TIED), relaxed.norm)
        self._task = Task(
            problem.norm.p, sides[rows, side], scaled.is_goal[rows].astype(float),
            scaled.levels and scaled.levels.chosen(rows), scaled.violations[rows],
            self.proved, np.maximum(relaxed.y[rows] * signs, 0), problem.budget,
        )  # fmt: skip
        self.movable = np.flatnonzero(self._by_place(np.add, self._free))
        parts = self._by_place(np.add, np.abs(relaxed.x) ** problem.norm.p)
        parts[self._by_place(np.add, (scaled.least > 0) | (scaled.most < 0)) > 0] = np.inf
        self.leading = self.movable[np.argsort(-parts[self.movable], kind="stable")]
        self._rank = np.where(parts > 0, _ranks(parts), len(parts))
        self.price(self._task.multipliers)

    def price(self, u: Array) -> None:
        """Rank the places by those multipliers, which bound even the strongest ones' score."""
        task, g = self._task, self._matrix.transposed_times(u)
        over_place = np.maximum if task.p == 1 else np.add
        strengths = self._by_place(
            over_place, task.usable(g, self._scaled.least, self._scaled.most)
        )
        self._rank = np.minimum(self._rank, _ranks(strengths))
        size = over_place.reduce(np.sort(strengths)[-self._sites.most :]) ** (1 / task.p)
        slack, rate = task.floor.slack, task.rates @ u
        needed = task.sides @ u - slack * rate
        if task.budget is not None and rate and needed > task.budget * size:
            bound = Score(slack + (needed - task.budget * size) / rate, task.budget)
        else:
            bound = Score(slack, min(needed / size if size else 0.0, task.budget or np.inf))
        self.proved = max(self.proved, bound)

    def candidates(self, chosen: Indices) -> Indices:
        values = self._most_controls * len(self._task.sides)
        count = max(min(CANDIDATES, CANDIDATE_VALUES // values), 2 * self._sites.most)
        self._rank[chosen] = -1
        return np.sort(self.movable[np.argsort(self._rank[self.movable], kind="stable")[:count]])

    def search(self, candidates: Indices, first: Indices) -> tuple[Indices, Score, list[Array]]:
        """The best candidates, what is proved among them, and multipliers to price others by."""
        scaled, mine, found = self._scaled, self._controls(candidates), None
        parts = self._mine[mine], self._matrix.columns(mine), scaled.least[mine], scaled.most[mine]
        places, *whole = map(np.concatenate, zip(*self._ranks.gather(parts), strict=True))
        if self._ranks.rank == 0:
            order = np.argsort(places, kind="stable")
            small = Small(self._task, *(each[order] for each in whole))
            starts = np.searchsorted(places[order], candidates)
            search = Search(small, starts, self._sites.most, self.proved)
            work = WORK + WORK_PER_VALUE * small.columns.size
            search.run(np.searchsorted(candidates, first).tolist(), work)
            slack, norm = search.proved
            among = Score(slack, norm if norm < small.ceiling else self._task.budget or np.inf)
            more = search.telling() if len(candidates) < len(self.movable) else []
            found = candidates[list(search.chosen)], among, more
        return self._ranks.broadcast(found)  # type: ignore[return-value]

    def only(self, chosen: Indices) -> Scaled:
        """The problem at those places, whole on every rank."""
        jacobian, mine = self._scaled.jacobian, self._controls(chosen)
        own = self._scaled.problem.on(lambda _: mine)
        bounds = own.space.lower, own.space.upper, own.space.measure, own.space.scale
        parts = [np.broadcast_to(values, len(mine)) for values in bounds]
        parts += [mine + jacobian.share.start, jacobian.columns(mine)]
        *space, controls, columns = map(
            np.concatenate, zip(*self._ranks.gather(parts), strict=True)
        )
        if limits := own.limits:
            stacked = self._ranks.reduce(limits.matrix, lambda *both: sparse.hstack(both, "csr"))
            limits = replace(limits, matrix=stacked)
        whole = replace(
            own, space=Space(*space), limits=limits, sites=None, numbers=controls, shared=False
        )
        return Scaled(Matrix.of(columns), whole, ())

    def _controls(self, places: Indices) -> Indices:
        """Those of this rank that may change there."""
        return np.flatnonzero(np.isin(self._mine, places) & self._free)

    def _by_place(self, join: np.ufunc, values: Array | Mask) -> Array:
        joined = np.zeros(self._count)
        join.at(joined, self._mine, values)
        return self._ranks.reduce(joined, join)


def _ranks(values: Array) -> Indices:
    return np.argsort(np.argsort(-values, kind="stable"))
