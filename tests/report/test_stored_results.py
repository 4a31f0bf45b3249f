import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import hpc_wxctl as wx
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.outcome import Answer, Probe, TradeOff, Trial
from hpc_wxctl.outcome.evidence import Evidence
from hpc_wxctl.store import netcdf, state
from hpc_wxctl.store.results import read_outcome, write_outcome

UNVERIFIED = {
    "status": "solved",
    "verified": None,
    "verified_miss": None,
    "verified_violation": None,
}
HERE = Path(__file__).parent


def assert_same(found, expected):
    if dataclasses.is_dataclass(expected):
        assert type(found) is type(expected)
        assert_same(vars(found), vars(expected))
    elif isinstance(expected, Mapping):
        assert list(found) == list(expected)
        assert_same(tuple(found.values()), tuple(expected.values()))
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(found, expected)
        assert np.shape(found) == np.shape(expected)


def summary_of(outcome, folder):
    write_outcome(outcome, folder)
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("folder", ["plain", "雨 é", "[a]#mode=zarr", "a\\b $x\n"])
def test_an_outcome_comes_back_as_it_was_from_any_folder(outcome_of, tmp_path, folder):
    outcome = outcome_of(
        {"name": "<豪雨>", "trials": (Trial(np.int64(3), 1.0, 0.1),), "gap": np.nan},
        UNVERIFIED | {"trade_off": (TradeOff(0.0, 1.0),), "notes": ("ℓ1 is\nnoisy",)},
        variables=("θ", "a/b"),
        sensitivity={"θ": np.full((1, 4, 6, 1), np.nan)},
        probes=(Probe("θ", (0.1, 1.0), (0.5, np.inf), (0.0, 1 / 3), 0.1),),
        inputs={"array": "ab12"},
        diagnostics={"late": np.arange(6.0), "outside": np.zeros(0)},
    )
    outcome = dataclasses.replace(outcome, storm={"THETA": outcome.fields["θ"]}, until=7200.0)
    write_outcome(outcome, tmp_path / folder)
    assert_same(read_outcome(tmp_path / folder), outcome)


@pytest.mark.parametrize("record", state.SCHEMA, ids=lambda record: record.__name__)
def test_the_schema_stores_every_attribute(record):
    stored = {state.ATTRIBUTES.get((record, key), key) for key in state.SCHEMA[record]}
    assert stored == {field.name for field in dataclasses.fields(record)}


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_state_of_each_version_opens_whole(outcome_of, version):
    """Both files hold one outcome. The first release wrote version 1; never write either again."""
    broken = {"violation": 0.0, "upper": np.full(6, 10.0), "verified": np.full(6, 11.0)}
    expected = outcome_of(
        {"trials": (Trial(26, 1.4, 0.25),), "trade_off": (TradeOff(0.7, 0.5, 1.0),)},
        broken | {"verified_miss": np.inf, "verified_violation": 1.0, "notes": ("noisy",)},
        UNVERIFIED | {"tolerance": 0.1},
        probes=(Probe("RHOT", (0.1, 1.0), (0.5, 0.1), (0.0, 0.2), 0.1),),
        inputs={"window": "600 to 3600 s, from samples every 300 s"},
        versions={"hpc_wxctl": "0.1.0"},
    )
    sampled = {"period": (600, 3600), "sampling": "snapshots of the rain rate every 300 s"}
    surface = dataclasses.replace(expected.surface, **sampled)
    found = state.read_state(HERE / f"state-{version}.nc")
    assert_same(found, dataclasses.replace(expected, surface=surface))


def test_a_version_1_result_says_that_it_is_of_snapshots_and_that_a_goal_is_broken(tmp_path):
    (tmp_path / "state.nc").write_bytes((HERE / "state-1.nc").read_bytes())
    results = wx.open_results(tmp_path)
    for said in (results.summary["warnings"][0], repr(results), results["p0"].rainfall.warnings):
        assert "every 300 s, not the rain that fell" in said
    entry = results["p1"].summary
    assert (entry["verified_miss"], entry["verified_violation"]) == (None, 1)
    assert "The goal is broken" in repr(results["p1"])


def test_a_renamed_attribute_still_reads_the_stored_key(monkeypatch):
    renamed = dataclasses.make_dataclass("Trial", ["spent", "norm", "miss"])
    monkeypatch.setitem(state.SCHEMA, renamed, state.SCHEMA[Trial])
    monkeypatch.setitem(state.ATTRIBUTES, (renamed, "runs"), "spent")
    monkeypatch.setitem(state.SCHEMA[Answer], "trials", [renamed])
    assert state.read_state(HERE / "state-1.nc").answers[0].trials[0].spent == 26


