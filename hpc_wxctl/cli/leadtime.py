"""`wxctl leadtime`."""

from argparse import Namespace

from hpc_wxctl.case.load import load_case
from hpc_wxctl.cli.run import configure, end_of
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study.leadtime import trace_lead_times

__all__ = ["configure", "execute"]


def execute(args: Namespace, leader: Leader) -> None:
    end = end_of(args)
    trace_lead_times(load_case(args.case), args.out, leader, end)
