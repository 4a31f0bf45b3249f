import os
import re
from collections import Counter
from contextlib import closing, nullcontext
from pathlib import Path

import numpy as np
import pytest

from hpc_wxctl.case.farm import FarmSettings
from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm import process
from hpc_wxctl.farm.farm import Farm, described
from hpc_wxctl.farm.worker import Setup
from hpc_wxctl.models.user_class import MODULE
from hpc_wxctl.parallel.leader import Leader

MODEL = """
import multiprocessing, os, pathlib, subprocess, tempfile, time
import numpy as np

def square(value):
    return value**2, __file__

class Model:
    def __init__(self):
        self.note = pathlib.Path(tempfile.gettempdir(), "note")
        self.note.write_text("1")

    def initial_state(self):
        return {"RHOT": np.full((1, 2, 1), float(os.getpid()))}

    def run(self, state):
        return [os.getpid(), int(self.note.read_text())]
"""


def settings_of(folder, more="", name="model.py"):
    (folder / name).write_text(MODEL + more)
    return PythonSettings(kind="python", object=f"{folder / name}:Model")


class Results(list):
    """A job whose tasks are runs."""

    def attend(self, ranks):
        return nullcontext()

    def runs(self, task):
        return [task]

    def finish(self, task, results):
        self.append(results[0])

    def fail(self, task, failure, last):
        return str(failure)


def test_a_users_code_is_described_in_a_child_that_may_start_and_end_processes(
    tmp_path, monkeypatch
):
    (tmp_path / "older").mkdir()
    (tmp_path / "older" / f"{MODULE}.py").touch()  # as another model leaves it on the path
    monkeypatch.syspath_prepend(tmp_path / "older")
    more = """
if multiprocessing.current_process().name == "MainProcess":
    for method in ("fork", "spawn"):
        with multiprocessing.get_context(method).Pool(1) as pool:  # ends its worker by SIGTERM
            assert pool.apply_async(square, [3]).get(60) == (9, __file__)
"""
    with described(settings_of(tmp_path, more, "my modèle.v2.py")) as model:
        assert model.field("RHOT").values.max() != os.getpid()
        assert "model source my modèle.v2.py" in model.fingerprint()


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("1 / 0", r"^cannot load the model .*ZeroDivisionError.*line 18"),
        ("os.kill(os.getpid(), 11)", "killed by signal 11"),
    ],
)
def test_a_model_that_cannot_load_is_bad_input(tmp_path, more, cause):
    scratch = tmp_path / "scratch"
    settings, farm = settings_of(tmp_path, more), FarmSettings(scratch=scratch)
    with pytest.raises(InputError, match=cause), described(settings, farm):
        pass
    assert not list(scratch.iterdir())


def test_a_model_that_hangs_while_it_loads_fails_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "LOADING_SECONDS", 0)
    settings, rules = settings_of(tmp_path, "time.sleep(600)"), FarmSettings(timeout=0.3, retries=0)
    with closing(Farm(Leader(), settings, rules, owner=str(tmp_path))) as farm:
        failures = farm.run(Results(), [Run()], "test")
    assert failures == {0: "the model hung: it had not loaded after 0.3 s"}


def test_opening_and_closing_one_farm_leaves_anothers_process_and_files(tmp_path):
    def open_farm():
        return closing(Farm(Leader(), settings_of(tmp_path), FarmSettings(), owner=str(tmp_path)))

    results = Results()
    with open_farm() as first:
        first.run(results, [Run()], "before")
        with open_farm() as second:
            second.run(results, [Run()], "other")
        first.run(results, [Run()], "after")
    before, other, after = (list(result.outputs) for result in results)
    assert before == after != other


@pytest.mark.both_installs
def test_the_manuals_jax_model_gives_the_gradient_of_finite_differences(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "python-model.md").read_text("utf-8")
    (tmp_path / "drift.py").write_text(re.search(r"# drift\.py\n(.*?)```", manual, re.DOTALL)[1])
    settings = PythonSettings(kind="python", object=f"{tmp_path}/drift.py:Drift")
    random = np.random.default_rng(0)
    weights, (point, direction) = random.normal(size=8), random.normal(size=(2, 3, 8, 1))

    def at(step):
        return {0.0: Increment.of({"QV": 1e-3 * point + step * direction})}

    results, runs = Results(), [Run(at(0), weights=weights, variables=("QV",))]
    with closing(Farm(Leader(), settings, FarmSettings(), owner=str(tmp_path))) as farm:
        assert farm.run(results, [*runs, Run(at(1e-7)), Run(at(-1e-7))], "test") == {}
    adjoint, above, below = results
    slope = weights @ (above.outputs - below.outputs) / 2e-7
    assert np.vdot(adjoint.gradient[0.0]["QV"], direction) == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize(
    ("runs", "seconds"),
    [
        ([Run(), Run()], 200),
        ([Run(until=10800.0)], 300),
        ([Run(until=60.0)], 100),
        ([Run(weights=np.ones(1))], 600),
    ],
)
def test_longer_and_adjoint_runs_are_allowed_more_time(runs, seconds):
    assert Setup("", None, None, timeout=100).allowance(runs, 3600) == seconds


def test_gradients_reach_the_model_together_and_plain_runs_alone(tmp_path):
    more = """
from hpc_wxctl.models.python import PythonModel
from hpc_wxctl.core.runs import Result
PythonModel.gradient_batch = 3
PythonModel.run = lambda self, runs, host: [Result(np.array([len(runs)]))] * len(runs)
"""
    results, settings = Results(), settings_of(tmp_path, more)
    with closing(
        Farm(Leader(), settings, FarmSettings(), owner=str(tmp_path), gradient_batch=3)
    ) as farm:
        farm.run(results, [Run(weights=np.ones(1))] * 5, "rows")
        farm.run(results, [Run()] * 2, "columns")
    assert [result.outputs[0] for result in results] == [3, 3, 3, 2, 2, 1, 1]