def test_the_summary_gives_norms_and_misses_in_both_measures(outcome_of, tmp_path):
    summary = summary_of(outcome_of({"tolerance": 0.1}, {"tolerance": 0.3}), tmp_path)
    expected = {"l1": 1.4, "l2": 1.0, "linf": 0.8, "nonzeros": 2, "predicted_miss": 0}
    expected |= {"verified_miss": 0.25, "verified_violation": 0.5, "duality_gap": 1e-9}
    assert {key: summary["problems"]["p0"][key] for key in expected} == pytest.approx(expected)
    assert [p["tolerance_reached"] for p in summary["problems"].values()] == [False, True]
    assert (summary["runs"], summary["stack"]) == (26, {"parallel_hdf5": True, "petsc": False})
    assert summary["provenance"]["versions"]["numpy"] == np.__version__


def test_what_is_unknown_is_null_in_the_summary(outcome_of, tmp_path):
    summary = summary_of(outcome_of(UNVERIFIED | {"gap": np.inf, "tolerance": 0.1}), tmp_path)
    unknown = {key for key, value in summary["problems"]["p0"].items() if value is None}
    assert unknown == {
        "verified_miss",
        "verified_violation",
        "duality_gap",
        "tolerance_reached",
        "effects",
        "effort",
        "times",
        "restart",
        "sites_proof",
        "margin",
        "planned",
        "held_out",
    }


def test_an_infeasible_problem_leaves_nothing_that_passes_for_a_solution(outcome_of, tmp_path):
    write_outcome(outcome_of({}), tmp_path)
    entry = summary_of(outcome_of({"status": "infeasible"}), tmp_path)["problems"]["p0"]
    assert (entry["l2"], entry["verified_miss"], entry["nearest"]["l2"]) == (None, None, 1.0)
    files = sorted((tmp_path / "p0").iterdir())
    assert [file.name.startswith("infeasible-") for file in files] == [True, True]
    assert xr.load_dataset(files[0]).title.startswith("NOT A SOLUTION")

    write_outcome(outcome_of({}), tmp_path)
    names = {file.name for file in (tmp_path / "p0").iterdir()}
    assert names == {"perturbation.nc", "rainfall.nc", "sites.csv"}


def test_xarray_opens_the_files_with_coordinates_and_units(outcome_of, tmp_path):
    write_outcome(outcome_of({}, shape=(2, 3, 4)), tmp_path)
    change = xr.load_dataset(tmp_path / "p0/perturbation.nc").RHOT
    assert (change.dims, change.units, change.z.units) == (("z", "y", "x"), "kg/m3*K", "m")
    assert change.sel(z=750, y=1250, x=1750) == -0.6
    rainfall = xr.load_dataset(tmp_path / "p0/rainfall.nc")
    assert rainfall.nominal.sel(y=750, x=1250) == 10
    assert rainfall.verified.max() == 8.5
    assert rainfall.lower.isnull().all()


def test_with_times_a_change_has_a_time_axis_and_the_files_a_later_version(outcome_of, tmp_path):
    outcome = outcome_of({}, times=(0.0, 300.0, 600.0), variables=("THETA", "time"))
    assert summary_of(outcome, tmp_path)["times"] == [0, 300, 600]
    assert_same(read_outcome(tmp_path), outcome)
    changes = xr.load_dataset(tmp_path / "p0/perturbation.nc")
    assert changes.THETA.dims == ("time_", "z", "y", "x")
    assert changes.THETA.sum(["z", "y", "x"]).sel(time_=[0, 600]).values.tolist() == [0.8, -0.6]
    assert wx.open_results(tmp_path).sensitivity.THETA.shape == (3, 4, 6, 1)

    def versions():
        names = ("state.nc", "p0/perturbation.nc", "p0/rainfall.nc")
        return [xr.load_dataset(tmp_path / name).format_version for name in names]

    assert versions() == [3, 2, 1]
    write_outcome(outcome_of({}), tmp_path)
    assert versions() == [2, 1, 1]


def test_evidence_comes_back_whole_in_a_file_that_earlier_releases_refuse(outcome_of, tmp_path):
    """state-3.nc holds the same outcome, as first written; never write it again."""
    rain, misses = np.arange(12.0).reshape(2, 6), np.array([0.0, np.nan])
    planned = Evidence(
        ("a", "b"), rain, 0.9 * rain, misses, misses, "peak", rain[:, :2], across=0.5
    )
    placebo = {"placebo": rain, "placebo_misses": misses, "amounts": rain.T[:3], "seen": ("b",)}
    held_out = dataclasses.replace(planned, **placebo)
    answer = {"planned": planned, "held_out": held_out, "margin": 0.2}
    outcome = outcome_of(answer, versions={"hpc_wxctl": "0.1.0"})
    write_outcome(outcome, tmp_path)
    assert_same(read_outcome(tmp_path), outcome)
    assert xr.load_dataset(tmp_path / "state.nc").format_version == 3
    assert_same(state.read_state(HERE / "state-3.nc"), outcome)


