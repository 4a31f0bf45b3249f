"""When a campaign must stop: a time limit, the end of a Slurm job, or a signal."""

import math
import os
import re
import subprocess
import time

from hpc_wxctl.core.errors import Stopped
from hpc_wxctl.parallel.launch import STARTED
from hpc_wxctl.parallel.signals import stop_signal

MARGIN_SECONDS = 60.0  # left for shutting down and resubmitting; a fifth of the time in short jobs


def parse_duration(text: str) -> float:
    """Seconds in `[D-]HH:MM:SS`, `MM:SS` or a plain number of seconds."""
    if re.fullmatch(r"\d+(\.\d*)?", text):
        return float(text)
    match = re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):([0-5]\d)", text)
    if not match:
        raise ValueError(f"{text!r} is not a time; write HH:MM:SS or seconds")
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return float(((days * 24 + hours) * 60 + minutes) * 60 + seconds)


def deadline(seconds: float | None) -> float:
    """The clock time to stop at: that long after the start, or just before Slurm's job ends."""
    left = usable(_slurm_seconds_left())
    return min(time.time() + left, math.inf if seconds is None else STARTED + seconds)


def usable(seconds: float) -> float:
    """How much of a job's time may go on runs."""
    return seconds - min(MARGIN_SECONDS, seconds / 5)


def reason_to_stop(deadline: float = math.inf) -> Stopped | None:
    """Why no more runs should be made, if there is a reason."""
    signal = stop_signal()
    if signal or time.time() > deadline:
        cause = f"received {signal}" if signal else "reached the deadline"
        return Stopped(f"{cause}; finished runs are kept, and the same command resumes")
    return None


def _slurm_seconds_left() -> float:
    """Ask squeue first: SLURM_JOB_END_TIME needs Slurm 23.02, and misses an extended limit."""
    if "SLURM_JOB_ID" in os.environ:
        query = ["squeue", "--noheader", "--format=%L", f"--jobs={os.environ['SLURM_JOB_ID']}"]
        try:
            answer = subprocess.run(query, capture_output=True, text=True, timeout=15, check=True)
            return parse_duration(answer.stdout.strip())
        except (OSError, ValueError, subprocess.SubprocessError):
            pass  # no squeue on this node, or no limit
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    return int(end) - time.time() if end.isdigit() else math.inf
