"""A campaign's progress, read without disturbing the job that is writing it."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.farm.progress import Tally
from hpc_wxctl.history.index import History
from hpc_wxctl.problem.members import HELD_OUT
from hpc_wxctl.store.campaign import UNFINISHED, Folder, Records
from hpc_wxctl.store.jacobian import census


def describe(path: Path) -> list[str]:
    """Who is working in the folder, and what is done, failed and left."""
    folder = Folder(path)
    if not folder.begun:
        raise InputError(f"{path} holds no campaign")
    made = {
        key: entry.uses for key, entry in History(folder.runs, read_only=True).items() if entry.done
    }
    lines = [f"{path}: {_state(folder, len(made))}"]
    latest = None
    with suppress(TypeError):  # there is no note, or it is not a tally
        latest = Tally(**folder.progress() or {})
    done = 0
    if folder.jacobian.exists():
        total, done, failed, _ = census(folder.jacobian)
        columns = Tally("columns", total, done, failed, per_hour=0.0)
        if latest and latest.purpose == columns.purpose:
            columns, latest = replace(columns, per_hour=latest.per_hour), None
        lines.append(str(columns))
    if latest:
        lines.append(str(latest))
    # Job scripts compare this line before and after, to see whether a job got anywhere.
    runs, solves = len({*made, *Records(folder.runs).matching()}), len(folder.solves.matching())
    guides = (History(each, read_only=True) for each in folder.runs.glob("guide-*"))
    runs += sum(entry.done for history in guides for entry in history.values())
    noun = "runs in all" if folder.solves.get("search") else "other runs"  # columns are among them
    lines.append(f"kept: {done:,} columns, {runs:,} {noun}, {solves:,} results of stages")
    purposes = [{use.purpose for use in uses} for uses in made.values()]
    planning = sum(not each.isdisjoint(("member", "planning")) for each in purposes)
    checking = sum(HELD_OUT in each for each in purposes)
    if planning or checking:
        lines.append(f"of those, on members: {planning:,} runs to plan and {checking:,} to check")
    if logs := sum(1 for _ in folder.failures.glob("*.log")):
        lines.append(f"runs that failed at least once: {logs:,}, with logs in {folder.failures}")
    if (path / "summary.json").exists():
        lines.append(f"results: {path / 'summary.json'}")
    return lines


def _state(folder: Folder, runs: int) -> str:
    """Finished means that the summary knows of every run, and leaves nothing to verify or draw."""
    if writer := folder.writer:
        return f"running, as {writer}"
    summary = folder.path / "summary.json"
    with suppress(OSError, ValueError, KeyError):
        problems = json.loads(summary.read_bytes())["problems"].values()
        statuses = Counter(
            "refining" if UNFINISHED in p["notes"] else p["status"] for p in problems
        )
        if runs == (folder.solves.get("summary") or {"runs": 0})["runs"]:  # 0: of version 1
            counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
            done = set(statuses) <= {"verified", "infeasible"}
            done &= not (folder.solves.get("search") or {}).get("more")
            state = "finished" if done else "not finished"
            if done and folder.lacks_report:
                state = "not finished, as the report is missing (`wxctl report` draws it)"
            return f"{state}; problems: {counts or 'none'}"
    return "not finished, and no job is at work; `wxctl run` goes on"
