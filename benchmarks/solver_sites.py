"""At most N sites on a Jacobian file, in CPU time, against HiGHS's mixed-integer solver in ℓ1.

The manual's file holds RHOT in 1,600 cells of the paper's case. Where there are 400 sites, four
cells count as one, as a site's four times would.
"""

import argparse
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import matrices
import numpy as np
from measuring import problem_for, row, stack, table, timed
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

import hpc_wxctl as wx
from hpc_wxctl.core.grid import Array
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.solve.problem import Problem, Sites, Space

NODES = 200  # of the peer's search
INFEASIBLE = 2  # its status
CASES = [  # the goal, its other keys, the controls of one place, the sites and the bound
    ("cap", {}, 1, 2, 10.0),
    ("cap", {}, 4, 3, 1.5),
    ("cap", {"wetter_mm": 0.2}, 4, 3, 10.0),
    ("reference", {"band": 0.3}, 4, 3, 10.0),
]


def by_milp(columns: Array, problem: Problem) -> tuple[float, float]:
    """The least norm found, and the gap. A binary for each place opens its controls' bounds."""
    assert problem.sites
    (most, places), count, goal = problem.sites, len(columns), problem.goal
    rows, start = goal.matrix @ columns.T, goal.matrix @ problem.nominal
    each = sparse.identity(count, format="csr")
    opened = -problem.space.upper * sparse.identity(places.max() + 1, format="csr")[places]
    binary = np.append(np.zeros(2 * count), np.ones(opened.shape[1]))
    stated = sparse.bmat([[rows, -rows, None], [each, each, opened]], format="csr")
    lower = np.append(goal.lower - start, np.full(count, -np.inf))
    upper = np.append(goal.upper - start, np.zeros(count))
    found = optimize.milp(
        1 - binary,
        constraints=[(stated, lower, upper), (binary[None], 0, most)],
        integrality=binary,
        bounds=(0, np.where(binary, 1, np.inf)),
        options={"node_limit": NODES, "mip_rel_gap": 1e-6},
    )
    if found.x is None:
        return np.inf if found.status == INFEASIBLE else np.nan, np.nan
    return found.fun, found.mip_gap


def measure(label: str, columns: Array, problem: Problem, peer: bool) -> None:
    ours, found = timed(Sensitivity.of(columns).solve, problem, clock=time.process_time)
    least = "impossible" if found.conflict else f"{found.norm:.6g}"
    cells = [label, f"{ours:.2f} s", least, f"{found.gap:.1%}"]
    if peer:
        theirs, (norm, gap) = timed(by_milp, columns, problem, clock=time.process_time)
        cells += [f"{theirs:.1f} s", f"{theirs / ours:.0f}×", f"{norm:.6g}", f"{gap:.1%}"]
    row(*cells)


def main(path: Path) -> None:
    jacobian = wx.open_jacobian(path)
    columns = jacobian.matrix.T
    print(stack())
    table("Problem", "CPU", "Norm", "Gap", "HiGHS", "Ratio", "Its norm", "Its gap")
    for norm, (goal, keys, together, most, bound) in product(("l2", "l1"), CASES):
        sites = Sites(most, np.arange(len(columns)) % (len(columns) // together))
        problem = problem_for(goal, norm, jacobian.nominal, len(columns), **keys)
        problem = replace(problem, space=Space(-bound, bound), sites=sites)
        label = f"{norm}, {goal} {keys}, {most} of {sites.places.max() + 1}, ±{bound:g}"
        measure(label, columns, problem, peer=norm == "l1")
    columns = np.vstack(list(matrices.slabs(10**5, 100, matrices.own_share())))
    for norm in ("l2", "l1"):
        problem = problem_for("cap", norm, matrices.nominal(100), len(columns), sites=3)
        measure(f"{norm}, cap, 3 of 100,000 made up", columns, problem, peer=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jacobian", type=Path)
    with threadpool_limits(1):
        main(parser.parse_args().jacobian)
