"""The `[model]` table for any program that reads and writes netCDF."""

from pathlib import Path, PurePath
from typing import ClassVar, Literal

from pydantic import Field, field_validator

from hpc_wxctl.case.section import CasePath, check_file_name, expand_variables
from hpc_wxctl.models.program.settings import RainSettings


class CommandSettings(RainSettings):
    """Any program that reads and writes netCDF. Its folder is read and never written."""

    implementation: ClassVar[str] = "hpc_wxctl.models.command.model:CommandModel"

    kind: Literal["command"] = Field(description="Selects [your own program](command.md).")
    command: tuple[str, ...] = Field(
        min_length=1,
        description="The program and its arguments, as a list of words that no shell reads. It is "
        'run in a private copy of `folder`. Only the program may hold a "${VARIABLE}".',
    )
    folder: CasePath = Field(description="The folder in which you run it by hand.")
    state: Path = Field(
        description="The netCDF file in that folder from which it starts. Its variables are the "
        "controls."
    )
    result: Path = Field(description="The netCDF file that it writes there.")
    rain: str = Field(description="The variable of `result` that holds the accumulated rain.")
    success: str | None = Field(
        None, min_length=1, description="Text that it prints only when it has run to its end."
    )

    @field_validator("command", mode="before")
    @classmethod
    def _is_a_list(cls, words: object) -> object:
        if isinstance(words, str):
            raise ValueError('write a list of words, such as ["./model", "-q"]; no shell reads it')
        return words

    @field_validator("command")
    @classmethod
    def _can_be_run(cls, words: tuple[str, ...]) -> tuple[str, ...]:
        if any("\0" in word for word in words):
            raise ValueError("a word cannot hold a NUL character")
        check_file_name(" ".join(words))
        return expand_variables(words[0]), *words[1:]

    @field_validator("state", "result")
    @classmethod
    def _lies_within(cls, path: Path) -> Path:
        if path.is_absolute() or ".." in path.parts or path == PurePath() or "\0" in str(path):
            raise ValueError("name a file within folder, by its path from there")
        check_file_name(str(path))
        return path
