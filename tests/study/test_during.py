"""Changes at a steady rate, against the closed form of a linear model that is heated steadily."""

import csv
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from fading_model import DENSITY, LIFETIMES, RATES, SLOPES
from pydantic import ValidationError
from scipy import sparse

import hpc_wxctl as wx
from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core import amounts
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Field, Increment, Surface
from hpc_wxctl.core.runs import Period
from hpc_wxctl.optimise.guide import Regridding
from hpc_wxctl.report import write_report

RAIN = 900 * RATES
R, CP = 287.04, 1004.64
JOULES = DENSITY * 400 * 500 * CP * (DENSITY * 300 * R / 1e5) ** (R / (CP - R))  # for each K
MATCH = {"reference": 0.9, "cap": None}


def steady(start, end):
    """The mean from start to end of τ·(1 − exp((t − 900)/τ)), the effect of a kelvin at time t."""
    faded = np.exp((end - 900) / LIFETIMES) - np.exp((start - 900) / LIFETIMES)
    return SLOPES * (LIFETIMES * (1 - LIFETIMES * faded / (end - start))).ravel()


def tables(*controls):
    return {
        "model": "fading_model:Fading",
        "controls": [{"variable": "THETA", **each} for each in controls],
    }


@pytest.mark.parametrize(("pulses", "error"), [(10, 2e-3), (40, 2e-3 / 16)])
def test_the_pulses_tend_to_the_steady_rate_as_the_square_of_their_spacing(study, pulses, error):
    study.run(**tables({"during": [300, 900], "pulses": pulses}))
    assert wx.open_jacobian(study.out).matrix == pytest.approx(steady(300, 900), rel=error)


def test_a_steady_answer_has_its_whole_amount_and_its_power(study, caplog):
    with caplog.at_level("INFO", "hpc_wxctl"):
        study.run(problem=MATCH | {"norm": "l1"}, **tables({"during": [0, 600]}))
    results = wx.open_results(study.out)
    stored = xr.load_dataset(study.out / "cap/perturbation.nc").THETA
    [change], effort = stored.values, results["cap"].summary["effort"]
    assert steady(0, 600) @ change.ravel() == pytest.approx(-0.1 * RAIN, rel=2e-3)
    assert "steady rate from 0 to 600 s" in stored.comment
    assert results.summary["during"][0]["pulses"] == list(range(30, 600, 60))
    assert effort["power_W"] == pytest.approx(np.abs(JOULES * change).sum() / 600, rel=1e-3)
    assert [(each["time"], each["seconds"]) for each in effort["by_time"]] == [(0, 600)]
    sites = list(csv.DictReader((study.out / "cap/sites.csv").read_text().splitlines()))
    for column, expected in (("theta_K", change), ("heat_W", JOULES * change / 600)):
        found = sorted(float(each[column]) for each in sites)
        assert found == pytest.approx(sorted(expected[change != 0]), rel=1e-3)
    for text in (caplog.text, write_report(study.out).read_text("utf-8")):
        assert f"at {effort['power_W'] / 1e3:.3g} kW for 10 min" in text


def test_periods_and_instants_mix_and_each_keeps_its_own_effort(study):
    low, high = {"z": [0, 700]}, {"z": [800, 1200]}
    mixed = {"during": [0, 600], "region": low}, {"during": [300, 900]}, {"region": high}
    study.run(problem=MATCH, **tables(*mixed))
    answer = wx.open_results(study.out)["cap"]
    early, late = answer.perturbation.THETA.values
    at_once = SLOPES * (LIFETIMES * -np.expm1(-900 / LIFETIMES)).ravel()
    gain = np.c_[steady(0, 600)[:, :8], at_once[:, 8:], steady(300, 900)]
    assert gain @ np.r_[early, late].ravel() == pytest.approx(-0.1 * RAIN, rel=2e-3)
    heat = [np.abs(JOULES * each) for each in (early, late)]
    rows = answer.summary["effort"]["by_time"]
    assert [each["heat_added_J"] + each["heat_removed_J"] for each in rows] == pytest.approx(
        [heat[0][2].sum(), heat[0][:2].sum(), heat[1].sum()], rel=1e-3
    )
    both = (heat[0][:2].sum() + heat[1].sum()) / 600
    assert answer.summary["effort"]["power_W"] == pytest.approx(both, rel=1e-3)


