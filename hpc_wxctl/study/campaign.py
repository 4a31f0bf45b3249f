"""A case at work in its output folder."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from hpc_wxctl import __version__
from hpc_wxctl.case.case import Case
from hpc_wxctl.controls import Controls, build
from hpc_wxctl.errors import InputError
from hpc_wxctl.farm.farm import Farm
from hpc_wxctl.inputs.digest import file_digest
from hpc_wxctl.models import open_model
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.solve.petsc import petsc_available
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.columns import read_nominal
from hpc_wxctl.store.jacobian import parallel_hdf5
from hpc_wxctl.study.runner import StoredRunner
from hpc_wxctl.study.search import check as check_search

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Campaign:
    """All that the stages work with."""

    case: Case
    model: Model
    controls: Controls
    folder: Folder
    leader: Leader
    farm: Farm
    runner: StoredRunner
    inputs: dict[str, str]  # the model's fingerprint

    def width(self) -> int:
        """The ranks on which a search or refinement began, so that a resume takes the same path."""
        if record := self.folder.solves.get("width"):
            return record["ranks"]
        if self.runner.refusal is None:
            self.folder.solves.put("width", ranks=self.leader.size)
        return self.leader.size


def examine(case: Case) -> tuple[Model, Controls]:
    """The case's model and controls, after every check that needs no run."""
    model = open_model(case.model)
    controls = build(case.controls, model)
    if case.search:
        check_search(case.search, controls, len(case.problems))
    if case.jacobian and (columns := read_nominal(case.jacobian.file)[1]) != len(controls):
        raise InputError(
            f"{case.jacobian.file} has {columns:,} columns, but the controls are "
            f"{controls.describe()}"
        )
    return model, controls


@contextmanager
def open_campaign(
    case: Case, out: Path, leader: Leader, deadline: float = math.inf
) -> Iterator[Campaign]:
    """Check the case, lock the folder, and refuse it if it holds another case's runs."""
    model, controls = examine(case)
    inputs = model.fingerprint()
    folder = Folder(out)
    with ExitStack() as stack:
        stack.enter_context(folder.locked())
        folder.claim(inputs | controls.fingerprint() | _source(case))
        stack.enter_context(_logging_to(folder.log))
        log.info("%s", _stack(leader))
        log.info("%s, %s", model.label, controls.describe())
        farm = Farm(
            leader,
            case.model,
            case.farm,
            owner=str(out.resolve()),
            batch=model.batch,
            deadline=deadline,
            publish=lambda tally: folder.publish(asdict(tally)),
        )
        stack.callback(farm.close)
        runner = StoredRunner(farm, folder)
        yield Campaign(case, model, controls, folder, leader, farm, runner, inputs)


def _source(case: Case) -> dict[str, str]:
    """Where the columns come from, since one source's would overwrite another's."""
    if case.jacobian:
        return {"[jacobian] file": file_digest(case.jacobian.file)}
    return {"[search]": "given"} if case.search else {}


def _stack(leader: Leader) -> str:
    store = "parallel HDF5" if parallel_hdf5() else "serial HDF5 (one writing rank)"
    algebra = "PETSc" if petsc_available() else "NumPy in PETSc's place"
    ranks = f"{leader.size} ranks" if leader.size > 1 else "1 rank"
    return f"wxctl {__version__} on {ranks}, with {store} and {algebra}"


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """On a full disk, stderr still has the line."""


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    handler = _LogFile(path, encoding="utf-8", errors="replace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%F %T"))
    package = logging.getLogger("hpc_wxctl")
    package.addHandler(handler)
    try:
        yield
    finally:
        package.removeHandler(handler)
        with suppress(OSError):
            handler.close()
