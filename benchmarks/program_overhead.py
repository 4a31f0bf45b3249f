"""Our own time for each run of CM1, WRF or a command, against that of copying the model's state.

    python benchmarks/program_overhead.py CASE.toml

The model itself is run once, for one step. After that, a stand-in for the launcher only links the
files that it wrote, so all that is timed is ours: the folder, the changed state, the account of the
change, and reading the result. The change is the first control's step in every cell of its region.
Times are CPU seconds, the least of five.
"""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from measuring import row, table

from hpc_wxctl.case.load import load_case
from hpc_wxctl.controls import build
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.models import open_model


class Replay:
    """A `Host` that starts the program once."""

    def __init__(self, real: Launcher, kept: Path) -> None:
        self.scratch, self._real, self._kept = real.scratch, real, kept

    def launch(self, command: Sequence[str], folder: Path, log: Path, env: Mapping) -> None:
        if self._kept.exists():
            for path in self._kept.iterdir():
                os.link(path, folder / path.name)
            return
        before = set(folder.iterdir())
        self._real.launch(command, folder, log, env)
        self._kept.mkdir()
        for path in set(folder.iterdir()) - before:
            os.link(path, self._kept / path.name)


def least(work: Callable[[], object]) -> float:
    def once() -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(5))


def main(path: Path, scratch: Path) -> None:
    case = load_case(path)
    settings = case.model
    if hasattr(settings, "window"):
        settings = settings.model_copy(update={"window": (0, open_model(settings).start.step)})
    model = open_model(settings)
    state = model.start.state[-1] if hasattr(model, "start") else settings.folder / settings.state
    group = build(case.controls, model).groups[0]
    change = np.zeros(group.grid)
    change[group.window] = group.step
    run = Run.of(Increment.of({group.variable: change}))
    host = Replay(Launcher(settings, scratch), scratch / "kept")
    model.run([run], host)

    def copy() -> None:
        shutil.copyfile(state, scratch / "copy")
        (scratch / "copy").unlink()

    ours, copying = least(lambda: model.run([run], host)), least(copy)
    table("Model", "Cells", "Changed", "State, MB", "Copying it, s", "Ours, s", "Ratio")
    sizes = f"{change.size:,}", f"{np.count_nonzero(change):,}", f"{state.stat().st_size / 1e6:.0f}"
    row(model.label, *sizes, f"{copying:.3f}", f"{ours:.3f}", f"{ours / copying:.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
