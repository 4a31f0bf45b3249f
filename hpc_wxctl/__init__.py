"""The smallest change to a weather model's initial state that gives a wanted change in rainfall."""

from importlib import import_module
from typing import TYPE_CHECKING

from hpc_wxctl.core.errors import Infeasible, InputError, WxctlError

if TYPE_CHECKING:
    from hpc_wxctl.api.jacobian import Jacobian, open_jacobian
    from hpc_wxctl.api.results import Answer, Results, open_results, plot, run

__version__ = "0.1.0"
__all__ = [
    "Answer",
    "Infeasible",
    "InputError",
    "Jacobian",
    "Results",
    "WxctlError",
    "open_jacobian",
    "open_results",
    "plot",
    "run",
]


def __getattr__(name: str) -> object:
    """Load the API on first use: every rank imports this package, and h5py may start MPI."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "jacobian" if name in ("Jacobian", "open_jacobian") else "results"
    return getattr(import_module(f"{__name__}.api.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
