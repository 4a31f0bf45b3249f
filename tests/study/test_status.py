from pathlib import Path

import h5py
import pytest

from hpc_wxctl import report
from hpc_wxctl.cli.demo import CASE
from hpc_wxctl.study.status import describe


def test_a_campaign_is_not_finished_until_its_report_is_drawn(study, monkeypatch):
    def draw(out):
        (out / "report.html").write_text("the page")

    def killed(out):
        raise KeyboardInterrupt

    monkeypatch.setattr(report, "write_report", draw)
    study.run()
    assert ": finished" in describe(study.out)[0]
    monkeypatch.setattr(report, "write_report", killed)
    with pytest.raises(KeyboardInterrupt):
        study.run(problem={"cap": 0.8})
    assert ": not finished, as the report is missing" in describe(study.out)[0]
    draw(study.out)
    assert ": finished" in describe(study.out)[0]


@pytest.mark.parametrize(
    "note",
    [
        b"",
        b'{"format_version": 1, "progress": {"purp',
        b"\0" * 40,
        b'{"format_version": 1}',
        b'{"format_version": 1, "progress": {"total": 3}}',
    ],
)
def test_a_damaged_note_of_progress_is_ignored(note, study):
    study.run()
    without = describe(study.out)
    (study.out / "progress.json").write_bytes(note)
    assert describe(study.out) == without


def test_a_new_bound_keeps_the_times_of_the_columns(study, tmp_path, monkeypatch):
    (tmp_path / "paused_model.py").write_text(
        "from ensembles import Shower\n"
        "class Paused(Shower):\n"
        "    duration = 600\n"
        "    def advance(self, state, start, end):\n"
        "        return state, self.run(state) * (end - start) / 600\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for upper in (1.0, 2.0):
        table = {"variable": "THETA", "times": [0, 300], "upper": upper}
        study.run("paused_model:Paused", controls=[table])
        with h5py.File(study.out / "jacobian.h5") as file:
            assert file["time"][:].tolist() == [0] * 24 + [300] * 24
            assert set(file["upper"][:]) == {upper}


def test_the_demo_is_still_among_the_configs():
    assert (Path(__file__).parents[2] / "configs" / "demo.toml").read_bytes() == CASE.read_bytes()
