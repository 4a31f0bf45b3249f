"""Knowing a state, a member or a problem again on a processor that rounds differently.

The last bits of exp, cos and long sums depend on the processor, and so does a digest of what they
give. A folder therefore keeps the key that each such thing had when it first came, with a
description that round-off does not change, and gives that key to whatever fits the description.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.store.campaign import Folder, Records

DOUBLE_ROUND_OFF, SINGLE_ROUND_OFF = 1e-11, 1e-6  # relative; a long computation stays within it
STRETCHES = 16  # of an array, each with a sum of its own


@dataclass(frozen=True)
class Sums:
    """Sums of an array with fixed random weights, and how far round-off may move each."""

    values: list[float]
    slack: float

    @classmethod
    def of(cls, array: Array) -> Sums:
        """The terms are asinh of the values, so that a fill value such as 1e30 hides no others."""
        random = np.random.RandomState(0)  # NumPy has frozen this stream
        sums, squares, single = [], 0.0, True
        for stretch in np.array_split(np.ravel(array), max(min(STRETCHES, array.size), 1)):
            part, weights = stretch.astype(np.float64), random.uniform(-1, 1, stretch.size)
            sums.append(float(np.sum((weights + np.sign(weights)) * np.arcsinh(part))))
            squares += np.sum((part / np.hypot(1, part)) ** 2)
            with np.errstate(over="ignore"):
                single &= np.array_equal(part, part.astype(np.float32))
        size = np.sqrt(squares / len(sums))
        return cls(sums, float(size * (SINGLE_ROUND_OFF if single else DOUBLE_ROUND_OFF)))

    def agree(self, other: Sums) -> bool:
        slack = min(self.slack, other.slack)
        return np.allclose(self.values, other.values, rtol=0, atol=slack)


def alike(one: Array, other: Array) -> bool:
    """Whether two arrays differ by no more than the round-off of computing them."""
    finite = np.isfinite(one)
    if one.shape != other.shape or not np.array_equal(finite, np.isfinite(other)):
        return False
    return Sums.of(np.where(finite, one, 0)).agree(Sums.of(np.where(finite, other, 0)))


class Identities:
    """The keys that a folder has given out, as `identities.npz`. The folder must be locked."""

    def __init__(self, folder: Folder) -> None:
        self._records = Records(folder.path)
        worked = bool(folder.manifest)
        record = self._records.get("identities") if worked else None
        self.missing = worked and not record  # as an earlier release leaves a folder
        self._saved = record["keys"] if record else ""
        self._keys: dict[str, dict[str, list]] = json.loads(self._saved or "{}")

    def key(self, key: str, given: str, computed: Iterable[Array] = ()) -> str:
        """The first key of the thing that has this exact description and arrays like these."""
        arrays = list(computed)
        known = self._keys.setdefault(" ".join([given, *(str(a.shape) for a in arrays)]), {})
        sums = [Sums.of(each) for each in arrays]
        for first, stored in known.items():
            if all(ours.agree(Sums(*theirs)) for ours, theirs in zip(sums, stored, strict=True)):
                return first
        known[key] = [(each.values, each.slack) for each in sums]
        return key

    def has(self, kind: str) -> bool:
        """Whether any description begins with this word."""
        return any(given.startswith(kind) for given in self._keys)

    def save(self) -> None:
        if (text := json.dumps(self._keys)) != self._saved:
            self._records.put("identities", keys=text)
            self._saved = text
