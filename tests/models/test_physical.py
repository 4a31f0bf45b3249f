import numpy as np
import pytest

from hpc_wxctl.core import amounts
from hpc_wxctl.core.grid import Field, Increment, Patch
from hpc_wxctl.models.physical import Air

SHAPE, VOLUME = (2, 3, 1), 2e7
DENSITY = np.array([1.2, 1.1, 1.0, 0.9, 0.8, 0.7]).reshape(SHAPE)
R, CP = 0.98 * 287.04 + 0.02 * 461.5, 0.98 * 1004.64 + 0.02 * 1846  # with 20 g/kg of vapour
VALUES = {"DENS": DENSITY, "RHOT": 300 * DENSITY, "QV": 0.02, "QR": 0, "MOMY": 3, "MOMZ": 0}


def air(periodic="y", shape=SHAPE):
    def read(name):
        z, y, x = (np.arange(n) + 0.5 for n in shape)
        points = z + (name == "MOMZ") / 2, y + (name == "MOMY") / 2, x
        values, density = (np.resize(v, shape).astype(float) for v in (VALUES[name], DENSITY))
        cells = {"volume": np.full(shape, VOLUME), "mass": VOLUME * density}
        return Field(name, values, *points, non_negative=name[0] != "M", **cells)

    return Air(VALUES, read, periodic)


def change(**by_name):
    patches = {n: Patch(np.array([*c]), np.array([*c.values()], float)) for n, c in by_name.items()}
    return Increment(patches)


def temperature(density, theta):
    return theta * (density * R * theta / 1e5) ** (R / (CP - R))


@pytest.mark.parametrize(("periodic", "last"), [("y", 1.1), ("", 1.0)])
def test_a_wind_takes_the_density_on_its_face(periodic, last):
    own = air(periodic).converted(change(V={0: 2, 2: 1}, W={1: 1})).patches
    np.testing.assert_allclose(own["MOMY"].amounts, [2 * 1.15, last])
    np.testing.assert_allclose(own["MOMZ"].amounts, [0.95])
    assert air(periodic).field("V").values[0, 2, 0] == pytest.approx(3 / last)
    assert air().variables == (*VALUES, "THETA", "V", "W")


def test_theta_adds_to_a_change_of_rhot_and_water_stops_at_zero():
    own = air().converted(change(THETA={0: 1, 1: 2}, RHOT={1: 0.5}, QV={3: -0.05, 4: -0.01}))
    np.testing.assert_allclose(own.patches["RHOT"].amounts, [1.2, 2.7])
    np.testing.assert_allclose(own.patches["QV"].amounts, [-0.02, -0.01])


def test_the_amounts_are_those_of_the_textbook():
    increment = change(THETA={0: 1}, RHOT={1: -2.2}, V={0: 2}, QV={3: -0.05}, QR={0: 0.001})
    diagnostics = amounts.joined([air().account(60, increment), air().account(90, change())])
    heat = [
        rho * VOLUME * (CP - R) * (temperature(rho, 300 + by) - temperature(rho, 300))
        for rho, by in ((1.2, 1), (1.1, -2))
    ]
    kinetic, rain, vapour = 1.15 * VOLUME * 2**2 / 2, 1.2 * VOLUME * 0.001, 0.9 * VOLUME * 0.02
    expected = [(60, heat[0], -heat[1], kinetic, rain, vapour)]
    np.testing.assert_allclose(amounts.totals(diagnostics), expected, rtol=1e-12)
    expected = [
        (60, 0, 0, 0, 1, 0, 2, 0, heat[0], kinetic, rain),
        (60, 0, 1, 0, -2, 0, 0, 0, heat[1], 0, 0),
        (60, 1, 0, 0, 0, 0, 0, 0, 0, 0, -vapour),
    ]
    np.testing.assert_allclose(amounts.by_cell(diagnostics), expected, rtol=1e-12)


def test_many_cells_at_any_time_are_summed_but_not_listed():
    wide = air(shape=(2, 600, 1))
    few, many = (change(THETA=dict.fromkeys(range(count), 1)) for count in (1000, 1001))
    assert len(amounts.by_cell(wide.account(0, few))) == 1000
    diagnostics = amounts.joined([wide.account(0, few), wide.account(60, many)])
    assert (len(amounts.totals(diagnostics)), amounts.by_cell(diagnostics)) == (2, [])


def test_a_change_has_one_energy_in_either_variable():
    energy = {name: air().field(name).energy for name in air().variables}
    heat = 1004.64 * (temperature(DENSITY, 300) / 300) ** 2 / (2 * 280)
    np.testing.assert_allclose(energy["THETA"], heat)
    np.testing.assert_allclose(energy["RHOT"] * DENSITY**2, heat)
    np.testing.assert_allclose(energy["QV"], 2.501e6**2 / (2 * 1004.64 * 280))
    assert energy["MOMY"][0, 0, 0] * 1.15**2 == pytest.approx(0.5) == energy["V"][0, 0, 0]
    assert energy["DENS"] is energy["QR"] is None


def test_heating_at_constant_density_takes_cp_and_not_cv_times_the_exner_function():
    """Since T rises by (cp/cv)·(T/θ)·Δθ when the pressure rises with it."""
    [total] = amounts.totals(air().account(0, change(THETA={0: 1e-6})))
    exner = temperature(1.2, 300) / 300
    assert total.heat_added == pytest.approx(1.2 * VOLUME * CP * exner * 1e-6, rel=1e-7)


def test_the_gradient_is_the_transpose_of_the_conversion():
    random, names = np.random.default_rng(0), ("THETA", "V", "W", "RHOT", "QV")
    by_own = {name: random.normal(size=SHAPE) for name in VALUES}
    point = change(QV={3: -0.05})  # where the water has run out, so that more or less does nothing
    steps = {name: 1e-3 * random.normal(size=SHAPE) for name in names}

    def value(increment):
        own = air().converted(increment)
        return sum(np.vdot(by_own[name], own.added_to(name, np.zeros(SHAPE))) for name in VALUES)

    gradient = air().gradient(point, by_own, names)
    slope = sum(np.vdot(gradient[name], steps[name]) for name in names)
    assert value(point + Increment.of(steps)) - value(point) == pytest.approx(slope, rel=1e-10)
