"""An earlier run that meets the goal is no answer to a problem whose limits it breaks."""

import numpy as np
import pytest
from toy import Toy

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.controls import build

COLUMNS = np.array([[1.0], [2.0], [2.0]])


@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [({"lower": -1.9}, {}, [-1.4, -1.9, -1.9]), ({}, {"budget": 1.5}, [-0.5, -1, -1])],
)
def test_new_bounds_or_a_budget_hold_though_the_earlier_answer_was_better(table, keys, expected):
    model = Toy(lambda heat, _: 10 + heat @ COLUMNS, (1, 3, 1))

    def answer(**more):
        found = model.given(COLUMNS)
        return model.verify([model.ask(cap=0.1, tolerance=1e-6, **more)], found)[0].heat

    assert answer() == pytest.approx([-1, -2, -2])
    model.controls = build([ControlSettings(variable="RHOT", **table)], model)
    assert answer(**keys) == pytest.approx(expected, abs=1e-5)
