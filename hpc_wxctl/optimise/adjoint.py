"""Rows of the Jacobian from the model's adjoint: one run for each output that may bind."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.core.grid import Array, Indices, Mask
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise.matrix import LEFT_OUT, Linearisation, Sensitivity, spanned
from hpc_wxctl.problem.goals import widened
from hpc_wxctl.solve.problem import Problem, Rows, excess
from hpc_wxctl.store.version import digest
from hpc_wxctl.study.campaign import Budget, Question

NEARLY = 0.5  # a row nearly binds if its slack is below this share of the uncontrolled violation
FIRST_SHARE = 1 / 3  # of the runs, at most, if refinement will measure further rows
CHECK_STEPS = (0.01, 1.0)  # in steps: the second is for a model that rounds or jumps
CHECK_ERROR = 0.25
ROUND_OFF = 1e-11  # of the largest weight
MEMORY = 100.0  # the distance over which a gradient is forgotten, in sizes of the largest answer


def search(
    eligible: Controls, questions: Sequence[Question], runner: Runner, budget: Budget
) -> Linearisation:
    """Measure the rows that the uncontrolled run breaks or nearly breaks, and check them."""
    runner.resume("adjoint", budget.runs(), "gradients")
    gradients, origin = Gradients(eligible, runner, with_trials=False), np.zeros(len(eligible))
    members = max(len(question.members) for question in questions)
    asked = sum(len(runner.used_for("adjoint", goal=question.key)) for question in questions)
    spare = asked + budget.runs() - len(CHECK_STEPS)
    share = FIRST_SHARE if budget.refining and not members else 1  # a plan's runs are set aside
    count = max(int(spare * share) // len(questions) // (1 + members), 1)

    def measure(gradients: Gradients, problem: Problem, **details: str) -> list[str]:
        goal, nominal = problem.goal, problem.nominal
        slack = NEARLY * goal.violation(nominal) or np.inf
        used = runner.used_for("adjoint", **details)
        left = count - sum(about == details for _, about in used)
        rows = gradients.wanted(goal, nominal, slack, max(min(left, budget.runs()), 0))
        return gradients.ask(origin, goal.matrix[rows].toarray(), **details)

    for question in questions:
        gradients.finish(measure(gradients, question.problem, goal=question.key), "gradients")
    if not gradients.runs and not runner.failures:
        raise budget.exhausted()
    if not gradients.runs:
        raise WxctlError(f"every adjoint run failed: {runner.last_failure}")
    _check(gradients, questions[0].problem.nominal)
    for question in questions:
        for member, problem in zip(question.members, question.by_member, strict=True):
            own = Gradients(eligible, runner, with_trials=False, members=[member.key])
            measure(own, problem, goal=question.key, member=member.key)
        runner.resume("adjoint", budget.runs(), "members' gradients")
    return linearisation(eligible, questions, runner)


def linearisation(
    eligible: Controls, questions: Sequence[Question], runner: Runner
) -> Linearisation:
    """At the uncontrolled state."""
    gradients = Gradients(eligible, runner, with_trials=False)
    keys = [member.key for member in max((each.members for each in questions), key=len)]
    theirs = Gradients(eligible, runner, with_trials=False, members=keys) if keys else gradients
    origin, notes = np.zeros(len(eligible)), []
    for question in questions:
        goal, nominal = question.posed.goal, question.posed.nominal
        known = theirs if question.members else gradients
        if question.members and question.settings.tolerance is not None:
            continue  # a plan does not begin with that answer
        if unknown := len(known.wanted(goal, nominal, 0.0, len(goal.lower))):
            notes.append(LEFT_OUT.format(question.settings.name, unknown))
    return replace(
        gradients.linearisation(origin),
        key=digest(sorted(gradients.runs | theirs.runs)),
        notes=tuple(notes),
        by_member=theirs.linearisation(origin) if keys else None,
    )


class Gradients:
    """What the history's adjoint runs say of the Jacobian, wherever they were made.

    The outputs of several `members` follow one another, and no run tells of another member's.
    """

    def __init__(
        self,
        eligible: Controls,
        runner: Runner,
        on_grid: Callable[[str, Array], Array] = lambda variable, gradient: gradient,
        with_trials: bool = True,
        members: Sequence[str | None] = (None,),
    ) -> None:
        self.eligible, self.runner, self._on_grid = eligible, runner, on_grid
        self._with_trials, self._members = with_trials, list(members)
        self.runs: dict[str, tuple[Array, Array, Array]] = {}  # point, weights and gradient
        self._update()

    def measure(self, point: Array, weights: Iterable[Array], label: str, **details: str) -> None:
        """One run at the point for each row of `weights`, which weighs one member's outputs."""
        self.finish(self.ask(point, weights, **details), label)

    def ask(self, point: Array, weights: Iterable[Array], **details: str) -> list[str]:
        """Stored weights stand in for those that another processor has rounded differently."""
        known = [row for there, row, _ in self.runs.values() if np.array_equal(there, point)]

        def stored(row: Array) -> Array:
            near = ROUND_OFF * np.abs(row).max()
            return next((each for each in known if np.abs(each - row).max() <= near), row)

        run = replace(self.eligible.run(point), variables=tuple(self.eligible.fields))
        runs = []
        for parts in (row.reshape(len(self._members), -1) for row in map(stored, weights)):
            which = parts.any(axis=1).argmax()
            runs.append(replace(run, member=self._members[which], weights=parts[which]))
        return [self.runner.ask(run, "adjoint", **details) for run in runs]

    def finish(self, keys: Sequence[str], label: str) -> None:
        self.runner.finish(keys, label)
        self._update()

    def linearisation(self, point: Array) -> Linearisation:
        """It leaves the rows that have no gradient out of every goal."""

        def restrict(problem: Problem) -> Problem:
            return replace(problem, goal=self.measured(problem.goal))

        key, words = digest(sorted(self.runs)), f"the adjoint, on {self.eligible.describe()}"
        return Linearisation(self.eligible, self.at(point), key, words, (), restrict, True)

    def at(self, point: Array) -> Sensitivity:
        """S at a point: exact in the gradients taken there, and kriged from the others."""
        if not self.runs:
            outputs = len(self._members) * len(self.runner.nominal().outputs)
            return Sensitivity.factored(np.zeros((1, len(point))), np.zeros((1, outputs)))
        points, weights, gradients = map(np.array, zip(*self.runs.values(), strict=True))
        memory = MEMORY * np.linalg.norm(points, axis=1).max() or 1.0
        apart = cdist([*points, point], points)
        likeness = np.exp(-apart / memory)
        covariance = (weights @ weights.T) * likeness[:-1]
        shares = linalg.pinvh(covariance, rtol=1e-12) * likeness[-1]
        return Sensitivity.factored(gradients, shares @ weights)

    def known(self, goal: Rows) -> Mask:
        """Which of a goal's rows are combinations of the weights that have been run."""
        return spanned(goal, np.array([weights for _, weights, _ in self.runs.values()]))

    def measured(self, goal: Rows) -> Rows:
        """The goal, with no bound on the rows that are not known."""
        return widened(goal, np.where(self.known(goal), 0, np.inf))

    def wanted(self, goal: Rows, outputs: Array, slack: float, count: int) -> Indices:
        """Up to `count` rows that are not known, of those with less slack than this."""
        over = excess(goal.matrix @ outputs, goal.lower, goal.upper)
        need = over + min(slack, np.abs(over[np.isfinite(over)]).max(initial=0.0) + 1)
        return spread(np.where(self.known(goal), 0, np.maximum(need, 0)), count)

    def _update(self) -> None:
        for key, about in self.runner.used_for("adjoint"):
            entry = self.runner.history[key]
            if key in self.runs or ("problem" in about and not self._with_trials):
                continue
            if entry.result and entry.result.gradient and (run := entry.run):
                if run.member not in self._members:
                    continue
                assert run.weights is not None
                own = [each == run.member for each in self._members]
                weights: Array = np.outer(own, run.weights).ravel()
                fields = {
                    time: {name: self._on_grid(name, values) for name, values in each.items()}
                    for time, each in entry.result.gradient.items()
                }
                point = self.eligible.nearest(run)
                self.runs[key] = point, weights, self.eligible.gradient(fields)


