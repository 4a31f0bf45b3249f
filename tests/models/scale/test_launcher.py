import os
import subprocess
import sys

import numpy as np
import pytest
from pydantic import ValidationError
from running import outputs_of

from hpc_wxctl.case.scale import ScaleSettings
from hpc_wxctl.errors import RunFailed
from hpc_wxctl.farm import cores
from hpc_wxctl.farm.launcher import Launcher
from hpc_wxctl.grid import NOMINAL, Increment

linux = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs CPU affinity")


def printed(case, **keys):
    with pytest.raises(RunFailed) as failure:
        outputs_of(case.model(**keys), [NOMINAL], case.scratch)
    return failure.value.log


def test_a_run_of_several_ranks_gets_tiles_of_its_own(synthetic):
    case = synthetic(2, 2)
    model = case.model(ranks=3, launcher=["env", "RANKS={ranks}"])
    (rainfall,) = outputs_of(model, [Increment.of({"RHOT": np.ones((3, 8, 6))})], case.scratch)
    np.testing.assert_allclose(rainfall, case.rainfall().ravel() + 3 * 600**2 / 2)
    assert str(model.tiling) == "3 × 1"


def test_a_launchers_words_reach_it_as_they_are(synthetic):
    case = synthetic(1, 1, folder="a b'$c\nd")
    words = ["-n={ranks}", "two words", "$HOME;`id`", "a\nb", "*", "{}"]
    log = printed(case, ranks=2, launcher=["printf", "<%s>", *words])
    assert log == "".join(f"<{word}>" for word in ("-n=2", *words[1:], case.executable, "run.conf"))


@pytest.mark.parametrize(
    ("launcher", "cause"),
    [
        ("mpiexec -n 2", "a list of words"),
        ([], "a list of words"),
        (["env", "a\0b"], "a list of words"),
        (["env", "{rank}"], "{rank} is not one of"),
    ],
)
def test_a_launcher_that_is_not_a_command_is_refused(launcher, cause):
    with pytest.raises(ValidationError, match=cause):
        ScaleSettings(executable="scale-rm", config="run.conf", launcher=launcher)


def test_a_bare_name_is_found_on_path(synthetic, monkeypatch):
    case = synthetic(1, 1)
    monkeypatch.setenv("PATH", str(case.executable.parent))
    assert case.model(executable="scale-rm").settings.executable == case.executable


def test_a_lone_run_is_tuned_and_knows_nothing_of_the_job(synthetic, monkeypatch):
    case = synthetic(1, 1)
    case.script("env")
    for name in ("PMIX_RANK", "SLURM_JOBID", "MALLOC_TOP_PAD_"):
        monkeypatch.setenv(name, "7")
    names = dict(line.partition("=")[::2] for line in printed(case).splitlines())
    assert names["GFORTRAN_UNBUFFERED_PRECONNECTED"] == "y"
    assert not {"PMIX_RANK", "SLURM_JOBID"} & set(names)
    assert (names["MALLOC_TRIM_THRESHOLD_"], names["MALLOC_TOP_PAD_"]) == ("1073741824", "7")


def test_only_mpiexec_is_kept_from_seeing_the_allocation(synthetic):
    job = {"SLURM_JOB_ID": "7", "SLURM_NTASKS_PER_NODE": "4", "PBS_NODEFILE": "nodes"}
    case = synthetic(1, 1)
    seen = {}
    for name in ("mpiexec", "srun"):
        launcher = case.scratch / name
        launcher.symlink_to(case.executable)
        seen[name] = set(job) & set(
            Launcher(case.model(launcher=[str(launcher)]).settings, None).environment(job)
        )
    assert seen == {"mpiexec": set(), "srun": {"SLURM_JOB_ID", "PBS_NODEFILE"}}


@linux
def test_runs_at_the_same_time_take_separate_cores(tmp_path, monkeypatch):
    for cpu in range(8):
        (tmp_path / f"cpu{cpu}" / "topology").mkdir(parents=True)
        (tmp_path / f"cpu{cpu}/topology/thread_siblings_list").write_text(
            f"{cpu % 4},{cpu % 4 + 4}"
        )
    monkeypatch.setattr(cores, "_CPUS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)))
    with cores.own_cpus(2) as first, cores.own_cpus(2) as second, cores.own_cpus(2) as third:
        assert (first, second, third) == ([0, 1, 4, 5], [2, 3, 6, 7], list(range(8)))
    with cores.own_cpus(2) as again:
        assert again == first


@linux
def test_a_run_escapes_a_binding_to_one_core():
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two CPUs")
    program = (
        "import os; from hpc_wxctl.farm.cores import own_cpus\n"
        "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        "with own_cpus(2) as cpus: print(len(cpus))"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) >= 2
