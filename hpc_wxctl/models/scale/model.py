"""SCALE-RM behind the model protocol."""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.errors import InputError, RunFailed
from hpc_wxctl.grid import Field, Increment, Surface
from hpc_wxctl.inputs.digest import file_digest
from hpc_wxctl.inputs.text import reading
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.models.scale.config import RunConfig
from hpc_wxctl.models.scale.diagnosis import LOG_NAME, explain
from hpc_wxctl.models.scale.files import find_inputs
from hpc_wxctl.models.scale.rainfall import BASENAME, Outputs, Sampling
from hpc_wxctl.models.scale.restart import Restart
from hpc_wxctl.models.scale.tiles import TileSet
from hpc_wxctl.models.scale.unsupported import tied_to_tiling
from hpc_wxctl.models.scale.workspace import CONFIG_NAME, Workspace, tuned
from hpc_wxctl.parallel.launch import require_program
from hpc_wxctl.runs import Result, Run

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


class ScaleModel:
    """Accumulated precipitation as a function of the restart files."""

    batch = 1

    def __init__(self, settings: ScaleSettings) -> None:
        self.settings = settings
        require_program(str(settings.executable), "the SCALE-RM executable")
        self.config = config = RunConfig.read(settings.config)
        self.tiling = config.tiling_for(settings.ranks)
        if self.tiling != config.tiling and (tie := tied_to_tiling(config.namelist)):
            raise InputError(f"{config.path} {tie}; set ranks = {config.tiling.total}")
        self.restart = Restart(config)
        self.sampling = Sampling.of(config, settings.window, settings.rainfall == "exact")
        y, x = self.restart.centres
        self.outputs = Outputs(y, x, settings.area, settings.coarsen)
        self.inputs = find_inputs(config, settings.extra_inputs)
        self.namelist = tuned(self.inputs.namelist, config, self.tiling)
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
        inputs, folder = self.inputs, self.config.path.parent
        tile_sets = (TileSet(name, self.config.tiling) for name in inputs.tile_sets.values())
        tiles = (path for tile_set in tile_sets for path in tile_set.paths)
        files = (self.config.path, *tiles, *inputs.files.values(), *inputs.beside.values())
        area = self.settings.area
        return {
            "executable": file_digest(self.settings.executable),
            **{_name_from(folder, path): file_digest(path) for path in files},
            "window": str(self.sampling),
            "area": f"x {area.x or 'all'}, y {area.y or 'all'}",
            "coarsen": str(self.settings.coarsen),
        }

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
            kept = Workspace(scratch, self.inputs, self.restart.tiles, self.tiling)
            self._workspace = kept
        return kept

    def _result(self, run: Run, workspace: Workspace, host: Host) -> Result:
        sampling = self.sampling.until(run.until)
        namelist = sampling.requested_in(self.namelist)
        with workspace.run_folder(namelist, self.restart.changes(run.initial)) as folder:
            try:
                self._launch(folder, host)
                history = TileSet(folder / BASENAME, self.tiling)
                return self.outputs.result(*sampling.accumulated(history))
            except RunFailed as symptom:
                raise explain(str(symptom), folder, self.inputs.missing) from None

    def _launch(self, folder: Path, host: Host) -> None:
        command = [str(self.settings.executable), CONFIG_NAME]
        try:
            host.launch(command, folder, folder / LOG_NAME, _ALLOCATOR | _UNBUFFERED)
        except RunFailed as ending:
            raise RunFailed(f"SCALE-RM {ending}") from None

    def write_restart(self, increment: Increment, folder: Path) -> None:
        self.restart.write(increment, folder)


def _name_from(folder: Path, path: Path) -> str:
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)
