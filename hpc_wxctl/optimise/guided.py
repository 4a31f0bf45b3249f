"""The guided search: a cheap model's Jacobian is believed, as far as the real one's runs bear out.

1. The guide gives its own rows of the Jacobian, for the outputs that are near the goal's limit.
   Its runs along those rows give all other outputs. That is the prior mean of S.
2. Each problem's answer on it is the first trial.
3. Where that trial shows the guide to be wrong, the model is run along the directions that would
   tell most (`prior.py`). S is the prior mean, scaled to fit, plus a regression on what is left.
4. A guide that has earned trust also works out the plans on members (`rehearsal.py`).

If the guide proves to know nothing of where the model is sensitive, the box search takes over.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Run
from hpc_wxctl.core.wording import counted
from hpc_wxctl.history.index import gradient_path
from hpc_wxctl.optimise import boxes
from hpc_wxctl.optimise.adjoint import gradient_requests
from hpc_wxctl.optimise.feasible import FeasibleSet
from hpc_wxctl.optimise.lattice import Coarsening, lattice_of, steps_of
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.prior import Prior
from hpc_wxctl.optimise.rehearsal import rehearse
from hpc_wxctl.optimise.rows import nearness, sample
from hpc_wxctl.optimise.search import ROUND, Batch, Proposals, Request, Search
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.outcome.effects import TRUSTED
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.problem.question import Question, most_trials
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.store.changes import run_of, values_of
from hpc_wxctl.store.vectors import read_vectors
from hpc_wxctl.store.version import digest

log = logging.getLogger(__name__)

GUIDE_ROWS = 24  # for each problem; neighbouring outputs have nearly the same row
FAITHFUL = 0.8  # the correlation from which it is left to work out plans on members
CLOSE = 0.02  # as a miss: the error that a guide may make, if the problem has no tolerance
# Below `TRUSTED`, the first 1, 2 or 3 directions must do this many times as much as when displaced.
# By chance alone they seldom would.
CONVINCING = (6.0, 3.0, 2.0)


class Observation(NamedTuple):
    """A run of the model. Its overlaps with the prior's own vectors and response are per length."""

    key: str
    length: float
    overlaps: Array
    response: Array


