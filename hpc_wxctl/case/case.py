"""A whole case: a model, its controls, and the problems to solve."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, get_args

from pydantic import Field, field_validator, model_validator

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.farm import FarmSettings
from hpc_wxctl.case.members import MemberSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.case.section import CasePath, Section, check_file_name, respell, suggestion

ModelSettings = Annotated[
    ScaleSettings | BuiltinSettings | PythonSettings, Field(discriminator="kind")
]
KINDS = [
    get_args(kind.model_fields["kind"].annotation)[0]
    for kind in get_args(get_args(ModelSettings)[0])
]
# Each problem gets a folder of its name, beside these and the files with `FILE_SUFFIXES`.
TAKEN_NAMES = {"failures", "figures", "runs", "solves", "wxctl.log"}


class JacobianSettings(Section):
    """A Jacobian that you have already, from an earlier campaign, an adjoint model or MATLAB."""

    file: CasePath = Field(
        description="An HDF5 file with `/jacobian` and `/nominal`, whose columns are those of "
        "this case's controls in order. Then the model runs only to verify."
    )


class VerifySettings(Section):
    """Further checks of each answer."""

    until: float = Field(
        gt=0,
        strict=True,
        description="Also run the uncontrolled state and each answer on to this time, in seconds, "
        "to see whether the rain was only put off.",
    )


class Case(Section):
    """The tables of a case file."""

    model: ModelSettings = Field(description="The model and its initial state.")
    controls: tuple[ControlSettings, ...] = Field(min_length=1, description="What may change.")
    problems: tuple[ProblemSettings, ...] = Field((), description="The goals, each with a norm.")
    search: SearchSettings | None = Field(None, description="Choose the columns to run.")
    guide: ModelSettings | None = Field(
        None,
        description='The cheap model of `method = "guided"`, with the keys of any `[model]`; by '
        "default the built-in model, from the same state.",
    )
    members: MemberSettings | None = Field(None, description="An ensemble, to plan and check on.")
    jacobian: JacobianSettings | None = Field(None, description="Take the columns from a file.")
    verify: VerifySettings | None = Field(None, description="A longer run of each answer.")
    farm: FarmSettings = Field(
        default_factory=FarmSettings.model_construct, description="Retries, timeout and scratch."
    )

    @property
    def cores_per_run(self) -> int:
        return self.model.ranks if self.model.kind == "scale-rm" else 1

    def final_runs(self, held_out: int) -> int:
        """The runs that follow refinement: the longer ones, and the check on so many members."""
        problems = len(self.problems)
        return bool(self.verify) * (1 + problems) + held_out * (1 + 2 * problems)

    @field_validator("model", "guide", mode="before")
    @classmethod
    def _known_kind(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        table = {respell(key, ["kind"]): value for key, value in table.items()}
        if "kind" not in table:
            raise ValueError(f"the key kind is missing from {list(table)}; {suggestion('', KINDS)}")
        kind = respell(table["kind"], KINDS)
        if kind not in KINDS:
            raise ValueError(f"unknown kind {kind!r}; {suggestion(str(kind), KINDS)}")
        return table | {"kind": kind}

    @model_validator(mode="after")
    def _agree(self) -> Case:
        for name, count in Counter(problem.name.casefold() for problem in self.problems).items():
            if count > 1:
                raise ValueError(f"{count} problems are named {name!r}; each needs its own folder")
            if name in TAKEN_NAMES:
                raise ValueError(f"a problem cannot be named {name!r}: the output folder uses it")
        for problem in self.problems:
            check_file_name(problem.name)
        if self.search and self.jacobian:
            raise ValueError("[search] measures columns and [jacobian] supplies them; give one")
        if self.guide and not (self.search and self.search.method == "guided"):
            raise ValueError('[guide] is used only with method = "guided" under [search]')
        if self.search and not self.problems:
            raise ValueError("[search] needs at least one [[problems]] table to search for")
        return self
