"""summary.json: an outcome's numbers, for scripts."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.store.version import FORMAT_VERSION


def summarise(outcome: Outcome) -> dict[str, Any]:
    """Plain values that strict JSON can hold: whatever is unknown or not finite is None."""
    return _plain(
        {
            "format_version": FORMAT_VERSION,
            "runs": outcome.runs,
            "guide_runs": outcome.guide_runs,
            "model_seconds": outcome.model_seconds,
            "ranks": outcome.ranks,
            "method": outcome.method,
            "stack": {"parallel_hdf5": outcome.parallel_hdf5, "petsc": outcome.petsc},
            "output_units": outcome.surface.units,
            "problems": {answer.name: summarise_answer(answer) for answer in outcome.answers},
            "probes": [asdict(probe) for probe in outcome.probes],
            "notes": outcome.notes,
            "provenance": {
                "model": outcome.model,
                "versions": outcome.versions,
                "inputs": outcome.inputs,
            },
        }
    )


def summarise_answer(answer: Answer) -> dict[str, Any]:
    """One problem's entry. An infeasible one has its figures under `nearest`, and none itself."""
    figures: dict[str, Any] = _figures(answer)
    reached = None
    if answer.status == "infeasible":
        figures = dict.fromkeys(figures) | {"nearest": figures}
    elif answer.tolerance is not None and answer.verified_miss is not None:
        reached = answer.verified_miss <= answer.tolerance
    return _plain(
        {
            "status": answer.status,
            "goal": answer.goal,
            "norm_name": answer.norm_name,
            **figures,
            "uncontrolled_violation": answer.violation,
            "tolerance": answer.tolerance,
            "tolerance_reached": reached,
            "trials": [asdict(trial) for trial in answer.trials],
            "trade_off": [asdict(point) for point in answer.trade_off],
            "notes": answer.notes,
        }
    )


def _figures(answer: Answer) -> dict[str, float | None]:
    sizes = np.abs(np.concatenate([np.zeros(1), *(c.ravel() for c in answer.changes.values())]))
    return {
        "norm": answer.norm,
        "l1": sizes.sum(),
        "l2": math.sqrt(sizes @ sizes),
        "linf": sizes.max(),
        "nonzeros": int(np.count_nonzero(sizes)),
        "predicted_miss": answer.predicted_miss,
        "verified_miss": answer.verified_miss,
        "predicted_violation": answer.predicted_violation,
        "verified_violation": answer.verified_violation,
        "residual": answer.residual,
        "duality_gap": answer.gap,
    }


def _plain(value: Any) -> Any:
    match value:
        case Mapping():
            return {key: _plain(item) for key, item in value.items()}
        case tuple() | list():
            return [_plain(item) for item in value]
        case np.generic():
            return _plain(value.item())
        case float() if not math.isfinite(value):
            return None
    return value
