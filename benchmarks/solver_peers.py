"""ℓ1 against SciPy's linprog and ℓ2 against Clarabel, on 100 × 20,000 and one core, in CPU time."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, product

import clarabel
import matrices
import numpy as np
import scipy
from measuring import GOALS, problem_for, row, stack, table, timed
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.sensitivity import Sensitivity

CONTROLS, OUTPUTS = 20_000, 100
LIMIT_SECONDS = 15

Peer = tuple[str, Callable[[], float]]  # its settings, and a solve that gives the optimum or NaN


def linprog_peers(rows: sparse.csc_matrix, sides: Array, equal: bool) -> Iterator[Peer]:
    """The fastest first."""
    split = sparse.hstack([rows, -rows], format="csc")
    stated = {"A_eq": split, "b_eq": sides} if equal else {"A_ub": split, "b_ub": sides}

    def solve(method: str, presolve: bool) -> float:
        options = {"presolve": presolve, "time_limit": LIMIT_SECONDS}
        found = optimize.linprog(np.ones(2 * CONTROLS), **stated, method=method, options=options)
        return found.fun if found.success else np.nan

    for presolve, method in product((False, True), ("highs-ds", "highs-ipm")):
        yield f"{method}, presolve {'on' if presolve else 'off'}", partial(solve, method, presolve)


def clarabel_peers(rows: sparse.csc_matrix, sides: Array, equal: bool) -> Iterator[Peer]:
    """The fastest first."""
    cones = [(clarabel.ZeroConeT if equal else clarabel.NonnegativeConeT)(OUTPUTS)]
    stated = sparse.identity(CONTROLS, format="csc"), np.zeros(CONTROLS), rows, sides, cones

    def solve(method: str) -> float:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit, settings.max_threads = False, LIMIT_SECONDS, 1
        settings.direct_solve_method = method
        found = clarabel.DefaultSolver(*stated, settings).solve()
        solved = found.status == clarabel.SolverStatus.Solved
        return float(np.linalg.norm(found.x)) if solved else np.nan

    for method in ("faer", "qdldl"):
        yield f"Clarabel, {method}", partial(solve, method)


def main(every_method: bool) -> None:
    jacobian = np.vstack(list(matrices.slabs(CONTROLS, OUTPUTS, matrices.own_share())))
    nominal, rows = matrices.nominal(OUTPUTS), sparse.csc_matrix(jacobian.T)
    print(f"{stack()}; SciPy {scipy.__version__}; Clarabel {clarabel.__version__}")
    print(f"condition number {matrices.condition(jacobian):.0f}; time limit {LIMIT_SECONDS} s")
    table("Norm", "Goal", "wxctl", "Peer", "Its time", "Ratio", "Optima differ by")
    for (norm, peers), goal in product((("l1", linprog_peers), ("l2", clarabel_peers)), GOALS):
        problem = problem_for(goal, norm, nominal, CONTROLS)
        ours, solution = timed(
            lambda p: Sensitivity.of(jacobian).solve(p), problem, repeats=9, clock=time.process_time
        )
        stated = peers(rows, problem.goal.upper - nominal, goal == "reference")
        for label, solve in islice(stated, None if every_method else 1):
            theirs, optimum = timed(
                solve, repeats=1 if every_method else 3, clock=time.process_time
            )
            row(
                norm, goal, f"{1e3 * ours:.1f} ms", label, f"{theirs:.2f} s",
                f"{theirs / ours:.0f}×", f"{abs(optimum / solution.norm - 1):.0e}",
            )  # fmt: skip


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every-method", action="store_true", help="the slower ones too: 5 min")
    with threadpool_limits(1):
        main(parser.parse_args().every_method)
