"""The ensemble: which members there are, and how a model is asked to run one."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace

import numpy as np

from hpc_wxctl.case.members import MemberSettings
from hpc_wxctl.grid import Array, Field, Increment, cell_edges
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.runs import Run
from hpc_wxctl.store.version import digest

HELD_OUT = "held-out"  # the purpose of the check's runs


@dataclass(frozen=True)
class Member:
    key: str  # in the history: a digest of all that makes it this member
    name: str  # in messages and results


class Members:
    """Those that are planned with, and those held out. Both are empty without `[members]`."""

    def __init__(self, settings: MemberSettings | None, model: Model) -> None:
        self._settings, self._model = settings, model
        self._seeds: dict[str, tuple[int, ...]] = {}
        self.planned = self._drawn(0, settings.count, "member") if settings else ()
        self.held_out = self._drawn(1, settings.hold_out, "held-out member") if settings else ()

    def _drawn(self, stream: int, count: int, noun: str) -> tuple[Member, ...]:
        """Held-out members have their own stream, so they stay the same whatever the `count`."""
        assert self._settings
        noise = sorted(self._settings.spread.items()), list(self._settings.length)
        seeds = [(self._settings.seed, stream, n) for n in range(count)]
        self._seeds |= {digest(noise, seed): seed for seed in seeds}
        return tuple(Member(digest(noise, seed), f"{noun} {seed[2] + 1}") for seed in seeds)

    def difference(self, key: str) -> Increment:
        """A member's initial state less the unperturbed one."""
        assert self._settings
        surface, changes = self._model.surface(), {}
        for name, spread in self._settings.spread.items():
            field = self._model.field(name)
            random = np.random.default_rng([*self._seeds[key], zlib.crc32(name.encode())])
            lengths = dict(self._settings.length)
            noise = smooth_noise(field, lengths, surface.periodic if surface else "", random)
            changes[name] = spread * noise.astype(np.float32).astype(np.float64)
        return Increment.of(changes)

    def least(self, field: Field) -> Array:
        """The lowest value that the unperturbed state or a planned member has at each point."""
        least = field.values
        for member in self.planned:
            least = np.minimum(
                least, self.difference(member.key).added_to(field.name, field.values)
            )
        return least

    def request(self, run: Run) -> Run:
        """The run as the model takes it."""
        if run.member is None:
            return run
        initial = self.difference(run.member) + run.initial
        return replace(run, member=None, increments={**run.increments, 0.0: initial})


def smooth_noise(
    field: Field, lengths: dict[str, float], periodic: str, random: np.random.Generator
) -> Array:
    """White noise smoothed by a Gaussian, with a variance of 1 at every point."""
    noise = random.standard_normal(field.values.shape)
    for number, axis in enumerate("zyx"):
        if not lengths[axis]:
            continue
        points = getattr(field, axis)
        widths, apart = np.abs(np.diff(cell_edges(points))), np.abs(points[:, None] - points)
        if axis in periodic:
            apart = np.minimum(apart, widths.sum() - apart)
        kernel = np.exp(-0.5 * (apart / lengths[axis]) ** 2) * np.sqrt(widths)
        kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
        noise = np.moveaxis(np.tensordot(kernel, noise, (1, number)), 0, number)
    return noise
