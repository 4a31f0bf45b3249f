"""The farm as a study sees it: give it a job and its tasks, and learn which of them failed."""

from __future__ import annotations

import hashlib
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpc_wxctl.case.case import ModelSettings
from hpc_wxctl.case.farm import FarmSettings, ProgramSettings
from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.core.errors import InputError, RunFailed, Stopped
from hpc_wxctl.farm.deadline import reason_to_stop
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.farm.manager import Job, Manager
from hpc_wxctl.farm.placement import place, this_node, warn_of_idle_nodes
from hpc_wxctl.farm.progress import Progress, Tally
from hpc_wxctl.farm.worker import ManagingWorker, Setup, Worker
from hpc_wxctl.models import open_model
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks

HUNG_FACTOR, HUNG_SECONDS = 20, 60.0
LAUNCH = secrets.token_hex(3)  # tells this command's scratch folders from those of earlier ones


@contextmanager
def described(
    settings: ModelSettings, farm: FarmSettings | None = None, owner: str = ""
) -> Iterator[Model]:
    """The model as the leader sees it: to ask about its state, and to write restart files.

    A user's code is run in a child, where it may start processes, take signals or crash. If a
    kill leaves that child's files behind, the next farm of this `owner` removes them.
    """
    Launcher(settings, Path())  # refuses a launcher that is missing
    if not isinstance(settings, PythonSettings):
        yield open_model(settings)
        return
    setup = _setup(_campaign(owner), settings, farm or FarmSettings.model_construct())
    with closing(setup):
        process = setup.process(0)
        try:
            process.load(setup.timeout, _unless_stopped)
            model = process.describe(math.inf, _unless_stopped)
        except RunFailed as failure:
            raise InputError(str(failure)) from None
    yield model


class Farm:
    """Lives on the leader. Each rank keeps one model process from job to job, until `close`."""

    def __init__(
        self,
        leader: Leader,
        model: ModelSettings,
        settings: FarmSettings,
        *,
        owner: str,
        batch: int = 1,
        gradient_batch: int = 1,
        deadline: float = math.inf,
        publish: Callable[[Tally], None] = lambda tally: None,
    ) -> None:
        """Only one command at a time may have this `owner`: it removes what earlier ones left."""
        campaign, program = _campaign(owner), ProgramSettings.of(model)
        workers = leader.call(place, program)
        self.width = len(workers) * program.bulk  # how many runs go on at once
        self._setup = replace(_setup(campaign, model, settings), batch=batch, workers=workers)
        if any(hosts != () for hosts in workers.values()):
            Launcher(model, Path(), max(workers.values(), key=bool))  # refuses one that cannot span
            self._setup = replace(self._setup, scratch=settings.shared_scratch or Path.cwd())
            _require_shared(leader, self._setup.prefix())
        self._leader, self._settings = leader, settings
        self._gradient_batch, self._deadline, self._publish = gradient_batch, deadline, publish
        leader.call(_sweep, self._setup, campaign, LAUNCH)
        if choice := os.environ.get("SLURM_MPI_TYPE"):  # which mpiexec changes on other nodes
            leader.call(_export, {"SLURM_MPI_TYPE": choice})

    def warn_of_idle_nodes(self) -> None:
        self._leader.call(warn_of_idle_nodes, self._setup.workers)

    def expect(self, outputs: int | None, seconds: float) -> None:
        """Hold later runs to the nominal run's number of outputs, and roughly to its time."""
        timeout = self._settings.timeout or round(HUNG_FACTOR * seconds + HUNG_SECONDS)
        self._setup = replace(self._setup, outputs=outputs, timeout=timeout)

    def run(self, job: Job, tasks: Sequence[Any], purpose: str, earlier: int = 0) -> dict[int, str]:
        """Carry out the tasks. Returns a line on each that kept failing, by its place."""
        if not len(tasks):
            return {}
        progress = Progress(purpose, len(tasks), earlier, self._publish)
        setup, retries = self._setup, self._settings.retries
        if self._gradient_batch > 1 and job.runs(tasks[0])[0].weights is not None:
            setup = replace(setup, batch=self._gradient_batch)
        manager = Manager(job, tasks, setup.workers, setup.batch, retries, progress)
        with closing(progress):
            self._leader.direct(manager, _take_part, job, setup, self._deadline)
        just_in_time = isinstance(manager.trouble, Stopped) and progress.tally.seconds_left == 0
        if manager.trouble and not just_in_time:
            raise manager.trouble
        return manager.failures

    def warm_up(self) -> None:
        """Wait until every rank has loaded its model, so that timed runs do not include that."""
        self._leader.call(_load, self._setup)

    def close(self) -> None:
        self._leader.call(_close, self._setup)


def _campaign(owner: str) -> str:
    return "wxctl-" + hashlib.sha256(ascii(owner).encode()).hexdigest()[:10]


def _setup(campaign: str, model: ModelSettings, settings: FarmSettings) -> Setup:
    name = f"{campaign}-{LAUNCH}-{secrets.token_hex(2)}"
    return Setup(name, model, settings.scratch, settings.timeout or math.inf)


def _unless_stopped() -> float:
    if stop := reason_to_stop():
        raise stop
    return 0.1


def _require_shared(leader: Leader, prefix: Path) -> None:
    """Refuse a scratch folder that some rank's node does not see."""
    try:
        prefix.mkdir(parents=True)
        blind = ", ".join(leader.call(_nodes_without, prefix))
        prefix.rmdir()
    except OSError as error:
        raise InputError(
            f"cannot write in {prefix.parent} (farm.shared_scratch): {error.strerror}"
        ) from None
    if blind:
        raise InputError(
            f"runs span nodes, but {prefix.parent} is another folder on {blind}; "
            "set shared_scratch under [farm] to one that all nodes see"
        )


def _nodes_without(ranks: Ranks, folder: Path) -> list[str]:
    return sorted(set(ranks.gather("" if folder.exists() else this_node())) - {""})[:5]


def _sweep(ranks: Ranks, setup: Setup, campaign: str, launch: str) -> None:
    """Remove scratch folders whose keepers were killed along with their ranks."""
    for folder in setup.prefix().parent.glob(f"{campaign}-*"):
        if not folder.name.startswith(f"{campaign}-{launch}-"):
            shutil.rmtree(folder, ignore_errors=True)


def _export(ranks: Ranks, variables: dict[str, str]) -> None:
    os.environ.update(variables)


def _load(ranks: Ranks, setup: Setup) -> None:
    with ranks.together():
        if ranks.rank in setup.workers:
            setup.process(ranks.rank).load(setup.timeout, _unless_stopped)


def _take_part(
    ranks: Ranks, manager: Manager | None, job: Job, setup: Setup, deadline: float
) -> None:
    if working := ranks.rank in setup.workers:
        setup.process(ranks.rank)  # one with no part in this job is then ready for the next
    with job.attend(ranks):
        if manager is not None:
            ManagingWorker(ranks, job, setup, manager, deadline).work()
        elif working:
            Worker(ranks, job, setup).work()


def _close(ranks: Ranks, setup: Setup) -> None:
    setup.close()
