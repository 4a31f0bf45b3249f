"""How SCALE-RM is told to pause and to go on, and the times at which it cannot."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

from netCDF4 import num2date

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.program.legs import Leg, check_pause
from hpc_wxctl.models.scale.config import NESTING
from hpc_wxctl.models.scale.inputs import Inputs
from hpc_wxctl.models.scale.rainfall import Recording, Sampling

_BOUNDARY = "PARAM_ATMOS_BOUNDARY"
_READS_RESTART = re.compile(r"RESTART_IN_(BASENAME|AGGREGATE|POSTFIX_TIMELABEL)$")
_NUDGED = {"VELX": "UV", "VELY": "UV", "PT": "PT"}
_CALENDARS = {"CALENDAR_360DAYS": "360_day", "CALENDAR_365DAYS": "noleap"}
_OWN_CALENDAR = ("CALENDAR_USER_DEFINED", "CALENDAR_HOUR", "CALENDAR_MIN", "CALENDAR_SEC")


def stated_in(
    namelist: Namelist, leg: Leg[Recording], domain: Inputs, source: str, target: str
) -> Namelist:
    """A domain's namelist for a leg, with the folders of the states before and after it."""
    namelist = leg.recording.ending(namelist)
    if leg.before:
        namelist = _resuming(namelist, domain, leg.start, source)
    return _pausing(namelist, domain, target) if leg.pauses else namelist


def restart_name(domain: Inputs, folder: str) -> str:
    """The basename of the tiles that hold a domain's atmosphere, land, ocean and towns."""
    return f"{folder}/{domain.tag}restart"


def _pausing(namelist: Namelist, domain: Inputs, folder: str) -> Namelist:
    if _bounded_by_initial_state(domain):
        namelist = namelist.setting(
            _BOUNDARY,
            ATMOS_BOUNDARY_OUT_BASENAME=f"{folder}/{domain.tag}boundary",
            ATMOS_BOUNDARY_OUT_AGGREGATE=False,
            ATMOS_BOUNDARY_OUT_DTYPE="REAL8",
        )
    return namelist.setting(
        "PARAM_RESTART",
        RESTART_OUTPUT=True,
        RESTART_OUT_BASENAME=restart_name(domain, folder),
        RESTART_OUT_POSTFIX_TIMELABEL=False,
        RESTART_OUT_AGGREGATE=False,
        RESTART_OUT_DTYPE="REAL8",
    )


def _resuming(namelist: Namelist, domain: Inputs, time: float, folder: str) -> Namelist:
    if _bounded_by_initial_state(domain):  # "INIT" would now mean the state at the pause
        namelist = namelist.setting(
            _BOUNDARY,
            ATMOS_BOUNDARY_TYPE="OFFLINE",
            ATMOS_BOUNDARY_IN_BASENAME=f"{folder}/{domain.tag}boundary",
            ATMOS_BOUNDARY_IN_AGGREGATE=False,
        )
    dated = namelist[_BOUNDARY].find("ATMOS_BOUNDARY_START_DATE")
    if domain.config.counts_boundary_records and not dated:
        namelist = namelist.setting(_BOUNDARY, ATMOS_BOUNDARY_START_DATE=_date(domain, 0))
    return (
        namelist.without_keys(_READS_RESTART)
        .setting("PARAM_TIME", TIME_STARTDATE=_date(domain, time))
        .setting(
            "PARAM_RESTART",
            RESTART_IN_BASENAME=restart_name(domain, folder),
            RESTART_IN_AGGREGATE=False,
        )
    )


def _bounded_by_initial_state(domain: Inputs) -> bool:
    inner = domain.namelist[NESTING].get("ONLINE_IAM_DAUGHTER", False)
    return not inner and domain.namelist[_BOUNDARY].get("ATMOS_BOUNDARY_TYPE", "") == "INIT"


