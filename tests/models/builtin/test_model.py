import json
import re

import numpy as np
import pytest
from netCDF4 import Dataset
from running import outputs_of, results_of

from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import EARLIER, LATE, Run
from hpc_wxctl.models.builtin.air import CP_DRY, GRAVITY, R_DRY, DryForm, Mixture
from hpc_wxctl.models.builtin.mirror import GUIDE_UPDRAFT

NEUTRAL = "1000 300 0\n1000 300 0 2 -4\n9000 300 0 2 -4\n"


def one_cell(model, variable, amount):
    change = np.zeros(model.mesh.shape)
    change[2, 5, 0] = amount
    return Increment.of({variable: change})


@pytest.mark.both_installs
def test_the_default_is_the_papers_grid_bubble_and_hour(builtin, tmp_path):
    model = builtin()
    theta = model.field("RHOT").values / model.field("DENS").values
    warming = theta - theta[:, :1]
    k, j, _ = np.unravel_index(warming.argmax(), warming.shape)
    assert (warming.shape, model.duration) == ((97, 40, 1), 3600)
    assert model.mesh.faces[-1] == pytest.approx(20222.49, abs=0.01)
    assert warming.max() == pytest.approx(3, abs=0.05)
    assert (model.mesh.z[k], model.mesh.y[j]) == pytest.approx((500, 10000), abs=250)
    first, again = outputs_of(model, [NOMINAL, NOMINAL], tmp_path)
    assert first.shape == (40,) and first.max() == pytest.approx(4.8482, rel=1e-3)  # as released
    np.testing.assert_array_equal(first, again)


def test_a_neutral_sounding_gives_the_adiabatic_pressure_and_its_wind(builtin, tmp_path):
    (tmp_path / "sounding").write_text(NEUTRAL)
    model = builtin(sounding=tmp_path / "sounding", nz=80, top=8000, bubbles=())
    state = {name: values[:, 0, 0] for name, values in model.state.items()}
    exact = 1e5 * (1 - GRAVITY * model.mesh.z / (CP_DRY * 300)) ** (CP_DRY / R_DRY)
    np.testing.assert_allclose(Mixture.of(state["QV"]).pressure(state["RHOT"]), exact, rtol=1e-4)
    np.testing.assert_allclose(state["MOMX"] / state["DENS"], 2)
    np.testing.assert_allclose(state["MOMY"] / state["DENS"], -4)
    after = model.forecast(seconds=model.integrator.stepping.time_step).air.as_state()
    np.testing.assert_allclose(after["MOMX"], model.state["MOMX"])


def test_late_rain_and_other_ends_agree_with_runs_of_those_lengths(shower, tmp_path):
    rain = {
        end: shower(duration=end).forecast().rainfall.ravel() for end in (1620, 1630, 1800, 2000)
    }
    runs = [Run(), Run(until=2000), Run(until=1623)]
    whole, longer, cut = results_of(shower(), runs, tmp_path)
    assert whole.diagnostics[LATE].max() > 0.1
    np.testing.assert_allclose(whole.diagnostics[LATE], rain[1800] - rain[1620], atol=1e-12)
    np.testing.assert_array_equal(longer.outputs, rain[2000])
    np.testing.assert_allclose(longer.diagnostics[LATE], rain[2000] - rain[1800], atol=1e-12)
    np.testing.assert_allclose(cut.outputs, 0.7 * rain[1620] + 0.3 * rain[1630], atol=1e-12)


def test_a_longer_run_gives_the_rain_before_its_window_too(shower, tmp_path):
    rain = {end: shower(duration=end).forecast().rainfall.ravel() for end in (1620, 2000)}
    (longer,) = results_of(shower(window=(1620, 1800), duration=None), [Run(until=2000)], tmp_path)
    assert rain[1620].max() > 0.1
    np.testing.assert_allclose(longer.diagnostics[EARLIER], rain[1620], atol=1e-12)
    np.testing.assert_allclose(longer.outputs, rain[2000] - rain[1620], atol=1e-12)


