"""The command line. Each command has a module with `configure(parser)` and `execute(...)`.

`execute(args)` runs in one process without MPI. A command listed in `PARALLEL` gets
`execute(args, leader)` on rank 0 instead, and its module is imported after MPI has started.
"""

from __future__ import annotations

import argparse
import codecs
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from hpc_wxctl import __version__
from hpc_wxctl.core.errors import InputError, Stopped, WxctlError

COMMANDS = {
    "demo": "control a small storm on the built-in model, in about a minute",
    "init": "write a case file for a namelist of SCALE-RM, CM1 or WRF",
    "check": "validate a case, test that its controls reach the rain, and estimate its cost",
    "run": "do every stage of a case, resuming earlier work",
    "jacobian": "run the model for the columns of the Jacobian",
    "solve": "solve a case's problems, or one problem on a Jacobian file",
    "verify": "run the model from each answer, and refine it",
    "report": "draw the figures and report.html",
    "probe": "measure how linear the model is, and suggest a step",
    "tradeoff": "trace the miss against the norm, with no model runs",
    "leadtime": "run a case from each of its times on, to find when it is too late to act",
    "convert": "turn a Jacobian into a MATLAB file, or back",
    "status": "show a campaign's progress",
    "jobscript": "print a Slurm, PBS or pjsub script that goes on until the campaign is done",
    "doctor": "check the MPI, HDF5, PETSc and filesystem here",
    "scaling": "measure strong and weak scaling",
}
MODULES = dict.fromkeys(("jacobian", "verify", "probe", "leadtime"), "run") | {"tradeoff": "solve"}
PARALLEL = {"demo", "check", "run", "jacobian", "solve", "verify", "probe", "tradeoff", "leadtime"}
SELF_LAUNCHING = {"doctor", "scaling"}  # parallel under a launcher; alone, they start their ranks


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Ranks already fill the cores, and HDF5's own locks fail on NFS and Lustre; we keep ours.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    _log_to_stderr()
    if (
        isinstance(sys.stdout, io.TextIOWrapper)
        and codecs.lookup(sys.stdout.encoding).name != "utf-8"
    ):
        sys.stdout.reconfigure(errors="backslashreplace")  # as stderr is: the locale may lack ℓ
    from hpc_wxctl.parallel.launch import launched_rank, launched_size

    try:
        if words and words[0] in (PARALLEL | SELF_LAUNCHING if launched_size() > 1 else PARALLEL):
            _on_all_ranks(words)
        elif launched_rank() == 0:
            args = _parse(words)
            args.execute(args)
    except WxctlError as error:
        if launched_rank() == 0:
            kind = "stopped" if isinstance(error, Stopped) else "error"
            print(f"wxctl: {kind}: {error}", file=sys.stderr, flush=True)
            return error.status
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return 0  # mpiexec passes on the one non-zero status, which is rank 0's


def _on_all_ranks(words: list[str]) -> None:
    from hpc_wxctl.parallel.launch import join_world
    from hpc_wxctl.parallel.leader import lead
    from hpc_wxctl.parallel.signals import catch_stop_signals

    catch_stop_signals()
    ranks = join_world()
    _module(words[0])  # followers too: while the leader does, not after
    lead(ranks, lambda leader: (args := _parse(words)).execute(args, leader))


def _module(command: str) -> ModuleType:
    return import_module(f"{__name__}.{MODULES.get(command, command)}")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str):  # type: ignore[no-untyped-def]
        raise InputError(f"{message} (see {self.prog} --help)")


def _parse(words: list[str]) -> argparse.Namespace:
    """Import only the command that was asked for, so that each starts quickly."""
    parser = _Parser(prog="wxctl", description=sys.modules["hpc_wxctl"].__doc__)
    parser.add_argument("--version", action="version", version=f"wxctl {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        if words[:1] == [name]:
            module = _module(name)
            module.configure(command)
            command.set_defaults(command=name, execute=module.execute)
    if not words:
        parser.error(f"name a command: {', '.join(COMMANDS)}")
    return parser.parse_args(words)


def _log_to_stderr() -> None:
    log = logging.getLogger("hpc_wxctl")
    log.handlers = [logging.StreamHandler()]
    log.setLevel(logging.INFO)
