"""One job at a time in a folder; a dead job never blocks its successor.

The kernel's lock ends with its process. Some mounts have no locks, or only ones local to a node
(Lustre's localflock), so the holder also keeps a lease: its name in the file, which it touches.
Nodes' clocks may disagree, so a lease runs out only while a successor watches it stand still.
"""

from __future__ import annotations

import fcntl
import logging
import os
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from hpc_wxctl.core.errors import WxctlError

log = logging.getLogger(__name__)

NAME_WIDTH = 100  # so that one name covers another wholly
TOUCH_SECONDS = 2.0
LEASE_SECONDS = 90.0  # longer than NFS may cache a file's times
DYING_SECONDS = 2.0  # a killed process takes a moment to let go
SETTLE_SECONDS = 0.1  # for a job that found the lease free in the same instant to sign it too
NFS_LOCAL_LOCKS = {"nolock", "local_lock=all", "local_lock=posix"}


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock, or refuse with the name of the job that does."""
    with path.open("a+", encoding="utf-8") as file:
        _acquire(path, file.fileno())
        released = threading.Event()
        renewal = threading.Thread(
            target=_renew, args=(path.absolute(), _sign(path), released), daemon=True
        )
        renewal.start()
        try:
            yield
        finally:
            released.set()
            renewal.join()
            file.truncate(0)


def holder(path: Path) -> str | None:
    """The job that seems to be at work, if any. Looking does not disturb it."""
    job, touched = _lease(path)
    recent = abs(time.time() - touched) < LEASE_SECONDS
    return job if job and (recent or _renewed(path, 2 * TOUCH_SECONDS)) else None


def why_no_locks(folder: Path) -> str | None:
    """What keeps this node from locking parts of files there against others, as MPI-IO must."""
    host, place = socket.gethostname(), folder.resolve()
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
    except OSError as error:
        return f"{host} cannot lock files in {folder} ({error.strerror})"
    options = {mount.mountpoint: mount.opts for mount in psutil.disk_partitions(all=True)}
    mount = next((name for name in map(str, (place, *place.parents)) if name in options), "")
    if local := NFS_LOCAL_LOCKS.intersection(options.get(mount, "").split(",")):
        return f"{host} mounts {mount} with {max(local)}, which keeps locks within that node"
    return None


def _acquire(path: Path, descriptor: int) -> None:
    job, _ = _lease(path)
    elsewhere = job and not job.endswith(f" on {socket.gethostname()}")
    if elsewhere or _try_lock(descriptor) is None:  # within a node, any kernel lock is reliable
        _wait_for_lease(path)
    give_up = time.monotonic() + DYING_SECONDS
    while _try_lock(descriptor) is False:
        if time.monotonic() > give_up:
            # NFS version 3 keeps a dead node's lock until that node boots again.
            raise _in_use(path, f". If its node is dead, delete {path}" if elsewhere else "")
        time.sleep(0.05)


def _wait_for_lease(path: Path) -> None:
    if _renewed(path, 2 * TOUCH_SECONDS):
        raise _in_use(path)
    if job := _lease(path)[0]:
        log.warning(
            f"{job} did not release {path.parent}, and may have died with its node. "
            f"Waiting {LEASE_SECONDS:g} s for a sign of life before taking over"
        )
        if _renewed(path, LEASE_SECONDS):
            raise _in_use(path)


def _try_lock(descriptor: int) -> bool | None:
    """Whether the kernel's lock is ours, or None if this mount has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def _lease(path: Path) -> tuple[str, float]:
    """Who signed it, unless that process is known to have ended, and when it was last touched."""
    try:
        with path.open(encoding="utf-8") as file:  # opening makes NFS ask its server
            (host, pid), touched = file.read().split(), os.fstat(file.fileno()).st_mtime
        if host != socket.gethostname() or psutil.Process(int(pid)).status() != "zombie":
            return f"process {pid} on {host}", touched
    except (OSError, ValueError, psutil.Error):
        pass
    return "", 0.0


def _renewed(path: Path, seconds: float) -> bool:
    """Watch the lease until it is touched, or given up, or that long has passed."""
    first, end = _lease(path), time.monotonic() + seconds
    while (now := _lease(path)) == first and now[0] and time.monotonic() < end:
        time.sleep(0.1)
    return bool(now[0]) and now != first


def _sign(path: Path) -> str | None:
    """The name written. Of several that sign at once, the last wins."""
    name = f"{socket.gethostname()} {os.getpid()}".ljust(NAME_WIDTH)
    try:
        path.write_text(name, encoding="utf-8")
        time.sleep(SETTLE_SECONDS)
        if path.read_text(encoding="utf-8") != name:
            raise _in_use(path)
    except OSError:
        return None  # on a full disk, the first result will say so
    return name


def _renew(path: Path, name: str | None, released: threading.Event) -> None:
    """A job that was suspended for longer than its lease may wake to find a successor at work."""
    while name and not released.wait(TOUCH_SECONDS):
        with suppress(OSError):
            if path.read_text(encoding="utf-8", errors="replace") != name:
                log.error("wxctl: error: another job has taken over %s", path.parent)
                os._exit(1)
            os.utime(path)


def _in_use(path: Path, advice: str = "") -> WxctlError:
    job = _lease(path)[0] or "another job"
    return WxctlError(f"{path.parent} is locked: {job} is writing to it{advice}")
