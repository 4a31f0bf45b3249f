"""Any norm, by Mehrotra's predictor-corrector interior-point method.

Each entry e gets a size a ≥ |e|, on which the norm is smooth. The sizes and the bounds are
eliminated entry by entry, so a step costs one Gram matrix and a few products.
"""

from __future__ import annotations

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from hpc_wxctl.grid import Array
from hpc_wxctl.solve.newton import newton_system
from hpc_wxctl.solve.norms import p_norm
from hpc_wxctl.solve.program import AIM, IMPOSSIBLE, NEGLIGIBLE, Candidate, Program, judge
from hpc_wxctl.solve.sides import Sides

STEPS = 200
PATIENCE = 8  # steps without a better candidate, once the barrier has all but vanished
SPENT = 1e-7  # the barrier, over the norm, at which it has
STEEP = 4  # above this p, a step may change the norm's gradient only by these factors:
MOST_FALL, MOST_RISE = 0.7, 4.0
TO_BOUNDARY = 0.995
STARTS = (1e6, 1e2)  # norms to start from: far above the optimum is surer, near it more exact
ROW_ROOM = 10.0  # the least slack that a row starts with
STANDING = attrgetter("standing")


class Point(NamedTuple):
    """An iterate, or a step from one."""

    x: Array
    y: Array  # the multipliers of the equalities, and 0 at other rows
    slacks: Array  # of every inequality
    multipliers: Array  # their multipliers


def solve_interior(program: Program) -> Candidate:
    """The best candidate on the way to the optimum."""
    with np.errstate(all="ignore"):  # a path that overflows ends there
        best = _follow_path(program, STARTS[0])
        if not best.settled:
            best = min(best, _follow_path(program, STARTS[1]), key=STANDING)
    return best


def _follow_path(program: Program, start: float) -> Candidate:
    sides = Sides(program)
    point = _first_point(program, sides, start)
    best, idle = _judged(program, sides, point), 0
    proof = best
    for _ in range(STEPS):
        point = _advanced(program, sides, point)
        barrier = sum(program.ranks.gather(float(point.slacks @ point.multipliers)))
        if not barrier < IMPOSSIBLE**2:
            break
        found, before = _judged(program, sides, point), best.error
        proof = found if found.bound > proof.bound else proof
        best = min(best, found, found.with_proof_of(proof), key=STANDING)
        spent = barrier < SPENT * max(found.norm, NEGLIGIBLE)
        idle = idle + 1 if (spent or idle) and not best.error < 0.9 * before else 0
        if best.impossible or best.error < AIM or idle > (1 if best.optimal else PATIENCE):
            break
    return best


def _first_point(program: Program, sides: Sides, start: float) -> Point:
    """ΔX = 0, with sizes that share the norm evenly and every slack·price the same."""
    objective, ranks = program.objective, program.ranks
    count = sum(ranks.gather(len(program.least)))
    sizes = np.ones(len(program.least)) if objective.slope is None else 1 / objective.slope
    sizes *= start / objective.value(sizes)
    zeros, rows = np.zeros(len(sizes)), np.zeros(len(program.lower))
    # A narrow box starts with its true room and high multipliers, or the path crawls once it binds.
    half = (program.most - program.least) / 2
    room = np.minimum(sizes, half, out=sizes.copy(), where=half > 0)
    floor = sides.spread(sizes, sizes, room, np.full(len(rows), ROW_ROOM))
    slacks = np.maximum(sides.values(sizes, zeros, rows) - sides.offsets, floor)
    return Point(program.gathered(zeros), rows, slacks, start / (2 * count) / slacks)


def _judged(program: Program, sides: Sides, point: Point) -> Candidate:
    plus, minus, at_bounds, at_rows = sides.net(point.multipliers)
    x, slope = point.x, program.objective.slope
    if slope is not None and not program.basis:  # what the norm holds at zero is exactly zero
        x = np.where(np.abs(x) * slope < AIM * np.minimum(plus, minus), 0, x)
    return judge(program, x, point.y + at_rows, -at_bounds, plus - minus - at_bounds)


def _advanced(program: Program, sides: Sides, point: Point) -> Point:
    model = _Linearised(program, sides, point)
    count = sum(program.ranks.gather(len(point.slacks)))

    def barrier(at: Point) -> float:
        return sum(program.ranks.gather(float(at.slacks @ at.multipliers))) / count

    predicted = model.step(0.0, 1.0)
    now = barrier(point)
    centring = min(1.0, (barrier(model.moved(predicted, 1.0)) / now) ** 3)
    aim = centring * now - predicted.slacks * predicted.multipliers
    return model.moved(model.step(aim, 1 - centring), TO_BOUNDARY)


