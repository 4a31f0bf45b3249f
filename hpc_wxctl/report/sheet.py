"""A journal-width figure that grows by rows of panels, and the style all figures share."""

import io
import itertools
import math
import string
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_wxctl.core.grid import Field, Surface, cell_edges
from hpc_wxctl.core.wording import SUPERSCRIPTS, extent, norm_symbol, typeset
from hpc_wxctl.outcome import Answer, Outcome

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^Dv"
STYLE = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titlepad": 4,
    "axes.labelpad": 3.2,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 2.4,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
}
DOTS_PER_INCH = {"png": 170, "pdf": 300}
LONGEST_NAME = 18
LETTERS_PER_INCH = 16
CAPTION_LETTERS, FOOTER_LETTERS = 125, 140

# In inches. A layout engine would draw each figure twice more to find much the same.
WIDTH, ROW, LEGEND, FOOTER = 7.2, 2.25, 0.22, 0.2
LEFT, RIGHT, COLOUR_BAR, TOP, BOTTOM = 0.6, 0.12, 0.56, 0.27, 0.42
GAP, TALLEST_MAP = 0.06, 7.5

Layout = list[tuple[int, float]]  # each row's number of panels, and its height in usual rows


@contextmanager
def house_style() -> Iterator[None]:
    """Our settings, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", STYLE]):
        yield


def laid_out(grids: Sequence[Field | Surface], abreast: int) -> Layout:
    """Rows with a panel for each grid. Each fills the width, and is as high as its maps need."""
    layout = []
    for first in range(0, len(grids), abreast):
        row = grids[first : first + abreast]
        width = WIDTH / len(row) - LEFT - RIGHT - COLOUR_BAR
        heights = [
            min(width * ratio, TALLEST_MAP) + TOP + BOTTOM
            for ratio in map(true_shape, row)
            if ratio
        ]
        layout.append((len(row), max(heights, default=ROW) / ROW))
    return layout


def rows_of(layout: Layout) -> float:
    return sum(rows for _, rows in layout)


def grid_rows(rows: int, height: float) -> float:
    """The usual rows that a grid of small panels takes."""
    return (TOP + rows * (height + GAP) + BOTTOM) / ROW


def true_shape(grid: Field | Surface) -> float:
    """A map's height over its width; 0 for what is no map, or too narrow to be drawn to scale."""
    if not extent(grid).endswith("yx"):
        return 0.0
    ratio = float(np.ptp(cell_edges(grid.y)) / np.ptp(cell_edges(grid.x)))
    return ratio if 0.4 < ratio < 2.5 else 0.0


