import os
import subprocess
import sys

import pytest
from pydantic import ValidationError

from hpc_wxctl.case.farm import ProgramSettings
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.farm import placement
from hpc_wxctl.farm.launcher import Launcher

linux = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs CPU affinity")


def printed(folder, command, defaults=None, **keys):
    Launcher(ProgramSettings(**keys), folder).launch(
        command, folder, folder / "log", defaults or {}
    )
    return (folder / "log").read_text()


def variables(folder, **keys):
    return dict(line.partition("=")[::2] for line in printed(folder, ["env"], **keys).splitlines())


def stand_in(folder, name):
    """A launcher of that name, which starts its last word once."""
    (folder / name).write_text('#!/bin/bash\nexec "${@: -1}"\n')
    (folder / name).chmod(0o755)
    return str(folder / name)


def test_a_launchers_words_reach_it_as_they_are(tmp_path):
    words = ["-n={ranks}", "two words", "$HOME;`id`", "a\nb", "*", "{}"]
    log = printed(tmp_path, ["a b'$c"], ranks=2, launcher=["printf", "<%s>", *words])
    assert log == "".join(f"<{word}>" for word in ("-n=2", *words[1:], "a b'$c"))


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
        ProgramSettings(launcher=launcher)


def test_a_missing_launcher_is_refused_before_any_run(tmp_path):
    with pytest.raises(InputError, match="the launcher no-such-mpiexec is not on PATH"):
        Launcher(ProgramSettings(launcher=["no-such-mpiexec"]), tmp_path)


@pytest.mark.parametrize(("script", "cause"), [("exit 3", "status 3"), ("kill -9 $$", "signal 9")])
def test_a_programs_end_is_named(tmp_path, script, cause):
    with pytest.raises(RunFailed, match=cause):
        printed(tmp_path, ["sh", "-c", script])


def test_a_lone_run_knows_nothing_of_the_job_and_users_overrule_defaults(tmp_path, monkeypatch):
    for name in ("PMIX_RANK", "SLURM_JOBID", "SECOND"):
        monkeypatch.setenv(name, "7")
    seen = variables(tmp_path, defaults={"FIRST": "1", "SECOND": "2"})
    assert not {"PMIX_RANK", "SLURM_JOBID"} & set(seen)
    assert (seen["FIRST"], seen["SECOND"]) == ("1", "7")


@pytest.mark.parametrize(
    ("launcher", "kept"), [("mpiexec", set()), ("srun", {"SLURM_JOB_ID", "PBS_NODEFILE"})]
)
def test_only_mpiexec_is_kept_from_seeing_the_allocation(tmp_path, monkeypatch, launcher, kept):
    job = {"SLURM_JOB_ID": "7", "SLURM_NTASKS_PER_NODE": "4", "PBS_NODEFILE": "nodes"}
    for name, value in job.items():
        monkeypatch.setenv(name, value)
    assert set(job) & set(variables(tmp_path, launcher=[stand_in(tmp_path, launcher)])) == kept


@pytest.mark.parallel
@pytest.mark.both_installs
def test_mpiexec_starts_a_run_on_this_node_though_slurm_tells_it_to_use_srun(tmp_path, monkeypatch):
    (tmp_path / "srun").write_text("#!/bin/sh\necho srun was called; exit 1\n")
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for name in ("HYDRA_BOOTSTRAP", "I_MPI_HYDRA_BOOTSTRAP"):
        monkeypatch.setenv(name, "slurm")
    seen = printed(
        tmp_path, ["sh", "-c", "echo here$HYDRA_BOOTSTRAP$I_MPI_HYDRA_BOOTSTRAP"], ranks=2
    )
    assert seen.split() == ["here", "here"]


def test_a_launcher_is_told_the_nodes_of_a_run_that_spans_them(tmp_path):
    script = 'echo "$1" "$2"; cat "$3"'
    program = ProgramSettings(
        ranks=3, launcher=["sh", "-c", script, "sh", "{nodes}", "{hosts}", "{hostfile}"]
    )
    Launcher(program, tmp_path, ("a", "a", "b")).launch(["model"], tmp_path, tmp_path / "log", {})
    assert (tmp_path / "log").read_text() == "2 a,b\na\na\nb\n"


def test_srun_leaves_the_cores_of_a_run_that_spans_nodes_to_slurm(tmp_path, monkeypatch):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    program = ProgramSettings(ranks=2, launcher="srun")
    Launcher(program, tmp_path, ("a", "b")).launch(["model"], tmp_path, tmp_path / "log", {})
    assert "--nodelist=a,b --ntasks=2 --kill-on-bad-exit env " in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    ("node", "saved", "task"), [("a", "", "1"), ("b", "1 40000001", "40000001"), ("b", "", None)]
)
def test_a_run_spans_nodes_through_pbs_only_as_a_task_that_pbs_started(
    tmp_path, monkeypatch, node, saved, task
):
    (tmp_path / "pbs_tmrsh").touch(0o755)
    (tmp_path / "nodes").write_text("a\nb\nc\n")
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr("socket.gethostname", lambda: node)
    job = {"PBS_NODEFILE": f"{tmp_path}/nodes", "PBS_TASKNUM": "1", "WXCTL_PBS_TASK": saved}
    launcher = Launcher(ProgramSettings(ranks=2), tmp_path, (node, "c"))
    seen = launcher.environment(job | {"TMPDIR": str(tmp_path)}, (node, "c"))
    through_pbs = os.access(seen.get("HYDRA_LAUNCHER_EXEC", ""), os.X_OK)
    assert (seen["PBS_TASKNUM"] if through_pbs else None) == task


def test_a_launcher_that_cannot_be_told_the_nodes_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"must span a, b, so model\.launcher needs \{hosts\}"):
        Launcher(ProgramSettings(ranks=2, launcher=["env"]), tmp_path, ("a", "b"))


@linux
def test_runs_at_the_same_time_take_separate_cores(tmp_path, monkeypatch):
    for cpu in range(8):
        (tmp_path / f"cpu{cpu}" / "topology").mkdir(parents=True)
        (tmp_path / f"cpu{cpu}/topology/thread_siblings_list").write_text(
            f"{cpu % 4},{cpu % 4 + 4}"
        )
    monkeypatch.setattr(placement, "_CPUS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)))
    own = placement.own_cpus
    with own(2) as first, own(2) as second, own(2) as third:
        assert (first, second, third) == ([0, 1, 4, 5], [2, 3, 6, 7], list(range(8)))
    with own(2) as again:
        assert again == first


@linux
@pytest.mark.parametrize(
    ("launchers_job", "escapes"), [(None, True), ("7", True), ("", False), ("8", False)]
)
def test_a_run_escapes_a_binding_to_one_core_but_not_its_job(launchers_job, escapes):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two CPUs")
    program = (
        "import os; from hpc_wxctl.farm.placement import own_cpus\n"
        "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        "with own_cpus(2) as cpus: print(len(cpus))"
    )
    own_job = "" if launchers_job is None else "SLURM_JOB_ID=7"
    launcher = ["sh", "-c", f'{own_job} "$@"; true', "sh", sys.executable, "-c", program]
    env = os.environ | ({"SLURM_JOB_ID": launchers_job} if launchers_job else {})
    assert (int(subprocess.check_output(launcher, env=env)) >= 2) == escapes
