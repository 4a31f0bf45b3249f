"""Step 3 with members: run one change on those that are planned with, refine it, store the best.

Every run of theirs is in the history, so a plan goes on from wherever it was stopped, and learns
from the runs that other problems made.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Indices
from hpc_wxctl.core.runs import Run
from hpc_wxctl.core.wording import counted
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise.adjoint import Gradients, spread
from hpc_wxctl.optimise.descent import GRADIENT_SHARE, NEARLY
from hpc_wxctl.optimise.matrix import Linearisation
from hpc_wxctl.optimise.race import LEAST_GAIN, Race, Trial
from hpc_wxctl.optimise.refinement import RETREATS
from hpc_wxctl.optimise.trials import Verification, allowed, answer_key, same, tidied
from hpc_wxctl.solve.norms import size
from hpc_wxctl.solve.problem import excess
from hpc_wxctl.study.campaign import Campaign, Question, most_trials

HEAT = 0.25  # the share of the members that run a trial before it is judged again
PATIENCE = 8  # trials without a clear gain


def require_first_trials(campaign: Campaign) -> None:
    """Refuse new members or problems, if the runs that are spent leave no room to try them once."""
    runner, members, search = campaign.runner, campaign.members.planned, campaign.case.search
    provided_for = list((campaign.folder.solves.get("search") or {}).get("problems", ()))
    new = {
        each.key
        for each in campaign.questions
        if each.members and not runner.used_for("planning", problem=each.key)
    }.difference(provided_for)
    if not search or not new:
        return
    begun = {of["member"] for key, of in runner.used_for("member") if runner.history[key].attempted}
    owed = sum(each.key not in begun for each in members) + len(new) * (1 + len(members))
    if (short := runner.spent + owed - campaign.max_runs) > 0:
        raise InputError(
            f"[search] max_runs = {search.max_runs} is too few: {runner.spent} runs are spent, and "
            f"a first trial on {counted(len(members), 'member')} takes {owed} more. Raise it to "
            f"{search.max_runs + short}, or further to refine the plan"
        )


def may_prove_possible(question: Question, linearisation: Linearisation) -> bool:
    """Whether to plan for a goal that is impossible on the Jacobian, which members only share."""
    refined = question.members and question.settings.tolerance is not None
    return bool(refined) and linearisation.solve(question.problem).status == "optimal"


def failed_members(question: Question, linearisation: Linearisation, runner: Runner) -> list[str]:
    """The names of those that kept failing from this problem's trials."""
    asked = runner.used_for("planning", problem=question.key, linearisation=linearisation.key)
    entries = (runner.history[key] for key, _ in asked)
    keys = {run.member for entry in entries if entry.failed and (run := entry.run)}
    return [member.name for member in question.members if member.key in keys]


