"""Tall matrices of low rank, as a search makes them, against CVXPY."""

import re
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage
from solve.test_problem import problem_with

from hpc_wxctl.solve import matrix, scaled
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.solve.solver import solve

CONTROLS, RANK = 80, 8
RAIN = 10 * np.hanning(80)
MEASURE = np.linspace(0.5, 2, CONTROLS)


def factors(controls):
    """Two blocks, of which the second lies in the span of the first, and their mixing."""
    random = np.random.default_rng(0)
    block = np.linalg.qr(random.standard_normal((controls, RANK)))[0]
    mixing = ndimage.gaussian_filter1d(random.standard_normal((len(RAIN), RANK + 3)), 5, axis=0)
    return [block, block @ random.standard_normal((RANK, 3))], RAIN[:, None] * mixing


def stated(space, without=()):
    """The norm, the outputs and the constraints, for CVXPY."""
    (blocks, mixing), x = factors(CONTROLS), cp.Variable(CONTROLS)
    rows = [x[control] == 0 for control in without]
    rows += [x >= space.lower] if np.isfinite(space.lower) else []
    rows += [x <= space.upper] if np.isfinite(space.upper) else []
    norm = cp.norm(cp.multiply(np.sqrt(space.measure), x))
    return norm, RAIN + mixing @ (np.hstack(blocks).T @ x), rows


@pytest.fixture
def jacobian(monkeypatch):
    for name, value in {"SMALL_VALUES": 0, "SLAB_VALUES": 300}.items():
        monkeypatch.setattr(matrix, name, value)
    for name, value in {"FEW_ROWS": 4, "MANY_CONTROLS": 0}.items():
        monkeypatch.setattr(scaled, name, value)
    return Matrix.of_blocks(*factors(CONTROLS))


@pytest.mark.parametrize("without", [(), (3, 50)], ids=str)
@pytest.mark.parametrize(
    "space", [Space(), Space(measure=MEASURE), Space(-0.4, 0.4, MEASURE), Space(upper=0.0)]
)
def test_the_answer_is_cvxpys(jacobian, space, without):
    norm, outputs, rows = stated(space, without)
    least = cp.Problem(cp.Minimize(norm), [*rows, outputs <= 8]).solve(cp.CLARABEL)
    found = solve(jacobian, problem_with(RAIN, upper=8, norm=2.0, space=space), without)
    assert found.norm == pytest.approx(least, rel=1e-5)
    assert max(found.residual, found.gap) < 1e-8
    assert not found.perturbation[list(without)].any()


@pytest.mark.parametrize(("space", "cap"), [(Space(-0.02, 0.02), 8), (Space(), -1)])
def test_the_nearest_goal_is_as_near_as_the_message_says(jacobian, space, cap):
    _, outputs, rows = stated(space)
    least = cp.Problem(cp.Minimize(cp.max(outputs) - cap), rows).solve(cp.CLARABEL)
    found = solve(jacobian, problem_with(RAIN, upper=cap, norm=2.0, space=space))
    doubt = sum(map(float, re.findall(r"to within (\S+)", found.conflict)))
    assert found.status == "infeasible"
    assert -1e-6 < found.outputs.max() - cap - least < doubt + 1e-4
    assert doubt < (RAIN.max() - cap - least) / 10


@pytest.mark.parametrize(("bound", "vectors"), [(np.inf, 5), (0.0006, 10)])
def test_a_solve_holds_few_vectors_beside_the_blocks(bound, vectors):
    jacobian = Matrix.of_blocks(*factors(controls := 200_000))
    tracemalloc.start()
    found = solve(jacobian, problem_with(RAIN, upper=8, norm=2.0, space=Space(-bound, bound)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found.status == "optimal"
    assert np.isinf(bound) or found.perturbation.max() == bound
    assert peak < vectors * 8 * controls
