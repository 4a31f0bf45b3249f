"""SCALE-RM behind the model protocol."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import Field, Surface
from hpc_wxctl.core.runs import STORM, Result, Run
from hpc_wxctl.inputs.text import reading
from hpc_wxctl.models.program.legs import Leg, legs_of
from hpc_wxctl.models.program.model import ProgramModel
from hpc_wxctl.models.program.outputs import Outputs, as_storm, with_named
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.models.scale.by_hand import write_legs, write_state
from hpc_wxctl.models.scale.evolution import Recorder
from hpc_wxctl.models.scale.jobs import Jobs
from hpc_wxctl.models.scale.nest import Nest
from hpc_wxctl.models.scale.pauses import check_restart
from hpc_wxctl.models.scale.rainfall import Recording, Sampling
from hpc_wxctl.models.scale.restart import Restart
from hpc_wxctl.models.scale.sampled import Sampler
from hpc_wxctl.parallel.launch import require_program


class ScaleModel(ProgramModel):
    """Accumulated precipitation as a function of the restart files."""

    name = "SCALE-RM"
    settings: ScaleSettings

    def __init__(self, settings: ScaleSettings, member_of: ScaleModel | None = None) -> None:
        super().__init__(settings.config, member_of)
        self.settings, self.batch = settings, settings.bulk
        require_program(str(settings.executable), "the SCALE-RM executable")
        home = member_of.nest.controlled.config.folder if member_of else None
        domains = settings.control_domain, settings.output_domain
        nest = Nest(settings.config, *domains, settings.extra_inputs, home, settings.variant_of)
        self.nest: Nest = nest
        restarts = {domain: Restart(domain.config) for domain in nest.domains}
        self.restart, inner = restarts[nest.controlled], restarts[nest.innermost]
        self.tilings = nest.tilings(settings.ranks)
        self.sampling = Sampling.of(inner.config, settings.window, settings.rainfall == "exact")
        (y, x), (lon, lat) = inner.centres, inner.degrees()
        self.outputs = Outputs(y, x, lon, lat, settings.area, settings.coarsen)
        period, step = self.sampling.period, inner.config.step
        self.named = tuple(each.on(period, step) for each in settings.outputs)
        self._inner, sampler = inner, Sampler(self.named, inner, self.outputs)
        self._jobs = Jobs(
            self._id.hex,
            settings.executable,
            nest,
            self.tilings,
            self.restart,
            self.outputs,
            sampler,
            Recorder(self.outputs, self.sampling.end),
        )
        self.check(Run())

    @cached_property
    def _version(self) -> str:
        """The executable's own. A script that starts SCALE-RM has none."""
        with reading(self.settings.executable):
            return _version_in(self.settings.executable.read_bytes())

    @cached_property
    def _likely_version(self) -> str:
        return self._version or _version_in(self.restart.tiles.source.encode())

    @property
    def label(self) -> str:
        return f"SCALE-RM {self._version}".strip()

    @property
    def variables(self) -> tuple[str, ...]:
        return self.restart.air().variables

    @property
    def has_storm(self) -> bool:
        return {"U", "V", "W"} <= set(self.variables)

    def field(self, name: str) -> Field:
        self._require(name)
        return self.restart.air().field(name)

    def _require(self, name: str) -> None:
        if name not in self.variables:
            raise InputError(
                f"the restart files of {self.settings.config} have no variable {name!r}, "
                f"only {', '.join(self.variables)}"
            )

    def _open_member(self, path: Path) -> ScaleModel:
        return ScaleModel(self.settings.model_copy(update={"config": path}), self)

    def _faults_of(self, member: ScaleModel) -> Iterator[str]:
        case, theirs = self.settings.config, member._frame()
        for (what, own), other in zip(self._frame().items(), theirs.values(), strict=True):
            if own != other:
                yield f"has {what} {other}, but {case} has {own}"
        points = ((*m.restart.axes, m.outputs.y, m.outputs.x) for m in (self, member))
        for axis, mine, its in zip("zyxyx", *points, strict=True):
            if mine.shape != its.shape or not np.allclose(mine, its, rtol=1e-6):
                yield f"has its cells at other {axis} than {case} has"

    def _frame(self) -> dict[str, str]:
        """What all members share."""
        grids = (self.nest.controlled.config, self.nest.innermost.config)
        start, end = self.sampling.period
        return {
            "the grid": " and ".join(dict.fromkeys(f"{c.cells} × {c.levels}" for c in grids)),
            "the map projection": " and ".join(dict.fromkeys(c.projection for c in grids)),
            "the start date": self.nest.controlled.start_date,
            "the period": f"{start:g} to {end:g} s",
            "the outputs": self.surface().sampling or "the rain that fell",
            **{f"for {each.name}": f"{len(each.starts)} windows" for each in self.named},
        }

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
            thickness=self.restart.thickness,
        )

    def fingerprint(self) -> dict[str, str]:
        """Files go by their paths from `run.conf`, so that a case can move as a whole."""
        nest, area = self.nest, self.settings.area
        paths = dict.fromkeys(path for domain in nest.domains for path in domain.paths)
        return {
            "executable": self._digest(self.settings.executable),
            **{
                _name_from(nest.innermost.config.folder, path): self._digest(path) for path in paths
            },
            **({"domains": nest.roles} if nest.roles else {}),
            "window": str(self.sampling),
            "area": f"x {area.x or 'all'}, y {area.y or 'all'}"
            + (f", lon {area.lon}, lat {area.lat}" if area.lon or area.lat else ""),
            "coarsen": str(self.settings.coarsen),
            **self.settings.output_keys(),
        }

    def forecast_inputs(self) -> list[str]:
        """What decides its rainfall. Members that differ only in the names of files share it."""
        return [
            part
            for domain in self.nest.domains
            for part in (domain.settings, *map(self._digest, domain.paths[1:]))
        ]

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
        for time, increment in run.increments.items():
            if time:
                sampling = self.sampling.until(run.until)
                check_restart(time, sampling, self.nest.domains, self._likely_version)
            for name in increment.patches:
                self._require(name)

    def _legs(self, run: Run) -> list[Leg[Recording]]:
        self.check(run)
        sampling = self.sampling.until(run.until)
        return legs_of(run, sampling, sampling.between)

    def _results(self, batch: Sequence[Run], host: Host) -> list[Result]:
        """The runs of a batch are the members of bulk jobs."""
        try:
            results = self._jobs.run(list(map(self._legs, batch)), host)
        except RunFailed as failure:
            if "HISTORY_ITEM did not find" in str(failure):
                fields = " or ".join(each.variable for each in self.named if not each.is_rain)
                failure.args = (f"SCALE-RM has no history item {fields} in this case",)
            raise
        return [
            as_storm(result, self._inner.axes, self._inner.degrees())
            if run.model == STORM
            else with_named(result, self.named)
            for run, result in zip(batch, results, strict=True)
        ]

    def _write_by_hand(self, run: Run, folder: Path) -> None:
        legs, executable = self._legs(run), self.settings.executable
        write_state(legs, self.nest, self.restart, folder)
        write_legs(legs, self.nest, self.tilings, self.restart, executable, folder)


def _version_in(text: bytes) -> str:
    found = re.search(rb"SCALE-RM ver\. (\d+\.\d+\.\d+)", text)
    return found[1].decode() if found else ""


def _name_from(folder: Path, path: Path) -> str:
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)
