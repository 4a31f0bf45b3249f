"""Runs of the core that stop to sample the named outputs, and their adjoint.

Going back, a run stops only where a sample has weight. That of a field adds to the gradient in the
state there, and that of the rain so far adds to the weight of all rain before it.

In a domain that moves, a run also stops whenever it has moved by a cell, and lays the rain since
the last such stop on the ground.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpc_wxctl.core.drift import Drift
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.core.outputs import Output, Sample, series
from hpc_wxctl.models.builtin.domain import Domain
from hpc_wxctl.models.builtin.fields import FIELDS, over_ground
from hpc_wxctl.models.builtin.integrator import Integrator, Moment

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# By step: an output, a gradient's number, and its weights on the cells of that sample.
Forcing = dict[int, list[tuple[Output, int, "csr_matrix"]]]


class Sampler:
    """Without named outputs, a run in a fixed domain makes no stop."""

    def __init__(
        self, named: Sequence[Output], core: Integrator, domain: Domain, area: Mask, drift: Drift
    ) -> None:
        self._named, self._core, self._domain, self._area = named, core, domain, area
        self._levels, self._drift, mesh = {}, drift, domain.case
        cells = max(abs(v) / d for v, d in zip(drift.velocity, (mesh.dy, mesh.dx), strict=True))
        self._stride = max(int(1 / (cells * core.stepping.time_step)), 1) if cells else 0  # steps
        for output in named:
            if not output.is_rain and output.variable not in FIELDS:
                raise InputError(
                    f"output {output.name!r}: the built-in model has no field "
                    f"{output.variable!r}, only {', '.join(FIELDS)} and rain"
                )
            ground = (domain.case.ground + np.zeros(area.shape))[area]
            heights = domain.mesh.z[:, None, None] + np.min(domain.case.ground) - ground
            self._levels[output] = output.levels(heights)

    def advance(self, moment: Moment, stop: int | None, until: float | None) -> Moment:
        """As the integrator's, with the samples of this stretch added to the moment's."""
        core, samples = self._core, list(moment.samples)
        last = moment.step + core.setup(until, moment.step, stop).steps
        due = {output: set(self._steps(output, until)) for output in self._named}
        stops = self._stops(set().union(*due.values()), moment.step, last + 1)
        for step in stops:
            moment = self._laid(moment, core.advance(moment, step, until, check=step == last))
            samples += (self._sample(output, moment) for output in due if step in due[output])
        if last not in stops:
            moment = self._laid(moment, core.advance(moment, stop, until))
        return moment._replace(samples=tuple(samples))

    def forcing(
        self, first: Moment, until: float | None, weights: Array
    ) -> tuple[Moment | None, Array, Forcing]:
        """For a run whose last stretch starts there, and rows of weights on all its outputs.

        Returns its end if that had to be found, the (y, x) weights of its rain, and the others.
        """
        cells = start = int(self._area.sum())
        planes = np.array([self._plane(row[:cells]) for row in weights])
        forcing: Forcing = defaultdict(list)
        end = self.advance(first, None, until) if self._named or self._stride else None
        for output in self._named:
            assert end
            steps = self._steps(output, until)
            own, stop = series(output, end.samples), start + cells * len(output.starts)
            for number, row in enumerate(weights[:, start:stop]):
                by_sample = output.adjoint(*own, row)
                for sample in np.unique(by_sample.nonzero()[0]):
                    forcing[steps[sample]].append((output, number, by_sample[sample]))
            start = stop
        return end, planes, forcing

    def back(
        self,
        moment: Moment,
        stop: int | None,
        until: float | None,
        planes: Array,
        duals: Array | None,
        forcing: Forcing,
    ) -> tuple[Moment, Array]:
        """As the integrator's `differentiate`. `planes` gain the weights of the rain's samples.

        A stretch with several stops is halved, so that few states are held at once.
        """
        core = self._core
        last = moment.step + core.setup(until, moment.step, stop).steps
        if stops := self._stops(forcing, moment.step, last):
            middle = core.advance(moment, stops[len(stops) // 2], until)
            end, duals = self.back(middle, stop, until, planes, duals, forcing)
            return end, self.back(moment, middle.step, until, planes, duals, forcing)[1]
        if last > moment.step and last in forcing:
            duals = np.zeros((len(planes), *moment.departures.shape)) if duals is None else duals
            there = core.advance(moment, last, until).departures
            for output, number, weights in forcing[last]:
                if output.is_rain:
                    planes[number] += self._plane(weights.toarray())
                else:
                    duals[number] += self._by_state(output, last, there, weights.toarray())
        if self._stride:
            inside = self._drift.adjoint(self._domain.inside(planes), self._passing(moment), False)
            planes = self._domain.padded(inside)
        return core.differentiate(moment, stop, until, planes, duals)

    def _stops(self, wanted: Iterable[int], after: int, before: int) -> list[int]:
        moves = range(0, before, self._stride) if self._stride else ()
        return sorted(step for step in {*wanted, *moves} if after < step < before)

    def _passing(self, moment: Moment) -> float:
        """The middle of the move in which a stretch begins, in seconds."""
        return (moment.step // self._stride + 0.5) * self._stride * self._core.stepping.time_step

    def _laid(self, before: Moment, after: Moment) -> Moment:
        """With the rain of this stretch where it fell on the ground."""
        if not self._stride:
            return after
        turned, domain = self._core.layout.turned, self._domain
        fallen = domain.inside(turned(after.rain - before.rain))
        laid = domain.padded(self._drift.on_ground(fallen, self._passing(before), 0.0))
        return after._replace(rain=np.ascontiguousarray(before.rain + turned(laid)))

    def _steps(self, output: Output, until: float | None) -> list[int]:
        """After which it is sampled. A time within a step takes both of its ends."""
        steps = np.round(output.until(until).times / self._core.stepping.time_step, 6)
        return np.setdiff1d(np.r_[np.floor(steps), np.ceil(steps)], 0).astype(int).tolist()

    def _sample(self, output: Output, moment: Moment) -> Sample:
        core, time = self._core, moment.step * self._core.stepping.time_step
        if output.is_rain:  # which the core counts only from the period's start
            rain = self._chosen(core.layout.turned(moment.rain[:1]))
            return Sample(output.name, max(time, core.start), rain)
        field = self._field(output, moment.step, moment.departures)[0]
        return Sample(output.name, time, output.over_heights(field, self._levels[output]))

    def _field(
        self, output: Output, step: int, departures: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Over the area as (z, 1, cell), and the map from a gradient in that to the state's."""
        layout, domain, drift = self._core.layout, self._domain, self._drift
        time, air = step * self._core.stepping.time_step, layout.air(departures)
        field, back = over_ground(output.variable, air, drift.velocity)

        def adjoint(weights: Array) -> Array:
            dual = np.zeros((len(field), *self._area.shape))
            dual[:, self._area] = weights[:, 0]
            dual = drift.adjoint(dual, time, nearest=True) if self._stride else dual
            return layout.air_adjoint(departures, back(domain.padded(dual)))

        return drift.on_ground(domain.inside(field), time)[:, self._area][:, None], adjoint

    def _by_state(self, output: Output, step: int, departures: Array, weights: Array) -> Array:
        """The gradient in the core's state of one sample's weighted cells."""
        field, adjoint = self._field(output, step, departures)
        return adjoint(output.height_weights(field, self._levels[output]) * weights)

    def _chosen(self, values: Array) -> Array:
        """The core's (z, y, x) values in the area, as (z, 1, cell)."""
        return self._domain.inside(values)[:, self._area][:, None]

    def _plane(self, weights: Array) -> Array:
        """Weights on the area's cells, on the core's whole ground."""
        plane = np.zeros((1, *self._area.shape))
        plane[:, self._area] = weights
        return self._domain.padded(plane)[0]
