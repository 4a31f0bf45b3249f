"""`wxctl doctor`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from hpc_wxctl.cli.jobscript import add_launcher
from hpc_wxctl.cluster.doctor import FIXES, diagnose
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.parallel.leader import Leader


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="try the disk that this output folder is on; by default the working folder's",
    )
    add_launcher(parser)


def execute(args: Namespace, leader: Leader | None = None) -> None:
    failed = []
    for topic, (verdict, detail, fix) in diagnose(args.out, args.launcher, leader):
        print(f"{verdict:8} {topic:6} {detail}", flush=True)
        if verdict != "ok":
            print(f"{'':8} {'fix:':6} {fix or FIXES[topic]}", flush=True)
        if verdict == "failure":
            failed.append(topic)
    if failed:
        raise WxctlError(f"a campaign would fail here; see {' and '.join(failed)} above")
