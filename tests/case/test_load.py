import re
from pathlib import Path

import pytest

from hpc_wxctl.case.load import load_case
from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError

CASE = """# 降水 1.0D-3
[model]
kind = "python"
object = "model.py:Name"

[[controls]]
variable = "RHOT"
step = 0.1
region = { y = [5000, 15000] }

[[problems]]
name = "cap 1d3"
cap = 0.9
norm = "l1"
"""


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return load_case(tmp_path / "case.toml")

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CASE, "utf-8-sig"),
        (CASE, "utf-16"),
        (CASE.replace("\n", "\r\n").replace(" = ", "\t=\t"), "cp932"),
        (CASE.replace("0.1", "1.D-1").replace("5000,", "5d3,"), "utf-8"),
        (CASE.replace("0.1", "1.e-1").replace("5000, 15000", "5000., 15_000."), "utf-8"),
        (CASE.replace("0.1", "+.1").replace("5000,", ".5E4,"), "utf-8"),
        (CASE.replace(" = ", "\u3000＝\u00a0").replace("[[", "\u200b[["), "utf-8"),
        (re.sub('"(.*)"', r"“\1”", CASE).replace("0.1", "１e−1"), "utf-8"),
        (CASE.replace('"cap 1d3"', "'''\ncap 1d3'''"), "utf-8"),
        (CASE.replace("kind", "KIND").replace("python", "Python").replace("[con", "[Con"), "utf-8"),
    ],
)
def test_a_case_reads_the_same_however_it_was_saved(load, tmp_path, text, encoding):
    case = load(text, encoding)
    assert case.model.object == f"{tmp_path}/model.py:Name"
    assert (case.controls[0].step, case.controls[0].region.y) == (0.1, (5000, 15000))
    assert case.problems[0].name == "cap 1d3"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("step", "stpe", r"controls\[1\]: unknown key 'stpe'; did you mean 'step'"),
        ("y =", "balloon =", "unknown key 'balloon'; choose from .*lon"),
        ("y =", "longitude =", "did you mean 'lon'"),
        ("[[problems]]", "[[problem]]", "did you mean 'problems'"),
        ("object", "objcet", "model: unknown key 'objcet'; did you mean 'object'"),
        ('"python"', '"pyton"', "did you mean 'python'"),
        ('variable = "RHOT"', "", r"controls\[1\].variable: is missing"),
        ("0.1", '"big"', r"controls\[1\].step: should be a number.*'big'"),
        ("0.1", "nan", "finite"),
        ("0.1", "true", r"controls\[1\].*step.*true"),
        ("0.1", "0,1", r"line 8.*step = 0,1"),
        ("5000, 15000", "2, 1", r"region.y: 2 is above 1"),
        ("model.py:Name", "${NO_SUCH_THING}/m.py:M", "NO_SUCH_THING is not set"),
        ("cap 1d3", "Runs", "cannot be named"),
        ('"l1"', '"l1"\n[[problems]]\nname = "CAP 1d3"\ncap = 0.8', "2 problems are named"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, old, new, message):
    with pytest.raises(InputError, match=f"case.toml.*{message}"):
        load(CASE.replace(old, new))


def test_text_in_quotes_is_kept_as_it_was_typed(load):
    name = "１\u00a0“a” #[[−" + "." * 40
    assert load(CASE.replace("cap 1d3", name)).problems[0].name == name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a" + ".a" * 40_000 + " = 1", "line 15: more than the limit of 32 dotted parts"),
        ('["a"' + ' . "a"' * 40_000 + "]", "limit of 32 dotted parts"),
        ("max_trials = " + "9" * 5000, "line 15: more than the limit of 200 characters"),
        ("max_trials = " + "9" * 50, "max_trials is beyond the 64 bits"),
        ("A = " + "[\n" * 5000, "limit of 32 nested brackets"),
        ("[[problems]]\n" * 10_000, "problems has more than the limit of 10,000 tables"),
        ("#" * 2**23, "above the limit of 8 MiB"),
    ],
    ids=range(7),
)
def test_an_outsized_case_is_refused_at_a_stated_limit(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(CASE + text)


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text("utf-8")
    stated = {
        name: int(number.replace(",", "")) * (2**20 if mib else 1)
        for number, mib, name in re.findall(r"\| ([\d,]+)( MiB)? \| `(\w+)` \|", page)
    }
    assert stated == {k: v for k, v in vars(limits).items() if k.isupper() and k != "MIB"}


def test_a_path_with_a_nul_character_is_refused(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text('model = { kind = "builtin", sounding = "a\\u0000" }')
    with pytest.raises(InputError, match="sounding: a path cannot hold a NUL"):
        load_case(path)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (CASE.replace("[[controls]]", "[controls]"), r"write \[\[controls\]\]"),
        ("&PARAM_TIME\n TIME_DT = 5.D0,\n/\n", "is a namelist; `wxctl init`"),
    ],
)
def test_a_newcomers_slip_gets_its_remedy(load, text, advice):
    with pytest.raises(InputError, match=advice):
        load(text)


def test_a_locale_without_utf8_refuses_only_the_file_names_that_it_cannot_spell(python, tmp_path):
    (tmp_path / "name.toml").write_text(CASE.replace("cap 1d3", "Río"), "utf-8")
    (tmp_path / "path.toml").write_text(CASE + 'mask = "Río.nc"', "utf-8")
    (tmp_path / "fine.toml").write_text(CASE, "utf-8")
    program = """
import pathlib, sys
from hpc_wxctl.case.load import InputError, load_case
from hpc_wxctl.cli import main
main([])
for name in ("name", "path", "fine"):
    try:
        print("\\u2113", load_case(pathlib.Path(sys.argv[1], name + ".toml")).problems[0].name)
    except InputError as error:
        print(error)
"""
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    name, path, fine = python("-c", program, tmp_path, env=ascii_only).stdout.splitlines()
    assert all("ascii, has no '\\xed'; set PYTHONUTF8=1" in each for each in (name, path))
    assert fine == "\\u2113 cap 1d3"