class _Linearised:
    """The optimality conditions at one point, with the sizes eliminated.

    A norm's Hessian is diagonal less rank one: a step costs Σ h·(da − a·dr)², where the common
    growth dr is free. ℓ∞ is the limit of infinite h, and ℓ1 that of none.
    """

    def __init__(self, program: Program, sides: Sides, point: Point) -> None:
        self.program, self.sides, self.point = program, sides, point
        objective, ranks = program.objective, program.ranks
        plus, minus, at_bounds, at_rows = sides.net(point.multipliers)
        self.curved = 1 < objective.p < np.inf
        self.ratios = point.multipliers / point.slacks
        above, below, bounded, held = sides.total(self.ratios)
        both, self.lean = above + below, above - below
        sizes = np.add(*sides.total(point.slacks)[:2]) / 2
        if objective.p == np.inf:
            count, total = ranks.sum(np.array([len(sizes), sizes.sum()]))
            sizes = np.full(len(sizes), total / count)
            self.size_error = 1 / count - plus - minus
            self.own, self.common = np.zeros(len(sizes)), np.ones(len(sizes))
        else:
            self.size_error, curvature = _smooth_norm(program, sizes, plus + minus)
            self.own = 1 / (curvature + both)
            self.common = curvature * self.own
        self.sizes = sizes

        values = program.matrix.times(point.x)
        self.slack_error = sides.values(sizes, program.entries(point.x), values)
        self.slack_error -= sides.offsets + point.slacks
        self.row_error = np.where(sides.equal, program.lower - values, 0)
        self.force_error = program.gathered(plus - minus - at_bounds)
        self.force_error -= program.matrix.transposed_times(point.y + at_rows)

        stiffness = 4 * above * below * self.own + both * self.common + bounded
        self.give = np.where(sides.equal, 0, 1 / held)
        self.solve = newton_system(program, stiffness, self.give)
        if objective.height:
            # The Schur complement of dr, as a sum of squares: the plain formula cancels to noise.
            pull = self.lean * self.common * sizes
            self.pull = program.gathered(pull)
            self.drift = dx, dy = self.solve(self.pull, np.zeros(len(held)))
            energy = self.common * sizes**2 * (4 * above * below + both * bounded) / stiffness
            energy += stiffness * (program.entries(dx) - pull / stiffness) ** 2
            self.resistance = sum(ranks.gather(float(energy.sum()))) + self.give @ dy**2

    def step(self, aim: Array | float, reduction: float) -> Point:
        """Newton's step to slacks·multipliers = aim, with every residual cut by that share."""
        program, sides, point = self.program, self.sides, self.point
        shift = aim / point.slacks - point.multipliers - reduction * self.ratios * self.slack_error
        plus, minus, at_bounds, at_rows = sides.net(shift)
        push = plus + minus - (1 if self.curved else reduction) * self.size_error
        forces = program.gathered(self.lean * self.own * push - plus + minus + at_bounds)
        forces -= reduction * self.force_error
        gaps = reduction * self.row_error + self.give * at_rows
        growth = 0.0
        if program.objective.height:
            work = float((self.sizes * self.common) @ push + self.drift[0] @ forces)
            work = sum(program.ranks.gather(work)) - float(self.drift[1] @ gaps)
            growth = work / float(self.resistance)
            forces += growth * self.pull
        dx, dy = self.solve(forces, gaps)
        entries = program.entries(dx)
        sizes = self.own * (push + self.lean * entries) + growth * self.common * self.sizes
        change = sides.values(sizes, entries, gaps - self.give * dy)
        multipliers = shift - self.ratios * change
        return Point(dx, dy * sides.equal, change + reduction * self.slack_error, multipliers)

    def moved(self, step: Point, fraction: float) -> Point:
        """The point after as much of the step as keeps it inside, and the linear model true."""
        point, p = self.point, self.program.objective.p
        rates = [
            np.max(-step.slacks / point.slacks, initial=0.0) / fraction,
            np.max(-step.multipliers / point.multipliers, initial=0.0) / fraction,
        ]
        if STEEP < p < np.inf:
            now, change = (np.add(*self.sides.total(at.multipliers)[:2]) for at in (point, step))
            allowed = now * np.where(change < 0, -MOST_FALL, MOST_RISE)
            rates[1] = np.max(change / allowed, initial=rates[1])
        primal, dual = 1 / np.max(self.program.ranks.gather(rates), axis=0, initial=1.0)
        if self.curved:
            primal = dual = min(primal, dual)
        lengths = primal, dual, primal, dual
        return Point(*(v + t * d for v, t, d in zip(point, lengths, step, strict=True)))


def _smooth_norm(program: Program, sizes: Array, multipliers: Array) -> tuple[Array, Array]:
    """How far the norm's gradient exceeds the sizes' multipliers, and its diagonal curvature."""
    objective = program.objective
    if objective.slope is not None:
        length = p_norm(sizes, 2, program.ranks) if objective.height else 1.0
        curvature = np.full(len(sizes), objective.height / length)
        return objective.slope + curvature * sizes - multipliers, curvature
    # Price = (a/‖a‖)^(p−1) is linearised in its logarithm, where a large p does not overflow.
    power = objective.p - 1
    relative = sizes / p_norm(sizes, objective.p, program.ranks)
    return multipliers * (
        power * np.log(relative) - np.log(multipliers)
    ), power * multipliers / sizes
