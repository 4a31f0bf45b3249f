"""The built-in cloud model: compressible and nonhydrostatic, with warm rain."""

from hpc_wxctl.models.builtin.model import BuiltinModel, guide_for

__all__ = ["BuiltinModel", "guide_for"]