def test_the_storm_and_surface_are_those_of_the_case(builtin, tmp_path):
    (tmp_path / "sounding").write_text(NEUTRAL)
    grid = {"sounding": tmp_path / "sounding", "nz": 8, "top": 8000, "ny": 5, "duration": 600}
    model = builtin(**grid, nx=3, bubbles=[{"theta": 2}])
    storm = {name: field.values for name, field in model.storm().items()}
    assert storm["THETA"][0, 2, 1] == pytest.approx(302)
    for name, value in {"U": 2, "V": -4, "W": 0}.items():
        np.testing.assert_allclose(storm[name], value)
    assert (model.surface().period, model.surface().periodic) == ((0, 600), "yx")
    assert builtin(**grid).surface().periodic == "y"


def test_a_grid_too_large_for_the_memory_says_what_it_needs_and_what_there_is(python):
    program = """
import resource
from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.models.builtin import BuiltinModel
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
try:
    BuiltinModel(BuiltinSettings(kind="builtin", nx=700, ny=700))
except InputError as error:
    print(error)
"""
    said = python("-c", program).stdout
    assert re.search(r"700 × 700 × 97 cells needs about 2\d.* GB .* ulimit -v allows 2 GB", said)


def test_the_two_forms_of_the_state_convert_without_loss(shower):
    air = shower(nx=4).forecast(seconds=1200).air
    assert air.cloud.max() > 1e-4
    np.testing.assert_allclose(DryForm.of(air.as_state()), air, rtol=1e-12, atol=1e-18)


def test_momenta_lie_on_the_faces(shower):
    model = shower(nx=4)
    assert [model.field(name).x[0] for name in ("RHOT", "MOMX")] == [500, 1000]
    assert [model.field(name).y[0] for name in ("RHOT", "MOMY")] == [500, 1000]
    assert [model.field(name).z[0] for name in ("RHOT", "MOMZ")] == [250, 500]
    with pytest.raises(InputError, match="no variable 'QI', only DENS, RHOT"):
        model.field("QI")


def test_the_fingerprint_follows_the_keys_and_the_sounding(builtin, tmp_path):
    def fingerprint(text=NEUTRAL, **keys):
        (tmp_path / "sounding").write_text(text)
        return builtin(sounding=tmp_path / "sounding", nz=8, top=8000, **keys).fingerprint()

    usual = fingerprint()
    assert fingerprint(duration=3600) == usual
    assert dict(fingerprint(diffusivity=50).items() - usual.items()).keys() == {"diffusivity"}
    changed = fingerprint(NEUTRAL.replace("-4", "-5"))
    assert dict(changed.items() - usual.items()).keys() == {"sounding"}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"time_step": 200}, "unstable on this grid: the initial wind of 5 m/s allows 142 s"),
        ({"time_step": 60}, "unstable on this grid: diffusivity = 100 allows"),
        ({"duration": 1e12}, "above the limit of 100,000,000 steps"),
        ({"nx": 5000, "ny": 5000}, "above the built-in model's limit"),
        ({"ny": 3}, "needs at least 4 levels, and as many cells"),
        ({"nz": 10, "top": 1e5}, "the lid at 100000 m"),
        ({"profile": {"stability": 0, "tropopause": 25000}}, "colder than 120 K"),
        ({"bubbles": [{"z": 0.5, "radius_z": 3}]}, "holds no cell; lengths are in metres"),
        ({"bubbles": [{"theta": -50}] * 7}, "DENS is not positive"),
    ],
)
def test_an_impossible_case_is_refused_by_its_cause(builtin, keys, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        builtin(**keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"restart": "run.conf", "ny": 20}, "leave out ny"),
        ({"sounding": "env.txt", "profile": {}}, "sounding or profile"),
        ({"nz": 10}, "nz and top go together"),
        ({"time_step": 5, "updraft": 60}, "time_step or updraft"),
        ({"faces": [1, 2, 3, 4], "top": 4}, "faces, or nz with top"),
        ({"faces": [0, 100, 200, 300]}, "faces must rise"),
    ],
)
def test_keys_that_disagree_are_refused(builtin, keys, cause):
    with pytest.raises(ValueError, match=cause):
        builtin(**keys)


