"""Models: state + increment → outputs."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hpc_wxctl.case.case import ModelSettings
    from hpc_wxctl.models.protocol import Model


def open_model(settings: ModelSettings) -> Model:
    """The model that a `[model]` table names. Only that one is imported, in every run's child."""
    return pkgutil.resolve_name(settings.implementation)(settings)
