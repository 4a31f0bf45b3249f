"""The Jacobian plus what the trials have shown of its error.

The defect F(X + ΔX) − F(X) − S·ΔX is taken for a Gaussian process that is zero at ΔX = 0: a smooth
part (Matérn 3/2) for curvature, plus a random walk for the small jumps of a model with switches.
After one trial this is a secant update. After many it has learnt the Jacobian anew around the
answer, forgets trials that are far away, and says how sure it is.

Two changes are near if S gives them like outputs and they also differ little in each control:
the square of their distance is ‖S·d‖² + ½·Σ ‖column j‖²·dⱼ², where d is their difference.
Each member has a process of its own, of the same kind.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import pdist, squareform

from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.optimise.trials import Trial
from hpc_wxctl.parallel.spread import Spread, products, slabs

# The random walk's variance over the smooth part's, at the first trial's distance from 0. The
# likeliest is chosen anew after each trial: a model's roughness is not known beforehand.
ROUGHNESSES = (3e-2, 1e-6, 3e-3, 0.3)
DRAWS = 64  # of the errors, from which an expected gain is taken; enough to rank a few steps


@dataclass(frozen=True)
class Variogram:
    """Half the variance of the difference between two defects, by how far apart they are."""

    length: float  # the distance at which the smooth part is 1
    roughness: float  # the random walk's part there

    def __call__(self, distance: Array | float) -> Array:
        scaled = distance / self.length
        return _matern(scaled) / _matern(1.0) + self.roughness * scaled

    def slope(self, distance: Array | float) -> Array:
        """The smooth part's derivative, over the distance. A random walk has none."""
        return np.exp(-distance / self.length) / (self.length**2 * _matern(1.0))


def _matern(scaled: Array | float) -> Array:
    return -np.expm1(-scaled) - scaled * np.exp(-scaled)


class Forecast(NamedTuple):
    """What is expected of some changes. The first five fields have an entry for each."""

    values: Array  # of the rows, state after state
    spreads: Array  # for each state, the factor on the errors
    reaches: Array  # the distance to no change,
    to_trials: Array  # to each trial,
    to_others: Array  # and to each of these changes
    errors: Array  # random ones, as (states, rows, draws)

    def draws(self, number: int) -> Array:
        """Values that one of the changes might give, as (rows, draws)."""
        errors = np.vstack(list(self.spreads[number][:, None, None] * self.errors))
        return self.values[number][:, None] + errors


class Surrogate:
    """The rows' values that are expected of any change."""

    def __init__(self, matrix: Sensitivity, nominal: Array, trials: Sequence[Trial]) -> None:
        self.matrix, self._nominal, self._states = matrix, nominal, len(trials[0].values)
        self._weights = matrix.column_norms() ** 2 / 2
        self.trials: list[Trial] = []
        self._changes: list[Spread] = []
        self._responses, self._gram = np.zeros((0, len(nominal))), np.zeros((0, 0))
        self.learn(trials)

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

    def of(self, trial: Trial) -> Forecast:
        """The forecast for a trial, which may be new, as a list of one."""
        if trial not in self.trials:
            assert trial.change
            return self.foresee([trial.change], np.ones((1, 1)))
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
        with_runs = covariance.T[self._trial_of_run, :, None] * self._state_of_run[:, None]
        whitened = solve_triangular(self._root, with_runs.reshape(len(with_runs), -1), lower=True)
        explained = np.sum(whitened**2, axis=0).reshape(len(own), -1)
        return Forecast(
            self._nominal + responses + covariance @ self._coefficients,
            np.sqrt(np.maximum(2 * variogram(np.sqrt(squares)) - explained, 0)),
            np.sqrt(squares[:, 0]),
            apart,
            np.sqrt(np.maximum(squares + squares.T - 2 * own, 0)),
            self._errors,
        )

    def _fit(self) -> None:
        squares, axes = np.linalg.eigh(self._gram)
        places = axes * np.sqrt(np.maximum(squares, 0))  # so that rounding leaves true distances
        self._reaches, self._apart = np.linalg.norm(places, axis=1), squareform(pdist(places))
        values = np.array([trial.values for trial in self.trials])
        trials, states = np.nonzero(~np.array([trial.missing for trial in self.trials]))
        defects = (values - (self._nominal + self._responses).reshape(values.shape))[trials, states]
        self._trial_of_run, self._state_of_run = trials, np.eye(self._states)[states]
        self.largest_defect, scatter = np.abs(defects).max(), defects @ defects.T

        def root(variogram: Variogram) -> Array:
            reaches = variogram(self._reaches)
            covariance = (reaches[:, None] + reaches - variogram(self._apart))[trials][:, trials]
            covariance *= states[:, None] == states
            return cholesky(covariance + 1e-10 * np.diag(1 + covariance.diagonal()), lower=True)

        def misfit(variogram: Variogram) -> float:
            """−2 log likelihood. A slight preference settles what the first trials cannot."""
            factor, unusual = root(variogram), variogram.roughness != ROUGHNESSES[0]
            spread = abs(np.trace(cho_solve((factor, True), scatter))) + np.finfo(float).tiny
            return len(trials) * np.log(spread) + 2 * np.log(factor.diagonal()).sum() + unusual / 20

        variograms = (Variogram(self._reaches[0] or 1.0, each) for each in ROUGHNESSES)
        self._variogram = min(variograms, key=misfit)
        self._root, coefficients = root(self._variogram), np.zeros(values.shape)
        coefficients[trials, states] = cho_solve((self._root, True), defects)
        self._coefficients = coefficients.reshape(len(values), -1)
        # New errors are taken to have the same patterns over the rows as the defects so far.
        patterns = solve_triangular(self._root, defects, lower=True) / np.sqrt(len(defects))
        draws = np.random.default_rng(0).standard_normal((self._states, len(defects), DRAWS // 2))
        self._errors = patterns.T @ np.dstack([draws, -draws])


def _add_weighted(block: Array, vectors: list[Array], weights: Array) -> Array:
    for slab in slabs(*block.shape):
        block[slab] += (np.array([each[slab] for each in vectors]) * weights[slab]).T
    return block
