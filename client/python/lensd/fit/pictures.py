"""The corner plot, and the cluster with its critical lines and images."""

from pathlib import Path

import corner
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._library import Doubles
from ..client import Client
from ..model import Model

MOST_IN_CORNER = 24


def _plain(text: str) -> str:
    """Matplotlib would read a pair of dollar signs as mathematics."""
    return text.replace("$", r"\$")


def draw_corner(model: Model, samples: Doubles, best: Doubles, path: Path) -> None:
    count = min(len(model.parameters), MOST_IN_CORNER)
    labels = [
        _plain(parameter.name + (f"\n({parameter.unit})" if parameter.unit else ""))
        for parameter in model.parameters[:count]
    ]
    figure = Figure(figsize=(1.5 * count + 2, 1.5 * count + 2))
    shown, margin = samples[:, :count], 1e-9 * (1 + abs(best[:count]))
    corner.corner(
        shown,
        fig=figure,
        labels=labels,
        range=list(zip(shown.min(axis=0) - margin, shown.max(axis=0) + margin, strict=True)),
        truths=best[:count],
        levels=(0.68, 0.95),
        smooth=1,
        max_n_ticks=3,
        labelpad=0.15,
        plot_datapoints=False,
        quiet=True,
    )
    figure.savefig(path, dpi=72, bbox_inches="tight")


def draw_cluster(client: Client, model: Model, best: Doubles, title: str, path: Path) -> None:
    observed = model.images
    result = client.chi2(model, best, method="image", details=True)
    assert result.images is not None
    centre = [(observed[axis].min() + observed[axis].max()) / 2 for axis in "xy"]
    reach = 0.6 * max(np.ptp(observed["x"]), np.ptp(observed["y"])) + 3
    field = (centre[0] - reach, centre[0] + reach, centre[1] - reach, centre[1] + reach)
    z = float(np.median(model.redshifts(best)))
    planes = client.gradient(model, best, size=900, field=field, derivatives=True).values
    kappa, gamma1, gamma2 = model.efficiency(z, best) * planes[2:]
    determinant = (1 - kappa) ** 2 - gamma1**2 - gamma2**2

    figure = Figure(figsize=(8.2, 7.6), layout="constrained")
    axes = figure.add_subplot(xlabel="x (arcsec, west)", ylabel="y (arcsec, north)")
    shade = axes.imshow(
        np.maximum(kappa, 0.1), "magma", LogNorm(0.2, 4), origin="lower", extent=field
    )
    label, ticks = f"convergence at z = {z:.2f}", [0.2, 0.5, 1, 2, 4]
    figure.colorbar(shade, label=label, shrink=0.8, format="%g", ticks=ticks).minorticks_off()
    if determinant.min() < 0 < determinant.max():
        axes.contour(determinant, [0], colors="white", linewidths=0.7, origin="lower", extent=field)
    axes.plot(observed["x"], observed["y"], "o", ms=8, mfc="none", mec="cyan", label="observed")
    lost = result.images["flags"] == 1
    for chosen, style, label in ((~lost, "+", "predicted"), (lost, "x", "lost")):
        if chosen.any():
            places = result.images[chosen]
            axes.plot(places["x"], places["y"], style, ms=6, color="lime", label=label)
    line = Line2D([], [], color="white", linewidth=0.9, label="critical line")
    axes.legend(
        handles=[*axes.get_legend_handles_labels()[0], line],
        loc="upper right",
        facecolor="black",
        labelcolor="white",
    )
    axes.set(xlim=field[:2], ylim=field[2:])
    axes.set_title(
        f"{_plain(title)}: χ² = {result.chi2:.1f} for {len(observed)} images, rms {result.rms:.2f}″"
    )
    figure.savefig(path, dpi=100, bbox_inches="tight")
