"""`wxctl run`, its single stages `jacobian`, `verify` and `probe`, and `leadtime`."""

import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from hpc_wxctl.case.load import load_case
from hpc_wxctl.farm.deadline import deadline, parse_duration
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.signals import insist
from hpc_wxctl.study.leadtime import trace_lead_times
from hpc_wxctl.study.stages import carry_out


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the case file")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="output folder")
    parser.add_argument(
        "--deadline",
        type=seconds,
        metavar="HH:MM:SS",
        help="stop with status 75 after this long; in a Slurm job, also before the job ends",
    )


def execute(args: Namespace, leader: Leader) -> None:
    end = deadline(getattr(args, "deadline", None))
    insist("reached the deadline", after=end - time.time())
    if args.command == "leadtime":
        trace_lead_times(load_case(args.case), args.out, leader, end)
    else:
        carry_out(args.command, load_case(args.case), args.out, leader, end)


def seconds(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None
