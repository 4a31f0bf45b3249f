"""`wxctl report`."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.report import write_report
from hpc_wxctl.store.campaign import Folder

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "case", nargs="?", type=Path, metavar="CASE.toml", help="not needed: DIR has it all"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="output folder")


def execute(args: Namespace) -> None:
    summary = args.out / "summary.json"
    if not is_file(summary):
        raise InputError(f"{args.out} holds no results yet; run `wxctl run` or `wxctl solve` first")
    if args.case and is_file(args.case) and args.case.stat().st_mtime > summary.stat().st_mtime:
        log.warning("%s is newer than these results; `wxctl run` brings them up to date", args.case)
    with Folder(args.out).locked():
        print(write_report(args.out))
