"""The corner plot and the traces.

Each is hundreds of panels. They are drawn on one pair of axes, measured in inches, which takes a
twentieth of the time that as many axes would.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import contourpy
import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._library import Doubles
from .symbols import Shown, label, with_errors

MOST_IN_CORNER = 24
_BINS = 28
_BLUR = np.exp(-0.5 * (np.subtract.outer(range(_BINS), range(_BINS)) / 1.1) ** 2)
_BLUR /= _BLUR.sum(axis=1, keepdims=True)
_INK, _BEST = "#1f4e79", "#d95f02"


class _Sheet:
    def __init__(self, width: float, height: float) -> None:
        self.figure = Figure(figsize=(width, height))
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
        self.axes.set_axis_off()
        self.frames: list[Any] = []

    def frame(self, x: float, y: float, width: float, height: float) -> None:
        self.frames.append(
            [(x, y), (x + width, y), (x + width, y + height), (x, y + height), (x, y)]
        )

    def lines(self, lines: Sequence[Any], colours: Any, width: float, **style: Any) -> None:
        collection = LineCollection(lines, colors=colours, linewidths=width, **style)
        self.axes.add_collection(collection, autolim=False)

    def text(self, x: float, y: float, text: str, size: float, **style: Any) -> None:
        style = {"ha": "center", "va": "center", **style}
        self.axes.text(x, y, text, size=size, **style)

    def finish(self) -> Figure:
        self.lines(self.frames, "black", 0.6)
        return self.figure


def _ranges(samples: Doubles, best: Doubles) -> tuple[Doubles, Doubles]:
    low, high = np.percentile(samples, [0.1, 99.9], axis=0)
    low, high = np.minimum(low, best), np.maximum(high, best)
    margin = 0.02 * (high - low) + 1e-9 * (1 + abs(best))
    return low - margin, high - low + 2 * margin


def _ticks(low: float, span: float) -> list[tuple[float, str]]:
    """Places from 0 to 1, and their numbers."""
    values = MaxNLocator(3, steps=[1, 2, 3, 4, 5, 10]).tick_values(low, low + span)
    places = [((v - low) / span, f"{v + 0:.6g}".replace("-", "−")) for v in values]
    return [place for place in places if 0.06 < place[0] < 0.94]


def _regions(u: Doubles, v: Doubles) -> list[list[Any]]:
    """The outlines of the 95% and 68% regions, in the unit square."""
    inside = (u >= 0) & (u < 1) & (v >= 0) & (v < 1)
    cells = (_BINS * (_BINS * v).astype(int) + (_BINS * u).astype(int))[inside]
    counts = np.bincount(cells, minlength=_BINS**2).reshape(_BINS, _BINS)
    density = np.pad(_BLUR @ counts @ _BLUR.T, 1)
    ranked = np.sort(density, axis=None)[::-1]
    levels = ranked[np.searchsorted(ranked.cumsum(), np.array([0.95, 0.68]) * ranked.sum())]
    centres = np.r_[0, (np.arange(_BINS) + 0.5) / _BINS, 1]
    generator = contourpy.contour_generator(centres, centres, density)
    return [list(generator.lines(level)) for level in levels]


def _corner_axes(sheet: _Sheet, parameters: Sequence[Shown], ranges: Any, left: float) -> None:
    for i, (parameter, low, span) in enumerate(zip(parameters, *ranges, strict=True)):
        x, y = left + i, left + len(parameters) - 1 - i
        sheet.text(x + 0.47, left - 0.85, label(parameter), 11)
        if i:
            sheet.text(left - 0.85, y + 0.47, label(parameter), 11, rotation=90)
        for place, number in _ticks(low, span):
            along, up = x + 0.94 * place, y + 0.94 * place
            sheet.frames.append([(along, left), (along, left - 0.04)])
            sheet.text(along, left - 0.07, number, 9, rotation=90, va="top")
            if i:
                sheet.frames.append([(left, up), (left - 0.04, up)])
                sheet.text(left - 0.07, up, number, 9, ha="right")


def _corner(parameters: Sequence[Shown], samples: Doubles, best: Doubles, mark: str) -> Figure:
    count, left, side = len(parameters), 1.2, 0.94
    sheet = _Sheet(left + max(count, 5) + 0.5, left + count + 0.8)
    low, span = _ranges(samples, best)
    places, top = (samples - low) / span, side * (best - low) / span
    regions: list[list[Any]] = [[], []]
    steps, bests = [], []
    for row in range(count):
        for column in range(row + 1):
            at = np.array([left + column, left + count - 1 - row])
            sheet.frame(at[0], at[1], side, side)
            if row == column:
                counts, edges = np.histogram(places[:, row], _BINS, (0, 1))
                heights = np.repeat(0.9 * counts / counts.max(), 2)
                steps.append(at + side * np.c_[np.repeat(edges, 2)[1:-1], heights])
                bests.append(at + [(top[row], 0), (top[row], side)])
                ends = np.percentile(samples[:, row], [15.87, 50, 84.13])
                value = with_errors(ends[1], ends[1] - ends[0], ends[2] - ends[1])
                sheet.text(at[0] + 0.03, at[1] + side + 0.13, f"${value}$", 11, ha="left")
                continue
            for kept, new in zip(regions, _regions(places[:, column], places[:, row]), strict=True):
                kept += [at + side * outline for outline in new]
            middle = at + (top[column], top[row])
            bests += [middle + [(-0.04, 0), (0.04, 0)], middle + [(0, -0.04), (0, 0.04)]]
    for outlines, colour in zip(regions, ("#c6dbef", "#5b9bd0"), strict=True):
        shapes = PolyCollection(outlines, facecolors=colour, edgecolors=_INK, linewidths=0.4)
        sheet.axes.add_collection(shapes, autolim=False)
    sheet.lines(steps, _INK, 1)
    sheet.lines(bests, _BEST, 1)
    _corner_axes(sheet, parameters, (low, span), left)
    right, size = left + max(count, 5), 10 + count / 2
    legend = "Medians and 68% intervals; 68% and 95% regions; the best fit in orange"
    sheet.text(right, left + count + 0.55, legend, size, ha="right")
    sheet.text(right, left + count + 0.5 - size / 45, mark, 1.5 * size, ha="right", color="red")
    return sheet.finish()


def draw_corner(
    parameters: Sequence[Shown], samples: Doubles, best: Doubles, mark: str, path: Path
) -> None:
    """The PDF has as many pages as the parameters need, and the PNG is the first."""
    samples, best = (values * [one.scale for one in parameters] for values in (samples, best))
    pages = np.array_split(np.arange(len(parameters)), -(-len(parameters) // MOST_IN_CORNER))
    with PdfPages(path.with_suffix(".pdf")) as document:
        for page in pages:
            figure = _corner([parameters[i] for i in page], samples[:, page], best[page], mark)
            document.savefig(figure)
            if page[0] == 0:
                save_png(figure, path, int(np.clip(1800 / figure.get_figwidth(), 80, 150)))


def save_png(figure: Figure, path: Path, dpi: int) -> None:
    figure.savefig(path.with_suffix(".png"), dpi=dpi, pil_kwargs={"compress_level": 2})


def draw_traces(
    parameters: Sequence[Shown], vectors: Doubles, rhat: Doubles, mark: str, path: Path
) -> None:
    vectors = vectors * [one.scale for one in parameters]
    columns = int(np.clip(np.ceil(np.sqrt(len(parameters) / 3)), 2, 8))
    rows, draws = -(-len(parameters) // columns), vectors.shape[1]
    sheet = _Sheet(3.6 * columns + 0.2, 1.1 * rows + 0.9)
    shown = vectors[:8, :: -(-draws // 150)]
    low, span = _ranges(vectors.reshape(-1, len(parameters)), vectors[0, 0])
    along, lines = np.linspace(0, 2.9, shown.shape[1]), []
    for i, parameter in enumerate(parameters):
        x, y = 0.7 + 3.6 * (i % columns), 0.4 + 1.1 * (rows - 1 - i // columns)
        heights = np.clip((shown[..., i] - low[i]) / span[i], 0, 1)
        lines += [np.c_[x + along, y + 0.8 * chain] for chain in heights]
        sheet.frame(x, y, 2.9, 0.8)
        sheet.text(x, y + 0.91, label(parameter, "  "), 9, ha="left")
        colour = "black" if rhat[i] <= 1.01 else "red"
        sheet.text(x + 2.9, y + 0.91, f"R̂ {rhat[i]:.3f}", 8, ha="right", color=colour)
        for place, number in _ticks(low[i], span[i]):
            sheet.frames.append([(x, y + 0.8 * place), (x - 0.03, y + 0.8 * place)])
            sheet.text(x - 0.06, y + 0.8 * place, number, 8, ha="right")
    sheet.lines(lines, [f"C{chain}" for chain in range(len(shown))], 0.5, alpha=0.75)
    caption = f"{len(shown)} of {len(vectors)} chains, from draw 1 to draw {draws} after tuning"
    sheet.text(1.8 * columns, 0.18, caption, 10)
    sheet.text(1.8 * columns, 1.1 * rows + 0.62, mark, 15, color="red")
    figure = sheet.finish()
    figure.savefig(path.with_suffix(".pdf"))
    save_png(figure, path, 110)