def test_a_members_own_difference_is_not_spread_over_the_period(study):
    members = {"count": 0, "hold_out": 2, "spread": {"THETA": 0.1}}
    found = []
    for name, control in (("steady", {"during": [0, 600]}), ("once", {})):
        study.out = study.out.with_name(name)
        study.run(members=members, **tables(control))
        found.append(study.answer.held_out.uncontrolled)
    assert found[0] == pytest.approx(found[1], rel=1e-9)


def test_nor_is_it_spread_for_a_guide():
    controls = controls_on(1, during=[0, 600], pulses=2)
    members = SimpleNamespace(difference=lambda _: Increment.of({"THETA": np.full(3, 0.1)}))
    same = {"THETA": [sparse.identity(n, format="csr") for n in (1, 3, 1)]}
    run = replace(controls.run(np.full(3, -1.0)), member="warm")
    asked = Regridding(controls, members, same, None, None).request(run)
    found = {time: each.patches["THETA"].amounts[0] for time, each in asked.increments.items()}
    assert found == {0: 0.1, 150: -0.5, 450: -0.5}


def test_a_folder_refuses_other_pulses(study):
    study.run(**tables({"during": [0, 600]}))
    with pytest.raises(InputError, match="controls 1: pulses"):
        study.run(**tables({"during": [0, 600], "pulses": 20}))


def test_the_kinetic_energy_is_that_of_the_whole_change():
    pulses = [amounts.Totals(time, 0, 0, 7 / 2 * (3 / 4) ** 2, 0, 0) for time in (1, 3, 5, 7)]
    summed = amounts.over_periods({amounts.TOTALS: np.array(pulses)}, [Period(0, 8, (1, 3, 5, 7))])
    assert amounts.timed(summed) == [(amounts.Totals(0, 0, 0, 7 / 2 * 3**2, 0, 0), 8)]


class Stepping:
    """A model that can pause only between its steps."""

    variables = ("THETA",)

    def __init__(self, step):
        self.step = step

    def field(self, name):
        return Field(name, np.zeros((1, 3, 1)), np.zeros(1), np.arange(3.0), np.zeros(1))

    def surface(self):
        return Surface(np.zeros(1), np.zeros(1), period=(0, 3600))

    def check(self, run):
        if any(time % self.step for time in run.increments):
            raise InputError(f"it takes steps of {self.step} s")


def controls_on(step, **keys):
    return build([ControlSettings(variable="THETA", **keys)], Stepping(step))


def test_a_pulse_moves_to_the_nearest_time_at_which_the_model_can_pause(caplog):
    assert controls_on(12, during=[0, 100], pulses=4).pauses == (12, 36, 60, 84)
    assert controls_on(600, during=[0, 1800], pulses=4).groups[0].shares == {600: 0.5, 1200: 0.5}
    assert "has 2 of its 4 pulses" in caplog.text
    with pytest.raises(InputError, match=r"\[0, 600\] holds no time .* steps of 600 s"):
        controls_on(600, during=[0, 600])
    with pytest.raises(InputError, match="ends after the run"):
        controls_on(1, during=[0, 3700])


def test_the_gradient_is_the_transpose_of_the_pulses():
    controls, random = controls_on(600, during=[0, 1800], pulses=3), np.random.default_rng(0)
    values, by_cell = random.normal(size=3), {t: random.normal(size=(1, 3, 1)) for t in (600, 1200)}
    run = controls.paused(controls.run(values))
    along = sum(np.vdot(run.added_to("THETA", 0 * each, t), each) for t, each in by_cell.items())
    gradient = controls.gradient({t: {"THETA": each} for t, each in by_cell.items()})
    assert gradient @ values == pytest.approx(along)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"during": [600, 600]}, "must end after it starts"),
        ({"during": [0, 600], "times": [0]}, "not both"),
        ({"pulses": 5}, "pulses needs during"),
    ],
)
def test_keys_that_make_no_period_are_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        ControlSettings(variable="THETA", **keys)
