import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from hpc_wxctl.cli import main
from hpc_wxctl.cluster.jobscript import Request, is_open_mpi, script, slurm_node_size
from hpc_wxctl.core.errors import InputError

SCHEDULERS = ("slurm", "pbs", "torque")
HOSTILE = "a b'\"$HOME `touch x` $(touch x)\\\n#PBS -q no\r\n#SBATCH -p no 雨 ‘\udcff"
EXAMPLE = Request("slurm", Path("case.toml"), Path("out"), 128, 6 * 3600, cores_per_node=64)
EXAMPLES = {
    "slurm.sh": EXAMPLE,
    "slurm-4-ranks-a-run.sh": replace(EXAMPLE, runs=32, cores_per_run=4, launcher=["srun"]),
    "pbs-pro.sh": replace(EXAMPLE, scheduler="pbs"),
    "torque.sh": replace(EXAMPLE, scheduler="torque"),
    "pjsub.sh": Request("pjsub", Path("case.toml"), Path("out"), 24, 6 * 3600, 4, 48, bulk=True),
}
# Stand-ins for wxctl, mpiexec and the scheduler, which runs each submitted script at once.
STAND_INS = {
    "wxctl": """
        [[ $1 == run ]] && SETTING=$WXCTL_NO_MPI exec mpiexec alone "$@"
        [[ -e $HERE/jobs ]] && echo "kept: $(cat "$HERE/kept")"
    """,
    "mpiexec": """
        printf '%s\\0' "$@" "$SETTING" >"$HERE/words"
        [[ $3 == -machinefile ]] && cp "$4" "$HERE/hosts"
        echo >>"$HERE/jobs"
        read -r status gain < <(sed -n "$(wc -l <"$HERE/jobs")p" "$HERE/fates")
        echo $(($(cat "$HERE/kept") + gain)) >"$HERE/kept"
        ((status == 143)) && kill "$PPID" && exit 75
        exit "$status"
    """,
    "qsub": '[[ $REFUSE ]] && exit 1; bash "${@: -1}"; echo $? >>"$HERE/ends"',
    "sbatch": """
        [[ $REFUSE ]] && exit 1
        env "${1#--export=ALL,}" bash "${@: -1}"; echo $? >>"$HERE/ends"
    """,
    "pjsub": """
        echo "$3" >>"$HERE/steps"
        [[ $3 =~ sd=ec!=([0-9]+):all ]] && [[ $(cat "$HERE/ec") != "${BASH_REMATCH[1]}" ]] && exit
        bash "$4"
        echo $? >"$HERE/ec"
        echo "[INFO] PJM 0000 pjsub Job 64856_0 submitted."
    """,
}


def submit(folder, request, fates, *words, **variables):
    """Run jobs that end with these (status, runs finished). Returns the last status, and jobs."""
    for name, body in STAND_INS.items():
        (folder / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / name).chmod(0o755)
    (folder / "fates").write_text("".join(f"{status} {gain}\n" for status, gain in fates))
    (folder / "kept").write_text("0")
    (folder / "job.sh").write_bytes(os.fsencode(script(request)))
    env = {"PATH": f"{folder}:{os.defpath}", "HERE": str(folder), "PBS_NODEFILE": "nodes"}
    command = ["/bin/bash", folder / "job.sh", *words]
    ended = subprocess.run(command, env=env | variables, cwd=folder, timeout=60)
    ends = (folder / "ends").read_text().split() if (folder / "ends").exists() else []
    return int(ends[0]) if ends else ended.returncode, len((folder / "jobs").read_text())


def directives(request):
    return re.findall(r"^#(?:SBATCH|PBS|PJM) (.*)", script(request), re.MULTILINE)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize(
    ("fates", "expected"),
    [
        ([(75, 1), (75, 0), (75, 0), (75, 1), (75, 0), (0, 1)], (0, 6)),
        ([(75, 1), (1, 1), (0, 0)], (1, 2)),
        ([(143, 1), (0, 0)], (143, 1)),
        ([(75, 1), *[(75, 0)] * 9], (1, 4)),
        ([(75, 0)] * 9, (1, 3)),
    ],
    ids=["until done", "not after an error", "not if cancelled", "not for ever", "new folder"],
)
def test_a_script_resubmits_itself(tmp_path, scheduler, fates, expected):
    assert submit(tmp_path, replace(EXAMPLE, scheduler=scheduler), fates) == expected


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_job_that_may_not_submit_another_says_how_to_chain_them(tmp_path, capfd, scheduler):
    assert submit(tmp_path, replace(EXAMPLE, scheduler=scheduler), [(75, 1)], REFUSE="1") == (75, 1)
    chain = "--dependency=singleton" if scheduler == "slurm" else "depend=afterany:$id"
    assert chain in capfd.readouterr().err


