"""Runs of the core that stop to sample the named outputs, and their adjoint.

Going back, a run stops only where a sample has weight. That of a field adds to the gradient in the
state there, and that of the rain so far adds to the weight of all rain before it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.core.outputs import Output, Sample, series
from hpc_wxctl.models.builtin.domain import Domain
from hpc_wxctl.models.builtin.fields import FIELDS
from hpc_wxctl.models.builtin.integrator import Integrator, Moment

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# By step: an output, a gradient's number, and its weights on the cells of that sample.
Forcing = dict[int, list[tuple[Output, int, "csr_matrix"]]]


class Sampler:
    """Without named outputs, a run makes no stop."""

    def __init__(
        self, named: Sequence[Output], core: Integrator, domain: Domain, area: Mask
    ) -> None:
        self._named, self._core, self._domain, self._area = named, core, domain, area
        self._levels = {}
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
        stops = sorted(step for step in set().union(*due.values()) if moment.step < step <= last)
        for step in stops:
            moment = core.advance(moment, step, until, check=step == last)
            samples += (self._sample(output, moment) for output in due if step in due[output])
        if last not in stops:
            moment = core.advance(moment, stop, until)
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
        end = self.advance(first, None, until) if self._named else None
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
        if stops := sorted(step for step in forcing if moment.step < step < last):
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
                    duals[number] += self._by_state(output, there, weights.toarray())
        return core.differentiate(moment, stop, until, planes, duals)

    def _steps(self, output: Output, until: float | None) -> list[int]:
        """After which it is sampled. A time within a step takes both of its ends."""
        steps = np.round(output.until(until).times / self._core.stepping.time_step, 6)
        return np.setdiff1d(np.r_[np.floor(steps), np.ceil(steps)], 0).astype(int).tolist()

    def _sample(self, output: Output, moment: Moment) -> Sample:
        core, time = self._core, moment.step * self._core.stepping.time_step
        if output.is_rain:  # which the core counts only from the period's start
            rain = self._chosen(core.layout.turned(moment.rain[:1]))
            return Sample(output.name, max(time, core.start), rain)
        field = self._chosen(FIELDS[output.variable](core.layout.air(moment.departures))[0])
        return Sample(output.name, time, output.over_heights(field, self._levels[output]))

    def _by_state(self, output: Output, departures: Array, weights: Array) -> Array:
        """The gradient in the core's state of one sample's weighted cells."""
        layout = self._core.layout
        field, back = FIELDS[output.variable](layout.air(departures))
        dual, own = np.zeros_like(field), self._chosen(field)
        by_height = output.height_weights(own, self._levels[output])
        self._domain.inside(dual)[:, self._area] = (by_height * weights)[:, 0]
        return layout.air_adjoint(departures, back(dual))

    def _chosen(self, values: Array) -> Array:
        """The core's (z, y, x) values in the area, as (z, 1, cell)."""
        return self._domain.inside(values)[:, self._area][:, None]

    def _plane(self, weights: Array) -> Array:
        """Weights on the area's cells, on the core's whole ground."""
        plane = np.zeros((1, *self._area.shape))
        plane[:, self._area] = weights
        return self._domain.padded(plane)[0]
