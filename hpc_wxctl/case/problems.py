"""`[[problems]]`: a goal for the outputs, and the norm in which the change is to be smallest."""

from __future__ import annotations

import math
import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)
from scipy import sparse

from hpc_wxctl.case.controls import Times
from hpc_wxctl.case.region import Footprint
from hpc_wxctl.case.section import CasePath, Section
from hpc_wxctl.core.grid import RAIN
from hpc_wxctl.core.limits import NAME_BYTES
from hpc_wxctl.inputs.fields import as_field

GOAL_KEYS = (
    "reference", "cap", "cap_mm", "floor", "floor_mm", "wetter_mm",
    "total_cap", "total_floor", "mean_cap_mm", "mean_floor_mm", "at_most", "at_least",
)  # fmt: skip
FILE_SUFFIXES = (".h5", ".html", ".json", ".nc")  # of the files beside the problems' folders


def _array_or_path(value: object, path: ValidatorFunctionWrapHandler) -> object:
    if sparse.issparse(value):
        return value
    if not isinstance(value, list | tuple) and not hasattr(value, "__array__"):
        return path(value)
    try:
        return as_field(value)
    except (TypeError, ValueError):
        raise ValueError("an array must hold numbers, in rows of equal length") from None


def _fraction_or_field(value: object, field: ValidatorFunctionWrapHandler) -> object:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        return field(value)
    if not 0 <= value < math.inf:
        raise ValueError("a fraction must be 0 or more")
    return float(value)


Values = Annotated[CasePath, WrapValidator(_array_or_path)]  # a file, or the array itself
Reference = Annotated[Values, WrapValidator(_fraction_or_field)]


def _amount(description: str, **limits: Any) -> Any:
    return Field(None, description=description, strict=True, **limits)


class Constraint(Section):
    """What some outputs are to meet. All the keys given must hold together."""

    output: str = Field(RAIN, description="The rain, or the name of one of the `[[outputs]]`.")
    reference: Reference | None = Field(
        None,
        description="Outputs to match: a fraction of the uncontrolled ones, or a file or array.",
    )
    reference_variable: str | None = Field(None, description="Its netCDF variable or CSV column.")
    band: float | None = _amount("How far an output may lie from the reference, in mm.", ge=0)
    cap: float | None = _amount("No output above this fraction of the uncontrolled peak.", ge=0)
    cap_mm: float | None = _amount("No output above this.")
    floor: float | None = _amount(
        "No output below this fraction of its own uncontrolled value.", ge=0
    )
    floor_mm: float | None = _amount("No output below this.")
    wetter_mm: float | None = _amount("No output more than this above its uncontrolled value.")
    total_cap: float | None = _amount(
        "The total is at most this fraction of the uncontrolled total.", ge=0
    )
    total_floor: float | None = _amount(
        "The total is at least this fraction of the uncontrolled total.", ge=0
    )
    mean_cap_mm: float | None = _amount("The mean of the outputs is at most this.")
    mean_floor_mm: float | None = _amount("The mean of the outputs is at least this.")
    at_most: float | None = _amount("No output above this, in its own units.")
    at_least: float | None = _amount("No output below this, in its own units.")
    region: Footprint | None = Field(
        None, description="Where the goals apply. The peak and the total are those of this region."
    )
    mask: Values | None = Field(
        None, description="A file or array that is non-zero where the goals apply."
    )
    mask_variable: str | None = Field(None, description="Its netCDF variable or CSV column.")

    @property
    def goals(self) -> dict[str, Any]:
        """The keys of this table that constrain outputs, with their values."""
        return {key: getattr(self, key) for key in GOAL_KEYS if getattr(self, key) is not None}

    @property
    def words(self) -> str:
        """This table's own goal, such as "cap 0.9 in y 0 to 5000"."""
        said = [_in_words(key, value) for key, value in self.goals.items()]
        if self.band:
            # "0.9 ± 0.05 mm" would read as 0.9 mm.
            if isinstance(self.reference, float) and self.output == RAIN:
                said[0] = f"reference {100 * self.reference:g}% of the uncontrolled rain"
            said[0] += f" ± {self.band:g}{' mm' * (self.output == RAIN)}"
        where = [self.region.words] if self.region and self.region.words else []
        if self.mask is not None:
            where.append(_in_words("mask", self.mask))
        words = " in ".join(filter(None, [", ".join(said), ", ".join(where)]))
        return words if self.output == RAIN else f"{self.output}: {words}"

    @model_validator(mode="after")
    def _has_no_idle_key(self) -> Constraint:
        if self.band is not None and self.reference is None:
            raise ValueError("band needs a reference")
        for key in ("reference", "mask"):
            if getattr(self, f"{key}_variable") and not isinstance(getattr(self, key), Path):
                raise ValueError(f"{key}_variable needs {key} to name a file")
        if not self.goals and (self.region or self.mask is not None):
            raise ValueError("a region or mask needs a goal in the same table, such as cap")
        if not self.goals and self.output != RAIN:
            raise ValueError("output needs a goal in the same table, such as at_most")
        return self


def _in_words(key: str, value: object) -> str:
    name = key.removesuffix("_mm").replace("_", " ")
    if isinstance(value, float):
        return f"{name} {value:g}{' mm' if key.endswith('_mm') else ''}"
    return f"{name} {value.name if isinstance(value, Path) else 'array'}"


