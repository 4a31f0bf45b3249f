"""The guided search: a cheap model proposes directions, and the real one is run along them.

It goes in rounds, each of which is verified before the next begins. The guide's values never enter
the Jacobian, which is a regression on the model's own runs.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Run
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise import boxes
from hpc_wxctl.optimise.adjoint import Gradients, spread
from hpc_wxctl.optimise.guide import Guide
from hpc_wxctl.optimise.lattice import Coarsening, lattice_of
from hpc_wxctl.optimise.matrix import Linearisation, Sensitivity
from hpc_wxctl.optimise.prior import Prior
from hpc_wxctl.optimise.priority import nearness
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.study.campaign import Budget, Question

log = logging.getLogger(__name__)

GUIDE_ROWS = 24  # from its adjoint, for each problem
MEMBERS_SAY = 0.15  # the size of the members' rows, beside those
GUIDE_RUNS = 200  # of a box search, if it has no adjoint
FAR = 0.1  # rows that are less near to binding than this are of no interest
FIRST, BATCH = 8, 4  # directions before the guide is judged, and between solves
PAYS = 0.05  # the share of a norm that a batch must save for the first round to go on
GROWTH = 5  # of the directions, from round to round
UNPLANNED = 20  # a plan on members costs too much to be made on a first round of about so many
TRIALS = 7  # left for each problem's refinement, at least
TRUSTED = 0.5  # the correlation with the model above which a guide needs no further test
BETTER = (10.0, 5.0, 3.0)  # or else 1, 2 or 3 directions must do this much more than when displaced
FEWEST_BOXES = 16  # with fewer runs left, the box search would do no better than any guide


def search(
    eligible: Controls,
    questions: Sequence[Question],
    runner: Runner,
    budget: Budget,
    guide: Guide,
) -> Linearisation:
    """One more round of directions, or the box search if the guide misleads."""
    for purpose in ("guided", "placebo"):
        runner.resume(purpose, budget.runs(), "directions")
    survey = Survey(eligible, questions, runner, guide)

    def extend(count: int, trials: int) -> bool:
        count = runner.width * -(-count // runner.width)
        return survey.extend(min(count, budget.runs(trials) // budget.cost))

    trials = min((TRIALS - 1) * budget.refining + len(questions), budget.max_runs // 2)
    judged_now = survey.count < FIRST and extend(FIRST - survey.count, trials)
    if not survey.count:
        raise budget.exhausted()
    skill = survey.skill()
    affordable = runner.used_for("placebo") or budget.runs(trials) >= FEWEST_BOXES
    misleads = survey.misleads() if abs(skill) < TRUSTED and affordable else None
    said = _verdict(guide.model.label, skill, misleads)
    if judged_now:
        log.info("%s", said)
    if misleads:
        found = boxes.search(eligible, questions, runner, budget)
        return replace(found, notes=(said, *found.notes))

    verified, needed = _last_round(runner)
    problems = [question.posed for question in questions]
    if not any(each.limits or each.goal.violation(each.nominal) for each in problems):
        return survey.linearisation(said)
    if budget.refining and any(question.members for question in questions):
        verified = max(verified, UNPLANNED)
    if verified or not budget.refining:
        wanted = GROWTH * verified or budget.cost * len(eligible)
        trials = max(needed, trials)
        begun = survey.count > verified or budget.runs(trials) >= BATCH * budget.cost
        while begun and survey.count < wanted and extend(max(BATCH, survey.count // 4), trials):
            pass
    else:
        while survey.pays() and extend(BATCH, trials):
            pass
    return survey.linearisation(said)


def _verdict(label: str, skill: float, misleads: bool | None) -> str:
    """What the correlation means for the user. `misleads` is None if that was not tested."""
    if abs(skill) >= TRUSTED:
        how = "well" if skill > 0 else "with the wrong sign"
        meaning = "It finds where the model is sensitive, so few runs should be needed."
    elif misleads:
        how = "poorly"
        meaning = (
            "Its changes did little more than the same ones made elsewhere. The box search took "
            "its place, and needs about 100 runs or more."
        )
    else:
        how = "poorly"
        meaning = (
            "Too few runs were left to test whether it finds where the model is sensitive"
            if misleads is None
            else "It still finds where the model is sensitive"
        ) + "; a higher max_runs may give a smaller change."
    found = f"The guide ({label}) predicts this model {how}, with a correlation of {skill:.2f}."
    return f"{found} {meaning}"


def _last_round(runner: Runner) -> tuple[int, int]:
    """How many directions came before the latest trial, and how many trials came after them."""
    uses = sorted(use[:2] for entry in runner.counted for use in entry.uses)
    purposes = "".join(purpose[0] for _, purpose in uses if purpose in ("guided", "trial"))
    rounds = purposes.rstrip("g")
    return rounds.count("g"), min(len(rounds) - len(rounds.rstrip("t")), 2 * TRIALS)


class Survey:
    """The directions that the history has measured, and the Jacobian expected of them."""

    def __init__(
        self, eligible: Controls, questions: Sequence[Question], runner: Runner, guide: Guide
    ) -> None:
        self._eligible, self._runner = eligible, runner
        self._problems = problems = [question.problem for question in questions]
        self._nominal, space = problems[0].nominal, problems[0].space
        self._units = np.sqrt(space.measure) * space.scale * np.ones(len(eligible))
        guide.require_fit(runner)
        self._weights = np.vstack([_of_interest(each, guide.nominal) for each in problems])
        rows = _guide_rows(eligible, questions, guide, self._weights) / self._units
        theirs = _members_rows(eligible, questions, guide) / self._units
        theirs *= MEMBERS_SAY * np.linalg.norm(rows) / (np.linalg.norm(theirs) or 1.0)
        self._guide_rows, self._all_rows = rows, np.vstack([rows, theirs])
        self._prior = self._guide_prior = Prior(eligible, self._all_rows)
        self._directions = np.empty((0, len(eligible)))
        self._responses = np.empty((0, self._nominal.size))
        self._read()

    @property
    def count(self) -> int:
        return len(self._runner.used_for("guided"))

    def extend(self, count: int) -> bool:
        """Run the directions that would tell most. Says whether there were any."""
        before, count = self.count, min(count, len(self._eligible) - len(self._directions))
        if count > 0:
            telling = self._prior.most_telling(self._directions, count)
            self._runner.run([r for v in telling for r in self._runs(v)], "guided", "directions")
            self._read()
        return self.count > before

    def skill(self) -> float:
        """The correlation of the responses to the first directions with the guide's forecast."""
        foreseen = self._directions[:FIRST] @ self._guide_rows.T
        found = self._responses[:FIRST] @ self._weights.T
        return float(
            np.sum(foreseen * found) / (np.linalg.norm(foreseen) * np.linalg.norm(found) or 1)
        )

    def misleads(self) -> bool:
        """Whether the guide's first directions do little more than the same ones, displaced."""
        random, keys = np.random.default_rng(0), []
        for direction, factor in zip(self._directions, BETTER, strict=False):
            parts = []
            for group, part in self._eligible.split(direction):
                counts = np.array(lattice_of(group).counts)
                shift = np.rint(random.uniform(0.25, 0.75, 3) * counts).astype(int)
                parts.append(np.roll(part.reshape(counts), shift, (0, 1, 2)).ravel())
            keys += [self._runner.ask(r, "placebo") for r in self._runs(np.concatenate(parts))[:1]]
            self._runner.finish(keys, "displaced directions")
            displaced = np.linalg.norm(self._observed(keys)[1] @ self._weights.T)
            if np.linalg.norm(self._responses[: len(keys)] @ self._weights.T) > factor * displaced:
                return False
        return True

    def pays(self) -> bool:
        """Whether the last batch lowered a problem's norm by enough, or one is still infeasible."""
        count = len(self._directions)
        before, after = (self._matrix(max(count - fewer, 1)) for fewer in (BATCH, 0))
        pairs = ((before.solve(problem), after.solve(problem)) for problem in self._problems)
        return any(
            old.status == "infeasible" or new.norm < (1 - PAYS) * old.norm for old, new in pairs
        )

    def linearisation(self, note: str) -> Linearisation:
        count, lost = len(self._directions), self.count - len(self._directions)
        words = f"{count} directions from a guide, on {self._eligible.describe()}"
        notes = [note, f"{lost} runs kept failing and are left out."][: 1 + bool(lost)]
        return Linearisation.factored(self._eligible, self._matrix(count), words, notes)

    def _matrix(self, count: int) -> Sensitivity:
        directions = self._prior.regression(self._directions[:count])
        return Sensitivity.factored(directions * self._units, self._responses[:count])

    def _runs(self, direction: Array) -> list[Run]:
        """With the ℓ2 size of one step, and the sign that the bounds cut least."""
        eligible, space = self._eligible, self._eligible.space()
        change = direction / self._units * np.sign(direction[np.abs(direction).argmax()])
        change = (change / np.linalg.norm(change / eligible.steps)).astype(np.float32)
        cut = [np.clip(sign * change, space.lower, space.upper) for sign in (1.0, -1.0)]
        cut.sort(key=lambda each: -np.linalg.norm(each))
        central = any(group.central for group in eligible.groups)
        return [eligible.run(each) for each in cut[: 1 + central] if each.any()]

    def _observed(self, keys: Sequence[str]) -> tuple[Array, Array]:
        """The runs' directions and responses, per unit of length."""
        directions, responses = [self._directions[:0]], [self._responses[:0]]
        for entry in (self._runner.history[key] for key in keys):
            if entry.result and (run := entry.run):
                change = self._eligible.nearest(run) * self._units
                length = np.linalg.norm(change)
                directions.append(change / length)
                responses.append((entry.result.outputs - self._nominal) / length)
        return np.vstack(directions), np.vstack(responses)

    def _read(self) -> None:
        """The measured rows are found under the guide's prior alone, so no state is carried."""
        keys = [key for key, _ in self._runner.used_for("guided")]
        self._directions, self._responses = self._observed(keys)
        if len(self._directions):
            first = self._guide_prior.regression(self._directions)
            measured = self._weights @ self._responses.T @ first
            self._prior = Prior(self._eligible, self._all_rows, measured, len(first))
        elif keys and all(self._runner.history[key].failed for key in keys):
            raise WxctlError("every run along the guide's directions failed")


