"""The adjoint search: each run gives the gradient of one weighted sum of the outputs.

With the weights as the rows of W and the gradients as those of G, the estimate is the least update

    S ← S + Wᵀ·(W·Wᵀ)⁺·(G − W·S),

from S = 0 at first. It is exact for the goal's rows that W spans, and the others are left out.
Outputs of several units are first brought to a common scale.
Refinement measures again at its best trials, and the same update takes those gradients in.
Where it comes to rest, the answer is optimal on the Jacobian at the answer itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np
from scipy import linalg, sparse

from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Run
from hpc_wxctl.history.index import gradient_path
from hpc_wxctl.optimise.feasible import FeasibleSet
from hpc_wxctl.optimise.lattice import steps_of
from hpc_wxctl.optimise.linearisation import LEFT_OUT, Linearisation
from hpc_wxctl.optimise.rows import balanced, sample, spanned
from hpc_wxctl.optimise.search import Batch, Proposals, Request, Search
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.problem.question import Question, most_trials
from hpc_wxctl.solve.problem import Problem, excess
from hpc_wxctl.store.changes import run_of
from hpc_wxctl.store.vectors import read_vector, read_vectors
from hpc_wxctl.store.version import digest

SLACK = 0.5  # as a miss: rows this near their limit may bind, and so get a gradient
CHECK_STEPS = (0.01, 1.0)  # the sizes of the check; the second is for a model that rounds or jumps
CHECK_ERROR = 0.25  # beyond rounding and curvature, and below any slip of a sign or a factor

States = Sequence[str | None]


def search(search: Search) -> Proposals[Linearisation]:
    """Measure the rows that the uncontrolled runs break or nearly break, and check one."""
    questions, history = search.questions, search.history
    goals = [(each, None, each.problem) for each in questions] + [
        (each, member.key, problem)
        for each in questions
        for member, problem in zip(each.members, each.by_member, strict=True)
    ]
    asked = sum(len(history.used_for("adjoint", goal=each.key)) for each in questions)
    runs = asked + search.budget.left - search.kept - len(CHECK_STEPS)
    refined = any(most_trials(each.settings) > 1 and not each.members for each in questions)
    each_goal = max(runs // (1 + refined) // len(goals), 1)  # later gradients are worth more

    requests: list[Request] = []
    for question, state, problem in goals:
        details = {"goal": question.key} | ({"member": state} if state else {})
        made = len(history.used_for("adjoint", goal=question.key, member=state))
        count = min(each_goal - made, search.budget.left - search.kept - len(requests))
        rows = sample(_need(search, [state], problem, SLACK), max(count, 0))
        requests += gradient_requests(search, Run(), problem.goal.matrix[rows], [state], **details)
    yield Batch("gradients", requests, search.model)

    keys = _keys(search, [None], at_trials=False)
    if not keys and not search.failures:
        raise search.exhausted()
    if not keys:
        raise WxctlError(f"every adjoint run failed: {search.last_failure}")
    yield from _check(search, keys[0])
    return linearisation(search)


def linearisation(search: Search) -> Linearisation:
    """At the uncontrolled state, from the gradients in the history."""
    states = max((each.states for each in search.questions if each.members), default=(None,))
    alone = estimate(search, [None], at_trials=False)
    theirs = estimate(search, states, at_trials=False) if any(states) else None
    notes = [
        LEFT_OUT.format(each.settings.name, unknown)
        for each in search.questions
        if not (each.members and each.settings.tolerance is not None)  # a plan starts elsewhere
        if (unknown := np.count_nonzero(_need(search, each.states, each.posed, 0.0)))
    ]
    keys = {*_keys(search, [None], at_trials=False), *_keys(search, states, at_trials=False)}
    return replace(alone, key=digest(sorted(keys)), notes=tuple(notes), by_member=theirs)


def estimate(search: Search, states: States, at_trials: bool) -> Linearisation:
    """S for the outputs of these states, one after another. No run tells of another state's."""
    keys, history = _keys(search, states, at_trials), search.history
    weights, outputs = _weights(search, keys, states), len(states) * len(search.nominal)
    if keys:
        rows, lengths = balanced(weights, search.scale)
        gram = (rows @ rows.T).toarray()
        factors = _updates(gram, [history[key].change for key in keys])
        # A row that was measured again needs no direction of its own.
        values, axes = linalg.eigh(gram)
        axes = axes[:, values > 1e-12 * values.max()]
        paths = [gradient_path(history.folder, key) for key in keys]
        directions = read_vectors(paths, search.owners, factors.T @ axes / lengths[:, None])
        responses = (rows.T @ axes).T / np.tile(search.scale, len(states))
        matrix = Sensitivity.factored(directions, responses)
    else:
        nothing = Spread.stack([0 * steps_of(search.controls, search.owners)])
        matrix = Sensitivity.factored(nothing, np.zeros((1, outputs)))
    words, again = f"the adjoint, on {search.controls.describe()}", partial(remeasure, search)
    known = partial(spanned, weights=weights, scale=search.scale)
    return Linearisation(search.controls, matrix, "", words, measured=known, remeasure=again)


