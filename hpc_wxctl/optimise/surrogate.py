"""The Jacobian plus what the runs so far have shown of its error.

The defect F(X + ΔX) − F(X) − S·ΔX is taken for a Gaussian process that is zero at ΔX = 0: a smooth
part (Matérn 3/2) for curvature, plus a random walk for the small jumps of a model with switches.
After one run this is a secant update. After many it has learnt the Jacobian anew around the
answer, forgets runs that are far away, and says how sure it is.

Members' defects at one output are correlated, so a run of one tells something of all.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import pdist, squareform

from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.optimise.matrix import Sensitivity

# Two perturbations are near if S gives them like outputs, and they also differ little in each
# control, weighted by its column's size.
OWN_SHARE = 0.5
LENGTHS = (0.25, 1.0, 4.0)  # tried, in distances from 0 to the first answer
ROUGHNESSES = (1e-6, 3e-3, 3e-2, 0.3)  # tried, as shares of the first answer's variance
COUPLINGS = (0.0, 0.3, 0.6, 0.9)  # tried, as that correlation
JITTER = 1e-10
USUAL = (1.0, 3e-2)


@dataclass(frozen=True, eq=False)
class Point:
    """A perturbation with its S·ΔX."""

    perturbation: Array
    response: Array

    def towards(self, other: Point, share: float) -> Point:
        """The point that share of the way to another."""
        return Point(
            (1 - share) * self.perturbation + share * other.perturbation,
            (1 - share) * self.response + share * other.response,
        )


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


def _amplitudes(defects: Array, reaches: Array) -> Array:
    """How large each member's defects are beside the others'. One with little rain errs little."""
    slopes = np.linalg.norm(defects, axis=2) / np.maximum(reaches, np.finfo(float).tiny)[:, None]
    sizes = np.nansum(slopes, axis=0) / np.maximum(np.isfinite(slopes).sum(axis=0), 1)
    return np.where(sizes > 0, np.maximum(sizes / (sizes.mean() or 1.0), 1e-6), 1.0)


class Surrogate:
    """The outputs expected of any perturbation, member after member. `learn` must come first."""

    def __init__(
        self, matrix: Sensitivity, nominal: Array, column_norms: Array, members: int = 1
    ) -> None:
        self._matrix, self._nominal, self._members = matrix, nominal, members
        self._coupling = COUPLINGS[0]
        self._own = np.sqrt(OWN_SHARE) * column_norms
        self._places = np.empty((0, len(nominal) + len(column_norms)))
        self._pulls = np.empty((0, len(column_norms)))
        self._defects: dict[Point, Array] = {}  # as (members, outputs)

    @property
    def erring(self) -> Mask:
        """The outputs at which the Jacobian has been wrong to any notable degree."""
        return self._sizes > 0.1 * self._sizes.max()

    def point(self, perturbation: Array) -> Point:
        return Point(perturbation, self._matrix.times(perturbation))

    def distance(self, one: Point, other: Point) -> float:
        return float(np.linalg.norm(self._place(one) - self._place(other)))

    def learn(self, runs: list[tuple[Point, Array]]) -> None:
        """Take in all that is known at some points. A member that was not run there is NaN."""
        new = [point for point, _ in runs if point not in self._defects]
        self._places = np.vstack([self._places, *map(self._place, new)])
        self._pulls = np.vstack([self._pulls, *map(self._pull, new)])
        for point, outputs in runs:
            defect = outputs - self._nominal - point.response
            self._defects[point] = defect.reshape(self._members, -1)
        self._fit()

    def expect(self, point: Point) -> tuple[Array, Array]:
        """Each output's mean and standard deviation."""
        apart, reach = self._distances(self._place(point))
        covariance = (
            self._variogram(reach) + self._variogram(self._reaches) - self._variogram(apart)
        )
        with_runs = covariance[self._run_at, None] * self._likeness
        explained = (with_runs * cho_solve(self._factor, with_runs)).sum(axis=0)
        unexplained = np.maximum(2 * self._variogram(reach) - explained, 0)
        mean = self._nominal + point.response + covariance @ self._weights
        return mean, np.outer(self._amplitudes * np.sqrt(unexplained), self._sizes).ravel()

    def tangent(self, point: Point) -> tuple[Sensitivity, Array]:
        """The linear model that touches the expected outputs at a point, and its nominal."""
        apart, reach = self._distances(self._place(point))
        pull = self._pull(point)
        directions = self._variogram.slope(reach) * pull - self._variogram.slope(apart)[:, None] * (
            pull - self._pulls
        )
        change = point.response + (directions @ point.perturbation) @ self._weights
        return self._matrix.corrected(directions, self._weights), self.expect(point)[0] - change

    def _place(self, point: Point) -> Array:
        """Coordinates in which distance is Euclidean."""
        return np.concatenate([point.response, self._own * point.perturbation])

    def _pull(self, point: Point) -> Array:
        """The gradient of half the squared distance from 0."""
        return self._matrix.transposed_times(point.response) + self._own**2 * point.perturbation

    def _distances(self, place: Array) -> tuple[Array, float]:
        """From a place to each run, and to 0."""
        squares = self._reaches**2 + place @ place - 2 * self._places @ place
        return np.sqrt(np.maximum(squares, 0)), float(np.linalg.norm(place))

    def _fit(self) -> None:
        """Choose the variogram, and then the coupling, that make the defects most likely."""
        self._reaches = reaches = np.linalg.norm(self._places, axis=1)
        apart = squareform(pdist(self._places))  # products would lose those of near neighbours
        known = np.array(list(self._defects.values()))
        points, members = np.nonzero(~np.isnan(known[:, :, 0]))
        self._run_at, self._amplitudes = points, _amplitudes(known, reaches)
        defects = known[points, members] / self._amplitudes[members, None]
        root = np.transpose(np.linalg.qr(defects.T, mode="r"))  # of their scatter, and narrower

        def likeness(coupling: float) -> Array:
            return np.maximum(np.eye(self._members), coupling)[members]

        def factor(variogram: Variogram, coupling: float) -> tuple[Array, bool]:
            covariance = variogram(reaches)[:, None] + variogram(reaches) - variogram(apart)
            covariance = covariance[np.ix_(points, points)] * likeness(coupling)[:, members]
            return cho_factor(covariance + JITTER * np.diag(1 + np.diag(covariance)))

        def misfit(variogram: Variogram, coupling: float) -> float:
            triangle, shape = factor(variogram, coupling), (variogram.length, variogram.roughness)
            spread = np.sum(root * cho_solve(triangle, root)) + np.finfo(float).tiny
            # A slight preference settles what the first few runs cannot.
            unusual = 0.01 * np.abs(np.log(np.divide(shape, USUAL))).sum()
            return len(points) * np.log(spread) + 2 * np.log(np.diag(triangle[0])).sum() + unusual

        shapes = itertools.product(LENGTHS, ROUGHNESSES)
        variograms = [Variogram(reaches[0] or 1.0, *shape) for shape in shapes]
        self._variogram = best = min(variograms, key=lambda each: misfit(each, self._coupling))
        if self._members > 1:
            self._coupling = min(COUPLINGS, key=lambda each: misfit(best, each))
        self._likeness, self._factor = likeness(self._coupling), factor(best, self._coupling)
        weights, by_point = cho_solve(self._factor, defects), np.zeros(known.shape)
        np.add.at(by_point, points, self._likeness[:, :, None] * weights[:, None])
        self._weights = (by_point * self._amplitudes[:, None]).reshape(len(known), -1)
        self._sizes = np.sqrt(np.maximum((defects * weights).mean(axis=0), 0))
