"""The Jacobian plus what the trials have shown of its error.

The defect F(X + ΔX) − F(X) − S·ΔX is taken for a Gaussian process that is zero at ΔX = 0: a smooth
part (Matérn 3/2) for curvature, plus a random walk for the small jumps of a model with switches.
After one trial this is a secant update. After many it has learnt the Jacobian anew around the
answer, forgets trials that are far away, and says how sure it is.

Two changes are near if S gives them like outputs and they also differ little in each control:
the square of their distance is ‖S·d‖² + ½·Σ ‖column j‖²·dⱼ², where d is their difference.
Members' defects in one row are correlated, so a run of one tells something of all.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import pdist, squareform

from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.optimise.trials import Trial
from hpc_wxctl.parallel.spread import Spread, products, slabs

X = os.environ.get("X", "").split()

# The likeliest of these is chosen anew after each trial. The first of each is the usual one.
LENGTHS = (1.0, 0.25, 4.0)  # of the smooth part, over the first trial's distance from 0
ROUGHNESSES = (3e-2, 1e-6, 3e-3, 0.3)  # the random walk's variance there, over the smooth part's
COUPLINGS = (0.0, 0.3, 0.6, 0.9)  # the correlation between two members' defects
DRAWS = 64  # of the errors, from which an expected gain is taken; enough to rank a few steps


@dataclass(frozen=True)
class Variogram:
    """Half the variance of the difference between two defects, by how far apart they are."""

    unit: float  # the distance at which the smooth part is 1
    length: float  # of the smooth part, in units
    roughness: float  # the random walk's part at one unit

    def __call__(self, distance: Array | float) -> Array:
        units = distance / self.unit
        return _matern(units / self.length) / _matern(1 / self.length) + self.roughness * units

    def slope(self, distance: Array | float) -> Array:
        """The smooth part's derivative, over the distance. A random walk has none."""
        length = self.length * self.unit
        return np.exp(-distance / length) / (length**2 * _matern(1 / self.length))


def _matern(scaled: Array | float) -> Array:
    return -np.expm1(-scaled) - scaled * np.exp(-scaled)


class Forecast(NamedTuple):
    """What is expected of some changes. Each field has one entry for each of them."""

    values: Array  # of the rows, state after state
    spreads: Array  # for each state, the factor on the surrogate's `errors`
    reaches: Array  # the distance to no change,
    to_trials: Array  # to each trial,
    to_others: Array  # and to each of these changes


