"""SCALE-RM behind the model protocol."""

import math
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from hpc_wxctl.atomic import cannot_write, replacing
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.errors import InputError, RunFailed
from hpc_wxctl.grid import Field, Surface
from hpc_wxctl.inputs.text import file_digest, reading
from hpc_wxctl.limits import MIB
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.models.scale.namelist import Namelist
from hpc_wxctl.models.scale.nest import CONFIG_NAME, Nest, prefixes
from hpc_wxctl.models.scale.rainfall import BASENAME, Outputs, Sampling
from hpc_wxctl.models.scale.restart import Restart, changed
from hpc_wxctl.models.scale.tiles import TileSet
from hpc_wxctl.parallel.launch import require_program
from hpc_wxctl.runs import Result, Run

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

    has_adjoint, gradient_batch = False, 1

    def __init__(self, settings: ScaleSettings) -> None:
        self.settings, self.batch = settings, settings.bulk
        require_program(str(settings.executable), "the SCALE-RM executable")
        self.nest = nest = Nest(
            settings.config, settings.control_domain, settings.output_domain, settings.extra_inputs
        )
        restarts = {domain: Restart(domain.config) for domain in nest.domains}
        self.restart, inner = restarts[nest.controlled], restarts[nest.innermost]
        self.tilings = nest.tilings(settings.ranks)
        self.sampling = Sampling.of(inner.config, settings.window, settings.rainfall == "exact")
        (y, x), (lon, lat) = inner.centres, inner.degrees()
        self.outputs = Outputs(y, x, lon, lat, settings.area, settings.coarsen)
        self._tuned = [each.tuned(on) for each, on in zip(nest.domains, self.tilings, strict=True)]
        self._unchanged: Path | None = None  # a folder that holds the inputs as the user has them
        self.check(Run())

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
            periodic=self.nest.innermost.config.periodic,
            sampling="" if sampling.mean else snapshots,
            lon=self.outputs.lon,
            lat=self.outputs.lat,
        )

    def fingerprint(self) -> dict[str, str]:
        """Files go by their paths from `run.conf`, so that a case can move as a whole."""
        nest, area = self.nest, self.settings.area
        paths = dict.fromkeys(path for domain in nest.domains for path in domain.paths)
        return {
            "executable": file_digest(self.settings.executable),
            **{_name_from(nest.innermost.config.folder, path): file_digest(path) for path in paths},
            **({"domains": nest.roles} if nest.roles else {}),
            "window": str(self.sampling),
            "area": f"x {area.x or 'all'}, y {area.y or 'all'}"
            + (f", lon {area.lon}, lat {area.lat}" if area.lon or area.lat else ""),
            "coarsen": str(self.settings.coarsen),
        }

    def check(self, run: Run) -> None:
        """Refuse a run that the case cannot give."""
        end = self.sampling.until(run.until).period[1]
        for config in (domain.config for domain in self.nest.domains):
            if not math.isclose(end, round(end / config.step) * config.step):
                raise InputError(
                    f"a run cannot end at {end:g} s: {config.path} takes steps of {config.step:g} s"
                )
        outer = self.nest.domains[0]
        if end > outer.config.duration and end > (last := outer.forcing_end()):
            raise InputError(
                f"a run cannot go on to {end:g} s: the boundary data of {outer.config.path} "
                f"end at {last:g} s"
            )

    def run(self, runs: Sequence[Run], host: Host) -> list[Result]:
        """Start SCALE-RM once for each batch, whose runs are the members of a bulk job."""
        results: list[Result] = []
        try:
            for first in range(0, len(runs), self.batch):
                batch = runs[first : first + self.batch]
                with self._workspace(host.scratch.absolute(), batch) as folder:
                    results += self._job(batch, folder, host)
        except RunFailed as failure:
            failure.member = None if failure.member is None else len(results) + failure.member
            raise
        except (OSError, RuntimeError) as error:  # netCDF reports a full disk as RuntimeError
            raise RunFailed(f"cannot run SCALE-RM in {host.scratch}: {error}") from None
        return results

    @contextmanager
    def _workspace(self, scratch: Path, runs: Sequence[Run]) -> Iterator[Path]:
        """A folder with the inputs in the runs' tiling, and each run's initial state among them."""
        shared, nest = scratch / "shared", self.nest
        ready, self._unchanged = self._unchanged == shared and shared.exists(), None
        if not ready:
            shutil.rmtree(shared, ignore_errors=True)
            for domain, tiling in zip(nest.domains, self.tilings, strict=True):
                domain.prepare(shared, tiling)
        tiling = self.tilings[nest.domains.index(nest.controlled)]
        states = [nest.controlled.initial_tiles(shared, tiling, n) for n in range(len(runs))]
        with ExitStack() as stack:
            for run, state in zip(runs, states, strict=True):
                for tiles in state:
                    stack.enter_context(changed(tiles, self.restart.changes(run.initial)))
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="run-", dir=scratch)))
            for path in shared.iterdir():
                (folder / path.name).symlink_to(path)
            yield folder
        self._unchanged = shared  # after any failure, the copies are made anew

    def _job(self, runs: Sequence[Run], folder: Path, host: Host) -> list[Result]:
        members = list(zip(runs, prefixes(len(runs)), strict=True))
        namelists = [self._namelists(run, n, prefix) for n, (run, prefix) in enumerate(members)]
        for name, namelist in self.nest.files(namelists, self.tilings).items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(str(namelist), "utf-8")
        command, results = [str(self.settings.executable), CONFIG_NAME], []
        missing = [name for domain in self.nest.domains for name in domain.missing]
        try:
            host.launch(command, folder, folder / LOG_NAME, _ALLOCATOR | _UNBUFFERED, len(runs))
        except RunFailed as ending:
            raise _explained(f"SCALE-RM {ending}", folder, missing) from None
        try:
            for run, prefix in members:
                history = TileSet(folder / f"{prefix}{BASENAME}", self.tilings[-1])
                rain = self.sampling.until(run.until).accumulated(history)
                results.append(self.outputs.result(*rain))
        except RunFailed as symptom:
            raise _explained(str(symptom), folder, missing, member=len(results)) from None
        return results

    def _namelists(self, run: Run, member: int, prefix: str) -> list[Namelist]:
        """One for each of a run's domains."""
        self.check(run)
        sampling, names = self.sampling.until(run.until), self.nest.controlled.initial_names(member)
        *outer, inner = (sampling.ending(tuned).renaming(names) for tuned in self._tuned)
        return [*outer, sampling.requested_in(inner, prefix)]

    def write_restart(self, run: Run, folder: Path) -> None:
        """The restart files, and beside them a `run.conf` that starts from them."""
        self.restart.write(run.initial, folder)
        nest = self.nest
        try:
            *outer, inner = (each.by_hand(folder, each is nest.controlled) for each in nest.domains)
        except OSError as error:
            raise cannot_write(folder, error) from None
        tilings = [domain.config.tiling for domain in nest.domains]
        files = nest.files([[*outer, self.sampling.added_to(inner)]], tilings)
        for name, namelist in files.items():
            with replacing(folder / name) as draft:
                draft.write_text(str(namelist), "utf-8")


