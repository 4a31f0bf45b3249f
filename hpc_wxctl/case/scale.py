"""The [model] table for SCALE-RM."""

from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field

from hpc_wxctl.case.farm import ProgramSettings, locate_program
from hpc_wxctl.case.region import Area
from hpc_wxctl.case.section import CasePath, Span


class ScaleSettings(ProgramSettings):
    """Your own SCALE-RM case. Its files are read and never written."""

    implementation: ClassVar[str] = "hpc_wxctl.models.scale:ScaleModel"
    mirror: ClassVar[str] = "hpc_wxctl.models.scale.mirror:mirror"

    kind: Literal["scale-rm"] = Field("scale-rm", description="Selects SCALE-RM.")
    executable: Annotated[Path, BeforeValidator(locate_program)] = Field(
        description='The `scale-rm` program: a path, "${VARIABLE}" or a name on PATH.'
    )
    config: CasePath = Field(description="Your `run.conf`, or the launcher file of nested domains.")
    output_domain: int | None = Field(
        None,
        ge=1,
        strict=True,
        description="The nested domain whose rainfall is the outputs, counting from 1 at the "
        "outermost. By default the innermost, or the one whose `run.conf` is named.",
    )
    control_domain: int | None = Field(
        None,
        ge=1,
        strict=True,
        description="The nested domain whose initial state changes: by default the same, or else "
        "one outside it.",
    )
    extra_inputs: tuple[CasePath, ...] = Field(
        (),
        description="Files that your own user module opens in the working folder, "
        "under names that `run.conf` does not give.",
    )
    window: Span | None = Field(
        None,
        description="[start, end] of the accumulation, in seconds of model time; by default the "
        "whole run. Runs stop at its end.",
    )
    rainfall: Literal["exact", "history"] = Field(
        "exact",
        description='"exact" is the rain that fell. "history" samples it as the history of your '
        "`run.conf` does, to reproduce the paper.",
    )
    area: Area = Field(
        default_factory=Area.model_construct,
        description="The surface cells whose rainfall is the outputs; by default all of them.",
    )
    coarsen: int = Field(
        1, ge=1, strict=True, description="Average the outputs over blocks this many cells wide."
    )
