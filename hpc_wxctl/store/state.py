"""state.nc: a whole `Outcome` in one checksummed file, so that a reader never sees parts of two.

The attribute `outline` is JSON with the keys below, and names the variable that holds each array.
The keys are the format (docs/formats.md), and never change. To rename a Python attribute, add it
to `ATTRIBUTES`. A key that a file lacks takes its attribute's default.
"""

import json
import math
import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_wxctl.core.evolution import Evolution
from hpc_wxctl.core.grid import Array, Field, Surface
from hpc_wxctl.core.runs import Period
from hpc_wxctl.outcome import Answer, BlockGrid, Goal, Outcome, Probe, TradeOff, Trial
from hpc_wxctl.outcome.evidence import Evidence
from hpc_wxctl.outcome.variants import Survival
from hpc_wxctl.store.netcdf import Contents, Variable, reading_netcdf, write_netcdf

VERSION = 4  # with steady changes or named outputs; else 3 with times or members, or else 2
PLAIN, ARRAY, MASK = "plain", "array", "mask"
BY_TIME = "by time"  # an array that may be stored without its time axis


def _keys(plain: str, arrays: str = "", **layouts: Any) -> dict[str, Any]:
    """Each key's layout: one of those four, a record's class, [a list] or {str: a mapping}."""
    return dict.fromkeys(plain.split(), PLAIN) | dict.fromkeys(arrays.split(), ARRAY) | layouts


SCHEMA: dict[type, dict[str, Any]] = {
    Outcome: _keys(
        "model method runs guide_runs model_seconds ranks parallel_hdf5 petsc inputs until notes "
        "versions times guide_seconds guide_correlation storm_runs",
        arrays="nominal",
        surface=Surface,
        fields={str: Field},
        storm={str: Field},
        evolution=Evolution,
        sensitivity={str: BY_TIME},
        diagnostics={str: ARRAY},
        named={str: ARRAY},
        problems=[Answer],
        probes=[Probe],
        blocks=[BlockGrid],
        periods={str: [Period]},
    ),
    Surface: _keys(
        "name units length_units period periodic sampling thickness meaning",
        arrays="y x lon lat starts",
        others=[Surface],
    ),
    Field: _keys(
        "name units length_units non_negative downward",
        arrays="values z y x volume mass lon lat height energy",
    ),
    Answer: _keys(
        "name goal norm_name status norm residual duality_gap uncontrolled_violation "
        "predicted_miss predicted_violation verified_miss verified_violation tolerance notes "
        "sites_proof times question restart margin",
        arrays="lower upper direction predicted verified",
        perturbation={str: BY_TIME},
        diagnostics={str: ARRAY},
        evolution=Evolution,
        trials=[Trial],
        trade_off=[TradeOff],
        planned=Evidence,
        held_out=Evidence,
        goals=[Goal],
        variants=[Survival],
        named_predicted={str: ARRAY},
        named_verified={str: ARRAY},
    ),
    Survival: _keys(
        "name quantity region rising in_case in_variant miss output finer", arrays="outputs"
    ),
    Goal: _keys(
        "quantity demand region table output maps", arrays="lower upper weights", inside=MASK
    ),
    Evidence: _keys(
        "names quantity rising tolerance across miss seen notes output",
        arrays="uncontrolled controlled placebo violations misses placebo_misses amounts",
    ),
    Evolution: _keys("", arrays="rain_times rain times condensate updraft theta z y x lon lat"),
    BlockGrid: _keys("variable time start stop size"),
    Period: _keys("start end pulses"),
    Trial: _keys("runs norm miss"),
    TradeOff: _keys("norm miss violation"),
    Probe: _keys("variable steps noise curvature suggested_step"),
}
ATTRIBUTES: dict[tuple[type, str], str] = {  # of the keys that are not their attribute's name
    (Outcome, "problems"): "answers",
    (Answer, "perturbation"): "changes",
    (Answer, "duality_gap"): "gap",
    (Answer, "uncontrolled_violation"): "violation",
}


def write_state(outcome: Outcome, path: Path) -> None:
    """Save the outcome, bit for bit."""
    arrays: dict[str, Array] = {}
    outline = json.dumps(
        _stored(outcome, Outcome, arrays, bool(outcome.times)), default=np.generic.item
    )
    variables = {name: Variable((f"n{flat.size}",), flat, {}) for name, flat in arrays.items()}
    attributes = {"outline": outline, "crc32": _checksum(outline, arrays.values())}
    members = any(answer.planned or answer.held_out for answer in outcome.answers)
    version = VERSION if outcome.periods or outcome.named else 3 if outcome.times or members else 2
    write_netcdf(Contents(variables, attributes, version), path)


