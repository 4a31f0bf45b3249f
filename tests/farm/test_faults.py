import os
import signal

import numpy as np
import psutil
import pytest

pytestmark = pytest.mark.parallel

CAUSES = {
    "raise": "the sky fell",
    "quit": "no more",
    "segfault": "killed by signal 11",
    "exit": "exited with status 9",
    "nan": "NaN",
    "short": "4 outputs, not 5",
    "hang": "hung",
}


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def model_pids(case):
    path = case.folder / "pids"
    return [int(pid) for pid in path.read_text().split()] if path.exists() else []


def ranks_of(job):
    family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
    return [p for p in family if p.cmdline()[1:3] == ["-m", "hpc_wxctl"]]


def test_every_kind_of_passing_fault_is_retried_and_its_log_kept(linear_case):
    linear_case.write(farm="timeout = 3")
    victims = " ".join(map(str, range(len(CAUSES))))
    linear_case.run("jacobian", env={"FAULT": " ".join(CAUSES), "VICTIMS": victims, "TIMES": "1"})
    np.testing.assert_allclose(linear_case.jacobian, linear_case.true_jacobian, atol=1e-10)
    for column, cause in enumerate(CAUSES.values()):
        log = (linear_case.out / "failures" / f"column-{column}.log").read_text()
        assert cause in log
        assert "last words" in log
    assert len(linear_case.runs) == 1 + 24 + len(CAUSES)
    assert not any(map(alive, model_pids(linear_case)))
    assert not list(linear_case.scratch.iterdir())


@pytest.mark.both_installs
def test_a_column_that_keeps_failing_is_reported_then_skipped_or_retried(linear_case):
    broken = {"FAULT": "raise", "VICTIMS": "5"}
    failed = linear_case.run(env=broken, ranks=2, status=1)
    assert "1 of 24 columns kept failing, the first being column 5" in failed.stderr
    assert np.isnan(linear_case.jacobian[5]).all()

    linear_case.write(farm="skip_failed = true")
    linear_case.run("verify", env=broken)
    without = np.linalg.lstsq(
        np.delete(linear_case.true_jacobian, 5, axis=0).T, -0.1 * linear_case.nominal, rcond=None
    )[0]
    assert linear_case.summary["problems"]["ref"]["l2"] == pytest.approx(np.linalg.norm(without))
    assert linear_case.runs.count("5") == 3

    linear_case.write()
    linear_case.run("jacobian")
    np.testing.assert_allclose(linear_case.jacobian, linear_case.true_jacobian, atol=1e-10)


def test_a_model_that_always_crashes_ends_with_one_message(linear_case):
    result = linear_case.run(env={"FAULT": "raise", "VICTIMS": "nominal"}, ranks=2, status=1)
    *retries, error = (line for line in result.stderr.splitlines() if "the sky fell" in line)
    assert ["will be tried again" in line for line in retries] == [True, True]
    assert error.startswith("wxctl: error: ")
    assert "Traceback" not in result.stderr


def test_a_scratch_folder_that_cannot_be_made_is_named(linear_case):
    linear_case.scratch.touch()
    result = linear_case.run(status=None)
    assert result.returncode > 0
    assert (
        f"cannot make a scratch folder in {linear_case.scratch}" in result.stderr.splitlines()[-1]
    )


def test_killing_the_ranks_leaves_no_model_process_or_scratch_folder(linear_case):
    with linear_case.start(env={"FAULT": "hang", "VICTIMS": "columns"}, ranks=2) as job:
        linear_case.wait_for(lambda: len(model_pids(linear_case)) == 4)
        for rank in ranks_of(job):
            rank.kill()
        job.communicate()
    linear_case.wait_for(lambda: not list(linear_case.scratch.iterdir()))
    assert not any(map(alive, model_pids(linear_case)))


def test_files_left_by_a_kill_while_the_model_loads_go_with_the_next_command(linear_case):
    with (linear_case.folder / "model.py").open("a") as model:
        model.write("if 'FAULT' in os.environ: misbehave('hang', 0, Path(os.environ['LEDGER']))\n")
    with linear_case.start(env={"FAULT": "hang"}) as job:
        linear_case.wait_for(lambda: model_pids(linear_case))
        for process in psutil.Process(job.pid).children(recursive=True):
            process.suspend()  # so that none of them can tidy up
        for process in [*psutil.Process(job.pid).children(recursive=True), job]:
            process.kill()
    assert list(linear_case.scratch.iterdir())
    linear_case.run("jacobian")
    assert not list(linear_case.scratch.iterdir())


@pytest.mark.both_installs
@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, None), (signal.SIGUSR1, 2)])
def test_a_signal_to_any_rank_stops_the_campaign_with_75(linear_case, number, ranks):
    with linear_case.start(env={"FAULT": "hang", "VICTIMS": "columns"}, ranks=ranks) as job:
        linear_case.wait_for(lambda: len(model_pids(linear_case)) == 2 * (ranks or 1))
        os.kill(max(rank.pid for rank in ranks_of(job)), number)
        _, err = job.communicate(timeout=60)
    assert job.returncode == 75
    assert f"received {number.name}" in err
    assert not any(map(alive, model_pids(linear_case)))
    assert not (linear_case.out / "failures").exists()


def test_a_deadline_stops_the_campaign_with_75(linear_case):
    hang = {"FAULT": "hang", "VICTIMS": "3"}
    result = linear_case.run("run", "--deadline", "00:00:03", env=hang, status=75)
    assert "deadline" in result.stderr
    assert not any(map(alive, model_pids(linear_case)))


NODE_DIES = """
flags="--scheduler slurm --ranks 2 --cores-per-node 1 --time 01:00:00 --launcher $LAUNCHER"
"$PYTHON" -m hpc_wxctl jobscript case.toml --out out $flags >job.sh
sbatch --no-kill job.sh
until [ -s pids ] && [ "$(wc -l <ledger)" = 25 ]; do sleep 0.5; done
sleep 2; kill-node "$NODE"
until [ "$(squeue -h -o %T)" = PENDING ]; do sleep 1; done
"""


@pytest.mark.parametrize(("node", "launcher"), [("node1", "mpiexec"), ("node2", "srun")])
def test_a_job_that_slurm_lets_outlive_a_node_is_requeued(cluster, linear_case, node, launcher):
    hang = {"FAULT": "hang", "VICTIMS": "7", "LEDGER": str(linear_case.folder / "ledger")}
    cluster(NODE_DIES, nodes=2, NODE=node, LAUNCHER=launcher, SLURM_MPI_TYPE="pmix", **hang)
    others = np.arange(24) != 7
    expected = linear_case.true_jacobian[others]
    np.testing.assert_allclose(linear_case.jacobian[others], expected, atol=1e-10)
