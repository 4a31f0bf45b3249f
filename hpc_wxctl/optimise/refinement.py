"""The paper's step 3: run a problem's linear answer on the model, and correct it with more trials.

One state is an ensemble of one, so the same steps serve with and without members:

1. The *leader* is the trial of best merit, going by the surrogate for states that have not run it.
2. If some of those states may bind, they run it next. A poor trial so costs only a few runs.
3. Otherwise `steps.py` chooses a new trial from the leader. It runs first on the states that are
   likeliest to break the goal.
4. When no step promises enough, the leader is completed. The answer is the best complete trial.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from itertools import islice

import numpy as np
from scipy import sparse

from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.core.wording import counted
from hpc_wxctl.optimise.answers import Best, failed_members, noise_warning
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.margin import margin
from hpc_wxctl.optimise.search import Batch, Proposals, Request, Search
from hpc_wxctl.optimise.sensitivity import LinearAnswer
from hpc_wxctl.optimise.steps import Merit, Steps, Tangent
from hpc_wxctl.optimise.surrogate import Surrogate, X
from hpc_wxctl.optimise.trials import Trial, Trials
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.problem.question import Question, most_trials
from hpc_wxctl.solve.problem import excess

log = logging.getLogger(__name__)

LEAST_GAIN = 0.005  # of the norm, that is worth a trial once the goal is met
PATIENCE = 12  # trials in a row that gain less than that, after which more are unlikely to
FIRST_STATES = 0.25  # the share of the members that runs a trial before it is judged again
GRADIENT_SHARE = 0.2  # of the runs left, for an adjoint's gradients at one trial
NEAR = 0.3  # the miss below which the tangent is good enough to choose a margin on
RETREATS = 3  # halvings of a change from which the model fails; less would hardly meet the goal


class Refinement:
    """One problem's trials on one linearisation."""

    def __init__(
        self, search: Search, question: Question, linearisation: Linearisation, linear: LinearAnswer
    ) -> None:
        self._search, self._question, self._linear = search, question, linear
        self._first, self._linearisation = linearisation, linearisation.on_states(question.posed)
        self._trials = Trials(search, question, linearisation)
        self._tolerance, self._states = question.settings.tolerance or 0.0, len(question.states)
        self._most = most_trials(question.settings)
        asked = search.history.used_for(self._trials.purpose, problem=question.key)
        self._margin = asked[-1][1].get("margin", 0.0) if asked else 0.0
        self._multipliers = linear.solution.multipliers  # by output
        self._remeasured: set[Trial] = set()
        self._surrogate: Surrogate | None = None
        self._limited = False  # whether it was `max_runs` or `max_trials` that stopped it

    def proposals(self, keep: Callable[[Best], None]) -> Proposals[None]:
        """`keep` is given the best answer whenever there is one, and last the final one."""
        self._learn(announce=False)
        if not self._trials.own:
            yield from self._run([self._trials.new(self._start())])
        while (yield from self._round()):
            if not self._question.members and (best := self._answer()):
                keep(self._best(best, finished=False))
        if (best := self._answer()) and not self._proved_impossible(best):
            last = Request(best.run, "trial", self._trials.label)  # the report's pictures need it
            yield Batch("verification", [last])
            keep(self._best(best, finished=True))

    def _round(self) -> Proposals[bool]:
        """Ask for runs of the leader or of new trials. Says whether there were any."""
        answer, left = self._answer(), self._search.budget.left - bool(self._question.members)
        if not (leader := self._leader(left if answer else self._states)):
            return (yield from self._retreat(left))
        due, binding = self._due(leader)
        better = not answer or self._rank(leader) < self._rank(answer)
        # A new trial must leave the runs that complete the leader, in case it does not overtake it.
        spare = left - better * len(due)
        room = min(spare // self._states, self._most - len(self._trials.own))
        self._limited = room < 1
        first_to_meet = self._meets(leader) and not (answer and self._meets(answer))
        if len(due) and (binding or first_to_meet or (better and self._limited)):
            return (yield from self._run([leader], min(binding, self._at_once) or len(due)))
        if not self._limited and leader.norm and self._patient():
            yield from self._remeasure(leader, int(GRADIENT_SHARE * (spare - self._states)))
            if new := self._steps(leader, room):
                return (yield from self._run(new, self._at_once))
        if len(due) and (not answer or self._merit(leader) < self._merit(answer) - LEAST_GAIN):
            return (yield from self._run([leader]))
        return False

    def _start(self) -> Spread:
        """Until they have run, the members' rows may be too rough to go far on."""
        question, posed = self._question, self._question.posed
        if question.members and self._most > 1:
            needed = self._linear.solution.norm or posed.goal.violation(posed.nominal)
            change, alone = self._first.answer(question.problem)
            if needed and alone.status == "optimal" and alone.norm > 0:
                return change
        return self._linear.change

    def _steps(self, leader: Trial, room: int) -> list[Trial]:
        """The most promising step from the leader. One state takes two, to keep two ranks busy."""
        surrogate, trials, tangent = self._surrogate, self._trials, self._tangent(leader)
        assert surrogate
        if self._states > 1 and self._question.settings.margin is None and self._miss(leader) < NEAR:
            found = margin(trials.problem, tangent, trials.feasible)
            self._margin = (self._margin + found) / 2 if self._margin else found
        steps = Steps(tangent, surrogate, trials.feasible, self._judge)
        if steps.multipliers.any():
            self._multipliers = steps.multipliers / trials.units @ trials.weights
        met = [self._merit(trial) for trial in self._alive if self._meets(trial)]
        least = min(LEAST_GAIN, max(self._tolerance, LEAST_GAIN / 5)) if met else 0.0
        count = 1 if self._states > 1 or "one" in X else min(self._search.round(2), room)
        changes = islice(steps.by_promise(min(met, default=self._merit(leader)), least), count)
        return [new for new in dict.fromkeys(map(trials.new, changes)) if new not in trials.own]

    def _tangent(self, trial: Trial) -> Tangent:
        assert self._surrogate and trial.change
        known = self._linearisation.known(self._trials.weights)
        matrix = self._surrogate.tangent(trial)
        return Tangent(trial, trial.change, self._values(trial), matrix, known)

    def _remeasure(self, leader: Trial, count: int) -> Proposals[None]:
        """With an adjoint, measure again at the leader the rows that bind there."""
        again, trials, aim = self._first.remeasure, self._trials, self._judge.aim
        if not again or self._search.budget.left <= self._states + bool(self._question.members):
            return
        latest = (
            self._values(each) for each in (leader, list(trials.own)[-1]) if each in self._alive
        )
        misses = np.max([excess(each, aim.lower, aim.upper) for each in latest], axis=0)
        multipliers = trials.weights @ self._multipliers * (leader not in self._remeasured)
        self._remeasured.add(leader)
        self._linearisation = yield from again(
            self._question, leader.run, trials.weights, misses, multipliers, max(count, 1)
        )
        self._surrogate = None
        self._learn()

    def _retreat(self, left: int) -> Proposals[bool]:
        """Half the last change, while the model has failed from every one."""
        own, free = list(self._trials.own), self._question.problem.limits is None
        if not free or len(own) >= min(self._most, 1 + RETREATS) or left < self._states:
            return False
        assert own[-1].change
        return (yield from self._run([self._trials.new(own[-1].change / 2)]))

    def _run(self, trials: list[Trial], count: int | None = None) -> Proposals[bool]:
        """Run each on so many of its states that are due, or on all."""
        details = {"margin": self._margin} if self._question.members else {}
        requests, owed = [], int(bool(self._question.members))
        for trial in trials:
            due = self._due(trial)[0] if not trial.complete else np.arange(self._states)
            requests += self._trials.requests(trial, due[:count], **details)
            owed += 0 if self._answer() else len(due[count:]) * (count is not None)
        label = "refinement" if self._trials.own else "verification"
        yield Batch(label, requests, owed=owed)
        return self._learn()

    def _learn(self, announce: bool = True) -> bool:
        """Take in the new runs, and say whether there were any."""
        trials, problem = self._trials, self._trials.problem
        changed = trials.update()
        usable = [each for each in trials.all if each.change and each.norm and each.keys]
        if not self._surrogate or trials.problem is not problem:
            matrix = self._linearisation.matrix.rows(
                sparse.diags(1 / trials.units) @ trials.weights
            )
            if usable and self._most > 1:
                self._surrogate = Surrogate(matrix, trials.problem.nominal, self._states)
        if self._surrogate:
            self._surrogate.learn([*usable, *(each for each in trials.own if each.failed)])
        for trial in changed if announce else ():
            self._announce(trial)
        return bool(changed)

    @property
    def _at_once(self) -> int:
        """The states that run a trial before it is judged again."""
        return self._search.round(max(2, math.ceil(FIRST_STATES * self._states)))

    @property
    def _judge(self) -> Merit:
        return Merit(self._trials.problem, self._tolerance, self._margin)

    @property
    def _alive(self) -> list[Trial]:
        """The trials that may still become the answer, and that steps can start from."""
        begun = (t for t in self._trials.all if t.allowed and t.change and t.keys and not t.failed)
        return [t for t in begun if t.complete or (self._surrogate and t.norm)]

    def _leader(self, runs: int) -> Trial | None:
        """The best of those that so many more runs would complete."""
        near = (trial for trial in self._alive if trial.missing.sum() <= max(runs, 0))
        return min(near, key=self._merit, default=None)

    def _answer(self) -> Trial | None:
        complete = (each for each in self._trials.all if each.allowed and each.complete)
        return min(complete, key=self._rank, default=None)

    def _due(self, trial: Trial) -> tuple[Indices, int]:
        """The states yet to run it, likeliest to bind first, and how many of them may bind."""
        surrogate, missing, aim = self._surrogate, trial.missing, self._judge.aim
        if not surrogate or self._states == 1 or trial.complete:
            return np.flatnonzero(missing), int(missing.sum())
        assert trial.change
        forecast = surrogate.foresee([trial.change], np.ones((1, 1)))
        errors = np.vstack(forecast.spreads[0][:, None, None] * surrogate.errors)
        feared = np.quantile(aim.excesses(forecast.values.T + errors), 0.93, axis=1)
        level = np.sort(
            aim.excesses(
                np.where(np.isnan(trial.values.ravel()), forecast.values[0], trial.values.ravel())
            )
        )[-math.ceil(aim.tail)]
        order = np.argsort(-feared.astype(np.float32), kind="stable")
        order = order[missing[order]]
        return order, int(np.count_nonzero(feared[order] >= min(level, 0)))

    def _values(self, trial: Trial) -> Array:
        """The rows' values in all states, as they were run or as they are foreseen."""
        known = trial.values.ravel()
        if trial.complete:
            return known
        assert self._surrogate
        return np.where(np.isnan(known), self._surrogate.at(trial).values[0], known)

    def _miss(self, trial: Trial) -> float:
        return self._judge.miss(self._values(trial))

    def _meets(self, trial: Trial) -> bool:
        return self._miss(trial) <= self._tolerance

    def _merit(self, trial: Trial) -> float:
        return float(self._judge(trial.norm, self._values(trial)))

    def _rank(self, trial: Trial) -> tuple[float, float]:
        """The best answer has the best merit within the tolerance, or else the least miss."""
        return max(self._miss(trial), self._tolerance), self._merit(trial)

    def _patient(self) -> bool:
        """Whether the latest trials have clearly gained on all before them."""
        own = [trial for trial in self._trials.own if trial in self._alive]
        if len(self._trials.own) <= PATIENCE or not own:
            return True
        latest = list(self._trials.own)[-PATIENCE:]
        before = min((self._rank(t) for t in own if t not in latest), default=(np.inf, np.inf))
        miss, merit = min(map(self._rank, own))
        return miss < 0.95 * before[0] or merit < before[1] - 2 * LEAST_GAIN

    def _proved_impossible(self, best: Trial) -> bool:
        """A goal that is impossible on the Jacobian stays so if every run bore the Jacobian out."""
        if self._linear.solution.status == "optimal" or self._meets(best):
            return False
        return not self._surrogate or self._surrogate.largest_defect <= self._tolerance

    def _announce(self, trial: Trial) -> None:
        own, members = list(self._trials.own), counted(self._states, "member")
        if trial not in own:
            return
        if trial.failed:
            result = f"but {'a member' if self._question.members else 'the model'} kept failing"
        elif trial.complete:
            result = f"miss {self._true_miss(trial):.3f}" + f" on {members}" * (self._states > 1)
        else:
            result = f"run on {len(trial.keys)} of {members} so far"
            result = (
                f"expected miss {self._miss(trial):.3f}, {result}"
                if trial in self._alive
                else result
            )
        name, number = self._question.settings.name, own.index(trial) + 1
        log.info("trial %d of %s: norm %.4g, %s", number, name, trial.norm, result)

    def _true_miss(self, trial: Trial) -> float:
        """As it is reported: of the goal without any margin, with one unit for all members."""
        return self._question.joint.miss(self._trials.outputs(trial))

    def _best(self, best: Trial, finished: bool) -> Best:
        question, trials, budget = self._question, self._trials, self._search.budget
        listed = [each for each in {**trials.own, best: ""} if each.complete]
        spent = budget.spent_by([trials.own.get(each) or each.keys[0] for each in listed])
        limits = (self._most, budget.limit) if self._limited else (math.inf, math.inf)
        outputs, joint = trials.outputs(best), question.joint
        change = best.change or trials.nearest(best)
        kept = self._tolerance - trials.problem.goal.risk(
            trials.problem.goal.excesses(best.values.ravel())
        )
        return Best(
            run=best.run.key,
            norm=best.norm,
            predicted=joint.nominal + self._first.on_states(joint).matrix.times(change),
            trials=np.array(
                [(n, t.norm, self._true_miss(t)) for n, t in zip(spent, listed, strict=True)]
            ),
            notes=self._notes(best) if finished else None,
            linearisation=self._first.key,
            limits=limits if finished else (0, 0),
            outputs=outputs if question.members else None,
            margin=(question.settings.margin or float(np.clip(kept, 0, self._margin)))
            if question.members
            else None,
        )

    def _notes(self, best: Trial) -> list[str]:
        question, own, notes = self._question, self._trials.own, []
        if (self._most > 1 and not self._meets(best)) or (
            question.settings.tolerance is not None and not self._meets(best)
        ):
            spent = "max_trials" if len(own) >= self._most else "max_runs"
            why = "further runs were not expected to improve the answer"
            why = f"{spent} allows no more" if self._limited else why
            notes.append(f"Refinement stopped after {counted(len(own), 'trial')}, because {why}.")
        if failed := failed_members(self._search.history, question, self._first.key):
            notes.append(f"Some other trials were dropped, since {', '.join(failed)} kept failing.")
        first = next(iter(own))
        if not question.members and first.complete and (notes or self._most == 1):
            notes += noise_warning(
                question.problem, self._first, self._linear.solution, self._trials.outputs(first)
            )
        return notes
