import numpy as np
import pytest

from hpc_wxctl.assess.placebo import placebo
from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core.grid import Field, Surface
from hpc_wxctl.problem.goals import pose

SHAPE = (10, 24, 12)
Z, Y, X = np.indices(SHAPE)
WAVE = np.exp(-((Z - 2) ** 2) / 8 - (Y - 9) ** 2 / 30 - (X - 5) ** 2 / 8) * np.cos(Y / 2 + Z / 3)


class Grid:
    variables = ("THETA", "QV")

    def field(self, name):
        values = np.where(Y < 12, 1.0, 0.2) if name == "QV" else np.full(SHAPE, 300.0)
        return Field(name, values, *map(np.arange, SHAPE), non_negative=name == "QV")


def placebos(change, table=(), seeds=range(6), **keys):
    """The answer that is nearest to the change, and then its placebos, as arrays."""
    table = ControlSettings(**{"variable": "THETA", "step": 0.1, **dict(table)})
    controls, settings = build([table], Grid()), ProblemSettings(name="a", cap=0.9, **keys)
    places = controls.places() if settings.sites else None
    problem = pose(
        settings, np.ones(1), Surface.of_length(1), controls.space(), len(controls), places
    )
    by_time = change.reshape(-1, *change.shape[-3:])
    answer = controls.run(controls.nearest(controls.run_of({table.variable: by_time})))
    runs = [answer, *(placebo(answer, controls, problem, seed) for seed in seeds)]
    return [controls.changes_in(run)[table.variable].reshape(change.shape) for run in runs]


def roughness(change):
    steps = np.diff(change, axis=0), *(change - np.roll(change, 1, axis) for axis in (1, 2))
    return [np.linalg.norm(each) for each in steps]


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_a_placebo_is_as_large_on_each_level_and_as_smooth(p):
    answer, *others = placebos(WAVE, norm=p)
    for other in others:
        sizes = [np.linalg.norm(each.reshape(10, -1), p, axis=1) for each in (answer, other)]
        np.testing.assert_allclose(*sizes)
        np.testing.assert_allclose(
            roughness(other), roughness(answer), rtol=1e-9 if p == 2 else 0.3
        )
        assert not np.allclose(np.abs(other), np.abs(answer))


def test_placebos_are_repeatable_and_on_average_unrelated_to_the_answer():
    answer, *others = placebos(WAVE + 0.3, seeds=[*range(40), 0])
    np.testing.assert_array_equal(others[0], others[-1])
    cosines = np.array([np.sum(answer * other) for other in others]) / np.sum(answer**2)
    assert abs(cosines.mean()) < 3 * cosines.std() / np.sqrt(40)


@pytest.mark.parametrize(
    "basis", [{}, {"basis": "blocks", "size": {"y": 3}}, {"basis": "bumps", "size": {"y": 3}}]
)
def test_a_placebo_keeps_the_region_and_the_bounds(basis):
    table = {"region": {"y": [3, 17], "z": [1, 4]}, "sign": "negative", "lower": -0.5, **basis}
    answer, *others = placebos(WAVE, table, seeds=[0, 1])
    for other in others:
        assert -0.5 <= other.min() <= other.max() <= 0
        assert not other[(Y < 3) | (Y > 17) | (Z < 1) | (Z > 4)].any()
        assert np.linalg.norm(other) == pytest.approx(np.linalg.norm(answer), rel=0.02)
        assert not np.allclose(other, answer)


def test_a_placebo_takes_no_more_water_than_there_is_and_is_still_as_large():
    answer, *others = placebos(-np.abs(WAVE), {"variable": "QV", "sign": "negative"})
    for other in others:
        assert (other >= -Grid().field("QV").values).all()
        assert np.linalg.norm(other) == pytest.approx(np.linalg.norm(answer), rel=1e-3)


def test_a_placebos_sites_are_as_many_and_keep_their_places_through_time():
    change = np.zeros((3, *SHAPE))
    change[0, 1, 4, 4], change[2, 1, 4, 4], change[2, 1, 4, 5], change[0, 3, 9, 2] = 1, 2, -3, 4
    answer, *others = placebos(change, {"times": [0, 60, 120]}, sites=3, norm="l1")
    for other in others:
        assert other.any(axis=0).sum() == 3
        np.testing.assert_allclose(np.abs(other).sum((2, 3)), np.abs(answer).sum((2, 3)))
        assert not other[answer != 0].all()
