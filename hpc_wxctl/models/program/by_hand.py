"""A folder that repeats a controlled run with the program and a script, without this package."""

import shlex
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.models.program.legs import Leg

ADDER, CHANGE = "add_change.py", "change.nc"  # the first adds the second to a paused state
_SCRIPT = """\
#!/bin/sh
# Repeats the controlled run.{note}
set -eu
cd "$(dirname "$0")"
ulimit -s "$(ulimit -Hs)"
{lines}
"""


def place(leg: Leg) -> str:
    """The subfolder in which a leg is run."""
    return f"from-{leg.start:.10g}s"


def remove_other_legs(folder: Path, legs: Sequence[Leg]) -> None:
    """Those of an earlier answer, which acted at other times."""
    for stale in set(folder.glob("from-[0-9]*s")) - {folder / place(leg) for leg in legs}:
        shutil.rmtree(stale)


def launcher(ranks: int) -> str:
    return f"${{MPIEXEC:-mpiexec}} -n {ranks} "


def write_script(folder: Path, lines: Iterable[str], note: str = "") -> None:
    write(folder / "run.sh", _SCRIPT.format(note=note, lines="\n".join(lines)), mode=0o111)


def write_legs_script(
    folder: Path, variable: str, executable: Path, launch: str, commands: Iterable[str]
) -> None:
    """Its commands may use `$python`, and `launch`, which starts the program in `variable`."""
    head = (
        f"{variable}={shlex.quote(str(executable))}",
        f"python={shlex.quote(sys.executable)}  # any with numpy and netCDF4",
        f"launch() {{ {launch}; }}\n",
    )
    note = " Each start of the model leaves its history in its own from-*s/."
    write_script(folder, [*head, *commands], note)


def write(path: Path, text: str, mode: int = 0) -> None:
    with replacing(path) as draft:
        draft.write_text(text, "utf-8", "surrogateescape")
        draft.chmod(draft.stat().st_mode | mode)
