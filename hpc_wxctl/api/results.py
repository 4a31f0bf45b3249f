"""Answers as xarray datasets and figures, whether read from a folder or just solved."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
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
    outputs_contents,
    perturbation_contents,
    rainfall_contents,
    storm_contents,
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
    _folder: str = ""  # of its campaign, if it was read from one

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
    def outputs(self) -> xr.Dataset:
        """Each of the case's `[[outputs]]` as `NAME_nominal`, `_predicted` and any `_verified`."""
        return _dataset(outputs_contents(self._outcome, self._usable()))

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
    def storm(self) -> xr.Dataset | None:
        """Its rain, clouds, updrafts and θ against time, beside the nominal ones, if recorded."""
        contents = storm_contents(self._outcome, self._usable())
        return _dataset(contents) if contents else None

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

    def __init__(self, outcome: stored.Outcome, folder: str = "") -> None:
        self._outcome = outcome
        self._answers = {a.name: Answer(outcome, a, _folder=folder) for a in outcome.answers}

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
    path = Path(folder).expanduser()
    return Results(read_outcome(path), str(path.resolve()))


def run(
    case: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    ranks: int | None = None,
) -> Results:
    """Do what `wxctl run` does, for a case file or for its tables as a dict, and open the results.

    It starts so many `ranks`, by default as many as fill this machine's cores, and prints their
    progress. After an interruption, the same call resumes.
    """
    from hpc_wxctl.case.load import case_of, load_case
    from hpc_wxctl.cluster.workstation import run_here

    if not isinstance(case, Mapping | str | os.PathLike):
        raise InputError(f"a case is a path or a dict, not one {type(case).__name__}")
    if ranks is not None and not (isinstance(ranks, int | np.integer) and ranks > 0):
        raise InputError(f"ranks is {ranks!r}, but must be a whole number from 1 up")
    settings = case_of(case) if isinstance(case, Mapping) else load_case(Path(case).expanduser())
    run_here(settings, Path(out).expanduser(), ranks)
    return open_results(out)


def plot(answer: Answer, *others: Answer) -> Figure:
    """The answers' changes and rainfall, whatever their goals and campaigns.

    Up to three answers to one goal share the report's figure. Any others get a row each.
    """
    from hpc_wxctl.report.comparison import comparison_figure  # matplotlib is slow to load
    from hpc_wxctl.report.figures import goals_of
    from hpc_wxctl.report.rainfall import goal_figure
    from hpc_wxctl.report.sheet import house_style

    answers = (answer, *others)
    if not all(isinstance(each, Answer) for each in answers):
        raise InputError('plot takes answers, as in plot(results["name"])')
    outcome = replace(answer._outcome, answers=tuple(each._answer for each in answers))
    with house_style():
        if all(_alike(each._outcome, outcome) for each in others) and len(goals_of(outcome)) == 1:
            return goal_figure(outcome, outcome.answers)
        return comparison_figure([(a._outcome, a._answer) for a in answers], _names(answers))


def _names(answers: Sequence[Answer]) -> list[str]:
    """Each problem's name, after as much of its folder's path as tells the campaigns apart."""
    common = os.path.commonpath([each._folder for each in answers if each._folder] or ["/"])
    paths = (Path(each._folder or common, each._answer.name) for each in answers)
    return [str(path.relative_to(common)) for path in paths]


def _alike(one: stored.Outcome, other: stored.Outcome) -> bool:
    """Whether they have one model, grid and uncontrolled run."""
    return _grids(one) == _grids(other) and np.array_equal(one.nominal, other.nominal)


def _warned(lines: list[str]) -> str:
    return "".join(f"\n    warning: {line}" for line in lines)


def _grids(outcome: stored.Outcome) -> object:
    shapes = {name: field.values.shape for name, field in outcome.fields.items()}
    return outcome.model, outcome.surface.shape, outcome.times, shapes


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
