"""The cluster on the sky, with its critical lines and its observed and predicted images."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..._library import Doubles
from ...layout import Field
from ...units import Reference
from .corner_plot import save_png
from .symbols import plain

_OBSERVED, _PREDICTED = "#6ef0ff", "#b6ff5c"
_WORST, _CANDIDATE = "#ff4040", "#ffe34d"


def _sexagesimal(seconds: float, marks: str, decimals: int) -> str:
    minutes, rest = divmod(round(abs(seconds), decimals), 60)
    text = f"{rest:0{3 + decimals if decimals else 2}.{decimals}f}"
    head = f"{'−' if seconds < 0 else ''}{minutes // 60:02.0f}{marks[0]}{minutes % 60:02.0f}"
    return f"{head}{marks[1]}{text}{marks[2]}"


def _round_values(low: float, high: float) -> tuple[Doubles, int]:
    """Ticks in seconds of arc or of time, and the decimals that they need."""
    steps = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 1800]
    step = next((step for step in steps if high - low < 6 * step), 3600)
    values = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return values, max(int(-np.floor(np.log10(step))), 0)


def label_sky(axes: Axes, reference: Reference, field: Field) -> None:
    if not reference:
        axes.set(xlabel="x (arcsec, west)", ylabel="y (arcsec, north)")
        return
    ra, dec = 240 * reference[0], 3600 * reference[1]
    arcsec = 15 * np.cos(np.radians(reference[1]))  # in a second of time
    values, decimals = _round_values(ra - field[1] / arcsec, ra - field[0] / arcsec)
    texts = [_sexagesimal(value % 86400, "ʰᵐˢ", decimals) for value in values]
    axes.set_xticks((ra - values) * arcsec, texts)
    values, decimals = _round_values(dec + field[2], dec + field[3])
    texts = [_sexagesimal(value, "°′″", decimals) for value in values]
    axes.set_yticks(values - dec, texts, rotation=90, va="center")
    axes.set(xlabel="Right ascension", ylabel="Declination")


def scale_bar(axes: Axes, kpc_per_arcsec: float, field: Field, colour: str) -> None:
    width = field[1] - field[0]
    kpc = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, width * kpc_per_arcsec)[1]
    x, y, length = field[0] + 0.04 * width, field[2] + 0.04 * width, kpc / kpc_per_arcsec
    axes.plot([x, x + length], [y, y], color=colour, linewidth=2, solid_capstyle="butt")
    axes.text(x, y + 0.012 * width, f"{kpc:g} kpc = {length:.3g}″", color=colour, size=9)


def _label_images(axes: Axes, observed: NDArray[Any], width: float) -> None:
    """Each label takes the side of its image that is furthest from all else."""
    turns = np.radians(np.arange(30, 390, 45))
    sides = width * np.c_[0.03 * np.cos(turns), 0.02 * np.sin(turns)]
    taken = np.c_[observed["x"], observed["y"]]
    for i, name in enumerate(observed["id"]):
        choices = taken[i] + sides
        gaps = ((choices[:, None] - np.delete(taken, i, axis=0)) * (0.5, 1)) ** 2
        room = gaps.sum(axis=2).min(axis=1, initial=(0.02 * width) ** 2)
        x, y = choices[room.argmax()]
        taken = np.vstack([taken, (x, y)])
        axes.text(x, y, plain(name), size=6, color="white", ha="center", va="center", clip_on=True)


def _draw_images(axes: Axes, observed: NDArray[Any], predicted: NDArray[Any]) -> None:
    pairs = np.c_[observed["x"], observed["y"], predicted["x"], predicted["y"]].reshape(-1, 2, 2)
    axes.add_collection(LineCollection(list(pairs), colors=_PREDICTED, linewidths=0.8))
    x, y = observed["x"], observed["y"]
    axes.plot(x, y, "o", ms=6, mew=0.8, mfc="none", mec=_OBSERVED, label="observed")
    lost = predicted["flags"] == 1
    for chosen, style, name in ((~lost, "+", "predicted"), (lost, "x", "lost in a fold")):
        if chosen.any():
            x, y = predicted["x"][chosen], predicted["y"][chosen]
            axes.plot(x, y, style, ms=4.5, mew=0.8, color=_PREDICTED, label=name)


def _mark(axes: Axes, images: list[dict[str, Any]], marker: str, colour: str, name: str) -> None:
    if not images:
        return
    keys = "x", "y", "predicted_x", "predicted_y"
    pairs = np.array([[image[key] for key in keys] for image in images]).reshape(-1, 2, 2)
    axes.add_collection(LineCollection(list(pairs), colors=colour, linewidths=1))
    axes.plot(*pairs[:, 0].T, marker, ms=10, mew=1.1, mfc="none", mec=colour, label=name)
    axes.plot(*pairs[:, 1].T, ".", ms=4, color=colour)


def draw_cluster(
    kappa: Doubles,
    magnification: Doubles,
    z: float,
    observed: NDArray[Any],
    predicted: NDArray[Any],
    worst: list[dict[str, Any]],
    candidates: list[dict[str, Any]],
    field: Field,
    reference: Reference,
    kpc_per_arcsec: float,
    title: str,
    path: Path,
) -> None:
    figure = Figure(figsize=(8.4, 7.6))
    axes = figure.add_axes((0.075, 0.075, 0.79, 0.873))
    # Coloured here, since Matplotlib would first resample the numbers for each file.
    shade = ScalarMappable(LogNorm(0.2, 8), "magma")
    colours = shade.to_rgba(np.maximum(kappa, 0.1), bytes=True)[..., :3]
    axes.imshow(colours, origin="lower", extent=field, interpolation="none")
    bar, ticks = figure.add_axes((0.885, 0.075, 0.025, 0.873)), [0.2, 0.5, 1, 2, 4, 8]
    label = f"convergence for a source at z = {z:.2f}"
    figure.colorbar(shade, bar, label=label, format="%g", ticks=ticks).minorticks_off()
    if magnification.min() < 0 < magnification.max():
        style: dict[str, Any] = {"colors": "white", "linewidths": 0.6, "alpha": 0.7}
        axes.contour(1 / magnification, [0], origin="lower", extent=field, **style)
    _draw_images(axes, observed, predicted)
    _mark(axes, worst, "s", _WORST, "worst, and where if left out")
    _mark(axes, candidates, "D", _CANDIDATE, "candidate, and its prediction")
    _label_images(axes, observed, field[1] - field[0])
    label_sky(axes, reference, field)
    scale_bar(axes, kpc_per_arcsec, field, "white")
    line = Line2D([], [], color="white", linewidth=0.9, label="critical line")
    handles = [*axes.get_legend_handles_labels()[0], line]
    axes.legend(handles=handles, loc="upper right", facecolor="black", labelcolor="white")
    axes.set(xlim=field[:2], ylim=field[2:])
    axes.set_title(plain(title))
    figure.savefig(path.with_suffix(".pdf"))
    save_png(figure, path, 140)
