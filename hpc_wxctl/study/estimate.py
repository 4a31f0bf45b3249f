"""What a case will cost, from its size and one timed run."""

from __future__ import annotations

import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from hpc_wxctl.case.case import Case
from hpc_wxctl.controls import Controls
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.columns import HEADROOM
from hpc_wxctl.study.campaign import examine, open_campaign
from hpc_wxctl.study.posing import pose_all
from hpc_wxctl.study.refine import Effort

RECORD_BYTES = 4096  # a kept run takes at least a disk block


@dataclass(frozen=True)
class Estimate:
    """None stands for what only a run can tell."""

    controls: str
    runs: int
    run_core_seconds: float
    matrix_bytes: int | None
    disk_bytes: int | None
    model_bytes: int | None

    def __str__(self) -> str:
        solver_bytes = self.matrix_bytes and HEADROOM * self.matrix_bytes
        return (
            f"controls    {self.controls}\n"
            f"runs        at most {self.runs:,}, of {self.run_core_seconds:.3g} core-seconds each\n"
            f"core-hours  {self.runs * self.run_core_seconds / 3600:,.3g}\n"
            f"disk        {_size(self.disk_bytes)}, besides figures and restart files\n"
            f"memory      {_size(self.model_bytes)} for each model process; "
            f"{_size(solver_bytes)} for the solver, over all ranks"
        )


def estimate(case: Case, out: Path | None, leader: Leader, run_seconds: float | None) -> Estimate:
    """Check the case and price it. Unless `run_seconds` is given, this makes the nominal run."""
    if run_seconds is not None:
        model, controls = examine(case)
        surface = model.surface()
        outputs = surface.y.size * surface.x.size if surface else None
        return _priced(case, controls, outputs, run_seconds, None)
    with _spare_folder() as spare, open_campaign(case, out or spare, leader) as campaign:
        nominal = campaign.runner.nominal()
        pose_all(campaign, nominal)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    peak_bytes = peak if sys.platform == "darwin" else 1024 * peak
    seconds = campaign.runner.model_seconds
    return _priced(case, campaign.controls, nominal.size, seconds, peak_bytes or None)


@contextmanager
def _spare_folder() -> Iterator[Path]:
    """A temporary folder that stays if it holds a failed run's log, which the error names."""
    folder = Folder(Path(tempfile.mkdtemp(prefix="wxctl-check-")))
    try:
        yield folder.path
    finally:
        if not folder.failures.exists():
            shutil.rmtree(folder.path)


def _priced(
    case: Case, controls: Controls, outputs: int | None, seconds: float, model_bytes: int | None
) -> Estimate:
    if case.search:
        runs = kept = columns = case.search.max_runs
    else:
        kept = 1 + sum(Effort.of(problem).most_runs for problem in case.problems)
        columns = len(controls)
        runs = kept + (0 if case.jacobian else controls.runs)
    matrix_bytes = disk_bytes = None
    if outputs:
        matrix_bytes = 8 * columns * outputs
        field_bytes = sum(field.values.nbytes for field in controls.fields.values())
        disk_bytes = matrix_bytes + 32 * columns + kept * (8 * outputs + RECORD_BYTES)
        disk_bytes += 2 * (1 + len(case.problems)) * field_bytes
    described = controls.describe() + (f", on {outputs:,} outputs" if outputs else "")
    return Estimate(
        described, runs, case.cores_per_run * seconds, matrix_bytes, disk_bytes, model_bytes
    )


def _size(count: float | None) -> str:
    return tqdm.format_sizeof(count, "B") if count else "unknown (needs a run)"
