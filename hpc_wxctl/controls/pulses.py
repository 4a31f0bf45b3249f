"""A steady rate as a model takes it: equal pulses, each in the middle of its part of the period.

That is the midpoint rule, whose error falls as the square of the pulses' spacing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import NOMINAL
from hpc_wxctl.core.runs import Period, Run
from hpc_wxctl.inputs.text import warn_once
from hpc_wxctl.models.protocol import Model


def periods_of(tables: Sequence[ControlSettings], model: Model) -> list[Period | None]:
    """Each steady table's. Its pulses keep off other changes' times, to be told from them."""
    taken = {time for table in tables for time in table.starts}
    periods: dict[tuple, Period] = {}
    for table in tables:
        if table.during and (key := (table.during, table.pulses)) not in periods:
            periods[key] = _period(*table.during, table.pulses, model, taken)
            taken |= set(periods[key].pulses)
    return [periods.get((table.during, table.pulses)) for table in tables]


def _period(start: float, end: float, count: int, model: Model, taken: set[float]) -> Period:
    name = f"during = [{start:g}, {end:g}]"
    if not (surface := model.surface()):  # a Python model, which can pause at any time in its run
        model.check(Run({math.nextafter(end, 0): NOMINAL}))
    elif surface.period and end > surface.period[1]:
        raise InputError(f"{name} ends after the run, which lasts to {surface.period[1]:g} s")
    seconds = [float(each) for each in range(math.floor(start) + 1, math.ceil(end))]
    pulses = []
    for part in range(count):
        middle = start + (part + 0.5) * (end - start) / count
        nearest = sorted([middle, *seconds], key=lambda time: abs(time - middle))
        pulses.append(_first_pause([each for each in nearest if each not in taken], model, name))
    if len(set(pulses)) < count:
        warn_once(f"{name} has {len(set(pulses))} of its {count} pulses: the model pauses no more")
    return Period(start, end, tuple(pulses))


def _first_pause(times: Sequence[float], model: Model, name: str) -> float:
    """The first of these times at which the model can pause."""
    refusals = []
    for time in times:
        try:
            model.check(Run({time: NOMINAL}))
        except InputError as refusal:
            refusals.append(refusal)
        else:
            return time
    cause = refusals[0] if refusals else "other tables act at its times"
    raise InputError(f"{name} holds no time at which the model can take a pulse: {cause}")
