"""The files that a problem on a Jacobian file gives: its solution, or its trade-off curve."""

from collections.abc import Sequence
from pathlib import Path

import h5py

from hpc_wxctl.atomic import replacing
from hpc_wxctl.outcome import TradeOff
from hpc_wxctl.solve.problem import Solution
from hpc_wxctl.store.version import FORMAT_VERSION


def write_solution(path: Path, solution: Solution, **attributes: str | float) -> None:
    with replacing(path) as draft, h5py.File(draft, "w") as file:
        file["perturbation"] = solution.perturbation
        file["outputs"] = solution.outputs
        file["prices"] = solution.multipliers
        file.attrs.update(attributes, format_version=FORMAT_VERSION)
        for name in ("status", "norm", "residual", "gap", "conflict"):
            file.attrs[name] = getattr(solution, name)


def write_trade_off(path: Path, curve: Sequence[TradeOff], uncontrolled: float) -> None:
    """As CSV; `uncontrolled` is the violation that a miss of 1 stands for."""
    lines = [f"{point.norm!r},{point.miss!r},{point.miss * uncontrolled!r}" for point in curve]
    with replacing(path) as draft:
        draft.write_text("\n".join(["norm,miss,violation", *lines, ""]))
