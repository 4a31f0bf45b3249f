"""The real SCALE-RM, against rainfall and columns that were computed without this program."""

import re
import shutil

import numpy as np
import pytest
from netCDF4 import Dataset
from running import outputs_of, results_of

from hpc_wxctl import open_results
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import NOMINAL, Increment, Patch
from hpc_wxctl.core.runs import FALLEN, LATE, Run
from hpc_wxctl.models.scale import ScaleModel

BUILDS_DIFFER = 1e-5  # mm, between two builds of one version in the 3D case


@pytest.fixture
def sample(scale_rm, shared_data):
    def make(config, **keys):
        return ScaleModel(ScaleSettings(executable=scale_rm, config=shared_data / config, **keys))

    return make


@pytest.fixture
def bubble(shared_data, tmp_path):
    """A copy of the paper's folder that may be edited."""
    folder = shutil.copytree(
        shared_data / "warm-bubble-2d", tmp_path / "bubble", copy_function=shutil.copyfile
    )
    folder.chmod(0o755)
    return folder / "run.conf"


def poke(cells, amount=0.1):
    return Patch(np.array(cells), np.full(len(cells), amount))


def test_the_papers_case_gives_its_rainfall_and_known_columns(sample, shared_data, tmp_path):
    model = sample("warm-bubble-2d/run.conf", rainfall="history")
    if model.label != "SCALE-RM 5.4.5":
        pytest.skip("the known rainfall is that of 5.4.5")
    cells = [19, 340, 1021]
    runs = [Run(), *(Run.of(Increment({"RHOT": poke([cell])})) for cell in cells)]
    nominal, *changed = results_of(model, runs, tmp_path)
    folder = shared_data / "warm-bubble-2d"
    np.testing.assert_allclose(nominal.outputs, np.loadtxt(folder / "accumulated.txt"), atol=1e-6)
    columns = [(each.outputs - nominal.outputs) / 0.1 for each in changed]
    with Dataset(folder / "jacobian-rhot.h5") as known:
        np.testing.assert_allclose(columns, known["jacobian"][cells], atol=1e-9)
    fallen = nominal.diagnostics[FALLEN]
    assert (fallen.argmax(), fallen.max()) == (33, pytest.approx(6.203, abs=5e-4))


def test_the_rain_beside_snapshots_and_at_the_end_is_what_fell(sample, tmp_path):
    sampled, whole, last_tenth = (
        results_of(sample("warm-bubble-2d/run.conf", **keys), [Run()], tmp_path)[0]
        for keys in (
            {"window": (0, 1200), "rainfall": "history"},
            {"window": (0, 1200)},
            {"window": (1080, 1200)},
        )
    )
    assert np.abs(sampled.outputs - whole.outputs).max() > 0.05
    np.testing.assert_allclose(sampled.diagnostics[FALLEN], whole.outputs, atol=1e-12)
    for result in (sampled, whole):
        np.testing.assert_allclose(result.diagnostics[LATE], last_tenth.outputs, atol=1e-12)


def test_sparse_snapshots_do_not_change_the_rain_that_fell(scale_rm, shared_data, tmp_path):
    folder = shared_data / "bubble-3d-2x2"
    text = (folder / "run/run.conf").read_text().replace("../init", str(folder / "init"))
    text = text.replace("TINTERVAL = 5.D0", "TINTERVAL = 20.D0")
    (tmp_path / "run.conf").write_text(text.replace("TAVERAGE = .true.", "TAVERAGE = .false."))
    model = ScaleModel(ScaleSettings(executable=scale_rm, config=tmp_path / "run.conf"))
    if model.label != "SCALE-RM 5.4.5":
        pytest.skip("the known rainfall is that of 5.4.5")
    (rainfall,) = outputs_of(model, [NOMINAL], tmp_path)
    known = np.loadtxt(folder / "accumulated.txt").ravel()
    np.testing.assert_allclose(rainfall, known, atol=BUILDS_DIFFER)


def test_both_3d_tilings_give_their_rainfall_and_the_same_column(sample, shared_data, tmp_path):
    # The four cells where the tiles meet, the domain's corners, and the faces between tiles.
    places = [(2, 7, 5), (2, 7, 6), (2, 8, 5), (2, 8, 6), (3, 0, 0), (3, 15, 11)]
    cells = np.ravel_multi_index(np.transpose(places), (30, 16, 12))
    increment = Increment({name: poke(cells) for name in ("RHOT", "MOMX", "MOMY", "MOMZ")})
    columns = []
    for name in ("bubble-3d-1x1", "bubble-3d-2x2"):
        model = sample(f"{name}/run/run.conf")
        nominal, changed = outputs_of(model, [NOMINAL, increment], tmp_path)
        columns.append(changed - nominal)
        if model.label == "SCALE-RM 5.4.5":
            known = np.loadtxt(shared_data / name / "accumulated.txt").ravel()
            np.testing.assert_allclose(nominal, known, atol=BUILDS_DIFFER)
    assert np.abs(columns[0]).max() > 1e-3
    np.testing.assert_allclose(*columns, atol=1e-8)