def test_a_staggered_variable_has_coordinates_of_its_own(outcome_of, tmp_path):
    outcome = outcome_of({}, variables=("MOMY", "RHOT"))
    faces = dataclasses.replace(outcome.fields["MOMY"], y=outcome.surface.y + 250)
    write_outcome(dataclasses.replace(outcome, fields={**outcome.fields, "MOMY": faces}), tmp_path)
    changes = xr.load_dataset(tmp_path / "p0/perturbation.nc")
    assert (changes.RHOT.dims, changes.MOMY.dims) == (("z", "y", "x"), ("z", "y_MOMY", "x"))
    assert (changes.y[0], changes.y_MOMY[0]) == (250, 500)


def test_depth_is_positive_downwards_on_an_axis_of_its_own(outcome_of, tmp_path):
    outcome = outcome_of({}, variables=("LAND_TEMP", "RHOT"))
    soil = dataclasses.replace(outcome.fields["LAND_TEMP"], downward=True)
    write_outcome(
        dataclasses.replace(outcome, fields={**outcome.fields, "LAND_TEMP": soil}), tmp_path
    )
    changes = xr.load_dataset(tmp_path / "p0/perturbation.nc")
    assert (changes.z.positive, changes.z_LAND_TEMP.positive) == ("up", "down")


def test_variables_named_like_axes_or_against_netcdfs_rules_are_all_kept(outcome_of, tmp_path):
    write_outcome(outcome_of({}, variables=("x", "q/v", "q_v", "-θ ")), tmp_path)
    changes = xr.load_dataset(tmp_path / "p0/perturbation.nc")
    assert list(changes.data_vars) == ["x", "q_v", "q_v_", "_θ_"]
    assert changes["x"].max() == 0.8


def test_a_cut_or_altered_state_file_is_refused_by_name(outcome_of, tmp_path):
    write_outcome(outcome_of({}), tmp_path)
    whole = (tmp_path / "state.nc").read_bytes()
    cut = [whole[:size] for size in (0, 3, 100, len(whole) // 2, len(whole) - 8)]
    for damaged in (*cut, whole[:-1] + b"\x01", whole.replace(b"cap 0.8", b"cap 0.9")):
        (tmp_path / "state.nc").write_bytes(damaged)
        with pytest.raises(InputError, match=r"state\.nc is damaged"):
            read_outcome(tmp_path)


def test_a_variable_too_large_for_the_usual_format_is_written_in_the_wider_one(
    outcome_of, tmp_path, monkeypatch
):
    monkeypatch.setattr(netcdf, "OFFSET_FORMAT_BYTES", 8 * 23)  # a field has 24 cells
    write_outcome(outcome := outcome_of({}), tmp_path)
    names = ("state.nc", "p0/perturbation.nc", "p0/rainfall.nc")
    assert [(tmp_path / name).read_bytes()[:4] for name in names] == [b"CDF\5"] * 2 + [b"CDF\2"]
    assert_same(read_outcome(tmp_path), outcome)
    assert xr.load_dataset(tmp_path / names[1]).RHOT.max() == 0.8


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_state_without_goals_is_reported_by_the_limits_that_it_has(version, words_of, tmp_path):
    text = words_of(state.read_state(HERE / f"state-{version}.nc"))
    assert "10.0 mm 8.50 mm goal: at most 8.00 mm down 15.0%" in text
    (goal,) = wx.open_results(tmp_path)["p0"].summary["goals"]
    assert (goal["quantity"], goal["uncontrolled"], goal["controlled"]) == ("peak", 10, 8.5)


def test_a_newer_format_is_refused_by_name(outcome_of, tmp_path):
    write_outcome(outcome_of(), tmp_path)
    with netCDF4.Dataset(tmp_path / "state.nc", "a") as dataset:
        dataset.format_version = 5
    with pytest.raises(InputError, match=r"state\.nc has format version 5"):
        read_outcome(tmp_path)


def test_a_folder_without_results_says_how_to_make_them(tmp_path):
    with pytest.raises(InputError, match=r"holds no results.*wxctl run"):
        read_outcome(tmp_path)


def test_a_failed_write_keeps_the_earlier_summary(outcome_of, tmp_path):
    before = summary_of(outcome_of(), tmp_path)
    (tmp_path / "p0").write_text("in the way")
    with pytest.raises(WxctlError, match=r"cannot write .*p0"):
        write_outcome(outcome_of({}), tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text()) == before


def test_results_and_report_need_neither_hdf5_nor_mpi(python):
    code = "import sys, hpc_wxctl.report; print({'h5py', 'mpi4py'} & set(sys.modules))"
    assert python("-c", code).stdout == "set()\n"
