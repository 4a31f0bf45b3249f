"""A script: members and sites give the same answers on all ranks together as on each alone."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from hpc_wxctl.parallel.launch import join_world
from hpc_wxctl.solve import sites
from hpc_wxctl.solve.matrix import Matrix
from hpc_wxctl.solve.problem import Norm, Problem, Rows, Sites, Space
from hpc_wxctl.solve.solver import solve

ranks, random = join_world(), np.random.default_rng(0)
jacobian, nominal = random.standard_normal((60, 12)), random.uniform(1, 3, 12)
sides = np.full(12, -np.inf), np.full(12, 2.0)
goal = Rows(sparse.identity(12, format="csr"), *sides, "abcdefghijkl", np.arange(12) // 3, 0.4)
few, sites.CANDIDATES = Sites(2, np.arange(60) % 20), 12
variants = [{}, {"sites": few}, {"sites": few, "budget": 0.2}, {"space": Space(-0.005, 0.005)}]
problems = [Problem(nominal, goal, Norm(p), **keys) for p, keys in product((1, 2), variants)]
for problem in [*problems, replace(problems[0], norm=Norm(np.inf))]:
    alone = solve(Matrix.of(jacobian), problem)
    shared = solve(Matrix.of(jacobian[ranks.share(60)], ranks), problem)
    assert (shared.status, shared.note) == (alone.status, alone.note)
    assert np.allclose(shared.perturbation, alone.perturbation[ranks.share(60)], atol=1e-5)
    if ranks.rank == 0:
        print(shared.status)
