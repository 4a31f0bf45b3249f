"""What an answer did to the storm: its rain against time, and its air at a few times."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hpc_wxctl.core.evolution import Evolution
from hpc_wxctl.core.grid import Array, Field, Surface, cell_edges
from hpc_wxctl.core.wording import amount, counted, extent, moment, shift
from hpc_wxctl.outcome import PEAK, Answer, Goal, Outcome
from hpc_wxctl.outcome.effects import goals
from hpc_wxctl.report.fields import about_state
from hpc_wxctl.report.panels import largest, open_frame, outline, shade
from hpc_wxctl.report.rainfall import UNCONTROLLED
from hpc_wxctl.report.sheet import COLOURS, LEFT, WIDTH, Sheet, answer_label, grid_rows, literal

STAGES = np.array([1, 2, 3, 4]) / 3  # the times that are drawn, over that of the heaviest rain
FAINT_CLOUD = 0.01  # g/kg
LOWEST_TOP = 3000.0  # m, of a slice that has no higher cloud
HEADINGS = "Without control", "With control", "Change in cloud", "in updraft", "in θ"
UNITS = "g kg⁻¹", "m s⁻¹", "K"
CLOUD = LinearSegmentedColormap.from_list("", ["#20202018", "#202020b0"])
POOL = LinearSegmentedColormap.from_list("", ["#ffffff", "#56b4e9", "#0040c0"])
UPDRAFT: dict[str, Any] = {"colors": "#e03000", "linewidths": 0.6}
CORNER: dict[str, Any] = {"size": 6, "va": "top", "bbox": {"fc": "white", "ec": "none", "pad": 1}}


class Rain(NamedTuple):
    """One run's, within a goal's region."""

    edges: Array  # of its intervals, in s
    rate: Array  # in mm/h, as the region's mean over each
    fallen: Array  # in mm by each edge, since the period began


def recorded(outcome: Outcome) -> dict[str, Answer]:
    """The answers whose storms can be shown, by the names of their figures."""
    numbered = enumerate(outcome.answers if outcome.evolution else (), 1)
    return {f"storm-{number}": answer for number, answer in numbered if answer.evolution}


def figures(outcome: Outcome) -> Iterator[tuple[str, Sheet]]:
    for name, answer in recorded(outcome).items():
        yield name, _figure(outcome, answer)


def findings(outcome: Outcome, answer: Answer) -> list[tuple[str, ...]]:
    """A few measures of the storm, each without control and with it, and its change."""
    storms, goal = _storms(outcome, answer), _goal(outcome, answer)
    rains = [_rain(outcome, goal, each) for each in storms]
    (before, after), where = map(_median_time, rains), _where(goal)
    delay = round(abs(after - before)) if np.isfinite(after - before) else 0
    rows = [
        (
            f"When half of the rain has fallen on {where}",
            *(amount(time / 60, "min") for time in (before, after)),
            f"{delay} s {'later' if after > before else 'earlier'}" if delay else "unchanged",
        )
    ]
    air = [_air(each, storms[0]) for each in storms]
    seen = f"in {counted(len(storms[0].times), 'snapshot')}"
    for words, units, values in (
        (f"Heaviest rain, as a mean over {where}", "mm/h", [rain.rate.max() for rain in rains]),
        (f"Densest cloud {seen}", "g/kg", [cloud.max() for cloud, *_ in air]),
        (f"Strongest updraft {seen}", "m/s", [updraft.max() for _, updraft, _ in air]),
        (
            f"Strongest cold pool at the ground {seen}",
            "K",
            [-theta[:, 0].min() for *_, theta in air],
        ),
    ):
        before, after = map(float, values)
        rows.append((words, amount(before, units), amount(after, units), shift(before, after)))
    return rows


def _storms(outcome: Outcome, answer: Answer) -> tuple[Evolution, Evolution]:
    assert outcome.evolution and answer.evolution
    return outcome.evolution, answer.evolution


def _goal(outcome: Outcome, answer: Answer) -> Goal:
    """The first on any rain, or else the first; with none, a mean over all the outputs."""
    everywhere = Goal("", np.ones(outcome.nominal.size, bool), np.zeros(1), np.zeros(1), "")
    stated = sorted(goals(outcome, answer), key=lambda goal: outcome.units(goal.output) != "mm")
    return next(iter(stated), everywhere)


def _where(goal: Goal) -> str:
    return "all cells" if goal.inside.all() else "the goal's region"


def _rain(outcome: Outcome, goal: Goal, storm: Evolution) -> Rain:
    edges, inside = storm.rain_times, storm.rain[:, goal.inside]
    mean = np.average(inside, axis=1, weights=goal.weights)
    cells = inside if goal.quantity == PEAK else mean[:, None]
    start = outcome.surface.period[0] if outcome.surface.period else 0
    shares = np.array([np.interp(start, edges, one) for one in np.eye(len(edges))])
    since = (cells - shares @ cells).max(axis=1)
    return Rain(edges, 3600 * np.diff(mean) / np.diff(edges), since.clip(0))


def _median_time(rain: Rain) -> float:
    total = np.r_[0, np.cumsum(rain.rate * np.diff(rain.edges))]
    return float(np.interp(total[-1] / 2, total, rain.edges)) if total[-1] > 0 else np.nan


def _air(storm: Evolution, uncontrolled: Evolution) -> tuple[Array, Array, Array]:
    """The fields in `UNITS`. Both runs' θ are less the same median, that of its level and time."""
    usual = np.median(uncontrolled.theta, axis=(2, 3), keepdims=True)
    return 1000 * storm.condensate, storm.updraft, storm.theta - usual