@pytest.mark.parametrize(
    ("late", "status", "expected"), [(True, 137, (0, 2)), (True, 1, (1, 1)), (False, 137, (137, 1))]
)
def test_ranks_that_were_killed_count_as_stopped_only_after_the_deadline(
    tmp_path, monkeypatch, late, status, expected
):
    monkeypatch.setattr("hpc_wxctl.cluster.jobscript.usable", lambda seconds: 0 if late else 600)
    assert submit(tmp_path, EXAMPLE, [(status, 1), (0, 1)]) == expected


def test_a_job_that_is_ended_at_its_time_limit_still_submits_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr("hpc_wxctl.cluster.jobscript.usable", lambda seconds: 0)
    monkeypatch.setattr("hpc_wxctl.cluster.jobscript.HEAD_START_SECONDS", EXAMPLE.seconds)
    assert submit(tmp_path, replace(EXAMPLE, scheduler="pbs"), [(143, 1), (0, 1)]) == (0, 2)


@pytest.mark.parametrize(("last", "steps_run"), [(0, 3), (1, 3), (75, 4)])
def test_pjsub_steps_go_on_while_work_is_left(tmp_path, last, steps_run):
    fates = [(75, 1), (75, 1), (last, 1), (75, 1)]
    assert submit(tmp_path, EXAMPLES["pjsub.sh"], fates, "4") == (0, steps_run)
    first, *_, final = (tmp_path / "steps").read_text().split()
    assert (first, final) == ("sn=0", "jid=64856,sn=3,sd=ec!=75:all:2")


@pytest.mark.parametrize("word", ["--help", "0", "ten"])
def test_pjsub_gets_no_job_unless_the_steps_are_a_number(tmp_path, word):
    (tmp_path / "jobs").touch()
    assert submit(tmp_path, EXAMPLES["pjsub.sh"], [(0, 1)], word) == (2, 0)


@pytest.mark.parametrize("scheduler", [*SCHEDULERS, "pjsub"])
def test_bulk_mode_starts_one_plain_process(tmp_path, scheduler):
    assert submit(tmp_path, replace(EXAMPLE, scheduler=scheduler, bulk=True), [(0, 1)]) == (0, 1)
    words = (tmp_path / "words").read_text().split("\0")
    assert (words[:2], words[-2]) == (["alone", "run"], "1")


def test_the_programs_that_made_the_script_come_before_those_of_a_profile(tmp_path):
    (other := tmp_path / "other").mkdir()
    for name in ("wxctl", "mpiexec"):
        (other / name).symlink_to("/bin/false")
    made = f"{tmp_path}:{os.defpath}"
    request = replace(EXAMPLE, scheduler="pbs", search_paths={"PATH": made, "SETTING": "/made"})
    assert submit(tmp_path, request, [(75, 1), (0, 1)], PATH=str(other), SETTING="/site") == (0, 2)
    assert (tmp_path / "words").read_text().split("\0")[-2] == "/made:/site"  # and only once


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_paths_and_variables_stay_text(tmp_path, scheduler):
    plain = replace(EXAMPLE, scheduler=scheduler)
    case, out = Path("/", HOSTILE, "case.toml"), Path("/", HOSTILE)
    hostile = replace(plain, case=case, out=out, variables={"SETTING": HOSTILE})
    assert submit(tmp_path, hostile, [(0, 1)]) == (0, 1)
    *words, deadline, setting, _ = os.fsdecode((tmp_path / "words").read_bytes()).split("\0")
    assert words == ["-n", "128", "wxctl", "run", str(case), "--out", str(out), "--deadline"]
    assert 6 * 3600 - 120 < int(deadline) <= 6 * 3600 - 60
    assert setting == HOSTILE
    assert directives(hostile) == directives(plain)
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize("flag", ["name", "account", "queue"])
@pytest.mark.parametrize("word", ["a b", "a'", '"a', "$a", "a\n", "a\n#PBS -q x", "-a", "%j", ""])
def test_words_that_a_directive_cannot_hold_are_refused(flag, word):
    with pytest.raises(InputError, match=f"--{flag}"):
        script(replace(EXAMPLE, **{flag: word}))