def _name_from(folder: Path, path: Path) -> str:
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


def _explained(
    symptom: str, folder: Path, missing: Sequence[str], member: int | None = None
) -> RunFailed:
    """The failure, in SCALE-RM's own words if it gave any. `missing` names absent input files."""
    with (folder / LOG_NAME).open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_LIMIT))
        log = file.read().decode(errors="replace")
    if error := next(_errors(log), None):
        cause, member = f"SCALE-RM: {error[0]}", error[1]
    elif hint := _CRASH.search(log):
        cause = f"{symptom}: {_one_line(hint[0])}"
    else:
        cause = symptom
    if missing:
        cause += f" (its namelist names files that do not exist: {', '.join(missing)})"
    return RunFailed(cause, log, member)


def _errors(log: str) -> Iterator[tuple[str, int | None]]:
    """Each error, and the member of a bulk job that it is from."""
    for routine, below in _ERROR.findall(log):
        said = [line.strip() for line in _RANK_LABELS.sub("", below).splitlines() if line.strip()]
        # A Courant number above the soft limit is printed as an error, but the run goes on.
        if not (said and "soft limit" in said[0]):
            member = re.match(r".*?jobID=(\d+)", below)
            words = ["ERROR", routine, *list(dict.fromkeys(said))[:3]]
            yield _one_line(" ".join(words)), int(member[1]) if member else None


def _one_line(text: str) -> str:
    return " ".join(text.split())[:400]
