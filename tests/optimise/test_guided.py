"""`method = "guided"`, on a linear model, where one solve on the whole matrix is the optimum."""

import itertools

import numpy as np
import pytest
from toy import Toy, columns

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.optimise.sensitivity import Sensitivity

SHAPE = (16, 24, 1)
PLACES = np.arange(12)
NOMINAL = 8 * np.exp(-((PLACES - 5.3) ** 2) / 8)


def storm(shape=SHAPE, z=5.0, y=9.0):
    """A wave packet for each output, as the response per cell of any grid over one domain."""
    zs, ys, _ = (np.indices(shape).reshape(3, -1, 1) + 0.5) * np.divide(SHAPE, shape)[:, None, None]
    packet = np.exp(-((zs - z) ** 2) / 10 - (ys - y) ** 2 / 12) * np.cos(0.7 * ys + PLACES / 3)
    return packet * NOMINAL * np.prod(SHAPE) / np.prod(shape) / 8


def linear(matrix, shape=SHAPE, adjoint=False, **keys):
    jacobian = (lambda *_: matrix) if adjoint else None
    return Toy(lambda heat, _: NOMINAL + heat @ matrix, shape, jacobian=jacobian, **keys)


def controlled(matrix, guide, max_runs, norm="l2", **keys):
    """The model, the last round's linearisation, and each round's norm over the optimum."""
    model = linear(matrix, **keys)
    questions = [model.ask(cap=0.9, norm=norm, tolerance=0.01)]
    rounds = model.guided(guide, questions, max_runs)
    assert model.spent <= max_runs
    assert rounds[-1][1][0].miss <= 0.01
    least = Sensitivity.of(matrix).solve(questions[0].problem).norm
    return model, rounds[-1][0], [best.norm / least for _, [best] in rounds]


@pytest.mark.parametrize("adjoint", [True, False])
@pytest.mark.parametrize("shape", [SHAPE, (8, 12, 1)])
def test_a_displaced_guide_on_any_grid_leads_near_the_optimum_in_twenty_runs(shape, adjoint):
    guide = linear(storm(shape, 5.5, 10), shape, adjoint)
    _, found, norms = controlled(storm(), guide, 20)
    assert 0.99 <= norms[-1] < 1.1
    assert "correlation of 0.9" in found.notes[0]


def test_more_runs_find_what_the_guide_cannot_see_and_never_raise_the_norm():
    matrix = storm() + np.abs(storm(z=11, y=19))
    model, guide = linear(matrix), linear(storm(z=5.5), adjoint=True)
    questions = [model.ask(cap=0.9, tolerance=0.01)]
    least = Sensitivity.of(matrix).solve(questions[0].problem).norm
    passes = [each for runs in (12, 90) for each in model.guided(guide, questions, runs)]
    norms = [best.norm / least for _, [best] in passes]
    assert norms == sorted(norms, reverse=True)
    assert norms[0] > 1.2
    assert norms[-1] < 1.05


@pytest.mark.parametrize("norm", ["l2", "l1"])
def test_a_guide_that_is_right_gives_the_optimum_in_one_trial(norm):
    model, found, norms = controlled(storm(), linear(storm(), adjoint=True), 60, norm)
    assert model.spent == 2
    assert norms == pytest.approx([1], abs=1e-5)
    assert found.correlation == pytest.approx(1)


def test_a_guide_that_overstates_every_response_is_scaled_down_by_its_first_trial():
    model, found, norms = controlled(storm(), linear(3 * storm(), adjoint=True), 6)
    assert not model.history.used_for("guided")
    assert columns(found) == pytest.approx(storm(), abs=1e-5)
    assert norms[-1] == pytest.approx(1, abs=0.01)  # the tolerance


def test_outputs_without_a_gradient_get_the_guides_response_all_the_same(monkeypatch):
    monkeypatch.setattr("hpc_wxctl.optimise.guided.GUIDE_ROWS", 2)  # the storm has that rank
    _, found, _ = controlled(storm(), linear(storm(), adjoint=True), 6)
    assert columns(found) == pytest.approx(storm(), abs=1e-5)


