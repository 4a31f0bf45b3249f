"""The `[members]` table: the ensemble that an answer is planned on and checked on."""

from pydantic import Field, PositiveFloat

from hpc_wxctl.case.section import Section


class Lengths(Section):
    """The standard deviations of the Gaussian that smooths the noise, in metres."""

    x: float = Field(1500.0, ge=0, description="Along x.")
    y: float = Field(1500.0, ge=0, description="Along y.")
    z: float = Field(600.0, ge=0, description="Along z.")


class MemberSettings(Section):
    """States that the atmosphere may be in. The unperturbed state is not one of them."""

    count: int = Field(8, ge=0, description="Members to plan with. 0 checks an ordinary answer.")
    hold_out: int = Field(16, ge=0, description="Members that only the final check sees.")
    spread: dict[str, PositiveFloat] = Field(
        {"THETA": 0.3}, description="Each variable's standard deviation about the initial state."
    )
    length: Lengths = Field(default_factory=Lengths, description="The noise's smoothness.")
    seed: int = Field(0, ge=0, description="Another one gives other members.")
