"""The `[[controls]]` tables: which changes to the state are allowed, and when."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, model_validator

from hpc_wxctl.case.region import Region
from hpc_wxctl.case.section import CasePath, Section
from hpc_wxctl.core.limits import PULSES

# The first two are the paper's. A step of wind has about the energy of that of heat.
DEFAULT_STEPS = {"RHOT": 0.1, "QV": 0.001, "THETA": 0.1, "U": 0.2, "V": 0.2, "W": 0.2}


def _in_order(times: tuple[float, ...]) -> tuple[float, ...]:
    if len(set(times)) < len(times):
        raise ValueError("a time is given twice")
    return tuple(sorted(time + 0.0 for time in times))


Time = Annotated[float, Field(ge=0, strict=True, allow_inf_nan=False)]
Times = Annotated[tuple[Time, ...], Field(min_length=1), AfterValidator(_in_order)]


class Size(Section):
    """A number of cells along each axis."""

    x: int = Field(1, ge=1, description="Cells along x.")
    y: int = Field(1, ge=1, description="Cells along y.")
    z: int = Field(1, ge=1, description="Cells along z.")


class ControlSettings(Section):
    """One variable that may be changed, where, and by how much."""

    variable: str = Field(
        description="`THETA` in K; `U`, `V` or `W` in m/s; or a variable of the model's own state, "
        "such as `RHOT` or `QV`."
    )
    times: Times | None = Field(
        None,
        description="Seconds of model time, each with a change of its own. Without it, only the "
        "initial state changes.",
    )
    during: tuple[Time, Time] | None = Field(
        None,
        description="[start, end] in seconds, in place of `times`, for one change at [a steady "
        "rate](interventions.md#a-steady-rate).",
    )
    pulses: int = Field(
        10, ge=1, le=PULSES, description="With `during`, how many equal pulses make up that rate."
    )
    step: float | None = Field(
        None,
        description="The [finite-difference step](method.md#choosing-the-step), in the "
        "variable's units. By default 0.1 for `RHOT` and `THETA`, 0.2 for a wind and 0.001 for "
        "`QV`.",
    )
    region: Region = Field(
        default_factory=Region.model_construct,
        description="The cells that may change; by default all.",
    )
    basis: Literal["cells", "blocks", "bumps", "file"] = Field(
        "cells",
        description='Whether the controls are single "cells", '
        '["blocks" or "bumps"](large-domains.md#bases), or patterns from a "file".',
    )
    size: Size | None = Field(None, description="The size of a block, or the spacing of bumps.")
    file: CasePath | None = Field(
        None,
        description="Your own patterns over the whole interior grid, as (pattern, z, y, x) or "
        "(pattern, cell), in netCDF, `.npy` or text.",
    )
    lower: float | None = Field(None, le=0, description="The most negative change to any cell.")
    upper: float | None = Field(None, ge=0, description="The most positive change to any cell.")
    sign: Literal["both", "negative", "positive"] = Field(
        "both", description='"negative" only lowers the variable, and "positive" only raises it.'
    )
    scale: float = Field(
        1.0,
        gt=0,
        description="The norm counts this variable's change times `scale`, so that variables "
        "with different units can be controlled together.",
    )
    central: bool = Field(False, description="Central differences, at two runs for each column.")

    @model_validator(mode="after")
    def _agree(self) -> ControlSettings:
        if self.step == 0:
            raise ValueError("step must not be 0")
        if self.during and self.times:
            raise ValueError("give times or during, not both; another table may give the other")
        if self.during and self.during[0] >= self.during[1]:
            raise ValueError("during must end after it starts; write [start, end]")
        if "pulses" in self.model_fields_set and not self.during:
            raise ValueError("pulses needs during")
        if (self.size is not None) != (self.basis in ("blocks", "bumps")):
            raise ValueError('size and basis = "blocks" or "bumps" must be given together')
        if (self.file is not None) != (self.basis == "file"):
            raise ValueError('file and basis = "file" must be given together')
        if self.bounds == (0, 0):
            raise ValueError(f"lower, upper and sign leave {self.variable} no room to change")
        return self

    @property
    def starts(self) -> tuple[float, ...]:
        """When each of its changes is made, or begins."""
        return self.during[:1] if self.during else self.times or (0.0,)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest change to a cell."""
        lower = -float("inf") if self.lower is None else self.lower
        upper = float("inf") if self.upper is None else self.upper
        return 0.0 if self.sign == "positive" else lower, 0.0 if self.sign == "negative" else upper
