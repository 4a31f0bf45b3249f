"""How runs are started, retried, timed and housed: `[farm]`, and a program's keys in `[model]`."""

import os
import re
import shutil
from pathlib import Path

from pydantic import Field, ValidationInfo, field_validator

from hpc_wxctl.case.outputs import Measuring
from hpc_wxctl.case.section import CasePath, Section, case_folder, expand_variables

PLACEHOLDER = re.compile(r"\{(\w+)\}")
PLACEHOLDERS = ("ranks", "host", "cpus", "nodes", "hosts", "hostfile")
LAUNCHERS = {
    "mpiexec": ("mpiexec", "-n", "{ranks}"),
    "srun": (
        *("srun", "--overlap", "--nodes={nodes}", "--nodelist={hosts}", "--ntasks={ranks}"),
        *("--kill-on-bad-exit", "--cpu-bind=none", "taskset", "--cpu-list", "{cpus}"),
    ),
}


def locate_program(program: object, info: ValidationInfo) -> Path:
    """A bare name is looked for beside the case file and then on PATH; else it stays bare."""
    if not isinstance(program, str | Path) or not str(program) or "\0" in str(program):
        raise ValueError("a program must be a name or path in quotes")
    written = expand_variables(program) if isinstance(program, str) else str(program)
    beside = (case_folder(info) / os.path.expanduser(written)).absolute()  # noqa: PTH111
    if "/" in written or beside.is_file():
        return beside
    found = shutil.which(written)
    return Path(found).absolute() if found else Path(written)


class LaunchSettings(Measuring):
    """The keys of a model that is an MPI program. They may change from one resume to the next."""

    ranks: int = Field(
        1,
        ge=1,
        strict=True,
        description="MPI ranks in [each run](clusters.md#runs-of-several-ranks).",
    )
    launcher: tuple[str, ...] | None = Field(
        None,
        description='What starts a run: "mpiexec", "srun", or your own command as a list of '
        "words, in which {ranks}, {host}, {cpus}, {nodes}, {hosts} and {hostfile} are filled in. "
        'By default none for one rank, and "mpiexec" for more.',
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
                raise ValueError(f"{{{name}}} is not one of {{{'}, {'.join(PLACEHOLDERS)}}}")
        return (str(locate_program(program, info)), *options)


class ProgramSettings(LaunchSettings):
    """The same for a program that can also make several runs in one job."""

    bulk: int = Field(
        1,
        ge=1,
        strict=True,
        description="Start this many runs at once, as one [bulk job](clusters.md#bulk-mode).",
    )

    @staticmethod
    def of(model: Section) -> "ProgramSettings":
        """The model's own keys, and the defaults of those that it lacks."""
        own = {k: getattr(model, k) for k in ProgramSettings.model_fields if hasattr(model, k)}
        return ProgramSettings.model_construct(**own)


class FarmSettings(Section):
    """How model runs are carried out. These keys may change from one resume to the next."""

    retries: int = Field(2, ge=0, description="How often a failed run is tried again.")
    timeout: float | None = Field(
        None,
        gt=0,
        description="Seconds after which a run counts as hung. By default the nominal run has no "
        "limit, and the others 20 times its time plus a minute.",
    )
    skip_failed: bool = Field(
        False,
        description="Leave out the controls whose runs kept failing, instead of stopping with an "
        "error.",
    )
    scratch: CasePath | None = Field(
        None,
        description="Where runs keep their files; best on a disk of the node. Default: `$TMPDIR`.",
    )
    shared_scratch: CasePath | None = Field(
        None,
        description="The same for runs that span nodes, and for bulk jobs: a folder that all "
        "nodes see. Default: the working folder.",
    )
