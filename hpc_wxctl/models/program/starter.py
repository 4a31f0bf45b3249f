"""A first case file for a namelist, with what was found in the user's files as its comments."""

import json
import math
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from hpc_wxctl.case.case import KINDS
from hpc_wxctl.case.section import first_error
from hpc_wxctl.core.errors import InputError, WxctlError
from hpc_wxctl.core.grid import Array, Field, Surface
from hpc_wxctl.models.builtin import BuiltinModel, guide_for
from hpc_wxctl.models.program.mirror import opened

_LOW_LEVELS = 6000.0  # m; in the paper's case, columns far above the bubble are mostly noise

_CASE = """\
# Try it with `wxctl check`, then `mpiexec -n N wxctl run`. Paths are relative to this file.
#
{findings}

[model]
kind = "{kind}"
executable = {executable}
config = {config}
{ranks}
# window = [0, {end:.10g}]  # seconds over which rainfall accumulates
# area = {{ x = {area_x}, y = {area_y} }}  # the surface cells that count, in metres
# coarsen = 2  # average the outputs over blocks of 2 × 2 cells

# What may change. Repeat the table for each variable.
[[controls]]
variable = "THETA"  # potential temperature in K; or U, V or W in m/s, or {others}
step = 0.1  # of a finite difference; rainfall has small jumps, so a smaller one is no better
region = {{ x = {x}, y = {y}, z = {z} }}  # metres; height = [0, 1000] is above the ground
# times = [0, {later:.10g}]  # act at each of these seconds, not only at the start

# What is wanted. Repeat the table for each goal; all share the same runs.
[[problems]]
name = "cap-l2"
cap = 0.9  # no cell gets more than 90% of the uncontrolled peak
norm = "l2"  # "l2" spreads a small change, and "l1" changes a few cells
tolerance = 0.02  # refine until the model itself misses by no more than this
# region = {{ x = {goal_x}, y = {goal_y} }}  # the goal, and its peak, are of this place alone
# sites = 3  # change at most this many cells

# What else must hold, here over the whole domain. It may have a region of its own.
# [[problems.constraints]]
# wetter_mm = 0.5  # no cell gets more than this beyond its uncontrolled rainfall

# Run each answer, and the uncontrolled state, again. Any key may be left out.
# [verify]
# Was the rain only put off? Run on to a later time.
# until = {until:.10g}  # seconds{boundary}
# Does the cut survive another advection scheme? Small answers often do not.
# {variants}
# Leave the storm out of the report, to spare its runs; true adds it beyond max_runs.
# storm = false

# Without this table, each of the region's {cells:,} cells costs one run.
[search]
{method}
max_runs = {max_runs}  # fewer give a larger change; raise it later to go on

# Does the answer survive an error in the initial state? Add this now, or after a first run.
# [members]
# count = 0  # to plan with: 0 only checks the answer, and 8 makes a larger one that holds better
# hold_out = 16  # to check on, at three of max_runs each
# spread = {{ THETA = 0.3 }}  # the error, in K
"""


class Findings(NamedTuple):
    """What a kind of model has to say of the user's case."""

    settings: Any  # with `kind` and `config`
    executable: str  # as TOML
    comments: Sequence[str]
    state: Field
    surface: Field | Surface  # where the rain lies
    end: float  # s, of the window
    until: float  # s, of a longer run
    variants: str  # how to try another advection scheme
    max_runs: int
    others: str = "QV in kg/kg"  # what may be controlled beside THETA and the winds
    ranks: str = "# ranks = 1  # in each run; one gives the most runs per core"
    boundary: str = ""  # why the run cannot go on for longer


