"""When is it too late? Each problem once for every time at which action might begin."""

from __future__ import annotations

import logging
from pathlib import Path

from hpc_wxctl.case.case import Case
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.limits import NAME_BYTES
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.store.results import read_outcome
from hpc_wxctl.study.stages import carry_out

log = logging.getLogger(__name__)


def trace_lead_times(case: Case, out: Path, leader: Leader, deadline: float) -> None:
    """One campaign for all starts. Only the first is an error if it finds no answer."""
    from hpc_wxctl.report.leadtime import log_lines  # only rank 0 needs matplotlib

    series = from_each_time(case)
    problems = tuple(problem for starts in series for problem in starts)
    if case.search:
        log.info("%d problems share max_runs = %d", len(problems), case.search.max_runs)
    late = [problem.name for starts in series for problem in starts[1:]]
    carry_out("run", case.model_copy(update={"problems": problems}), out, leader, deadline, late)
    for line in log_lines(read_outcome(out)):
        log.info("%s", line)


def from_each_time(case: Case) -> list[list[ProblemSettings]]:
    """For each problem, the same one from each of its times on."""
    if not case.problems:
        raise InputError("leadtime needs at least one [[problems]] table")
    every = tuple(sorted({time for table in case.controls for time in table.starts}))
    return [_starts(problem, problem.times or every) for problem in case.problems]


def _starts(problem: ProblemSettings, times: tuple[float, ...]) -> list[ProblemSettings]:
    if len(times) < 2:
        raise InputError(
            f"leadtime compares times, and problem {problem.name!r} may act at only one; give "
            f"{'it' if problem.times else 'a [[controls]] table'} more, as in times = [0, 300, 600]"
        )
    names = [f"{problem.name}-from-{time:.12g}s" for time in times]
    if max(len(name.encode()) for name in names) > NAME_BYTES:
        raise InputError(f"leadtime adds a time to the name {problem.name!r}; shorten it")
    return [
        problem.model_copy(update={"name": name, "times": times[n:]})
        for n, name in enumerate(names)
    ]
