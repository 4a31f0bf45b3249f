"""Refinement: run a problem's linear answer on the model, and correct it with more trials.

One state is an ensemble of one, so the same rounds serve with and without members:

1. The *favourite* is the trial of best merit so far (`standings.py`).
2. If members that have not run it may bind, they run it next, so a poor trial costs few runs.
3. Otherwise a new trial is chosen (`steps.py`). It runs first on the members that are likeliest to
   break the goal.
4. When no step promises enough, the favourite is completed. The answer is the best complete trial.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from hpc_wxctl.core.grid import Array
from hpc_wxctl.core.wording import counted
from hpc_wxctl.optimise.adjoint import remeasure
from hpc_wxctl.optimise.answers import Best, failed_members, noise_warning
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.margin import next_margin
from hpc_wxctl.optimise.search import ROUND, Batch, Proposals, Request, Search
from hpc_wxctl.optimise.sensitivity import LinearAnswer
from hpc_wxctl.optimise.standings import Standings
from hpc_wxctl.optimise.steps import Steps, single_sites
from hpc_wxctl.optimise.trials import Trial, Trials
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.problem.question import Question, most_trials
from hpc_wxctl.solve.problem import ROUND_OFF, excess
from hpc_wxctl.store.changes import values_of

log = logging.getLogger(__name__)

LEAST_GAIN = 0.005  # of the norm, that is worth a trial; down to a fifth of it for a fine tolerance
PATIENCE = 12  # trials in a row with no clear gain, after which more are unlikely to bring one
RETREATS = 3  # halvings of a change from which the model fails; less would hardly meet the goal


class Refinement:
    """One problem's trials on one linearisation."""

    def __init__(
        self, search: Search, question: Question, linearisation: Linearisation, linear: LinearAnswer
    ) -> None:
        self._search, self._question = search, question
        self._linearisation, self._linear = linearisation, linear
        self._trials = trials = Trials(search, question, linearisation)
        self._states, self._most = len(question.states), most_trials(question.settings)
        self._kept_for_report = int(bool(question.members))  # a run of the unperturbed state
        asked = search.history.used_for(trials.purpose, problem=question.key)
        margin = asked[-1][1].get("margin", 0.0) if asked else 0.0
        joint, tolerance = question.joint, question.settings.tolerance or 0.0
        tolerance = tolerance if joint.goal.violation(joint.nominal) else ROUND_OFF
        self._standings = Standings(trials, linearisation.on_states(joint), tolerance, margin)
        self._plan = self._guides("plan")
        if self._plan and search.guide:  # whose own members' gradients then serve to correct it
            self._standings.floor = trials.feasible.norm(self._plan)
            self._linearisation = replace(linearisation, remeasure=partial(remeasure, search.guide))
        self._multipliers = linear.solution.multipliers  # by output
        self._measured_at: set[Trial] = set()
        self._began_at: dict[Trial, Trial] = {}
        self._limited = False  # whether `max_runs` or `max_trials` is what stops it

    def proposals(self, keep: Callable[[Best], None]) -> Proposals[None]:
        """`keep` is given the best answer as it stands, and last the final one."""
        standings = self._standings
        standings.update()
        if not self._trials.own:
            first = self._trials.new(self._start())
            yield from self._run([first], self._at_once if standings.answer() else self._states)
        while True:
            if not self._kept_for_report and (best := standings.answer()):
                keep(self._record(best, finished=False))
            if not (yield from self._round()):
                break
        if not (best := standings.answer()):
            return
        # A goal that is impossible on the Jacobian stays so, unless the runs have shown it wrong.
        possible = self._linear.solution.status == "optimal" or standings.meets(best)
        if possible or not standings.as_foreseen():
            yield Batch("verification", [Request(best.run, "trial", self._trials.label)])
            keep(self._record(best, finished=True))

    def _round(self) -> Proposals[bool]:
        """Ask for runs of the favourite or of new trials. Says whether there were any."""
        standings, answer = self._standings, self._standings.answer()
        if not (favourite := standings.favourite(self._left if answer else self._states)):
            return (yield from self._retreat())
        due, binding = standings.due(favourite)
        # A new trial must leave the runs that complete the favourite, which it may not overtake.
        owed = len(due) * (not answer or standings.sort_key(favourite) < standings.sort_key(answer))
        self._limited = not self._room(owed)
        first_to_meet = standings.meets(favourite) and not (answer and standings.meets(answer))
        if len(due) and (binding or first_to_meet or (owed and self._limited)):
            return (yield from self._run([favourite], min(binding, self._at_once) or len(due)))
        if not self._limited and favourite.norm and self._patient():
            yield from self._measure_again(favourite, self._left - owed - self._states)
            room = self._room(owed)
            new = self._new(self._single_sites(room)) or self._new(self._steps(favourite, room))
            if new:
                self._began_at |= dict.fromkeys(new, favourite)
                return (yield from self._run(new, self._at_once))
        gain = standings.merit(answer) - standings.merit(favourite) if answer else math.inf
        worth_it = bool(len(due)) and gain > LEAST_GAIN
        return worth_it and (yield from self._run([favourite], len(due)))

    def _start(self) -> Spread:
        """What a guide has proposed, or the linear answer.

        Other plans start from the linear answer for the unperturbed state, where S holds.
        """
        question, posed = self._question, self._question.posed
        if self._plan:
            return self._plan
        first = len(self._search.history.used_for("trial", problem=question.key)) == 1
        if first and not question.members and self._most > 1:
            return self._guides("answer") or self._linear.change
        if question.members and self._most > 1:
            needed = self._linear.solution.norm or posed.goal.violation(posed.nominal)
            change, alone = self._linearisation.answer(question.problem)
            if needed and alone.status == "optimal" and alone.norm > 0:
                return change
        return self._linear.change

    def _guides(self, kind: str) -> Spread | None:
        """The change that a guide proposed, unless it failed or the guide was given up."""
        search, controls = self._search, self._linearisation.controls
        for key, _ in search.history.used_for("trial", problem=self._question.key, guide=kind):
            if (
                (run := search.history[key].run)
                and search.history[key].done
                and controls is search.controls
            ):
                return values_of(run, controls, self._linearisation.matrix.owners)
        return None

    def _single_sites(self, room: int) -> list[Spread]:
        """Once, if the linear answer did not do as foreseen. On members it would cost too much."""
        trials, linearisation = self._trials, self._linearisation
        first = len(trials.own) == self._states == 1 and not linearisation.remeasure
        if not first or self._standings.as_foreseen():
            return []
        return single_sites(linearisation.matrix, trials.feasible, self._linear, room // 2)

    def _steps(self, favourite: Trial, room: int) -> list[Spread]:
        """The most promising step. One state takes several, if ranks are idle or runs are many."""
        standings, trials, found = self._standings, self._trials, list[tuple[float, Spread]]()
        count = min(self._search.round(1 + (room > ROUND)) if self._states == 1 else 1, room)
        for centre in dict.fromkeys([favourite, standings.best_if_shortened()]):
            tangent = standings.tangent(centre)
            unsure = self._states > 1 and self._question.settings.margin is None and not self._plan
            if centre is favourite and unsure:
                standings.margin = next_margin(standings.judge, tangent, trials.feasible)
            steps = Steps(tangent, standings.surrogate, trials.feasible, standings.judge)
            if centre is favourite and steps.multipliers.any():
                self._multipliers = steps.multipliers / trials.units @ trials.weights
            found += islice(steps.by_promise(*self._to_beat(favourite)), count)
            del tangent, steps  # each holds several vectors over the controls
        return [change for _, change in sorted(found, key=lambda pair: -pair[0])[:count]]

    def _to_beat(self, favourite: Trial) -> tuple[float, float]:
        """The merit to improve on, and by how much: less, if the tolerance is nearly met."""
        standings, tolerance = self._standings, self._standings.tolerance
        if met := [standings.merit(each) for each in standings.alive if standings.meets(each)]:
            return min(met), float(np.clip(tolerance, LEAST_GAIN / 5, LEAST_GAIN))
        return standings.merit(favourite), min(standings.miss(favourite) - tolerance, LEAST_GAIN)

    def _measure_again(self, favourite: Trial, spare: int) -> Proposals[None]:
        """With an adjoint: the rows that bind at the favourite, or that the latest trial broke."""
        again, trials, standings = self._linearisation.remeasure, self._trials, self._standings
        if not again or spare < 1:
            return
        aim, latest = standings.judge.aim, {favourite, list(trials.own)[-1]} & {*standings.alive}
        misses = np.max([excess(standings.values(t), aim.lower, aim.upper) for t in latest], axis=0)
        by_output = self._multipliers / np.tile(self._search.scale**2, self._states)
        multipliers = trials.weights @ by_output * (favourite not in self._measured_at)
        self._measured_at.add(favourite)
        count = max(min(ROUND, spare // 2), 1)  # so that runs are left for further trials
        standings.measured_again(self._linearisation)  # which frees the last one's memory
        asked = self._question, favourite.run, trials.weights, misses, multipliers, count
        standings.measured_again((yield from again(*asked)))

    def _retreat(self) -> Proposals[bool]:
        """If the model has failed on every trial, try half of the last change."""
        own, free = list(self._trials.own), self._question.problem.limits is None
        if not free or len(own) > RETREATS or not self._room(0) or not own[-1].change:
            return False
        return (yield from self._run([self._trials.new(own[-1].change / 2)], self._states))

    def _patient(self) -> bool:
        """Whether the latest trials have clearly gained on all before them."""
        own, alive = list(self._trials.own), {*self._standings.alive}
        earlier, ranks = (
            own[:-PATIENCE],
            {t: self._standings.sort_key(t) for t in own if t in alive},
        )
        before = min((ranks[each] for each in earlier if each in ranks), default=None)
        if not before:
            return True
        miss, merit = min(ranks.values())
        return miss < 0.95 * before[0] or merit < before[1] - 2 * LEAST_GAIN

    def _run(self, trials: list[Trial], count: int) -> Proposals[bool]:
        """Run each on so many of the states that are due. Says whether that told anything new."""
        standings, requests, owed = self._standings, list[Request](), self._kept_for_report
        details = {"margin": standings.margin} if self._question.members else {}
        for trial in trials:
            due = np.arange(self._states) if trial.complete else standings.due(trial)[0]
            requests += self._trials.requests(trial, due[:count], **details)
            owed += 0 if standings.answer() else len(due[count:])
        yield Batch("refinement" if self._trials.own else "verification", requests, owed=owed)
        changed = standings.update()
        for number, trial in enumerate(self._trials.own, start=1):
            if trial in changed:
                about = number, self._question.settings.name, trial.norm, self._result(trial)
                log.info("trial %d of %s: norm %.4g, %s", *about)
        return bool(changed)

    def _new(self, changes: Iterable[Spread]) -> list[Trial]:
        trials = dict.fromkeys(map(self._trials.new, changes))
        return [trial for trial in trials if trial not in self._trials.own]

    @property
    def _left(self) -> int:
        return self._search.budget.left - self._kept_for_report

    def _room(self, owed: int) -> int:
        """How many more trials the limits allow."""
        return max(min((self._left - owed) // self._states, self._most - len(self._trials.own)), 0)

    @property
    def _at_once(self) -> int:
        """How many states run a trial before it is judged again. A few show up a poor one."""
        return self._search.round(max(2, math.isqrt(self._states)))

    def _result(self, trial: Trial) -> str:
        members = counted(self._states, "member")
        if trial.failed:
            return f"but {'a member' if self._question.members else 'the model'} kept failing"
        if trial.complete:
            return f"miss {trial.miss:.3f}" + f" on {members}" * bool(self._question.members)
        foreseen = trial in self._standings.alive
        expected = f"expected miss {self._standings.miss(trial):.3f}, " if foreseen else ""
        return f"{expected}run on {len(trial.keys)} of {members} so far"

    def _record(self, best: Trial, finished: bool) -> Best:
        question, trials, standings = self._question, self._trials, self._standings
        budget = self._search.budget
        listed = {trial: key for trial, key in trials.own.items() if trial.complete}
        listed.setdefault(best, best.keys[0])
        rows = zip(budget.spent_by(list(listed.values())), listed, strict=True)
        limits = (self._most, budget.limit) if self._limited else (math.inf, math.inf)
        goal = trials.problem.goal
        kept = -goal.risk(goal.excesses(best.values.ravel()))
        margin = question.settings.margin or float(np.clip(kept, 0, standings.margin))
        return Best(
            run=best.run.key,
            norm=best.norm,
            predicted=self._predicted(best),
            trials=np.array([(spent, trial.norm, trial.miss) for spent, trial in rows]),
            notes=self._notes(best) if finished else None,
            linearisation=self._linearisation.key,
            limits=limits if finished else (0, 0),
            outputs=trials.outputs(best) if question.members else None,
            margin=margin if question.members else None,
        )

    def _predicted(self, trial: Trial) -> Array:
        """On the Jacobian, from the outputs of the trial that led when this one was chosen."""
        joint, start = self._question.joint, self._began_at.get(trial)
        change, outputs = trial.change or self._trials.nearest(trial), joint.nominal
        if start and start.change and start.complete:
            change, outputs = change - start.change, self._trials.outputs(start)
        return outputs + self._linearisation.on_states(joint).matrix.times(change)

    def _notes(self, best: Trial) -> list[str]:
        question, own, notes = self._question, list(self._trials.own), []
        refined = question.settings.tolerance is not None
        if refined and not self._standings.meets(best):
            why = "further runs were not expected to improve the answer"
            if self._limited:
                why = f"{'max_trials' if len(own) >= self._most else 'max_runs'} allows no more"
            notes.append(f"Refinement stopped after {counted(len(own), 'trial')}, because {why}.")
        if not question.members and own[0].complete and (notes or not refined):
            linear, outputs = self._linear.solution, self._trials.outputs(own[0])
            notes += noise_warning(question.problem, self._linearisation, linear, outputs)
        if failed := failed_members(self._search.history, question, self._linearisation.key):
            notes.append(f"Some other trials were dropped, since {', '.join(failed)} kept failing.")
        return notes
