"""The `[model]` table of a user's Python class."""

from typing import ClassVar, Literal

from pydantic import Field, ValidationInfo, field_validator

from hpc_wxctl.case.outputs import Measuring
from hpc_wxctl.case.section import CasePath, case_folder, check_file_name, expand_variables


class PythonSettings(Measuring):
    """Your own model, as a Python class."""

    implementation: ClassVar[str] = "hpc_wxctl.models.python:PythonModel"

    kind: Literal["python"] = Field(description='`"python"`.')
    object: str = Field(description='The class, as `"model.py:Name"` or `"package.module:Name"`.')
    inputs: tuple[CasePath, ...] = Field(
        (),
        description="Other files that the outputs depend on. A campaign is not resumed once one "
        "of them has changed.",
    )

    @field_validator("object")
    @classmethod
    def _locate(cls, text: str, info: ValidationInfo) -> str:
        source, _, name = expand_variables(text).rpartition(":")
        if not source or not name.isidentifier():
            raise ValueError(f'{text!r} is not of the form "model.py:Name"')
        check_file_name(source)
        return (
            f"{case_folder(info) / source}:{name}" if source.endswith(".py") else f"{source}:{name}"
        )
