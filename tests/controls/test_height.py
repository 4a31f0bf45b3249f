"""A region by height above the ground, on levels that follow a hill."""

from types import SimpleNamespace

import numpy as np
import pytest

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Field

Z, Y = np.array([100.0, 500, 1100, 2000]), np.array([0.0, 1000, 2000])
HEIGHT = np.multiply.outer(Z, [1.0, 0.9, 0.5])[..., None]  # the hill squeezes its levels


def levels(**region):
    field = Field("THETA", np.full(HEIGHT.shape, 300.0), Z, Y, np.zeros(1), height=HEIGHT)
    model = SimpleNamespace(variables=("THETA",), field=lambda name: field)
    controls = build([ControlSettings(variable="THETA", region=region)], model)
    changed = controls.changes(np.ones(len(controls)))["THETA"][0]
    return np.flatnonzero(changed.any(axis=(1, 2))).tolist()


def test_a_level_is_taken_if_it_is_within_the_heights_all_over_the_region():
    assert levels(height=[0, 1000]) == [0, 1]
    assert levels(height=[0, 1000], y=[1000, 2000]) == [0, 1, 2]
    assert levels(height=[200, 1000], y=[2000, 2000]) == [1, 2, 3]
    assert levels(height=[0, 1000], z=[400, 3000]) == [1]


def test_heights_that_hold_no_level_are_refused_with_those_of_the_lowest():
    with pytest.raises(InputError, match="the lowest is 50 to 100 m above the ground"):
        levels(height=[0, 80])
