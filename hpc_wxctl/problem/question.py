"""A `[[problems]]` table, posed on the case's controls and on each state that it is to hold for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.problem.goals import across, with_margin
from hpc_wxctl.problem.members import Member
from hpc_wxctl.solve.problem import Problem

MOST_TRIALS = 250  # unless `max_trials` says otherwise


@dataclass(frozen=True, eq=False)
class Question:
    """Without members, the unperturbed state is an ensemble of one."""

    settings: ProblemSettings
    key: str  # changes with what is asked, and not with its name or with `max_trials`
    problem: Problem  # on the unperturbed state
    members: tuple[Member, ...] = ()  # that are planned with
    by_member: tuple[Problem, ...] = ()  # empty until their uncontrolled runs have been made

    @property
    def states(self) -> tuple[str | None, ...]:
        """The members that a trial is run on, as a `Run` names them."""
        return tuple(member.key for member in self.members) or (None,)

    @cached_property
    def joint(self) -> Problem:
        """One problem on the outputs of all those states, which follow one another."""
        if not self.members:
            return self.problem
        names = (member.name for member in self.members)
        return across(dict(zip(names, self.by_member, strict=True)), self.settings.share)

    @cached_property
    def posed(self) -> Problem:
        """What the solver is given: that problem, with any margin that the user asks for."""
        margin = self.settings.margin
        return with_margin(self.joint, margin) if self.members and margin else self.joint


def most_trials(settings: ProblemSettings) -> int:
    """Without a tolerance, or with no goal on the rain, an answer is run once and not refined."""
    if settings.tolerance is None or not settings.tables:
        return 1
    return settings.max_trials or MOST_TRIALS
