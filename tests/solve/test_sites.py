"""At most N sites, against CVXPY on every choice of them."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from solve.ensembles import draw_ensemble
from solve.test_against_cvxpy import GOALS, MATRICES, draw

import hpc_wxctl as wx
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.solve import sites as choosing
from hpc_wxctl.solve import small
from hpc_wxctl.solve.problem import Sites


def exhaustive(drawn, sites, budget=None):
    """The least violation of any choice of sites, and the least norm of those that have none."""
    size, violations, constraints = drawn.stated()
    [x], slack = size.variables(), cp.Variable(nonneg=True)
    closed = cp.Parameter(len(sites.places))
    constraints += [cp.multiply(closed, x) == 0, *(each <= slack for each in violations)]
    constraints += [] if budget is None else [size <= budget]
    nearest = cp.Problem(cp.Minimize(slack), constraints)
    smallest = cp.Problem(cp.Minimize(size), [*constraints, slack == 0])
    accuracy, scores = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}, []
    for chosen in combinations(np.unique(sites.places), sites.most):
        closed.value = 1.0 * ~np.isin(sites.places, chosen)
        least = nearest.solve(cp.CLARABEL, **accuracy)
        scores.append((least, 0) if least > 1e-7 else (0, smallest.solve(cp.CLARABEL, **accuracy)))
    return min(scores)


def drawn_case(seed):
    """Of 6 places. A third have members, and a third a budget."""
    random = np.random.default_rng(seed)
    space = random.choice(["free", "weighted", "box", "one sign", "off zero"])
    case = seed, ["l1", "l2"][seed % 2], GOALS[seed // 2 % 8], space, random.choice(MATRICES)
    drawn = draw(*case) if seed % 3 else draw_ensemble(*case, random.choice([0, 0.5, 1]), count=3)
    places = random.permutation(len(drawn.jacobian)) % 6
    places[np.clip(0 * places, drawn.space.lower, drawn.space.upper) != 0] = 0
    budget = random.uniform(0.5, 5) if random.random() < 1 / 3 else None
    return drawn, Sites(int(random.integers(1, 4)), places), budget


@pytest.mark.parametrize("seed", range(12))
def test_the_sites_are_those_of_an_exhaustive_search(seed):
    drawn, sites, budget = drawn_case(seed)
    problem = replace(drawn.problem(budget=budget), sites=sites)
    solution = Sensitivity.of(drawn.jacobian).solve(problem)
    violation, norm = exhaustive(drawn, sites, budget)
    assert len(np.unique(sites.places[solution.perturbation != 0])) <= sites.most
    possible = violation < np.inf and (budget or not violation)
    assert solution.status == ("optimal" if possible else "infeasible")
    if violation < np.inf:
        drawn.assert_attains(solution, violation * (1 + 1e-6) + 1e-6 * bool(violation))
    if not violation:
        assert solution.norm == pytest.approx(norm, rel=1e-6, abs=1e-9)


def fitting(count, seed=0):
    """Four outputs are to be matched by four of many controls, and every choice has one answer."""
    random = np.random.default_rng(seed)
    matrix, rain = random.standard_normal((4, count)), random.uniform(1, 2, 4)
    choices = np.array(list(combinations(range(count), 4)))
    wanted = np.broadcast_to(-0.1 * rain[:, None], (len(choices), 4, 1))
    answers = np.linalg.solve(matrix[:, choices].swapaxes(0, 1), wanted)
    return wx.Jacobian.from_arrays(matrix, rain), np.linalg.norm(answers, axis=(1, 2)).min()


@pytest.mark.both_installs
def test_the_best_of_27_405_choices_is_proved_by_trying_few(monkeypatch):
    jacobian, least = fitting(30)
    tries, tried = [], small.Small.tried
    monkeypatch.setattr(small.Small, "tried", lambda *args: tries.append(1) or tried(*args))
    answer = jacobian.solve(reference=0.9, sites=4)
    assert answer.norm == pytest.approx(least, rel=1e-9)
    assert "no other choice of 4 sites among 30 does better" in answer.summary["sites_proof"]
    assert len(tries) < 300


@pytest.mark.parametrize("short_of", [{"WORK": 1500}, {"CANDIDATES": 8}], ids=str)
def test_a_search_that_is_cut_short_has_a_true_gap_and_repeats(monkeypatch, short_of):
    monkeypatch.setattr(choosing, *next(iter(short_of.items())))
    jacobian, least = fitting(30)
    answer, again = (jacobian.solve(reference=0.9, sites=4) for _ in range(2))
    gap, note = answer.summary["duality_gap"], answer.summary["sites_proof"]
    assert 0 < answer.norm * (1 - gap) < least <= answer.norm * (1 + 1e-9)
    assert f"saves more than {np.ceil(1000 * gap) / 10:g}% of the norm" in note
    assert ("8 most promising does better" in note) == ("CANDIDATES" in short_of)
    assert np.array_equal(answer.controls, again.controls)


def test_too_few_sites_are_called_impossible_only_if_that_is_proved(monkeypatch):
    jacobian, _ = fitting(9)
    assert "no choice of 2 sites can meet" in repr(jacobian.solve(reference=0.9, sites=2))
    monkeypatch.setattr(choosing, "WORK", 0)
    assert "One may exist" in repr(jacobian.solve(reference=0.9, sites=2))


def test_a_conflict_names_the_controls_as_the_user_numbers_them():
    jacobian = wx.Jacobian.from_arrays([[1.0, 2, 4, 3]], [10.0])
    answer = jacobian.solve(cap=0.1, sites=2, lower=-1)
    assert "within the bounds of controls 2 and 3" in repr(answer)
    assert answer.nearest.controls == pytest.approx([0, 0, -1, -1], abs=1e-5)


def test_the_trade_off_moves_to_a_weaker_site_once_the_strongest_is_at_its_bound():
    jacobian = wx.Jacobian.from_arrays([[4.0, 2, 1]], [8.0])
    curve = jacobian.trade_off(cap=0.0, sites=1, lower=[-1, -3, -9], points=5)
    assert curve.norm.values == pytest.approx([0, 0.5, 1, 3, 8])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sites": 1, "lower": 0.1}, "the bounds force a change at 3"),
        ({"sites": 201}, "must be 1 to 200"),
        ({"sites": 1, "norm": "linf"}, "sites needs norm"),
        ({"across": "mean"}, r"across needs \[members\]"),
        ({"times": [600]}, "has 600 among its times"),
    ],
    ids=str,
)
def test_what_cannot_be_done_on_a_jacobian_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        wx.Jacobian.from_arrays([[4.0, 2, 1]], [8.0]).solve(cap=0.5, **keys)


@pytest.mark.parallel
def test_members_and_sites_give_the_same_on_two_ranks(python):
    done = python(Path(__file__).with_name("on_ranks.py"), ranks=2)
    assert done.stdout.split() == 2 * (3 * ["optimal"] + ["infeasible"]) + ["optimal"]
