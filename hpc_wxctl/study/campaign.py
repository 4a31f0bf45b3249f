"""A case with its problems posed, which takes the uncontrolled runs, and its budget."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpc_wxctl.assess.check import Assessment, uncontrolled_runs
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.core.outputs import CELLS, laid_out
from hpc_wxctl.core.runs import STORM, VARIANT, Result, Run
from hpc_wxctl.history.budget import Budget, require_room, search_limit
from hpc_wxctl.history.index import Use
from hpc_wxctl.history.runner import NOMINAL_KEY
from hpc_wxctl.models.protocol import Model
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.problem.members import HELD_OUT
from hpc_wxctl.problem.question import Question
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.store.space import space_parts
from hpc_wxctl.store.version import digest
from hpc_wxctl.study.opening import Opened, posed

log = logging.getLogger(__name__)

MET = "%s: the uncontrolled run meets %s already (a fraction of 90%% is written 0.9)"
AT_EDGE = (
    "the uncontrolled rain peaks at the edge of the map. Rain beyond it does not count, so a "
    "change may meet the goal by moving the rain there; take a wider domain or area if you can"
)
MET_UNPERTURBED = "%s: the unperturbed state meets %s already; the plan is for members that don't"


@dataclass(frozen=True, eq=False)
class Campaign(Opened):
    """All that the stages work with. Reading it makes no run."""

    nominal: Array
    surface: Surface
    bounded: Controls  # with bounds that hold in every planned member
    questions: Sequence[Question]
    budget: Budget

    def pose(self, settings: ProblemSettings, nominal: Array) -> Problem:
        """A problem for one state, given its uncontrolled outputs."""
        return posed(settings, self.bounded, self.surface, nominal, self.nominal)

    @property
    def assessment(self) -> Assessment:
        shared = self.runner, self.folder.solves, self.controls, self.members
        return Assessment(*shared, self.questions, self.pose, self.variants, self.surface)


def begin(opened: Opened) -> Campaign:
    """Make the nominal run and pose the problems, so that a bad one is refused before the cost."""
    case, members, history = opened.case, opened.members, opened.runner.history
    if NOMINAL_KEY not in history or not history[NOMINAL_KEY].done:
        require_room(case, len(members.planned), len(members.held_out))
    result = opened.runner.nominal()
    nominal, surface = result.outputs, _surface(opened.model, result)
    if _peaks_at_an_edge(surface, nominal):
        log.warning(AT_EDGE)
    questions: list[Question] = []
    limit = search_limit(case, len(members.held_out))
    budget = Budget(history, limit, partial(_serves, opened, questions))
    bounded = opened.controls.leaving(members.least)
    campaign = Campaign(
        **vars(opened),
        nominal=nominal,
        surface=surface,
        bounded=bounded,
        questions=questions,
        budget=budget,
    )
    for settings in case.problems:
        problem, planned = campaign.pose(settings, nominal), members.planned * bool(settings.tables)
        question = Question(settings, "", problem, planned)
        questions.append(replace(question, key=_key(campaign, question)))
        if problem.limits is None and not problem.goal.violation(nominal):
            log.warning(MET_UNPERTURBED if planned else MET, settings.name, settings.goal)
    opened.identities.save()
    return campaign


def _peaks_at_an_edge(surface: Surface, outputs: Array) -> bool:
    """Whether a weather model's heaviest rain is in a map's first or last row or column."""
    place = np.unravel_index(outputs[: surface.size].argmax(), surface.shape)
    return bool(surface.period and outputs[: surface.size].any()) and any(
        cells > 2 and axis not in surface.periodic and at in (0, cells - 1)
        for axis, at, cells in zip("yx", place, surface.shape, strict=True)
    )


def _surface(model: Model, nominal: Result) -> Surface:
    """Where all the outputs lie. The rain is numbered if the model does not say."""
    cells = nominal.diagnostics.get(CELLS)
    others = 0 if cells is None else int(cells @ [len(each.starts) for each in model.named])
    rain = model.surface() or Surface.of_length(nominal.outputs.size - others)
    surface = laid_out(rain, model.named, cells)
    if surface.length != nominal.outputs.size:
        raise InputError(
            f"the model gave {nominal.outputs.size - others} outputs, but their coordinates are "
            f"{rain.shape}"
        )
    return surface


def with_members(campaign: Campaign) -> Campaign:
    """Make the planned members' uncontrolled runs, and pose the problems on each."""
    runner, members = campaign.runner, campaign.members.planned
    keys = [runner.ask(Run(member=each.key), "member", member=each.key) for each in members]
    runner.finish(keys, "members")
    pairs = zip(members, keys, strict=True)
    if failed := [member.name for member, key in pairs if not runner.history[key].result]:
        raise WxctlError(
            f"the uncontrolled run of {', '.join(failed)} kept failing, and a plan must hold "
            f"for every member: {runner.last_failure}"
        )
    return replace(campaign, questions=[_on_members(campaign, each) for each in campaign.questions])


