"""`wxctl check`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from hpc_wxctl.case.load import load_case
from hpc_wxctl.cli.run import seconds
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study.estimate import estimate


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the case file")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="keep the timed run here, for the campaign"
    )
    parser.add_argument(
        "--run-time", type=seconds, metavar="HH:MM:SS", help="make no run; assume each takes this"
    )


def execute(args: Namespace, leader: Leader) -> None:
    cost = estimate(load_case(args.case), args.out, leader, args.run_time)
    unchecked = (
        "" if args.run_time is None else ", but only a run can check its goals and their files"
    )
    print(f"{args.case} is valid{unchecked}.\n{cost}")
