"""The ensemble: which members there are, and how a model is asked to run one."""

from __future__ import annotations

import glob
import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hpc_wxctl.case.members import Lengths, MemberSettings
from hpc_wxctl.case.section import respell, suggestion
from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Field, Increment, Surface, cell_edges
from hpc_wxctl.core.outputs import Output
from hpc_wxctl.core.runs import VARIANT, Run
from hpc_wxctl.core.wording import counted
from hpc_wxctl.inputs.text import warn_once
from hpc_wxctl.models.physical import PRODUCTS
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.models.recent import Recent
from hpc_wxctl.store.version import digest

HELD_OUT = "held-out"  # the purpose of the check's runs
COUNT, SPREAD = 8, {"THETA": 0.3}  # of drawn members, if the case doesn't say
REHEARSED = 384  # members that are drawn for a guide, which meets each only once
STATISTICS = ("mean", "mdet", "mgue", "sprd")  # folders that SCALE-LETKF keeps beside its members
KEPT_BYTES = 2**27  # of differences, which are asked for at every run
SAME_PLACE = 1e-4  # degrees, or about 10 m, which is more than single precision loses
BAND_ROWS = 64
NEGLIGIBLE = 1e-20  # of the kernel's weights, which are far below round-off


@dataclass(frozen=True)
class Member:
    key: str  # in the history: a digest of all that makes it this member
    name: str  # in messages and results
    twin: str = ""  # an earlier member, or the unperturbed state, that has the same inputs
    draws: tuple[str, ...] = ()  # its random numbers for each variable, whatever their spread
    named: tuple[Output, ...] = ()  # a variant's outputs, whose windows may lie otherwise


