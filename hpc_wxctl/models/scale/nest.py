"""The domains that one run advances together, and the namelists that start them.

A plain case is a nest of one domain. Nesting is one-way, from the outside in.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.inputs.text import is_file
from hpc_wxctl.models.scale.config import NESTING, Counts, RunConfig, spellings
from hpc_wxctl.models.scale.inputs import Inputs

CONFIG_NAME = "run.conf"
_LAUNCHER = "PARAM_LAUNCHER"


class Nest:
    """From the outermost domain to the one whose rainfall counts; any inside that are left out."""

    def __init__(
        self,
        path: Path,
        control_domain: int | None = None,
        output_domain: int | None = None,
        extra_inputs: tuple[Path, ...] = (),
        home: Path | None = None,
        variant_of: Path | None = None,
    ) -> None:
        configs, named = read_domains(path, home, variant_of)
        last = output_domain or max(named, control_domain or 1)
        changed = control_domain or last
        if max(last, changed) > len(configs):
            raise InputError(f"{path} has no domain {max(last, changed)}: it has {len(configs)}")
        if changed > last:
            raise InputError(
                f"control_domain = {changed} lies inside output_domain = {last}, and SCALE-RM's "
                "nesting carries nothing outwards"
            )
        self.path = path
        self.roles = f"controls in {changed}, rainfall in {last}" if len(configs) > 1 else ""
        self.domains = [
            Inputs(config, extra_inputs, tag=f"d{number:02}_" if last > 1 else "")
            for number, config in enumerate(configs[:last], 1)
        ]
        self.controlled, self.innermost = self.domains[changed - 1], self.domains[-1]

    def tilings(self, ranks: int) -> list[Counts]:
        """Each domain's tiling: the user's own if they take that many ranks, or the most even."""
        own = [domain.config.tiling for domain in self.domains]
        if ranks == sum(tiling.total for tiling in own):
            return own
        shares = self.shares()
        if ranks in shares:
            return shares[ranks]
        nearest = ", ".join(map(str, sorted(sorted(shares, key=lambda n: abs(n - ranks))[:3])))
        for domain in self.domains:
            if obstacle := domain.obstacle_to_retiling():
                raise InputError(f"{domain.config.path} {obstacle}; set ranks = {nearest}")
        cells = " and ".join(str(domain.config.cells) for domain in self.domains)
        raise InputError(
            f"ranks = {ranks} cannot share the {cells} cells of {self.path} equally"
            f"{', with ranks of its own for each domain' if len(own) > 1 else ''}; try {nearest}"
        )

    def shares(self) -> dict[int, list[Counts]]:
        """For each possible number of ranks, the tilings whose busiest rank has the least work."""
        best: dict[int, tuple[float, list[Counts]]] = {0: (0, [])}
        for domain in self.domains:
            config, outer, best = domain.config, best, {}
            for tiling in [config.tiling] if domain.obstacle_to_retiling() else config.tilings():
                work = config.levels * config.cells.total / config.step / tiling.total
                for ranks, (busiest, tilings) in outer.items():
                    share = max(busiest, work), [*tilings, tiling]
                    best[ranks + tiling.total] = min(share, best.get(ranks + tiling.total, share))
        return {ranks: tilings for ranks, (_, tilings) in best.items()}

    def files(
        self, members: Sequence[Sequence[Namelist]], tilings: Sequence[Counts]
    ) -> dict[str, Namelist]:
        """By file name, what starts each member's domains from `CONFIG_NAME` as one program."""
        names = [f"run.d{number:02}.conf" for number in range(1, len(self.domains) + 1)]
        files: dict[str, Namelist] = {}
        for prefix, (*outer, inner) in zip(prefixes(len(members)), members, strict=True):
            if inner[NESTING].get("ONLINE_IAM_PARENT", False):
                inner = inner.setting(NESTING, ONLINE_IAM_PARENT=False)
            files |= {prefix + name: n for name, n in zip(names, (*outer, inner), strict=True)}
        if len(files) == 1:
            return {CONFIG_NAME: files[names[0]]}
        keys: dict[str, int | str] = {"NUM_BULKJOB": len(members), "NUM_DOMAIN": len(names)}
        for number, (name, tiling) in enumerate(zip(names, tilings, strict=True), 1):
            keys |= {f"CONF_FILES({number})": name, f"PRC_DOMAINS({number})": tiling.total}
        # Otherwise the other members would wait for ever for one that has failed.
        return files | {CONFIG_NAME: Namelist(()).adding(_LAUNCHER, ABORT_ALL_JOBS=True, **keys)}