def _figure(outcome: Outcome, answer: Answer) -> Sheet:
    storms, goal = _storms(outcome, answer), _goal(outcome, answer)
    rains, times = [_rain(outcome, goal, each) for each in storms], storms[0].times
    wet = max(rains, key=lambda rain: rain.rate.max() > 0)
    heaviest = wet.edges[1:][wet.rate.argmax()] if wet.rate.max() > 0 else times[-1] / STAGES[-1]
    frames = np.unique(np.abs(times[:, None] - heaviest * STAGES).argmin(axis=0))
    air = np.array([_air(each, storms[0]) for each in storms])[:, :, frames]
    grid = _grid(storms[0], air[:, 0])
    shape = 0.8 if storms[0].is_slice else np.clip(np.ptp(grid.y) / np.ptp(grid.x), 0.4, 1.6)
    height = float(shape) * (WIDTH - LEFT) / len(HEADINGS)
    about = f"{about_state(outcome)}Goal: {answer.goal}."
    sheet = Sheet(outcome, 1 + grid_rows(len(frames), height), about, legend_lines=2)
    label = literal(answer_label(outcome, answer))
    _draw_rain(sheet, outcome.surface, goal, rains, times[frames], label)
    panels = sheet.grid(len(frames), len(HEADINGS), height)
    _draw_frames(sheet, panels, grid, air[:, :, :, : len(grid.z)], times[frames])
    for row in () if goal.inside.all() else panels:
        for panel in row[:2] if storms[0].is_slice else ():
            shade(panel, outcome.surface, extent(grid)[-1], goal.inside)
        for panel in () if storms[0].is_slice else row:
            outline(panel, outcome.surface, [goal.inside], width=0.6)
    return sheet


def _grid(storm: Evolution, cloud: Array) -> Field:
    """Where the frames lie, without the levels far above all cloud."""
    levels = np.nonzero(cloud > FAINT_CLOUD)[2]
    top = max(1.1 * storm.z[levels.max(initial=0)], LOWEST_TOP, storm.z[:2].max())
    z = storm.z[storm.z <= top] if storm.is_slice else storm.z[:1]
    return Field("", cloud, z, storm.y, storm.x, lon=storm.lon, lat=storm.lat)


def _draw_rain(
    sheet: Sheet, surface: Surface, goal: Goal, rains: list[Rain], times: Array, label: str
) -> None:
    rates, totals = sheet.row(2)
    styles: list[dict[str, Any]] = [UNCONTROLLED, {"color": COLOURS[0], "label": label}]
    for rain, style in zip(rains, styles, strict=True):
        rates.plot((rain.edges[1:] + rain.edges[:-1]) / 120, rain.rate, **style)
        totals.plot(rain.edges / 60, rain.fallen, **style)
    since = f" since {moment(surface.period[0])}" if surface.period and surface.period[0] else ""
    what = "Peak" if goal.quantity == PEAK else "Mean"
    rates.set_ylabel("Rain rate (mm h⁻¹)")
    totals.set_ylabel(f"Rainfall{since} (mm)")
    for panel, heading in ((rates, "Mean rain rate"), (totals, f"{what} rainfall so far")):
        panel.vlines(times / 60, 0, 1, "0.6", ":", transform=panel.get_xaxis_transform(), lw=0.6)
        panel.set(xlabel="Time (min)", xlim=(0, rains[0].edges[-1] / 60))
        open_frame(panel)
        sheet.title(panel, f"{heading} over {_where(goal)}")
    rates.legend()


