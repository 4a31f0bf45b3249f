"""Solve a problem on a matrix. Every rank calls these functions, and gets the same answer."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_wxctl.errors import Infeasible
from hpc_wxctl.outcome import TradeOff
from hpc_wxctl.solve import conflict
from hpc_wxctl.solve.budget import within_budget
from hpc_wxctl.solve.checks import check_solvable
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.nearest import Obstacle, nearest
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.posed import Posed, posed
from hpc_wxctl.solve.problem import Problem, Rows, Solution
from hpc_wxctl.solve.program import excess
from hpc_wxctl.solve.scaled import Attempt

log = logging.getLogger(__name__)

# At the least slack itself the feasible set has no interior, so the nearest goal lies just beyond.
# If that is too ill-conditioned to solve, it retreats by a share of the way to doing nothing.
MARGINS = (1e-7, 1e-5)
RETREATS = (1e-6, 1e-4, 1e-2, 0.1, 0.5)
DOUBTFUL_GAP = 1e-6


def solve(jacobian: Matrix, problem: Problem, without: Sequence[int] = ()) -> Solution:
    """The optimum with its proof, or that of the nearest goal; `without` are held at zero."""
    task = _posed(jacobian, problem, without)
    best = task.scaled.attempt(0.0)
    budget = np.inf if problem.budget is None else problem.budget
    if best.met and best.norm <= budget:
        return _solution(task, best)
    idle, reason = _without_goal(task, without)
    if not reason and idle.norm > budget * (1 + 1e-9):
        reason = conflict.budget_conflict(budget, idle.norm)
    if reason:
        return _solution(task, idle, reason)
    if not best.met:
        best, obstacle = _nearest_goal(task, idle)
        if problem.budget is None:
            return _solution(task, best, conflict.goal_conflict(problem, obstacle, best.slack))
    if best.norm <= max(budget, idle.norm):
        return _solution(task, best)
    best, proven = within_budget(task.scaled, budget, best, idle)
    return _solution(task, best, gap=abs(best.slack - proven) / idle.slack)


def trade_off(
    jacobian: Matrix, problem: Problem, points: int, without: Sequence[int] = ()
) -> list[TradeOff]:
    """The least norm at evenly spaced misses, from doing nothing to the best the problem allows."""
    task = _posed(jacobian, problem, without)
    idle, reason = _without_goal(task, without)
    if reason:
        raise Infeasible(reason)
    last = task.scaled.attempt(0.0)
    if not last.met:
        last, _ = _nearest_goal(task, idle)
    if problem.budget is not None and last.norm > max(problem.budget, idle.norm):
        last, _ = within_budget(task.scaled, problem.budget, last, idle)
    slacks = np.linspace(last.slack, idle.slack, points if last.slack < idle.slack else 1)
    curve = [(last.norm, last.slack)]
    for slack in slacks[1:]:
        found = task.scaled.attempt(slack)
        curve += [(found.norm, slack)] if found.met else []
    return [TradeOff(float(norm), problem.relative(float(slack))) for norm, slack in curve[::-1]]


def _posed(jacobian: Matrix, problem: Problem, without: Sequence[int]) -> Posed:
    check_solvable(problem, jacobian.controls, jacobian.rows)
    if problem.space.basis is not None and jacobian.ranks.size > 1:  # its controls are few
        mine = jacobian.columns(np.arange(len(jacobian.scale)))
        jacobian = Matrix.of(np.concatenate(jacobian.ranks.gather(mine)))
    return posed(jacobian, problem, without)


def _without_goal(task: Posed, without: Sequence[int]) -> tuple[Attempt, str]:
    """The least perturbation that the bounds and the user's rows allow, or why there is none."""
    problem, scaled, reason = task.problem, task.scaled, ""
    bare = scaled
    if problem.limits:
        goal = Rows.none(task.jacobian.rows)
        bare = posed(task.jacobian, replace(problem, goal=goal), without).scaled
    idle = bare.attempt(np.inf)
    if not idle.met:
        enough = excess(bare.start, bare.lower, bare.upper).max()
        obstacle = nearest(bare, ~bare.is_goal, enough)
        idle = replace(idle, x=bare.origin, norm=bare.origin_norm, bound=bare.origin_norm)
        reason = conflict.limits_conflict(problem, obstacle)
    over = excess(scaled.matrix.times(idle.x), scaled.lower, scaled.upper)
    slack = float(over[scaled.is_goal].max(initial=0.0))
    return replace(idle, slack=slack, y=np.zeros(scaled.matrix.rows)), reason


def _nearest_goal(task: Posed, idle: Attempt) -> tuple[Attempt, Obstacle]:
    obstacle = nearest(task.scaled, task.scaled.is_goal, idle.slack)
    least = obstacle.slack
    beyond = [least * (1 + margin) for margin in MARGINS if least]
    beyond += [least + share * (idle.slack - least) for share in RETREATS]
    for slack in sorted(slack for slack in beyond if slack < idle.slack):
        found = task.scaled.attempt(slack)
        if found.met and found.norm - found.bound <= DOUBTFUL_GAP * found.norm:
            return found, obstacle
    return idle, obstacle


def _solution(task: Posed, best: Attempt, reason: str = "", gap: float | None = None) -> Solution:
    """The residual is measured afresh, on the matrix and the problem as they were given."""
    problem, jacobian, space = task.problem, task.jacobian, task.problem.space
    perturbation = task.perturbation(best.x)
    outputs = problem.nominal + jacobian.times(perturbation[jacobian.share])
    norm = size(problem.norm, space, perturbation)
    entries = perturbation if space.basis is None else space.basis @ perturbation
    residual = max(
        problem.goal.violation(outputs) - best.slack,
        problem.limits.violation(perturbation) if problem.limits else 0.0,
        float(np.max(excess(entries, space.lower, space.upper), initial=0.0)),
    )
    if gap is None:
        gap = abs(norm - best.bound) / norm if norm else 0.0
    if gap > DOUBTFUL_GAP and jacobian.ranks.rank == 0:
        log.warning("the answer is only proved to be within %.1e of the optimum", gap)
    return Solution(
        status="infeasible" if reason else "optimal",
        perturbation=perturbation,
        norm=norm,
        outputs=outputs,
        multipliers=best.y[task.scaled.is_goal] @ problem.goal.matrix,
        residual=residual,
        gap=float(gap),
        conflict=reason,
    )
