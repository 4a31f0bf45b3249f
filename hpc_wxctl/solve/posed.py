"""The way from a `Problem` to the solvers' weighted variables, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hpc_wxctl.errors import InputError
from hpc_wxctl.grid import Array
from hpc_wxctl.parallel.ranks import ALONE
from hpc_wxctl.solve.basis import independent
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.norms import weighted
from hpc_wxctl.solve.problem import Problem, Rows
from hpc_wxctl.solve.scaled import Scaled


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem on a matrix."""

    problem: Problem
    jacobian: Matrix
    scaled: Scaled
    transform: Any  # from the solvers' variables to this rank's controls: factors, or a matrix

    def perturbation(self, x: Array) -> Array:
        """The whole ΔX."""
        space = self.problem.space
        if space.basis is not None:
            return self.transform @ x
        whole = np.concatenate(self.jacobian.ranks.gather(self.transform * x))
        return np.clip(whole, space.lower, space.upper, out=whole)


def posed(jacobian: Matrix, problem: Problem, without: Sequence[int]) -> Posed:
    """Weight the problem's variables so that its norm is a plain one; `without` stay at zero."""
    space, goal = problem.space, problem.goal
    limits = problem.limits or Rows.none(jacobian.controls)
    usable = np.ones(jacobian.controls, dtype=bool)
    usable[list(without)] = False
    count = jacobian.controls if space.basis is None else space.basis.shape[0]
    share = jacobian.ranks.share(count)
    lower, upper, measure, scale = (
        np.broadcast_to(np.asarray(values, dtype=np.float64), count)[share]
        for values in (space.lower, space.upper, space.measure, space.scale)
    )
    weights, objective = weighted(problem.norm, measure, scale, jacobian.ranks)
    matrix = jacobian.mixed(goal.matrix)
    if limits.names:
        matrix = matrix.above(limits.matrix)
    if space.basis is None:
        for control in np.flatnonzero(~usable & ((space.lower > 0) | (space.upper < 0))):
            raise InputError(f"control {control} has no column, but its bounds don't allow zero")
        basis, transform = None, usable[share] / weights
        lower, upper = np.where(usable[share], lower, 0), np.where(usable[share], upper, 0)
        matrix = replace(matrix, scale=transform)
    else:
        basis, transform = independent(sparse.diags(weights) @ space.basis, usable)
        columns = transform.T @ matrix.columns(np.arange(matrix.controls))
        matrix = Matrix.of(np.ascontiguousarray(columns), ALONE)
    offset = goal.matrix @ problem.nominal
    sides = (
        np.append(goal.lower - offset, limits.lower),
        np.append(goal.upper - offset, limits.upper),
    )
    is_goal = np.arange(matrix.rows) < len(goal.names)
    scaled = Scaled(matrix, sides, is_goal, (lower * weights, upper * weights), objective, basis)
    return Posed(problem, jacobian, scaled, transform)
