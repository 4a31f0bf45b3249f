"""A script: shares of a problem give what the whole gives on one rank, by small messages only."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, sparse

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.parallel.mpi import MpiRanks
from hpc_wxctl.solve import matrix, shares
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import Norm, Problem, Rows, Sites, Space
from hpc_wxctl.solve.solver import solve, trade_off


class Watched(MpiRanks):
    """Keeps the most bytes that this rank has been handed at once."""

    largest = 0

    def _seen(self, value):
        self.largest = max(self.largest, len(pickle.dumps(value)))
        return value

    def gather(self, value):
        return self._seen(super().gather(value))

    def sum(self, part):
        return self._seen(super().sum(part))

    def reduce(self, value, join):
        return self._seen(super().reduce(value, lambda a, b: join(a, self._seen(b))))


def capped(nominal, cap, norm=2.0, **keys):
    count = len(nominal)
    sides = np.full(count, -np.inf), np.broadcast_to(cap, count)
    goal = Rows(sparse.identity(count, format="csr"), *sides, [f"row {i}" for i in range(count)])
    return Problem(nominal, goal, Norm(norm), **keys)


def spread(array):
    ranks.largest = 0
    return Matrix.of(array[ranks.share(len(array))], ranks)


def assert_same(array, problem, most_bytes=np.inf, without=()):
    alone = solve(Matrix.of(array), problem, without)
    found = solve(spread(array), problem.share(ranks), without)
    assert ranks.largest < most_bytes, ranks.largest
    assert (found.status, found.note) == (alone.status, alone.note)
    assert found.conflict.partition(". ")[0] == alone.conflict.partition(". ")[0]
    assert found.norm == pytest.approx(alone.norm, rel=1e-5)
    mine = alone.perturbation[ranks.share(len(array))]
    assert found.perturbation == pytest.approx(mine, abs=1e-5)
    return found


def nothing_as_long_as_the_controls_is_sent():
    array, rain = random.standard_normal((4001, 3)), np.array([5.0, 6, 7])
    room = random.uniform(1, 2, 4001)
    limits = Rows(sparse.csr_matrix(room), np.array([0.1]), np.array([0.1]), ["the sum"])
    space = Space(-1e-3 * room, 1e-3 * room, room, 1 / room)
    assert_same(array, capped(rain, 4.0, space=space, limits=limits), 4001, (0, 2000, 4000))
    few = np.where(np.arange(4001) % 400 == 7, 0.01, 0)
    conflict = assert_same(array, capped(rain, 4.0, space=Space(-few, few)), 4001).conflict
    assert "controls 7, 407, 807, 1207, 1607, 2007 and 4 more" in conflict
    curves = (
        trade_off(each, capped(rain, 4.0, space=space), 3)
        for each in (Matrix.of(array), spread(array))
    )
    assert np.allclose(*([point.norm for point in curve] for curve in curves))


def messages_do_not_grow_with_the_ranks():
    array = random.standard_normal((400, 30))
    root = spread(array).root(np.ones(len(range(400)[ranks.share(400)])))
    assert np.allclose(root.T @ root, array.T @ array)
    assert ranks.largest < 1.1 * root.nbytes
    wide = ndimage.gaussian_filter1d(noise := random.standard_normal((900, 42)), 1) + 0.1 * noise
    assert_same(wide, capped(np.full(42, 2.0), 1.0, norm=1.0), 2 * 42 * 42 * 8)


def sites_and_a_basis_are_shared_too():
    array, rain = random.standard_normal((31, 4)), np.array([1.0, 2, 3, 2])
    limits = Rows(sparse.csr_matrix(np.ones(31)), np.array([-np.inf]), np.array([0.2]), ["sum"])
    space = Space(-random.uniform(1, 2, 31), measure=random.uniform(1, 2, 31))
    problem = capped(rain, 2.0, space=space, limits=limits, sites=Sites(2, np.arange(31) % 9))
    assert_same(array, problem)
    basis = sparse.csr_matrix(random.standard_normal((40, 31)))
    overlapping = capped(rain, 2.0, space=Space(-0.2, 0.3, basis=basis), limits=limits)
    assert_same(array, overlapping)

    x, mine, shared = np.zeros(31), ranks.share(31), problem.share(ranks)
    x[[1, 10, 30]] = 0.5, -0.25, -0.125
    assert shared.share(ranks) is shared
    assert not np.shares_memory(shared.space.lower, space.lower)
    assert shares.norm_of(ranks, shared, x[mine]) == pytest.approx(np.sqrt(space.measure @ x**2))
    assert shares.norm_of(ranks, overlapping, x[mine]) == pytest.approx(np.linalg.norm(basis @ x))
    assert shares.sites_used(ranks, shared, x[mine]).tolist() == [1, 3]
    assert shares.allows(ranks, shared, x[mine])
    assert not shares.allows(ranks, replace(shared, budget=0.1), x[mine])
    for control, change in {28: 0.1, 30: -3.0, 20: -0.1}.items():  # the row, a bound, the sites
        assert not shares.allows(ranks, shared, (x + change * np.eye(31)[control])[mine])
    correction, used = shares.around(ranks, shared, x[mine]), np.isin(np.arange(31) % 9, [1, 3])
    assert np.array_equal(correction.space.lower, np.where(used, space.lower - x, 0)[mine])
    assert np.array_equal(correction.space.upper, np.where(used, np.inf, 0)[mine])
    assert correction.limits.upper == pytest.approx([0.075])
    assert correction.sites is None


def a_low_rank_gives_the_same_when_it_is_condensed():
    block, mixing = random.standard_normal((50, 4)), random.uniform(0, 1, (20, 4))
    limits = Rows(sparse.csr_matrix(np.ones(50)), np.zeros(1), np.zeros(1), ["the sum"])
    matrix.SMALL_VALUES, rain = 0, np.linspace(1, 3, 20)
    for keys in ({}, {"limits": limits}, {"space": Space(-0.03, 0.03)}):
        whole = solve(Matrix.of(block @ mixing.T), problem := capped(rain, 2.0, **keys))
        found = solve(spread(block).mixed(mixing), problem)
        assert found.perturbation == pytest.approx(whole.perturbation[ranks.share(50)], abs=1e-7)


def one_ranks_error_is_raised_on_all():
    array, lower = np.ones((10, 1)), np.where(np.arange(10) == 9, 1.0, -1.0)
    with pytest.raises(InputError, match="bounds of control 9 are NaN, or lower is above"):
        solve(spread(array), capped(np.ones(1), 0.5, space=Space(lower, 0.0)).share(ranks))
    with pytest.raises(InputError, match="control 9 has no column"):
        solve(spread(array), capped(np.ones(1), 0.5, space=Space(lower)).share(ranks), [9])


ranks, random = Watched(), np.random.default_rng(0)
if ranks.size == 3:  # these take many messages, and more ranks would show nothing new
    nothing_as_long_as_the_controls_is_sent()
    sites_and_a_basis_are_shared_too()
    a_low_rank_gives_the_same_when_it_is_condensed()
messages_do_not_grow_with_the_ranks()
one_ranks_error_is_raised_on_all()
assert_same(np.array([[1.0], [2.0]]), capped(np.ones(1), 0.5, space=Space(np.full(2, -0.18))))
if ranks.rank == 0:
    print("agreed")
