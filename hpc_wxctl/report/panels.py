"""Single panels: a coloured plane of cells, and lines along one axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from hpc_wxctl.core.grid import Array, Field, Mask, Surface, cell_edges
from hpc_wxctl.core.wording import extent, latitude, longitude, number, positions
from hpc_wxctl.report.sheet import COLOURS, WIDTH, axis_label, true_shape

MOST_CELLS_ACROSS = 160  # more would be thinner than a pixel, and a lone site would vanish
MOST_SITES = 60  # up to here, the cells of a sparse field are drawn as dots too
MOST_MARKERS = 60
BAR_INCHES = 0.08
SHADES = 65  # odd, so that zero has one of its own
UNMEASURED = "0.85"
REGION = "#C2007A"
REMARK: dict[str, Any] = {"ha": "center", "size": 7, "backgroundcolor": "white"}
SITE: dict[str, Any] = {"edgecolors": "0.1", "linewidths": 0.4, "clip_on": False, "zorder": 3}


@dataclass(frozen=True)
class Scale:
    """What a panel's colours stand for. A `signed` scale is centred on zero."""

    quantity: str
    units: str
    largest: float
    colours: str
    signed: bool = True


def largest(*arrays: Array) -> float:
    """The greatest finite magnitude, or 0."""
    return max((np.max(np.abs(a), where=np.isfinite(a), initial=0.0) for a in arrays), default=0.0)


def extreme(values: Array, axis: int) -> Array:
    """The value furthest from zero along an axis, with its sign; NaN only where all are."""
    low, high = np.fmin.reduce(values, axis), np.fmax.reduce(values, axis)
    return np.asarray(np.where(-low > high, low, high), np.float64)


def is_flat(values: Array, scale: Scale) -> bool:
    """Whether a map of them would be all one colour, to within a shade."""
    return bool(np.ptp(values) <= scale.largest / SHADES or np.isnan(values).all())


def from_above(field: Field, values: Array) -> Array:
    """A (z, y, x) array as it is drawn: a slice as it is, and a box by each column's extreme."""
    return extreme(values, 0) if extent(field) == "zyx" else values.squeeze()


def draw_field(panel: Axes, field: Field, values: Array, scale: Scale) -> None:
    """A (z, y, x) array, as a plane or a line."""
    spread = extent(field) or "x"
    if len(spread) > 1:
        draw_plane(panel, field, spread[-2:], from_above(field, values), scale)
    else:
        line = (values.ravel(), {"color": COLOURS[0], "marker": "o"})
        draw_lines(panel, field, spread[0], [line], scale.quantity, scale.units)


def draw_plane(panel: Axes, grid: Field | Surface, axes: str, values: Array, scale: Scale) -> None:
    """Cells whose rows and columns lie along the two `axes`, with a colour bar."""
    up, across = _label_axis(grid, axes[0], panel.yaxis), _label_axis(grid, axes[1], panel.xaxis)
    label, factor = axis_label(scale.quantity, scale.units, scale.largest)
    top = scale.largest / factor or 1.0
    rows, pooled = _pooled(cell_edges(up), values, 0)
    columns, pooled = _pooled(cell_edges(across), pooled, 1)
    shades = ListedColormap(matplotlib.colormaps[scale.colours](np.linspace(0, 1, SHADES)))
    colouring: dict[str, Any] = {"cmap": shades, "norm": Normalize(-top * scale.signed, top)}
    panel.set_facecolor(UNMEASURED)
    image = panel.pcolormesh(columns, rows, pooled / factor, rasterized=True, **colouring)
    panel.set(xlim=columns[[0, -1]], ylim=rows[[0, -1]])
    if axes[0] == "z" and isinstance(grid, Field) and grid.downward:
        panel.invert_yaxis()
    if axes == "yx" and true_shape(grid):
        panel.set_aspect("equal")
    if axes == "yx" and grid.lon is not None and grid.lat is not None:
        _draw_graticule(panel, across, up, grid.lon, grid.lat)
    width = BAR_INCHES / (panel.get_position().width * WIDTH)
    bar = panel.inset_axes((1 + 0.7 * width, 0, width, 1))
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10], symmetric=scale.signed)
    if solids := panel.figure.colorbar(image, cax=bar, label=label, ticks=ticks).solids:
        solids.set_rasterized(False)
    count = np.count_nonzero(values)
    if values.min() == values.max():
        words = f"{number(values.max() / factor)} everywhere"
        panel.text(0.5, 0.5, words, transform=panel.transAxes, **REMARK)
    elif isinstance(grid, Field) and 0 < count <= min(MOST_SITES, values.size / 20):
        order = np.argsort(np.abs(values), axis=None)[-count:]  # the strongest is drawn on top
        k, j = np.unravel_index(order, values.shape)
        panel.scatter(across[j], up[k], 22, values[k, j] / factor, **SITE, **colouring)


