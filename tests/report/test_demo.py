import json

import pytest

from hpc_wxctl.cli import demo


@pytest.mark.parallel
def test_the_demo_meets_a_cap_and_a_reference_in_both_norms(wxctl, tmp_path):
    wxctl("demo", "--out", "first", ranks=2, cwd=tmp_path, timeout=500)
    out = tmp_path / "first"
    problems = json.loads((out / "summary.json").read_text())["problems"]
    assert list(problems) == ["cap-l2", "cap-l1", "reference-l2", "reference-l1"]
    for entry in problems.values():
        rain = entry["effects"]["period"]
        assert entry["verified_miss"] <= 0.05
        assert rain["verified_peak"] <= 0.92 * rain["nominal_peak"]
        assert entry["warnings"] == []
    assert "4 of 4 goals met" in (out / "report.html").read_text("utf-8")
    assert (out / "demo.toml").read_bytes() == demo.CASE.read_bytes()


def test_the_demo_keeps_a_case_file_that_was_edited(wxctl, tmp_path):
    (tmp_path / "demo.toml").write_text("mine = 1")
    assert "demo.toml" in wxctl("demo", "--out", tmp_path, status=2).stderr
    assert (tmp_path / "demo.toml").read_text() == "mine = 1"
