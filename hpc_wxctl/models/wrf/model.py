"""WRF's files, and the namelists of its legs. Of nested domains, the last is the controlled one."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import RAIN, Array
from hpc_wxctl.inputs.namelist import Namelist
from hpc_wxctl.models.program.atmosphere import ALTITUDE, CLOUD, DRY_DENSITY, PRECIPITATION, Ground
from hpc_wxctl.models.program.forecast import NAMELIST, NamelistModel, Start
from hpc_wxctl.models.program.history import HEALTH
from hpc_wxctl.models.program.launch import Program
from hpc_wxctl.models.program.legs import Leg
from hpc_wxctl.models.wrf import change
from hpc_wxctl.models.wrf.change import live
from hpc_wxctl.models.wrf.schemes import schemes

T = TypeVar("T", bool, int, float, str)

GRAVITY, REFERENCE_PRESSURE = 9.81, 1e5  # WRF's own
_TIME = "TIME_CONTROL"
_MOST_DOMAINS = 100  # more than any build has
_FIELDS_FILE = "wxctl_fields.txt"  # for history stream 19, which WRF does not use itself
_DATE_PARTS = ("YEAR", "MONTH", "DAY", "HOUR", "MINUTE", "SECOND")
_RUN_SECONDS = {"RUN_DAYS": 86400, "RUN_HOURS": 3600, "RUN_MINUTES": 60, "RUN_SECONDS": 1}
_BUCKETS = ("I_RAINNC", "I_RAINC")
_SUMS = {  # of those that a file has
    RAIN: ("RAINNC", "RAINC", "RAINSH"),
    CLOUD: ("QCLOUD", "QICE"),
    PRECIPITATION: ("QRAIN", "QSNOW", "QGRAUP", "QHAIL"),
}
_PARTS = {
    **{"THETA": ("THM", "QVAPOR"), "PRES": ("P", "PB"), HEALTH: ("MU",)},
    **{"QV": ("QVAPOR",), "QC": ("QCLOUD",), "QR": ("QRAIN",), "QI": ("QICE",)},
    **{"QS": ("QSNOW",), "QG": ("QGRAUP",)},
}
_REPLACED = re.compile(r"^(RESTART_INTERVAL|AUXHIST19_)")
_HISTORY_TIMES = re.compile(r"^HISTORY_(INTERVAL|BEGIN|END)")


class WrfModel(NamelistModel):
    program = Program(
        "WRF",
        "SUCCESS COMPLETE WRF",
        [r"--- ERROR.*", r"FATAL CALLED FROM.*\n.*", r"\d+ +points exceeded.*cfl.*"],
        logs="rsl.error.*",
    )
    changed = staticmethod(change.changed)
    schemes = schemes
    start_records = 1
    input_patterns = (
        *("wrfinput_d*", "wrfbdy_d*", "wrflowinp_d*", "wrffdda_d*", "wrfsfdda_d*", "wrfchemi*"),
        *("wrfqnainp_d*", "OBS_DOMAIN*", "windturbines*", "*.TBL", "*.tbl", "*_DATA", "*_DATA_DBL"),
        *("*.formatted", "*.asc", "*.bin", "*.BIN", "p3_lookup*", "tr[0-9]*", "CAMtr_*", "co2_*"),
        *("qr_acr_q*.dat", "freezeH2O.dat", "ETAMPNEW*", "BROADBAND*", "eclipse_*"),
    )
    advection_key = "h_sca_adv_order = 3"

    def value(self, group: str, key: str, default: T, domain: int | None = None) -> T:
        """A domain's own. By default the last that is given, up to the controlled domain's."""
        own = self.namelist[group]
        given = len(found.values) if (found := own.find(key)) else 1
        return own.array(key, [default] * _MOST_DOMAINS)[(domain or min(self.domains, given)) - 1]

    @property
    def domains(self) -> int:
        return self.namelist["DOMAINS"].get("MAX_DOM", 1)

    @property
    def history_files(self) -> str:  # type: ignore[override]
        return f"wxctl_d{self.domains:02d}.nc"

    def _unsupported(self) -> Iterator[str]:
        value, domains = self.value, self.namelist["DOMAINS"]
        if not 1 <= self.domains <= _MOST_DOMAINS:
            yield f"max_dom = {self.domains}, which is no number of domains"
        follows = domains.find("VORTEX_INTERVAL") or domains.find("CORRAL_DIST")
        if self.domains > 1 and (follows or value("DOMAINS", "NUM_MOVES", 0)):
            yield "a moving nest, which is not supported"
        if value("DOMAINS", "USE_ADAPTIVE_TIME_STEP", False):
            yield "an adaptive time step (use_adaptive_time_step), which is not supported"
        if value("DFI_CONTROL", "DFI_OPT", 0):
            yield "digital filter initialisation (dfi_opt), which would filter a change away"
        if value(_TIME, "IO_FORM_INPUT", 2) not in (2, 11):
            yield "input files that are not netCDF (io_form_input), which are not supported"
        if any(self._date("START", n + 1) != self._date("START", 1) for n in range(self.domains)):
            yield "a nest that starts after its parent, which is not supported"
        from_file = value(_TIME, "INPUT_FROM_FILE", False, self.domains)
        if self.domains > 1 and not (from_file or value(_TIME, "RESTART", False)):
            yield "a nest without input_from_file, whose initial state cannot be changed"

    def _date(self, which: str, domain: int) -> datetime:
        """Parts that overflow, as 120 minutes do, are carried over as WRF does."""
        year, month, day, *clock = (
            self.value(_TIME, f"{which}_{part}", int(part in _DATE_PARTS[:3]), domain)
            for part in _DATE_PARTS
        )
        try:
            hours, minutes, seconds = clock
            return datetime(year, month, 1) + timedelta(day - 1, seconds, 0, 0, minutes, hours)
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.settings.config}: its {which.lower()} date: {error}") from None

    def _start(self) -> Start:
        value, begun = self.value, self._date("START", 1)
        if value(_TIME, "RESTART", False):
            date = begun.isoformat("_").replace(
                ":", "_" if value(_TIME, "NOCOLONS", False) else ":"
            )
            names = [f"wrfrst_d{n + 1:02d}_{date}" for n in range(self.domains)]
        else:  # a nest may also take its state from its parent
            read = (
                n + 1 for n in range(self.domains) if value(_TIME, "INPUT_FROM_FILE", False, n + 1)
            )
            names = [f"wrfinput_d{n:02d}" for n in sorted({1, *read})]
        state = [self._state_file(name, "run ideal.exe or real.exe first") for name in names]
        with self._opened(state[-1]) as file:
            version = re.search(r"V(\d+(\.\d+)+)", file.TITLE)
            if not {"THM", "THM_2"} & file.variables.keys():
                raise InputError(f"{state[-1]} has no THM; WRF 4.0 or later is needed")
            ground = self._ground(file)
        share = Fraction(
            value("DOMAINS", "TIME_STEP_FRACT_NUM", 0),
            value("DOMAINS", "TIME_STEP_FRACT_DEN", 1) or 1,
        )
        step = (value("DOMAINS", "TIME_STEP", 0) + share).numerator  # its clocks count seconds
        if step <= 0:
            raise InputError(f"{self.settings.config} needs a positive time_step")
        duration: float = sum(
            value(_TIME, key, 0) * seconds for key, seconds in _RUN_SECONDS.items()
        )
        duration = duration or (self._date("END", 1) - begun).total_seconds()
        return Start(state, ground, float(step), duration, version[1] if version else "")

    def _ground(self, file: Any) -> Ground:
        """WRF runs a slice as two equal rows, which are taken as one."""
        faces, periodic = list[Array](), ""
        for axis, dimension, spacing in (
            ("y", "south_north", file.DY),
            ("x", "west_east", file.DX),
        ):
            cells = len(file.dimensions[dimension])
            joined = self.value("BDY_CONTROL", f"PERIODIC_{axis.upper()}", False)
            is_slice = joined and cells <= 2
            faces.append(np.linspace(0, float(spacing) * cells, 2 if is_slice else cells + 1))
            periodic += axis * (joined and not is_slice and self.domains == 1)
        ground = Ground(faces[0], faces[1], periodic)
        if not file.MAP_PROJ:
            return ground
        lon, lat, along, across = (
            ground.cut(file[name][0]).astype(float)
            for name in ("XLONG", "XLAT", "MAPFAC_MX", "MAPFAC_MY")
        )
        return Ground(faces[0], faces[1], periodic, lon, lat, 1 / (along * across))

    def _read(self, file: Any, record: int, name: str) -> Array:
        def stored(own: str) -> Array:
            return live(file, own)[record].astype(np.float64)

        def total(names: tuple[str, ...]) -> Array | float:
            return sum(stored(own) for own in names if own in file.variables)

        if name == RAIN:
            bucket = max(self.value("PHYSICS", "BUCKET_MM", 0.0), 0)
            return 0 * stored("MU") + total(_SUMS[RAIN]) + bucket * total(_BUCKETS)
        if name in _SUMS:
            return 0 * stored("QVAPOR") + total(_SUMS[name])
        if name == ALTITUDE:
            return (stored("PH") + stored("PHB")) / GRAVITY
        if name == "THETA":
            moist = change.moist_factor(stored("QVAPOR")) if file.USE_THETA_M else 1
            return (change.BASE_THETA + stored("THM")) / moist
        if name == DRY_DENSITY:
            pressure, theta = (self._read(file, record, each) for each in ("PRES", "THETA"))
            volume = change.R_DRY * theta * change.moist_factor(stored("QVAPOR"))
            return (
                (pressure / REFERENCE_PRESSURE) ** (1 / change.GAMMA) * REFERENCE_PRESSURE / volume
            )
        return np.sum([stored(own) for own in _PARTS.get(name, (name,))], axis=0)

    def _files(self, leg: Leg, interval: float, variables: set[str], ours: bool) -> dict[str, str]:
        def each(value: Any) -> tuple[Any, ...]:
            return (value,) * self.domains

        namelist = self.namelist.without_keys(_REPLACED)
        tiles = (self.value("DOMAINS", f"NPROC_{axis}", -1) for axis in "XY")
        if math.prod(tiles) != self.settings.ranks:  # then WRF chooses
            namelist = namelist.setting("DOMAINS", NPROC_X=None, NPROC_Y=None)
        if ours:
            namelist = namelist.without_keys(_HISTORY_TIMES).setting(
                _TIME, HISTORY_INTERVAL=each(0), USE_NETCDF_CLASSIC=True
            )
        resumes = bool(leg.before) or self.value(_TIME, "RESTART", False)
        namelist = self._timed(namelist, leg).setting(
            _TIME,
            RESTART=resumes,
            RESTART_INTERVAL_S=round(leg.seconds) * (1 if leg.pauses else 2),
            RST_INNAME="resumed_d<domain>",
            RST_OUTNAME="paused_d<domain>",
            IO_FORM_RESTART=2,
            OVERRIDE_RESTART_TIMERS=True,
            WRITE_HIST_AT_0H_RST=True,
            IOFIELDS_FILENAME=each(_FIELDS_FILE),
            IGNORE_IOFIELDS_WARNING=True,
            AUXHIST19_OUTNAME="wxctl_d<domain>.nc",
            AUXHIST19_INTERVAL_S=(*each(0)[1:], round(interval)),
            FRAMES_PER_AUXHIST19=each(10**8),
            IO_FORM_AUXHIST19=2,
        )
        namelist = namelist.setting("NAMELIST_QUILT", NIO_TASKS_PER_GROUP=0)
        parts = ((_SUMS | _PARTS).get(name, (name,)) for name in variables)
        fields = sorted(set(_BUCKETS).union(*parts, ["QVAPOR"] * bool(variables & {CLOUD})))
        lines = (f"+:h:19:{name}\n" for name in fields if re.fullmatch(r"\w+", name))
        return {NAMELIST: str(namelist), _FIELDS_FILE: "".join(lines)}

    def _timed(self, namelist: Namelist, leg: Leg) -> Namelist:
        """From the leg's start to its end. Nests go by the dates, and a parent by the length."""
        start = self._date("START", 1) + timedelta(seconds=leg.start)
        dates = {"START": start, "END": start + timedelta(seconds=leg.seconds)}
        keys: dict[str, Any] = dict.fromkeys(_RUN_SECONDS, 0) | {"RUN_SECONDS": round(leg.seconds)}
        for which, date in dates.items():
            for part, number in zip(_DATE_PARTS, date.timetuple(), strict=False):
                keys[f"{which}_{part}"] = (number,) * self.domains
        return namelist.setting(_TIME, **keys)

    def _state_names(self, paused: bool) -> list[str]:
        if paused or self.value(_TIME, "RESTART", False):
            return [f"resumed_d{n + 1:02d}" for n in range(self.domains)]
        return [path.name for path in self.start.state]

    def _paused_patterns(self) -> list[str]:
        return [f"paused_d{n + 1:02d}" for n in range(self.domains)]