def prefixes(members: int) -> list[str]:
    """The folders in which a bulk job looks for its members' namelists."""
    return [f"{number:04}/" for number in range(members)] if members > 1 else [""]


def read_domains(
    path: Path, home: Path | None = None, variant_of: Path | None = None
) -> tuple[list[RunConfig], int]:
    """The domains, outermost first, and the number of the file's own, or else of the last."""
    namelist = Namelist.read(path)
    names = _launched(path, namelist)
    # A member's file may be a copy of the launcher's, and SCALE-RM then ignores that group in it.
    numbered = any(re.fullmatch(r"\d{4}", own.name) for own in spellings(path.parent))
    if _is_bulk(namelist) and not (numbered and names == [path.name]):
        raise InputError(f"{path} launches a bulk job (NUM_BULKJOB); name one member's run.conf")
    if names != [path.name]:
        return [RunConfig.read(path.parent / name, path.parent) for name in names], len(names)
    if not any(namelist[NESTING].get(f"ONLINE_IAM_{n}", False) for n in ("PARENT", "DAUGHTER")):
        return [_variant(path, variant_of) if variant_of else RunConfig.read(path, home=home)], 1
    found = {tuple(names): folder for names, folder in _launchers_of(path)}
    if len(found) != 1:
        raise InputError(
            f"{path} is one of several domains, and {len(found) or 'no'} launcher files beside it "
            f"name it; give the file with &{_LAUNCHER} that you start SCALE-RM with"
        )
    ((siblings, folder),) = found.items()
    configs = [RunConfig.read(path.parent / name, folder) for name in siblings]
    return configs, siblings.index(path.name) + 1


def _variant(path: Path, case: Path) -> RunConfig:
    """Its paths lead from the case's folder, unless its own folder has its restart files."""
    config = RunConfig.read(path, path.parent)
    if is_file(config.folder / config.first_tile):
        return config
    return replace(config, folder=read_domains(case)[0][-1].folder)


def _launched(path: Path, namelist: Namelist) -> list[str]:
    """The files of the domains that start from this one, which is its own unless it names any."""
    launcher = namelist[_LAUNCHER]
    count = launcher.get("NUM_DOMAIN", 1)
    names = launcher.array("CONF_FILES", [path.name, *[""] * (limits.NESTED_DOMAINS - 1)])[:count]
    if not 0 < count == len(names) or not all(names):
        raise InputError(f"{path} has NUM_DOMAIN = {count}, but not that many CONF_FILES")
    return names


def _launchers_of(path: Path) -> Iterator[tuple[list[str], Path]]:
    """The nests that a domain is in, and the folders from which their paths lead.

    A bulk job's launcher lies above its members' folders. Their paths lead from there, unless
    ADD_BULKJOB_PATH puts each member's folder before them.
    """
    for folder in (path.parent, *(own.parent for own in spellings(path.parent))):
        for other in sorted(folder.glob("*.conf")):
            with suppress(InputError):
                names = _launched(other, namelist := Namelist.read(other))
                above = folder != path.parent
                if len(names) > 1 and path.name in names and _is_bulk(namelist) == above:
                    own = namelist[_LAUNCHER].get("ADD_BULKJOB_PATH", False)
                    yield names, path.parent if own else folder


def _is_bulk(namelist: Namelist) -> bool:
    """Version 5.5 can also start a bulk job of one member."""
    launcher = namelist[_LAUNCHER]
    return launcher.get("NUM_BULKJOB", 1) > 1 or launcher.get("BULKJOB", False)
