"""Large ℓ2 problems, made small by lowering the sizes at which PETSc takes over."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage, optimize
from solve.petsc_problems import GOALS, JACOBIAN, NOISE, OUTPUTS, SIZES, posed

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.solve import checks
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.petsc import petsc_available
from hpc_wxctl.solve.problem import Norm, Space
from hpc_wxctl.solve.solver import solve, trade_off

SCRIPT = Path(__file__).with_name("petsc_problems.py")
WIDE_MODEL = """
import os, numpy

class Linear:
    def initial_state(self):
        return {"RHOT": numpy.ones((1, 12_001, 1))}

    def run(self, state):
        with open(os.environ["LEDGER"], "a") as ledger:
            print("nominal" if (state["RHOT"] == 1).all() else "column", file=ledger)
        return state["RHOT"].ravel()
"""
needs_petsc = pytest.mark.skipif(not petsc_available(), reason="PETSc is absent")


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    for module, name, value in SIZES:
        monkeypatch.setattr(module, name, value)


@pytest.fixture
def no_gram(monkeypatch):
    """The direct method may only try the first few rows."""
    gram = Matrix.gram

    def of_few_rows(matrix, weights):
        assert matrix.rows < OUTPUTS / 2
        return gram(matrix, weights)

    monkeypatch.setattr(Matrix, "gram", of_few_rows)


def stated(problem, jacobian=JACOBIAN, slack=0):
    x, goal, space = cp.Variable(len(jacobian)), problem.goal, problem.space
    outputs = goal.matrix @ (problem.nominal + jacobian.T @ x)
    lower, upper = np.isfinite(goal.lower), np.isfinite(goal.upper)
    rows = [outputs[upper] <= goal.upper[upper] + slack]
    rows += [outputs[lower] >= goal.lower[lower] - slack] if lower.any() else []
    rows += [x >= space.lower] if np.isfinite(space.lower) else []
    rows += [x <= space.upper] if np.isfinite(space.upper) else []
    return x, rows


def assert_is_cvxpys(perturbation, problem, jacobian=JACOBIAN, slack=0):
    x, rows = stated(problem, jacobian, slack)
    cp.Problem(cp.Minimize(cp.sum_squares(x)), rows).solve(cp.CLARABEL, tol_gap_abs=1e-10)
    assert np.linalg.norm(perturbation) == pytest.approx(np.linalg.norm(x.value), rel=1e-6)
    x.value = perturbation
    assert max(np.max(row.violation()) for row in rows) < 1e-7


@needs_petsc
@pytest.mark.parallel
@pytest.mark.parametrize(("ranks", "goals"), [(1, list(GOALS)), (3, ["reference", "band"])])
def test_goals_are_met_as_by_cvxpy_and_petsc_logs_the_work(python, tmp_path, ranks, goals):
    options = {"PETSC_OPTIONS": "-log_view -ksp_monitor"}
    result = python(SCRIPT, tmp_path, *goals, ranks=ranks, env=options)
    for goal in goals:
        assert_is_cvxpys(np.load(tmp_path / f"{goal}.npy"), posed(goal))
    assert result.stderr.count("PETSc is solving") == len(goals)
    assert "gave up" not in result.stderr
    assert re.findall(r"with (\d) process", result.stdout) == [str(ranks)]
    products = int(re.search(r"^MatMult +(\d+)", result.stdout, re.M)[1])
    assert products == len(re.findall(r"[1-9]\d* KSP Residual norm", result.stdout)) > 20


@needs_petsc
def test_a_band_on_a_matrix_of_condition_3000_is_solved(no_gram):
    jacobian, problem = ndimage.gaussian_filter1d(NOISE, 4, axis=1) + 1e-3 * NOISE, posed("band")
    shift = 0.02 * np.random.default_rng(1).standard_normal(OUTPUTS)
    goal = replace(problem.goal, lower=problem.goal.lower + shift, upper=problem.goal.upper + shift)
    solution = solve(Matrix.of(jacobian), replace(problem, goal=goal, space=Space()))
    # With no bounds, the least norm for given outputs is a bounded least-squares problem in them.
    sides = goal.lower - problem.nominal, goal.upper - problem.nominal
    best = optimize.lsq_linear(np.linalg.pinv(jacobian.T), np.zeros(len(NOISE)), sides, "bvls")
    assert solution.norm == pytest.approx(np.linalg.norm(best.fun), rel=1e-6)
    assert goal.violation(problem.nominal + solution.perturbation @ jacobian) < 1e-7


@needs_petsc
def test_dry_and_repeated_outputs_are_no_obstacle(no_gram):
    jacobian, problem = JACOBIAN.copy(), posed("reference")
    jacobian[:, 7], jacobian[:, 30] = 0, jacobian[:, 3]
    side = problem.nominal + np.full(len(jacobian), 0.01) @ jacobian
    problem = replace(problem, goal=replace(problem.goal, lower=side, upper=side))
    expected = np.linalg.pinv(jacobian.T) @ (side - problem.nominal)
    assert solve(Matrix.of(jacobian), problem).perturbation == pytest.approx(expected, abs=1e-7)


@needs_petsc
def test_an_output_that_nothing_moves_sets_the_nearest_goal(no_gram):
    jacobian, problem = JACOBIAN.copy(), posed("reference")
    stuck = problem.nominal.argmin()
    jacobian[:, stuck], slack = 0, 0.1 * problem.nominal[stuck]
    solution = solve(Matrix.of(jacobian), problem)
    assert f"no perturbation meets output {stuck}." in solution.conflict
    assert_is_cvxpys(solution.perturbation, problem, jacobian, slack * (1 + 1e-7))


@needs_petsc
@pytest.mark.parametrize("cause", ["bounds", "bounds on a band", "repeated outputs"])
def test_the_nearest_goal_is_within_the_doubt_that_is_stated(no_gram, cause):
    jacobian, problem = JACOBIAN.copy(), posed("band" if "band" in cause else "reference")
    if "bounds" in cause:
        problem = replace(problem, space=Space(-0.01, 0.01))
    else:
        jacobian[:, problem.nominal.argmin()] = jacobian[:, problem.nominal.argmax()]
    solution, slack = solve(Matrix.of(jacobian), problem), cp.Variable()
    least = cp.Problem(cp.Minimize(slack), stated(problem, jacobian, slack)[1]).solve(cp.CLARABEL)
    doubt = float(solution.conflict.split("to within ")[1])
    assert solution.status == "infeasible"
    assert least <= problem.goal.violation(solution.outputs) <= least + doubt
    assert doubt < 0.04 * problem.goal.violation(problem.nominal)


@needs_petsc
def test_a_budget_and_a_trade_off_are_optimal(no_gram):
    problem = posed("reference")
    curve = trade_off(Matrix.of(JACOBIAN), problem, 3)
    solution = solve(Matrix.of(JACOBIAN), replace(problem, budget=curve[1].norm))
    assert problem.miss(solution.outputs) == pytest.approx(0.5, rel=1e-6)
    assert_is_cvxpys(solution.perturbation, problem, slack=curve[1].violation)


@needs_petsc
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-ksp_max_it 1", "KSP ended with DIVERGED_(MAX_IT|ITS)"),
        ("-ksp_type richardson -pc_type none -ksp_divtol 10", "KSP ended with DIVERGED_DTOL"),
        ("-ksp_type none_such", "check PETSC_OPTIONS.*none_such"),
    ],
)
def test_an_iteration_that_fails_is_one_error_that_names_the_cause(
    python, tmp_path, options, cause
):
    result = python(SCRIPT, tmp_path, "reference", ranks=2, env={"PETSC_OPTIONS": options})
    assert len(re.findall(cause, result.stdout)) == 1
    assert not list(tmp_path.iterdir())


@needs_petsc
def test_the_direct_method_takes_over_where_it_can(monkeypatch, caplog):
    monkeypatch.setattr(limits, "BINDING_ROWS", OUTPUTS)
    monkeypatch.setattr("hpc_wxctl.solve.l2_large.KRYLOV_STEPS", 1)
    problem = posed("band")
    assert_is_cvxpys(solve(Matrix.of(JACOBIAN), problem).perturbation, problem)
    assert "PETSc gave up (KSP ended with DIVERGED_" in caplog.text


@needs_petsc
def test_only_l2_is_taken_beyond_the_direct_methods_limit():
    problem = posed("reference")
    checks.check(problem, *JACOBIAN.shape)
    with pytest.raises(InputError, match='use norm = "l2"'):
        checks.check(replace(problem, norm=Norm(1.0)), *JACOBIAN.shape)


@pytest.mark.both_installs
def test_without_petsc_a_band_is_refused_once_it_proves_large(monkeypatch):
    monkeypatch.setattr(checks, "why_no_petsc", lambda: "it is absent")
    monkeypatch.setattr("hpc_wxctl.solve.scaled.petsc_available", lambda: False)
    with pytest.raises(InputError, match=r"install PETSc.*it is absent"):
        solve(Matrix.of(JACOBIAN), posed("band"))


@pytest.mark.both_installs
def test_without_petsc_a_large_goal_is_refused_before_any_column(linear_case, tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ImportError('built for another MPI')")
    (tmp_path / "model.py").write_text(WIDE_MODEL)
    result = linear_case.run(cwd=tmp_path, status=2)
    assert re.search(r"12,001 constraints .* install PETSc.*built for another MPI", result.stderr)
    assert re.search(r"NumPy .*built for another MPI", result.stderr)
    assert linear_case.runs == ["nominal"]


FREES_AN_ARRAY = """
import numpy as np, psutil
from hpc_wxctl.solve.petsc import why_no_petsc

why_no_petsc()
before = psutil.Process().memory_info().rss
np.ones(2**25)
print((psutil.Process().memory_info().rss - before) / 2**28)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it is a matter of glibc's malloc")
def test_a_rank_that_has_loaded_petsc_still_returns_freed_memory(python):
    assert float(python("-c", FREES_AN_ARRAY).stdout) < 0.1
