"""`wxctl demo`."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from hpc_wxctl.cli import run
from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.store.campaign import Folder

log = logging.getLogger(__name__)

CASE = Path(__file__).with_name("demo.toml")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="output folder")


def execute(args: Namespace, leader: Leader) -> None:
    case = args.out / CASE.name
    if not is_file(case):  # one that is there may have been edited
        with Folder(args.out).locked(), replacing(case) as draft:
            draft.write_bytes(CASE.read_bytes())
    run.execute(Namespace(command="run", case=case, out=args.out), leader)
    log.info("this case was chosen to be quick; edit %s and give it to `wxctl run`", case)