def spread(need: Array, count: int) -> Indices:
    """The neediest row, and others from all over by their need, since neighbours are alike."""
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


def _check(gradients: Gradients, nominal: Array) -> None:
    """Refuse an adjoint that a finite difference contradicts."""
    eligible, runner = gradients.eligible, gradients.runner
    _, weights, gradient = next(iter(gradients.runs.values()))
    steps, space = eligible.steps, eligible.space()
    noise = np.random.default_rng(0).standard_normal(len(gradient))
    direction = np.sum([v / (np.linalg.norm(v) or 1.0) for v in (gradient * steps, noise)], axis=0)
    slopes = []
    for size in CHECK_STEPS:
        change = np.clip(size * steps * direction.astype(np.float32), space.lower, space.upper)
        if not change.any():
            change = np.clip(-size * steps * direction, space.lower, space.upper)
        [result] = runner.run([eligible.run(change)], "check", "adjoint check")
        if result is None:
            continue
        expected, found = gradient @ change, weights @ (result.outputs - nominal)
        if abs(found - expected) <= CHECK_ERROR * abs(expected) + 1e-12 * abs(weights @ nominal):
            return
        slopes.append(f"{expected:.3g} where a run gave {found:.3g}")
    if not slopes:
        raise WxctlError(f"the adjoint's check failed: {runner.last_failure}")
    raise InputError(
        "the model's adjoint disagrees with a finite difference: for a small and a larger "
        f"change to the state it foresaw {', and '.join(slopes)}. Correct the adjoint, or "
        'set method = "boxes"'
    )
