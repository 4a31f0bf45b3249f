"""A Jacobian from a fixed number of runs, in place of one run for each cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.errors import InputError
from hpc_wxctl.measure.sensitivity import Sensitivity
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.study.protocols import Runner
from hpc_wxctl.study.refine import Effort
from hpc_wxctl.study.search import ensemble
from hpc_wxctl.study.search.boxes import search_boxes
from hpc_wxctl.study.search.budget import Budget
from hpc_wxctl.study.search.lattice import Estimate, lattice_of

__all__ = ["Estimate", "check", "search"]

NO_PROOF = (
    "A goal that is out of reach of these boxes may be within reach of the cells. A higher "
    "max_runs or a smaller region gives finer boxes."
)


def check(settings: SearchSettings, eligible: Controls, problems: int) -> None:
    """Refuse a search that cannot be made, before any run is spent."""
    for group in eligible.groups:
        lattice_of(group)
    least = 1 + _cost(eligible) * 2 * len(eligible.groups) + problems
    if settings.max_runs < least:
        raise InputError(
            f"[search] max_runs = {settings.max_runs} is too few: the nominal run, two columns for "
            f"each [[controls]] table and one verification for each problem take {least}"
        )


def search(
    settings: SearchSettings,
    eligible: Controls,
    problems: Sequence[Problem],
    efforts: Sequence[Effort],
    runner: Runner,
    width: int,
) -> Estimate:
    """Measure columns for problems posed on the eligible controls, and leave runs to verify them.

    `width` is how many runs keep all the ranks busy. `Estimate.coarsening.restrict` poses a problem
    on the controls that come back.
    """
    check(settings, eligible, len(problems))
    budget = Budget(settings.max_runs, efforts, _cost(eligible), runner)
    if settings.method == "ensemble":
        found = ensemble.estimate(eligible, runner, problems[0].nominal, budget.members())
    else:
        found = search_boxes(eligible, problems, runner, budget, width)
    if len(found.controls) < len(eligible) and not _all_feasible(found, problems):
        return replace(found, notes=(*found.notes, NO_PROOF))
    return found


def _all_feasible(found: Estimate, problems: Sequence[Problem]) -> bool:
    linear = Sensitivity.of(found.matrix)
    return all(linear.solve(found.coarsening.restrict(p)).status == "optimal" for p in problems)


def _cost(eligible: Controls) -> int:
    return 1 + any(group.central for group in eligible.groups)