class Surrogate:
    """The rows' values that are expected of any change. `learn` must come first."""

    def __init__(self, matrix: Sensitivity, nominal: Array, states: int) -> None:
        self.matrix, self._nominal, self._states = matrix, nominal, states
        self._weights = matrix.column_norms() ** 2 / 2
        self.trials: list[Trial] = []
        self._changes: list[Spread] = []
        self._responses, self._gram = np.zeros((0, len(nominal))), np.zeros((0, 0))
        self._coupling = COUPLINGS[0]

    def learn(self, trials: Sequence[Trial]) -> None:
        """Take in all that is known of these trials."""
        for trial in trials:
            if trial.change and trial not in self.trials:
                self.trials.append(trial)
                self._changes.append(trial.change)
                self._responses = np.vstack([self._responses, self.matrix.times(trial.change)])
                self._gram = np.pad(self._gram, (0, 1))
                self._gram[-1] = self._gram[:, -1] = self._products(
                    [trial.change], self._responses[-1:]
                )
        self._fit()

    def at(self, trial: Trial) -> Forecast:
        """The forecast for a trial, as a list of one."""
        own = [self.trials.index(trial)]
        return self._forecast(self._responses[own], self._gram[own], self._gram[own][:, own])

    def foresee(self, corners: Sequence[Spread], mixes: Array) -> Forecast:
        """For the changes that are the corners' sums with the factors in each row of `mixes`."""
        responses = np.array([self.matrix.times(corner) for corner in corners])
        own = responses @ responses.T + products(corners, corners, self._weights)
        with_trials = mixes @ self._products(corners, responses)
        return self._forecast(mixes @ responses, with_trials, mixes @ own @ mixes.T)

    def tangent(self, trial: Trial) -> Sensitivity:
        """The Jacobian of the expected values at a trial."""
        own, slope = self.trials.index(trial), self._variogram.slope
        slopes = np.diag(slope(self._apart[own]))
        slopes[own] += slope(self._reaches[own]) - slope(self._apart[own])
        pulls = self.matrix.transposed_times(self._responses.T)
        pulls.map(_add_weighted, self._changes, self._weights)
        return self.matrix + Sensitivity.factored(pulls, slopes @ self._coefficients)

    def _products(self, changes: Sequence[Spread], responses: Array) -> Array:
        """The inner products with every trial that go with the distance."""
        return responses @ self._responses.T + products(changes, self._changes, self._weights)

    def _forecast(self, responses: Array, with_trials: Array, own: Array) -> Forecast:
        squares, variogram = np.maximum(own.diagonal(), 0)[:, None], self._variogram
        apart = np.sqrt(np.maximum(squares + self._reaches**2 - 2 * with_trials, 0))
        covariance = variogram(np.sqrt(squares)) + variogram(self._reaches) - variogram(apart)
        with_runs = covariance.T[self._trial_of_run, :, None] * self._likeness[:, None]
        whitened = solve_triangular(self._root, with_runs.reshape(len(with_runs), -1), lower=True)
        explained = np.sum(whitened**2, axis=0).reshape(len(own), -1)
        return Forecast(
            self._nominal + responses + covariance @ self._coefficients,
            np.sqrt(np.maximum(2 * variogram(np.sqrt(squares)) - explained, 0)),
            np.sqrt(squares[:, 0]),
            apart,
            np.sqrt(np.maximum(squares + squares.T - 2 * own, 0)),
        )

    def _fit(self) -> None:
        """Choose the variogram, and then the coupling, that make the defects most likely."""
        squares, axes = np.linalg.eigh(self._gram)
        places = axes * np.sqrt(np.maximum(squares, 0))  # so that rounding leaves true distances
        self._reaches, self._apart = np.linalg.norm(places, axis=1), squareform(pdist(places))
        values = np.array([trial.values for trial in self.trials])
        known = values - (self._nominal + self._responses).reshape(values.shape)
        trials, states = np.nonzero(~np.array([trial.missing for trial in self.trials]))
        defects = known[trials, states]
        scatter, self.largest_defect = defects @ defects.T, np.abs(defects).max()

        def likeness(coupling: float) -> Array:
            return np.maximum(np.eye(self._states), coupling)[states]

        def factor(variogram: Variogram, coupling: float) -> tuple[Array, bool]:
            reaches = variogram(self._reaches)
            covariance = reaches[:, None] + reaches - variogram(self._apart)
            covariance = covariance[np.ix_(trials, trials)] * likeness(coupling)[:, states]
            return cho_factor(covariance + 1e-10 * np.diag(1 + np.diag(covariance)), lower=True)

        def misfit(variogram: Variogram, coupling: float) -> float:
            root = factor(variogram, coupling)
            spread = abs(np.trace(cho_solve(root, scatter))) + np.finfo(float).tiny
            # A slight preference for the usual settles what the first few trials cannot.
            unusual = np.abs(np.log([variogram.length, variogram.roughness / ROUGHNESSES[0]])).sum()
            return (
                len(trials) * np.log(spread) + 2 * np.log(root[0].diagonal()).sum() + unusual / 100
            )

        shapes = itertools.product(LENGTHS[:1] if "l1" in X else LENGTHS, ROUGHNESSES)
        variograms = [Variogram(self._reaches[0] or 1.0, *shape) for shape in shapes]
        self._variogram = best = min(variograms, key=lambda each: misfit(each, self._coupling))
        if self._states > 1 and "nocoup" not in X:
            self._coupling = min(COUPLINGS, key=lambda each: misfit(best, each))
        self._trial_of_run, self._likeness = trials, likeness(self._coupling)
        self._root = factor(best, self._coupling)[0]
        weights, by_trial = cho_solve((self._root, True), defects), np.zeros(values.shape)
        np.add.at(by_trial, trials, self._likeness[:, :, None] * weights[:, None])
        self._coefficients = by_trial.reshape(len(values), -1)
        # New errors are taken to have the same patterns over the rows as the defects so far.
        patterns = solve_triangular(self._root, defects, lower=True) / np.sqrt(len(defects))
        if "indep" in X:
            draws = np.random.default_rng(0).standard_normal(
                (self._states, patterns.shape[1], DRAWS // 2)
            )
            self.errors = np.linalg.norm(patterns, axis=0)[:, None] * np.dstack([draws, -draws])
            return
        draws = np.random.default_rng(0).standard_normal((len(defects), self._states, DRAWS // 2))
        self.errors = patterns.T @ np.moveaxis(np.dstack([draws, -draws]), 1, 0)


def _add_weighted(block: Array, vectors: list[Array], weights: Array) -> Array:
    for slab in slabs(*block.shape):
        block[slab] += (np.array([each[slab] for each in vectors]) * weights[slab]).T
    return block
