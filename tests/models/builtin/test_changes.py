"""Changes in physical units, and at later times."""

import numpy as np
import pytest
from running import results_of

from hpc_wxctl.core import amounts
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import LATE, Run
from hpc_wxctl.models.builtin.air import UNITS, WATER

SIZES = {"DENS": 1e-3, **dict.fromkeys(WATER, 2e-4)}  # and 0.3 for the others
HILL = {"ny": 9, "dy": 1000, "nz": 12, "top": 6000}


@pytest.fixture(params=["slice", "box", "hill", "ice"])
def model(request, shower, over_a_hill):
    if request.param == "ice":
        return shower(ny=9, nz=12, duration=400, ice=True, autoconversion="berry")
    if request.param == "hill":
        return over_a_hill(1200, 2000, HILL | {"nx": 5}, 6, open_sides=True, window=(95, 400))
    return shower(nx=5 if request.param == "box" else 1, ny=9, nz=12, duration=400)


@pytest.fixture
def result(tmp_path):
    return lambda model, *given, **keys: results_of(model, [Run(*given, **keys)], tmp_path)[0]


def stirring(model, names, seed=0):
    """Rain among it, so that some falls at once."""
    random, shape = np.random.default_rng(seed), model.mesh.shape
    return {name: SIZES.get(name, 0.3) * random.uniform(0.5, 1, shape) for name in names}


def at_cell(model, cell, **amounts):
    spike = np.zeros(model.mesh.shape)
    spike[cell] = 1
    return Increment.of({name: amount * spike for name, amount in amounts.items()})


@pytest.mark.both_installs
@pytest.mark.parametrize("until", [None, 433.3])
def test_a_pause_with_no_change_changes_no_bit(model, result, until):
    first = {0.0: Increment.of(stirring(model, UNITS))}
    weights = np.random.default_rng(0).normal(size=model.area.sum())
    pauses = dict.fromkeys((0.1, 60, 61, 217.5, 399.9), NOMINAL)
    wanted = {"until": until, "weights": weights, "variables": model.variables}
    unbroken, paused = (result(model, each, **wanted) for each in (first, first | pauses))
    assert unbroken.outputs.min() > 0 and list(paused.gradient) == [0, *pauses]
    for each in (paused, result(model, first | pauses, until=until)):
        np.testing.assert_array_equal(each.outputs, unbroken.outputs)
        np.testing.assert_equal(each.diagnostics, unbroken.diagnostics)
    np.testing.assert_equal(paused.gradient[0.0], unbroken.gradient[0.0])


@pytest.mark.parametrize("model", ["slice", "hill", "ice"], indirect=True)
def test_one_run_gives_the_gradient_of_every_variable_at_every_time(model, result):
    base = {time: stirring(model, model.variables, time) for time in (0, 120, 200)}
    base[160] = {}
    base[120]["QC"][::2] = base[0]["QC"][::2] = -0.01  # more than there is
    weights = np.random.default_rng(0).normal(size=model.area.sum())

    def run(changes, **wanted):
        return result(model, {time: Increment.of(each) for time, each in changes.items()}, **wanted)

    gradient = run(base, weights=weights, variables=model.variables).gradient
    checked = {
        0: model.variables,
        120: ("U", "V", "W", "QC", "RHOT"),
        160: ("THETA",),
        200: ("QV",),
    }
    through = {"U", "MOMX"} if model.mesh.sides == "y" else set()
    for time, changes in base.items():
        for name, sizes in stirring(model, sorted(set(checked[time]) - through)).items():
            step, given = 1e-5 * np.copysign(sizes, gradient[time][name]), changes.get(name, 0)
            ends = (base | {time: changes | {name: given + h}} for h in (step, -step))
            high, low = (weights @ run(end).outputs for end in ends)
            slope = np.vdot(gradient[time][name], step)
            assert 0 < slope == pytest.approx((high - low) / 2, 1e-4, 0), (time, name)


