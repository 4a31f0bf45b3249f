"""The Jacobian estimated from smooth random increments, with no regard to the goals.

This ensemble of random fields has nothing to do with a case's `[members]`.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.linalg import solve
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import norm

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Shape
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Run
from hpc_wxctl.optimise.lattice import Coarsening, even_boxes, lattice_of, shares, sizes
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.search import ROUGHNESS, Batch, Proposals, Request, Search

BOXES_PER_FIELD = 24  # the increments live on this many even boxes, however fine the grid
LOCALISATION = 1.5  # smoothing of the map of where the model is sensitive, in boxes
REWEIGHTINGS = 4  # after which the map hardly changes
FOCUS = 1.5  # the power of that map in the weights; at 2 it narrows to a few boxes


def search(search: Search) -> Proposals[Linearisation]:
    """Regress the outputs of every random run in the history on their increments."""
    controls, history = search.controls, search.history
    earlier = len(history.used_for("ensemble")) // search.cost
    count = max(earlier + search.differences, 1)
    runs = draw(controls, count, earlier)
    yield Batch("random fields", [Request(run, "ensemble") for run in runs], search.model)

    coarsening, shapes, units = _lattice(controls, count)
    entries = [history[key] for key, _ in history.used_for("ensemble")]
    done = [
        (coarsening.controls.nearest(run), result.outputs - search.nominal)
        for entry in entries
        if (result := entry.result) and (run := entry.run)
    ]
    if not done:
        raise WxctlError("every run of the ensemble failed")
    increments, responses = map(np.array, zip(*done, strict=True))
    lost = sum(entry.failed for entry in entries)
    overlaps = _overlaps(coarsening.controls)
    return coarsening.linearisation(
        _regress(increments / units, responses * search.scale, shapes, overlaps) / units[:, None],
        responses,
        f"an ensemble of {len(done):,} runs on {coarsening.controls.describe()}",
        [f"{lost} runs of the ensemble kept failing and are left out."] if lost else [],
    )


def draw(eligible: Controls, count: int, first: int = 0) -> list[Run]:
    """The runs of `count` random fields, from `first` on, in opposed pairs if `central` is set."""
    coarsening, shapes, units = _lattice(eligible, count)
    random = np.random.default_rng(0)
    fields = np.hstack([_smooth_fields(shape, count, random) for shape in shapes])[first:]
    drawn = units * fields.astype(np.float32)  # the last bits depend on the processor
    if any(group.central for group in eligible.groups):
        drawn = np.vstack([drawn, -drawn])
    controls, space = coarsening.controls, coarsening.controls.space().separable()
    return [controls.run(each) for each in np.clip(drawn, space.lower, space.upper)]


def _lattice(eligible: Controls, count: int) -> tuple[Coarsening, list[Shape], Array]:
    """Even boxes, their counts by table, and units in which a field has the ℓ2 size of a step."""
    groups = eligible.groups
    counts = shares(groups, BOXES_PER_FIELD * count)
    boxes = [even_boxes(lattice_of(g).counts, n) for g, n in zip(groups, counts, strict=True)]
    shapes = [tuple(len(np.unique(starts)) for starts in each[:, 0].T) for each in boxes]
    coarsening = Coarsening(eligible, boxes)
    return coarsening, shapes, coarsening.controls.steps / np.sqrt(sizes(np.concatenate(boxes)))


def _smooth_fields(shape: Shape, count: int, random: np.random.Generator) -> Array:
    """Random fields of unit ℓ2 size, so smooth that they have about `count` degrees of freedom."""
    dimensions = max(sum(length > 1 for length in shape), 1)
    # A Gaussian filter of width w leaves one independent value in every 2√π·w along an axis.
    width = (math.prod(shape) / count) ** (1 / dimensions) / (2 * math.sqrt(math.pi))
    noise = random.standard_normal((count, *shape))
    fields = gaussian_filter(noise, (0, width, width, width)).reshape(count, -1)
    return fields / np.linalg.norm(fields, axis=1, keepdims=True)


def _overlaps(controls: Controls) -> sparse.csr_matrix | None:
    """The cosines between the vectors, if some overlap: those must have like columns."""
    if (basis := controls.space().basis) is None:
        return None
    units = basis @ sparse.diags(1 / norm(basis, axis=0))
    return units.T @ units


def _regress(
    increments: Array, responses: Array, shapes: list[Shape], overlaps: sparse.csr_matrix | None
) -> Array:
    """The weights on the responses of the least S that explains them, favouring sensitive places.

    Chance correlations spread a plain estimate over the whole domain. Weighting each box by the
    last estimate's size around it draws the next one back to where the sensitivity is.
    """
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    weights, scatter = np.ones(increments.shape[1]), responses @ responses.T
    for _ in range(REWEIGHTINGS + 1):
        weighted = increments * weights
        if overlaps is not None:
            weighted = (increments * np.sqrt(weights)) @ overlaps * np.sqrt(weights)
        gram = weighted @ increments.T
        gram += (ROUGHNESS * np.diag(gram).mean() or 1.0) * np.eye(len(gram))
        matrix = solve(gram, weighted).T
        norms = np.sqrt(np.abs(np.sum(matrix @ scatter * matrix, axis=1)))
        parts = zip(np.split(norms, ends), shapes, strict=True)
        maps = [gaussian_filter(part.reshape(shape), LOCALISATION) for part, shape in parts]
        weights = np.concatenate(maps, axis=None) ** FOCUS
    return matrix
