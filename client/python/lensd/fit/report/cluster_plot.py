"""The cluster on the sky, with its critical lines and its observed and predicted images."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..._library import Doubles
from ...layout import Field
from ...units import Reference
from .corner_plot import save_png
from .labels import place_labels
from .scene import Scene
from .symbols import plain

_OBSERVED, _PREDICTED = "#6ef0ff", "#b6ff5c"
_MARKER = 5.5  # points across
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


def _label_images(
    axes: Axes, observed: NDArray[Any], field: Field, points_per_arcsec: float
) -> None:
    """A label that lies away from its image has a line to it."""
    size, corner = (
        (7 if len(observed) < 60 else 6 if len(observed) < 150 else 5),
        np.array(field[::2]),
    )
    places = np.c_[observed["x"], observed["y"]] - corner
    sizes = (
        np.array([(0.62 * size * len(name), size) for name in observed["id"]]).reshape(-1, 2)
        / points_per_arcsec
    )
    room = np.array(field[1::2]) - corner
    centres = place_labels(places, sizes, _MARKER / 2 / points_per_arcsec, room)
    ends = np.clip(places, centres - sizes / 2, centres + sizes / 2)
    far = np.hypot(*(ends - places).T) * points_per_arcsec > _MARKER
    leaders = np.stack([places, ends], axis=1)[far] + corner
    axes.add_collection(LineCollection(list(leaders), colors="white", linewidths=0.3))
    for name, (x, y) in zip(observed["id"], centres + corner, strict=True):
        axes.text(x, y, plain(name), size=size, color="white", ha="center", va="center_baseline")


def _draw_images(axes: Axes, observed: NDArray[Any], predicted: NDArray[Any]) -> None:
    pairs = np.c_[observed["x"], observed["y"], predicted["x"], predicted["y"]].reshape(-1, 2, 2)
    axes.add_collection(LineCollection(list(pairs), colors=_PREDICTED, linewidths=0.8))
    x, y = observed["x"], observed["y"]
    axes.plot(x, y, "o", ms=_MARKER, mew=0.8, mfc="none", mec=_OBSERVED, label="observed")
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


def _draw_shade(
    figure: Figure, axes: Axes, scene: Scene, bar: tuple[float, float, float, float]
) -> None:
    """It is coloured here, since Matplotlib would first resample the numbers for each file."""
    values = scene.shade
    if scene.is_image:
        seen = values[np.isfinite(values) & (values != 0)]
        low, sky, high = np.percentile(seen, [16, 50, 99.8]) if seen.size else (0, 0, 1)
        noise = max(sky - low, 1e-3 * (high - sky)) or 1
        values = np.arcsinh(np.nan_to_num((values - low) / (3 * noise)))
        shade = ScalarMappable(
            Normalize(0, 1.15 * np.arcsinh((high - low) / (3 * noise)) or 1), "gray"
        )
    else:
        values, shade = np.maximum(values, 0.1), ScalarMappable(LogNorm(0.2, 8), "magma")
        label, ticks = f"convergence for a source at z = {scene.z:.2f}", [0.2, 0.5, 1, 2, 4, 8]
        figure.colorbar(
            shade, figure.add_axes(bar), label=label, format="%g", ticks=ticks
        ).minorticks_off()
    colours = shade.to_rgba(values, bytes=True)[..., :3]
    axes.imshow(colours, origin="lower", extent=scene.field, interpolation="none")


def cluster_figure(scene: Scene) -> Figure:
    """Lengths are in inches. The legend is below the frame, where it hides nothing."""
    field, left, bottom, longest = scene.field, 0.65, 1.05, 6.7
    scale = longest / max(field[1] - field[0], field[3] - field[2])
    width, height = scale * (field[1] - field[0]), scale * (field[3] - field[2])
    whole = left + longest + (0.2 if scene.is_image else 1.05), bottom + height + 0.4
    left += (longest - width) / 2
    figure = Figure(figsize=whole)
    axes = figure.add_axes(
        (left / whole[0], bottom / whole[1], width / whole[0], height / whole[1])
    )
    _draw_shade(
        figure,
        axes,
        scene,
        ((left + width + 0.15) / whole[0], bottom / whole[1], 0.2 / whole[0], height / whole[1]),
    )
    colour, name = "#ff9a3c" if scene.is_image else "white", f"critical line, z = {scene.z:.2f}"
    axes.add_collection(
        LineCollection(scene.lines, colors=colour, linewidths=0.6, alpha=0.8, label=name)
    )
    _draw_images(axes, scene.observed, scene.predicted)
    _mark(axes, scene.worst, "s", _WORST, "worst fitted, and its left-out prediction")
    _mark(axes, scene.candidates, "D", _CANDIDATE, "candidate, and its prediction")
    _label_images(axes, scene.observed, field, 72 * scale)
    label_sky(axes, scene.reference, field)
    scale_bar(axes, scene.kpc_per_arcsec, field, "white")
    figure.legend(
        loc="lower center", ncols=3, fontsize=9, facecolor="black", labelcolor="white", framealpha=1
    )
    axes.set(xlim=field[:2], ylim=field[2:])
    axes.set_title(plain(scene.title))
    return figure


def draw_cluster(scene: Scene, path: Path) -> None:
    figure = cluster_figure(scene)
    figure.savefig(path.with_suffix(".pdf"))
    save_png(figure, path, 150)