def require_runs(campaign: Campaign, to_plan: bool) -> None:
    """Refuse a `max_runs` that has no room left for the checks, or `to_plan` what is new."""
    history, members, budget = campaign.runner.history, campaign.members, campaign.budget
    planned, held_out = len(members.planned), len(members.held_out)
    provided_for = (campaign.folder.solves.get("search") or {}).get("problems", ())
    new = [
        each
        for each in campaign.questions
        if to_plan and each.members and each.key not in provided_for
        if not history.used_for("planning", problem=each.key)
    ]
    begun = {about["member"] for key, about in history.used_for("member") if history[key].has_ended}
    owed = len(new) * (1 + planned) + bool(new) * len({m.key for m in members.planned} - begun)
    standing = [(question.key, answer) for question, answer in campaign.assessment.answers()]
    if not standing:
        require_room(campaign.case, planned, held_out)
    made = sum(
        (use.details["problem"], use.details["answer"]) in standing
        if "answer" in use.details
        else use.purpose in ("longer", VARIANT)
        for entry in budget.counted.values()
        for use in entry.uses
        if budget.serves(use)
    )
    checked = made + len(uncontrolled_runs(campaign.assessment)) >= campaign.case.final_runs(
        held_out
    )
    if owed or (standing and not checked and (held_out or campaign.variants)):
        require_room(campaign.case, planned, held_out, budget.spent - made, owed)


def _on_members(campaign: Campaign, question: Question) -> Question:
    """Those whose uncontrolled runs are in the history."""
    entries = (campaign.runner.history.get(Run(member=each.key).key) for each in question.members)
    results = filter(None, (entry.result for entry in entries if entry))
    by_member = (campaign.pose(question.settings, each.outputs) for each in results)
    space = question.problem.space  # which is as long as the controls, and the same for all
    return replace(question, by_member=tuple(replace(each, space=space) for each in by_member))


def _serves(opened: Opened, questions: Sequence[Question], use: Use) -> bool:
    """Whether a run serves the case as it now stands, and so counts against `max_runs`."""
    case, members = opened.case, opened.members
    if use.purpose == VARIANT and all(use.details["variant"] != v.key for v in opened.variants):
        return False
    about_one = use.purpose == HELD_OUT or "member" in use.details
    if about_one and use.details.get("member") not in members.keys(use.purpose == HELD_OUT):
        return False
    if "problem" in use.details:
        return any(use.details["problem"] == question.key for question in questions)
    searching = case.search.purposes if case.search else ()
    return use.purpose in ("nominal", "member", case.until and "longer", VARIANT, STORM, *searching)


def _key(campaign: Campaign, question: Question) -> str:
    """The key that the folder first gave to what is asked.

    Bounds and weights are computed from the state, so they are known by what they come from.
    """
    settings, groups = question.settings, campaign.controls.groups
    shapes = [(g.bounds, g.scale, g.basis.record().get("cells")) for g in groups]
    planned = [member.key for member in campaign.members.planned]
    given = _digest(question, [shapes, settings.weights, settings.times, planned])
    exact = _digest(question, space_parts(question.problem.space))
    key = campaign.identities.key(exact, f"problem {given}")
    return _key_of_plan(campaign, question, key) if question.members else key


def _digest(question: Question, space: object) -> str:
    """Of all that is asked, where `space` stands for the bounds, weights and basis."""
    problem, settings = question.problem, question.settings
    rows = [(r.matrix, r.lower, r.upper) for r in (problem.goal, problem.limits) if r]
    norm = problem.norm.p, problem.norm.l2_share
    sites = [problem.sites.most] if problem.sites else []
    keys = [member.key for member in question.members]
    members: list[Any] = [keys, settings.share, settings.margin] if keys else []
    if keys and not problem.goal.violation(problem.nominal):
        members.append(settings.goal)  # all fractions of no rain give the same rows
    return digest(rows, norm, space, problem.budget, settings.tolerance, *sites, *members)


def _key_of_plan(campaign: Campaign, question: Question, key: str) -> str:
    """Tell apart goals that agree on the unperturbed state, but not on other members.

    `cap = 0.9` and `cap_mm = 9` may do so. They differ on made-up outputs, and the first to
    come keeps `key`. An older folder's plan keeps it if its stored miss is that of this goal.
    """
    known, made_up = campaign.identities, -math.pi * np.cumsum(np.ones_like(campaign.nominal))
    space, controls = question.problem.space, len(campaign.controls)
    goal = pose(question.settings, made_up, campaign.surface, space, controls).goal
    sides = digest(np.array([goal.lower, goal.upper], dtype=np.float32))
    plan = None if known.has(f"plan {key}") else campaign.folder.solves.get(f"answer-{key}")
    if plan and len((question := _on_members(campaign, question)).by_member) == len(
        question.members
    ):
        miss = question.joint.miss(plan["outputs"])
        if not np.isclose(plan["trials"][plan["trials"][:, 1] == plan["norm"], 2], miss).any():
            return digest(key, sides)
    return key if known.key(sides, f"plan {key}") == sides else digest(key, sides)
