"""The one driver of the runs that searches and refinements ask for.

Methods and refinement only propose runs (`search.py`). This is where those runs are entered in the
history, counted and given to the farm. `carry_out` in `study/stages.py` alternates `measure` and
`refine`. "One loop" in `docs/architecture.md` says how to add a method.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.runs import MAIN
from hpc_wxctl.history.budget import Budget, first_trials, kept_for_trials, widest_round
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise import adjoint, boxes, ensemble, guided
from hpc_wxctl.optimise.answers import Best, stored_best
from hpc_wxctl.optimise.guide import Guide
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.refinement import Refinement
from hpc_wxctl.optimise.search import Proposals, Search
from hpc_wxctl.optimise.sensitivity import LinearAnswer
from hpc_wxctl.problem.question import Question, most_trials
from hpc_wxctl.store.campaign import Records

T = TypeVar("T")

METHODS: dict[str, Callable[[Search], Proposals[Linearisation]]] = {
    "boxes": boxes.search,
    "ensemble": ensemble.search,
    "adjoint": adjoint.search,
    "guided": guided.search,
}
GUIDE_RUNS = 200  # of a box search on a guide that has no adjoint, whose runs are cheap


@dataclass(frozen=True, eq=False)
class Loop:
    """A search with the means to make its runs and to keep its answers."""

    search: Search
    runners: Mapping[str, Runner]  # by model: the case's own, and any guide
    records: Records

    def with_guide(self, guide: Guide, runner: Runner, nominal: Array) -> Loop:
        """A guide is searched like a model, for the same change of its own nominal outputs."""
        own = replace(
            self.search,
            questions=[_moved(each, nominal) for each in self.search.questions],
            history=runner.history,
            budget=Budget(runner.history, GUIDE_RUNS, lambda use: use.purpose != "guided"),
            failures=runner.failures,
            model=runner.model,
            label=guide.model.label,
            has_adjoint=guide.model.has_adjoint,
            members=guide.members,
        )
        return Loop(
            replace(self.search, guide=own), {**self.runners, runner.model: runner}, self.records
        )

    def measure(
        self, method: str, purposes: Sequence[str], kept: int | None = None
    ) -> Linearisation:
        """Estimate the Jacobian with all runs but those `kept` for trials."""
        search, problems = self.search, [each.settings for each in self.search.questions]
        if kept is None:
            members = max(len(each.members) for each in search.questions)
            kept = kept_for_trials(problems, members, search.budget.limit)
            fewest = 2 * len(search.controls.groups) * search.cost
            fewest = len(problems) if search.guide else fewest  # its first trials may be enough
            kept = max(min(kept, search.budget.left - fewest), first_trials(problems, members))
        if search.guide:
            self._resume(search.guide, ("boxes", "adjoint"))
        self._resume(search, purposes)
        [found] = self._drive([METHODS[method](replace(search, kept=kept))])
        return found

    def refine(self, linearisation: Linearisation, answers: Sequence[LinearAnswer]) -> None:
        """Run every linear answer and refine all side by side, so that they share each batch."""
        search, going = self.search, []
        for question, linear in zip(search.questions, answers, strict=True):
            best = stored_best(question, search.history, self.records)
            if best and best.stands(question, linearisation, search.budget.limit):
                continue
            # A rough estimate may find impossible what a guide's answer has nearly done.
            guided = search.history.used_for("trial", problem=question.key, guide="answer")
            possible = linear.solution.status == "optimal" or (guided and not question.members)
            if possible or _may_be_possible(question, linearisation):
                self._resume(search, ("adjoint", "trial", "planning"), problem=question.key)
                refinement = Refinement(search, question, linearisation, linear)
                keep = partial(_store, question, self.records)
                going.append(refinement.proposals(keep))
        self._drive(going)

    def kept_for_next_pass(self, linearisation: Linearisation) -> int | None:
        """The runs to keep for a further pass's trials: two more than this pass's took.

        None says to stop, since too few would be left to measure, or `max_trials` is set.
        """
        search, label = self.search, {"linearisation": linearisation.key}
        uses = (search.history.used_for(purpose, **label) for purpose in ("trial", "planning"))
        kept = 2 + sum(map(len, uses))
        members = max(len(each.members) for each in search.questions)
        kept = max(kept, first_trials([each.settings for each in search.questions], members))
        least = max(widest_round(search.budget.limit) + 1, search.cost)
        enough = search.budget.left - kept >= least
        capped = any(each.settings.max_trials for each in search.questions)  # in all passes
        return kept if enough and not capped else None

    def _drive(self, proposers: Sequence[Proposals[T]]) -> list[T]:
        """Take a batch from each in turn, and make all those runs together, until all are done."""
        promised, results = self.search.budget.promised, dict[int, T]()
        while going := [n for n in range(len(proposers)) if n not in results]:
            keys: dict[str, list[str]] = {}
            labels, owed = {}, {}
            for n in going:
                promised.pop(n, None)
                try:
                    batch = next(proposers[n])
                except StopIteration as end:
                    results[n] = end.value
                    continue
                runner = self.runners[batch.model]
                asked = [runner.ask(r.run, r.purpose, **r.details) for r in batch.requests]
                keys.setdefault(batch.model, []).extend(asked)
                labels[batch.model], owed[n] = batch.label, batch.owed
                new = {key for key in asked if not runner.history[key].has_ended}
                promised[n] = batch.owed + len(new) * (batch.model == MAIN)
            for model, asked in keys.items():
                self.runners[model].finish(asked, labels[model])
            promised.update(owed)
        return [results[n] for n in range(len(proposers))]

    def _resume(self, search: Search, purposes: Sequence[str], **details: Any) -> None:
        """Finish what an earlier job asked for, as far as the budget still allows."""
        history = search.history
        uses = (use for purpose in purposes for use in history.used_for(purpose, **details))
        keys = dict.fromkeys(key for key, about in uses if details or "problem" not in about)
        failed = [key for key in keys if history[key].failed]
        waiting = (key for key in keys if not history[key].has_ended)
        unfinished = [*failed, *itertools.islice(waiting, max(search.budget.left, 0))]
        self.runners[search.model].finish(unfinished, "runs that were cut short")


def _moved(question: Question, nominal: Array) -> Question:
    problem = question.problem
    goal, shift = problem.goal, problem.goal.matrix @ (nominal - problem.nominal)
    goal = replace(goal, lower=goal.lower + shift, upper=goal.upper + shift)
    moved = replace(problem, nominal=nominal, goal=goal, terms=())
    return Question(question.settings, question.key, moved)


def _may_be_possible(question: Question, linearisation: Linearisation) -> bool:
    """Whether to plan although the linear problem on the members is infeasible.

    They use the unperturbed state's Jacobian, so their own runs may still meet the goal.
    """
    refined = question.members and most_trials(question.settings) > 1
    return bool(refined) and linearisation.answer(question.problem).solution.status == "optimal"


def _store(question: Question, records: Records, best: Best) -> None:
    best.store(question, records)
