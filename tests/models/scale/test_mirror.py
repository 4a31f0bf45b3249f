"""The default guide's schemes, as it reads them from a namelist."""

import pytest
from netCDF4 import Dataset

from hpc_wxctl.case.builtin import Buffer, BuiltinSettings
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.models.builtin import guide_for, mirrored

KESSLER = 'ATMOS_PHY_MP_TYPE = "KESSLER"'
GRID = "&PARAM_ATMOS_GRID_CARTESC DX = 1000., DY = 1000., BUFFER_DX = 1500., BUFFER_NY = 3 /"


@pytest.fixture
def case(synthetic, monkeypatch):
    """case(text, atmos, **fields) has that namelist added, and those values in its restart file."""
    monkeypatch.setattr("hpc_wxctl.models.builtin.mesh.SHORTEST_SIDE", 3)  # its levels

    def make(text="", atmos=KESSLER, **fields):
        made = synthetic(1, 1)
        made.edit(KESSLER, atmos)
        made.prepend(text)
        with Dataset(made.config.parent / "../init/state.pe000000.nc", "a") as tile:
            tile.createVariable("topo", "f8", ("y", "x"))[:] = 0
            for name, (cells, value) in fields.items():
                tile[name][cells] = value
        return ScaleSettings(executable=made.executable, config=made.config)

    return make


def dynamics(**keys):
    return f"&PARAM_ATMOS_DYN {', '.join(f'ATMOS_DYN_{k} = {v!r}' for k, v in keys.items())} /"


def boundary(*keys):
    return f"{GRID}\n&PARAM_ATMOS_BOUNDARY {', '.join(f'ATMOS_BOUNDARY_{k}' for k in keys)} /"


def has(guide, **keys):
    return {key: getattr(guide, key) for key in keys} == pytest.approx(keys)


def test_a_plain_namelist_gives_scale_rms_defaults(case):
    plain = case()
    guide = guide_for(plain)
    assert has(guide, advection="centred4", limiter=True, numerical_diffusion=1e-4 / 10, sponge=0)
    assert has(guide, microphysics="kessler", ice=None, turbulence=None, buffer=None, phase_lag=10)
    assert mirrored(plain).lacks == []


@pytest.mark.parametrize(
    ("flux", "advection", "note"),
    [
        ("UD3", "upwind3", None),
        ("ud5", "upwind5", None),
        ("CD6", "centred4", "CD6 advection, taken as CD4"),
        ("UD7", "upwind5", "UD7 advection, taken as UD5"),
    ],
)
def test_the_nearest_advection_is_taken(case, flux, advection, note):
    model = case(dynamics(FVM_FLUX_TYPE=flux))
    assert guide_for(model).advection == advection
    assert mirrored(model).lacks == ([note] if note else [])


def test_diffusion_the_sponge_and_the_advection_of_water_are_read(case):
    model = case(dynamics(NUMERICAL_DIFF_COEF=0.01, WDAMP_HEIGHT=240.0, FVM_FLUX_TRACER_TYPE="UD1"))
    text = model.config.read_text()
    steps = "TIME_DT_ATMOS_DYN = 2.D0, TIME_DT_ATMOS_PHY_MP = 30.D0, TIME_DT ="
    model.config.write_text(text.replace("TIME_DT =", steps))
    assert has(guide_for(model), numerical_diffusion=0.005, sponge=0.2, limiter=False, phase_lag=30)
    assert mirrored(model).lacks == ["UD1 advection of water, taken as that of the air"]


def test_tomitas_scheme_and_smagorinskys_bring_their_constants(case):
    model = case(
        "&PARAM_ATMOS_PHY_MP_TOMITA08 autoconv_nc = 300., dens_g = 917. /\n"
        "&PARAM_ATMOS_PHY_TB_SMG ATMOS_PHY_TB_SMG_Cs = 0.2 /",
        'ATMOS_PHY_MP_TYPE = "TOMITA08", ATMOS_PHY_TB_TYPE = "SMAGORINSKY"',
    )
    assert has(guide_for(model), ice=True, autoconversion="berry", droplets=300)
    assert has(guide_for(model), turbulence="smagorinsky", smagorinsky_constant=0.2)
    assert "the microphysics' own DENS_G" in mirrored(model).lacks


def test_what_a_real_atmosphere_has_besides_is_named(case):
    physics = {"MP": "SN14", "TB": "SMAGORINSKY", "BL": "MYNN", "RD": "MSTRNX", "CP": "OFF"}
    model = case(
        boundary('TYPE = "REAL"') + '\n&PARAM_CORIOLIS CORIOLIS_type = "SPHERE" /',
        ", ".join(f'ATMOS_PHY_{part}_TYPE = "{name}"' for part, name in physics.items()),
        topo=((4, 4), 80),
    )
    assert has(guide_for(model), turbulence="horizontal", ice=True)
    assert guide_for(model).buffer.variables == ("U", "V", "THETA", "QV")
    assert mirrored(model).lacks == [
        "SN14 microphysics, taken as single-moment with ice",
        "radiation",
        "the boundary-layer scheme",
        "the Coriolis force",
        "the values at the boundaries, taken as those of the initial state",
        "levels that follow the terrain, taken as flat ones that it cuts",
    ]


def test_the_buffer_has_the_cases_widths_times_and_variables(case):
    model = case(boundary('TYPE = "INIT"', "USE_VELZ = T", "USE_PT = T", "TAUZ = 40."))
    expected = Buffer(x=2000, y=3000, time=10 * 10, lid_time=40, variables=("W", "THETA"))
    assert guide_for(model).buffer == expected


@pytest.mark.parametrize(
    ("kind", "halo", "dry"), [("INIT", 0, True), ("INIT", 0.01, False), ("REAL", 0, False)]
)
def test_dry_halos_blow_in_unless_the_sides_are_driven(case, kind, halo, dry):
    model = case(boundary(f'TYPE = "{kind}"'), QV=(slice(2), halo))
    assert guide_for(model).dry_inflow == dry


def test_a_built_in_case_lacks_only_the_cells_beyond_the_guides():
    small, large = (BuiltinSettings(kind="builtin", nx=n, ny=n) for n in (8, 64))
    assert mirrored(small).lacks == []
    assert mirrored(large).lacks == [
        "the full resolution, since the guide has at most 200,000 cells"
    ]