def outline(
    panel: Axes,
    surface: Surface,
    regions: Sequence[Mask],
    offset: Array | float = 0.0,
    width: float = 1.2,
) -> None:
    """On a map, the edges of the cells of each region, moved by `offset` along (x, y)."""
    x, y = (cell_edges(positions(surface, axis)[0]) for axis in "xy")
    for region in regions:
        inside = np.pad(region.reshape(surface.shape), 1)
        j, i = np.nonzero(np.diff(inside[1:-1], axis=1))
        upright = np.c_[x[i], y[j], x[i], y[j + 1]]
        j, i = np.nonzero(np.diff(inside[:, 1:-1], axis=0))
        level = np.c_[x[i], y[j], x[i + 1], y[j]]
        edges = list(np.r_[upright, level].reshape(-1, 2, 2) + offset)
        for colour, wide in (("white", 2 * width), (REGION, width)):  # edged, to show on any shade
            lines = LineCollection(edges, colors=colour, linewidths=wide, capstyle="projecting")
            panel.add_collection(lines, autolim=False)


def shade(panel: Axes, surface: Surface, axis: str, inside: Mask) -> None:
    """Behind lines along an axis, the stretches of cells that are `inside` a region."""
    edges = cell_edges(positions(surface, axis)[0])
    for low, high in edges[np.flatnonzero(np.diff(np.pad(inside, 1)))].reshape(-1, 2):
        panel.axvspan(low, high, color=REGION, alpha=0.08, linewidth=0)


def draw_lines(
    panel: Axes,
    grid: Field | Surface,
    axis: str,
    lines: Sequence[tuple[Array, dict[str, Any]]],
    quantity: str,
    units: str,
) -> None:
    """Values along one axis, each with its style. What is not finite is left out."""
    points = _label_axis(grid, axis, panel.xaxis)
    label, factor = axis_label(quantity, units, largest(*(values for values, _ in lines)))
    for values, style in lines:
        if len(points) > MOST_MARKERS:
            style = style | {"marker": ""}
        elif np.isfinite(values).sum() == 1:  # a line needs two points
            style = {"marker": "_", "markersize": 14} | style
        panel.plot(points, np.where(np.isfinite(values), values / factor, np.nan), **style)
    panel.set_ylabel(label)
    panel.set_xlim(*cell_edges(points)[[0, -1]])
    open_frame(panel)


def open_frame(panel: Axes) -> None:
    """The look of every line plot."""
    panel.spines[["top", "right"]].set_visible(False)
    panel.locator_params(axis="y", nbins=6, steps=[1, 2, 5, 10])


def _label_axis(grid: Field | Surface, axis: str, ruler: Axis) -> Array:
    points, units = positions(grid, axis)
    name = axis
    if isinstance(grid, Field) and axis == "z":
        name = "Depth" if grid.downward else "Height"
    if units == "1":
        name = "Output number" if isinstance(grid, Surface) and 1 in grid.shape else f"{axis} index"
    ruler.set_label_text(axis_label(name, units)[0])
    whole = {"integer": True, "min_n_ticks": 1} if units == "1" else {}
    ruler.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], **whole))
    return points


def _draw_graticule(panel: Axes, x: Array, y: Array, lon: Array, lat: Array) -> None:
    """Meridians and parallels on the model's own projection, named where they meet the frame."""
    middle = lon[len(y) // 2, len(x) // 2]
    lon = middle + (lon - middle + 180) % 360 - 180  # with no jump at the date line
    for degrees, edge, points, ruler, words in (
        (lon, lon[0], x, panel.xaxis, longitude),
        (lat, lat[:, 0], y, panel.yaxis, latitude),
    ):
        if np.ptp(degrees) > 180 or not (np.diff(edge) > 0).all():
            continue  # around a pole, or on a turned grid, the axis keeps its kilometres
        levels = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(edge[0], edge[-1])
        panel.contour(x, y, degrees, levels, colors="0.5", linewidths=0.4, linestyles=":")
        named = [level for level in levels if edge[0] <= level <= edge[-1]]
        ruler.set_ticks(np.interp(named, edge, points), list(map(words, named)))
        ruler.set_label_text("")


def _pooled(edges: Array, values: Array, axis: int) -> tuple[Array, Array]:
    """Fewer cells along an axis, each the extreme of those it stands for."""
    count = values.shape[axis]
    starts = np.arange(0, count, -(-count // MOST_CELLS_ACROSS))
    both = [pool.reduceat(values, starts, axis) for pool in (np.fmin, np.fmax)]
    return edges[np.r_[starts, count]], extreme(np.stack(both), 0)
