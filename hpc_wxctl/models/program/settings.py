"""The keys that the `[model]` tables of programs share."""

from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import BeforeValidator, Field

from hpc_wxctl.case.farm import LaunchSettings, locate_program
from hpc_wxctl.case.region import Area
from hpc_wxctl.case.section import CasePath, Span


class RainSettings(LaunchSettings):
    """Those that choose where the rain counts."""

    area: Area = Field(
        default_factory=Area.model_construct,
        description="The surface cells whose rainfall is the outputs; by default all of them.",
    )
    coarsen: int = Field(
        1, ge=1, strict=True, description="Average the outputs over blocks this many cells wide."
    )

    def rain_keys(self) -> dict[str, str]:
        """Their part of the model's fingerprint, with that of the named outputs."""
        return {"area": self.area.words, "coarsen": str(self.coarsen), **self.output_keys()}


class NamelistSettings(RainSettings):
    """Those of a `NamelistModel`."""

    mirror: ClassVar[str] = "hpc_wxctl.models.program.mirror:mirror"
    group: ClassVar[str]  # of its namelist, by which `wxctl init` knows the model
    program: ClassVar[str]  # the usual name of its executable

    executable: Annotated[Path, BeforeValidator(locate_program)] = Field(
        description='The program: a path, "${VARIABLE}" or a name on PATH.'
    )
    config: CasePath = Field(
        description="Your `namelist.input`, unchanged. The other inputs lie beside it."
    )
    extra_inputs: tuple[CasePath, ...] = Field(
        (), description="Files that your own changes to the model open in the working folder."
    )
    window: Span | None = Field(
        None,
        description="[start, end] of the accumulation, in seconds from the run's start; by default "
        "the whole run. Runs stop at its end.",
    )
