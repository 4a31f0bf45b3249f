"""The paper's step 2. Every rank calls these functions, with a whole problem or its share."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpc_wxctl.core.errors import Infeasible
from hpc_wxctl.outcome import TradeOff
from hpc_wxctl.solve import checks
from hpc_wxctl.solve.l2_large import Diverged
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import Problem, Rows, Solution, excess
from hpc_wxctl.solve.program import ACCEPTED, Candidate
from hpc_wxctl.solve.scaled import Scaled
from hpc_wxctl.solve.shares import norm_of, overstep
from hpc_wxctl.solve.sites import choose

log = logging.getLogger(__name__)

# At the least slack itself the feasible set has no interior, so the nearest goal lies just beyond.
# If that is too ill-conditioned to solve, it retreats by a share of the way to doing nothing.
MARGINS = (1e-7, 1e-5)
RETREATS = (1e-6, 1e-4, 1e-2, 0.1, 0.5)
BISECTIONS = 5
DOUBTFUL_GAP = 1e-6
PROBES, FIRST_PROBE = 8, 0.2  # of the way from doing nothing to the least slack that is proved
BUDGET_STEPS = 60
BUDGET_GAP = 1e-9  # of the slack that doing nothing needs


def solve(jacobian: Matrix, problem: Problem, without: Sequence[int] = ()) -> Solution:
    """Minimise ‖ΔX‖ such that nominal + S·ΔX meets the goal, within the bounds and limits.

    A goal that can't be met, or not within the budget, is loosened by the least slack that will do.
    The controls in `without` are held at zero. Each rank gets its share of ΔX.
    """
    scaled = Scaled(jacobian, problem, without)
    best, conflict, gap = _best(scaled)
    if not problem.sites:
        solution = _solution(scaled, best, conflict, gap)
        if problem.space.basis is None:
            return solution
        return replace(solution, perturbation=solution.perturbation[jacobian.share])
    choice = choose(scaled, best)
    if choice.scaled is not scaled:
        best, conflict, gap = _best(choice.scaled)
    return choice.completed(_solution(choice.scaled, best, conflict, gap), best.slack)


def trade_off(
    jacobian: Matrix, problem: Problem, points: int, without: Sequence[int] = ()
) -> list[TradeOff]:
    """The least norm at evenly spaced misses, from doing nothing to the best the problem allows."""
    scaled = Scaled(jacobian, problem, without)
    no_goal, conflict = _without_goal(scaled)
    if conflict:
        raise Infeasible(conflict)
    best, _, _ = _best(scaled)
    if problem.sites:
        best, conflict, _ = _best(choose(scaled, best).scaled)
        if not best.feasible:
            raise Infeasible(conflict)

    def least_norm(slack: float) -> Candidate:
        found = scaled.least_norm(slack)
        return choose(scaled, found).scaled.least_norm(slack) if problem.sites else found

    slacks = np.linspace(best.slack, no_goal.slack, points if best.slack < no_goal.slack else 1)
    others = (found for found in map(least_norm, slacks[1:]) if found.feasible)
    norms, slacks = np.array([(each.norm, each.slack) for each in (best, *others)]).T
    # An answer meets every looser goal too, where a search for sites may have missed it.
    curve = zip(np.minimum.accumulate(norms).tolist(), slacks.tolist(), strict=True)
    return [TradeOff(norm, problem.relative(slack), slack) for norm, slack in curve][::-1]


def _best(scaled: Scaled) -> tuple[Candidate, str, float | None]:
    """The answer with any number of sites, what is in conflict, and its gap if it has a budget."""
    budget = scaled.problem.budget
    best = scaled.least_norm(0.0, np.inf if budget is None else budget)
    if best.feasible and (budget is None or best.norm <= budget):
        return best, "", None
    no_goal, conflict = _without_goal(scaled)
    if conflict:
        return no_goal, conflict, None
    if not best.feasible and budget is not None:
        best = _over_budget(scaled, budget, best, no_goal) or scaled.least_norm(0.0)
    if not best.feasible:
        best, conflict = _nearest_goal(scaled, no_goal, best)
    if budget is None:
        return best, conflict, None
    best, gap = _within_budget(scaled, best, no_goal)
    return best, "", gap


def _without_goal(scaled: Scaled) -> tuple[Candidate, str]:
    """The least perturbation that the bounds and the user's rows allow, or why there is none."""
    problem, bare, conflict = scaled.problem, scaled, ""
    if problem.limits:
        goal = Rows.none(scaled.jacobian.rows)
        bare = Scaled(scaled.jacobian, replace(problem, goal=goal), scaled.without)
    least = bare.least_norm(slack=np.inf)
    if not least.feasible:
        proof = bare.least_slack(~bare.is_goal, enough=bare.violations.max())
        least, conflict = (
            replace(bare.origin, residual=np.inf),
            checks.limits_conflict(scaled.ranks, problem, proof),
        )
    elif problem.budget is not None and least.norm > problem.budget * (1 + 1e-9):
        conflict = checks.budget_conflict(problem.budget, least.norm)
    over = excess(scaled.levelled(scaled.matrix.times(least.x)), scaled.lower, scaled.upper)
    slack = float(over[scaled.is_goal].max(initial=0.0))
    return replace(least, slack=slack, y=scaled.origin.y), conflict


