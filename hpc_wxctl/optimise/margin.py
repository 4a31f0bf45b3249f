"""How far past the goal a plan should aim, so that members which it has not seen meet it too.

This is cross-validation on the tangent: some members are left out in turn, the problem is solved
without them, and the margin is what they then fall short by.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.feasible import FeasibleSet
from hpc_wxctl.optimise.linearisation import with_rows
from hpc_wxctl.optimise.steps import CONFIDENCE, Merit, Tangent
from hpc_wxctl.solve.problem import Rows

FOLDS = 4  # a plan without a quarter of the members is still much like the whole one
MOST_MARGIN = 0.25  # more would be set by one odd member, and cost much norm


def next_margin(merit: Merit, tangent: Tangent, feasible: FeasibleSet) -> float:
    """As a share of each member's uncontrolled violation. It is averaged with the last one."""
    if merit.miss(tangent.values) > MOST_MARGIN:  # the plan is still too far off to tell
        return merit.margin
    problem = merit.problem
    goal, nominal, feasible = problem.goal, tangent.nominal, feasible.at_sites(tangent.change)
    budget = problem.budget or 2 * tangent.trial.norm
    folds = np.arange(len(goal.excesses(nominal))) % FOLDS
    short = np.zeros(len(folds))
    for fold in np.unique(folds):
        others = with_rows(goal, (folds[goal.members] != fold) & tangent.known)
        plan, _ = tangent.solve(
            replace(problem, nominal=nominal, goal=others, budget=budget), feasible
        )
        values = nominal + tangent.matrix.times(plan)
        short[folds == fold] = (goal.excesses(values) - others.violation(values))[folds == fold]
    share = _at_most(goal, short)
    margin = float(np.clip(share / max(1 - share, 1e-9), 0, MOST_MARGIN))
    return (merit.margin + margin) / 2 if merit.margin else margin


def _at_most(goal: Rows, excesses: Array) -> float:
    """What new members' excess is likely to stay below, going by this sample of them.

    A mean, or that of the worst share, gets its standard error from its terms past the quantile.
    """
    if goal.tail == 1:
        return float(np.quantile(excesses, CONFIDENCE))
    terms = np.maximum(excesses - np.sort(excesses)[-math.ceil(goal.tail)], 0)
    error = math.sqrt(len(terms)) * terms.std(ddof=1) / goal.tail
    return float(goal.risk(excesses) + ndtri(CONFIDENCE) * error)
