"""SCALE-RM behind the model protocol."""

import os
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

from hpc_wxctl.atomic import cannot_write, replacing
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.errors import InputError, RunFailed
from hpc_wxctl.grid import Field, Increment, Surface
from hpc_wxctl.inputs.text import file_digest, reading
from hpc_wxctl.limits import MIB
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.models.scale.config import RunConfig
from hpc_wxctl.models.scale.rainfall import BASENAME, Outputs, Sampling
from hpc_wxctl.models.scale.restart import Restart
from hpc_wxctl.models.scale.tiles import TileSet
from hpc_wxctl.models.scale.workspace import Inputs, Workspace
from hpc_wxctl.parallel.launch import require_program
from hpc_wxctl.runs import Result, Run

CONFIG_NAME = "run.conf"
LOG_NAME = "output.log"

# SCALE-RM frees and allocates its work arrays at every step. Left to itself, glibc hands them
# back to the kernel each time, and a third of the run goes on page faults.
_ALLOCATOR = {
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_MMAP_THRESHOLD_": str(2**30),
    "MALLOC_TOP_PAD_": str(2**26),  # a heap that grows in large steps can lie on huge pages
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
}
# An abort would otherwise lose the ERROR line, still in its buffer.
_UNBUFFERED = {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}

_LOG_LIMIT = 1 * MIB
# The routine's name comes first, and the cause on the lines below, which ranks may interleave.
_ERROR = re.compile(r"\bERROR +(\[\w+\])(?=(.*(?:\n(?:on rank|ERROR| +[^+\s]).*){0,6}))")
_RANK_LABELS = re.compile(r"ERROR +\[\w+\]|universal=.*|on rank \d+:")
_CRASH = re.compile(r"^.*(\berror\b|received signal|not found|no such file|cannot).*", re.M | re.I)