class Sheet(Figure):
    """A figure whose footer names the model, since figures travel without their page."""

    def __init__(
        self, outcome: Outcome, rows: float, about: str = "", legend_lines: int = 0
    ) -> None:
        words = f"Model: {outcome.model}" + (f".  {about}" if about else "")
        lines = textwrap.wrap(words, FOOTER_LETTERS, max_lines=3, placeholder="…")
        self._height = rows * ROW + legend_lines * LEGEND + FOOTER * (1 + len(lines)) / 2
        self._top = self._height
        self._letters = itertools.cycle(string.ascii_lowercase)
        super().__init__(figsize=(WIDTH, self._height))
        footer = "\n".join(literal(line, FOOTER_LETTERS) for line in lines)
        self.text(0.01, 0.06 / self._height, footer, size=6.5, color="0.35")

    def row(self, count: int, colour_bars: bool = False, rows: float = 1) -> list[Axes]:
        """The next row's panels, which are as high as so many usual rows."""
        self._top -= rows * ROW
        width = WIDTH / count - LEFT - RIGHT - COLOUR_BAR * colour_bars
        bottom = (self._top + BOTTOM) / self._height
        height = (rows * ROW - TOP - BOTTOM) / self._height
        return [
            self.add_axes((column / count + LEFT / WIDTH, bottom, width / WIDTH, height))
            for column in range(count)
        ]

    def grid(self, rows: int, columns: int, height: float) -> list[list[Axes]]:
        """Small panels, each so many inches high, that share their axes' labels."""
        top, self._top = self._top - TOP, self._top - grid_rows(rows, height) * ROW
        width = (WIDTH - LEFT - RIGHT + GAP) / columns
        size = (width - GAP) / WIDTH, height / self._height
        lefts = (LEFT + width * np.arange(columns)) / WIDTH
        bottoms = (top + GAP - (height + GAP) * np.arange(1, rows + 1)) / self._height
        return [[self.add_axes((left, bottom, *size)) for left in lefts] for bottom in bottoms]

    def strips(self, count: int) -> list[Axes]:
        """A row of flat panels, for colour bars. It takes two of the `legend_lines`."""
        self._top -= 2 * LEGEND
        width, bottom = (WIDTH - LEFT) / count, (self._top + LEGEND) / self._height
        size = 0.85 * width / WIDTH, GAP / self._height
        return [self.add_axes(((LEFT + n * width) / WIDTH, bottom, *size)) for n in range(count)]

    def pairs(self, count: int) -> list[Axes]:
        """So many panels, two to a row."""
        return [panel for left in range(count, 0, -2) for panel in self.row(min(left, 2))]

    def flow(self, layout: Layout) -> list[Axes]:
        """Panels with colour bars."""
        return [panel for count, rows in layout for panel in self.row(count, True, rows)]

    def caption(self, text: str, **style: Any) -> None:
        """A line across the figure above the next row. It takes one of the `legend_lines`."""
        self._top -= LEGEND
        self.text(0.01, self._top / self._height, literal(text, CAPTION_LETTERS), **style)

    def title(self, panel: Axes, text: str) -> None:
        """Head a panel with the next letter."""
        room = (panel.get_position(original=True).width * WIDTH + LEFT) * LETTERS_PER_INCH
        panel.set_title(literal(f"({next(self._letters)}) {text}", int(room)))

    def key(self, panel: Axes, columns: int) -> None:
        """A legend of the panel's lines, under the last row, where it hides no data."""
        handles, labels = panel.get_legend_handles_labels()
        anchor = (0.5, (self._top + 0.06) / self._height)
        self.legend(handles, labels, loc="upper center", bbox_to_anchor=anchor, ncol=columns)
        self._top -= LEGEND * math.ceil(len(labels) / columns)

    def savefig(self, *args: Any, **options: Any) -> None:
        """Fonts are embedded, and ticks made, only now, so the style must hold here too."""
        with house_style():
            super().savefig(*args, **options)

    def rendered(self, kind: str) -> bytes:
        """The figure as a "png" or "pdf" file."""
        file = io.BytesIO()
        undated = {"CreationDate": None} if kind == "pdf" else None
        self.savefig(file, format=kind, dpi=DOTS_PER_INCH[kind], metadata=undated)
        return file.getvalue()

    def _repr_png_(self) -> bytes:
        return self.rendered("png")


def literal(text: str, longest: int = 48) -> str:
    """Text that matplotlib draws as it stands: no mathtext, and escapes for what the font lacks."""
    drawn = "".join(c if _drawable(c) else ascii(c).strip("'") for c in text)
    return (drawn if len(drawn) <= longest else drawn[: longest - 1] + "…").replace("$", r"\$")


def answer_label(outcome: Outcome, answer: Answer, norm: bool = True) -> str:
    """The problem's norm and name, or its number in the page if the name can't be drawn."""
    name = answer.name
    if len(name) > LONGEST_NAME or not _drawable(name):
        name = f"problem {outcome.answers.index(answer) + 1}"
    warning = "INFEASIBLE " if answer.status == "infeasible" else ""
    return warning + (f"{norm_symbol(answer.norm_name)}: {name}" if norm else name)


def line_styles(answers: Sequence[Answer]) -> Iterator[tuple[Answer, dict]]:
    """Each answer with a colour and a marker of its own."""
    for answer, colour, marker in zip(answers, itertools.cycle(COLOURS), itertools.cycle(MARKERS)):
        yield answer, {"color": colour, "marker": marker}


def axis_label(quantity: str, units: str, largest: float = 1.0) -> tuple[str, float]:
    """A label, and the power of 1000 in it by which values are divided to keep ticks short."""
    plain = largest == 0 or 0.05 <= largest < 1000
    power = 0 if plain else 3 * math.floor(math.log10(10 * largest) / 3)
    factor = f"10{str(power).translate(SUPERSCRIPTS)} " if power else ""
    brackets = (factor + typeset(units)).strip()
    label = f"{quantity} ({brackets})" if quantity and brackets else quantity or brackets
    return literal(label), 10.0**power


def _drawable(text: str) -> bool:
    return text.isprintable() and all(ord(character) in _glyphs() for character in text)


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap())
