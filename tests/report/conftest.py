import html
import re

import numpy as np
import pytest

from hpc_wxctl.core.grid import Field, Surface
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.report import write_report
from hpc_wxctl.store.results import write_outcome


@pytest.fixture
def words_of(tmp_path, monkeypatch):
    """words_of(outcome) is the text of its page, without the time that figures take."""
    monkeypatch.setattr("hpc_wxctl.report.write_figures", lambda outcome, folder: {})

    def words(outcome):
        write_outcome(outcome, tmp_path)
        body = write_report(tmp_path).read_text("utf-8").partition("<body>")[2]
        return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())

    return words


@pytest.fixture(scope="session")
def outcome_of():
    """outcome_of(answer settings..., shape=(z, y, x), **outcome settings), with round numbers.

    Rain peaks at 10 mm in the middle output and the cap is 8 mm. An answer takes 0.6 from the
    first variable's last cell and adds 0.8 to its first; its run peaks at 8.5 mm, and is 1 mm
    wetter at the first output.
    """

    def make(*problems, shape=(4, 6, 1), variables=("RHOT",), surface=None, **settings):
        z, y, x = (500.0 * np.arange(size) + 250 for size in shape)
        volume, lengths = np.ones(shape), surface.length_units if surface else "m"
        fields = {
            name: Field(name, 300 * volume, z, y, x, "kg/m3*K", lengths, False, volume, 2 * volume)
            for name in variables
        }
        surface = surface or Surface(y, x, period=(0.0, 3600.0))
        nominal = np.ones(np.prod(surface.shape))
        nominal[nominal.size // 2] = 10
        verified = np.minimum(nominal, 8.5)
        verified[0] += 1
        whole = (len(settings.get("times", [0])), *shape)
        changes = {name: np.zeros(whole) for name in variables}
        changes[variables[0]].flat[[0, -1]] = 0.8, -0.6
        usual = {
            "goal": "cap 0.8",
            "norm_name": "l1",
            "status": "verified",
            "changes": changes,
            "norm": 1.4,
            "residual": 1e-12,
            "gap": 1e-9,
            "lower": np.full(nominal.size, -np.inf),
            "upper": np.full(nominal.size, 8.0),
            "violation": 2.0,
            "predicted": np.minimum(nominal, 8),
            "predicted_miss": 0.0,
            "verified": verified,
            "verified_miss": 0.25,
            "predicted_violation": 0.0,
            "verified_violation": 0.5,
        }
        described = {
            "model": "a test model",
            "method": "24 cells",
            "fields": fields,
            "surface": surface,
            "nominal": nominal,
            "sensitivity": {name: np.arange(np.prod(whole)).reshape(whole) / 7 for name in fields},
            "answers": tuple(
                Answer(**usual | {"name": f"p{n}"} | problem) for n, problem in enumerate(problems)
            ),
            "runs": 26,
            "model_seconds": 13.0,
            "ranks": 2,
            "parallel_hdf5": True,
            "petsc": False,
        }
        return Outcome(**described | settings)

    return make
