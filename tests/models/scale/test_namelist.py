import f90nml
import pytest

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.scale.config import RunConfig
from hpc_wxctl.models.scale.nest import read_domains

CONF = """\
#### 格子の設定 & "notes"
&PARAM_GRID  ! 水平と鉛直 / it's here
 KMAX = 3, FZ(:) = 80.000000000000001 ,
   2*1.5D2,
 # an old value: KMAX = 9 /
 NAME = 'a/b ! ''c'''; FLAG = .TRUE.
/
#! &ITEM name='hidden' /
&ITEM name='one' /
&ITEM name='two' &END
"""


@pytest.fixture
def read(tmp_path):
    def parse(text, encoding="utf-8"):
        (tmp_path / "run.conf").write_bytes(text.encode(encoding))
        return Namelist.read(tmp_path / "run.conf")

    return parse


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "shift_jis", "euc_jp"])
@pytest.mark.parametrize(
    "respell",
    [str, lambda t: t.replace("\n", "\r\n\r\n"), lambda t: t.replace(" = ", "\t=\u3000")],
    ids=["plain", "crlf", "blanks"],
)
def test_a_namelist_reads_the_same_however_it_was_saved(read, encoding, respell):
    namelist = read(respell(CONF).replace("PARAM_GRID", "param_Grid"), encoding)
    grid = namelist["PARAM_GRID"]
    assert (grid.get("KMAX", 0), grid.get("FLAG", False)) == (3, True)
    assert grid.get("NAME", "") == "a/b ! 'c'"
    assert grid.find("FZ").values == [80.0, 150.0, 150.0]
    assert [group.get("NAME", "") for group in namelist.groups[1:]] == ["one", "two"]


def test_editing_keeps_the_spelling_of_other_values_and_quotes_text(read):
    text = str(read(CONF).setting("PARAM_GRID", KMAX=5, FLAG=None, NAME='x" / $y', DT=1e-7))
    assert "FZ(:) = 80.000000000000001 ,2*1.5D2" in text
    grid = f90nml.reads(text)["param_grid"]
    assert dict(grid) == {"fz": [80, 150, 150], "kmax": 5, "name": 'x" / $y', "dt": 1e-7}


def test_the_first_group_and_the_last_assignment_count_as_in_fortran(read):
    assert read("&A n = 1, n = 2 /\n&A n = 3 /")["A"].get("N", 0) == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n&A n = 1\n&B n = 2 /", "line 2: &A has no closing /"),
        ("&A\n n = 'open\n/", "line 2: a quote is not closed in &A"),
        ("&A\n n = “x” /", "line 2: unexpected '“' in &A"),
        ("&A\n\n n = 1.5 /", "line 3: N must be a whole number, not 1.5"),
        ("&A n = 1,5 /", "line 1: N must be a whole number"),
        ("&A n = 999999999*1 /", "line 1: cannot read the value of N"),
        ("# &PARAM_A n = 1 /", "line 1: gfortran reads &PARAM_A even after a #"),
        ("!" * 2**21, "above the limit of 1 MiB"),
    ],
    ids=range(8),
)
def test_a_mistake_is_named_with_its_line(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)["A"].get("N", 0)


@pytest.mark.parametrize(
    ("group", "feature"),
    [
        ("&PARAM_DA DA_TYPE = 'LETKF' /", "assimilates data"),
        ("&PARAM_ATMOS ATMOS_DYN_TYPE = 'HEVI' /", "never rains"),
        ("&PARAM_ATMOS_PHY_TB_SMG ATMOS_PHY_TB_SMG_backscatter = T /", "set RANDOM_FIX"),
        ("&PARAM_TIME TIME_STARTMS = 0 /", "not for scale-rm_init"),
        ("&PARAM_TIME TIME_DURATION = 1, TIME_DURATION_UNIT = 'WEEK' /", "line 1: WEEK is not"),
        (
            "&PARAM_ATMOS_VARS ATMOS_RESTART_IN_POSTFIX_TIMELABEL = T /\n"
            "&PARAM_TIME TIME_DURATION = 1, TIME_DT = 1 /",
            "needs TIME_STARTDATE",
        ),
        ("&PARAM_RESTART /", "names no initial state"),
        ("&PARAM_PRC_CARTESC PRC_NUM_X = 4 /", "don't make 4 × 1 equal tiles"),
    ],
)
def test_what_a_campaign_cannot_use_is_refused_by_name(synthetic, group, feature):
    case = synthetic(1, 1)
    case.prepend(group)
    with pytest.raises(InputError, match=feature):
        RunConfig.read(case.config)


def test_a_case_tied_to_its_tiling_asks_for_its_own_ranks(synthetic):
    case = synthetic()
    case.prepend("&PARAM_ATMOS_GRID_CARTESC ATMOS_GRID_CARTESC_IN_BASENAME = 'grid' /")
    with pytest.raises(InputError, match=r"grid from a file .* set ranks = 4"):
        case.model()


