"""What a case will cost, from its size and one timed run."""

from __future__ import annotations

import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from hpc_wxctl.campaign import examine, guide_of, most_trials, open_campaign
from hpc_wxctl.case.case import Case
from hpc_wxctl.controls import Controls
from hpc_wxctl.farm.farm import described
from hpc_wxctl.members import Members
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.columns import HEADROOM
from hpc_wxctl.study.upgrade import upgrade
from hpc_wxctl.verify.check import require_room, require_runs
from hpc_wxctl.wording import counted

RECORD_BYTES = 8192  # a kept run takes about two disk blocks


def estimate(case: Case, out: Path | None, leader: Leader, run_seconds: float | None) -> str:
    """Check the case and say what it costs. Without `run_seconds`, this makes the nominal run."""
    if run_seconds is not None:
        with described(case.model, case.farm) as model:
            controls, surface = examine(case, model), model.surface()
            members = Members(case.members, model, controls)
            guide_of(case, model, controls, members)
        require_room(case, len(members.planned), len(members.held_out))
        outputs = surface.y.size * surface.x.size if surface else None
        return _cost(case, controls, members, outputs, run_seconds, None)
    with _spare_folder() as spare, open_campaign(case, out or spare, leader) as campaign:
        upgrade(campaign)
        require_runs(campaign)
        nominal = campaign.runner.nominal()
        _ = campaign.questions  # posing them checks them
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    peak_bytes = peak if sys.platform == "darwin" else 1024 * peak
    controls, members, outputs = campaign.controls, campaign.members, nominal.outputs.size
    return _cost(case, controls, members, outputs, nominal.seconds, peak_bytes or None)


@contextmanager
def _spare_folder() -> Iterator[Path]:
    """A temporary folder that stays if it holds a failed run's log, which the error names."""
    folder = Folder(Path(tempfile.mkdtemp(prefix="wxctl-check-")))
    try:
        yield folder.path
    finally:
        if not folder.failures.exists():
            shutil.rmtree(folder.path)


def _cost(
    case: Case,
    controls: Controls,
    members: Members,
    outputs: int | None,
    seconds: float,
    model_bytes: int | None,
) -> str:
    planned, held_out = len(members.planned), len(members.held_out)
    if case.search:
        runs = kept = columns = case.search.max_runs
    else:
        trials = (
            1 + planned * most_trials(each) if planned and each.tables else most_trials(each)
            for each in case.problems
        )
        kept = 1 + planned + sum(trials) + case.final_runs(held_out)
        columns = len(controls)
        runs = kept + (0 if case.jacobian else controls.runs)
    matrix_bytes = disk_bytes = None
    if outputs:
        matrix_bytes = 8 * columns * outputs
        field_bytes = sum(field.values.nbytes for field in controls.fields.values())
        disk_bytes = matrix_bytes + 32 * columns + kept * (8 * outputs + RECORD_BYTES)
        disk_bytes += 2 * (1 + len(case.problems)) * field_bytes
        disk_bytes += 2 * held_out * len(case.problems) * field_bytes  # changes and placebos
    words = controls.describe() + (f", on {outputs:,} outputs" if outputs else "")
    core_seconds, solver_bytes = case.cores_per_run * seconds, HEADROOM * (matrix_bytes or 0)
    checks = counted(case.final_runs(held_out) - case.final_runs(0), "run")
    ensemble = f"members     {planned:,} to plan with; {held_out:,} held out, which take {checks}\n"
    return (
        f"controls    {words}\n{ensemble if planned or held_out else ''}"
        f"runs        at most {runs:,}, of {core_seconds:.3g} core-seconds each\n"
        f"core-hours  {runs * core_seconds / 3600:,.3g}\n"
        f"disk        {_size(disk_bytes)}, besides figures and restart files\n"
        f"memory      {_size(model_bytes)} for each model process; "
        f"{_size(solver_bytes)} for the solver, over all ranks"
    )


def _size(count: float | None) -> str:
    return tqdm.format_sizeof(count, "B") if count else "unknown (needs a run)"
