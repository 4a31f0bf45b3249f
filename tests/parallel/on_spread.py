"""Run under mpiexec: vectors that are spread over the ranks give what NumPy gives whole."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Field
from hpc_wxctl.optimise.smoothing import Bumps
from hpc_wxctl.parallel import spread
from hpc_wxctl.parallel.launch import join_world
from hpc_wxctl.parallel.leader import Leader, lead
from hpc_wxctl.parallel.spread import Spread, on_shares, products
from hpc_wxctl.store.vectors import checksum, read_vector, read_vectors, write_vector

spread.SLAB_VALUES = 64  # so that every share is cut into several slabs
SHAPE = (3, 11, 7)
RANDOM = np.random.default_rng(0)
BLOCK = RANDOM.standard_normal((np.prod(SHAPE), 4))
A, B, C, _ = BLOCK.T


def algebra(leader):
    a, b, block = (Spread.of(leader, each.copy()) for each in (A, B, BLOCK))
    assert_array_equal((2 * a - abs(b)).whole(), 2 * A - abs(B))
    assert_allclose(block.inner(a), BLOCK.T @ A)
    assert_allclose(products([a], [a, b], abs(b)), [[A * abs(B) @ A, A * abs(B) @ B]])
    assert_allclose(Spread.sum([a, b], np.array([2.0, -3.0])).whole(), 2 * A - 3 * B)
    assert_array_equal(block.peaks(20, 200), 20 + abs(BLOCK[20:200]).argmax(axis=0))
    assert_array_equal(block.take(np.array([230, 0, 77])), BLOCK[[230, 0, 77]])
    assert (a.largest(), a.size()) == (abs(A).max(), len(A))
    assert_array_equal(Spread.noise(leader, 200).whole(), Spread.noise(Leader(), 200).whole())
    triangle = block.orthonormalise()
    assert_allclose(block.whole() @ triangle, BLOCK)
    assert_allclose(block.inner(block), np.eye(4), atol=1e-12)


def smoothing(leader):
    field = Field("RHOT", np.ones(SHAPE), *map(np.arange, SHAPE))
    model = SimpleNamespace(variables=("RHOT",), field=lambda name: field)
    smooth = np.cumsum(np.cumsum(BLOCK.reshape(*SHAPE, -1), axis=1), axis=2).reshape(BLOCK.shape)
    vectors, controls = (
        Spread.of(leader, smooth.copy()),
        build([ControlSettings(variable="RHOT")], model),
    )
    bumps = Bumps.as_smooth_as(vectors, controls, 1.0)
    z, y, x = (axis.toarray() for axis in bumps.groups[0])
    whole = np.kron(np.kron(z, y), x)
    assert whole.shape[1] < len(whole)
    assert_allclose(np.sum(whole**2, axis=1), 1)
    assert_allclose(heights := bumps.to_knots(vectors), whole.T @ smooth)
    assert_allclose(bumps.overlaps(heights), whole.T @ whole @ heights)
    bumps.add_to(vectors, heights)
    assert_allclose(vectors.whole(), smooth + whole @ heights)


def files(leader):
    paths = [Path(sys.argv[1], f"{name}.h5") for name in "ab"]
    for path, values in zip(paths, (A, B), strict=True):
        vector = Spread.of(leader, values)
        write_vector(path, vector, len(values), {"checksum": checksum(vector)})
        assert_array_equal(read_vector(path, Leader()).own, values)
    both = read_vectors(paths, leader, np.array([[1.0], [2.0]]))
    assert_allclose(both.whole().ravel(), A + 2 * B)
    paths[0].write_bytes(paths[0].read_bytes().replace(A[-1:].tobytes(), C[-1:].tobytes()))
    with pytest.raises(InputError, match=r"a\.h5 is damaged"):
        read_vector(paths[0], leader)


def held_by_followers(ranks):
    return sum(ranks.gather(len(spread._shares)))


def study(leader):
    for each in (algebra, smoothing, files):
        each(leader)
    assert on_shares(leader, held_by_followers) == 0
    print("agreed")


if __name__ == "__main__":
    lead(join_world(), study)