class Members:
    """Those that are planned with, and those held out. Both are empty without `[members]`."""

    def __init__(
        self, settings: MemberSettings | None, model: Model, controls: Controls | None = None
    ) -> None:
        """Refuses members that can't stand in for the model, or can't take these controls."""
        self.planned: tuple[Member, ...] = ()
        self.held_out: tuple[Member, ...] = ()
        self._drawn: tuple[Member, ...] = ()  # for a guide alone
        self.own: Given | None = None  # unless they are drawn
        self.variables: tuple[str, ...] = ()  # in which they differ
        if not settings:
            return
        drawn = settings.spread or settings.length or not (settings.configs or model.members)
        self._source = Drawn(settings, model) if drawn else Given(settings, model, controls)
        self.planned, self.held_out = self._source.planned, self._source.held_out
        self.variables = self._source.variables
        if isinstance(self._source, Given):
            self.own = self._source
        else:
            self._drawn = self._source.rehearsed
        cells = max(f.values.size for f in controls.fields.values()) if controls else 0
        each = 16 * cells * len(self._source.variables)
        self._differences: Recent[Increment] = Recent(max(KEPT_BYTES // max(each, 1), 1))

    @cached_property
    def _keys(self) -> list[set[str]]:
        return [{member.key for member in each} for each in (self.planned, self.held_out)]

    def rename(self, first_key: Callable[[str, Model], str]) -> None:
        """Give the user's own members the keys that a folder knows them by, before any is run."""
        if not (given := self.own):
            return
        names, given.names, renamed = given.names, {}, []
        for member in (*self.planned, *self.held_out):
            name = names[member.key]
            key = first_key(member.key, given.model.member(name))
            renamed.append(replace(member, key=given.enter(key, name)))
        count = len(self.planned)
        self.planned, self.held_out = tuple(renamed[:count]), tuple(renamed[count:])

    def keys(self, held_out: bool) -> Collection[str]:
        """Of the members that are held out, or of those that are planned with."""
        return self._keys[held_out]

    @property
    def rehearsed(self) -> list[str]:
        """The keys of those that a guide plans on. None of them is held out."""
        return [member.key for member in self._drawn or self.planned]

    def difference(self, key: str) -> Increment:
        """A member's initial state less the unperturbed one."""
        return self._differences.get(key, lambda: Increment.of(dict(self._changes(key))))

    def _changes(self, key: str) -> Iterator[tuple[str, Array]]:
        """Only a guide takes the user's own members as changes, so it may do without a variable."""
        for name in self._source.variables:
            try:
                yield name, self._source.change(key, name)
            except InputError:  # it has no coordinates, as a surface field may not
                if not self.own:
                    raise

    def least(self, field: Field) -> Array:
        """The lowest value that the unperturbed state or a planned member has at each point."""
        least = field.values
        for member in self.planned:
            if field.name in self._source.variables:
                least = np.minimum(
                    least, field.values + self._source.change(member.key, field.name)
                )
        return least

    def request(self, run: Run) -> Run:
        """The run as the model takes it."""
        if run.member is None:
            return run
        if run.model == VARIANT:  # which has a farm of its own
            return replace(run, member=None)
        if self.own:
            return replace(run, member=self.own.names[run.member])
        initial = self.difference(run.member) + run.initial
        return replace(run, member=None, increments={**run.increments, 0.0: initial})


class Drawn:
    """Members made by adding smooth noise to the initial state."""

    def __init__(self, settings: MemberSettings, model: Model) -> None:
        self._spread = {
            respell(name, model.variables): each
            for name, each in (settings.spread or SPREAD).items()
        }
        for name in sorted(self._spread.keys() - set(model.variables)):
            default = "" if settings.spread else ", which is drawn unless the key says otherwise"
            raise InputError(
                f"[members] spread: the model has no variable {name}{default}; "
                f"{suggestion(name, model.variables)}"
            )
        self.variables, self._seeds = tuple(self._spread), dict[str, tuple[int, ...]]()
        lengths, surface = settings.length or Lengths(), model.surface()
        self._noise = {
            name: Noise(model.field(name), dict(lengths), surface.periodic if surface else "")
            for name in self.variables
        }
        recipe = sorted(self._spread.items()), list(lengths)

        def stream(number: int, count: int, noun: str) -> Iterator[Member]:
            for n in range(count):
                seed = settings.seed, number, n
                self._seeds[key := digest(recipe, seed)] = seed
                draws = tuple(digest(seed, name) for name in self.variables)
                yield Member(key, f"{noun} {n + 1}", draws=draws)

        # Held-out members have their own stream, so they stay the same whatever the `count`.
        count = COUNT if settings.count is None else settings.count
        self.planned = tuple(stream(0, count, "member"))
        self.held_out = tuple(stream(1, settings.hold_out, "held-out member"))
        self.rehearsed = tuple(stream(2, REHEARSED * bool(count), "member of the guide"))

    def change(self, key: str, name: str) -> Array:
        """Rounded to single precision, so that machines draw the same in nearly every cell."""
        random = np.random.default_rng([*self._seeds[key], zlib.crc32(name.encode())])
        noise = self._noise[name].draw(random)
        return self._spread[name] * noise.astype(np.float32).astype(np.float64)


class Noise:
    """White noise smoothed by a Gaussian, with a variance of 1 at every point."""

    def __init__(self, field: Field, lengths: dict[str, float], periodic: str) -> None:
        self._shape, self._kernels = field.values.shape, {}
        for number, axis in enumerate("zyx"):
            if not lengths[axis] or len(points := getattr(field, axis)) == 1:
                continue
            if field.length_units == "1" and lengths[axis] > 10 * len(points):
                warn_once(
                    f"[members] length counts cells, as the model gives no coordinates: at "
                    f"{lengths[axis]:g}, the noise in {field.name} is uniform along {axis}"
                )
            widths, apart = np.abs(np.diff(cell_edges(points))), np.abs(points[:, None] - points)
            if axis in periodic:
                apart = np.minimum(apart, widths.sum() - apart)
            kernel = np.exp(-0.5 * (apart / lengths[axis]) ** 2) * np.sqrt(widths)
            kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
            self._kernels[number] = np.where(kernel > NEGLIGIBLE, kernel, 0)

    def draw(self, random: np.random.Generator) -> Array:
        """A few rows of a kernel at a time, since those reach only a band of a long axis."""
        noise = random.standard_normal(self._shape)
        for axis, kernel in self._kernels.items():
            lines = np.ascontiguousarray(np.moveaxis(noise, axis, 0))
            smooth = np.empty_like(lines)
            for first in range(0, len(kernel), BAND_ROWS):
                rows = kernel[first : first + BAND_ROWS]
                band = np.flatnonzero(rows.any(axis=0))
                smooth[first : first + BAND_ROWS] = np.tensordot(rows[:, band], lines[band], 1)
            noise = np.moveaxis(smooth, 0, axis)
        return noise


class Given:
    """The user's own members: the files that `configs` matches, or those of a Python model."""

    def __init__(self, settings: MemberSettings, model: Model, controls: Controls | None) -> None:
        found = _matches(settings.configs) if settings.configs else {n: n for n in model.members}
        names, spare = list(found), len(found) - settings.hold_out
        count = max(spare, 0) if settings.count is None else settings.count
        if count > spare:
            source = (
                f"configs ({settings.configs})" if settings.configs else "the model's members()"
            )
            wanted = f"count = {count} and " if count else ""
            raise InputError(
                f"[members] {source} gives {counted(len(names), 'member')}, too few for "
                f"{wanted}hold_out = {settings.hold_out}"
            )
        if settings.seed:
            warn_once("[members] seed has no effect, since your own members are not drawn")
        # THETA and the winds may only be other names for what the model's own variables hold.
        own = model.variables
        self.variables = tuple(v for v in own if not {PRODUCTS.get(v), "DENS"} <= set(own))
        self.model, self.names = model, dict[str, str]()  # as the model knows each key
        firsts, members = {_forecast(model): "the unperturbed state"}, []
        for name in names[:count] + names[spare:]:
            member = model.member(found[name])
            if fault := next(_faults(member, model, controls), None):
                raise InputError(f"[members] {name} {fault}")
            key, forecast = self.enter(_inputs(member), found[name]), _forecast(member)
            members.append(Member(key, name, firsts.get(forecast, "")))
            firsts.setdefault(forecast, name)
        self.planned, self.held_out = tuple(members[:count]), tuple(members[count:])

    def enter(self, key: str, name: str) -> str:
        """The member's key, which is another one if an earlier member has the same inputs."""
        while key in self.names:
            key = digest(key)
        self.names[key] = name
        return key

    def change(self, key: str, name: str) -> Array:
        """Zero where either has no value. A member with other physics may lack a variable."""
        member, values = self.model.member(self.names[key]), self.model.field(name).values
        if name not in member.variables:
            return np.zeros(values.shape)
        return np.nan_to_num(member.field(name).values - values)


def as_variant(name: str, variant: Model, model: Model, controls: Controls) -> Member:
    """A variant is a member with other settings, and is refused for the same faults."""
    if fault := next(_faults(variant, model, controls), None):
        raise InputError(f"it {fault}")
    ours, theirs = model.surface(), variant.surface()
    if ours and theirs and ours.sampling != theirs.sampling:
        raise InputError("it samples its rainfall at other times than [model]")
    if _forecast(variant) == _forecast(model) and variant.named == model.named:
        warn_once(f"[verify] variants: {name} has the same inputs as [model], so it tests nothing")
    return Member(digest(VARIANT, _inputs(variant)), name, named=variant.named)


def _matches(pattern: Path) -> dict[str, str]:
    """Each file's path, by a short name. Folders that exist are taken as they are spelt."""
    root = next(folder for folder in pattern.parents if folder.is_dir())
    below = pattern.relative_to(root)
    found = map(Path, sorted(glob.glob(str(below), root_dir=root, recursive=True)))  # noqa: PTH207
    matches = {}
    for path in found:
        if not set(path.parts).difference(below.parts).isdisjoint(STATISTICS):
            warn_once(f"[members] configs: {root / path} is no member, and is left out")
        elif (root / path).is_dir():
            raise InputError(
                f"[members] configs matches the folder {root / path}; name each member's file, as "
                'in "ens/*/run.conf"'
            )
        else:
            matches[str(root.name / path)] = str(root / path)
    if not matches:
        raise InputError(f"[members] configs: no file matches {pattern}")
    return matches


def _inputs(model: Model) -> str:
    """Without the files' names, so that a member is known again wherever it lies."""
    return digest(list(model.fingerprint().values()))


def _forecast(model: Model) -> str:
    """Equal for members that make the same forecast. A model may know which inputs decide that."""
    deciding = getattr(model, "forecast_inputs", None)
    return digest(deciding()) if deciding else _inputs(model)


def _faults(member: Model, model: Model, controls: Controls | None) -> Iterator[str]:
    """Why one change and one goal can't serve both, as the rest of a sentence."""
    ours, theirs = model.surface(), member.surface()
    if ours and theirs and not _same_points(ours, theirs, "yx"):
        yield "has its outputs on another grid than [model]"
    if ours and theirs and (apart := _degrees_apart(ours, theirs)) > SAME_PLACE:
        yield f"has its outputs up to {apart:.3g}° from those of [model], on another map projection"
    if ours and theirs and ours.period != theirs.period:
        yield "has another period than [model]"
    for name, field in controls.fields.items() if controls else ():
        if name not in member.variables:
            yield f"has no {name}, which is controlled"
        elif not _same_points(field, member.field(name), "zyx"):
            yield f"has {name} on another grid than [model]"
        elif (apart := _degrees_apart(field, member.field(name))) > SAME_PLACE:
            yield f"has {name} up to {apart:.3g}° from that of [model], on another map projection"
    try:
        member.check(controls.paused(Run()) if controls else Run())
    except InputError as error:
        yield f"can't be run: {error}"


def _degrees_apart(one: Field | Surface, other: Field | Surface) -> float:
    """The largest difference in longitude or latitude, if both have them."""
    pairs = (one.lon, other.lon), (one.lat, other.lat)
    gaps = (a - b for a, b in pairs if a is not None and b is not None)
    return max((float(np.abs((gap + 180) % 360 - 180).max()) for gap in gaps), default=0.0)


def _same_points(one: Field | Surface, other: Field | Surface, axes: str) -> bool:
    pairs = ((getattr(one, axis), getattr(other, axis)) for axis in axes)
    return all(a.shape == b.shape and np.allclose(a, b, rtol=1e-6) for a, b in pairs)
