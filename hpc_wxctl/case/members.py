"""The `[members]` table: the ensemble that an answer is planned on and checked on."""

from __future__ import annotations

from pydantic import Field, PositiveFloat, field_validator, model_validator

from hpc_wxctl.case.section import CasePath, Section
from hpc_wxctl.core.limits import MEMBERS


class Lengths(Section):
    """The standard deviations of the Gaussian that smooths the noise, in metres."""

    x: float = Field(1500.0, ge=0, description="Along x.")
    y: float = Field(1500.0, ge=0, description="Along y.")
    z: float = Field(600.0, ge=0, description="Along z.")


class MemberSettings(Section):
    """States that the atmosphere may be in. The unperturbed state is not one of them."""

    count: int | None = Field(
        None,
        ge=0,
        le=MEMBERS,
        description="Members to plan with: by default 8 if they are drawn, and otherwise all that "
        "are not held out. 0 checks an ordinary answer.",
    )
    hold_out: int = Field(
        16, ge=0, le=MEMBERS, description="How many members are kept for the check alone."
    )
    configs: CasePath | None = Field(
        None,
        description='Your own members\' namelists, such as `"ens/*/run.conf"`, in sorted order. '
        "For a command, their state files.",
    )
    spread: dict[str, PositiveFloat] | None = Field(
        None,
        min_length=1,
        description="Draw members, with this standard deviation of each variable about the initial "
        "state. It is `{ THETA = 0.3 }` unless `configs` or a Python model gives the members.",
    )
    length: Lengths | None = Field(None, description="The length scales of the drawn noise.")
    seed: int = Field(0, ge=0, description="The seed of the drawn members.")

    @field_validator("spread", mode="before")
    @classmethod
    def _names_variables(cls, spread: object) -> object:
        if isinstance(spread, int | float):
            raise ValueError("name its variable, as in { THETA = 0.3 }")
        if isinstance(spread, dict) and any(isinstance(each, bool) for each in spread.values()):
            raise ValueError("a standard deviation is a number, not true or false")
        return spread

    @model_validator(mode="after")
    def _has_one_source(self) -> MemberSettings:
        if self.configs and (self.spread or self.length):
            key = "spread" if self.spread else "length"
            raise ValueError(f"configs gives your own members and {key} draws them; give one")
        return self
