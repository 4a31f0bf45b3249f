"""What is wrong with a problem, in words: before it is solved, and if it proves impossible."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpc_wxctl.core import limits
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.parallel.ranks import ALONE, Ranks
from hpc_wxctl.solve.petsc import why_no_petsc
from hpc_wxctl.solve.problem import Norm, Problem, Rows, Sites, Space, excess
from hpc_wxctl.solve.program import Candidate
from hpc_wxctl.solve.shares import sites_used

NAMED = 6
DIGITS = 6
INVOLVED = 1e-5  # of the largest multiplier, for a row or bound to be named in a conflict


def check(problem: Problem, controls: int, outputs: int, nominal_known: bool = True) -> None:
    """Refuse a problem that is wrong or too large, before runs are spent on its Jacobian.

    The rows expected to bind are the equalities and those that the nominal breaks, or every band
    if the nominal is made up. No more need bind than there are controls.
    """
    check_solvable(problem, controls, outputs)
    goal = problem.goal
    if nominal_known:
        expected = excess(goal.matrix @ problem.nominal, goal.lower, goal.upper) > 0
    else:
        expected = np.isfinite(goal.lower) & np.isfinite(goal.upper)
    inequalities = int(np.sum(expected & (goal.lower < goal.upper)))
    check_size(problem, min(_equalities(problem) + inequalities, controls))


def check_solvable(problem: Problem, controls: int, outputs: int, ranks: Ranks = ALONE) -> None:
    """Refuse, by name and on all ranks, whatever would otherwise be misread or ignored."""
    holders = ranks if problem.shared else ALONE
    own = range(controls)[holders.share(controls)]
    with ranks.together():
        _check_share(problem, own, outputs)
        check_size(problem, min(_equalities(problem), controls))
    if sites := problem.sites:
        nearest_zero = np.clip(np.zeros(len(own)), problem.space.lower, problem.space.upper)
        if (forced := len(sites_used(holders, problem, nearest_zero))) > sites.most:
            raise InputError(
                f"sites is {sites.most}, but the bounds force a change at {forced:,} of them"
            )


def _check_share(problem: Problem, own: range, outputs: int) -> None:
    controls = len(own)
    if np.shape(problem.nominal) != (outputs,):
        raise InputError(
            f"the nominal outputs have shape {np.shape(problem.nominal)}, "
            f"but the Jacobian has {outputs:,} outputs"
        )
    _refuse(~np.isfinite(problem.nominal), "the nominal value of output {} is NaN or infinite")
    _check_rows(problem.goal, "the goal", outputs, "outputs")
    if problem.limits:
        _check_rows(problem.limits, "A", controls, "controls")
    norm = problem.norm
    if not norm.p >= 1 or not 0 <= norm.l2_share <= 1 or (norm.l2_share and norm.p != 1):
        raise InputError(f"{norm} is neither an ℓp norm with p ≥ 1 nor a mix of ℓ1 and ℓ2")
    if problem.budget is not None and not problem.budget >= 0:
        raise InputError(f"the budget is {problem.budget}, but must be 0 or more")
    _check_space(problem.space, own)
    if problem.sites:
        _check_sites(problem.sites, problem, controls)


def _equalities(problem: Problem) -> int:
    stated = filter(None, (problem.goal, problem.limits))
    return sum(int(np.sum(rows.lower == rows.upper)) for rows in stated)


def check_size(problem: Problem, binding: int) -> None:
    """Refuse more binding rows than the direct method takes, unless PETSc solves the problem."""
    if binding <= limits.BINDING_ROWS:
        return
    if problem.goal.tail > 1:
        remedy = "plan on fewer members"
    elif problem.norm != Norm(2.0) or problem.space.basis is not None:
        remedy = 'use norm = "l2" on cells or blocks, which PETSc solves at any size'
    elif cause := why_no_petsc():
        remedy = f"install PETSc, which solves ℓ2 problems of any size ({cause})"
    else:
        return
    raise InputError(
        f"{binding:,} constraints may bind at once, above the direct method's limit of "
        f"{limits.BINDING_ROWS:,}; coarsen the outputs, narrow the goal to a region, or {remedy}"
    )


def _check_rows(rows: Rows, label: str, length: int, of: str) -> None:
    count = len(rows.names)
    if rows.matrix.shape != (count, length) or not rows.lower.shape == rows.upper.shape == (count,):
        raise InputError(
            f"{label} has shape {rows.matrix.shape}, but needs one row for each of its "
            f"{len(rows.lower):,} bounds and one column for each of the {length:,} {of}"
        )
    members = np.zeros(count) if rows.members is None else rows.members
    if members.shape != (count,) or (np.diff(members, prepend=0) < 0).any():
        raise InputError(f"{label} needs a member for each row, in ascending order from 0")
    if not 0 <= rows.share <= 1:
        raise InputError(f"{label} is to hold for a share of {rows.share:g}, not one of 0 to 1")
    if not np.isfinite(rows.matrix.data).all():
        raise InputError(f"{label} holds NaN or infinity")
    for row in np.flatnonzero(_empty(rows.lower, rows.upper)).tolist():
        raise InputError(f"{rows.names[row]} asks for {rows.lower[row]:g} to {rows.upper[row]:g}")


def _check_space(space: Space, own: range) -> None:
    controls, first = len(own), own.start
    entries, kind = (controls, "control") if space.basis is None else (space.basis.shape[0], "cell")
    for name in ("lower", "upper", "measure", "scale"):
        shape = np.shape(getattr(space, name))
        if shape not in ((), (entries,)):
            raise InputError(f"{name} has shape {shape}, but there are {entries:,} {kind}s")
    lower, upper, measure, scale = map(
        np.atleast_1d, (space.lower, space.upper, space.measure, space.scale)
    )
    _refuse(
        _empty(lower, upper), f"the bounds of {kind} {{}} are NaN, or lower is above upper", first
    )
    for name, values in (("measure", measure), ("scale", scale)):
        _refuse(
            ~(np.isfinite(values) & (values > 0)),
            f"the {name} of {kind} {{}} is not above 0",
            first,
        )
    if space.basis is None:
        return
    if space.basis.shape[1] != controls or not np.isfinite(space.basis.data).all():
        raise InputError(f"the basis must be {controls:,} finite vectors, one for each control")
    if controls > limits.OVERLAPPING_CONTROLS:
        raise InputError(
            f"{controls:,} overlapping basis vectors are above the limit of "
            f"{limits.OVERLAPPING_CONTROLS:,}; use blocks or cells, which have none"
        )
    _refuse((lower > 0) | (upper < 0), "with a basis, the bounds of cell {} must allow no change")


def _check_sites(sites: Sites, problem: Problem, controls: int) -> None:
    space = problem.space
    if problem.norm not in (Norm(1.0), Norm(2.0)) or space.basis is not None:
        raise InputError('sites needs norm = "l1" or "l2", on cells or blocks that don\'t overlap')
    if not 1 <= sites.most <= limits.SITES:
        raise InputError(
            f"sites is {sites.most:,}, but must be 1 to {limits.SITES}; "
            'for more, use blocks, or norm = "l1" without sites'
        )
    if np.shape(sites.places) != (controls,) or sites.places.min(initial=0) < 0:
        raise InputError(f"sites needs a place for each of the {controls:,} controls")


def _empty(lower: Array, upper: Array) -> Mask:
    return ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)


def _refuse(wrong: Mask, message: str, first: int = 0) -> None:
    if wrong.any():
        raise InputError(message.format(first + wrong.argmax()))


def goal_conflict(
    ranks: Ranks, problem: Problem, proof: Candidate, slack: float, doubt: float = 0.0
) -> str:
    """What stands in the goal's way, and the nearest goal that can be met, to within `doubt`."""
    names = [*problem.goal.names, *(problem.limits.names if problem.limits else ())]
    nearest = f"The nearest goal that can be met is {rounded(slack, 1)} looser at every output"
    if 0 < len(problem.terms) <= NAMED:
        keys = (f"{key} = {rounded(now + rate * slack, rate)}" for key, now, rate in problem.terms)
        nearest += f" ({', '.join(keys)})"
    if doubt:
        nearest += f", to within {rounded(doubt, 1)}"
    return f"{_involved(ranks, problem, proof, names)}. {nearest}"