def _draw_frames(
    sheet: Sheet, panels: list[list[Axes]], grid: Field, air: Array, times: Array
) -> None:
    """`air` is as (run, field, frame, z, y, x). Each change has a scale of its own."""
    up, across = ("zy" if len(grid.x) == 1 else "zx") if 1 in air.shape[-2:] else "yx"
    points = getattr(grid, across) / 1000, getattr(grid, up) / 1000
    edges, air = list(map(cell_edges, points)), air.reshape(*air.shape[:3], len(points[1]), -1)
    cloud, updraft, theta = air.swapaxes(0, 1)
    pool = -theta * (np.logical_and.accumulate(theta < 0, axis=2) if up == "z" else 1)
    clouds = ScalarMappable(LogNorm(FAINT_CLOUD, max(cloud.max(), 1)), CLOUD)
    pools = ScalarMappable(Normalize(0, max(pool.max(), 0.5)), POOL)
    levels = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, max(updraft.max(), 1))[1:]
    levels = np.r_[levels[0] / 5, levels[levels < updraft.max()]]

    def paint(panel: Axes, values: Array, like: ScalarMappable) -> None:
        colouring: dict[str, Any] = {"cmap": like.cmap, "norm": like.norm}
        panel.pcolorfast(*edges, values, **colouring)

    for frame, row in enumerate(panels):
        for run, panel in enumerate(row[:2]):
            paint(panel, pool[run, frame], pools)
            paint(panel, np.ma.masked_less(cloud[run, frame], FAINT_CLOUD), clouds)
            if updraft[run, frame].max() > levels[0] and min(map(len, points)) > 1:
                panel.contour(*points, updraft[run, frame], levels, **UPDRAFT)
        changes = air[1, :, frame] - air[0, :, frame]
        for panel, change, units in zip(row[2:], changes, UNITS, strict=True):
            most = largest(change)
            paint(panel, change, ScalarMappable(Normalize(-most or -1, most or 1), "RdBu_r"))
            words = f"±{most:.2g} {units}" if most else "none"
            panel.text(0.03, 0.97, words, transform=panel.transAxes, **CORNER)
        when = moment(60 * round(times[frame] / 60) if times[frame] > 600 else round(times[frame]))
        row[0].text(0.03, 0.97, when, transform=row[0].transAxes, weight="bold", **CORNER)
        row[0].set_ylabel(f"{'Height' if up == 'z' else up} (km)")
        for panel in row:
            panel.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
            for ruler, named in ((panel.xaxis, row is panels[-1]), (panel.yaxis, panel is row[0])):
                ruler.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], prune="upper"))
                if not named:
                    ruler.set_ticks([])
    headings = HEADINGS if up == "z" else (*HEADINGS[:-1], "in surface θ")
    for top, bottom, heading in zip(panels[0], panels[-1], headings, strict=True):
        sheet.title(top, heading)
        bottom.set_xlabel(f"{across} (km)")
    _draw_keys(sheet, clouds, pools, levels)


def _draw_keys(sheet: Sheet, clouds: ScalarMappable, pools: ScalarMappable, levels: Array) -> None:
    ours, theirs, rest = sheet.strips(3)
    sheet.colorbar(clouds, ours, orientation="horizontal", format="%g")
    sheet.colorbar(pools, theirs, orientation="horizontal")
    ours.set_title("Cloud and precipitation (g kg⁻¹)", size=7, pad=2)
    theirs.set_title("Cold pool (K below its level's median θ)", size=7, pad=2)
    line = Line2D([], [], color=UPDRAFT["colors"], linewidth=0.8)
    words = f"Updraft of {', '.join(f'{level:g}' for level in levels)} m s⁻¹"
    rest.legend([line], [words], loc="center left", borderaxespad=0)
    rest.set_axis_off()
