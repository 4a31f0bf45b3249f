"""The warning for an exact fit that spends its norm on the Jacobian's noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpc_wxctl.grid import Array
from hpc_wxctl.solve.problem import Problem, Solution
from hpc_wxctl.study.protocols import Linear

WIDEST_BAND = 0.15  # of the uncontrolled violation
LEAST_SAVING = 0.15  # of the norm


def noise_warning(
    problem: Problem, solution: Solution, outputs: Array, linear: Linear
) -> list[str]:
    """A note if a band no wider than the Jacobian's own error would save much of the norm."""
    goal = problem.goal
    exact = goal.lower == goal.upper
    if np.count_nonzero(exact) < 2 or problem.budget is not None:
        return []
    violation = goal.violation(problem.nominal)
    error = np.sqrt(np.mean((goal.matrix @ (outputs - solution.outputs))[exact] ** 2))
    band = float(f"{min(error, WIDEST_BAND * violation):.1g}")
    banded = replace(goal, lower=goal.lower - band * exact, upper=goal.upper + band * exact)
    norm = linear.solve(replace(problem, goal=banded)).norm
    # Any band saves its own share of the violation. Twice that shows an ill-conditioned fit.
    if 1 - norm / solution.norm < max(LEAST_SAVING, 2 * band / violation):
        return []
    return [
        f"The exact fit amplifies noise: the Jacobian's prediction is off by {error:.2g} at a "
        f"typical output, and fitting more closely than that costs norm for nothing. With "
        f"band = {band:g} the norm falls from {solution.norm:.3g} to {norm:.3g}."
    ]
