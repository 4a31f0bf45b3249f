"""The `[search]` table: a fixed number of model runs in place of one for each cell."""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.section import Section
from hpc_wxctl.core.errors import InputError


class SearchSettings(Section):
    """Let the optimiser choose which runs to make."""

    max_runs: int = Field(
        ge=4,
        description="The most model runs that the case may spend, including verification; at "
        "least 4. `wxctl check`, `wxctl probe` and `storm = true` may go beyond it.",
    )
    method: Literal["boxes", "ensemble", "adjoint", "guided"] = Field(
        "boxes",
        description='"guided", "adjoint", "boxes" or "ensemble". See [how to '
        "choose](large-domains.md).",
    )

    @property
    def purposes(self) -> tuple[str, ...]:
        """What the history calls the runs that this method makes.

        A `check` tests the adjoint, and a `placebo` is a guide's direction, displaced.
        """
        others = {"adjoint": ("check",), "guided": ("placebo", "boxes")}
        return self.method, *others.get(self.method, ())

    def check(self, tables: Sequence[ControlSettings], problems: int) -> None:
        """Refuse a search that cannot be made."""
        if self.max_runs < (least := fewest_runs(tables, problems)):
            raise InputError(
                f"[search] max_runs = {self.max_runs} is too few: the nominal run, two columns for "
                f"each [[controls]] table and one verification for each problem take {least}"
            )


def fewest_runs(tables: Sequence[ControlSettings], problems: int) -> int:
    """The nominal run, two columns for each table and time, and one trial of each problem."""
    groups = sum(len(table.starts) for table in tables)
    return 1 + 2 * groups * (1 + any(table.central for table in tables)) + problems
