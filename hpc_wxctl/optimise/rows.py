"""Of a goal's many rows, the few that may bind. Only those are modelled and solved for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import norm

from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.solve.problem import Problem, Rows, excess

NEAREST_ROWS = 500  # that are kept beside the broken ones; more cost time, and seldom bind


def may_bind(goal: Rows, outputs: Array) -> Indices:
    """The rows that have two sides or are broken, and each member's nearest others."""
    over = excess(goal.matrix @ outputs, goal.lower, goal.upper)
    kept = (over > 0) | (np.isfinite(goal.lower) & np.isfinite(goal.upper))
    firsts = [0] if goal.members is None else np.flatnonzero(np.diff(goal.members, prepend=-1))
    for own in np.split(np.arange(len(over)), firsts[1:]):
        others = own[~kept[own]]
        kept[others[np.argsort(-over[others].astype("f4"), kind="stable")[:NEAREST_ROWS]]] = True
    return np.flatnonzero(kept)


def on_rows(problem: Problem, rows: Indices, units: Array | float = 1.0) -> Problem:
    """The problem whose outputs are the values of those rows, each divided by its unit."""
    goal = problem.goal
    chosen = Rows(
        sparse.identity(len(rows), format="csr"),
        goal.lower[rows] / units,
        goal.upper[rows] / units,
        [goal.names[row] for row in rows],
        None if goal.members is None else goal.members[rows],
        goal.share,
    )
    return replace(
        problem, nominal=goal.matrix[rows] @ problem.nominal / units, goal=chosen, stated=()
    )


def nearness(problem: Problem, outputs: Array) -> Array:
    """How near each of the goal's rows is to binding: 1 if it does, and towards 0 with slack."""
    goal = problem.goal
    slack = np.maximum(-excess(goal.matrix @ outputs, goal.lower, goal.upper), 0)
    return np.exp(-slack / (2 * goal.violation(problem.nominal) or 1.0))


def balanced(weights: sparse.csr_matrix, scale: Array) -> tuple[sparse.csr_matrix, Array]:
    """Rows as weights of length 1 on the outputs times their `scale`, and the lengths they had."""
    scaled = weights @ sparse.diags(1 / np.tile(scale, weights.shape[1] // len(scale)))  # by state
    lengths = norm(scaled, axis=1)
    return sparse.diags(1 / np.where(lengths > 0, lengths, 1)) @ scaled, lengths


def spanned(rows: sparse.csr_matrix, weights: sparse.csr_matrix, scale: Array) -> Mask:
    """Which rows are combinations of these weights on the outputs."""
    if not weights.shape[0] or not rows.shape[0]:
        return np.zeros(rows.shape[0], dtype=bool)
    rows, weights = (balanced(each, scale)[0] for each in (rows, weights))
    overlaps, inverse = rows @ weights.T, linalg.pinvh((weights @ weights.T).toarray(), rtol=1e-12)
    explained = overlaps.multiply(overlaps @ sparse.csr_matrix(inverse)).sum(axis=1)
    return np.asarray(explained > (1 - 1e-7) * rows.power(2).sum(axis=1)).ravel()


def sample(need: Array, count: int) -> Indices:
    """The row in most need, and others from all over by their need, since neighbours are alike."""
    rows = np.flatnonzero(need > 0)
    if len(rows) <= count:
        return rows
    chosen = [int(need.argmax())][:count]
    while (left := count - len(chosen)) > 0:
        rest = np.setdiff1d(rows, chosen)
        sums = np.cumsum(need[rest])
        places = np.searchsorted(sums, (np.arange(left) + 0.5) / left * sums[-1])
        chosen += np.unique(rest[places]).tolist()
    return np.sort(np.array(chosen, dtype=np.int64))
