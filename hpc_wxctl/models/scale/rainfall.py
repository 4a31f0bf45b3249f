"""The history that a run writes, and the rainfall accumulated from it."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, replace

import numpy as np

from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import EARLIER, FALLEN, LATE
from hpc_wxctl.inputs.namelist import Group, Namelist
from hpc_wxctl.models.program.legs import Stretch, Window, on_step, window_of
from hpc_wxctl.models.scale.config import RunConfig, seconds
from hpc_wxctl.models.scale.tiles import TileSet

BASENAME = "history"
_FLUX = "PREC"  # kg m⁻² s⁻¹, which is mm/s
_FALLEN = "PREC_FALLEN"  # its means, beside snapshots
_EARLY = "PREC_EARLY"  # its mean from time 0 until the last tenth of the period
_SNAPSHOTS = f"the history's snapshots of {_FLUX}"


@dataclass(frozen=True)
class Sampling(Window):
    """When precipitation is recorded. Times are counted in the model's steps."""

    interval: int
    mean: bool  # over each interval, and not at its end

    @classmethod
    def of(cls, config: RunConfig, window: tuple[float, float] | None, exact: bool) -> Sampling:
        """Time means over the whole period if `exact`, or else what the user's history records."""
        interval, mean = _users_sampling(config, int(config.duration / config.step + 1e-6))
        if exact and not mean:
            interval, mean = 0, True  # the longest that the period allows
        for time in window if window and not mean else ():
            on_step(time, interval * config.step, "window", _SNAPSHOTS)
        step, start, end = astuple(window_of(window, config.step, config.duration, config.path))
        if not (window or exact):
            end -= end % interval
        return cls(step, start, end, math.gcd(interval, start, end), mean)

    def until(self, time: float | None) -> Sampling:
        if time is not None and not self.mean:
            on_step(time, self.interval * self.step, "the run's end", _SNAPSHOTS)
        end = super().until(time).end
        return replace(self, end=end, interval=math.gcd(self.interval, end))

    def __str__(self) -> str:
        """Fingerprints hold these words."""
        kind, interval = "means over" if self.mean else "samples every", self.interval * self.step
        start, end = self.period
        return f"{start:.10g} to {end:.10g} s, from {kind} {interval:.10g} s"

    def between(self, first: int, last: int) -> Recording:
        leg = super().between(first, last)
        interval = math.gcd(leg.start, leg.end) if self.mean else self.interval
        return Recording(leg.step, leg.start, leg.end, leg.early, interval, self.mean)


