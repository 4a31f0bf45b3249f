"""One problem on a Jacobian file, with no case and no model."""

from __future__ import annotations

from pathlib import Path

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.errors import InputError
from hpc_wxctl.goals import pose
from hpc_wxctl.grid import Surface
from hpc_wxctl.measure.sensitivity import Sensitivity
from hpc_wxctl.outcome import TradeOff
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.solve.problem import Problem, Solution
from hpc_wxctl.store.columns import holds_jacobian, read_nominal
from hpc_wxctl.store.solution import write_solution, write_trade_off
from hpc_wxctl.store.space import read_space


def solve_file(
    leader: Leader, path: Path, settings: ProblemSettings, out: Path
) -> tuple[Solution, float]:
    """Write the solution, which is the nearest goal's if need be, and return it with its miss."""
    problem = _problem(path, settings, out)
    solution = Sensitivity.stored(leader, path).solve(problem)
    miss = problem.miss(solution.outputs)
    write_solution(out, solution, goal=settings.goal, norm_name=settings.norm_name, miss=miss)
    return solution, miss


def trade_off_file(
    leader: Leader, path: Path, settings: ProblemSettings, out: Path, points: int
) -> list[TradeOff]:
    """Write the curve of miss against norm, and return it."""
    problem = _problem(path, settings, out)
    curve = Sensitivity.stored(leader, path).trade_off(problem, points)
    write_trade_off(out, curve, problem.goal.violation(problem.nominal))
    return curve


def _problem(path: Path, settings: ProblemSettings, out: Path) -> Problem:
    nominal, controls = read_nominal(path)
    if out.is_dir():
        raise InputError(f"--out {out} is a folder, but must name a file")
    for source in (path, settings.reference):
        if isinstance(source, Path) and source.exists() and out.exists() and out.samefile(source):
            raise InputError(f"--out {out} would overwrite the input; choose another name")
    if out.is_file() and holds_jacobian(out):
        raise InputError(f"--out {out} would overwrite a Jacobian; choose another name")
    return pose(settings, nominal, Surface.of_length(len(nominal)), read_space(path), controls)
