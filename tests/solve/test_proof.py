"""The residual and the gap show a wrong answer for what it is.

One output of 10 is to fall to 1. Its row is (1, 2, 2), so the least ℓ2 norm is 3.
"""

import numpy as np
import pytest

import hpc_wxctl as wx
from hpc_wxctl.parallel.ranks import ALONE
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.norms import Objective
from hpc_wxctl.solve.program import Program, certify
from hpc_wxctl.solve.scaled import Scaled

ROW = np.array([1.0, 2.0, 2.0])


@pytest.mark.parametrize(("times", "residual", "gap"), [(1.25, 0, 0.2), (0.5, 4.5, 1)])
def test_a_spoilt_answer_is_reported_with_its_errors(monkeypatch, caplog, times, residual, gap):
    sound = Scaled.perturbation
    monkeypatch.setattr(Scaled, "perturbation", lambda self, x: times * sound(self, x))
    entry = wx.Jacobian.from_arrays([ROW], [10.0]).solve(cap=0.1).summary
    assert (entry["residual"], entry["duality_gap"]) == pytest.approx((residual, gap), abs=1e-6)
    assert "only proved to be within" in caplog.text


def test_no_multipliers_prove_more_than_the_optimum_and_the_true_ones_prove_it():
    """With the last two controls held above −1, the optimum is (−5, −1, −1)."""
    least, free = np.array([-np.inf, -1, -1]), np.full(3, np.inf)
    sides = np.array([-np.inf]), np.array([-9.0])
    program = Program(Matrix.of(ROW[:, None]), *sides, least, free, Objective(ALONE, 2.0))
    wasteful, random = np.array([-9.0, 0, 0]), np.random.default_rng(0)
    for y, *z in random.normal(size=(50, 4)):
        assert certify(program, wasteful, np.array([y]), np.array(z)).bound <= 27**0.5 + 1e-12
    found = certify(program, wasteful, np.array([-5.0]), np.array([0, -9.0, -9.0]))
    assert (found.norm, found.bound) == pytest.approx((9, 27**0.5))
    assert found.feasible and not found.optimal
