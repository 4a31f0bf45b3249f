"""Answers as xarray datasets and figures, whether read from a folder or just solved."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hpc_wxctl import outcome as stored
from hpc_wxctl.core.errors import Infeasible, InputError
from hpc_wxctl.core.grid import Array
from hpc_wxctl.outcome.effects import case_warnings, warnings
from hpc_wxctl.outcome.evidence import Evidence
from hpc_wxctl.store.netcdf import (
    Contents,
    gridded,
    members_contents,
    perturbation_contents,
    rainfall_contents,
    variants_contents,
)
from hpc_wxctl.store.results import read_outcome, summarise, summarise_answer
from hpc_wxctl.store.tables import sites_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """One problem's answer. If its goal is infeasible, its values raise `Infeasible`."""

    _outcome: stored.Outcome
    _answer: stored.Answer
    _controls: Array | None = None
    _nearest: bool = False

    @property
    def status(self) -> str:
        """One of "solved" (not verified), "verified", "infeasible" and "failed"."""
        return self._answer.status

    @property
    def summary(self) -> dict[str, Any]:
        """The problem's entry in summary.json, with its `effort`, `effects` and `warnings`."""
        return summarise_answer(self._outcome, self._answer)

    @property
    def nearest(self) -> Answer:
        """The answer to the nearest goal that can be met, which is this one if it is feasible."""
        return replace(self, _nearest=True)

    @property
    def norm(self) -> float:
        """The size of the change, in the norm that was minimised."""
        return float(self._usable().norm)

    @property
    def predicted_miss(self) -> float:
        """On the linear model: 0 is the goal met, and 1 no better than doing nothing."""
        return float(self._usable().predicted_miss)

    @property
    def verified_miss(self) -> float | None:
        """The same on the nonlinear model, if that was run; on any planned members together."""
        return self._usable().verified_miss

    @property
    def perturbation(self) -> xr.Dataset:
        """Each controlled variable's increment as (z, y, x), or with times (time, z, y, x)."""
        return _dataset(perturbation_contents(self._outcome, self._usable()))

    @property
    def rainfall(self) -> xr.Dataset:
        """The outputs as (y, x): `nominal`, `predicted`, any `verified`, `lower` and `upper`."""
        return _dataset(rainfall_contents(self._outcome, self._usable()))

    @property
    def sites(self) -> xr.Dataset:
        """The columns of sites.csv along `action`, which is empty unless the sites are few."""
        columns, rows = sites_table(self._outcome, self._usable())
        values = np.array(rows, dtype=float).reshape(-1, len(columns)).T
        table = xr.Dataset({name: ("action", v) for name, v in zip(columns, values, strict=True)})
        return table.assign(site=table.site.astype(int), cells=table.cells.astype(int))

    @property
    def held_out(self) -> xr.Dataset | None:
        """The check along `member`, with each one's outputs, misses and cuts; None if unchecked."""
        return self._members(self._usable().held_out)

    @property
    def planned(self) -> xr.Dataset | None:
        """Likewise for any members that it was planned on, which have no placebo."""
        return self._members(self._usable().planned)

    @property
    def variants(self) -> xr.Dataset | None:
        """Along `variant`, the outputs, `cut` and the share that `survives`; None without any."""
        answer = self._usable()
        return _dataset(variants_contents(self._outcome, answer)) if answer.variants else None

    @property
    def controls(self) -> Array:
        """ΔX with one value for each column of S, for an answer from `Jacobian.solve`."""
        self._usable()
        if self._controls is None:
            raise InputError("a stored answer has its change on the grid only; see `perturbation`")
        return self._controls.copy()

    def __repr__(self) -> str:
        answer = self._answer
        figures = {"norm": answer.norm, "predicted miss": answer.predicted_miss}
        figures |= {} if answer.verified_miss is None else {"verified miss": answer.verified_miss}
        said = [f"{name} {value:.4g}" for name, value in figures.items()]
        details = ", ".join(answer.notes if answer.status == "infeasible" else said)
        if check := answer.held_out:
            details += f", met on {check.met.sum()} of {len(check.names)} {check.kind} members"
        details += _warned(warnings(self._outcome, answer))
        return (
            f"<Answer {answer.name!r}: {answer.goal}, {answer.norm_name}, {self.status}; {details}>"
        )

    def _members(self, evidence: Evidence | None) -> xr.Dataset | None:
        if evidence is None:
            return None
        return _dataset(members_contents(self._outcome, self._answer, evidence))

    def _usable(self) -> stored.Answer:
        if self.status == "infeasible" and not self._nearest:
            conflict = "; ".join(self._answer.notes)
            raise Infeasible(f"{self._answer.name}: {conflict} (`.nearest` has the nearest answer)")
        return self._answer


class Results(Mapping[str, Answer]):
    """A case's answers, by their problems' names."""

    def __init__(self, outcome: stored.Outcome) -> None:
        self._outcome = outcome
        self._answers = {answer.name: Answer(outcome, answer) for answer in outcome.answers}

    def __getitem__(self, name: str) -> Answer:
        if name not in self._answers:
            raise KeyError(f"no problem is called {name!r}; there are {list(self)}")
        return self._answers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._answers)

    def __len__(self) -> int:
        return len(self._answers)

    def __repr__(self) -> str:
        heading = f"<Results of {self._outcome.model}{_warned(case_warnings(self._outcome))}>"
        return "\n  ".join([heading, *map(repr, self.values())])

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return summarise(self._outcome)

    @property
    def sensitivity(self) -> xr.Dataset:
        """‖∂Y/∂X‖₂ of each cell, laid out as a perturbation is; NaN where it was not measured."""
        outcome = self._outcome
        variables = gridded(
            outcome,
            outcome.sensitivity,
            "sensitivity to",
            lambda own: f"({outcome.surface.units})/({own})",
        )
        return _dataset(Contents(variables, {"source": outcome.model}))


def open_results(folder: str | os.PathLike[str]) -> Results:
    """The results in the output folder of `wxctl run`."""
    return Results(read_outcome(Path(folder).expanduser()))


def plot(answer: Answer, *others: Answer) -> Figure:
    """The report's figure for up to three answers to one goal: changes and rainfall."""
    from hpc_wxctl.report.figures import goals_of  # matplotlib takes half a second to load
    from hpc_wxctl.report.rainfall import goal_figure
    from hpc_wxctl.report.sheet import house_style

    if not all(isinstance(each, Answer) for each in (answer, *others)):
        raise InputError('plot takes answers, as in plot(results["name"])')
    if any(_grids(other._outcome) != _grids(answer._outcome) for other in others):
        raise InputError("answers on different grids or times cannot share a figure")
    outcome = replace(answer._outcome, answers=tuple(each._answer for each in (answer, *others)))
    if len(goals_of(outcome)) > 1:
        raise InputError("a figure takes up to three answers, all to the same goal")
    with house_style():
        return goal_figure(outcome, outcome.answers)


def _warned(lines: list[str]) -> str:
    return "".join(f"\n    warning: {line}" for line in lines)


def _grids(outcome: stored.Outcome) -> object:
    shapes = {name: field.values.shape for name, field in outcome.fields.items()}
    return outcome.surface.shape, outcome.times, shapes


def _dataset(contents: Contents) -> xr.Dataset:
    """A copy, so that what a user does to it changes no later answer."""
    variables = {
        name: (dimensions, np.array(values), dict(attributes))
        for name, (dimensions, values, attributes) in contents.variables.items()
    }
    located = {
        name for *_, about in variables.values() for name in about.pop("coordinates", "").split()
    }
    return xr.Dataset(variables, attrs=contents.attributes).set_coords(sorted(located))
