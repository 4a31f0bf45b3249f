"""A real-atmosphere case, made by SCALE's own programs from a small synthetic reanalysis.

It has terrain, land use, radiation, land, ocean and urban schemes, and a boundary that changes.
"""

import functools
import json

import numpy as np
import pytest
from running import outputs_of, results_of

import hpc_wxctl
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.builtin import BuiltinModel, guide_for
from hpc_wxctl.models.scale import ScaleModel

DOMAIN = """
&PARAM_PRC_CARTESC PRC_NUM_X = {tiles}, PRC_PERIODIC_X = F, PRC_PERIODIC_Y = F /
&PARAM_ATMOS_GRID_CARTESC_INDEX KMAX = 12, IMAX = {width}, JMAX = {rows} /
&PARAM_ATMOS_GRID_CARTESC DX = {dx}, DY = {dx}, DZ = 800.D0,
 BUFFER_DX = {buffer}, BUFFER_DY = {buffer} /
&PARAM_FILE FILE_AGGREGATE = {aggregated} /
&PARAM_OCEAN_GRID_CARTESC_INDEX OKMAX = 1 /
&PARAM_OCEAN_GRID_CARTESC ODZ = 10.D0 /
&PARAM_LAND_GRID_CARTESC_INDEX LKMAX = 4 /
&PARAM_LAND_GRID_CARTESC LDZ = 4*0.25D0 /
&PARAM_URBAN_GRID_CARTESC_INDEX UKMAX = 3 /
&PARAM_URBAN_GRID_CARTESC UDZ = 3*0.05D0 /
&PARAM_MAPPROJECTION MAPPROJECTION_basepoint_lon = 135.D0, MAPPROJECTION_basepoint_lat = 35.D0,
 MAPPROJECTION_type = "LC", MAPPROJECTION_LC_lat1 = 30.D0, MAPPROJECTION_LC_lat2 = 40.D0 /
&PARAM_ATMOS ATMOS_DYN_TYPE = "HEVI", ATMOS_PHY_MP_TYPE = "TOMITA08", ATMOS_PHY_RD_TYPE = "MSTRNX",
 ATMOS_PHY_SF_TYPE = "COUPLE", ATMOS_PHY_BL_TYPE = "MYNN" /
&PARAM_OCEAN OCEAN_DYN_TYPE = "SLAB" /
&PARAM_LAND LAND_DYN_TYPE = "BUCKET", LAND_SFC_TYPE = "SKIN" /
&PARAM_URBAN URBAN_DYN_TYPE = "KUSAKA01" /
&PARAM_LAND_PROPERTY LAND_PROPERTY_IN_FILENAME = "../data/land/param.bucket.conf" /
"""
SURFACE = """
&PARAM_TOPOGRAPHY TOPOGRAPHY_IN_BASENAME = "../pp/topo" /
&PARAM_LANDUSE LANDUSE_IN_BASENAME = "../pp/landuse" /
"""
PP = """
&PARAM_TOPOGRAPHY TOPOGRAPHY_OUT_BASENAME = "topo" /
&PARAM_LANDUSE LANDUSE_OUT_BASENAME = "landuse", LANDUSE_MosaicWorld = T /
&PARAM_MKTOPO MKTOPO_name = "BELLSHAPE" /
&PARAM_MKTOPO_BELLSHAPE BELL_CX = {hill[0]}, BELL_CY = {hill[1]},
 BELL_RX = 1.D4, BELL_RY = 1.D4, BELL_HEIGHT = 900.D0 /
"""
SOURCE = 'FILETYPE_ORG = "GrADS", BASENAME_ORG = "reanalysis", NUMBER_OF_FILES = 3'
INIT = f"""
&PARAM_TIME TIME_STARTDATE = 2021, 7, 1, 3, 0, 0 /
&PARAM_RESTART RESTART_OUTPUT = T, RESTART_OUT_BASENAME = "init" /
&PARAM_MKINIT MKINIT_initname = "REAL" /
&PARAM_MKINIT_REAL_ATMOS {SOURCE}, BASENAME_BOUNDARY = "boundary", BOUNDARY_UPDATE_DT = 600.D0 /
&PARAM_MKINIT_REAL_OCEAN {SOURCE} /
&PARAM_MKINIT_REAL_LAND {SOURCE} /
"""
RUN = """
&PARAM_TIME TIME_STARTDATE = 2021, 7, 1, 3, 0, 0, TIME_DURATION = 20.D0, TIME_DURATION_UNIT = "MIN",
 TIME_DT = {dt}, TIME_DT_ATMOS_DYN = {sound_dt}, TIME_DT_ATMOS_PHY_RD = 600.D0,
 TIME_DT_ATMOS_RESTART = 10.D0 /
&PARAM_RESTART RESTART_IN_BASENAME = "../init/init", RESTART_IN_POSTFIX_TIMELABEL = T /
&PARAM_ATMOS_REFSTATE ATMOS_REFSTATE_TYPE = "INIT" /
&PARAM_ATMOS_BOUNDARY ATMOS_BOUNDARY_TYPE = "REAL", {boundary} /
&PARAM_ATMOS_PHY_RD_MSTRN ATMOS_PHY_RD_MSTRN_GASPARA_IN_FILENAME = "../data/rad/PARAG.29",
 ATMOS_PHY_RD_MSTRN_AEROPARA_IN_FILENAME = "../data/rad/PARAPC.29",
 ATMOS_PHY_RD_MSTRN_HYGROPARA_IN_FILENAME = "../data/rad/VARDATA.RM29" /
&PARAM_ATMOS_PHY_RD_PROFILE ATMOS_PHY_RD_PROFILE_CIRA86_IN_FILENAME = "../data/rad/cira.nc",
 ATMOS_PHY_RD_PROFILE_MIPAS2001_IN_BASENAME = "../data/rad/MIPAS" /
&PARAM_URBAN_DYN_KUSAKA01
 URBAN_DYN_KUSAKA01_PARAM_IN_FILENAME = "../data/urban/param.kusaka01.dat" /
&PARAM_FILE_HISTORY FILE_HISTORY_DEFAULT_BASENAME = "history", FILE_HISTORY_DEFAULT_TAVERAGE = T,
 FILE_HISTORY_DEFAULT_TINTERVAL = 300.D0, FILE_HISTORY_DEFAULT_DATATYPE = "REAL8" /
&HISTORY_ITEM name = "PREC" /
"""
OUTER = {"columns": 10, "rows": 8, "dx": 5e3, "buffer": 1e4, "hill": (22e3, 18e3)}
OUTER |= {
    "dt": 30.0,
    "sound_dt": 6.0,
    "boundary": 'ATMOS_BOUNDARY_IN_BASENAME = "../init/boundary"',
}
INNER = {"columns": 12, "rows": 10, "dx": 2.5e3, "buffer": 5e3, "hill": (12e3, 10.5e3)}
INNER |= {"dt": 15.0, "sound_dt": 3.0, "boundary": 'ATMOS_BOUNDARY_IN_BASENAME = ""'}