LARGE = """
class Model:
    def initial_state(self):
        return {"QV": np.ones((100, 100, 100))}

    def run(self, state):
        return (state["QV"] ** 2).sum(axis=(1, 2))

    def adjoint(self, state, weights):
        return {"QV": 2 * weights[:, None, None] * state["QV"]}
"""
GATHER_GRADIENTS = """
import contextlib, sys
import numpy as np
from hpc_wxctl.case.farm import FarmSettings
from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.farm.farm import Farm
from hpc_wxctl.core.grid import Increment
from hpc_wxctl.parallel.launch import join_world
from hpc_wxctl.parallel.leader import lead
from hpc_wxctl.core.runs import Run

class Job:
    def attend(self, ranks): return contextlib.nullcontext()
    def runs(self, task): return [task]
    def finish(self, task, results): return results[0].gradient[0.0]["QV"]
    def collect(self, task, gradient): print(task.weights[0], gradient.sum())

def study(leader):
    settings, wetter = PythonSettings(kind="python", object=sys.argv[1]), np.ones((100,) * 3)
    about = {0.0: Increment.of({"QV": wetter})}
    runs = [Run(about, weights=np.full(100, n), variables=("QV",)) for n in range(6)]
    with contextlib.closing(Farm(leader, settings, FarmSettings(), owner=sys.argv[1])) as farm:
        farm.run(Job(), runs, "rows")

lead(join_world(), study)
"""


@pytest.mark.parallel
@pytest.mark.both_installs
def test_gradients_of_a_million_cells_reach_the_leader(python, tmp_path):
    ended = python("-c", GATHER_GRADIENTS, settings_of(tmp_path, LARGE).object, ranks=2)
    assert sorted(ended.stdout.splitlines()) == [f"{n} {4e6 * n}" for n in range(6)]


TWO_FARMS = """
import contextlib, sys
from hpc_wxctl.case.farm import FarmSettings
from hpc_wxctl.case.python import PythonSettings
from hpc_wxctl.farm.farm import Farm
from hpc_wxctl.parallel.launch import join_world
from hpc_wxctl.parallel.leader import lead
from hpc_wxctl.core.runs import Run

class Job:
    def attend(self, ranks): return contextlib.nullcontext()
    def runs(self, task): return [Run()]
    def finish(self, task, results): return results[0].outputs.astype(int)
    def collect(self, task, outputs): print(task, *outputs)

def study(leader):
    def farm(model):
        settings = PythonSettings(kind="python", object=model)
        return contextlib.closing(Farm(leader, settings, FarmSettings(), owner=sys.argv[1]))

    with farm(sys.argv[1]) as model:
        with farm(sys.argv[2]) as guide:
            model.expect(2, 1), guide.expect(3, 1)
            for _ in range(2):
                model.run(Job(), ["model"] * 3, "columns"), guide.run(Job(), ["guide"] * 3, "rows")
        model.run(Job(), ["model"] * 3, "trials")

lead(join_world(), study)
"""


@pytest.mark.parallel
def test_two_models_take_turns_on_the_same_ranks_and_each_stays_loaded(python, tmp_path):
    guide = settings_of(tmp_path, "Model.run = lambda self, state: [os.getpid(), 7, 7]", "guide.py")
    ended = python("-c", TWO_FARMS, settings_of(tmp_path).object, guide.object, ranks=2)
    runs = [line.split() for line in ended.stdout.splitlines()]
    outputs = Counter(" ".join([name, *rest]) for name, _, *rest in runs)
    assert outputs == {"model 1": 9, "guide 7 7": 6}
    assert len({process for _, process, *_ in runs}) == 4


@pytest.mark.parallel
def test_a_constructor_may_start_mpiexec_and_end_a_child_in_silence(linear_case):
    with (linear_case.folder / "model.py").open("a") as model:
        model.write(
            "def prepare(self):\n"
            "    subprocess.run(['mpiexec', '-n', '1', 'true'], check=True)\n"
            "    child = __import__('multiprocessing').Process(target=time.sleep, args=[600])\n"
            "    child.start(), time.sleep(0.1), child.terminate(), child.join()\n"
            "    assert child.exitcode == -signal.SIGTERM\n"
            "Linear.__init__ = prepare\n"
        )
    assert "SIGTERM" not in linear_case.run("jacobian", ranks=2).stderr
    np.testing.assert_allclose(linear_case.jacobian, linear_case.true_jacobian, atol=1e-10)


def test_each_run_goes_to_its_member_and_a_failing_member_spoils_no_other(tmp_path):
    more = """
    def members(self):
        return [{"RHOT": np.full((1, 2, 1), value)} for value in (1, 0, 4)]

    def run(self, state):
        with open(pathlib.Path(__file__).with_name("ledger"), "a") as ledger:
            ledger.write(f"{state['RHOT'].max():g} ")
        return [8 / float(state["RHOT"].max())]
"""
    runs = [Run(member=f"member {number}") for number in (1, 2, 3, 1, 9)]
    results, settings = Results(), settings_of(tmp_path, more)
    with closing(
        Farm(Leader(), settings, FarmSettings(retries=0), owner=str(tmp_path), batch=5)
    ) as farm:
        failures = farm.run(results, runs, "members")
    assert [result.outputs[0] for result in results] == [8, 8, 2]
    assert (tmp_path / "ledger").read_text().split() == ["1", "1", "0", "4"]
    assert list(failures) == [1, 4]
    assert "ZeroDivisionError" in failures[1] and "has no member 9" in failures[4]
