"""The real CM1 and WRF on their own examples, cut small, against runs that are made by hand."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
from netCDF4 import Dataset
from running import results_of

from hpc_wxctl.case.case import KINDS
from hpc_wxctl.case.outputs import OutputSettings
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.evolution import Evolution
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import EARLIER, STORM, Run
from hpc_wxctl.models import open_model
from hpc_wxctl.models.builtin import BuiltinModel, guide_for
from hpc_wxctl.parallel.launch import outside_job

AWKWARD = "a 'storm' of $HOME's \"own\""


def shell(*command, folder):
    ended = subprocess.run(
        command, cwd=folder, env=outside_job(os.environ), capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stdout[-2000:] + ended.stderr[-2000:]


class Example:
    """One of a model's own cases, with some keys replaced, and a run of it by hand."""

    def __init__(self, executable, folder, **keys):
        self.executable, self.folder = executable, folder / AWKWARD
        if not (source := executable.parents[1] / self.source).is_dir():
            pytest.skip(f"{source} is absent")
        self.folder.mkdir(parents=True)
        if (source / "input_sounding").exists():
            shutil.copy(source / "input_sounding", self.folder)
        self.stock, self.config = (each / "namelist.input" for each in (source, self.folder))
        self.write(**keys)
        self.prepare()

    def write(self, **keys):
        text = self.stock.read_text()
        for key, value in (self.keys | keys).items():
            text = re.sub(rf"(?m)^\s*{key}\s*=.*", f" {key} = {value},", text)
        self.config.write_text(text)

    def prepare(self):
        pass

    def by_hand(self):
        copy = shutil.copytree(self.folder, self.folder.with_name("by hand"))
        shell(self.executable, folder=copy)
        return copy

    def model(self, outputs=(), **keys):
        table = {"kind": self.kind, "executable": self.executable, "config": self.config}
        settings = KINDS[self.kind](**table | keys)
        return open_model(settings.giving([OutputSettings(**each) for each in outputs]))


class Cm1(Example):
    kind, source = "cm1", "run/config_files/supercell"
    moves = 1, 2  # cells along y and x, between two records
    keys: ClassVar = {
        **{"nx": 18, "ny": 16, "nz": 20, "dx": 1500.0, "dy": 1500.0, "dz": 750.0, "dtl": 15.0},
        **{"timax": 2400.0, "tapfrq": 600.0, "ptype": 1, "zd": 12000.0, "output_format": 2},
        **{"umove": 5.0, "vmove": 2.5},
    }
    unstable: ClassVar = {"dtl": 240.0}

    def history(self, folder, name):
        """As (time, ...), from any of CM1's files."""
        own = {"THETA": "th", "QV": "qv", "U": "u", "W": "winterp", "rain": "rain2"}[name]
        parts = []
        for path in sorted({*folder.glob("cm1out.nc"), *folder.glob("cm1out_0*.nc")}):
            with Dataset(path) as file:
                parts.append(file[own][:].astype(float) * (10 if name == "rain" else 1))
        return np.concatenate(parts)


class Wrf(Example):
    kind, source = "wrf", "test/em_quarter_ss"
    moves = 0, 0
    keys: ClassVar = {
        **{"e_we": 13, "e_sn": 21, "e_vert": 17, "dx": 2500, "dy": 2500, "time_step": 20},
        **{"run_minutes": 40, "history_interval": 10},
    }
    unstable: ClassVar = {"time_step": 240}

    def prepare(self):
        shell(self.executable.with_name("ideal.exe"), folder=self.folder)

    def history(self, folder, name, domain=1):
        own = {"THETA": "T", "QV": "QVAPOR", "rain": "RAINNC"}.get(name, name)
        with Dataset(next(folder.glob(f"wrfout_d0{domain}*"))) as file:
            values = file[own][:].astype(float)
        return (values[:, 1:] + values[:, :-1]) / 2 if name == "W" else values


def executable_of(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} does not name the model's executable")
    return Path(os.environ[variable])


@pytest.fixture(scope="module", params=[Cm1, Wrf], ids=["cm1", "wrf"])
def example(request, tmp_path_factory):
    made = request.param(executable_of(request.param.kind.upper()), tmp_path_factory.mktemp("own"))
    made.hand = made.by_hand()
    return made


