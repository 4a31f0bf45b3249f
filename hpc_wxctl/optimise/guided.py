"""The guided search: a cheap model proposes directions, and the real one is run along them.

1. The guide gives its own rows of the Jacobian, for the outputs that are near the goal's limit.
2. `prior.py` turns those into the directions that would tell most, a few at a time.
3. S is a regression on the model's own runs. The guide's values do not enter it.

If the guide proves to know nothing of where the model is sensitive, the box search takes over.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np
from scipy import sparse

from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Run
from hpc_wxctl.history.index import gradient_path
from hpc_wxctl.optimise import boxes
from hpc_wxctl.optimise.adjoint import gradient_requests
from hpc_wxctl.optimise.feasible import FeasibleSet
from hpc_wxctl.optimise.lattice import Coarsening, lattice_of, steps_of
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.prior import Prior
from hpc_wxctl.optimise.rows import nearness, sample
from hpc_wxctl.optimise.search import ROUND, Batch, Proposals, Request, Search
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.parallel.ranks import Ranks
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.store.changes import run_of, values_of
from hpc_wxctl.store.vectors import read_vectors
from hpc_wxctl.store.version import digest

log = logging.getLogger(__name__)

GUIDE_ROWS = 24  # for each problem; neighbouring outputs have nearly the same row
TRUSTED = 0.5  # the correlation with the model above which a guide needs no further test
# Below it, the first 1, 2 or 3 directions must do this many times as much as when displaced. By
# chance alone they seldom would.
CONVINCING = (6.0, 3.0, 2.0)


def search(search: Search) -> Proposals[Linearisation]:
    """Spend the runs for measuring along the directions, a quarter more in each round."""
    guide, questions = search.guide, search.questions
    assert guide
    weights = sparse.vstack([_of_interest(each.problem, guide.nominal) for each in questions])

    survey = Survey(search, (yield from _guides_rows(guide, weights.tocsr())), weights.tocsr())

    if judged_now := survey.count < ROUND:
        yield from survey.extend(ROUND - survey.count)
    if not survey.count:
        raise search.exhausted()
    correlation, misleads = survey.correlation(), None
    affordable = search.history.used_for("placebo") or search.budget.left >= boxes.FIRST_BOXES
    if abs(correlation) < TRUSTED and affordable:
        misleads = yield from survey.misleads()
    verdict = _verdict(guide.label, correlation, misleads)
    if judged_now:
        log.info("%s", verdict)
    if misleads:
        found = yield from boxes.search(search)
        return replace(found, notes=(verdict, *found.notes))

    problems = [question.posed for question in questions]
    needed = any(each.limits or each.goal.violation(each.nominal) for each in problems)
    while needed and (yield from survey.extend(max(ROUND // 2, survey.count // 4))):
        pass
    return survey.linearisation(verdict)


class Survey:
    """The directions that the history has measured, and the Jacobian expected of them."""

    def __init__(self, search: Search, rows: Spread, weights: sparse.csr_matrix) -> None:
        """`rows` are the guide's gradients of weights·outputs, side by side."""
        controls, problem = search.controls, search.questions[0].problem
        self._search, self._weights = search, weights
        feasible = FeasibleSet.of(problem, len(controls), search.owners)
        self._units = np.sqrt(feasible.by_control("measure")) * feasible.by_control("scale")
        unlimited = replace(problem, space=controls.space(), limits=None, sites=None)
        self._bounds = FeasibleSet.of(unlimited, len(controls), search.owners)
        rows.scale(1 / self._units)
        self._prior = Prior(rows, controls)
        self._keys: list[str] = []
        self._responses: list[Array] = []  # per unit of length
        self._foreseen: list[Array] = []  # by the guide, of weights·responses
        self.count = 0
        self._read()

    def extend(self, count: int) -> Proposals[bool]:
        """Run the directions that would tell most. Says whether there were any."""
        search, before = self._search, self.count
        count = min(search.round(count), search.differences, len(search.controls) - len(self._keys))
        if count > 0:
            telling = self._prior.most_telling(count)
            runs = (run for n in range(telling.width) for run in self._runs(telling.column(n)))
            yield Batch("directions", (Request(run, "guided") for run in runs))
            self._read()
        return self.count > before

    def correlation(self) -> float:
        """Of the responses to the first directions with the guide's forecast of them."""
        foreseen = np.array(self._foreseen[:ROUND])
        found = np.array([self._weights @ each for each in self._responses[:ROUND]])
        sizes = np.linalg.norm(foreseen) * np.linalg.norm(found)
        return float(np.sum(foreseen * found) / (sizes or 1.0))

    def misleads(self) -> Proposals[bool]:
        """Whether the guide's first directions do little more than the same ones, displaced."""
        history, own, displaced = self._search.history, 0.0, 0.0
        for number, (key, factor) in enumerate(zip(self._keys, CONVINCING, strict=False)):
            if len(history.used_for("placebo")) <= number:
                yield Batch("displaced directions", [Request(self._displaced(key), "placebo")])
            if not (observed := self._observed(history.used_for("placebo")[: number + 1][-1][0])):
                continue  # a run that failed says nothing for the guide
            displaced += np.sum((self._weights @ observed[1]) ** 2)
            own += np.sum((self._weights @ self._responses[number]) ** 2)
            if own > factor**2 * displaced:
                return False
        return True

    def linearisation(self, note: str) -> Linearisation:
        controls, responses = self._search.controls, np.array(self._responses)
        directions = self._prior.regression()
        del self._prior  # the guide's rows are as large as the estimate
        directions.scale(self._units)
        matrix = replace(Sensitivity.factored(directions, responses), estimated=True)
        words = f"{len(responses)} directions from a guide, on {controls.describe()}"
        lost = self.count - len(responses)
        notes = (note, f"{lost} runs kept failing and are left out.")[: 1 + bool(lost)]
        return Linearisation(controls, matrix, digest(self._keys), words, notes)

    def _runs(self, direction: Spread) -> list[Run]:
        """With the ℓ2 size of one step, and the sign that the bounds cut least."""
        search, change = self._search, direction / self._units
        change = (change / (change / steps_of(search.controls, search.owners)).l2_norm()).rounded()
        signs = [self._bounds.clipped(sign * change) for sign in (1.0, -1.0)]
        signs.sort(key=lambda each: -np.float32(each.l2_norm()))
        return [run_of(search.controls, each) for each in signs[: search.cost] if each.largest()]

    def _displaced(self, key: str) -> Run:
        """That run's change, moved a quarter to three quarters of the way along each axis."""
        controls, run = self._search.controls, self._search.history[key].run
        assert run
        shares, parts = (
            np.random.default_rng(0).uniform(0.25, 0.75, (3, 3))[self._keys.index(key)],
            [],
        )
        for group, part in controls.split(controls.nearest(run)):
            counts = np.array(lattice_of(group).counts)
            shift = np.rint(shares * counts).astype(int)
            parts.append(np.roll(part.reshape(counts), shift, (0, 1, 2)).ravel())
        return controls.run(np.concatenate(parts))

    def _observed(self, key: str) -> tuple[Spread, Array] | None:
        """A run's direction and response, per unit of length."""
        search, entry = self._search, self._search.history[key]
        if not (result := entry.result) or not (run := entry.run):
            return None
        change = values_of(run, search.controls, search.owners) * self._units
        length = change.l2_norm() or 1.0
        return change / length, (result.outputs - search.nominal) / length

    def _read(self) -> None:
        history = self._search.history
        keys = [key for key, _ in history.used_for("guided")]
        for key in keys[self.count :]:
            if observed := self._observed(key):
                self._foreseen.append(self._prior.add(observed[0]))
                self._keys.append(key)
                self._responses.append(observed[1])
        self.count = len(keys)
        if self._keys:
            self._prior.heed(np.array([self._weights @ each for each in self._responses]))
        elif keys:
            raise WxctlError("every run along the guide's directions failed")


def _of_interest(problem: Problem, guide_nominal: Array) -> sparse.csr_matrix:
    """Weights on the outputs: the goal's rows that are near to binding, in the model or guide."""
    as_high = guide_nominal * np.abs(problem.nominal).max() / (np.abs(guide_nominal).max() or 1.0)
    near = np.maximum(nearness(problem, problem.nominal), nearness(problem, as_high))
    rows = sample(near**2, GUIDE_ROWS)
    return sparse.csr_matrix(problem.goal.matrix[rows].multiply(near[rows, None]))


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


def _verdict(label: str, correlation: float, misleads: bool | None) -> str:
    """What the correlation means for the user. `misleads` is None if that was not tested."""
    if abs(correlation) >= TRUSTED:
        how = "well" if correlation > 0 else "with the wrong sign"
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
    found = (
        f"The guide ({label}) predicts this model {how}, with a correlation of {correlation:.2f}."
    )
    return f"{found} {meaning}"