@pytest.mark.parallel
def test_one_tile_cut_for_two_ranks_gives_the_one_rank_rainfall(sample, tmp_path):
    scratch = tmp_path / "a 'b' $c\nd"
    scratch.mkdir()
    increment = Increment({"RHOT": poke([2 * 192 + 7 * 12 + 5, 2 * 192 + 8 * 12 + 6])})
    one, two = (
        outputs_of(
            sample("bubble-3d-1x1/run/run.conf", ranks=ranks, window=(0, 600)), [increment], scratch
        )
        for ranks in (1, 2)
    )
    assert one[0].max() > 1e-4
    np.testing.assert_allclose(two, one, atol=1e-10)


@pytest.mark.parallel
def test_the_written_restart_gives_the_one_rank_rainfall_by_hand(
    bubble, scale_rm, by_hand, history_rainfall, tmp_path
):
    own = '&PARAM_ATMOS_VARS ATMOS_RESTART_IN_BASENAME = "init_00000101-000000.000",'
    text = bubble.read_text().replace("3600.0D0", "1200.0D0")
    bubble.write_text(text.replace("&PARAM_ATMOS_VARS", own))
    model = ScaleModel(ScaleSettings(executable=scale_rm, config=bubble))
    increment = Increment({"RHOT": poke([339, 340], -0.5), "QV": poke([99, 100], -1e-3)})
    (verified,) = outputs_of(model, [increment], tmp_path)
    model.write_restart(Run.of(increment), tmp_path / "hand")
    by_hand(tmp_path / "hand", ranks=2, program=scale_rm)
    assert verified.max() > 1
    np.testing.assert_allclose(history_rainfall(tmp_path / "hand"), verified, atol=1e-9)


def at_three_times(model):
    """Heat, wind and water, across the tiles' edges and at the domain's."""
    random = np.random.default_rng(0)

    def noise(**sizes):
        shape = model.field("THETA").values.shape
        low = (np.arange(shape[0]) < 8)[:, None, None]
        return Increment.of({n: s * low * random.normal(size=shape) for n, s in sizes.items()})

    return Run(
        {
            0: noise(THETA=0.1),
            300: noise(THETA=0.1, U=0.3, V=0.3),
            600: noise(W=0.1, QV=2e-4, QC=1e-4),
        }
    )


@pytest.mark.parallel
@pytest.mark.parametrize("config", ["warm-bubble-2d/run.conf", "bubble-3d-2x2/run/run.conf"])
def test_the_written_script_gives_the_rainfall_of_changes_at_three_times(
    config, sample, run_script, history_rainfall, tmp_path
):
    model = sample(config)
    run = at_three_times(model)
    (verified,) = results_of(model, [run], tmp_path)
    model.write_restart(run, tmp_path / "hand")
    run_script(tmp_path / "hand")
    rain = history_rainfall(tmp_path / "hand")
    if rain.size > verified.outputs.size:  # this history has the halos too
        rain = rain.reshape(20, 16)[2:-2, 2:-2].ravel()
    print(f"by hand: {np.abs(rain - verified.outputs).max():.1e} of {rain.max():.2f} mm")
    assert verified.outputs.max() > 1
    np.testing.assert_allclose(rain, verified.outputs, rtol=0, atol=1e-5)


def test_pauses_keep_a_boundary_that_is_the_initial_state(scale_rm, shared_data, tmp_path):
    """A bubble in the buffer zone is nudged towards what it was at first, not at the pause."""
    folder = shared_data / "bubble-3d-1x1"
    text = (folder / "run/run.conf").read_text().replace("../init", str(folder / "init"))
    text = text.replace("DZ = 500.D0,", "DZ = 500.D0, BUFFER_DX = 3.D3, BUFFER_DY = 3.D3,")
    (tmp_path / "run.conf").write_text(text)
    settings = ScaleSettings(executable=scale_rm, config=tmp_path / "run.conf", window=(0, 1200))
    runs = [Run(), Run({300: NOMINAL, 600: NOMINAL})]
    unbroken, paused = (each.outputs for each in results_of(ScaleModel(settings), runs, tmp_path))
    print(f"paused: {np.abs(paused - unbroken).max():.1e} of {unbroken.max():.2f} mm")
    assert np.abs(paused - unbroken).max() < 1e-3 * unbroken.max()


