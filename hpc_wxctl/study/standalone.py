"""A problem on a Jacobian alone, with no case and no model."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Blocks
from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.outcome import Answer, BlockGrid, TradeOff
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.problem.goals import envelope, in_words, pose
from hpc_wxctl.solve.problem import Problem, Solution
from hpc_wxctl.store.columns import holds_jacobian, read_nominal
from hpc_wxctl.store.space import is_estimate, read_space, read_surface
from hpc_wxctl.store.version import FORMAT_VERSION, digest

log = logging.getLogger(__name__)

NOT_THE_QUESTION = ("name", "times", "max_trials")


def unverified_answer(
    settings: ProblemSettings,
    problem: Problem,
    solution: Solution,
    controls: Controls,
    surface: Surface,
) -> Answer:
    """What the linear model says: its status is "solved" or "infeasible"."""
    goal = problem.goal
    rain, predicted = slice(surface.size), surface.split(solution.outputs)
    lower, upper = envelope(goal)
    values = goal.matrix @ problem.nominal
    return Answer(
        name=settings.name,
        goal=in_words(problem),
        goals=problem.stated,
        norm_name=settings.norm_name,
        status="solved" if solution.status == "optimal" else "infeasible",
        changes=controls.changes(solution.perturbation),
        norm=solution.norm,
        residual=solution.residual,
        gap=solution.gap,
        lower=lower[rain],
        upper=upper[rain],
        direction=np.sign(goal.matrix.T @ (values.clip(goal.lower, goal.upper) - values))[rain],
        violation=goal.violation(problem.nominal),
        predicted=predicted.pop(surface.name),
        named_predicted=predicted,
        predicted_miss=problem.miss(solution.outputs),
        predicted_violation=goal.violation(solution.outputs),
        tolerance=settings.tolerance,
        notes=(solution.conflict,) if solution.conflict else (),
        sites_proof=solution.note,
        times=controls.named_times and (settings.times or controls.times),
        question=digest([each for each in settings if each[0] not in NOT_THE_QUESTION]),
    )


def block_grids(controls: Controls) -> tuple[BlockGrid, ...]:
    """The regions in which a site is more than one cell."""
    return tuple(
        BlockGrid(g.variable, g.when, tuple(start), tuple(stop), g.basis.size)
        for g in controls.groups
        if isinstance(g.basis, Blocks) and g.basis.noun == "block"
        for start, stop in [g.corners.tolist()]
    )


def solve_file(
    leader: Leader, path: Path, settings: ProblemSettings, out: Path
) -> tuple[Solution, float]:
    """Write the solution, which is the nearest goal's if need be, and return it with its miss."""
    problem = _problem(path, settings, out)
    solution = _matrix(leader, path).solve(problem)
    miss = problem.miss(solution.outputs)
    with replacing(out) as draft, h5py.File(draft, "w") as file:
        file["perturbation"] = solution.perturbation
        file["outputs"] = solution.outputs
        file["prices"] = solution.multipliers
        file.attrs.update(goal=settings.goal, norm_name=settings.norm_name, miss=miss)
        file.attrs.update(status=solution.status, norm=solution.norm, conflict=solution.conflict)
        file.attrs.update(
            residual=solution.residual, gap=solution.gap, format_version=FORMAT_VERSION
        )
    return solution, miss


def trade_off_file(
    leader: Leader, path: Path, settings: ProblemSettings, out: Path, points: int
) -> list[TradeOff]:
    """Write the curve of miss against norm as CSV, and return it."""
    problem = _problem(path, settings, out)
    curve = _matrix(leader, path).trade_off(problem, points)
    lines = [f"{point.norm!r},{point.miss!r},{point.violation!r}" for point in curve]
    with replacing(out) as draft:
        draft.write_text("\n".join(["norm,miss,violation", *lines, ""]))
    return curve


def _matrix(leader: Leader, path: Path) -> Sensitivity:
    if estimated := is_estimate(path):
        log.warning(
            "%s has only the boxes or patterns that a search measured. Solving the case file in "
            "its folder may give a smaller change.",
            path,
        )
    return replace(Sensitivity.stored(leader, path), estimated=estimated)


def _problem(path: Path, settings: ProblemSettings, out: Path) -> Problem:
    nominal, controls = read_nominal(path)
    if out.is_dir():
        raise InputError(f"--out {out} is a folder, but must name a file")
    for source in (path, settings.reference):
        if isinstance(source, Path) and source.exists() and out.exists() and out.samefile(source):
            raise InputError(f"--out {out} would overwrite the input; choose another name")
    if out.is_file() and holds_jacobian(out):
        raise InputError(f"--out {out} would overwrite a Jacobian; choose another name")
    return pose(settings, nominal, read_surface(path), read_space(path), controls)