def _nearest_goal(scaled: Scaled, no_goal: Candidate, failed: Candidate) -> tuple[Candidate, str]:
    """The answer to the nearest goal that has one, and what stands in the way of the goal."""
    proof = scaled.zero_rows()
    if not proof.slack or not (failed := scaled.least_norm(proof.slack)).feasible:
        if scaled.is_tall or not scaled.go_direct():
            return _bisected(scaled, failed, no_goal)
        proof = scaled.least_slack(scaled.is_goal, enough=no_goal.slack)
    slacks = [proof.slack * (1 + margin) for margin in MARGINS if proof.slack]
    slacks += [proof.slack + share * (no_goal.slack - proof.slack) for share in RETREATS]
    tried = (scaled.least_norm(slack) for slack in sorted(slacks) if slack < no_goal.slack)
    proved = (c for c in tried if c.feasible and c.norm - c.bound <= DOUBTFUL_GAP * c.norm)
    nearest = next(proved, no_goal)
    return nearest, checks.goal_conflict(scaled.ranks, scaled.problem, proof, nearest.slack)


def _bisected(scaled: Scaled, failed: Candidate, met: Candidate) -> tuple[Candidate, str]:
    """Likewise but roughly, where the least slack would be too large a linear program."""
    low = failed.slack
    for _ in range(BISECTIONS):
        # Multipliers that prove one goal impossible prove it of somewhat looser ones too.
        proved = min(max(failed.slack, _tangent(scaled, failed, scaled.unreachable)), met.slack)
        low = max(low, proved)
        middle = (low + met.slack) / 2
        try:
            found = scaled.least_norm(middle)
        except Diverged:  # as it may, at the very edge of the possible
            low = middle
            continue
        failed, low, met = (failed, low, found) if found.feasible else (found, middle, met)
    proof = replace(failed, y=np.abs(failed.y), z=np.abs(failed.z), slack=met.slack)
    doubt = met.slack - max(proved, failed.slack)
    return met, checks.goal_conflict(scaled.ranks, scaled.problem, proof, met.slack, doubt)


def _over_budget(
    scaled: Scaled, budget: float, failed: Candidate, no_goal: Candidate
) -> Candidate | None:
    """An answer to a looser goal that is still over the budget. The nearest is slow to find."""
    low, high = max(_tangent(scaled, failed, budget), 0.0), no_goal.slack
    slack = high - FIRST_PROBE * (high - low)
    with suppress(Diverged):
        for _ in range(PROBES):
            if not (found := scaled.least_norm(slack, budget)).feasible:
                low = max(slack, _tangent(scaled, found, budget))
                slack = (low + high) / 2
            elif found.norm > budget:
                return found
            else:
                high = slack
                slack = max(_tangent(scaled, found, 1.01 * budget), (low + high) / 2)
    return None


def _tangent(scaled: Scaled, at: Candidate, norm: float) -> float:
    """The least slack that those multipliers prove for that norm."""
    slope = np.abs(at.y[scaled.is_goal]).sum()
    return at.slack + (at.bound - norm) / slope if slope else 0.0


def _within_budget(
    scaled: Scaled, over: Candidate, under: Candidate
) -> tuple[Candidate, float | None]:
    """The answer of least slack between one over the budget and one under it, and its gap.

    The least norm is a convex, falling function of the slack. Each answer's multipliers give a
    tangent below that curve, and where it crosses the budget is both a proven bound and Newton's
    next guess. The chord lies above the curve, so a blend of the two ends is within the budget.
    """
    budget, widest = scaled.problem.budget, under.slack
    if budget is None or over.norm <= max(budget, under.norm):
        return over, None

    def chord() -> Candidate:
        share = max(0.0, budget - under.norm) / (over.norm - under.norm)
        return replace(
            over if share > 0.5 or not under.y.any() else under,
            slack=under.slack + share * (over.slack - under.slack),
            x=under.x + share * (over.x - under.x),
            norm=budget,
        )

    proven, slow = max(over.slack, _tangent(scaled, over, budget)), False
    for _ in range(BUDGET_STEPS):
        width = chord().slack - proven
        if width <= max(BUDGET_GAP, 10 * min(over.error, ACCEPTED)) * widest:
            break
        found = scaled.least_norm(proven + width / 2 if slow else proven)
        if not found.feasible:
            break
        proven = max(proven, _tangent(scaled, found, budget))
        over, under = (found, under) if found.norm > budget else (over, found)
        slow = not slow and chord().slack - proven > width / 2
    return chord(), abs(chord().slack - proven) / widest


def _solution(scaled: Scaled, best: Candidate, conflict: str, gap: float | None) -> Solution:
    """The residual is measured afresh, on the matrix and the problem as they were given."""
    problem, jacobian, ranks = scaled.problem, scaled.jacobian, scaled.ranks
    perturbation = scaled.perturbation(best.x)
    outputs = problem.nominal + jacobian.times(perturbation)
    norm = norm_of(ranks, problem, perturbation)
    residual = max(
        problem.goal.violation(outputs) - best.slack, overstep(ranks, problem, perturbation)
    )
    if gap is None:
        gap = abs(norm - best.bound) / norm if norm else 0.0
    if gap > DOUBTFUL_GAP and jacobian.ranks.rank == 0:
        log.warning("the answer is only proved to be within %.1e of the optimum", gap)
    return Solution(
        status="infeasible" if conflict else "optimal",
        perturbation=perturbation,
        norm=norm,
        outputs=outputs,
        multipliers=best.y[scaled.is_goal] @ problem.goal.matrix,
        residual=residual,
        gap=float(gap),
        conflict=conflict,
    )
