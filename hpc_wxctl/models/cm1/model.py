"""CM1's files, and the namelists of its legs. Every leg starts from a restart file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import RAIN, Array
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.cm1 import change
from hpc_wxctl.models.cm1.schemes import schemes
from hpc_wxctl.models.program.atmosphere import ALTITUDE, CLOUD, DRY_DENSITY, PRECIPITATION, Ground
from hpc_wxctl.models.program.forecast import NAMELIST, NamelistModel, Start
from hpc_wxctl.models.program.history import HEALTH
from hpc_wxctl.models.program.launch import LOG_NAME, VARIABLES, Program
from hpc_wxctl.models.program.legs import Leg
from hpc_wxctl.parallel.launch import run_alone

_STATE = "cm1rst_000000.nc"
_PERIODIC = 1  # as a lateral boundary condition
_NAMES = {"THETA": "th", "PRES": "prs", "U": "u", "V": "v", "W": "w", HEALTH: "psfc"}
_NAMES |= {DRY_DENSITY: "rho", **{f"Q{kind}": f"q{kind.lower()}" for kind in "VCRISG"}}
_SUMS = {CLOUD: r"qc|qi\d?", PRECIPITATION: r"qr|qs|qg|qh|qhl"}
_SWITCHES = {  # the output_ keys that write each
    **_NAMES,
    **dict.fromkeys([*_SUMS, *(f"Q{kind}" for kind in "CRISG")], "q"),
    RAIN: "rain",
}
_FIELD_SWITCH = re.compile(r"^OUTPUT_(?!FORMAT|FILETYPE)")
_ITS_OWN_CHOICE = re.compile("^NODE[XY]$")  # of a tiling, which CM1 21 makes by itself
# A key of &param2 with the values that can be run, and what to say of any other.
_NEEDED = (
    ("ADAPT_DT", {0}, "an adaptive time step, which differs from run to run"),
    ("AXISYMM", {0}, "an axisymmetric domain"),
    ("ICONLY", {0}, "no integration"),
    ("IMOIST", {1}, "no moisture, and so no rain"),
    ("CUPARAM", {0}, "a cumulus scheme, whose rain CM1 keeps apart"),
    ("PSOLVER", {1, 2, 3, 7}, "equations in which the density does not follow the heat"),
)


class Cm1Model(NamelistModel):
    program = Program("CM1", "Program terminated normally", [r"Courant number has exceeded.*"])
    changed = staticmethod(change.changed)
    schemes = schemes
    history_files, start_records = "cm1out_[0-9]*.nc", 0
    input_patterns = (
        *("input_*", "perts.dat", "lsnudge_*.dat", "*.TBL", "RRTMG_*", "p3_lookup*", "ishmael-*"),
        *("qr_acr_q*.dat", "freezeH2O.dat", "CCN_ACTIVATE.BIN"),
    )
    advection_key = "hadvordrs = 3, advwenos = 0"

    def _unsupported(self) -> Iterator[str]:
        for key, allowed, feature in _NEEDED:
            if (value := self.namelist["PARAM2"].get(key, min(allowed))) not in allowed:
                yield f"{feature} ({key.lower()} = {value}), which is not supported"
        if self.namelist["PARAM2"].get("PTYPE", 1) == 0:
            yield "no microphysics (ptype = 0), and so no rain to control"
        if self.namelist["PARAM15"].get("DO_ADAPT_MOVE", False):
            yield "a domain that follows its storm (do_adapt_move); give it umove and vmove instead"

    def _start(self) -> Start:
        times, options = self.namelist["PARAM1"], self.namelist["PARAM2"]
        if options.get("IRST", 0):
            name = f"cm1rst_{options.get('RSTNUM', 0):06d}.nc"
            remedy = "write it with restart_format = 2 and restart_filetype = 2"
            state = self._state_file(name, remedy)
        else:
            inputs = tuple((name, path, self._digest(path)) for name, path in self.inputs.items())
            first = _restarting(self.namelist, 0.0).setting("PARAM2", IRST=0)
            folder = _initial_folder(self.settings.executable, str(_quiet(first)), inputs)
            state = Path(folder.name, _STATE)
        sides = {"y": options.get("SBC", 0), "x": options.get("WBC", 0)}
        moving = options.get("IMOVE", 0)
        with self._opened(state) as file:
            if self.namelist["PARAM0"].get("TERRAIN_FLAG", False) and "zs" not in file.variables:
                raise InputError(f"{state} lacks the terrain; write it with restart_file_zs")
            y, x = (file[f"{axis}f"][:].astype(float) for axis in "yx")
            begun, version = float(file["mtime"][0]), f"{file['cm1rversion'][0]:.1f}"
        periodic = "".join(a for a, each in zip("yx", (y, x), strict=True) if len(each) > 2)
        ground = Ground(y, x, "".join(axis for axis in periodic if sides[axis] == _PERIODIC))
        v, u = (moving * self.namelist["PARAM3"].get(key, 0.0) for key in ("VMOVE", "UMOVE"))
        if (duration := times.get("RUN_TIME", 0.0)) <= 0:
            duration = times.get("TIMAX", 0.0) - begun
        if (step := times.get("DTL", 0.0)) <= 0:
            raise InputError(f"{self.settings.config} needs a positive dtl")
        return Start([state], ground, step, duration, version, (v, u))

    def _read(self, file: Any, record: int, name: str) -> Array:
        def stored(own: str) -> Array:
            return file[own][record]

        if name == RAIN:  # in cm. In a moving domain, rain2 stays with the ground.
            return 10.0 * stored("rain2" if "rain2" in file.variables else "rain").astype(float)
        if name in _SUMS:
            found = (stored(own) for own in file.variables if re.fullmatch(_SUMS[name], own))
            return sum(found, 0 * stored("qc"))
        if name == ALTITUDE:  # levels flatten evenly from the ground to the top
            levels = file["zf"][:].astype(float)[:, None, None]
            ground = stored("zs") if "zs" in file.variables else 0 * stored("rain")
            return levels + ground * (1 - levels / levels[-1])
        if "tha" not in file.variables:  # a history
            return stored(_NAMES.get(name, name))
        if name == "THETA":
            return change.theta_of(
                *(stored(own).astype(np.float64) for own in ("prs", "rho", "qv"))
            )
        return stored(change.WINDS.get(name) or _NAMES[name])

    def _files(self, leg: Leg, interval: float, variables: set[str], ours: bool) -> dict[str, str]:
        namelist = _restarting(self.namelist, leg.seconds if leg.pauses else -1.0)
        if ours and variables <= _SWITCHES.keys():  # any other field needs the user's own switch
            namelist = _quiet(namelist)
        switches = {f"OUTPUT_{_SWITCHES[name].upper()}": 1 for name in variables & {*_SWITCHES}}
        namelist = (
            namelist.setting("PARAM1", RUN_TIME=leg.seconds, TAPFRQ=interval)
            .setting("PARAM2", IRST=1, RSTNUM=0)
            .setting("PARAM9", OUTPUT_FORMAT=2, OUTPUT_FILETYPE=2, **dict(sorted(switches.items())))
        )
        return {NAMELIST: str(namelist)}

    def _state_names(self, paused: bool) -> list[str]:
        return [_STATE]

    def _paused_patterns(self) -> list[str]:
        return ["cm1rst_*[1-9]*.nc"]


def _restarting(namelist: Namelist, seconds: float) -> Namelist:
    """With a netCDF restart file after so long. At 0 it then stops, and below 0 it writes none."""
    return (
        namelist.without_keys(_ITS_OWN_CHOICE)
        .setting("PARAM1", RSTFRQ=seconds)
        .setting(
            "PARAM16",
            RESTART_FORMAT=2,
            RESTART_FILETYPE=2,
            RESTART_RESET_FRQTIM=True,
            RESTART_FILE_ZS=True,
            RESTART_USE_THETA=False,
        )
    )


def _quiet(namelist: Namelist) -> Namelist:
    """Without the user's output fields."""
    keys = (each.key for each in namelist["PARAM9"].assignments)
    return namelist.setting("PARAM9", **dict.fromkeys(filter(_FIELD_SWITCH.search, keys), 0))


@cache
def _initial_folder(
    executable: Path, namelist: str, inputs: tuple[tuple[str, Path, str], ...]
) -> TemporaryDirectory[str]:
    """CM1 makes its initial state itself, so each process has it do that once, on one rank.

    Each input comes with its digest, so that a changed one gives a new state.
    """
    kept = TemporaryDirectory(prefix="wxctl-cm1-")
    folder = Path(kept.name)
    (folder / NAMELIST).write_text(namelist, "utf-8")
    for name, path, _ in inputs:
        (folder / name).symlink_to(path)
    # Its exit status is 4 if all is well.
    run_alone([str(executable)], folder, folder / LOG_NAME, VARIABLES)
    if not (folder / _STATE).exists():
        symptom = "wrote no initial state as netCDF"
        raise InputError(str(Cm1Model.program.failure(symptom, folder, last_words=True)))
    return kept
