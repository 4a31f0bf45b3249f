"""`wxctl init`: a case file for the user's own SCALE-RM folder."""

import argparse
import shlex
from pathlib import Path

from hpc_wxctl.models.scale.starter import write_starter


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, help="SCALE-RM's run.conf")
    parser.add_argument(
        "--out", type=Path, default=Path("case.toml"), help="the new file (default: case.toml)"
    )
    parser.add_argument(
        "--executable",
        type=Path,
        help="the scale-rm program (default: $SCALE_RM, or else beside run.conf or on PATH)",
    )


def execute(args: argparse.Namespace) -> None:
    written = write_starter(args.config, args.out, args.executable)
    name, *variants = (shlex.quote(str(path)) for path in written)
    for variant in variants:
        print(f"Wrote {variant}, with another advection scheme, for [verify] variants.")
    print(f"Wrote {name}. Read it through, then: wxctl check {name}")
