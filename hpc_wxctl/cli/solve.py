"""`wxctl solve` and `wxctl tradeoff`, on a case or on a Jacobian file."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.case.section import first_error
from hpc_wxctl.core.errors import Infeasible, InputError
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.store.columns import is_jacobian_file
from hpc_wxctl.study.standalone import solve_file, trade_off_file

FLAGS = ("reference", "cap", "band", "norm", "budget")
CURVE_POINTS = 21


def configure(parser: ArgumentParser) -> None:
    result = "SOLUTION.h5" if parser.prog.endswith("solve") else "CURVE.csv"
    parser.add_argument("case", type=Path, metavar="FILE", help="CASE.toml, or a Jacobian FILE.h5")
    parser.add_argument(
        "--out", type=Path, required=True, help=f"the case's output folder, or {result}"
    )
    flags = parser.add_argument_group("the problem, for a Jacobian file")
    goal = flags.add_mutually_exclusive_group()
    goal.add_argument(
        "--reference",
        type=_fraction_or_file,
        metavar="F",
        help="match this fraction of the nominal outputs, or the field in this file",
    )
    goal.add_argument("--cap", type=float, metavar="F", help="this fraction of the nominal peak")
    flags.add_argument("--band", type=float, metavar="MM", help="room around the reference")
    flags.add_argument("--norm", metavar="{l1,l2,linf,mix,P}", help="l2 if left out")
    flags.add_argument("--budget", type=float, help="come as near the goal as this norm allows")


def execute(args: Namespace, leader: Leader) -> None:
    settings = _problem_from(args)
    if settings is None:
        from hpc_wxctl.cli import run  # which a Jacobian file need not wait for

        run.execute(args, leader)
    elif args.command == "solve":
        _solve(args, settings, leader)
    else:
        curve = trade_off_file(leader, args.case, settings, args.out, CURVE_POINTS)
        print(f"{settings.norm_name + ' norm':>14}{'miss':>10}")
        for point in curve:
            print(f"{point.norm:14.7g}{point.miss:10.4f}")


def _solve(args: Namespace, settings: ProblemSettings, leader: Leader) -> None:
    solution, miss = solve_file(leader, args.case, settings, args.out)
    if solution.status == "infeasible":
        raise Infeasible(f"{solution.conflict}. Its answer is in {args.out}")
    print(
        f"{settings.goal}: {settings.norm_name} norm {solution.norm:.9g}, miss {miss:.6f}, "
        f"residual {solution.residual:.1e}, duality gap {solution.gap:.1e}"
    )


def _problem_from(args: Namespace) -> ProblemSettings | None:
    """The problem that the flags pose on a Jacobian file; None for a case file."""
    given = {flag: getattr(args, flag) for flag in FLAGS if getattr(args, flag) is not None}
    if not is_jacobian_file(args.case):
        if given:
            raise InputError(
                f"--{next(iter(given))} is for a Jacobian file, and {args.case} is not one; "
                "a case file states its goals under [[problems]]"
            )
        return None
    if args.reference is None and args.cap is None:
        raise InputError("a Jacobian file needs a goal: give --reference or --cap")
    try:
        return ProblemSettings(name="command line", **given)
    except ValidationError as error:
        raise InputError(f"--{first_error(error)}") from None


def _fraction_or_file(text: str) -> float | Path:
    with suppress(ValueError):
        return float(text)
    return Path(text)