def search(search: Search) -> Proposals[Linearisation]:
    """Spend the runs for measuring along the directions, a quarter more in each round."""
    guide, questions, history = search.guide, search.questions, search.history
    assert guide
    begun = history.used_for("guided") or history.used_for("trial", guide="answer")
    if not begun and search.budget.left < len(questions):
        raise search.exhausted()
    weights = rows_of_interest(search)
    survey = Survey(search, (yield from _guides_rows(guide, weights)), weights)
    yield from survey.ask_guide()

    doubted = yield from survey.first_trials()
    if doubted:
        yield from survey.extend(ROUND - survey.count)
    correlation, misleads = survey.correlation(), None
    trusted = correlation is not None and abs(correlation) >= TRUSTED
    affordable = history.used_for("placebo") or search.budget.left >= boxes.FIRST_BOXES
    if not trusted and survey.count and affordable:
        misleads = yield from survey.misleads()
    verdict = _verdict(guide.label, correlation, misleads)
    if not begun:
        log.info("%s", verdict)
    if misleads:
        found = yield from boxes.search(search)
        return replace(found, notes=(verdict, *found.notes), correlation=correlation)

    if guide.has_adjoint and (correlation or 0) >= FAITHFUL:
        yield from _plan(search)
    needed = any(not history.used_for("trial", **_label(each, "plan")) for each in doubted)
    while needed and (yield from survey.extend(max(ROUND // 2, survey.count // 4))):
        pass
    return survey.linearisation(verdict, believed=not doubted)


def _plan(search: Search) -> Proposals[None]:
    """Each plan from the guide's members enters the history as a run of the unperturbed state."""
    for question in search.questions:
        begun = search.history.used_for("planning", problem=question.key)
        wanted = question.members and most_trials(question.settings) > 1 and not begun
        if wanted and (plan := (yield from rehearse(search, question))):
            request = Request(run_of(search.controls, plan), "trial", _label(question, "plan"))
            yield Batch("the guide's plan", [request])


class Survey:
    """The runs that the history holds of the guide and the model, and the Jacobian they lead to."""

    def __init__(self, search: Search, rows: Spread, weights: sparse.csr_matrix) -> None:
        """`rows` are the guide's gradients of weights·outputs, side by side."""
        controls, problem = search.controls, search.questions[0].problem
        self._search, self._weights = search, weights
        feasible = FeasibleSet.of(problem, len(controls), search.owners)
        self._units = np.sqrt(feasible.by_control("measure")) * feasible.by_control("scale")
        self._bounds = FeasibleSet.of_bounds(controls, search.owners)
        rows.scale(1 / self._units)
        self._prior = Prior(rows, controls)
        self._mean = np.zeros((rows.width, len(search.nominal)))  # by the prior's own vectors
        self._guides_keys: list[str] = []
        self._directions: list[Observation] = []
        self._trials: list[Observation] = []
        self.count = 0
        self._read()

    def ask_guide(self) -> Proposals[None]:
        """Run the guide along its own vectors, for the outputs of which it gave no gradient."""
        guide, own = self._search.guide, self._prior.own
        assert guide
        reaches, free = {}, guide.controls.unbounded()
        for number in np.flatnonzero(self._prior.sizes).tolist():
            change = self._one_step(own.column(number))
            run = guide.history.stored(replace(run_of(free, change), model=guide.model))
            reaches[number] = run, own.inner(change * self._units)[number]
        yield Batch(
            "directions", (Request(run, "guided") for run, _ in reaches.values()), guide.model
        )
        for number, (run, reach) in reaches.items():
            if result := guide.history[run.key].result:
                self._mean[number] = (result.outputs - guide.nominal) / reach
        self._guides_keys = [run.key for run, _ in reaches.values()]

    def first_trials(self) -> Proposals[list[Question]]:
        """Run each problem's answer on the guide's Jacobian. Returns those that leave a doubt."""
        search, history, runs = self._search, self._search.history, dict[Question, Run]()
        doubted = [each for each in search.questions if _needs_change(each.posed)]
        for question in doubted:
            for key, _ in history.used_for("trial", **_label(question, "answer")):
                runs |= {question: run} if (run := history[key].run) else {}
        if not self.count and (new := [each for each in doubted if each not in runs]):
            runs |= self._guides_answers(new[: max(search.budget.left - search.kept, 0)])
        asked = (Request(run, "trial", _label(each, "answer")) for each, run in runs.items())
        yield Batch("first trials", asked)
        for question, run in runs.items():
            if seen := self._observed(run.key):
                self._trials.append(seen)
                if self._error(seen, question.problem) <= (question.settings.tolerance or CLOSE):
                    doubted.remove(question)
        return doubted

    def extend(self, count: int) -> Proposals[bool]:
        """Run the directions that would tell most. Says whether there were any."""
        search, before = self._search, self.count
        count = min(
            search.round(count), search.differences, len(search.controls) - len(self._directions)
        )
        if count > 0:
            telling = self._prior.most_telling(count)
            runs = (run for n in range(telling.width) for run in self._runs(telling.column(n)))
            yield Batch("directions", (Request(run, "guided") for run in runs))
            self._read()
        return self.count > before

    def correlation(self) -> float | None:
        """Of the responses to the first trials and directions with the guide's forecast of them."""
        foreseen, found = self._compared([*self._trials, *self._directions[:ROUND]])
        sizes = np.linalg.norm(foreseen) * np.linalg.norm(found)
        return float(np.sum(foreseen * found) / (sizes or 1.0)) if len(found) else None

    def misleads(self) -> Proposals[bool]:
        """Whether the guide's first directions do little more than the same ones, displaced."""
        history, own, displaced = self._search.history, 0.0, 0.0
        for number, (seen, factor) in enumerate(zip(self._directions, CONVINCING, strict=False)):
            if len(history.used_for("placebo")) <= number:
                yield Batch("displaced directions", [Request(self._displaced(number), "placebo")])
            if not (other := self._observed(history.used_for("placebo")[: number + 1][-1][0])):
                continue  # a run that failed says nothing for the guide
            displaced += np.sum((self._weights @ other.response) ** 2)
            own += np.sum((self._weights @ seen.response) ** 2)
            if own > factor**2 * displaced:
                return False
        return True

    def linearisation(self, note: str, believed: bool) -> Linearisation:
        controls, measured = self._search.controls, len(self._directions)
        words = f"{counted(measured, 'direction')} from a guide, and that guide's own Jacobian"
        words += f", on {controls.describe()}"
        lost = self.count - measured
        notes = (note, f"{lost} runs kept failing and are left out.")[: 1 + bool(lost)]
        key = digest(self._guides_keys, [each.key for each in (*self._trials, *self._directions)])
        matrix = self._estimate(believed)
        return Linearisation(controls, matrix, key, words, notes, correlation=self.correlation())

    def _guides_answers(self, questions: Sequence[Question]) -> dict[Question, Run]:
        search, matrix, runs = self._search, self._estimate(believed=True), {}
        for question in questions:
            change, solution = matrix.answer(question.problem)
            if solution.status == "optimal" and solution.norm:
                change = change if search.controls.overlap else self._bounds.clipped(change)
                runs[question] = search.history.stored(run_of(search.controls, change))
        return runs

    def _error(self, seen: Observation, problem: Problem) -> float:
        """The guide's largest error on the rows that may bind, as a miss."""
        errors = problem.goal.matrix @ (seen.response - seen.overlaps @ self._mean) * seen.length
        return problem.relative(np.abs(errors * nearness(problem, problem.nominal)).max(initial=0))

    def _estimate(self, believed: bool) -> Sensitivity:
        """The guide's part is scaled to fit the runs, unless it is simply believed."""
        mean = self._mean * (1.0 if believed else self._factors())
        left = [each.response - each.overlaps @ mean for each in self._directions]
        vectors, mean = self._prior.own_and_regression(), mean[self._prior.sizes > 0]
        vectors.scale(self._units)
        return replace(Sensitivity.factored(vectors, np.vstack([mean, *left])), estimated=True)

    def _factors(self) -> Array:
        """On the guide's forecast of each output: the one that best fits all of that name.

        A guide may be right about a catchment's rain, and far too sensitive in its peaks of wind.
        """
        foreseen, found = self._compared([*self._trials, *self._directions])
        factors, first = np.ones(len(self._search.nominal)), 0
        for part in self._search.surface.split(factors).values():
            rows = self._weights[:, first : first + len(part)].getnnz(axis=1) > 0
            if len(found) and (own := foreseen[:, rows]).any():
                part[:] = np.sum(own * found[:, rows]) / np.sum(own**2)
            first += len(part)
        return factors

    def _compared(self, runs: Sequence[Observation]) -> tuple[Array, Array]:
        """What the guide foresaw of the weighted outputs, and what was found."""
        foreseen = [self._weights @ (each.overlaps @ self._mean) for each in runs]
        return np.array(foreseen), np.array([self._weights @ each.response for each in runs])

    def _one_step(self, direction: Spread) -> Spread:
        """The change along it that has the ℓ2 size of one step."""
        search, change = self._search, direction / self._units
        return (change / (change / steps_of(search.controls, search.owners)).l2_norm()).rounded()

    def _runs(self, direction: Spread) -> list[Run]:
        """With the sign that the bounds cut least."""
        search, change = self._search, self._one_step(direction)
        signs = [self._bounds.clipped(sign * change) for sign in (1.0, -1.0)]
        signs.sort(key=lambda each: -np.float32(each.l2_norm()))
        return [run_of(search.controls, each) for each in signs[: search.cost] if each.largest()]

    def _displaced(self, number: int) -> Run:
        """That direction, moved a quarter to three quarters of the way along each axis."""
        controls = self._search.controls
        run = self._search.history[self._directions[number].key].run
        assert run
        shares, parts = np.random.default_rng(0).uniform(0.25, 0.75, (3, 3))[number], []
        for group, part in controls.split(controls.nearest(run)):
            counts = np.array(lattice_of(group).counts)
            shift = np.rint(shares * counts).astype(int)
            moved = np.roll((part * group.peaks).reshape(counts), shift, (0, 1, 2))
            parts.append(moved.ravel() / group.peaks)
        return controls.run(np.concatenate(parts))

    def _observed(self, key: str, learn: bool = False) -> Observation | None:
        search, entry = self._search, self._search.history[key]
        if not (result := entry.result) or not (run := entry.run):
            return None
        change = values_of(run, search.controls, search.owners) * self._units
        length = change.l2_norm() or 1.0
        prior = self._prior
        overlaps = prior.add(change / length) if learn else prior.own.inner(change) / length
        return Observation(key, length, overlaps, (result.outputs - search.nominal) / length)

    def _read(self) -> None:
        keys = [key for key, _ in self._search.history.used_for("guided")]
        self._directions += filter(None, (self._observed(key, True) for key in keys[self.count :]))
        self.count = len(keys)
        if self._directions:
            self._prior.heed(np.array([self._weights @ each.response for each in self._directions]))
        elif keys:
            raise WxctlError("every run along the guide's directions failed")


def _label(question: Question, kind: str) -> dict[str, str]:
    """How the history knows the trial of a guide's "answer" for one state, or of its "plan"."""
    return {"problem": question.key, "guide": kind}


def _needs_change(problem: Problem) -> bool:
    return bool(problem.limits or problem.goal.violation(problem.nominal))


def rows_of_interest(search: Search) -> sparse.csr_matrix:
    """The weighted sums of the outputs whose gradients the guide is asked for."""
    return sparse.vstack([_of_interest(search, each.problem) for each in search.questions], "csr")


def _of_interest(search: Search, problem: Problem) -> sparse.csr_matrix:
    """Weights on the outputs: the goal's rows that are near to binding, in the model or guide.

    They are in the same units for all problems.
    """
    assert search.guide
    level, offset = search.levels(search.guide.nominal)
    as_high = level * search.guide.nominal + offset
    near = np.maximum(nearness(problem, problem.nominal), nearness(problem, as_high))
    rows = sample(near**2, GUIDE_ROWS)
    return sparse.csr_matrix(
        problem.goal.matrix[rows].multiply(search.unit(problem) * near[rows, None])
    )


def _guides_rows(guide: Search, weights: sparse.csr_matrix) -> Proposals[Spread]:
    """The guide's gradient of each row of weights·outputs: by its adjoint, or by a box search."""
    if not guide.has_adjoint:
        found = yield from boxes.search(guide)
        by_box = found.matrix.transposed_times(weights.T.toarray()).whole()
        means = Coarsening.of(guide.controls, found.controls).means()
        return Spread(guide.owners, _shared_out, means.T.tocsr(), by_box)
    if not guide.history.used_for("adjoint"):
        log.info(
            "The guide now computes %d gradients. Each takes several times as long as its "
            "run of %.2g s, and many may finish together.",
            weights.shape[0],
            guide.history[Run(model=guide.model).key].seconds,
        )
    requests = gradient_requests(guide, Run(model=guide.model), weights, [None])
    yield Batch("gradients", requests, guide.model)
    keys = [each.run.key for each in requests]
    done = np.flatnonzero([guide.history[key].done for key in keys])
    if not len(done):
        raise WxctlError(f"the guide's adjoint failed: {guide.last_failure}")
    paths = [gradient_path(guide.history.folder, keys[row]) for row in done]
    return read_vectors(paths, guide.owners, np.eye(len(keys))[done])


def _shared_out(ranks: Ranks, shares: sparse.csr_matrix, by_box: Array) -> Array:
    return shares[ranks.share(shares.shape[0])] @ by_box


def _verdict(label: str, correlation: float | None, misleads: bool | None) -> str:
    """What the correlation means for the user. `misleads` is None if that was not tested."""
    if correlation is None:
        return f"The guide ({label}) was believed without a test."
    if abs(correlation) >= TRUSTED:
        how = "well" if correlation > 0 else "with the wrong sign"
        meaning = "It finds where the model is sensitive, which saves runs."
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
    found = (
        f"The guide ({label}) predicts this model {how}, with a correlation of {correlation:.2f}."
    )
    return f"{found} {meaning}"