def _of_interest(problem: Problem, guide_nominal: Array) -> Array:
    """Weights on the outputs: the goal's rows that are near to binding, in the model or guide."""
    both = problem.nominal, _scaled(problem, guide_nominal)
    near = np.maximum(*(nearness(problem, outputs) for outputs in both))
    rows = spread(np.where(near > FAR * near.max(initial=0.0), near, 0), GUIDE_ROWS)
    return problem.goal.matrix[rows].toarray() * near[rows, None]


def _guide_rows(
    eligible: Controls, questions: Sequence[Question], guide: Guide, weights: Array
) -> Array:
    """weights·S for the guide: by its adjoint, or else by a box search on it."""
    runner, origin = guide.runner, np.zeros(len(eligible))
    if guide.model.has_adjoint:
        gradients = Gradients(eligible, runner, guide.on_grid)
        if not runner.used_for("adjoint"):
            log.info(
                "The guide now computes %d gradients. Each takes several times as long as its "
                "run of %.2g s, and many may finish together.",
                len(weights),
                runner.nominal().seconds,
            )
        gradients.measure(origin, weights, "gradients")
        if not gradients.runs:
            raise WxctlError(f"the guide's adjoint failed: {runner.last_failure}")
        return np.array([*map(gradients.at(origin).transposed_times, weights)])
    own = [Question(each.settings, _moved(each.problem, guide.nominal)) for each in questions]
    found = boxes.search(eligible, own, runner, Budget(GUIDE_RUNS, own, eligible, runner))
    assert found.matrix.array is not None
    return weights @ found.matrix.array.T @ Coarsening.of(eligible, found.controls).means()


