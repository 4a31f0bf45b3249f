"""A function of the change to the state, as a model with a farm of its own in this process."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.case.search import SearchSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core.errors import RunFailed
from hpc_wxctl.core.grid import Field, Surface
from hpc_wxctl.core.runs import MAIN, Result
from hpc_wxctl.history.budget import UNLIMITED, Budget
from hpc_wxctl.history.index import History
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise.answers import stored_best
from hpc_wxctl.optimise.guide import GUIDE, Guide
from hpc_wxctl.optimise.linearisation import Linearisation
from hpc_wxctl.optimise.loop import Loop
from hpc_wxctl.optimise.search import Search
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import Held, Spread
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.problem.members import Members
from hpc_wxctl.problem.question import Question
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.version import digest
from hpc_wxctl.study.opening import OwnTranslation


def columns(found):
    """A linearisation's matrix, as (controls, outputs)."""
    return found.matrix.times(Spread.of(Leader(), np.eye(len(found.controls)))).T


class Best(NamedTuple):
    heat: np.ndarray
    outputs: np.ndarray
    norm: float
    miss: float
    norms: np.ndarray  # of every trial
    misses: np.ndarray
    notes: list


class Toy:
    """`jacobian`, a function like `function` that returns (heat, outputs), gives it an adjoint."""

    label, named = "toy", ()

    def __init__(self, function, shape, tables=({},), humidity=0.01, width=1, jacobian=None):
        self.function, self.shape = function, shape
        self.jacobian, self.has_adjoint = jacobian, jacobian is not None
        self.state = {"RHOT": np.full(shape, 300.0), "QV": np.broadcast_to(humidity, shape)}
        self.variables = tuple(self.state)
        self.changes = []  # of every run made
        self.batches = []
        self.controls = build([ControlSettings(**{"variable": "RHOT"} | t) for t in tables], self)
        self.width, self._scratch = width, tempfile.TemporaryDirectory()
        self.folder, self._members = Folder(Path(self._scratch.name)), Members(None, self)
        self.history = History(self.folder.runs)
        translation = Held.everywhere(Leader(), OwnTranslation(self.controls, self._members))
        self.runner = Runner(self.history, self, translation, self.folder)
        self.nominal = self.runner.nominal().outputs

    def field(self, name):
        points = map(np.arange, self.shape)
        return Field(name, self.state[name], *points, length_units="1", non_negative=name == "QV")

    def surface(self):
        return None

    def check(self, run):
        """A toy takes any run."""

    @property
    def spent(self):
        return len(self.changes)

    def expect(self, outputs, seconds):
        """A toy never hangs."""

    def run(self, job, tasks, label, earlier):
        self.batches += [len(tasks)] if tasks else []
        failures = {}
        for place, task in enumerate(tasks):
            [run] = job.runs(task)
            change = [
                run.initial.added_to(name, np.zeros(self.shape)).ravel() for name in self.state
            ]
            outputs = self.function(*change)
            self.changes.append(change)
            if outputs is None:
                failures[place] = job.fail(task, RunFailed("no outputs"), True)
            elif run.weights is None:
                job.collect(task, job.finish(task, [Result(outputs)]))
            else:
                gradient = (self.jacobian(*change) @ run.weights).reshape(self.shape)
                result = Result(outputs, gradient={0.0: {"RHOT": gradient}})
                job.collect(task, job.finish(task, [result]))
        return failures

    def ask(self, **keys):
        surface, space = Surface.of_length(self.nominal.size), self.controls.space()
        settings = ProblemSettings(name="toy", **keys)
        problem = pose(settings, self.nominal, surface, space, len(self.controls))
        limits = problem.limits and (problem.limits.matrix, problem.limits.lower)
        asked = problem.goal.matrix, problem.goal.lower, problem.goal.upper, limits, space.lower
        key = digest(asked, problem.norm, problem.budget, settings.tolerance, settings.sites)
        return Question(settings, key, problem)

    def given(self, matrix):
        return Linearisation(self.controls, Sensitivity.of(matrix), "key", "a given matrix")

    def loop(self, questions, max_runs=UNLIMITED, cheap=None):
        budget, failures = Budget(self.history, max_runs), self.runner.failures
        surface = Surface.of_length(self.nominal.size)
        search = Search(self.controls, questions, self.history, budget, surface, Leader(), failures)
        loop = Loop(replace(search, width=self.width), {MAIN: self.runner}, self.folder.solves)
        if not cheap:
            return loop
        guide = Guide(None, cheap, self, self.controls, self._members)
        translation = Held.everywhere(Leader(), guide.translation)
        history = History(self.folder.runs / f"guide-{id(cheap)}")
        runner = Runner(history, cheap, translation, self.folder, GUIDE)
        return loop.with_guide(guide, runner, runner.nominal().outputs)

    def search(self, questions, max_runs, method="boxes", cheap=None, kept=None):
        purposes = SearchSettings(max_runs=8, method=method).purposes
        return self.loop(questions, max_runs, cheap).measure(method, purposes, kept)

    def passes(self, questions, max_runs, method, cheap=None):
        """The linearisation and the best answers of each pass, as `wxctl run` makes them."""
        passes, kept = [], None
        while True:
            spent, found = self.spent, self.search(questions, max_runs, method, cheap, kept)
            if passes and self.spent == spent:
                return passes
            passes.append((found, self.verify(questions, found, max_runs)))
            if (kept := self.loop(questions, max_runs).kept_for_next_pass(found)) is None:
                return passes

    def guided(self, cheap, questions, max_runs):
        return self.passes(questions, max_runs, "guided", cheap)

    def verify(self, questions, found, max_runs=UNLIMITED):
        answers = [found.answer(each.problem) for each in questions]
        self.loop(questions, max_runs).refine(found, answers)
        return [self._best(question) for question in questions]

    def _best(self, question):
        best = stored_best(question, self.history, self.folder.solves)
        entry = self.history[best.run]
        heat = entry.run.initial.added_to("RHOT", np.zeros(self.shape)).ravel()
        outputs, (_, norms, misses) = entry.result.outputs, best.trials.T
        miss = question.problem.miss(outputs)
        return Best(heat, outputs, best.norm, miss, norms, misses, best.notes)
