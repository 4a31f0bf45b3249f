"""A run of the core that stops now and then, to record its storm."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from hpc_wxctl.core.evolution import FIELDS, FRAMES, RAIN_SAMPLES, Evolution, in_view
from hpc_wxctl.core.grid import Array, Mask
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.builtin import fields
from hpc_wxctl.models.builtin.changes import LaterChange
from hpc_wxctl.models.builtin.domain import Domain
from hpc_wxctl.models.builtin.integrator import Integrator, Moment


def recorded(run: Run, moment: Moment, core: Integrator, domain: Domain, area: Mask) -> Evolution:
    """Of the run that begins at this moment, with its initial change made."""
    time_step, steps = core.stepping.time_step, core.stepping.steps
    samples, frames = (_spread(steps, count) for count in (RAIN_SAMPLES, FRAMES))
    pauses = defaultdict(list)
    for time in sorted(run.increments.keys() - {0.0}):
        pauses[round(time / time_step)].append(time)
    rain, seen = [np.zeros(area.sum())], defaultdict[str, list[Array]](list)
    for step in sorted({*samples, *frames, *pauses}):
        moment = core.advance(moment, step, until=steps * time_step)
        air, within, other = core.forecast(moment)
        if step in samples:  # with `until`, the other rain is that before the window, if any is
            rain.append(domain.inside(within + other * bool(core.start))[area])
        if step in frames:
            cloud, drops, *rest = (fields.FIELDS[n](air)[0] for n in ("QC", "QR", "W", "THETA"))
            for name, values in zip(FIELDS, (cloud + drops, *rest), strict=True):
                seen[name].append(in_view(name, domain.inside(values)))
        for time in pauses.get(step, ()):
            moment = LaterChange(domain, core, moment, time, run.increments[time]).after
    arrays = {name: np.array(values) for name, values in seen.items()}
    arrays |= {"z": domain.mesh.z, "y": domain.case.y, "x": domain.case.x}
    times = time_step * np.r_[0, samples], time_step * np.array(frames)
    return Evolution(times[0], np.array(rain), times[1], **arrays)


def _spread(steps: int, count: int) -> list[int]:
    """So many steps at even spacing, up to the last."""
    return sorted({round(steps * part / count) for part in range(1, count + 1)} - {0})
