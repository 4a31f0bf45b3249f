"""The storm's record: of the stand-in, and of the real SCALE-RM against the authors' history."""

import numpy as np
import pytest
from netCDF4 import Dataset
from running import results_of

from hpc_wxctl import open_results
from hpc_wxctl.case.load import case_of
from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.core.evolution import Evolution
from hpc_wxctl.core.grid import NOMINAL
from hpc_wxctl.core.runs import STORM, Run
from hpc_wxctl.models.scale import ScaleModel
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.study.stages import carry_out


def test_the_records_of_tiles_and_legs_are_joined_and_other_runs_write_none(synthetic, host):
    case = synthetic()
    model, pause = case.model(ranks=4, bulk=2, area={"x": (0, 3000)}), {130.0: NOMINAL}
    model.run([Run(pause)], host)  # whose stored first leg has no record to go on from
    assert "QHYD" not in str(host.jobs)
    storm = Evolution.of(model.run([Run(), Run(pause, STORM)], host)[1])
    assert storm.times.tolist() == [50, 100, *range(180, 600, 50)]
    assert storm.rain_times.tolist() == list(range(0, 601, 10))
    expected = [case.rainfall(0, time)[:, :3].ravel() for time in storm.rain_times]
    assert storm.rain == pytest.approx(np.array(expected))
    rhot = case.interior["RHOT"]
    assert storm.updraft[:, 0] == pytest.approx(np.multiply.outer(storm.times, rhot.max(axis=2)))
    assert storm.theta[:, 0] == pytest.approx(np.multiply.outer(storm.times, rhot[..., 0]))


def test_a_record_that_is_cut_short_costs_no_answer(synthetic, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("STAND_IN_FAULT", "short storm")
    monkeypatch.setattr(ScaleModel, "has_storm", True)
    case = synthetic()
    tables = {
        "model": {"kind": "scale-rm", "executable": case.executable, "config": case.config},
        "controls": [{"variable": "RHOT", "basis": "blocks", "size": {"x": 6, "y": 8, "z": 3}}],
        "problems": [{"name": "cap", "cap": 0.99}],
        "farm": {"retries": 0},
    }
    for stage in ("jacobian", "verify"):
        carry_out(stage, case_of(tables), tmp_path / "out", Leader(), np.inf)
    assert "no usable PREC: its history is cut short: 59 of 60" in caplog.text
    answer = open_results(tmp_path / "out")["cap"]
    assert (answer.status, answer.storm) == ("verified", None)


def test_the_papers_storm_is_that_of_its_authors_history(scale_rm, shared_data, tmp_path):
    folder = shared_data / "warm-bubble-2d"
    model = ScaleModel(ScaleSettings(executable=scale_rm, config=folder / "run.conf"))
    if model.label != "SCALE-RM 5.4.5":
        pytest.skip("the known storm is that of 5.4.5")
    storm = Evolution.of(results_of(model, [Run(model=STORM)], tmp_path)[0])
    assert (storm.rain[-1].argmax(), storm.rain.max()) == (33, pytest.approx(6.203, abs=5e-4))
    with Dataset(folder / "history.pe000001.nc") as file:
        assert storm.times.tolist() == file["time"][1:].tolist()
        for name, item, error in (
            ("updraft", "W", 1e-3),
            ("theta", "PT", 1e-3),
            ("condensate", "QHYD", 1e-7),
        ):
            np.testing.assert_allclose(getattr(storm, name)[:, :, 20:], file[item][1:], atol=error)