class ProblemSettings(Constraint):
    """A set of goals, and the norm to make least."""

    name: str = Field(description="Names the answer, and its folder.")
    constraints: tuple[Constraint, ...] = Field(
        (), description="Further goals, each with its own region or mask."
    )
    norm: str | float = Field("l2", description='"l1", "l2", "linf", any p ≥ 1, or "mix".')
    l2_share: float | None = _amount(
        'The a in norm = "mix", (1 − a)·ℓ1 + a·ℓ2; 0.5 if left out.', gt=0, lt=1
    )
    weights: Literal["volume", "mass", "energy"] | None = Field(
        None,
        description='Weigh each cell in the norm by its "volume", "mass" or '
        '["energy"](interventions.md#effort).',
    )
    sites: int | None = _amount(
        "At most this many cells or blocks change, the same ones at every time; in ℓ1 or ℓ2.", ge=1
    )
    times: Times | None = Field(None, description="Change only at these of the controls' times.")
    across: Literal["all", "mean"] | float = Field(
        "all",
        description='Which [members](members.md#planning) must meet the goal: "all", their '
        '"mean", or a share such as 0.9.',
    )
    margin: float | None = _amount(
        "With `[members]`, aim this far past the goal, as a share of the "
        "uncontrolled violation. If left out, it is [chosen for "
        "you](method.md#planning-on-members).",
        ge=0,
    )
    budget: float | None = _amount("Come as near the goal as a norm of this size allows.", ge=0)
    tolerance: float | None = _amount("Refine until the verified miss is this small.", ge=0)
    max_trials: int | None = _amount(
        "The most trials that refinement may make; 250 if left out. With members, "
        "one trial may take several runs.",
        ge=1,
    )
    A: Values | None = Field(None, description="A·ΔX ≤ b: a file or array, (rows, controls).")
    b: Values | None = Field(None, description="One value for each row of A.")
    A_eq: Values | None = Field(None, description="A_eq·ΔX = b_eq, likewise.")
    b_eq: Values | None = Field(None, description="One value for each row of A_eq.")

    @property
    def tables(self) -> tuple[Constraint, ...]:
        """Every table that holds a goal."""
        return tuple(table for table in (self, *self.constraints) if table.goals)

    @property
    def goal(self) -> str:
        """The goal by its keys, for messages. Stored keys hold this text, so it never changes."""
        words = "; ".join(table.words for table in self.tables) or "own constraints"
        return words if self.budget is None else f"{words}, on a budget of {self.budget:g}"

    @property
    def norm_name(self) -> str:
        """One of "l1", "l2", "linf" and "mix", or p as text."""
        return self.norm if isinstance(self.norm, str) else f"{self.norm:.12g}"

    @property
    def p(self) -> float:
        """The norm's exponent, which is 1 for the mix."""
        return 1.0 if self.norm == "mix" else float(self.norm_name.removeprefix("l"))

    @property
    def share(self) -> float:
        """`across` as the level of a conditional value at risk."""
        return float(self.across == "all") if isinstance(self.across, str) else self.across

    @field_validator("across", mode="before")
    @classmethod
    def _is_across(cls, across: object) -> object:
        if isinstance(across, str) and across.strip().lower() in ("all", "mean"):
            return across.strip().lower()
        if isinstance(across, bool) or not isinstance(across, int | float) or not 0 < across <= 1:
            raise ValueError(f'{across!r} is not "all", "mean" or a share such as 0.9')
        return across

    @field_validator("name")
    @classmethod
    def _can_name_a_folder(cls, name: str) -> str:
        unprintable = any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in name)
        if unprintable or "/" in name or "\\" in name:
            raise ValueError("it names a folder, so it can't hold a slash or a control character")
        if not name.strip() or name.startswith(".") or name.lower().endswith(FILE_SUFFIXES):
            raise ValueError(
                "it names a folder, so it can't be blank, start with a dot "
                f"or end in {', '.join(FILE_SUFFIXES)}"
            )
        if len(name.encode()) > NAME_BYTES:
            raise ValueError(f"it names a folder, so it can't be longer than {NAME_BYTES} bytes")
        return name

    @field_validator("norm", mode="before")
    @classmethod
    def _is_a_norm(cls, norm: object) -> str | float:
        text = str(norm).strip().lower()
        if text == "mix":
            return text
        try:
            p = float(text.removeprefix("l"))
        except ValueError:
            p = math.nan
        if not p >= 1:
            raise ValueError(f'{norm!r} is not "l1", "l2", "linf", "mix" or a number from 1 up')
        return {1.0: "l1", 2.0: "l2", math.inf: "linf"}.get(p, p)

    @model_validator(mode="after")
    def _is_whole(self) -> ProblemSettings:
        for rows, values in (("A", "b"), ("A_eq", "b_eq")):
            if (getattr(self, rows) is None) != (getattr(self, values) is None):
                raise ValueError(f"{rows} and {values} go together")
        own_rows_suffice = self.budget is None and not (self.A is None and self.A_eq is None)
        if not all(table.goals for table in self.constraints) or not (
            self.tables or own_rows_suffice
        ):
            raise ValueError(f"a goal is missing; give one or more of {', '.join(GOAL_KEYS)}")
        if self.l2_share is not None and self.norm != "mix":
            raise ValueError('l2_share needs norm = "mix"')
        if self.sites and self.norm not in ("l1", "l2"):
            raise ValueError('sites needs norm = "l1" or "l2"')
        if self.max_trials is not None and self.tolerance is None:
            raise ValueError("max_trials needs a tolerance")
        return self