@pytest.mark.parametrize(
    ("keys", "schedules"),
    [
        ("TIME_DT_ATMOS_DYN = 10", {}),
        ("TIME_DT_ATMOS_DYN = 2, TIME_DT_ATMOS_DYN_UNIT = ''", {"TIME_DT_ATMOS_DYN": 120}),
        ("TIME_DT_ATMOS_PHY_MP = 2", {"TIME_DT_ATMOS_PHY_MP": 120}),
        ("TIME_DT_ATMOS_PHY_MP_UNIT = 'HOUR'", {"TIME_DT_ATMOS_PHY_MP": 3600}),
        ("TIME_DT_ATMOS_PHY_SF = 3", {"TIME_DT_ATMOS_PHY_SF": 180}),  # the ocean turns it on
    ],
)
def test_schedules_have_the_defaults_of_scale_rm(synthetic, keys, schedules):
    case = synthetic(1, 1)
    case.edit("TIME_DT = 10.D0", f"TIME_DT = 1, TIME_DT_UNIT = 'MIN', {keys}")
    case.edit("ATMOS_PHY_MP_TYPE", "ATMOS_DYN_TYPE = 'HEVI', ATMOS_PHY_MP_TYPE")
    case.prepend("&PARAM_OCEAN OCEAN_DYN_TYPE = 'SLAB' /")
    assert RunConfig.read(case.config).schedules() == schedules


def test_a_tiles_size_overrides_the_domains(synthetic):
    case = synthetic(2, 2)
    case.edit("IMAXG = 6, JMAXG = 8", "IMAXG = 60, JMAXG = 80, IMAX = 3, JMAX = 4")
    assert RunConfig.read(case.config).cells == (8, 6)


def test_only_shared_restart_files_give_the_start_date(synthetic):
    case = synthetic(1, 1)
    case.edit("TIME_STARTDATE = 0000, 1, 1, 0, 0, 0,", "")
    assert RunConfig.read(case.config).start_date is None
    case.edit("&PARAM_RESTART RESTART_IN", "&PARAM_ATMOS_VARS ATMOS_RESTART_IN")
    assert RunConfig.read(case.config).start_date == [0, 1, 1, 0, 0, 0]


def test_a_labelled_restart_takes_the_start_date(synthetic):
    case = synthetic(1, 1)
    case.edit("RESTART_IN", "RESTART_IN_POSTFIX_TIMELABEL = T, RESTART_IN")
    assert RunConfig.read(case.config).restart_basename() == "../init/state_00000101-000000.000"


@pytest.mark.parametrize(
    ("assignments", "label"),
    [
        ("D(1:3) = 2021, 7, 1,\n D(4:6) = 6, 0, 0", "20210701-060000"),
        ("D = 2021, 7, , 6", "20210701-060000"),
        ("D = 2021, 2*, 6", "20210101-060000"),
        ("D = 2021 2* 6", "20210101-060000"),
        ("D = 2021, D = , 7", "20210701-000000"),
        ("D(:) = 2021, 5*9, D( 2 ) = 7, D(5:) = 2*0", "20210709-090000"),
        ("D = 2021, 7, 8, 9, D = 1999", "19990708-090000"),
        ("D(2:6:2) = 7, 6, 5, D(3:1:-2) = 9, 2021", "20210709-060005"),
    ],
)
def test_an_array_is_filled_as_fortran_fills_it(synthetic, assignments, label):
    case = synthetic(1, 1)
    case.edit("TIME_STARTDATE = 0000, 1, 1, 0, 0, 0", assignments.replace("D", "TIME_STARTDATE"))
    assert RunConfig.read(case.config).time_label == f"{label}.000"


@pytest.mark.parametrize("wrong", ["D(7) = 1", "D(1:2) = 1, 2, 3", "D(1,1) = 1", "D = 2021, 7.5"])
def test_values_that_fortran_would_refuse_for_an_array_are_named(read, wrong):
    with pytest.raises(InputError, match="line 2: D"):
        read(f"&A\n{wrong} /")["A"].array("D", [0] * 6)


def test_scale_rms_own_examples_are_read_unless_they_never_rain(scale_rm):
    examples = list((scale_rm.resolve().parents[1] / "scale-rm" / "test").rglob("run*.conf"))
    if not examples:
        pytest.skip("SCALE_RM does not lie in a SCALE source tree")
    read = 0
    for path in examples:
        try:
            configs, _ = read_domains(path)
        except InputError as refusal:
            no_forecast = "bulk job" in str(refusal) or path.parent.name == "not_use"
            assert no_forecast or "never rains" in str(refusal)
        else:
            for config in configs:
                index = f90nml.read(config.path)["param_atmos_grid_cartesc_index"]
                assert config.levels == index["kmax"]
                read += 1
    assert read >= 10