def _updates(gram: Array, points: Sequence[str]) -> Array:
    """The A for which S = Wᵀ·A·G after the gradients at each point have updated it in turn."""
    factors = np.zeros_like(gram)
    for _, group in groupby(range(len(points)), points.__getitem__):
        own = list(group)
        errors = np.eye(len(gram))[own] - gram[own] @ factors
        factors[own] += linalg.pinvh(gram[np.ix_(own, own)], rtol=1e-12) @ errors
    return factors


def gradient_requests(
    search: Search, run: Run, weights: sparse.csr_matrix, states: States, **details: str
) -> list[Request]:
    """One gradient at the run's change for each row, which weighs the outputs of one state."""
    variables, requests = tuple(search.controls.fields), []
    for row in weights:
        parts = row.toarray().reshape(len(states), -1)
        state = parts.any(axis=1).argmax()
        asked = replace(run, member=states[state], weights=parts[state], variables=variables)
        requests.append(Request(asked, "adjoint", details))
    return requests


def remeasure(
    search: Search,
    question: Question,
    run: Run,
    rows: sparse.csr_matrix,
    misses: Array,
    multipliers: Array,
    count: int,
) -> Proposals[Linearisation]:
    """New rows that may bind come first, and then those that bind, as far as the runs reach.

    If those are too many, one gradient of each state's Lagrangian stands for them all.
    """
    states = question.states
    measured = _weights(search, _keys(search, states, at_trials=True), states)
    known = spanned(rows, measured, search.scale)
    binding = np.flatnonzero(known & (np.abs(multipliers) > 1e-6 * np.abs(multipliers).max()))
    need = np.where(known, 0, np.maximum(misses, 0))
    new = sample(need, max(count - bool(len(binding)), int(need.max() > 0)))
    again = rows[binding]
    if len(binding) > count - len(new):
        owners = again.indices[again.indptr[:-1]] // len(search.nominal)
        sums = sparse.csr_matrix((multipliers[binding], (owners, np.arange(len(binding))))) @ again
        sizes = balanced(sums, search.scale)[1]
        largest = np.argsort(-sizes)[: min(count - len(new), np.count_nonzero(sizes))]
        again = sums[largest].multiply(1 / sizes[largest, None])
    weights = sparse.vstack([rows[new], again], format="csr")
    requests = gradient_requests(search, run, weights, states, problem=question.key)
    yield Batch("gradients", requests, search.model)
    return estimate(search, states, at_trials=True)


def _keys(search: Search, states: States, at_trials: bool) -> list[str]:
    """Of the gradients of these states, from the oldest on."""
    uses = search.history.used_for("adjoint")
    entries = (search.history[key] for key, about in uses if at_trials or "problem" not in about)
    done = (each for each in entries if each.done and each.request)
    return list(dict.fromkeys(each.key for each in done if each.member in states))


def _weights(search: Search, keys: Sequence[str], states: States) -> sparse.csr_matrix:
    rows = [sparse.csr_matrix((0, len(states) * len(search.nominal)))]
    for run in (search.history[key].run for key in keys):
        assert run
        own = [[float(state == run.member) for state in states]]
        rows.append(sparse.kron(own, sparse.csr_matrix(run.weights), format="csr"))
    return sparse.vstack(rows, format="csr")


def _need(search: Search, states: States, problem: Problem, slack: float) -> Array:
    """How far each row with no gradient at the start is from having that slack, as a miss."""
    goal, weights = problem.goal, _weights(search, _keys(search, states, at_trials=False), states)
    over = excess(goal.matrix @ problem.nominal, goal.lower, goal.upper)
    widest = np.abs(over[np.isfinite(over)]).max(initial=0.0) + 1
    room = slack and (slack * goal.violation(problem.nominal) or widest)
    return np.where(spanned(goal.matrix, weights, search.scale), 0, np.maximum(over + room, 0))


def _check(search: Search, key: str) -> Proposals[None]:
    """Refuse an adjoint that a finite difference contradicts.

    The change is half along the gradient, and half across it in case the gradient lacks a part.
    """
    controls, history, nominal = search.controls, search.history, search.nominal
    weights = _weights(search, [key], [None]).toarray()[0]
    gradient = read_vector(gradient_path(history.folder, key), search.owners)
    steps = steps_of(controls, search.owners)
    along, across = gradient * steps, Spread.noise(search.owners, len(controls))
    direction = steps * (along / (along.l2_norm() or 1.0) + across / across.l2_norm()).rounded()
    feasible, slopes = FeasibleSet.of_bounds(controls, search.owners), []
    for size in CHECK_STEPS:
        changes = (feasible.clipped(sign * size * direction) for sign in (1, -1))
        change = next((each for each in changes if each.largest()), 0 * direction)
        run = run_of(controls, change)
        yield Batch("adjoint check", [Request(run, "check")], search.model)
        if (result := history[run.key].result) is None:
            continue
        expected, found = gradient.inner(change), weights @ (result.outputs - nominal)
        if abs(found - expected) <= CHECK_ERROR * abs(expected) + 1e-12 * abs(weights @ nominal):
            return
        slopes.append(f"{expected:.3g} where a run gave {found:.3g}")
    if not slopes:
        raise WxctlError(f"the adjoint's check failed: {search.last_failure}")
    raise InputError(
        "the model's adjoint disagrees with a finite difference: for a small and a larger "
        f"change to the state it foresaw {', and '.join(slopes)}. Correct the adjoint, or "
        'set method = "boxes"'
    )