@pytest.mark.parametrize(
    ("scheduler", "cores_per_node", "expected"),
    [
        ("slurm", None, {"--ntasks=5", "--cpus-per-task=4", "--time=30:00:00"}),
        ("slurm", None, {"--threads-per-core=1"}),
        ("slurm", 10, {"--ntasks=5", "--cpus-per-task=4", "--nodes=3", "--ntasks-per-node=2"}),
        ("pbs", None, {"-l select=5:ncpus=4:mpiprocs=1", "-l walltime=30:00:00"}),
        ("pbs", 10, {"-l select=2:ncpus=8:mpiprocs=2+1:ncpus=4:mpiprocs=1", "-l place=scatter"}),
        ("torque", 10, {"-l nodes=2:ppn=8+1:ppn=4"}),
        ("torque", 64, {"-l nodes=1:ppn=20"}),
        ("slurm", 3, {"--ntasks=10", "--cpus-per-task=3", "--nodes=10", "--ntasks-per-node=1"}),
        ("pbs", 2, {"-l select=10:ncpus=2:mpiprocs=1", "-l place=scatter"}),
        ("torque", 1, {"-l nodes=20:ppn=1"}),
    ],
)
def test_runs_of_several_ranks_get_one_node_or_whole_nodes(scheduler, cores_per_node, expected):
    request = Request(scheduler, Path("c"), Path("o"), 5, 30 * 3600, 4, cores_per_node)
    assert expected <= set(directives(request))


@pytest.mark.parametrize(
    ("scheduler", "expected"),
    [
        ("slurm", {"--ntasks=20", "--cpus-per-task=1", "--nodes=3"}),
        ("pbs", {"-l select=2:ncpus=8:mpiprocs=8+1:ncpus=4:mpiprocs=4"}),
        ("pjsub", {'-L "node=3"', '--mpi "proc=20"', '-L "elapse=30:00:00"'}),
    ],
)
def test_bulk_mode_asks_for_a_task_for_each_rank_of_the_model(scheduler, expected):
    request = Request(scheduler, Path("c"), Path("o"), 5, 30 * 3600, 4, 8, bulk=True)
    assert expected <= set(directives(request))


@pytest.mark.parametrize(
    ("scheduler", "open_mpi", "nodes", "hosts"),
    [
        ("torque", False, "bbbbaa", "b\nb\na\n"),
        ("torque", True, "bbbbaa", "b slots=2\na slots=1\n"),
        ("pbs", True, "bab", "b slots=2\na slots=1\n"),
    ],
)
def test_the_launcher_gets_a_slot_for_each_run(tmp_path, scheduler, open_mpi, nodes, hosts):
    (tmp_path / "nodes").write_text("".join(f"{node}\n" for node in nodes))
    request = Request(scheduler, Path("c"), Path("o"), 3, 600, 2, 4, open_mpi=open_mpi)
    submit(tmp_path, request, [(0, 1)])
    assert (tmp_path / "hosts").read_text() == hosts


@pytest.mark.parametrize(
    ("scheduler", "expected"),
    [("slurm", {"MINE", "SLURM_MPI_TYPE"}), ("torque", {"MINE", "SLURM_MPI_TYPE", "TMPDIR"})],
)
def test_open_mpi_is_told_to_pass_on_all_but_a_nodes_own_variables(tmp_path, scheduler, expected):
    (tmp_path / "nodes").touch()
    variables = dict.fromkeys(["MINE", "SLURM_MPI_TYPE", "SLURM_NODEID", "TMPDIR"], str(tmp_path))
    submit(tmp_path, replace(EXAMPLE, scheduler=scheduler, open_mpi=True), [(0, 1)], **variables)
    passed = set(re.findall("-x\0(\\w+)", (tmp_path / "words").read_text()))
    assert passed & set(variables) == expected


