"""`wxctl status`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.study.status import describe


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("path", nargs="?", type=Path, metavar="DIR", help="output folder")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the same, after a CASE.toml")


def execute(args: Namespace) -> None:
    if not (args.out or args.path):
        raise InputError("name the output folder: wxctl status DIR")
    print("\n".join(describe(args.out or args.path)))
