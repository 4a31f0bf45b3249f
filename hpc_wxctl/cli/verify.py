"""`wxctl verify`."""

from argparse import Namespace

from hpc_wxctl.cli.run import configure, run_stage
from hpc_wxctl.parallel.leader import Leader

__all__ = ["configure", "execute"]


def execute(args: Namespace, leader: Leader) -> None:
    run_stage("verify", args, leader)
