"""A plan on members, worked out on the guide alone, where members are cheap enough to be many.

Each round runs the plan on members that it has not met, some of them with the guide's other
schemes, so it cannot lean on the luck of a few members or on one scheme's numerics. The adjoint
gives the gradients of those that bind. Averaged over the rounds, these say how to remove this
round's excess, and the convex solver finds the least change that would. The plan is the average of
those answers. In both averages the later rounds count more.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Run
from hpc_wxctl.history.index import gradient_path
from hpc_wxctl.optimise.feasible import FeasibleSet
from hpc_wxctl.optimise.search import Batch, Proposals, Request, Search
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.problem.question import Question
from hpc_wxctl.solve.problem import Problem, Rows, excess
from hpc_wxctl.store.changes import run_of
from hpc_wxctl.store.vectors import read_vectors

log = logging.getLogger(__name__)

ROUNDS, MEMBERS = 16, 24  # and the members of each round
GRADIENTS = 4  # in a round. A goal for all members is one for the mean of so many of the worst
SOFTNESS = 0.3  # as a miss: rows this near a member's worst share in its gradient
HOPELESS = 0.5  # the miss of the last rounds, beyond which the plan is given up


def rehearse(search: Search, question: Question) -> Proposals[Spread | None]:
    """The plan, or None if the guide's members come nowhere near the goal."""
    guide, problem = search.guide, question.problem
    assert guide
    feasible = FeasibleSet.of(problem, len(search.controls), search.owners)
    plan = slope = 0 * feasible.by_control("scale")
    misses: list[float] = []
    for number in range(ROUNDS):
        names = np.take(guide.members, number * MEMBERS + np.arange(MEMBERS), mode="wrap")
        change = guide.history.stored(run_of(search.controls, plan))
        found = yield from _condition(search, question, change, [*dict.fromkeys(names.tolist())])
        if not found:
            continue
        miss, risk, gradient = found
        misses.append(miss)
        say = 2 / (len(misses) + 1)
        slope += say * (gradient - slope)
        log.info(
            "round %d on the guide's members: norm %.4g, miss %.2f",
            number + 1,
            feasible.norm(plan),
            miss,
        )
        least = _least(problem, feasible, risk - slope.inner(plan), slope)
        mixes = feasible.few_enough_sites(abs(plan) + abs(least))
        plan = feasible.clipped((plan + say * (least - plan) if mixes else least).rounded())
    if not misses or not plan.largest():
        return None
    hopeless = problem.budget is None and np.mean(misses[-ROUNDS // 4 :]) > HOPELESS
    return None if hopeless else plan


def _condition(
    search: Search, question: Question, change: Run, names: Sequence[str]
) -> Proposals[tuple[float, float, Spread] | None]:
    """The miss of the members that bind, their mean excess, and its gradient.

    A member whose run fails is passed over.
    """
    guide, settings = search.guide, question.settings
    assert guide
    pairs = [[replace(run, model=guide.model, member=n) for run in (Run(), change)] for n in names]
    asked = (Request(run, "rehearsal") for pair in pairs for run in pair)
    yield Batch("members", asked, guide.model)

    level, offset = search.levels(guide.nominal)
    states = []
    for pair in pairs:
        before, after = (guide.history[run.key].result for run in pair)
        if before and after:
            shared = search.surface, question.problem.space, len(search.controls)
            uncontrolled, controlled = (level * each.outputs + offset for each in (before, after))
            goal = pose(settings, uncontrolled, *shared, unperturbed=search.nominal).goal
            states.append((pair[1], goal, controlled, goal.violation(uncontrolled)))
    if not (unit := float(np.mean([state[3] for state in states] or [0.0]))):
        return None
    margin = settings.margin or 0.0
    excesses = np.array([goal.excesses(y)[0] + margin * own for _, goal, y, own in states])
    worst = np.argsort(-excesses, kind="stable")
    worst = worst[: max(round((1 - settings.share) * len(states)), GRADIENTS)]

    variables, requests = tuple(search.controls.fields), []
    for part in np.array_split(worst, min(GRADIENTS, len(worst))):
        run, goal, outputs, _ = states[part[len(part) // 2]]
        weights = level * _steepest(goal, outputs, SOFTNESS * unit)
        requests.append(Request(replace(run, weights=weights, variables=variables), "rehearsal"))
    yield Batch("gradients", requests, guide.model)
    if not (keys := [each.run.key for each in requests if guide.history[each.run.key].done]):
        return None
    paths = [gradient_path(guide.history.folder, key) for key in keys]
    gradients = read_vectors(paths, search.owners, np.eye(len(keys)))
    # A steep gradient is mostly roughness, so each counts by its direction alone.
    lengths = np.sqrt(gradients.inner(gradients).diagonal())
    shares = (lengths > 0) / np.where(lengths > 0, lengths, 1)
    risk = float(excesses[worst].mean())
    return (risk / unit, risk, gradients @ (shares / shares.sum())) if shares.any() else None


def _steepest(goal: Rows, outputs: Array, softness: float) -> Array:
    """Weights on the outputs: the gradient of the goal's largest excess, its corners rounded."""
    values = goal.matrix @ outputs
    sides = np.where(values - goal.upper >= goal.lower - values, 1, -1)
    shares = special.softmax(excess(values, goal.lower, goal.upper) / softness)
    return (sides * shares @ goal.matrix).astype(np.float32).astype(float)


def _least(problem: Problem, feasible: FeasibleSet, offset: float, slope: Spread) -> Spread:
    """The problem's answer, were its only goal that offset + slope·change ≤ 0."""
    goal = Rows(sparse.identity(1, format="csr"), np.array([-np.inf]), np.zeros(1), ["the members"])
    alone = replace(problem, nominal=np.array([offset]), goal=goal, terms=(), stated=())
    return (
        Sensitivity.factored(Spread.stack([slope]), np.ones((1, 1))).answer(alone, feasible).change
    )
