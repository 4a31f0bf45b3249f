"""The linearity probe: a few sensitive columns at several steps and both signs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_wxctl.controls import Controls, Difference
from hpc_wxctl.controls.bases import Blocks
from hpc_wxctl.controls.group import Group
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise.lattice import along, even_boxes, extents
from hpc_wxctl.outcome import Probe

FACTORS = (0.01, 0.1, 1.0, 10.0)  # the steps tried, over the case's
SHARES = (1.0, -0.75, 0.5, -0.25)  # of a step; still four different runs if a bound flips some
SCOUTS = 6  # runs in each round of looking for sensitive columns
COLUMNS = 2
GOOD_ENOUGH = 0.01

Measure = Callable[[list[Difference], str], list[Array | None]]  # their columns, given a label


def probe(
    controls: Controls, runner: Runner, nominal: Array, scale: Array | float = 1.0
) -> tuple[Probe, ...]:
    """How linear the model is in each `[[controls]]` table and time, at about 60 runs for each.

    Each output is multiplied by its `scale`, so that those of different units can be added up.
    """
    measure = partial(_quotients, runner, nominal, scale)
    return tuple(_probe(replace(each, central=False), measure) for each in controls.groups)


def _probe(group: Group, measure: Measure) -> Probe:
    columns = _sensitive(group, measure)
    steps = [float(f"{factor * abs(group.step):.6g}") for factor in FACTORS]
    lines = [(step, j) for step in steps for j in columns]
    differences = [group.column(j, share * step) for step, j in lines for share in SHARES]
    measured = zip(differences, measure(differences, "probe"), strict=True)
    squares = {step: np.zeros(3) for step in steps}
    for step, _ in lines:
        line = [next(measured) for _ in SHARES]
        found = {each.steps[0]: column for each, column in line if column is not None}
        if len(found) == len(SHARES) and 0 not in found:
            squares[step] += _squares(np.array(list(found)), np.array(list(found.values())))

    errors = {step: np.sqrt(each[1:] / each[0]) for step, each in squares.items() if each[0]}
    if not errors:
        raise WxctlError(
            f"the probe of {group.variable} found nothing to measure: its runs failed, or left "
            "the outputs unchanged"
        )
    noise, curvature = np.transpose(list(errors.values()))
    total = np.hypot(noise, curvature)
    # Among steps that do about equally well, the largest is nearest to the size of an answer.
    suggested = np.array(list(errors))[total <= max(1.5 * total.min(), GOOD_ENOUGH)].max()
    return Probe(
        group.variable,
        tuple(errors),
        tuple(noise.tolist()),
        tuple(curvature.tolist()),
        float(suggested),
    )


def _quotients(
    runner: Runner, nominal: Array, scale: Array | float, differences: list[Difference], label: str
) -> list[Array | None]:
    """Each forward difference's column, or None where its run kept failing."""
    results = runner.run([each.runs[0] for each in differences], "probe", label)
    columns = (each.quotient([r], nominal) for each, r in zip(differences, results, strict=True))
    return [None if column is None else scale * column for column in columns]


def _squares(steps: Array, columns: Array) -> Array:
    """The squared size of the slope, and of the noise and curvature in a forward difference.

    A parabola is fitted to the outputs along one line. What it leaves over is noise.
    """
    longest = np.abs(steps).max()
    powers = np.vander(np.append(0, steps) / longest, 3, increasing=True)
    changes = np.vstack([np.zeros_like(columns[0]), steps[:, None] * columns / longest])
    fit = np.linalg.lstsq(powers, changes, rcond=None)[0]
    variance = np.sum((changes - powers @ fit) ** 2) / (len(powers) - 3)
    by_chance = variance * np.linalg.inv(powers.T @ powers)[2, 2]
    return np.array([fit[1] @ fit[1], 2 * variance, max(fit[2] @ fit[2] - by_chance, 0)])


def _sensitive(group: Group, measure: Measure) -> Indices:
    """A few columns that matter. Most of a domain does not, and its columns are only noise."""

    def strongest(differences: list[Difference]) -> Indices:
        columns = measure(differences, "looking for sensitive columns")
        sizes = [
            -1 if column is None else np.linalg.norm(column * each.steps[0])
            for each, column in zip(differences, columns, strict=True)
        ]
        return np.argsort(-np.array(sizes), kind="stable")

    if not isinstance(group.basis, Blocks):
        spread = np.unique(np.linspace(0, len(group) - 1, 4 * SCOUTS).astype(int))
        return spread[strongest([group.column(j) for j in spread])[:COLUMNS]]
    boxes = np.array([[(0, 0, 0), group.basis.counts]])
    while extents(boxes)[0].max() > 1:
        boxes = boxes[0, 0] + even_boxes(extents(boxes)[0], SCOUTS)
        boxes = boxes[strongest([along(group, box[None]).column(0) for box in boxes])]
    return np.ravel_multi_index(tuple(boxes[:COLUMNS, 0].T), group.basis.counts)