def test_a_sounding_that_ends_too_low_is_refused(builtin, tmp_path):
    (tmp_path / "sounding").write_text(NEUTRAL)
    with pytest.raises(InputError, match="ends at 9000 m, below the highest level at 19612"):
        builtin(sounding=tmp_path / "sounding")


def test_an_updraft_too_fast_for_the_time_step_is_named(builtin):
    with pytest.raises(RunFailed, match=r"20 s is unstable after \d+ s: w is .* shorter time_step"):
        builtin(time_step=20).forecast()


def test_a_violent_storm_runs_with_the_step_of_the_default_guide(builtin):
    storm = {"dy": 1500, "nz": 28, "top": 15_400, "nx": 8, "ny": 8, "duration": 1200}
    storm |= {"profile": {"surface_humidity": 0.98, "stability": 3.3, "wind": 0}}
    with pytest.raises(RunFailed, match=r"unstable after .* w is 4\d"):
        builtin(**storm).forecast()
    assert builtin(**storm, updraft=GUIDE_UPDRAFT).forecast().rainfall.max() > 1


@pytest.mark.parametrize(
    ("variable", "amount", "cause"),
    [
        ("RHOT", np.nan, "RHOT is not finite at x = 500, y = 5500, z = 1250 m"),
        ("DENS", -2, "DENS is not positive at"),
        ("QR", 0.5, "QR is above 0.2 kg/kg at"),
        ("RHOT", 150, "unphysical at the start: ρθ is 4.% from .* y = 5500, z = 1250 m"),
        ("MOMY", 500, "unstable at the start: v is"),
        ("QI", 1e-3, "no variable 'QI'"),
    ],
)
def test_an_unphysical_increment_fails_by_its_cause(shower, variable, amount, cause):
    model = shower()
    with pytest.raises(RunFailed, match=cause):
        model.forecast(one_cell(model, variable, amount))


def test_a_state_that_passes_a_limit_in_the_last_step_fails(builtin):
    with pytest.raises(RunFailed) as failure:
        builtin(time_step=20).forecast()
    seconds = float(re.search(r"after (\d+) s", str(failure.value))[1])
    with pytest.raises(RunFailed, match="is unstable"):
        builtin(time_step=20, duration=seconds).forecast()


def test_violent_increments_give_sound_rainfall_or_an_error(shower):
    model, random, outcomes = shower(), np.random.default_rng(0), set()
    sizes = {"DENS": 0.5, "RHOT": 60, "QV": 0.1, "QC": 0.1, "QR": 0.1, "MOMY": 80, "MOMZ": 40}
    for variable, size in [*sizes.items()] * 8:
        change = size * random.random() ** 3 * random.random(model.mesh.shape) ** 30
        try:
            rainfall = model.forecast(Increment.of({variable: change})).rainfall
        except RunFailed:
            outcomes.add("refused")
        else:
            outcomes.add("ran")
            assert np.all((rainfall >= 0) & (rainfall < 1000))
    assert outcomes == {"ran", "refused"}


@pytest.mark.parallel
@pytest.mark.both_installs
def test_a_cap_lowers_the_clouds_peak_under_mpiexec(wxctl, builtin, tmp_path):
    (tmp_path / "case.toml").write_text(
        '[model]\nkind = "builtin"\nny = 20\ndy = 1000\nnz = 32\ntop = 16000\n'
        '[[controls]]\nvariable = "RHOT"\nregion = { y = [6000, 14000], z = [0, 2000] }\n'
        '[[problems]]\nname = "cap"\ncap = 0.9\n'
    )
    wxctl("jacobian", "case.toml", "--out", "out", ranks=2, cwd=tmp_path)
    wxctl("verify", "case.toml", "--out", "out", cwd=tmp_path)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    model = builtin(ny=20, dy=1000, nz=32, top=16000)
    with Dataset(tmp_path / "out" / "cap" / "perturbation.nc") as file:
        change = Increment.of({"RHOT": file["RHOT"][:].data})
    before, after = (model.forecast(each).rainfall.max() for each in (NOMINAL, change))
    assert after < 0.95 * before
    miss = max(after - 0.9 * before, 0) / (0.1 * before)
    assert summary["problems"]["cap"]["verified_miss"] == pytest.approx(miss, abs=1e-6)
