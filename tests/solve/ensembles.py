"""Random problems across members, stated once for the solver and once more in CVXPY."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from solve.test_against_cvxpy import OUTPUTS, Drawn, draw, draw_goal

from hpc_wxctl.problem.goals import across


@dataclass
class Ensemble(Drawn):
    members: list = ()
    share: float = 1.0

    def problem(self, **more):
        posed = {f"member {m}": each.problem(**more) for m, each in enumerate(self.members)}
        return across(posed, self.share)


def draw_ensemble(seed, norm, goal, space, matrix, share, count=5, spread=0.3):
    """With no spread, members share one matrix and differ only in their nominal outputs."""
    first, random = draw(seed, norm, goal, space, matrix), np.random.default_rng([seed, 1])
    members = []
    for _ in range(count):
        jacobian = first.jacobian * random.normal(1, spread, first.jacobian.shape)
        nominal = first.nominal * random.uniform(0.9, 1.1, OUTPUTS)
        keys, broken_by = draw_goal(
            np.random.default_rng(seed), goal, jacobian, nominal, first.space
        )
        members.append(
            replace(first, jacobian=jacobian, nominal=nominal, keys=keys, broken_by=broken_by)
        )

    def risk(outputs):
        parts = (
            each.broken_by(outputs[m * OUTPUTS : (m + 1) * OUTPUTS])
            for m, each in enumerate(members)
        )
        largest = cp.hstack([cp.max(cp.hstack([cp.max(side) for side in part])) for part in parts])
        tail = max((1 - share) * count, 1)
        whole, part = int(tail), tail % 1
        sums = [
            cp.sum_largest(largest, k) if k < count else cp.sum(largest) for k in (whole, whole + 1)
        ]
        return [((1 - part) * sums[0] + part * sums[1]) / tail]

    jacobian = np.hstack([each.jacobian for each in members])
    nominal = np.concatenate([each.nominal for each in members])
    return Ensemble(jacobian, nominal, members[0].keys, first.space, norm, risk, members, share)
