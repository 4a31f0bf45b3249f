"""Starting SCALE-RM: each leg of a batch of runs is a member of a job, in a scratch folder."""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import Result
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.program.launch import CRASH, LOG_NAME, VARIABLES, one_line, tail
from hpc_wxctl.models.program.legs import Leg
from hpc_wxctl.models.program.outputs import Outputs
from hpc_wxctl.models.program.stored import StoredStates
from hpc_wxctl.models.protocol import Host
from hpc_wxctl.models.scale.config import Counts
from hpc_wxctl.models.scale.evolution import Recorder
from hpc_wxctl.models.scale.nest import CONFIG_NAME, Nest, prefixes
from hpc_wxctl.models.scale.pauses import restart_name, stated_in
from hpc_wxctl.models.scale.rainfall import BASENAME, Recording
from hpc_wxctl.models.scale.restart import Restart, add_to_tile, changed
from hpc_wxctl.models.scale.sampled import Sampler
from hpc_wxctl.models.scale.tiles import TileSet

_RESUMED, _PAUSED = "resumed", "paused"  # the folders of the states that a leg reads and writes

# The routine's name comes first, and the cause on the lines below, which ranks may interleave.
_ERROR = re.compile(r"\bERROR +(\[\w+\])(?=(.*(?:\n(?:on rank|ERROR| +[^+\s]).*){0,6}))")
_RANK_LABELS = re.compile(r"ERROR +\[\w+\]|universal=.*|on rank \d+:")


class Jobs:
    """Runs one case. Other cases, such as its members, may take turns in the same scratch."""

    def __init__(
        self,
        owner: str,
        executable: Path,
        nest: Nest,
        tilings: list[Counts],
        initial: Restart,
        outputs: Outputs,
        sampler: Sampler,
        recorder: Recorder,
    ) -> None:
        self._executable, self._nest, self._tilings = executable, nest, tilings
        self._initial, self._outputs, self._sampler = initial, outputs, sampler
        self._tiling = tilings[nest.domains.index(nest.controlled)]
        self._tuned = [each.tuned(on) for each, on in zip(nest.domains, tilings, strict=True)]
        self._recorder = recorder
        self._owner = owner  # marks what is this case's in scratch

    def run(self, runs: Sequence[list[Leg]], host: Host) -> list[Result]:
        """Their results, with the samples still among the diagnostics."""
        states = StoredStates(host.scratch, self._owner)
        return states.run(runs, lambda legs: self._job(legs, states, host))

    def _job(self, legs: Sequence[Leg], states: StoredStates, host: Host) -> dict[str, Result]:
        """By each leg's key, the result of its run up to its end."""
        members = list(zip(legs, prefixes(len(legs)), strict=True))
        results: dict[str, Result] = {}
        with self._workspace(host.scratch.absolute(), legs) as folder:
            namelists = [self._namelists(leg, n, prefix) for n, (leg, prefix) in enumerate(members)]
            for name, namelist in self._nest.files(namelists, self._tilings).items():
                (folder / name).parent.mkdir(exist_ok=True)
                (folder / name).write_text(str(namelist), "utf-8")
            accounts = [self._set_up(leg, folder / prefix, states) for leg, prefix in members]
            command = [str(self._executable), CONFIG_NAME]
            missing = [name for domain in self._nest.domains for name in domain.missing]
            try:
                host.launch(command, folder, folder / LOG_NAME, VARIABLES, len(legs))
            except RunFailed as ending:
                raise _explained(f"SCALE-RM {ending}", folder, missing) from None
            try:
                for (leg, prefix), account in zip(members, accounts, strict=True):
                    results[leg.key] = self._collect(leg, folder / prefix, account, states)
            except RunFailed as symptom:
                raise _explained(str(symptom), folder, missing, member=len(results)) from None
        return results

    @contextmanager
    def _workspace(self, scratch: Path, legs: Sequence[Leg]) -> Iterator[Path]:
        """A folder with the inputs in the runs' tiling, and each first leg's state among them."""
        shared, nest = scratch / "shared", self._nest
        unchanged = shared / f".{self._owner}"  # after any failure, the copies are made anew
        if unchanged.exists():
            unchanged.unlink()
        else:
            shutil.rmtree(shared, ignore_errors=True)
            for domain, tiling in zip(nest.domains, self._tilings, strict=True):
                domain.prepare(shared, tiling)
        first = [leg for leg in legs if not leg.before]
        states = [nest.controlled.initial_tiles(shared, self._tiling, n) for n in range(len(first))]
        with ExitStack() as stack:
            for leg, state in zip(first, states, strict=True):
                for tiles in state:
                    stack.enter_context(changed(tiles, self._initial.changes(leg.change)))
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="run-", dir=scratch)))
            for path in shared.iterdir():
                (folder / path.name).symlink_to(path)
            yield folder
        unchanged.touch()

    def _namelists(self, leg: Leg[Recording], member: int, prefix: str) -> list[Namelist]:
        """One for each of a run's domains."""
        names, folders = self._nest.controlled.initial_names(member), (_RESUMED, _PAUSED)
        *outer, inner = (
            stated_in(tuned.renaming(names), leg, domain, *(prefix + name for name in folders))
            for domain, tuned in zip(self._nest.domains, self._tuned, strict=True)
        )
        inner = self._recorder.requested_in(leg.recording.requested_in(inner, prefix), leg, prefix)
        return [*outer, self._sampler.requested_in(inner, leg, prefix)]

    def _set_up(self, leg: Leg[Recording], folder: Path, states: StoredStates) -> dict[str, Array]:
        """Give a later leg its changed state, and any leg's change its account."""
        if leg.pauses:
            (folder / _PAUSED).mkdir()
        if not leg.before:
            return self._initial.air().account(leg.start, leg.change)
        shutil.copytree(states.folder(leg.before), folder / _RESUMED)
        if not leg.change.patches:
            return {}
        tiles = TileSet(folder / restart_name(self._nest.controlled, _RESUMED), self._tiling)
        state = self._initial.later(tiles)
        account, changes = state.air().account(leg.start, leg.change), state.changes(leg.change)
        for path in tiles.paths:
            add_to_tile(path, changes)
        return account

    def _collect(
        self, leg: Leg[Recording], folder: Path, account: dict[str, Array], states: StoredStates
    ) -> Result:
        history = TileSet(folder / BASENAME, self._tilings[-1])
        rain = self._outputs.result(*leg.recording.accumulated(history))
        samples = self._sampler.read(leg, folder, self._tilings[-1])
        samples |= self._recorder.read(leg, folder, self._tilings[-1])
        result = Result(rain.outputs, {**rain.diagnostics, **account, **samples})
        if leg.pauses:
            for domain, tiling in zip(self._nest.domains, self._tilings, strict=True):
                try:
                    TileSet(folder / restart_name(domain, _PAUSED), tiling).read("x")
                except InputError as error:
                    raise RunFailed(f"SCALE-RM left no state at its pause: {error}") from None
        return states.ended(leg, result, folder / _PAUSED)


def _explained(
    symptom: str, folder: Path, missing: Sequence[str], member: int | None = None
) -> RunFailed:
    """The failure, in SCALE-RM's own words if it gave any. `missing` names absent input files."""
    log = tail(folder / LOG_NAME)
    if error := next(_errors(log), None):
        cause, member = f"SCALE-RM: {error[0]}", error[1]
    elif hint := CRASH.search(log):
        cause = f"{symptom}: {one_line(hint[0])}"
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
            yield one_line(" ".join(words)), int(member[1]) if member else None