def _members_rows(eligible: Controls, questions: Sequence[Question], guide: Guide) -> Array:
    """For each problem, the mean of the guide's gradients on its members, of what binds in each.

    The members' own rows are mostly of their own noise, and make worse directions than none.
    """
    planned = [question for question in questions if question.members and guide.model.has_adjoint]
    members, origin = planned[0].members if planned else (), np.zeros(len(eligible))
    results = guide.runner.run([Run(member=each.key) for each in members], "member", "members")
    weights = np.zeros((len(planned), len(members), guide.nominal.size))
    for n, result in enumerate(results):
        if result:  # a guide's failure only costs its advice
            for row, question in zip(weights, planned, strict=True):
                row[n] = _towards_goal(question.by_member[n], result.outputs)
    gradients = Gradients(eligible, guide.runner, guide.on_grid, members=[m.key for m in members])
    alone = (row * each[:, None] for row in weights for each in np.eye(len(members)))
    gradients.measure(origin, [each.ravel() for each in alone if each.any()], "members' gradients")
    rows = [gradients.at(origin).transposed_times(row.ravel()) for row in weights]
    return np.reshape(rows, (-1, len(eligible)))


def _towards_goal(problem: Problem, guide_nominal: Array) -> Array:
    """Weights on the guide's outputs that rise with its goal's violation."""
    goal, near = problem.goal, _scaled(problem, guide_nominal)
    sides = np.where(goal.matrix @ near - goal.upper > goal.lower - goal.matrix @ near, 1, -1)
    weights = (sides * nearness(problem, near)) @ goal.matrix
    return weights / (np.linalg.norm(weights) or 1.0)


def _scaled(problem: Problem, guide_nominal: Array) -> Array:
    """The guide's outputs, with the model's peak."""
    return guide_nominal * np.abs(problem.nominal).max() / (np.abs(guide_nominal).max() or 1.0)


def _moved(problem: Problem, nominal: Array) -> Problem:
    """The problem that asks the same change of other nominal outputs."""
    goal, shift = problem.goal, problem.goal.matrix @ (nominal - problem.nominal)
    goal = replace(goal, lower=goal.lower + shift, upper=goal.upper + shift)
    return replace(problem, nominal=nominal, goal=goal, terms=())