def read_state(path: Path) -> Outcome:
    """The outcome that `write_state` saved, in this release or an earlier one."""
    with reading_netcdf(path, VERSION) as dataset:
        arrays = {name: variable[:] for name, variable in dataset.variables.items()}
        if _checksum(dataset.outline, arrays.values()) != dataset.crc32:
            raise ValueError("wrong checksum")
        outline = json.loads(dataset.outline)
        if dataset.format_version == 1:
            return _completed(_restored(_untagged(outline), Outcome, arrays))
        return _restored(outline, Outcome, arrays)


def _stored(value: Any, layout: Any, arrays: dict[str, Array], timed: bool) -> Any:
    """The value as JSON, with its arrays moved into `arrays`."""
    if value is None or layout == PLAIN:
        return dict(value) if isinstance(value, Mapping) else value
    if layout == BY_TIME and not timed:
        value = value[0]
    if layout in (ARRAY, MASK, BY_TIME):
        name = f"array{len(arrays)}"
        arrays[name] = np.ascontiguousarray(value, dtype=np.float64).ravel()
        return {"array": name, "shape": value.shape}
    if isinstance(layout, list):
        return [_stored(item, layout[0], arrays, timed) for item in value]
    if isinstance(layout, dict):
        return {name: _stored(item, layout[str], arrays, timed) for name, item in value.items()}
    return {
        key: _stored(getattr(value, ATTRIBUTES.get((layout, key), key)), inner, arrays, timed)
        for key, inner in SCHEMA[layout].items()
    }


def _restored(value: Any, layout: Any, arrays: Mapping[str, Array]) -> Any:
    if value is None or layout == PLAIN:
        return tuple(value) if isinstance(value, list) else value
    if layout == BY_TIME:
        return arrays[value["array"]].reshape(-1, *value["shape"][-3:])
    if layout in (ARRAY, MASK):
        array = arrays[value["array"]].reshape(value["shape"])
        return array != 0 if layout == MASK else array
    if isinstance(layout, list):
        return tuple(_restored(item, layout[0], arrays) for item in value)
    if isinstance(layout, dict):
        return {name: _restored(item, layout[str], arrays) for name, item in value.items()}
    return layout(
        **{
            ATTRIBUTES.get((layout, key), key): _restored(value[key], inner, arrays)
            for key, inner in SCHEMA[layout].items()
            if key in value
        }
    )


def _checksum(outline: str, arrays: Iterable[Array]) -> str:
    crc = zlib.crc32(outline.encode())
    for flat in arrays:
        crc = zlib.crc32(flat.astype("<f8", copy=False).data, crc)
    return f"{crc:08x}"


_RENAMED_SINCE_1 = {
    "answers": "problems",
    "changes": "perturbation",
    "gap": "duality_gap",
    "violation": "uncontrolled_violation",
}


def _untagged(outline: Any) -> Any:
    """Version 1's outline, which tagged every record and mapping, in today's layout."""
    match outline:
        case list():
            return [_untagged(item) for item in outline]
        case {"mapping": items}:
            return {key: _untagged(item) for key, item in items.items()}
        case {"record": _, "fields": fields}:
            return {_RENAMED_SINCE_1.get(key, key): item for key, item in _untagged(fields).items()}
    return outline


def _completed(outcome: Outcome) -> Outcome:
    """A version 1 outcome with what it only implied: violations, the period and its sampling."""
    surface, inputs = outcome.surface, outcome.inputs
    if window := re.fullmatch(
        r"(\S+) to (\S+) s, from (\w+) \w+ (\S+ s)", inputs.get("window", "")
    ):
        sampling = f"snapshots of the rain rate every {window[4]}" if window[3] == "samples" else ""
        surface = replace(surface, period=(float(window[1]), float(window[2])), sampling=sampling)
    elif "built-in model version" in inputs:
        surface = replace(surface, period=(0.0, float(inputs["duration"])), periodic="yx")
    return replace(outcome, surface=surface, answers=tuple(map(_with_violations, outcome.answers)))


def _with_violations(answer: Answer) -> Answer:
    def measured(outputs: Array, miss: float) -> tuple[float, float]:
        if answer.violation:
            return miss, miss * answer.violation
        # The miss was stored as 0 wherever the nominal run met the goal, even if this broke it.
        violation = float(np.abs(answer.beyond(outputs)).max())
        return math.inf if violation > 1e-9 * np.abs(outputs).max() else 0.0, violation

    miss, violation = measured(answer.predicted, answer.predicted_miss)
    curve = tuple(replace(p, violation=p.miss * answer.violation) for p in answer.trade_off)
    answer = replace(answer, predicted_miss=miss, predicted_violation=violation, trade_off=curve)
    if answer.verified is None or answer.verified_miss is None:
        return answer
    miss, violation = measured(answer.verified, answer.verified_miss)
    return replace(answer, verified_miss=miss, verified_violation=violation)
