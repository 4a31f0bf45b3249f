"""The Jacobian estimated from smooth random increments, with no regard to the goals."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Shape
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Run
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise.lattice import Coarsening, even_boxes, lattice_of, shares, sizes
from hpc_wxctl.optimise.matrix import Linearisation
from hpc_wxctl.study.campaign import Budget, Question, most_trials

REFINEMENT_SHARE = 0.25  # of max_runs, at most: an ensemble cannot tell what the answers will need
BOXES_PER_MEMBER = 24  # the increments live on this many even boxes, however fine the grid
LOCALISATION = 1.5  # smoothing of the map of where the model is sensitive, in boxes
REWEIGHTINGS = 4
FOCUS = 1.5  # the power of that map in the weights; at 2 it narrows to a few boxes
NOISE = 1e-2  # share of the members' variance


def search(
    eligible: Controls, questions: Sequence[Question], runner: Runner, budget: Budget
) -> Linearisation:
    """Regress the outputs of every random run in the history on their increments."""
    wanted = sum(most_trials(question.settings) for question in questions)
    trials = min(wanted, int(REFINEMENT_SHARE * budget.max_runs))
    runner.resume("ensemble", budget.runs(trials), "ensemble")
    earlier = len(runner.used_for("ensemble")) // budget.cost
    members = max(earlier + budget.runs(trials) // budget.cost, 1)
    runner.run(draw(eligible, members, earlier), "ensemble", "ensemble")

    coarsening, shapes, units = _lattice(eligible, members)
    entries = [runner.history[key] for key, _ in runner.used_for("ensemble")]
    nearest, nominal = coarsening.controls.nearest, questions[0].problem.nominal
    done = [
        (nearest(run), entry.result.outputs - nominal)
        for entry in entries
        if entry.result and (run := entry.run)
    ]
    if not done:
        raise WxctlError("every run of the ensemble failed")
    increments, responses = map(np.array, zip(*done, strict=True))
    lost = sum(entry.failed for entry in entries)
    return coarsening.linearisation(
        _regress(increments / units, responses, shapes) / units[:, None],
        f"an ensemble of {len(done):,} runs on {coarsening.controls.describe()}",
        [f"{lost} runs of the ensemble kept failing and are left out."] if lost else [],
    )


def draw(eligible: Controls, members: int, first: int = 0) -> list[Run]:
    """The runs of an ensemble's members from `first` on, in opposed pairs if `central` is set."""
    coarsening, shapes, units = _lattice(eligible, members)
    random = np.random.default_rng(0)
    fields = np.hstack([_smooth_fields(shape, members, random) for shape in shapes])[first:]
    drawn = units * fields.astype(np.float32)  # the last bits depend on the processor
    if any(group.central for group in eligible.groups):
        drawn = np.vstack([drawn, -drawn])
    controls, space = coarsening.controls, coarsening.controls.space()
    return [controls.run(each) for each in np.clip(drawn, space.lower, space.upper)]


def _lattice(eligible: Controls, members: int) -> tuple[Coarsening, list[Shape], Array]:
    """Even boxes, their counts by table, and units in which a member has the ℓ2 size of a step."""
    groups = eligible.groups
    counts = shares(groups, BOXES_PER_MEMBER * members)
    boxes = [even_boxes(lattice_of(g).counts, n) for g, n in zip(groups, counts, strict=True)]
    shapes = [tuple(len(np.unique(starts)) for starts in each[:, 0].T) for each in boxes]
    units = [abs(g.step) / np.sqrt(sizes(each)) for g, each in zip(groups, boxes, strict=True)]
    return Coarsening(eligible, boxes), shapes, np.concatenate(units)


def _smooth_fields(shape: Shape, count: int, random: np.random.Generator) -> Array:
    """Random fields of unit ℓ2 size, so smooth that they have about `count` degrees of freedom."""
    dimensions = max(sum(length > 1 for length in shape), 1)
    # A Gaussian filter of width w leaves one independent value in every 2√π·w along an axis.
    width = (math.prod(shape) / count) ** (1 / dimensions) / (2 * math.sqrt(math.pi))
    noise = random.standard_normal((count, *shape))
    fields = gaussian_filter(noise, (0, width, width, width)).reshape(count, -1)
    return fields / np.linalg.norm(fields, axis=1, keepdims=True)


def _regress(increments: Array, responses: Array, shapes: list[Shape]) -> Array:
    """The smallest matrix that explains the responses, in a norm that favours sensitive places.

    Chance correlations spread a plain estimate over the whole domain. Weighting each box by the
    last estimate's size around it draws the next one back to where the sensitivity is.
    """
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    weights = np.ones(increments.shape[1])
    for _ in range(REWEIGHTINGS + 1):
        weighted = increments * weights
        gram = weighted @ increments.T
        gram += (NOISE * np.diag(gram).mean() or 1.0) * np.eye(len(gram))
        matrix = weighted.T @ np.linalg.solve(gram, responses)
        parts = zip(np.split(np.linalg.norm(matrix, axis=1), ends), shapes, strict=True)
        maps = [gaussian_filter(part.reshape(shape), LOCALISATION) for part, shape in parts]
        weights = np.concatenate(maps, axis=None) ** FOCUS
    return matrix
