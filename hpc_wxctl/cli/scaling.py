"""`wxctl scaling`."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

import psutil

from hpc_wxctl.cli.jobscript import add_launcher, count
from hpc_wxctl.cluster.launcher import on_ranks
from hpc_wxctl.cluster.scaling import Plan, measure, write
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.parallel.leader import Leader

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "case",
        nargs="?",
        type=Path,
        metavar="CASE.toml",
        help="whose model the farm runs; by default one that sleeps",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="for the table, CSV and plot"
    )
    parser.add_argument(
        "--ranks",
        type=count,
        nargs="+",
        metavar="N",
        help="the counts to measure; by default all ranks or cores, and 1/2, 1/4 and 1/8 of them",
    )
    parser.add_argument("--runs", type=count, default=8, metavar="N", help="columns a rank (8)")
    parser.add_argument(
        "--controls",
        type=count,
        default=100_000,
        metavar="N",
        help="a rank, to solve and search (100000)",
    )
    add_launcher(parser)


def execute(args: Namespace, leader: Leader | None = None) -> None:
    most = leader.size if leader else psutil.cpu_count(logical=False) or 1
    counts = tuple(sorted(set(args.ranks or (max(1, most // part) for part in (8, 4, 2, 1)))))
    if leader and counts[-1] > most:
        raise InputError(f"--ranks asks for {counts[-1]}, but this job has {most}")
    if args.controls < 1000:
        raise InputError("--controls must be at least 1000, or there is nothing to time")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {args.out} as the output folder: {error.strerror}") from None
    plan = Plan(args.case, args.out.absolute(), counts, args.runs, args.controls)
    log.info("measuring on %s ranks", ", ".join(map(str, counts)))
    if leader:
        points = measure(leader, plan)
    else:
        points = on_ranks(args.launcher if counts[-1] > 1 else (), counts[-1], measure, plan)
    print(write(plan, points), end="")
    log.info("wrote scaling.md, scaling.csv and scaling.png in %s", args.out)