def write_reanalysis(folder):
    """Nearly saturated air in a westerly that freshens, as GrADS files at three times."""
    height = np.array([0.0, 1e3, 2e3, 4e3, 6e3, 8e3, 10e3, 12e3])
    temperature = 298 - 0.0065 * height
    pressure = 1e5 * (temperature / 298) ** (9.81 / 287 / 0.0065)
    items = [
        "&GrADS_DIMS nx = 9, ny = 9, nz = 8 /",
        "&GrADS_ITEM name='lon', dtype='linear', swpoint=133.D0, dd=0.5D0 /",
        "&GrADS_ITEM name='lat', dtype='linear', swpoint=33.D0, dd=0.5D0 /",
        "&GrADS_ITEM name='llev', dtype='levels', lnum=2, lvars=0.05, 1.0 /",
        f"&GrADS_ITEM name='plev', dtype='levels', lnum=8, lvars={', '.join(map(str, pressure))} /",
    ]
    for time in range(3):
        profiles = {
            **{"HGT": height, "T": temperature, "RH": [99.0] * 8},
            **{"U": [15.0 + time] * 8, "V": [2.0] * 8, "MSLP": [1e5], "PSFC": [1e5]},
            **{"SKINT": [298.0], "SST": [298.0], "STEMP": [297.0] * 2, "SMOISVC": [0.3] * 2},
        }
        for name, profile in profiles.items():
            np.repeat(profile, 81).astype(">f4").tofile(folder / f"{name}_{time:05}.grd")
    items += [
        f"&GrADS_ITEM name='{name}', dtype='map', fname='{name}', startrec=1, "
        f"totalrec={len(profile)}, nz={len(profile)} /"
        for name, profile in profiles.items()
    ]
    (folder / "reanalysis").write_text("\n".join(items) + "\n")


