"""Rank 0 leads and the others follow, so a study is ordinary serial code.

An error in that code cannot hang a rank: the followers are between tasks, and are dismissed.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.parallel.ranks import ALONE, Ranks

T = TypeVar("T")
P = ParamSpec("P")


class Leader:
    """The leader's handle on all ranks."""

    def __init__(self, ranks: Ranks = ALONE) -> None:
        self._ranks = ranks
        self.size = ranks.size

    def call(self, task: Callable[Concatenate[Ranks, P], T], *args: P.args, **kwds: P.kwargs) -> T:
        """Run `task(ranks, ...)` on every rank, and return the leader's result.

        The task and its arguments are pickled. If it raises a `WxctlError` it must do so on every
        rank (see `Ranks.together`); any other exception ends the whole job.
        """
        self._ranks.broadcast((task, args, kwds))
        return _perform(self._ranks, task, args, kwds)

    def direct(self, own: Any, task: Callable[..., T], *args: Any) -> T:
        """Like `call`, for `task(ranks, own, ...)`: `own` stays here, and followers get None."""
        self._ranks.broadcast((task, (None, *args), {}))
        return _perform(self._ranks, task, (own, *args), {})

    def among(self, count: int, study: Callable[..., T], *args: Any) -> T:
        """Run `study(leader, ...)` here as leader of the first `count` ranks; the rest sleep."""
        result = self.direct(lambda leader: study(leader, *args), _apart, count)
        if isinstance(result, WxctlError):
            raise result
        return result

    def dismiss(self) -> None:
        """Let the followers return."""
        self._ranks.broadcast(None)


def follow(ranks: Ranks) -> None:
    """Take part in the leader's tasks until dismissed."""
    order: Any
    while order := ranks.broadcast(None):
        try:
            _perform(ranks, *order)
        except WxctlError:
            continue  # the leader has it too, and reports it once


def lead(ranks: Ranks, study: Callable[[Leader], T]) -> T | None:
    """Called by all ranks: rank 0 runs the study and returns its result, and the others follow."""
    if ranks.rank > 0:
        follow(ranks)
        return None
    leader = Leader(ranks)
    try:
        return study(leader)
    finally:
        leader.dismiss()


def _apart(ranks: Ranks, study: Callable[[Leader], Any], count: int) -> Any:
    with ranks.first(count) as few:
        try:
            return lead(few, study) if few else None
        except WxctlError as error:
            return error  # raising it would keep the leader from rejoining the rest


def _perform(ranks: Ranks, task: Callable[..., T], args: tuple, kwds: dict[str, Any]) -> T:
    try:
        return task(ranks, *args, **kwds)
    except WxctlError:
        raise
    except BaseException:
        if ranks.size > 1:
            traceback.print_exc()
            ranks.abort(1)
        raise
