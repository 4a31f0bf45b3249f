"""A function of the change to the state, as a model with a farm and a history in memory."""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from hpc_wxctl.optimise.linearise import SEARCHES

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core.errors import RunFailed
from hpc_wxctl.core.grid import Field, Surface
from hpc_wxctl.core.runs import Result
from hpc_wxctl.history.runner import Runner
from hpc_wxctl.optimise.guide import Guide
from hpc_wxctl.optimise.trials import Trials, stored_best, verify
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.study.campaign import Budget, Question


class Records(dict):
    def put(self, key, **values):
        self[key] = {k: np.array(v) if isinstance(v, list) else v for k, v in values.items()}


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

    label = "toy"

    def __init__(self, function, shape, tables=({},), humidity=0.01, width=1, jacobian=None):
        self.function, self.shape = function, shape
        self.jacobian, self.has_adjoint = jacobian, jacobian is not None
        self.state = {"RHOT": np.full(shape, 300.0), "QV": np.broadcast_to(humidity, shape)}
        self.variables = tuple(self.state)
        self.changes = []  # of every run made
        self.batches = []
        self.controls = build([ControlSettings(**{"variable": "RHOT"} | t) for t in tables], self)
        self.runner, self.records = Runner({}, self, lambda name, why: str(why), width), Records()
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
                job.collect(task, Result(outputs))
            else:
                gradient = (self.jacobian(*change) @ run.weights).reshape(self.shape)
                job.collect(task, Result(outputs, gradient={0.0: {"RHOT": gradient}}))
        return failures

    def ask(self, **keys):
        surface, space = Surface.of_length(self.nominal.size), self.controls.space()
        settings = ProblemSettings(name="toy", **keys)
        return Question(settings, pose(settings, self.nominal, surface, space, len(self.controls)))

    def search(self, questions, max_runs, method="boxes", **guide):
        budget = Budget(max_runs, questions, self.controls, self.runner)
        return SEARCHES[method](self.controls, questions, self.runner, budget, **guide)

    def guided(self, cheap, questions, max_runs):
        """Each round's linearisation and best answers."""
        guide = Guide(None, cheap, self, self.controls, None)
        guide.runner = replace(cheap.runner, request=guide.request, response=guide.response)
        rounds = []
        while True:
            spent, found = self.spent, self.search(questions, max_runs, "guided", guide=guide)
            if rounds and self.spent == spent:
                return rounds
            rounds.append((found, self.verify(questions, found, max_runs)))

    def verify(self, questions, found, max_runs=sys.maxsize):
        trials = [
            Trials(each, found.solve(each.problem), found, self.controls, self.runner, self.records)
            for each in questions
        ]
        verify(trials, self.runner, max_runs)
        return [self._best(question) for question in questions]

    def _best(self, question):
        record = stored_best(question, self.runner, self.records)
        entry = self.runner.history[record["run"]]
        heat = entry.run.initial.added_to("RHOT", np.zeros(self.shape)).ravel()
        outputs, (_, norms, misses) = entry.result.outputs, record["trials"].T
        miss, notes = question.problem.miss(outputs), record["notes"].tolist()
        return Best(heat, outputs, record["norm"], miss, norms, misses, notes)
