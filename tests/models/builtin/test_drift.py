"""A guide whose domain moves over the ground."""

from dataclasses import replace

import numpy as np
import pytest
from running import results_of

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.case.outputs import OutputSettings
from hpc_wxctl.core.drift import Drift
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.initial import idealised_state
from hpc_wxctl.models.builtin.mesh import Mesh

Y, X = np.arange(5.0), 10 * np.arange(6.0)
SLICE = {"kind": "builtin", "ny": 24, "dy": 1000.0, "nz": 16, "top": 14000.0, "duration": 1800}


def test_maps_shift_with_the_ground_and_wrap_where_it_is_periodic():
    drift = Drift((0.25, -1.0), 8.0, Y, X, "y")
    moved = drift.on_ground(Y[:, None] + X, time=0.0, beyond=-1.0)
    expected = np.where(X >= 8, (Y[:, None] + 2) % 5 + X - 8, -1)
    np.testing.assert_allclose(moved, expected)


@pytest.mark.parametrize("nearest", [False, True])
def test_the_adjoint_is_the_transpose(nearest):
    drift = Drift((0.3, -1.7), 8.0, Y, X, "y")
    values, weights = np.random.default_rng(0).normal(size=(2, 3, 5, 6))
    forward = drift.on_ground(values, 1.0, None if nearest else 0.0)
    assert np.vdot(forward, weights) == pytest.approx(
        np.vdot(values, drift.adjoint(weights, 1.0, nearest))
    )


@pytest.fixture
def moving(monkeypatch):
    """The storm of `SLICE` in a domain that moves along y."""

    def make(speed, outputs=(), told=True):
        fixed = BuiltinSettings(**SLICE)
        mesh = Mesh.of(fixed)
        state = dict(idealised_state(fixed, mesh))
        state["MOMY"] = state["MOMY"] - speed * (state["DENS"] + np.roll(state["DENS"], -1, 1)) / 2
        found = mesh, state.__getitem__, (speed * told, 0.0)
        monkeypatch.setattr(BuiltinModel, "_from_model", lambda *_: found)
        named = [OutputSettings(**each) for each in outputs]
        return BuiltinModel(fixed.borrowing(fixed).giving(named))

    return make


def test_the_rain_lies_where_a_fixed_domain_puts_it(moving, tmp_path):
    places = []
    for model in (BuiltinModel(BuiltinSettings(**SLICE)), moving(4.0), moving(4.0, told=False)):
        [result] = results_of(model, [Run()], tmp_path)
        angle = np.angle(result.outputs @ np.exp(2j * np.pi * model.surface().y / 24_000))
        places.append((angle / (2 * np.pi) * 24_000, result.outputs.sum()))
    (fixed, _), (moved, moved_total), (_, total) = places
    assert moved == pytest.approx(fixed, abs=400)  # the domain has gone 7,200 m
    assert moved_total == pytest.approx(total, rel=1e-9)


def test_the_gradient_is_that_of_finite_differences(moving, tmp_path):
    outputs = [
        {"name": "burst", "variable": "rain", "wettest": 600, "every": 300},
        {"name": "wind", "variable": "WIND", "take": "mean", "every": 450},
    ]
    model, random = moving(4.0, outputs), np.random.default_rng(1)
    direction = random.normal(size=model.field("THETA").values.shape)
    ahead, behind = (
        Run({time: Increment.of({"THETA": size * direction}) for time in (0.0, 500.0)})
        for size in (1e-6, -1e-6)
    )
    high, low = (each.outputs for each in results_of(model, [ahead, behind], tmp_path))
    weights = random.normal(size=high.size)
    [result] = results_of(model, [replace(ahead, weights=weights, variables=("THETA",))], tmp_path)
    np.testing.assert_allclose(result.outputs, high)
    slope = sum(np.vdot(each["THETA"], direction) for each in result.gradient.values())
    assert slope == pytest.approx(weights @ (high - low) / 2e-6, rel=1e-3)
