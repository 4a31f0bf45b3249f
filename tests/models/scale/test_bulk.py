"""Campaigns in bulk mode: one plain process, which starts each batch as one job."""

import json

import numpy as np
import pytest

# It notes each job's number of members, and meets the fate that is set for that job.
LAUNCHER = """#!/bin/sh
echo "$1" >>"$JOBS"
case $(wc -l <"$JOBS") in
  "$CRASH") echo "the switch is on fire"; exit 9 ;;
  "$KILL") kill -9 "$(cat "$JOBS.pid")"; sleep 600 ;;
esac
shift; exec "$@"
"""


@pytest.fixture
def campaign(synthetic, launch, tmp_path):
    """campaign(**fates) runs eight columns in fours, and gives its log and each job's members."""
    case, jobs, launcher = synthetic(1, 1), tmp_path / "jobs", tmp_path / "launcher"
    launcher.write_text(LAUNCHER)
    launcher.chmod(0o755)
    (tmp_path / "case.toml").write_text(f"""
        controls = [{{ variable = "RHOT", region = {{ x = [0, 1000], z = [0, 100] }} }}]
        farm = {{ retries = 0, shared_scratch = "scratch" }}
        [model]
        kind = "scale-rm"
        executable = {json.dumps(str(case.executable))}
        config = {json.dumps(str(case.config))}
        launcher = ["./launcher", "{{ranks}}"]
        bulk = 4
    """)

    def run(**fates):
        env = {"WXCTL_NO_MPI": "1", "JOBS": str(jobs)} | {k: str(n) for k, n in fates.items()}
        words = "-m", "hpc_wxctl", "jacobian", tmp_path / "case.toml", "--out", tmp_path / "out"
        with launch(*words, env=env) as driver:
            jobs.with_suffix(".pid").write_text(str(driver.pid))
            return driver.communicate()[1], list(map(int, jobs.read_text().split()))

    return run


def assert_whole(folder):
    import h5py

    with h5py.File(folder / "out/jacobian.h5") as file:
        np.testing.assert_allclose(file["jacobian"][:], 600**2 / 2 * np.eye(48)[::6], atol=1e-6)


def test_a_job_that_crashes_with_no_culprit_is_logged_and_costs_no_retry(campaign, tmp_path):
    log, jobs = campaign(CRASH=2)
    assert jobs == [1, 4, 2, 2, 4]
    assert "a batch failed, and will be tried again in halves" in log
    [kept] = (tmp_path / "out/failures").iterdir()
    assert "the switch is on fire" in kept.read_text()
    assert_whole(tmp_path)


def test_a_kill_costs_only_the_job_in_flight(campaign, tmp_path):
    assert campaign(KILL=3)[1] == [1, 4, 4]
    assert campaign()[1] == [1, 4, 4, 4]
    assert_whole(tmp_path)
    assert not list((tmp_path / "scratch").iterdir())
