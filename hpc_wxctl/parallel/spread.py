"""Arrays as long as the controls, of which each rank holds only its own share.

The leader works with a handle on such an array, in ordinary serial code. Each operation on a handle
is done by all ranks on their shares, and only small results travel between them. `of` and `whole`
alone send a whole array; on one rank they do not copy it.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks

T = TypeVar("T")

SPREAD_FROM = 20_000  # controls; with fewer, the messages would take longer than the sums
SLAB_VALUES = 2**20  # of a temporary array

_numbers = itertools.count()
_shares: dict[int, Any] = {}  # on a follower: what it holds, by number
_dropped: dict[Leader, list[int]] = defaultdict(list)  # on the leader: what followers may free


def owners_of(controls: int, leader: Leader) -> Leader:
    """The ranks that are to hold arrays of this length: all of them, or the leader alone."""
    return leader if controls >= SPREAD_FROM else Leader()


class Held(Generic[T]):
    """A value of which each rank has its own. Given to a task, it becomes that rank's value."""

    def __init__(self, owners: Leader, task: Callable[..., T], *args: Any) -> None:
        """Each rank keeps what `task(ranks, *args)` returns, for as long as this handle lives."""
        self.owners, self._number = owners, next(_numbers)
        self.own: T = _call(owners, self._number, task, args)

    @classmethod
    def everywhere(cls, owners: Leader, value: T) -> Held[T]:
        """Send each rank a copy, once."""
        return cls(owners, _same, value)

    def __reduce__(self) -> tuple:
        return _share, (self._number,)

    def __del__(self) -> None:
        if self.owners.size > 1:
            _dropped[self.owners].append(self._number)


def on_shares(owners: Leader, task: Callable[..., T], *args: Any) -> T:
    """Run `task(ranks, *args)` on every rank, and return the leader's result."""
    return _call(owners, None, task, args)


class Spread(Held[Array], NDArrayOperatorsMixin):
    """A vector over the controls, or several side by side as (controls, vectors).

    Arithmetic, `+=` included, and NumPy's ufuncs give new ones, as does `vectors @ small_matrix`.
    """

    @classmethod
    def of(cls, owners: Leader, whole: Array) -> Spread:
        return cls(owners, _cut, whole)

    @classmethod
    def stack(cls, parts: Sequence[Spread]) -> Spread:
        """The vectors side by side."""
        return cls(parts[0].owners, _local, np.column_stack, list(parts))

    @classmethod
    def noise(cls, owners: Leader, length: int) -> Spread:
        """One fixed vector of white noise: the same at every call, and on any number of ranks."""
        return cls(owners, _noise, length)

    @classmethod
    def unit(cls, owners: Leader, length: int, control: int) -> Spread:
        """1 at that control, and 0 at all others."""
        return cls(owners, _unit, length, control)

    @classmethod
    def sum(cls, vectors: Sequence[Spread], factors: Array) -> Spread:
        """The sum of the vectors, each times its factor."""
        used = np.flatnonzero(factors).tolist()
        terms = [vectors[n] for n in used] or [vectors[0]]
        return cls(vectors[0].owners, _local, _sum, terms, factors[used] if len(used) else [0.0])

    def size(self) -> int:
        """The number of controls."""
        return on_shares(self.owners, _size, self)

    def rounded(self) -> Spread:
        """Rounded to single precision, so that any processor and any ranks give the same."""
        return self.map(_rounded)

    @property
    def width(self) -> int:
        """How many vectors stand side by side."""
        return int(self.own.shape[1])

    def map(self, function: Callable[..., Array], *args: Any) -> Spread:
        """`function(share, *args)` of every share."""
        return Spread(self.owners, _local, function, self, *args)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Spread:
        if method != "__call__" or options.keys() - {"out"}:
            raise TypeError("a Spread takes only plain elementwise calls")
        return Spread(self.owners, _local, ufunc, *inputs)

    def inner(self, other: Spread) -> Any:
        """selfᵀ·other."""
        return on_shares(self.owners, _inner, self, other)

    def l2_norm(self) -> float:
        return float(np.sqrt(self.inner(self)))

    def largest(self) -> float:
        """The largest absolute value."""
        return on_shares(self.owners, _largest, self)

    def peaks(self, start: int, stop: int) -> Indices:
        """For each of the vectors, the control in that range at which it is largest in size."""
        return on_shares(self.owners, _peaks, self, start, stop)

    def take(self, controls: Indices) -> Array:
        """The values at a few controls."""
        return on_shares(self.owners, _take, self, controls)

    def whole(self) -> Array:
        """All shares together, on the leader alone."""
        return on_shares(self.owners, _whole, self)

    def orthonormalise(self) -> Array:
        """Replace the vectors V by orthonormal Q in place, and return R with V = Q·R.

        Where the vectors are dependent, Q has shorter columns, but the product still holds.
        """
        gram = self.inner(self)
        lengths = np.sqrt(gram.diagonal()) + (gram.diagonal() == 0)
        values, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        sizes = np.sqrt(np.maximum(values, 1e-12))
        self.transform(axes / sizes / lengths[:, None])
        return (axes * sizes).T * lengths

    def column(self, number: int) -> Spread:
        return self @ np.eye(self.width)[number]

    def scale(self, factors: Spread) -> None:
        """Multiply each of the vectors by the factors, in place."""
        on_shares(self.owners, _local, _scale, self, factors)

    def transform(self, matrix: Array) -> None:
        """Replace the vectors V by V·matrix in place, for a square matrix."""
        on_shares(self.owners, _transform, self, matrix)


