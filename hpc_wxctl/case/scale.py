"""The [model] table for SCALE-RM."""

import os
import re
import shutil
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from hpc_wxctl.case.section import Area, CasePath, Section, Span, case_folder, expand_variables

PLACEHOLDER = re.compile(r"\{(\w+)\}")
PLACEHOLDERS = ("ranks", "host", "cpus")
LAUNCHERS = {
    "mpiexec": ("mpiexec", "-n", "{ranks}"),
    "srun": (
        *("srun", "--overlap", "--nodes=1", "--nodelist={host}", "--ntasks={ranks}"),
        *("--kill-on-bad-exit", "--cpu-bind=none", "taskset", "--cpu-list", "{cpus}"),
    ),
}


def _locate_program(program: object, info: ValidationInfo) -> Path:
    """A bare name is looked for beside the case file and then on PATH; else it stays bare."""
    if not isinstance(program, str | Path) or not str(program) or "\0" in str(program):
        raise ValueError("a program must be a name or path in quotes")
    written = expand_variables(program) if isinstance(program, str) else str(program)
    beside = (case_folder(info) / os.path.expanduser(written)).absolute()  # noqa: PTH111
    if "/" in written or beside.is_file():
        return beside
    found = shutil.which(written)
    return Path(found).absolute() if found else Path(written)


class ScaleSettings(Section):
    """Your own SCALE-RM case. Its files are read and never written."""

    kind: Literal["scale-rm"] = Field("scale-rm", description="Selects SCALE-RM.")
    executable: Annotated[Path, BeforeValidator(_locate_program)] = Field(
        description='The `scale-rm` program: a path, "${VARIABLE}" or a name on PATH.'
    )
    config: CasePath = Field(
        description="Your `run.conf`, unchanged. Paths in it are relative to its own folder."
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
        Area(x=None, y=None),
        description="The surface cells whose rainfall is the outputs; by default all of them.",
    )
    coarsen: int = Field(
        1, ge=1, strict=True, description="Average the outputs over blocks this many cells wide."
    )
    ranks: int = Field(
        1,
        ge=1,
        strict=True,
        description="MPI ranks in each run, all on one node, whatever the tiling of your files. "
        "One gives the most runs per core.",
    )
    launcher: tuple[str, ...] | None = Field(
        None,
        description='What starts a run: "mpiexec", "srun", or your own command as a list of '
        "words, in which {ranks}, {host} and {cpus} are filled in. By default none for one rank, "
        'and "mpiexec" for more.',
    )

    @field_validator("launcher", mode="before")
    @classmethod
    def _command(cls, launcher: object, info: ValidationInfo) -> object:
        if launcher is None:
            return None
        words = LAUNCHERS.get(launcher) if isinstance(launcher, str) else launcher
        if not (isinstance(words, list | tuple) and words) or not all(
            isinstance(word, str) and "\0" not in word for word in words
        ):
            raise ValueError(
                'write "mpiexec", "srun" or a list of words, such as ["mpirun", "-np", "{ranks}"]'
            )
        program, *options = words
        options = [expand_variables(word) for word in options]
        for name in PLACEHOLDER.findall(" ".join(options)):
            if name not in PLACEHOLDERS:
                raise ValueError(f"{{{name}}} is not one of {{ranks}}, {{host}} and {{cpus}}")
        return (str(_locate_program(program, info)), *options)
