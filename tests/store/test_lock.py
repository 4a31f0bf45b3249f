import errno
import fcntl
import os
import signal
import socket
import threading
import time
from types import SimpleNamespace

import psutil
import pytest

from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.store import lock


def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A lock file on a mount that has no locks."""
    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "TOUCH_SECONDS", 0.05)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.0)
    return tmp_path / ".lock"


def test_a_renewed_lease_keeps_a_second_job_out(path):
    with lock.locked(path), pytest.raises(WxctlError, match=f"process {os.getpid()}"):
        lock.locked(path).__enter__()
    assert lock.holder(path) is None


def lease(path, host, skew):
    """Sign or renew it for a live process, by a clock that is `skew` seconds ahead."""
    if not path.exists():
        path.write_text(f"{host} {os.getppid()}")
    os.utime(path, (time.time() + skew,) * 2)


@pytest.mark.parametrize("skew", [-100, 0, 100])
def test_the_lease_of_a_dead_node_runs_out_and_the_wait_is_explained(path, caplog, skew):
    lease(path, "node17", skew)
    with lock.locked(path):
        assert str(os.getpid()) in lock.holder(path)
    assert "on node17 did not release" in caplog.text
    assert "Waiting 1 s" in caplog.text


@pytest.mark.parametrize("host", ["node17", socket.gethostname()], ids=["elsewhere", "here"])
@pytest.mark.parametrize("skew", [-1e6, -100, 0, 100])
def test_a_live_job_is_seen_and_keeps_its_lease_whatever_the_clocks_say(
    path, monkeypatch, host, skew
):
    lease(path, host, skew)
    monkeypatch.setattr(time, "sleep", lambda seconds: lease(path, host, skew + seconds))
    job = f"process {os.getppid()} on {host}"
    assert lock.holder(path) == job
    with pytest.raises(WxctlError, match=job):
        lock.locked(path).__enter__()
    assert path.read_text() == f"{host} {os.getppid()}"


def test_a_job_that_is_slow_to_renew_keeps_its_lease(path):
    lease(path, "node17", 0)
    threading.Timer(0.4, path.touch).start()
    with pytest.raises(WxctlError, match="on node17"):
        lock.locked(path).__enter__()


def test_a_lock_that_the_server_keeps_for_a_dead_node_comes_with_the_remedy(path, monkeypatch):
    def held(*_):
        raise BlockingIOError

    monkeypatch.setattr(fcntl, "flock", held)
    monkeypatch.setattr(lock, "DYING_SECONDS", 0.0)
    lease(path, "node17", 0)
    with pytest.raises(WxctlError, match=r"If its node is dead, delete .*\.lock"):
        lock.locked(path).__enter__()


def test_a_suspended_job_that_wakes_to_find_a_successor_ends(launch, tmp_path):
    program = (
        "import os, pathlib, signal, time; from hpc_wxctl.store import lock\n"
        "lock.TOUCH_SECONDS = 0.05\n"
        "with lock.locked(pathlib.Path('.lock')):\n"
        "    os.kill(os.getpid(), signal.SIGSTOP); time.sleep(60)"
    )
    with launch("-c", program, cwd=tmp_path) as job:
        os.waitpid(job.pid, os.WUNTRACED)
        (tmp_path / ".lock").write_text("node17 4242")
        job.send_signal(signal.SIGCONT)
        assert "another job has taken over" in job.stderr.read()
    assert (job.returncode, (tmp_path / ".lock").read_text()) == (1, "node17 4242")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("rw,vers=4.2,local_lock=none", None),
        ("rw,vers=3,nolock,local_lock=all", "with nolock"),
        ("rw,local_lock=posix", "with local_lock=posix"),
    ],
)
def test_nfs_locks_that_stay_within_a_node_are_found_out(path, monkeypatch, options, cause):
    mounts = {"/": "nolock", str(path.parent.resolve()): options}
    table = [SimpleNamespace(mountpoint=point, opts=opts) for point, opts in mounts.items()]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: table)
    found = lock.why_no_locks(path.parent)
    assert cause in found if cause else found is None


def test_a_mount_that_refuses_locks_is_found_out(path, monkeypatch):
    monkeypatch.setattr(fcntl, "lockf", refuse)
    assert "No locks available" in lock.why_no_locks(path.parent)


def test_of_two_jobs_that_start_in_the_same_instant_the_earlier_gives_way(path, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: path.write_text("node17 4242"))
    with pytest.raises(WxctlError, match="process 4242 on node17"):
        lock.locked(path).__enter__()
    assert path.read_text() == "node17 4242"
