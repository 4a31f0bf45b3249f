"""Named outputs against runs that end at each time, and their gradients against differences."""

from dataclasses import replace

import numpy as np
import pytest

from hpc_wxctl.case.outputs import OutputSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.outputs import laid_out
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.fields import FIELDS
from hpc_wxctl.models.physical import Mixture


def giving(model, **tables):
    outputs = [OutputSettings(name=name, **table) for name, table in tables.items()]
    return BuiltinModel(model.settings.giving(outputs))


def outputs(model, run):
    [result] = model.run([run], None)
    return laid_out(model.surface(), model.named).split(result.outputs)


def test_outputs_are_those_of_runs_that_end_at_each_step(shower):
    plain, times = shower(), np.arange(1500, 1601, 10.0)
    late = {"window": (1500, 1600)}
    model = giving(
        plain,
        burst={"variable": "rain", "wettest": 45, **late},
        updraft={"variable": "W", "height": (1000, 4000), **late},
        cold={"variable": "THETA", "take": "min", "height": (0, 0), **late},
        pressure={"variable": "PRES", "take": "last", "height": (0, 300), **late},
        warmth={"variable": "T", "take": "mean", "height": (0, 300), **late},
    )
    found, ends = outputs(model, Run()), [plain.forecast(seconds=time) for time in times]
    np.testing.assert_array_equal(found["rain"], outputs(plain, Run())["rain"])

    starts = [1500, 1510, 1520, 1530, 1540, 1550, 1555]
    burst = [
        plain.forecast(seconds=t + 45).rainfall - plain.forecast(seconds=t).rainfall for t in starts
    ]
    assert np.max(burst) > 0.01
    np.testing.assert_allclose(found["burst"], np.ravel(burst), atol=1e-12)

    states = {
        name: np.array([end.air.as_state()[name][..., 0] for end in ends]) for name in plain.state
    }
    density = states["DENS"]
    faces = states["MOMZ"][:, :-1] / (density[:, 1:] + density[:, :-1]) * 2
    updraft = (faces[:, 1:7] + faces[:, 2:8]).max(axis=(0, 1)) / 2  # from 1,250 to 3,750 m
    np.testing.assert_allclose(found["updraft"], updraft, atol=1e-12)
    np.testing.assert_allclose(found["cold"], (states["RHOT"] / density)[:, 0].min(axis=0))
    air = Mixture.of(states["QV"], states["QC"] + states["QR"])
    pressure = air.pressure(states["RHOT"])
    np.testing.assert_allclose(found["pressure"], pressure[-1, 0])
    np.testing.assert_allclose(
        found["warmth"], (pressure / density / air.gas_constant)[1:, 0].mean(axis=0)
    )


@pytest.mark.parametrize("keys", [{}, {"ice": True, "window": (1205, 1800), "duration": None}])
def test_gradients_match_differences_also_across_a_pause(shower, keys):
    takes = ("max", "min", "mean", "last")
    fields = {
        name: {"variable": name, "take": takes[n % 4], "height": (0, 3000), "window": (855, 955)}
        for n, name in enumerate(name for name in FIELDS if name != "U")  # a slice has no U
    }
    model = giving(shower(**keys), burst={"variable": "rain", "wettest": 120}, **fields)
    random, shape = np.random.default_rng(0), model.mesh.shape
    changes = {time: random.normal(size=shape) for time in (0.0, 900.0)}

    def changed(size):
        return Run(
            {t: Increment.of({"THETA": (0.01 + size) * each}) for t, each in changes.items()}
        )

    surface = laid_out(model.surface(), model.named)
    weights = np.zeros((len(surface.blocks), surface.length))
    for row, part in enumerate(surface.split(weights).values()):
        part[row, random.choice(part.shape[1], min(part.shape[1], 40), replace=False)] = 1
    runs = [replace(changed(0), weights=row, variables=("THETA",)) for row in weights]
    results = model.run([*runs, changed(0), changed(1e-6), changed(-1e-6)], None)
    np.testing.assert_array_equal(results[0].outputs, results[-3].outputs)
    slopes = [
        sum(np.vdot(r.gradient[t]["THETA"], changes[t]) for t in changes) for r in results[:-3]
    ]
    differences = weights @ (results[-2].outputs - results[-1].outputs) / 2e-6
    assert np.all(differences)
    np.testing.assert_allclose(slopes, differences, rtol=1e-4)


def test_a_longer_run_measures_each_output_to_its_own_end(shower):
    tables = {"burst": {"variable": "rain", "wettest": 120}, "updraft": {"variable": "W"}}
    short, whole = (giving(shower(duration=seconds), **tables) for seconds in (600, 1800))
    [result], expected = short.run([Run(until=1800)], None), outputs(whole, Run())
    for name in tables:
        np.testing.assert_allclose(result.diagnostics[f"longer {name}"], expected[name], atol=1e-12)


def test_heights_are_above_the_ground(over_a_hill):
    grid = {"ny": 20, "dy": 1000, "nz": 20, "top": 10000}
    plain = over_a_hill(1500, 3000, grid, duration=10)
    model = giving(plain, ground={"variable": "PRES", "take": "last", "height": (0, 0)})
    lowest = Mixture.of(np.zeros(())).pressure(plain.state["RHOT"][0, :, 0])
    assert np.ptp(lowest) > 12000
    np.testing.assert_allclose(outputs(model, Run())["ground"], lowest, atol=3000)  # half a level


def test_an_unknown_field_is_refused_with_those_that_there_are(shower):
    with pytest.raises(InputError, match="no field 'RH', only W, V, U, WIND"):
        giving(shower(), damp={"variable": "RH"})
