"""`wxctl jobscript`, and the arguments that the other commands for clusters share with it."""

import logging
import os
import re
import shlex
import shutil
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import get_args

from hpc_wxctl.case.farm import ProgramSettings
from hpc_wxctl.case.load import load_case
from hpc_wxctl.cluster import jobscript
from hpc_wxctl.cluster.launcher import default_launcher
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.farm.deadline import parse_duration
from hpc_wxctl.inputs.text import read_text
from hpc_wxctl.parallel.launch import past_pbs_wrapper

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the case file")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="output folder")
    parser.add_argument("--scheduler", required=True, choices=get_args(jobscript.Scheduler))
    parser.add_argument(
        "--ranks", type=count, required=True, metavar="N", help="how many runs go on at once"
    )
    parser.add_argument(
        "--time", type=time, required=True, metavar="HH:MM:SS", help="the limit of each job"
    )
    parser.add_argument(
        "--cores-per-node",
        type=count,
        metavar="N",
        help="fill nodes of this size, and let a larger run span them; by default any cores will "
        "do, but for Torque, nodes are taken to be like this one",
    )
    parser.add_argument("--name", default="wxctl", help="of the job")
    parser.add_argument("--account", help="to charge")
    parser.add_argument("--queue", help="or partition")
    parser.add_argument(
        "--leadtime", action="store_true", help="do `wxctl leadtime` instead of `wxctl run`"
    )
    add_launcher(parser)


def execute(args: Namespace) -> None:
    case = load_case(args.case)
    if case.search and case.search.method == "boxes" and args.ranks > case.search.max_runs / 4:
        log.warning(
            "%d ranks leave a search of %d runs few rounds to learn from; about %d would suit it",
            args.ranks,
            case.search.max_runs,
            max(case.search.max_runs // 10, 1),
        )
    bulk = isinstance(case.model, ProgramSettings) and getattr(case.model, "bulk", 1) > 1
    if isinstance(case.model, ProgramSettings) and (bulk or args.scheduler == "pjsub"):
        _require_bulk(getattr(case.model, "bulk", 1), args.ranks)
    node = args.cores_per_node
    if node is None and args.scheduler == "slurm" and case.cores_per_run > 1 and not bulk:
        largest = jobscript.slurm_node_size(args.queue)
        node = largest if largest and largest < case.cores_per_run else None
    launcher = shutil.which(past_pbs_wrapper(args.launcher[0]))
    mentioned = re.findall(r"\$\{([A-Za-z_]\w*)\}", read_text(args.case), re.ASCII)
    program = Path(sys.argv[0]).absolute()
    request = jobscript.Request(
        scheduler=args.scheduler,
        case=args.case.absolute(),
        out=args.out.absolute(),
        runs=args.ranks,
        seconds=args.time,
        cores_per_run=case.cores_per_run,
        cores_per_node=node,
        name=args.name,
        account=args.account,
        queue=args.queue,
        launcher=[str(Path(launcher).absolute()), *args.launcher[1:]]
        if launcher
        else args.launcher,
        wxctl=[str(program)] if program.name == "wxctl" else [sys.executable, "-m", "hpc_wxctl"],
        variables={name: os.environ[name] for name in mentioned if name in os.environ},
        search_paths={name: os.environ[name] for name in jobscript.SEARCH_PATHS if os.getenv(name)},
        open_mpi=not bulk and jobscript.is_open_mpi(launcher or args.launcher[0]),
        bulk=bulk,
        command="leadtime" if args.leadtime else "run",
    )
    sys.stdout.buffer.write(os.fsencode(jobscript.script(request)))


def _require_bulk(bulk: int, runs: int) -> None:
    if bulk == 1:
        raise InputError(
            "under pjsub a rank cannot be relied on to start an MPI program; "
            f"set bulk = {max(runs, 2)} under [model], and one process will start all the runs"
        )
    if bulk != runs:
        raise InputError(f"--ranks asks for {runs} runs at once, but model.bulk for {bulk}")


def add_launcher(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--launcher",
        type=command,
        default=default_launcher(),
        metavar="COMMAND",
        help="what starts the ranks when given -n N, such as 'srun --mpi=pmix'; mpiexec by default",
    )


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def command(text: str) -> list[str]:
    if not (words := shlex.split(text)):
        raise ArgumentTypeError("the command is empty")
    return words


def time(text: str) -> float:
    """Schedulers disagree on what shorter forms mean, so only the full one is taken."""
    if not re.fullmatch(r"(\d+-)?\d+:[0-5]\d:[0-5]\d", text):
        raise ArgumentTypeError(f"{text!r} is not a time; write HH:MM:SS")
    return parse_duration(text)
