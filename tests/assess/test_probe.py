import numpy as np
import pytest
from toy import Toy

from hpc_wxctl.assess.probe import probe
from hpc_wxctl.core.errors import WxctlError

SHAPE = (20, 30, 4)
Z, Y, X = np.indices(SHAPE).reshape(3, -1)
SLOPES = np.exp(-((Z - 13) ** 2 + (Y - 7) ** 2 + X**2) / 10)[:, None] * np.ones(200)


def model(noise, bend):
    random = np.random.default_rng(0)

    def outputs(heat, _):
        return (heat + bend * heat**2) @ SLOPES + random.normal(0, noise, 200)

    return outputs


@pytest.mark.parametrize("table", [{}, {"sign": "negative"}, {"central": True}])
def test_the_probe_finds_the_noise_the_curvature_and_the_step_between(table):
    toy = Toy(model(noise=1e-4, bend=2.0), SHAPE, [table])
    [found] = probe(toy.controls, toy.runner, toy.nominal)
    assert found.steps == (0.001, 0.01, 0.1, 1.0)
    assert found.noise[:3] == pytest.approx(np.sqrt(2) * 1e-4 / np.array(found.steps[:3]), rel=0.35)
    assert found.curvature[2:] == pytest.approx([0.2, 2.0], rel=0.05)
    assert found.suggested_step == 0.01
    assert toy.spent < 70


@pytest.mark.parametrize("table", [{}, {"basis": "bumps", "size": {"z": 8, "y": 8, "x": 4}}])
def test_a_linear_model_gets_the_largest_step(table):
    toy = Toy(model(noise=0, bend=0), SHAPE, [table])
    [found] = probe(toy.controls, toy.runner, toy.nominal)
    assert found.suggested_step == 1.0
    assert max(found.noise + found.curvature) < 1e-6


def test_a_variable_without_effect_is_reported():
    toy = Toy(model(noise=0, bend=0), SHAPE, [{"variable": "QV"}])
    with pytest.raises(WxctlError, match="probe of QV found nothing"):
        probe(toy.controls, toy.runner, toy.nominal)
