"""The built-in cloud model: compressible and nonhydrostatic, with rain and ice."""

from hpc_wxctl.models.builtin.mirror import guide_for, mirrored
from hpc_wxctl.models.builtin.model import BuiltinModel

__all__ = ["BuiltinModel", "guide_for", "mirrored"]