def test_a_later_change_is_a_new_start_from_the_changed_state(shower, result):
    """The same change is made by hand, and given as an initial state to a second run."""
    model = shower()
    changes = stirring(model, ("THETA", "V", "W", "QV"))
    before = model.forecast(seconds=900)
    state = dict(before.air.as_state())
    density = state["DENS"]
    state["RHOT"] = state["RHOT"] + density * changes["THETA"]
    state["MOMY"] = state["MOMY"] + (density + np.roll(density, -1, 1)) / 2 * changes["V"]
    state["MOMZ"] = state["MOMZ"] + (density + np.roll(density, -1, 0)) / 2 * changes["W"]
    state["QV"] = state["QV"] + changes["QV"]
    core = model.integrator
    after = core.forecast(core.advance(core.beginning(before.air.of(state)), None, until=900))
    outputs = result(model, {900: Increment.of(changes)}).outputs
    np.testing.assert_allclose(outputs, (before.rainfall + after.rainfall).ravel(), atol=1e-9)
    assert np.abs(outputs - result(model).outputs).max() > 0.05


def test_a_change_is_made_at_the_nearest_step(shower, result):
    model = shower()
    warming = at_cell(model, (1, 8), THETA=1)
    early, exact, late, next_step = (result(model, {t: warming}) for t in (596, 600, 604, 606))
    assert list(early.outputs) == list(exact.outputs) == list(late.outputs)
    assert list(next_step.outputs) != list(exact.outputs)
    with pytest.raises(InputError, match=r"nothing can change at 1800 s: .* runs from 0 to 1800 s"):
        model.check(Run({1800: warming}))


def test_a_run_starts_from_the_last_state_that_it_shares_with_another(shower, result):
    model, steps = shower(), []
    kernel = model.integrator.kernel

    def counted(setup, *arrays):
        steps.append(setup.steps)
        return kernel.advance(setup, *arrays)

    model.integrator.kernel = kernel._replace(advance=counted)
    warming, pauses = at_cell(model, (1, 8), THETA=1), dict.fromkeys((0, 300, 1000), NOMINAL)
    result(model, pauses)
    for time, expected in {1000: [80], 300: [70, 80], 0: [30, 70, 80]}.items():
        steps.clear()
        resumed = result(model, pauses | {time: warming})
        assert steps == expected
        afresh = result(shower(), {time: warming})
        np.testing.assert_array_equal(resumed.outputs, afresh.outputs)
        np.testing.assert_array_equal(resumed.diagnostics[LATE], afresh.diagnostics[LATE])


@pytest.mark.parametrize("time", [0, 900])
def test_effort_is_that_of_the_air_which_the_change_meets(shower, result, time):
    model, cell = shower(), (3, 8, 0)
    state = model.forecast(seconds=time).air.as_state() if time else model.state
    density, vapour, liquid = state["DENS"], state["QV"][cell], (state["QC"] + state["QR"])[cell]
    dry, volume = 1 - vapour - liquid, 1000 * 1000 * 500
    gas, cp = dry * 287.04 + vapour * 461.5, dry * 1004.64 + vapour * 1846 + liquid * 4218
    old, new = (
        1e5 * (gas * (state["RHOT"][cell] + density[cell] * by) / 1e5) ** (cp / (cp - gas))
        for by in (0, -2)
    )
    cooled = result(model, {time: at_cell(model, cell, THETA=-2, V=3)}).diagnostics
    heat, kinetic = volume * (old - new) * (cp - gas) / gas, volume * density[3, 8:10].mean() * 4.5
    np.testing.assert_allclose(amounts.totals(cooled), [(time, 0, heat, kinetic, 0, 0)], 1e-9)
    assert amounts.by_cell(cooled)[0][:8] == pytest.approx((time, *cell, -2, 0, 3, 0))
    assert model.surface().thickness == 1000

    dried, exact = (result(model, {time: at_cell(model, cell, QV=-q)}) for q in (0.1, vapour))
    [total] = amounts.totals(dried.diagnostics)
    assert total.water_removed == pytest.approx(volume * density[cell] * vapour)
    np.testing.assert_array_equal(dried.outputs, exact.outputs)


def test_heights_are_above_the_ground_and_a_later_change_is_accounted_there(over_a_hill, result):
    model = over_a_hill(1500, 3000, {"ny": 15, "dy": 1000, "nz": 40, "top": 12000}, duration=60)
    assert model.field("THETA").height[4, 7, 0] == pytest.approx(4.5 * 255)  # on the summit
    assert model.field("W").height[4, 7, 0] == pytest.approx(5 * 255)
    warming = at_cell(model, (4, 7), THETA=1)
    first, later = (amounts.totals(result(model, {t: warming}).diagnostics)[0] for t in (0, 30))
    assert later.heat_added == pytest.approx(first.heat_added, rel=1e-4)  # the air is at rest
