"""A whole case: a model, its controls, and the problems to solve."""

from __future__ import annotations

import json
import operator
import pkgutil
from collections import Counter
from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import (
    Field,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.farm import FarmSettings, ProgramSettings
from hpc_wxctl.case.members import MemberSettings
from hpc_wxctl.case.outputs import FINER, Measuring, OutputSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.case.section import (
    CasePath,
    Section,
    check_file_name,
    first_error,
    respell,
    suggestion,
)

# Every kind of model, by the class of its settings. Those name all else that belongs to it.
KINDS: dict[str, type[Measuring]] = {
    kind: pkgutil.resolve_name(f"hpc_wxctl.{settings}")
    for kind, settings in {
        "scale-rm": "case.scale:ScaleSettings",
        "cm1": "models.cm1.settings:Cm1Settings",
        "wrf": "models.wrf.settings:WrfSettings",
        "command": "models.command.settings:CommandSettings",
        "builtin": "case.builtin:BuiltinSettings",
        "python": "case.python:PythonSettings",
    }.items()
}
if TYPE_CHECKING:
    ModelSettings = Measuring
else:
    ModelSettings = Annotated[reduce(operator.or_, KINDS.values()), Field(discriminator="kind")]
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

    until: float | None = Field(
        None,
        gt=0,
        strict=True,
        description="Also run the uncontrolled state and each answer on to this time, in seconds, "
        "to see whether the rain was only put off.",
    )
    variants: tuple[Any, ...] = Field(
        (),
        description="[Other settings](variants.md) to check each answer under. Each is a "
        "namelist, or a table of keys that replace those of `[model]`.",
    )
    storm: bool | None = Field(
        None,
        strict=True,
        description="Whether to make the runs that show [the storm](report.md#the-storm) in the "
        "report. If left out, they are made if `max_runs` has room.",
    )


class Case(Section):
    """The tables of a case file."""

    model: ModelSettings = Field(description="The model and its initial state.")
    controls: tuple[ControlSettings, ...] = Field(min_length=1, description="What may change.")
    outputs: tuple[OutputSettings, ...] = Field((), description="What is measured beside the rain.")
    problems: tuple[ProblemSettings, ...] = Field((), description="The goals, each with a norm.")
    search: SearchSettings | None = Field(None, description="Choose the columns to run.")
    guide: ModelSettings | None = Field(
        None,
        description='The cheap model of `method = "guided"`, with the keys of any `[model]`; by '
        "default the built-in model, from the same state.",
    )
    members: MemberSettings | None = Field(None, description="An ensemble, to plan and check on.")
    jacobian: JacobianSettings | None = Field(None, description="Take the columns from a file.")
    verify: VerifySettings | None = Field(None, description="Further runs of each answer.")
    farm: FarmSettings = Field(
        default_factory=FarmSettings.model_construct, description="Retries, timeout and scratch."
    )
    _variants: dict[str, dict[str, Any]] = PrivateAttr({})  # the keys that each replaces

    @property
    def until(self) -> float | None:
        return self.verify.until if self.verify else None

    @property
    def storm(self) -> bool | None:
        return self.verify.storm if self.verify else None

    def without_storm(self) -> Case:
        verify = (self.verify or VerifySettings.model_construct()).model_copy(
            update={"storm": False}
        )
        return self.model_copy(update={"verify": verify})

    @property
    def variants(self) -> dict[str, ModelSettings]:
        """The `[model]` table of each of `[verify] variants`, and any finer check, by name."""
        model = self.model
        found = {name: model.variant(keys) for name, keys in self._variants.items()}
        if any(output.every for output in self.outputs):
            found[FINER] = model.giving([output.finer() for output in self.outputs])
        return found

    @property
    def cores_per_run(self) -> int:
        return ProgramSettings.of(self.model).ranks

    def final_runs(self, held_out: int) -> int:
        """The runs that follow refinement: the longer ones, the variants', and so many members'."""
        problems, repeats = len(self.problems), bool(self.until) + len(self.variants)
        return repeats * (1 + problems) + held_out * (1 + 2 * problems)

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

    @model_validator(mode="after")
    def _give_outputs(self) -> Case:
        for name, count in Counter(output.name.casefold() for output in self.outputs).items():
            if count > 1:
                raise ValueError(f"{count} outputs are named {name!r}")
        vars(self)["model"] = self.model.giving(self.outputs)
        return self

    @model_validator(mode="after")
    def _read_variants(self, info: ValidationInfo) -> Case:
        """Each is checked as the `[model]` table that it makes."""
        kind = type(self.model)
        own = {key: getattr(self.model, key) for key in self.model.model_fields_set}
        for variant in self.verify.variants if self.verify else ():
            if isinstance(variant, Mapping) and variant:
                table = {respell(key, kind.model_fields): each for key, each in variant.items()}
                name = ", ".join(
                    f"{key} = {json.dumps(each, ensure_ascii=False, default=str)}"
                    for key, each in table.items()
                )
            elif "config" in own:
                table, name = {"config": variant}, str(variant)
            else:
                examples = {"diffusivity": "50", "object": '"b.py:Other"', "folder": '"other"'}
                example = next(f"{k} = {v}" for k, v in examples.items() if k in kind.model_fields)
                raise ValueError(
                    f"[verify] variants: {variant!r} is not a table. This model has no namelist, "
                    f"so give the keys of [model] that differ, as in variants = [{{ {example} }}]"
                )
            try:
                settings = kind.model_validate(own | table, context=info.context)
            except ValidationError as error:
                raise ValueError(f"[verify] variants: {name}: {first_error(error)}") from None
            self._variants[name] = {key: getattr(settings, key) for key in table}
        return self
