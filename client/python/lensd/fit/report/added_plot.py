"""The mass that a flexible fit has added, and where it is significant."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from numpy.typing import NDArray

from ...layout import Field
from ...units import Reference
from ..flexible.mass import SIGNIFICANT, AddedMass
from .cluster_plot import label_sky, scale_bar
from .corner_plot import save_png
from .symbols import plain

_LEAST_RANGE = 0.02  # of the colours, so that a field of nothing looks like nothing


def draw_added(
    mass: AddedMass,
    observed: NDArray[Any],
    field: Field,
    reference: Reference,
    kpc_per_arcsec: float,
    title: str,
    path: Path,
) -> None:
    figure = Figure(figsize=(8.6, 8.1))
    axes = figure.add_axes((0.075, 0.125, 0.772, 0.82))
    most = max(float(abs(mass.kappa).max()), _LEAST_RANGE)
    place: dict[str, Any] = {"origin": "lower", "extent": field}
    shade = axes.imshow(
        mass.kappa, "RdBu_r", vmin=-most, vmax=most, interpolation="bicubic", **place
    )
    label = f"added convergence for a source at z = {mass.z:.2f}"
    figure.colorbar(shade, figure.add_axes((0.865, 0.125, 0.025, 0.82)), label=label)
    styles: dict[float, Any] = {SIGNIFICANT: "solid", 2.0: "dotted"}
    for level, style in styles.items():
        if abs(mass.significance).max() > level:
            axes.contour(
                abs(mass.significance),
                [level],
                colors="black",
                linewidths=0.9,
                linestyles=style,
                **place,
            )
        axes.plot([], [], color="black", linewidth=0.9, linestyle=style, label=f"{level:g}σ")
    axes.plot(observed["x"], observed["y"], ".", ms=3, color="black", label="images")
    for sign, marker, name in ((1, "^", "heavier"), (-1, "v", "lighter")):
        x, y = mass.members[sign * mass.members[:, 3] > SIGNIFICANT, :2].T
        text = f"member {name} by {SIGNIFICANT:g}σ"
        axes.plot(x, y, marker, ms=8, mfc="none", mec="#1b7837", mew=1.3, label=text)
    label_sky(axes, reference, field)
    scale_bar(axes, kpc_per_arcsec, field, "black")
    figure.legend(
        loc="lower center",
        bbox_to_anchor=(0.47, 0.025),
        ncols=5,
        frameon=False,
        fontsize=9,
    )
    note = f"Significance is after smoothing by {mass.smoothing:.0f}″. "
    note += "Away from the images the field is only its prior."
    figure.text(0.47, 0.012, note, ha="center", size=9)
    axes.set(xlim=field[:2], ylim=field[2:])
    axes.set_title(plain(f"{title}: the added mass"))
    figure.savefig(path.with_suffix(".pdf"))
    save_png(figure, path, 140)