class Planning(Verification):
    """On the members, where a trial is a run of each of them, or of those that matter."""

    def begin(self, spare: int) -> None:
        question, runner = self._question, self._runner
        self._members = [member.key for member in question.members]
        self._trials: dict[str, Trial] = {}  # by the key of their run of the unperturbed state
        self._own: dict[Trial, str] = {}  # each with the latest run that this problem asked of it
        self._foreseen: dict[Trial, Array] = {}  # their outputs, before they were run
        self._linearised: set[Trial] = set()
        self._ending: tuple[Trial, tuple[float, float]] | None = None
        fixed = question.settings.margin is not None or self._tolerance is None
        rows = self._linearisation.of(question.posed)
        self._race = Race(question.posed, self._tolerance or 0.0, rows, fixed)
        runner.resume("planning", spare, "verification", **self._label)
        for _, about in runner.used_for("planning", problem=question.key):
            self._race.margin = about["margin"]
        which = {} if self._tolerance is not None else self._label
        self._take_in([key for key, _ in runner.used_for("planning", **which)])
        if not self._own and not self._race.leader(len(self._members)):
            self._enter(self._trial(self._start()), np.arange(len(self._members)))

    @property
    def owed(self) -> int:
        if self._ending:
            return 0
        leader = None if self._answer() else self._race.leader(len(self._members))
        return 1 + (int(leader.missing.sum()) if leader else 0)

    def go_on(self, count: int, spare: int, max_runs: int) -> None:
        done, self.waiting = self.waiting, []
        if self._ending:
            return self._store(*self._ending, done[0])
        for trial in self._take_in(done):
            self._announce(trial)
        left, most = spare - 1, most_trials(self._question.settings)
        count = max(count, 2, math.ceil(HEAT * len(self._members)))
        limited = self._go_on(count, left, len(self._own) < most)
        if not self.waiting and (best := self._answer()):
            if not self._race.meets(best) and self._race.insist():
                return self.go_on(count, spare, max_runs)
            self._ending = best, (most, max_runs) if limited else (math.inf, math.inf)
            self.waiting = [self._runner.ask(best.run, "trial", **self._label)]
        return None

    def _go_on(self, count: int, left: int, may_step: bool) -> bool:
        """Ask for runs of the leader or of a new trial. If none, says if a limit forbade it."""
        race, answer = self._race, self._answer()
        within = left if answer else len(self._members)
        if not (leader := race.leader(within)):
            self._retreat(left)
            return False
        due, binding = race.due(leader)
        better = not answer or race.rank(leader) < race.rank(answer)
        # A new trial must leave the runs that complete the leader, in case it does not overtake it.
        spare = left - len(self._members) - better * len(due)
        limited = spare < 0 or not may_step
        first_to_meet = race.meets(leader) and not (answer and race.meets(answer))
        if len(due) and (binding or first_to_meet or (better and limited)):
            self._enter(leader, due[: min(binding, count) or len(due)])
        elif self._tolerance is None or not leader.norm:
            return False
        elif not limited and self._patient(leader) and (trial := self._step(leader, spare)):
            self._enter(trial, race.due(trial)[0][:count])
        elif not answer or race.merit(leader) < race.merit(answer) - LEAST_GAIN:
            self._enter(leader, due)
        return limited

    def _step(self, leader: Trial, spare: int) -> Trial | None:
        self._linearise(leader, int(GRADIENT_SHARE * spare))
        if (perturbation := self._race.step(leader)) is None:
            return None
        trial = self._trial(perturbation)
        self._race.learn([trial])
        self._foreseen[trial] = self._race.expected(trial)
        return trial

    def _start(self) -> Array:
        """Until they have run, the members' rows may be too rough to go far on."""
        if self._tolerance is None:
            return self._solution.perturbation
        posed, alone = self._question.posed, self._linearisation.solve(self._question.problem)
        needed = self._solution.norm or posed.goal.violation(posed.nominal)
        useful = needed and alone.status == "optimal" and alone.norm > 0
        return (alone if useful else self._solution).perturbation

    def _patient(self, leader: Trial) -> bool:
        """Whether the latest trials have clearly gained on all before them."""
        race, earlier = self._race, list(self._own)[:-PATIENCE]
        before = min((t for t in earlier if not t.failed), key=race.merit, default=None)
        return not before or race.merit(leader) < race.merit(before) - 2 * race.clear_gain(before)

    def _retreat(self, left: int) -> None:
        """Half the last perturbation, while a member has failed from every one."""
        free = self._tolerance is not None and self._question.problem.limits is None
        if free and 0 < len(self._own) <= RETREATS and left >= len(self._members):
            half = list(self._own)[-1].perturbation / 2
            self._enter(self._trial(half), np.arange(len(self._members)))

    def _linearise(self, leader: Trial, count: int) -> None:
        """With an adjoint, measure the rows that bind at the leader, new ones first."""
        if not self._linearisation.has_adjoint or leader in self._linearised:
            return
        self._linearised.add(leader)
        gradients = Gradients(self._eligible, self._runner, members=self._members)
        aim, outputs = self._race.aim, self._race.expected(leader)
        over = excess(aim.matrix @ outputs, aim.lower, aim.upper)
        new = gradients.wanted(aim, outputs, NEARLY, count)
        again = spread(np.maximum(over + NEARLY / 2, 0) * gradients.known(aim), count - len(new))
        weights = self._question.posed.goal.matrix[np.append(new, again)].toarray()
        gradients.measure(leader.perturbation, weights, "gradients", problem=self._question.key)
        self._race.rebase(gradients.linearisation(leader.perturbation))

    def _answer(self) -> Trial | None:
        whole = (t for t in self._trials.values() if t.allowed and not t.missing.any())
        return min(whole, key=self._race.rank, default=None)

    def _enter(self, trial: Trial, members: Indices) -> None:
        details = self._label | {"margin": self._race.margin}
        runs = (replace(trial.run, member=self._members[n]) for n in members)
        self.waiting = [self._runner.ask(run, "planning", **details) for run in runs]

    def _trial(self, perturbation: Array) -> Trial:
        return self._trial_of(self._linearisation.controls.run(tidied(perturbation)))

    def _trial_of(self, run: Run) -> Trial:
        if run.key not in self._trials:
            problem, entries = self._question.problem, self._eligible.nearest(run)
            self._trials[run.key] = Trial(
                run,
                self._linearisation.controls.nearest(run),
                size(problem.norm, problem.space, entries),
                np.full((len(self._members), len(problem.nominal)), np.nan),
                allowed=allowed(problem, entries),
            )
        return self._trials[run.key]

    def _announce(self, trial: Trial) -> None:
        joint, members = self._question.joint, counted(len(self._members), "member")
        assert joint
        if trial.failed:
            result = "but a member kept failing"
        elif not trial.missing.any():
            result = f"miss {joint.miss(trial.outputs.ravel()):.3f} on {members}"
        else:
            result = f"run on {np.count_nonzero(~trial.missing)} of {members} so far"
            if self._can_make(trial):
                result = f"expected miss {joint.miss(self._race.expected(trial)):.3f}, {result}"
        self._log_trial(list(self._own).index(trial) + 1, trial.norm, result)

    def _take_in(self, keys: list[str]) -> list[Trial]:
        """The trials that these runs belong to. The race learns only from those it can make.

        Another problem's trial of no change teaches nothing, and would lead by its norm.
        """
        changed: dict[Trial, None] = {}
        for key in dict.fromkeys(keys):
            entry = self._runner.history[key]
            if not entry.attempted or not (run := entry.run) or run.member not in self._members:
                continue
            own = any(self._label.items() <= use.details.items() for use in entry.uses)
            if not own and not run.increments:
                continue
            trial = self._trial_of(replace(run, member=None))
            if entry.result:
                trial.outputs[self._members.index(run.member)] = entry.result.outputs
            trial.failed |= not entry.result
            if own:
                self._own[trial], trial.allowed = key, True
                self._made.append(key)
            changed[trial] = None
        self._race.learn([trial for trial in changed if self._can_make(trial)])
        return list(changed)

    def _can_make(self, trial: Trial) -> bool:
        made = self._linearisation.controls.run(trial.perturbation)
        return same(self._eligible.nearest(trial.run), self._eligible.nearest(made))

    def _store(self, best: Trial, limits: tuple[float, float], key: str) -> None:
        """An impossible goal stays so, unless the members have shown the Jacobian to be wrong."""
        race, joint, tolerance = self._race, self._question.joint, self._tolerance
        assert joint
        met = tolerance is None or race.meets(best)
        if self._solution.status == "infeasible" and not met and race.as_foreseen():
            return
        own = {t: self._runner.spent_by(key) for t, key in self._own.items()}
        listed = [t for t in {**own, best: 0} if not t.missing.any()]
        spent = "max_trials" if len(own) >= limits[0] else "max_runs"
        why = "more promised no gain" if math.isinf(limits[0]) else f"{spent} allows no more"
        notes = [] if met else [f"Refinement stopped after {counted(len(own), 'trial')}: {why}."]
        if failed := failed_members(self._question, self._linearisation, self._runner):
            notes.append(f"Some other trials were dropped, since {', '.join(failed)} kept failing.")
        linear = joint.nominal + self._linearisation.of(joint).matrix.times(best.perturbation)
        self._records.put(
            answer_key(self._question),
            run=key,
            norm=best.norm,
            predicted=self._foreseen.get(best, linear),
            outputs=best.outputs.ravel(),
            margin=self._question.settings.margin or race.margin_of(best),
            trials=[
                (own.get(t, self._runner.spent), t.norm, joint.miss(t.outputs.ravel()))
                for t in listed
            ],
            notes=np.array(notes, dtype=str),
            linearisation=self._linearisation.key,
            limits=np.array(limits, dtype=float),
        )