def products(these: Sequence[Spread], those: Sequence[Spread], weights: Spread) -> Array:
    """The weighted inner product of each of these vectors with each of those."""
    return on_shares(weights.owners, _products, list(these), list(those), weights)


def slabs(length: int, width: int) -> list[slice]:
    """Stretches of an array of shape (length, width) that are small enough to copy."""
    step = max(SLAB_VALUES // max(width, 1), 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _call(owners: Leader, number: int | None, task: Callable[..., T], args: tuple) -> T:
    return owners.call(_perform, _dropped.pop(owners, []), number, task, args)


def _perform(
    ranks: Ranks, dropped: list[int], number: int | None, task: Callable[..., T], args: tuple
) -> T:
    for each in dropped:
        _shares.pop(each, None)
    result = task(ranks, *map(own, args))
    if ranks.rank and number is not None:
        _shares[number] = result
    return result


def own(argument: Any) -> Any:
    """This rank's value. A follower unpickles a handle into that, but the leader keeps it."""
    if isinstance(argument, list):
        return [own(each) for each in argument]
    return argument.own if isinstance(argument, Held) else argument


def _share(number: int) -> Any:
    return _shares.get(number)  # the leader unpickles its own message too, and has no use for it


def _same(ranks: Ranks, value: T) -> T:
    return value


def _local(ranks: Ranks, function: Callable[..., T], *args: Any) -> T:
    return function(*args)


def _cut(ranks: Ranks, whole: Array) -> Array:
    return whole if ranks.size == 1 else whole[ranks.share(len(whole))].copy()


def _noise(ranks: Ranks, length: int) -> Array:
    share = ranks.share(length)
    parts = [
        np.random.default_rng(slab.start).standard_normal(slab.stop - slab.start)[
            max(share.start - slab.start, 0) : share.stop - slab.start
        ]
        for slab in slabs(length, 1)
        if slab.start < share.stop and slab.stop > share.start
    ]
    return np.concatenate([np.zeros(0), *parts])


def _unit(ranks: Ranks, length: int, control: int) -> Array:
    share = ranks.share(length)
    return 1.0 * (np.arange(share.start, share.stop) == control)


def _sum(vectors: list[Array], factors: Array) -> Array:
    total = np.empty(len(vectors[0]))
    for slab in slabs(len(total), 16 * len(vectors)):
        total[slab] = factors @ np.array([each[slab] for each in vectors])
    return total


def _rounded(share: Array) -> Array:
    return share.astype(np.float32).astype(np.float64)


def _size(ranks: Ranks, share: Array) -> int:
    return sum(ranks.gather(share.shape[0]))


def _products(ranks: Ranks, these: list[Array], those: list[Array], weights: Array) -> Array:
    total = np.zeros((len(these), len(those)))
    for slab in slabs(len(weights), 4 * (len(these) + len(those))):
        left, right = (np.array([each[slab] for each in side]) for side in (these, those))
        total += (left * weights[slab]) @ right.T
    return ranks.sum(total)


def _inner(ranks: Ranks, one: Array, other: Array) -> Array:
    return ranks.sum(np.asarray(one.T @ other))


def _largest(ranks: Ranks, share: Array) -> float:
    return float(max(ranks.gather(max(share.max(initial=0.0), -share.min(initial=0.0)))))


def _first(ranks: Ranks, share: Array) -> int:
    return sum(ranks.gather(len(share))[: ranks.rank])


def _peaks(ranks: Ranks, share: Array, start: int, stop: int) -> Indices:
    """Sizes are compared in single precision, so that rounding cannot decide between equals."""
    first = _first(ranks, share)
    share, first = share[max(start - first, 0) : max(stop - first, 0)], max(first, start)
    sizes, places = np.full(share.shape[1], -1.0), np.zeros(share.shape[1], dtype=np.int64)
    for slab in slabs(*share.shape):
        part = np.abs(share[slab], dtype=np.float32)
        larger = part.max(axis=0) > sizes
        places[larger] = slab.start + part[:, larger].argmax(axis=0)
        sizes[larger] = part[:, larger].max(axis=0)
    all_sizes, all_places = np.stack(ranks.gather(np.array([sizes, places + first])), axis=1)
    return all_places[all_sizes.argmax(axis=0), np.arange(len(sizes))].astype(np.int64)


def _take(ranks: Ranks, share: Array, controls: Indices) -> Array:
    places = controls - _first(ranks, share)
    mine = (places >= 0) & (places < len(share))
    values = np.zeros((len(controls), *share.shape[1:]))
    values[mine] = share[places[mine]]
    return ranks.sum(values)


def _whole(ranks: Ranks, share: Array) -> Array:
    parts = ranks.collect(share)
    return np.concatenate(parts) if len(parts) > 1 else share


def _scale(share: Array, factors: Array) -> None:
    share *= factors[:, None]


def _transform(ranks: Ranks, share: Array, matrix: Array) -> None:
    for slab in slabs(*share.shape):
        share[slab] = share[slab] @ matrix
