"""`max_runs`: how many runs are spent, how many are left, and what they are kept for."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence

from hpc_wxctl.case.case import Case
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.case.search import fewest_runs
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.wording import counted
from hpc_wxctl.history.index import Entry, History, Use
from hpc_wxctl.problem.question import most_trials

UNLIMITED = 2**62  # the runs of a case that has no search
TRIALS_PER_ROOT = 2.0  # times √max_runs, kept for a problem: a better Jacobian needs few more
MEMBERS_TRIALS = 9  # kept for a plan on members, where one trial takes many runs
TRIALS_SHARE = 0.75  # of the runs, at most, for all problems; what they leave goes to measuring
STORM_SHARE = 0.1  # of a search's runs, at most, go to pictures that it was not asked for
SPARE_RUNS = 4  # beyond the fewest that give an answer, for one that is to hold on members
FEWEST_ROUNDS = 12  # that a search keeps to learn from, however many ranks it has


class Budget:
    """Counts the runs of a history that serve the case as it now stands."""

    def __init__(
        self, history: History, limit: int, serves: Callable[[Use], bool] = lambda use: True
    ) -> None:
        """Search and refinement may spend up to `limit` runs in all."""
        self.limit, self.serves, self._history = limit, serves, history
        self.promised: dict[int, int] = {}  # runs asked for or owed, by each proposer in a `Loop`
        self._counted: dict[str, Entry] = {}
        self._news = 0

    @property
    def counted(self) -> dict[str, Entry]:
        """The runs that have ended. One whose use is not known counts too."""
        for entry in self._history.touched[self._news :]:
            if entry.has_ended and (not entry.uses or any(map(self.serves, entry.uses))):
                self._counted[entry.key] = entry
            else:
                self._counted.pop(entry.key, None)
        self._news = len(self._history.touched)
        return self._counted

    @property
    def spent(self) -> int:
        return len(self.counted)

    @property
    def left(self) -> int:
        return self.limit - self.spent - sum(self.promised.values())

    def spent_by(self, keys: Sequence[str]) -> list[int]:
        """How many runs had been spent by the time that each of these was asked for."""
        firsts = sorted(entry.uses[0].order if entry.uses else 0 for entry in self.counted.values())
        return [bisect_right(firsts, self._history[key].uses[0].order) for key in keys]


def search_limit(case: Case, held_out: int) -> int:
    """What search and refinement may spend, once the runs that follow them are set aside."""
    if not case.search:
        return UNLIMITED
    return case.search.max_runs - case.final_runs(held_out) - kept_for_storm(case, held_out)


def kept_for_storm(case: Case, held_out: int) -> int:
    """The runs that record the storm, if a search can spare them."""
    if not case.search or case.storm is not None:
        return 0
    runs = 1 + len(case.problems)
    return runs * (runs <= STORM_SHARE * (case.search.max_runs - case.final_runs(held_out)))


def first_trials(problems: Sequence[ProblemSettings], members: int) -> int:
    """The runs that try each problem's answer once, on its members and the unperturbed state."""
    return sum(1 + members * bool(each.tables) for each in problems)


def kept_for_trials(problems: Sequence[ProblemSettings], members: int, limit: int) -> int:
    """The runs that a search leaves for refinement, before it knows how many that will take."""
    wanted = sum(
        1 + members * min(most_trials(each), MEMBERS_TRIALS)
        if members and each.tables
        else min(most_trials(each), round(TRIALS_PER_ROOT * math.sqrt(limit)))
        for each in problems
    )
    share = int(TRIALS_SHARE * (limit - members))
    return max(min(wanted, share), first_trials(problems, members))


def widest_round(limit: int) -> int:
    """The most runs that a search makes at once to keep ranks busy."""
    return math.ceil(limit / FEWEST_ROUNDS) - 1


def require_room(case: Case, planned: int, held_out: int, spent: int = 0, owed: int = 0) -> None:
    """Refuse a `max_runs` that has no room for a search, a first plan on members, and the checks.

    A campaign that has begun has `spent` some runs, and needs `owed` more for its first trials.
    """
    if not case.search or not (planned or held_out or case.variants):
        return
    most, final = case.search.max_runs, case.final_runs(held_out)
    needed, needs = spent + owed, [f"{spent} runs are spent"]
    if not spent:
        needed = fewest_runs(case.controls, 0) + planned + first_trials(case.problems, planned)
        needed += SPARE_RUNS * bool(planned or held_out)
        needs = [f"planning takes at least {needed} runs"]
    if owed:
        needs.append(f"a first trial on {counted(planned, 'member')} takes {owed} more")
    checks = {"held-out member": held_out, "variant": len(case.variants)}
    if on := " and ".join(counted(count, noun) for noun, count in checks.items() if count):
        longer = ", with the longer ones" if case.until else ""
        needs.append(f"the check on {on} takes {counted(final, 'run')}{longer}")
    if needed + final > most:
        advice = f"{needed + final}"
        if not spent:
            advice = f"{max(needed, most) + final} to plan with {max(needed, most)} runs"
        raise InputError(
            f"[search] max_runs = {most} is too few: {', and '.join(needs)}. Raise it to {advice}, "
            f"or take fewer {'members' if planned or held_out else 'variants'}"
        )
