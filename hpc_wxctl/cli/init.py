"""`wxctl init`: a case file for the user's own SCALE-RM, CM1 or WRF folder."""

import argparse
import shlex
from pathlib import Path

from hpc_wxctl.case.case import KINDS
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.program.settings import NamelistSettings
from hpc_wxctl.models.program.starter import write_for
from hpc_wxctl.models.scale.starter import write_starter


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", type=Path, help="SCALE-RM's run.conf, or the namelist.input of CM1 or WRF"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("case.toml"), help="the new file (default: case.toml)"
    )
    parser.add_argument(
        "--executable",
        type=Path,
        help="the model's program (default: $SCALE_RM, $CM1 or $WRF, or else beside the namelist "
        "or on PATH)",
    )


def execute(args: argparse.Namespace) -> None:
    namelist, given = Namelist.read(args.config), (args.config, args.out, args.executable)
    kinds = (
        kind
        for kind, each in KINDS.items()
        if issubclass(each, NamelistSettings) and each.group in namelist
    )
    written = write_for(kind, *given) if (kind := next(kinds, None)) else write_starter(*given)
    name, *variants = (shlex.quote(str(path)) for path in written)
    for variant in variants:
        print(f"Wrote {variant}, with another advection scheme, for [verify] variants.")
    print(f"Wrote {name}. Read it through, then: wxctl check {name} --out results")
