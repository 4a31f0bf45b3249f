"""The `[model]` table for CM1."""

from typing import ClassVar, Literal

from pydantic import Field

from hpc_wxctl.models.program.settings import NamelistSettings


class Cm1Settings(NamelistSettings):
    """Your own CM1 case. Its files are read and never written."""

    implementation: ClassVar[str] = "hpc_wxctl.models.cm1.model:Cm1Model"
    group: ClassVar[str] = "PARAM0"
    program: ClassVar[str] = "cm1.exe"

    kind: Literal["cm1"] = Field(description="Selects [CM1](cm1-and-wrf.md).")
