import pytest

from hpc_wxctl.parallel.launch import outside_job, past_pbs_wrapper


def test_the_mpiexec_of_pbs_gives_way_to_that_of_an_mpi(tmp_path, monkeypatch):
    for name in ("pbs/mpiexec", "pbs/pbs_tmrsh", "mpi/mpiexec", "mpi/mpirun"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch(0o755)
    (tmp_path / "linked").symlink_to("pbs")
    monkeypatch.setenv("PATH", f"{tmp_path}/linked:{tmp_path}/pbs:{tmp_path}/mpi")
    for wrapper in ("mpiexec", f"{tmp_path}/pbs/mpiexec"):
        assert past_pbs_wrapper(wrapper) == f"{tmp_path}/mpi/mpiexec"
    assert [past_pbs_wrapper(name) for name in ("mpirun", "absent")] == ["mpirun", "absent"]
    monkeypatch.setenv("PATH", f"{tmp_path}/pbs")  # as on SGI's machines, where it does the work
    assert past_pbs_wrapper("mpiexec") == "mpiexec"


def test_a_child_keeps_the_sites_tuning_but_not_the_ranks_identity():
    site = {"PATH": "/bin", "OMPI_MCA_btl": "self,tcp", "SLURM_JOB_ID": "7", "UCX_TLS": "rc"}
    identity = {"OMPI_COMM_WORLD_RANK": "1", "PMIX_RANK": "1", "SLURM_CPU_BIND_LIST": "0x1"}
    site |= {"PMIX_MCA_gds": "hash", "PLE_MPI_STD_EMPTYFILE": "off"}
    identity |= {"PALS_RANKID": "1", "PLE_RANK_ON_NODE": "1", "PMIX_GDS_MODULE": "ds21"}
    assert outside_job(site | identity) == site


@pytest.mark.both_installs
def test_a_command_in_a_shell_that_srun_started_is_one_rank(linear_case):
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    assert "on 1 rank" in linear_case.run("check", env=step).stderr


@pytest.mark.parallel
@pytest.mark.both_installs
def test_ranks_meet_though_slurm_offers_pmix_to_their_launcher(python):
    program = "from hpc_wxctl.parallel.launch import join_world; print(join_world().size)"
    ended = python("-c", program, ranks=2, env={"PMIX_NAMESPACE": "slurm.pmix.7.0"})
    assert ended.stdout.count("2") == 2


def test_a_launcher_of_another_mpi_is_detected(linear_case):
    result = linear_case.run(
        env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "PMI_SIZE": "4"}, status=2
    )
    assert "rank 0 of 1" in result.stderr
    assert not linear_case.out.exists()


@pytest.mark.parallel
def test_a_bug_on_one_rank_ends_them_all(python, tmp_path):
    script = tmp_path / "bug.py"
    script.write_text(
        "from hpc_wxctl.parallel.leader import Leader, follow\n"
        "from hpc_wxctl.parallel.launch import join_world\n"
        "def task(ranks):\n    ranks.gather(1 / (ranks.rank - 1))\n"
        "ranks = join_world()\n"
        "follow(ranks) if ranks.rank else Leader(ranks).call(task)\n"
    )
    assert "ZeroDivisionError" in python(script, ranks=2, status=1).stderr