@pytest.fixture(scope="module")
def make_case(scale_rm, by_hand, tmp_path_factory):
    """make_case(tiles) gives a `run.conf` beside `pp`, `init` and SCALE's parameter files."""
    source = scale_rm.resolve().parents[1]
    tables = [p for p in (source / "data", source / "scale-rm/test/data") if (p / "rad").is_dir()]
    if not tables:
        pytest.skip("SCALE_RM does not lie in a SCALE source tree with its parameter files")

    @functools.cache
    def make(tiles, inner=False, aggregated=False):
        root = tmp_path_factory.mktemp("real")
        (root / "data").symlink_to(tables[0])
        keys = INNER if inner else OUTER
        keys = keys | {"tiles": tiles, "width": keys["columns"] // tiles, "aggregated": aggregated}
        if tables[0] != source / "data":  # version 5.5, which moved them, finds this out itself
            keys["boundary"] += f", ATMOS_BOUNDARY_UPDATE_DT = {OUTER['dt'] if inner else 600.0}"
        for step, text in {"pp": PP, "init": SURFACE + INIT, "run": SURFACE + RUN}.items():
            (root / step).mkdir()
            (root / step / "run.conf").write_text((DOMAIN + text).format(**keys))
        write_reanalysis(root / "init")
        for step in ("pp", "init"):
            by_hand(root / step, ranks=tiles, program=scale_rm.with_name("scale-rm_init"))
        return root / "run" / "run.conf"

    return make


@pytest.fixture(scope="module")
def launcher_file(make_case, scale_rm, tmp_path_factory):
    """Both domains, nested online, on a rank each."""
    folder = tmp_path_factory.mktemp("nest")
    # Version 5.5 aborts unless the hydrometeors are passed on too.
    passed = "ONLINE_BOUNDARY_USE_QHYD = T" if b"ver. 5.5" in scale_rm.read_bytes() else ""
    for number, role in ((1, "PARENT"), (2, "DAUGHTER")):
        alone = make_case(1, inner=number == 2)
        text = alone.read_text().replace('"../', f'"../{alone.parents[1].name}/')
        keys = f"ONLINE_DOMAIN_NUM = {number}, ONLINE_IAM_{role} = T, {passed}"
        text += f"&PARAM_COMM_CARTESC_NEST {keys} /\n"
        text = text.replace('"history"', '"outer"') if number == 1 else text
        (folder / f"d{number}.conf").write_text(text)
    (folder / "run.conf").write_text(
        '&PARAM_LAUNCHER NUM_DOMAIN = 2, PRC_DOMAINS = 1, 1, CONF_FILES = "d1.conf", "d2.conf" /\n'
    )
    return folder / "run.conf"


@pytest.fixture
def model(make_case, scale_rm):
    def make(tiles=2, **keys):
        return ScaleModel(ScaleSettings(executable=scale_rm, config=make_case(tiles), **keys))

    return make


def stirred(model):
    """An increment to centred, staggered, soil and sea-surface variables."""
    steps = {"RHOT": 0.5, "MOMX": 0.2, "MOMY": -0.2, "LAND_TEMP": 2.0, "OCEAN_SFC_TEMP": 1.0}
    random = np.random.default_rng(0)
    return Increment.of(
        {name: step * random.random(model.field(name).values.shape) for name, step in steps.items()}
    )


def test_two_tiles_on_one_rank_rain_as_the_case_made_in_one_tile(model, tmp_path):
    merged, whole = model(tiles=2), model(tiles=1)
    nominal, changed = outputs_of(merged, [NOMINAL, stirred(merged)], tmp_path)
    assert np.abs(changed - nominal).max() > 1e-2 * nominal.max() > 0
    np.testing.assert_allclose(changed, outputs_of(whole, [stirred(whole)], tmp_path)[0], atol=1e-9)


@pytest.mark.parallel
def test_the_written_restart_gives_the_same_rainfall_by_hand(
    model, scale_rm, by_hand, history_rainfall, tmp_path
):
    tiled = model(ranks=2)
    tiled.write_restart(Run.of(stirred(tiled)), tmp_path / "hand")
    by_hand(tmp_path / "hand", ranks=2, program=scale_rm)
    (verified,) = outputs_of(tiled, [stirred(tiled)], tmp_path)
    np.testing.assert_allclose(verified, history_rainfall(tmp_path / "hand"), atol=1e-12)


def test_a_pause_keeps_the_boundary_the_sun_and_the_surface(model, make_case, scale_rm, tmp_path):
    """One pause falls between two of the boundary's records, and one on a record."""
    config = make_case(2).with_name("sunnier.conf")
    text = make_case(2).read_text().replace('REFSTATE_TYPE = "INIT"', 'REFSTATE_TYPE = "ISA"')
    config.write_text(text.replace("RD = 600", "RD = 300"))
    sunnier = ScaleModel(ScaleSettings(executable=scale_rm, config=config))
    unbroken, paused = results_of(sunnier, [Run(), Run({300: NOMINAL, 600: NOMINAL})], tmp_path)
    difference = np.abs(paused.outputs - unbroken.outputs).max()
    print(f"paused: {difference:.1e} of {unbroken.outputs.max():.2f} mm")
    assert difference < 1e-4 * unbroken.outputs.max()
    with pytest.raises(InputError, match=r"600 s of TIME_DT_ATMOS_PHY_RD .* such as 0 or 600"):
        model().check(Run({300: NOMINAL}))


@pytest.mark.parallel
def test_a_paused_nest_rains_as_an_unbroken_one_and_as_by_hand(
    launcher_file, scale_rm, run_script, history_rainfall, tmp_path
):
    keys = {"executable": scale_rm, "config": launcher_file, "control_domain": 1, "ranks": 2}
    nest = ScaleModel(ScaleSettings(**keys))
    runs = [Run(), Run({600: NOMINAL}), Run({600: stirred(nest)})]
    unbroken, paused, changed = (each.outputs for each in results_of(nest, runs, tmp_path))
    print(f"paused: {np.abs(paused - unbroken).max():.1e} of {unbroken.max():.2f} mm")
    assert np.abs(paused - unbroken).max() < 1e-3 * unbroken.max() < np.abs(changed - paused).max()
    nest.write_restart(runs[-1], tmp_path / "hand")
    run_script(tmp_path / "hand")
    np.testing.assert_allclose(history_rainfall(tmp_path / "hand"), changed, atol=1e-9)


def test_heights_are_scale_rms_own_less_the_ground(model):
    hilly = model()
    ground, centres, faces = hilly.restart.tiles.read("topo", "height", "height_wxy")
    assert ground.max() > 500
    for name, heights in (("THETA", centres), ("W", faces[..., 1:])):
        np.testing.assert_allclose(hilly.field(name).height, np.moveaxis(heights, 2, 0) - ground)


def test_the_fingerprint_covers_boundary_surface_and_parameter_files(model):
    assert {
        "../init/boundary.pe000001.nc",
        "../pp/topo.pe000000.nc",
        "../pp/landuse.pe000001.nc",
        "../data/rad/PARAG.29",
        "../data/rad/MIPAS/day.atm",
        "../data/land/param.bucket.conf",
    } <= set(model().fingerprint())


def test_soil_levels_are_depths(model):
    assert [model().field(name).downward for name in ("LAND_TEMP", "RHOT")] == [True, False]


def test_the_boundary_files_say_how_long_a_run_can_be(model):
    with pytest.raises(InputError, match="end at 1200 s"):
        model().check(Run(until=1230))


def test_two_windows_add_up_to_the_whole_run(model, tmp_path):
    first, second, whole = (
        outputs_of(model(window=window), [NOMINAL], tmp_path)[0]
        for window in ((0, 750), (750, 1200), None)
    )
    np.testing.assert_allclose(first + second, whole, rtol=1e-12)


def test_fields_and_outputs_lie_around_the_projections_base_point(model):
    surface, wind = model(coarsen=2).surface(), model().field("MOMX")
    assert (surface.lon.mean(), surface.lat.mean()) == pytest.approx((135, 35), abs=2e-3)
    half_a_cell = 2.5 / (111.2 * np.cos(np.radians(35)))
    assert wind.lon.mean() == pytest.approx(135 + half_a_cell, abs=2e-4)


def test_an_area_in_degrees_is_the_same_for_the_model_and_its_guide(model):
    whole, part = model(), model(area={"lon": (135, 140), "lat": (30, 35)})
    y, x = whole.surface().y, whole.surface().x  # whose middle is at 135°E, 35°N
    for surface in (part.surface(), BuiltinModel(guide_for(part.settings)).surface()):
        assert surface.y == pytest.approx(y[: len(y) // 2])
        assert surface.x == pytest.approx(x[len(x) // 2 :])
    assert part.fingerprint() != whole.fingerprint()


def test_aggregated_files_rain_as_tiles_do(model, make_case, scale_rm, tmp_path):
    if b"ncmpi_open" not in scale_rm.read_bytes():
        pytest.skip("this SCALE-RM was built without PnetCDF")
    tiled = model(tiles=1)
    whole = ScaleModel(ScaleSettings(executable=scale_rm, config=make_case(2, aggregated=True)))
    ours, expected = (outputs_of(each, [stirred(each)], tmp_path)[0] for each in (whole, tiled))
    np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parallel
def test_a_nest_rains_as_by_hand_and_feels_its_outer_domain(
    launcher_file, scale_rm, by_hand, history_rainfall, tmp_path
):
    by_hand(launcher_file.parent, ranks=2, program=scale_rm)
    keys = {"executable": scale_rm, "config": launcher_file, "control_domain": 1}
    nest = ScaleModel(ScaleSettings(**keys, ranks=2))
    nominal, changed = outputs_of(nest, [NOMINAL, stirred(nest)], tmp_path)
    np.testing.assert_allclose(nominal, history_rainfall(launcher_file.parent), atol=1e-12)
    assert np.abs(changed - nominal).max() > 1e-2 * nominal.max() > 0

    (outer,) = outputs_of(ScaleModel(ScaleSettings(**keys, output_domain=1)), [NOMINAL], tmp_path)
    np.testing.assert_allclose(outer, history_rainfall(launcher_file.parent, "outer"), atol=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("domain", [1, 2])
def test_the_inner_peak_is_cut_from_either_domain(
    domain, launcher_file, scale_rm, wxctl, by_hand, history_rainfall, tmp_path
):
    (tmp_path / "case.toml").write_text(f"""
        [model]
        kind = "scale-rm"
        executable = {json.dumps(str(scale_rm))}
        config = {json.dumps(str(launcher_file))}
        ranks = 2
        control_domain = {domain}
        [[controls]]
        variable = "RHOT"
        step = 0.3
        region = {{ z = [0, 3200] }}
        basis = "blocks"
        size = {{ z = 4, y = 10, x = 4 }}
        [[problems]]
        name = "cap"
        cap = 0.9
        norm = "l2"
        tolerance = 0.05
        max_trials = 6
    """)
    wxctl("run", tmp_path / "case.toml", "--out", tmp_path / "out", timeout=600)
    rain = hpc_wxctl.open_results(tmp_path / "out")["cap"].rainfall
    by_hand(tmp_path / "out/cap/restart", ranks=2, program=scale_rm)
    controlled = history_rainfall(tmp_path / "out/cap/restart")
    np.testing.assert_allclose(controlled, rain.verified.values.ravel(), atol=1e-9)
    assert controlled.max() <= (0.9 + 0.05 * 0.1) * rain.nominal.values.max()
