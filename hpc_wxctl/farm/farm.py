"""The farm as a study sees it: give it a job and its tasks, and learn which of them failed."""

from __future__ import annotations

import hashlib
import math
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hpc_wxctl.case.case import ModelSettings
from hpc_wxctl.case.farm import FarmSettings
from hpc_wxctl.errors import Stopped
from hpc_wxctl.farm.job import Job
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.farm.manager import Manager
from hpc_wxctl.farm.post import FollowerPost, LeaderPost
from hpc_wxctl.farm.process import ModelProcess
from hpc_wxctl.farm.progress import Progress, Tally
from hpc_wxctl.farm.worker import Rules, Worker
from hpc_wxctl.models import open_model
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import Ranks

HUNG_FACTOR, HUNG_SECONDS = 20, 60.0


@contextmanager
def described(settings: ModelSettings) -> Iterator[Model]:
    """The model as the leader sees it: to ask about its state, and to write restart files."""
    Launcher(settings, Path())  # refuses a launcher that is missing
    yield open_model(settings)


@dataclass(frozen=True)
class Site:
    """What each rank needs to start its model."""

    model: ModelSettings
    scratch: Path | None
    campaign: str  # in the name of every scratch folder of this campaign
    launch: str  # and this in those of this launch

    def prefix(self) -> Path:
        """Worked out on each rank, since nodes may differ in $TMPDIR."""
        return (self.scratch or Path(tempfile.gettempdir())) / f"{self.campaign}-{self.launch}-"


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
        deadline: float = math.inf,
        publish: Callable[[Tally], None] = lambda tally: None,
    ) -> None:
        """Only one farm at a time may have this `owner`: it removes what earlier ones left."""
        campaign = "wxctl-" + hashlib.sha256(ascii(owner).encode()).hexdigest()[:10]
        self._site = Site(model, settings.scratch, campaign, secrets.token_hex(3))
        self._leader, self._settings = leader, settings
        self._deadline, self._publish = deadline, publish
        self._rules = Rules(batch, None, settings.timeout or math.inf)
        leader.call(_sweep, self._site)

    def expect(self, outputs: int, seconds: float) -> None:
        """Hold later runs to the nominal run's number of outputs, and roughly to its time."""
        timeout = self._settings.timeout or round(HUNG_FACTOR * seconds + HUNG_SECONDS)
        self._rules = replace(self._rules, outputs=outputs, timeout=timeout)

    def run(self, job: Job, tasks: Sequence[Any], purpose: str, earlier: int = 0) -> dict[int, str]:
        """Carry out the tasks. Returns a line on each that kept failing, by its place."""
        if not len(tasks):
            return {}
        progress = Progress(purpose, len(tasks), earlier, self._publish)
        retries = self._settings.retries
        manager = Manager(job, tasks, self._leader.size, self._rules.batch, retries, progress)
        try:
            self._leader.direct(manager, _take_part, job, self._site, self._rules, self._deadline)
        finally:
            progress.close()
        just_in_time = isinstance(manager.trouble, Stopped) and progress.tally.seconds_left == 0
        if manager.trouble and not just_in_time:
            raise manager.trouble
        return manager.failures

    def warm_up(self) -> None:
        """Wait until every rank has loaded its model, so that timed runs do not include that."""
        self._leader.call(_await_process, self._site)

    def close(self) -> None:
        self._leader.call(_end_processes)


_processes: dict[str, ModelProcess] = {}  # this rank's, by launch


def _process(site: Site) -> ModelProcess:
    if site.launch not in _processes or _processes[site.launch].closed:
        _processes[site.launch] = ModelProcess(site.model, site.prefix())
    return _processes[site.launch]


def _await_process(ranks: Ranks, site: Site) -> None:
    with ranks.together():
        process = _process(site)
        while not process.ready:
            process.poll(1.0)


def _take_part(
    ranks: Ranks, manager: Manager | None, job: Job, site: Site, rules: Rules, deadline: float
) -> None:
    process = partial(_process, site)
    process()  # a rank with no part in this job is then ready for the next
    with job.attend(ranks):
        if manager is None:
            Worker(job, rules, FollowerPost(ranks), process).work()
        else:
            post = LeaderPost(ranks, manager, deadline)
            Worker(job, rules, post, process).work()
            post.see_out()


def _end_processes(ranks: Ranks) -> None:
    while _processes:
        _processes.popitem()[1].close()


def _sweep(ranks: Ranks, site: Site) -> None:
    """Remove scratch folders whose keepers were killed along with their ranks."""
    for folder in site.prefix().parent.glob(f"{site.campaign}-*"):
        shutil.rmtree(folder, ignore_errors=True)