class ScaleModel:
    """Accumulated precipitation as a function of the restart files."""

    batch = 1
    has_adjoint, gradient_batch = False, 1

    def __init__(self, settings: ScaleSettings) -> None:
        self.settings = settings
        require_program(str(settings.executable), "the SCALE-RM executable")
        self.config = config = RunConfig.read(settings.config)
        self.restart = Restart(config)
        self.inputs = Inputs(config, settings.extra_inputs)
        self.tiling = config.tiling_for(settings.ranks)
        if self.tiling != config.tiling and (obstacle := self.inputs.obstacle_to_retiling()):
            raise InputError(f"{config.path} {obstacle}; set ranks = {config.tiling.total}")
        self.namelist = self.inputs.tuned(self.tiling)
        self.sampling = Sampling.of(config, settings.window, settings.rainfall == "exact")
        y, x = self.restart.centres
        self.outputs = Outputs(y, x, settings.area, settings.coarsen)
        self._workspace: Workspace | None = None

    @cached_property
    def label(self) -> str:
        with reading(self.settings.executable):
            version = re.search(
                rb"SCALE-RM ver\. (\d+\.\d+\.\d+)", self.settings.executable.read_bytes()
            )
        return f"SCALE-RM {version[1].decode()}" if version else "SCALE-RM"

    @property
    def variables(self) -> tuple[str, ...]:
        return self.restart.variables

    def field(self, name: str) -> Field:
        return self.restart.field(name)

    def storm(self) -> dict[str, Field]:
        return self.restart.storm()

    def surface(self) -> Surface:
        sampling = self.sampling
        snapshots = f"snapshots of the rain rate every {sampling.interval * sampling.step:g} s"
        return Surface(
            self.outputs.y,
            self.outputs.x,
            period=sampling.period,
            periodic=self.config.periodic,
            sampling="" if sampling.mean else snapshots,
        )

    def fingerprint(self) -> dict[str, str]:
        """Files go by their paths from `run.conf`, so that a case can move as a whole."""
        area = self.settings.area
        return {
            "executable": file_digest(self.settings.executable),
            **{_name_from(self.config.folder, p): file_digest(p) for p in self.inputs.paths},
            "window": str(self.sampling),
            "area": f"x {area.x or 'all'}, y {area.y or 'all'}",
            "coarsen": str(self.settings.coarsen),
        }

    def check(self, run: Run) -> None:
        """Refuse a run that the case cannot give."""
        end = self.sampling.until(run.until).period[1]
        if end > self.config.duration and end > (last := self.inputs.forcing_end()):
            raise InputError(
                f"a run cannot go on to {end:g} s: the boundary data of {self.config.path} "
                f"end at {last:g} s"
            )

    def run(self, runs: Sequence[Run], host: Host) -> list[Result]:
        try:
            workspace = self.workspace(host.scratch)
            return [self._result(run, workspace, host) for run in runs]
        except (OSError, RuntimeError) as error:  # netCDF reports a full disk as RuntimeError
            raise RunFailed(f"cannot run SCALE-RM in {host.scratch}: {error}") from None

    def workspace(self, scratch: Path) -> Workspace:
        """The inputs, made ready in `scratch` when it is first used."""
        kept = self._workspace
        if kept is None or kept.scratch != scratch or not kept.intact:
            self._workspace = None
            kept = Workspace(scratch, self.inputs, self.tiling)
            self._workspace = kept
        return kept

    def _result(self, run: Run, workspace: Workspace, host: Host) -> Result:
        self.check(run)
        sampling = self.sampling.until(run.until)
        with workspace.run_folder(self.restart.changes(run.initial)) as folder:
            (folder / CONFIG_NAME).write_text(str(sampling.requested_in(self.namelist)), "utf-8")
            try:
                self._launch(folder, host)
                history = TileSet(folder / BASENAME, self.tiling)
                return self.outputs.result(*sampling.accumulated(history))
            except RunFailed as symptom:
                raise _explained(str(symptom), folder, self.inputs.missing) from None

    def _launch(self, folder: Path, host: Host) -> None:
        command = [str(self.settings.executable), CONFIG_NAME]
        try:
            host.launch(command, folder, folder / LOG_NAME, _ALLOCATOR | _UNBUFFERED)
        except RunFailed as ending:
            raise RunFailed(f"SCALE-RM {ending}") from None

    def write_restart(self, increment: Increment, folder: Path) -> None:
        """The restart files, and beside them a `run.conf` that starts from them."""
        self.restart.write(increment, folder)
        try:
            namelist = self.sampling.added_to(self.inputs.by_hand(folder))
        except OSError as error:
            raise cannot_write(folder, error) from None
        with replacing(folder / CONFIG_NAME) as draft:
            draft.write_text(str(namelist), "utf-8")


def _name_from(folder: Path, path: Path) -> str:
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


def _explained(symptom: str, folder: Path, missing: Sequence[str]) -> RunFailed:
    """The failure, in SCALE-RM's own words if it gave any. `missing` names absent input files."""
    with (folder / LOG_NAME).open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_LIMIT))
        log = file.read().decode(errors="replace")
    if error := next(_errors(log), None):
        cause = f"SCALE-RM: {error}"
    elif hint := _CRASH.search(log):
        cause = f"{symptom}: {_one_line(hint[0])}"
    else:
        cause = symptom
    if missing:
        cause += f" (its namelist names files that do not exist: {', '.join(missing)})"
    return RunFailed(cause, log)


def _errors(log: str) -> Iterator[str]:
    for routine, below in _ERROR.findall(log):
        said = [line.strip() for line in _RANK_LABELS.sub("", below).splitlines() if line.strip()]
        # A Courant number above the soft limit is printed as an error, but the run goes on.
        if not (said and "soft limit" in said[0]):
            yield _one_line(" ".join(["ERROR", routine, *list(dict.fromkeys(said))[:3]]))


def _one_line(text: str) -> str:
    return " ".join(text.split())[:400]
