"""The manual's examples run or load, its commands parse, and its links lead somewhere."""

import importlib.util
import json
import re
import shlex
from pathlib import Path

import pytest

from hpc_wxctl.case.load import load_case

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CASES = sorted((ROOT / "configs").rglob("*.toml"))
FILLERS = {
    "[model": '[model]\nkind = "builtin"',
    "[[controls]]": '[[controls]]\nvariable = "RHOT"',
    "[[problems]]": '[[problems]]\nname = "filler"\ncap = 0.9',
}


def named(path):
    return str(path.relative_to(ROOT))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def loaded(text, folder, monkeypatch):
    for name in re.findall(r"\$\{(\w+)\}", text):
        monkeypatch.setenv(name, "/somewhere")
    (folder / "case.toml").write_text(text, "utf-8")
    return load_case(folder / "case.toml")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")], ids=named)
def test_every_toml_example_is_a_valid_case(page, tmp_path, monkeypatch):
    for block in blocks(page, "toml"):
        given = "".join(f"[[{key}]]" for key in re.findall(r"^(\w+) = \[\{", block, re.MULTILINE))
        rest = [table for heading, table in FILLERS.items() if heading not in block + given]
        assert loaded("\n".join([block, *rest]), tmp_path, monkeypatch).controls


@pytest.mark.parametrize("case", CASES, ids=named)
def test_every_shipped_case_loads(case, tmp_path, monkeypatch):
    assert loaded(case.read_text("utf-8"), tmp_path, monkeypatch).problems


def test_every_command_shown_is_one_that_the_program_takes(python):
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", " ")
    lines = re.findall(r"^[^#\n]*?\bwxctl ([a-z][^|>&;\n]*)", text, re.MULTILINE)
    assert len(lines) > 10
    program = (
        "import json, sys; from hpc_wxctl.cli import _parse\n"
        "for words in json.loads(sys.argv[1]): _parse(words)"
    )
    python("-c", program, json.dumps([shlex.split(line, comments=True) for line in lines]))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_case_file_reference_is_what_the_settings_generate(python):
    made = python(ROOT / "scripts" / "case_reference.py", env={"PYTHONUTF8": "1"}, encoding="utf-8")
    assert made.stdout == (ROOT / "docs" / "case-file.md").read_text("utf-8")
    assert "| None |" not in made.stdout


@pytest.mark.parallel
def test_the_python_model_example_meets_its_goal(wxctl, tmp_path):
    page = ROOT / "docs" / "python-model.md"
    (tmp_path / "model.py").write_text(blocks(page, "python")[0], "utf-8")
    (tmp_path / "case.toml").write_text(blocks(page, "toml")[0], "utf-8")
    wxctl("run", "case.toml", "--out", "ridge", ranks=2, cwd=tmp_path)
    summary = json.loads((tmp_path / "ridge" / "summary.json").read_text())
    assert summary["problems"]["cap"]["verified_miss"] <= 0.01


@pytest.mark.both_installs
def test_the_jax_example_meets_its_goal_through_its_adjoint(wxctl, tmp_path):
    if not importlib.util.find_spec("jax"):
        pytest.skip("JAX is absent")
    page = ROOT / "docs" / "python-model.md"
    (tmp_path / "drift.py").write_text(blocks(page, "python")[-1], "utf-8")
    (tmp_path / "case.toml").write_text(blocks(page, "toml")[-1], "utf-8")
    wxctl("run", "case.toml", "--out", "drift", cwd=tmp_path)
    summary = json.loads((tmp_path / "drift" / "summary.json").read_text())
    assert summary["problems"]["cap"]["verified_miss"] <= 0.001
    assert summary["runs"] <= 30
