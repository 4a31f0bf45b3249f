"""The `[model]` table for WRF."""

from typing import ClassVar, Literal

from pydantic import Field

from hpc_wxctl.models.program.settings import NamelistSettings


class WrfSettings(NamelistSettings):
    """Your own WRF case. Its files are read and never written."""

    implementation: ClassVar[str] = "hpc_wxctl.models.wrf.model:WrfModel"
    group: ClassVar[str] = "TIME_CONTROL"
    program: ClassVar[str] = "wrf.exe"

    kind: Literal["wrf"] = Field(description="Selects [WRF](cm1-and-wrf.md).")
