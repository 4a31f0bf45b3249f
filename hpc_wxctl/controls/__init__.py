"""Which increments exist: variables, regions, bases, bounds and weights."""

from hpc_wxctl.controls.controls import Controls
from hpc_wxctl.controls.group import Difference
from hpc_wxctl.controls.tables import build

__all__ = ["Controls", "Difference", "build"]
