"""Small models with members, and whole campaigns on them without leaving this process."""

import hashlib
import math
from contextlib import nullcontext
from dataclasses import replace
from typing import ClassVar

import numpy as np

from hpc_wxctl import report
from hpc_wxctl.case.case import Case
from hpc_wxctl.core.errors import RunFailed
from hpc_wxctl.history.index import History
from hpc_wxctl.models import open_model
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.ranks import ALONE
from hpc_wxctl.store.state import read_state
from hpc_wxctl.study import opening, stages

SHAPE = (3, 8, 1)
Z, Y, _ = np.indices(SHAPE).reshape(3, -1, 1)
PLACES = np.arange(6)
SLOPES = np.exp(-((Z - 1) ** 2 + (Y - 4) ** 2) / 8) * np.cos(0.9 * Y + PLACES * (1 + Z + Y % 3) / 5)
NOMINAL = 8 * np.exp(-((PLACES - 2.4) ** 2) / 6)


class Shower:
    coordinates: ClassVar = {"z": [200, 600, 1000], "y": 500.0 * np.arange(8), "x": [0]}

    def initial_state(self):
        return {"THETA": np.full(SHAPE, 300.0), "QV": np.full(SHAPE, 0.01)}

    def run(self, state):
        lift = (state["THETA"] - 300).ravel() @ SLOPES
        return NOMINAL + lift + 0.05 * lift**2

    def adjoint(self, state, weights):
        lift = (state["THETA"] - 300).ravel() @ SLOPES
        return {"THETA": (SLOPES @ (weights * (1 + 0.1 * lift))).reshape(SHAPE)}


class Ensemble(Shower):
    """Three members to plan with, and two more whose noise a test may change."""

    held_out = (1, 0.1)  # their seed and spread

    def members(self):
        seed, spread = self.held_out
        planned = np.random.default_rng(0).normal(0, 0.1, (3, *SHAPE))
        others = np.random.default_rng(seed).normal(0, spread, (2, *SHAPE))
        return [self.initial_state() | {"THETA": 300 + each} for each in (*planned, *others)]


class Chaos(Shower):
    """Any change at all gives other rain, from the same distribution."""

    def run(self, state):
        seed = int(hashlib.sha256(state["THETA"].tobytes()).hexdigest(), 16)
        return NOMINAL * np.random.default_rng(seed).lognormal(0, 0.15, 6)


class Study:
    """`made` lists the model's runs as it took them, and those for which `fails` holds fail."""

    def __init__(self, folder, monkeypatch):
        self.out, self.made, self.fails = folder / "out", [], lambda run: False
        self._monkeypatch, self.width = monkeypatch, 1
        monkeypatch.setattr(opening, "described", lambda model, *_: nullcontext(open_model(model)))
        monkeypatch.setattr(opening, "Farm", lambda _, model, *__, **___: _Farm(self, model))
        monkeypatch.setattr(report, "write_report", lambda out: out)

    @property
    def history(self):
        return History(self.out / "runs", read_only=True)

    def case(self, model="Shower", problem=(), **tables):
        return Case.model_validate(
            {
                "model": {
                    "kind": "python",
                    "object": model if ":" in model else f"ensembles:{model}",
                },
                "controls": [{"variable": "THETA", "step": 0.05}],
                "problems": [{"name": "cap", "cap": 0.9, **dict(problem)}],
            }
            | tables
        )

    def run(self, *args, stage="run", **tables):
        """The first problem's evidence on the held-out members."""
        stages.carry_out(stage, self.case(*args, **tables), self.out, Leader(), math.inf)
        return self.answer.held_out

    @property
    def answer(self):
        return read_state(self.out / "state.nc").answers[0]


class _Farm:
    def __init__(self, study, settings):
        self.study, self.model, self.width = study, open_model(settings), study.width

    def run(self, job, tasks, label, earlier=0):
        failures = {}
        with job.attend(ALONE):
            for place, task in enumerate(tasks):
                runs = job.runs(task)
                self.study.made += runs
                if any(map(self.study.fails, runs)):
                    failures[place] = job.fail(task, RunFailed("the sky fell"), True)
                elif (done := job.finish(task, list(map(self._result, runs)))) is not None:
                    job.collect(task, done)
        return failures

    def _result(self, run):
        model = self.model.member(run.member) if run.member else self.model
        return model.run([replace(run, member=None)], None)[0]

    def warn_of_idle_nodes(self):
        pass

    def expect(self, outputs, seconds):
        pass

    def close(self):
        pass