def test_a_pause_keeps_the_rain_of_kain_fritsch_or_is_refused(scale_rm, by_hand, tmp_path):
    example = scale_rm.parents[1] / "scale-rm/test/case/warmbubble/2500m_tomita08+KF"
    if not example.is_dir():
        pytest.skip("SCALE_RM does not lie in SCALE's source tree")
    smaller = {"PRC_NUM_[XY]": 1, "[IJ]MAX": 10, "BBL_C[XY]": 12500, "TIME_DURATION": 1200}
    for program in ("init", "run"):
        text = (example / f"{program}.conf").read_text()
        for key, value in smaller.items():
            text = re.sub(rf"\b({key}) *=.*", rf"\1 = {value},", text)
        (tmp_path / "run.conf").write_text(text)
        if program == "init":
            by_hand(tmp_path, 1, scale_rm.with_name("scale-rm_init"))
    model = ScaleModel(ScaleSettings(executable=scale_rm, config=tmp_path / "run.conf"))
    if model.label.startswith("SCALE-RM 5.4"):
        with pytest.raises(InputError, match=r"Fritsch.*Use SCALE-RM 5\.5"):
            model.check(Run({900: NOMINAL}))
        return
    unbroken, paused = results_of(model, [Run(), Run({900: NOMINAL})], tmp_path)
    peak, difference = unbroken.outputs.max(), np.abs(paused.outputs - unbroken.outputs).max()
    print(f"a peak of {peak:.3g} mm, which the pause changes by {difference:.2g} mm")
    assert difference < 0.01 * peak


def test_a_run_from_a_stored_state_is_the_run_from_zero(sample, tmp_path):
    later = Run({300: NOMINAL, 600: Increment({"THETA": poke([339, 340], -1.0)})})
    first, second = (sample("warm-bubble-2d/run.conf", window=(0, 1200)) for _ in range(2))
    nominal, resumed = results_of(first, [Run({300: NOMINAL, 600: NOMINAL}), later], tmp_path)
    (from_zero,) = results_of(second, [later], tmp_path)
    assert np.abs(resumed.outputs - nominal.outputs).max() > 1e-3
    np.testing.assert_array_equal(resumed.outputs, from_zero.outputs)


def test_a_namelist_error_is_reported_in_scale_rms_own_words(bubble, scale_rm, tmp_path):
    bubble.write_text(bubble.read_text().replace("ATMOS_DYN_WDAMP_TAU ", "ATMOS_DYN_WDAMP_TOW "))
    with pytest.raises(RunFailed) as failure:
        outputs_of(
            ScaleModel(ScaleSettings(executable=scale_rm, config=bubble)), [NOMINAL], tmp_path
        )
    assert str(failure.value) == (
        "SCALE-RM: ERROR [ATMOS_DYN_driver_setup] "
        "Not appropriate names in namelist PARAM_ATMOS_DYN. Check!"
    )
    assert "MPI_ABORT" in failure.value.log


@pytest.mark.parallel
def test_a_bulk_job_gives_each_members_rainfall_or_names_the_one_that_fails(sample, tmp_path):
    keys = {"config": "bubble-3d-2x2/run/run.conf", "window": (0, 600)}
    increments = [Increment({"RHOT": poke([2 * 192 + 7 * 12 + 5], size)}) for size in (1.0, -1.0)]
    singly, bulk = (outputs_of(sample(**keys, bulk=n), increments, tmp_path) for n in (1, 2))
    assert np.abs(singly[0] - singly[1]).max() > 1e-3 * singly[0].max()
    np.testing.assert_array_equal(bulk, singly)
    with pytest.raises(RunFailed, match=r"ERROR \[VALCHECK.*RHOT") as failure:
        outputs_of(sample(**keys, bulk=2), [NOMINAL, Increment({"RHOT": poke([0], 1e4)})], tmp_path)
    assert failure.value.member == 1


def test_variants_give_the_rain_of_runs_by_hand(scale_rm, bubble, wxctl, by_hand, history_rainfall):
    """The one that `wxctl init` offers, and one that has no use for the restart files' ice."""
    text = bubble.read_text().replace("3600.0D0", "1500.0D0").replace("REAL4", "REAL8")
    bubble.write_text(text := re.sub(r"(TAVERAGE *= *)\.false\.", r"\1.true.", text))
    kessler = re.sub(
        r"&HISTORY_ITEM name='(Q[ISG]|SNOW)'.*", "", text.replace("TOMITA08", "KESSLER")
    )
    folder = bubble.parents[1]
    (folder / "kessler.conf").write_text(kessler)
    wxctl("init", bubble, cwd=folder)
    (folder / "case.toml").write_text(
        f'model = {{ kind = "scale-rm", executable = "{scale_rm}", config = "{bubble}" }}\n'
        'controls = [{ variable = "THETA", basis = "blocks", size = { z = 97, y = 40 } }]\n'
        'problems = [{ name = "cap", cap = 0.9 }]\n'
        'verify = { variants = ["upwind.conf", "kessler.conf"] }'
    )
    wxctl("run", "case.toml", "--out", "out", cwd=folder)
    found = open_results(folder / "out")["cap"].variants
    changed = folder / "out" / "cap" / "restart"
    for name, conf in ("upwind.conf", text.replace('"CD4"', '"UD3"')), ("kessler.conf", kessler):
        for run, place in ("uncontrolled", bubble.parent), ("controlled", changed):
            (place / "run.conf").write_text(conf)
            by_hand(place, 2, scale_rm)
            rain = found[run].sel(variant=name).squeeze()
            np.testing.assert_allclose(rain, history_rainfall(place), atol=1e-9)