def limits_conflict(ranks: Ranks, problem: Problem, proof: Candidate) -> str:
    """Likewise where the user's own rows can't be met, whatever the goal."""
    assert problem.limits
    looser = f"{rounded(proof.slack, 1)} looser" if proof.slack else "looser"
    involved = _involved(ranks, problem, proof, problem.limits.names)
    return f"{involved}. No goal can be met until b and b_eq are {looser}"


def budget_conflict(budget: float, needed: float) -> str:
    return (
        f"the budget of {budget:g} is too small for the bounds, A and A_eq, whatever the goal. "
        f"They need {rounded(needed, 1)}"
    )


def _involved(ranks: Ranks, problem: Problem, proof: Candidate, names: Sequence[str]) -> str:
    """The rows and bounds that have multipliers in the proof, the largest rows first."""
    if not proof.slack:
        return "the constraints are too nearly dependent to be met in double precision"
    least, order = INVOLVED * proof.y.max(), np.argsort(-proof.y, kind="stable")
    rows = _listed(list(dict.fromkeys(names[row] for row in order if proof.y[row] > least)))
    mine = np.flatnonzero(proof.z > least)
    lengths, counts = np.transpose(ranks.gather((len(proof.z), len(mine))))
    if not (count := int(counts.sum())):
        return f"no perturbation meets {rows}"
    kind = ("control" if problem.space.basis is None else "cell") + "s" * (count > 1)
    named = mine[: max(NAMED - counts[: ranks.rank].sum(), 0)] + lengths[: ranks.rank].sum()
    entries = np.concatenate(ranks.gather(named))
    entries = entries if problem.numbers is None else problem.numbers[entries]
    bounds = _listed([str(entry) for entry in entries], count)
    return f"no perturbation meets {rows} within the bounds of {kind} {bounds}"


def _listed(names: Sequence[str], count: int = 0) -> str:
    more = (count or len(names)) - NAMED
    *first, last = [*names[:NAMED], f"{more:,} more"] if more > 0 else names or ["the goal"]
    return f"{', '.join(first)} and {last}" if first else last


def rounded(value: float, direction: float) -> str:
    """Rounded to the safe side, so that a user who types it in gets an answer."""
    place = 10.0 ** (math.floor(math.log10(abs(value) or 1)) + 1 - DIGITS)
    return f"{(math.ceil if direction > 0 else math.floor)(value / place) * place:.{DIGITS}g}"