@dataclass(frozen=True)
class Recording(Stretch):
    """The same for one start of SCALE-RM."""

    interval: int
    mean: bool

    @property
    def _extras(self) -> dict[str, int]:
        """The intervals of the time means that are recorded for the diagnostics."""
        fallen = 0 if self.mean else math.gcd(self.start, self.end)
        return {name: steps for name, steps in ((_FALLEN, fallen), (_EARLY, self.early)) if steps}

    def ending(self, namelist: Namelist) -> Namelist:
        """The namelist of a run that stops at the period's end."""
        duration = self.seconds(self.end)
        return namelist.setting("PARAM_TIME", TIME_DURATION=duration, TIME_DURATION_UNIT="SEC")

    def requested_in(self, namelist: Namelist, prefix: str) -> Namelist:
        """The namelist with this as its only history, which is written under `prefix`."""
        namelist = (
            namelist.without("HISTORY_ITEM", "PARAM_FILE_HISTORY", "PARAM_FILE_HISTORY_CARTESC")
            .setting(
                "PARAM_FILE_HISTORY",
                FILE_HISTORY_DEFAULT_BASENAME=prefix + BASENAME,
                FILE_HISTORY_AGGREGATE=False,
                FILE_HISTORY_DEFAULT_TINTERVAL=self.seconds(self.interval),
                FILE_HISTORY_DEFAULT_TAVERAGE=self.mean,  # 5.5 prefers TSTATS_OP, but takes both
                FILE_HISTORY_DEFAULT_DATATYPE="REAL8",
                FILE_HISTORY_OUTPUT_STEP0=not self.mean,
            )
            .setting("HISTORY_ITEM", NAME=_FLUX)
        )
        for name, steps in self._extras.items():
            namelist = namelist.adding(
                "HISTORY_ITEM",
                NAME=_FLUX,
                OUTNAME=name,
                TINTERVAL=self.seconds(steps),
                TAVERAGE=True,
            )
        return namelist

    def added_to(self, namelist: Namelist) -> Namelist:
        """The user's namelist, whose history now holds time means in double precision too."""
        name = _FLUX if self.mean else _FALLEN
        defaults = _with_defaults(Group("HISTORY_ITEM"), namelist)
        interval = round(seconds(defaults, "TINTERVAL", "TUNIT") / self.step)
        others = tuple(g for g in namelist.groups if _label(g) != name)
        # Only 5.5 knows this key, and it aborts if a default minimum or maximum meets TAVERAGE.
        statistic = {"TSTATS_OP": "mean"} if defaults.find("TSTATS_OP") else {}
        return Namelist(others).adding(
            "HISTORY_ITEM",
            NAME=_FLUX,
            OUTNAME=name,
            BASENAME=defaults.get("BASENAME", "") or BASENAME,
            TINTERVAL=self.seconds(math.gcd(max(interval, 0), self.start, self.end)),
            TUNIT="SEC",
            TAVERAGE=True,
            DATATYPE="REAL8",
            **statistic,
        )

    def seconds(self, steps: int) -> float:
        """SCALE-RM divides by the step and rounds down, so this must not fall short of it."""
        time = steps * self.step
        return time if time / self.step >= steps else math.nextafter(time, math.inf)

    def accumulated(self, history: TileSet) -> tuple[Array, dict[str, Array]]:
        """A finished run's rainfall over the period, and its diagnostics: (y, x), in mm."""
        try:
            extras = {name: n for name, n in self._extras.items() if name in history.variables()}
            flux = dict(zip((_FLUX, *extras), history.read(_FLUX, *extras), strict=True))
        except InputError as error:
            raise RunFailed(f"SCALE-RM left no usable history: {error}") from None
        _check(flux[_FLUX], self.end // self.interval + (not self.mean))
        for name, steps in extras.items():
            flux[name] = flux[name][-(self.end // steps) :]  # beside snapshots, time 0 has a record
            _check(flux[name], self.end // steps)

        def total(means: Array, interval: int, start: int = 0) -> Array:
            return means[start // interval :].sum(axis=0) * (interval * self.step)

        means = flux[_FLUX] if self.mean else (flux[_FLUX][:-1] + flux[_FLUX][1:]) / 2
        rain, diagnostics = total(means, self.interval, self.start), {}
        if self.start:
            diagnostics[EARLIER] = total(means[: self.start // self.interval], self.interval)
        fallen = (means, self.interval) if self.mean else None
        if _FALLEN in extras:
            fallen = flux[_FALLEN], extras[_FALLEN]
            diagnostics[FALLEN] = total(*fallen, self.start)
        if fallen and (_EARLY in extras or not self.early):
            early = total(flux[_EARLY][:1], self.early) if self.early else 0
            diagnostics[LATE] = np.maximum(total(*fallen) - early, 0)
        return rain, diagnostics


def _check(flux: Array, records: int) -> None:
    if len(flux) != records:
        raise RunFailed(f"SCALE-RM's history is cut short: {len(flux)} of {records} records")
    if not (np.abs(flux) < 1e20).all():  # SCALE-RM marks gaps by -9.9999e30
        raise RunFailed(f"SCALE-RM's {_FLUX} is missing or not finite in places")


def _label(group: Group) -> str:
    """The name that a history item is written under."""
    is_item = group.name == "HISTORY_ITEM"
    return group.get("OUTNAME", group.get("NAME", "")).upper() if is_item else ""


def _with_defaults(item: Group, namelist: Namelist) -> Group:
    """A history item, with the file's defaults for the keys that it leaves out."""
    defaults = (
        replace(entry, target=entry.key.removeprefix("FILE_HISTORY_DEFAULT_"))
        for entry in namelist["PARAM_FILE_HISTORY"].assignments
    )
    return Group(item.name, (*defaults, *item.assignments))


def _users_sampling(config: RunConfig, steps: int) -> tuple[int, bool]:
    """The interval and kind of the user's own PREC, or else one exact mean over the run."""
    for group in config.namelist.groups:
        if group.name == "HISTORY_ITEM" and group.get("NAME", "").upper() == _FLUX:
            item = _with_defaults(group, config.namelist)
            interval = round(seconds(item, "TINTERVAL", "TUNIT") / config.step)
            statistic = item.get("TSTATS_OP", "none").lower()
            if 0 < interval <= steps and statistic in ("none", "mean"):
                return interval, statistic == "mean" or item.get("TAVERAGE", False)
    return steps, True
