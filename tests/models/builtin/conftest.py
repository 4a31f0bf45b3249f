import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.air import CP_DRY, GRAVITY, R_DRY, UNITS
from hpc_wxctl.models.builtin.mesh import Mesh

TEMPERATURE = 280.0
SCALE_HEIGHT = R_DRY * TEMPERATURE / GRAVITY
CHECKS = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/adjoint_checks.py"))


@pytest.fixture(params=CHECKS["SCHEMES"])
def scheme(request):
    """The keys of each scheme in turn."""
    return CHECKS["SCHEMES"][request.param]


@pytest.fixture(scope="session")
def mirrored():
    """The keys of all the schemes that a guide has."""
    return CHECKS["MIRRORED"]


@pytest.fixture(scope="session")
def builtin():
    """builtin(**keys) is the model of a `[model]` table with those keys."""
    return lambda **keys: BuiltinModel(BuiltinSettings(kind="builtin", **keys))


@pytest.fixture(scope="session")
def shower(builtin):
    """Like `builtin`, on a coarse grid where it has rained within 180 steps."""
    coarse = {"ny": 16, "dy": 1000, "nz": 24, "top": 12000, "duration": 1800, "time_step": 10}
    profile = {"surface_humidity": 0.95}
    return lambda **keys: builtin(**coarse | {"profile": profile} | keys)


@pytest.fixture
def over_a_hill(builtin, monkeypatch):
    """An isothermal atmosphere on levels that follow a bell, as if read from restart files."""

    def make(height, width, grid, wind=0.0, **keys):
        mesh = Mesh.of(BuiltinSettings(kind="builtin", **grid))
        squared = np.add.outer((mesh.y - mesh.y.mean()) ** 2, (mesh.x - mesh.x.mean()) ** 2)
        ground = 300 + height / (1 + squared / width**2)
        mesh = replace(mesh, ground=ground, open=mesh.sides if keys.get("open_sides") else "")
        z = ground + mesh.z[:, None, None] * (1 - ground / mesh.faces[-1])
        density = 1e5 * np.exp(-z / SCALE_HEIGHT) / (R_DRY * TEMPERATURE)
        theta = TEMPERATURE * np.exp(GRAVITY * z / (CP_DRY * TEMPERATURE))
        state = dict.fromkeys(UNITS, 0 * z)
        state |= {"DENS": density, "RHOT": density * theta, "MOMY": density * wind}
        monkeypatch.setattr(BuiltinModel, "_from_restart", lambda *_: (mesh, state.get, 600))
        return builtin(restart="run.conf", **keys)

    return make
