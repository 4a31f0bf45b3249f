"""`wxctl tradeoff`."""

from argparse import ArgumentParser, Namespace

from hpc_wxctl.cli.solve import add_arguments, problem_from
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study.standalone import trade_off_file

POINTS = 21


def configure(parser: ArgumentParser) -> None:
    add_arguments(parser, "CURVE.csv")


def execute(args: Namespace, leader: Leader) -> None:
    settings = problem_from(args)
    if settings is None:
        from hpc_wxctl.cli.run import run_stage  # which a Jacobian file need not wait for

        run_stage("tradeoff", args, leader)
        return
    print(f"{settings.norm_name + ' norm':>14}{'miss':>10}")
    for point in trade_off_file(leader, args.case, settings, args.out, POINTS):
        print(f"{point.norm:14.7g}{point.miss:10.4f}")