def write_for(kind: str, config: Path, path: Path, executable: Path | None) -> list[Path]:
    """The case file of a `NamelistModel`, which is opened as that file will have it."""
    table: Any = KINDS[kind]
    text = executable_text(executable, config.with_name(table.program), kind.upper(), path.parent)
    keys = {"kind": kind, "executable": json.JSONDecoder().raw_decode(text)[0]}
    try:
        settings = table.model_validate(
            keys | {"config": config.absolute()}, context={"folder": path.parent.absolute()}
        )
    except ValidationError as error:
        raise InputError(f"{first_error(error)}; or name the program with --executable") from None
    model = opened(settings)
    state, window = model.field("THETA"), model.window
    comments = [
        "Grid: {2} × {1} × {0} cells (x, y, z).".format(*state.values.shape),
        f"Rainfall: all that falls on the ground in {window.period[1]:g} s.",
    ]
    if any(model.start.velocity):
        comments.append("The domain moves. Rain is mapped on the ground under it at the end.")
    found = Findings(
        *(settings, text, comments, state, model.surface()),
        end=window.period[1],
        until=math.ceil(1.5 * window.end) * window.step,
        variants=f'variants = ["upwind.input"]  # your namelist, but with {model.advection_key}',
        max_runs=25,
    )
    return write_case(path, found)


def write_case(path: Path, found: Findings, files: Mapping[Path, str] = {}) -> list[Path]:
    """Write the case file, which must not exist yet, and any other files that it offers."""
    state, surface = found.state, found.surface
    low = state.z[state.z <= max(_LOW_LEVELS, state.z[0])]
    cells = len(low) * len(state.y) * len(state.x)
    keys = found._asdict() | {
        "findings": "\n".join(f"# {printable(line)}" for line in found.comments),
        "kind": found.settings.kind,
        "config": path_text(found.settings.config, path.parent),
        "later": min(600, found.end // 2),
        "goal_x": _span(_middle(surface.x)),
        "goal_y": _span(_middle(surface.y)),
        "area_x": _span(surface.x),
        "area_y": _span(surface.y),
        "x": _span(state.x),
        "y": _span(state.y),
        "z": _span(low),
        "cells": cells,
        "method": _method(found.settings),
        "max_runs": min(found.max_runs, cells + 20),
    }
    for each, text in {path: _CASE.format(**keys), **files}.items():
        _create(each, text)
    return [path, *files]


def _create(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already; remove it, or name another with --out") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _middle(centres: Array) -> Array:
    return centres[len(centres) // 4 : len(centres) - len(centres) // 4]


def _method(settings: Any) -> str:
    try:
        BuiltinModel(guide_for(settings))
    except WxctlError as error:
        return f'method = "boxes"  # the built-in model cannot guide: {printable(str(error))}'
    return 'method = "guided"  # by the built-in model; about 10 runs give a first answer'


def executable_text(given: Path | None, beside: Path, variable: str, folder: Path) -> str:
    """The program that was given, or that a variable names, or that lies beside or on PATH."""
    if given:
        on_path = len(given.parts) == 1 and not given.exists()
        return _quoted(str(given)) if on_path else path_text(given, folder)
    if os.environ.get(variable):
        return f'"${{{variable}}}"'
    if shutil.which(beside.absolute()):
        return path_text(beside, folder)
    if shutil.which(beside.name):
        return _quoted(beside.name)
    return f'"${{{variable}}}"  # set this environment variable, or write the path here'


def path_text(path: Path, folder: Path) -> str:
    """The path from the case file's folder, or from the root if they share no other folder."""
    whole, folder = path.parent.resolve() / path.name, folder.resolve()
    relative = os.path.relpath(whole, folder)
    near = whole.parts[:2] == folder.parts[:2] and not relative.startswith("~")
    return _quoted(relative if near else str(whole))


def _quoted(text: str) -> str:
    """A TOML string, which but for DEL is escaped as JSON's is."""
    if re.search(r"\$\{\w+\}|[\ud800-\udfff]", text):
        raise InputError(f"a case file cannot name {text!r}, which has ${{...}} or is not UTF-8")
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _span(centres: Array) -> str:
    return f"[{np.floor(centres[0]):.0f}, {np.ceil(centres[-1]):.0f}]"
