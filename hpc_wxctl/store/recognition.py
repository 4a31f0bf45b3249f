"""Telling round-off from a real change by what a folder has stored, where it has only checksums."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpc_wxctl.controls import Controls
from hpc_wxctl.controls.bases import Patterns
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Field
from hpc_wxctl.core.runs import Run
from hpc_wxctl.store.campaign import Folder, Records
from hpc_wxctl.store.columns import opened
from hpc_wxctl.store.identity import alike
from hpc_wxctl.store.results import read_outcome
from hpc_wxctl.store.runs import read_about, read_result

log = logging.getLogger(__name__)

SAME_OUTPUTS = 1e-6  # of the peak: what a model may make of round-off in its initial state


def with_stored_patterns(controls: Controls, folder: Folder) -> tuple[Controls, dict[str, str]]:
    """The controls with the very bumps that the folder's columns are of, and their fingerprint.

    While it has no columns but those of boxes, any bumps of the same number and region will do.
    """
    groups, then = list(controls.groups), folder.manifest.get("fingerprint", {})
    settled = {}
    for n, group in enumerate(controls.groups):
        if not then or not isinstance(basis := group.basis, Patterns):
            continue
        if folder.jacobian.exists() and not _holds_boxes(folder, n, basis):
            amounts = _stored_amounts(folder, n, basis)
            if amounts is None:
                continue
            matrix = basis.matrix.copy()
            matrix.data = amounts
            groups[n] = replace(group, basis=replace(basis, matrix=matrix))
        elif basis.noun != "bump":
            continue
        label = f"controls {n + 1}: basis"
        if then.get(label, "").startswith(f"{len(basis)} × {basis.noun} "):
            settled[label] = then[label]
    controls = replace(controls, groups=tuple(groups))
    return controls, controls.fingerprint() | settled


def _holds_boxes(folder: Folder, number: int, basis: Patterns) -> bool:
    """Whether `jacobian.h5` has a search's boxes, on a lattice like this one."""
    with suppress(InputError, KeyError), opened(folder.jacobian) as file:
        return tuple(file[f"basis/{number}/boxes"][:, 1].max(axis=0)) == basis.lattice
    return False


def _stored_amounts(folder: Folder, number: int, basis: Patterns) -> Array | None:
    """Those of `jacobian.h5`, if its vectors are these but for round-off."""
    with suppress(InputError, KeyError), opened(folder.jacobian) as file:
        stored, ours = file[f"basis/{number}"], basis.record()
        placed = all(np.array_equal(stored[name], ours[name]) for name in ("starts", "cells"))
        if placed and alike(amounts := stored["amounts"][:], ours["amounts"]):
            return amounts
    return None


def stored_fields(folder: Folder) -> Mapping[str, Field]:
    """The initial values of the controlled variables, if the folder has results."""
    with suppress(InputError):
        return read_outcome(folder.path).fields
    return {}


def with_fields(controls: Controls, stored: Mapping[str, Field]) -> Controls:
    """The controls on the stored values and weights, which give the problems their stored keys."""
    fields = dict(controls.fields)
    for name in fields.keys() & stored.keys():
        for part in ("values", "volume", "mass", "energy"):
            ours, theirs = getattr(fields[name], part), getattr(stored[name], part)
            if ours is not None and theirs is not None and alike(ours, theirs):
                fields[name] = replace(fields[name], **{part: theirs.astype(ours.dtype)})
    groups = (
        replace(g, initial=np.ascontiguousarray(fields[g.variable].values[g.window]))
        for g in controls.groups
    )
    return Controls(tuple(groups), fields)


class Witness:
    """Judges a Python model's states whose checksums alone differ from an earlier release's."""

    def __init__(self, folder: Folder, run: Callable[[Run], Array | None]) -> None:
        self._folder, self._run = folder, run

    def same_state(self, fields: Mapping[str, Field], stored: Mapping[str, Field]) -> bool:
        """By the stored fields if they show the difference, and otherwise by the nominal run."""
        pairs = [(fields[name].values, stored[name].values) for name in fields if name in stored]
        if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            return all(alike(*pair) for pair in pairs)
        return self._repeats(Run(), Run().key)

    def member_keys(self, keys: Mapping[str, Sequence[str]]) -> dict[str, str]:
        """The stored key of each member, given their keys by the purpose of their first runs.

        They are paired in order, and the first pair that differs must give the same outputs.
        """
        pairs: dict[str, str] = {}
        stored = filter(None, map(read_about, self._folder.runs.glob("[!.]*.h5")))
        runs = [(each["uses"][0], each.get("request")) for each in stored if each.get("uses")]
        for purpose, ours in keys.items():
            firsts = sorted(
                (use["order"], request["member"])
                for use, request in runs
                if use["purpose"] == purpose and "answer" not in use["details"]
                if request and request["member"]
            )
            theirs = [member for _, member in firsts][-len(ours) :]
            if len(theirs) == len(ours) and set(ours) - {member for _, member in firsts}:
                pairs |= {a: b for a, b in zip(ours, theirs, strict=True) if a != b}
        for new, old in pairs.items():
            return pairs if self._repeats(Run(member=new), Run(member=old).key) else {}
        return {}

    def _repeats(self, run: Run, key: str) -> bool:
        folder = self._folder.runs
        result, first_format = read_result(folder / f"{key}.h5"), Records(folder).get(key) or {}
        then = result.outputs if result else first_format.get("outputs")
        if then is None:
            return False
        log.info(
            "An initial state's checksum has changed since an earlier release wrote this folder. "
            "One run is made again, to see whether only the processor's rounding differs."
        )
        now = self._run(run)
        if now is None or now.shape != then.shape:
            return False
        return bool(np.abs(now - then).max() < SAME_OUTPUTS * np.abs(then).max())