def test_the_guide_proposes_sites_for_l1():
    _, _, norms = controlled(storm(), linear(storm(z=5.5, y=10), adjoint=True), 40, "l1")
    assert norms[-1] < 1.1


def test_a_guide_with_the_wrong_outputs_in_the_right_place_is_kept():
    shuffled = storm()[:, np.random.default_rng(0).permutation(12)] * (-1) ** PLACES
    _, found, norms = controlled(storm(), linear(shuffled, adjoint=True), 40)
    assert "It still finds where the model is sensitive" in found.notes[0]
    assert "directions from a guide" in found.method
    assert norms[-1] < 1.05


@pytest.mark.parametrize("seed", range(3))
def test_a_guide_of_pure_noise_gives_way_to_the_box_search(seed):
    noise = np.random.default_rng(seed).normal(size=storm().shape)
    model, found, _ = controlled(storm(), linear(noise, adjoint=True), 80)
    assert "The box search took its place" in found.notes[0]
    assert model.spent - len(model.history.used_for("boxes")) < 20


def test_a_displaced_run_that_fails_does_not_clear_a_guide_of_noise():
    made = itertools.count()  # the nominal run, a trial and eight directions come first

    def fails_once(heat, _):
        return None if next(made) == 10 else NOMINAL + heat @ storm()

    model, noise = Toy(fails_once, SHAPE), np.random.default_rng(2).normal(size=storm().shape)
    questions = [model.ask(cap=0.9, tolerance=0.01)]
    found, _ = model.guided(linear(noise, adjoint=True), questions, 80)[-1]
    [(displaced, _), *_] = model.history.used_for("placebo")
    assert list(model.runner.failures) == [displaced]
    assert "The box search took its place" in found.notes[0]


def test_every_run_keeps_the_bounds():
    guide, tables = linear(storm(z=5.5), adjoint=True), [{"sign": "negative", "lower": -0.3}]
    model, _, norms = controlled(storm(), guide, 60, tables=tables)
    heat = np.array(model.changes)[:, 0]
    assert -0.3 <= heat.min() <= heat.max() <= 0
    assert norms[-1] < 1.1


def test_a_problem_with_no_tolerance_leaves_another_its_refinement():
    model = Toy(lambda heat, _: NOMINAL + np.tanh(heat @ storm()), SHAPE)
    questions = [model.ask(cap=0.9, tolerance=0.01), model.ask(cap=0.95)]
    _, (refined, _) = model.guided(linear(storm(), adjoint=True), questions, 30)[-1]
    assert refined.miss <= 0.01


def test_a_goal_that_is_met_already_takes_only_the_nominal_run():
    model = linear(storm())
    model.guided(linear(storm(), adjoint=True), [model.ask(cap=1.1, tolerance=0.01)], 60)
    assert model.spent == 1


def test_a_folder_whose_runs_are_spent_is_refused_by_name():
    model = linear(storm())
    questions = [model.ask(cap=0.9)]
    model.search(questions, 20, kept=0)
    with pytest.raises(InputError, match="max_runs leaves no run"):
        model.guided(linear(storm(), adjoint=True), questions, 20)


@pytest.mark.parametrize("finished", [0, 5])
def test_a_batch_that_was_cut_short_resumes_to_the_unbroken_search(finished):
    def stop_once(heat, _):
        if model.spent == 1 + finished:
            model.function = unbroken.function
            raise InterruptedError
        return unbroken.function(heat, _)

    guide = linear(storm(z=5.5), adjoint=True)
    unbroken, expected, _ = controlled(storm(), guide, 40)
    model = linear(storm())
    model.function, questions = stop_once, [model.ask(cap=0.9, tolerance=0.01)]
    with pytest.raises(InterruptedError):
        model.guided(guide, questions, 40)
    found, _ = model.guided(guide, questions, 40)[-1]
    assert (found.method, found.notes) == (expected.method, expected.notes)
    assert np.array(model.changes) == pytest.approx(np.array(unbroken.changes))
