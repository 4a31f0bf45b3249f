"""`[[outputs]]`: what a run measures beside the rain of its period."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeVar

from pydantic import Field, PrivateAttr, field_validator, model_validator

from hpc_wxctl.case.section import Section, Span, respell
from hpc_wxctl.core import wording
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import RAIN
from hpc_wxctl.core.outputs import SAME_TIME, UNITS, Output

Settings = TypeVar("Settings", bound="Measuring")

SAMPLES = 60  # in a run of a model that does not state its step
FINER = "finer samples"  # the variant that checks what `every` leaves out
NOUNS = {"W": "vertical wind", "WIND": "wind speed", "T": "temperature", "PRES": "pressure"}
TAKES = {"max": "highest", "min": "lowest", "mean": "mean", "last": "last"}


class OutputSettings(Section):
    """Another quantity for goals to limit, with a value at each surface cell."""

    name: str = Field(description="The name that a problem's `output` refers to.")
    variable: str = Field(
        description='`"rain"`; `"W"`, `"WIND"` (horizontal speed), `"THETA"`, `"T"` or `"PRES"`; '
        "or [another field](outputs.md#variables) of the model."
    )
    window: Span | None = Field(
        None,
        description="[start, end] in seconds. By default the model's period for rain, and the "
        "whole run for a field.",
    )
    wettest: float | None = Field(
        None, gt=0, description="The rain in any stretch of this many seconds within the window."
    )
    height: Span | None = Field(
        None,
        description="[low, high] above the ground, in metres; by default all levels. If no level "
        "lies within it, the nearest is taken.",
    )
    take: Literal["max", "min", "mean", "last"] = Field(
        "max",
        description='What is taken of a field over those heights and times: "max", "min" or '
        '"mean". "last" is the mean over the heights at the window\'s end.',
    )
    every: float | None = Field(
        None,
        gt=0,
        description="Seconds between [samples](outputs.md#sampling); by default one model step.",
    )
    units: str | None = Field(
        None, description="The units to show in the report, if the model gives none."
    )

    def on(self, period: tuple[float, float] | None, step: float | None, units: str = "") -> Output:
        """For a model with this period of rain and this step, as far as it has them."""
        if not period and self.is_timed:
            raise InputError(
                f"output {self.name!r}: window, wettest and every need a model with a duration in "
                "seconds, and a method advance(state, start, end)"
            )
        first, last = period or (0.0, 1.0)
        first = first if self.variable == RAIN else 0.0
        start, end = window = self.window or (first, last)
        if start < first - SAME_TIME or end > last + SAME_TIME:
            raise InputError(
                f"output {self.name!r}: window = [{start:g}, {end:g}] reaches beyond the model's "
                f"{first:g} to {last:g} s; widen the window or duration of [model]"
            )
        if (self.wettest or 0) > end - start + SAME_TIME:
            raise InputError(
                f"output {self.name!r}: wettest = {self.wettest:g} is longer than its window, "
                f"{start:g} to {end:g} s"
            )
        every = self.every or step or last / SAMPLES
        every = max(math.floor(every / step + SAME_TIME), 1) * step if step else every
        coarse = period and self.has_gaps and every != step
        return Output(
            *(self.name, self.variable, self.take, self.height, window, self.wettest, every),
            units=self.units or units or UNITS.get(self.variable, "1"),
            meaning=self._meaning(period and window),
            sampling=f"samples every {every:g} s" if coarse else "",
            open_ended=not self.window,
        )

    def finer(self) -> OutputSettings:
        return self.model_copy(update={"every": self.every and self.every / 10})

    @property
    def is_timed(self) -> bool:
        """Whether it names any time."""
        return bool(self.window or self.wettest or self.every)

    @property
    def has_gaps(self) -> bool:
        """Whether it depends on how often it is sampled."""
        return bool(self.wettest) if self.variable == RAIN else self.take != "last"

    def _meaning(self, window: tuple[float, float] | None) -> str:
        when = wording.period(window)
        if self.variable == RAIN:
            return (
                f"wettest {wording.moment(self.wettest)} {when}" if self.wettest else f"rain {when}"
            )
        what = NOUNS.get(self.variable, self.variable)
        if self.height:
            what += (
                " at {:,g} to {:,g} m".format(*self.height)
                if self.height[1]
                else " on the lowest level"
            )
        if not window:
            return f"{TAKES[self.take]} {what}" if self.height else what
        if self.take == "last":
            return f"{what} after {wording.moment(window[1])}"
        return f"{TAKES[self.take]} {what} {when}"

    @field_validator("name")
    @classmethod
    def _is_a_name(cls, name: str) -> str:
        if not re.fullmatch(r"\w([\w .-]{0,58}\w)?", name):
            raise ValueError("it takes up to 60 letters and digits, with _, -, . or spaces between")
        if name.casefold() == RAIN:
            raise ValueError(f"every case has an output {RAIN!r} already; choose another name")
        return name

    @field_validator("variable")
    @classmethod
    def _spelt(cls, variable: str) -> str:
        return respell(variable, [RAIN])

    @model_validator(mode="after")
    def _has_no_idle_key(self) -> OutputSettings:
        if self.variable == RAIN:
            for key in sorted({"height", "take", "units"} & self.model_fields_set):
                raise ValueError(f"{key} is for a field; rain takes window and wettest")
        elif self.wettest:
            raise ValueError(f'wettest needs variable = "{RAIN}"')
        if self.every and not self.has_gaps:
            raise ValueError("every has no effect here, since this output needs no samples between")
        if self.window and not 0 <= self.window[0] < self.window[1]:
            raise ValueError("window must start at 0 or later, and end after that")
        return self


class Measuring(Section):
    """A `[model]` table. A model is made from it alone, so it carries the case's outputs too."""

    implementation: ClassVar[str]  # the model's class, as "module:Name"
    mirror: ClassVar[str] = ""  # likewise, any function that gives its default guide
    _outputs: tuple[OutputSettings, ...] = PrivateAttr(())
    _variant_of: Path | None = PrivateAttr(None)

    @property
    def variant_of(self) -> Path | None:
        """For a variant, the case's own `config`, whose input files it may share."""
        return self._variant_of

    def variant(self: Settings, keys: dict[str, Any]) -> Settings:
        """These settings with some keys replaced."""
        settings = self.model_copy(update=keys)
        settings._variant_of = getattr(self, "config", None)
        return settings

    @property
    def outputs(self) -> tuple[OutputSettings, ...]:
        return self._outputs

    def giving(self: Settings, outputs: Sequence[OutputSettings]) -> Settings:
        """The same model, with these outputs beside its rain."""
        settings = self.model_copy()
        settings._outputs = tuple(outputs)
        return settings

    def output_keys(self) -> dict[str, str]:
        """Their part of the model's fingerprint."""
        idle = {"name", "units"}
        return {
            f"outputs[{n}]": each.model_dump_json(exclude=idle, exclude_defaults=True)
            for n, each in enumerate(self._outputs, 1)
        }
