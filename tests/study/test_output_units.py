"""Searches, the probe and the miss, on outputs whose units are very unlike."""

from dataclasses import replace

import numpy as np
import pytest
from gusty import NOMINAL, SLOPES, Gusty, Rescaled
from scipy.optimize import LinearConstraint, minimize

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.state import read_state
from hpc_wxctl.study.stages import carry_out

NAMED = [{"name": "gust", "variable": "wind"}, {"name": "low", "variable": "pressure"}]


def limits(model, gust=20.2):
    factors = Rescaled.factors if model == "Rescaled" else dict.fromkeys(NOMINAL, 1)
    return [
        {"output": "gust", "at_most": gust * factors["wind"]},
        {"output": "low", "at_least": 99520 * factors["pressure"]},
    ]


def changes(study):
    return [each.changes["THETA"] for each in read_state(study.out / "state.nc").answers]


@pytest.mark.parametrize("method", ["boxes", "ensemble", "adjoint", "guided"])
def test_a_search_finds_the_same_answers_in_other_units(study, method):
    found = []
    for model in ("Gusty", "Rescaled"):
        study.out = study.out.with_name(model)
        problems = [
            {"name": "all", "cap": 0.9, "constraints": limits(model), "tolerance": 0.01},
            {"name": "calm", "tolerance": 0.01, **limits(model, gust=19)[0]},
        ]
        tables = {"search": {"method": method, "max_runs": 30}, "problems": problems}
        if method == "guided":
            tables["guide"] = {"kind": "python", "object": f"gusty:{model}"}
        study.run(f"gusty:{model}", outputs=NAMED, **tables)
        found.append(changes(study))
    np.testing.assert_allclose(*found, atol=1e-6)


def test_the_adjoint_search_keeps_the_rows_of_every_output(study):
    problem = {"constraints": limits("Rescaled"), "tolerance": 1e-3}
    study.run(
        "gusty:Rescaled", problem, outputs=NAMED, search={"method": "adjoint", "max_runs": 40}
    )
    sides = {"rain": (-np.inf, 7.2), "wind": (-np.inf, 20.2), "pressure": (99520, np.inf)}
    rows = [
        LinearConstraint(SLOPES[name].T, lower - NOMINAL[name], upper - NOMINAL[name])
        for name, (lower, upper) in sides.items()
    ]
    best = minimize(lambda x: x @ x, np.zeros(24), constraints=rows, tol=1e-10)
    assert study.answer.verified_miss <= 1e-3
    assert study.answer.norm == pytest.approx(np.sqrt(best.fun), rel=0.01)


class Bent(Gusty):
    """Each output has a slope of its own range, and only the rain has a curvature."""

    def run(self, state):
        heat = state["THETA"].sum()
        return {
            "rain": np.array([0, 2 + 2 * (heat + 3 * heat**2)]),
            "pressure": np.array([99000, 99500 + 500 * heat]),
        }


def test_the_probe_counts_each_output_by_its_range(study):
    case = study.case(f"{__file__}:Bent", outputs=NAMED[1:])
    carry_out("probe", case, study.out, Leader(), np.inf)
    record = Folder(study.out).solves.get("probe-0")
    assert record["curvature"] == pytest.approx(3 * record["steps"] / np.sqrt(2), rel=1e-4)


def test_a_large_output_does_not_pass_a_small_ones_violation_as_round_off():
    rain = Surface.of_length(1)
    surface = replace(rain, others=(replace(rain, name="cloud"), replace(rain, name="low")))
    settings = ProblemSettings(name="thin", output="cloud", at_most=2e-4)
    problem = pose(settings, np.array([5, 1e-4, 1e5]), surface, Space(), 1)
    assert problem.miss(np.array([5, 3e-4, 1e5])) == np.inf
    assert problem.miss(np.array([5, 2e-4 + 1e-15, 1e5])) == 0