def test_under_pbs_pro_a_launchers_command_reaches_a_shell_through_pbs(tmp_path):
    (tmp_path / "pbs_tmrsh").touch(0o755)
    (tmp_path / "pbs_tmrsh").write_text('#!/bin/sh\necho "on $1"; shift; exec "$@"\n')
    launcher = ["sh", "-c", "$OMPI_MCA_plm_rsh_agent b 'A=1;' echo '$A' >jobs", "sh"]
    request = replace(EXAMPLE, scheduler="pbs", launcher=launcher)
    assert submit(tmp_path, request, [], TMPDIR=str(tmp_path))[0] == 0
    assert (tmp_path / "jobs").read_text() == "on b\n1\n"


def program(path, printed):
    path.write_text(f"#!/bin/sh\necho '{printed}'\n")
    path.chmod(0o755)
    return str(path)


@pytest.mark.parametrize(
    ("version", "expected"),
    [("mpiexec (OpenRTE) 4.1.4", True), ("mpiexec (Open MPI) 5.0.11", True), ("HYDRA", False)],
)
def test_open_mpi_is_known_by_its_version(tmp_path, version, expected):
    assert is_open_mpi(program(tmp_path / "mpiexec", version)) == expected


def test_the_size_of_a_node_is_its_whole_cores_in_the_default_partition(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    table = "main* 8 1 8\nmain* 24 2 6\nfat 128 2 64"  # CPUs, sockets, and cores of a socket
    monkeypatch.setenv("SLURM_CONF", program(tmp_path / "sinfo", table))
    assert slurm_node_size(None) == 12


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
@pytest.mark.parametrize("scheduler", [*SCHEDULERS, "pjsub"])
def test_shellcheck_finds_nothing(scheduler):
    fancy = Request(scheduler, Path(HOSTILE), Path(HOSTILE), 3, 600, 2, 4, "n", "a", "q", ["srun"])
    fancy = replace(fancy, open_mpi=True, search_paths={"PATH": HOSTILE})
    for request in (replace(EXAMPLE, scheduler=scheduler, bulk=True), fancy):
        subprocess.run(["shellcheck", "-"], input=script(request).encode(), check=True)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_ready_examples_are_what_the_command_writes(name):
    assert (Path(__file__).parents[2] / "jobscripts" / name).read_text() == script(EXAMPLES[name])


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(os, "environ", os.environ | {"SCALE_RM": "/opt/scale rm"})
    monkeypatch.setattr("hpc_wxctl.cli._log_to_stderr", lambda: None)
    (tmp_path / "case.toml").write_text(
        '[model]\nkind = "scale-rm"\nexecutable = "${SCALE_RM}"\nconfig = "run.conf"\nranks = 4\n'
        '[[controls]]\nvariable = "RHOT"\n'
    )
    monkeypatch.chdir(tmp_path)
    usual = ["case.toml", "--out", "out", "--scheduler", "torque", "--ranks", "2"]
    return lambda *flags: (main(["jobscript", *usual, *flags]), *capsys.readouterr())


def test_the_command_takes_cores_paths_and_variables_from_the_case(command, tmp_path):
    status, printed, _ = command("--time", "1-00:00:00", "--cores-per-node", "32")
    assert status == 0
    assert "nodes=1:ppn=8\n#PBS -l walltime=24:00:00\n" in printed
    assert f"case_file={tmp_path}/case.toml\n" in printed
    assert "export SCALE_RM=$'/opt/scale rm'\n" in printed
    assert re.search(r"^launch=\(/\S+/mpiexec -n 2\)$", printed, re.MULTILINE)
    assert "\nprefer PATH " in printed


def test_a_script_can_trace_lead_times_instead(command):
    for flags, name in (([], "run"), (["--leadtime"], "leadtime")):
        assert f'"${{wxctl[@]}}" {name} "$case_file"' in command("--time", "01:00:00", *flags)[1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--time", "30"], "write HH:MM:SS"),
        (["--time", "00:00:00"], "at least 10 seconds"),
        (["--time", "01:00:00", "--ranks", "0"], "above 0"),
        (["--time", "01:00:00", "--scheduler", "pjsub"], "set bulk = 2 under [model]"),
        (["--time", "01:00:00", "--name", "a-name-that-is-long"], "at most 15"),
    ],
)
def test_an_impossible_request_prints_no_script(command, flags, cause):
    status, printed, error = command(*flags)
    assert (status, printed) == (2, "")
    assert cause in error