def blob(model, name, size):
    """Low down in the middle of the domain."""
    change = np.zeros(model.field(name).values.shape)
    _, rows, columns = change.shape
    change[:2, rows // 2 - 2 : rows // 2 + 1, columns // 2 - 2 : columns // 2 + 1] = size
    return change


def test_the_rain_is_that_of_a_run_by_hand_with_or_without_a_pause(example, tmp_path):
    before = sorted((path, path.stat().st_mtime_ns) for path in example.folder.iterdir())
    plain, paused = results_of(example.model(), [Run(), Run({1500.0: NOMINAL})], tmp_path)
    expected = example.history(example.hand, "rain")[-1].ravel()
    assert expected.max() > 0.5
    np.testing.assert_allclose(plain.outputs, expected, atol=1e-6)
    np.testing.assert_allclose(paused.outputs, expected, atol=1e-3 * expected.max())
    assert before == sorted((path, path.stat().st_mtime_ns) for path in example.folder.iterdir())


@pytest.mark.parametrize("paused", [False, True])
@pytest.mark.parametrize(("name", "size", "other"), [("THETA", 0.5, "QV"), ("QV", 1e-3, "THETA")])
def test_a_change_arrives_in_the_first_output_and_leaves_the_other_alone(
    example, tmp_path, name, size, other, paused
):
    """Steps are so short that the air hardly moves. CM1 first writes after one of them."""
    steps = {"dtl": 0.01, "time_step": 0, "time_step_fract_num": 1, "time_step_fract_den": 10}
    brief = type(example)(
        example.executable, tmp_path, **steps, history_interval="0, history_interval_s = 1"
    )
    step = 0.01 if example.kind == "cm1" else 1.0
    model, time, found = brief.model(window=(0, step * (1 + paused))), step * paused, {}
    for change in (0, size):
        folder = tmp_path / f"{AWKWARD} {change}"
        model.write_restart(Run({time: Increment.of({name: blob(model, name, change)})}), folder)
        shell("sh", folder / "run.sh", folder=tmp_path)
        found[change] = {n: example.history(folder / f"from-{time:g}s", n) for n in (name, other)}
    gained = {n: found[size][n] - found[0][n] for n in (name, other)}
    np.testing.assert_allclose(gained[name][0], blob(model, name, size), atol=size * 1e-3)
    assert np.abs(gained[other][0]).max() < {"THETA": 5e-4, "QV": 1e-6}[other]
    # WRF's first record could only be showing what it read, so its next must agree too.
    np.testing.assert_allclose(gained[name][-1], blob(model, name, size), atol=size * 0.02)
    assert np.abs(gained[other][-1]).max() < {"THETA": 5e-3, "QV": 1e-5}[other]


def test_the_written_files_repeat_a_run_with_later_changes(example, tmp_path):
    model = example.model()
    sizes = {0.0: {"THETA": -0.3, "U": 1}, 600.0: {"QV": -0.002, "THETA": 0.2, "V": 1, "W": 0.5}}
    run = Run(
        {
            time: Increment.of({name: blob(model, name, size) for name, size in each.items()})
            for time, each in sizes.items()
        }
    )
    [result] = results_of(model, [run], tmp_path)
    model.write_restart(run, folder := tmp_path / AWKWARD)
    shell("sh", folder / "run.sh", folder=tmp_path)
    repeated = example.history(folder / "from-600s", "rain")[-1].ravel()
    np.testing.assert_allclose(result.outputs, repeated, atol=1e-4)
    assert np.abs(repeated - example.history(example.hand, "rain")[-1].ravel()).max() > 0.05


def test_named_outputs_and_the_storm_are_those_of_the_history(example, tmp_path):
    model = example.model([{"name": "up", "variable": "W", "take": "last"}])
    plain, storm = results_of(model, [Run(), Run(model=STORM)], tmp_path)
    vertical, rain = (example.history(example.hand, name)[-1] for name in ("W", "rain"))
    depths = np.gradient(model.field("THETA").height, axis=0)
    mean = np.sum(vertical * depths, axis=0) / depths.sum(axis=0)
    np.testing.assert_allclose(plain.outputs[rain.size :], mean.ravel(), atol=1e-4)
    storm = Evolution.of(storm)
    np.testing.assert_allclose(storm.updraft[-1, 0], vertical.max(axis=0), atol=1e-4)
    np.testing.assert_allclose(storm.rain[-1], rain.ravel(), atol=1e-5)
    assert storm.condensate.max() > 1e-3


def test_a_window_and_the_rain_before_it_make_up_the_whole(example, tmp_path):
    [result] = results_of(example.model(window=(1800, 2400)), [Run()], tmp_path)
    rain = example.history(example.hand, "rain")
    whole = result.outputs + result.diagnostics[EARLIER]
    np.testing.assert_allclose(whole, rain[-1].ravel(), atol=1e-5)
    north, east = example.moves
    before = np.pad(rain[-2], [(0, north), (0, east)])[north:, east:]
    assert before.max() > 0.1
    np.testing.assert_allclose(result.diagnostics[EARLIER], before.ravel(), atol=1e-5)


def test_two_ranks_give_the_same_rain(example, tmp_path):
    if b"mpi_init" not in example.executable.read_bytes().lower():
        pytest.skip("the model is built without MPI")
    [result] = results_of(example.model(ranks=2), [Run({600.0: NOMINAL})], tmp_path)
    expected = example.history(example.hand, "rain")[-1].ravel()
    np.testing.assert_allclose(result.outputs, expected, atol=0.01 * expected.max())


def test_a_blow_up_fails_the_run_in_the_models_own_words_even_with_status_zero(example, tmp_path):
    unstable = type(example)(example.executable, tmp_path, **example.unstable)
    (forgiving := tmp_path / "model").write_text(f"#!/bin/sh\n'{example.executable}'\nexit 0\n")
    forgiving.chmod(0o755)
    with pytest.raises(RunFailed, match=r"(stopped without|blew up).* It said: .*(Courant|cfl)"):
        results_of(unstable.model(executable=forgiving), [Run()], tmp_path)


def test_a_member_runs_from_its_own_folder(example, tmp_path):
    other = type(example)(example.executable, tmp_path, ptype=2, khdif=100, km_opt=1)
    [result] = results_of(example.model().member(str(other.config)), [Run()], tmp_path)
    expected = example.history(other.by_hand(), "rain")[-1].ravel()
    np.testing.assert_allclose(result.outputs, expected, atol=1e-6)
    assert not np.allclose(expected, example.history(example.hand, "rain")[-1].ravel(), atol=0.01)


def test_the_default_guide_starts_from_the_same_air_and_rains_in_the_same_place(example, tmp_path):
    model = example.model()
    guide = BuiltinModel(guide_for(model.settings))
    for name, tolerance in (("THETA", 1.0), ("U", 0.1), ("QV", 3e-4)):
        np.testing.assert_allclose(
            guide.field(name).values[:6], model.field(name).values[:6], atol=tolerance
        )
    assert guide.field("THETA").mass.sum() == pytest.approx(
        model.field("THETA").mass.sum(), rel=2e-3
    )
    np.testing.assert_allclose(guide.surface().x, model.surface().x)
    [result] = results_of(guide, [Run()], tmp_path)
    expected = example.history(example.hand, "rain")[-1].ravel()
    assert np.corrcoef(result.outputs, expected)[0, 1] > 0.7


def test_wrf_counts_the_rain_in_its_buckets(tmp_path):
    keys = {"run_minutes": 370}  # it fills them every six hours
    example = Wrf(executable_of("WRF"), tmp_path, mp_physics="1, bucket_mm = 0.5", **keys)
    [result], hand = results_of(example.model(), [Run()], tmp_path), example.by_hand()
    rest, buckets = (example.history(hand, name)[-1].ravel() for name in ("rain", "I_RAINNC"))
    assert buckets.max() > 1
    np.testing.assert_allclose(result.outputs, rest + 0.5 * buckets, atol=1e-5)


def test_wrf_controls_and_pauses_a_nest_from_the_users_restart_files(tmp_path):
    keys = {"max_dom": "2", "e_we": "13, 13", "e_sn": "21, 16", "e_vert": "17, 17"}
    keys |= {"i_parent_start": "0, 5", "j_parent_start": "0, 9", "history_interval": "10, 10"}
    example = Wrf(executable_of("WRF"), tmp_path, **keys, run_minutes=30, restart_interval=20)
    hand = example.by_hand()
    for path in hand.glob("wrfrst*"):
        shutil.copy(path, example.folder)
    example.write(**keys, run_minutes=10, restart=".true.", start_minute="20, 20")
    [result] = results_of(example.model(), [Run({200.0: NOMINAL})], tmp_path)
    expected = np.diff(example.history(hand, "rain", domain=2), axis=0)[-1].ravel()
    assert expected.max() > 0.1
    np.testing.assert_allclose(result.outputs, expected, atol=1e-3 * expected.max())


def test_cm1_goes_on_from_the_users_restart_file_over_terrain(tmp_path):
    keys = {"terrain_flag": ".true.", "itern": 1, "imove": 0, "iwnd": 0, "restart_format": 2}
    keys |= {"rstfrq": 1200.0, "restart_file_zs": ".true."}
    example = Cm1(executable_of("CM1"), tmp_path, **keys)
    hand = example.by_hand()
    shutil.copy(hand / "cm1rst_000001.nc", example.folder)
    example.write(**keys, irst=1, rstnum=1)
    [result] = results_of(model := example.model(), [Run({300.0: NOMINAL})], tmp_path)
    with Dataset(hand / "cm1out.nc") as file:
        expected, height = (
            10 * (file["rain"][-1] - file["rain"][2]),
            file["zhval"][0] - file["zs"][0],
        )
    assert expected.max() > 0.1
    np.testing.assert_allclose(result.outputs, expected.ravel(), atol=1e-4)
    np.testing.assert_allclose(model.field("THETA").height, height, atol=0.01)
    assert results_of(BuiltinModel(guide_for(model.settings)), [Run()], tmp_path)[0].outputs.any()


def test_cm1_refuses_a_namelist_in_its_own_words(tmp_path):
    example = Cm1(executable_of("CM1"), tmp_path, nz=4)
    with pytest.raises(InputError, match=r"wrote no initial state.*nk must be"):
        example.model()
