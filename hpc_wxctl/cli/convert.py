"""`wxctl convert`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.store.exchange import Layout, import_matlab, is_matlab, read_whole, write_whole


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="IN", help="a Jacobian: .h5 or .mat")
    parser.add_argument("target", type=Path, metavar="OUT", help="a new file of the other kind")
    reading = parser.add_argument_group(
        "reading a .mat file",
        "The outputs and bounds may also be in another one: FILE.mat, or FILE.mat:NAME.",
    )
    reading.add_argument("--matrix", metavar="NAME", help="the Jacobian (S, or the only matrix)")
    reading.add_argument("--nominal", metavar="NAME", help="the uncontrolled outputs (Y)")
    reading.add_argument("--lower", metavar="NAME", help="lower bounds on the change (lower)")
    reading.add_argument("--upper", metavar="NAME", help="upper bounds on the change (upper)")
    reading.add_argument("--rows", choices=["outputs", "controls"], help="of a square matrix")
    writing = parser.add_argument_group("writing a .mat file")
    writing.add_argument("--mat-version", choices=["5", "7.3"], help="(5, or 7.3 above 2 GB)")


def execute(args: Namespace) -> None:
    layout = Layout(args.matrix, args.nominal, args.lower, args.upper, args.rows)
    if is_matlab(args.source) == is_matlab(args.target):
        raise InputError("exactly one of IN and OUT must end in .mat")
    if is_matlab(args.source):
        if args.mat_version:
            raise InputError("--mat-version is for writing a .mat file; any version is read")
        import_matlab(args.source, args.target, layout)
    elif layout != Layout():
        raise InputError(
            "--matrix, --nominal, --lower, --upper and --rows are for reading a .mat file"
        )
    else:
        write_whole(read_whole(args.source), args.target, args.mat_version)
    print(args.target)