def _date(domain: Inputs, time: float) -> tuple[int, ...]:
    """From the year to the second, so many seconds after the start."""
    flags = domain.namelist["PARAM_CALENDAR"]
    kinds = (name for key, name in _CALENDARS.items() if flags.get(key, False))
    units, calendar = f"seconds since {domain.start_date}", next(kinds, "proleptic_gregorian")
    dates: Any = num2date([round(time)], units, calendar, has_year_zero=True)
    return tuple(dates[0].timetuple()[:6])


def check_restart(time: float, sampling: Sampling, domains: Sequence[Inputs], version: str) -> None:
    """Refuse a pause after which that version of SCALE-RM would not go on as it does unbroken."""
    refusal, end = f"a run cannot pause for a change at {time:g} s", sampling.period[1]
    check_pause(time, sampling)
    if cause := next((c for domain in domains for c in _obstacles(domain, time, version)), None):
        raise InputError(f"{refusal}: {cause}")
    rhythms = {
        cause: Fraction(spacing).limit_denominator(10**6)
        for spacing, cause in _rhythms(sampling, domains)
    }
    if broken := [cause for cause, spacing in rhythms.items() if Fraction(time) % spacing]:
        every = math.lcm(*(spacing.numerator for spacing in rhythms.values()))
        below = int(time // every) * every
        nearest = " or ".join(str(good) for good in (below, below + every) if good < end)
        raise InputError(f"{refusal}: {broken[0]}. Take a multiple of {every} s, such as {nearest}")


def _obstacles(domain: Inputs, time: float, version: str) -> Iterator[str]:
    """Why a domain cannot be restarted at that time, or at any near it."""
    namelist, path = domain.namelist, domain.config.path
    if version.startswith("5.4.") and namelist["PARAM_ATMOS"].get("ATMOS_PHY_CP_TYPE", "") == "KF":
        yield (
            f"{path} uses the Kain–Fritsch scheme, whose rain rate SCALE-RM {version} does not "
            "keep in its restart files, so rain would be lost. Use SCALE-RM 5.5, which keeps it, "
            "or change only the initial state"
        )
    if any(map(namelist["PARAM_CALENDAR"].find, _OWN_CALENDAR)):
        yield f"{path} defines a calendar of its own"
    if domain.undated_forcing:
        yield (
            f"{domain.undated_forcing} would start over, since its times have no date; "
            'give them units such as "seconds since 2000-01-01 00:00:00"'
        )
    for first, last in domain.first_files.items():
        if time >= last:
            yield (
                f"SCALE-RM starts only from the first of its numbered forcing files, and {first} "
                f"ends at {last:g} s. Take an earlier time, or join the files into one"
            )
    for name, nudged in _NUDGED.items() if _bounded_by_initial_state(domain) else ():
        grid = namelist[_BOUNDARY].get(f"ATMOS_GRID_NUDGING_{nudged}", False)
        spectral = namelist["PARAM_SPNUDGE"].get(f"SPNUDGE_{nudged}", False)
        if (grid or spectral) and not namelist[_BOUNDARY].get(f"ATMOS_BOUNDARY_USE_{name}", False):
            yield (
                f"{path} nudges towards the initial {name}, which SCALE-RM stores only with "
                f"ATMOS_BOUNDARY_USE_{name}"
            )


def _rhythms(sampling: Sampling, domains: Sequence[Inputs]) -> Iterator[tuple[float, str]]:
    """The seconds between the times of all that a restart begins afresh, each with its cause."""
    for config in (domain.config for domain in domains):
        yield config.step, f"{config.path} takes steps of {config.step:g} s"
        for key, spacing in config.schedules().items():
            yield spacing, f"that would shift the {spacing:g} s of {key} in {config.path}"
    if not sampling.mean:
        spacing = sampling.interval * sampling.step
        yield spacing, f"that would shift the history's snapshots, taken every {spacing:g} s"
    yield 1, "SCALE-RM counts boundary times in whole seconds"
