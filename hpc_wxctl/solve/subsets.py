"""The best few places, by branch and bound on cuts.

The multipliers u of any places that were tried say something of all others. With g = Gᵀu and any
λ ≥ 0, places S can meet the rows at a norm of U only if

    Σ over S of max(g·x − λ·|x|ᵖ/p, for x within its bounds)  ≥  h·u − λ·Uᵖ/p.

Divided by its right side this is a cut: each place has a share, and those of S must add up to 1.
Only places that pass every cut are tried, and each try adds a cut.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.solve.small import Score, Small

Subset = tuple[int, ...]

BETTER = 1e-7  # a score must be less by this share to count as better
WHOLE = 1 - 1e-5  # what shares must add up to, since they are single precision
PRICES = np.append(1 - 1e-7, np.linspace(0.95, 1e-9, 20))  # λ, over the best without bounds
PLENTY = 1e30  # the largest share
AT_ONCE = 32  # cuts
BLENDS = np.linspace((1, 0), (0.1, 0.9), 16)  # of a choice's multipliers and the task's
CLEARLY = 0.99  # a share that is cut
STRIDE = 0.6  # of the way from what is proved to the best that is known: the next thing to prove
LAST_STRIDE = 0.03  # a gap this small is closed at once
GROWTH = 4.0  # of the proved norm in one stride, at most
TELLING = 7  # chosen places that are left out in turn, to find more candidates


class OutOfWork(Exception):
    """The search has done as much as it may."""


class Cuts:
    """`shares` is (places, cuts), for the score that was last aimed at."""

    def __init__(self, small: Small, starts: Indices, forced: Subset) -> None:
        self._small, self._starts, self._forced = small, starts, list(forced)
        self._cuts: list[tuple[Array, float]] = []  # u, and one of the `PRICES`
        self._table = np.empty((len(starts), 64), dtype=np.float32)
        self.target = Score(small.task.floor.slack, small.ceiling)

    @property
    def shares(self) -> Array:
        return self._table[:, : len(self._cuts)]  # type: ignore[return-value]

    def add(self, u: Array, controls: Indices) -> None:
        """From those controls' multipliers, blended with as much of the task's as still cuts them.

        The task's own favour few places, so the blend lets fewer pass. Its λ is the one that leaves
        those controls the least share.
        """
        task = self._small.task
        ends = np.array([u, task.multipliers])
        needed = ends @ (task.sides - self.target.slack * task.rates)
        blends = BLENDS @ (ends / needed[:, None]) if needed.min() > 0 else ends[:1]
        gains, needs = self._terms(blends, PRICES[:, None, None], controls)
        shares = _shares(gains.sum(axis=-1), needs[..., 0])
        blend, count = np.flatnonzero(shares.min(axis=0) < CLEARLY).max(initial=0), len(self._cuts)
        if count == self._table.shape[1]:
            self._table = np.hstack([self._table, self._table])
        self._cuts.append((blends[blend].copy(), PRICES[shares[:, blend].argmin()]))
        self._fill(count, count + 1)

    def aim(self, target: Score) -> None:
        self.target = target
        for start in range(0, len(self._cuts), AT_ONCE):
            self._fill(start, min(start + AT_ONCE, len(self._cuts)))

    def _fill(self, start: int, stop: int) -> None:
        u, prices = map(np.array, zip(*self._cuts[start:stop], strict=True))
        gains, needs = self._terms(u, prices[:, None], slice(None))
        gains = np.add.reduceat(gains, self._starts, axis=1)
        needs = needs - gains[:, self._forced].sum(axis=1, keepdims=True)
        gains[:, self._forced] = 0
        self._table[:, start:stop] = _shares(gains, needs).T

    def _terms(self, u: Array, price: Array, controls: Any) -> tuple[Array, Array]:
        """The left side of the cut of each row of u, control by control, and its right side."""
        small, (slack, norm), rows = self._small, self.target, u.any(axis=0)
        g = u[:, rows] @ small.columns[controls][:, rows].T
        side = (u @ (small.task.sides - slack * small.task.rates))[:, None]
        price = np.maximum(price * np.abs(side) / norm**small.task.p, 1e-100)
        least, most = small.least[controls], small.most[controls]
        if small.task.p == 1:
            x = np.clip(np.copysign(norm, g) * (np.abs(g) > price), least, most)
            return g * x - price * np.abs(x), side - price * norm
        x = np.clip(g / price, least, most)
        return (g - price / 2 * x) * x, side - price * norm**2 / 2


class Search:
    """For the best `count` of the places, whose controls follow one another from their `starts`.

    The `chosen` ones have the `best` score known, and none have a score below `proved`.
    """

    def __init__(self, small: Small, starts: Indices, count: int, proved: Score) -> None:
        self._small, self._starts, self._count = small, starts, count
        self._controls = np.split(np.arange(len(small.least)), starts[1:])
        off_zero = (small.least > 0) | (small.most < 0)
        self._forced = tuple(np.flatnonzero(np.logical_or.reduceat(off_zero, starts)).tolist())
        self._cuts = Cuts(small, starts, self._forced)
        self._multipliers: dict[Subset, Array | None] = {}  # of all that were tried
        self._aim = self.best = self._unsolved = Score(np.inf, np.inf)
        self.chosen: Subset = ()
        self.proved, self._work = proved, 0.0

    def run(self, first: Sequence[int], work: float) -> None:
        """Look for good places with half the work at most, and then prove ever more."""
        self.chosen, self._work = tuple(sorted(first)), work / 2
        with suppress(OutOfWork):
            self._grow(self._try(self.chosen))
            self._exchange()
        self._work += work / 2
        with suppress(OutOfWork):
            while self.proved < min(self._better, self._unsolved):
                self._aim_at(self._next_aim())
                self._explore(self._forced, self._others(self._forced))
                self.proved = max(self.proved, min(self._cuts.target, self._unsolved))

    def telling(self) -> list[Array]:
        """The multipliers of the chosen places, and of those with one left out."""
        fewer = ([p for p in self.chosen if p != out] for out in (-1, *self.chosen[:TELLING]))
        found = (self._small.tried(self._of(places), np.inf).u for places in fewer if places)
        return [u for u in found if u is not None]

    @property
    def _better(self) -> Score:
        """The worst score that counts as better than the best."""
        (slack, norm), floor = self.best, self._small.task.floor.slack
        if slack > floor:
            return Score(max(slack * (1 - BETTER), floor), min(norm, self._small.ceiling))
        return Score(slack, norm * (1 - BETTER))

    def _grow(self, u: Array | None) -> None:
        """Begin anew, and add the place that the last multipliers favour until there are enough."""
        small, chosen = self._small, self._forced
        over_place = np.maximum if small.task.p == 1 else np.add
        while u is not None and len(chosen) < self._count:
            usable = small.task.usable(small.columns @ u, small.least, small.most)
            others = self._others(chosen)
            chosen += (int(others[over_place.reduceat(usable, self._starts)[others].argmax()]),)
            u = self._try(chosen)

    def _exchange(self) -> None:
        """Put the best other place for each chosen one, until none changes."""
        before = None
        while before != self.chosen:
            before = self.chosen
            for out in sorted(set(before) - set(self._forced)):
                kept = tuple(place for place in self.chosen if place != out)
                self._explore(kept, self._others(kept))

    def _next_aim(self) -> Score:
        """A lower aim prunes more, so something is proved even if the work runs out."""
        (low, least), (slack, norm) = self.proved, self._better
        if least >= norm:
            return Score(_stride(low, slack), norm)
        return Score(low, min(_stride(least, norm), GROWTH * least))

    def _aim_at(self, aim: Score) -> None:
        self._aim = aim
        if (target := min(aim, self._better)) != self._cuts.target:
            self._cuts.aim(target)
            self._work -= self._cuts.shares.shape[1] * len(self._small.least) / 100

    def _explore(self, chosen: Subset, others: Indices) -> None:
        """Try every way to complete the chosen places from the others that passes the cuts."""
        left = self._count - len(chosen)
        if not left:
            self._try(chosen)
        while 0 < left <= len(others):
            table = self._cuts.shares
            self._spend(40 + len(others) * table.shape[1] / 500)
            needs = WHOLE - table[list(chosen)].sum(axis=0)
            shares, needs = table[others][:, needs > 0], needs[needs > 0]
            passing = (shares >= needs - _largest_sum(shares, left - 1)).all(axis=1)
            others, shares = others[passing], shares[passing]
            if len(others) < left or (pick := _branch(shares, needs, left)) is None:
                return
            place, others = int(others[pick]), np.delete(others, pick)
            self._explore((*chosen, place), others)

    def _try(self, chosen: Subset) -> Array | None:
        places = tuple(sorted(chosen))
        if places not in self._multipliers:
            score, u, work = self._small.tried(controls := self._of(places), self._better.slack)
            self._multipliers[places] = u
            if u is None:
                self._unsolved = score
            else:
                if score < self._better:
                    self.best, self.chosen = score, places
                    self._aim_at(self._aim)
                self._cuts.add(u, controls)
            self._spend(work + 200 + len(self._small.least) / 20)
        return self._multipliers[places]

    def _of(self, places: Sequence[int]) -> Indices:
        return np.concatenate([self._controls[place] for place in places])

    def _others(self, chosen: Subset) -> Indices:
        return np.delete(np.arange(len(self._starts)), list(chosen))

    def _spend(self, work: float) -> None:
        self._work -= work
        if self._work < 0:
            raise OutOfWork


def _shares(gains: Array, needs: Array) -> Array:
    """A cut that needs nothing lets every place pass."""
    shares = np.divide(gains, needs, out=np.full(gains.shape, PLENTY), where=needs > 1e-200)
    return np.minimum(shares, PLENTY)


def _stride(proved: float, best: float) -> float:
    return best if best - proved < LAST_STRIDE * best else proved + STRIDE * (best - proved)


def _largest_sum(shares: Array, count: int) -> Array | float:
    """The most that so many places can give to each cut."""
    if count < 3:
        return count * shares.max(axis=0) if count else 0.0
    return np.partition(shares, -count, axis=0)[-count:].sum(axis=0)


def _branch(shares: Array, needs: Array, left: int) -> int | None:
    """The most promising place. One of those left must give its part of each need, or none do."""
    if not len(needs):
        return 0
    if left == 1:
        return int((shares - needs).min(axis=1).argmax())
    able = np.count_nonzero(shares >= needs / left, axis=0)
    return int(shares[:, able.argmin()].argmax()) if able.min() else None
