import numpy as np
import pytest

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.sounding import read_sounding

PLAIN = "1006.0 301.5 20.0\n100.0 300.0 18.5 1.0 -2.5\n5000.0 320.0 4.0 3.0 6.0\n"
SAVED = {
    "plain": PLAIN.encode(),
    "Notepad": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "Shift-JIS title": f"熱帯の探測 表\n\n{PLAIN}".encode("cp932"),
    "heading and comment": ("p theta qv\n" + PLAIN.replace("\n", " ! hPa\n", 1)).encode(),
    "tabs": PLAIN.replace(" ", "\t").encode(),
    "spreadsheet": PLAIN.replace(" ", ",").replace("\n", ",,\n", 1).encode("utf-8-sig"),
    "decimal commas": PLAIN.replace(" ", ";").replace(".", ",").encode(),
    "Fortran": PLAIN.replace("18.5", "0.185D+02").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_sounding_is_read_into_si_units_however_it_was_saved(tmp_path, form):
    (tmp_path / "env.txt").write_bytes(SAVED[form])
    sounding = read_sounding(tmp_path / "env.txt")
    assert sounding.surface_pressure == 100_600
    np.testing.assert_allclose(
        [sounding.z, sounding.theta, sounding.vapour, sounding.u, sounding.v],
        [[0, 100, 5000], [301.5, 300, 320], [0.02, 0.0185, 0.004], [1, 1, 3], [-2.5, -2.5, 6]],
    )


def test_round_off_below_zero_is_dry_air(tmp_path):
    (tmp_path / "env.txt").write_text(PLAIN.replace(" 4.0", " -0.00001"))
    assert read_sounding(tmp_path / "env.txt").vapour.tolist() == [0.02, 0.0185, 0]


def test_a_level_at_the_ground_stands_for_the_surface(tmp_path):
    (tmp_path / "env.txt").write_text(PLAIN.replace("100.0 300.0", "0.0 300.0"))
    sounding = read_sounding(tmp_path / "env.txt")
    assert (list(sounding.z), list(sounding.theta)) == ([0, 5000], [300, 320])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1006.0", "100600", "line 1: surface pressure is 100600, but must be in hPa"),
        ("300.0", "27.0", "line 2: potential temperature is 27, but must be in K"),
        ("6.0\n", "-999\n", "line 3: v is -999"),
        (" 4.0", " -0.01", "line 3: vapour is -0.01"),
        ("320.0", "265.0", "looks like temperature"),
        pytest.param(PLAIN, "1006 301 20\n0.1 300 18 0 0\n5 320 4 0 0", "like km", id="km"),
        ("18.5", "nan", "line 2: vapour is nan"),
        (" 1.0 -2.5", "", "line 2: 3 numbers, where a sounding has height"),
        ("1006.0 301.5 20.0\n", "", "line 1: 5 numbers, where a sounding has surface pressure"),
        ("5000.0", "100.0", "line 3: the height 100 m is not above 100 m on line 2"),
        pytest.param(PLAIN, "1006 301 20", "no heights", id="surface only"),
        pytest.param(PLAIN, "1006 301 0.02\n100 300 0.018 0 0", "must be in g/kg", id="kg/kg"),
    ],
)
def test_a_faulty_sounding_is_refused_by_line_and_cause(tmp_path, old, new, cause):
    (tmp_path / "env.txt").write_text(PLAIN.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_sounding(tmp_path / "env.txt")
